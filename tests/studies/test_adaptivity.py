"""`adapt=True` meets its tolerance for the PDE, or says why it has not."""

import numpy as np
import pytest
from firedrake import *
from pytest import approx

import fem_trace as ft
from fem_trace.studies.mesh_error.sequence import LevelSequence
from tests.studies.test_mesh_error import DISK, DISK_POWER, coarse_disk, screened, screened_trace
from tests.truth import (
    LAPLACIAN_SQUARED,
    ROOT,
    laplace_inverse,
    python,
    square,
    squared,
    stiffness,
    walls,
)

L_SHAPE = ROOT / "meshes" / "lshape.msh"
# The least Dirichlet eigenvalue of the L-shape (Fox, Henrici and Moler, 1967), and the next four.
L_MODES = np.array([9.6397238440219, 15.197251926454, 2 * np.pi**2, 29.521481114145, 31.912635958])


def corner_operator(comm=COMM_WORLD):
    """G¹⁶ on the L-shape. The sixth mode adds only 7e-11 to its trace."""
    return laplace_inverse(FunctionSpace(ft.read_mesh(L_SHAPE, comm), "CG", 2)) ** 16


def assert_converged(found, truth, rtol):
    assert found.converged and abs(found.value - truth) <= found.error <= rtol * abs(found.value)


@pytest.mark.parallel([1, 2])
def test_cells_shrink_at_a_corner_and_a_run_resumes(shared_path, monkeypatch):
    F, options = corner_operator(), {"adapt": True, "rtol": 3e-3, "seed": 0}
    found = ft.trace(F, **options, checkpoint=shared_path / "run.h5")
    assert_converged(found, np.sum(L_MODES**-16), 3e-3)
    lengths = np.linalg.norm(np.diff(found.edges, axis=1)[:, 0], axis=1)
    assert lengths.min() < 0.02 and np.abs(found.edges[lengths.argmin()]).max() < 0.05
    assert lengths.max() > 0.2 and ft.mesh_tags(found.operator.V.mesh(), "boundary") == (2,)

    # The same call again solves only on the given mesh and on the last, and refines nothing.
    meshes, start = [], LevelSequence.start
    monkeypatch.setattr(LevelSequence, "start", lambda self: meshes.append(self) or start(self))
    monkeypatch.setattr("fem_trace.studies.mesh_error.marking.indicators", None)
    again = ft.trace(F, **options, checkpoint=shared_path / "run.h5")
    assert again.value == approx(found.value, rel=1e-9) and len(meshes) == 2
    assert len({level["cells"] for level in again.settings["levels"]}) > 2


@pytest.mark.parallel(2)
def test_the_groups_of_an_ensemble_refine_alike():
    ensemble = Ensemble(COMM_WORLD, 1)
    found = ft.trace(
        corner_operator(ensemble.comm), adapt=True, seed=0, rtol=0.02, ensemble=ensemble
    )
    assert_converged(found, np.sum(L_MODES**-16), 0.02)
    assert len(set(COMM_WORLD.allgather((found.value, found.operator.V.dim())))) == 1


def test_at_the_limit_of_unknowns_the_result_so_far_is_returned():
    with pytest.warns(ft.TraceWarning, match="did not converge.*max_unknowns= allows 700"):
        found = ft.trace(
            squared(UnitSquareMesh(6, 6)), adapt=True, seed=0, rtol=1e-6, max_unknowns=700
        )
    assert not found.converged and found.operator.V.dim() <= 700
    assert abs(found.value - LAPLACIAN_SQUARED) < found.error < 0.05 * LAPLACIAN_SQUARED
    assert found.plot().get_xlabel() == "unknowns"


@pytest.mark.slow
@pytest.mark.parametrize("quadrilateral", [False, True])
def test_the_missing_modes_are_extrapolated(quadrilateral):
    found = ft.trace(
        squared(UnitSquareMesh(3, 3, quadrilateral=quadrilateral)), adapt=True, seed=0, rtol=1e-4
    )
    assert_converged(found, LAPLACIAN_SQUARED, 1e-4)
    on_final_mesh = ft.trace(found.operator, method="exact")
    assert LAPLACIAN_SQUARED - on_final_mesh.value > 3 * found.error


@pytest.mark.slow
def test_a_heat_trace_with_a_function_as_its_data():
    V = FunctionSpace(ft.read_mesh(L_SHAPE), "CG", 2)
    u, v, one = TrialFunction(V), TestFunction(V), Function(V).assign(1)
    F = ft.OperatorFunction(
        one * inner(grad(u), grad(v)) * dx, lambda x: np.exp(-0.03 * x), walls(V)
    )
    assert_converged(ft.trace(F, adapt=True, seed=0, rtol=1e-4), 4.97817485, 1e-4)


@pytest.mark.slow
def test_the_power_of_a_disk():
    V = FunctionSpace(coarse_disk(), "CG", 2)
    found = ft.emitted_power(V, np.pi, **DISK, adapt=True, rtol=1e-4, seed=0)
    assert_converged(found, DISK_POWER, 1e-4)


@pytest.mark.slow
def test_a_sweep_gets_one_space_for_all_values():
    loss, values = Constant(1), np.linspace(50, 80, 30)
    G = screened(square(8), loss)
    found = ft.sweep(G @ G, loss, values, adapt=True, rtol=1e-3, seed=0)
    for estimate, value in zip(found.estimates, values, strict=True):
        assert_converged(estimate, screened_trace(value), 1e-3)
    loss.assign(80)  # The final operator follows the same Constant.
    assert ft.trace(found.operator, rtol=1e-4).value == approx(screened_trace(80), rel=1e-2)


@pytest.mark.slow
def test_traces_that_diverge_everywhere_or_at_a_point_are_given_up():
    V = square(4)
    G, sensor = ft.SolutionOperator(stiffness(V), walls(V)), ft.PointEvaluation(V, [(0.33, 0.41)])
    for F in (G, sensor @ G @ sensor.H):
        with pytest.warns(ft.TraceWarning, match="no finite interval"):
            assert ft.trace(F, adapt=True, seed=0, rtol=0.05).error == np.inf


@pytest.mark.slow
def test_the_command(tmp_path):
    command = ["-m", "fem_trace", "power", ROOT / "meshes" / "disk.msh", "--omega", "pi"]
    command += ["--material", "dielectric=12+1i", "--source", "dielectric", "--rtol", "3e-7"]
    missed = python(*map(str, command), "--mesh-error", cwd=tmp_path)
    assert missed.returncode == 3 and "Pass --adapt" in missed.stderr
    outputs = ["--json", "power.json", "--plot", "power.png"]
    met = python(*map(str, command), "--adapt", *outputs, cwd=tmp_path)
    assert met.returncode == 0 and "for the PDE" in met.stdout, met.stderr
    assert ft.load(tmp_path / "power.json").value == approx(DISK_POWER, rel=1e-5)
    assert (tmp_path / "power.png").stat().st_size > 10_000


@pytest.mark.slow
def test_small_steps_in_one_direction_are_not_taken_for_divergence():
    mesh = ft.read_mesh(L_SHAPE.with_suffix(".geo"), size_factor=5)
    found = ft.trace(
        laplace_inverse(FunctionSpace(mesh, "CG", 2)) ** 4, adapt=True, seed=0, rtol=1e-4
    )
    assert found.converged and found.value == approx(np.sum(L_MODES**-4), rel=0.01)
