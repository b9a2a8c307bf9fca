import numpy as np
import pytest
from firedrake import *

import fem_trace as ft
from tests.inverse import POINTS
from tests.truth import assert_covers, square, stiffness


def evolution(V, speed=1.0):
    """Return an implicit step of advection and diffusion, and the Constant of its speed."""
    u, v, speed = TrialFunction(V), TestFunction(V), Constant(speed)
    form = inner(u + 0.01 * speed * u.dx(0), v) * dx + 1e-3 * stiffness(V)
    return ft.SolutionOperator(form), speed


def exact(F):
    return ft.trace(F, method="exact").value


@pytest.mark.parallel(2)
def test_readings_share_their_steps():
    V = square(10)
    (step, speed), sensors = evolution(V), ft.PointEvaluation(V, POINTS)
    times = [*range(2, 32, 2), 40]
    parts = [sensors @ step**n / (1 + n) for n in times]
    B = ft.stack(part for part in parts)
    assert B.codomain.dim() == 16 * len(POINTS) and (B.H @ B).positive
    summed = ft.trace(B.H @ B, method="exact")
    assert summed.solves == 80 * summed.products == 80 * B.codomain.dim()
    assert summed.value == pytest.approx(sum(exact(part.H @ part) for part in parts), rel=1e-11)
    f = Function(V).interpolate(SpatialCoordinate(V.mesh())[0] ** 2)
    readings = np.hstack([part(f).dat.data_ro for part in parts])
    assert np.allclose(B(f).dat.data_ro, readings, rtol=1e-12)
    few = ft.stack(parts[:3])
    slopes = [ft.gradient(F.H @ F, speed, method="exact").values for F in (few, *parts[:3])]
    assert slopes[0] == pytest.approx(sum(slopes[1:]), rel=1e-9)


@pytest.mark.parallel(2)
def test_fields_keep_their_weights():
    V = square(4)
    step, speed = evolution(V)
    weight = ft.Multiplication(conditional(SpatialCoordinate(V.mesh())[0] < 0.5, 1, 0), V)
    parts = [step, weight @ step**2, 2 * step**2, weight @ step]
    for own in (parts, parts[1:2], [*parts, ft.PointEvaluation(V, POINTS) @ step]):
        B = ft.stack(own) / 2
        total = sum(part.H @ part for part in own) / 4
        assert (B.H @ B).positive and exact(B.H @ B) == pytest.approx(exact(total), rel=1e-11)
    slopes = [ft.gradient(F, speed, method="exact").values for F in (B.H @ B, total)]
    assert slopes[0] == pytest.approx(slopes[1], rel=1e-9)
    f = Function(V).interpolate(SpatialCoordinate(V.mesh())[1])
    with pytest.raises(ft.TraceError, match="only as B.H @ B"):
        B(f)
    B = ft.stack(parts[:2])
    for part, result in zip(parts, B(f).subfunctions, strict=False):
        assert np.allclose(part(f).dat.data_ro, result.dat.data_ro, atol=1e-12)


@pytest.mark.slow
def test_points_of_any_shape_and_many_times():
    V = square(2)
    W = VectorFunctionSpace(V.mesh(), "CG", 1)
    step, sensors = evolution(V)[0], ft.PointEvaluation(V, POINTS[:1])
    slope = ft.FormOperator(inner(grad(TrialFunction(V)), TestFunction(W)) * dx)
    parts = [sensors @ step, ft.PointEvaluation(W, POINTS) @ slope @ step]
    B = ft.stack([ft.stack(parts), parts[0]])
    assert B.codomain.dim() == 2 + 2 * len(POINTS)
    assert_covers(ft.trace(B.H @ B), sum(exact(F.H @ F) for F in (*parts, parts[0])), sharp=1e-10)
    B = ft.stack([sensors @ step**n for n in range(1, 301)])
    f = g = Function(V).assign(1)
    for _ in range(300):
        g = step(g)
    assert B(f).dat.data_ro[-1] == pytest.approx(sensors(g).dat.data_ro[0], rel=1e-10)


def test_equal_values_of_two_constants_are_not_shared():
    V = square(2)
    step, sensors, a, b = evolution(V)[0], ft.PointEvaluation(V, POINTS), Constant(1), Constant(1)
    B = ft.stack([sensors @ step @ (step + a), sensors @ step @ (step + b)])
    slopes = [g.values for g in ft.gradient(B.H @ B, [a, b], method="exact")]
    assert slopes[0] == pytest.approx(slopes[1], rel=1e-10) and slopes[0] > 0


def test_bad_stacks_are_refused():
    step, other = evolution(square(2))[0], evolution(square(2))[0]
    for operators, message in [
        ([step, other], "domains of the operators 0 and 1"),
        ([], "at least one"),
        ([step, 2], "Item 1 of a stack"),
        (step, "list of operators"),
    ]:
        with pytest.raises(ft.TraceError, match=message):
            ft.stack(operators)
