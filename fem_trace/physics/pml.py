"""Perfectly matched layers."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from fem_trace.core.checks import real_number
from fem_trace.core.errors import InputError
from fem_trace.spaces.l2 import bounding_box


@dataclass(frozen=True)
class PML:
    """An absorbing layer on the part of the mesh outside a box.

    A layer of thickness T stretches its coordinate by 1 + i · strength · (depth/T)² / (ωT).
    For the screened equation, whose fields decay, the stretch is real.

    Parameters
    ----------
    box : sequence of (low, high)
        The physical region, one pair for each coordinate. A side with no mesh beyond it reflects.
    strength : float
        A wave at normal incidence returns with the amplitude exp(−2 · strength / 3), if the mesh
        resolves the layer.
    """

    box: Sequence[tuple[float, float]]
    strength: float = 30.0

    def __post_init__(self) -> None:
        try:
            box = tuple((float(low), float(high)) for low, high in self.box)
        except (TypeError, ValueError):
            box = ()
        if not box or not all(-np.inf < low < high < np.inf for low, high in box):
            raise InputError(
                f"box must be a (low, high) pair for each coordinate, as in [(-1, 1), (-1, 1)], "
                f"not {self.box!r}."
            )
        object.__setattr__(self, "box", box)
        object.__setattr__(self, "strength", real_number("strength", self.strength, 0))


def _sides(pml: PML, mesh: fd.MeshGeometry) -> list[list[tuple[Any, float]]]:
    """For each coordinate, the signed depth in and the thickness of each layer across it."""
    if len(pml.box) != mesh.geometric_dimension:
        raise InputError(
            f"The PML's box has {len(pml.box)} coordinates and the mesh has "
            f"{mesh.geometric_dimension}. Pass pml=PML(box=...) with one pair for each."
        )
    extent, x, sides = bounding_box(mesh).T, fd.SpatialCoordinate(mesh), []
    for axis, ((low, high), (first, last)) in enumerate(zip(pml.box, extent, strict=True)):
        both = [
            (fd.Constant(low) - x[axis], low - first),
            (x[axis] - fd.Constant(high), last - high),
        ]
        sides.append([(fd.real(d), t) for d, t in both if t > 1e-9 * (last - first)])
    if not any(sides):
        raise InputError(
            f"The mesh has no PML cells: it spans {extent.tolist()}, all within the box "
            f"{list(pml.box)}. Extend the mesh beyond the box, or give PML(box=...) in the "
            "mesh's units."
        )
    return sides


def absorption(pml: PML, mesh: fd.MeshGeometry) -> list[Any]:
    """For each coordinate, ω times the excess of the stretch over 1."""
    return [
        sum(fd.Constant(pml.strength / t**3) * fd.max_value(depth, 0) ** 2 for depth, t in side)
        for side in _sides(pml, mesh)
    ]


def layer_indicator(pml: PML, mesh: fd.MeshGeometry) -> ufl.core.expr.Expr:
    """1 in the layer, and 0 in the box."""
    depth = reduce(fd.max_value, (depth for side in _sides(pml, mesh) for depth, _ in side))
    return fd.conditional(depth > 0, 1.0, 0.0)
