"""A plan in the form that the estimators see, with its weights where they belong."""

from __future__ import annotations

from fem_trace.core.operator import BlockOperator
from fem_trace.core.quasimatrix import Array, Quasimatrix
from fem_trace.plans.ends import find_half, split_terms, weight_of
from fem_trace.plans.fields import Fields
from fem_trace.plans.passes import Pass
from fem_trace.plans.plan import Chain, Plan
from fem_trace.spaces.l2 import L2
from fem_trace.spaces.weights import ONE


class Bound(BlockOperator):
    """A plan on the space in which its trace is the Galerkin trace.

    If F = wᴴKw for a weight w, its range is wᴴV, on which the inner product has the weight wwᴴ.
    So the estimators get K on V with that inner product, and blocks on the support of w alone.
    Other weights at both ends of a term move to one end, which leaves the trace as it is. A
    weight at one end may be projected onto V, since that too leaves the trace as it is.

    Attributes
    ----------
    weight : Weight
        w, which the probes' loads carry.
    """

    space: L2

    def __init__(self, plan: Plan, for_trace: bool = True) -> None:
        self.plan, self.V = plan, plan.domain
        terms, self._rotated = split_terms(plan.chains), False
        self.weight = weight_of(terms[0].right)
        self.weight_adjoint = weight_of(Chain(1.0, terms[0].right).H.links)
        ends = {(weight_of(term.left), weight_of(term.right)) for term in terms}
        if self.weight and ends == {(self.weight_adjoint, self.weight)}:
            self._core = plan.with_chains([Chain(term.number, term.core) for term in terms])
        else:
            self.weight = self.weight_adjoint = ONE
            self._rotated = for_trace and any(left and right for left, right in ends)
            moved = [Chain(term.number, term.right + term.left + term.core) for term in terms]
            self._core = plan.with_chains(moved) if self._rotated else plan
        self.space = L2.of(self.V, self.weight_adjoint.then(self.weight))
        self.hermitian = plan.hermitian and not self._rotated
        self.real_trace = plan.hermitian or plan.real
        self.takes_complex = plan.takes_complex
        self._half = find_half(self._core) if self.hermitian else None

    @property
    def positive(self) -> bool:  # type: ignore[override]
        return not self._rotated and self.plan.positive

    @property
    def accuracy(self) -> float:  # type: ignore[override]
        return self.plan.accuracy

    def _through(self, plan: Plan, block: Array, is_load: bool) -> Array:
        run = Pass()
        result = plan.apply(Fields.of(self.V, block, is_load), run).coefficients(run)
        self.solves += run.solves
        return result

    def kernel(self, load: Array) -> Array:
        """The coefficients of K · load, both on all of V."""
        return self._through(self._core, load, True)

    def kernel_image(self, load: Array) -> Array:
        """The `image` of a load on all of V, if the operator has halves."""
        assert self._half is not None
        return self._half.between.restrict(self._through(self._half.plan, load, True))

    def apply(self, block: Quasimatrix) -> Quasimatrix:
        if not self.weight:
            return Quasimatrix(self.space, self._through(self._core, block.array, block.is_load))
        result = self.kernel(self.space.extend(block.as_load().array))
        return Quasimatrix(self.space, self.space.restrict(result))

    @property
    def half_rows(self) -> int | None:
        """The rows of a `kernel_image` on this rank, or None if the operator has no halves."""
        return None if self._half is None else len(self._half.between.rows)

    def image(self, block: Quasimatrix) -> Array:
        if self._half is None:
            return super().image(block)
        return self.kernel_image(self.space.extend(block.as_load().array))

    def form(self, left: Quasimatrix, left_image: Array, right_image: Array) -> Array:
        if self._half is None:
            return super().form(left, left_image, right_image)
        number, _, between = self._half
        return number * Quasimatrix(between, left_image).inner(Quasimatrix(between, right_image))
