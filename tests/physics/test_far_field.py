"""Radiation patterns, cones and diffraction orders, against Fresnel's and Mie's formulas."""

import importlib

import numpy as np
import pytest
from firedrake import *
from hypothesis import given
from hypothesis import strategies as st

import fem_trace as ft
from fem_trace.physics.far_field.stack import PlaneWave, Stack
from tests.physics import dipoles, kirchhoff
from tests.physics.test_pml import LINE, line
from tests.physics.test_power import FAMILIES, PERIOD, disk, stack, vacuum

ANGLES = np.linspace(-np.pi, np.pi, 24, endpoint=False)
# Cubic elements a quarter wide leave errors of about 1e-3 at ω = 3 in a substrate of ε = 2.25.
COARSE = 2e-3
# The family, a dipole's direction, and its row in `dipoles.per_radian`.
POLARIZATIONS = [
    ("CG", None, 0),
    pytest.param("N1curl", (1, 0), 1, marks=pytest.mark.slow),
    pytest.param("N1curl", (0, 1), 2, marks=pytest.mark.slow),
]


def above_glass(V, glass=2.25, direction=None):
    below = conditional(SpatialCoordinate(V.mesh())[1] < 0, glass, 1)
    return {"permittivity": below, "source": ft.Dipoles([(0.1, 0.3)], direction)}


def in_cone(omega=3.0, glass=2.25, row=0):
    """The exact power between the angles −2 and 0.4, across a critical angle and the horizon."""
    return dipoles.integral(lambda a: dipoles.per_radian(omega, glass, 0.3, a)[row], -2, 0.4, glass)


@pytest.mark.slow
def test_a_line_current_in_the_disk_takes_one_factorization():
    V = FunctionSpace(disk("CG").mesh(), "CG", 4)
    problem = {"permittivity": {"dielectric": 12 + 1j}, "source": ft.Dipoles([(0.3, 0)])}
    found = ft.radiation_pattern(V, np.pi, np.radians([0, 60, 180]), **problem)
    assert found.values == pytest.approx([0.00695475192, 0.0267808124, 0.0391335263], rel=1e-5)
    assert found.factorizations == 1 and found.unit == "radian"


def test_a_pattern_integrates_to_the_emitted_power(tmp_path):
    problem = {"permittivity": {1: 12 + 1j}, "source": "dielectric"}
    found = ft.radiation_pattern(disk("CG"), np.pi, ANGLES, **problem)
    assert found.values == pytest.approx(0.108595759 / (2 * np.pi), rel=1e-5)
    assert found.solves == 2 * len(ANGLES) and found.converged
    assert ft.trace(found.operator).value == pytest.approx(found.values.sum(), rel=1e-10)
    ft.save(found, tmp_path / "pattern.json")
    assert str(ft.load(tmp_path / "pattern.json")) == str(found)
    assert found.plot().name == "polar"


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize(("family", "direction", "row"), POLARIZATIONS[:1])
def test_a_dipole_above_glass(family, direction, row):
    V = vacuum(family)
    problem = above_glass(V, Constant(2.25), direction)
    exact = np.array([dipoles.per_radian(3, 2.25, 0.3, angle)[row] for angle in ANGLES])
    found = ft.radiation_pattern(V, 3, ANGLES, **problem)
    assert found.values == pytest.approx(exact, abs=COARSE * exact.max())
    cone = ft.emitted_power(V, 3, **problem, cone=(-0.8, 1.2))
    assert cone.value == pytest.approx(in_cone(row=row), rel=COARSE)


@pytest.mark.parametrize(("family", "direction", "row"), POLARIZATIONS[1:])
def test_a_vector_dipole_above_glass(family, direction, row):
    test_a_dipole_above_glass(family, direction, row)


@pytest.mark.parametrize(("family", "direction", "row"), POLARIZATIONS)
def test_a_dipole_before_a_mirror(family, direction, row):
    """The mirror is the wall at x = 2, so the angles are turned by a quarter."""
    pml, direction = ft.PML([(-1, 2), (-1, 1)]), direction and direction[::-1]
    source = ft.Dipoles([(1.3, 0.1)], direction)
    found = ft.radiation_pattern(
        vacuum(family), 3, ANGLES + np.pi / 2, permittivity=1, source=source, pml=pml
    )
    exact = np.array([dipoles.per_radian(3, None, 0.7, angle)[row] for angle in ANGLES])
    assert found.values == pytest.approx(exact, abs=COARSE * exact.max())


def test_the_gradient_and_the_sweep_of_a_cone():
    V, omega, glass = vacuum("CG"), Constant(3.0), Constant(2.25)
    F = ft.power_operator(V, omega, **above_glass(V, glass), cone=(-0.8, 1.2))
    for control, found in zip([omega, glass], ft.gradient(F, [omega, glass]), strict=True):
        centre = control.values()[0].real
        before, after = ft.sweep(F, control, [centre - 1e-4, centre + 1e-4]).values
        assert float(found.value) == pytest.approx((after - before) / 2e-4, abs=1e-6)
    tiny = Constant(1e-12)
    shifted = ft.power_operator(V, 3, **above_glass(V, glass + tiny), cone=(-0.8, 1.2))
    assert float(ft.gradient(shifted, tiny).value) == pytest.approx(float(found.value), abs=1e-6)
    omegas = np.linspace(2.8, 3.2, 30)
    swept = ft.sweep(F, omega, omegas, rtol=1e-4)
    assert "interpolated" in swept.method
    assert swept.values == pytest.approx([in_cone(value) for value in omegas], rel=COARSE)


@pytest.mark.slow
def test_the_gradient_of_a_cone_in_a_design_and_in_the_shape():
    V = vacuum("CG")
    mesh = V.mesh()
    design = Function(FunctionSpace(mesh, "DG", 0))
    x = SpatialCoordinate(mesh)
    step = Function(design.function_space()).interpolate(conditional(dot(x, x) < 0.5, 1 + x[0], 0))
    F = ft.power_operator(V, 3, permittivity=1 + design, source=1, cone=("+y", 0.5))
    slope = ft.gradient(F, design, rtol=1e-6).value.dat.data_ro @ step.dat.data_ro
    ends = []
    for size in (-1e-4, 1e-4):
        design.assign(size * step)
        ends.append(ft.trace(F, method="exact").value)
    assert slope.real == pytest.approx((ends[1] - ends[0]) / 2e-4, rel=1e-5)
    with pytest.warns(ft.TraceWarning, match="leaves the PML's cells still"):
        ft.gradient(F, mesh.coordinates)


@pytest.mark.real_only
@pytest.mark.slow
def test_a_cone_on_the_tape():
    adjoint = importlib.import_module("firedrake.adjoint")  # The star import hides the module.

    V = vacuum("CG")
    glass = Function(FunctionSpace(V.mesh(), "R", 0), val=2.25)
    F = ft.power_operator(V, 3, **above_glass(V, glass), cone=(-0.8, 1.2))
    slope = ft.gradient(F, glass).values[0]
    with adjoint.set_working_tape():
        adjoint.continue_annotation()
        try:
            reduced = adjoint.ReducedFunctional(ft.trace(F).value, adjoint.Control(glass))
        finally:
            adjoint.pause_annotation()
        assert reduced.derivative().dat.data_ro[0] == pytest.approx(slope, abs=1e-6)
        assert reduced(glass.copy(deepcopy=True).assign(3)) == pytest.approx(
            in_cone(3, 3), rel=5e-3
        )


@pytest.mark.slow
def test_the_intervals_for_the_pde_hold():
    V = vacuum("CG", 2)
    cone = ft.emitted_power(V, 3, **above_glass(V), cone=(-0.8, 1.2), mesh_error=True)
    assert abs(cone.value - in_cone()) <= cone.error < abs(cone.discrete.value - in_cone())
    found = ft.radiation_pattern(V, 3, ANGLES, **above_glass(V), adapt=True, rtol=1e-3)
    for angle, estimate in zip(ANGLES, found.estimates, strict=True):
        assert abs(estimate.value - dipoles.per_radian(3, 2.25, 0.3, angle)[0]) <= estimate.error
    assert found.converged and found.mesh_error.max() < 1e-3 * found.values.max()


@pytest.mark.parallel([1, 2])
def test_the_orders_of_a_grating(family="CG"):
    V = stack(family)
    problem = {"permittivity": {1: 4 + 0.3j, 2: 2.25}, "source": 1, "pml": PERIOD, "bloch": 1.5}
    found = ft.radiation_pattern(V, 5, **problem)
    along = 1.5 + 2 * np.pi / 0.8 * np.array([0, -1])
    (up, down), (_, oblique) = (
        kirchhoff.film(5, 4 + 0.3j, [k], family != "CG", 2.25) for k in along
    )
    assert found.unit == "order" and found.orders.tolist() == [[0], [-1], [0]]
    assert found.values == pytest.approx([up, oblique, down], rel=1e-4)
    assert np.cos(found.directions) == pytest.approx(along[[0, 1, 0]] / [5, 7.5, 7.5])
    named = ft.radiation_pattern(V, 5, found.directions[1:2], **problem)
    assert named.values == pytest.approx([oblique], rel=1e-4)
    assert ft.emitted_power(V, 5, **problem, cone=("-y", 0.5)).value == pytest.approx(
        down, rel=1e-4
    )
    with pytest.raises(ft.TraceError, match="only into its diffraction orders"):
        ft.radiation_pattern(V, 5, [0.3], **problem)


@pytest.mark.slow
def test_the_orders_of_a_grating_in_the_plane():
    test_the_orders_of_a_grating("N1curl")


@pytest.mark.slow
def test_an_order_that_passes_through_a_narrow_cone():
    """No interpolation between nodes on either side of the cone could know of it."""
    k, numbers = Constant(0), np.linspace(0, 2, 41)
    problem = {"permittivity": {1: 4 + 0.3j}, "source": 1, "pml": PERIOD, "bloch": (k, 0)}
    F = ft.power_operator(stack("CG"), 5, **problem, cone=(np.arccos(0.25), 0.005))
    exact = (numbers == 1.25) * kirchhoff.film(5, 4 + 0.3j, [1.25], False)[0]
    assert ft.sweep(F, k, numbers).values == pytest.approx(exact, rel=1e-4)


def test_the_two_directions_of_a_line():
    V = FunctionSpace(line(80), "CG", 3)
    found = ft.radiation_pattern(V, np.pi, permittivity=4, source=ft.Dipoles([0.1]), pml=LINE)
    assert found.directions == pytest.approx([0, np.pi])
    assert found.values == pytest.approx(1 / 16, rel=1e-4)


@pytest.mark.complex_only  # Its forms take minutes to compile as two real ones.
@pytest.mark.slow
def test_a_dipole_above_glass_in_3d():
    mesh = BoxMesh(8, 8, 8, 4, 4, 4)
    V, pml = FunctionSpace(mesh, "N1curl", 2), ft.PML([(1, 3)] * 3, 12)
    problem = {
        "permittivity": conditional(SpatialCoordinate(mesh)[2] < 2, 2.25, 1),
        "source": ft.Dipoles([(2.1, 1.9, 2.3)], (0, 0, 1)),
        "pml": pml,
    }
    angles = np.array([-1.2, -0.5, 0.5, 1.2])
    directions = np.column_stack([0.6 * np.cos(angles), 0.8 * np.cos(angles), np.sin(angles)])
    exact = np.array([dipoles.per_steradian(1.5, 2.25, 0.3, angle)[1] for angle in angles])
    found = ft.radiation_pattern(V, 1.5, directions, **problem)
    assert found.values == pytest.approx(exact, abs=0.03 * exact.max())
    assert found.plot().name == "polar"
    ring = lambda a: 2 * np.pi * np.cos(a) * dipoles.per_steradian(1.5, 2.25, 0.3, a)[1]  # noqa: E731
    # By symmetry, the cone around +x holds half of the power.
    half = ft.emitted_power(V, 1.5, **problem, cone=("+x", np.pi / 2))
    assert half.value == pytest.approx(
        dipoles.integral(ring, -np.pi / 2, np.pi / 2, 2.25) / 2, 0.02
    )


@given(
    st.lists(st.tuples(st.floats(0.05, 2), st.floats(1, 12)), min_size=1, max_size=6),
    st.floats(0.05, 1.5),
    st.booleans(),
)
def test_a_lossless_stack_conserves_power(layers, angle, is_magnetic):
    thicknesses, permittivities = np.transpose(layers)
    edges = -np.cumsum([0, *thicknesses])
    layered = Stack(np.eye(3)[1], edges, permittivities + 0j, has_mirror=False)
    wave = PlaneWave(layered, 3.0, np.array([np.cos(angle), np.sin(angle), 0]), is_magnetic)
    index = np.arange(len(layers))
    profiles = wave.profiles(edges[:-1] - 0.3 * thicknesses, index)[..., None]
    parts = (wave.electric, np.cross(wave.wave_vectors, wave.electric))
    E, H = ((profiles * part[: len(profiles)]).sum(axis=0) for part in parts)
    flux = np.cross(E, H.conj()).real[:, 1]
    assert flux == pytest.approx(flux[0], abs=1e-5)


@FAMILIES
def test_a_lossy_half_space_is_refused(family):
    V = vacuum(family)
    problem = {"permittivity": 1 + 0.1j, "source": 1}
    with pytest.raises(ft.TraceError, match="direction points into the half-space at -y"):
        ft.radiation_pattern(V, 2, [-1], **problem)
    with pytest.raises(ft.TraceError, match="cone reaches into the half-space"):
        ft.emitted_power(V, 2, **problem, cone=("+y", 0.3))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"directions": None}, "Give the directions"),
        ({"directions": [90]}, "radians"),
        ({"directions": [(1, 0, 0)]}, "vectors of 2"),
        ({"directions": [np.nan]}, "finite"),
        ({"directions": np.zeros(6000)}, "5,000"),
        ({"products": 30}, "not sampled"),
        ({"pml": None}, "closed cavity"),
        ({"pml": ft.PML([(-1, 2), (-1, 2)])}, "all but one flat mirror"),
        (
            {"permittivity": {1: 2}, "pml": ft.PML([(-1, 0.4), (-1, 1)]), "source": 2},
            "flat and iso",
        ),
    ],
)
def test_bad_patterns(options, message):
    given = {"directions": [0], "permittivity": 1, "source": 1} | options
    with pytest.raises(ft.TraceError, match=message):
        ft.radiation_pattern(vacuum("CG"), 2, **given)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cone": 0.5}, "must be a pair"),
        ({"cone": ("+y", 30)}, "in radians"),
        ({"cone": ("up", 0.5)}, "cone's axis"),
        ({"cone": ((0, 0), 0.5)}, "not all zero"),
        ({"cone": ("+y", 0.5), "through": "+y"}, "one of them"),
    ],
)
def test_bad_cones(options, message):
    with pytest.raises(ft.TraceError, match=message):
        ft.power_operator(vacuum("CG"), 2, permittivity=1, source=1, **options)
