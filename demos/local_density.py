"""The local density of states of a disordered potential, and the density of its electrons.

States at the bottom of the spectrum sit in a few deep wells, and higher ones spread over the
sample. The mean of each map is checked against a trace, which comes from determinants.
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
from firedrake import *
from scipy.special import expit

import fem_trace as ft

SIDE, RTOL = (5, 0.1) if "--small" in sys.argv else (24, 0.01)
ENERGIES, SIGMA = (-2, 2), 0.4
FERMI, TEMPERATURE = -0.5, 0.2

V = FunctionSpace(SquareMesh(2 * SIDE, 2 * SIDE, SIDE), "CG", 2)
u, v, walls = TrialFunction(V), TestFunction(V), DirichletBC(V, 0, "on_boundary")
potential = ft.Matern(1.0).sample(V, 1, seed=1)[0]
potential *= 2 * SIDE / abs(norm(potential))  # A root mean square of 2.
H = (inner(grad(u), grad(v)) + potential * inner(u, v)) * dx

operators = {f"states at E = {E}": ft.SpectralFilter(H, E, SIGMA, 2, walls) for E in ENERGIES}
operators[f"electrons below E = {FERMI}"] = ft.OperatorFunction(
    H, lambda E: expit((FERMI - E) / TEMPERATURE), walls
)

maps, means = {}, {}
for name, F in operators.items():
    maps[name] = found = ft.diagonal(F, rtol=RTOL, seed=0)
    means[name] = assemble(found.value * dx).real / SIDE**2, ft.trace(F, method="exact") / SIDE**2
    PETSc.Sys.Print(f"{name}\n  {found}\n  mean {means[name][0]:.5f}, trace {means[name][1]:.5f}")

if COMM_WORLD.rank == 0:
    Path("output").mkdir(exist_ok=True)
    figure, axes = plt.subplots(1, 3, figsize=(11, 3.1), layout="constrained")
    for ax, (name, found) in zip(axes, maps.items(), strict=True):
        found.plot(ax, vmin=0).set_title(name)
    figure.savefig("output/local_density.png", dpi=110)
    print("picture output/local_density.png")
