"""Traces of continuous operators, from closed forms and series. They use no mesh and no fem_trace.

L is the negative Laplacian on the unit interval, square or cube. Its `walls` are a string with a
letter for each axis: D for Dirichlet, N for Neumann and P for periodic conditions.
"""

import contextlib
import io
from functools import reduce

import numpy as np
from scipy import optimize, special

# The least Dirichlet and the least nonzero Neumann eigenvalues of the L-shape of area 3.
LSHAPE_DIRICHLET = np.array(
    [9.6397238440, 15.1972519265, 2 * np.pi**2, 29.5214811141, 31.9126359571, 41.4745098902]
    + [44.9484877814, 5 * np.pi**2, 5 * np.pi**2, 56.7096098874]
)
LSHAPE_NEUMANN = np.array(
    [1.47562182397, 3.53403136678, np.pi**2, np.pi**2, 11.3894793979, 12.57238732, 2 * np.pi**2]
)


def _wavenumbers(wall, count):
    j = np.arange(count)
    return np.pi * {"D": j + 1, "N": j, "P": 2 * ((j + 1) // 2)}[wall]


def _eigenvalues(walls):
    count = {1: 20_000, 2: 1000, 3: 100}[len(walls)]
    return reduce(np.add.outer, [_wavenumbers(wall, count) ** 2 for wall in walls]).ravel()


def _heat_kernel(wall, t, where):
    """Return the diagonal of one axis's heat kernel at a point, or its integral over a pair (a, b).

    Short times take the method of images, and long times take the eigenfunctions.
    """
    sign, point = {"D": -1, "N": 1, "P": 0}[wall], np.isscalar(where)
    a, b = (where, where) if point else where
    size = 1 if point else b - a
    if t > 0.05:
        k = _wavenumbers(wall, 20)
        ripple = np.cos(k * (a + b)) * np.sinc(k * (b - a) / np.pi) * (k > 0)
        return size * np.exp(-t * k**2) @ (1 + sign * ripple)
    n, root = np.arange(-5, 6), np.sqrt(t)
    direct = size * np.exp(-(n**2) / (4 * t if wall == "P" else t))
    if point:
        mirrored = np.exp(-((a + n) ** 2) / t)
    else:
        mirrored = special.erf((b + n) / root) - special.erf((a + n) / root)
        mirrored *= np.sqrt(np.pi * t) / 2
    return (direct + sign * mirrored).sum() / np.sqrt(4 * np.pi * t)


def heat(walls, t, where=None):
    """Return tr exp(−tL), or its share in `where`, which has a point or a pair for each axis."""
    where = where or [(0, 1)] * len(walls)
    return np.prod([_heat_kernel(w, t, part) for w, part in zip(walls, where, strict=True)])


def power(walls, s, shift=0, where=None):
    """Return tr (L + shift)⁻ˢ, or its share in `where`, as the Mellin transform of `heat`."""
    step = 0.2  # The trapezoidal rule in log t converges geometrically.
    times = np.exp(step * np.arange(-800, 30))
    values = np.array([heat(walls, t, where) for t in times])
    return step * (times**s * np.exp(-shift * times)) @ values / special.gamma(s)


def damped(walls, z):
    """Return Σ |λ − z|⁻². Its expansion in powers of 1/(λ + |z|) is summed by `power`."""
    values, shift = _eigenvalues(walls), abs(z)
    terms, total = abs(values - z) ** -2.0, 0
    for s in range(2, 7):
        coefficient = ((z + shift) ** (s - 1)).imag / z.imag
        terms -= coefficient * (values + shift) ** -s
        total += coefficient * power(walls, s, shift)
    return total + terms.sum()


def filtered(walls, energy, sigma, order):
    """Return the sum of the rational kernel of order 2 or more over the eigenvalues."""
    poles = 2 * np.arange(1, order + 1) / (order + 1) - 1 + 1j
    residues = np.linalg.solve(np.vander(poles, increasing=True).T, np.eye(order)[0])
    gaps = _eigenvalues(walls) - energy
    terms = sum(r / (gaps - sigma * a) for r, a in zip(residues, poles, strict=True))
    return terms.imag.sum() / np.pi


def log_determinant(c):
    """Return log det(1 + c L⁻¹) on the Dirichlet interval, by Euler's product for the sine."""
    return np.log(np.sinh(np.sqrt(c)) / np.sqrt(c))


def layered(jump, right):
    """Return tr G², where G inverts −(a u′)′ on the Dirichlet interval.

    The coefficient a is 1 before `jump`, and `right` after it. Gauss's rule is exact on each piece.
    """
    nodes, weights = special.roots_sh_legendre(6)

    def resistance(x):
        return min(x, jump) + max(x - jump, 0) / right

    def integral(f, end):
        pieces = [(0, min(end, jump)), (jump, max(end, jump))]
        return sum((b - a) * weights @ [f(x) for x in a + (b - a) * nodes] for a, b in pieces)

    def row(x):
        return (1 - resistance(x) / resistance(1)) ** 2 * integral(lambda y: resistance(y) ** 2, x)

    return 2 * integral(row, 1)


def polygon_heat(t, area, perimeter, angles):
    """Return the Dirichlet heat trace of a polygon, whose angles are given as multiples of π.

    If no closed orbit is shorter than 2, the error is of the order of exp(−1/t).
    """
    corners = sum((1 - angle**2) / (24 * angle) for angle in angles)
    return area / (4 * np.pi * t) - perimeter / (8 * np.sqrt(np.pi * t)) + corners


def lshape_heat(t):
    """Return the Dirichlet heat trace of the L-shape, for t ≤ 0.04 or t ≥ 0.4."""
    if t >= 0.4:
        return np.exp(-t * LSHAPE_DIRICHLET).sum()
    return polygon_heat(t, 3, 8, [0.5] * 5 + [1.5])


def slit_heat(t):
    """Return the Dirichlet heat trace of [−1, 1]² with a slit from its centre, for t ≤ 0.04."""
    return polygon_heat(t, 4, 10, [0.5] * 6 + [2])


def lshape_cavity(t):
    """Return Σ tλ exp(−tλ) over the Maxwell eigenvalues of the L-shape, for t ≥ 1.2."""
    return t * LSHAPE_NEUMANN @ np.exp(-t * LSHAPE_NEUMANN)


def cavity(dimension, t):
    """Return Σ tλ exp(−tλ) over the Maxwell eigenvalues of the unit square or cube."""
    indices = np.indices([40] * dimension).reshape(dimension, -1)
    values, nonzero = t * np.pi**2 * (indices**2).sum(axis=0), (indices > 0).sum(axis=0)
    multiplicity = nonzero > 0 if dimension == 2 else np.maximum(nonzero - 1, 0)
    return multiplicity @ (values * np.exp(-values))


def disk_intensity(omega, equation):
    """Return the mean intensity in the disk of radius 0.5 and permittivity 12."""
    with contextlib.redirect_stdout(io.StringIO()):  # The demo prints a table when imported.
        from demos.disk_series import intensity
    return intensity(omega, equation)


def robin_heat(beta, t):
    """Return the heat trace of the interval with ∂u/∂n + βu = 0 at both ends, for t ≥ 0.001."""

    def phase(k, n):
        return k + 2 * np.arctan(k / beta) - n * np.pi

    roots = [optimize.brentq(phase, 0, n * np.pi, args=(n,)) for n in range(1, 100)]
    return np.exp(-t * np.square(roots)).sum()


def disk_heat(t):
    """Return the Dirichlet heat trace of the unit disk from Bessel zeros, for t ≥ 0.005."""
    terms = [np.exp(-t * special.jn_zeros(n, 30) ** 2).sum() for n in range(80)]
    return 2 * sum(terms) - terms[0]


def resolvent(z):
    """Return tr (L − z)⁻¹ on the Dirichlet interval, by the partial fractions of the cotangent."""
    return (1 / z - 1 / (np.sqrt(z) * np.tan(np.sqrt(z)))) / 2


def neumann_square():
    """Return Σ λ⁻² over the nonzero Neumann eigenvalues of the square, by Lorenz's lattice sum."""
    catalan = (special.zeta(2, 0.25) - special.zeta(2, 0.75)) / 16
    return (special.zeta(2) * catalan + special.zeta(4)) / np.pi**4


def gaussian_kernel(dimension, length):
    """Return the integral of exp(−|x − y|² / length²) over all pairs of points in the unit box."""
    axis = length * np.sqrt(np.pi) * special.erf(1 / length) + length**2 * np.expm1(-(length**-2))
    return axis**dimension
