"""A-optimal design: which sensors leave the least variance in an unknown heat source?

The criterion is the trace of the posterior covariance (C⁻¹ + Σ g gᴴ / noise²)⁻¹, where C is the
prior covariance and (g, source) is the temperature that one sensor reads.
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
    """The space, the form whose inverse is √C, and each sensor's function g."""
    V = FunctionSpace(UnitSquareMesh(cells, cells, comm=comm), "CG", 2)
    u, v, x = TrialFunction(V), TestFunction(V), SpatialCoordinate(V.mesh())
    heat = ft.SolutionOperator(inner(grad(u), grad(v)) * dx, DirichletBC(V, 0, "on_boundary"))
    spots = [exp(-dot(d, d) / 0.01) / (0.01 * pi) for d in (x - Constant(p) for p in sensors)]
    readings = [heat.H(Function(V).interpolate(spot)) for spot in spots]
    return V, (inner(u, v) + Constant(0.02) * inner(grad(u), grad(v))) * dx, readings


def posterior(V, prior_form, readings):
    """The covariance as a Python function, by the Woodbury identity."""
    root = ft.SolutionOperator(prior_form)
    prior = root @ root
    gains = [prior(g) for g in readings]
    seen = np.array([[assemble(inner(h, g) * dx) for h in gains] for g in readings])
    inverse = np.linalg.inv(seen + NOISE**2 * np.eye(len(gains)))
    loads = np.array([assemble(inner(h, TestFunction(V)) * dx).dat.data_ro for h in gains])
    columns = np.array([h.dat.data_ro for h in gains]).T

    def apply(f):
        result = prior(f)
        result.dat.data[:] -= columns @ inverse @ V.comm.allreduce(loads.conj() @ f.dat.data_ro)
        return result

    return ft.CallableOperator(apply, V, positive=True)


def dense_trace(V, prior_form, readings):
    """The same trace from the inverse of the precision matrix."""
    forms = (prior_form, inner(TrialFunction(V), TestFunction(V)) * dx)
    A, M = (assemble(form).petscmat[:, :] for form in forms)
    J = np.array([g.dat.data_ro for g in readings]) @ M
    precision = A @ np.linalg.solve(M, A) + J.T @ J / NOISE**2
    return np.trace(np.linalg.solve(precision, M)).real


coarse = setting(8, DESIGNS["spread"], COMM_SELF)
check, truth = ft.trace(posterior(*coarse), rtol=1e-2, seed=0), dense_trace(*coarse)
PETSc.Sys.Print(f"coarse mesh  {check}\ndense check  {truth:.5f}")

variances = {}
for name, sensors in DESIGNS.items():
    variances[name] = ft.trace(posterior(*setting(32, sensors)), rtol=1e-2, seed=0)
    PETSc.Sys.Print(f"{name:12} {variances[name]}")
