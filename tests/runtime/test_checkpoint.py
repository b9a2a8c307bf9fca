import json
import signal

import h5py
import numpy as np
import pytest
from firedrake import *

import fem_trace as ft
from fem_trace.runtime.checkpoint import Checkpoint
from fem_trace.solvers.solver import Solver
from tests.truth import *


class Killed(BaseException):
    pass


def squared(mesh):
    G = laplace_inverse(FunctionSpace(mesh, "CG", 2))
    return G.H @ G


def interrupted(call, monkeypatch):
    """The result of a call that is killed after each save and started again, and the count."""
    save = Checkpoint.save

    def save_and_die(*arguments):
        save(*arguments)
        raise Killed

    with monkeypatch.context() as patch:
        patch.setattr(Checkpoint, "save", save_and_die)
        for attempt in range(100):
            try:
                return call(), attempt
            except Killed:
                pass
    raise AssertionError("The call makes no progress.")


def calls():
    V, meshes = square(8), [UnitSquareMesh(n, n) for n in (4, 8, 11)]
    F, sweep = squared(V.mesh()), {"sigma": 8, "order": 2, "energies": [10, 20]}

    G = laplace_inverse(square(12))
    sum_of_cycles = G @ G + G @ G @ G

    heat = ft.OperatorFunction(stiffness(V), lambda x: np.exp(-x / 10))

    def density(**options):
        return ft.density_of_states(V, **sweep | options).estimates[-1]

    return {
        "hutchinson": lambda **o: ft.trace(F, method="hutchinson", rtol=0.15, **o),
        "conthutch++": lambda **o: ft.trace(F, method="conthutch++", rtol=3e-3, max_sketch=25, **o),
        "xtrace": lambda **o: ft.trace(F, method="xtrace", products=150, **o),
        "auto": lambda **o: ft.trace(F, rtol=1e-7, **o),
        "block determinants": lambda **o: ft.trace(sum_of_cycles, rtol=1e-7, **o),
        "determinants": density,
        "fitted determinants": lambda **o: density(energies=np.linspace(10, 20, 30), **o),
        "function": lambda **o: ft.trace(heat, **o),
        "shared poles": lambda **o: density(method="hutchinson", rtol=0.12, **o),
        "each energy": lambda **o: density(method="nystrom++", products=20, **o),
        "study": lambda **o: ft.convergence_study(
            squared, meshes, rtol=5e-3, method="xtrace", **o
        ).estimates[-1],
        "multilevel": lambda **o: ft.multilevel_trace(squared, meshes, rtol=3e-3, **o),
    }


NAMES = [
    "hutchinson",
    "conthutch++",
    "xtrace",
    "auto",
    "block determinants",
    "determinants",
    "shared poles",
    "each energy",
]


@pytest.mark.parametrize("name", [*NAMES, "fitted determinants", "function", "study", "multilevel"])
def test_resuming_gives_the_uninterrupted_answer(name, tmp_path, monkeypatch):
    call = calls()[name]
    found, attempts = interrupted(lambda: call(seed=1, checkpoint=tmp_path / "run.h5"), monkeypatch)
    whole = call(seed=1)
    assert attempts > 3
    assert found.value == pytest.approx(whole.value, rel=1e-9)
    assert (found.products, found.solves) == (whole.products, whole.solves)


@pytest.mark.parallel([2, 4])
def test_resuming_in_parallel(shared_path, monkeypatch):
    ensemble, path = Ensemble(COMM_WORLD, 2), shared_path / "run.h5"
    F = squared(group_mesh(8, ensemble))
    options = {"products": 150, "method": "conthutch++", "seed": 1, "ensemble": ensemble}
    found, _ = interrupted(lambda: ft.trace(F, checkpoint=path, **options), monkeypatch)
    assert found.value == pytest.approx(ft.trace(F, **options).value, rel=1e-9)
    with pytest.raises(ft.TraceError, match="rank layout"):
        ft.trace(squared(UnitSquareMesh(8, 8, comm=COMM_SELF)), checkpoint=path)


@pytest.mark.parallel(3)
def test_the_number_of_groups_may_change(shared_path, monkeypatch):
    monkeypatch.setattr("fem_trace.runtime.exchange.MESSAGE", 100)
    ensemble, path = Ensemble(COMM_WORLD, 1), shared_path / "run.h5"
    F, options = squared(group_mesh(10, ensemble)), {"method": "xtrace", "seed": 1}
    ft.trace(F, products=150, checkpoint=path, ensemble=ensemble, **options)
    if COMM_WORLD.rank == 0:
        ft.trace(F, products=200, checkpoint=path, **options)
    COMM_WORLD.barrier()
    found = ft.trace(F, products=250, checkpoint=path, ensemble=ensemble, **options)
    assert found.value == pytest.approx(ft.trace(F, products=250, **options).value, rel=1e-9)


def test_a_save_that_is_dear_waits_for_the_end(tmp_path, monkeypatch):
    monkeypatch.setattr("fem_trace.runtime.saving._GRACE", -100)
    save, saved, path = Checkpoint.save, [], tmp_path / "run.h5"
    monkeypatch.setattr(Checkpoint, "save", lambda *a: saved.append(list(a[1])) or save(*a))
    F = squared(UnitSquareMesh(10, 10))
    found = ft.trace(F, products=200, checkpoint=path)
    assert [names for names in saved if "problem" not in names[0]] == [["trace, xnystrace"]]
    monkeypatch.setattr("fem_trace.estimators.nystrom.Nystrom.extend", None)
    assert ft.trace(F, products=200, checkpoint=path) == found


def test_a_tighter_tolerance_reuses_the_stored_work(tmp_path, monkeypatch):
    F, path, columns = squared(UnitSquareMesh(16, 16)), tmp_path / "run.h5", []
    options = {"method": "xnystrace", "checkpoint": path}
    loose, solve = ft.trace(F, rtol=3e-3, **options), Solver.solve
    monkeypatch.setattr(Solver, "solve", lambda *a: columns.append(a[1].shape[1]) or solve(*a))
    tight = ft.trace(F, rtol=5e-4, **options)
    assert tight.seed == loose.seed and tight.error <= 5e-4 * tight.value
    # One product of two solves identifies the problem, and one measures the solves' error.
    assert sum(columns) == tight.solves - loose.solves + 4


SIGNALLED = """
import os, sys
from firedrake import *
import fem_trace as ft
from tests.truth import laplace_inverse, square

G, calls = laplace_inverse(square()), []

def apply(f):
    calls.append(1)
    if len(calls) == 75:
        os.kill(os.getpid(), int(sys.argv[2]))
    return G(f)

F = ft.CallableOperator(apply, G.V)
ft.trace(F, products=150, method="hutchinson", seed=0, checkpoint=sys.argv[1])
"""


@pytest.mark.parametrize(("number", "saved"), [(signal.SIGKILL, 64), (signal.SIGTERM, 96)])
def test_signals(tmp_path, number, saved):
    path, G, calls = tmp_path / "run.h5", laplace_inverse(square()), []
    assert python("-c", SIGNALLED, path, int(number)).returncode == -number
    path.with_name("run.h5.part").write_bytes(b"what a kill in mid-write leaves")
    F = ft.CallableOperator(lambda f: calls.append(1) or G(f), G.V)
    found = ft.trace(F, products=150, method="hutchinson", checkpoint=path)
    # One call identifies the problem, and one measures the accuracy of a product.
    assert len(calls) == 2 + 150 - saved
    assert found.value == pytest.approx(
        ft.trace(F, products=150, method="hutchinson", seed=0).value
    )


def test_another_runs_checkpoint_is_refused_and_left_intact(tmp_path):
    V, path = square(), tmp_path / "run.h5"
    G = laplace_inverse(V)
    ft.trace(G, products=40, seed=0, checkpoint=path)
    before = path.read_bytes()
    others = {
        "another seed": lambda **o: ft.trace(G, seed=1, **o),
        "operator or the mesh differs": lambda **o: ft.trace(1.00001 * G, **o),
        "layout of unknowns": lambda **o: ft.trace(laplace_inverse(square(5)), **o),
        "its probes": lambda **o: ft.trace(G, probes=ft.Matern(0.3), **o),
        "kind of run": lambda **o: ft.density_of_states(V, 1, sigma=1, **o),
    }
    for message, call in others.items():
        with pytest.raises(ft.TraceError, match=f"run.h5.*{message}"):
            call(products=40, checkpoint=path)
        assert path.read_bytes() == before
    for place in (tmp_path, tmp_path / "absent" / "run.h5"):
        with pytest.raises(ft.TraceError, match="Cannot write"):
            ft.trace(G, checkpoint=place)


def test_damage_is_refused_or_harmless(tmp_path):
    G, path = laplace_inverse(square(3)), tmp_path / "run.h5"
    expected = ft.trace(G, products=8, seed=0, checkpoint=path)
    good, refused = path.read_bytes(), 0
    damaged = [b"", b"notes", good[: len(good) // 2]]
    for place in np.random.default_rng(0).integers(len(good), size=60):
        damaged.append(good[:place] + bytes([good[place] ^ 0x10]) + good[place + 1 :])
    for content in damaged:
        path.write_bytes(content)
        try:
            assert ft.trace(G, products=8, checkpoint=path) == expected
        except ft.TraceError as error:
            assert "run.h5" in str(error) and path.read_bytes() == content
            refused += 1
    assert refused > 20
    path.write_bytes(good)
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 2
    with pytest.raises(ft.TraceError, match="newer fem_trace"):
        ft.trace(G, checkpoint=path)


def test_results_round_trip_and_bad_files_are_named(tmp_path):
    path, estimate = tmp_path / "result.json", ft.Estimate(1 + 2j, 0.1, seed=2**70)
    ft.save(estimate, path)
    assert ft.load(path) == estimate
    good = json.loads(path.read_text())
    assert good["versions"]["firedrake"] != "unknown"
    bad = {"newer": good | {"format_version": 2}, "damaged": good | {"kind": "os"}, "lacks": [1]}
    for message, data in bad.items():
        path.write_text(json.dumps(data))
        with pytest.raises(ft.TraceError, match=message):
            ft.load(path)
    with pytest.raises(ft.TraceError, match="does not exist"):
        ft.save(estimate, tmp_path / "absent" / "result.json")
