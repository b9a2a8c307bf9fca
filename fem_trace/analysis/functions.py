"""An operator as tr f(F) needs it: Hermitian, and with all its nonzero eigenvalues."""

from __future__ import annotations

from fem_trace.core.errors import InputError
from fem_trace.core.operator import BlockOperator
from fem_trace.core.quasimatrix import Quasimatrix
from fem_trace.estimators.eigenvalues import MAX_DENSE
from fem_trace.plans.bound import Bound
from fem_trace.plans.cuts import by_its_mass, hermitian_cuts
from fem_trace.plans.function import Approximant
from fem_trace.plans.plan import Plan
from fem_trace.spaces.l2 import L2

_ALWAYS_DENSE = 120


def for_function(plan: Plan) -> Bound:
    """The plan on the smallest space in whose inner product it is self-adjoint.

    Turning a chain round keeps its nonzero eigenvalues. Moving the weights of each term of a sum
    to one end keeps only the trace, so such a sum is projected, as it is in F(f).
    """
    best = Bound(plan, for_trace=False) if plan.hermitian else by_its_mass(plan, sampled=True)
    for cut in hermitian_cuts(plan):
        if best and 2 * cut.size > best.space.dim:
            break
        bound = cut.bound()
        if bound and bound.hermitian and (takes_probes(bound) or not best or _is_tiny(bound)):
            best = bound
            break
    if best is None:
        raise InputError(
            "function= needs a Hermitian operator, and this one is not known to be. Write it as "
            "B.H @ B or B.H @ C @ B, or for a CallableOperator pass hermitian=True. The singular "
            "values of F are the square roots of the eigenvalues of F.H @ F."
        )
    if not takes_probes(best) and best.space.dim > MAX_DENSE:
        raise InputError(
            "This operator is self-adjoint only in a form that is singular on a cell, or has "
            "interior facets, so white noise cannot be drawn for function=. Write it as "
            f"B.H @ C @ B, or use at most {MAX_DENSE:,} unknowns."
        )
    best.plan = plan
    return best


def _is_tiny(bound: Bound) -> bool:
    return bound.space.dim <= _ALWAYS_DENSE


def takes_probes(bound: Bound) -> bool:
    """Whether white noise can be drawn on its space."""
    weight = bound.weight_adjoint.then(bound.weight)
    return bool(bound.root) or bound.space.matrix is L2.of(bound.V, weight).matrix


class OnKrylovSpaces(BlockOperator):
    """A `Bound` that gauges only loads: a basis may hold functions whose image is all rounding."""

    def __init__(self, bound: Bound) -> None:
        self._bound, self.space, self.hermitian = bound, bound.space, True
        self.promised = bound.promised
        self.approximate = any(isinstance(link, Approximant) for link in bound.plan.leaves())

    @property
    def positive(self) -> bool:  # type: ignore[override]
        return self._bound.positive or self._bound.plan.positive

    @property
    def copies(self) -> int:  # type: ignore[override]
        return self._bound.copies

    def apply(self, block: Quasimatrix) -> Quasimatrix:
        result = self._bound.apply(block, gauged=block.is_load)
        self.solves, self.accuracy = self._bound.solves, self._bound.accuracy
        return result
