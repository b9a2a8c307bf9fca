"""Dipoles, sheets and absorbed power, against closed forms and the balance of energy."""

from functools import cache

import numpy as np
import pytest
from firedrake import *
from scipy.special import hankel1

import fem_trace as ft
from fem_trace.studies.mesh_error.domain import Domain
from tests.physics.test_power import FAMILIES, PERIOD, disk, marked, power, vacuum

VECTOR_IS_SLOW = pytest.mark.parametrize(
    "family", ["CG", pytest.param("N1curl", marks=pytest.mark.slow)]
)


@cache
def with_sheet(family):
    """The facets with the tag 7 are the line y = 0.25 from x = −0.5 to 0.25."""
    mesh = vacuum(family).mesh()
    x, y = SpatialCoordinate(mesh)
    on_line = conditional(And(abs(y - 0.25) < 1e-9, abs(x + 0.125) < 0.375), 1, 0)
    marker = Function(FunctionSpace(mesh, "HDiv Trace", 0)).interpolate(on_line)
    return FunctionSpace(RelabeledMesh(mesh, [marker], [7]), family, 3)


@pytest.mark.parallel([1, 2])
@FAMILIES
def test_dipoles_in_a_vacuum(family):
    """A line current emits ω/8, and one in the plane half of that."""
    V, points = vacuum(family), [(0.1, 0.3), (-0.5, 0.25)]
    assert power(V, source=ft.Dipoles(points)) == pytest.approx(2 * 2 / 8, rel=1e-3)
    found = power(V, source=ft.Dipoles(points, [(3, 4j, 0), (0, 1, 1)]))
    assert found == pytest.approx(0.5 * 2 / 8 if family == "CG" else 1.5 * 2 / 16, rel=1e-3)


def test_a_dipole_in_the_plane_emits_nothing_out_of_it():
    assert power(vacuum("CG"), source=ft.Dipoles([(0.1, 0.3)], (1, 0, 0))) == 0


def test_the_intensity_of_a_dipole():
    points, weights = np.polynomial.legendre.leggauss(8)
    distances = abs(np.add.outer(points / 8 - 0.625, 1j * (points / 8 + 0.125)) - (0.1 + 0.3j))
    exact = weights @ abs(2 * hankel1(0, 2 * distances) / 4) ** 2 @ weights / 4
    problem = {"permittivity": 1, "source": ft.Dipoles([(0.1, 0.3)])}
    found = ft.mean_field_intensity(vacuum("CG"), 2, **problem, target=2)
    assert found.value == pytest.approx(exact, rel=1e-3)
    with pytest.raises(ft.TraceError, match="no volume"):
        ft.mean_field_intensity(vacuum("CG"), 2, **problem)


@VECTOR_IS_SLOW
def test_emitted_and_absorbed_power_add_up_to_what_a_dipole_supplies(family):
    V, point, permittivity = disk(family), [(0.7, 0.1)], {1: 12 + 1j}
    problem = {"permittivity": permittivity, "source": ft.Dipoles(point)}
    at_point = ft.PointEvaluation(V, point)
    field = ft.field_operator(V, np.pi, permittivity=permittivity)
    supplied = -ft.trace(at_point @ field @ at_point.H).value.real / 2
    emitted, absorbed = power(V, np.pi, **problem), power(V, np.pi, **problem, into=[1, 2])
    assert absorbed > 0.01 * emitted
    assert emitted + absorbed == pytest.approx(supplied, rel=1e-9)


@FAMILIES
@pytest.mark.slow
def test_heat_between_two_slabs(family):
    mesh = PeriodicRectangleMesh(8, 80, 0.8, 4, direction="x")
    y, k = SpatialCoordinate(mesh)[1], Constant(0)
    V = FunctionSpace(marked(mesh, abs(y - 1.5) < 0.25, abs(y - 2.25) < 0.25), family, 3)
    slabs = {"permittivity": {1: 4 + 0.3j, 2: 4 + 0.3j}, "pml": PERIOD, "bloch": (k, 0)}
    F = ft.power_operator(V, 5, **slabs, source=1, into=2)
    exact = {"CG": [0.00604376079, 0.0833226776], "N1curl": [0.0115723907, 0.00584828778]}
    assert ft.sweep(F, k, [0, 1.5], rtol=1e-5).values == pytest.approx(exact[family], rel=1e-4)


def test_the_gradient_of_an_absorbed_power():
    loss = Constant(0.5)
    F = ft.power_operator(vacuum("CG"), 2, permittivity={2: (3, loss)}, source=1, into=2)
    before, after = ft.sweep(F, loss, [0.499, 0.501], method="exact").values
    found = ft.gradient(F, loss, rtol=1e-6, seed=0)
    assert float(found.value) == pytest.approx((after - before) / 0.002, rel=1e-5)


@pytest.mark.parametrize(
    ("source", "into"),
    [(1, 1), (1, [1, 2]), (ft.Dipoles([(0.4, 0.1)]), 1), (ft.Dipoles([(0.5, 0.1)]), 1)],
)
def test_an_infinite_absorption_is_refused(source, into):
    with pytest.raises(ft.TraceError, match="absorbs is infinite"):
        power(vacuum("N1curl"), permittivity={1: 2 + 1j}, source=source, into=into)


@pytest.mark.slow
def test_an_absorber_that_touches_the_source_or_nearly_does():
    with pytest.raises(ft.TraceError, match="absorbs is infinite"):
        power(disk("N1curl"), permittivity={1: 12 + 1j}, source="air", into=1)
    with pytest.warns(ft.TraceWarning, match="within a cell of the source"):
        power(disk("N1curl"), permittivity={1: 12 + 1j}, source=ft.Dipoles([(0.53, 0)]), into=1)


def test_a_region_without_loss_warns():
    with pytest.warns(ft.TraceWarning) as caught:
        assert power(vacuum("CG"), permittivity={2: (3, Constant(0))}, into=2) == 0
    assert "absorbs nothing" in str(caught[0].message)


@pytest.mark.slow
def test_a_dipole_across_an_interface_warns():
    V = vacuum("N1curl")
    below = conditional(SpatialCoordinate(V.mesh())[1] < 0, Constant(2.25), 1)
    assert power(V, permittivity=below, source=ft.Dipoles([(0.1, 0)], (1, 0))) > 0
    with pytest.warns(ft.TraceWarning, match=r"dipole at \(0.1, 0.0\) lies on an interface"):
        power(V, permittivity=below, source=ft.Dipoles([(0.1, 0)], (1, 0.2)))


@pytest.mark.parallel([1, 2])
def test_a_sheet_in_a_vacuum(family="CG"):
    V, omega = with_sheet(family), Constant(2)
    F = ft.power_operator(V, omega, permittivity=1, source=ft.Sheet(7))
    for options in ({"products": 30}, {"rtol": 1e-6}):
        found = ft.trace(F, seed=0, **options)
        assert isinstance(found.value, float)
        assert found.value == pytest.approx(0.75 * 2 / 8, rel=1e-3)
    assert float(ft.gradient(F, omega, seed=0).value) == pytest.approx(0.75 / 8, rel=1e-2)


@pytest.mark.slow
def test_a_sheet_of_vector_currents():
    test_a_sheet_in_a_vacuum("N1curl")
    problem = {"permittivity": 1, "source": ft.Sheet(7, weight=(2, 0))}
    found = ft.radiation_pattern(with_sheet("N1curl"), 2, [0, 1, 2], **problem)
    exact = 4 * 0.75 * 2 / (16 * np.pi) * np.sin([0, 1, 2]) ** 2
    assert found.values == pytest.approx(exact, abs=1e-3 * exact.max())


@pytest.mark.slow
def test_a_sheet_on_refined_cells():
    V = FunctionSpace(with_sheet("CG").mesh(), "CG", 2)
    found = ft.emitted_power(
        V, 2, permittivity=1, source=ft.Sheet(7), adapt=True, rtol=1e-4, seed=0
    )
    assert abs(found.value - 0.75 * 2 / 8) <= found.error < 1e-4 * found.value
    domain = Domain(found.operator)
    finer = FunctionSpace(domain.transfer(0, domain.unrefined.halved()).target, "CG", 2)
    assert power(finer, source=ft.Sheet(7)) == pytest.approx(0.75 * 2 / 8, rel=1e-3)


@pytest.mark.slow
def test_a_sheet_with_a_narrow_weight_warns():
    V = with_sheet("CG")
    spot = exp(-(((SpatialCoordinate(V.mesh())[0] - 0.1) / 0.01) ** 2))
    with pytest.warns(ft.TraceWarning, match="cannot resolve the Sheet's weight"):
        power(V, source=ft.Sheet(7, spot))


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (lambda: ft.Dipoles([(0, 0), (1.5, 0)]), "50 % of the source lies inside the PML"),
        (lambda: ft.Dipoles([(3, 0)]), "outside the mesh"),
        (lambda: ft.Dipoles([(0, 0, 0)]), "2 finite real coordinates"),
        (lambda: ft.Dipoles([]), "There are none"),
        (lambda: ft.Dipoles([(0, 0)], (0, 0, 0)), "not all zero"),
        (lambda: ft.Dipoles([(0, 0)], (1, 0)), "Nédélec"),
        (lambda: ft.Dipoles([(0, 0)], [(0, 0, 1)] * 2), "1 points and 2 directions"),
        (lambda: ft.Sheet(9), "no facet with tag 9"),
        (lambda: ft.Sheet(1), "inside the PML"),
        (lambda: ft.Sheet(7, 0), "carries no current"),
    ],
)
def test_bad_sources(source, message):
    with pytest.raises(ft.TraceError, match=message):
        power(with_sheet("CG"), source=source())
