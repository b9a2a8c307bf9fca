"""A user's scalar argument, such as a shift or a frequency, which may change after it is given.

`Scalar` checks such an argument, and evaluates it from the present values of its Constants.
"""

from __future__ import annotations

import cmath
from numbers import Number
from typing import Any, TypeAlias

import firedrake as fd
import ufl
from pyadjoint import AdjFloat
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals

from fem_trace.core.errors import InputError, InputTypeError
from fem_trace.runtime.taping import warn_frozen
from fem_trace.spaces.dependencies import DependencyCache, coefficients_in
from fem_trace.spaces.scalar_type import InternalConstant

ScalarLike: TypeAlias = complex | Expr | ufl.Form | tuple[Any, Any]


class TapedNumber(InternalConstant):
    """The Constant that stands in an operator for a `number` on the tape of firedrake.adjoint.

    UFL would keep the number's value alone. With this Constant, a step on the tape can depend on
    the number, differentiate in it, and take another value for it in a replay.
    """

    def __init__(self, number: AdjFloat) -> None:
        super().__init__(float(number))
        self.number = number


def keep_taped(value: Any) -> Any:
    """Return a `TapedNumber` for a number on the tape, and anything else as it is."""
    return TapedNumber(value) if isinstance(value, AdjFloat) else value


class Scalar:
    """A number, UFL of Constants and Real Functions, an integral such as ``w * dx``, or a pair.

    A pair is the real and the imaginary part, which is how a real build writes a complex scalar.
    Calling a `Scalar` gives its present value, which is a float unless it has an imaginary part.
    The call is collective if there is an integral. `name` names the argument in error messages.

    Attributes
    ----------
    parts : tuple
        The value alone, or the two parts of a pair.
    """

    def __init__(self, name: str, value: Any) -> None:
        self._name = name
        parts = value if isinstance(value, tuple) and len(value) == 2 else (value,)
        self.parts = tuple(map(keep_taped, parts))
        if not all(map(is_scalar, self.parts)):
            raise InputTypeError(
                f"{name} must be a number, or a scalar made of Constants and Real Functions, not "
                f"{str(value)[:60]!r}."
            )
        self._integrals: dict[int, DependencyCache[complex]] = {
            index: DependencyCache(part.ufl_domain(), [part])
            for index, part in enumerate(self.parts)
            if isinstance(part, ufl.Form)
        }
        self()  # So that bad input fails here, not at the first use.

    @property
    def given(self) -> Any:
        """The value or the pair, from which an equal `Scalar` can be made."""
        return self.parts if len(self.parts) == 2 else self.parts[0]

    @property
    def sources(self) -> list[Expr | ufl.Form]:
        """The UFL objects that the value depends on."""
        return [part for part in self.parts if not isinstance(part, Number)]

    def expression(self) -> Expr:
        """Return UFL for use in a form. An integral or a pair is fixed at its present value."""
        if len(self.parts) == 1 and isinstance(self.parts[0], Expr):
            return self.parts[0]
        if self.sources:
            warn_frozen(f"{self._name}, as an integral or a pair,")
        return InternalConstant(self())

    def __call__(self) -> Any:
        values = [self._value(index) for index in range(len(self.parts))]
        number = values[0] + 1j * values[1] if len(values) == 2 else values[0]
        if not cmath.isfinite(number):
            raise InputError(f"{self._name} must be finite, not {number}.")
        self._last = number if number.imag else number.real
        return self._last

    def _value(self, index: int) -> complex:
        part = self.parts[index]
        if index in self._integrals:
            return self._integrals[index].get(lambda: complex(fd.assemble(part)))
        return _evaluate(part) if isinstance(part, Expr) else complex(part)

    def __repr__(self) -> str:
        """Show the value last seen, because finding the present one may be collective."""
        return f"({self._last:.6g})" if self._last.imag else f"{self._last:.6g}"


def _evaluate(expression: Expr) -> complex:
    """Evaluate UFL of Constants and Real Functions with no kernel, or return NaN if it fails."""

    def literal(item: fd.Constant | fd.Function) -> Expr:
        values = item.dat.data_ro.reshape(item.ufl_shape)
        values = (values if values.imag.any() else values.real).tolist()
        return ufl.as_tensor(values) if item.ufl_shape else ufl.as_ufl(values)

    try:
        literals = {item: literal(item) for item in coefficients_in([expression])}
        return complex(ufl.replace(expression, literals)(()))
    except (ArithmeticError, ValueError, TypeError):
        return complex("nan")


def is_scalar(value: Any) -> bool:
    """Tell whether a value is a number, an integral, or scalar UFL that is constant in space."""
    if isinstance(value, ufl.Form):
        return not value.empty() and not value.arguments()
    if isinstance(value, Expr):
        return not value.ufl_shape and all(map(_is_uniform, traverse_unique_terminals(value)))
    return isinstance(value, Number) and not isinstance(value, bool)


def _is_uniform(terminal: Expr) -> bool:
    """Tell whether a leaf of a UFL expression has one value on the whole mesh."""
    if isinstance(terminal, fd.Function):
        return terminal.ufl_element().family() == "Real"
    return not isinstance(terminal, ufl.classes.GeometricQuantity | ufl.classes.FormArgument)
