"""The public `PML`, the layer on each side of its box, and the weights that select layers.

A perfectly matched layer replaces ∂/∂x by ∂/∂x / s along its normal. The stretch s is 1 at the face
of the box, and complex beyond it, so that outgoing waves enter without reflection and then decay.
Most quantities here exist twice: as UFL for the forms, and in NumPy for the checks.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, TypeAlias

import firedrake as fd
import numpy as np
from scipy.optimize import brentq
from ufl.core.expr import Expr

from fem_trace.adjoint.tangents import past_fixed_edge
from fem_trace.core.checks import real_number
from fem_trace.core.errors import InputError, option, option_name
from fem_trace.core.quasimatrix import Array
from fem_trace.runtime.taping import warn_if_taped
from fem_trace.spaces.l2 import bounding_box
from fem_trace.spaces.numbers import Scalar, ScalarLike
from fem_trace.spaces.scalar_type import COMPLEX, InternalConstant, Pair

# An exponential stretch starts as 1 + c · t², for t = depth / thickness, and c is called its
# curvature. This caps the default c of `Layer.exponential`.
_CURVATURE = 20.0
_MAX_GROWTH = 30.0  # The cap on `Layer.growth`, the exponent of a stretch at the wall.
# A delayed layer (see `Layer`) has this curvature and this real stretched thickness times k. It
# absorbs from this stretched depth times k. The three are fitted to the power of small disks.
_DELAYED_CURVATURE, _DELAYED_LENGTH, _DELAYED_ONSET = 30, 3, 0.45
_LATEST_ONSET = 0.95  # A delayed layer starts to absorb at this t at the latest.
_MIDPOINTS = (np.arange(1000) + 0.5) / 1000  # The points in t of a midpoint rule over a layer.
# A layer's weight starts at this fraction of its thickness. So rounding does not decide the side of
# a quadrature point on a face, and none comes arbitrarily close to a corner's singularity.
_ON_FACE = 1e-6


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
                f"{option_name('box')} must be a (low, high) pair for each coordinate, as "
                f"in [(-1, 1), (-1, 1)], not {self.box!r}."
            )
        warn_if_taped("The box or the strength of a PML", [self.box, self.strength])
        object.__setattr__(self, "box", box)
        object.__setattr__(self, "strength", real_number("strength", self.strength, 0))

    def stretch(self, mesh: fd.MeshGeometry, omega: float | Expr) -> Expr | list[tuple[Expr, Expr]]:
        """Return the factor s of each coordinate, for forms of your own: ∂/∂x becomes ∂/∂x / s.

        It is always the quadratic one, for outgoing waves exp(iωx), and nothing checks its error.

        Parameters
        ----------
        mesh : Mesh
            Its present extent sets the thickness of the layers.
        omega : float or Constant

        Returns
        -------
        UFL vector
            Where PETSc is real, a list with a pair (real part, imaginary part) for each coordinate.
        """
        if not isinstance(mesh, fd.MeshGeometry):
            raise InputError(f"stretch takes a mesh, such as V.mesh(), not {type(mesh).__name__}.")
        omega = checked_frequency(omega)
        factors = stretches(layers_of(self, bounding_box(mesh), is_wave=True), mesh, omega)
        if COMPLEX:
            return fd.as_vector([factor.native().real for factor in factors])
        return [(fd.as_ufl(factor.real), fd.as_ufl(factor.imag)) for factor in factors]


class DefaultPML(PML):
    """The PML that is used if the user gives none.

    Unlike a given box, its box widens to span a periodic axis, and a side with no mesh beyond it
    causes a warning.
    """


DEFAULT_PML = DefaultPML(box=[(-1, 1), (-1, 1)])


def checked_frequency(omega: ScalarLike) -> Expr:
    """Return ω as UFL, and refuse one whose present value is not a positive number."""
    frequency = Scalar("omega", omega)
    real_number("omega", frequency(), 0)
    return frequency.expression()


@dataclass(frozen=True)
class Layer:
    """The PML beyond one side of the box, where the depth sign · (x[axis] − edge) is positive.

    With t = depth / thickness and f(t) = exp(growth · t) − 1 − growth · t, the stretch has one of
    three profiles:

    - quadratic, as `PML` describes it, if `growth` is zero;
    - exponential, 1 + scale · f(t);
    - delayed, (1 + Re(scale) · f(t)) · (1 + i · Im(scale) · max(t − onset, 0)²), with an `onset`.

    `is_wave` is false for the screened equation, whose stretch is real.
    """

    axis: int
    sign: int
    edge: float
    thickness: float
    strength: float
    is_wave: bool
    growth: float = 0.0
    scale: complex = 0.0
    onset: float = 0.0

    @property
    def side(self) -> str:
        """The name of the side, such as "+y"."""
        return ("+" if self.sign > 0 else "-") + "xyz"[self.axis]

    @property
    def is_quadratic(self) -> bool:
        return not self.growth

    @property
    def is_delayed(self) -> bool:
        return bool(self.onset)

    def depth(self, mesh: fd.MeshGeometry) -> Expr:
        """Return the depth as UFL. It is negative on the box's side of the face."""
        x = fd.SpatialCoordinate(mesh)[self.axis]
        return fd.real(InternalConstant(self.sign) * (x - InternalConstant(self.edge)))

    def depth_at(self, x: Array) -> Array:
        """Return the depth of some points, whose first axis is the coordinate."""
        return self.sign * (x[self.axis] - self.edge)

    def excess_stretch(self, mesh: fd.MeshGeometry, omega: Expr) -> Pair:
        """Return the stretch minus 1 as UFL, which is zero outside the layer."""
        depth = fd.max_value(self.depth(mesh), 0)
        if self.is_quadratic:
            excess = InternalConstant(self.strength / self.thickness**3) * depth**2 / omega
            return Pair(0, excess) if self.is_wave else Pair(excess)
        exponent = InternalConstant(self.growth / self.thickness) * depth
        shape = fd.exp(exponent) - 1 - exponent
        real = InternalConstant(self.scale.real) * shape
        if self.is_delayed:
            t = depth / InternalConstant(self.thickness)
            past_onset = fd.max_value(fd.real(t - InternalConstant(self.onset)), 0)
            shape = (1 + real) * past_onset * past_onset
        return Pair(real, InternalConstant(self.scale.imag) * shape if self.is_wave else 0)

    def displacement(self, mesh: fd.MeshGeometry, omega: Expr) -> Pair:
        """Return the integral of a wave's `excess_stretch` over the depth, as UFL."""
        thickness = InternalConstant(self.thickness)
        t = fd.max_value(self.depth(mesh), 0) / thickness
        if self.is_quadratic:
            return Pair(0, InternalConstant(self.strength / 3) * t * t * t / omega)
        g, a, b = map(InternalConstant, (self.growth, self.scale.real, self.scale.imag))
        real = imag = (fd.exp(g * t) - 1 - g * t - g * g * t * t / 2) / g  # The integral of f.
        if self.is_delayed:  # This is the integral of q² (1 + a f), for q = t − onset.
            onset = InternalConstant(self.onset)
            q = fd.max_value(fd.real(t - onset), 0)
            x = g * q
            imag = q * q * q * ((1 - a - a * g * onset) / 3 - a * x / 4)
            imag += a * fd.exp(g * onset) * (fd.exp(x) * (x * x - 2 * x + 2) - 2) / (g * g * g)
        return Pair(a * real, b * imag) * thickness

    def stretch(self, t: Array, omega: float) -> Array:
        """Evaluate the stretch at some t = depth / thickness, between 0 and 1."""
        if self.is_quadratic:
            return 1 + (1j if self.is_wave else 1) * self.strength * t**2 / (omega * self.thickness)
        shape = np.expm1(self.growth * t) - self.growth * t
        if self.is_delayed:
            past_onset = np.maximum(t - self.onset, 0)
            return (1 + self.scale.real * shape) * (1 + 1j * self.scale.imag * past_onset**2)
        return 1 + self.scale * shape

    def stretched_thickness(self, omega: float) -> complex:
        """Return the integral of the stretch over the depth."""
        if self.is_quadratic:
            return self.thickness + (1j if self.is_wave else 1) * self.strength / (3 * omega)
        if self.is_delayed:
            return self.thickness * self.stretch(_MIDPOINTS, omega).mean()
        return self.thickness * (1 + self.scale * _mean_shape(self.growth))

    def exponential(self, omega: float, wavenumber: float, curvature: float = 1.0) -> Layer:
        """Return an exponential layer for waves whose normal wavenumber is at least `wavenumber`.

        They return with an amplitude of about exp(−2 · strength / 3) or less. The stretch minus 1
        has equal real and imaginary parts, to damp evanescent waves too. It grows exponentially, so
        that each scale from the thickness to 1 / `wavenumber` gets some of the cells. `curvature`
        is a factor on its initial curvature.
        """
        curvature *= min(_CURVATURE, self.strength / (2 * omega * self.thickness))
        growth = _solve_for_growth(curvature, self.strength / (3 * wavenumber * self.thickness))
        scale = 2 * curvature / growth**2 * (1 + 1j if self.is_wave else 1)
        return replace(self, growth=growth, scale=scale)

    def delayed(self, k: float, steepness: float = 1.0) -> Layer:
        """Return a layer whose stretch stays real until the near field of a wavenumber k has faded.

        The discretization error of a real stretch absorbs nothing, whereas that of a complex one
        would absorb more power from a near field than is radiated. With a `steepness` below 1, the
        layer starts more gently, absorbs sooner and has a greater stretched thickness.
        """
        near_zone = 1 / (k * self.thickness)  # The length 1/k, in units of the thickness.
        curvature = _DELAYED_CURVATURE * steepness
        growth = _solve_for_growth(curvature, _DELAYED_LENGTH * near_zone / steepness**2)
        real = replace(self, growth=growth, scale=2 * curvature / growth**2, onset=0.0)
        stretched_depths = np.cumsum(real.stretch(_MIDPOINTS, k)) / len(_MIDPOINTS)
        onset = np.interp(_DELAYED_ONSET * steepness * near_zone, stretched_depths, _MIDPOINTS)
        trial = replace(real, scale=real.scale + 1j, onset=min(float(onset), _LATEST_ONSET))
        # Scale the imaginary part so that a wave returns with the amplitude exp(−strength / 3).
        absorption = self.strength / (6 * k * trial.stretched_thickness(k).imag)
        return replace(trial, scale=real.scale + 1j * absorption)


Layers: TypeAlias = tuple[Layer, ...]


def _solve_for_growth(curvature: float, mean_excess: float) -> float:
    """Find the growth that gives an exponential stretch the mean 1 + `mean_excess`.

    The stretch starts as 1 + curvature · t². The result is clipped to [1, `_MAX_GROWTH`].
    """

    def residual(growth: float) -> float:
        return 2 * curvature / growth**2 * _mean_shape(growth) - mean_excess

    if residual(1) * residual(_MAX_GROWTH) < 0:
        return brentq(residual, 1, _MAX_GROWTH)
    return 1 if residual(1) >= 0 else _MAX_GROWTH


def _mean_shape(growth: float) -> float:
    """Return the mean of exp(growth · t) − 1 − growth · t over t from 0 to 1."""
    return np.expm1(growth) / growth - 1 - growth / 2


def spanning_periods(pml: PML, extent: Array, periods: Array) -> PML:
    """Widen the default box to the whole mesh along each periodic axis. A given box stays.

    The rows of `extent` are the mesh's least and greatest coordinates, and those of `periods` its
    lattice vectors.
    """
    if not isinstance(pml, DefaultPML) or len(pml.box) != extent.shape[1]:
        return pml
    periodic = periods.any(axis=0)
    if periodic.all():
        raise InputError(
            "The mesh is periodic along every axis, so the default PML has no side to lie on. Make "
            "it periodic only along the structure, or say where it absorbs with "
            f"{option('box', text='pml=PML(box=...)')}."
        )
    return replace(pml, box=np.where(periodic, extent, np.transpose(pml.box)).T.tolist())


def layers_of(pml: PML, extent: Array, is_wave: bool) -> Layers:
    """Return a quadratic layer for each side of the box that has mesh beyond it.

    The rows of `extent` are the mesh's least and greatest coordinates.
    """
    if len(pml.box) != extent.shape[1]:
        raise InputError(
            f"The PML's box has {len(pml.box)} coordinates and the mesh has "
            f"{extent.shape[1]}. Pass {option('box', text='pml=PML(box=...)')} with one pair for "
            "each."
        )
    layers = tuple(
        Layer(axis, sign, edge, float(sign * (wall - edge)), pml.strength, is_wave)
        for axis, (edges, walls) in enumerate(zip(pml.box, extent.T, strict=True))
        for sign, edge, wall in zip((-1, 1), edges, walls, strict=True)
        if sign * (wall - edge) > 1e-9 * (walls[1] - walls[0])
    )
    if not layers:
        raise InputError(
            f"The mesh has no PML cells: it spans {extent.T.tolist()}, all within the box "
            f"{list(pml.box)}. Extend the mesh beyond the box, or give "
            f"{option('box', text='PML(box=...)')} in the mesh's units."
        )
    return layers


def stretches(layers: Sequence[Layer], mesh: fd.MeshGeometry, omega: Expr) -> list[Pair]:
    """Return the stretch of each coordinate, as UFL."""
    return [
        sum((layer.excess_stretch(mesh, omega) for layer in layers if layer.axis == axis), Pair(1))
        for axis in range(mesh.geometric_dimension)
    ]


def layer_indicator(layers: Sequence[Layer], mesh: fd.MeshGeometry) -> Expr:
    """Return the UFL that is 1 in the layers, and 0 elsewhere."""
    depth = reduce(fd.max_value, (layer.depth(mesh) for layer in layers))
    return fd.conditional(
        past_fixed_edge(depth - InternalConstant(_ON_FACE * _thinnest(layers))), 1.0, 0.0
    )


def box_indicator(layers: Sequence[Layer], mesh: fd.MeshGeometry, scale: float = 1.0) -> Expr:
    """Return the indicator of the box, shrunk by `scale`. Only its sides with a layer move."""
    low, high = bounding_box(mesh)
    for layer in layers:
        (high if layer.sign > 0 else low)[layer.axis] = layer.edge
    steps = (1 - scale) * (high - low) / 2
    moved = [replace(layer, edge=layer.edge - layer.sign * steps[layer.axis]) for layer in layers]
    return 1 - layer_indicator(moved, mesh)


def on_sides(layers: Sequence[Layer], through: str | Sequence[str] | None) -> list[Layer]:
    """Return the layers beyond the sides that `through` names, or all of them for None."""
    if through is None:
        return list(layers)
    present = [layer.side for layer in layers]
    names = list(through) if isinstance(through, list | tuple | set | np.ndarray) else [through]
    for name in names or [through]:  # An empty list is refused too.
        if name not in present:
            known = name in [sign + axis for sign in "-+" for axis in "xyz"]
            fault = f"The side {name!r} has no PML" if known else f"{name!r} names no side"
            raise InputError(f"{fault}. Give {option('through')} one or a list of {present}.")
    return [layer for layer in layers if layer.side in names]


def splits_corners(chosen: Sequence[Layer], layers: Sequence[Layer]) -> bool:
    """Tell whether the chosen layers overlap others, so that `flux_weight` has a gradient."""
    return len(chosen) < len(layers) and len({layer.axis for layer in layers}) > 1


def flux_weight(
    chosen: Sequence[Layer], layers: Sequence[Layer], mesh: fd.MeshGeometry
) -> tuple[Expr, list[Expr]]:
    """Return as UFL the weight ψ that selects the flux into the chosen layers, and its gradient.

    ψ is 1 in the chosen layers, and 0 in the others and in the box. A corner, where layers overlap,
    is divided in proportion to their squared depths, so the weights of all sides add up to 1. If no
    corner is divided, the gradient is an empty list.
    """
    if not splits_corners(chosen, layers):
        return layer_indicator(chosen, mesh), []
    depths = {layer: fd.max_value(layer.depth(mesh), 0) for layer in layers}
    # With Constants as flags, one compiled kernel serves every choice of sides.
    flags = {layer: InternalConstant(float(layer in chosen)) for layer in layers}
    total = sum(depth * depth for depth in depths.values())
    scale = _thinnest(layers) ** 2
    total = fd.conditional(
        past_fixed_edge(total - InternalConstant(_ON_FACE**2 * scale)),
        total,
        InternalConstant(scale),
    )
    return _weight_and_gradient(depths, flags, total, mesh.geometric_dimension)


def flux_weight_at(
    chosen: Sequence[Layer], layers: Sequence[Layer], x: Array
) -> tuple[Array, list[Array]]:
    """Evaluate `flux_weight` with NumPy, at points whose first axis is the coordinate."""
    depths = {layer: np.maximum(layer.depth_at(x), 0) for layer in layers}
    flags = {layer: float(layer in chosen) for layer in layers}
    total = sum(depth * depth for depth in depths.values())
    scale = _thinnest(layers) ** 2
    total = np.where(total > _ON_FACE**2 * scale, total, scale)
    return _weight_and_gradient(depths, flags, total, len(x))


def _weight_and_gradient(
    depths: dict[Layer, Any], flags: dict[Layer, Any], total: Any, dimension: int
) -> tuple[Any, list[Any]]:
    """Divide the flagged layers' squared depths by the `total` of all, and differentiate that.

    The values are UFL or arrays. In the box, `total` must have a nonzero value in place of zero.
    """
    weight = sum(flags[layer] * depth * depth for layer, depth in depths.items()) / total
    gradient = [0 * weight] * dimension
    for layer, depth in depths.items():
        term = 2 * layer.sign * depth * (flags[layer] - weight) / total
        gradient[layer.axis] = gradient[layer.axis] + term
    return weight, gradient


def _thinnest(layers: Sequence[Layer]) -> float:
    return min(layer.thickness for layer in layers)
