"""A matrix whose trace is wrong on every mesh, and the smoothed operator that mends it.

The operator −i d/dx on a ring has the density of states 1/(2π). On P1 elements its dispersion
curve turns back through zero at the grid scale, with three times the slope, and those spurious
modes add a third to the density. Smoothing removes them. It needs complex PETSc.
"""

import sys

from firedrake import *

import fem_trace as ft

length, meshes = 20 * pi, [800] if "--small" in sys.argv else [800, 1600, 3200]
truth = length / (2 * pi)

PETSc.Sys.Print("Traces over the true one\ncells  matrix  smoothed")
for cells in meshes:
    V = FunctionSpace(PeriodicIntervalMesh(cells, length), "CG", 1)
    momentum = inner(-1j * TrialFunction(V).dx(0), TestFunction(V)) * dx
    F = ft.SpectralFilter(momentum, energy=0.5, sigma=0.5, order=4)
    matrix = ft.trace(F, method="exact")
    smoothed = ft.trace(ft.Matern(0.1).smooth(F), method="conthutch++", rtol=1e-3, seed=0)
    PETSc.Sys.Print(
        f"{cells:5}  {matrix.value / truth:.4f}  {smoothed.value / truth:.4f} ± "
        f"{smoothed.error / truth:.0e} ({smoothed.products} products)"
    )
