"""Maps. Each cell is 40 seeds, and all take about 4 minutes on two cores.

The coverage is that of value ± 1.96 · stderr, over the nodes at which the map is not zero. The
width is the L² norm of the standard error over that of the error.
"""

from functools import cache

import numpy as np

from benchmarks.calibration import tabulate

SEEDS = 40
LOOSE = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-3}
NAMES = ["wave disk", "Matérn", "real probes", "far tail", "loose solves", "filter", "posterior"]


@cache
def problem(name):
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
        G = ft.SolutionOperator(form, walls(V), solver_parameters=LOOSE)
        return G @ corner @ G
    if name == "filter":
        return ft.SpectralFilter(stiffness(V), 200, 60, order=4, bcs=walls(V))
    if name == "posterior":
        P = ft.PointEvaluation(V, [(0.3, 0.3), (0.7, 0.6)])
        return G @ G - 500 * G @ G @ P.H @ P @ G @ G
    return G @ G


def truth(name):
    import fem_trace as ft

    if name != "loose solves":
        return ft.diagonal(problem(name), method="exact").value
    from unittest.mock import patch

    with patch.dict(LOOSE, clear=True):
        return ft.diagonal(problem.__wrapped__(name), method="exact").value


def measure(name, exact, **options):
    """The coverage, the width, and the mean relative error in L² and number of solves."""
    import firedrake as fd

    import fem_trace as ft

    true, rows = exact.dat.data_ro, []
    for seed in range(SEEDS):
        found = ft.diagonal(problem(name), seed=seed, **options)
        wrong = fd.Function(found.value.function_space(), found.values - true)
        covered = np.abs(wrong.dat.data_ro) <= 1.96 * found.standard_errors
        sizes = (abs(fd.norm(f)) for f in (found.stderr, wrong, found.value))
        rows.append([covered[true != 0].mean(), *sizes, found.solves])
    stderr, error, size = np.linalg.norm(rows, axis=0)[1:4]
    coverage, solves = np.mean(rows, axis=0)[[0, -1]]
    return coverage, stderr / error, error / size, solves


def row(name):
    exact = truth(name)
    cells = [{"products": 30}, {"products": 120}, {"rtol": 0.03}]
    return name, [measure(name, exact, **cell)[:2] for cell in cells]


def report():
    heading = "coverage and width of maps for 30 and 120 products, and for adaptive stopping"
    tabulate(heading, [(row, name) for name in NAMES])
