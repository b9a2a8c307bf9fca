"""The greedy loop of `sweep`.

The loop computes the trace at a few values, the nodes, and interpolates between them. It adds nodes
where the interpolant's error is largest, until every value meets the tolerance.
"""

from __future__ import annotations

import math
import zlib
from collections.abc import Iterator
from dataclasses import replace

from fem_trace.analysis.infinite_sum import InfiniteSum, is_termwise
from fem_trace.analysis.request import Request
from fem_trace.analysis.sweep.nodes import is_inspectable, model_checksum, require_dependence
from fem_trace.analysis.sweep.parameter import SweptParameter
from fem_trace.analysis.sweep.result import Sweep
from fem_trace.analysis.sweep.store import INNER_SHARE, NodeStore, claim_problem, factorizations_of
from fem_trace.core.estimate import Estimate
from fem_trace.core.quasimatrix import Array
from fem_trace.numerics.rational.interpolation import LEAST_NODES, GreedySampler, Node, first_nodes
from fem_trace.operators.base import Operator
from fem_trace.plans.plan import Plan
from fem_trace.runtime.job import Job

# Each fit of the interpolant takes time. So in one step each group of an ensemble adds a node for
# every this many existing nodes, and at least one.
_NODES_PER_NEW_NODE = 50


def sweep_on_mesh(F: Operator, swept: SweptParameter, request: Request, job: Job) -> Sweep:
    """Estimate the trace of the discrete operator at each value of a parameter. Collective."""
    if isinstance(F, InfiniteSum) and is_termwise(request):
        return _sweep_by_terms(F, swept, request, job)
    values = swept.values
    with swept.restoring():
        request.warn_if_unresolved(F.V)
        factorizations = factorizations_of(F, job)
        checksum = f"{len(values)} with checksum {zlib.crc32(values.tobytes())}"
        inner = math.ceil(INNER_SHARE * (len(values) - 1))
        plan = claim_problem(F, swept, (0, inner), request, job, values=checksum)
        coefficients = _coefficients_if_interpolating(plan, swept, request)
        store = NodeStore(F, swept, request, job, model_checksum, coefficients is not None)
        found = [request.label(item, job) for item in _estimates(store, swept, coefficients, job)]
    cost = {"solves": store.solves, "factorizations": factorizations()}
    store.issue_warnings(store.points)
    return Sweep(
        name=swept.name,
        parameters=swept.given,
        seed=job.seed,
        settings=request.settings,
        estimates=[found[index] for index in swept.order],
        **cost,
    )


def _sweep_by_terms(F: InfiniteSum, swept: SweptParameter, request: Request, job: Job) -> Sweep:
    """Sweep each term of a sum alone, since it has only a few of the sum's resonances."""

    def visit_nodes(found: Sweep) -> Iterator[None]:
        for index, estimate in zip(swept.order, found.estimates, strict=True):
            if estimate.method != "interpolated":
                swept.assign(index)
                yield

    with swept.restoring():
        terms, sums = F.sum_over_parameter(
            lambda term, *given: sweep_on_mesh(term, swept, *given),
            lambda found: found.estimates,
            visit_nodes,
            request,
            job,
        )
    return replace(
        terms[0],
        estimates=sums,
        solves=sum(term.solves for term in terms),
        factorizations=sum(term.factorizations for term in terms),
        settings=sums[0].settings,
    )


def _coefficients_if_interpolating(
    plan: Plan, swept: SweptParameter, request: Request
) -> Array | None:
    """Return the table of nonlinear coefficients, or None if every value must be computed."""
    if request.function or not is_inspectable(plan):
        return None
    require_dependence(plan, swept.constant)
    if not request.options.adaptive or request.options.method == "exact" or request.smooth:
        return None
    if swept.places is None or len(swept.values) <= 2 * LEAST_NODES:
        return None
    return swept.tabulate_coefficients(plan.sources)


def _estimates(
    store: NodeStore[int], swept: SweptParameter, coefficients: Array | None, job: Job
) -> list[Estimate]:
    """Return the estimate at each distinct value, computed or interpolated. Collective."""
    places, count = swept.places, len(swept.values)
    shares_probes = job.groups > count
    if places is None or coefficients is None:
        store.compute(range(count), count, shares_probes)
        return [store.points[index].estimate for index in range(count)]
    store.run_pilot(0, count)
    store.compute(first_nodes(places), count, shares_probes)
    while True:
        nodes = {
            index: (point.model, Node(places[index], point.estimate, point.snapshots))
            for index, point in store.points.items()
        }
        sampler = GreedySampler(places, coefficients, nodes, store.request.options)
        if not sampler.unconverged:
            return sampler.estimates()
        more = job.groups * max(len(nodes) // _NODES_PER_NEW_NODE, 1)
        store.compute(sampler.worst(more), len(nodes) + sampler.unconverged, shares_probes)
