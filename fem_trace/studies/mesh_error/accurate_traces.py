"""The traces on the levels of one mesh, as accurately as is cheap.

The bound on the mesh's error magnifies the noise of the differences, and an extrapolation magnifies
it far more. So each level is computed alone and to many digits where that is possible: by
determinants, or by a small sketch if the operator has a low rank. Only otherwise are the
differences sampled, as in a refinement study.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

from fem_trace.analysis.exact.formulas import exact_formula
from fem_trace.core.errors import SolveError
from fem_trace.core.estimate import Estimate
from fem_trace.estimators.policy import with_cost_of
from fem_trace.plans.discrete_operator import DiscreteOperator
from fem_trace.plans.permutations import SMALL_SPACE
from fem_trace.runtime.job import Job
from fem_trace.studies.level_traces import LevelTraces

_MARGIN = 30  # A level aims at its share of the tolerance divided by this.
_MAX_EXACT_COST = 2000  # In products. Beyond it, sampling the differences is quicker.
_SKETCH_PRODUCTS = 90  # The budget within which a low rank must show.
_SKETCH_RTOL = 1e-6  # The relative error that shows it.


class AccurateTraces(LevelTraces):
    """`LevelTraces` that prefer accurate, independent levels to sampled differences."""

    _has_low_rank = _samples_differences = False

    def _exact_trace(self, level: DiscreteOperator, job: Job) -> Estimate | None:
        request = self._term_request
        may_choose = request.options.method == "auto" and request.options.adaptive
        if not may_choose or request.smooth or request.sketch:
            return super()._exact_trace(level, job)
        if self._samples_differences:
            return None
        found = None if self._has_low_rank else self._by_formula(level, job)
        if found is None or not request.options.met_by(found):
            found = with_cost_of(self._by_sketch(level, job.part("sketch")), found)
            limit = min(request.options.aim(found), _SKETCH_RTOL * abs(found.value))
            self._has_low_rank = found.error <= limit
            self._samples_differences = not self._has_low_rank
        return None if self._samples_differences else found

    def _by_formula(self, level: DiscreteOperator, job: Job) -> Estimate | None:
        """Return the trace from determinants or short sums, or None if they are dear or fail."""
        exact = self._term_request.tightened(_MARGIN).but(method="exact")
        formula = exact_formula(level, exact.options, job)
        if formula is None:
            return exact.estimate(level, job) if level.space.dim <= SMALL_SPACE else None
        if formula.cost.products <= SMALL_SPACE and formula.cost.time <= _MAX_EXACT_COST:
            exact.claim(level, job)
            with suppress(SolveError):
                return replace(formula.evaluate(), confidence=exact.options.confidence)
        return None

    def _by_sketch(self, level: DiscreteOperator, job: Job) -> Estimate:
        products = min(_SKETCH_PRODUCTS, self._term_request.options.cap)
        return self._term_request.but(rtol=None, atol=None, products=products).estimate(level, job)
