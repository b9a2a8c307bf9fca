"""Driving an estimator until the derivatives of its estimate meet a tolerance.

Fresh probes show the deviation of one sample of a derivative's remainder. They are paired with each
other, which gives the same variance as a probe with itself and leaves no mean to subtract.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np

from fem_trace.core.estimate import Estimate
from fem_trace.core.monitor import Monitor
from fem_trace.core.quasimatrix import Array
from fem_trace.estimators.adjoints import Adjoint, NystromAdjoint, RangeAdjoint
from fem_trace.estimators.base import Estimator
from fem_trace.estimators.mixture import Pairing
from fem_trace.estimators.moments import MARGIN, moments
from fem_trace.estimators.nystrom import Nystrom
from fem_trace.estimators.options import Options
from fem_trace.estimators.range_finder import RangeFinder
from fem_trace.estimators.run import Run, beyond_sampling

_FRESH = 2**40  # The index of the first fresh probe. No estimate gets so far.


class Derivatives(NamedTuple):
    """The trace, for each control the norm of its derivative with the error, and their values."""

    trace: Estimate
    norms: list[Estimate]
    values: list[Array]


class _Remainder(NamedTuple):
    """The deviations of one sample for each control and for the trace, and their freedom."""

    deviations: Array
    of_trace: float
    dof: float
    skew: bool


class DerivativeRun(Run):
    """It stops on the derivative whose error is furthest from its tolerance."""

    found: Derivatives

    def __init__(
        self, estimator: Estimator, options: Options, monitor: Monitor, begin: Callable[[], Pairing]
    ) -> None:
        super().__init__(estimator, options, monitor)
        self._begin, self._solves, self._floor = begin, 0, 0.0

    def advance(self, products: int) -> Estimate:
        trace, pairing, estimator = super().advance(products), self._begin(), self.estimator
        if isinstance(estimator, Nystrom):
            adjoint: Adjoint = NystromAdjoint(estimator, pairing)
            remainder = self._remainder(adjoint)
            adjoint.add_terms(both_ways=remainder.skew)
        else:
            adjoint = Adjoint(estimator, pairing)
            if isinstance(estimator, RangeFinder):
                adjoint = RangeAdjoint(estimator, pairing)
            adjoint.add_terms()
            remainder = self._remainder(adjoint)
        values, norms, floors, solves = pairing.result(estimator.noise)
        self._solves += solves
        errors = np.hypot(remainder.deviations * self._share(adjoint, trace, remainder), floors)
        shared = replace(trace, solves=trace.solves + self._solves, dof=remainder.dof)
        found = [
            replace(shared, value=float(norm), stderr=float(error))
            for norm, error in zip(norms, errors, strict=True)
        ]
        self.found = Derivatives(trace, found, values)
        worst = int(np.argmax([f.error / (self.options.aim(f) or 1e-100) for f in found]))
        self._floor = floors[worst]
        return found[worst]

    def _hopeless(self, estimate: Estimate, cap: int) -> bool:
        reach = self.options.tolerance(abs(estimate.value) + estimate.error)
        if self._floor > max(reach, estimate.stderr / 4):
            return True
        return self.estimator.streaming and beyond_sampling(estimate, self.options, cap)

    def _remainder(self, adjoint: Adjoint) -> _Remainder:
        estimator, pairing = self.estimator, adjoint.pairing
        sampler = estimator.sketch if adjoint.share else estimator.probes
        count = min(max(estimator.products // 8, 6 if sampler.is_complex else 8), 32)
        left, right = adjoint.remainder(pairing.draw(sampler, range(_FRESH, _FRESH + count)))
        ring = [(index, (index + 1) % count) for index in range(count)]
        pairs = ring + [(a, b) for a, b in combinations(range(count), 2) if 1 < b - a < count - 1]
        if checks := isinstance(adjoint, NystromAdjoint):
            # Two columns whose solves are known show whether dF is Hermitian.
            first = pairing.draw(estimator.sketch, range(2))
            left = right = left.beside(first)
            pairs.insert(0, (count, count + 1))
        forms, squares, skew = pairing.crossed(left, right, np.array(pairs), count + checks, checks)
        forms = forms[:count, :count]
        forms = (forms + forms.conj().T) / 2 if estimator.real else forms
        sums = moments(forms, sampler.is_complex).real
        dof = count * (1 + sampler.is_complex) / 2
        return _Remainder(np.sqrt(squares / 2), math.sqrt(sums[3] / sums[2]), dof, skew)

    def _share(self, adjoint: Adjoint, trace: Estimate, remainder: _Remainder) -> float:
        """The error of the estimate over the deviation of one sample.

        Leave-one-out terms are correlated. How much is known for two derivatives: dF = F, whose
        error is the trace's, and a dF that owes nothing to F. The larger is taken, and
        benchmarks/calibration tests that.
        """
        estimator = self.estimator
        variance = (adjoint.share * adjoint.flat) ** 2
        variance += (1 - adjoint.share) ** 2 / max(estimator.samples, 1)
        if adjoint.share and trace.stderr > 10 * estimator.floor and remainder.of_trace:
            variance = max(variance, min(trace.stderr / remainder.of_trace, 3) ** 2)
        return math.sqrt(MARGIN * adjoint.margin * variance)
