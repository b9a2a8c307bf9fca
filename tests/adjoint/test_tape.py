"""Traces and F(f) on the tape of firedrake.adjoint."""

import numpy as np
import pytest
from firedrake import *
from firedrake.adjoint import (
    Control,
    ReducedFunctional,
    minimize,
    pause_annotation,
    stop_annotating,
    taylor_test,
)

import fem_trace as ft
from tests.truth import ROOT


def rate(J, control, size=0.3):
    with stop_annotating():
        step = Function(control.function_space())
        step.dat.data_wo[...] = size * np.random.default_rng(0).uniform(size=step.dat.data_ro.shape)
        return taylor_test(ReducedFunctional(J, Control(control)), control, step)


@pytest.mark.real_only
@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("options", [{}, {"products": 10}, {"method": "exact"}, {"rtol": 1e-9}])
def test_a_control_reaches_the_trace_through_earlier_steps(p, tape, options):
    design = Function(p.k.function_space()).assign(0.5)
    p.k.interpolate(exp(design))
    p.w.interpolate(1 + design**2)
    before = len(tape.get_blocks())
    estimate = ft.trace(p.W @ p.G @ p.W, **options)
    assert "±" in f"{estimate} {estimate:.3f}" and estimate.error < 0.5 * float(estimate)
    assert len(tape.get_blocks()) == before + 1
    J = (2 * estimate).value ** 2 + 0.1 * assemble(design**2 * dx)
    assert rate(J, design) > 1.95
    assert ReducedFunctional(J, Control(design))(design) == pytest.approx(J, rel=1e-10)


@pytest.mark.real_only
def test_replays_leave_the_data_as_they_are(p, tape):
    controls = [Control(p.c), Control(p.k)]
    J = ReducedFunctional(ft.trace(p.F, products=12, seed=0).value, controls)
    pause_annotation()
    new, old = [Constant(3.0), Function(p.k.function_space()).assign(2)], p.k.dat.data_ro.copy()
    value, slopes = J(new), J.derivative()
    assert float(p.c) == 2 and np.array_equal(p.k.dat.data_ro, old)
    p.c.assign(3), p.k.assign(2)
    direct = ft.gradient(p.F, [p.c, p.k], products=12, seed=0)
    assert value == pytest.approx(direct[0].trace.value, rel=1e-10)
    assert float(slopes[0]) == pytest.approx(direct[0].value)
    assert slopes[1].dat.data_ro == pytest.approx(direct[1].values)


@pytest.mark.real_only
@pytest.mark.parallel([1, 2])
def test_an_application(p, tape):
    f = Function(p.V).interpolate(p.x[0])
    result = (p.c * p.G @ p.W + p.W)(f)
    J = assemble(result**4 * dx) + assemble(p.G(result) * dx)
    assert min(rate(J, control) for control in (f, p.k, p.w)) > 1.95


@pytest.mark.real_only
def test_a_moving_mesh(p, tape):
    move = Function(p.X.function_space())
    p.X.assign(p.X + move)
    J = ft.trace(p.F, products=10, seed=0).value + assemble(p.G(Function(p.V).assign(1)) * dx)
    assert rate(J, move, 0.1) > 1.95


@pytest.mark.real_only
def test_minimize(p, tape):
    """tr G / s + s is least at s = √tr G."""
    size = Function(FunctionSpace(p.mesh, "R", 0)).assign(1)
    J = ft.trace(p.G / size, method="exact").value + assemble(size * dx)
    pause_annotation()
    best = minimize(ReducedFunctional(J, Control(size)), bounds=(0.1, 2), tol=1e-12)
    assert float(best) == pytest.approx(ft.trace(p.G, method="exact").value ** 0.5, rel=1e-5)


@pytest.mark.real_only
def test_what_cannot_be_taped_says_so(p, tape):
    with pytest.warns(ft.TraceWarning) as caught:  # It also warns of the probes' bias.
        ft.trace(p.F, probes=ft.Matern(0.3), products=30, seed=0)
    assert any("smooth probes= is not taped" in str(item.message) for item in caught)
    with pytest.warns(ft.TraceWarning, match="complex trace is not taped"):
        ft.trace(ft.Resolvent(p.a, (1, 1)), products=6)
    with pytest.warns(ft.TraceWarning, match="CallableOperator"):
        ft.trace(ft.CallableOperator(lambda f: f, p.V, hermitian=True) @ p.G, products=6)
    time = Constant(0.1)
    J = ft.trace(ft.OperatorFunction(p.a, lambda s: np.exp(-float(time) * s)), products=6).value
    with pytest.raises(ft.TraceError, match="inside the f"):
        ReducedFunctional(J, Control(time)).derivative()


@pytest.mark.slow
def test_inner_work_stays_off_the_tape(p, tape):
    V = FunctionSpace(ft.read_mesh(ROOT / "meshes" / "disk.msh"), "CG", 2)
    ft.power_operator(V, 3, permittivity={1: 2}, source=1).hermitian  # noqa: B018
    ft.Matern(0.5).sample(p.V, 1), ft.Matern(0.5).smooth(p.G / (p.w * dx))
    sensor = ft.PointEvaluation(p.V, [(0.5, 0.5)])
    assert (sensor.H @ sensor).positive
    ft.gradient(p.F, p.k, products=6)
    for call in (
        lambda: ft.spectrum(p.F, 1),
        lambda: ft.diagonal(p.F, products=30),
        lambda: ft.sweep(p.F, p.c, [1, 2]),
        lambda: ft.density_of_states(p.V, 10, sigma=5),
    ):
        with pytest.warns(ft.TraceWarning, match="is not taped"):
            call()
    assert not tape.get_blocks()


@pytest.mark.complex_only
def test_a_complex_build_has_no_tape(p, tape):
    for call in (lambda: ft.trace(p.F, products=6), lambda: p.G(Function(p.V))):
        with pytest.warns(ft.TraceWarning, match="only where PETSc is real"):
            call()
    assert not tape.get_blocks()
