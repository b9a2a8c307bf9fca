"""Operators, and the nodes that combine them."""

from __future__ import annotations

from collections.abc import Sequence
from functools import singledispatch
from typing import Any

import firedrake as fd
from firedrake.functionspaceimpl import WithGeometry

from fem_trace.core.errors import InputError, InputTypeError
from fem_trace.solvers.settings import DEFAULT_TOLERANCE
from fem_trace.spaces.l2 import require_same_space
from fem_trace.spaces.numbers import Scalar, ScalarLike
from fem_trace.spaces.scalars import require_complex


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

    V: WithGeometry
    __array_ufunc__ = None  # So that NumPy scalars defer to __rmul__.

    @property
    def H(self) -> Operator:
        """The adjoint in L²."""
        return Adjoint(self)

    @property
    def hermitian(self) -> bool:
        """Whether the operator is known to be self-adjoint in L²."""
        return lower(self, DEFAULT_TOLERANCE).hermitian

    @property
    def positive(self) -> bool:
        """Whether the operator is known to be positive semidefinite."""
        return lower(self, DEFAULT_TOLERANCE).positive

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
        require_same_space(self.V, f.function_space(), "The function and the operator")
        return lower(self, DEFAULT_TOLERANCE)(f)

    def __matmul__(self, other: Operator) -> Operator:
        return Product([self, self._partner(other, "@")])

    def __add__(self, other: Operator) -> Operator:
        return Sum([self, self._partner(other, "+")])

    def __radd__(self, other: Any) -> Operator:
        # The built-in sum() starts from 0.
        return self if isinstance(other, int) and other == 0 else self + other

    def __sub__(self, other: Operator) -> Operator:
        return self + -self._partner(other, "-")

    def __neg__(self) -> Operator:
        return self * -1

    def __mul__(self, factor: ScalarLike) -> Operator:
        if isinstance(factor, Operator):
            raise InputTypeError("Write F @ G to compose operators.")
        return Multiple(self, Scalar("A factor that is not a Multiplication operator", factor), 1)

    __rmul__ = __mul__

    def __truediv__(self, divisor: ScalarLike) -> Operator:
        return Multiple(self, Scalar("The divisor of an operator", divisor), -1)

    def _partner(self, other: Any, symbol: str) -> Operator:
        if not isinstance(other, Operator):
            raise InputTypeError(
                f"F {symbol} G needs two operators, and G is {type(other).__name__}. F(f) applies "
                "F to a Function, and Multiplication(c, V) is c times the identity."
            )
        require_same_space(self.V, other.V, "The two operators")
        return other


@singledispatch
def lower(operator: Operator, tolerance: float) -> Any:
    """The `Plan` of an operator at its present values, with iterative solves of this tolerance.

    plans/lowering.py holds the rule for each kind of operator.
    """
    raise InputTypeError(
        f"{type(operator).__name__} does not say what it does. Wrap a function in CallableOperator."
    )


def require_operator(F: Any, subject: str = "F") -> Operator:
    if not isinstance(F, Operator):
        raise InputTypeError(
            f"{subject} must be a fem_trace operator, not {type(F).__name__}. Wrap a form in "
            "SolutionOperator, or a function in CallableOperator."
        )
    return F


class Adjoint(Operator):
    def __init__(self, operator: Operator) -> None:
        self.V, self.operator = operator.V, operator

    @property
    def H(self) -> Operator:
        return self.operator


class Sum(Operator):
    def __init__(self, terms: Sequence[Operator]) -> None:
        self.V = terms[0].V
        self.terms: list[Operator] = [
            part for term in terms for part in (term.terms if isinstance(term, Sum) else [term])
        ]

    @property
    def H(self) -> Operator:
        return Sum([term.H for term in self.terms])


class Product(Operator):
    """The factors from left to right, so that the last acts first."""

    def __init__(self, factors: Sequence[Operator]) -> None:
        self.V = factors[0].V
        self.factors: list[Operator] = [
            part for f in factors for part in (f.factors if isinstance(f, Product) else [f])
        ]

    @property
    def H(self) -> Operator:
        return Product([factor.H for factor in reversed(self.factors)])


class Multiple(Operator):
    """An operator times some scalars, each to the power 1 or −1."""

    operator: Operator
    scalars: list[tuple[Scalar, int]]

    def __init__(self, operator: Operator, scalar: Scalar, power: int) -> None:
        self.V, self.operator, self.scalars = operator.V, operator, [(scalar, power)]
        if isinstance(operator, Multiple):
            self.operator, self.scalars = operator.operator, operator.scalars + self.scalars
        if len(scalar.parts) == 1 and scalar().imag:
            require_complex("A complex multiple of an operator", "Multiply its trace instead")
        self.number()

    def number(self) -> Any:
        """The present value of the whole factor."""
        number = 1.0
        for scalar, power in self.scalars:
            value = scalar()
            if power < 0 and not value:
                raise InputError("An operator cannot be divided by zero.")
            number = number * value if power > 0 else number / value
        return number

    @property
    def H(self) -> Operator:
        _ = self.operator.H  # It raises if there is no adjoint.
        return Adjoint(self)
