"""The integral of the discrete operator's trace over a parameter, and the warnings for it."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import fields, replace
from typing import Any

import firedrake as fd
import numpy as np

from fem_trace.analysis.infinite_sum import InfiniteSum
from fem_trace.analysis.integral.band import Band
from fem_trace.analysis.integral.result import Integral
from fem_trace.analysis.request import Request
from fem_trace.analysis.sweep.nodes import (
    is_inspectable,
    model_checksum,
    require_dependence,
    structure_checksum,
)
from fem_trace.analysis.sweep.store import NodeStore, claim_problem, factorizations_of
from fem_trace.core.errors import InputError, SolveError, option, warn
from fem_trace.core.estimate import Estimate, format_with_error, quantile
from fem_trace.estimators.options import Options
from fem_trace.numerics.integration.gaps import Model
from fem_trace.numerics.integration.given import Coefficients
from fem_trace.numerics.integration.greedy import (
    MAX_NODES,
    first_places,
    greedy_integral,
    node_options,
)
from fem_trace.numerics.rational.interpolation import Node
from fem_trace.operators.base import Operator
from fem_trace.plans.plan import Plan
from fem_trace.runtime.job import Job

# The nodes' budget is that of a sweep over this many values, which a rule without interpolation
# would need at the least.
_PLAIN_RULE = 100


def parse_options(keywords: dict[str, Any]) -> tuple[Request, list[Any]]:
    """Do what `Request.parse` does, for an integral. Without a tolerance, `products` is a cap."""
    if keywords.get("rtol") is None and keywords.get("atol") is None:
        keywords = keywords | {"rtol": Options().rtol}
    request, job_options = Request.parse(keywords)
    if request.smooth:
        raise InputError(
            "An integral takes no smooth probes=, as its interval could not allow for their bias. "
            "Pass the process as sketch=, or integrate process.smooth(F)."
        )
    return request, job_options


def integral_on_mesh(F: Operator, band: Band, request: Request, job: Job) -> Integral:
    """Estimate the integral of the discrete operator's trace over a band. The call is collective.

    It does not warn of a missed tolerance, which is left to `warn_of_integral`.
    """
    if isinstance(F, InfiniteSum):
        return _integral_by_terms(F, band, request, job)
    options, bounds = request.options, (band.low, band.high)
    with band.restoring():
        request.warn_if_unresolved(F.V)
        factorizations = factorizations_of(F, job)
        plan = claim_problem(F, band, band.inner, request, job, bounds=bounds)
        coefficients = None
        if is_inspectable(plan):
            require_dependence(plan, band.constant)
            coefficients = band.coefficients(plan.sources)
        abrupt = coefficients is None
        at_nodes = replace(request, options=node_options(options, band.weight.mass))
        store = NodeStore(F, band, at_nodes, job, _identify, interpolates=True)
        store.run_pilot(first_places(*bounds, abrupt)[0], _PLAIN_RULE)
        coefficients = coefficients or Coefficients([], *bounds)
        source = _StoredNodes(store, job)
        fit, obstacle = greedy_integral(source, band.weight, coefficients, options, abrupt)
    parameters, integrand, errors = fit.curve()
    found = Integral(
        fit.estimate.value,
        fit.estimate.stderr,
        dof=fit.estimate.dof,
        converged=not obstacle,
        method=" and ".join(sorted({point.estimate.method for point in store.points.values()})),
        products=sum(point.estimate.products for point in store.points.values()),
        solves=store.solves,
        seed=job.seed,
        confidence=options.confidence,
        settings=request.settings,
        name=band.name,
        bounds=bounds,
        factorizations=factorizations(),
        nodes=fit.places,
        parameters=parameters,
        integrand=integrand,
        integrand_error=errors * quantile(options.confidence, fit.estimate.dof),
        obstacle=obstacle,
        worst=fit.worst_place,
    )
    store.issue_warnings(fit.places[fit.significant_nodes()].tolist())
    if abrupt:
        warn(
            f"F is not known to be smooth in {band.name}, as it runs your own code or has an edge "
            f"that moves. A feature that lies between two of the {len(fit.places)} nodes may be "
            "missed, which the interval does not allow for. Look at the result's plot(), and "
            "split the bounds at any feature that you know of."
        )
    return found


def _integral_by_terms(F: InfiniteSum, band: Band, request: Request, job: Job) -> Integral:
    """Integrate each term of a sum alone, since it has only a few of the sum's resonances."""

    def visit_nodes(found: Integral) -> Iterator[None]:
        for node in found.nodes:
            band.assign(node)
            yield

    with band.restoring():
        terms, (total,) = F.sum_over_parameter(
            lambda term, *given: integral_on_mesh(term, band, *given),
            lambda found: [found],
            visit_nodes,
            request,
            job,
        )
    parameters = np.unique(np.concatenate([term.parameters for term in terms]))
    changes: dict[str, Any] = {own.name: getattr(total, own.name) for own in fields(Estimate)}
    for name in ("integrand", "integrand_error"):
        curves = (np.interp(parameters, term.parameters, getattr(term, name)) for term in terms)
        changes[name] = sum(curves)
    # A term may miss its own share of the tolerance by noise, but by no other obstacle.
    worst = max(terms, key=lambda term: (term.obstacle not in ("", "noise"), term.error))
    changes["converged"] = total.converged and worst.obstacle in ("", "noise")
    return replace(
        worst,
        **changes,
        parameters=parameters,
        nodes=np.unique(np.concatenate([term.nodes for term in terms])),
        factorizations=sum(term.factorizations for term in terms),
        obstacle="" if changes["converged"] else worst.obstacle or "noise",
    )


def _identify(plan: Plan, parameter: fd.Constant) -> list[int]:
    return [structure_checksum(plan), model_checksum(plan, parameter)]


class _StoredNodes:
    """A `NodeStore` as the `NodeSource` of the greedy loop."""

    def __init__(self, store: NodeStore[float], job: Job) -> None:
        self._store, self.groups = store, job.groups

    def compute(self, places: Sequence[float], options: Options, again: bool = False) -> None:
        store = self._store
        store.request = replace(store.request, options=options)
        store.compute(places, len({*store.points, *places}), len(places) == 1, again)

    def try_bound(self, place: float, options: Options) -> None:
        # A bound is often a special value, such as the frequency zero or the light line. So the
        # operator may not exist there, and its cost says nothing of the other nodes'.
        with suppress(InputError, SolveError), self._store.keeping_budget():
            self.compute([place], options)

    def nodes(self) -> tuple[list[Node], list[Model]]:
        nodes, models = [], []
        for place, point in sorted(self._store.points.items()):
            structure, constants = point.model
            nodes.append(Node(place, point.estimate, point.snapshots))
            models.append(Model((structure, len(point.snapshots)), constants))
        return nodes, models


def failure_of(found: Integral, options: Options) -> str:
    """Say why an integral has missed its tolerance, and what to do."""
    near = f"near {found.name} = {found.worst:.9g}"
    if found.obstacle == "singularity":
        return (
            f"The trace is singular {near}, so the integral may not exist. Either a pole lies on "
            "the real axis, or a resonance is too narrow for the rounding of the solves. Give "
            "the problem some loss, or end the bounds short of that value."
        )
    if found.obstacle == "nodes":
        return (
            f"{MAX_NODES} nodes are the limit, and the error is largest {near}. Split the bounds "
            "and add the parts, or loosen the tolerance. Iterative solves may have to be tighter."
        )
    if abs(found.value) <= found.error and not options.atol:
        return f"It is too near zero for a relative tolerance: give {option('atol')}."
    return (
        f"More nodes do not lower the error, which is largest {near}. Loosen the tolerance, raise "
        f"any cap {option('products')}, or tighten the solves. A direct solve loses digits near a "
        "narrow resonance."
    )


def warn_of_integral(found: Integral, options: Options) -> None:
    """Warn if an integral has missed its tolerance."""
    if found.converged:
        return
    state = "has no finite interval"
    if found.stderr < math.inf:
        state = (
            f"did not converge: it is {format_with_error(found.value, found.error)}, where the "
            f"tolerance is {options.tolerance(found.value):.2g}"
        )
    warn(f"The integral {state}. {failure_of(found, options)}")
