"""The wave disk on straight-sided meshes that are refined onto the true circle."""

import sys
from pathlib import Path

import numpy as np
from firedrake import *

import fem_trace as ft

geometry = Path(__file__).parents[1] / "meshes" / "disk.geo"
levels, size = (3, 3) if "--small" in sys.argv else (4, 2)
meshes = [ft.read_mesh(geometry, order=1, size_factor=size, refine=i) for i in range(levels)]


def build(mesh):
    V = FunctionSpace(mesh, "CG", 3)
    return ft.intensity_operator(V, np.pi, permittivity={"dielectric": 12}, source="dielectric")


study = ft.convergence_study(build, meshes, rtol=3e-4, seed=0)
PETSc.Sys.Print(f"{study}\nThe exact value is 0.31057.")

if COMM_WORLD.rank == 0:
    Path("output").mkdir(exist_ok=True)
    study.plot().figure.savefig("output/convergence_disk.png")
