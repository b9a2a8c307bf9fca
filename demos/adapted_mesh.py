"""The heat trace of an L-shaped domain, on a mesh that is refined towards its re-entrant corner."""

import sys
from pathlib import Path

import numpy as np
from firedrake import *

import fem_trace as ft

mesh = ft.read_mesh(Path(__file__).parents[1] / "meshes" / "lshape.msh")
V = FunctionSpace(mesh, "CG", 2)
u, v = TrialFunction(V), TestFunction(V)
wall = DirichletBC(V, 0, "on_boundary")

# The sum of exp(-tλ) over the Laplacian's eigenvalues, at t = 0.03.
F = ft.OperatorFunction(inner(grad(u), grad(v)) * dx, lambda x: np.exp(-0.03 * x), wall)
heat = ft.trace(F, adapt=True, rtol=1e-4 if "--small" in sys.argv else 1e-5, seed=0)
PETSc.Sys.Print(f"heat trace         {heat}")
PETSc.Sys.Print(f"on the given mesh  {heat.discrete}")

if mesh.comm.rank == 0:
    Path("output").mkdir(exist_ok=True)
    heat.plot().figure.savefig("output/adapted_mesh.png", dpi=110)
