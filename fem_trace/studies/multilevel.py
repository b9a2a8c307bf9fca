"""Multilevel traces (Giles, 2008; Frommer, Khalil and Ramirez-Hidalgo, 2022).

The trace on the finest level is a telescoping sum: the trace on the coarsest, plus the difference
from each level to the next. The differences are small, so those on fine levels need few products.
Each term gets a pilot run, and further products go greedily to the term that gains most.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

from fem_trace.analysis.request import Request
from fem_trace.core.errors import InputError, option
from fem_trace.core.estimate import Estimate, add_estimates
from fem_trace.core.resolution import resolution_checks
from fem_trace.estimators.diagnosis import warn_of
from fem_trace.estimators.driver import Driver, StagedSampling, beyond_sampling
from fem_trace.estimators.options import Options
from fem_trace.estimators.policy import build_estimator
from fem_trace.operators.base import Operator
from fem_trace.operators.resolvents import OperatorFunction
from fem_trace.runtime.ensemble import SharedOperator
from fem_trace.runtime.job import Job, start_job
from fem_trace.runtime.taping import untaped
from fem_trace.studies.coupling import Coupling
from fem_trace.studies.levels import Level, Levels, MeshesOrDegrees

# The products of each term's pilot run, which measures its cost and its variance.
_PILOT = 16
# A growing sketch removes variance faster than plain sampling does. So its gain gets this factor.
_SKETCH_GAIN = 2


@untaped("A multilevel trace")
def multilevel_trace(
    build: Callable[[Any], Operator], hierarchy: MeshesOrDegrees, **options: Any
) -> Estimate:
    """Estimate the trace on the finest mesh, with most of the work done on coarser ones.

    It is the trace on the coarsest mesh plus the differences from each mesh to the next. Products
    go to the term that removes the most variance for its cost, counted as solves times unknowns.
    The operators of all levels are held at once. The call is collective.

    Parameters
    ----------
    build : callable
        Takes a mesh and returns the operator there.
    hierarchy : MeshHierarchy or list of meshes
        At least two, from coarse to fine. They need not be nested.
    **options
        The options of `trace`. `products` counts those of all levels. With `function`, each level
        is ``OperatorFunction(F, function)``, and a product is one with that operator.

    Returns
    -------
    Estimate
        Its ``settings["levels"]`` lists each level's unknowns, term, error, products and solves.
        The interval is for the finest mesh: `convergence_study` gives the error of that mesh.

    Notes
    -----
    If a level fails, the error that is raised has the estimate on the level before it as its
    attribute ``estimate``.
    """
    asked, job_options = Request.parse(options, function=True)
    request = replace(asked, function=None)
    levels = Levels(build, hierarchy, least=2)
    if request.options.method == "exact":
        raise InputError(
            f"A multilevel trace samples. For {option('method', 'exact')}, call trace on one mesh."
        )
    least = _PILOT * (2 * len(levels) - 1)  # A difference has two terms unless it is nested.
    if request.options.cap < least:
        raise InputError(f"{len(levels)} levels need {option('products', least)} or more.")
    terms: list[_Term] = []
    with start_job(levels.comm, "multilevel", *job_options) as job:
        try:
            for level_terms in _pilot_runs(levels, asked, job):
                terms += level_terms
            _Allocation(terms, request.options).finish(request.options.cap)
        except (Exception, KeyboardInterrupt) as error:
            if terms:
                error.estimate = partial = _total(terms, asked, job)  # type: ignore[union-attr]
                level = terms[-1].level
                error.add_note(f"error.estimate holds the trace on level {level}: {partial}")
            raise
    estimate = _total(terms, asked, job)
    warn_of(estimate, request.options)
    return estimate


class _Term:
    """One independently sampled term of the telescoping sum. The constructor takes its pilot run.

    Attributes
    ----------
    level : int
        The index of its level, which for a difference is the finer one.
    unknowns : int
        The number of unknowns on that level.
    estimate : Estimate
        The term, from all its products so far.
    """

    def __init__(self, level: int, fine: Level, driver: Driver, solve_cost: int) -> None:
        self.level, self.driver = level, driver
        self.unknowns = fine.discrete.plan.unknowns
        self._fine, self._solve_cost = fine, solve_cost
        self.advance(max(driver.target, _PILOT))

    def advance(self, products: int) -> None:
        """Spend products up to this total, and update `estimate`."""
        with self._fine.restored():
            self.estimate = self.driver.advance(products)

    @property
    def increment(self) -> int:
        """The products that the term's next stage adds, which are half of its total so far."""
        return math.ceil(self.driver.target / 2)

    @property
    def gain(self) -> float:
        """The variance that more products can remove, for each unit of their cost."""
        estimate, estimator = self.estimate, self.driver.estimator
        if estimate.stderr < 2 * estimator.floor and not estimate.bias_stderr:
            return 0.0  # What is left is the error of the solves.
        work = max(estimate.solves, self.driver.target) * self._solve_cost
        gain = (estimate.stderr**2 + estimate.bias_stderr**2) / work
        return gain if estimator.streaming else _SKETCH_GAIN * gain


def _pilot_runs(levels: Levels, request: Request, job: Job) -> Iterator[list[_Term]]:
    """Build the levels from coarse to fine, and yield the terms of each after their pilot runs."""
    function, request = request.function, replace(request, function=None, shared_choices=set())
    built: list[Level] = []
    for level in range(len(levels)):
        part = job.part(f"level {level}")
        with resolution_checks(level == len(levels) - 1):
            F = levels.operator(level, job.comms.world)
            F = F if function is None else OperatorFunction(F, function)
            fine = request.discretize(F, part, permute=False)
            request.warn_if_unresolved(fine.V)
        for earlier in built:
            earlier.require_unchanged()
        request.claim(fine, part)
        built.append(Level(fine))
        if level == 0:
            method, shared = request.choose(fine), SharedOperator(fine, job.comms)
            samplers = request.samplers(method, fine, part)
            estimator = build_estimator(method, shared, *samplers, request.options)
            driver = Driver(estimator, request.options, part)
            coarsest = _Term(level, built[0], driver, fine.plan.unknowns)
            yield [coarsest]
        else:
            magnitude = abs(coarsest.estimate.value) + coarsest.estimate.error
            drivers = Coupling(built[-2], fine, magnitude).drivers(request, part, level)
            # A solve's cost is its number of unknowns. The second driver, if there is one, samples
            # the mass defect, which takes only coarse solves.
            costs = [fine.plan.unknowns, built[-2].discrete.plan.unknowns]
            pairs = zip(drivers, costs, strict=False)
            yield [_Term(level, built[-1], driver, cost) for driver, cost in pairs]


class _Allocation(StagedSampling):
    """The sampling of the whole sum. Each stage advances the term with the largest gain."""

    def __init__(self, terms: list[_Term], options: Options) -> None:
        self._terms, self.options = terms, options
        self.target = sum(term.driver.target for term in terms)

    @property
    def _best(self) -> _Term:
        return max(self._terms, key=lambda term: term.gain)

    def advance(self, products: int) -> Estimate:
        while self.target < products and (best := self._best).gain:
            more = min(best.increment, products - self.target)
            best.advance(best.driver.target + more)
            self.target += more
        return add_estimates([term.estimate for term in self._terms])

    def next_target(self, estimate: Estimate) -> int:
        return self.target + self._best.increment

    def is_hopeless(self, estimate: Estimate, cap: int) -> bool:
        best = self._best
        if not best.gain:
            return True
        return best.driver.estimator.streaming and beyond_sampling(estimate, self.options, cap)


def _total(terms: list[_Term], request: Request, job: Job) -> Estimate:
    """Add up the terms, and list each level's share in the settings."""
    total = request.label(add_estimates([term.estimate for term in terms]), job)
    levels = []
    for level, unknowns in {term.level: term.unknowns for term in terms}.items():
        share = add_estimates([term.estimate for term in terms if term.level == level])
        keys = ("value", "stderr", "method", "products", "solves")
        levels.append({"unknowns": unknowns} | {key: getattr(share, key) for key in keys})
    return replace(
        total,
        method="multilevel",
        converged=request.options.met_by(total),
        settings=total.settings | {"levels": levels},
    )
