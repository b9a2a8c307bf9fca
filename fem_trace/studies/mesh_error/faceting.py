"""Warn of a mesh whose straight cells trace a curve, since no richer space removes that error."""

from __future__ import annotations

import math
from itertools import combinations

import firedrake as fd
import numpy as np

from fem_trace.core.errors import warn
from fem_trace.core.quasimatrix import Array
from fem_trace.meshes.msh.selection import row_classes
from fem_trace.meshes.refinement.cell_table import LocalCells, corners_of_facets
from fem_trace.spaces.transfer import degree_of
from fem_trace.studies.mesh_error.domain import Domain

# Neighbouring facets trace a curve if their angle lies between these two. A larger one is a corner.
_FLAT, _CORNER = 1e-4, math.radians(35)
_LEAST_BENDS = 6  # Fewer such angles may be a polygon that is meant.


def warn_if_faceted(domain: Domain) -> None:
    """Warn if a boundary, an interface or a surface mesh has many small bends. Collective."""
    mesh = domain.mesh
    if domain.from_geo_file or mesh.extruded or mesh.geometric_dimension == 1:
        return
    if degree_of(mesh.coordinates.function_space()) > 1:
        return
    angles = _bends(*_surface(mesh))
    angles = np.concatenate(mesh.comm.allgather(angles[(angles > _FLAT) & (angles < _CORNER)]))
    if len(angles) >= _LEAST_BENDS:
        # A polygon with the angle θ lacks θ²/6 of its circle's area. The squared inverse Laplacian
        # goes as the square of the area.
        error = np.mean(angles**2) / 3
        warn(
            f"The mesh's straight cells seem to trace a curve, with bends of about "
            f"{math.degrees(angles.mean()):.2g}°. The interval is for that polygon. On the curved "
            f"domain the result is likely to differ by {100 * error:.2g} %, and by far more near a "
            "resonance. Read the mesh from its .geo file, or give it curved cells."
        )


def _surface(mesh: fd.MeshGeometry) -> tuple[Array, Array]:
    """Return the vertices and positions of this rank's facets on a boundary or between regions.

    For a curve or a surface that is embedded in a higher dimension, return its cells.
    """
    cells, dimension = LocalCells(mesh), mesh.topological_dimension
    if dimension < mesh.geometric_dimension:
        return cells.vertices[: cells.owned], cells.positions[: cells.owned]
    corners = corners_of_facets(dimension, mesh.ufl_cell().is_simplex)
    vertices = cells.vertices[:, corners].reshape(-1, corners.shape[1])
    positions = cells.positions[:, corners].reshape(*vertices.shape, dimension)
    facets, owners = row_classes(vertices), np.arange(len(cells.vertices)).repeat(len(corners))
    # Such a facet belongs to one cell in all, or to one cell of some region.
    on_surface = np.bincount(facets) == 1
    for inside in cells.tags.values():
        on_surface |= np.bincount(facets, inside[owners]) == 1
    first = np.unique(facets, return_index=True)[1][on_surface]
    first = first[owners[first] < cells.owned]
    return vertices[first], positions[first]


def _bends(vertices: Array, positions: Array) -> Array:
    """Return the angle between each two facets that meet, where no third one does."""
    count = vertices.shape[1]
    # The facets are segments that meet at vertices, or polygons that meet at edges.
    edges = (
        [(0, 1), (0, 2), (1, 3), (2, 3)] if count == 4 else combinations(range(count), count - 1)
    )
    ends = np.array(list(edges))
    joints = row_classes(vertices[:, ends].reshape(-1, ends.shape[1]))
    # From each joint, the unit vector that points into its facet and is normal to the joint.
    inward = positions.mean(axis=1)[:, None] - positions[:, ends[:, 0]]
    if count > 2:
        along = _unit(positions[:, ends[:, 1]] - positions[:, ends[:, 0]])
        inward -= along * np.vecdot(along, inward)[:, :, None]
    sums = np.zeros((len(joints), positions.shape[2]))
    np.add.at(sums, joints, _unit(inward).reshape(sums.shape))
    lengths = np.linalg.norm(sums[np.bincount(joints, minlength=len(joints)) == 2], axis=1)
    return 2 * np.arcsin(np.minimum(lengths / 2, 1))


def _unit(vectors: Array) -> Array:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)
