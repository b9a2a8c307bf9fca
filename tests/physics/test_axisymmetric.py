"""Round devices, against Mie's series and the fields of dipoles in 3D."""

from functools import cache

import numpy as np
import pytest
from firedrake import *

import fem_trace as ft
from fem_trace.physics.pml.layers import Layer
from tests.physics import dipoles, kirchhoff
from tests.truth import ROOT

SPHERE = {"permittivity": {"dielectric": 4 + 1j}, "source": "dielectric", "axisymmetric": True}
DIPOLE = 2**2 / (12 * np.pi)  # The power of a unit dipole in a vacuum, at ω = 2.


@cache
def sphere(degree=3):
    return FunctionSpace(ft.read_mesh(ROOT / "meshes/sphere_section.geo"), "N1curl", degree)


@cache
def half_plane(comm=None):
    """The facets with the tag 7 are a disk of radius 0.5 at z = 0.25."""
    options = {"distribution_parameters": {"partitioner_type": "simple"}}
    mesh = RectangleMesh(
        10, 16, 2.5, 2, originY=-2, comm=comm.comm if comm else COMM_WORLD, **options
    )
    r, z = SpatialCoordinate(mesh)
    on_disk = conditional(And(abs(z - 0.25) < 1e-9, r < 0.5), 1, 0)
    marker = Function(FunctionSpace(mesh, "HDiv Trace", 0)).interpolate(on_disk)
    return FunctionSpace(RelabeledMesh(mesh, [marker], [7]), "N1curl", 2)


def power(source, V=None, omega=2, **options):
    options = {"permittivity": 1, "axisymmetric": True, "rtol": 1e-4, "seed": 0} | options
    return ft.emitted_power(V or half_plane(), omega, source=source, **options)


@pytest.mark.slow
def test_the_sphere():
    exact = kirchhoff.sphere(2, 4 + 1j)
    assert exact == pytest.approx(0.0860859099, rel=1e-9)
    tight, loose = (ft.emitted_power(sphere(), 2, **SPHERE, rtol=r, seed=0) for r in (1e-6, 1e-2))
    assert isinstance(tight.value, float) and tight.value == pytest.approx(exact, rel=1e-5)
    assert loose.settings["orders"] < tight.settings["orders"]
    assert abs(loose.value - tight.value) <= loose.error <= 1e-2 * exact
    found = ft.radiation_pattern(sphere(), 2, [-1, 0, np.pi / 2, 3], **SPHERE, rtol=1e-5)
    assert found.unit == "steradian"
    assert found.values == pytest.approx(exact / (4 * np.pi), rel=2e-5)
    cone = ft.emitted_power(sphere(), 2, **SPHERE, cone=(1.0, 0.7), rtol=1e-5, seed=0)
    assert cone.value == pytest.approx(exact * (1 - np.cos(0.7)) / 2, rel=2e-5)


@pytest.mark.parallel([1, 2])
def test_dipoles_on_and_off_the_axis():
    for point, direction, orders in [((0, 0.1), (0, 1), 1), ((0, 0.1), (1, 0, 1j), 1)]:
        found = power(ft.Dipoles([point], direction))
        assert found.value == pytest.approx(DIPOLE, rel=1e-2) and found.settings["orders"] == orders
    found = power(ft.Dipoles([(0.4, 0.1)]))
    assert found.value == pytest.approx(3 * DIPOLE, rel=1e-2) and found.settings["orders"] > 3


@pytest.mark.parallel(2)
def test_groups_share_the_orders(monkeypatch):
    from fem_trace.solvers.backends import MatrixBackend

    source, alone = ft.Dipoles([(0.4, 0.1)]), power(ft.Dipoles([(0.4, 0.1)]))
    ensemble = Ensemble(COMM_WORLD, 1)
    V, before = half_plane(ensemble), MatrixBackend.factorizations
    shared = power(source, V, ensemble=ensemble)
    assert abs(shared.value - alone.value) <= shared.error + alone.error
    assert MatrixBackend.factorizations - before < shared.settings["orders"]


@pytest.mark.slow
def test_a_quantum_well_with_its_sweep_gradient_and_integral(tmp_path):
    omega, area = Constant(2), np.pi / 4
    well = ft.Sheet(7, np.diag([1, 0, 1]))  # Its currents flow in its own plane.
    F = ft.power_operator(half_plane(), omega, permittivity=1, source=well, axisymmetric=True)
    by_terms = ft.trace(F, rtol=1e-5, seed=0, checkpoint=tmp_path / "well.h5")
    assert by_terms.value == pytest.approx(2 * area * DIPOLE, rel=1e-2)
    assert ft.trace(F, rtol=1e-5, checkpoint=tmp_path / "well.h5") == by_terms
    whole = ft.trace(2 * F, rtol=1e-5, seed=0)
    assert abs(whole.value - 2 * by_terms.value) <= whole.error + 2 * by_terms.error
    slope = ft.gradient(F, omega, seed=0)
    assert float(slope.value) == pytest.approx(by_terms.value, rel=2e-2)
    omegas = np.linspace(1.8, 2.2, 20)
    swept = ft.sweep(F, omega, omegas, seed=0)
    assert swept.values == pytest.approx(by_terms.value * omegas**2 / 4, rel=1e-2)
    band = ft.integrate(F, omega, (1.8, 2.2), seed=0)
    assert band.value == pytest.approx(by_terms.value * (2.2**3 - 1.8**3) / 12, rel=1e-2)


@pytest.mark.parametrize(("direction", "row"), [((1, 0), 0), ((0, 1), 1)])
@pytest.mark.complex_only  # The forms of five degrees take minutes to compile as two real ones.
@pytest.mark.slow
def test_a_dipole_above_glass(direction, row):
    V, angles = half_plane(), np.linspace(-np.pi / 2, np.pi / 2, 13)
    problem = {
        "permittivity": conditional(SpatialCoordinate(V.mesh())[1] < 0, 2.25, 1),
        "source": ft.Dipoles([(0, 0.3)], direction),
        "axisymmetric": True,
    }
    exact = np.array([dipoles.per_steradian(2, 2.25, 0.3, angle)[row] for angle in angles])
    found = ft.radiation_pattern(V, 2, angles, **problem)
    assert found.values == pytest.approx(exact, abs=0.02 * exact.max())
    ring = lambda a: 2 * np.pi * np.cos(a) * dipoles.per_steradian(2, 2.25, 0.3, a)[row]  # noqa: E731
    exact = dipoles.integral(ring, -np.pi / 2, 1 - np.pi / 2, 2.25)
    found = ft.emitted_power(V, 2, **problem, cone=("-y", 1.0), mesh_error=True)
    assert abs(found.value - exact) <= found.error < 0.02 * exact


@pytest.mark.slow
def test_a_sphere_absorbs_from_a_dipole_on_or_off_the_axis():
    """The two dipoles are the same but for a rotation, and excite one order or many."""
    problem = SPHERE | {"into": "dielectric", "rtol": 1e-4}
    found = [
        ft.emitted_power(sphere(), 2, **problem | {"source": ft.Dipoles([point], point)})
        for point in [(0, 0.85), (0.51, 0.68)]
    ]
    assert found[1].settings["orders"] > 5
    # The dipoles' cells are half as wide as their gap, which leaves errors of a few 1e-3.
    exact = dipoles.absorbed_by_sphere(2, 4 + 1j, 0.85)
    assert [estimate.value for estimate in found] == pytest.approx([exact, exact], rel=1e-2)


@pytest.mark.parametrize("profile", ["quadratic", "exponential", "delayed"])
def test_the_stretched_radius_is_the_integral_of_the_stretch(profile):
    layer = Layer(0, 1, 0.5, 2.0, 30.0, True)
    profiles = {"exponential": layer.exponential(0.1, 0.05), "delayed": layer.delayed(0.1)}
    layer, t = profiles.get(profile, layer), np.linspace(0, 0.9, 20_001)
    moved = layer.displacement(half_plane().mesh(), as_ufl(0.1))
    found = complex(*(complex(as_ufl(part)((2.3, 0))).real for part in (moved.real, moved.imag)))
    assert found == pytest.approx(2 * np.trapezoid(layer.stretch(t, 0.1) - 1, t), rel=1e-6)


@pytest.mark.slow
def test_a_dipole_along_the_axis_of_a_crystal():
    """Its field is that of the ordinary index."""
    found = power(ft.Dipoles([(0, 0)], (0, 1)), permittivity=np.diag([2, 3, 2]))
    assert found.value == pytest.approx(DIPOLE * 2**0.5, rel=0.02)


@pytest.mark.parametrize(
    ("space", "options", "message"),
    [
        (lambda: RectangleMesh(2, 2, 2, 2, -0.1, -2), {}, "reaches x = -0.1"),
        (lambda: half_plane().mesh(), {"pml": ft.PML([(0.5, 1), (-1, 1)])}, "start at x = 0"),
        (lambda: half_plane().mesh(), {"permittivity": np.eye(2)}, "3 × 3"),
        (lambda: half_plane().mesh(), {"permittivity": np.ones((3, 3))}, "couples"),
        (lambda: half_plane().mesh(), {"cone": ((0, 0, 1), 0.5)}, "y the axis"),
        (lambda: half_plane().mesh(), {"axisymmetric": "yes"}, "True or False"),
        (lambda: RectangleMesh(3, 4, 2, 2, 0.5, -2), {"cone": ("+y", 1)}, "reaches the axis"),
        (lambda: UnitCubeMesh(1, 1, 1), {}, "on a mesh in 2D"),
    ],
)
def test_bad_input(space, options, message):
    with pytest.raises(ft.TraceError, match=message):
        power(ft.Dipoles([(0.6, 0)]), FunctionSpace(space(), "N1curl", 2), **options)
