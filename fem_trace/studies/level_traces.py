"""The traces on a sequence of levels, with differences whose errors are small.

The levels are taken from coarse to fine. Where it is cheap, a level's trace is exact. Otherwise
it is the trace of the level before plus a sampled difference, which is far more accurate than the
difference of two independent estimates.
"""

from __future__ import annotations

import math
from dataclasses import replace

from fem_trace.analysis.exact.formulas import exact_formula
from fem_trace.analysis.infinite_sum import InfiniteSum, is_termwise
from fem_trace.analysis.request import Request
from fem_trace.core.estimate import Estimate, add_estimates
from fem_trace.estimators.options import Options
from fem_trace.estimators.policy import (
    ExactCost,
    ExactRoute,
    exact_if_cheaper,
    prefers_exact,
    with_cost_of,
)
from fem_trace.operators.base import Operator
from fem_trace.plans.discrete_operator import DiscreteOperator
from fem_trace.plans.permutations import SMALL_SPACE
from fem_trace.runtime.job import Job
from fem_trace.studies.coupling import Coupling
from fem_trace.studies.levels import Level

# The observed order needs each difference to this relative accuracy. Sampling goes on past the
# user's tolerance to reach that, up to this many products.
_DIFFERENCE_RTOL, _DIFFERENCE_CAP = 0.02, 240
# With function=, each level is estimated alone, and may take this many products for that accuracy.
_FUNCTION_CAP = 1200
# Such a level aims at an error of the last difference divided by this. That is a tenth of the next
# difference, if h is halved and the order is 3.
_FUNCTION_RESOLUTION = 80
# A relative tolerance tightens if the trace shrinks on finer levels, so only this share is used.
_TOLERANCE_SHARE = 0.9
# The levels of an infinite sum are estimated alone, and to a tolerance this many times tighter.
_SUM_TIGHTENING = 30


class _DifferenceOptions(Options):
    """The tolerance of a difference: `atol`, and also `_DIFFERENCE_RTOL` while that is cheap."""

    def aim(self, estimate: Estimate) -> float:
        limit = super().aim(estimate)
        cheap = estimate.products < _DIFFERENCE_CAP
        return min(limit, _DIFFERENCE_RTOL * abs(estimate.value)) if cheap else limit


class LevelTraces:
    """The traces on about `count` levels, and their differences. `add` is collective.

    The attributes are those of `ConvergenceStudy`.
    """

    def __init__(self, request: Request, job: Job, count: int) -> None:
        self._request, self._job = request, job
        # The finest level is a sum of `count` independent terms, whose squared errors add.
        self._term_request = request.tightened(math.sqrt(count) / _TOLERANCE_SHARE)
        self._coarse: Level | None = None
        self.estimates: list[Estimate] = []
        self.differences: list[Estimate] = []
        self.unknowns: list[int] = []
        self.coupling: list[str] = []

    def add(self, F: Operator) -> None:
        """Estimate the trace on the next level, and its difference from the level before."""
        job = self._job.part(f"level {len(self.estimates)}")
        self._request.warn_if_unresolved(F.V)
        alone: Estimate | None = None
        if isinstance(F, InfiniteSum) and is_termwise(self._request):
            alone, F = F.trace(self._term_request.tightened(_SUM_TIGHTENING), job), F.current_term
        fine = self._term_request.discretize(F, job, permute=False)
        if self._request.function is None:
            alone = alone or self._exact_trace(fine, job)
        else:
            alone = self._trace_of_function(fine, job)
        if self._coarse is None:
            estimate = alone or self._term_request.estimate(fine, job)
        else:
            before = self.estimates[-1]
            if alone:
                negated = Estimate(-before.value, before.stderr, dof=before.dof)
                difference = add_estimates([alone, negated])
                coupling = "exact" if alone.method == before.method == "exact" else "independent"
                estimate = with_cost_of(alone, before)
            else:
                difference, coupling = self._sample_difference(self._coarse, fine, job)
                estimate = add_estimates([difference, before])
            self.differences.append(self._request.label(difference, job))
            self.coupling.append(coupling)
        estimate = self._request.label(estimate, job)
        self.estimates.append(replace(estimate, converged=self._request.options.met_by(estimate)))
        self.unknowns.append(fine.plan.unknowns)
        self._coarse = Level(fine)

    def _exact_trace(self, level: DiscreteOperator, job: Job) -> Estimate | None:
        """Return a level's exact trace, or None if its difference is to be sampled."""
        options, exact = self._term_request.options, self._term_request.but(method="exact")
        if options.method == "exact":
            return exact.estimate(level, job)
        # As in `trace`, only "auto" with a tolerance may choose, and only for white noise.
        may_choose = options.method == "auto" and options.adaptive
        if not may_choose or self._request.smooth or self._request.sketch:
            return None
        if any(estimate.method != "exact" for estimate in self.estimates):
            return None  # The noise of the level before would swamp the difference.
        formula = exact_formula(level, exact.options, job)
        cost = formula.cost if formula else ExactCost.of_sum(level.space.dim)
        if cost.products > SMALL_SPACE:
            return None
        sampling: float = 2 * _DIFFERENCE_CAP  # A product with a difference solves on two levels.
        if all(len(chain.links) == 1 for chain in level.plan.chains):
            sampling = math.inf  # A lone resolvent's difference decays too slowly to be sampled.
        route = ExactRoute(lambda: exact.estimate(level, job), cost)
        return exact_if_cheaper(options, route, sampling)

    def _trace_of_function(self, level: DiscreteOperator, job: Job) -> Estimate:
        """Estimate tr f(F) on one level, accurately enough to resolve a difference if affordable.

        tr f(F) is not linear in F, so the difference of two levels cannot be sampled as one trace.
        """
        request, options = self._term_request, self._term_request.options
        dense = ExactCost.of_sum(level.space.dim)
        if options.method == "auto" and prefers_exact(options, dense, _FUNCTION_CAP):
            return request.but(method="exact").estimate(level, job)
        if not options.adaptive or options.method == "exact" or not self.differences:
            return request.estimate(level, job)
        needed = abs(self.differences[-1].value) / _FUNCTION_RESOLUTION
        if not 0 < needed < options.tolerance(self.estimates[-1].value):
            return request.estimate(level, job)
        tight = request.but(rtol=None, atol=needed, products=min(options.cap, _FUNCTION_CAP))
        found = tight.estimate(level, job.part("tight"))
        return found if options.met_by(found) else with_cost_of(request.estimate(level, job), found)

    def _sample_difference(
        self, coarse: Level, fine: DiscreteOperator, job: Job
    ) -> tuple[Estimate, str]:
        """Sample the difference of two levels with shared probes, and name their coupling."""
        request, options = self._term_request, self._term_request.options
        before = self.estimates[-1]
        request.claim(fine, job)
        coarse.require_unchanged()
        coupling = Coupling(coarse, fine, abs(before.value) + before.error)
        drivers = coupling.drivers(request, job, len(self.estimates))
        if options.adaptive:
            # The tolerance is relative to the trace, and not to the much smaller difference.
            atol = max(options.tolerance(before.value) / math.sqrt(len(drivers)), 1e-300)
            for driver in drivers:
                driver.options = _DifferenceOptions(atol=atol, confidence=options.confidence)
        return add_estimates([driver.finish(options.cap) for driver in drivers]), coupling.name
