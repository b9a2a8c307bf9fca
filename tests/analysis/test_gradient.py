"""Gradients against dense derivatives, and against differences of traces with the same seed."""

import numpy as np
import pytest
from firedrake import *
from hypothesis import given, settings
from hypothesis import strategies as st

import fem_trace as ft
from fem_trace.spaces.scalar_type import COMPLEX
from tests.pictures import assert_map, error_bars
from tests.truth import ROOT, dense, green, group_mesh, mass


class Plate:
    """A few forms with three controls, shared by the tests so that they compile once."""

    def __init__(self, mesh=None):
        self.mesh = mesh = mesh or UnitSquareMesh(4, 4)
        self.V = V = FunctionSpace(mesh, "CG", 2)
        self.u, self.v = u, v = TrialFunction(V), TestFunction(V)
        self.x = x = SpatialCoordinate(mesh)
        self.c, self.X = Constant(2.0), mesh.coordinates
        self.k = Function(FunctionSpace(mesh, "CG", 1)).interpolate(1 + x[0])
        self.w = Function(FunctionSpace(mesh, "DG", 0)).interpolate(1 + x[1])
        self.a = (self.k * inner(grad(u), grad(v)) + self.c * inner(u, v)) * dx
        self.bcs = [DirichletBC(V, 0, 1)]
        self.G, self.W = ft.SolutionOperator(self.a, self.bcs), ft.Multiplication(self.w, V)
        self.F = self.W @ self.G.H @ self.G @ self.W


def difference(control, function, h=1e-5):
    """Return a random direction, and the central difference of a function along it."""
    rng, old = np.random.default_rng(0), [dat.data_ro.copy() for dat in control.dat]
    direction, values = [rng.uniform(0.2, 1, part.shape) for part in old], []
    for step in (h, -h, 0):
        for dat, start, part in zip(control.dat, old, direction, strict=True):
            dat.data_wo[...] = start + step * part
        values.append(function().real if step else None)
    return direction, (values[0] - values[1]) / (2 * h)


def along(gradient, direction):
    """Return the derivative in a direction from `difference`."""
    if not isinstance(gradient.value, Cofunction):
        return np.sum(gradient.value * direction[0])
    pairs = zip(gradient.value.dat, direction, strict=True)
    own = sum(np.sum(dat.data_ro.real * part) for dat, part in pairs)
    real = gradient.value.ufl_element().family() == "Real"
    return own if real else gradient.value.comm.allreduce(own)


def assert_consistent(F, *controls, **options):
    """Check that the sampled gradient is the derivative of the sampled trace."""
    options = {"products": 14, "seed": 1} | options
    gradients = ft.gradient(F, list(controls), **options)
    assert gradients[0].trace.value == pytest.approx(ft.trace(F, **options).value, rel=1e-12)
    for control, gradient in zip(controls, gradients, strict=True):
        direction, slope = difference(control, lambda: ft.trace(F, **options).value)
        assert along(gradient, direction) == pytest.approx(slope, rel=2e-6)


def assert_exact(F, control, truth=None, **options):
    """Check a gradient against differences of `truth`, which by default is the exact trace."""
    gradient = ft.gradient(F, control, **options or {"method": "exact"})
    direction, slope = difference(control, truth or (lambda: ft.trace(F, products=9999).value))
    assert along(gradient, direction) == pytest.approx(slope, rel=1e-6)
    assert gradient.error < 1e-6 * gradient.norm


def l2_distance(first, second):
    return norm(assemble(first.value - second.value).riesz_representation())


def test_against_dense_matrices():
    p = Plate()

    def truth():
        K = green(p.a, p.bcs)
        return np.trace(K.conj().T @ mass(p.V) @ K @ mass(p.V, p.w**2))

    for control in (p.c, p.k, p.w, p.X):
        assert_exact(p.F, control, truth)
    K, M = green(p.a, p.bcs), dense(inner(p.u, p.v) * dx)
    found = ft.gradient(p.G, p.c, method="exact")
    assert type(found.value) is float
    assert found.value == pytest.approx(-np.trace(K @ M @ K @ M).real, rel=1e-11)


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("method", ["hutchinson", "conthutch++", "nystrom++", "xtrace", "auto"])
def test_the_estimate_itself_is_differentiated(method):
    p = Plate()
    assert_consistent(p.F, p.c, p.k, p.w, p.X, method=method)


@pytest.mark.parametrize("options", [{}, {"max_sketch": 4}, {"method": "conthutch++"}])
def test_sums_scalars_and_integrals(options):
    p = Plate()
    F = (p.c * p.G @ p.W + p.W @ p.G / p.c**2) @ p.G / (p.w * dx)
    assert_consistent(F, p.c, p.k, p.w, p.X, **options)
    assert_consistent(p.F, p.w, max_sketch=4)


def test_shifts_filters_and_functions():
    p, energy, width = Plate(), Constant(20.0), Constant(6.0)
    density = p.w * inner(p.u, p.v) * dx
    window = ft.SpectralFilter(p.a, energy, width * p.c, 3, p.bcs, mass=density)
    assert_consistent(window, energy, width, p.c, p.k, p.w, p.X)
    R = ft.Resolvent(p.a, (energy, width**2), p.bcs)
    assert_consistent((width, p.c) * R.H @ p.W @ R @ window, energy, width, p.k)
    heat = ft.OperatorFunction(p.a, lambda s: np.exp(-0.05 * s), p.bcs)
    K, M = np.linalg.eig(green(p.a, p.bcs) @ mass(p.V))[0].real, ft.gradient(heat, p.c, rtol=1e-6)
    assert M.value == pytest.approx(-0.05 * np.exp(-0.05 / K[K > 1e-9]).sum(), abs=M.error)


@pytest.mark.parallel([1, 2])
def test_a_noisy_wall_and_sensors():
    p = Plate()
    wall = p.G @ ft.FormOperator(p.k * inner(p.u, p.v) * ds(2)) @ p.G.H
    assert_consistent(wall, p.k, p.X, products=6)
    assert_exact(wall, p.k, rtol=1e-8)
    sensors = ft.PointEvaluation(p.V, np.random.default_rng(0).uniform(0.1, 0.9, (20, 2))) @ p.G
    weights = Function(sensors.codomain).assign(1)
    F = sensors.H @ ft.Multiplication(weights, sensors.codomain) @ sensors
    assert_consistent(F, weights, p.k)
    weights.dat.data[3:] = 0
    assert_exact(F, weights, products=30, seed=0)
    with pytest.raises(ft.TraceError, match="PointEvaluation.*no derivative"):
        ft.gradient(F, p.X)


def test_a_weight_of_zero_has_a_derivative():
    p = Plate()
    p.w.dat.data[3:] = 0
    for middle in (p.W, ft.FormOperator(p.w * inner(p.u, p.v) * dx)):
        F = p.G @ middle @ p.G
        assert_exact(F, p.w)
        sampled, truth = (ft.gradient(F, p.w, products=n, seed=0) for n in (8, 999))
        assert l2_distance(sampled, truth) < 2 * sampled.error
    assert_consistent(p.F, p.w, products=5)
    zero, truth = Constant(0.0), ft.trace(p.G, method="exact").value
    for method in ("xnystrace", "xtrace", "conthutch++"):
        found = ft.gradient(zero * p.G, zero, products=30, seed=0, method=method)
        assert abs(found.value - truth) < 2 * found.error < 4 * truth


@pytest.mark.slow
def test_a_low_rank_is_exact():
    """No cyclic permutation shows that the rank is 3."""
    p = Plate()
    modes = [Function(p.V).interpolate(f) for f in (p.x[0], p.x[1] ** 2, sin(3 * p.x[0]))]

    def project(f):
        return Function(p.V).assign(sum(assemble(inner(f, mode) * dx) * mode for mode in modes))

    P = ft.CallableOperator(project, p.V, positive=True)
    own_adjoint = ft.CallableOperator(project, p.V, adjoint=project)
    for F in (p.G.H @ P @ p.G, p.G @ P @ p.W, p.G @ own_adjoint @ p.W):
        found, truth = (ft.gradient(F, p.k, products=n, seed=0) for n in (12, 999))
        assert l2_distance(found, truth) < max(found.error, 1e-9 * found.norm) < 1e-5 * found.norm


@pytest.mark.parametrize("products", [18, 30])
def test_an_indefinite_operator_across_an_interface(products):
    """Its rank is 9, that of a line of nodes. So XTrace's sketch just reaches it, or exceeds it."""
    p = Plate()
    p.w.interpolate(conditional(p.x[0] > 0.5, p.x[1] - 0.4, 0))
    source = ft.Multiplication(p.w.copy(deepcopy=True).interpolate(p.x[0] < 0.25), p.V)
    G = ft.SolutionOperator(p.a)
    F = source @ G @ p.W @ G @ source
    truth = ft.gradient(F, p.k, method="exact")
    found = ft.gradient(F, p.k, products=products, method="xtrace", seed=0, confidence=0.999)
    assert l2_distance(found, truth) < found.error < (1e-2 if products == 18 else 1e-9) * found.norm


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("options", [{"method": "exact"}, {"products": 30, "seed": 0}])
def test_an_operator_that_vanishes_has_an_accurate_derivative(options):
    """The two solves differ by rounding, so the operator's relative error is about 1."""
    p, scale = Plate(), Constant(3.0)
    F = scale * ft.SolutionOperator(Constant(3.0) * p.a, p.bcs) - p.G
    truth = ft.trace(p.G, method="exact").value / 3
    found = ft.gradient(F, scale, confidence=0.999, **options)
    assert abs(found.value - truth) < found.error < (1 if "seed" in options else 1e-9) * truth


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["skew", "function"])
def test_a_trace_that_vanishes_has_an_accurate_derivative(kind):
    p, d = Plate(), Constant(0.0)
    if kind == "function":
        moved, fixed = (
            ft.OperatorFunction(form, lambda s: np.exp(-0.05 * s), p.bcs)
            for form in (p.a + d * inner(p.u, p.v) * dx, p.a)
        )
        values = np.linalg.eigvals(green(p.a, p.bcs) @ mass(p.V)).real
        F, truth = moved - fixed, -0.05 * np.exp(-0.05 / values[values > 1e-9]).sum()
    else:
        a = p.a + inner(p.u.dx(0), p.v) * dx
        G, matrix = ft.Resolvent(a, (0, -d), p.bcs), green(a, p.bcs) @ mass(p.V)
        F, truth = (0, -0.5) * (G - G.H), -np.trace(matrix @ matrix).real
    found = ft.gradient(F, d, method="exact")
    assert abs(found.value - truth) < found.error < 1e-5 * abs(truth)


@pytest.mark.slow
def test_symmetries_that_the_control_breaks():
    p, drift, phase = Plate(), Constant([0.0, 0.0]), Constant(0.0)
    G = ft.SolutionOperator(p.a + inner(dot(drift, grad(p.u)), p.v) * dx, p.bcs)
    F = G @ p.W @ G
    assert_exact(F, drift)
    sampled, truth = (ft.gradient(F, drift, products=n, seed=0) for n in (30, 999))
    assert np.linalg.norm(sampled.value - truth.value) < 2 * sampled.error < 1e-3 * truth.norm
    curl = phase * (inner(p.u.dx(0), p.v) - inner(p.u, p.v.dx(0))) * dx
    window = ft.SpectralFilter((p.a, curl), 20, 6, 2, p.bcs)
    assert_exact(window @ ft.Resolvent(p.a, (0, 5), p.bcs) @ p.W, phase)
    if COMPLEX:
        turn, R = ft.Multiplication(exp(1j * phase * p.x[0]), p.V), ft.Resolvent(p.a, 5j, p.bcs)
        assert_exact(R.H @ turn.H @ p.G @ turn @ R @ p.W, phase)


def test_kinks_and_complex_functions():
    p = Plate()
    shifted = p.k - 1.3
    term = abs(shifted) + max_value(real(shifted), 0.1) * exp(conj(p.k))
    term += abs(shifted + 1j) + imag(sin(1j * p.k)) if COMPLEX else 0
    assert_consistent(ft.SolutionOperator(p.a + term * inner(p.u, p.v) * dx) ** 2, p.k)


def test_null_spaces():
    p = Plate()
    constants = VectorSpaceBasis(constant=True, comm=p.mesh.comm)
    stiffness = p.k * inner(grad(p.u), grad(p.v)) * dx
    G = ft.SolutionOperator(stiffness, nullspace=constants)
    assert_consistent(G @ p.W @ G, p.k, p.X)
    G = ft.SolutionOperator(stiffness + p.c * inner(p.u.dx(0), p.v) * dx, nullspace=constants)
    assert_consistent(G.H @ G, p.c)
    p.c.assign(0)
    with pytest.raises(ft.TraceError, match="do not stay in the null space"):
        ft.gradient(ft.SolutionOperator(p.a, nullspace=constants), p.c)


@pytest.mark.parallel([1, 2])
def test_mixed_spaces_and_parts_of_a_control():
    mesh = UnitSquareMesh(3, 3)
    Z = FunctionSpace(mesh, "RT", 1) * FunctionSpace(mesh, "DG", 0)
    (sigma, u), (tau, v) = TrialFunctions(Z), TestFunctions(Z)
    data = Function(FunctionSpace(mesh, "CG", 1) * VectorFunctionSpace(mesh, "DG", 0)).assign(1)
    level = Function(FunctionSpace(mesh, "R", 0)).assign(2)
    a = exp(data[0] * data[1]) * inner(sigma, tau) + inner(u, div(tau)) + inner(div(sigma), v)
    G = ft.SolutionOperator((a - level * data.subfunctions[0] * inner(u, v)) * dx)
    parts = data.subfunctions[0], data.sub(1).sub(0)
    assert_consistent(G.H @ G, data, *parts, level, mesh.coordinates)


@pytest.mark.slow
def test_interior_facets_on_a_moving_mesh():
    mesh = UnitSquareMesh(3, 3)
    V = FunctionSpace(mesh, "DG", 0)
    u, v, h = TrialFunction(V), TestFunction(V), CellDiameter(mesh)
    penalty = (2 + FacetNormal(mesh)("+")[0]) / avg(h) * inner(jump(u), jump(v)) * dS
    assert_consistent(ft.SolutionOperator(penalty + inner(u, v) * ds), mesh.coordinates)


@pytest.fixture(scope="module")
def plate():
    return Plate()


@settings(max_examples=8)
@given(st.integers(-3, 3), st.integers(1, 5), st.integers(1, 3))
def test_scalars_follow_the_product_rule(plate, shift, value, power):
    G, c = plate.G, Constant(value)
    found = ft.gradient((shift + 4 + c) ** power * G / c, c, products=10, seed=0)
    expected = found.trace.value * (power / (shift + 4 + value) - 1 / value)
    assert found.value == pytest.approx(expected, abs=1e-10 * found.trace.value)


@pytest.mark.parametrize("method", ["xnystrace", "xtrace"])
def test_a_tolerance_refers_to_the_gradient(method):
    p = Plate(UnitSquareMesh(8, 8))
    truth = ft.gradient(p.F, p.k, method="exact")
    found = ft.gradient(p.F, p.k, rtol=2e-3, method=method, seed=0, confidence=0.999)
    assert found.converged and found.products > 30 and found.method == method
    assert l2_distance(found, truth) < found.error < 2e-3 * found.norm
    assert found.norm == pytest.approx(norm(found.value.riesz_representation()))
    with pytest.warns(ft.TraceWarning, match="gradient's norm did not converge"):
        assert not ft.gradient(p.F, p.k, rtol=1e-7, products=30, method=method).converged


@pytest.mark.parallel([2, 4])
@pytest.mark.parametrize("options", [{"products": 13}, {"products": 15, "method": "xtrace"}, {}])
def test_an_ensemble_changes_nothing(options):
    ensemble = Ensemble(COMM_WORLD, COMM_WORLD.size // 2)
    p, options = Plate(group_mesh(4, ensemble)), {"seed": 0} | (options or {"method": "exact"})
    controls = [p.c, p.w, p.X]
    shared, alone = (ft.gradient(p.F, controls, ensemble=e, **options) for e in (ensemble, None))
    for first, second in zip(shared, alone, strict=True):
        assert first.values == pytest.approx(second.values, rel=1e-7, abs=1e-9 * second.norm)
        assert first.error == pytest.approx(second.error, rel=1e-5, abs=1e-10)


def test_a_checkpoint_resumes(tmp_path):
    p, options = Plate(), {"seed": 0, "method": "xtrace"}
    ft.gradient(p.F, p.w, products=12, checkpoint=tmp_path / "run.h5", **options)
    resumed = ft.gradient(p.F, p.w, products=20, checkpoint=tmp_path / "run.h5", **options)
    assert resumed.values == pytest.approx(ft.gradient(p.F, p.w, products=20, **options).values)


def test_a_loop_keeps_its_ordering():
    p, matrices = Plate(), set()
    for _ in range(3):
        p.k.dat.data[:] *= 1.5
        assert_consistent(p.G, p.c)
        matrices.add(p.G._solvers._solvers[0]._backends[0])
    assert len(matrices) == 1


@pytest.mark.parallel([1, 2])
def test_printing_plotting_and_saving(shared_path):
    p = Plate()
    for found in ft.gradient(p.F, [p.c, p.k, p.X], products=14, seed=3):
        ft.save(found, shared_path / "gradient.json")
        loaded = ft.load(shared_path / "gradient.json")
        assert str(loaded) == str(found) and "14 products" in str(found)
        assert np.array_equal(loaded.values, found.values) and loaded.trace == found.trace
        assert loaded.seed == 3
        if found.coordinates:
            assert_map(loaded.plot(), found.coordinates, found.density)
        else:
            bars = [[0], [found.value], [found.error]]
            np.testing.assert_allclose(error_bars(loaded.plot()), bars)
        COMM_WORLD.barrier()
    assert "H¹ norm" in str(found) and len(found.values) == 50


def test_what_has_no_derivative_is_refused():
    p, other = Plate(), Constant(1.0)

    def scale(f):
        return f.assign(float(p.c) * f)

    def weighted(weight):
        return p.G @ ft.Multiplication(weight, p.V)

    scaled = ft.CallableOperator(scale, p.V, hermitian=True)
    cases = [
        (p.F, other, "does not depend"),
        (p.F, [p.c, p.k.copy(deepcopy=True)], "does not depend on the control at index 1"),
        (p.F, 2.0, "must be a Constant or a Function"),
        (p.F, p.mesh, "Pass mesh.coordinates"),
        (p.G @ scaled, p.c, "inside a CallableOperator"),
        (p.G @ ft.CallableOperator(scale, p.V), p.k, "no adjoint"),
        (ft.OperatorFunction(p.a, lambda s: 1 / (s + float(p.c))), p.c, "inside the f"),
        (weighted(conditional(real(p.k) < 1.5, 1, p.k)), p.k, "decides a condition"),
        (weighted(sign(real(other))), other, "decides a condition"),
        (weighted(conditional(p.x[0] < 0.5, 1, 2)), p.X, "decides a condition"),
        (sqrt(other - 1) * p.G, other, "finite"),
    ]
    for F, control, message in cases + ([(p.F, Constant(1j), "must be real")] if COMPLEX else []):
        with pytest.raises(ft.TraceError, match=message):
            ft.gradient(F, control, products=8)
    with pytest.raises(ft.TraceError, match="gradient takes white probes"):
        ft.gradient(p.F, p.c, probes=ft.Matern(0.3))


@pytest.mark.slow
def test_the_power_of_a_disk():
    """Against Mie's series. The disk swells with the inner part of its mesh."""
    mesh, permittivity = ft.read_mesh(ROOT / "meshes" / "disk.msh"), Constant(12.0)
    V, X = FunctionSpace(mesh, "CG", 3), mesh.coordinates
    F = ft.power_operator(V, np.pi, permittivity={1: (permittivity, 1.0)}, source=1)
    material, shape = ft.gradient(F, [permittivity, X], rtol=1e-4, seed=0)
    points = X.dat.data_ro.real
    fading = np.clip((0.9 - np.linalg.norm(points, axis=1, keepdims=True)) / 0.4, 0, 1)
    assert material.value == pytest.approx(-0.007710235, rel=1e-3)
    assert along(shape, [2 * points * fading]) == pytest.approx(-0.1366791, rel=1e-3)
