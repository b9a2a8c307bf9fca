"""Wrappers that call a user's function of the eigenvalues safely, and examine its properties."""

from __future__ import annotations

import warnings
import zlib
from collections.abc import Callable
from functools import cached_property

import numpy as np

from fem_trace.core.errors import InputError, InputTypeError
from fem_trace.core.quasimatrix import Array

OnArrays = Callable[[Array], Array]

# The scale of the eigenvalues is unknown, so f is examined from 1e-30 to 1e30, on a grid with this
# many points in each decade.
_DECADES, _PER_DECADE = 30, 1024
# This stands for the limit x → 0 where f cannot be evaluated at 0.
_TINY = 1e-300
# A checksum keeps this many bits of each value, so that it hardly ever depends on rounding.
_CHECKSUM_BITS = 24


def fine_grid() -> Array:
    """Return the positive points at which f is examined."""
    return np.logspace(-_DECADES, _DECADES, 2 * _DECADES * _PER_DECADE)


class ScalarFunction:
    """A user's function f that acts on each entry of an array of real numbers.

    `name` is the argument as which the user passed f, and appears in error messages.

    Attributes
    ----------
    given : callable
        The function as the user passed it.
    label : str
        The `__name__` of the function, or else the name of its type.
    """

    def __init__(self, f: OnArrays, name: str) -> None:
        if not callable(f) or hasattr(f, "ufl_shape"):
            raise InputTypeError(
                f"{name} must be a function on NumPy arrays, such as np.log1p, not {f!r}."
            )
        self.given, self.name = f, name
        self.label = getattr(f, "__name__", type(f).__name__)
        points = np.array([0.3, 0.7, 2.0])
        at_once = self.values_or_nan(points)
        one_by_one = np.hstack([self.values_or_nan(x) for x in points[:, None]])
        if (np.abs(at_once - one_by_one) > 1e-9 * np.abs(one_by_one)).any():
            raise InputError(
                f"{name} must act on each entry of an array alone, and give the same each time."
            )

    def __call__(self, x: Array) -> Array:
        """Evaluate f. The values may not be finite, and are real unless one of them is complex."""
        if not x.size:
            return np.zeros(x.shape)
        try:
            with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
                values = np.asarray(self.given(np.array(x, float)))
        except Exception as error:
            raise InputError(
                f"{self.name} failed on an array of numbers from {x.min():.3g} to {x.max():.3g}: "
                f"{type(error).__name__}: {error}. Write it with NumPy's functions, or wrap it in "
                "np.vectorize. Write float(c) for a Constant in it."
            ) from error
        if values.dtype.kind not in "biufc" or values.shape not in (x.shape, ()):
            raise InputTypeError(
                f"{self.name} must return one number for each entry of an array, not an array of "
                f"shape {values.shape} and type {values.dtype} for one of shape {x.shape}. Write "
                "float(c) for a Constant in it."
            )
        values = np.broadcast_to(values, x.shape).astype(np.result_type(values, float))
        return values if values.imag[np.isfinite(values)].any() else values.real

    def values_or_nan(self, x: Array, halvings: int = 5) -> Array:
        """Evaluate f at points that may be outside its domain, with NaN where it raises.

        If f raises on an array, it is tried on each half of that, up to `halvings` times. So the
        neighbours of a bad point may be NaN too.
        """
        try:
            return self(x)
        except InputError:
            if not halvings or len(x) < 2:
                return np.full(x.shape, np.nan)
        return np.hstack([self.values_or_nan(half, halvings - 1) for half in np.array_split(x, 2)])

    def errors(self, x: Array) -> Array:
        """Return the error of the values at some points. A user's own function has none."""
        return np.zeros(x.shape)

    def checksum(self) -> str:
        """Return the name of f and a checksum of its values, by which a checkpoint knows it."""
        grid = fine_grid().reshape(_DECADES, -1)
        parts = [self.values_or_nan(part, 0) for part in (*grid, *-grid)]
        values = np.hstack(parts).astype(complex)
        digits, exponents = np.frexp(np.nan_to_num(values.view(float)))
        rounded = np.hstack([np.round(digits * 2**_CHECKSUM_BITS), exponents]).astype(np.int64)
        return f"{self.label} with checksum {zlib.crc32(rounded.data)}"


class VanishingFunction(ScalarFunction):
    """An f with f(0) = 0, so that tr f(F) does not depend on the size of F's null space.

    Attributes
    ----------
    offset : float
        The size of f(0), which is a rounding error. `at` and `on_spectrum` subtract f(0).
    """

    def __init__(self, f: OnArrays) -> None:
        super().__init__(f, "function")
        if np.isnan(self.values_or_nan(np.array([0.0, _TINY]))).all():
            self(np.array([0.0, _TINY]))  # If f raises, this passes its error on to the user.
        at_zero = self.values_or_nan(np.zeros(1))[0]
        if np.isnan(at_zero):  # x log x has only a limit.
            at_zero = self.values_or_nan(np.array([_TINY]))[0]
        sizes = np.abs(self.values_or_nan(np.logspace(-_DECADES, _DECADES, 61)))
        if not abs(at_zero) <= 1e-15 * min(np.nanmax(sizes, initial=1e-250), 1):
            raise InputError(
                f"function must have f(0) = 0, not {at_zero:.6g}: the eigenvalues of F gather at "
                "0, so the trace would grow without bound as the mesh is refined. Subtract f(0), "
                "as in np.expm1, or write np.log1p for log det(I + F). For a function of a "
                "differential operator, use OperatorFunction(a, f)."
            )
        self._at_zero, self.offset = at_zero, float(abs(at_zero))

    def at(self, x: Array) -> Array:
        """Return f(x) − f(0), which is exactly 0 at x = 0 and may not be finite elsewhere."""
        return np.where(x, self(x if x.all() else np.where(x, x, _TINY)) - self._at_zero, 0)

    def on_spectrum(self, x: Array) -> Array:
        """Return f(x) − f(0) at eigenvalues or Ritz values of F, or raise if one is not finite."""
        values = self.at(x)
        if not (finite := np.isfinite(values)).all():
            raise InputError(
                f"function is not finite on the spectrum of F: it is {values[~finite][0]} at "
                f"{x[~finite][0]:.6g}, which is an eigenvalue or lies between two. Check the sign "
                "and the scale of F, or choose an f that is defined there."
            )
        return values

    def uncertainty(
        self, x: Array, weights: Array, accuracy: float, noise_floor: float, shift: float
    ) -> float:
        """Estimate the error that inexact eigenvalues x cause in Σ weight · f(x).

        The products have a relative `accuracy`. Each eigenvalue may be off by that share of itself
        plus the absolute `noise_floor`, and any one of them by that share of the largest. A weight
        above 1 stands for many eigenvalues, whose errors average out but for a common `shift`.
        """
        multiplicity, largest = np.maximum(weights, 1), np.abs(x).max()
        noise_floor = max(noise_floor, 4 * np.finfo(float).eps * largest)
        of_each = self._change(x, accuracy * np.abs(x) + noise_floor / multiplicity + shift)
        of_one = self._change(x, accuracy * largest / multiplicity)
        return float(weights @ of_each + np.max(weights * of_one))

    def _change(self, x: Array, step: Array) -> Array:
        """Return how far f can move if x moves up or down by `step`, ignoring NaN."""
        moved = np.array([self.values_or_nan(x + sign * step) for sign in (1, -1)]) - self._at_zero
        # A step that reaches zero may also end there, where f is 0.
        moved = np.vstack([moved, np.where(np.abs(x) <= step, 0, np.nan)])
        return np.nanmax(np.abs(moved - self.at(x)), axis=0, initial=0)

    @cached_property
    def needs_positive(self) -> bool:
        """Whether f is undefined just below zero, like a root, so that F must be positive."""
        return bool(np.isnan(self.values_or_nan(np.array([-_TINY]))[0]))

    @cached_property
    def bracketed(self) -> bool:
        """Whether ±f or ±f/x is operator monotone for x > 0, as log1p, sqrt and x log x are.

        Gauss's rule and the Nyström approximation then lie on the two sides of every quadratic form
        of f(F), for a positive F. The test is Loewner's, on a matrix of divided differences.
        """
        x = fine_grid()
        values = self.values_or_nan(x)
        if np.iscomplexobj(values) or not (np.abs(values) < 1e130).all():
            return False
        return any(
            _is_operator_monotone(x, sign * g) for g in (values, values / x) for sign in (1, -1)
        )


def _is_operator_monotone(x: Array, values: Array) -> bool:
    """Test whether a function with these values at the rising points x is operator monotone."""
    slopes, rounding = np.diff(values) / np.diff(x), 1e-11 * np.abs(values[1:] / x[1:])
    if (slopes < -rounding).any() or (np.diff(slopes) > rounding[1:]).any():
        return False
    # Only a concave, increasing function gets here. Its Loewner matrix, on four points a decade and
    # scaled to a unit diagonal, must be positive semidefinite up to the error of the slopes.
    coarse = np.arange(1, len(x) - 1, _PER_DECADE // 4)
    loewner = np.subtract.outer(values[coarse], values[coarse])
    loewner /= np.subtract.outer(x[coarse], x[coarse]) + np.eye(len(coarse))
    np.fill_diagonal(loewner, (slopes[coarse - 1] + slopes[coarse]) / 2)
    sizes = np.sqrt(np.abs(loewner.diagonal()) + 1e5 * rounding[coarse] + _TINY)
    return bool(np.linalg.eigvalsh(loewner / sizes / sizes[:, None])[0] > -1e-4)
