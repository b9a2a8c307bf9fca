"""The polynomial map of a curved cell, from the nodes that Gmsh gives it.

A node of a cell of order p is named by its whole coordinates on the reference cell, stretched
to edges of length p.
"""

import numpy as np
from numpy.polynomial import Chebyshev

from fem_trace.meshes.shapes import QUADRILATERAL, TRIANGLE, ElementType, Shape


def lattice(shape: Shape, order: int) -> np.ndarray:
    """Return all nodes in Gmsh's sequence: corners, then inside edges, faces and the cell."""
    if order <= 0:
        return np.zeros((int(order == 0), shape.dim), int)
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
    return 1 + lattice(shape, order - (shape.corners if shape.is_simplex else 2))


def corner_weights(kind: ElementType) -> np.ndarray:
    """Return the matrix from the corners of a straight cell to all of its nodes."""
    places = lattice(kind.shape, kind.order) / kind.order
    if kind.shape.is_simplex:
        return np.column_stack([1 - places.sum(axis=1), places])
    return np.where(kind.shape.vertices, places[:, None], 1 - places[:, None]).prod(axis=2)


def completion(kind: ElementType) -> np.ndarray:
    """Return the matrix from the nodes that a file gives to all nodes.

    An incomplete cell has nodes on its edges only, whose bulges are blended into the cell.
    """
    if kind.complete:
        return np.eye(kind.nodes)
    shape, weights = kind.shape, corner_weights(kind)
    places, corners = lattice(shape, kind.order) / kind.order, np.array(shape.vertices)
    modes = list(weights.T)
    for a, b in shape.edges:
        if shape.is_simplex:
            far, along = weights[:, b], weights[:, b] - weights[:, a]
        else:
            far = along = (places - corners[a]) @ (corners[b] - corners[a])
        modes += [weights[:, a] * far * along**power for power in range(kind.order - 1)]
    values = np.column_stack(modes)
    return values @ np.linalg.inv(values[: kind.nodes])


def derivatives(kind: ElementType, places: np.ndarray) -> np.ndarray:
    """Return the weights of a cell's nodes in its tangents, by place, direction and node."""
    degrees = lattice(kind.shape, kind.order)

    def basis(points: np.ndarray, direction: int | None = None) -> np.ndarray:
        values = np.ones((len(points), len(degrees)))
        for axis, x in enumerate(points.T):
            factors = [
                Chebyshev.basis(degree, domain=(0, 1)).deriv(int(axis == direction))(x)
                for degree in range(kind.order + 1)
            ]
            values *= np.column_stack(factors)[:, degrees[:, axis]]
        return values

    coefficients = np.linalg.solve(basis(degrees / kind.order), completion(kind))
    return np.stack([basis(places, axis) @ coefficients for axis in range(kind.shape.dim)], axis=1)
