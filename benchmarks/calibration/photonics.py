"""Coverage of the mesh's error for dipoles, and of the tail of a sum over angular orders."""

import warnings

import numpy as np
from firedrake import *

import fem_trace as ft
from tests.physics import dipoles
from tests.truth import ROOT


def summarize(name, results):
    """Print how many of some pairs (estimate, truth) hold the truth."""
    finite = [(found, truth) for found, truth in results if found.error < np.inf]
    ratios = np.array([abs(found.value - truth) / found.error for found, truth in finite])
    print(
        f"{name}: {len(finite)} of {len(results)} are finite, and {np.sum(ratios <= 1)} hold. "
        f"The error over the half-width has the median {np.median(ratios):.2g} and reaches "
        f"{ratios.max():.2g}."
    )


def above_glass(rng, mesh, family, degree):
    """Return the PDE's estimate and the exact power of a random dipole in a random cone."""
    omega, glass, height = rng.uniform([1.5, 1.5, 0.02], [4, 4, 0.8])
    axis, half = rng.uniform([-1.5, 0.2], [1.5, 1.5])
    row = 0 if family == "CG" else rng.integers(1, 3)
    found = ft.emitted_power(
        FunctionSpace(mesh, family, degree),
        omega,
        permittivity=conditional(SpatialCoordinate(mesh)[1] < 0, Constant(glass), 1),
        source=ft.Dipoles([(rng.uniform(-0.8, 0.8), height)], np.eye(3)[row - 1]),
        cone=(axis, half),
        mesh_error=True,
    )

    def pattern(angle):
        return dipoles.per_radian(omega, glass, height, angle)[row]

    return found, dipoles.integral(pattern, axis - half, axis + half, glass)


def beside_sphere(rng, V):
    """Return a sum over orders at a loose tolerance, and the same sum at a far tighter one."""
    distance, angle = rng.uniform([0.7, -1.2], [0.85, 1.2])
    F = ft.power_operator(
        V,
        rng.uniform(1.5, 5),
        permittivity={1: complex(rng.choice([-8, -3, 4, 12]), rng.uniform(0.05, 1))},
        source=ft.Dipoles([(distance * np.cos(angle), distance * np.sin(angle))]),
        into=1 if rng.random() < 0.5 else None,
        axisymmetric=True,
    )
    return ft.trace(F, rtol=10 ** rng.uniform(-3, -1)), ft.trace(F, rtol=1e-6).value


def report():
    rng, mesh = np.random.default_rng(0), RectangleMesh(12, 12, 2, 2, -2, -2)
    with warnings.catch_warnings(action="ignore", category=ft.TraceWarning):
        V = FunctionSpace(ft.read_mesh(ROOT / "meshes/sphere_section.msh"), "N1curl", 3)
        summarize("Angular orders", [beside_sphere(rng, V) for _ in range(12)])
        for family in ("CG", "N1curl"):
            summarize(f"Dipoles, {family}", [above_glass(rng, mesh, family, 2) for _ in range(12)])
