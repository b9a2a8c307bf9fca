"""A bullseye that steers the light of a quantum dot into a lens, designed by gradients.

A membrane of gallium arsenide lies on silica over a mirror, and round trenches are etched through
it around the dot. The device is round, so the mesh is the half-plane of the radius r and the height
z. A dipole on the axis excites one angular order. Lengths are in micrometres.
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from firedrake import *
from scipy.optimize import minimize

import fem_trace as ft

SMALL = "--small" in sys.argv
OMEGA, APERTURE, CELL = 2 * np.pi / 0.93, 0.4, 0.05
RINGS, RADIUS, STEPS = (1, 0.7, 3) if SMALL else (5, 2.2, 30)
SPACER, MEMBRANE, TOP, PML_THICKNESS = 0.3, 0.15, 0.7, 0.6

columns, rows = round((RADIUS + PML_THICKNESS) / CELL), round((TOP + PML_THICKNESS) / CELL)
mesh = RectangleMesh(columns, rows, RADIUS + PML_THICKNESS, TOP + PML_THICKNESS, comm=COMM_SELF)
permittivity = Function(FunctionSpace(mesh, "DG", 0))
centres = Function(VectorFunctionSpace(mesh, "DG", 0)).interpolate(SpatialCoordinate(mesh))
r, z = ((np.floor(centres.dat.data_ro.real / CELL) + 0.5) * CELL).T
in_membrane = abs(z - SPACER - MEMBRANE / 2) < MEMBRANE / 2
permittivity.dat.data[:] = np.select([z < SPACER, in_membrane], [2.1, 11.6], 1.0)
etchable = in_membrane & (r < RADIUS)

V = FunctionSpace(mesh, "N1curl", 2)
problem = {
    "permittivity": permittivity,
    "source": ft.Dipoles([(0, SPACER + MEMBRANE / 2)], (1, 0)),
    "pml": ft.PML([(0, RADIUS), (0, TOP)], strength=20),  # The wall z = 0 is the mirror.
    "axisymmetric": True,
}
collected = ft.power_operator(V, OMEGA, **problem, cone=("+y", np.arcsin(APERTURE)))
emitted = ft.power_operator(V, OMEGA, **problem)


def etch(widths):
    """Etch the membrane, and return the derivatives of its permittivity in the widths.

    The widths are in cells: that of the central disk, and then of each trench and ring in turn.
    """
    signs = (-1.0) ** np.arange(1, len(widths) + 1)
    edges = np.tanh(2 * (r[etchable, None] / CELL - np.cumsum(widths)))
    permittivity.dat.data[etchable] = 11.6 + 10.6 * edges @ signs / 2
    slopes_in_edges = -10.6 * signs * (1 - edges**2)
    return slopes_in_edges[:, ::-1].cumsum(axis=1)[:, ::-1]


def objective(widths):
    """Return minus the share of the light that the lens collects, and its gradient."""
    slopes = etch(widths)
    part, whole = (ft.gradient(F, permittivity) for F in (collected, emitted))
    history.append(part.trace.value / whole.trace.value)
    change = (part.values - history[-1] * whole.values) / whole.trace.value
    return -history[-1], -change[etchable] @ slopes  # The entries in the PML are of no use.


def pattern():
    """Return the far field, as a share of the emitted power per steradian."""
    found = ft.radiation_pattern(V, OMEGA, angles, **problem)
    return found.values / ft.trace(emitted).value


angles, history = np.linspace(0, np.pi / 2, 10 if SMALL else 46), []
first = np.array([7.0, *[2, 4] * RINGS][:-1])
etch(first)
patterns = {"first guess": pattern()}
best = minimize(
    objective,
    first,
    jac=True,
    bounds=[(5, 8), *[(1.5, 3), (3, 5)] * RINGS][:-1],
    options={"maxfun": STEPS},
)
etch(best.x)
patterns["optimized"] = pattern()
print(f"the lens collects {history[0]:.1%}, and after {len(history)} gradients {-best.fun:.1%}")
if not SMALL:
    share = ft.trace(collected, mesh_error=True) / ft.trace(emitted, mesh_error=True)
    print(f"with the mesh's error included, it collects {share:.1%}")

figure = plt.figure(figsize=(10, 4.6), layout="constrained")
grid = figure.add_gridspec(2, 3, height_ratios=(2, 3))
device = figure.add_subplot(grid[0, :])
shades = np.zeros((rows, columns))
shades[(z // CELL).astype(int), (r // CELL).astype(int)] = permittivity.dat.data_ro.real
reach, height = RADIUS + PML_THICKNESS, TOP + PML_THICKNESS
image = {"origin": "lower", "cmap": "Greys", "extent": (-reach, reach, 0, height), "vmax": 14}
device.imshow(np.hstack([shades[:, ::-1], shades]), **image)
device.plot(0, SPACER + MEMBRANE / 2, "o", color="C1")
device.set(xlim=(-RADIUS, RADIUS), ylim=(0, TOP), xlabel="r (µm)", ylabel="z (µm)")
device.set_title("a section through the optimized rings")
for column, (name, values) in enumerate(patterns.items()):
    polar = figure.add_subplot(grid[1, column], projection="polar")
    polar.plot(np.r_[angles, np.pi - angles[::-1]], np.r_[values, values[::-1]], color="C1")
    polar.axvspan(np.arccos(APERTURE), np.arccos(-APERTURE), color="0.9")
    polar.set(thetamin=0, thetamax=180, yticks=[0, float(f"{values.max():.2g}")])
    polar.set_title(f"{name}: share per steradian")
convergence = figure.add_subplot(grid[1, 2])
convergence.plot(100 * np.maximum.accumulate(history), ".-", color="k")
convergence.set(xlabel="gradients", ylabel="best so far (%)", ylim=(0, 100))
convergence.set_title(f"share within NA {APERTURE}, in grey")
if COMM_WORLD.rank == 0:
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/bullseye.png", dpi=110)
    print("picture: output/bullseye.png")
