"""An infinite sum of operators, such as the angular orders of a round device, and its truncation.

A trace, a sweep, an integral or a radiation pattern is linear in its operator. So those analyses
take the terms one at a time, and hold one factorization. Any other use gets the plan of a finite
sum, whose length is found from rough traces of the terms. In both cases the terms that are left out
are bounded by a geometric series, and that bound is part of the error bar.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple, TypeVar

import firedrake as fd
import numpy as np

from fem_trace.analysis.request import Request
from fem_trace.core.errors import InputError, SolveError
from fem_trace.core.estimate import Estimate, quantile
from fem_trace.core.quasimatrix import Array
from fem_trace.core.resolution import resolution_checks, warn_unresolved
from fem_trace.estimators.options import Options
from fem_trace.estimators.policy import trial_in_series, with_cost_of
from fem_trace.operators.base import Operator, PlanSettings, plan_of
from fem_trace.plans.plan import Factor, Plan
from fem_trace.runtime.ensemble import EnsembleComms
from fem_trace.runtime.job import Job
from fem_trace.spaces.dependencies import DependencyCache
from fem_trace.spaces.l2 import is_point_space, mesh_of
from fem_trace.spaces.numbers import Scalar
from fem_trace.spaces.scalar_type import InternalConstant
from fem_trace.spaces.transfer import Transfer

MAX_TERMS = 1000
_DECAY_WINDOW = 3  # The rate of decay is read from this many terms.
# This multiple of the geometric series is a bound for terms that fall as n⁻² too.
_MARGIN = 3
_ROUNDING = 1e-13  # Terms below this share of the sum are rounding errors, and need not decay.
# The shares of the tolerance for the terms' relative errors, their absolute errors, and the tail.
_RELATIVE_SHARE, _ABSOLUTE_SHARE, _TAIL_SHARE = 0.5, 0.25, 0.2
_EXACT_TAIL = 1e-10  # The relative size of the tail for method="exact".
_ROUGH_RTOL, _ROUGH_PRODUCTS = 0.1, 300  # The tolerance and the cap for the size of a term.

Result = TypeVar("Result")
TermAnalysis = Callable[[Operator, Request, Job], Sequence[Estimate]]


class Decay(NamedTuple):
    """What is known in advance of how the terms of a series decay.

    Attributes
    ----------
    start : int
        The number of terms before the decay sets in.
    mesh_limited_from : int
        From this many terms on, a term that is no smaller than the one before is an error of the
        discretization. On a fixed mesh such terms would go on for ever, so the sum ends there.
    """

    start: int
    mesh_limited_from: int


def tail_bound(sizes: Array) -> Array:
    """Bound the sum of all later terms of some series, given their sizes so far as rows.

    The bound is infinite unless the last terms decay. It is never less than the last term, under
    which a more slowly decaying part could hide.
    """
    last = sizes[-_DECAY_WINDOW:]
    with np.errstate(all="ignore"):
        ratio = np.nan_to_num(last[1:] / last[:-1], nan=0.0).max(axis=0, initial=0)
        geometric = np.maximum(_MARGIN * ratio / (1 - ratio), 1) * last[-1]
    return np.where((ratio < 1) & (len(last) == _DECAY_WINDOW), geometric, math.inf)


def is_termwise(request: Request) -> bool:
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
    decay : callable
        Returns the `Decay` of the terms at the present data.
    indices : sequence of int or None
        The indices of the only terms that are not zero, if there are finitely many.
    rebuild : callable
        Builds the same series on another discretization.

    Attributes
    ----------
    current_term : Operator
        The one operator that stands for each term in turn.
    """

    def __init__(
        self,
        build: Callable[[fd.Constant], Operator],
        decay: Callable[[], Decay],
        indices: Sequence[int] | None,
        rebuild: Callable[[Transfer], Operator],
    ) -> None:
        self.decay, self._rebuild = decay, rebuild
        self._is_finite, self._indices = indices is not None, indices or range(MAX_TERMS)
        self._index = InternalConstant(self._indices[0])
        self.current_term = build(self._index)
        # A plan holds all its terms at once, so there each needs an operator of its own.
        self._fixed_term = cache(lambda index: build(InternalConstant(index)))
        self._sizes: DependencyCache[list[float]] | None = None
        super().__init__(self.current_term.domain, self.current_term.codomain)

    def _rebuilt(self, transfer: Transfer) -> Operator:
        return self._rebuild(transfer)

    def __repr__(self) -> str:
        return f"Σ {self.current_term!r}"

    def _tail(self, sizes: Array, decay: Decay) -> tuple[Array, Array]:
        """Bound what is left after terms of these sizes, and tell whether more would be useless."""
        never = np.zeros(sizes.shape[1:], bool)
        if self._is_finite:
            is_whole = never | (len(sizes) == len(self._indices))
            return np.where(is_whole, 0, math.inf), is_whole
        if decay.start > MAX_TERMS:
            raise InputError(
                f"This problem has at least {decay.start:,} angular orders, and the limit is "
                f"{MAX_TERMS:,}. Check the units of the mesh and of omega."
            )
        if len(sizes) < max(decay.start, _DECAY_WINDOW):
            return never + math.inf, never
        last, bound = sizes[-_DECAY_WINDOW:].sum(axis=0), tail_bound(sizes)
        has_stalled = (np.diff(sizes[max(*decay, _DECAY_WINDOW) - 2 :], axis=0) >= 0).any(axis=0)
        is_noise = has_stalled | (last <= _ROUNDING * sizes.sum(axis=0))
        return np.where(is_noise, np.minimum(bound, last), bound), is_noise

    def trace(self, request: Request, job: Job) -> Estimate:
        """Estimate the trace term by term. The call is collective."""
        return self.sum_over_terms(_trace_of_term, request, job)[0]

    def sum_over_terms(
        self,
        analyse: TermAnalysis,
        request: Request,
        job: Job,
        decay_of: Callable[[], Decay] | None = None,
    ) -> list[Estimate]:
        """Add up the estimates that an analysis gives for each term. The call is collective.

        The groups of an ensemble each take terms of their own. With a checkpoint they share the
        work of each term instead, which can then be saved. So do those of a sweep or an integral.
        Such an analysis gives its own `decay_of`, which is called once the first term is done.
        """
        options = request.options
        width = 1 if job.saves or self._is_finite or decay_of else job.groups
        if width > 1:
            self._index.assign(self._indices[0])
            request.claim(request.discretize(self.current_term, job), job)
        total: list[Estimate] = []
        sizes, decay = [], None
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
            decay = decay or (decay_of or self.decay)()
            tails, is_noise = self._tail(np.array(sizes), decay)
            allowed = _TAIL_SHARE * np.array([options.tolerance(item.value) for item in total])
            if options.method == "exact":
                allowed = np.minimum(allowed, _EXACT_TAIL * np.sum(sizes, axis=0))
            if (is_noise | (tails <= allowed)).all():
                break
        if tails.max() > options.tolerance(max(abs(item.value) for item in total)) > 0:
            warn_unresolved(
                f"The angular orders have stopped decaying, at a size of {np.max(sizes[-1]):.2g} "
                f"after {len(sizes)} of them. The cells between the source and the PML, or the "
                "region that absorbs, are too large for such orders."
            )
        return [
            _with_tail(request.label(estimate, job), tail, options, len(sizes))
            for estimate, tail in zip(total, tails, strict=True)
        ]

    def sum_over_parameter(
        self,
        analyse: Callable[[Operator, Request, Job], Result],
        estimates_of: Callable[[Result], Sequence[Estimate]],
        visit_nodes: Callable[[Result], Iterable[None]],
        request: Request,
        job: Job,
    ) -> tuple[list[Result], list[Estimate]]:
        """Return each term's sweep or integral, and the sums of their estimates. It is collective.

        `visit_nodes` gives the parameter in turn each value at which a result was computed.
        """
        results: list[Result] = []

        def of_term(term: Operator, request: Request, job: Job) -> Sequence[Estimate]:
            results.append(analyse(term, request, job))
            return estimates_of(results[-1])

        def slowest_decay() -> Decay:
            return Decay(*np.max([self.decay() for _ in visit_nodes(results[0])], axis=0).tolist())

        return results, self.sum_over_terms(of_term, request, job, slowest_decay)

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
        return analyse(self.current_term, request, job)

    def _plan(self, settings: PlanSettings) -> Plan:
        """Return the plan of enough terms to leave a tail within the tolerance of the solves."""
        if settings.outline or len(self._indices) == 1:
            return plan_of(self.current_term, settings)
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
        decay, errors = self.decay(), []
        for index in self._indices:
            plans.append(plan_of(self._fixed_term(index), settings))
            sizes = self._known_sizes(plans[0])
            if len(sizes) == index:
                with resolution_checks(False):
                    sizes.append(_rough_size(self._fixed_term(index), _ROUNDING * sum(sizes)))
            seen = np.array(sizes[: index + 1])
            tail, is_noise = self._tail(seen, decay)
            errors.append(float(tail / seen.sum()) if tail and seen.any() else float(tail))
            if is_noise or errors[-1] <= settings.tolerance:
                return plans[: np.argmin(errors) + 1], min(errors)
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


def _trace_of_term(term: Operator, request: Request, job: Job) -> list[Estimate]:
    """Estimate the trace of one term. That often has a low rank, so a short sketch comes first."""
    discrete, trial = request.discretize(term, job), None
    if products := trial_in_series(request.options, discrete.space.dim):
        short = request.but(method=request.choose(discrete).name, products=products)
        if (trial := short.estimate(discrete, job.part("few"))).converged:
            return [trial]
    return [with_cost_of(request.estimate(discrete, job), trial)]


def _rough_size(term: Operator, negligible: float) -> float:
    """Return the upper end of a rough estimate of the modulus of a term's trace."""
    request = Request(Options(_ROUGH_PRODUCTS, _ROUGH_RTOL, negligible or None))
    (found,) = _trace_of_term(term, request, Job(EnsembleComms(term.V.comm), 0, None, None))
    return abs(found.value) + found.error


def _with_tail(estimate: Estimate, tail: float, options: Options, terms: int) -> Estimate:
    """Widen the interval of a sum of some terms by the bound on its tail."""
    stderr = estimate.stderr + float(tail) / quantile(estimate.confidence, estimate.dof)
    estimate = replace(estimate, stderr=stderr, settings=estimate.settings | {"orders": terms})
    return replace(estimate, converged=bool(tail < math.inf) and options.met_by(estimate))
