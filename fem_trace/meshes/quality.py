"""Defects of a mesh that would crash Firedrake or silently change an answer."""

import numpy as np

from fem_trace.core.errors import InputError

from .search import PointSearch
from .selection import Selection, row_classes

_ROUNDING = 1e-12


def inspect_mesh(mesh: Selection) -> list[str]:
    """Refuse a mesh that cannot be used, and describe what is doubtful in one that can."""
    _check_connections(mesh)
    frames = _corner_frames(mesh, curved=False)
    _check_volumes(mesh, frames)
    return _tangled_cells(mesh, frames) + _unmerged_vertices(mesh) + _open_periods(mesh)


def _check_connections(mesh: Selection) -> None:
    corners, facets = mesh.corners, np.array(mesh.type.shape.facets)
    sides = row_classes(corners[:, facets].reshape(-1, facets.shape[1]))
    branching = (np.bincount(sides)[sides] > 2).reshape(len(corners), -1).any(axis=1)
    if branching.any():
        raise InputError(
            f"more than two cells share a facet near {_place(mesh, branching)}, so the domain "
            "overlaps itself or branches. Cut holes out of the region around them, or split "
            "overlapping regions with BooleanFragments."
        )


def _check_volumes(mesh: Selection, frames: np.ndarray) -> None:
    lengths = np.linalg.svd(frames, compute_uv=False)
    flat = np.asarray((lengths[..., -1] <= _ROUNDING * lengths[..., 0]).all(axis=1))
    if flat.any():
        raise InputError(
            f"{flat.sum()} cells have no volume, the first near {_place(mesh, flat)}. Remove "
            "duplicate points (Coherence) and mesh again."
        )


def _tangled_cells(mesh: Selection, frames: np.ndarray) -> list[str]:
    if not mesh.type.midpoints:
        return []
    tangents = _corner_frames(mesh, curved=True)
    tangled = (np.linalg.det(tangents @ frames.swapaxes(-1, -2)) < 0).any(axis=1)
    if not tangled.any():
        return []
    return [
        f"{tangled.sum()} curved cells are tangled, the first near {_place(mesh, tangled)}, and "
        "integrals over them are wrong. Use smaller cells there, or Mesh.HighOrderOptimize = 2."
    ]


def _unmerged_vertices(mesh: Selection) -> list[str]:
    vertices = mesh.points[np.unique(mesh.corners)]
    pairs = PointSearch(vertices).pairs(_ROUNDING)
    if not len(pairs):
        return []
    return [
        f"{len(pairs)} pairs of vertices coincide, one at {_format(vertices[pairs[0, 0]])}, and "
        "the cells are not joined there. Unless a crack is meant, join the regions with "
        "BooleanFragments or Coherence."
    ]


def _open_periods(mesh: Selection) -> list[str]:
    # Firedrake cannot build a glued mesh once some rank has no cell on the seam.
    if not mesh.periodic:
        return []
    return [
        "the boundaries that Gmsh's Periodic pairs stay ordinary boundaries. For a periodic "
        "problem, use firedrake.PeriodicRectangleMesh or its like."
    ]


def _corner_frames(mesh: Selection, curved: bool) -> np.ndarray:
    """Return the tangents of the edges that leave a corner, by cell, corner, edge and axis."""
    shape = mesh.type.shape
    leaving = [
        [(sum(edge) - corner, k) for k, edge in enumerate(shape.edges) if corner in edge]
        for corner in range(shape.corners)
    ]
    far, edge = np.moveaxis(np.array(leaving), -1, 0)
    if not mesh.type.midpoints and shape.corners == shape.dim + 1:
        far = far[:1]  # A straight simplex has the same Jacobian everywhere.
    nodes = mesh.points[mesh.cells.nodes]
    start = nodes[:, : len(far), None]
    chords = nodes[:, far] - start
    return 4 * (nodes[:, shape.corners + edge] - start) - chords if curved else chords


def _place(mesh: Selection, cells: np.ndarray) -> str:
    return _format(mesh.points[mesh.corners[cells.argmax()]].mean(axis=0))


def _format(point: np.ndarray) -> str:
    return f"({', '.join(f'{x:.4g}' for x in point)})"
