"""The cells, vertices and tags of a Firedrake mesh as NumPy arrays.

The corners of a cell are in the order of `reference_corners`. Indices of vertices are global, so
the two sides of a periodic boundary share them.
"""

from __future__ import annotations

from itertools import combinations, product
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.functionspaceimpl import WithGeometry

from fem_trace.core.quasimatrix import Array
from fem_trace.meshes.msh.selection import row_classes
from fem_trace.meshes.tags import CELL_LABEL, FACET_LABEL, tags_in_use


def reference_corners(dimension: int, is_simplex: bool) -> Array:
    """Return the coordinates of the reference cell's corners, one corner a row."""
    if is_simplex:
        return np.eye(dimension + 1, dimension, -1)
    return np.array(list(product((0.0, 1.0), repeat=dimension)))


def corners_of_facets(dimension: int, is_simplex: bool) -> Array:
    """Return the indices of the corners of each facet of the reference cell, one facet a row."""
    if is_simplex:
        return np.array(list(combinations(range(dimension + 1), dimension)))
    corners = reference_corners(dimension, is_simplex)
    return np.array([np.flatnonzero(axis == side) for axis in corners.T for side in (0, 1)])


def tabulate(V: WithGeometry, points: Array) -> Array:
    """Evaluate the scalar basis of a Lagrange space at reference points, as (points, basis)."""
    table, axis = np.ones((len(points), 1)), 0
    for factor in _factors(V.finat_element):
        count = factor.ref_el.get_spatial_dimension()
        values = factor.tabulate(0, points[:, axis : axis + count])[(0,) * count].T
        table, axis = (table[:, :, None] * values[:, None]).reshape(len(points), -1), axis + count
    return table


def reference_nodes(V: WithGeometry) -> Array:
    """Return the reference coordinates of the nodes of a Lagrange space, one node a row."""
    nodes = [
        [next(iter(node.get_point_dict())) for node in factor.dual_basis()]
        for factor in _factors(V.finat_element)
    ]
    return np.array([sum(parts, ()) for parts in product(*nodes)])


def _factors(element: Any) -> list[Any]:
    """Return the scalar FIAT elements whose tensor product is a FInAT element."""
    element = getattr(element, "base_element", element)
    if factors := getattr(getattr(element, "product", element), "factors", None):
        return [part for factor in factors for part in _factors(factor)]
    return [element.fiat_equivalent]


def values_by_cell(f: fd.Function) -> Array:
    """Return a Function's coefficients as (cells, nodes, components), for owned and halo cells."""
    V = f.function_space()
    return f.dat.data_ro_with_halos.reshape(-1, V.block_size)[V.cell_node_map().values_with_halo]


def values_at_corners(f: fd.Function) -> Array:
    """Return a Lagrange Function's real part as (cells, corners, components), with halo cells."""
    cell = f.function_space().mesh().ufl_cell()
    corners = reference_corners(cell.topological_dimension, cell.is_simplex)
    return tabulate(f.function_space(), corners) @ values_by_cell(f).real


class LocalCells:
    """The cells that this rank owns, followed by those of its halo. Building it is collective.

    Attributes
    ----------
    owned : int
        The number of cells that this rank owns.
    vertices : array of shape (cells, corners)
    positions : array of shape (cells, corners, axes)
    tags : dict
        For each cell tag of the whole mesh, a mask of the cells that have it.
    """

    def __init__(self, mesh: fd.MeshGeometry) -> None:
        self.mesh, self.owned = mesh, mesh.cell_set.size
        self._numbers = fd.Function(fd.FunctionSpace(mesh, "CG", 1))
        count = len(self._numbers.dat.data_ro)
        self._numbers.dat.data_wo[:] = np.arange(count) + (mesh.comm.exscan(count) or 0)
        self.vertices = np.rint(values_at_corners(self._numbers)[:, :, 0]).astype(int)
        self.positions = values_at_corners(mesh.coordinates)
        everywhere = mesh.comm.allgather(tags_in_use(mesh.topology_dm, CELL_LABEL))
        cells = np.arange(len(self.vertices))
        self.tags = {
            tag: np.isin(cells, mesh.cell_subset(tag).indices)
            for tag in sorted(set().union(*everywhere))
        }

    def tagged_facets(self) -> list[tuple[int, tuple[int, ...]]]:
        """List each tag of each facet on this rank, with the facet's sorted vertices."""
        plex, section = self.mesh.topology_dm, self._numbers.function_space().dm.getLocalSection()
        numbers = self._numbers.dat.data_ro_with_halos.real.astype(int).tolist()
        facets, vertices = range(*plex.getHeightStratum(1)), range(*plex.getDepthStratum(0))
        found = []
        for tag in tags_in_use(plex, FACET_LABEL):
            for point in plex.getStratumIS(FACET_LABEL, tag).indices.tolist():
                if point in facets:
                    closure = plex.getTransitiveClosure(point)[0].tolist()
                    own = (numbers[section.getOffset(p)] for p in closure if p in vertices)
                    found.append((tag, tuple(sorted(own))))
        return found


class CellTable:
    """All cells of a mesh that is not extruded, on every rank. Building it is collective.

    Attributes
    ----------
    vertices, positions, tags
        As in `LocalCells`, for the cells of all ranks in turn.
    facet_tags : dict
        The tags of each tagged facet, whose key is its sorted vertices.
    """

    def __init__(self, mesh: fd.MeshGeometry) -> None:
        self.mesh, local = mesh, LocalCells(mesh)
        self.vertices, self.positions = self.gather(local.vertices), self.gather(local.positions)
        self.tags = {tag: self.gather(mask) for tag, mask in local.tags.items()}
        self.facet_tags: dict[tuple[int, ...], set[int]] = {}
        for facets in mesh.comm.allgather(local.tagged_facets()):
            for tag, vertices in facets:
                self.facet_tags.setdefault(vertices, set()).add(tag)

    def gather(self, rows: Array) -> Array:
        """Join the rows of the cells that each rank owns, and drop those of halos. Collective."""
        return np.concatenate(self.mesh.comm.allgather(rows[: self.mesh.cell_set.size]))

    @property
    def has_distinct_edges(self) -> bool:
        """Whether its two vertices identify each edge, as they do unless a period is very short."""
        pairs = np.array(list(combinations(range(self.vertices.shape[1]), 2)))
        ends = self.vertices[:, pairs].reshape(-1, 2)
        vectors = np.diff(self.positions[:, pairs], axis=2).reshape(len(ends), -1)
        vectors = vectors * np.sign(np.diff(ends))
        classes = row_classes(ends)
        first = np.unique(classes, return_index=True)[1][classes]
        lengths = np.linalg.norm(vectors, axis=1)
        return bool((np.linalg.norm(vectors - vectors[first], axis=1) < lengths / 100).all())
