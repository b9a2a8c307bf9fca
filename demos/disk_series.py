"""The exact mean field intensity of the disk, from the Bessel series of its Green's function.

It takes no mesh and no fem_trace. The manual's exact values for the disk come from here.
"""

import numpy as np
from scipy.special import h1vp, hankel1, jv, jvp, roots_sh_legendre, zeta

RADIUS, PERMITTIVITY, ORDERS = 0.5, 12, 40


def squared_norm(n, outside):
    """∫∫ |G|² over the disk for one angular order, given the wavenumber outside it."""
    k, (x, weights) = outside * np.sqrt(PERMITTIVITY), roots_sh_legendre(80)
    slope = outside * h1vp(n, outside * RADIUS) / hankel1(n, outside * RADIUS)
    echo = slope * hankel1(n, k * RADIUS) - k * h1vp(n, k * RADIUS)
    echo /= k * jvp(n, k * RADIUS) - slope * jv(n, k * RADIUS)
    far = RADIUS * x[:, None]
    green = jv(n, k * far * x) * (hankel1(n, k * far) + echo * jv(n, k * far)) / 4
    return 2 * (2 * np.pi) ** 2 * RADIUS * weights @ (np.abs(green) ** 2 * far**3 * x) @ weights


def intensity(omega, equation):
    outside = omega * (1 if equation == "wave" else 1j)
    orders, powers = np.arange(ORDERS + 1), np.arange(3, 9)
    terms = np.array([squared_norm(n, outside) for n in orders])
    # The terms fall as n⁻³, so the rest of the sum is taken from a fit in powers of 1/n.
    fit = np.linalg.lstsq((ORDERS / orders[-15:, None]) ** powers, terms[-15:])[0]
    rest = fit @ (ORDERS**powers * zeta(powers, ORDERS + 1))
    return omega**2 * (2 * (terms.sum() + rest) - terms[0]) / (np.pi * RADIUS**2)


values = {}
for equation in ("wave", "screened"):
    for multiple in (0.5, 1, 2):
        values[equation, multiple] = intensity(multiple * np.pi, equation)
        print(f"{equation:9} ω = {multiple:3}π  {values[equation, multiple]:.5g}")
