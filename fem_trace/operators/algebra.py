"""Operators, and what their sums, products and adjoints know about themselves."""

from __future__ import annotations

import cmath
from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import reduce
from numbers import Number
from typing import Any

import firedrake as fd

from fem_trace.core.errors import InputError, InputTypeError
from fem_trace.operators.fields import Fields
from fem_trace.solvers.settings import DEFAULT_TOLERANCE
from fem_trace.spaces.blocks import to_function, values_of
from fem_trace.spaces.scalars import COMPLEX, require_complex
from fem_trace.spaces.weights import ONE, Weight

Scalar = Callable[[], Any]


def scalar(name: str, value: Any) -> Scalar:
    """A function that gives the present value of a number or of a scalar Constant."""
    is_constant = isinstance(value, fd.Constant) and not value.ufl_shape
    if not is_constant and (isinstance(value, bool) or not isinstance(value, Number)):
        raise InputTypeError(f"{name} must be a number or a scalar Constant, not {value!r}.")

    def present() -> Any:
        number = complex(value.values()[0] if is_constant else value)
        if not cmath.isfinite(number):
            raise InputError(f"{name} must be finite, not {value}.")
        return number if number.imag else number.real

    present()
    return present


class Operator:
    """A linear operator on L²(Ω), discretized on a Firedrake function space.

    Build one with `SolutionOperator`, `Resolvent`, `SpectralFilter`, `Multiplication`,
    `IntegralOperator` or `CallableOperator`, and combine them as ``F @ G``, ``F + G``, ``F - G``,
    ``c * F`` and ``F.H``. ``F(f)`` applies it to a Function. An operator follows its forms: when a
    Constant or Function in one has changed, the next use sees the new value. Every use is
    collective.

    Attributes
    ----------
    V : FunctionSpace
        The space that it acts on.
    """

    V: Any
    __array_ufunc__ = None  # So that NumPy scalars defer to __rmul__.

    @property
    def H(self) -> Operator:
        """The adjoint in L²."""
        return Adjoint(self)

    @property
    def hermitian(self) -> bool:
        """Whether the operator is known to be self-adjoint in L²."""
        return self._key(False) == self._key(True)

    @property
    def positive(self) -> bool:
        """Whether the operator is known to be positive semidefinite."""
        return False

    def __call__(self, f: fd.Function) -> fd.Function:
        """Apply the operator.

        Parameters
        ----------
        f : Function
            A function in the operator's space.

        Returns
        -------
        Function
            A new function: the result, projected onto the space if it ends with a weight.
        """
        if not isinstance(f, fd.Function):
            raise InputTypeError(
                f"An operator acts on a Function, not on {type(f).__name__}. Interpolate it "
                "first, or write F @ G to compose operators."
            )
        self._require_space(f.function_space(), "The function and the operator")
        self._begin(DEFAULT_TOLERANCE)
        result = self._apply(Fields.of(self.V, values_of(f)[:, None]), False)
        return to_function(self.V, result.coefficients()[:, 0])

    def __matmul__(self, other: Operator) -> Operator:
        return product([self, self._partner(other, "@")])

    def __add__(self, other: Operator) -> Operator:
        return Sum(self._terms() + self._partner(other, "+")._terms())

    def __radd__(self, other: Any) -> Operator:
        # The built-in sum() starts from 0.
        return self if isinstance(other, int) and other == 0 else self + other

    def __sub__(self, other: Operator) -> Operator:
        return self + -self._partner(other, "-")

    def __neg__(self) -> Operator:
        return self * -1

    def __mul__(self, factor: Any) -> Operator:
        if isinstance(factor, Operator):
            raise InputTypeError("Write F @ G to compose operators.")
        return self._scaled(scalar("A factor that is not a Multiplication operator", factor))

    __rmul__ = __mul__

    def __truediv__(self, divisor: Any) -> Operator:
        number = scalar("The divisor of an operator", divisor)
        if not number():
            raise InputError("An operator cannot be divided by zero.")
        return self._scaled(lambda: 1 / number())

    def _scaled(self, number: Scalar) -> Operator:
        if number().imag:
            require_complex("A complex multiple of an operator", "Multiply its trace instead")
        return Sum([(_times(number, own), term) for own, term in self._terms()])

    def _partner(self, other: Any, symbol: str) -> Operator:
        if not isinstance(other, Operator):
            raise InputTypeError(
                f"F {symbol} G needs two operators, and G is {type(other).__name__}. F(f) applies "
                "F to a Function, and Multiplication(c, V) is c times the identity."
            )
        self._require_space(other.V, "The two operators")
        return other

    def _require_space(self, V: Any, subject: str) -> None:
        if V != self.V:
            meshes = "different meshes" if V.mesh() != self.V.mesh() else "one mesh"
            raise InputError(
                f"{subject} lie on different spaces: {self.V.ufl_element()} and "
                f"{V.ufl_element()}, on {meshes}. Build both on the same function space."
            )

    def _apply(self, fields: Fields, adjoint: bool) -> Fields:
        raise NotImplementedError

    def _key(self, adjoint: bool) -> Hashable:
        """Something that equal operators share, of this operator or of its adjoint."""
        raise NotImplementedError

    def _atoms(self) -> Iterator[Atom]:
        raise NotImplementedError

    def _begin(self, rtol: float) -> None:
        """Prepare for a use, whose iterative solves are to have this tolerance."""
        for atom in self._atoms():
            atom._begin(rtol)

    def _terms(self) -> list[tuple[Scalar, Operator]]:
        return [(_one, self)]

    def _factors(self) -> list[Operator]:
        return [self]

    def _weight(self, adjoint: bool) -> Weight | None:
        """The weight, if the operator is a multiplication."""
        return None


class Atom(Operator):
    """An operator that is not made of others."""

    _solves = 0  # PDE solves so far

    @property
    def hermitian(self) -> bool:
        """Whether the operator is known to be self-adjoint in L²."""
        raise NotImplementedError

    @property
    def _real(self) -> bool:
        """Whether it is known to map real functions to real ones."""
        return not COMPLEX

    @property
    def _takes_complex(self) -> bool:
        """Whether a complex function is valid input, and costs no more than a real one."""
        return COMPLEX

    @property
    def _accuracy(self) -> float:
        return 1e-14

    def _begin(self, rtol: float) -> None:
        pass

    def _key(self, adjoint: bool) -> Hashable:
        return id(self), adjoint and not self.hermitian

    def _atoms(self) -> Iterator[Atom]:
        yield self


class Adjoint(Operator):
    def __init__(self, operator: Operator) -> None:
        self.V, self.operator = operator.V, operator

    @property
    def H(self) -> Operator:
        return self.operator

    @property
    def positive(self) -> bool:
        return self.operator.positive

    def _apply(self, fields: Fields, adjoint: bool) -> Fields:
        return self.operator._apply(fields, not adjoint)

    def _key(self, adjoint: bool) -> Hashable:
        return self.operator._key(not adjoint)

    def _atoms(self) -> Iterator[Atom]:
        return self.operator._atoms()

    def _weight(self, adjoint: bool) -> Weight | None:
        return self.operator._weight(not adjoint)


class Sum(Operator):
    """Σ c · F. With one term it is a multiple."""

    def __init__(self, terms: list[tuple[Scalar, Operator]]) -> None:
        self.V, self.terms = terms[0][1].V, terms

    @property
    def H(self) -> Operator:
        return Sum([(_conjugate(number), term.H) for number, term in self.terms])

    @property
    def positive(self) -> bool:
        numbers = [(number(), term) for number, term in self.terms]
        return all(not c or (not c.imag and c.real > 0 and term.positive) for c, term in numbers)

    def _apply(self, fields: Fields, adjoint: bool) -> Fields:
        results = (
            term._apply(fields, adjoint).scaled(number().conjugate() if adjoint else number())
            for number, term in self.terms
        )
        return reduce(Fields.__add__, results)

    def _key(self, adjoint: bool) -> Hashable:
        keys = Counter(
            (number().conjugate() if adjoint else number(), term._key(adjoint))
            for number, term in self.terms
            if number()
        )
        return frozenset(keys.items())

    def _atoms(self) -> Iterator[Atom]:
        for _, term in self.terms:
            yield from term._atoms()

    def _terms(self) -> list[tuple[Scalar, Operator]]:
        return list(self.terms)


class Product(Operator):
    """The factors from left to right, so that the last acts first. With none it is the identity."""

    def __init__(self, V: Any, factors: Sequence[Operator]) -> None:
        self.V, self.factors = V, list(factors)

    @property
    def H(self) -> Operator:
        return Product(self.V, [factor.H for factor in reversed(self.factors)])

    @property
    def positive(self) -> bool:
        middle, odd = divmod(len(self.factors), 2)
        return self.hermitian and (not odd or self.factors[middle].positive)

    def _apply(self, fields: Fields, adjoint: bool) -> Fields:
        for factor in self.factors if adjoint else reversed(self.factors):
            fields = factor._apply(fields, adjoint)
        return fields

    def _key(self, adjoint: bool) -> Hashable:
        return tuple(factor._key(adjoint) for factor in self.factors[:: -1 if adjoint else 1])

    def _atoms(self) -> Iterator[Atom]:
        for factor in self.factors:
            yield from factor._atoms()

    def _factors(self) -> list[Operator]:
        return list(self.factors)


def product(operators: Sequence[Operator]) -> Operator:
    """A flat product with its numbers pulled out, so that B.H @ B can be recognized."""
    number: Scalar = _one
    factors: list[Operator] = []
    for operator in operators:
        terms = operator._terms()
        own, term = terms[0] if len(terms) == 1 else (_one, operator)
        number = _times(number, own)
        factors += term._factors()
    whole = Product(operators[0].V, factors)
    return whole if number is _one else Sum([(number, whole)])


def weight_of(factors: Sequence[Operator], adjoint: bool = False) -> Weight:
    """The weight of a product of multiplications, or of its adjoint."""
    weights = [factor._weight(adjoint) or ONE for factor in factors[:: 1 if adjoint else -1]]
    return reduce(Weight.then, weights, ONE)


def _one() -> float:
    return 1.0


def _times(first: Scalar, second: Scalar) -> Scalar:
    if _one in (first, second):
        return second if first is _one else first

    def both() -> Any:
        # conj(c) · c may pick up an imaginary rounding error, which would hide that it is real.
        number = first() * second()
        return number if abs(number.imag) > 1e-15 * abs(number.real) else number.real

    return both


def _conjugate(number: Scalar) -> Scalar:
    return number if number is _one else lambda: number().conjugate()
