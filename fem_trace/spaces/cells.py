"""The geometry of a mesh's cells as NumPy arrays, for cheap checks that compile no kernel.

Cells are in the order of a DG0 space: first those that this rank owns, then its halo.
"""

from __future__ import annotations

import firedrake as fd
import numpy as np
from firedrake.functionspaceimpl import WithGeometry
from mpi4py import MPI

from fem_trace.core.quasimatrix import Array
from fem_trace.spaces.layout import nodes_with_halo


def owned_cells(mesh: fd.MeshGeometry) -> int:
    """Return the number of cells that this rank owns, counting every layer of an extrusion."""
    return mesh.cell_set.size * (mesh.layers - 1 if mesh.extruded else 1)


def cell_nodes(V: WithGeometry) -> Array:
    """Return the indices of V's nodes in each cell and halo cell, with shape (nodes, cells)."""
    nodes = V.cell_node_map().values_with_halo
    if V.extruded:
        levels = np.arange(V.mesh().layers - 1)[:, None]
        first = nodes[:, None]  # The map lists only the bottom layer.
        if (quotient := V.offset_quotient) is not None:  # The extrusion is periodic.
            levels = (levels + quotient) % len(levels) - quotient % len(levels)
        nodes = (first + levels * V.offset).reshape(-1, nodes.shape[1])
    return np.ascontiguousarray(nodes.T)


def max_over_neighbours(mesh: fd.MeshGeometry, values: Array) -> Array:
    """Return for each cell the maximum of a field over the cells that share a vertex with it.

    `values` and the result have shape (fields, cells), with the halo. A cell is its own neighbour.
    """
    corners = fd.FunctionSpace(mesh, "CG", 1)
    nodes = cell_nodes(corners)
    greatest = np.full((len(values), nodes_with_halo(corners)), -np.inf)
    for row, own in zip(greatest, values, strict=True):
        np.maximum.at(row, nodes.ravel(), np.tile(own, len(nodes)))
    return greatest[:, nodes].max(axis=1)


class CellBoxes:
    """The nodes and bounding boxes of this rank's cells and halo, at the present coordinates.

    Attributes
    ----------
    points : array
        The coordinates, with shape (axes, nodes of a cell, cells).
    low, high : array
        The opposite corners of each cell's bounding box, with shape (axes, cells).
    volumes : array
        The volumes of the boxes, not of the cells, and zero in the halo. `mean` weights by them.
    """

    def __init__(self, mesh: fd.MeshGeometry) -> None:
        self.mesh, self.comm = mesh, mesh.comm
        self._layers = mesh.layers - 1 if mesh.extruded else 1
        table = mesh.coordinates.dat.data_ro_with_halos.real.reshape(-1, mesh.geometric_dimension)
        self.points = table.T.take(cell_nodes(mesh.coordinates.function_space()), axis=1)
        self.low, self.high = self.points.min(axis=1), self.points.max(axis=1)
        self.volumes = (self.high - self.low).prod(axis=0)
        self.volumes[owned_cells(mesh) :] = 0

    def tagged(self, tags: tuple[int, ...] | None) -> Array:
        """Return a mask of the cells that have one of the tags. None stands for all cells."""
        marks = np.full((self.mesh.cell_set.total_size, self._layers), tags is None)
        for tag in tags or ():
            marks[self.mesh.cell_subset(tag).indices] = True
        return marks.ravel()

    def extent(self, marked: Array) -> Array:
        """Return the bounding box of the marked cells, as a row of minima and one of maxima.

        Collective. The entries are infinite if no rank marks a cell.
        """
        chosen = (corner.compress(marked, axis=1) for corner in (self.low, -self.high))
        box = np.array([corner.min(axis=1, initial=np.inf) for corner in chosen])
        self.comm.Allreduce(MPI.IN_PLACE, box, op=MPI.MIN)
        return box * [[1], [-1]]

    def mean(self, values: Array, weights: Array) -> float:
        """Return the weighted mean of cell values over the mesh, or 0 for no weight. Collective."""
        shares = self.volumes * weights
        total, whole = self.comm.allreduce(np.array([shares @ values, shares.sum()]))
        return float(total / whole) if whole else 0.0

    def locate_maximum(self, values: Array) -> tuple[float, str]:
        """Return the greatest of some cell values, and that cell's coordinates. Collective."""
        mine = (-np.inf, [0.0])
        if len(values):
            mine = (values.max(), self.points[:, :, values.argmax()].mean(axis=1).tolist())
        value, centre = max(self.comm.allgather(mine))
        return value, ", ".join(f"{x:.3g}" for x in centre)

    def thickness(self, marked: Array) -> Array:
        """Return the width of each marked cell along the shortest principal axis of its nodes."""
        points = self.points[:, :, marked].T
        points = points - points.mean(axis=1, keepdims=True)
        thinnest = np.linalg.eigh(points.mT @ points)[1][:, :, :1]
        return np.ptp(points @ thinnest, axis=1)[:, 0]
