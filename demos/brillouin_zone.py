"""The power from one period of an infinite grating: the mean over its Brillouin zone.

Incoherent currents hold every Bloch number alike. One alone would stand for currents that are
copied from period to period. Ridges let out the modes that a flat film would absorb.
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from firedrake import *

import fem_trace as ft

period, omega = 0.8, 3.0
mesh = PeriodicRectangleMesh(8, 48, period, 4, direction="x")
x, y = SpatialCoordinate(mesh)
cells = FunctionSpace(mesh, "DG", 0)
film = Function(cells).interpolate(conditional(abs(y - 2) < 0.25, 1, 0))
ridge = Function(cells).interpolate(conditional(And(abs(y - 2.375) < 0.125, x < 0.4), 1, 0))

k, contrast = Constant(0), Constant(0)
F = ft.power_operator(
    FunctionSpace(mesh, "CG", 3),
    omega,
    permittivity=(1 + 7 * film + contrast * ridge, 0.3 * film),
    source=film,
    pml=ft.PML([(0, period), (1, 3)]),
    bloch=(k, 0),
)

# The grating has a mirror line, so half of the zone is enough. Beyond k = ω no order leaves.
rtol = 1e-2 if "--small" in sys.argv else 1e-3
figure, ax = plt.subplots(figsize=(6, 3.6), layout="constrained")
means = {}
for name, value in (("flat film", 0), ("with ridges", 7)):
    contrast.assign(value)
    found = ft.integrate(F, k, (0, omega), rtol=rtol, seed=0)
    means[name] = found * period / np.pi
    PETSc.Sys.Print(f"{name:12} emits {means[name]:.6f} a period, from {len(found.nodes)} values")
    curve = [*found.parameters, omega, np.pi / period], [*found.integrand, 0, 0]
    (line,) = ax.plot(*curve, label=name)
    ax.axhline(means[name].value, color=line.get_color(), linestyle="--", linewidth=0.8)

ax.set(xlabel="Bloch number $k$", ylabel="power of one period", xlim=(0, np.pi / period))
ax.legend(title="dashed: mean over the zone", loc="lower left", ncols=2)
if mesh.comm.rank == 0:
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/brillouin_zone.png", dpi=110)
    print("picture      output/brillouin_zone.png")
