"""The examples of the README and the manual, and the demos."""

import re
import runpy
import shlex
import sys

import numpy as np
import pytest

import fem_trace as ft
from fem_trace.cli.main import main
from tests.physics.test_helmholtz import EXACT
from tests.truth import ROOT, assert_covers, python, squared

pytestmark = pytest.mark.slow

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["demo", "--small"])
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "meshes").symlink_to(ROOT / "meshes")
    return tmp_path


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def run_page(page, folder):
    script = folder / "problem.py"
    script.write_text("\n".join(blocks(page, "python")))
    return runpy.run_path(str(script))


def test_readme(folder, capsys):
    run_page(PAGES[0], folder)
    printed = re.findall(r"(\S+) ± (\S+)", capsys.readouterr().out)
    shown = re.findall(r"(\S+) ± (\S+)", PAGES[0].read_text())[:2]
    for (value, error), (theirs, their_error) in np.array([printed, shown], float).swapaxes(0, 1):
        assert abs(value - theirs) < 2 * (error + their_error)
    assert (folder / "variance.png").exists()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, folder):
    for target in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text()):
        assert (page.parent / target).exists()
    if page != PAGES[0]:
        run_page(page, folder)
    for line in "".join(blocks(page, "sh")).replace("\\\n", "").splitlines():
        if line.startswith("fem-trace "):
            assert main(shlex.split(line)[1:]) == 0


def demo(name):
    return runpy.run_path(str(ROOT / "demos" / f"{name}.py"))


@pytest.mark.complex_only
def test_disk_under_mpiexec(folder):
    result = python(ROOT / "demos" / "disk.py", ranks=2, cwd=folder)
    assert result.returncode == 0, result.stderr
    adapted, sampled = np.array(re.findall(r"(\S+) ± (\S+)", result.stdout), float)
    assert "for the PDE" in result.stdout.splitlines()[0]
    assert abs(adapted[0] - 0.31057) < adapted[1] + 5e-6  # The series is rounded.
    assert adapted[1] < 1e-4 * adapted[0]
    assert sampled[0] == pytest.approx(0.31057, rel=3e-3)
    assert (folder / "output" / "disk.png").exists()


def test_the_series_of_the_disk_gives_the_values_that_solves_are_tested_on():
    values = demo("disk_series")["values"]
    assert {case: values[case] for case in EXACT} == pytest.approx(EXACT, rel=2e-5)


def test_disk_refined_onto_its_circle():
    errors = [abs(level.value - 0.31057) for level in demo("convergence_disk")["study"].estimates]
    assert errors[-1] < min(errors[0] / 4, 1e-3)


def test_l_shape():
    names = demo("convergence_lshape")
    assert 4 / 3 < names["study"].order < 2
    assert names["finest"].value == pytest.approx(names["study"].estimates[-1].value, rel=6e-4)


def test_adapted_mesh(folder):
    heat, truth = demo("adapted_mesh")["heat"], 4.97817485
    assert heat.converged
    assert abs(heat.value - truth) < heat.error < 1e-4 * truth < abs(heat.discrete.value - truth)
    assert heat.settings["levels"][-1]["cells"] > heat.settings["levels"][0]["cells"]
    assert (folder / "output" / "adapted_mesh.png").exists()


def test_cube():
    names = demo("cube")
    discrete = ft.trace(squared(names["hierarchy"][-1]), method="exact").value
    assert_covers(names["estimate"], discrete, 0.01)
    assert discrete < names["exact"]


def test_optimal_design(folder):
    names = demo("optimal_design")
    assert names["check"].value == pytest.approx(names["truth"], rel=1e-8)
    assert names["check_gain"].value == pytest.approx(names["true_gain"], rel=1e-8)
    assert names["check_map"].values == pytest.approx(names["true_map"], rel=1e-7)
    assert names["variances"]["spread"].value < names["variances"]["clustered"].value
    assert names["gains"]["spread"].value > names["gains"]["clustered"].value
    assert (folder / "output" / "optimal_design.png").exists()


def test_local_density(folder):
    for mean, trace in demo("local_density")["means"].values():
        assert mean == pytest.approx(trace.value, rel=0.1)
    assert (folder / "output" / "local_density.png").exists()
