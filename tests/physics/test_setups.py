"""Set-ups that are easy to get wrong give the right power, or a warning that names the cause."""

from functools import cache

import numpy as np
import pytest
from firedrake import *

import fem_trace as ft
from fem_trace.physics.waves.equation import Helmholtz
from fem_trace.physics.waves.geometry import ProblemGeometry
from fem_trace.physics.waves.material import CellwiseMaterial
from fem_trace.physics.waves.regions import _field_weight
from tests.physics import kirchhoff
from tests.physics.test_pml import LINE, line, tagged
from tests.physics.test_power import FAMILIES, disk, power, vacuum

BOX = ft.PML([(-1, 1), (-1, 1)])


def faults(V, permittivity, pml=BOX, omega=3, equation="wave"):
    """The warnings about the materials, which need no solve."""
    problem = Helmholtz(V, omega, permittivity, pml, None, equation, None, None)
    return " ".join(CellwiseMaterial(problem, ProblemGeometry(problem)).warnings())


@cache
def wide_period():
    """A film 0.5 thick with the tag 1, in a cell of period 3 about the origin."""
    mesh = PeriodicRectangleMesh(12, 32, 3, 4, direction="x")
    mesh.coordinates.dat.data[:] -= [1.5, 2]
    return FunctionSpace(tagged(mesh, lambda x: abs(x[:, 1]) < 0.25), "CG", 3)


@pytest.mark.slow
def test_the_default_box_spans_a_wide_period():
    exact = kirchhoff.film(3, 4 + 0.3j, 1 + 2 * np.pi / 3 * np.arange(-3, 4), False).sum()
    found = power(wide_period(), 3, permittivity={1: 4 + 0.3j}, bloch=1)
    assert found == pytest.approx(exact, rel=1e-4)
    with pytest.raises(ft.TraceError, match="'-x' has no PML"):
        power(wide_period(), through="-x")


def test_the_default_box_needs_an_axis_that_is_not_periodic():
    V = FunctionSpace(PeriodicRectangleMesh(4, 4, 3, 3), "CG", 2)
    with pytest.raises(ft.TraceError, match="periodic along every axis"):
        ft.field_operator(V, 1, permittivity=1)


@pytest.mark.slow
def test_a_given_box_that_absorbs_a_bloch_wave_warns():
    with pytest.warns(ft.TraceWarning, match="narrower than the period"):
        assert not ft.field_operator(wide_period(), 3, permittivity=1, pml=BOX, bloch=1).hermitian


@pytest.mark.slow
def test_a_body_in_the_layer_warns():
    V = vacuum("CG")
    place = r"\(-0\.[5-7]"  # The body reaches from x = −0.75 to −0.5.
    with pytest.warns(ft.TraceWarning, match=f"body lies inside the PML.* along x near {place}"):
        power(V, permittivity={2: 4}, pml=ft.PML([(-0.25, 1), (-1, 1)]))


def on_cells(V, function):
    """A DG0 function with the values at the cells' centres."""
    found = Function(FunctionSpace(V.mesh(), "DG", 0))
    centres = Function(VectorFunctionSpace(V.mesh(), "DG", 0))
    found.dat.data[:] = function(
        *centres.interpolate(SpatialCoordinate(V.mesh())).dat.data_ro.real.T
    )
    return found


STRAIGHT = {
    "substrate": lambda x, y: 1 + 3 * (y < -0.3),
    "cross": lambda x, y: 1 + 11 * ((abs(y - 0.1) < 0.3) | (abs(x) < 0.2)),
    "graded guide": lambda x, y: 1 + np.exp(-8 * y**2),
    "full box": lambda x, y: 1 + 3 * (np.maximum(abs(x), abs(y)) < 1),
    "faint tail": lambda x, y: 1 + 11 * np.exp(-6 * (x**2 + y**2)),
}
BODIES = {
    "beside the box": lambda x, y: 1 + 3 * (np.hypot(x - 1.5, y) < 0.3),
    "in a corner": lambda x, y: 1 + 3 * (np.hypot(x + 1.5, y + 1.5) < 0.3),
    "through a face": lambda x, y: 1 + 3 * (np.hypot(x, y - 1) < 0.5),
    "deep substrate": lambda x, y: 1 + (y < -1.5),
    "oblique guide": lambda x, y: 1 + 3 * (abs(y - 0.5 * x) < 0.2),
    "on a substrate": lambda x, y: 1 + 3 * ((y < -0.3) | ((abs(x - 1.5) < 0.25) & (y < 0.3))),
}


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("space", [vacuum, disk])
def test_only_media_that_change_along_the_normal_are_bodies(space):
    V = space("CG")
    for name, shape in (STRAIGHT | BODIES).items():
        assert ("body" in faults(V, on_cells(V, shape))) == (name in BODIES), name
    assert "body" in faults(V, (1, on_cells(V, BODIES["beside the box"]) - 1))
    assert "body" in faults(V, on_cells(V, BODIES["beside the box"]), omega=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("space", [vacuum, disk])
def test_an_interface_that_cuts_cells_is_no_body(space):
    V, level, half = space("CG"), Constant(0), Constant(9)
    x, y = SpatialCoordinate(V.mesh())
    permittivity = conditional(And(y < real(level), abs(x) < real(half)), 12, 1)
    for value in np.linspace(-0.7, 0.7, 12):
        level.assign(value)
        assert not faults(V, permittivity, ft.PML([(-0.9, 1.1), (-1, 1)]))
    half.assign(1.6)
    assert "body" in faults(V, permittivity)


@pytest.mark.slow
@pytest.mark.parametrize("hole", [False, True])
def test_a_hole_in_the_layer_is_a_body_and_a_round_wall_is_not(tmp_path, hole):
    script = 'SetFactory("OpenCASCADE"); Mesh.MeshSizeMax = 0.2; Disk(1) = {0, 0, 0, 2.5};\n'
    if hole:
        script += "Disk(2) = {1.6, 0, 0, 0.2};\n"
        script += "BooleanDifference{Surface{1}; Delete;}{Surface{2}; Delete;}\n"
    (tmp_path / "round.geo").write_text(script + 'Physical Surface("air") = {1};\n')
    V = FunctionSpace(ft.read_mesh(tmp_path / "round.geo"), "CG", 2)
    found = faults(V, on_cells(V, STRAIGHT["substrate"]))
    assert "hole at +x" in found if hole else not found


def test_gain_warns_when_it_appears():
    V, loss = FunctionSpace(line(80), "CG", 3), Constant(1)
    F = ft.power_operator(V, np.pi, permittivity={1: (12, loss)}, source=1, pml=LINE)
    ft.trace(F, products=10, seed=0)
    loss.assign(-1)
    with pytest.warns(ft.TraceWarning, match="has gain: its imaginary part is -1 near"):
        ft.trace(F, products=10, seed=0)


@pytest.mark.parallel([1, 2])
def test_gain_is_that_of_the_components_which_the_field_has():
    scalar, vector = vacuum("CG"), vacuum("N1curl")
    assert "gain" in faults(scalar, {1: 12 - 1e-6j, 2: -20 + 3j})
    assert not faults(scalar, {1: 12 - 1j}, equation="screened")
    crystal = {1: np.diag([2, 2, 2 - 1j])}
    assert "gain" in faults(scalar, crystal) and not faults(vector, crystal)
    assert not faults(vector, {1: np.array([[4, 2j], [-2j, 4]])})  # It is Hermitian, so lossless.
    # The eigenvalues of this one have loss, and yet some fields gain energy.
    assert "gain" in faults(vector, {1: np.array([[4 + 0.1j, 1], [0, 3 + 0.1j]])})


@FAMILIES
def test_a_polarization_takes_the_covariance_of_its_rows(family):
    V, own = vacuum(family), [2] if family == "CG" else [0, 1]
    random, d = np.random.default_rng(0).normal(size=(3, 3)), np.array([1, 2, 2]) / 3
    for W in (np.diag([1, 1, 0]), np.diag([0, 2, 3]), np.outer(d, d), random, 1e-12 * random):
        root = _field_weight("source", W, V)
        root = np.reshape(
            [root((0, 0), component=i) for i in np.ndindex(root.ufl_shape)], (len(own), -1)
        )
        assert root @ root.T == pytest.approx(W[own] @ W[own].T, abs=1e-12 * abs(W).max() ** 2)


@pytest.mark.slow
def test_the_polarizations_of_a_matrix_source():
    """In a vacuum, a unit current emits ω/8 out of the plane, and ω/16 for each axis in it."""
    W = np.array([[1, 0, 2], [0.5, 1, 0], [0, 3, 1]])
    for matrix in (np.diag([1, 1, 0]), W):
        squares = (matrix**2).sum(axis=1) * 2 / 16  # Times ω and the source's area.
        found = [power(vacuum(family), source={1: matrix}) for family in ("CG", "N1curl")]
        assert found == pytest.approx([squares[2] / 8, squares[:2].sum() / 16], rel=1e-3)


@pytest.mark.slow
@FAMILIES
def test_the_gradient_of_a_matrix_source_is_finite_where_it_vanishes(family):
    V, d = vacuum(family), Constant((0.6, 0, 0.8))
    density = on_cells(V, lambda x, y: 1.0 * (np.maximum(abs(x - 0.375), abs(y - 0.125)) < 0.125))
    F = ft.power_operator(V, 2, permittivity=1, source=density * outer(d, d))
    found = ft.gradient(F, density, products=40, seed=0)
    assert found.trace.value == pytest.approx((0.64 if family == "CG" else 0.18) / 64, rel=1e-3)
    # The power is quadratic in the density.
    assert found.values @ density.dat.data_ro == pytest.approx(2 * found.trace.value, rel=1e-3)
