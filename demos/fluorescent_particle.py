"""Topology optimization of a fluorescent particle for the power that it emits.

After Yao, Verdugo, Christiansen and Johnson (2022). A density on the cells is filtered, projected
towards 0 or 1, and sets both the permittivity and the currents. Each step takes one gradient.
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from firedrake import *
from scipy import sparse, spatial, special
from scipy.optimize import minimize, minimize_scalar

import fem_trace as ft

SMALL = "--small" in sys.argv
OMEGA, PERMITTIVITY, REGION, FILTER = 5.0, 12 + 1j, 0.5, 0.07
DESIGN_MESH, FINER_MESHES = (0.9, [0.8]) if SMALL else (0.7, [0.35, 0.25])
SHARPNESS, STEPS = ([4], 2) if SMALL else ([4, 8, 16, 32, 64], 15)


class Particle:
    """The operator of the power on one mesh, whose cells with the tag 1 are the design region."""

    def __init__(self, size):
        geometry = Path(__file__).parents[1] / "meshes" / "disk.geo"
        mesh = ft.read_mesh(geometry, COMM_SELF, size_factor=size)
        self.density = density = Function(FunctionSpace(mesh, "DG", 0))
        middles = Function(VectorFunctionSpace(mesh, "DG", 0)).interpolate(SpatialCoordinate(mesh))
        self.cells = np.linalg.norm(middles.dat.data_ro, axis=1) < REGION
        self.points = middles.dat.data_ro.real[self.cells]
        material = (1 + (PERMITTIVITY.real - 1) * density, PERMITTIVITY.imag * density)
        self.V = FunctionSpace(mesh, "CG", 2)
        self.power = ft.power_operator(self.V, OMEGA, permittivity={1: material}, source=density)

    def fill(self, values):
        self.density.dat.data[self.cells] = values
        return self.power


def cone_filter(points, sources):
    """The matrix of weighted means over the sources near each point."""
    trees = spatial.KDTree(points), spatial.KDTree(sources)
    near = trees[0].sparse_distance_matrix(trees[1], FILTER, output_type="ndarray")
    weights = sparse.csr_array((FILTER - near["v"], (near["i"], near["j"])))
    return sparse.diags_array(1 / weights.sum(axis=1)) @ weights


def disk_power(radius):
    """Kirchhoff's law with Mie's scattering matrix, which is exact."""
    m, x, n = np.arange(-20, 21), OMEGA * radius, np.sqrt(PERMITTIVITY)
    inside = n * special.jvp(m, n * x) / special.jv(m, n * x)
    S = (special.h2vp(m, x) - inside * special.hankel2(m, x)) / (
        special.h1vp(m, x) - inside * special.hankel1(m, x)
    )
    return np.sum(1 - np.abs(S) ** 2) / (8 * OMEGA * PERMITTIVITY.imag)


radii = np.linspace(0.02, REGION, 241)
guess = radii[np.argmax([disk_power(radius) for radius in radii])]
near = (guess - 0.002, min(guess + 0.002, REGION))
radius = minimize_scalar(lambda r: -disk_power(r), bounds=near).x
disk = disk_power(radius)

particle, history = Particle(DESIGN_MESH), []
smoothing = cone_filter(particle.points, particle.points)


def objective(design, sharpness):
    """Minus the power over the disk's, and its gradient. The seed and the budget stay fixed."""
    step, top = np.tanh(sharpness * (smoothing @ design - 0.5)), np.tanh(sharpness / 2)
    F = particle.fill((1 + step / top) / 2)
    gradient = ft.gradient(F, particle.density, products=32, seed=0)
    slope = gradient.values[particle.cells] * sharpness * (1 - step**2) / (2 * top)
    history.append(gradient.trace.value)
    return -history[-1] / disk, -smoothing.T @ slope / disk


design = np.random.default_rng(0).uniform(0.45, 0.55, len(particle.points))
for sharpness in SHARPNESS:
    options = {"maxfun": STEPS, "maxiter": STEPS, "gtol": 0}
    bounds = [(0, 1)] * len(design)
    design = minimize(objective, design, (sharpness,), jac=True, bounds=bounds, options=options).x
    print(f"sharpness {sharpness:3}  power {history[-1]:.5f} after {len(history)} gradients")

# Two materials only, on meshes that the optimizer has not seen.
for size in FINER_MESHES:
    fine = Particle(size)
    solid = cone_filter(fine.points, particle.points) @ design > 0.5
    final = ft.trace(fine.fill(solid), products=40, seed=1)
    print(f"two materials, {fine.V.dim():7,} unknowns  power {final:.5f}")
print(f"best disk, of radius {radius:.3f}       power {disk:.5f}")
print(f"the design emits {final.value / disk:.2f} times as much")

figure, (left, right) = plt.subplots(1, 2, figsize=(8.5, 3.6), layout="constrained")
left.tricontourf(*fine.points.T, solid, [0.5, 1.5], colors="k")
for size, style in ((REGION, "-"), (radius, "--")):
    left.add_patch(plt.Circle((0, 0), size, fill=False, color="C1", linestyle=style))
left.set(title="the design, in its region", aspect="equal", xlim=(-0.55, 0.55), ylim=(-0.55, 0.55))
right.plot(history, label="while optimizing")
right.plot(len(history), final.value, "ko", label="two materials, finer mesh")
right.axhline(disk, color="C1", linestyle="--", label="best disk")
right.set(xlabel="gradients", ylabel="emitted power", ylim=(0, None))
right.legend()
Path("output").mkdir(exist_ok=True)
figure.savefig("output/fluorescent_particle.png", dpi=110)
print("picture: output/fluorescent_particle.png")
