"""The squared inverse Laplacian on an L-shaped domain, whose corner lowers the order."""

import sys
from pathlib import Path

from firedrake import *

import fem_trace as ft

coarse = ft.read_mesh(Path(__file__).parents[1] / "meshes" / "lshape.msh")
hierarchy = MeshHierarchy(coarse, 3 if "--small" in sys.argv else 4)


def build(mesh):
    V = FunctionSpace(mesh, "CG", 2)
    u, v = TrialFunction(V), TestFunction(V)
    wall = DirichletBC(V, 0, ft.mesh_tags(mesh, "boundary"))
    G = ft.SolutionOperator(inner(grad(u), grad(v)) * dx, wall)
    return G.H @ G


# The error has a term in h² from the unresolved modes, and one in h^(4/3) from the corner.
study = ft.convergence_study(build, hierarchy, rtol=2e-4, seed=0)
finest = ft.multilevel_trace(build, hierarchy, rtol=2e-4, seed=0)
PETSc.Sys.Print(f"{study}\nThe finest level alone: {finest}")

if COMM_WORLD.rank == 0:
    Path("output").mkdir(exist_ok=True)
    study.plot().figure.savefig("output/convergence_lshape.png")
