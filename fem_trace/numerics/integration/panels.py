"""Gauss–Legendre panels, and the search for panels on which a function is a polynomial.

A panel is an interval with `ORDER` Gauss points. A function is resolved on it if the last
coefficients of its Legendre series there are small. Arrays have a row for each panel.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from fem_trace.core.quasimatrix import Array

ORDER = 16
POINTS, WEIGHTS = legendre.leggauss(ORDER)
# Values at the Gauss points times this matrix are the coefficients of their Legendre series.
TO_SERIES = legendre.legvander(POINTS, ORDER - 1) * WEIGHTS[:, None] * (np.arange(ORDER) + 0.5)
_TAIL = 3  # This many of the last coefficients measure the error of the series.
# A panel narrower than this many floating-point steps is not halved, as its points would coincide.
_LEAST_STEPS = 1024
# A scan starts from this many equal panels. Their points are at most 1.5e-6 of the range apart.
_SCAN_PANELS = 2**16
_MOST_HALVINGS = 80  # This ends the halving near zero, where floating-point steps do not.
_LOOSENING = 30  # The accuracy of a scan is relaxed by this factor while it needs too many panels.
# A search for minima starts from this many points, and narrows by `_ZOOM` that many times.
_SEARCH_POINTS, _MOST_MINIMA, _ZOOM, _ZOOMS = 2**16, 30, 8, 12
_SLACK = 1e-6  # A relative departure from a panel's polynomial that is not yet taken for a line.

_TO_ENDS = TO_SERIES @ legendre.legvander([-1.0, 1.0], ORDER - 1).T
_TO_HALVES = TO_SERIES @ legendre.legvander(np.r_[POINTS - 1, POINTS + 1] / 2, ORDER - 1).T
_FROM_HALVES = np.linalg.pinv(_TO_HALVES)

OnArrays = Callable[[Array], Array]


def gauss_points(starts: Array, ends: Array) -> Array:
    """Return the Gauss points of some panels, with shape (panels, `ORDER`)."""
    return starts[:, None] + (ends - starts)[:, None] * (POINTS + 1) / 2


def tails(values: Array) -> Array:
    """Estimate the largest error of the polynomial through values at the Gauss points.

    Those points are the last axis of `values`.
    """
    return np.abs(values @ TO_SERIES[:, -_TAIL:]).sum(axis=-1)


def at_ends(values: Array) -> Array:
    """Extrapolate values at the Gauss points to each panel's two ends."""
    return values @ _TO_ENDS


def can_halve(starts: Array, ends: Array) -> Array:
    """Tell which panels are wide enough for their halves to have distinct points."""
    return ends - starts > _LEAST_STEPS * np.spacing(np.maximum(np.abs(starts), np.abs(ends)))


def halves(starts: Array, ends: Array) -> tuple[Array, Array]:
    """Return the starts and the ends of all left halves, followed by those of the right ones."""
    middles = (starts + ends) / 2
    return np.r_[starts, middles], np.r_[middles, ends]


class Partition(NamedTuple):
    """The rising `edges` of some panels, and the largest error of the polynomial on each."""

    edges: Array
    errors: Array


def scan(
    function: OnArrays, low: float, high: float, accuracy: float, most: int, centres: Array
) -> Partition:
    """Find at most `most` panels that resolve a function, which is never evaluated at the bounds.

    A coarse rule can step over a narrow line, however it is refined. So this starts from a million
    points, and merges the panels that need not be so small. It halves those that hold a jump, a
    kink or a singularity, until each one's error is `accuracy` times the integral of the modulus.
    It also looks closely around some `centres`, where a line of any width may lie.
    """
    edges = np.unique(np.linspace(low, high, _SCAN_PANELS + 1))
    values, errors = _sample(function, edges[:-1], edges[1:], (low, high))
    allowed = accuracy * float(np.abs(values) @ WEIGHTS @ np.diff(edges)) / 2
    graded = _around_lines(function, edges, values, errors, centres)
    if len(graded):
        near = _sample(function, graded[:-1], graded[1:], (low, high))[0]
        allowed += accuracy * float(np.abs(near) @ WEIGHTS @ np.diff(graded)) / 2
    while True:
        merged = _merged(Partition(edges, errors), values, allowed)
        if len(graded):
            both = np.union1d(merged.edges, graded)
            own = merged.errors[np.searchsorted(merged.edges, both[1:]) - 1]
            own = np.where(np.isin(both[:-1], graded) | np.isin(both[1:], graded), 0, own)
            sampled = _sample(function, both[:-1], both[1:], (low, high))[1]
            merged = Partition(both, np.maximum(own, sampled))
        if found := _halved(function, merged, allowed, most + len(graded)):
            return found
        allowed = max(_LOOSENING * allowed, np.finfo(float).tiny)


def minima(function: OnArrays, low: float, high: float) -> Array:
    """Locate the deepest local minima of a function's modulus, to rounding."""
    points = np.linspace(low, high, _SEARCH_POINTS)
    sizes = np.abs(function(points))
    found = np.flatnonzero((sizes[1:-1] < sizes[:-2]) & (sizes[1:-1] <= sizes[2:]))
    found = found[np.argsort(sizes[found + 1], kind="stable")[:_MOST_MINIMA]]
    starts, ends, rows = points[found], points[found + 2], np.arange(len(found))
    for _ in range(_ZOOMS):
        points = np.linspace(starts, ends, 2 * _ZOOM + 1, axis=1)
        best = np.abs(function(points.ravel())).reshape(points.shape)[:, 1:-1].argmin(axis=1)
        starts, ends = points[rows, best], points[rows, best + 2]
    return (starts + ends) / 2


def _around_lines(
    function: OnArrays, edges: Array, values: Array, errors: Array, centres: Array
) -> Array:
    """Return edges that close in on each centre near which the panels' polynomials miss a line."""
    offsets = (edges[1] - edges[0]) * float(_ZOOM) ** -np.arange(_ZOOMS)
    graded = [np.zeros(0)]
    for centre in centres:
        points = np.r_[centre - offsets, centre + offsets]
        points = points[(edges[0] < points) & (points < edges[-1])]
        panel = np.searchsorted(edges, points) - 1
        local = 2 * (points - edges[panel]) / (edges[panel + 1] - edges[panel]) - 1
        fitted = (legendre.legvander(local, ORDER - 1) * (values[panel] @ TO_SERIES)).sum(axis=1)
        slack = _SLACK * np.abs(values[panel]).max(axis=1)
        if (np.abs(function(points) - fitted) > np.maximum(slack, errors[panel])).any():
            graded.append(points)
    return np.unique(np.concatenate(graded))


def _sample(
    function: OnArrays, starts: Array, ends: Array, bounds: tuple[float, float]
) -> tuple[Array, Array]:
    """Return a function at the Gauss points of some panels, and the error of each polynomial."""
    points = gauss_points(starts, ends)
    values = function(points.ravel()).reshape(points.shape)
    # A jump may lie between the last Gauss point and the end, so the ends are compared too.
    borders = np.column_stack([np.nextafter(starts, ends), np.nextafter(ends, starts)])
    inner = np.column_stack([starts > bounds[0], ends < bounds[1]])
    misses = np.zeros(borders.shape)
    misses[inner] = np.abs(function(borders[inner]) - at_ends(values)[inner])
    return values, np.maximum(tails(values), misses.max(axis=1))


def _merged(fine: Partition, values: Array, allowed: float) -> Partition:
    """Merge pairs of equal panels, level by level, while one polynomial serves both."""
    edges, errors = fine
    starts, kept_errors, alive = [], [], np.ones(len(errors), bool)
    while len(errors) % 2 == 0 and alive.any():
        pairs = values.reshape(-1, 2 * ORDER)
        values = pairs @ _FROM_HALVES
        joint = np.abs(values @ _TO_HALVES - pairs).max(axis=1) + errors.reshape(-1, 2).max(axis=1)
        merges = alive.reshape(-1, 2).all(axis=1) & (joint * np.diff(edges[::2]) <= allowed)
        stays = alive & ~merges.repeat(2)
        starts.append(edges[:-1][stays])
        kept_errors.append(errors[stays])
        edges, errors, alive = edges[::2], joint, merges
    return _sorted([*starts, edges[:-1][alive]], [*kept_errors, errors[alive]], edges[-1])


def _halved(function: OnArrays, coarse: Partition, allowed: float, most: int) -> Partition | None:
    """Halve the panels whose error is not `allowed`, or return None if that takes too many."""
    edges, errors = coarse
    starts, ends, count = edges[:-1], edges[1:], len(errors)
    kept_starts, kept_errors = [], []
    for _ in range(_MOST_HALVINGS):
        split = (errors * (ends - starts) > allowed) & can_halve(starts, ends)
        if (count := count + split.sum()) > most:
            return None
        if not split.any():
            break
        kept_starts.append(starts[~split])
        kept_errors.append(errors[~split])
        starts, ends = halves(starts[split], ends[split])
        errors = _sample(function, starts, ends, (edges[0], edges[-1]))[1]
    return _sorted([*kept_starts, starts], [*kept_errors, errors], edges[-1])


def _sorted(starts: list[Array], errors: list[Array], high: float) -> Partition:
    """Join some groups of panels that together cover a range, which ends at `high`."""
    all_starts = np.concatenate(starts)
    order = np.argsort(all_starts)
    return Partition(np.r_[all_starts[order], high], np.concatenate(errors)[order])
