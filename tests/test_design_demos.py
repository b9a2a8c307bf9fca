"""The demos of inverse design and of inverse problems, in their small forms."""

import runpy
import sys

import numpy as np
import pytest
from firedrake import *
from scipy.interpolate import CubicSpline

from tests.truth import ROOT, assert_covers, dense, green, mass

pytestmark = pytest.mark.slow


@pytest.fixture
def demo(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["demo", "--small"])

    def run(name):
        names = runpy.run_path(str(ROOT / "demos" / f"{name}.py"))
        assert (tmp_path / "output" / f"{name}.png").exists()
        return names

    return run


def test_fluorescent_particle(demo):
    names = demo("fluorescent_particle")
    assert names["history"][-1] > 1.2 * names["history"][0]
    filled = names["ft"].trace(names["fine"].fill(1), products=40, seed=0)
    assert filled.value == pytest.approx(names["disk_power"](0.5), rel=0.02)


def test_bullseye(demo):
    names = demo("bullseye")
    assert -names["best"].fun > 1.05 * names["history"][0]
    # The pattern is a share of the light, so its integral over the lens is the share collected.
    angles, values = names["angles"], names["patterns"]["optimized"]
    ring = CubicSpline(angles, 2 * np.pi * np.cos(angles) * values)
    assert ring.integrate(np.arccos(0.4), np.pi / 2) == pytest.approx(-names["best"].fun, rel=0.01)


def test_sensor_weights(demo):
    names = demo("sensor_weights")
    # So few steps improve the weights, but do not yet single out whole sensors.
    even = names["variance"](0 * names["weights"] + names["SENSORS"] / len(names["places"]))
    assert names["relaxed"] < even < names["random"].min()


def readings_matrix(V, points):
    cloud = VertexOnlyMesh(V.mesh(), points)
    located, ordered = (FunctionSpace(own, "DG", 0) for own in (cloud, cloud.input_ordering))
    reorder = dense(interpolate(TrialFunction(located), ordered))
    return (reorder @ dense(interpolate(TrialFunction(V), located))).real


def check_posterior(names, V, J, root):
    """Compare a demo's map and trace with dense ones, and return the prior and the posterior."""
    M = mass(V).real
    prior = (root @ M @ root).real
    posterior = np.linalg.inv(np.linalg.inv(prior) + J.T @ J)
    assert_covers(names["total"], np.sum(posterior * M), sharp=0.01)
    wrong = names["variance"].value.dat.data_ro.real - posterior.diagonal()
    assert np.sqrt(wrong @ M @ wrong) <= names["variance"].error + 1e-9 * posterior.max()
    return prior, posterior


def test_permeability(demo):
    names = demo("permeability")
    V, m, length = names["V"], names["m"], names["length"].values()[0].real
    change = dense(derivative(action(names["darcy"], names["pressure"]), m))
    J = -readings_matrix(V, names["points"]) @ green(names["darcy"], names["ends"]) @ change
    J = J.real / names["NOISE"]
    root = np.sqrt(4 * np.pi) * length * green(names["smoothing"])
    prior, posterior = check_posterior(names, names["M"], J, root)
    found = names["ft"].trace(names["H"], function=np.log1p, rtol=1e-6)
    assert_covers(found, np.linalg.slogdet(np.eye(len(J)) + J @ prior @ J.T)[1], sharp=1e-6)
    # One more Gauss–Newton step hardly moves the MAP point.
    residual = assemble(names["data"] - names["readings"]()).dat.data_ro.real
    m = m.dat.data_ro.real
    step = posterior @ J.T @ (residual + J @ m) - m
    assert step @ mass(names["M"]).real @ step < 0.01**2
    assert 0.5 < length / names["TRUE_LENGTH"] < 2


def test_initial_state(demo):
    names = demo("initial_state")
    V = names["V"]
    step, P = (green(names["implicit_euler"]) @ mass(V)).real, readings_matrix(V, names["points"])
    J = np.vstack([P @ np.linalg.matrix_power(step, n) for n in names["STEPS"]]) / names["NOISE"]
    _, posterior = check_posterior(names, V, J, 0.1 * green(names["smoothing"]))
    mean = posterior @ J.T @ names["data"].dat.data_ro.real
    assert np.allclose(names["mean"].dat.data_ro, mean, atol=1e-6)
