"""Adapt a plan to `BlockOperator`, the interface through which the estimators apply an operator."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from fem_trace.core.protocols import BlockOperator
from fem_trace.core.quasimatrix import Array, DirectSum, Quasimatrix, gram
from fem_trace.estimators.base import require_finite
from fem_trace.plans.fields import Fields
from fem_trace.plans.outer_weights import find_gram_factor, split_terms, weight_of
from fem_trace.plans.passes import Pass
from fem_trace.plans.plan import Chain, Plan
from fem_trace.plans.solve_error import SolveErrorEstimator
from fem_trace.spaces.blocks import column_norms
from fem_trace.spaces.cholesky import CholeskyFactor
from fem_trace.spaces.l2 import L2
from fem_trace.spaces.weights import ONE


class DiscreteOperator(BlockOperator):
    """A plan on a finite-dimensional space, on which its trace is the Galerkin trace of F.

    The outer weights of F are the multiplications that act first and last. Projecting a weighted
    function onto the finite element space V costs O(h) at a jump, so there are three cases:

    - If F = wᴴKw, the estimators get K on V, with the weight wwᴴ in the inner product. Their blocks
      then have rows only on the support of w.
    - Other weights at both ends of a term move to one end. That keeps the trace.
    - A weight at only one end may be projected, which keeps the trace too.

    Parameters
    ----------
    plan : Plan
        The operator, from a space to itself.
    for_trace : bool
        Whether weights may move from one end of a term to the other. Moving them keeps the trace,
        but changes the eigenvalues of a sum of terms.
    on : L2, optional
        The space and its inner product, if a cyclic permutation has chosen them.
    loaded : bool
        Whether `plan` takes loads, which are coefficients times the matrix of that inner product.
        This is so if that matrix acts first in the operator, and has been left out of `plan`.
    root : CholeskyFactor, optional
        A Cholesky factor of that matrix, with which white noise is drawn.

    Attributes
    ----------
    plan : Plan
        The user's operator. If the plan that was given is a cyclic permutation of that operator,
        the caller replaces it here by the original, and `_permuted` keeps the one that was given.
    core : Plan
        K, which is the plan that was given without its outer weights.
    loaded : bool
        Whether `core` takes loads, and not coefficients. With an outer weight it always does.
    weight : Weight
        The outer weight w, which is integrated into the loads of the probes.
    """

    space: L2

    def __init__(
        self,
        plan: Plan,
        for_trace: bool = True,
        on: L2 | None = None,
        loaded: bool = False,
        root: CholeskyFactor | None = None,
    ) -> None:
        self.plan = self._permuted = self.core = plan
        self.V, self.root = plan.domain, root
        self.weight = self.weight_adjoint = ONE
        moved_weights = on is None and self._place_weights(for_trace)
        self.space = on or L2.of(self.V, self.weight_adjoint.then(self.weight))
        self.loaded = loaded or bool(self.weight)
        self.hermitian = plan.hermitian and not moved_weights and (on is None or loaded)
        self.real_trace = plan.has_real_trace or (plan.real and self.space.real)
        self.takes_complex = plan.takes_complex
        self.user_claimed = any(link.opaque for link in plan.leaves())
        self.solve_error = SolveErrorEstimator(plan)
        self._gram = find_gram_factor(self.core) if self.hermitian else None
        self.gram_space = self._gram and DirectSum((self._gram.number.real, self._gram.between))

    def _place_weights(self, for_trace: bool) -> bool:
        """Set `core` and `weight`. Tell whether weights were moved from one end to the other."""
        terms = split_terms(self.plan.chains)
        weight = weight_of(terms[0].right)
        adjoint = weight_of(Chain(1.0, terms[0].right).H.links)
        outer = {(weight_of(term.left), weight_of(term.right)) for term in terms}
        if weight and outer == {(adjoint, weight)}:
            self.weight, self.weight_adjoint = weight, adjoint
            self.core = self.plan.with_chains([term.with_links(term.core) for term in terms])
        elif for_trace and any(left and right for left, right in outer):
            moved = [term.with_links(term.right + term.left + term.core) for term in terms]
            self.core = self.plan.with_chains(moved)
            return True
        return False

    @property
    def positive(self) -> bool:  # type: ignore[override]
        return self.hermitian and self._permuted.positive

    @property
    def accuracy(self) -> float:  # type: ignore[override]
        return self.solve_error.accuracy

    @property
    def copies(self) -> int:  # type: ignore[override]
        return self._permuted.copies

    def apply(self, block: Quasimatrix, measure_error: bool = True) -> Quasimatrix:
        block = block.as_load() if self.loaded else block
        result = self.apply_core(self.space.extend(block.array), block.is_load, measure_error)
        return Quasimatrix(self.space, self.space.restrict(result))

    def image(self, block: Quasimatrix) -> Array:
        # The solves' error is measured only on probes. They come as loads, whereas the functions of
        # a basis come as coefficients.
        if self._gram is None:
            return self.apply(block, measure_error=block.is_load).array
        load = self.space.extend(block.as_load().array)
        return self.apply_gram_factor(load, measure_error=block.is_load)

    def apply_core(self, block: Array, is_load: bool = True, measure_error: bool = True) -> Array:
        """Return the coefficients of K · block. Both have a row for every unknown of V.

        Set `measure_error` only for probes. K may map a basis function to pure rounding error.
        """
        space = self.space

        def compare(result: Array, combination: Array, error: Array) -> Array:
            """Measure the error in the probes' quadratic forms, and in the norm of the result."""
            loads = Quasimatrix(space, space.restrict(block), is_load).as_load().array
            result, error = space.restrict(result), space.restrict(error)
            forms = np.abs(space.sum(np.vecdot(loads.T, result.T)))
            both = np.column_stack([error, result[:, forms.argmax()]])
            pair = Quasimatrix(space, both / (column_norms(space.comm, both).max() or 1))
            norms = np.sqrt(np.abs(pair.inner(pair).diagonal()))
            form_error = _form_error(space.sum(gram(loads, error)), combination)
            return np.array([(form_error, forms.mean()), norms])

        return self._product(self.core, block, is_load, compare if measure_error else None)

    def apply_gram_factor(self, load: Array, measure_error: bool = True) -> Array:
        """Return B · load in `gram_space`, for K = Bᴴ m B. `load` has a row per unknown of V."""
        assert self._gram is not None
        between = self._gram.between

        def compare(result: Array, combination: Array, error: Array) -> Array:
            """Measure the error in ‖B · load‖², which has a linear and a quadratic term."""
            image, wrong = (Quasimatrix(between, between.restrict(a)) for a in (result, error))
            size = 2 * _form_error(image.inner(wrong), combination) + abs(wrong.inner(wrong).item())
            # Four columns are enough to tell the typical size of ‖B · load‖².
            return np.array([(size, np.abs(image[:4].inner(image[:4])).max())])

        result = self._product(self._gram.plan, load, True, compare if measure_error else None)
        return between.restrict(result)

    def _product(
        self,
        plan: Plan,
        block: Array,
        is_load: bool,
        compare: Callable[[Array, Array, Array], Array] | None,
    ) -> Array:
        """Apply a plan and count its solves. With `compare`, measure their error as well."""

        def act(columns: Array, run: Pass) -> Array:
            return plan.apply(Fields.of(self.V, columns, is_load), run).coefficients(run)

        if compare is None:
            result, solves = self.solve_error.apply_unmeasured(act, block)
        else:
            kind = f"core {is_load}" if plan is self.core else "Gram factor"
            result, solves = self.solve_error.apply(kind, act, block, compare)
        self.solves += solves
        return result

    def fingerprint(self) -> Array:
        """Return (g, Fg) and ‖g‖ ‖Fg‖ for a fixed random g, by which operators are told apart."""
        rng, run = np.random.default_rng(self.V.comm.rank), Pass()
        block = Quasimatrix(self.space, rng.random((len(self.space.rows), 1)))
        given = self.space.extend((block.as_load() if self.loaded else block).array)
        image = self.core.apply(Fields.of(self.V, given, self.loaded), run).coefficients(run)
        result = Quasimatrix(self.space, self.space.restrict(image))
        sizes = block.inner(block) * result.inner(result)
        return require_finite(np.array([block.inner(result).item(), np.sqrt(sizes.item())]))


def _form_error(overlaps: Array, combination: Array) -> float:
    """Estimate the error of a quadratic form, from the error e of a combination of the probes.

    `combination` holds the random coefficient of each probe, and `overlaps` its inner product with
    e. Their dot product samples the mean error of (g, Fg), with a standard deviation of about the
    size of one overlap. The estimate is that sample plus two standard deviations.
    """
    return float(abs(np.vdot(combination, overlaps)) + 2 * np.abs(overlaps).mean())
