"""A thin-film LED in 2D, whose textured surface lets out the light that a flat one guides away.

A film of gallium nitride lies on a mirror, and runs into the PML at both ends. The currents in its
quantum well flow out of the plane. Lengths are in micrometres.
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from firedrake import *
from firedrake.pyplot import tripcolor

import fem_trace as ft

small = "--small" in sys.argv
half = 0.8 if small else 2.0
mesh = RectangleMesh(round(40 * (half + 0.4)), 26, half + 0.4, 1.3, originX=-half - 0.4)
x, y = SpatialCoordinate(mesh)
shapes = {
    "well": And(abs(x) < 0.3, abs(y - 0.225) < 0.025),
    "film": y < 0.4,
    "teeth": And(And(abs(x) < half - 0.1, abs(y - 0.45) < 0.05), real(cos(10 * pi * x)) > 0),
}
cells = FunctionSpace(mesh, "DG", 0)
well, film, teeth = (Function(cells).interpolate(conditional(s, 1, 0)) for s in shapes.values())

V, omega, etched = FunctionSpace(mesh, "CG", 3), Constant(2 * np.pi / 0.45), Constant(0)
problem = {
    "permittivity": 1 + 5 * (film + etched * teeth),
    "pml": ft.PML([(-half, half), (0, 0.9)]),  # No mesh lies below the box, so y = 0 is a mirror.
}
upwards, total = (
    ft.power_operator(V, omega, **problem, source=well, through=s) for s in ("+y", None)
)
emission = ft.field_operator(V, omega, **problem) @ ft.Multiplication(well, V)

wavelengths = np.linspace(0.42, 0.50, 2 if small else 161)
efficiencies, maps = {}, {}
for name, value in (("flat", 0), ("textured", 1)):
    etched.assign(value)
    out, whole = (
        ft.sweep(F, omega, 2 * np.pi / wavelengths, rtol=2e-3, seed=0) for F in (upwards, total)
    )
    efficiencies[name] = [a / b for a, b in zip(out.estimates, whole.estimates, strict=True)]
    maps[name] = ft.diagonal(emission @ emission.H, products=30, seed=0).value
    mean = np.mean([ratio.value for ratio in efficiencies[name]])
    count = out.factorizations + whole.factorizations
    PETSc.Sys.Print(f"{name:9} extracts {mean:.1%} over the band ({count} factorizations)")

figure, axes = plt.subplot_mosaic(
    [["flat", "spectrum"], ["textured", "spectrum"]],
    figsize=(11, 3.6),
    width_ratios=(3, 2),
    layout="constrained",
)
for name, ratios in efficiencies.items():
    values, errors = 100 * np.array([(ratio.value, ratio.error) for ratio in ratios]).T
    axes["spectrum"].plot(1000 * wavelengths, values, label=name)
    axes["spectrum"].fill_between(1000 * wavelengths, values - errors, values + errors, alpha=0.3)
    if mesh.comm.size == 1:  # Firedrake draws only a whole mesh.
        shade = Function(V).interpolate(sqrt(abs(maps[name])))
        tripcolor(shade, axes=axes[name], cmap="magma", vmin=0)
    edges = np.linspace(-half, half, 2001)
    tooth = (name == "textured") * (abs(edges) < half - 0.1) * (np.cos(10 * np.pi * edges) > 0)
    axes[name].plot(edges, 0.4 + 0.1 * tooth, "c", linewidth=0.7)
    axes[name].set(
        xlim=(-half, half), ylim=(0, 0.9), aspect=1, title=f"{name}: RMS field at 450 nm"
    )
axes["spectrum"].set(xlabel="wavelength (nm)", ylabel="extraction efficiency (%)", ylim=(0, 100))
axes["spectrum"].legend()
if mesh.comm.rank == 0:
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/led.png", dpi=110)
    print("picture   output/led.png")
