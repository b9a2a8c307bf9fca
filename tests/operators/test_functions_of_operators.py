"""f(H) as an operator, and log det(I + H), against dense eigenpairs."""

import numpy as np
import pytest
from firedrake import *

import fem_trace as ft
from fem_trace.operators.base import plan_of
from fem_trace.plans.functions.block_solver import BlockSolver
from fem_trace.solvers.backends import MatrixBackend
from tests.inverse import ITERATIVE, POINTS, Plate, laplacian_with_drift, limit_sketch
from tests.truth import assert_covers, green, group_mesh, mass, walls

DATA = ["sensors", "field", "region", "support"]


def kernel_of(F):
    (link,) = plan_of(F).chains[0].links
    return link.kernel()


@pytest.mark.slow
@pytest.mark.parametrize("data", DATA)
@pytest.mark.parametrize("f", [-1, -0.5, -2, np.log1p, lambda x: np.exp(-1j * np.arctan(x))])
def test_the_trace_of_a_posterior(data, f):
    plate = Plate(data)
    found = ft.trace(plate.posterior(f), method="exact")
    assert_covers(found, plate.total(f), sharp=1e-7)


@pytest.mark.parametrize("data", DATA)
def test_a_variance_map_is_never_negative(data):
    plate = Plate(data, noise=1e-5)
    half, truth = plate.S @ (1 + plate.H) ** -0.5, plate.covariance().diagonal()
    for F in (half @ half.H, plate.posterior()):
        assert F.positive
        found = ft.diagonal(F, rtol=0.2, seed=0)
        difference = Function(plate.V)
        difference.dat.data[:] = found.value.dat.data_ro - truth
        assert norm(difference) < 2 * found.error < norm(found.value)
        assert ft.diagonal(F, products=4, seed=0).values.min() > 0


@pytest.mark.parametrize("data", DATA[:3])
@pytest.mark.parametrize("f", [-1, -0.5, lambda x: 1 + 1e-9 * x])
def test_a_posterior_acts_on_a_function(data, f):
    plate = Plate(data, noise=1e-2)
    given = Function(plate.V).interpolate(SpatialCoordinate(plate.mesh)[0])
    expected = plate.covariance(f) @ mass(plate.V) @ given.dat.data_ro
    assert np.allclose(plate.posterior(f)(given).dat.data_ro, expected, rtol=0, atol=1e-8)


def test_a_map_takes_the_block_solve_if_no_sketch_holds_the_data(monkeypatch):
    limit_sketch(monkeypatch, 32)
    plate = Plate("field", noise=1e-5)
    found = ft.diagonal(plate.posterior(), method="exact")
    assert np.allclose(found.values, plate.covariance().diagonal(), rtol=1e-7)
    assert ft.diagonal(plate.posterior(), products=4, seed=0).values.min() > 0


def test_direct_solves_take_one_block_factorization():
    plate = Plate("field")
    inverse = (1 + plate.H) ** -1
    assert isinstance(kernel_of(inverse), BlockSolver)
    before = MatrixBackend.factorizations
    found = ft.trace(plate.S @ inverse @ plate.S.H, products=40, seed=0)
    assert MatrixBackend.factorizations == before and found.solves == 6 * 40
    assert not isinstance(kernel_of((1 + Plate("sensors").H) ** -1), BlockSolver)


def test_the_sketch_is_built_once_and_follows_the_data():
    plate = Plate("sensors")
    first = ft.trace(plate.posterior(), products=30, seed=0)
    again = ft.trace(plate.posterior(-0.5), products=30, seed=0)
    assert again.solves == 2 * 30 < first.solves < again.solves + 4 * (3 * len(POINTS) + 16)
    F = plate.posterior()
    for data in (plate.noise, plate.length, plate.conductivity):
        data.assign(0.01)
        assert_covers(ft.trace(F, method="exact"), plate.total(), sharp=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("data", ["field", "support"])
@pytest.mark.parametrize("f", [-1, -0.5, np.log1p])
def test_a_krylov_method_completes_a_small_sketch(data, f, monkeypatch):
    limit_sketch(monkeypatch, 32)
    plate = Plate(data, solver_parameters=ITERATIVE if data == "field" else None, noise=1e-2)
    F = plate.posterior(f if f != -1 or data == "field" else lambda x: 1 / (1 + x))
    assert_covers(ft.trace(F, method="exact", rtol=1e-5), plate.total(f), sharp=1e-6)


@pytest.mark.slow
def test_the_interval_holds_what_the_krylov_method_leaves(monkeypatch):
    limit_sketch(monkeypatch, 16)
    monkeypatch.setattr("fem_trace.numerics.lanczos.action._LEAST_ROOM", 48)
    plate = Plate("field", noise=1e-4)
    with pytest.warns(ft.TraceWarning, match="did not converge"):
        found = ft.trace(plate.posterior(-0.5), method="exact", rtol=1e-6)
    assert 1e-5 * found.value < abs(found.value - plate.total(-0.5)) < found.error
    source = Function(plate.V).interpolate(SpatialCoordinate(plate.mesh)[0])
    monkeypatch.setattr("fem_trace.numerics.lanczos.action._LEAST_ROOM", 0)
    with pytest.warns(ft.TraceWarning, match="may be off"):
        ((1 + Plate("field", plate.mesh, noise=1e-8).H) ** -0.5)(source)


@pytest.mark.slow
def test_an_operator_that_is_not_compact_or_not_positive():
    plate = Plate("field", UnitSquareMesh(4, 4), noise=1e-2)
    V, x = plate.V, SpatialCoordinate(plate.mesh)
    values, U = plate.eigenpairs()
    M, S = mass(V).real, green(plate.prior).real
    H = U * values @ U.T @ M
    for operator, matrix in [
        (ft.Multiplication(1 + x[0], V) + plate.H, np.linalg.solve(M, mass(V, 1 + x[0])) + H),
        (ft.Multiplication(Constant(3), V) - plate.H, 3 * np.eye(len(M)) - H),
        (2 * (plate.H + Constant(0.25)), 0.5 * np.eye(len(M)) + 2 * H),
    ]:
        found = ft.trace(plate.S @ operator**-1 @ plate.S, method="exact")
        assert_covers(found, np.trace(S @ M @ np.linalg.solve(matrix, S @ M)), sharp=1e-8)


def test_the_covariance_of_the_data_can_be_inverted():
    plate = Plate("sensors")
    values = plate.eigenpairs()[0][-len(POINTS) :]
    C = plate.B @ plate.B.H
    assert_covers(ft.trace(C**-1), np.sum(1 / values), sharp=1e-8)
    assert_covers(ft.trace((1 + C) ** -0.5), np.sum((1 + values) ** -0.5), sharp=1e-8)
    assert_covers(ft.trace(plate.H**0.5, rtol=1e-4, seed=0), np.sum(values**0.5), sharp=1e-4)


@pytest.mark.slow
def test_a_callable_is_followed_too():
    plate, scale = Plate("sensors", UnitSquareMesh(4, 4)), [1.0]
    H = ft.CallableOperator(lambda f: (scale[0] * plate.H)(f), plate.V, positive=True)
    F = plate.S @ (1 + H) ** -1 @ plate.S
    for scale[0] in (1.0, 1.001):
        truth = plate.total(lambda x: 1 / (1 + scale[0] * x))
        assert_covers(ft.trace(F, method="exact"), truth, sharp=1e-7)


@pytest.mark.slow
def test_the_pde_s_posterior():
    finer = Plate("field", UnitSquareMesh(6, 6), noise=1e-2, degree=5)
    plate = Plate("field", UnitSquareMesh(6, 6), noise=1e-2)
    found = ft.trace(plate.H, function=np.log1p, mesh_error=True, seed=0)
    assert_covers(found, np.log1p(finer.eigenpairs()[0]).sum(), sharp=1e-2)


def test_bad_functions_and_operators_are_refused():
    plate = Plate("sensors", UnitSquareMesh(4, 4))
    H, V = plate.H, plate.V
    largest = plate.eigenpairs()[0][-1]
    drift = ft.SolutionOperator(laplacian_with_drift(V), walls(V))
    lopsided = ft.CallableOperator(drift, V, hermitian=True)
    for build, message in [
        (lambda: (1 + drift) ** -1, "Hermitian"),
        (lambda: ft.OperatorFunction(drift, np.exp), "Hermitian"),
        (lambda: (1 + lopsided) ** -1, "declared Hermitian"),
        (lambda: H**-1, "not finite"),
        (lambda: ft.OperatorFunction(H, np.log), "not finite"),
        (lambda: (1 - H) ** 0.5, "not finite"),
        (lambda: (largest - H) ** -1, "not finite"),
        (lambda: ft.OperatorFunction(H, np.exp, walls(V)), "no boundary conditions"),
        (lambda: ft.OperatorFunction(plate.B, np.exp), "to itself"),
        (lambda: 1 + plate.B, "to itself"),
        (lambda: (1 + H) ** np.nan, "finite real"),
    ]:
        with pytest.raises(ft.TraceError, match=message):
            ft.trace(plate.S @ build() @ plate.S, products=30, seed=0)
    with pytest.raises(ft.TraceError, match="no diagonal"):
        ft.diagonal((1 + H) ** -1)


@pytest.mark.parametrize("data", ["field", "region"])
@pytest.mark.parametrize("noise", [1, 1e-3, 1e-6])
def test_the_evidence_is_a_determinant(data, noise):
    plate = Plate(data, UnitSquareMesh(14, 14), noise=noise)
    values = plate.eigenpairs()[0]
    for f in (np.log1p, lambda x: np.log(1 + 3 * x) / 2):
        found = ft.trace(plate.H, function=f, rtol=1e-6, seed=0)
        assert found.method == "exact" and found.converged and not found.products
        # A dense eigenvalue is off by the rounding error of the largest.
        assert abs(found.value - f(values).sum()) < found.error + 1e-14 * values[-1] + 1e-14


@pytest.mark.slow
def test_a_sweep_and_a_multilevel_trace_take_a_function():
    plate, noises = Plate("sensors"), [1e-3, 2e-3, 4e-3]
    values = plate.eigenpairs()[0]
    swept = ft.sweep(plate.H, plate.noise, noises, function=np.log1p)
    for found, noise in zip(swept.estimates, noises, strict=True):
        assert_covers(found, np.log1p(values * (1e-3 / noise) ** 2).sum(), sharp=1e-8)
    meshes = MeshHierarchy(UnitSquareMesh(4, 4), 1)
    found = ft.multilevel_trace(
        lambda mesh: Plate("field", mesh).H, meshes, function=np.log1p, rtol=3e-3, seed=0
    )
    assert_covers(found, np.log1p(Plate("field", meshes[1]).eigenpairs()[0]).sum(), sharp=3e-3)


@pytest.mark.parallel([2])
@pytest.mark.parametrize("groups", [1, 2])
def test_in_parallel_and_from_a_checkpoint(groups, shared_path, monkeypatch):
    ensemble = Ensemble(COMM_WORLD, 2 // groups)
    serial = Plate("field", UnitSquareMesh(9, 9, comm=COMM_SELF), noise=1e-2)
    plate = Plate("field", group_mesh(9, ensemble), noise=1e-2)
    limit_sketch(monkeypatch, 32)
    for f in (-1, -0.5):
        options = {"seed": 0, "ensemble": ensemble, "checkpoint": shared_path / f"{f}.h5"}
        ft.trace(plate.posterior(f), products=30, **options)
        resumed = ft.trace(plate.posterior(f), products=60, **options)
        assert_covers(resumed, serial.total(f), sharp=0.03)
        whole = ft.trace(plate.posterior(f), products=60, seed=0, ensemble=ensemble)
        assert resumed.value == pytest.approx(whole.value, rel=1e-7)
    options = {"ensemble": ensemble, "checkpoint": shared_path / "evidence.h5"}
    for _ in range(2):
        found = ft.trace(plate.H, function=np.log1p, rtol=1e-6, **options)
        assert_covers(found, np.log1p(serial.eigenpairs()[0]).sum(), sharp=1e-6)


def test_a_narrow_peak_of_f_is_found():
    plate = Plate("sensors")
    peak = plate.eigenpairs()[0][-3]

    def f(x):
        return 1 + 50 * np.exp(-(((x / peak - 1) / 0.005) ** 2))

    assert_covers(ft.trace(plate.posterior(f), rtol=1e-3, seed=0), plate.total(f), sharp=1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*did not converge")
def test_eigenvalues_below_the_error_of_loose_solves_are_in_the_interval():
    plate = Plate("field", noise=1e-5, solver_parameters=ITERATIVE | {"ksp_rtol": 1e-7})
    found = ft.trace(plate.posterior(), method="exact")
    assert abs(found.value - plate.total()) < found.error
