"""tr f(F), and f(L) in a chain. Each cell is 100 seeds, and all take 7 minutes on two cores."""

import numpy as np

from benchmarks.calibration import tabulate
from tests.dense import calibration, function_cases, function_estimate

SEEDS = 100
CASES = function_cases(1000)


def row(label, run, truth):
    """Two fixed budgets, then adaptive stopping at the error that about 120 products reach."""
    atol = np.median([run(SEEDS + seed, products=120).error for seed in range(5)])
    cells = [{"products": 30}, {"products": 120}, {"atol": atol, "products": 300}]
    return label, [calibration([run(s, **cell) for s in range(SEEDS)], truth) for cell in cells]


def on_spectrum(name):
    f, values = CASES[name]

    def run(seed, **options):
        return function_estimate(f, values, seed, is_complex=seed % 2, **options)

    return row(name, run, f(values).sum())


def on_mesh(name):
    from firedrake import FunctionSpace, SpatialCoordinate, UnitIntervalMesh

    import fem_trace as ft
    from tests.truth import laplace_inverse, stiffness, walls

    V = FunctionSpace(UnitIntervalMesh(350), "CG", 2)
    if name == "log det(I + 100 G)":
        F, given = 100 * laplace_inverse(V), {"function": np.log1p}
    else:
        weight = ft.Multiplication(SpatialCoordinate(V.mesh())[0], V)
        F = weight @ ft.OperatorFunction(stiffness(V), lambda x: x**-1.5, walls(V)) @ weight
        given = {}
    truth = ft.trace(F, method="exact", **given).value
    return row(name, lambda seed, **options: ft.trace(F, seed=seed, **given, **options), truth)


def report():
    tasks = [(on_mesh, name) for name in ("log det(I + 100 G)", "weighted fractional power")]
    tasks += [(on_spectrum, name) for name in CASES]
    tabulate("coverage and width for 30 and 120 products, and for adaptive stopping", tasks)
