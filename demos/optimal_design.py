"""Optimal design: which sensors tell the most about an unknown heat source?

C is the prior covariance, and B maps a source to the sensors' readings in units of their noise.
The A-optimal design has the least trace of the posterior covariance (C⁻¹ + BᴴB)⁻¹, and the
D-optimal one the greatest information gain, log det(I + B C Bᴴ) / 2.
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from firedrake import *

import fem_trace as ft

NOISE = 1e-3
CELLS, RTOL = (6, 0.1) if "--small" in sys.argv else (32, 0.01)
DESIGNS = {
    "clustered": [(x, y) for x in (0.4, 0.5, 0.6) for y in (0.4, 0.5, 0.6)],
    "spread": [(x, y) for x in (0.2, 0.5, 0.8) for y in (0.2, 0.5, 0.8)],
}


def setting(cells, sensors, comm=COMM_WORLD):
    """The root S of C, and B."""
    V = FunctionSpace(UnitSquareMesh(cells, cells, comm=comm), "CG", 2)
    u, v = TrialFunction(V), TestFunction(V)
    root = ft.SolutionOperator((inner(u, v) + 0.02 * inner(grad(u), grad(v))) * dx)
    heat = ft.SolutionOperator(inner(grad(u), grad(v)) * dx, DirichletBC(V, 0, "on_boundary"))
    return root, ft.PointEvaluation(V, sensors) @ heat / NOISE


def criteria(S, B, rtol):
    """The total variance, the information gain, and the map of the variance."""
    H = (B @ S).H @ (B @ S)
    after, gain = S @ (1 + H) ** -1 @ S.H, ft.trace(H, function=np.log1p) / 2
    return ft.trace(after, method="exact"), gain, ft.diagonal(after, rtol=rtol, seed=0)


def dense_criteria(S, B):
    """The same from the inverse of the precision matrix."""
    V, C = S.V, S @ S.H
    units = [Function(V, val=unit) for unit in np.eye(V.dim())]
    prior, hessian = (np.array([F(unit).dat.data_ro for unit in units]).T for F in (C, B.H @ B))
    mass = assemble(inner(TrialFunction(V), TestFunction(V)) * dx).petscmat[:, :]
    after = np.linalg.inv(np.linalg.inv(prior) + hessian).real
    gain = np.linalg.slogdet(np.eye(V.dim()) + prior @ hessian)[1] / 2
    return np.trace(after), gain, np.diag(after @ np.linalg.inv(mass.real))


coarse = setting(5, DESIGNS["spread"], COMM_SELF)
check, check_gain, check_map = criteria(*coarse, rtol=1e-8)
truth, true_gain, true_map = dense_criteria(*coarse)
PETSc.Sys.Print(f"{'':12} {'A: total variance':22} {'D: information gain':22} greatest variance")
PETSc.Sys.Print(
    f"coarse mesh  {check.value:<22.6f} {check_gain.value:<22.6f} {max(check_map.values):.6f}"
)
PETSc.Sys.Print(f"dense check  {truth:<22.6f} {true_gain:<22.6f} {max(true_map):.6f}")

variances, gains, maps = {}, {}, {}
for name, sensors in DESIGNS.items():
    variances[name], gains[name], maps[name] = criteria(*setting(CELLS, sensors), RTOL)
    top, error = max(zip(maps[name].values, 1.96 * maps[name].standard_errors, strict=True))
    columns = f"{variances[name]:.6f}", f"{gains[name]:.6f}", f"{top:.2f} ± {error:.2g}"
    PETSc.Sys.Print("{:12} {:22} {:22} {}".format(name, *columns))

if COMM_WORLD.rank == 0:
    figure, axes = plt.subplots(1, 2, figsize=(8, 3.3), layout="constrained")
    for ax, (name, sensors) in zip(axes, DESIGNS.items(), strict=True):
        maps[name].plot(ax, vmin=0, vmax=maps["clustered"].values.max())
        ax.plot(*np.transpose(sensors), "wo", markersize=4)
        ax.set_title(f"posterior variance, {name}")
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/optimal_design.png", dpi=110)
    print("picture      output/optimal_design.png")
