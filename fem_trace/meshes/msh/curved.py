"""The polynomial maps of Gmsh's high-order cells, and the curved Firedrake mesh that they give.

`curved_coordinates` starts from the straight-sided mesh and moves each node of a high-order
field to where the file puts it. Gmsh and Firedrake number nodes differently, but they agree on
where a node would lie if the cell were straight, so nodes are matched by that position.

The other functions work on the reference cell. They give a node of a cell of order p by its
lattice coordinates, which are its reference coordinates times p, and so are integers.
"""

import numpy as np
from firedrake import Function, FunctionSpace, MeshGeometry
from numpy.polynomial import Chebyshev

from fem_trace.meshes.msh.element_types import QUADRILATERAL, TRIANGLE, ElementType, Shape
from fem_trace.meshes.msh.search import PointSearch
from fem_trace.meshes.msh.selection import SerialMesh


def lattice(shape: Shape, order: int) -> np.ndarray:
    """Return the lattice coordinates of a complete cell's nodes, with shape (nodes, dimension).

    The rows are in Gmsh's order: the corners, then the nodes inside edges, faces and the cell.
    """
    if order < 0:
        return np.zeros((0, shape.dim), int)
    if order == 0:
        return np.zeros((1, shape.dim), int)
    corners, steps = np.array(shape.vertices), np.arange(1, order)[:, None]
    parts = [order * corners]
    parts += [order * corners[a] + steps * (corners[b] - corners[a]) for a, b in shape.edges]
    if shape.dim == 3:
        inside = _interior(TRIANGLE if shape.is_simplex else QUADRILATERAL, order)
        for first, second, *_, last in shape.facets:
            sides = corners[[second, last]] - corners[first]
            parts.append(order * corners[first] + inside @ sides)
    if shape.dim > 1:
        parts.append(_interior(shape, order))
    return np.vstack(parts)


def _interior(shape: Shape, order: int) -> np.ndarray:
    """Return the nodes inside a cell, which Gmsh numbers as a smaller cell of the same shape."""
    return 1 + lattice(shape, order - (shape.corners if shape.is_simplex else 2))


def corner_weights(kind: ElementType) -> np.ndarray:
    """Return the matrix that maps the corners of a straight cell to all of its nodes."""
    reference_points = lattice(kind.shape, kind.order) / kind.order
    if kind.shape.is_simplex:
        return np.column_stack([1 - reference_points.sum(axis=1), reference_points])
    return np.where(
        kind.shape.vertices, reference_points[:, None], 1 - reference_points[:, None]
    ).prod(axis=2)


def completion_matrix(kind: ElementType) -> np.ndarray:
    """Return the matrix that maps the nodes in the file to all nodes of the complete cell.

    An incomplete cell has nodes on its edges only. The other nodes are interpolated in a basis of
    the corners' linear functions and, for each edge, polynomials that vanish on the other edges.
    """
    if kind.complete:
        return np.eye(kind.nodes)
    shape, weights = kind.shape, corner_weights(kind)
    reference_points, corners = lattice(shape, kind.order) / kind.order, np.array(shape.vertices)
    modes = list(weights.T)
    for a, b in shape.edges:
        if shape.is_simplex:
            far, along = weights[:, b], weights[:, b] - weights[:, a]
        else:
            far = along = (reference_points - corners[a]) @ (corners[b] - corners[a])
        modes += [weights[:, a] * far * along**power for power in range(kind.order - 1)]
    values = np.column_stack(modes)
    return values @ np.linalg.inv(values[: kind.nodes])


def shape_gradients(kind: ElementType, reference_points: np.ndarray) -> np.ndarray:
    """Return the gradients of a cell's shape functions at some points of the reference cell.

    The shape is (points, reference directions, nodes), so the product with the coordinates of a
    cell's nodes is its transposed Jacobian at each point.
    """
    degrees = lattice(kind.shape, kind.order)

    def basis(points: np.ndarray, direction: int | None = None) -> np.ndarray:
        """Tabulate products of Chebyshev polynomials, or their derivatives in a direction."""
        values = np.ones((len(points), len(degrees)))
        for axis, x in enumerate(points.T):
            derivative_order = 1 if axis == direction else 0
            factors = [
                Chebyshev.basis(degree, domain=(0, 1)).deriv(derivative_order)(x)
                for degree in range(kind.order + 1)
            ]
            values *= np.column_stack(factors)[:, degrees[:, axis]]
        return values

    coefficients = np.linalg.solve(basis(degrees / kind.order), completion_matrix(kind))
    return np.stack(
        [basis(reference_points, axis) @ coefficients for axis in range(kind.shape.dim)], axis=1
    )


def curved_coordinates(mesh: MeshGeometry, order: int, serial: SerialMesh | None) -> Function:
    """Return the coordinates that give the straight `mesh` the curved cells of a file. Collective.

    Only rank 0 holds `serial`. Each rank sends it the straight positions of its own nodes, and
    gets their curved positions back.
    """
    # Gmsh spaces its nodes evenly, and Firedrake by default only up to order 2.
    spacing = {"variant": "equispaced"} if order > 2 else {}
    element = mesh.coordinates.ufl_element().reconstruct(degree=order, **spacing)
    coordinates = Function(FunctionSpace(mesh, element)).interpolate(mesh.coordinates)
    values = coordinates.dat.data
    requests = mesh.comm.gather(values.real.reshape(-1, mesh.geometric_dimension))
    answers = None
    if serial is not None:
        straight, curved = _node_positions(serial)
        search = PointSearch(straight)
        answers = [curved[search.nearest(points)] for points in requests]
    values[:] = mesh.comm.scatter(answers).reshape(values.shape)
    return coordinates


def _node_positions(mesh: SerialMesh) -> tuple[np.ndarray, np.ndarray]:
    """Return the position of every node in the straight mesh and in the curved one.

    The nodes that incomplete cells lack are interpolated, and follow those of the file.
    """
    kind, cells = mesh.type, mesh.cells.nodes
    weights = corner_weights(kind)
    corners, straight = mesh.points[mesh.corners], np.empty_like(mesh.points)
    straight[cells] = weights[: kind.nodes] @ corners
    if kind.complete:
        return straight, mesh.points
    added_straight = weights[kind.nodes :] @ corners
    added_curved = completion_matrix(kind)[kind.nodes :] @ mesh.points[cells]
    return np.vstack([straight, *added_straight]), np.vstack([mesh.points, *added_curved])
