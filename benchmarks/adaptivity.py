"""adapt=True beside uniform refinement, and mesh_error=True beside a plain call. About 15 minutes.

Uniform refinement keeps the given degree and halves the cells, for as long as a level takes under
half a minute. It is told the true value, so it pays for no error estimate. If it does not reach the
tolerance, its time is extrapolated from its last two levels. Names as arguments select cases.
"""

import sys
import warnings
from typing import NamedTuple

import numpy as np
from firedrake import *

import fem_trace as ft
from benchmarks import disk
from benchmarks.disk import timed
from benchmarks.mesh_error.limits import disk_intensity
from tests.truth import ROOT, squared, stiffness, walls

MOST_SECONDS, REPEATS = 30, 3
BODY = {"permittivity": {"dielectric": 12}, "source": "dielectric"}


class Case(NamedTuple):
    """`build` takes the number of times that the given cells are halved."""

    build: object
    rtol: float
    truth: float


def square_power(halvings):
    mesh = RectangleMesh(20 << halvings, 20 << halvings, 2, 2, -2, -2)
    x, y = SpatialCoordinate(mesh)
    body = conditional(And(abs(x) < 0.4, abs(y) < 0.4), 1, 0)
    V = FunctionSpace(mesh, "N1curl", 2)
    return ft.power_operator(V, 3, permittivity=1 + (11 + 1j) * body, source=body)


def heat(halvings):
    mesh = MeshHierarchy(ft.read_mesh(ROOT / "meshes" / "lshape.msh"), halvings)[-1]
    V = FunctionSpace(mesh, "CG", 2)
    return ft.OperatorFunction(stiffness(V), lambda x: np.exp(-0.03 * x), walls(V))


def readme(halvings):
    V = FunctionSpace(UnitSquareMesh(32 << halvings, 32 << halvings), "CG", 2)
    u, v = TrialFunction(V), TestFunction(V)
    G = ft.SolutionOperator((inner(grad(u), grad(v)) + Constant(50) * inner(u, v)) * dx)
    return G @ G.H


def intensity(omega):
    def build(halvings):
        V = FunctionSpace(ft.read_mesh(disk.GEO, refine=halvings), "CG", 2)
        return ft.intensity_operator(V, omega, **BODY)

    return Case(build, 1e-4, disk_intensity(omega, "wave"))


CASES = {
    "square": Case(square_power, 1e-5, 0.0852021),
    "L-shape": Case(heat, 1e-6, 4.97817485),
    "README": Case(readme, 1e-5, 0.00239869394),
    "disk-pi": intensity(np.pi),
    "disk-2pi": intensity(2 * np.pi),
    "cube": Case(lambda halvings: squared(UnitCubeMesh(*[4 << halvings] * 3)), 5e-3, 0.0063467),
}


def uniform(case):
    """Describe the level of uniform refinement that meets the tolerance, and return its time."""
    levels = []
    ft.trace(case.build(0), rtol=case.rtol / 2, seed=0)  # This compiles.
    while len(levels) < 2 or (levels[-1][0] > case.rtol and 4 * levels[-1][2] < MOST_SECONDS):
        F = case.build(len(levels))
        seconds, found = timed(ft.trace, F, rtol=case.rtol / 2, seed=0)
        levels.append((abs(found.value / case.truth - 1), F.V.dim(), seconds))
    before, last = np.log(levels[-2:])
    further = max((np.log(case.rtol) - last[0]) / (last[0] - before[0]), 0)
    _, unknowns, seconds = np.exp(last + further * (last - before))
    return f"{unknowns:.2g} unknowns, {seconds:.2g} s{', extrapolated' * bool(further)}", seconds


def adaptive(name, case):
    for _ in range(2):  # The first run compiles.
        seconds, found = timed(ft.trace, case.build(0), adapt=True, rtol=case.rtol, seed=0)
    last, (theirs, their_seconds) = found.settings["levels"][-1], uniform(case)
    print(
        f"{name}: half-width {found.error / case.truth:.1e}, true error "
        f"{abs(found.value / case.truth - 1):.1e}, {last['unknowns']:,} unknowns of degree "
        f"{last['degree']}, {seconds:.1f} s\n"
        f"  uniform: {theirs}, {their_seconds / seconds:.2g} times as long",
        flush=True,
    )


def cost(name, prepare, **options):
    """Print the time of mesh_error=True over that of the plain call, each with its assembly.

    `prepare` returns a function that builds the operator.
    """

    def call(**more):
        operator = prepare()  # Reading a mesh is not timed.
        return timed(lambda: ft.trace(operator(), seed=0, **options, **more))

    rows = [(call()[0], *call(mesh_error=True)) for _ in range(REPEATS + 1)][1:]
    plain, measured = np.median([row[:2] for row in rows], axis=0)
    degree = rows[0][2].settings["levels"][-1]["degree"]
    print(f"{name}: {measured:.2f} s up to degree {degree}, {measured / plain:.1f} times plain")


def on_disk(size, degree, family, operator, omega, **body):
    def build():
        V = FunctionSpace(ft.read_mesh(disk.GEO, size_factor=size), family, degree)
        return lambda: operator(V, omega, **BODY | body)

    return build


def main(names):
    if not names or "cost" in names:
        lossy = {"permittivity": {"dielectric": 12 + 0.1j}}
        large = on_disk(disk.SIZE_64K, 2, "CG", ft.intensity_operator, np.pi)
        cost("README", lambda: lambda: readme(0))
        cost("README on 66,049 unknowns, to 1e-3", lambda: lambda: readme(2), rtol=1e-3)
        cost("disk intensity on 64,000 unknowns, to 1e-3", large, rtol=1e-3)
        cost("disk power at ω = 2π", on_disk(1, 2, "CG", ft.power_operator, 2 * np.pi, **lossy))
        cost(
            "disk power in the plane at ω = π",
            on_disk(1, 2, "N1curl", ft.power_operator, np.pi, **lossy),
        )
        cost("heat trace of the L-shape", lambda: lambda: heat(0))
    for name, case in CASES.items():
        if not names or name in names:
            adaptive(name, case)
    calls = [
        timed(ft.mean_field_intensity, disk.space(), **disk.PROBLEM, products=40) for _ in "abc"
    ]
    print(f"The call of `make bench` takes {min(seconds for seconds, _ in calls):.2f} s")


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore", category=ft.TraceWarning):  # Of coarse meshes.
        main(sys.argv[1:])
