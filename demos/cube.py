"""Past direct solvers: the squared inverse Laplacian on a cube with 531,441 unknowns, to 1 %.

Geometric multigrid makes the solves cheap, and a multilevel trace takes few on the finest mesh.
"""

import resource
import sys

import numpy as np
from firedrake import *

import fem_trace as ft

small = "--small" in sys.argv
hierarchy = MeshHierarchy(UnitCubeMesh(*[2 if small else 5] * 3), 1 if small else 3)
MULTIGRID = {
    "ksp_type": "cg",
    "ksp_rtol": 1e-4,  # Its error is measured, and is part of the interval.
    "pc_type": "mg",
    "mg_levels": {"ksp_type": "chebyshev", "ksp_max_it": 2, "pc_type": "jacobi"},
}


def build(mesh):
    V = FunctionSpace(mesh, "CG", 2)
    u, v = TrialFunction(V), TestFunction(V)
    G = ft.SolutionOperator(
        inner(grad(u), grad(v)) * dx,
        DirichletBC(V, 0, "on_boundary"),
        solver_parameters=MULTIGRID if V.dim() > (500 if small else 10_000) else None,
    )
    return G.H @ G


estimate = ft.multilevel_trace(build, hierarchy, rtol=1e-2, seed=0)

# Σ (π²|k|²)⁻² is ∫ t θ(t)³ dt / π⁴, where θ(t) = Σ exp(−n²t). Here t = s², by the midpoint rule.
s = (np.arange(5000) + 0.5) / 1000
theta = np.exp(-np.outer(s**2, np.arange(1, 6000) ** 2)).sum(axis=1)
exact = np.sum(2 * s**3 * theta**3) / 1000 / np.pi**4
memory = COMM_WORLD.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss) / 2**20
for level in estimate.settings["levels"]:
    PETSc.Sys.Print(f"{level['unknowns']:7,} unknowns: {level['products']} products")
PETSc.Sys.Print(f"{estimate}, {memory:.1f} GiB")
PETSc.Sys.Print(f"{exact:.5g} in the continuum, of which a mesh misses a share O(h)")
