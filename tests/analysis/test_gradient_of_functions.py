"""Gradients of tr f(F) and through f(H), against differences of dense traces."""

import numpy as np
import pytest
from firedrake import *
from firedrake.petsc import PETSc

import fem_trace as ft
from tests.inverse import POINTS, Plate, limit_sketch, slope
from tests.truth import group_mesh, mass


def check(plate, F, value, rel=1e-6, **options):
    """Compare the gradient in a Constant and in two fields with differences of `value`."""
    controls = [plate.noise, plate.conductivity]
    controls += [plate.strength] if plate.data in ("region", "support") else []
    for found, control in zip(ft.gradient(F, controls, **options), controls, strict=True):
        # The dense matrices of "support" leave out the unknowns on which the weight is zero.
        direction = np.cos(np.arange(found.values.size)) * (control.dat.data_ro.ravel() != 0)
        expected = slope(value, control, direction)
        assert np.dot(found.values, direction).item() == pytest.approx(expected, rel=rel)
        assert found.converged
    return found


@pytest.mark.slow
@pytest.mark.parametrize("data", ["sensors", "region", "support"])
@pytest.mark.parametrize("f", [np.log1p, lambda x: x / (1 + x)])
def test_the_gradient_of_a_function_s_trace(data, f):
    plate = Plate(data, noise=1e-2)

    def value():
        return f(plate.eigenpairs()[0]).sum()

    found = check(plate, plate.H, value, function=f, method="exact")
    assert found.trace.value == pytest.approx(value(), rel=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("data", ["sensors", "region", "support"])
@pytest.mark.parametrize("f", [-1, -0.5])
def test_the_gradient_of_a_posterior_s_trace(data, f):
    plate = Plate(data, noise=1e-2)
    check(plate, plate.posterior(f), lambda: plate.total(f), method="exact")


@pytest.mark.slow
def test_gradients_through_the_krylov_method(monkeypatch):
    limit_sketch(monkeypatch, 32)
    plate = Plate("support", noise=3e-2)
    check(plate, plate.posterior(-0.5), lambda: plate.total(-0.5), method="exact")


@pytest.mark.slow
@pytest.mark.parametrize("data", ["sensors", "field"])
def test_a_shift_and_a_prior_s_length_are_controls(data):
    plate, shift = Plate(data, noise=1e-2), Constant(2.0)
    F = plate.S @ (shift + plate.H) ** -1 @ plate.S

    def value():
        return plate.total(lambda x: 1 / (shift.values()[0].real + x))

    controls = [shift, plate.length]
    for found, control in zip(ft.gradient(F, controls, method="exact"), controls, strict=True):
        assert found.values.item() == pytest.approx(slope(value, control), rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("data", ["field", "support"])
def test_the_mesh_is_a_control(data):
    plate = Plate(data, noise=1e-2)
    X = plate.mesh.coordinates
    direction = np.sin(3 * X.dat.data_ro.real)
    for F, options, value in [
        (plate.posterior(), {}, plate.total),
        (plate.H, {"function": np.log1p}, lambda: np.log1p(plate.eigenpairs()[0]).sum()),
    ]:
        found = ft.gradient(F, X, method="exact", **options).values
        assert found @ direction.ravel() == pytest.approx(slope(value, X, direction), rel=1e-6)


def test_a_weight_of_zero_has_a_gradient():
    """A design asks what a sensor would add that is not yet in use."""
    plate = Plate("sensors")
    weights = Function(plate.B.codomain)
    weights.dat.data[::2] = 1
    H = plate.B.H @ ft.Multiplication(weights, plate.B.codomain) @ plate.B
    units = np.eye(len(POINTS))
    rows = [
        plate.B.H(Function(plate.B.codomain, val=unit.astype(PETSc.ScalarType))) for unit in units
    ]
    rows = np.array([row.dat.data_ro.real for row in rows])
    C = rows @ mass(plate.V).real @ rows.T
    expected = np.diag(np.linalg.solve(units + C * weights.dat.data_ro.real, C))
    assert np.allclose(ft.gradient(H, weights, function=np.log1p).values, expected, rtol=1e-7)


@pytest.mark.slow
def test_a_root_and_a_given_derivative():
    plate = Plate("sensors")

    def value():
        return np.sqrt(plate.eigenpairs()[0][-len(POINTS) :]).sum()

    check(plate, plate.H, value, function=np.sqrt)
    check(plate, plate.H, value, function=np.sqrt, derivative=lambda x: 0.5 / np.sqrt(x))
    scale = Constant(2.0)
    for F, options, message in [
        (plate.H, {"function": np.log1p, "derivative": np.exp}, "not the derivative"),
        (plate.H, {"derivative": np.exp}, "Give both"),
        (Plate("field").H * scale, {"function": np.sqrt}, "not finite"),
        (scale * plate.H, {"function": lambda x: np.log1p(float(scale) * x)}, "used inside"),
    ]:
        with pytest.raises(ft.TraceError, match=message):
            ft.gradient(F, scale, **options)


@pytest.mark.parallel(2)
def test_sampled_gradients_hold(shared_path):
    ensemble = Ensemble(COMM_WORLD, 1)
    plate = Plate("field", group_mesh(9, ensemble), noise=1e-2)
    for name, F, function, value in [
        ("block", plate.posterior(), None, plate.total),
        ("sketch", plate.posterior(-0.5), None, lambda: plate.total(-0.5)),
        ("evidence", plate.H, np.log1p, lambda: np.log1p(plate.eigenpairs()[0]).sum()),
    ]:
        options = {"ensemble": ensemble, "checkpoint": shared_path / f"{name}.h5"}
        found = ft.gradient(F, plate.length, function=function, products=60, seed=0, **options)
        expected = slope(value, plate.length)
        assert abs(found.values.item() - expected) < 4.5 * found.stderr < 0.3 * abs(expected)
