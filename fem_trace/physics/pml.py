"""Perfectly matched layers."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce

import firedrake as fd
import numpy as np
from scipy.optimize import brentq
from ufl.core.expr import Expr

from fem_trace.core.checks import real_number
from fem_trace.core.errors import InputError
from fem_trace.core.quasimatrix import Array
from fem_trace.spaces.scalars import Pair

# A lengthened stretch starts as 1 + _START · t², and grows by at most exp(_MOST_GROWTH).
_START, _MOST_GROWTH = 20.0, 30.0


@dataclass(frozen=True)
class PML:
    """An absorbing layer on the part of the mesh outside a box.

    A layer of thickness T stretches its coordinate by 1 + i · strength · (depth/T)² / (ωT).
    For the screened equation, whose fields decay, the stretch is real. Where this layer would
    fail, at a low frequency or for a diffraction order near grazing, a longer one takes its place.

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


class DefaultPML(PML):
    """A box that the user did not choose, so a side with no layer is not meant as a mirror."""


@dataclass(frozen=True)
class Layer:
    """The PML beyond one side of the box: where `sign` · (x[axis] − `edge`) is positive.

    With t the depth over the thickness, the stretch is that of `PML` if `growth` is zero, and else
    1 + `scale` · (exp(growth · t) − 1 − growth · t). It is real unless it is for a `wave`.
    """

    axis: int
    sign: int
    edge: float
    thickness: float
    strength: float
    wave: bool
    growth: float = 0.0
    scale: complex = 0.0

    def depth(self, mesh: fd.MeshGeometry) -> Expr:
        x = fd.SpatialCoordinate(mesh)[self.axis]
        return fd.real(fd.Constant(self.sign) * (x - fd.Constant(self.edge)))

    def excess(self, mesh: fd.MeshGeometry, omega: Expr) -> Pair:
        """The stretch less 1, as UFL."""
        depth = fd.max_value(self.depth(mesh), 0)
        if not self.growth:
            part = fd.Constant(self.strength / self.thickness**3) * depth**2 / omega
            return Pair(0, part) if self.wave else Pair(part)
        exponent = fd.Constant(self.growth / self.thickness) * depth
        shape = fd.exp(exponent) - 1 - exponent
        imag = fd.Constant(self.scale.imag) * shape if self.wave else 0
        return Pair(fd.Constant(self.scale.real) * shape, imag)

    def stretch(self, t: Array, omega: float) -> Array:
        if self.growth:
            return 1 + self.scale * (np.expm1(self.growth * t) - self.growth * t)
        return 1 + (1j if self.wave else 1) * self.strength * t**2 / (omega * self.thickness)

    def length(self, omega: float) -> complex:
        """The stretched thickness."""
        if self.growth:
            return self.thickness * (1 + self.scale * _mean_shape(self.growth))
        return self.thickness + (1j if self.wave else 1) * self.strength / (3 * omega)

    def lengthened(self, omega: float, slowest: float, start: float = 1.0) -> Layer:
        """A layer that damps by exp(−2 · strength / 3) down to the normal wavenumber `slowest`.

        Its stretch is as much real as imaginary, for evanescent waves, and grows exponentially, so
        that each scale from the thickness to 1 / `slowest` has its share of the cells. `start`
        multiplies its initial curvature.
        """
        curvature = start * min(_START, self.strength / (2 * omega * self.thickness))
        wanted = self.strength / (3 * max(slowest, 1e-12 * omega) * self.thickness)

        def surplus(growth: float) -> float:
            return 2 * curvature / growth**2 * _mean_shape(growth) - wanted

        if surplus(1) * surplus(_MOST_GROWTH) < 0:
            growth = brentq(surplus, 1, _MOST_GROWTH)
        else:
            growth = 1 if surplus(1) >= 0 else _MOST_GROWTH
        scale = 2 * curvature / growth**2 * (1 + 1j if self.wave else 1)
        return replace(self, growth=growth, scale=scale)


def _mean_shape(growth: float) -> float:
    return np.expm1(growth) / growth - 1 - growth / 2


def layers_of(pml: PML, extent: Array, wave: bool) -> tuple[Layer, ...]:
    """The layers on a mesh whose least and greatest coordinates are the rows of `extent`."""
    if len(pml.box) != extent.shape[1]:
        raise InputError(
            f"The PML's box has {len(pml.box)} coordinates and the mesh has "
            f"{extent.shape[1]}. Pass pml=PML(box=...) with one pair for each."
        )
    layers = tuple(
        Layer(axis, sign, edge, float(sign * (wall - edge)), pml.strength, wave)
        for axis, (edges, walls) in enumerate(zip(pml.box, extent.T, strict=True))
        for sign, edge, wall in zip((-1, 1), edges, walls, strict=True)
        if sign * (wall - edge) > 1e-9 * (walls[1] - walls[0])
    )
    if not layers:
        raise InputError(
            f"The mesh has no PML cells: it spans {extent.T.tolist()}, all within the box "
            f"{list(pml.box)}. Extend the mesh beyond the box, or give PML(box=...) in the "
            "mesh's units."
        )
    return layers


def stretches(layers: Sequence[Layer], mesh: fd.MeshGeometry, omega: Expr) -> list[Pair]:
    """The stretch of each coordinate."""
    return [
        sum((layer.excess(mesh, omega) for layer in layers if layer.axis == axis), Pair(1))
        for axis in range(mesh.geometric_dimension)
    ]


def layer_indicator(layers: Sequence[Layer], mesh: fd.MeshGeometry) -> Expr:
    """1 in the layers, and 0 in the box."""
    depth = reduce(fd.max_value, (layer.depth(mesh) for layer in layers))
    return fd.conditional(depth > 0, 1.0, 0.0)
