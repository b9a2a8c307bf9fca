"""Regions of a `conditional` that are too small for any point of a quadrature to find."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import firedrake as fd
import numpy as np
from mpi4py import MPI
from scipy.optimize import minimize
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_type
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_pre_traversal
from ufl.utils.stacks import StackDict

from fem_trace.core.quasimatrix import Array
from fem_trace.spaces.cells import CellBoxes

_WIDTHS = 0.1 * 0.5 ** np.arange(24)  # Those that are tried, over the size of the cell.
_LOGIC = (classes.AndCondition, classes.OrCondition, classes.NotCondition)


class Speck(NamedTuple):
    """A region in which the weight has `value`, and that is about this `share` of a `cell`."""

    cell: int
    share: float
    value: complex


def specks(mesh: fd.MeshGeometry, weight: Expr) -> Iterator[Speck]:
    """Those of a scalar weight on this rank, found by descent on each condition. It is collective.

    Only a weight that is written in the coordinates and Constants can be searched.
    """
    if {type(item) for item in extract_type(weight, classes.GeometricQuantity)} != {
        classes.SpatialCoordinate
    } or extract_type(weight, fd.Function):
        return
    weight = expand_derivatives(weight)
    conditions = [n for n in unique_pre_traversal(weight) if isinstance(n, classes.Condition)]
    if not conditions:
        return
    cells = CellBoxes(mesh)
    extent = cells.extent(np.ones(len(cells.volumes), bool))
    for condition in conditions:
        for sign in (1, -1):
            margin = partial(_margin, condition, sign)
            if (point := _descend(margin, extent)) is None:
                continue
            (near,) = np.nonzero(((point >= cells.low.T) & (point <= cells.high.T)).all(axis=1))
            sizes = (cells.high - cells.low)[:, near]
            size = mesh.comm.allreduce(sizes.max(initial=0.0), op=MPI.MAX)
            share = _share(margin, point, size) if size else 1.0
            if share < _WIDTHS[0] / 4 and len(near) and np.isfinite(value := _at(weight, point)):
                yield Speck(near[0], share, value)


def _at(expression: Expr, point: Array) -> complex:
    try:
        with np.errstate(all="ignore"):
            return complex(expression.evaluate(tuple(point), {}, (), StackDict()))
    except (ArithmeticError, ValueError, TypeError):
        return complex("nan")


def _margin(condition: Expr, sign: int, point: Array) -> float:
    """Negative where a condition holds, or with `sign` −1 where it does not."""
    parts = condition.ufl_operands
    if isinstance(condition, classes.NotCondition):
        return _margin(parts[0], -sign, point)
    if isinstance(condition, _LOGIC):
        both = isinstance(condition, classes.AndCondition) == (sign > 0)
        return (max if both else min)(_margin(part, sign, point) for part in parts)
    if isinstance(condition, classes.EQ | classes.NE):
        return 1.0
    excess = (_at(parts[0], point) - _at(parts[1], point)).real
    return sign * (excess if isinstance(condition, classes.LT | classes.LE) else -excess)


def _descend(margin: Callable[[Array], float], extent: Array) -> Array | None:
    """A point within a box at which a margin is negative, if one lies downhill from its middle."""
    found: list[Array] = []

    def height(place: Array) -> float:
        point = extent[0] + place * (extent[1] - extent[0])
        if (value := margin(point)) < 0:
            found.append(point)
        return float(np.nan_to_num(value, nan=1e300))

    def stop(place: Array) -> None:
        if found or (np.abs(place - 0.5) > 1.5).any():
            raise StopIteration

    start = np.full(extent.shape[1], 0.4871)
    minimize(height, start, method="Nelder-Mead", callback=stop, options={"xatol": 1e-8})
    return found[0] if found else None


def _share(margin: Callable[[Array], float], point: Array, size: float) -> float:
    """The volume over sizeᵈ of the region about a point. An axis that is not narrow counts as 1."""
    share = 1.0
    for step in size * np.eye(len(point)):
        inside = (
            w for w in _WIDTHS if margin(point + w * step) < 0 or margin(point - w * step) < 0
        )
        width = next(inside, 0.0)
        share *= 1.0 if width == _WIDTHS[0] else 1.5 * width
    return share
