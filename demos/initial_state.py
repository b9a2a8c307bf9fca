"""The initial state of advection and diffusion, from 80 sensors at 16 times.

A pollutant is released into a vortex, and the sensors begin to read only later. The problem is
linear, so its posterior is Gaussian (Flath and others, 2011). All readings share 40 time steps.
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from firedrake import *
from firedrake.pyplot import tripcolor

import fem_trace as ft

CELLS = 12 if "--small" in sys.argv else 224
NOISE, DIFFUSION, TIME_STEP, STEPS = 0.02, 0.005, 0.025, range(10, 41, 2)

mesh = UnitSquareMesh(CELLS, CELLS, comm=COMM_SELF)
V = FunctionSpace(mesh, "CG", 1)
u, v, (x, y) = TrialFunction(V), TestFunction(V), SpatialCoordinate(mesh)
wind = as_vector([sin(pi * x) * cos(pi * y), -cos(pi * x) * sin(pi * y)])
transport = DIFFUSION * inner(grad(u), grad(v)) + inner(dot(wind, grad(u)), v)
implicit_euler = (inner(u, v) + TIME_STEP * transport) * dx(degree=4)
step = ft.SolutionOperator(implicit_euler)
points = np.random.default_rng(0).uniform(0.05, 0.95, (80, 2))
sensors = ft.PointEvaluation(V, points)
observe = ft.stack([sensors @ step**n for n in STEPS]) / NOISE

smoothing = (inner(u, v) + 0.1**2 * inner(grad(u), grad(v))) * dx
S = 0.1 * ft.SolutionOperator(smoothing)  # The prior's covariance is S Sᴴ.
B = observe @ S
H = B.H @ B

truth = Function(V).interpolate(exp(-((x - 0.35) ** 2 + (y - 0.7) ** 2) / 0.015))
data = observe(truth)
data.dat.data[:] += np.random.default_rng(1).standard_normal(observe.codomain.dim())

half = S @ (1 + H) ** -0.5
variance = ft.diagonal(half @ half.H, rtol=0.02, seed=0)
total = ft.trace(half @ half.H, rtol=0.01, seed=0)
mean = (S @ (1 + H) ** -1 @ B.H)(data)
sample = assemble(mean + half(ft.WhiteNoise().sample(V, 1, seed=0)[0]))
print(f"{V.dim():,} unknowns and {observe.codomain.dim():,} readings")
print(f"variance map: {variance}")
print(f"root mean square of the posterior's deviation: {np.sqrt(total)}")
print(f"and of the mean's error: {errornorm(truth, mean).real:.4f}")

deviation = Function(V).interpolate(sqrt(variance.value))
figure, axes = plt.subplots(1, 5, figsize=(16, 2.9), layout="constrained")
limits = {"vmin": -0.3, "vmax": 1}
for ax, title, field, style in [
    (axes[0], "true initial state", truth, limits),
    (axes[1], "state at the last reading", (step ** STEPS[-1])(truth), limits),
    (axes[2], "posterior mean", mean, limits),
    (axes[3], "posterior sample", sample, limits),
    (axes[4], "posterior standard deviation", deviation, {"cmap": "magma"}),
]:
    figure.colorbar(tripcolor(field, axes=ax, **style))
    ax.set(title=title, aspect="equal", xlim=(0, 1), ylim=(0, 1))
axes[1].plot(*points.T, "w.", markersize=3)
Path("output").mkdir(exist_ok=True)
figure.savefig("output/initial_state.png", dpi=90)
print("picture: output/initial_state.png")
