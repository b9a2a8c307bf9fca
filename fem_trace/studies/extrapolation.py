"""The observed order and Richardson's extrapolation, from noisy differences between levels."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from fem_trace.core.estimate import Estimate, combine_errors, quantile

# Below this order, the differences are indistinguishable from ones that never shrink.
_SLOWEST = 0.25
# The order's drift is its change from one level to the next. With more drift than this, or above
# order 4 with more than an eighth of the order, the levels are not asymptotic.
_MAX_DRIFT = 0.5
# On finer levels the order may yet move by this many times its drift over one halving of h.
_FUTURE_DRIFT = 2.0
# A fractional order p may be off by this times min(p, 1), however little it drifts.
_FRACTIONAL_ERROR = 0.4
# Successive differences point the same way if their complex phases are within this angle.
_MAX_TURN = math.pi / 6
# Two extrapolations may agree by chance. So the limit's error is at least Richardson's correction,
# the limit minus the finest level's trace, divided by this.
_MAX_GAIN = 50


class Extrapolation(NamedTuple):
    """The verdict on a study. The numbers are None unless `status` is "converges"."""

    status: str
    order: float | None = None
    order_error: float | None = None
    extrapolated: float | complex | None = None
    error: float | None = None


def observed_order(sizes: Sequence[float], ratio: float) -> float:
    """Find the p for which the two differences of C·hᵖ on three sizes have this ratio."""
    first, second = math.log(sizes[0] / sizes[1]), math.log(sizes[1] / sizes[2])

    def mismatch(p: float) -> float:
        model = -math.expm1(-p * second) / math.expm1(p * first) if p else second / first
        return math.log(model / ratio)

    limit = 100 / max(first, second)
    if mismatch(-limit) * mismatch(limit) > 0:
        return math.copysign(limit, mismatch(limit))
    return float(brentq(mismatch, -limit, limit))


def _order_uncertainty(order: float, drift: float | None) -> float:
    """Estimate how far the order on finer levels may be from the observed one.

    `drift` is the order's change over one halving of h, or None if too few levels show it.

    A smooth problem has integer orders. A fractional one comes from a singularity, and the error is
    then a sum of singular and regular powers of h. The observed order of such a sum can stand still
    for several levels at a value that belongs to none of its terms, so low drift proves nothing.
    """
    most = _FRACTIONAL_ERROR * min(order, 1)
    if drift is None:
        return most
    from_whole_number = abs(order - max(round(order), 1))
    return max(_FUTURE_DRIFT * drift, min(2 * from_whole_number, most))


class _PowerLaw:
    """The model value(h) = limit + C·hᵖ, fitted to a level and the two before it.

    The methods take `values`: the trace on the coarsest level, followed by the differences.
    """

    def __init__(self, sizes: Sequence[float]) -> None:
        self._sizes = sizes

    def order(self, values: np.ndarray, level: int) -> float:
        """Return the order p that the level's difference and the one before it show."""
        ratio = abs(values[level] / values[level - 1])
        return observed_order(self._sizes[level - 2 : level + 1], ratio)

    def limit(self, values: np.ndarray, level: int, lowered_by: float = 0.0) -> complex:
        """Return Richardson's extrapolation from a level, at its order minus `lowered_by`."""
        power = max(self.order(values, level) - lowered_by, _SLOWEST / 2)
        growth = (self._sizes[level - 1] / self._sizes[level]) ** power
        return values[: level + 1].sum() + values[level] / (growth - 1)


def sampling_error(
    function: Callable[[np.ndarray, int], complex],
    values: np.ndarray,
    widths: np.ndarray,
    level: int,
) -> float:
    """Return the error of function(values, level), by moving each value by its own half-width."""
    centre, changes = function(values, level), []
    for step in np.diag(widths * np.exp(1j * np.angle(values))):
        changes.append(max(abs(function(values + sign * step, level) - centre) for sign in (1, -1)))
    return math.hypot(*changes)


def keeps_direction(values: np.ndarray, level: int) -> bool:
    """Whether a level's difference has the sign, or about the phase, of the one before."""
    return bool(abs(np.angle(values[level] / values[level - 1])) < _MAX_TURN)


def _half_width(term: Estimate, confidence: float) -> float:
    """Return the half-width of a term's interval, once its smoothing bias is subtracted."""
    error, dof = combine_errors([(term.stderr, term.dof), (term.bias_stderr, term.bias_dof)])
    return error * quantile(confidence, dof)


def extrapolate(sizes: Sequence[float], terms: Sequence[Estimate]) -> Extrapolation:
    """Find a study's order and limit, from its coarsest estimate and the differences after it.

    Errors are half-widths at the terms' confidence. The error of the limit is its sampling error
    plus the error of the model C·hᵖ. The latter is the larger of two changes in the limit: from
    extrapolating one level earlier, and from lowering p by its uncertainty. If no earlier order is
    known, the whole of Richardson's correction stands for the first change.
    """
    if len(terms) < 3:
        return Extrapolation("incomplete")
    values = np.array([term.value - term.bias for term in terms])
    widths = np.array([_half_width(term, terms[0].confidence) for term in terms])
    significant, last = np.abs(values) > 2 * widths, len(terms) - 1
    if not significant[-2:].all():
        return Extrapolation("lost in noise")

    model = _PowerLaw(sizes)
    order, noise = model.order(values, last), sampling_error(model.order, values, widths, last)
    steady, drift = keeps_direction(values, last), 0.0
    allowed_drift = _MAX_DRIFT * max(1, order / 4) + noise
    has_earlier_order = last > 2 and significant[last - 2]
    if has_earlier_order:
        steady = steady and keeps_direction(values, last - 1)
        drift = abs(order - model.order(values, last - 1))
        allowed_drift += sampling_error(model.order, values, widths, last - 1)
    if not steady or drift > allowed_drift:
        return Extrapolation("not asymptotic")
    if order + noise < _SLOWEST:
        return Extrapolation("diverges")
    if order - noise < _SLOWEST:
        return Extrapolation("lost in noise")
    if order - noise - drift < _SLOWEST:
        return Extrapolation("not asymptotic")

    drift_per_halving = None
    if has_earlier_order:
        halvings_per_level = math.log2(sizes[last - 3] / sizes[last]) / 3
        drift_per_halving = drift / min(halvings_per_level, 1)
    uncertainty = _order_uncertainty(order, drift_per_halving)
    if order - uncertainty < _SLOWEST / 2:
        return Extrapolation("not asymptotic")

    limit = model.limit(values, last)
    correction = abs(limit - values.sum())
    if has_earlier_order:
        model_error = max(abs(limit - model.limit(values, last - 1)), correction / _MAX_GAIN)
    else:
        model_error = correction
    model_error = max(model_error, abs(limit - model.limit(values, last, uncertainty)))
    error = float(model_error + sampling_error(model.limit, values, widths, last))
    return Extrapolation("converges", order, noise + uncertainty, np.asarray(limit).item(), error)
