"""Past direct solvers: the squared inverse Laplacian on a cube, by CG with multigrid.

It has 531,441 unknowns. Each preconditioner, the Matérn sketch's too, is built once.
"""

import resource
import sys

import numpy as np
from firedrake import *

import fem_trace as ft

cells = 4 if "--small" in sys.argv else 40
V = FunctionSpace(UnitCubeMesh(cells, cells, cells), "CG", 2)
u, v = TrialFunction(V), TestFunction(V)

# With no ksp_rtol here, the solves are as tight as the trace's tolerance needs.
multigrid = {"ksp_type": "cg", "pc_type": "gamg"}
bc = DirichletBC(V, 0, "on_boundary")
G = ft.SolutionOperator(inner(grad(u), grad(v)) * dx, bc, solver_parameters=multigrid)
sketch = ft.Matern(solver_parameters=multigrid | {"ksp_rtol": 1e-2})  # Any sketch is unbiased.
estimate = ft.trace(G.H @ G, rtol=5e-2, sketch=sketch, seed=0)

# Σ (π²|k|²)⁻² is ∫ t θ(t)³ dt / π⁴, where θ(t) = Σ exp(−n²t). Here t = s², by the midpoint rule.
s = (np.arange(5000) + 0.5) / 1000
theta = np.exp(-np.outer(s**2, np.arange(1, 6000) ** 2)).sum(axis=1)
exact = np.sum(2 * s**3 * theta**3) / 1000 / np.pi**4
memory = COMM_WORLD.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss) / 2**20
PETSc.Sys.Print(f"{V.dim():,} unknowns, {memory:.1f} GiB\n{estimate}")
PETSc.Sys.Print(f"{exact:.5g} in the continuum, of which a mesh misses a share O(h)")
