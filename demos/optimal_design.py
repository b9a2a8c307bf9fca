"""A-optimal design: which sensors leave the least variance in an unknown heat source?

The criterion is the trace of the posterior covariance (C⁻¹ + BᴴB)⁻¹, where C is the prior
covariance and B maps a source to the sensors' readings, in units of their noise.
"""

import numpy as np
from firedrake import *

import fem_trace as ft

NOISE = 1e-3
DESIGNS = {
    "clustered": [(x, y) for x in (0.4, 0.5, 0.6) for y in (0.4, 0.5, 0.6)],
    "spread": [(x, y) for x in (0.2, 0.5, 0.8) for y in (0.2, 0.5, 0.8)],
}


def setting(cells, sensors, comm=COMM_WORLD):
    """√C and B."""
    V = FunctionSpace(UnitSquareMesh(cells, cells, comm=comm), "CG", 2)
    u, v = TrialFunction(V), TestFunction(V)
    root = ft.SolutionOperator((inner(u, v) + 0.02 * inner(grad(u), grad(v))) * dx)
    heat = ft.SolutionOperator(inner(grad(u), grad(v)) * dx, DirichletBC(V, 0, "on_boundary"))
    return root, ft.PointEvaluation(V, sensors) @ heat / NOISE


def variance(root, B):
    """Each direction that the sensors see with the strength λ loses λ/(1 + λ) of its variance."""
    seen = ft.spectrum(root @ B.H @ B @ root, B.codomain.dim())
    pairs = zip(seen.values, seen.functions, strict=True)
    return ft.trace(root**2, rtol=1e-6) - sum(s / (1 + s) * norm(root(f)) ** 2 for s, f in pairs)


def dense_variance(root, B):
    """The same trace from the inverse of the precision matrix."""
    units = [Function(root.V, val=unit) for unit in np.eye(root.V.dim())]
    C, H = (np.array([F(unit).dat.data_ro for unit in units]).T for F in (root**2, B.H @ B))
    return np.trace(np.linalg.inv(np.linalg.inv(C) + H)).real


coarse = setting(5, DESIGNS["spread"], COMM_SELF)
check, truth = variance(*coarse), dense_variance(*coarse)
PETSc.Sys.Print(f"coarse mesh  {check:.6f}\ndense check  {truth:.6f}")

variances = {}
for name, sensors in DESIGNS.items():
    variances[name] = variance(*setting(32, sensors))
    PETSc.Sys.Print(f"{name:12} {variances[name]:.6f}")
