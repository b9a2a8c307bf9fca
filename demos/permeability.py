"""A log-permeability from 300 pressure sensors, with the prior's length chosen by the evidence.

Water flows from the top of a square to its bottom. Gauss–Newton steps find the most probable (MAP)
log-permeability. The model is linearized there, which gives the Laplace approximation of the
posterior and of the evidence (Bui-Thanh, Ghattas, Martin and Stadler, 2013).
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from firedrake import *
from firedrake.pyplot import tripcolor
from scipy.optimize import minimize_scalar

import fem_trace as ft

CELLS, NOISE, TRUE_LENGTH = 8 if "--small" in sys.argv else 112, 2e-3, 0.15

mesh = UnitSquareMesh(CELLS, CELLS, comm=COMM_SELF)
V, M = FunctionSpace(mesh, "CG", 2), FunctionSpace(mesh, "CG", 1)
pressure, m, length = Function(V), Function(M), Constant(TRUE_LENGTH)
darcy = exp(m) * inner(grad(TrialFunction(V)), grad(TestFunction(V))) * dx(degree=4)
ends = [DirichletBC(V, 0, 3), DirichletBC(V, 1, 4)]
points = np.random.default_rng(0).uniform(0.03, 0.97, (300, 2))
sensors = ft.PointEvaluation(V, points) / NOISE

# The prior's covariance is S Sᴴ. It is a Matérn field, with unit variance away from the walls.
p, q = TrialFunction(M), TestFunction(M)
smoothing = (inner(p, q) + length**2 * inner(grad(p), grad(q))) * dx
S = np.sqrt(4 * np.pi) * length * ft.SolutionOperator(smoothing)

# J is the derivative of the readings in m. It follows `m` and `pressure` as they change.
change = ft.FormOperator(derivative(action(darcy, pressure), m, p))
J = -sensors @ ft.SolutionOperator(darcy, homogenize(ends)) @ change
B = J @ S
H = B.H @ B


def readings():
    solve(darcy == inner(Constant(0), TestFunction(V)) * dx, pressure, bcs=ends)
    return sensors(pressure)


m.assign(S(ft.WhiteNoise().sample(M, 1, seed=0)[0]))
truth, data = m.copy(deepcopy=True), readings()
data.dat.data[:] += np.random.default_rng(1).standard_normal(len(points))
m.zero()


def log_evidence(log_length):
    """Move m to the MAP point for one length of the prior, and return that length's evidence."""
    length.assign(np.exp(log_length))
    for _ in range(30):
        linearized = assemble(data - readings() + J(m))
        weights = ((1 + B @ B.H) ** -1)(linearized)
        step = assemble(S(B.H(weights)) - m)
        if norm(step).real < 0.01:
            break
        m.assign(m + min(1, 0.5 / norm(step).real) * step)
    else:
        raise RuntimeError("The Gauss–Newton steps did not converge.")
    misfit = np.dot(linearized.dat.data_ro, weights.dat.data_ro).real  # With the prior's cost.
    evidence = -(misfit + ft.trace(H, function=np.log1p, rtol=1e-6)) / 2
    print(f"length {np.exp(log_length):.3f}: log evidence {evidence.value:.1f}", flush=True)
    tried[np.exp(log_length)] = evidence.value
    return evidence


tried, options = {}, {"bounds": np.log([0.04, 0.6]), "options": {"xatol": 0.15}}
evidence = log_evidence(minimize_scalar(lambda x: -log_evidence(x).value, **options).x)

half = S @ (1 + H) ** -0.5
variance = ft.diagonal(half @ half.H, rtol=0.02, seed=0)
total = ft.trace(half @ half.H, rtol=0.01, seed=0)
print(f"{V.dim():,} pressures; the true length is {TRUE_LENGTH}")
print(f"root mean square of the posterior's deviation: {np.sqrt(total)}")
print(f"and of the MAP point's error: {errornorm(truth, m).real:.4f}")

deviation = Function(M).interpolate(sqrt(variance.value))
figure, axes = plt.subplots(1, 4, figsize=(14, 3.2), layout="constrained")
limits = {"vmin": truth.dat.data_ro.real.min(), "vmax": truth.dat.data_ro.real.max()}
for ax, title, field, style in [
    (axes[0], "true log-permeability", truth, limits),
    (axes[1], "MAP point", m, limits),
    (axes[2], "posterior standard deviation", deviation, {"cmap": "magma"}),
]:
    figure.colorbar(tripcolor(field, axes=ax, **style))
    ax.set(title=title, aspect="equal", xlim=(0, 1), ylim=(0, 1))
axes[2].plot(*points.T, "w.", markersize=2)
axes[3].semilogx(*np.transpose(sorted(tried.items())), "o-")
axes[3].axvline(TRUE_LENGTH, color="0.5", linestyle="--", label="true length")
axes[3].set(xlabel="length of the prior", ylabel="log evidence")
axes[3].set_xticks([0.1, 0.2, 0.3], ["0.1", "0.2", "0.3"])
axes[3].set_xticks([], minor=True)
axes[3].legend()
Path("output").mkdir(exist_ok=True)
figure.savefig("output/permeability.png", dpi=100)
print("picture: output/permeability.png")
