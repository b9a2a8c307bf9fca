"""The disk's spectrum at 400 frequencies to 1e-4, by `sweep` and by a loop over `trace`.

python -m benchmarks.sweep [power] [intensity]
"""

import sys

import numpy as np
from firedrake import *

import fem_trace as ft
from benchmarks.disk import GEO, timed

OPERATORS = {"power": ft.power_operator, "intensity": ft.intensity_operator}
OMEGAS, RTOL = np.linspace(1, 5, 400), 1e-4


def loop(F, omega):
    found = []
    for value in OMEGAS:
        omega.assign(value)
        found.append(ft.trace(F, rtol=RTOL, seed=0))
    return found


V = FunctionSpace(ft.read_mesh(GEO.with_suffix(".msh")), "CG", 2)
for name in sys.argv[1:] or OPERATORS:
    omega = Constant(3.0)
    F = OPERATORS[name](V, omega, permittivity={1: 12 + 0.1j}, source=1)
    ft.trace(F, products=30)  # So that neither side pays for compiling.
    fast, found = timed(ft.sweep, F, omega, OMEGAS, rtol=RTOL, seed=0)
    slow, each = timed(loop, F, omega)
    gaps = np.abs(found.values - [estimate.value for estimate in each])
    bars = np.array([a.error + b.error for a, b in zip(found.estimates, each, strict=True)])
    print(
        f"{name}, {V.dim():,} unknowns: {found.factorizations} factorizations, {fast:.1f} s "
        f"against {slow:.1f} s, {slow / fast:.1f} times as fast. The two differ by at most "
        f"{np.max(gaps / found.values):.1e}, and {np.mean(gaps <= bars):.1%} of the intervals meet."
    )
