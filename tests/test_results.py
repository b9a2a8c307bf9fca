"""What results print, draw and write, on numbers that are given and need no solve."""

import csv
import dataclasses
import json

import numpy as np
import pytest
from firedrake import *

import fem_trace as ft
from fem_trace.analysis.diagonal.result import Diagonal
from fem_trace.analysis.gradient.result import Gradient
from fem_trace.analysis.spectrum.result import Spectrum
from fem_trace.analysis.sweep.result import Sweep
from fem_trace.plotting import draw_fields, new_figure
from tests.pictures import assert_curve, assert_map, assert_series, error_bars, pixel_points
from tests.truth import python

ESTIMATES = [
    ft.Estimate(3.0, 0.1, method="xtrace", dof=5),
    ft.Estimate(1.0, 0.2, method="interpolated", bias=0.5, bias_stderr=0.1),
    ft.Estimate(2.0, 0.3, method="xtrace", converged=False),
]
COLUMNS = ["value", "stderr", "error", "confidence", "converged", "method", "products", "solves"]
COLUMNS += ["seed"]


def drawn(result, **style):
    return result.plot(new_figure().subplots(), **style)


def grid(dimension):
    """Return the coordinates of a grid, their cells' sizes, and values that tell points apart."""
    coordinates = [axis.ravel() for axis in np.meshgrid(*[[0.0, 1, 0.5]] * dimension)]
    values = sum(10**index * axis for index, axis in enumerate(coordinates)) - 3
    return coordinates, np.ones(len(values)), values


def sweep(parameters=(5, 4, 6), estimates=ESTIMATES):
    return Sweep("k", parameters, 7, 2, 0, {}, estimates)


def density():
    return ft.DensityOfStates([5, 4, 6], 0.5, 2, 7, 0, 0, {}, ESTIMATES)


def study():
    levels = ("h", [0.4, 0.2, 0.1], [10, 40, 1600], ESTIMATES, ESTIMATES[1:], ["nested", "exact"])
    return ft.ConvergenceStudy(*levels, "converges", 2.0, 0.1, 2.5, 0.25, 0, {})


def diagonal(dimension=2):
    coordinates, sizes, values = grid(dimension)
    record = (4.0, 0.5, True, "xtrace", 12, 24, 0, 0.95, 30.0, {})
    return Diagonal(*record, coordinates, sizes, values, np.abs(values) / 10)


def gradient(dimension=2):
    cells = grid(dimension) if dimension else ()
    return Gradient(4.0, 0.5, 0.2, "L²", True, 24, ESTIMATES[0], [2], [1.5, -2.5], *cells)


def spectrum():
    return Spectrum(np.array([2.0, -0.5, 1e-7]), [])


def test_a_series_prints_a_table():
    rows = [
        "           5  3.00 ± 0.26",
        "           4  1.00 ± 0.94",
        "           6  2.00 ± 0.59  NOT CONVERGED",
    ]
    assert str(sweep()).splitlines() == [
        "Sweep (95 %, interpolated and xtrace, 2 of 3 values computed, 2 factorizations, 7 solves)"
        " for this mesh only",
        "           k  trace",
        *rows,
    ]
    assert str(density()).splitlines() == [
        "Density of states (σ = 0.5, order 2, 95 %, interpolated and xtrace, 7 solves)"
        " for this mesh only",
        "      energy  density",
        *rows,
    ]
    assert str(study()).splitlines() == [
        "h    unknowns  trace                      difference   coupling",
        "0.4  10        3.00 ± 0.26",
        "0.2  40        1.00 ± 0.94, bias 0.5      1.00 ± 0.94  nested",
        "0.1  1,600     2.00 ± 0.59 NOT CONVERGED  2.00 ± 0.59  exact",
        "Observed order 2.00 ± 0.10. Extrapolated trace 2.50 ± 0.25.",
    ]
    assert str(spectrum()).splitlines()[1:] == [
        "       index  eigenvalue",
        "           0  2",
        "           1  -0.5",
        "           2  1e-07",
    ]


def test_a_series_draws_its_values_within_their_intervals():
    assert_series(drawn(sweep()), [5, 4, 6], ESTIMATES)
    assert_series(drawn(density()), [5, 4, 6], ESTIMATES)
    assert drawn(density(), color="red").lines[0].get_color() == "red"
    rotated = [(1 + 2j) * estimate for estimate in ESTIMATES]
    for path in ([0, 3 + 4j, 3 + 5j], [[0, 0], [3, 4], [3, 5]]):
        assert_series(drawn(sweep(path, rotated)), [0, 5, 6], rotated)


@pytest.mark.parametrize("dimension", [2, 3])
def test_a_field_draws_each_value_at_its_point(dimension):
    coordinates, _, values = grid(dimension)
    assert_map(drawn(diagonal(dimension)), coordinates, values)
    assert_map(ax := drawn(gradient(dimension)), coordinates, values)
    assert [*ax.collections, *ax.images][0].get_clim() == (-values.max(), values.max())


def test_a_field_in_1d_and_a_constant_are_drawn_as_curves():
    found = diagonal(1)
    assert_curve(drawn(found), *found.coordinates, found.values, *found.interval())
    assert drawn(gradient(1)).lines[0].get_xydata().tolist() == [[0, -3], [0.5, -2.5], [1, -2]]
    np.testing.assert_allclose(error_bars(drawn(gradient(0))), [[0, 1], [1.5, -2.5], [0.5, 0.5]])


def test_a_spectrum_is_drawn_on_a_scale_that_shows_every_value():
    for values, scale in (([2, 1e-3, 1e-7], "log"), ([2, -0.5, 0], "linear")):
        ax = drawn(Spectrum(values, []))
        assert ax.lines[0].get_xydata().T.tolist() == [[0, 1, 2], values]
        assert ax.get_yscale() == scale


def test_the_picture_of_a_source_and_its_response():
    V = FunctionSpace(UnitSquareMesh(2, 2), "CG", 1)
    x, y = SpatialCoordinate(V.mesh())
    fields = [Function(V).interpolate(part) for part in (x - y, x, 2 * y)]
    source, response = (ax.images[0] for ax in draw_fields(fields, [(0, 1), (0, 0.5)]).axes[:2])
    x, y = pixel_points(source)
    assert y.max() == 0.5 and source.get_clim() == pytest.approx((-1, 1))
    np.testing.assert_allclose(source.get_array().filled(np.nan), x - y, atol=1e-12)
    np.testing.assert_allclose(response.get_array().filled(np.nan), x**2 + 4 * y**2, atol=1e-12)


def table(result, path):
    result.to_csv(path)
    with open(path, newline="", encoding="utf-8") as file:
        return {name: list(column) for name, *column in zip(*csv.reader(file), strict=True)}


@pytest.mark.parametrize(
    ("result", "first", "header"),
    [
        (sweep(), [5, 4, 6], ["k", *COLUMNS]),
        (density(), [5, 4, 6], ["energy", *COLUMNS]),
        (study(), [0.4, 0.2, 0.1], ["h", "unknowns", *COLUMNS]),
        (ESTIMATES[0], [3], COLUMNS),
        (diagonal(), grid(2)[0][0], ["x", "y", "value", "stderr"]),
        (gradient(), [0, 1], ["entry", "value"]),
        (spectrum(), [0, 1, 2], ["index", "value"]),
    ],
)
def test_tables(result, first, header, tmp_path):
    columns = table(result, tmp_path / "a.csv")
    assert list(columns) == header
    assert list(map(float, columns[header[0]])) == list(first)
    values = getattr(result, "values", [3, 1, 2][: len(first)])
    assert list(map(float, columns["value"])) == list(values)
    with pytest.raises(ft.TraceError, match="does not exist"):
        result.to_csv(tmp_path / "absent/a.csv")


def test_a_table_of_real_and_complex_values(tmp_path):
    columns = table(sweep([1, 2], [ESTIMATES[0], 1j * ESTIMATES[0]]), tmp_path / "a.csv")
    assert (columns["value"], columns["value_imag"]) == (["3.0", "0.0"], ["0.0", "3.0"])


@pytest.mark.parametrize("result", [diagonal(), gradient()])
def test_a_field_that_was_not_gathered_only_prints(result, tmp_path):
    large = dataclasses.replace(result, values=[])
    assert str(large) == str(result)
    for output in (large.to_dict, large.plot, lambda: large.to_csv(tmp_path / "a.csv")):
        with pytest.raises(ft.TraceError, match="not gathered"):
            output()


@pytest.mark.parametrize(
    ("result", "change", "cause"),
    [
        (sweep(), {"parameters": [1]}, '"k" has 1 values for 3'),
        (study(), {"unknowns": [1]}, '"unknowns" has 1 values for 3'),
        (study(), {"coupling": []}, '"coupling" has 0 entries'),
        (study(), {"differences": [ft.Estimate(1, -1)] * 2}, "negative"),
        (density(), {"estimates": [ft.Estimate(1, 1, dof=0)] * 3}, "out of range"),
        (diagonal(), {"standard_errors": [1]}, "do not fit"),
        (diagonal(), {"coordinates": []}, "do not fit"),
        (diagonal(), {"confidence": 95}, "out of range"),
        (gradient(), {"shape": [3]}, "shape"),
        (gradient(), {"density": [1]}, "do not fit"),
        (gradient(), {"error": -1}, "negative"),
        (gradient(), {"trace": ft.Estimate(1, -1)}, "negative"),
        (spectrum(), {"values": []}, "no eigenvalues"),
        (spectrum(), {"values": [1j]}, "finite real"),
        (spectrum(), {"values": [np.inf]}, "finite real"),
        (diagonal(), {"norm": np.nan}, "do not fit"),
    ],
)
def test_an_impossible_result_is_not_loaded(result, change, cause, tmp_path):
    path = tmp_path / "a.json"
    ft.save(result, path)
    assert ft.load(path).to_dict() == result.to_dict()
    path.write_text(json.dumps(dataclasses.replace(result, **change).to_dict()))
    with pytest.raises(ft.TraceError, match=f"a.json is damaged: .*{cause}"):
        ft.load(path)


def test_loading_needs_neither_firedrake_nor_mpi(tmp_path):
    ft.save(spectrum(), tmp_path / "a.json")
    script = "import sys, fem_trace; print(fem_trace.load(sys.argv[1])); "
    script += "assert not {'firedrake', 'mpi4py', 'matplotlib'} & set(sys.modules)"
    run = python("-c", script, tmp_path / "a.json")
    assert (run.returncode, run.stdout) == (0, f"{spectrum()}\n"), run.stderr
