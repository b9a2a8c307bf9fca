"""An operator in the form that the estimators see, with its weights where they belong."""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

from fem_trace.core.errors import InputTypeError
from fem_trace.core.operator import BlockOperator
from fem_trace.core.quasimatrix import Array, Quasimatrix
from fem_trace.operators.algebra import Operator, Product, Scalar, Sum, product, weight_of
from fem_trace.operators.fields import Fields
from fem_trace.runtime.parallel import Team
from fem_trace.solvers.settings import DEFAULT_TOLERANCE
from fem_trace.spaces.l2 import L2
from fem_trace.spaces.weights import ONE


def require_operator(F: Any, subject: str = "F") -> Operator:
    if not isinstance(F, Operator):
        raise InputTypeError(
            f"{subject} must be a fem_trace operator, not {type(F).__name__}. Wrap a form in "
            "SolutionOperator, or a function in CallableOperator."
        )
    return F


class Term(NamedTuple):
    """number · left · core · right, where left and right are products of multiplications."""

    number: Scalar
    left: list[Operator]
    core: list[Operator]
    right: list[Operator]


def _is_weight(factor: Operator) -> bool:
    return factor._weight(False) is not None


def _weighted_end(operator: Operator, end: int) -> bool:
    """Whether some term has a multiplication at its left (0) or right (−1) end."""
    if isinstance(operator, Sum):
        return any(_weighted_end(term, end) for _, term in operator.terms)
    if isinstance(operator, Product):
        return _weighted_end(operator.factors[end], end)
    return _is_weight(operator)


def split_terms(operator: Operator) -> list[Term]:
    """The terms of an operator, multiplied out only as far as exposes their outer weights."""
    terms = []
    for number, term in operator._terms():
        factors = term._factors()
        inner = [index for index, factor in enumerate(factors) if not _is_weight(factor)]
        first, last = (inner[0], inner[-1]) if inner else (len(factors), len(factors) - 1)
        ends = ((first, 0), (last, -1)) if inner else ()
        hiding = next((index for index, end in ends if _weighted_end(factors[index], end)), None)
        if hiding is None:
            terms.append(
                Term(number, factors[:first], factors[first : last + 1], factors[last + 1 :])
            )
            continue
        for own, part in factors[hiding]._terms():
            whole = product([*factors[:hiding], Sum([(own, part)]), *factors[hiding + 1 :]])
            terms += split_terms(whole._scaled(number))
    return terms


class Bound(BlockOperator):
    """F on the space in which its trace is the Galerkin trace.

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

    def __init__(
        self, F: Operator, tolerance: float = DEFAULT_TOLERANCE, for_trace: bool = True
    ) -> None:
        F._begin(tolerance)
        self.F, self.V = F, F.V
        self.atoms = list({id(atom): atom for atom in F._atoms()}.values())
        terms, self._rotated = split_terms(F), False
        self.weight = weight_of(terms[0].right)
        self.weight_adjoint = weight_of(terms[0].right, adjoint=True)
        ends = {(weight_of(term.left), weight_of(term.right)) for term in terms}
        if self.weight and ends == {(self.weight_adjoint, self.weight)}:
            self._core = self._sum([(term.number, term.core) for term in terms])
        else:
            self.weight = self.weight_adjoint = ONE
            self._rotated = for_trace and any(left and right for left, right in ends)
            moved = [(term.number, term.right + term.left + term.core) for term in terms]
            self._core = self._sum(moved) if self._rotated else F
        self.space = L2.of(self.V, self.weight_adjoint.then(self.weight))
        hermitian = F.hermitian
        self.hermitian = hermitian and not self._rotated
        self.real_trace = hermitian or (
            all(atom._real for atom in self.atoms) and _has_real_numbers(F)
        )
        self.takes_complex = all(atom._takes_complex for atom in self.atoms)
        self._half = self._find_half() if self.hermitian else None

    def _sum(self, terms: list[tuple[Scalar, list[Operator]]]) -> Operator:
        return Sum([(number, Product(self.V, factors)) for number, factors in terms])

    def _find_half(self) -> tuple[complex, Operator, L2] | None:
        """(c, B, V with the weight m) if the core is c · Bᴴ m B."""
        (number, term), *others = self._core._terms()
        factors = term._factors()
        middle, odd = divmod(len(factors), 2)
        if others or not term.hermitian or (odd and not _is_weight(factors[middle])):
            return None
        start = middle + odd
        while start < len(factors) and _is_weight(factors[start]):
            start += 1
        if start == len(factors) or _weighted_end(factors[start], 0):
            return None
        between = weight_of(factors[len(factors) - start : start])
        return number(), Product(self.V, factors[start:]), L2.of(self.V, between)

    @cached_property
    def positive(self) -> bool:  # type: ignore[override]
        return not self._rotated and self.F.positive

    @property
    def accuracy(self) -> float:  # type: ignore[override]
        return sum(atom._accuracy for atom in self.atoms)

    @property
    def solves(self) -> int:  # type: ignore[override]
        return sum(atom._solves for atom in self.atoms)

    def kernel(self, load: Array) -> Array:
        """The coefficients of K · load, both on all of V."""
        return self._core._apply(Fields.of(self.V, load, is_load=True), False).coefficients()

    def kernel_image(self, load: Array) -> Array:
        """The `image` of a load on all of V, if the operator has halves."""
        assert self._half is not None
        _, half, between = self._half
        result = half._apply(Fields.of(self.V, load, is_load=True), False)
        return between.restrict(result.coefficients())

    def apply(self, block: Quasimatrix) -> Quasimatrix:
        if not self.weight:
            fields = Fields.of(self.V, block.array, block.is_load)
            return Quasimatrix(self.space, self._core._apply(fields, False).coefficients())
        result = self.kernel(self.space.extend(block.as_load().array))
        return Quasimatrix(self.space, self.space.restrict(result))

    @property
    def half_rows(self) -> int | None:
        """The rows of a `kernel_image` on this rank, or None if the operator has no halves."""
        return None if self._half is None else len(self._half[2].rows)

    def image(self, block: Quasimatrix) -> Array:
        if self._half is None:
            return super().image(block)
        return self.kernel_image(self.space.extend(block.as_load().array))

    def form(self, left: Quasimatrix, left_image: Array, right_image: Array) -> Array:
        if self._half is None:
            return super().form(left, left_image, right_image)
        number, _, between = self._half
        return number * Quasimatrix(between, left_image).inner(Quasimatrix(between, right_image))


def _has_real_numbers(operator: Operator) -> bool:
    if isinstance(operator, Sum):
        return all(not c().imag and _has_real_numbers(term) for c, term in operator.terms)
    return not isinstance(operator, Product) or all(map(_has_real_numbers, operator.factors))


class Shared(BlockOperator):
    """An operator whose products are shared among the groups of a team."""

    def __init__(self, operator: BlockOperator, team: Team) -> None:
        self._operator, self._team, self.space = operator, team, operator.space
        self.hermitian, self.real_trace = operator.hermitian, operator.real_trace
        self.magnitude = operator.magnitude

    @property
    def positive(self) -> bool:  # type: ignore[override]
        return self._operator.positive

    def _columns(self, function: Any, block: Quasimatrix) -> Array:
        before, accuracy = self._operator.solves, 0.0

        def share(part: slice) -> Array:
            nonlocal accuracy
            result = function(block[part])
            accuracy = self._operator.accuracy
            return result

        result = self._team.columns(share, len(block))
        reports = self._team.across.allgather((self._operator.solves - before, accuracy))
        self.solves += sum(solves for solves, _ in reports)
        self.accuracy = max(accuracy for _, accuracy in reports)
        return result

    def apply(self, block: Quasimatrix) -> Quasimatrix:
        result = self._columns(lambda part: self._operator.apply(part).array, block)
        return Quasimatrix(self.space, result)

    def image(self, block: Quasimatrix) -> Array:
        return self._columns(self._operator.image, block)

    def form(self, left: Quasimatrix, left_image: Array, right_image: Array) -> Array:
        return self._operator.form(left, left_image, right_image)
