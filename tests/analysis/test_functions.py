"""trace(F, function=f) and OperatorFunction, against dense eigenvalues."""

import math

import numpy as np
import pytest
from firedrake import *
from scipy import linalg
from scipy.special import expit

import fem_trace as ft
from tests.truth import *

LOG_DET = math.log(math.sinh(10) / 10)  # Π (1 + 100 / (πk)²)
HEAT_TRACE = np.exp(-0.01 * (np.pi * np.arange(1, 99)) ** 2).sum() ** 2
SENSORS = np.random.default_rng(0).random((20, 2))


def heat(x):
    return np.exp(-0.01 * x)


def eigenpairs(a, bcs=(), m=None):
    """The finite eigenvalues of a pencil, and K with f(L) = K f(Λ) Kᴴ M."""
    V = a.arguments()[0].function_space()
    free = np.setdiff1d(np.arange(V.dim()), [n for bc in bcs for n in bc.nodes])
    A, M = (matrix[np.ix_(free, free)] for matrix in (dense(a), dense(m) if m else mass(V)))
    inverses, vectors = linalg.eigh(M, A + 1e5 * M)
    finite = inverses > 1e-12
    whole = np.zeros((V.dim(), finite.sum()), vectors.dtype)
    whole[free] = vectors[:, finite] / np.sqrt(inverses[finite])
    values = np.diag(whole[free].conj().T @ A @ whole[free]).real
    return np.where(np.abs(values) < 1e-9, 0, values), whole


def operators():
    """Each with a matrix that has its nonzero eigenvalues."""
    V = square(7)
    u, v, x = TrialFunction(V), TestFunction(V), SpatialCoordinate(V.mesh())
    G, K, M = laplace_inverse(V), green(stiffness(V), walls(V)), mass(V)
    weight, density = conditional(x[0] < 0.45, 2, 0), (1 + x[0]) * inner(u, v) * dx
    W, wall = ft.Multiplication(weight, V), inner(u, v) * ds(2)
    side = [DirichletBC(V, 0, 1)]
    N, J = ft.SolutionOperator(stiffness(V), side), green(stiffness(V), side)
    R, S = (ft.Resolvent(stiffness(V), z, walls(V), mass=density) for z in (0, 40))
    shifted = green(stiffness(V) - Constant(40) * density, walls(V))
    projected = np.linalg.solve(M, mass(V, weight))
    return {
        "weights at the ends": (W @ G @ W, K @ mass(V, weight**2)),
        "a sum with other weights": (W @ G @ W - G, projected @ K @ M @ projected - K @ M),
        "a wall": (N @ ft.FormOperator(wall) @ N.H, J @ dense(wall) @ J @ M),
        "a mass form": (R, K @ dense(density)),
        "a sum with a mass form": (R - S, (K - shifted) @ dense(density)),
        "a callable": (ft.CallableOperator(G, V, hermitian=True), K @ M),
        "a form alone": (ft.FormOperator(wall), np.linalg.solve(M, dense(wall))),
        "a multiplication": (W / 100, projected / 100),
    }


@pytest.mark.slow
def test_every_cyclic_permutation_keeps_the_eigenvalues():
    for name, (F, matrix) in operators().items():
        truth = np.arcsinh(300 * np.abs(np.linalg.eigvals(matrix))).sum()
        exact, sampled = (
            ft.trace(300 * F, function=lambda x: np.arcsinh(abs(x)), seed=0, **options)
            for options in ({"method": "exact"}, {"products": 100})
        )
        assert exact.value == pytest.approx(truth, rel=1e-9), name
        assert_covers(sampled, truth, 0.1)


def test_sensors_take_one_product_each():
    V = square(7)
    P = ft.PointEvaluation(V, SENSORS)
    B, G = 1e3 * P @ laplace_inverse(V), laplace_inverse(V)
    units = [Function(P.codomain, val=unit.astype(PETSc.ScalarType)) for unit in np.eye(20)]
    matrix = np.array([(B @ B.H)(unit).dat.data_ro.real for unit in units])
    truth, noise = np.linalg.slogdet(np.eye(20) + matrix)[1], ft.Multiplication(1e6, P.codomain)
    for F in (B.H @ B, B @ B.H, G @ P.H @ noise @ P @ G, 1e6 * G @ G @ P.H @ P):
        found = ft.trace(F, function=np.log1p)
        assert found.value == pytest.approx(truth, rel=1e-10) and found.products == 20


def test_the_reference_log_determinant_and_its_limit():
    def build(mesh):
        return 100 * laplace_inverse(FunctionSpace(mesh, "CG", 2))

    found = ft.trace(build(UnitIntervalMesh(3000)), function=np.log1p, rtol=4e-4, seed=0)
    assert found.value == pytest.approx(LOG_DET, rel=1e-3) and found.products < 400
    meshes = [UnitIntervalMesh(cells) for cells in (10, 20, 40, 80)]
    study = ft.convergence_study(build, meshes, function=np.log1p)
    assert abs(study.extrapolated - LOG_DET) < study.error < 1e-3 * LOG_DET
    study = ft.convergence_study(build, meshes, function=np.log1p, products=60, seed=0)
    assert study.coupling == ("exact", "independent", "independent")
    finest = ft.trace(build(meshes[-1]), function=np.log1p, method="exact").value
    assert_covers(study.estimates[-1], finest)
    found = ft.multilevel_trace(build, meshes, function=np.log1p, seed=0)
    assert_covers(found, finest)


def test_roots_bear_rounding_errors_below_zero():
    G = laplace_inverse(square(7))
    truth = ft.trace(G, method="exact").value
    for F in (G @ G, ft.CallableOperator(G @ G, G.V, hermitian=True)):
        assert_covers(ft.trace(F, function=np.sqrt, method="exact"), truth, 1e-4)
        assert_covers(ft.trace(F, function=np.sqrt, products=150, seed=0), truth, 0.05)
    assert ft.trace(G, function=lambda x: -x * np.log(x)).value > 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"function": np.exp}, r"f\(0\) = 0, not 1.*Subtract"),
        ({"function": np.log}, r"f\(0\) = 0.*log1p"),
        ({"function": math.log1p}, "np.vectorize"),
        ({"function": np.cumsum}, "each entry"),
        ({"function": "log1p"}, "function on NumPy arrays"),
        ({"function": lambda x: np.log1p(-100 * x)}, "not finite on the spectrum"),
        ({"function": lambda x: np.log1p(-100 * x), "products": 30}, "not finite on the spectrum"),
        ({"function": np.log1p, "probes": ft.Matern()}, "white noise"),
        ({"function": np.log1p, "method": "xtrace"}, "method must be"),
    ],
)
def test_bad_functions_are_refused(options, message):
    with pytest.raises(ft.TraceError, match=message):
        ft.trace(laplace_inverse(square(4)), **options)


def test_bad_operators_are_refused():
    V = square(7)
    G, W = laplace_inverse(V), ft.Multiplication(SpatialCoordinate(V.mesh())[0], V)
    for options in ({}, {"products": 40}):
        with pytest.raises(ft.TraceError, match="Hermitian"):
            ft.trace(W @ G, function=np.log1p, **options)
        with pytest.raises(ft.TraceError, match="declared Hermitian"):
            ft.trace(ft.CallableOperator(W @ G, V, hermitian=True), function=np.abs, **options)
        with pytest.raises(ft.TraceError, match="not finite on the spectrum"):
            ft.trace(G - 30 * G @ G, function=np.sqrt, **options)
        with pytest.raises(ft.TraceError, match="declared positive"):
            ft.trace(ft.CallableOperator(-G, V, positive=True), function=np.abs, **options)
    with pytest.raises(ft.TraceError, match="no function="):
        ft.density_of_states(V, 1, sigma=1, function=np.log1p)
    with pytest.raises(ft.TraceError, match="limit is 5,000"):
        ft.trace(laplace_inverse(square(36)), function=np.tanh, method="exact")
    with pytest.raises(ft.TraceError, match="not finite.*nullspace="):
        ft.OperatorFunction(stiffness(V), lambda x: x**-0.5)
    with pytest.raises(ft.TraceError, match="Hermitian form"):
        ft.OperatorFunction(
            stiffness(V) + inner(TrialFunction(V).dx(0), TestFunction(V)) * dx, heat
        )


def test_a_checkpoint_resumes_and_refuses_another_function(tmp_path):
    G, calls = laplace_inverse(square(7)), []

    def failing(f):
        calls.append(None)
        if len(calls) == 50:
            raise KeyboardInterrupt
        return G(f)

    F, path = 100 * ft.CallableOperator(failing, G.V, positive=True), tmp_path / "run.h5"
    options = {"function": np.log1p, "products": 90, "seed": 1}
    with pytest.raises(KeyboardInterrupt):
        ft.trace(F, checkpoint=path, **options)
    resumed, spent = ft.trace(F, checkpoint=path, **options), len(calls) - 50
    assert resumed.value == pytest.approx(ft.trace(F, **options).value, rel=1e-9)
    assert spent < len(calls) - 50 - spent - 20
    for other in (lambda x: np.log1p(1.0001 * x), None):
        with pytest.raises(ft.TraceError, match="another problem"):
            ft.trace(F, checkpoint=path, **options | {"function": other})
    first, second = (
        ft.OperatorFunction(stiffness(G.V), f, walls(G.V)) for f in (heat, lambda x: 1 / x)
    )
    path = tmp_path / "heat.h5"
    assert ft.trace(first, checkpoint=path) == ft.trace(first, checkpoint=path)
    with pytest.raises(ft.TraceError, match="another problem"):
        ft.trace(second, checkpoint=path)


def test_the_reference_heat_trace():
    V = square(16, 4)
    found = ft.trace(ft.OperatorFunction(stiffness(V), heat, walls(V)))
    assert found.value == pytest.approx(HEAT_TRACE, rel=1e-5)
    assert found.method == "exact" and not found.products and found.error < 1e-6 * HEAT_TRACE


def pencils(V):
    u, v, x = TrialFunction(V), TestFunction(V), SpatialCoordinate(V.mesh())
    a, constants = stiffness(V), VectorSpaceBasis(constant=True, comm=V.comm)
    well = a - 3e4 * exp(-300 * ((x[0] - 0.3) ** 2 + x[1] ** 2)) * inner(u, v) * dx
    return {
        "Dirichlet rows": (a, lambda x: 1, walls(V), {}),
        "a zero eigenvalue": (a, np.sqrt, [], {}),
        "a null space": (a, lambda x: x**-1.0, [], {"nullspace": constants}),
        "a null space and a growing f": (a, lambda x: 1 + np.sqrt(x), [], {"nullspace": constants}),
        "Steklov and a growing f": (a, lambda x: 1 + x, [], {"mass": inner(u, v) * ds(2)}),
        "a deep well": (well, lambda x: expit((100 - x) / 20), [], {}),
        "a negative form": (-a, lambda x: heat(-x), [], {}),
        "complex values": (a, lambda x: heat(x + 1j * x), walls(V), {}),
        "Steklov": (a, lambda x: heat(30 * x), [], {"mass": inner(u, v) * ds(2)}),
    }


def test_functions_of_pencils():
    for name, (a, f, bcs, options) in pencils(square(4)).items():
        values = eigenpairs(a, bcs, options.get("mass"))[0]
        truth = np.sum(f(values[values != 0] if "nullspace" in options else values + 0.0))
        truth = len(values) if name == "Dirichlet rows" else truth
        F = ft.OperatorFunction(a, f, bcs, **options)
        for found in (ft.trace(F), ft.trace(F.H, products=99)):  # Determinants, then solves.
            assert_covers(found, truth, 1e-6)
            truth = np.conj(truth)


def test_the_error_of_an_approximation_reaches_the_end_of_a_chain():
    V = square(4)
    values, vectors = eigenpairs(stiffness(V), walls(V))
    H, near = (
        ft.OperatorFunction(stiffness(V), f, walls(V))
        for f in (lambda x: heat(50 * x), lambda x: heat(50.0000001 * x))
    )
    L = ft.OperatorFunction(stiffness(V), lambda x: x, walls(V))
    weight = SpatialCoordinate(V.mesh())[0]
    seen = np.diag(vectors.conj().T @ mass(V, weight) @ vectors).real
    own = heat(50 * values)
    assert H.positive and H.hermitian
    for F, truth, sharp in [
        (ft.Multiplication(weight, V) @ H, seen @ own, 1e-7),
        (L @ L @ H @ L @ L, values**4 @ own, 0.1),
        (H - near, -own @ np.expm1(-1e-9 * values), 10),
    ]:
        assert_covers(ft.trace(F, products=99), truth, sharp)
        assert_covers(ft.trace(F, products=30, seed=0), truth)
    assert_covers(ft.trace(H, function=np.sqrt), np.sqrt(own).sum(), 1e-2)
    f = Function(V).interpolate(weight)
    wanted = vectors @ (own * (vectors.conj().T @ mass(V) @ f.dat.data_ro))
    assert H(f).dat.data_ro == pytest.approx(wanted, abs=1e-9 * own.max())


def test_a_function_that_grows_warns_where_it_spoils_a_result():
    V = FunctionSpace(UnitIntervalMesh(200), "CG", 2)
    x = SpatialCoordinate(V.mesh())[0]
    low, high = (Function(V).interpolate(sin(k * pi * x)) for k in (1, 350))
    cube = ft.OperatorFunction(stiffness(V), lambda energy: energy**3, walls(V))
    with pytest.warns(ft.TraceWarning, match="may be off by"):
        cube(low)
    free = np.setdiff1d(np.arange(V.dim()), walls(V)[0].nodes)
    A, M = (matrix[np.ix_(free, free)] for matrix in (dense(stiffness(V)), mass(V)))
    truth = np.linalg.matrix_power(np.linalg.solve(M, A), 3) @ high.dat.data_ro[free]
    assert linalg.norm(cube(high).dat.data_ro[free] - truth) < 1e-4 * linalg.norm(truth)
    # What a bounded function damps is small, and no surprise.
    heat = ft.OperatorFunction(stiffness(V), lambda energy: np.exp(-energy / 100), walls(V))
    assert norm(heat(high)) < 1e-8


@pytest.mark.parametrize("cells", [7, 30, 64])
def test_powers_of_a_form(cells):
    V = FunctionSpace(UnitIntervalMesh(cells), "CG", 2)
    values = eigenpairs(stiffness(V), walls(V))[0]
    for power in (3, 4):
        F = ft.OperatorFunction(stiffness(V), lambda x, power=power: x**power, walls(V))
        assert_covers(ft.trace(F), np.sum(values**power), 1e-6)


def test_a_space_with_no_unknown_off_its_walls():
    V = square(1, 1)
    with pytest.warns(ft.TraceWarning, match="exactly zero"):
        found = ft.trace(ft.OperatorFunction(stiffness(V), heat, walls(V)), method="exact")
    assert found.value == 0


def test_a_function_near_underflow():
    V = square(4)
    a = stiffness(V) + inner(TrialFunction(V), TestFunction(V)) * dx
    found = ft.trace(ft.OperatorFunction(a, lambda x: np.exp(-700 * x)))
    assert found.value == pytest.approx(np.exp(-700), rel=1e-6, abs=0) and found.error > 0
    c = Constant(2.0)
    tiny = ft.OperatorFunction(a, lambda x: 1e-290 * np.exp(-x))
    slope = ft.gradient(c * tiny, c, method="exact").value
    assert slope == pytest.approx(ft.trace(tiny).value, rel=1e-5, abs=0)
    with pytest.raises(ft.TraceError, match="underflows.*Multiply f"):
        ft.OperatorFunction(a, lambda x: np.exp(-700 * x.astype(float)))


def test_it_follows_its_form_and_its_function():
    V, scale, time = square(4), Constant(1.0), Constant(0.01)
    values = eigenpairs(stiffness(V), walls(V))[0]
    F = ft.OperatorFunction(scale * stiffness(V), lambda x: np.exp(-float(time) * x), walls(V))
    for now in (1, 300, -0.2):
        scale.assign(now)
        assert_covers(ft.trace(F), heat(now * values).sum(), 1e-3)
    scale.assign(1)
    times = [0.001, 0.1]
    found = ft.sweep(F, time, times)
    assert found.values == pytest.approx([np.exp(-t * values).sum() for t in times], rel=1e-6)


@pytest.mark.parallel([2, 3])
def test_ranks_and_groups_give_the_serial_traces(shared_path):
    def cases(V):
        G, P = laplace_inverse(V), ft.PointEvaluation(V, SENSORS)
        H = ft.OperatorFunction(stiffness(V), lambda x: heat(1e-3 * x), walls(V))
        return [
            (100 * G, {"function": np.log1p, "products": 40}),
            (G - 30 * G @ G, {"function": np.abs, "products": 40}),
            (P @ G @ P.H, {"function": np.sqrt}),
            (H, {}),
            (G @ H @ G, {"products": 20}),
        ]

    serial, ensemble = cases(square(5, comm=COMM_SELF)), Ensemble(COMM_WORLD, 1)
    truths = [ft.trace(F, function=o.get("function"), method="exact") for F, o in serial]
    spaces = [square(5), FunctionSpace(group_mesh(5, ensemble), "CG", 2)]
    for V, groups in zip(spaces, (None, ensemble), strict=True):
        for index, ((F, options), truth) in enumerate(zip(cases(V), truths, strict=True)):
            path = shared_path / f"{V.comm.size} {index}.h5" if index in (0, 3) else None
            found = ft.trace(F, seed=0, ensemble=groups, checkpoint=path, **options)
            assert COMM_WORLD.allgather(found) == [found] * COMM_WORLD.size
            assert abs(found.value - truth.value) < 3 * (found.error + truth.error)
            assert found.error < 0.5 * truth.value


@pytest.mark.parallel(3)
def test_a_rank_without_cells_and_errors_on_every_rank():
    V, values = square(1), eigenpairs(stiffness(square(1, comm=COMM_SELF)))[0]
    H = ft.OperatorFunction(stiffness(V), heat)
    assert_covers(ft.trace(H), heat(values).sum(), 1e-6)
    for options in ({}, {"products": 8}):
        assert_covers(
            ft.trace(H, function=np.log1p, seed=0, **options), np.log1p(heat(values)).sum()
        )
    with pytest.raises(ft.TraceError, match="sharp step"):
        ft.OperatorFunction(stiffness(V), lambda x: x < 30)
