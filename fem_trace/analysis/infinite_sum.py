"""An infinite sum of operators, such as the angular orders of a round device, and its truncation.

A trace, a sweep, an integral or a radiation pattern is linear in its operator. So those analyses
take the terms one at a time, and hold one factorization. Any other use gets the plan of a finite
sum, whose length is found from rough traces of the terms. In both cases the terms that are left out
are bounded by a geometric series, and that bound is part of the error bar.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial

import firedrake as fd
import numpy as np

from fem_trace.analysis.request import Request
from fem_trace.core.errors import InputError, SolveError
from fem_trace.core.estimate import Estimate, quantile
from fem_trace.core.quasimatrix import Array
from fem_trace.estimators.options import Options
from fem_trace.estimators.policy import estimate_trace
from fem_trace.operators.base import Operator, PlanSettings, plan_of
from fem_trace.plans.permutations import for_sampling
from fem_trace.plans.plan import Factor, Plan
from fem_trace.runtime.ensemble import EnsembleComms
from fem_trace.runtime.job import Job
from fem_trace.spaces.dependencies import DependencyCache
from fem_trace.spaces.l2 import is_point_space, mesh_of
from fem_trace.spaces.numbers import Scalar
from fem_trace.spaces.scalar_type import InternalConstant
from fem_trace.spaces.transfer import Transfer

MAX_TERMS = 1000
_SEEN = 3  # The rate of decay is read from this many terms.
# The geometric series is doubled, which makes it a bound for terms that fall as n⁻² too.
_MARGIN = 2
_ROUNDING = 1e-13  # Terms below this share of the sum are rounding errors, and need not decay.
# The shares of the tolerance for the terms' relative errors, their absolute errors, and the tail.
_RELATIVE_SHARE, _ABSOLUTE_SHARE, _TAIL_SHARE = 0.5, 0.25, 0.2
_EXACT_TAIL = 1e-10  # The relative size of the tail if there is no tolerance.
_ROUGH = Request(Options(products=12))  # What shows the size of a term.

TermAnalysis = Callable[[Operator, Request, Job], Sequence[Estimate]]


def tail_bound(sizes: Array) -> Array:
    """Bound the sum of all later terms of some series, given their sizes so far as rows.

    The bound is infinite unless the last terms decay. It is never less than the last term, under
    which a more slowly decaying part could hide.
    """
    last = sizes[-_SEEN:]
    with np.errstate(all="ignore"):
        ratio = np.nan_to_num(last[1:] / last[:-1], nan=0.0).max(axis=0, initial=0)
        geometric = np.maximum(_MARGIN * ratio / (1 - ratio), 1) * last[-1]
    bound = np.where((ratio < 1) & (len(last) == _SEEN), geometric, math.inf)
    is_rounding = (last.max(axis=0) <= _ROUNDING * sizes.sum(axis=0)) & (len(last) == _SEEN)
    return np.where(is_rounding, np.minimum(bound, last.sum(axis=0)), bound)


def goes_by_terms(request: Request) -> bool:
    """Tell whether a series may be analysed term by term.

    That excludes tr f(F), which is not linear in F. It also excludes a fixed budget, which must
    give the very estimate that `gradient` differentiates.
    """
    options = request.options
    return request.function is None and (options.adaptive or options.method == "exact")


class InfiniteSum(Operator):
    """The sum of the operators F₀, F₁, …, whose traces decay from some index on.

    Parameters
    ----------
    build : callable
        Takes a Constant, and returns the term whose index is the value of that Constant.
    least_terms : callable
        Returns how many terms there are before the decay sets in, at the present data.
    indices : sequence of int or None
        The indices of the only terms that are not zero, if there are finitely many.
    rebuild : callable
        Returns the like of this series on another discretization.
    """

    def __init__(
        self,
        build: Callable[[fd.Constant], Operator],
        least_terms: Callable[[], int],
        indices: Sequence[int] | None,
        rebuild: Callable[[Transfer], Operator],
    ) -> None:
        self.least_terms, self._rebuild = least_terms, rebuild
        self._is_finite, self._indices = indices is not None, indices or range(MAX_TERMS)
        self._index = InternalConstant(self._indices[0])
        self._any_term = build(self._index)
        # A plan holds all its terms at once, so there each needs an operator of its own.
        self._fixed_term = cache(lambda index: build(InternalConstant(index)))
        self._sizes: DependencyCache[list[float]] | None = None
        super().__init__(self._any_term.domain, self._any_term.codomain)

    def _rebuilt(self, transfer: Transfer) -> Operator:
        return self._rebuild(transfer)

    def __repr__(self) -> str:
        return f"Σ {self._any_term!r}"

    def _tail(self, sizes: Array, least: int) -> Array:
        """Bound what is left of the series after terms of these sizes."""
        if self._is_finite:
            return np.full(sizes.shape[1:], 0 if len(sizes) == len(self._indices) else math.inf)
        if least > MAX_TERMS:
            raise InputError(
                f"This problem has at least {least:,} angular orders, and the limit is "
                f"{MAX_TERMS:,}. Check the units of the mesh and of omega."
            )
        return tail_bound(sizes) if len(sizes) >= least else np.full(sizes.shape[1:], math.inf)

    def sum_over_terms(
        self,
        analyse: TermAnalysis,
        request: Request,
        job: Job,
        least_terms: Callable[[], int] | None = None,
    ) -> list[Estimate]:
        """Add up the estimates that an analysis gives for each term. The call is collective.

        The groups of an ensemble each take terms of their own. With a checkpoint they share the
        work of each term instead, which can then be saved. `least_terms` replaces that of the
        series, if the analysis varies the data. It is called once the first terms are done.
        """
        options, width = request.options, 1 if job.saves or self._is_finite else job.groups
        if width > 1:
            self._index.assign(self._indices[0])
            request.claim(request.discretize(self._any_term, job), job)
        total: list[Estimate] = []
        sizes, least = [], None
        for start in range(0, len(self._indices), width):
            one_term = partial(self._analyse_term, analyse, request, total)
            batch = self._indices[start : start + width]
            if width > 1:
                found = job.map(partial(one_term, job.alone()), batch)
            else:
                found = [one_term(job.part(f"term {batch[0]}"), batch[0])]
            for terms in found:
                total = [a + b for a, b in zip(total, terms, strict=True)] if total else list(terms)
                sizes.append([abs(term.value) + term.error for term in terms])
            least = (least_terms or self.least_terms)() if least is None else least
            tails = self._tail(np.array(sizes), least)
            allowed = [_TAIL_SHARE * options.tolerance(estimate.value) for estimate in total]
            if not options.adaptive or options.method == "exact":
                allowed = np.minimum(allowed, _EXACT_TAIL * np.sum(sizes, axis=0)).tolist()
            if (tails <= np.maximum(allowed, _SEEN * _ROUNDING * np.sum(sizes, axis=0))).all():
                break
        return [
            _with_tail(request.label(estimate, job), tail, options, len(sizes))
            for estimate, tail in zip(total, tails, strict=True)
        ]

    def _analyse_term(
        self, analyse: TermAnalysis, request: Request, total: list[Estimate], job: Job, index: int
    ) -> Sequence[Estimate]:
        """Analyse one term, within its share of the tolerance of the `total` so far."""
        options = request.options
        if options.adaptive:
            least = min((options.tolerance(item.value) for item in total), default=options.atol)
            # The sum of 1 / ((n + 1)(n + 2)) over all n is 1.
            atol = least and _ABSOLUTE_SHARE * least / ((index + 1) * (index + 2))
            rtol = options.rtol and _RELATIVE_SHARE * options.rtol
            request = request.but(rtol=rtol or None, atol=atol or None)
        self._index.assign(index)
        return analyse(self._any_term, request, job)

    def _plan(self, settings: PlanSettings) -> Plan:
        """Return the plan of enough terms to leave a tail within the tolerance of the solves."""
        if self._is_finite:
            plans, error = [plan_of(self._fixed_term(i), settings) for i in self._indices], 0.0
        else:
            plans, error = self._leading_plans(settings)
        factors = (Factor(Scalar("The sum of a series", 1.0), 1, error=error),)
        chains = [chain.times(1.0, factors) for plan in plans for chain in plan.chains]
        return plans[0].with_chains(chains)

    def _leading_plans(self, settings: PlanSettings) -> tuple[list[Plan], float]:
        """Return the plans of the terms that matter, and the relative size of all the others."""
        plans: list[Plan] = []
        least = self.least_terms()
        for index in self._indices:
            plans.append(plan_of(self._fixed_term(index), settings))
            sizes = self._known_sizes(plans[0])
            if len(sizes) == index:
                sizes.append(_rough_size(plans[-1]))
            tail, total = self._tail(np.array(sizes[: index + 1]), least), sum(sizes[: index + 1])
            if tail <= settings.tolerance * total:
                return plans, float(tail / total) if total else 0.0
        raise SolveError(
            f"The sum over angular orders has not converged after {MAX_TERMS:,} of them. Leave a "
            "gap between the source and the PML, or the region that absorbs."
        )

    def _known_sizes(self, first: Plan) -> list[float]:
        """Return the list that holds the terms' sizes, which is emptied when the data change."""
        if self._sizes is None:
            spaces = (link.domain for link in first.leaves() if not is_point_space(link.domain))
            self._sizes = DependencyCache(mesh_of(next(spaces)), first.sources)
        return self._sizes.get(list)


def _rough_size(plan: Plan) -> float:
    """Return the upper end of a rough estimate of the modulus of a plan's trace."""
    discrete = for_sampling(plan)
    job, method = Job(EnsembleComms(plan.domain.comm), 0, None, None), _ROUGH.choose(discrete)
    found = estimate_trace(
        method, discrete, *_ROUGH.samplers(method, discrete, job), _ROUGH.options
    )
    return abs(found.value) + found.error


def _with_tail(estimate: Estimate, tail: float, options: Options, terms: int) -> Estimate:
    """Widen the interval of a sum of some terms by the bound on its tail."""
    stderr = estimate.stderr + float(tail) / quantile(estimate.confidence, estimate.dof)
    estimate = replace(estimate, stderr=stderr, settings=estimate.settings | {"orders": terms})
    return replace(estimate, converged=bool(tail < math.inf) and options.met_by(estimate))
