"""Discretize F for tr f(F), as a self-adjoint operator with the same nonzero eigenvalues."""

from __future__ import annotations

from fem_trace.core.errors import InputError
from fem_trace.core.protocols import BlockOperator
from fem_trace.core.quasimatrix import Quasimatrix
from fem_trace.estimators.options import Options
from fem_trace.numerics.lanczos.dense import MAX_DENSE
from fem_trace.plans.discrete_operator import DiscreteOperator
from fem_trace.plans.permutations import (
    SMALL_SPACE,
    ExactOnlyOperator,
    hermitian_permutations,
    in_mass_inner_product,
)
from fem_trace.plans.plan import Plan


def for_function(plan: Plan, options: Options) -> DiscreteOperator:
    """Return the plan as a self-adjoint operator, on a small space if it passes through one.

    A cyclic permutation of a product keeps its nonzero eigenvalues, and is taken if it halves the
    space or if F is not self-adjoint as written. In a sum, moving each term's outer weights to one
    end keeps only the trace. So those weights are projected onto the finite element space instead.
    """
    # The size up to which all eigenvalues will be computed, so that no probes are needed.
    dense = {"exact": MAX_DENSE, "auto": min(SMALL_SPACE, options.cap)}.get(options.method, 0)
    best: DiscreteOperator | None
    if plan.hermitian:
        best = DiscreteOperator(plan, for_trace=False)
    else:
        best = in_mass_inner_product(plan, sampled=True)
    for size, build in hermitian_permutations(plan):
        if best and 2 * size > best.space.dim:
            break
        permuted = build()
        usable = not isinstance(permuted, ExactOnlyOperator) or not best or size <= dense
        if permuted and permuted.hermitian and usable:
            best = permuted
            break
    if best is None:
        raise InputError(
            "function= needs a Hermitian operator, and this one is not known to be. Write it as "
            "B.H @ B or B.H @ C @ B, or for a CallableOperator pass hermitian=True. The singular "
            "values of F are the square roots of the eigenvalues of F.H @ F."
        )
    limit = MAX_DENSE if options.method == "exact" else min(MAX_DENSE, options.cap)
    if isinstance(best, ExactOnlyOperator) and best.space.dim > limit:
        raise InputError(
            "This operator is self-adjoint only in a form that is singular on a cell, or has "
            "interior facets, so function= cannot draw white noise and takes one product for each "
            f"of {best.space.dim:,} unknowns. The limit is {limit:,}. Write it as B.H @ C @ B."
        )
    best.plan = plan
    return best


class LanczosOperator(BlockOperator):
    """A `DiscreteOperator` that measures the solves' error on the probes alone.

    The later Lanczos vectors are not measured, since the image of one may be all rounding error.
    """

    def __init__(self, discrete: DiscreteOperator) -> None:
        self._discrete, self.space, self.hermitian = discrete, discrete.space, True
        self.user_claimed = discrete.user_claimed
        self.approximate = any(link.approximate for link in discrete.plan.leaves())

    @property
    def positive(self) -> bool:  # type: ignore[override]
        return self._discrete.positive or self._discrete.plan.positive

    @property
    def copies(self) -> int:  # type: ignore[override]
        return self._discrete.copies

    def apply(self, block: Quasimatrix) -> Quasimatrix:
        result = self._discrete.apply(block, measure_error=block.is_load)
        self.solves, self.accuracy = self._discrete.solves, self._discrete.accuracy
        return result
