"""Curved coordinates for a straight-sided mesh.

Gmsh and Firedrake number nodes differently. Both agree on where a node would lie if the
cell were straight, so that position identifies it.
"""

import numpy as np
from firedrake import Function, FunctionSpace, Mesh, MeshGeometry

from fem_trace.meshes.lagrange import completion, corner_weights
from fem_trace.meshes.search import PointSearch
from fem_trace.meshes.selection import Selection


def curve(mesh: MeshGeometry, order: int, selection: Selection | None) -> MeshGeometry:
    """Return `mesh` with the curved cells of `selection`, which only rank 0 holds."""
    # Gmsh spaces its nodes evenly, and Firedrake by default only up to order 2.
    spacing = {"variant": "equispaced"} if order > 2 else {}
    element = mesh.coordinates.ufl_element().reconstruct(degree=order, **spacing)
    coordinates = Function(FunctionSpace(mesh, element)).interpolate(mesh.coordinates)
    values = coordinates.dat.data
    requests = mesh.comm.gather(values.real.reshape(-1, mesh.geometric_dimension))
    answers = None
    if selection is not None:
        straight, curved = _nodes(selection)
        search = PointSearch(straight)
        answers = [curved[search.nearest(points)] for points in requests]
    values[:] = mesh.comm.scatter(answers).reshape(values.shape)
    return Mesh(coordinates, comm=mesh.comm)


def _nodes(mesh: Selection) -> tuple[np.ndarray, np.ndarray]:
    """Return the position of every node in the straight mesh and in the curved one."""
    kind, cells = mesh.type, mesh.cells.nodes
    weights = corner_weights(kind)
    corners, straight = mesh.points[mesh.corners], np.empty_like(mesh.points)
    straight[cells] = weights[: kind.nodes] @ corners
    if kind.complete:
        return straight, mesh.points
    lacking = weights[kind.nodes :] @ corners, completion(kind)[kind.nodes :] @ mesh.points[cells]
    return np.vstack([straight, *lacking[0]]), np.vstack([mesh.points, *lacking[1]])
