import math

import numpy as np
import pytest
from firedrake import *
from scipy.integrate import quad

import fem_trace as ft
from fem_trace.analysis.integral.on_arrays import on_arrays
from tests.physics import kirchhoff
from tests.resonators import cavity_integral, eigenvalues, leaky_cavity, line, resolvent_power
from tests.truth import assert_covers, laplace_inverse, stiffness, walls


def check(found, truth, rtol):
    assert found.converged and not found.obstacle
    assert_covers(found, truth)
    assert found.error <= rtol * abs(found.value)


def squared_resolvent_integral(values, low, high):
    return np.sum(1 / (values - high) - 1 / (values - low))


def test_a_smooth_trace():
    F, z, _ = resolvent_power(V := line(), 2)
    found = ft.integrate(F, z, (-50, 9), rtol=1e-7, seed=0)
    check(found, squared_resolvent_integral(eigenvalues(V), -50, 9), 1e-7)
    assert len(found.nodes) < 20 and z.values() == 0
    assert np.trapezoid(found.integrand, found.parameters) == pytest.approx(found.value, rel=1e-2)
    assert isinstance(found, ft.Estimate) and (found / 59).value == found.value / 59


@pytest.mark.parametrize("source", [(0.1, 0.3), (0.55, 0.9)], ids=["inside", "outside"])
def test_a_narrow_resonance_is_found(source):
    F, omega, truth, poles = leaky_cavity(line(), 4000, 0, source)
    assert np.max(poles.real / abs(2 * poles.imag), where=poles.real < 6, initial=0) > 1e6
    found = ft.integrate(F, omega, (1, 6), rtol=1e-4, seed=0)
    check(found, cavity_integral(truth, poles, 1, 6), 1e-4)
    assert len(found.nodes) < 30


def test_a_resonance_counts_where_the_weight_is_small():
    """The source is behind the barrier, so almost nothing leaves except at the resonance."""
    F, omega, truth, poles = leaky_cavity(line(), 4000, 0, (0.1, 0.3))
    found = ft.integrate(F, omega, (1, 6), exp(-5 * omega), seed=0)
    check(found, cavity_integral(truth, poles, 1, 6, lambda w: np.exp(-5 * w)), 1e-2)


TABLE = np.linspace(-20, 5, 501), np.random.default_rng(0).uniform(size=501)
WEIGHTS = {
    "filter": (lambda z: (z > -3) & (z < -2.999), [-3, -2.999]),
    "line": (lambda z: np.exp(-(((z + 3) / 1e-4) ** 2)), -3 + 1e-4 * np.arange(-8, 9)),
    "table": (lambda z: np.interp(z, *TABLE), TABLE[0]),
    "phase": (lambda z: np.exp(2j * z), np.arange(-20, 6)),
}


@pytest.mark.parametrize("name", WEIGHTS)
def test_weights(name):
    (F, z, truth), (weight, edges) = resolvent_power(line(), 2), WEIGHTS[name]
    points, factors = np.polynomial.legendre.leggauss(12)
    widths = np.diff(edges)[:, None] / 2
    places = (np.array(edges)[:-1, None] + widths * (points + 1)).ravel()
    exact = (widths * factors).ravel() @ (weight(places) * truth(places))
    check(ft.integrate(F, z, (-20, 5), weight, rtol=1e-6, seed=0), exact, 1e-6)


def test_a_line_in_a_weight_of_ufl_may_have_any_width():
    F, z, truth = resolvent_power(line(), 2)
    weight = 1e-9 + conditional(And(real(z) > 2**-10, real(z) < 2**-10 + 2**-28), 1, 0)
    exact = 1e-9 * squared_resolvent_integral(eigenvalues(F.V), -20, 5) + truth([2**-10])[0] / 2**28
    check(ft.integrate(F, z, (-20, 5), weight, rtol=1e-4, seed=0), exact, 1e-4)


FACTORS = {
    "jump": (lambda p: conditional(real(p) < 0.47, 1, 2), 1.53),
    "kink": (lambda p: abs(p - 0.47), (0.47**2 + 0.53**2) / 2),
    "gate": (lambda p: conditional(real(abs(p - 0.4)) < 1e-7, 1e7, 1), 3 - 2e-7),
    "spike": (lambda p: 1 + 1e7 * exp(-1e14 * (p - 0.4) ** 2), 1 + math.sqrt(math.pi)),
    "gaussian": (lambda p: exp(-1e6 * (p - 0.4) ** 2), math.sqrt(math.pi) / 1e3),
    "line": (lambda p: 1 + 1e6 / (1 + 1e12 * (p - 0.4) ** 2), 1 + np.arctan([4e5, 6e5]).sum()),
    "undefined at a bound": (lambda p: 1 / sqrt(p), 2),
    "cancelling": (lambda p: sin(7 * p) - 0.035, (1 - math.cos(7)) / 7 - 0.035),
}
DEAR = sorted(FACTORS.keys() - {"jump", "line"})


@pytest.mark.parametrize(
    "name", ["jump", "line", *(pytest.param(name, marks=pytest.mark.slow) for name in DEAR)]
)
def test_what_hides_between_nodes_is_seen(name):
    V, p, (factor, exact) = line(8), Constant(0.3), FACTORS[name]
    found = ft.integrate(laplace_inverse(V) * factor(p), p, (0, 1), rtol=1e-3)
    check(found, exact * np.sum(1 / eigenvalues(V)), 1e-3)
    assert len(found.nodes) < 100


def test_sampled_nodes_and_iterative_solves():
    parameters = {"ksp_type": "cg", "pc_type": "icc"}
    F, z, _ = resolvent_power(V := line(100), 2, solver_parameters=parameters)
    found = ft.integrate(F, z, (-40, 5), method="xnystrace", products=100, seed=0)
    check(found, squared_resolvent_integral(eigenvalues(V), -40, 5), 1e-2)
    assert found.method == "xnystrace" and found.settings["rtol"] == 1e-2


def test_a_real_function_as_the_parameter():
    V = line(8)
    R = Function(FunctionSpace(V.mesh(), "R", 0), name="shift")
    found = ft.integrate(ft.Resolvent(stiffness(V), R, walls(V)), R, (0, 9), 2, method="exact")
    check(found, 2 * np.log(eigenvalues(V) / (eigenvalues(V) - 9)).sum(), 1e-2)
    assert str(found).startswith("Integral over shift from 0 to 9: ")


@pytest.mark.complex_only
def test_a_complex_trace():
    V, z = line(), Constant(0.0)
    found = ft.integrate(ft.Resolvent(stiffness(V), z + 1e-5j, walls(V)), z, (0, 60), rtol=1e-5)
    shifted = eigenvalues(V) - 1e-5j
    check(found, np.sum(np.log(shifted) - np.log(shifted - 60)), 1e-5)
    assert len(found.plot().lines) == 3


@pytest.mark.parametrize("power", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_a_real_pole_gives_no_interval(power):
    F, z, _ = resolvent_power(line(8), power)
    with pytest.warns(ft.TraceWarning, match="no finite interval.*singular near parameter = 9.8"):
        found = ft.integrate(F, z, (0, 20), seed=0)
    assert found.error == math.inf and not found.converged


@pytest.mark.slow
def test_a_divergence_at_a_bound_gives_no_interval():
    p = Constant(1.0)
    with pytest.warns(ft.TraceWarning, match="no finite interval"):
        assert ft.integrate(laplace_inverse(line(8)) / p, p, (0, 1)).error == math.inf


@pytest.mark.slow
def test_a_missed_tolerance_is_reported(monkeypatch):
    F, z, _ = resolvent_power(V := line(), 2)
    with pytest.warns(ft.TraceWarning, match="did not converge.*products="):
        found = ft.integrate(F, z, (-50, 5), rtol=1e-6, products=30, method="hutchinson", seed=0)
    assert not found.converged and "NOT CONVERGED" in str(found)
    assert_covers(found, squared_resolvent_integral(eigenvalues(V), -50, 5))
    G = laplace_inverse(line(8))
    with pytest.warns(ft.TraceWarning, match="too near zero.*atol="):
        ft.integrate(G * z, z, (-1, 1))
    assert abs(ft.integrate(G * z, z, (-1, 1), atol=1e-9).value) < 1e-9
    monkeypatch.setattr("fem_trace.numerics.integration.greedy.MAX_NODES", 8)
    F, omega, *_ = leaky_cavity(line(), 4000)
    with pytest.warns(ft.TraceWarning, match="no finite interval.*nodes are the limit"):
        assert ft.integrate(F, omega, (1, 30), seed=0).error == math.inf


@pytest.mark.slow
def test_user_code_is_integrated_with_a_warning():
    V, p = line(3), Constant(0.0)
    stairs = ft.CallableOperator(
        lambda f: Function(V).assign(int(1 + 3 * p.values()[0].real) * f), V
    )
    with pytest.warns(ft.TraceWarning, match="not known to be smooth"):
        check(ft.integrate(stairs, p, (0, 0.9)), V.dim() * 1.7, 1e-2)


def test_resuming_saving_and_loading(tmp_path, monkeypatch):
    F, omega, truth, poles = leaky_cavity(line(), 300)
    options = {"checkpoint": tmp_path / "integral.h5", "rtol": 1e-3}
    whole = ft.integrate(F, omega, (1, 9), rtol=1e-3, seed=1)

    def stop(job, done, total):
        if job.name == "integral" and done == 9:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("fem_trace.runtime.job.Job.show", stop)
        ft.integrate(F, omega, (1, 9), seed=1, **options)
    assert omega.values() == 1
    resumed = ft.integrate(F, omega, (1, 9), **options)
    assert resumed.value == pytest.approx(whole.value, rel=1e-9)
    assert resumed.factorizations < whole.factorizations - 5
    weighted = ft.integrate(F, omega, (1, 9), np.sqrt, **options)
    check(weighted, cavity_integral(truth, poles, 1, 9, np.sqrt), 1e-3)
    assert weighted.factorizations < 6
    with pytest.raises(ft.TraceError, match="another problem: its bounds"):
        ft.integrate(F, omega, (1, 8), **options)
    ft.save(whole, tmp_path / "integral.json")
    loaded = ft.load(tmp_path / "integral.json")
    assert loaded == whole and str(loaded) == str(whole)
    assert np.array_equal(loaded.plot().lines[0].get_ydata(), whole.integrand)


@pytest.mark.parametrize("option", ["mesh_error", pytest.param("adapt", marks=pytest.mark.slow)])
def test_the_integral_for_the_pde(option, tmp_path):
    F, z, _ = resolvent_power(line(8), 2)
    rtol = {"mesh_error": 1e-3, "adapt": 1e-6}[option]
    found = ft.integrate(F, z, (-20, 5), rtol=rtol, seed=0, **{option: True})
    exact = (np.pi * np.arange(1, 10**5)) ** 2
    check(found, squared_resolvent_integral(exact, -20, 5), rtol)
    assert_covers(found.discrete, squared_resolvent_integral(eigenvalues(F.V), -20, 5))
    assert found.mesh_error > 0 and z.values() == 0 and "for the PDE" in str(found)
    ft.save(found, tmp_path / "integral.json")
    assert str(ft.load(tmp_path / "integral.json")) == str(found)


@pytest.mark.slow
def test_planck_from_zero_while_the_pml_changes():
    """The PML takes other Constants at every low frequency, and at zero there is no operator."""
    V, omega = FunctionSpace(PeriodicRectangleMesh(3, 48, 0.3, 4, "x"), "CG", 3), Constant(1.0)
    y = SpatialCoordinate(V.mesh())[1]
    film = Function(FunctionSpace(V.mesh(), "DG", 0))
    film.interpolate(conditional(abs(y - 2) < 0.25, 1, 0))
    pml = ft.PML([(0, 0.3), (1, 3)])
    F = ft.power_operator(V, omega, permittivity=(1 + 7 * film, 0.3 * film), source=film, pml=pml)

    def planck(w):
        return w / np.expm1(w)

    found = ft.integrate(F, omega, (0, 3), planck, rtol=1e-3, seed=0)
    exact = quad(lambda w: planck(w) * kirchhoff.film(w, 8 + 0.3j, [0], False).sum(), 0, 3)[0]
    assert found.converged and found.value == pytest.approx(exact, rel=1e-3)
    assert len(found.nodes) < 100


def test_ufl_on_arrays():
    p, c, values = Constant(0.0), Constant([2.0, 3.0]), np.linspace(0.1, 0.9, 5)
    for expression in (
        dot(c * p, c) ** 0.5 / ln(1 + p) + bessel_J(1, p) * atan(p),
        conditional(And(real(p) > 0.4, real(c[0]) < 3), tanh(p), max_value(real(cos(p)), 0.97)),
    ):
        one_by_one = [
            complex(replace(expression, {p: v, c: as_vector([2, 3])})(())) for v in values
        ]
        assert on_arrays(expression, p)(values) == pytest.approx(one_by_one)


def test_bad_input():
    F, z, _ = resolvent_power(V := line(4), 1)
    for arguments, options, message in [
        ((1.0, (0, 1)), {}, "must be a Constant"),
        ((Constant([1, 2]), (0, 1)), {}, "must be a scalar"),
        ((Constant(1.0), (0, 1)), {}, "does not depend"),
        ((z, np.linspace(0, 1, 5)), {}, "must be a pair"),
        ((z, 1), {}, "must be a pair"),
        ((z, (1, 0)), {}, "must rise"),
        ((z, (0, np.inf)), {}, "must be finite"),
        ((z, (0, 1j)), {}, "upper bound must be a finite real"),
        ((z, (1, 1 + 1e-12)), {}, "too close"),
        ((z, (0, 1), [1, 2]), {}, "np.interp"),
        ((z, (0, 1), SpatialCoordinate(V.mesh())[0]), {}, "belongs in F"),
        ((z, (0, 1), math.exp), {}, "NumPy's functions"),
        ((z, (0, 1), lambda p: p[:2]), {}, "a number for each"),
        ((z, (-1, 1), np.log), {}, "not finite at parameter = -"),
        ((z, (0, 1), lambda p: 1 / p), {}, "cannot be integrated near 0"),
        ((z, (0, 1), lambda p: p > 2), {}, "weight is zero"),
        ((z, (0, 1)), {"function": np.log1p}, "no function="),
        ((z, (0, 1)), {"probes": ft.Matern(0.1)}, "no smooth probes="),
    ]:
        with pytest.raises(ft.TraceError, match=message):
            ft.integrate(F, *arguments, **options)


@pytest.mark.parallel([2, 4])
def test_ranks_and_groups_share_the_work(shared_path):
    ensemble = Ensemble(COMM_WORLD, COMM_WORLD.size // 2)
    exact = squared_resolvent_integral(eigenvalues(line(20, COMM_SELF)), -20, 9.8)
    for name, group in (("groups", ensemble), ("ranks", None)):
        V, z = line(20, group.comm if group else COMM_WORLD), Constant(0.0)
        F = ft.Resolvent(stiffness(V), z, walls(V)) ** 2
        options = {"ensemble": group, "checkpoint": shared_path / f"{name}.h5"}
        found = ft.integrate(F, z, (-20, 9.8), rtol=1e-6, **options)
        check(found, exact, 1e-6)
        assert len(set(COMM_WORLD.allgather(str(found)))) == 1
