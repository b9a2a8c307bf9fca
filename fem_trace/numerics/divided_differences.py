"""Derivatives and divided differences of a user's function, from its values alone.

They are what the derivative of f(H) needs. In an eigenbasis of H, entry (i, j) of that derivative
is the divided difference f[λᵢ, λⱼ] times entry (i, j) of dH (Daleckiĭ and Kreĭn, 1965).
"""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from fem_trace.core.errors import InputError
from fem_trace.core.quasimatrix import Array
from fem_trace.numerics.scalar_function import ScalarFunction, fine_grid

# The step of a finite difference at x, as a share of |x| + `ShiftedFunction.linear_range`.
_STEP = 1e-4
# Two points that are nearer than this, on the same scale, have a derivative for their quotient.
_NEAR = 1e-5
# f counts as linear while its second difference is below this share of its first.
_LINEAR = 0.05
# A one-sided difference that grows by more than this share, as its step is quartered, diverges.
_DIVERGING = 1e-3


class ShiftedFunction:
    """The function x ↦ f(shift + x), or its conjugate, on arrays of any shape.

    Attributes
    ----------
    finite_at_zero : bool
        Whether f is finite at `shift`, or has a limit there as x log x has at 0.
    at_zero : number
        The value at x = 0, or 0 if that is not finite.
    """

    def __init__(self, f: ScalarFunction, shift: float = 0.0, conjugated: bool = False) -> None:
        self.f, self.shift, self._conjugated = f, shift, conjugated
        at_zero, beside = self.values_or_nan(np.array([0.0, 1e-300]))
        value = beside if np.isnan(at_zero) else at_zero
        self.finite_at_zero = bool(abs(value) < 1e100)
        self.at_zero = (value if value.imag else value.real).item() if self.finite_at_zero else 0.0

    def values_or_nan(self, x: Array) -> Array:
        """Evaluate the function at points that may be outside its domain."""
        values = self.f.values_or_nan(self.shift + x.ravel()).reshape(x.shape)
        return values.conj() if self._conjugated else values

    def on_spectrum(self, x: Array) -> Array:
        """Evaluate the function at eigenvalues or Ritz values, and raise if one is not finite."""
        values = self.values_or_nan(x)
        if self.finite_at_zero:
            values = np.where(x, values, self.at_zero)
        self.require(x, np.isfinite(values))
        return values

    def require(self, x: Array, is_finite: Array) -> None:
        """Raise the error for an f that is not finite on the spectrum, unless all `is_finite`."""
        if not is_finite.all():
            raise InputError(
                f"{self.f.name} is not finite on the spectrum of the operator: not at "
                f"{self.shift + x[~is_finite][0]:.6g}, which is an eigenvalue, lies between two, "
                "or is where they gather. Check the operator's sign and scale, or shift it, as in "
                "(1 + H) ** -1."
            )

    def require_finite_at_zero(self) -> None:
        self.require(np.zeros(1), np.array([self.finite_at_zero]))

    def errors(self, x: Array) -> Array:
        """Return the error of the function's own values at some points."""
        return self.f.errors(self.shift + x)

    def change(self, x: Array, step: Array | float) -> Array:
        """Return how far the function moves if x moves up or down by `step`, ignoring NaN."""
        moved = self.values_or_nan(np.array([x + step, x - step]))
        return np.fmax.reduce(np.abs(moved - self.on_spectrum(x)), axis=0, initial=0)

    @cached_property
    def departures(self) -> tuple[Array, Array]:
        """Some rising distances from zero, and the largest change of the function within each."""
        steps = fine_grid()
        moved = np.abs(self.values_or_nan(np.array([steps, -steps])) - self.at_zero)
        return steps, np.maximum.accumulate(np.fmax.reduce(moved, axis=0, initial=0))

    @cached_property
    def linear_range(self) -> float:
        """The distance from zero within which the function is nearly linear."""
        steps = fine_grid()
        whole, half = (self.values_or_nan(h) - self.at_zero for h in (steps, steps / 2))
        # An f such as log(1 + x) has a rounding error of about 1e-16 even where it is tiny.
        size = max(abs(self.at_zero), min(np.fmax.reduce(np.abs(whole), initial=0), 1))
        with np.errstate(all="ignore"):
            is_linear = np.abs(whole - 2 * half) <= _LINEAR * np.abs(whole) + 1e-13 * size
        first = steps[-1] if is_linear.all() else steps[is_linear.argmin()]
        return max(float(first), 1e-3 * abs(self.shift))

    def derivative(self, x: Array) -> tuple[Array, Array]:
        """Return the derivative at some points, and its error. It is NaN where it diverges."""
        h, f = _STEP * (np.abs(x) + self.linear_range), self.values_or_nan
        at_x = np.where(x, f(x), self.at_zero)
        with np.errstate(all="ignore"):
            central = [(f(x + k * h) - f(x - k * h)) / (2 * k * h) for k in (1, 2, 4)]
            forward = [(f(x + k * h) - at_x) / (k * h) for k in (1, 2, 4)]
            # Richardson's step, with the central differences unless they leave the domain of f.
            is_inside = np.isfinite(central[2])
            fine, coarse = (
                np.where(is_inside, (4 * central[k] - central[k + 1]) / 3, 2 * own - forward[k + 1])
                for k, own in enumerate(forward[:2])
            )
            diverges = ~is_inside & ((1 - _DIVERGING) * abs(forward[0]) > abs(forward[2]))
            rounding = 4 * np.finfo(float).eps * np.abs(at_x) / h
            return np.where(diverges, np.nan, fine), 3 * np.abs(fine - coarse) + rounding

    def divided_differences(self, x: Array) -> tuple[Array, Array]:
        """Return the matrix of f[xᵢ, xⱼ], and the error of its diagonal, which is f′."""
        values, gaps = self.on_spectrum(x), x[:, None] - x
        slopes, errors = self.derivative(x)
        if not np.isfinite(slopes).all():
            raise InputError(
                f"{self.f.name} has no derivative at {self.shift + x[~np.isfinite(slopes)][0]:.6g}"
                ", which is in the operator's spectrum. Shift the operator, or smooth the function."
            )
        near = np.abs(gaps) < _NEAR * (np.abs(x)[:, None] + np.abs(x) + self.linear_range)
        quotients = (values[:, None] - values) / np.where(near, 1, gaps)
        return np.where(near, (slopes[:, None] + slopes) / 2, quotients), errors


class NumericalDerivative(ScalarFunction):
    """The derivative of a function by finite differences, which knows its own `errors`."""

    def __init__(self, f: ScalarFunction) -> None:
        self._derivative = ShiftedFunction(f).derivative
        super().__init__(lambda x: self._derivative(x)[0], f"The derivative of {f.name}")

    def errors(self, x: Array) -> Array:
        return self._derivative(x)[1]


class Power(ScalarFunction):
    """The function x ↦ x ** exponent."""

    def __init__(self, exponent: float) -> None:
        self.exponent = exponent
        super().__init__(lambda x: x**exponent, f"The power {exponent:g}")


def as_logarithm(f: ScalarFunction) -> tuple[float, float] | None:
    """Return a and b > 0 if f(x) = a · log(1 + b · x) for all x ≥ 0, and otherwise None."""
    near, far = f.values_or_nan(np.array([1e100, 1e200]))
    if np.iscomplexobj(near) or not 0 < abs(far - near) < math.inf:
        return None
    a = float(far - near) / math.log(1e100)
    if not abs(logarithm := near / a - math.log(1e100)) < 100:
        return None
    b, x = float(f"{math.exp(logarithm):.12g}"), fine_grid()
    agrees = np.allclose(f.values_or_nan(x), a * np.log1p(b * x), rtol=1e-11, atol=1e-15 * abs(a))
    return (a, b) if agrees else None
