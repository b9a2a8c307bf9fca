"""What the tutorials show and claim. tests/test_examples.py runs the other pages."""

import re

import nbformat
import numpy as np
import pytest
from firedrake import Function, errornorm, norm
from nbclient import NotebookClient

import fem_trace as ft
from tests.test_examples import folder  # noqa: F401
from tests.truth import LAPLACIAN_SQUARED, ROOT, assert_covers, environment, python

pytestmark = pytest.mark.slow

TUTORIALS = ROOT / "docs" / "tutorials"
# A code block, and the output that the page shows after it.
EXAMPLE = re.compile(r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", re.MULTILINE | re.DOTALL)
# A decimal number with its error, if it has one, or else a count, which may depend on the build.
NUMBER = re.compile(r"(\d+\.\d+(?:e[-+]\d+)?)(?: ± (\d[-+\d.e]*\d|\d))?|\b\d[\d,]*")


def assert_same_output(printed, shown, rtol):
    """The words must be equal, and the decimal numbers agree within `rtol` and their errors."""
    assert NUMBER.sub("#", printed).split() == NUMBER.sub("#", shown).split()
    for pair in zip(NUMBER.findall(printed), NUMBER.findall(shown), strict=True):
        values, errors = np.array([[float(text or 0) for text in item] for item in pair]).T
        assert np.ptp(values) <= rtol * values[1] + 2 * errors.sum(), printed


@pytest.fixture
def run(capsys):
    """Run a tutorial, check its links and its output, and return its variables."""

    def run_tutorial(name, rtol=2e-3):
        text, names = (TUTORIALS / f"{name}.md").read_text(), {}
        for target in re.findall(r"\]\(([^)#:]+)[)#]", text):
            assert (TUTORIALS / target).exists()
        for code, shown in EXAMPLE.findall(text):
            exec(code, names)
            assert_same_output(capsys.readouterr().out, shown, rtol)
        return names

    return run_tutorial


def test_first_trace(run):
    names = run("first_trace")
    for name in ("result", "measured"):
        assert abs(names[name].value - LAPLACIAN_SQUARED) < names[name].error
    assert names["result"].error < 1e-4 * LAPLACIAN_SQUARED
    assert abs(names["study"].extrapolated - LAPLACIAN_SQUARED) < names["study"].error < 1e-5
    assert 1 - names["precise"].value / LAPLACIAN_SQUARED == pytest.approx(0.005, abs=0.001)
    assert_covers(names["estimate"], names["precise"].value)


@pytest.mark.complex_only
def test_the_notebook_is_that_page_and_displays_results(tmp_path):
    assert python("scripts/make-notebook.py", tmp_path / "new.ipynb").returncode == 0
    notebook = nbformat.read(TUTORIALS / "first_trace.ipynb", 4)
    assert notebook == nbformat.read(tmp_path / "new.ipynb", 4), "Run scripts/make-notebook.py."
    inline = environment() | {"MPLBACKEND": "module://matplotlib_inline.backend_inline"}
    NotebookClient(notebook, timeout=300).execute(cwd=tmp_path, env=inline)
    outputs = [item for cell in notebook.cells for item in cell.get("outputs", ())]
    shown = "\n".join(item.get("text") or item["data"]["text/plain"] for item in outputs)
    assert "100%|" in shown and "Observed order" in shown and "Estimate(" not in shown
    assert any("image/png" in item.get("data", ()) for item in outputs)


def test_inverse_problem(run):
    names = run("inverse_problem")
    B = names["B"]
    units = (Function(B.codomain, val=unit) for unit in np.eye(9))
    values = np.linalg.eigvalsh([(B @ B.H)(unit).dat.data_ro for unit in units])
    discrete = ft.trace(names["H"], function=np.log1p, seed=0) / 2
    assert_covers(discrete, np.log1p(values).sum() / 2, 1e-8)
    assert names["gain"].value == pytest.approx(discrete.value, rel=1e-3)
    assert 0 < names["gain"].mesh_error < 1e-3 * names["gain"].value
    assert 0 < names["after"].value < names["before"].value / 2
    assert names["variance"].values.min() > 0
    assert errornorm(names["source"], names["mean"]).real < norm(names["source"]).real


def test_emitter(run):
    names = run("emitter", rtol=0.05)  # The optimizer's path depends on the probes.
    spectrum = names["spectrum"]
    assert spectrum.converged and spectrum.factorizations < 50
    assert 1.2 < spectrum.parameters[spectrum.values.argmax()] < 1.6
    ratio = names["after"] / names["before"]
    assert ratio.mesh_error is not None and ratio.interval()[0] > 1.2
