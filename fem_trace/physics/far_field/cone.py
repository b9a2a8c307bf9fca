"""A quadrature rule for the far field's power within a cone.

The pattern is a sum of products of the background's plane waves at pairs of points in the box. So
a rule that integrates those products needs no solve, and suits any device. Its nodes lie on rings
around the normal of the layers. The polar angle has square-root singularities at a critical angle
and where a ring touches the cone, and a planar cavity gives it narrow peaks. So it is divided at
the former, and on each part the order of a Gauss rule is increased until two rules agree.
A part on which none do is bisected.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cache, partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy.special import jv

from fem_trace.core.checks import real_number
from fem_trace.core.errors import InputError, InputTypeError, option, option_name
from fem_trace.core.quasimatrix import Array
from fem_trace.physics.far_field.background import Background
from fem_trace.physics.far_field.channels import (
    HORIZON,
    MAX_DIRECTIONS,
    Channels,
    diffraction_orders,
    sides_of,
    unit_vectors,
)
from fem_trace.physics.far_field.stack import PlaneWave, Stack

CONE_ERROR = 1e-8  # The relative error of the rule, for two points at opposite ends of the box.
_GAUSS_POINTS = (4, 6, 8, 11, 14, 18, 23, 29, 36, 45)  # A panel that needs more is bisected.
_NARROWEST = 1e-10  # A panel of this share of its interval is not bisected.
_NEAR = 1e-7  # Two polar angles that are closer than this are one.

_gauss = cache(np.polynomial.legendre.leggauss)


class Cone(NamedTuple):
    """The directions within `half_angle` of the unit vector `axis`, which has three components."""

    axis: Array
    half_angle: float

    @classmethod
    def parse(cls, given: Any, dimension: int) -> Cone:
        """Convert the argument `cone`, for a mesh of some dimension."""
        if not (isinstance(given, tuple | list) and len(given) == 2):
            raise InputTypeError(
                f"{option_name('cone')} must be a pair (axis, half angle), as in ('+y', 0.5), not "
                f"{given!r}."
            )
        axis, half_angle = given
        sides = [sign + name for name in "xyz"[:dimension] for sign in "+-"]
        if isinstance(axis, str) and axis in sides:
            axis = np.eye(dimension)["xyz".index(axis[1])] * (1 if axis[0] == "+" else -1)
        vectors = unit_vectors("cone's axis", [axis], dimension)
        if not 0 < real_number("The cone's half angle", half_angle) <= np.pi:
            raise InputError(
                f"The half angle of {option('cone')} is in radians, above 0 and at most π, and "
                f"cannot be {half_angle:g}. For a numerical aperture it is arcsin(NA / n)."
            )
        return cls(vectors[0], float(half_angle))

    def channels(
        self, is_round: bool, background: Background, omega: float, bloch: Array
    ) -> Channels:
        """Return the nodes of a quadrature over the cone, or the diffraction orders within it."""
        for sign in (1, -1):
            tilt = np.arccos(np.clip(sign * self.axis @ background.normal, -1, 1))
            if tilt - self.half_angle < np.pi / 2 - _NEAR:
                background.require_transparent(sign, "The cone reaches into")
        if not background.is_grating:
            return _ConeRule(self, background, omega, is_round).channels()
        orders = diffraction_orders(background, omega, bloch)
        inside = orders.directions @ self.axis >= np.cos(self.half_angle) - HORIZON
        assert orders.orders is not None
        return Channels(orders.directions[inside], orders.weights[inside], orders.orders[inside])


class _ConeRule:
    """The quadrature over a cone in one background, at one frequency.

    For a round device, whose pattern is the mean over the azimuth, each ring has only one node.
    """

    def __init__(self, cone: Cone, background: Background, omega: float, is_round: bool) -> None:
        box = background.box
        self._cone, self._background, self._omega = cone, background, omega
        self._is_round, self._is_planar = is_round, len(box) == 2 and not is_round
        self._normal, axis = background.normal, background.layering.axis
        self._heights = box[axis]
        widths = np.ptp(np.delete(box, axis, axis=0), axis=1)
        self._width = 2 * box[0, 1] if is_round else float(np.linalg.norm(widths))
        # The azimuth is measured from the cone's axis, or from any direction along the layers.
        lateral = cone.axis - (cone.axis @ self._normal) * self._normal
        self._tilt = float(np.arctan2(np.linalg.norm(lateral), cone.axis @ self._normal))
        is_tilted = np.linalg.norm(lateral) > HORIZON
        self._along = lateral / np.linalg.norm(lateral) if is_tilted else np.eye(3)[int(not axis)]

    def channels(self) -> Channels:
        """Return the nodes and the weights, in radians or steradians."""
        directions, weights = [np.zeros((0, 3))], [np.zeros(0)]
        for low, high, is_singular in self._intervals():
            sign = sides_of(self._direction((low + high) / 2)[None], self._background)[0]
            if not self._background.is_transparent(sign):
                continue
            stack = self._background.stack(sign, self._background.permittivities)
            rule = partial(_mapped_gauss, low, high, is_singular)
            for angle, weight in _adaptive_rule(rule, partial(self._products, stack)):
                ring, shares = self._ring(angle, stack)
                directions.append(ring)
                weights.append(weight * shares)
                if sum(map(len, weights)) > MAX_DIRECTIONS:
                    raise InputError(
                        f"The cone needs more than {MAX_DIRECTIONS:,} directions, as the box is "
                        f"many wavelengths wide. Narrow either, or use {option('through')}."
                    )
        return Channels(np.vstack(directions), np.concatenate(weights))

    def _direction(self, polar: float) -> Array:
        return np.cos(polar) * self._normal + np.sin(polar) * self._along

    def _intervals(self) -> Iterator[tuple[float, float, bool]]:
        """Yield the smooth ranges of the polar angle, and whether an end of each is singular.

        In the plane the polar angle has a sign, and runs over the cone itself.
        """
        tilt, half = self._tilt, self._cone.half_angle
        low, high, singular = tilt - half, tilt + half, []
        if not self._is_planar:
            if HORIZON < tilt < np.pi - HORIZON:  # These rings touch the cone's edge.
                singular = [abs(low), min(high, 2 * np.pi - high)]
            low, high = max(low, 0), min(high, np.pi)
        bottom, top = np.sqrt(self._background.permittivities[[0, -1]]).real
        if top != bottom and self._background.is_open(1) and self._background.is_open(-1):
            critical = np.arcsin(min(top, bottom) / max(top, bottom))
            critical = critical if top > bottom else np.pi - critical
            singular += [critical, -critical, 2 * np.pi - critical]
        ends = [low]
        for angle in sorted([*singular, -np.pi / 2, np.pi / 2, 3 * np.pi / 2]):
            if ends[-1] + _NEAR < angle < high - _NEAR:
                ends.append(angle)
        for pair in pairwise([*ends, high]):
            yield *pair, bool((np.abs(np.subtract.outer(pair, singular)) <= _NEAR).any())

    def _half_arc(self, polar: float) -> float:
        """Return half of the azimuthal angle over which a ring lies within the cone."""
        excess = np.cos(self._cone.half_angle) - np.cos(polar) * np.cos(self._tilt)
        spread = np.sin(polar) * np.sin(self._tilt)
        return (
            np.pi
            if spread <= HORIZON * np.sin(polar)
            else np.arccos(np.clip(excess / spread, -1, 1))
        )

    def _ring(self, polar: float, stack: Stack) -> tuple[Array, Array]:
        """Return the nodes at one polar angle, and their weights per unit of that angle."""
        if self._is_planar:
            return self._direction(polar)[None], np.ones(1)
        half_arc = self._half_arc(polar)
        if self._is_round:
            return self._direction(polar)[None], np.array([2 * half_arc * np.sin(polar)])
        # The pattern's harmonic n in the azimuth is Jₙ(k · width · sin θ), and two more come from
        # the polarizations.
        phase = self._omega * stack.refractive_index * self._width * np.sin(polar)
        count = int(phase) + 1
        while abs(jv(count, phase)) > CONE_ERROR:
            count += 1
        count += 2
        if half_arc == np.pi:
            azimuths, weights = np.linspace(-1, 1, count, endpoint=False), np.full(count, 2 / count)
        else:
            azimuths, weights = _gauss(int(count * half_arc / 2) + 6)
        turned = np.outer(np.cos(half_arc * azimuths), self._along)
        turned += np.outer(np.sin(half_arc * azimuths), np.cross(self._normal, self._along))
        return np.cos(polar) * self._normal + np.sin(polar) * turned, half_arc * np.sin(
            polar
        ) * weights

    def _products(self, stack: Stack, polar: float) -> tuple[Array, Array]:
        """Return products of the waves at pairs of points in the box, and their sizes."""
        ends = np.sort(self._heights * stack.normal.sum())
        heights = np.unique([*ends, *np.clip(stack.edges[1:-1], *ends)])
        layers, fields = stack.layer_at(heights), []
        for is_magnetic in (False, True):
            wave = PlaneWave(stack, self._omega, self._direction(polar), is_magnetic)
            profiles = wave.profiles(heights, layers)
            fields.append(np.einsum("wh,whc->hc", profiles, wave.electric[: len(profiles), layers]))
        field, phase = np.array(fields), np.exp(1j * (wave.lateral @ self._along) * self._width)
        own, crossed = np.vecdot(field, field), np.vecdot(field[:, -1:], field)
        measure = 1 if self._is_planar else 2 * self._half_arc(polar) * np.sin(polar)
        products = measure * np.array([own, crossed * phase, crossed / phase])
        return products, measure * (own.real + 1)


def _mapped_gauss(
    low: float, high: float, is_singular: bool, start: float, stop: float, count: int
) -> tuple[Array, Array]:
    """Return a Gauss rule on the part of an interval between two fractions of it.

    If it `is_singular`, a cosine substitution makes square roots at both ends smooth.
    """
    points, weights = _gauss(count)
    t, weights = start + (stop - start) * (1 + points) / 2, (stop - start) * weights / 2
    if is_singular:
        t, weights = np.sin(np.pi * t / 2) ** 2, weights * np.pi / 2 * np.sin(np.pi * t)
    return low + (high - low) * t, (high - low) * weights


def _adaptive_rule(
    rule: Callable[[float, float, int], tuple[Array, Array]],
    integrand: Callable[[float], tuple[Array, Array]],
    start: float = 0.0,
    stop: float = 1.0,
) -> Iterator[tuple[float, float]]:
    """Yield the nodes and weights of the shortest rule that agrees with the next, or bisect."""

    @cache
    def integrals(count: int) -> list[Array]:
        nodes, weights = rule(start, stop, count)
        return [np.tensordot(weights, rows, 1) for rows in zip(*map(integrand, nodes), strict=True)]

    for count, more in pairwise(_GAUSS_POINTS):
        (rough, _), (fine, size) = integrals(count), integrals(more)
        if (np.abs(rough - fine) <= CONE_ERROR * size).all() or stop - start < _NARROWEST:
            yield from zip(*rule(start, stop, count), strict=True)
            return
    yield from _adaptive_rule(rule, integrand, start, (start + stop) / 2)
    yield from _adaptive_rule(rule, integrand, (start + stop) / 2, stop)
