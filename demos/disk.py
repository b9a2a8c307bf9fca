"""The mean field intensity in a dielectric disk, and a picture of one source and its field."""

import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from firedrake import *
from matplotlib.colors import CenteredNorm

import fem_trace as ft

mesh = ft.read_mesh(Path(__file__).parents[1] / "meshes" / "disk.geo")
V = FunctionSpace(mesh, "CG", 2)
problem = {"omega": np.pi, "permittivity": {"dielectric": 12}}

F = ft.intensity_operator(V, **problem, source="dielectric")
adapted = ft.trace(F, adapt=True, rtol=1e-4, seed=0)
sampled = ft.trace(F, method="conthutch++", rtol=1e-3, seed=0)
PETSc.Sys.Print(f"mean field intensity  {adapted}")
PETSc.Sys.Print("by its series         0.31057")
PETSc.Sys.Print(f"on the given mesh     {sampled}")

# One random current in the disk, and its field, which only a complex build can hold.
inside = ft.Multiplication(1, V, cells="dielectric")
current = ft.Matern(0.08).sample(V, 1, seed=0)[0]
field = (ft.field_operator(V, **problem) @ inside)(current)

side = np.linspace(-1, 1, 201)
pixels = np.stack(np.meshgrid(side, side), axis=-1)
# Where PETSc is complex, Firedrake makes the points complex, and warns when it casts them back.
with warnings.catch_warnings(action="ignore", category=np.exceptions.ComplexWarning):
    evaluator = PointEvaluator(mesh, pixels.reshape(-1, 2))
    b, E = (evaluator.evaluate(f).reshape(201, 201) for f in (current, field))

if mesh.comm.rank == 0:
    b = np.where(np.linalg.norm(pixels, axis=-1) < 0.5, b.real, 0)
    figure, axes = plt.subplots(1, 2, figsize=(8, 3.3), layout="constrained")
    images = [
        axes[0].imshow(b, "RdBu_r", CenteredNorm(), origin="lower"),
        axes[1].imshow(np.abs(E) ** 2, "magma", origin="lower"),
    ]
    for ax, image, title in zip(axes, images, ["current $b$", "intensity $|E|^2$"], strict=True):
        image.set_extent((-1, 1, -1, 1))
        ax.add_patch(plt.Circle((0, 0), 0.5, fill=False, color="gray", linestyle="--"))
        ax.set_title(title)
        figure.colorbar(image)
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/disk.png", dpi=110)
    print("picture               output/disk.png")
