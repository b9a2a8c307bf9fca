"""Maps. Each cell is 40 seeds, and all take about 3 minutes on two cores.

The coverage is that of value ± 1.96 · stderr, over the nodes at which the map is not zero. The
width is the L² norm of the standard error over that of the error.
"""

from functools import cache

import numpy as np

from benchmarks.calibration import tabulate

SEEDS = 40
LOOSE = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-3}
NAMES = [
    "wave disk",
    "Matérn",
    "real probes",
    "far tail",
    "loose solves",
    "filter",
    "power",
    "posterior",
]


@cache
def problem(name, direct=False):
    import firedrake as fd

    import fem_trace as ft
    from tests.truth import ROOT, square, stiffness, walls

    if name == "wave disk":
        V = fd.FunctionSpace(ft.read_mesh(ROOT / "meshes" / "disk.msh"), "CG", 2)
        B = ft.field_operator(V, np.pi, permittivity={1: 12}) @ ft.Multiplication(1, V, cells=1)
        return B @ B.H
    V = square(32 if name == "Matérn" else 16)
    form = stiffness(V) + 50 * fd.inner(fd.TrialFunction(V), fd.TestFunction(V)) * fd.dx
    G, x = ft.SolutionOperator(form), fd.SpatialCoordinate(V.mesh())
    corner = ft.Multiplication(fd.conditional(x[0] + x[1] < 0.5, 1, 0), V)
    if name == "real probes":
        return ft.CallableOperator(ft.SolutionOperator(form, walls(V)), V, hermitian=True) ** 2
    if name == "far tail":
        G = ft.Resolvent(stiffness(V), -900, walls(V))
        return G @ corner @ G
    if name == "loose solves":
        G = ft.SolutionOperator(form, walls(V), solver_parameters=None if direct else LOOSE)
        return G @ corner @ G
    if name == "filter":
        return ft.SpectralFilter(stiffness(V), 200, 60, order=4, bcs=walls(V))
    if name == "power":
        return ft.OperatorFunction(stiffness(V), lambda energy: energy**-1.5, walls(V))
    if name == "posterior":
        P = ft.PointEvaluation(V, [(0.3, 0.3), (0.7, 0.6)])
        return G @ G - 500 * G @ G @ P.H @ P @ G @ G
    return G @ G


def measure(name, exact, **options):
    """The coverage, the width, and the root mean square of the relative error in L²."""
    import firedrake as fd

    import fem_trace as ft

    rows = []
    for seed in range(SEEDS):
        found = ft.diagonal(problem(name), seed=seed, **options)
        wrong = fd.Function(found.value.function_space(), found.values - exact.values)
        covered = np.abs(wrong.dat.data_ro) <= 1.96 * found.standard_errors
        rows.append([covered[exact.values != 0].mean(), fd.norm(found.stderr), fd.norm(wrong)])
    coverage, stderr, error = np.abs(rows).T
    width = np.linalg.norm(stderr) / np.linalg.norm(error)
    return coverage.mean(), width, np.sqrt(np.mean(error**2)) / exact.norm


def row(name):
    import fem_trace as ft

    exact = ft.diagonal(problem(name, direct=True), method="exact")
    cells = [{"products": 30}, {"products": 240 if name == "Matérn" else 120}, {"rtol": 0.05}]
    found = [measure(name, exact, **cell) for cell in cells]
    return f"{name}, error {found[1][2]:.1e}", [cell[:2] for cell in found]


def report():
    heading = "maps with 30 products, 120 (Matérn: 240) whose error is given, and rtol=0.05"
    tabulate(heading, [(row, name) for name in NAMES])
