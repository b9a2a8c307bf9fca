"""One random current in each cross-section, and its field. It needs complex PETSc."""

import warnings

import numpy as np
from _common import *
from firedrake import FunctionSpace, PointEvaluator
from matplotlib.colors import CenteredNorm

import fem_trace as ft

side = np.linspace(-0.75, 0.75, 20 if SMALL else 140)
x, y = np.meshgrid(side, side)
r = np.hypot(x, y)
# For the outlines only: each is positive inside its shape.
levels = {
    "disk": 0.5 - r,
    "quadrifolium": 0.5 * np.abs(np.cos(2 * np.arctan2(y, x))) - r,
    "astroid": np.minimum(0.5 - r, np.cbrt(x**2) + np.cbrt(y**2) - np.cbrt(0.35**2)),
}
shapes = ["disk"] if SMALL else list(levels)

figure, axes = panels(len(shapes), 3, size=(8.6, 6.8), sharex=True, sharey=True, squeeze=False)
outside = {}
for column, shape in zip(axes.T, shapes, strict=True):
    mesh = ft.read_mesh(ROOT / "meshes" / f"{shape}.msh")
    V, inside = FunctionSpace(mesh, "CG", 2 if SMALL else 3), levels[shape] > 0
    with warnings.catch_warnings(action="ignore", category=np.exceptions.ComplexWarning):
        pixels = PointEvaluator(mesh, np.column_stack([x.ravel(), y.ravel()]))
        current = ft.SquaredExponential(0.08).sample(V, 1, seed=0)[0]
        b = inside * pixels.evaluate(current).real.reshape(x.shape)
    pictures = {"current $b$": (b, "RdBu_r", CenteredNorm())}
    for equation in ("screened", "wave"):
        A = ft.field_operator(V, np.pi, permittivity={"dielectric": 12}, equation=equation)
        field = (A @ ft.Multiplication(1, V, cells="dielectric"))(current)
        intensity = np.abs(pixels.evaluate(field).reshape(x.shape)) ** 2
        pictures[f"$|E|^2$, {equation}"] = (intensity, "magma", None)
        outside[equation] = intensity[r > 0.7].mean() / intensity[inside].mean()
        print(f"{shape}, {equation}: intensity beyond r = 0.7 over inside {outside[equation]:.3f}")
    for ax, (label, picture) in zip(column, pictures.items(), strict=True):
        figure.colorbar(ax.imshow(*picture, origin="lower", extent=side[[0, -1, 0, -1]]))
        ax.contour(x, y, levels[shape], [0], colors="gray", linestyles="--", linewidths=1)
        ax.set(xticks=[-0.5, 0, 0.5], yticks=[-0.5, 0, 0.5], ylabel=label * (shape == "disk"))
    column[0].set_title(shape)
save(figure, __file__)
