"""The mesh over ranks, and the work over the groups of an ensemble."""

import numpy as np
import pytest
from firedrake import *

import fem_trace as ft
from tests.truth import *

METHODS = ["hutchinson", "conthutch++", "nystrom++", "xtrace", "xnystrace"]


def weighted(V):
    W = ft.Multiplication(conditional(SpatialCoordinate(V.mesh())[0] < 0.5, 2, 0), V)
    return W @ laplace_inverse(V) @ W


@pytest.mark.parallel([2, 3])
def test_distributed_mesh_gives_the_serial_trace():
    def operators(comm):
        V = square(6, comm=comm)
        constants = VectorSpaceBasis(constant=True, comm=comm)
        return [
            weighted(V),
            laplace_inverse(V, solver_parameters={"ksp_type": "cg", "pc_type": "gamg"}),
            ft.SolutionOperator(stiffness(V), nullspace=constants),
            ft.SpectralFilter(stiffness(V), 30, 20, order=2),
            ft.IntegralOperator(lambda x, y: np.exp(np.sum(x * y, axis=-1)), V),
        ]

    for F, serial in zip(operators(COMM_WORLD), operators(COMM_SELF), strict=True):
        truth = ft.trace(serial, method="exact").value
        assert ft.trace(F, method="exact").value == pytest.approx(truth, rel=1e-7)
        for method in ("conthutch++", "xnystrace"):
            found = ft.trace(F, products=60, method=method, seed=0)
            assert_covers(found, truth, 0.03)
            assert COMM_WORLD.allgather(found) == [found] * COMM_WORLD.size
        assert ft.spectrum(F, 2).values == pytest.approx(ft.spectrum(serial, 2).values, rel=1e-6)
    assert len(set(COMM_WORLD.allgather(ft.trace(F, products=9).seed))) == 1


@pytest.mark.parallel(2)
def test_applications_and_studies_on_two_ranks():
    V = FunctionSpace(ft.read_mesh(ROOT / "meshes/disk.msh"), "CG", 3)
    found = ft.mean_field_intensity(V, np.pi, permittivity={1: 12}, source=1, rtol=1e-3, seed=0)
    assert found.value == pytest.approx(0.31057, rel=2e-3)
    for meshes in (
        MeshHierarchy(UnitSquareMesh(6, 6), 2),
        [UnitSquareMesh(n, n) for n in (7, 12, 22)],
    ):
        study = ft.convergence_study(squared, meshes, method="xtrace", seed=0)
        assert abs(study.extrapolated - LAPLACIAN_SQUARED) < study.error
        assert_covers(
            ft.multilevel_trace(squared, meshes, rtol=1e-3, seed=0), study.estimates[-1].value
        )


@pytest.mark.parallel(3)
def test_a_rank_that_owns_no_cells():
    def operator(comm):
        return laplace_inverse(FunctionSpace(UnitIntervalMesh(2, comm=comm), "CG", 20))

    G, truth = operator(COMM_WORLD), ft.trace(operator(COMM_SELF), method="exact").value
    assert 0 in COMM_WORLD.allgather(G.V.mesh().cell_set.size)
    for method in [*METHODS, "exact"]:
        assert_covers(ft.trace(G, products=30, method=method, seed=0), truth)
    assert len(ft.SquaredExponential(0.2).sample(G.V, 2)) == 2
    assert ft.spectrum(G, 1).values == pytest.approx([1 / np.pi**2])


@pytest.mark.parallel([2, 3, 4])
def test_groups_change_no_result():
    ensemble = Ensemble(COMM_WORLD, 2 if COMM_WORLD.size == 4 else 1)
    V = FunctionSpace(group_mesh(8, ensemble), "CG", 2)
    meshes = [group_mesh(n, ensemble) for n in (4, 8, 11)]
    F, energies = weighted(V), np.linspace(10, 30, 7)

    def results(**options):
        options["seed"] = 1
        for method in METHODS:
            yield ft.trace(F, products=101, method=method, max_sketch=21, **options)
        yield ft.trace(F, rtol=5e-3, **options)
        yield ft.trace(F, products=4, method="hutchinson", **options)
        for method in ("exact", "hutchinson", "xtrace"):
            sweep = {"sigma": 8, "order": 2, "products": 13, "method": method}
            yield ft.density_of_states(V, energies, **sweep, **options).estimates[3]
        yield ft.density_of_states(V, np.linspace(10, 30, 40), sigma=8, **options).estimates[3]
        yield ft.convergence_study(squared, meshes, products=13, **options).estimates[-1]
        yield ft.multilevel_trace(squared, meshes, rtol=1e-2, **options)

    for shared, alone in zip(results(ensemble=ensemble), results(), strict=True):
        assert shared.value == pytest.approx(alone.value, rel=1e-8)
        assert (shared.products, shared.solves) == (alone.products, alone.solves)


@pytest.mark.parallel([2, 4])
def test_copies_of_the_factor_change_no_result():
    V = square(10)
    drift = stiffness(V) + inner(TrialFunction(V).dx(0), TestFunction(V)) * dx

    def results(parameters):
        G = ft.SolutionOperator(drift, walls(V), solver_parameters=parameters)
        values = [ft.trace(G.H @ G, products=n, seed=0).value for n in (5, 101)]
        values.append(ft.trace(G @ G, method="exact").value)
        sweep = {"sigma": 8, "order": 2, "solver_parameters": parameters}
        values += list(ft.density_of_states(V, [10, 20, 30], **sweep).values)
        values += list(ft.density_of_states(V, np.linspace(10, 30, 40), **sweep).values)
        return values, G._solvers._solvers[0].copies

    expected, copies = results({"pc_redundant_number": 1})
    assert copies == 1
    for parameters, count in ((None, COMM_WORLD.size), ({"pc_redundant_number": 2}, 2)):
        found, copies = results(parameters)
        assert found == pytest.approx(expected, rel=1e-7) and copies == count


@pytest.mark.parallel(2)
def test_no_copies_are_made_of_a_factor_that_would_not_fit(monkeypatch):
    monkeypatch.setattr("fem_trace.runtime.memory.bytes_per_rank", lambda *a, **k: 1000)
    G = laplace_inverse(square())
    G(Function(G.V))
    assert G._solvers._solvers[0].copies == 1


@pytest.mark.parallel(2)
def test_only_ranks_outside_the_communicator_are_taken_to_crowd_a_node(monkeypatch):
    from fem_trace.runtime import memory

    class OneRankOnEachNode:
        size, allreduce = COMM_WORLD.size, COMM_WORLD.allreduce

        def Split_type(self, kind):
            return COMM_SELF.Dup()

    monkeypatch.setattr(memory, "_limits", lambda: [(1000, 600)])
    monkeypatch.setattr("os.cpu_count", lambda: 64)
    assert memory.bytes_per_rank(OneRankOnEachNode(), free=True, crowded=True) == 600
    assert memory.bytes_per_rank(COMM_WORLD, free=True, crowded=True) == 300
    assert memory.bytes_per_rank(COMM_SELF, free=True, crowded=True) == 300


@pytest.mark.parallel(2)
def test_each_group_holds_its_part_of_the_sketch(monkeypatch):
    from fem_trace.estimators.nystrom import Nystrom

    ensemble, shapes, extend = Ensemble(COMM_WORLD, 1), [], Nystrom.extend
    F = squared(group_mesh(8, ensemble))
    monkeypatch.setattr(
        Nystrom, "extend", lambda s, b: extend(s, b) or shapes.append(s.range.array.shape)
    )
    ft.trace(F, products=40, ensemble=ensemble)
    assert COMM_WORLD.allgather(shapes) == [[(145, 40)], [(144, 40)]]


@pytest.mark.parallel(2)
def test_errors_reach_every_rank():
    def fails_on_the_last(f):
        if COMM_WORLD.rank == 1:
            raise ValueError("the stepper broke")
        return f

    ensemble = Ensemble(COMM_WORLD, 1)
    for comm, group in ((COMM_WORLD, None), (ensemble.comm, ensemble)):
        F = ft.CallableOperator(fails_on_the_last, square(comm=comm))
        with pytest.raises(ValueError, match="the stepper broke") as caught:
            ft.trace(F, products=10, ensemble=group)
        assert isinstance(caught.value, ft.TraceError)

    V = square()
    with pytest.raises(ft.TraceError, match="nullspace="):
        ft.trace(ft.SolutionOperator(stiffness(V)))
    with pytest.raises(ft.TraceError, match="inhomogeneous"):
        ft.SolutionOperator(stiffness(V), DirichletBC(V, 1, 1))
    with pytest.raises(ft.TraceError, match="different seeds"):
        ft.trace(laplace_inverse(V), seed=COMM_WORLD.rank)
    with pytest.raises(ft.TraceError, match="comm=ensemble.comm"):
        ft.trace(laplace_inverse(V), ensemble=ensemble)
    G = laplace_inverse(square(comm=ensemble.comm))
    with pytest.raises(ft.TraceError, match="different problems"):
        ft.trace((1 + COMM_WORLD.rank) * G, ensemble=ensemble)
    with pytest.raises(ft.TraceError, match="ZeroDivisionError"):
        ft.convergence_study(
            lambda mesh: G / 1 * (1 / COMM_WORLD.rank),
            [UnitSquareMesh(n, n, comm=ensemble.comm) for n in (2, 3, 4)],
            ensemble=ensemble,
        )
    with pytest.raises(ft.TraceError, match="different problems"):
        ft.trace(
            laplace_inverse(square(3 + COMM_WORLD.rank, comm=ensemble.comm)), ensemble=ensemble
        )


STRANDED = """
from firedrake import *
import fem_trace as ft, fem_trace.runtime.collective
from tests.truth import square

fem_trace.runtime.collective.PATIENCE = 0.5

def step(f):
    if COMM_WORLD.rank == 1:
        raise ValueError("the stepper broke")
    COMM_WORLD.barrier()

ft.trace(ft.CallableOperator(step, square()), products=10)
"""


@pytest.mark.slow
def test_a_rank_stranded_in_a_collective_call_is_stopped():
    result = python("-c", STRANDED, ranks=2, timeout=120)
    assert result.returncode != 0
    assert "the stepper broke" in result.stderr
