"""Refined meshes keep their shape, their tags, their periods and their data."""

import numpy as np
import pytest
from firedrake import *
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

import fem_trace as ft
from fem_trace.meshes.msh.selection import row_classes
from fem_trace.meshes.refinement.cell_table import CellTable, corners_of_facets
from fem_trace.meshes.refinement.refined_mesh import Refinement
from fem_trace.meshes.refinement.subdivision import Subdivision
from fem_trace.spaces.transfer import on_mesh
from tests.truth import ROOT


@given(st.integers(1, 3), st.integers(0, 1000))
def test_bisection_fills_a_simplex_and_leaves_no_hanging_vertex(dimension, seed):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(1, dimension + 1, dimension))
    cells = Subdivision.trivial(np.arange(dimension + 1)[None]).halved(dimension)
    for _ in range(2):
        counts = rng.choice([0, 0, 1, 2], len(cells.roots))
        cells = cells.bisected(counts, root)
        assert len(cells.roots) >= np.sum(2**counts)
    assert np.abs(np.linalg.det(cells.weights)).sum() == approx(1)
    # A facet is shared by two cells, unless it lies on the boundary, where one weight is zero.
    facets = corners_of_facets(dimension, True)
    classes = row_classes(cells.vertices[:, facets].reshape(-1, dimension))
    on_boundary = (cells.weights[:, facets] == 0).all(axis=2).any(axis=2).ravel()
    assert (np.bincount(classes)[classes] == np.where(on_boundary, 1, 2)).all()


def refined(mesh):
    """A local refinement of a uniform one, and its Firedrake mesh."""
    refinement = Refinement(CellTable(mesh)).halved()
    if mesh.ufl_cell().is_simplex:
        refinement = refinement.bisected(2 * (np.arange(len(refinement.cells.roots)) % 11 == 0))
    return refinement, Mesh(refinement.copy(mesh.coordinates), comm=mesh.comm)


def assert_same_integrals(mesh, measures, family="CG"):
    refinement, fine = refined(mesh)
    f = Function(FunctionSpace(mesh, family, 2))
    f.dat.data_wo[:] = np.random.default_rng(mesh.comm.rank).random(len(f.dat.data_ro))
    copy = on_mesh(refinement.copy(f), fine)
    for measure in measures:
        before, after = (assemble(inner(g, g) * measure(degree=8)) for g in (f, copy))
        assert after == approx(before, rel=1e-9)
    return fine


@pytest.mark.parallel([1, 3])
def test_a_refined_mesh_is_balanced_and_keeps_tags_and_functions():
    fine = assert_same_integrals(UnitSquareMesh(3, 4), [dx, ds(1)])
    cells = fine.comm.allgather(fine.cell_set.size)
    assert sum(cells) > 4 * 24 and max(cells) < 1.2 * min(cells)


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        lambda: UnitIntervalMesh(3),
        lambda: UnitSquareMesh(2, 3, quadrilateral=True),
        lambda: UnitCubeMesh(1, 2, 1),
        lambda: UnitCubeMesh(1, 2, 2, hexahedral=True),
    ],
)
def test_every_kind_of_cell(make):
    assert_same_integrals(make(), [dx, ds(2)])


@pytest.mark.slow
def test_a_nedelec_function_is_copied_exactly():
    assert_same_integrals(UnitSquareMesh(2, 2), [dx], "N1curl")


@pytest.mark.slow
def test_curved_cells_and_group_names_survive():
    mesh = ft.read_mesh(ROOT / "meshes" / "disk.geo", size_factor=4)
    fine = assert_same_integrals(mesh, [dx(1), ds(4)])
    assert ft.mesh_tags(fine, "dielectric", "pml") == (1, 3)
    assert assemble(1 * dx(1, domain=fine)) == approx(np.pi / 4, rel=1e-4)  # The polygon: 2.5e-2.


@pytest.mark.slow
@pytest.mark.parametrize("quadrilateral", [False, True])
def test_periodic_boundaries_stay_glued(quadrilateral):
    mesh = PeriodicUnitSquareMesh(3, 3, direction="x", quadrilateral=quadrilateral)
    fine = assert_same_integrals(mesh, [dx])
    assert assemble(1 * ds(domain=fine)) == approx(2)
