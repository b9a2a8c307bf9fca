"""Split the cells of a mesh, as NumPy arrays and with no communication.

Each cell remembers its root, which is the cell of the given mesh that holds it, and where its
corners lie in that root. So any field on the given mesh, such as its curved coordinates, can be
evaluated on the refined one with no search.
"""

from __future__ import annotations

from itertools import combinations, product
from typing import NamedTuple

import numpy as np

from fem_trace.core.quasimatrix import Array
from fem_trace.meshes.msh.selection import row_classes

# The children of a triangle and of a tetrahedron (Bey, 1995) under uniform refinement. Two digits
# stand for the midpoint of two corners of the parent.
_SIMPLEX_CHILDREN = {
    2: "00 01 02, 01 11 12, 02 12 22, 12 02 01",
    3: "00 01 02 03, 01 11 12 13, 02 12 22 23, 03 13 23 33, "
    "01 02 03 13, 01 02 12 13, 02 03 13 23, 02 12 13 23",
}
_KEY_BASE = 2**31  # An edge's key is its lower vertex times this, plus its higher vertex.


class Subdivision(NamedTuple):
    """A conforming subdivision of the cells of a `CellTable`.

    Attributes
    ----------
    vertices : array of shape (cells, corners)
        The indices of each cell's vertices. Those of the given mesh keep their indices.
    roots : array of shape (cells,)
        The row of each cell's root in the table.
    weights : array of shape (cells, corners, corners of the root)
        Each corner as a weighted mean of the corners of the root.
    """

    vertices: Array
    roots: Array
    weights: Array

    @classmethod
    def trivial(cls, vertices: Array) -> Subdivision:
        """Return the subdivision that splits no cell."""
        cells, corners = vertices.shape
        return cls(vertices, np.arange(cells), np.tile(np.eye(corners), (cells, 1, 1)))

    def positions(self, root_positions: Array) -> Array:
        """Return the corners of the cells, given those of all roots, as if cells were straight."""
        return self.weights @ root_positions[self.roots]

    def halved(self, dimension: int) -> Subdivision:
        """Halve every edge, which splits each cell into 2, 4 or 8."""
        cells, corners = self.vertices.shape
        means = _children(dimension, corners)  # By child, its corner, and the parent's corner.
        # A new vertex is identified by the set of vertices whose mean it is.
        parents = np.where(means > 0, self.vertices[:, None, None], -1).reshape(-1, corners)
        is_new = np.count_nonzero(parents >= 0, axis=1) > 1
        vertices = parents.max(axis=1)
        vertices[is_new] = self.vertices.max() + 1 + row_classes(parents[is_new])
        weights = (means @ self.weights[:, None]).reshape(-1, corners, corners)
        return Subdivision(vertices.reshape(-1, corners), self.roots.repeat(len(means)), weights)

    def bisected(self, counts: Array, root_positions: Array) -> Subdivision:
        """Bisect each simplex `counts` times, and others as needed to leave no hanging vertex.

        A cell is always cut across its longest edge, which keeps its angles from shrinking without
        bound (Rivara, 1984).
        """
        current, counts = self, np.asarray(counts)
        pairs = np.array(list(combinations(range(self.vertices.shape[1]), 2)))
        cut = np.zeros(0, int)  # The keys of the edges cut so far, in the order of their midpoints.
        first_midpoint = self.vertices.max() + 1
        while True:
            ends = np.sort(current.vertices[:, pairs], axis=2)
            keys = ends[:, :, 0] * _KEY_BASE + ends[:, :, 1]
            chosen = (counts > 0) | np.isin(keys, cut).any(axis=1)
            if not chosen.any():
                return current
            longest = _longest_edges(keys, current.positions(root_positions)[:, pairs])[chosen]
            edges = keys[chosen, longest]
            cut = np.concatenate([cut, np.setdiff1d(edges, cut)])
            order = np.argsort(cut)
            midpoints = first_midpoint + order[np.searchsorted(cut, edges, sorter=order)]
            current = current._split(chosen, pairs[longest], midpoints)
            counts = np.concatenate([counts[~chosen], counts[chosen] - 1, counts[chosen] - 1])

    def _split(self, chosen: Array, edges: Array, midpoints: Array) -> Subdivision:
        """Cut each chosen cell at the midpoint of an edge, which is given by two of its corners.

        The other cells come first, and then the first and the second halves.
        """
        parts, rows = [[array[~chosen] for array in self]], np.arange(len(edges))
        middle = self.weights[chosen][rows[:, None], edges].mean(axis=1)
        for moved_corner in edges.T:
            vertices, roots, weights = (array[chosen] for array in self)
            vertices[rows, moved_corner], weights[rows, moved_corner] = midpoints, middle
            parts.append([vertices, roots, weights])
        return Subdivision(*map(np.concatenate, zip(*parts, strict=True)))


def _longest_edges(keys: Array, ends: Array) -> Array:
    """Return the index of each cell's longest edge. All cells break a tie in the same way.

    `keys` has the shape (cells, edges), and `ends` the shape (cells, edges, 2, axes).
    """
    _, first, edge = np.unique(keys, return_index=True, return_inverse=True)
    lengths = np.linalg.norm(ends[:, :, 0] - ends[:, :, 1], axis=2).ravel()[first]
    # Lengths that differ only by rounding count as equal, and then the older edge is the longer.
    ranks = np.argsort(np.argsort(-np.round(np.log(lengths), 7), kind="stable"))
    return ranks[edge.reshape(keys.shape)].argmin(axis=1)


def _children(dimension: int, corners: int) -> Array:
    """Return the corners of a cell's children under halving, as means of the cell's corners."""
    if corners == 2**dimension:  # An interval, a quadrilateral or a hexahedron.
        halves = np.array([[[1, 0], [0.5, 0.5]], [[0.5, 0.5], [0, 1]]])
        children = []
        for factors in product(halves, repeat=dimension):
            child = np.ones((1, 1))
            for factor in factors:
                child = np.kron(child, factor)
            children.append(child)
        return np.array(children)
    words = [child.split() for child in _SIMPLEX_CHILDREN[dimension].split(",")]
    pairs = np.array([[list(map(int, word)) for word in child] for child in words])
    return np.eye(corners)[pairs].mean(axis=2)
