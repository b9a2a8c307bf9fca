"""What the tutorials claim. tests/test_examples.py runs the other pages."""

import nbformat
import numpy as np
import pytest
from firedrake import Function
from nbclient import NotebookClient

from tests.test_examples import folder, run_page  # noqa: F401
from tests.truth import LAPLACIAN_SQUARED, ROOT, assert_covers, environment, python

pytestmark = pytest.mark.slow

TUTORIALS = ROOT / "docs" / "tutorials"


@pytest.fixture
def run(folder):  # noqa: F811
    return lambda name: run_page(TUTORIALS / f"{name}.md", folder)


def test_first_trace(run):
    names = run("first_trace")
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
    B, S = names["B"], names["S"]
    units = (Function(B.codomain, val=unit) for unit in np.eye(9))
    values = np.linalg.eigvalsh([(B @ S @ S @ B.H)(unit).dat.data_ro for unit in units])
    assert_covers(names["gain"], np.log1p(values).sum() / 2, 1e-8)
    assert 0 < names["remaining"].value < names["total"].value / 2
    assert names["posterior"].dat.data_ro.real.min() > 0


def test_emitter(run):
    names = run("emitter")
    spectrum = names["spectrum"]
    assert spectrum.converged and spectrum.factorizations < 50
    assert 1.2 < spectrum.parameters[spectrum.values.argmax()] < 1.6
    assert (names["after"] / names["before"]).interval()[0] > 1.2
