"""The limit of a sequence of traces on ever richer spaces, and an error bound that holds it.

A level's resolution n is its degree, or the inverse of its cell size. The error of a trace is a sum
of terms. Those of smooth solutions fall exponentially in the degree. Those of corners, and of the
modes that the space lacks, fall as powers n^−α. A slow term can hide under a fast one, and two
terms can cancel in one difference. So the general bound assumes that the whole last difference
belongs to a slow term, and is never less than a share of the difference before it. Only where four
differences follow one power law does the smaller error of an extrapolation replace that bound.

The constants were chosen on the first set of problems in benchmarks/mesh_error.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from fem_trace.core.quasimatrix import Array
from fem_trace.studies.extrapolation import keeps_direction, observed_order, sampling_error

_SLOW_ORDER = 1.0  # The order α of a hidden slow term, as of the squared inverse Laplacian in 3D.
_EARLIER_SHARE = 0.25  # The bound is at least this share of the difference before the last.
_SLOWEST_ORDER = 0.4  # A lower order cannot be told from logarithmic divergence.
_SCATTERED_ORDER = 0.8  # The same for the mean order of differences that scatter.
_POOLED = 4  # It takes this many differences to average out their scatter.
# Two differences alone can show an order up to this one even if the trace diverges.
_UNCONFIRMED_ORDER = 2.0
# A difference above this share of the trace may hide a divergent term under one that falls fast.
_SMALL_CHANGE = 3e-3
# Orders follow one power law if they agree within the first of these shares. Within the second,
# they confirm that the sequence converges.
_MAX_DRIFT, _CONFIRMING_DRIFT = 0.25, 0.4
# The error of an extrapolation is this many times its change from the one of the level before.
_CHANGE_FACTOR = 2.5
# Two extrapolations may agree by chance, so the error is at least the correction over this.
_MAX_GAIN = 30


class Status(IntEnum):
    """What a sequence shows, from the best case to the worst. The last two have no finite error."""

    SETTLED = 0
    PROVISIONAL = 1  # The bound is finite, but another level should confirm it.
    TOO_COARSE = 2
    DIVERGES = 3


class Limit(NamedTuple):
    """The limit minus the last level's value, and the half-width of a 95 % interval around it."""

    correction: complex
    error: float
    status: Status


def limit_of(
    resolutions: Sequence[float],
    differences: Array,
    noise: Array,
    size: float,
    at_points: bool = False,
) -> Limit:
    """Estimate the limit from two or more differences between successive levels.

    `noise` holds the half-width of each difference's own interval. `size` is the magnitude of the
    trace, beside which differences that do not shrink show that no level resolves the problem.

    `at_points` says that the operator reads values at points. Its differences then scatter, since
    each degree adds functions that may be large or zero there, so no single difference is trusted.
    """
    n, sizes = np.array(resolutions, float), np.maximum(np.abs(differences), noise)
    orders = _orders(n, differences, noise)
    last = 0.0 if sizes[-1] <= 2 * noise[-1] else sizes[-1]  # Zero if it is lost in the noise.
    is_large = max(last, _EARLIER_SHARE * sizes[-2]) > _SMALL_CHANGE * size
    if orders and orders[-1] < _SLOWEST_ORDER:
        # Among small differences one low order may be chance, unless it is all that is known.
        is_repeated = len(orders) > 1 and orders[-2] < _SLOWEST_ORDER
        if is_large or is_repeated or len(differences) == 2:
            return Limit(0.0, math.inf, Status.DIVERGES)
        orders = []
    is_confirmed = len(orders) > 1 and _agree(orders[-2:], _CONFIRMING_DRIFT)
    if is_large and _shrinks_too_slowly(n, differences, orders, at_points):
        return Limit(0.0, math.inf, Status.DIVERGES)

    correction = differences[-1] * _tail_factor(n, orders[-1]) if orders else 0.0
    slow_order = min(_SLOW_ORDER, orders[-1] / 2) if orders else _SLOW_ORDER
    error = max(sizes[-1] * _tail_factor(n, slow_order), _EARLIER_SHARE * sizes[-2])
    if at_points:  # The last few differences count as one step.
        for count in range(2, min(len(sizes), _POOLED) + 1):
            error = max(
                error, sizes[-count:].sum() * _tail_factor(n[[-count - 1, -1]], _SLOW_ORDER)
            )
    is_regular = bool(orders) or last <= sizes[-2] / 2
    if not is_regular:  # As when a coefficient jumps between the points of a quadrature.
        error = max(error, sizes[-3:].max())
    is_power_law = len(orders) > 2 and _agree(orders[-3 if at_points else -2 :], _MAX_DRIFT)
    if is_power_law and orders[-3] > 0 and n[-1] - n[-2] == 1:  # It needs successive degrees.
        extrapolated = _extrapolated(n, differences, noise)
        if extrapolated.error < error:
            return extrapolated

    if error > size / 2 and not (is_confirmed or last <= sizes[-2] / 4):
        return Limit(0.0, math.inf, Status.TOO_COARSE)
    is_fast = orders[-1] >= _UNCONFIRMED_ORDER if orders else is_regular
    is_settled = is_confirmed or (is_fast and not is_large)
    is_settled = is_settled and not (at_points and len(differences) < _POOLED)
    return Limit(correction, float(error), Status.SETTLED if is_settled else Status.PROVISIONAL)


def _orders(n: Array, differences: Array, noise: Array) -> list[float]:
    """Return the orders α of the last differences, as far back as they are clear and alike."""
    orders: list[float] = []
    for last in range(len(differences) - 1, 0, -1):
        pair = slice(last - 1, last + 1)
        is_clear = (np.abs(differences[pair]) > 2 * noise[pair]).all()
        if not (is_clear and keeps_direction(differences, last)):
            break
        orders.insert(0, _order(n[: last + 2], differences[: last + 1]))
    return orders


def _order(n: Array, differences: Array) -> float:
    return observed_order(list(1 / n[-3:]), abs(differences[-1] / differences[-2]))


def _tail_factor(n: Array, order: float) -> float:
    """Return the sum of all later differences of a power law, as a multiple of the last one."""
    return 1 / math.expm1(order * math.log(n[-1] / n[-2]))


def _agree(orders: list[float], drift: float) -> bool:
    """Tell whether some orders converge, and differ by less than a share of the greatest."""
    return min(orders) >= max(_SLOWEST_ORDER, (1 - drift) * max(orders))


def _shrinks_too_slowly(n: Array, differences: Array, orders: list[float], at_points: bool) -> bool:
    """Tell whether differences that keep their direction but scatter shrink too slowly overall.

    The variance at a point, for example, moves by a share of each step that depends on where the
    point lies among the nodes. So the order is taken from the sums of two halves of the run.
    """
    count, recent = min(len(orders) + 1, 5), orders[-3:]
    if count < 3 or _agree(recent, _MAX_DRIFT):
        return False
    rises = len(recent) == 3 and recent == sorted(recent)
    if rises and recent[1] >= _SCATTERED_ORDER and not at_points:
        return False  # The orders rise steadily, as they do when a coarse mesh starts to resolve.
    earlier, later = np.split(differences[-count:], [count // 2])
    ends = n[[-count - 1, -len(later) - 1, -1]]
    return _order(ends, np.array([earlier.sum(), later.sum()])) < _SCATTERED_ORDER


def _extrapolated(n: Array, differences: Array, noise: Array) -> Limit:
    """Extrapolate from the last level, and compare that with the same from the level before."""

    def limit(terms: Array, count: int) -> complex:
        """Return the sum of all differences, given the first `count`.

        This is the u-transformation of Levin (1973), which needs no order. It takes each of the
        last three partial sums to be the limit plus (c₀ n + c₁) times that sum's last term.
        """
        last = slice(count - 3, count)
        scaled = terms[last] / terms[-1]
        model = np.column_stack([np.ones(3), n[1:][last] * scaled, scaled])
        return np.linalg.lstsq(model, terms.cumsum()[last])[0][0]

    count = len(differences)
    last, before = limit(differences, count), limit(differences, count - 1)
    correction = last - differences.sum()
    error = max(_CHANGE_FACTOR * abs(last - before), abs(correction) / _MAX_GAIN)
    error += sampling_error(limit, differences, noise, count)
    return Limit(correction, float(error), Status.SETTLED)
