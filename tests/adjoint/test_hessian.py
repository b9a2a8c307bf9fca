"""HessianOperator against the Hessians that forms give, and functions of operators on the tape."""

import numpy as np
import pytest
from firedrake import *
from firedrake.adjoint import *

import fem_trace as ft
from tests.inverse import Plate
from tests.truth import assert_covers, mass, square, walls


def darcy(V):
    """Tape a misfit of the solution of a nonlinear PDE, and return it with its parts."""
    x, v = SpatialCoordinate(V.mesh()), TestFunction(V)
    m, u = Function(V).interpolate(x[0]), Function(V)
    residual = (exp(m) * inner(grad(u), grad(v)) + inner(u**3 - 10, v)) * dx(degree=4)
    solve(residual == 0, u, bcs=walls(V), solver_parameters={"snes_rtol": 1e-13})
    misfit = assemble(50 * (u - x[1]) ** 2 * dx)
    return ReducedFunctional(misfit, Control(m)), residual, u, m


@pytest.mark.real_only
@pytest.mark.parallel(2)
def test_the_gauss_newton_hessian(tape):
    V = square(3, 1)
    functional, residual, u, m = darcy(V)
    pause_annotation()
    H = ft.HessianOperator(functional, gauss_newton=True)
    G = ft.SolutionOperator(derivative(residual, u), walls(V))
    J = 10 * G @ ft.FormOperator(derivative(residual, m))
    for shift in (0, 0.5):
        functional(m.assign(m + shift))
        solve(residual == 0, u, bcs=walls(V), solver_parameters={"snes_rtol": 1e-13})
        functional.derivative()  # This leaves the adjoint solution of the full Hessian on the tape.
        for analysis in (
            lambda F: ft.trace(F, function=np.log1p),
            lambda F: ft.trace((1 + F) ** -1),
        ):
            assert_covers(analysis(H), analysis(J.H @ J).value, sharp=1e-8)
    assert H.positive


@pytest.mark.slow
@pytest.mark.real_only
def test_the_full_hessian_is_the_derivative_of_the_gradient(tape):
    V = square(3, 1)
    functional, _, _, m = darcy(V)
    pause_annotation()
    full, partial = (ft.HessianOperator(functional, flag) for flag in (False, True))
    direction = Function(V).interpolate(cos(3 * SpatialCoordinate(V.mesh())[1]))
    both = (full - partial)(direction), full(direction), partial(direction)
    assert 0.1 * norm(both[1]) < norm(both[0]) and errornorm(both[1] - both[2], both[0]) < 1e-10
    gradients = []
    for step in (1e-4, -1e-4):
        functional(assemble(m + step * direction))
        gradients.append(functional.derivative().dat.data_ro.copy())
    expected = np.linalg.solve(mass(V), gradients[0] - gradients[1]) / 2e-4
    assert np.allclose(both[1].dat.data_ro, expected, rtol=1e-5, atol=1e-6)
    assert full.hermitian and not full.positive
    with pytest.raises(ft.TraceError, match="on the tape of a HessianOperator"):
        ft.gradient(ft.Multiplication(m, V) @ full, m)


@pytest.mark.slow
@pytest.mark.real_only
def test_time_steps_and_several_controls(tape):
    V = square(3, 1)
    u, v = TrialFunction(V), TestFunction(V)
    start, source, state = Function(V), Function(V), Function(V)
    form, misfit = (inner(u, v) + 0.1 * inner(grad(u), grad(v))) * dx, 0
    old = Function(V).assign(start)
    problem = LinearVariationalProblem(form, inner(old + source, v) * dx, state)
    solver = LinearVariationalSolver(problem)
    for _ in range(2):
        solver.solve()
        old.assign(state)
        misfit += assemble((state - 1) ** 2 / 2 * dx)
    functional = ReducedFunctional(misfit, [Control(start), Control(source)])
    pause_annotation()
    G = ft.SolutionOperator(form)
    expected = sum(ft.trace(B.H @ B).value for B in (G, G**2, G, G + G**2))
    for flag in (False, True):
        assert_covers(ft.trace(ft.HessianOperator(functional, flag)), expected, sharp=1e-8)


@pytest.mark.real_only
def test_functionals_without_a_hessian_in_l2_are_refused(tape):
    V = square(3, 1)
    m, number = Function(V), Function(FunctionSpace(V.mesh(), "R", 0))
    value = assemble(number * m**2 * dx)
    for arguments, message in [
        ((ReducedFunctional(value, Control(number)),), "controls that are fields"),
        ((ReducedFunctional(value, Control(m)), True), "needs a solve"),
        ((value,), "takes a ReducedFunctional"),
    ]:
        with pytest.raises(ft.TraceError, match=message):
            ft.HessianOperator(*arguments)


@pytest.mark.complex_only
def test_a_complex_build_is_refused():
    with pytest.raises(ft.TraceError, match="needs a real build"):
        ft.HessianOperator(None)


@pytest.mark.slow
@pytest.mark.real_only
def test_criteria_of_a_design_on_the_tape(tape):
    plate = Plate("sensors", UnitSquareMesh(3, 3), noise=1e-2)
    control = plate.conductivity
    direction = Function(control.function_space())
    direction.dat.data[:] = 1 + np.cos(np.arange(direction.dat.data.size))
    source = Function(plate.V).assign(1)
    for value in (
        np.sqrt(ft.trace(plate.H, function=np.log1p)).value,
        np.log(ft.trace(plate.posterior(), method="exact")).value,
        assemble(plate.posterior(-0.5)(source) ** 2 * dx),
    ):
        assert taylor_test(ReducedFunctional(value, Control(control)), control, direction) > 1.9
