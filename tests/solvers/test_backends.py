"""MUMPS' work space and ordering, other PETSc solvers, and blocks too large for PETSc's indices."""

import numpy as np
import pytest
from firedrake import *
from scipy import sparse

import fem_trace as ft
from fem_trace.solvers import backends, mumps, sizing
from fem_trace.solvers.backends import MatrixBackend
from fem_trace.solvers.settings import direct_parameters
from fem_trace.spaces import blocks
from fem_trace.spaces.scalar_type import COMPLEX
from tests.truth import *

CHOLMOD = {"pc_type": "cholesky", "pc_factor_mat_solver_type": "cholmod"}


def complex_form(V, kind):
    """Return a form as its real and imaginary parts."""
    u, v = TrialFunction(V), TestFunction(V)
    if kind == "hermitian":
        return stiffness(V), (inner(u.dx(0), v) - inner(u, v.dx(0))) * dx
    return stiffness(V), Constant(30) * inner(u, v) * dx


def dense_trace(kind, cells):
    """Compute tr(GᴴG) in serial, where G inverts `complex_form` with walls."""
    V = square(cells, comm=COMM_SELF)
    real, imaginary = map(dense, complex_form(V, kind))
    free = np.ix_(*[np.setdiff1d(range(V.dim()), walls(V)[0].nodes)] * 2)
    K, M = np.linalg.inv((real + 1j * imaginary)[free]), mass(V)[free]
    return np.trace(K.conj().T @ M @ K @ M).real


def matrix_of(rows):
    return blocks.from_rows(sparse.csr_array(rows), np.shape(rows), COMM_SELF)


@pytest.mark.slow
def test_stokes_flow_with_a_small_viscosity():
    """Its pivots are delayed so often that MUMPS needs four times its own estimate."""
    mesh = UnitSquareMesh(8, 8)
    W = VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 1)
    (u, p), (v, q) = TrialFunctions(W), TestFunctions(W)
    a = (Constant(1e-6) * inner(grad(u), grad(v)) - inner(p, div(v)) - inner(div(u), q)) * dx
    bcs = [DirichletBC(W.sub(0), 0, (1, 3, 4))]
    G, K, M = ft.SolutionOperator(a, bcs), green(a, bcs), mass(W)
    assert_covers(ft.trace(G.H @ G, rtol=1e-4, seed=0), np.trace(K.T @ M @ K @ M).real, 1e-4)


def saddle_point(comm):
    """Build a matrix whose diagonal is too small to pivot on, and MUMPS' options for it."""
    path = sparse.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(40, 40))
    rows = sparse.csr_array(sparse.kronsum(path, path) + 1e-9 * sparse.eye_array(1600))
    rows.data *= np.random.default_rng(0).uniform(1, 2, rows.nnz)
    own = np.array_split(np.arange(1600), comm.size)[comm.rank]
    options = direct_parameters(UnitIntervalMesh(4), False)
    options |= {"mat_mumps_icntl_6": 0, "mat_mumps_cntl_1": 0.9}
    return blocks.from_rows(rows[own], [rows[own].shape] * 2, comm), options


@pytest.mark.parallel([1, 2])
def test_a_factorization_is_repeated_with_more_work_space_and_remembers_it():
    matrix, options = saddle_point(COMM_WORLD)
    backend = MatrixBackend(matrix, options, None)
    backend.set_up()
    assert backend.factor.getMumpsIcntl(14) > mumps.FIRST_MARGIN
    before = MatrixBackend.factorizations
    matrix.scale(2.0)
    backend.set_up()
    assert MatrixBackend.factorizations == before + 1
    solution = np.ones((matrix.getLocalSize()[0], 1))
    assert backend.solve(blocks.multiply(matrix, solution)) == pytest.approx(solution)


def test_the_work_space_grows_only_within_the_memory(monkeypatch):
    matrix, options = saddle_point(COMM_SELF)
    with pytest.raises(ft.TraceError, match="mat_mumps_icntl_23 allows"):
        MatrixBackend(matrix, options | {"mat_mumps_icntl_23": 1}, None).set_up()
    monkeypatch.setattr("fem_trace.runtime.memory.bytes_per_rank", lambda *a, **k: 1000)
    with pytest.raises(ft.TraceError, match=r"out of memory \(INFOG\(1\) = -9.*more compute"):
        MatrixBackend(matrix, options, None).set_up()


def test_a_helmholtz_problem_is_factorized_once():
    V = square(20)
    for wave_number in (10, 40, 80):
        form = (
            stiffness(V) - Constant(wave_number**2) * inner(TrialFunction(V), TestFunction(V)) * dx
        )
        before = MatrixBackend.factorizations
        ft.SolutionOperator(form, walls(V))(Function(V))
        assert MatrixBackend.factorizations == before + 1


def test_a_failed_analysis_leaves_the_guess(monkeypatch):
    monkeypatch.setattr(sizing, "_SMALL", 0)
    monkeypatch.setattr("fem_trace.runtime.memory.bytes_per_rank", lambda *a, **k: 1)
    # No row has an entry in the last column, which MUMPS' matching finds out.
    matrix = matrix_of(sparse.eye_array(50, k=-1) + sparse.csr_array(([1.0], ([0], [0])), (50, 50)))
    options = direct_parameters(UnitIntervalMesh(4), False) | {"mat_mumps_icntl_6": 1}
    size = sizing.expected_size(matrix, 2, False, options)
    assert size == sizing.FactorSize.guess(matrix, 2, False)


def test_many_small_blocks_are_not_dissected():
    chain = sparse.diags_array([1.0, 4.0, 1.0], offsets=[-1, 0, 1], shape=(100, 100))
    options = direct_parameters(UnitIntervalMesh(4), False) | {mumps.ORDERING: mumps.AUTOMATIC}
    for rows, ordering in (
        (sparse.eye_array(200), mumps.MINIMUM_FILL),
        (sparse.kron(sparse.eye_array(50), np.eye(4) + 1), mumps.MINIMUM_FILL),
        (sparse.block_diag([chain, sparse.eye_array(200)]), mumps.MINIMUM_FILL),
        (sparse.block_diag([chain, chain, chain]), mumps.AUTOMATIC),
    ):
        backend = MatrixBackend(matrix_of(rows), options, None)
        backend.set_up()
        assert backend.factor.getMumpsIcntl(7) == ordering


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(("kind", "krylov"), [("symmetric", "gmres"), ("hermitian", "cg")])
@pytest.mark.parametrize("preconditioner", ["bjacobi", "asm"])
def test_complex_systems_with_subdomain_preconditioners(kind, krylov, preconditioner):
    V = square(6)
    options = {"ksp_type": krylov, "pc_type": preconditioner, "pc_asm_type": "basic"}
    G = ft.SolutionOperator(complex_form(V, kind), walls(V), solver_parameters=options)
    assert_covers(ft.trace(G.H @ G, products=30, seed=0), dense_trace(kind, 6), 1e-2)


@pytest.mark.parallel([1, 2])
def test_cholmod():
    V = square(4)
    nested = {"ksp_type": "cg", "pc_type": "bjacobi", "sub_pc_factor_mat_solver_type": "cholmod"}
    for options in (CHOLMOD, {"pc_factor_mat_solver_type": "cholmod"}, nested):
        G = ft.SolutionOperator(complex_form(V, "hermitian"), walls(V), solver_parameters=options)
        assert_covers(ft.trace(G.H @ G, products=100), dense_trace("hermitian", 4), 1e-6)
        found, truth = (
            ft.trace(laplace_inverse(V, solver_parameters=p), products=100) for p in (options, None)
        )
        assert found.value == pytest.approx(truth.value)


def test_cholmod_is_refused_where_it_cannot_work():
    V, loss = square(4), Constant(0)
    form = (stiffness(V), loss * inner(TrialFunction(V), TestFunction(V)) * dx)
    G = ft.SolutionOperator(form, walls(V), solver_parameters=CHOLMOD)
    ft.trace(G, products=100)
    loss.assign(1)
    with pytest.raises(ft.TraceError, match="not Hermitian"):
        ft.trace(G, products=100)
    if COMPLEX:
        coarse = {"pc_type": "gamg", "mg_coarse": CHOLMOD}
        with pytest.raises(ft.TraceError, match="Set mg_coarse_pc_factor_mat_solver_type"):
            ft.trace(laplace_inverse(V, solver_parameters=coarse), products=100)


@pytest.mark.parallel([1, 2])
def test_a_block_with_too_many_entries_is_split(monkeypatch):
    V, sizes = square(6), []
    local = ft.Multiplication(conditional(SpatialCoordinate(V.mesh())[0] < 1 / 3, 1, 0), V)
    drift = stiffness(V) + inner(TrialFunction(V).dx(0), TestFunction(V)) * dx
    G = ft.SolutionOperator(drift, walls(V))
    F = local @ G.H @ G @ local
    whole, through_dense = ft.trace(F, products=30, seed=0), blocks.through_dense

    def recording(action, matrix, block, *rest):
        sizes.append(max(matrix.getSize()) * block.shape[1])
        return through_dense(action, matrix, block, *rest)

    for module in (blocks, backends):
        monkeypatch.setattr(module, "through_dense", recording)
    monkeypatch.setattr(blocks, "MAX_ENTRIES", 7 * V.dim())
    assert ft.trace(F, products=30, seed=0).value == pytest.approx(whole.value, rel=1e-9)
    assert max(sizes) == 7 * V.dim()
