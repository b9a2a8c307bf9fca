"""The functions in an integral that are cheap anywhere: the weight and the operator's coefficients.

Each is scanned once for narrow lines, kinks and jumps. The weight is then integrated against
polynomials (product integration), so the interpolant of the trace need not follow its detail.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from fem_trace.core.errors import InputError
from fem_trace.core.quasimatrix import Array
from fem_trace.numerics.integration.panels import (
    ORDER,
    POINTS,
    TO_SERIES,
    WEIGHTS,
    OnArrays,
    Partition,
    gauss_points,
    scan,
)

# The error of one panel relative to the whole integral, and the most panels. The weight's error
# enters the result, whereas a coefficient's panels only have to show where it changes.
_WEIGHT_ACCURACY, _WEIGHT_PANELS = 1e-13, 20_000
_COEFFICIENT_ACCURACY, _COEFFICIENT_PANELS = 1e-8, 300
_NOT_INTEGRABLE = 1e-2  # A weight is refused if its own integral has this relative error.
# A coefficient's error is relative to its value, but to no less than this share of its height.
_COEFFICIENT_FLOOR = 0.1
_NO_CENTRES = np.zeros(0)


class Rule(NamedTuple):
    """A quadrature rule on some panels that includes a weight w. Each array has a row for each.

    Attributes
    ----------
    weights : array
        The factors of f at the Gauss points that give ∫ w f, exactly for a polynomial f.
    masses : array
        The integral of |w| over the places that are nearest to each Gauss point.
    errors, heights : array
        The error of the integral of w itself, and the largest value of |w|.
    """

    weights: Array
    masses: Array
    errors: Array
    heights: Array


class Weight:
    """A function that multiplies the integrand from `low` to `high`. None stands for 1.

    A line at one of the `centres` is found however narrow it is.

    Attributes
    ----------
    edges : array
        The edges of the panels that resolve it.
    mass : float
        The integral of its modulus.
    """

    def __init__(
        self, function: OnArrays | None, low: float, high: float, centres: Array = _NO_CENTRES
    ) -> None:
        self.low, self.high, self.at = low, high, function or np.ones_like
        found = Partition(np.array([low, high]), np.zeros(1))
        if function is not None:
            found = scan(function, low, high, _WEIGHT_ACCURACY, _WEIGHT_PANELS, centres)
        self.edges, self._errors = found
        whole = self.rule(self.edges[:-1], self.edges[1:])
        self.mass = float(whole.masses.sum())
        if not self.mass:
            raise InputError(
                f"The weight is zero at a million points from {low:g} to {high:g}. Check its "
                "units, or give bounds that fit its line more closely."
            )
        if whole.errors.sum() > _NOT_INTEGRABLE * self.mass:
            raise InputError(
                f"The weight cannot be integrated near {self.edges[whole.errors.argmax()]:g}, "
                "where it is singular or erratic. Leave that value out of the bounds. If the "
                "trace cancels a pole there, multiply F by that factor instead."
            )

    def rule(self, starts: Array, ends: Array) -> Rule:
        """Return the rule on some panels, each of which is cut at the weight's own edges."""
        first = np.searchsorted(self.edges, starts, side="right") - 1
        counts = np.searchsorted(self.edges, ends) - first
        offsets = np.cumsum(counts) - counts
        panel = np.arange(len(starts)).repeat(counts)  # For each piece, its panel and the weight's.
        own = np.arange(counts.sum()) + (first - offsets)[panel]
        lows = np.maximum(self.edges[own], starts[panel])
        widths = np.minimum(self.edges[own + 1], ends[panel]) - lows
        inside = np.nextafter([self.low, self.high], [self.high, self.low])
        points = np.clip(gauss_points(lows, lows + widths), *inside)
        values = self.at(points.ravel()).reshape(points.shape)
        terms = values * WEIGHTS * widths[:, None] / 2
        # These differences keep their digits in a panel that is far narrower than its place.
        shifts = gauss_points(lows - starts[panel], lows - starts[panel] + widths)
        local = 2 * shifts / (ends - starts)[panel, None] - 1
        moments = np.einsum("pj,pjk->pk", terms, legendre.legvander(local, ORDER - 1))
        nearest = ORDER * panel[:, None] + np.searchsorted((POINTS[1:] + POINTS[:-1]) / 2, local)
        masses = np.bincount(nearest.ravel(), np.abs(terms).ravel(), ORDER * len(starts))
        return Rule(
            np.add.reduceat(moments, offsets) @ TO_SERIES.T,
            masses.reshape(-1, ORDER),
            np.add.reduceat(self._errors[own] * widths, offsets),
            np.maximum.reduceat(np.abs(values).max(axis=1), offsets),
        )


class Coefficients:
    """Functions of the parameter that the operator depends on, and that the nodes must resolve.

    The `switches` are those of them that are constant between their jumps, as conditions are.
    The `centres` are as in `Weight`.

    Attributes
    ----------
    edges : array
        The edges of panels that resolve all of them.
    """

    def __init__(
        self,
        functions: Sequence[OnArrays],
        low: float,
        high: float,
        switches: Sequence[OnArrays] = (),
        centres: Array = _NO_CENTRES,
    ) -> None:
        self._functions, self._floors, self.edges = functions, [], np.array([low, high])
        self._switches, self._is_complex = switches, []
        for function in functions:
            edges = scan(
                function, low, high, _COEFFICIENT_ACCURACY, _COEFFICIENT_PANELS, centres
            ).edges
            self.edges = np.union1d(self.edges, edges)
            values = function(gauss_points(edges[:-1], edges[1:]).ravel())
            masses = np.abs(values) * np.outer(np.diff(edges), WEIGHTS).ravel()
            # The mean of |f| under the density |f| is the height of a line, however narrow.
            height = np.abs(values) @ (masses / (masses.sum() or 1.0))
            self._floors.append(_COEFFICIENT_FLOOR * height or 1.0)
            self._is_complex.append(bool(values.imag.any()))

    def branches(self, points: Array) -> list[tuple[float, ...]]:
        """Return the values of all switches at each point."""
        columns = [switch(points) for switch in self._switches]
        return [tuple(column[row] for column in columns) for row in range(len(points))]

    def at(self, points: Array) -> Array:
        """Return a column for each real or imaginary part, with its floor as an imaginary part.

        Interpolation keeps that constant, and so measures errors against at least the floor. The
        tail of a Gaussian could never be met to a relative error.
        """
        columns = []
        for function, floor, is_complex in zip(
            self._functions, self._floors, self._is_complex, strict=True
        ):
            values = function(points)
            parts = [values.real, values.imag] if is_complex else [values.real]
            columns += [part + 1j * floor for part in parts]
        return np.array(columns, complex).reshape(len(columns), len(points)).T
