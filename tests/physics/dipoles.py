"""Exact far fields of point currents beside a flat interface, and their loss to a sphere."""

from functools import partial

import numpy as np
from scipy.integrate import quad
from scipy.special import spherical_jn, spherical_yn


def _waves(omega, below, height, angle):
    """Return |E|² of the TE wave, and of the TM wave's parts along and across the interface.

    The unit plane wave arrives from an angle to the interface, and is read at a height above it, in
    a vacuum. `below` is the permittivity of the other half-space, or None for a mirror.
    """
    along, normal = np.cos(angle), np.sin(angle)
    if normal > -1e-12:
        other = 0 if below is None else np.sqrt(below - along**2 + 0j)
        te = -1 if below is None else (normal - other) / (normal + other)
        tm = 1 if below is None else (below * normal - other) / (below * normal + other)
        phase = np.exp(2j * omega * height * normal)
        return np.abs([1 + te * phase, normal * (1 - tm * phase), along * (1 + tm * phase)]) ** 2
    if below is None:
        return np.zeros(3)
    along, normal = np.sqrt(below) * along, -np.sqrt(below) * normal
    other = np.sqrt(1 - along**2 + 0j)
    te, tm = 2 * normal / (normal + other), 2 * normal * np.sqrt(below) / (normal + below * other)
    return np.abs(np.array([te, tm * other, tm * along]) * np.exp(1j * omega * height * other)) ** 2


def per_radian(omega, below, height, angle):
    """The patterns in 2D of a line current along z, along x and along y."""
    return omega / (16 * np.pi) * _waves(omega, below, height, angle)


def per_steradian(omega, below, height, angle):
    """The patterns in 3D of a dipole along the interface, and of one across it.

    They are means over the azimuth.
    """
    te, along, across = _waves(omega, below, height, angle)
    index = 1 if np.sin(angle) >= 0 or below is None else np.sqrt(below)
    return index * omega**2 / (32 * np.pi**2) * np.array([(te + along) / 2, across])


def integral(function, low, high, below=1.0):
    """Integrate a function of the angle, which has kinks at the horizon and the critical angles."""
    critical = np.arccos(below**-0.5)
    kinks = [x for x in (0, np.pi, -np.pi, -critical, critical - np.pi) if low < x < high]
    return quad(function, low, high, points=kinks or None, epsabs=0, epsrel=1e-11, limit=200)[0]


def absorbed_by_sphere(omega, permittivity, distance):
    """The power that a sphere of radius 0.5 absorbs from a radial dipole, by Mie's series."""
    n, x, index = np.arange(1, 40), omega / 2, np.sqrt(permittivity)

    def outgoing(z, derivative=False):
        return spherical_jn(n, z, derivative) + 1j * spherical_yn(n, z, derivative)

    def riccati(function, z):
        return function(z) + z * function(z, True)

    regular = partial(spherical_jn, n)
    slope = riccati(regular, index * x) / (permittivity * regular(index * x))
    b = -(riccati(regular, x) - slope * regular(x)) / (riccati(outgoing, x) - slope * outgoing(x))
    weights = (
        1.5 * (2 * n + 1) * n * (n + 1) * abs(outgoing(omega * distance) / omega / distance) ** 2
    )
    return omega**2 / (12 * np.pi) * weights @ (-b.real - abs(b) ** 2)
