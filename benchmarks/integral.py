"""The disk's emitted power, integrated over ω from 1 to 6 to 1e-4, against Mie theory.

python -m benchmarks.integral [degree ...]
"""

import sys

from firedrake import *

import fem_trace as ft
from benchmarks.disk import GEO, timed

EXACT = 1.416998  # For ε = 12 + 0.01i, by Kirchhoff's law.

mesh = ft.read_mesh(GEO.with_suffix(".msh"))
for degree in map(int, sys.argv[1:] or [3, 4]):
    V, omega = FunctionSpace(mesh, "CG", degree), Constant(3.0, name="ω")
    F = ft.power_operator(V, omega, permittivity={"dielectric": 12 + 0.01j}, source="dielectric")
    ft.trace(F, products=30)  # So that compiling is not timed.
    seconds, found = timed(ft.integrate, F, omega, (1, 6), rtol=1e-4, seed=0)
    PETSc.Sys.Print(
        f"P{degree}, {V.dim():,} unknowns: {found:.7f}, which is {found.value / EXACT - 1:.1e} "
        f"from the PDE's value. It took {len(found.nodes)} nodes, {found.factorizations} "
        f"factorizations, {found.solves} solves and {seconds:.0f} s."
    )
