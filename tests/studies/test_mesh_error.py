"""`mesh_error=True` against closed forms of continuous operators."""

import pickle
import shutil
import warnings

import numpy as np
import pytest
from firedrake import *
from pytest import approx

import fem_trace as ft
from tests.truth import LAPLACIAN_SQUARED, ROOT, laplace_inverse, square, squared, stiffness, walls

DISK_POWER = 0.108595759  # Out of the plane, for ε = 12 + i at ω = π, from Mie's series.
DISK = {"permittivity": {"dielectric": 12 + 1j}, "source": "dielectric"}
MODES = (np.pi * np.arange(2000)) ** 2  # The eigenvalues of the unit interval, with Neumann walls.


def assert_holds(found, truth):
    """The interval holds the PDE's value, and is within thrice the error of the given mesh."""
    assert abs(found.value - truth) <= found.error <= 3 * abs(found.discrete.value - truth)
    assert 0 < found.mesh_error <= found.error * (1 + 1e-12)


def screened(V, loss, **options):
    u, v = TrialFunction(V), TestFunction(V)
    return ft.SolutionOperator((inner(grad(u), grad(v)) + loss * inner(u, v)) * dx, **options)


def screened_trace(loss, power=2):
    return np.sum((MODES[:, None] + MODES + loss) ** -float(power))


def coarse_disk(**options):
    return ft.read_mesh(ROOT / "meshes" / "disk.geo", size_factor=2.5, **options)


@pytest.mark.parallel([1, 2])
def test_the_interval_holds_the_pde_where_the_plain_one_does_not(shared_path):
    F = squared(UnitSquareMesh(8, 8))
    plain, found = ft.trace(F, method="exact"), ft.trace(F, mesh_error=True, seed=0, rtol=0.02)
    assert_holds(found, LAPLACIAN_SQUARED)
    assert abs(plain.value - LAPLACIAN_SQUARED) > 1000 * plain.error
    assert found.discrete.value == approx(plain.value, rel=1e-6) and plain.mesh_error is None
    assert "for this mesh only" in str(plain) and "for the PDE on the mesh's own" in str(found)
    assert found.operator.V.dim() == found.settings["levels"][-1]["unknowns"] > F.V.dim()
    ft.save(found, shared_path / "trace.json")
    for copy in (ft.load(shared_path / "trace.json"), pickle.loads(pickle.dumps(found))):
        assert (copy, str(copy), copy.discrete) == (found, str(found), found.discrete)


def test_a_tolerance_applies_to_the_whole_interval():
    with pytest.warns(ft.TraceWarning, match="is the mesh's error.*Pass adapt=True"):
        found = ft.trace(squared(UnitSquareMesh(8, 8)), mesh_error=True, seed=0, rtol=1e-4)
    assert not found.converged and abs(found.value - LAPLACIAN_SQUARED) < found.error


def test_what_cannot_be_done_is_refused_before_any_solve(monkeypatch):
    V = square()
    G, calls = laplace_inverse(V), []
    F = G @ ft.CallableOperator(lambda f: calls.append(f) or f, V)
    with pytest.raises(ft.TraceError, match="CallableOperator cannot.*convergence_study"):
        ft.trace(F, mesh_error=True, seed=0)
    assert not calls
    with pytest.raises(ft.TraceError, match="max_unknowns= allows 200"):
        ft.trace(G @ G, mesh_error=True, seed=0, max_unknowns=200)
    with pytest.raises(ft.TraceError, match="must be True or False"):
        ft.trace(G @ G, mesh_error="yes")
    with pytest.raises(ft.TraceError, match="Give one of those"):
        ft.trace(G @ G, max_unknowns=200)
    with pytest.raises(ft.TraceError, match="takes no adapt="):
        ft.convergence_study(squared, MeshHierarchy(V.mesh(), 2), adapt=True, seed=0)
    monkeypatch.setattr("fem_trace.runtime.memory.bytes_per_rank", lambda *_, **__: 1e4)
    with pytest.raises(ft.TraceError, match="would need about .* GiB"):
        ft.trace(G @ G, mesh_error=True, seed=0)


@pytest.mark.slow
@pytest.mark.parametrize("degree", [1, 2])
def test_a_trace_that_does_not_exist_has_no_finite_interval(degree):
    with pytest.warns(ft.TraceWarning, match="no finite interval.*does not exist"):
        found = ft.trace(laplace_inverse(square(6, degree)), mesh_error=True, seed=0)
    assert found.interval() == (-np.inf, np.inf) and not found.converged


@pytest.mark.slow
def test_a_mesh_that_is_far_too_coarse_has_no_finite_interval():
    V = FunctionSpace(UnitIntervalMesh(3), "CG", 1)
    F = ft.SpectralFilter(stiffness(V), 20_000, 500, 2, walls(V))
    with pytest.warns(ft.TraceWarning, match="no finite interval"):
        assert ft.trace(F, mesh_error=True, seed=0).error == np.inf


@pytest.mark.slow
def test_function_sensors_and_a_null_space():
    V = FunctionSpace(UnitIntervalMesh(12), "CG", 2)
    G = laplace_inverse(V)
    found = ft.trace(100 * G, function=np.log1p, mesh_error=True, seed=0)
    assert_holds(found, np.log(np.sinh(10) / 10))
    sensor = ft.PointEvaluation(V, [0.3])
    assert_holds(ft.trace(sensor @ G @ sensor.H, mesh_error=True, seed=0), 0.3 * 0.7)
    constant = VectorSpaceBasis([Function(V).assign(1)])
    neumann = ft.SolutionOperator(stiffness(V), nullspace=constant)
    assert_holds(ft.trace(neumann, mesh_error=True, seed=0), 1 / 6)


@pytest.mark.slow
def test_a_fixed_quadrature_and_a_stabilization_vanish_with_the_mesh():
    V = FunctionSpace(UnitIntervalMesh(12), "CG", 1)
    u, v, h = TrialFunction(V), TestFunction(V), CellDiameter(V.mesh())
    G = ft.SolutionOperator((1 + h) * inner(grad(u), grad(v)) * dx(degree=0), walls(V))
    assert_holds(ft.trace(G @ G, mesh_error=True, seed=0), 1 / 90)


@pytest.mark.slow
def test_an_element_with_one_degree_is_refined_instead():
    V = FunctionSpace(UnitIntervalMesh(10), "Hermite", 3)
    found = ft.trace(screened(V, Constant(1)), mesh_error=True, seed=0)
    assert_holds(found, (1 / np.tanh(1) + 1) / 2)
    assert found.operator.V.ufl_element() == V.ufl_element()


@pytest.mark.slow
def test_an_iterative_solver_samples_the_differences():
    G = laplace_inverse(square(8), solver_parameters={"ksp_type": "cg", "pc_type": "jacobi"})
    found = ft.trace(G @ G, mesh_error=True, seed=0)
    assert_holds(found, LAPLACIAN_SQUARED)
    assert found.method != "exact"


@pytest.mark.slow
def test_a_sweep_and_a_density_of_states(tmp_path):
    loss, values = Constant(1), np.linspace(50, 80, 30)
    G = screened(square(8), loss)
    found = ft.sweep(G @ G, loss, values, mesh_error=True, seed=0)
    errors = np.abs(found.values - [screened_trace(value) for value in values])
    assert (errors <= found.mesh_error).all() and float(loss.values()[0].real) == 1
    assert (found.mesh_error < 2 * np.abs(found.discrete.values - found.values)).all()
    ft.save(found, tmp_path / "sweep.json")
    assert np.array_equal(ft.load(tmp_path / "sweep.json").mesh_error, found.mesh_error)

    V = FunctionSpace(IntervalMesh(200, -150, 150), "CG", 2)
    density = ft.density_of_states(V, [1, 4], sigma=0.2, bcs=walls(V), mesh_error=True, seed=0)
    cases = zip(
        density.estimates, density.discrete.values, [0.159085589, 0.0795772832], strict=True
    )
    for estimate, plain, truth in cases:
        assert abs(estimate.value - truth) < estimate.error < abs(plain - truth)


@pytest.mark.slow
def test_a_gradient_in_a_constant_and_in_a_field():
    V = square(8)
    constant, field = Constant(20), Function(FunctionSpace(V.mesh(), "DG", 0)).assign(30)
    G = screened(V, constant + field)
    by_constant, by_field = ft.gradient(G @ G, [constant, field], mesh_error=True, seed=0)
    truth = -2 * screened_trace(50, 3)
    assert_holds(by_constant, truth)
    # The derivative in the direction 1, whose L² norm is 1, is that in the constant.
    assert abs(by_field.values.sum() - truth) <= by_field.error < 0.02 * abs(truth)
    assert abs(by_constant.trace.value - screened_trace(50)) < by_constant.trace.error


@pytest.mark.slow
def test_a_diagonal_is_within_its_error_in_norm_and_at_the_nodes():
    V = FunctionSpace(UnitIntervalMesh(6), "CG", 1)
    G, (x,) = laplace_inverse(V), SpatialCoordinate(V.mesh())
    truth = (x * (1 - x)) ** 2 / 3
    found = ft.diagonal(G @ G, mesh_error=True, seed=0)
    assert norm(found.value - truth).real <= found.error < norm(found.discrete.value - truth).real
    found = ft.diagonal(G @ G, V, mesh_error=True, seed=0)
    (nodes,) = found.coordinates
    assert found.value.function_space() == V
    assert (abs(found.values - (nodes * (1 - nodes)) ** 2 / 3) <= 2 * found.standard_errors).all()


@pytest.mark.slow
@pytest.mark.parametrize("strength", [30, 4])
def test_a_polygon_from_a_geo_file_and_a_weak_pml_converge_to_the_open_disk(strength):
    V, pml = FunctionSpace(coarse_disk(order=1), "CG", 3), ft.PML([(-1, 1)] * 2, strength)
    found = ft.emitted_power(V, np.pi, **DISK, pml=pml, mesh_error=True, seed=0)
    assert_holds(found, DISK_POWER)
    assert "the geometry of the .geo file" in str(found)


@pytest.mark.slow
def test_a_mesh_that_no_longer_matches_its_script_is_the_domain(tmp_path):
    script = shutil.copy(ROOT / "meshes" / "lshape.geo", tmp_path)
    moved, orphan = ft.read_mesh(script), ft.read_mesh(script)
    moved.coordinates.dat.data[:] *= 2
    large = ft.trace(squared(moved), mesh_error=True, seed=0)
    assert "the mesh's own shape" in str(large)
    (tmp_path / "lshape.geo").write_text((ROOT / "meshes" / "disk.geo").read_text())
    with pytest.warns(ft.TraceWarning, match="true shape.*other vertices"):
        assert 16 * ft.trace(squared(orphan), mesh_error=True, seed=0).value == approx(large.value)


@pytest.mark.slow
def test_straight_cells_on_a_curve_warn_with_the_size_of_their_error():
    from scipy.special import jn_zeros

    disk = sum((2 - (m == 0)) * np.sum(jn_zeros(m, 300) ** -4.0) for m in range(300))
    with pytest.warns(ft.TraceWarning, match="trace a curve.*differ by 1.3 %"):
        found = ft.trace(squared(UnitDiskMesh(2), 3), mesh_error=True, seed=0)
    assert 1 - found.value / disk == approx(0.013, rel=0.2)


@pytest.mark.slow
def test_a_heat_trace_on_hexahedra_whose_form_has_no_broken_space():
    V = FunctionSpace(UnitCubeMesh(3, 3, 3, hexahedral=True), "CG", 5)
    found = ft.trace(ft.OperatorFunction(stiffness(V), lambda x: np.exp(-0.1 * x)))
    assert found.value == approx(np.exp(-0.1 * MODES).sum() ** 3, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("edge", [0.128, 0.2501, 0.31, 0.37, 0.5, 0.624])
def test_a_jump_inside_a_cell_is_in_the_interval_even_beside_a_facet(edge):
    V = FunctionSpace(UnitIntervalMesh(8), "CG", 2)
    G, (x,) = laplace_inverse(V), SpatialCoordinate(V.mesh())
    F = ft.Multiplication(conditional(x < real(Constant(edge)), 1, 0), V) @ G @ G
    truth = (edge**3 / 3 - edge**4 / 2 + edge**5 / 5) / 3
    with warnings.catch_warnings(action="ignore", category=ft.TraceWarning):  # Of the quadrature.
        measured = ft.trace(F, mesh_error=True, seed=0)
    assert abs(measured.value - truth) <= measured.error
    assert edge != 0.5 or measured.error < 1e-3 * truth  # This jump lies on a facet.
    adapted = ft.trace(F, adapt=True, seed=0, rtol=1e-3)
    assert abs(adapted.value - truth) <= adapted.error <= 1e-3 * adapted.value
    assert adapted.settings["levels"][-1]["cells"] < 200  # It has refined at the jump.


@pytest.mark.slow
@pytest.mark.parametrize("as_function", [False, True])
def test_a_window_above_every_level_is_not_taken_for_a_gap(as_function):
    V, energy = FunctionSpace(UnitIntervalMesh(8), "CG", 2), (40 * np.pi) ** 2

    def lorentzian(x):
        return 20 / np.pi / ((x - energy) ** 2 + 400)

    F = ft.SpectralFilter(stiffness(V), energy, 20, 1, walls(V))
    if as_function:
        F = ft.OperatorFunction(stiffness(V), lorentzian, walls(V))
    with pytest.warns(ft.TraceWarning, match="no finite interval"):
        assert ft.trace(F, mesh_error=True, seed=0, atol=1e-4).error == np.inf
    found = ft.trace(F, adapt=True, seed=0, atol=1e-4)
    assert abs(found.value - lorentzian(MODES[1:]).sum()) <= found.error <= 1e-4


@pytest.mark.slow
def test_a_density_of_states_is_infinite_only_at_the_energies_that_no_level_resolves():
    V = FunctionSpace(UnitIntervalMesh(8), "CG", 2)
    with pytest.warns(ft.TraceWarning, match="no finite interval|cannot resolve energies"):
        found = ft.density_of_states(V, [50, (40 * np.pi) ** 2], sigma=20, mesh_error=True, seed=0)
    assert found.mesh_error[0] < 1e-3 and found.mesh_error[1] == np.inf
