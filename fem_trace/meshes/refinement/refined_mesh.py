"""Build the Firedrake mesh of a subdivision, and copy the given mesh's Functions to it.

Every rank holds the whole subdivision, which is small beside a factorization. Each refined mesh is
built on rank 0 and partitioned anew, so the ranks stay balanced however local the refinement is.
"""

from __future__ import annotations

from functools import cached_property

import finat.ufl
import firedrake as fd
import numpy as np
from firedrake.mesh import plex_from_cell_list
from firedrake.petsc import PETSc

from fem_trace.core.quasimatrix import Array
from fem_trace.meshes.msh.selection import row_classes
from fem_trace.meshes.refinement.cell_table import (
    CellTable,
    corners_of_facets,
    reference_corners,
    reference_nodes,
    tabulate,
    values_at_corners,
    values_by_cell,
)
from fem_trace.meshes.refinement.subdivision import Subdivision
from fem_trace.meshes.tags import CELL_LABEL, FACET_LABEL, attach_names, attached_names

# PETSc's order of the corners of a quadrilateral and of a hexahedron, by their dimension.
_PETSC_CORNERS = {2: [0, 2, 3, 1], 3: [0, 2, 6, 4, 1, 5, 7, 3]}
_LAGRANGE = {"Lagrange", "Discontinuous Lagrange", "Q", "DQ"}
_CELLS_AT_ONCE = 2000  # This bounds the memory of a tabulation.


class Refinement:
    """A subdivision of the given mesh, whose cells are in `table`. All its methods are collective.

    The Firedrake mesh is built when it is first needed.
    """

    def __init__(self, table: CellTable, cells: Subdivision | None = None) -> None:
        self.table, self.cells = table, cells or Subdivision.trivial(table.vertices)
        cell = table.mesh.ufl_cell()
        self._shape = cell.topological_dimension, cell.is_simplex

    def halved(self) -> Refinement:
        """Return the refinement in which every edge of this one is halved."""
        return Refinement(self.table, self.cells.halved(self._shape[0]))

    def bisected(self, counts: Array) -> Refinement:
        """Return the refinement in which each simplex is bisected `counts` times or more."""
        return Refinement(self.table, self.cells.bisected(counts, self.table.positions))

    @property
    def positions(self) -> Array:
        """The corners of all cells, as (cells, corners, axes), with no regard to curvature."""
        return self.cells.positions(self.table.positions)

    def rows_of_local_cells(self) -> Array:
        """Return the row in `cells` of each owned or halo cell of the refined Firedrake mesh."""
        return self._local[0]

    def copy(self, f: fd.Function) -> fd.Function:
        """Return a Function on the refined mesh's topology that equals one on the given mesh.

        The Function must not be mixed. Unless its element is Lagrange, the copy has a Lagrange
        element that contains it.
        """
        f = _as_lagrange(f)
        V, (rows, corners) = f.function_space(), self._local
        copy = fd.Function(fd.FunctionSpace(self._numbered_mesh, V.ufl_element()))
        # The linear basis at the nodes, which turns a cell's corners into its nodes.
        linear = fd.FunctionSpace(self._numbered_mesh, "CG", 1)
        at_corners = tabulate(linear, reference_corners(*self._shape))
        to_nodes = tabulate(linear, reference_nodes(V)) @ np.linalg.inv(at_corners)
        given = self.table.gather(values_by_cell(f))
        nodes = copy.function_space().cell_node_map().values_with_halo
        values = copy.dat.data_wo_with_halos.reshape(-1, V.block_size)
        for start in range(0, len(rows), _CELLS_AT_ONCE):
            part = slice(start, start + _CELLS_AT_ONCE)
            points = to_nodes @ corners[part]
            basis = tabulate(V, points.reshape(-1, points.shape[2])).reshape(*points.shape[:2], -1)
            values[nodes[part]] = basis @ given[self.cells.roots[rows[part]]]
        return copy

    @cached_property
    def _numbered_mesh(self) -> fd.MeshGeometry:
        """The refined topology, as a mesh whose first coordinate is the index of a vertex.

        Those coordinates follow the vertices through Firedrake's partitioning and renumbering.
        """
        given, (dimension, is_simplex) = self.table.mesh, self._shape
        vertices = self.cells.vertices
        numbers = np.zeros((vertices.max() + 1, given.geometric_dimension))
        numbers[:, 0] = np.arange(len(numbers))
        ordered = vertices if is_simplex else vertices[:, _PETSC_CORNERS[dimension]]
        plex = plex_from_cell_list(dimension, ordered, numbers, given.comm)
        attach_names(plex, attached_names(given.topology_dm))
        for label in (CELL_LABEL, FACET_LABEL):
            plex.createLabel(label)
        if given.comm.rank == 0:
            self._tag(plex)
        centres = self.positions.mean(axis=1)
        # Only rank 0 has cells to hand out.
        parts = _partition(
            centres, np.arange(0 if given.comm.rank else len(centres)), given.comm.size
        )
        partition = [len(part) for part in parts], np.concatenate(parts).astype(PETSc.IntType)
        mesh = fd.Mesh(plex, comm=given.comm, distribution_parameters={"partition": partition})
        # The DMPlex gets true positions, for whatever reads it in place of the mesh's coordinates.
        numbers[vertices] = self.positions
        stored = mesh.topology_dm.getCoordinatesLocal().array.reshape(-1, numbers.shape[1])
        stored[:] = numbers[stored[:, 0].real.astype(int)]
        return mesh

    @cached_property
    def _local(self) -> tuple[Array, Array]:
        """Each local cell's row in `cells`, and the coordinates of its corners in its root."""
        cells = self.cells
        vertices = np.rint(values_at_corners(self._numbered_mesh.coordinates)[:, :, 0]).astype(int)
        classes = row_classes(np.vstack([cells.vertices, vertices]))
        rows = np.argsort(classes[: len(cells.vertices)])[classes[len(cells.vertices) :]]
        order = (vertices[:, :, None] == cells.vertices[rows, None]).argmax(axis=2)
        return rows, cells.weights[rows[:, None], order] @ reference_corners(*self._shape)

    def _tag(self, plex: PETSc.DMPlex) -> None:
        """Give the cells and facets of the serial DMPlex the tags of those that they lie in."""
        table, cells = self.table, self.cells
        for tag, mask in table.tags.items():
            members = np.flatnonzero(mask[cells.roots]).astype(PETSc.IntType)
            points = PETSc.IS().createGeneral(members, PETSc.COMM_SELF)
            plex.getLabel(CELL_LABEL).setStratumIS(tag, points)
        root_vertices = table.vertices[cells.roots]
        is_tagged = np.isin(root_vertices, list(table.facet_tags))
        first_vertex = plex.getDepthStratum(0)[0]
        for facet in corners_of_facets(*self._shape):
            # A facet lies in one of its root's if only the corners of that one have any weight.
            used = np.asarray(cells.weights[:, facet].any(axis=1))
            on_root_facet = used.sum(axis=1) == len(facet)
            for row in np.flatnonzero(on_root_facet & (is_tagged >= used).all(axis=1)).tolist():
                key = tuple(sorted(root_vertices[row, used[row]].tolist()))
                points = (first_vertex + cells.vertices[row, facet]).tolist()
                for tag in table.facet_tags.get(key, ()):
                    (point,) = plex.getFullJoin(points) if len(points) > 1 else points
                    plex.setLabelValue(FACET_LABEL, point, tag)


def _partition(centres: Array, cells: Array, ranks: int) -> list[Array]:
    """Divide some cells equally among ranks, by recursive coordinate bisection.

    Unlike PT-Scotch, this gives the same parts in every run, as checkpoints and ensembles need.
    """
    if ranks == 1 or not len(cells):
        return [cells] * ranks
    own, left = centres[cells], ranks // 2
    order = cells[np.argsort(own[:, own.std(axis=0).argmax()], kind="stable")]
    first, second = np.split(order, [len(cells) * left // ranks])
    return _partition(centres, first, left) + _partition(centres, second, ranks - left)


def _as_lagrange(f: fd.Function) -> fd.Function:
    """Return a Function, or its interpolant, with an element whose unknowns are nodal values."""
    V, element = f.function_space(), f.ufl_element()
    is_nodal = element.family() in _LAGRANGE and element.variant() in (None, "equispaced")
    if is_nodal and V.component is None and V.value_size == V.block_size:
        return f
    cell = V.mesh().ufl_cell()
    family = "CG" if element.sobolev_space <= fd.H1 else "DG" if cell.is_simplex else "DQ"
    scalar = finat.ufl.FiniteElement(family, cell, element.embedded_superdegree)
    nodal = finat.ufl.TensorElement(scalar, shape=V.value_shape) if V.value_shape else scalar
    return fd.Function(fd.FunctionSpace(V.mesh(), nodal)).interpolate(f)
