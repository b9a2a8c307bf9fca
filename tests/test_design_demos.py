"""The two demos of inverse design, in their small forms."""

import runpy
import sys

import pytest

from tests.truth import ROOT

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


def test_sensor_weights(demo):
    names = demo("sensor_weights")
    # So few steps improve the weights, but do not yet single out whole sensors.
    even = names["variance"](0 * names["weights"] + names["SENSORS"] / len(names["places"]))
    assert names["relaxed"] < even < names["random"].min()
