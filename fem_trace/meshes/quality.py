"""Defects of a mesh that would crash Firedrake or silently change an answer."""

import numpy as np

from fem_trace.core.errors import InputError
from fem_trace.meshes.lagrange import derivatives, lattice
from fem_trace.meshes.search import PointSearch
from fem_trace.meshes.selection import Selection, row_classes
from fem_trace.meshes.shapes import ElementType

_ROUNDING = 1e-12
_NODES_AT_ONCE = 10**6


def inspect_mesh(mesh: Selection) -> list[str]:
    """Refuse a mesh that cannot be used, and describe what is doubtful in one that can."""
    _check_connections(mesh)
    _check_volumes(mesh)
    return _tangled_cells(mesh) + _unmerged_vertices(mesh)


def _check_connections(mesh: Selection) -> None:
    sides = row_classes(mesh.sides)
    branching = (np.bincount(sides)[sides] > 2).reshape(len(mesh.corners), -1).any(axis=1)
    if branching.any():
        raise InputError(
            f"more than two cells share a facet near {_place(mesh, branching)}, so the domain "
            "overlaps itself or branches. Cut holes out of the region around them, or split "
            "overlapping regions with BooleanFragments."
        )


def _check_volumes(mesh: Selection) -> None:
    shape = mesh.type.shape
    # A straight simplex has the same Jacobian everywhere.
    places = np.array(shape.vertices[: 1 if shape.is_simplex else None])
    frames = derivatives(ElementType(shape), places) @ mesh.points[mesh.corners][:, None]
    lengths = np.linalg.svd(frames, compute_uv=False)
    flat = np.asarray((lengths[..., -1] <= _ROUNDING * lengths[..., 0]).all(axis=1))
    if flat.any():
        raise InputError(
            f"{flat.sum()} cells have no volume, the first near {_place(mesh, flat)}. Remove "
            "duplicate points (Coherence) and mesh again."
        )


def _tangled_cells(mesh: Selection) -> list[str]:
    """Find the cells whose orientation at some node is not that at their centre."""
    kind, shape = mesh.type, mesh.type.shape
    if kind.order == 1 and shape.is_simplex:
        return []
    places = np.vstack([np.mean(shape.vertices, axis=0), lattice(shape, kind.order) / kind.order])
    weights, found = derivatives(kind, places), []
    batches = 1 + len(mesh.corners) * len(places) // _NODES_AT_ONCE
    for cells in np.array_split(mesh.cells.nodes, batches):
        nodes = mesh.points[cells] - mesh.points[cells[:, :1]]
        frames = np.einsum("pdn,cna->cpda", weights, nodes, optimize=True)
        sizes = np.linalg.det(frames @ frames[:, :1].swapaxes(-1, -2))
        found.append((sizes < -1e-6 * sizes[:, :1]).any(axis=1))
    tangled = np.concatenate(found)
    if not tangled.any():
        return []
    remedy = "Mesh.HighOrderOptimize = 2" if kind.order > 1 else "convex ones"
    return [
        f"{tangled.sum()} cells are tangled, the first near {_place(mesh, tangled)}, and "
        f"integrals over them are wrong. Use smaller cells there, or {remedy}."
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


def _place(mesh: Selection, cells: np.ndarray) -> str:
    return _format(mesh.points[mesh.corners[cells.argmax()]].mean(axis=0))


def _format(point: np.ndarray) -> str:
    return f"({', '.join(f'{x:.4g}' for x in point)})"
