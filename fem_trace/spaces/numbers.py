"""Scalars that follow the Constants they are made of."""

from __future__ import annotations

import cmath
from numbers import Number
from typing import Any, TypeAlias

import firedrake as fd
import ufl
from ufl.core.expr import Expr

from fem_trace.core.errors import InputError, InputTypeError
from fem_trace.spaces.watch import Watched

ScalarLike: TypeAlias = complex | Expr | ufl.Form | tuple[Any, Any]


class Scalar:
    """A number, a Constant, an integral such as ``w * dx``, or a pair (real, imaginary) of those.

    Calling it gives its present value, which is a float unless it has an imaginary part.

    Attributes
    ----------
    parts : tuple
        The whole, or the two parts of a pair.
    """

    def __init__(self, name: str, value: Any) -> None:
        self._name = name
        self.parts = value if isinstance(value, tuple) and len(value) == 2 else (value,)
        if not all(map(_is_scalar, self.parts)):
            raise InputTypeError(f"{name} must be a number or a scalar Constant, not {value!r}.")
        self._integrals: dict[int, Watched[complex]] = {
            index: Watched(part.ufl_domain(), [part])
            for index, part in enumerate(self.parts)
            if isinstance(part, ufl.Form)
        }
        self()

    @property
    def sources(self) -> list[Expr | ufl.Form]:
        return [part for part in self.parts if not isinstance(part, Number)]

    def __call__(self) -> Any:
        values = [self._value(index) for index in range(len(self.parts))]
        number = values[0] + 1j * values[1] if len(values) == 2 else values[0]
        if not cmath.isfinite(number):
            raise InputError(f"{self._name} must be finite, not {number}.")
        return number if number.imag else number.real

    def _value(self, index: int) -> complex:
        part = self.parts[index]
        if index in self._integrals:
            return self._integrals[index].get(lambda: complex(fd.assemble(part)))
        return complex(part.values()[0] if isinstance(part, fd.Constant) else part)


def _is_scalar(value: Any) -> bool:
    if isinstance(value, ufl.Form):
        return not value.empty() and not value.arguments()
    if isinstance(value, fd.Constant):
        return not value.ufl_shape
    return isinstance(value, Number) and not isinstance(value, bool)
