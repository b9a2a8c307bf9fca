"""The directions in which a far field is taken: the user's own, or the orders of a grating."""

from __future__ import annotations

from itertools import product
from typing import Any, NamedTuple

import numpy as np

from fem_trace.core.checks import limited_array
from fem_trace.core.errors import InputError
from fem_trace.core.quasimatrix import Array
from fem_trace.physics.far_field.background import Background

MAX_DIRECTIONS = 5000
_MAX_ANGLE = 4 * np.pi  # A larger angle was most likely given in degrees.
# A direction that is this close to the layers' plane lies in it, as an angle of π does.
HORIZON = 1e-12


class Channels(NamedTuple):
    """Some directions of the far field, and a weight on the power in each.

    Attributes
    ----------
    directions : array
        Unit vectors, as rows of three components. For a round device they lie in the mesh's plane.
    orders : array or None
        For a grating, the whole numbers of each diffraction order, one for each lattice vector.
    """

    directions: Array
    weights: Array
    orders: Array | None = None


def unit_vectors(name: str, given: Any, dimension: int) -> Array:
    """Convert a user's angles or vectors to unit vectors, as rows of three components.

    In 2D, a flat list holds angles from +x. In 3D, it is one vector.
    """
    array = limited_array(name, given, MAX_DIRECTIONS, dimension)
    is_real = array.dtype.kind in "iuf" and np.isfinite(array).all()
    if is_real and dimension < 3 and array.ndim < 2:
        if np.abs(array).max() > _MAX_ANGLE:
            raise InputError(
                f"The {name} must be in radians, and {np.abs(array).max():g} is large."
            )
        array, dimension = np.column_stack([np.cos(array.ravel()), np.sin(array.ravel())]), 2
    array = np.atleast_2d(array)
    if not (is_real and array.shape[1:] == (dimension,) and array.any(axis=1).all()):
        angles = "angles from +x in radians, or " if dimension < 3 else ""
        raise InputError(
            f"The {name} must be {angles}vectors of {dimension} finite real components that are "
            "not all zero. For a round device, x is the radius and y the axis."
        )
    if len(array) > MAX_DIRECTIONS:
        raise InputError(f"Give from 1 to {MAX_DIRECTIONS:,} {name}. There are more than that.")
    array = np.pad(array / np.abs(array).max(axis=1, keepdims=True), [(0, 0), (0, 3 - dimension)])
    return array / np.linalg.norm(array, axis=1, keepdims=True)


def sides_of(directions: Array, background: Background) -> Array:
    """Return the sign of the half-space that each direction points into.

    A direction along the layers is given to a transparent side, if there is one.
    """
    heights = directions @ background.normal
    level = 1 if background.is_transparent(1) or not background.is_transparent(-1) else -1
    return np.where(np.abs(heights) <= HORIZON, level, np.sign(heights)).astype(int)


def lateral_vectors(orders: Array, periods: Array, bloch: Array) -> Array:
    """Return the wave vectors along a grating of some diffraction orders, with three components."""
    vectors = bloch + orders @ (2 * np.pi * np.linalg.pinv(periods).T)
    return np.pad(vectors, [(0, 0), (0, 3 - len(bloch))])


def diffraction_orders(background: Background, omega: float, bloch: Array) -> Channels:
    """List the orders that leave a grating, first those that go towards the positive side."""
    periods, directions, orders = background.periods, [], []
    for sign in filter(background.is_transparent, (1, -1)):
        k = omega * background.stack(sign, background.permittivities).refractive_index
        centres, reaches = -periods @ bloch / (2 * np.pi), k * np.linalg.norm(periods, axis=1)
        ranges = [
            range(int(np.ceil(centre - reach)), int(np.floor(centre + reach)) + 1)
            for centre, reach in zip(centres, reaches / (2 * np.pi), strict=True)
        ]
        if np.prod([len(own) for own in ranges]) > MAX_DIRECTIONS / 2:
            raise InputError(
                f"The grating has more than {MAX_DIRECTIONS:,} diffraction orders. Check the units "
                "of the mesh and of omega."
            )
        for order in product(*ranges):
            lateral = lateral_vectors(np.array([order], int), periods, bloch)[0] / k
            if (height_squared := 1 - lateral @ lateral) > HORIZON:
                directions.append(lateral + sign * height_squared**0.5 * background.normal)
                orders.append(order)
    count = len(orders)
    table = np.array(orders, int).reshape(count, len(periods))
    return Channels(np.reshape(directions, (count, 3)), np.ones(count), table)
