"""What a sweep computes at a node, which is a value of the parameter that it interpolates from.

`NodeBudget` computes the trace there, more accurately than the user asked where that pays.
`snapshots` gives the responses to fixed random inputs, from which the interpolation weights are
computed. `model_checksum` tells which nodes may share an interpolant.
"""

from __future__ import annotations

import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI
from scipy import sparse
from ufl import Form

from fem_trace.analysis.request import Request
from fem_trace.core.errors import InputError
from fem_trace.core.estimate import Estimate
from fem_trace.core.quasimatrix import Array
from fem_trace.estimators.driver import FIRST_STAGE
from fem_trace.estimators.policy import trial_in_series
from fem_trace.plans.discrete_operator import DiscreteOperator
from fem_trace.plans.fields import Fields
from fem_trace.plans.links import Link
from fem_trace.plans.passes import Pass
from fem_trace.plans.plan import Plan
from fem_trace.plans.solve_links import Rational
from fem_trace.runtime.job import Job
from fem_trace.spaces.dependencies import coefficients_in
from fem_trace.spaces.layout import owned_unknowns

# Interpolation amplifies the errors of its nodes, so their tolerance is this many times tighter.
NODE_TIGHTENING = 10
# The nodes that a sweep is assumed to need, when it weighs their cost against that of all values.
_USUAL_NODES = 25
# However short the sweep, a node may spend this many products, unless the user's cap is lower.
_LEAST_NODE_BUDGET = 10 * FIRST_STAGE
# A snapshot is the response to this many random inputs, each compressed to this many numbers.
_SNAPSHOT_INPUTS, _SNAPSHOT_ROWS = 2, 128


@dataclass(frozen=True, order=True)
class NodeBudget:
    """The products that a node may spend to reach a tighter tolerance than the user's.

    The budget shrinks when a node fails to reach that tolerance. Budgets are ordered so that the
    groups of an ensemble can merge them with `min`.

    Attributes
    ----------
    cap : int
        The most products for the tighter tolerance. With 0, a node gets the user's tolerance.
    low_rank : bool
        Whether a short trial of sampling has met the tighter tolerance at every node so far.
    """

    cap: int = 0
    low_rank: bool = False

    @classmethod
    def from_pilot(cls, pilot: Estimate, values: int, request: Request) -> NodeBudget:
        """Divide among the nodes the cost of computing all `values`, each as costly as `pilot`."""
        cap = max(pilot.products * values // _USUAL_NODES, _LEAST_NODE_BUDGET)
        return cls(min(cap, request.options.cap), low_rank=True)

    def estimate(
        self, request: Request, discrete: DiscreteOperator, job: Job
    ) -> tuple[Estimate, int, NodeBudget]:
        """Return the trace at a node, the solves of all attempts, and the budget for later nodes.

        The attempts are a short trial of sampling and a run up to `cap`, both at the tighter
        tolerance, and last a run at the user's. The call is collective.
        """
        tight, solves = request.tightened(NODE_TIGHTENING), 0
        if self.low_rank and (products := trial_in_series(request.options, discrete.space.dim)):
            trial = tight.but(method=request.choose(discrete).name, products=products)
            found = trial.estimate(discrete, job.part("few"))
            solves += found.solves
            if found.converged:
                return found, solves, self
        later = replace(self, low_rank=False)
        if self.cap:
            found = tight.but(products=self.cap).estimate(discrete, job.part("tight"))
            solves += found.solves
            # A trace near zero gives up early, which says nothing of the cost of other nodes.
            if not found.converged and found.products >= self.cap / 2:
                later = NodeBudget()
            if request.options.met_by(found):
                return replace(found, converged=True), solves, later
        found = request.estimate(discrete, job)
        return found, solves + found.solves, later


def depends_on(sources: Sequence[Any], parameter: fd.Constant) -> bool:
    """Tell whether the parameter occurs in some UFL forms or expressions."""
    return any(item is parameter for item in coefficients_in(sources))


def is_inspectable(plan: Plan) -> bool:
    """Tell whether the plan's UFL shows all of its dependence on a parameter.

    A user's code may depend on the parameter in any manner, and an abrupt link may jump.
    """
    return not any(link.opaque or link.abrupt for link in plan.leaves())


def require_dependence(plan: Plan, parameter: fd.Constant) -> None:
    """Raise an error unless the parameter occurs in the plan."""
    if not depends_on(plan.sources, parameter):
        raise InputError(
            "F does not depend on the parameter. Build F with that very Constant, and not with "
            "its value or with a Function that was computed from it."
        )


def snapshots(plan: Plan, parameter: fd.Constant) -> tuple[list[Array], int]:
    """Return the responses to fixed random inputs as real vectors, and the solves that they took.

    The first vector is the response of the whole plan. Then comes one for each solve that depends
    on the parameter, with a load on all of its space so as to excite every mode. Last come the
    scalar factors that depend on the parameter. The call is collective.
    """
    run = Pass()
    blocks = [_random_response(plan, run, is_load=False).load()]
    for link in plan.leaves():
        if isinstance(link, Rational) and depends_on(link.sources, parameter):
            blocks.append(_random_response(link, run, is_load=True).coefficients(run))
    responses = [_compressed(block, plan.domain.comm) for block in blocks]
    factors = [np.array([z.real, z.imag]) for z in _varying_factors(plan, parameter)]
    return responses + factors, run.solves


def _random_response(link: Link, run: Pass, is_load: bool) -> Fields:
    """Apply a link to random columns, which are the same at every node."""
    V = link.domain
    shape = (_SNAPSHOT_INPUTS, owned_unknowns(V))
    block = np.random.default_rng([0, V.comm.rank]).normal(size=shape).T
    return link.apply(Fields.of(V, block, is_load), run)


def _compressed(block: Array, comm: MPI.Intracomm) -> Array:
    """Multiply a distributed block by a fixed sparse random matrix, and flatten the result."""
    rng, rows = np.random.default_rng([1, comm.rank]), len(block)
    entries = (rng.integers(_SNAPSHOT_ROWS, size=rows), np.arange(rows))
    sums = sparse.coo_array((rng.normal(size=rows), entries), (_SNAPSHOT_ROWS, rows)) @ block
    return comm.allreduce(sums.astype(complex)).ravel().view(float)


def _varying_factors(plan: Plan, parameter: fd.Constant) -> Iterator[complex]:
    """Yield the scalar factor of each term, nested ones included, if the parameter is in it."""
    for chain in plan.chains:
        sources = [source for factor in chain.factors for source in factor.scalar.sources]
        if depends_on(sources, parameter):
            yield chain.number
        for link in chain.links:
            if isinstance(link, Plan):
                yield from _varying_factors(link, parameter)


def model_checksum(plan: Plan, parameter: fd.Constant) -> int:
    """Return a checksum of the values of all Constants in the plan except the parameter.

    It changes where the operator adapts itself to the parameter, as by a longer PML. The trace may
    jump there, so only nodes with equal checksums share an interpolant.
    """
    others = (
        c
        for c in coefficients_in(plan.sources)
        if isinstance(c, fd.Constant) and c is not parameter
    )
    return zlib.crc32(b"".join(sorted(constant.dat.data_ro.tobytes() for constant in others)))


def structure_checksum(plan: Plan) -> int:
    """Return a checksum of the plan's forms, which ignores the values of their Constants."""
    signatures = sorted(source.signature() for source in plan.sources if isinstance(source, Form))
    return zlib.crc32("".join(signatures).encode())
