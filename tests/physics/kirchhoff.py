"""Exact emitted powers of a lossy body that is also the source, from what it absorbs."""

import numpy as np
from scipy import special


def _mie(omega, permittivity, radius, orders, vector, shift):
    """1 − |S|² of cylindrical waves, or with the `shift` 1/2 of spherical ones."""
    x, n, nu = omega * radius, np.sqrt(permittivity + 0j), orders + shift
    slope = (special.jvp(nu, n * x) / special.jv(nu, n * x) + shift / (n * x)) * n
    slope = slope / (permittivity if vector else 1) - shift / x
    # By the Wronskian, which leaves nothing to cancel.
    return (
        -8
        * slope.imag
        / (np.pi * x * abs(special.h1vp(nu, x) - slope * special.hankel1(nu, x)) ** 2)
    )


def disk(omega, permittivity, vector):
    absorbed = _mie(omega, permittivity, 0.5, np.arange(-15, 16), vector, 0)
    return absorbed.sum() / (8 * omega * permittivity.imag)


def sphere(omega, permittivity):
    orders = np.arange(1, 16)
    absorbed = sum(_mie(omega, permittivity, 0.5, orders, vector, 0.5) for vector in (False, True))
    return (2 * orders + 1) @ absorbed / (8 * omega * permittivity.imag)


def film(omega, permittivity, along, vector, below=1.0, gyration=0.0):
    """The powers up and down from a film 0.5 thick, with vacuum above and no loss below.

    `along` are the orders' wavenumbers. The film's ε_xy is i · gyration, and ε_yx its conjugate.
    """
    square, powers = permittivity**2 - gyration**2, np.zeros(2)
    for k in along:
        top, own, bottom = np.sqrt(omega**2 * np.array([1, square / permittivity, below]) - k**2)
        ends = np.array([top, bottom / below**vector])
        # A wave's E_x over its H, or its H_x over its E, upwards and downwards in the film.
        ratios = own * np.array([1, -1])
        ratios = (ratios * permittivity + 1j * gyration * k) / square if vector else ratios
        rows = np.exp(0.5j * own * np.array([[1, -1], [0, 0]]))
        signs = np.array([[1], [-1]])
        S = rows @ np.linalg.solve(rows * (ends[:, None] - signs * ratios), np.diag(2 * ends))
        shares = abs(S - np.eye(2)) ** 2 * np.outer(ends.real, ends.real / abs(ends) ** 2)
        powers += (ends.real > 0) * (1 - shares.sum(axis=1))
    return powers / (8 * omega * permittivity.imag)
