"""The parameter of an integral, with its checked bounds and weight."""

from __future__ import annotations

import math
from collections.abc import Sequence
from numbers import Number
from typing import Any

import numpy as np
import ufl
from ufl.classes import Condition, Conditional, MaxValue, MinValue
from ufl.core.expr import Expr

from fem_trace.analysis.integral.on_arrays import on_arrays
from fem_trace.analysis.sweep.parameter import Parameter, nonlinear_nodes
from fem_trace.analysis.sweep.store import INNER_SHARE
from fem_trace.core.checks import real_number
from fem_trace.core.errors import InputError, InputTypeError
from fem_trace.core.quasimatrix import Array
from fem_trace.numerics.integration.given import Coefficients, Weight
from fem_trace.numerics.integration.panels import OnArrays, minima
from fem_trace.spaces.numbers import is_scalar

_NARROWEST = 1e-9  # Bounds that are relatively closer leave too few numbers between them.


class Band(Parameter[float]):
    """A scalar parameter, the range over which it is integrated, and the weight.

    Attributes
    ----------
    low, high : float
        The bounds.
    inner : tuple of float
        Two values between them, at which the operator is identified.
    weight : Weight
        It holds any other Constants at the values that they had when the band was made.
    """

    def __init__(self, parameter: Any, bounds: Any, weight: Any = None) -> None:
        super().__init__(parameter)
        if parameter.ufl_shape:
            raise InputError(
                f"The parameter of an integral must be a scalar, and this one has the shape "
                f"{parameter.ufl_shape}. Build F with a scalar Constant t along a path, as in "
                "bloch=(t, 0)."
            )
        self.low, self.high = low, high = _checked_bounds(bounds)
        self.inner = low + INNER_SHARE * (high - low), high - INNER_SHARE**2 * (high - low)
        function = None if weight is None else self._checked(self._function(weight))
        centres = self._centres([weight] if isinstance(weight, Expr) else [])
        self.weight = Weight(function, low, high, centres)

    def value(self, key: float) -> float:
        return key

    def coefficients(self, sources: Sequence[Expr | ufl.Form]) -> Coefficients | None:
        """Scan the `nonlinear_functions`, or return None if interpolation is unsafe."""
        if (expressions := self.nonlinear_functions(sources)) is None:
            return None
        try:
            functions = [_bounded(on_arrays(item, self.constant)) for item in expressions]
        except InputError:
            return None
        pairs = zip(functions, expressions, strict=True)
        switches = [function for function, item in pairs if isinstance(item, Conditional)]
        return Coefficients(functions, self.low, self.high, switches, self._centres(expressions))

    def _centres(self, expressions: Sequence[Expr]) -> Array:
        """Find where some scalar UFL may have a line that is too narrow for any scan.

        That is where the argument of a nonlinear function comes closest to zero, as an exponent or
        a divisor does at the centre of a line, or where the two sides of a comparison meet.
        """
        arguments: list[Expr] = []
        for node, _ in nonlinear_nodes(expressions, self.constant):
            parts = [part for part in node.ufl_operands if not isinstance(part, Condition)]
            compares = isinstance(node, Condition | MinValue | MaxValue)
            arguments += [parts[0] - parts[1]] if compares and parts else parts
        found = [np.zeros(0)]
        for argument in dict.fromkeys(arguments):
            if is_scalar(argument) and not argument.ufl_free_indices:
                function = _bounded(on_arrays(argument, self.constant))
                found.append(minima(function, self.low, self.high))
        return np.unique(np.concatenate(found))

    def _function(self, weight: Any) -> OnArrays:
        """Return the user's weight as a function on arrays."""
        if isinstance(weight, Expr | Number) and is_scalar(weight):
            return on_arrays(ufl.as_ufl(weight), self.constant)
        if callable(weight) and not isinstance(weight, Expr | ufl.Form):
            return weight
        raise InputTypeError(
            "weight must be a function on NumPy arrays, or scalar UFL made of Constants, not "
            f"{str(weight)[:60]!r}. For a table, pass lambda p: np.interp(p, points, values). A "
            "weight that varies in space belongs in F."
        )

    def _checked(self, function: OnArrays) -> OnArrays:
        """Wrap a user's function so that it gives a finite number for each value, or raises."""

        def checked(points: Array) -> Array:
            if not len(points):
                return points
            try:
                with np.errstate(all="ignore"):  # Planck's law overflows on its way to zero.
                    values = np.asarray(function(points.copy()))
            except (TypeError, ValueError) as error:
                raise InputTypeError(
                    f"The weight failed on an array of values from {points.min():g} to "
                    f"{points.max():g} ({error}). Write it with NumPy's functions, such as np.exp "
                    "and np.where."
                ) from error
            if values.dtype.kind not in "biufc" or values.shape not in ((), points.shape):
                raise InputTypeError(
                    f"The weight must return a number for each value, and gave an array of "
                    f"{values.dtype} with the shape {values.shape} for {len(points)} values."
                )
            values = values * np.ones(points.shape)
            if len(bad := points[~np.isfinite(values)]):
                raise InputError(
                    f"The weight is not finite at {self.describe(bad[0])}. Change the bounds, or "
                    "write it so that it stays finite, as np.expm1(x) does for exp(x) − 1."
                )
            return values

        return checked


def _bounded(function: OnArrays) -> OnArrays:
    """Give a coefficient the value zero where it is undefined or overflows.

    Such values are harmless in the branch of a conditional that is not taken, or in a divisor.
    Where they do reach the operator, the scan sees a jump, and the node that follows raises.
    """
    return lambda points: np.nan_to_num(function(points), nan=0, posinf=0, neginf=0)


def _checked_bounds(bounds: Any) -> tuple[float, float]:
    """Return the user's bounds as two rising numbers, or raise."""
    try:
        low, high = bounds
    except (TypeError, ValueError, NotImplementedError):
        raise InputTypeError(
            f"bounds must be a pair (low, high), not {str(bounds)[:60]!r}. The values between "
            "them are chosen for you."
        ) from None
    if any(isinstance(bound, float) and math.isinf(bound) for bound in (low, high)):
        raise InputError("The bounds must be finite. End them where the integrand is negligible.")
    low, high = real_number("The lower bound", low), real_number("The upper bound", high)
    if not low < high:
        raise InputError(f"The bounds must rise, as (low, high), and are ({low:g}, {high:g}).")
    if not _NARROWEST * max(abs(low), abs(high)) <= high - low < math.inf:
        raise InputError(
            f"The bounds {low!r} and {high!r} are too close or too far apart for floating-point "
            "numbers. Shift or scale the parameter."
        )
    return low, high
