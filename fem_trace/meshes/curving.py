"""Second-order coordinates for a straight-sided mesh.

Gmsh and Firedrake number nodes differently. Both agree on where a node would lie if the
cell were straight, so that position identifies it.
"""

import numpy as np
from firedrake import Function, FunctionSpace, Mesh, MeshGeometry

from .search import PointSearch
from .selection import Selection
from .shapes import QUADRILATERAL


def curve(mesh: MeshGeometry, selection: Selection | None) -> MeshGeometry:
    """Return `mesh` with the curved cells of `selection`, which only rank 0 holds."""
    element = mesh.coordinates.ufl_element().reconstruct(degree=2)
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
    shape, cells = mesh.type.shape, mesh.cells.nodes
    straight, curved = mesh.points.copy(), mesh.points
    for node, corners in enumerate(mesh.type.midpoints, start=shape.corners):
        straight[cells[:, node]] = curved[cells[:, corners]].mean(axis=1)
    if shape == QUADRILATERAL and mesh.type.midpoints == shape.edges:
        # An eight-node quadrilateral's shape functions give the centre that it lacks.
        centres, edges = curved[cells[:, :4]].mean(axis=1), curved[cells[:, 4:]].mean(axis=1)
        return np.vstack([straight, centres]), np.vstack([curved, 2 * edges - centres])
    return straight, curved
