"""The sampled trace. Each cell is 500 seeds, and all take about 20 minutes on two cores."""

from functools import cache

import numpy as np

from benchmarks.calibration import tabulate
from fem_trace.estimators.options import METHODS
from tests.dense import calibration, estimate, spectra

SEEDS = 500
SAMPLING = [name for name in METHODS if name != "exact"]
SPECTRA = spectra(400)


def row(label, run, truth, budgets):
    """Fixed budgets, then adaptive stopping at the error that about 60 products reach."""
    atol = np.median([run(SEEDS + seed, products=60).error for seed in range(9)])
    cells = [{"products": products} for products in budgets] + [{"atol": atol}]
    return label, [calibration([run(s, **cell) for s in range(SEEDS)], truth) for cell in cells]


def on_spectrum(name, method, is_complex):
    def run(seed, **options):
        return estimate(SPECTRA[name], method, seed, is_complex, **options)

    label = f"{name}, {method}, {'complex' if is_complex else 'real'}"
    return row(label, run, SPECTRA[name].trace, (30, 90))


@cache
def application(name):
    from firedrake import FunctionSpace, IntervalMesh

    import fem_trace as ft
    from benchmarks.disk import PROBLEM, space
    from tests.truth import stiffness, walls

    if name == "disk":
        F = ft.intensity_operator(space(3), **PROBLEM)
    else:
        V = FunctionSpace(IntervalMesh(200, -150, 150), "CG", 2)
        F = ft.SpectralFilter(stiffness(V), 1, 0.2, order=2, bcs=walls(V))
    return F, ft.trace(F, method="exact").value


def on_application(name, method):
    import fem_trace as ft

    F, truth = application(name)
    return row(
        f"{name}, {method}",
        lambda seed, **o: ft.trace(F, method=method, seed=seed, **o),
        truth,
        (30,),
    )


def on_hierarchy():
    from firedrake import FunctionSpace, MeshHierarchy, UnitSquareMesh

    import fem_trace as ft
    from tests.truth import laplace_inverse

    @cache
    def build(mesh):
        G = laplace_inverse(FunctionSpace(mesh, "CG", 2))
        return G.H @ G

    meshes = MeshHierarchy(UnitSquareMesh(4, 4), 2)
    truth = ft.trace(build(meshes[-1]), method="exact").value
    cells = [{"products": 80}, {"rtol": 2e-3}]
    runs = ([ft.multilevel_trace(build, meshes, seed=s, **c) for s in range(SEEDS)] for c in cells)
    return "multilevel", [calibration(found, truth) for found in runs]


def report():
    tasks = [(on_hierarchy,)]
    tasks += [(on_application, name, method) for name in ("disk", "density") for method in SAMPLING]
    tasks += [
        (on_spectrum, name, method, is_complex)
        for name, operator in SPECTRA.items()
        for method in SAMPLING
        for is_complex in (False, True)
        if operator.positive or not METHODS[method].needs_positive
    ]
    tabulate("coverage and width for each fixed budget, and last for adaptive stopping", tasks)
