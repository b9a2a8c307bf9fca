"""Each figure script at its small size, and something true of its numbers."""

import runpy
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from tests.truth import ROOT, assert_covers

pytestmark = pytest.mark.slow

SCRIPTS = ROOT / "demos" / "paper"
SCREENED_DISK, WAVE_DISK = 0.0068689, 0.31057  # From Bessel series, at ω = π.


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Run a script in this process, and return its variables."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(SCRIPTS)

    def script(name, folder=SCRIPTS):
        monkeypatch.setattr(sys, "argv", [name, "--small"])
        variables = runpy.run_path(str(folder / f"{name}.py"), run_name="__main__")
        assert folder != SCRIPTS or Path("output", f"{name}.png").stat().st_size
        return SimpleNamespace(**variables)

    return script


def test_every_script_has_a_test_and_a_picture_in_the_docs():
    page = (ROOT / "docs" / "paper.md").read_text(encoding="utf-8")
    for script in SCRIPTS.glob("[a-z]*.py"):
        picture = f"figures/{script.stem}.png"
        assert f"test_{script.stem}" in globals()
        assert picture in page and (ROOT / "docs" / picture).exists()


def test_kernels(run):
    found = run("kernels")
    assert found.traces == pytest.approx({"Helmholtz-like": 1 + 1 / np.pi, "sinc mixture": 3.5})
    assert found.symmetric == {"Helmholtz-like": False, "sinc mixture": True}


def test_hutchinson(run):
    found = run("hutchinson")
    for name, kernel in found.KERNELS.items():
        exact = [-found.exact_bias(kernel, length) for length in found.lengths]
        assert found.biases[name] * found.exact_trace(kernel) == pytest.approx(exact, rel=1e-3)
    for estimate in found.runs:
        assert_covers(estimate, 1 + 1 / np.pi)


def test_conthutchpp(run):
    for few, many in run("conthutchpp").errors.values():
        assert many < 1e-6 < few


def test_range_finder(run):
    found = run("range_finder")
    assert (found.measured < found.bound[: len(found.drawn)]).all()
    assert (found.etas > 1).all() and np.isfinite(found.etas).all()


def test_a_priori_bounds(run):
    for bound, measured in run("a_priori_bounds").rows.values():
        assert bound > 2 * measured > 0


def test_rational_kernels(run):
    found = run("rational_kernels")
    assert max(found.misfits) < 1e-6
    exact = found.smoothed(lambda z: -1 / z, found.x, 1, found.order)
    assert found.kernel == pytest.approx(exact, abs=1e-5)


def test_density_of_states(run):
    assert max(run("density_of_states").misfits) < 1e-5


def test_dos_rates(run):
    found = run("dos_rates")
    assert found.by_budget[6][-1] < found.by_budget[2][-1] / 10
    exact = [found.smoothing_error(sigma, 6) for sigma in found.sigmas]
    assert found.by_sigma[6] == pytest.approx(exact, abs=1e-5)


def test_disk_convergence(run):
    found = run("disk_convergence")
    assert_covers(found.reference, 0.986 * SCREENED_DISK)  # P2 on this mesh is 1.4 % low.
    assert 0 < found.values.sum() < found.reference.value
    assert found.white[-1] < 0.1 < found.paper[-1]


@pytest.mark.complex_only
def test_sources_and_fields(run):
    outside = run("sources_and_fields").outside
    assert 0 < 3 * outside["screened"] < outside["wave"]


def test_cross_sections(run):
    disk = run("cross_sections").results["disk"]
    assert_covers(disk["wave"], WAVE_DISK, sharp=0.05)
    for name in ("sharp", "smoothed"):
        assert_covers(disk[name], SCREENED_DISK, sharp=0.1)
    assert disk["smoothed, ℓ = 0.08"].value < 0.9 * SCREENED_DISK


@pytest.mark.complex_only
def test_spurious_modes(run):
    found = run("spurious_modes", ROOT / "demos")
    assert found.matrix.value / found.truth == pytest.approx(4 / 3, rel=0.01)
    assert found.smoothed.value / found.truth == pytest.approx(1, rel=0.01)
