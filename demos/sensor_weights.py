"""Sensor weights for the A-optimal criterion, beside random designs.

After Alexanderian, Petra, Stadler and Ghattas (2014). Thermometers read the temperature of a plate
with an unknown heat source. The criterion is the trace of the source's posterior covariance, which
is one block of the inverse of the optimality system. The weights are a coefficient of that system.
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from firedrake import *
from scipy.optimize import LinearConstraint, minimize

import fem_trace as ft

SMALL = "--small" in sys.argv
SIDE, SENSORS, RANDOM = (4, 4, 5) if SMALL else (8, 10, 50)
NOISE = 1e-3

mesh = UnitSquareMesh(3 * SIDE, 3 * SIDE, comm=COMM_SELF)
V, precision = FunctionSpace(mesh, "CG", 1), Function(FunctionSpace(mesh, "DG", 0))
Z = V * V * V * V
(m, s, u, p), (dm, ds_, du, dp) = TrialFunctions(Z), TestFunctions(Z)


def prior(f, g):
    """The root of the prior precision."""
    return inner(f, g) + 0.02 * inner(grad(f), grad(g))


# The source m, the prior's root applied to it, the temperature u, and its multiplier p.
system = prior(s, dm) + prior(m, ds_) - inner(s, ds_) + precision * inner(u, du)
system += inner(grad(p), grad(du)) + inner(grad(u), grad(dp)) - inner(p, dm) - inner(m, dp)
cooled = [DirichletBC(Z.sub(i), 0, (1, 3)) for i in (2, 3)]  # The other two sides are insulated.
source = ft.FormOperator(inner(TrialFunction(V), dm) * dx)
posterior = source.H @ ft.SolutionOperator(system * dx, cooled) @ source

# Each candidate reads the mean over one small square.
middles = Function(VectorFunctionSpace(mesh, "DG", 0)).interpolate(SpatialCoordinate(mesh))
places = (np.indices((SIDE, SIDE)).reshape(2, -1).T + 0.5) / SIDE
covered = np.abs(middles.dat.data_ro.real[:, None] - places).max(axis=2) < 1 / (6 * SIDE)
readings = covered * (3 * SIDE / NOISE) ** 2


def variance(weights):
    precision.dat.data[:] = readings @ weights
    return ft.trace(posterior, method="exact").value


def objective(weights, power):
    """A power above 1 makes a fraction of a sensor a bad buy. The seed and budget stay fixed."""
    precision.dat.data[:] = readings @ weights**power
    gradient = ft.gradient(posterior, precision, products=80, seed=0)
    slope = power * weights ** (power - 1) * (gradient.values @ readings)
    return np.log(gradient.trace.value), slope / gradient.trace.value


budget = LinearConstraint(np.ones(len(places)), SENSORS, SENSORS)
weights, stages = np.full(len(places), SENSORS / len(places)), []
for power in (1, 2) if SMALL else (1, 3, 8):
    options = {"maxiter": 4 if SMALL else 15}
    settings = {"bounds": [(0, 1)] * len(places), "constraints": budget, "options": options}
    weights = minimize(objective, weights, (power,), "SLSQP", True, **settings).x.clip(0, 1)
    stages.append(weights)
    print(f"power {power}: {np.count_nonzero(weights > 0.01)} sensors have a weight", flush=True)

chosen = np.isin(range(len(places)), np.argsort(weights)[-SENSORS:])
rng = np.random.default_rng(0)
best, relaxed = variance(chosen), variance(stages[0])
random = np.array([variance(rng.permutation(chosen)) for _ in range(RANDOM)])
print(f"no sensors                  {variance(0 * weights):.4f}")
print(f"{RANDOM:3} random designs          {np.median(random):.4f}, the best {random.min():.4f}")
print(f"{SENSORS:3} chosen sensors          {best:.4f}")
print(f"fractions of many sensors   {relaxed:.4f}")

figure, (left, right) = plt.subplots(1, 2, figsize=(8.5, 3.6), layout="constrained")
left.scatter(*places.T, 300 * stages[0], "C0", label="fractions")
left.scatter(*places[chosen].T, 130, "none", edgecolors="C3", linewidths=2, label="chosen")
left.plot([0, 0, 1], [1, 0, 0], "k", linewidth=5, label="cooled")
left.set(aspect="equal", xlim=(0, 1), ylim=(0, 1))
left.legend(loc="upper left", bbox_to_anchor=(1, 1))
right.hist(random, 20, color="0.7", label="random designs")
right.axvline(best, color="C3", label="chosen")
right.axvline(relaxed, color="C0", linestyle="--", label="fractions")
right.set(xlabel="trace of the posterior covariance", ylabel="designs")
right.legend()
Path("output").mkdir(exist_ok=True)
figure.savefig("output/sensor_weights.png", dpi=110)
print("picture: output/sensor_weights.png")
