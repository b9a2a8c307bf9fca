"""Functions of an operator within traces, maps and gradients. Each cell is 40 seeds.

The truth comes from dense eigenpairs. Half of the rows have room for only 32 columns in the sketch,
so that the Krylov method must do the rest. A map's coverage is that of its L² error.
"""

import numpy as np

from benchmarks.calibration import tabulate

SEEDS, PRODUCTS = 40, 60
CASES = [
    ("field", 1e-2, -1, None),
    ("field", 1e-4, -1, None),
    ("region", 1e-4, -0.5, None),
    ("field", 1e-3, -0.5, 32),
    ("region", 1e-2, -1.5, 32),
    ("support", 1e-1, -0.5, 32),
]


def row(data, noise, power, columns):
    import pytest
    from firedrake import Function, UnitSquareMesh, norm

    import fem_trace as ft
    from tests.dense import calibration
    from tests.inverse import Plate, limit_sketch, slope

    plate = Plate(data, UnitSquareMesh(10, 10), noise=noise)
    F, difference = plate.posterior(power), Function(plate.V)

    def of_map(found):
        difference.dat.data[:] = found.value.dat.data_ro - variance
        return ft.Estimate(norm(difference).real, found.error / 1.96)

    def of_gradient(found):
        return ft.Estimate(found.values.item(), found.error / 1.96)

    def evidence():
        return np.log1p(plate.eigenpairs()[0]).sum()

    def gradient(operator, **options):
        return of_gradient(ft.gradient(operator, plate.noise, products=PRODUCTS, **options))

    variance, total = plate.covariance(power).diagonal(), plate.total(power)
    slopes = [slope(value, plate.noise) for value in (lambda: plate.total(power), evidence)]
    analyses = [
        (lambda seed: ft.trace(F, products=PRODUCTS, seed=seed), total),
        (lambda seed: ft.trace(F, rtol=1e-2, seed=seed), total),
        (lambda seed: of_map(ft.diagonal(F, products=PRODUCTS, seed=seed)), 0.0),
        (lambda seed: gradient(F, seed=seed), slopes[0]),
        (lambda seed: gradient(plate.H, function=np.log1p, seed=seed), slopes[1]),
    ]
    with pytest.MonkeyPatch.context() as patch:
        if columns:
            limit_sketch(patch, columns)
        cells = [calibration(list(map(run, range(SEEDS))), truth) for run, truth in analyses]
    return f"{data}, power {power}{', Krylov' if columns else ''}", cells


def report():
    heading = "coverage and width: trace, trace to 1 %, map, gradient, gradient of log det(I + H)"
    tabulate(heading, [(row, *case) for case in CASES])
