"""The parameter of a sweep: its values, and whether the operator is smooth enough to interpolate.

A coefficient such as exp(−10⁶ (p − 0.4)²) can change between two nodes and leave no sign at either.
So the operator's UFL is searched for nonlinear functions of the parameter p. A function that is
constant in space is cheap, and is evaluated at every value. One that varies in space rules out
interpolation if it is abrupt in p, as a jump, a kink or a Gaussian is.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Generic, TypeVar

import firedrake as fd
import numpy as np
import ufl
from numpy.typing import ArrayLike
from ufl import classes
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_post_traversal

from fem_trace.analysis.sweep.result import label
from fem_trace.core.checks import limited_array
from fem_trace.core.errors import InputError, InputTypeError, TraceError
from fem_trace.core.quasimatrix import Array
from fem_trace.numerics.rational.interpolation import MAX_VALUES
from fem_trace.spaces.numbers import Scalar
from fem_trace.spaces.scalar_type import require_complex

# The UFL operators that have, or can come close to, a jump or a kink.
_ABRUPT = (
    classes.Condition,
    classes.Abs,
    classes.MinValue,
    classes.MaxValue,
    classes.Tanh,
    classes.Erf,
    classes.Atan2,
)
_NONLINEAR = (classes.MathFunction, classes.BesselFunction, classes.Power, *_ABRUPT)
_PRODUCTS = (classes.Product, classes.Inner, classes.Dot, classes.Outer)
_FUNCTION = "A function of the parameter"

# What names one value of a parameter: its index in a sweep, and the value itself in an integral.
Key = TypeVar("Key", int, float)


class Parameter(Generic[Key]):
    """A Constant or Real Function that an analysis varies. A subclass defines `value`."""

    def __init__(self, parameter: Any) -> None:
        uniform = isinstance(parameter, fd.Function) and parameter.ufl_element().family() == "Real"
        if not (uniform or isinstance(parameter, fd.Constant)):
            raise InputTypeError(
                f"parameter must be a Constant or a Real Function, not {type(parameter).__name__}. "
                "Build F with one in place of the number that is to vary."
            )
        self.constant = parameter

    @property
    def name(self) -> str:
        """The name that the user gave the Constant or Function, or else "parameter"."""
        name = self.constant.name
        name = name() if callable(name) else name
        return "parameter" if name.startswith(("constant_", "function_")) else name

    def value(self, key: Key) -> Any:
        """Return the value that a key stands for."""
        raise NotImplementedError

    def describe(self, key: Key) -> str:
        """Return a value as text for a message, such as "ω = 1.5"."""
        return f"{self.name} = {label(self.value(key))}"

    def assign(self, key: Key) -> None:
        """Give the parameter the value that a key stands for."""
        data = self.constant.dat.data
        data[...] = np.reshape(self.value(key), data.shape)

    @contextmanager
    def restoring(self) -> Iterator[None]:
        """Give the parameter its present value back when the block is left."""
        before = self.constant.dat.data_ro.copy()
        try:
            yield
        finally:
            self.constant.dat.data[...] = before

    def nonlinear_functions(self, sources: Sequence[Expr | ufl.Form]) -> list[Expr] | None:
        """List the nonlinear functions of the parameter in some UFL that are constant in space.

        The result is None if interpolation is unsafe, as one is abrupt and varies in space.
        """
        functions = []
        for node, degrees in nonlinear_nodes(sources, self.constant):
            function = _nonlinear_part(node)
            try:
                Scalar(_FUNCTION, function)
                functions.append(function)
            except TraceError:  # It varies in space.
                gaussian = isinstance(node, classes.Exp) and degrees[0] > 1
                if gaussian or isinstance(node, _ABRUPT):
                    return None
        return list(dict.fromkeys(functions))


class SweptParameter(Parameter[int]):
    """A parameter, and the checked values that it is to take in a sweep.

    Attributes
    ----------
    given : array
        The values as the user gave them.
    values : array
        The distinct values, sorted. An index of a value always refers to these.
    order : array
        For each given value, its index.
    places : array or None
        The rising coordinates of `values` along a line, or None if they do not lie on one.
    """

    def __init__(self, parameter: Any, values: ArrayLike) -> None:
        super().__init__(parameter)
        self.given = _checked(values, parameter.ufl_shape)
        self.values, self.order = np.unique(self.given, axis=0, return_inverse=True)
        self.places = _places_on_line(self.values)

    def value(self, key: int) -> Any:
        return self.values[key]

    def tabulate_coefficients(self, sources: Sequence[Expr | ufl.Form]) -> Array | None:
        """Evaluate the `nonlinear_functions`, with a row for each value and a column for each.

        The result is None if interpolation is unsafe, as it is also if one fails at some value.
        """
        if (functions := self.nonlinear_functions(sources)) is None:
            return None
        scalars = [Scalar(_FUNCTION, function) for function in functions]
        table = np.zeros((len(self.values), len(scalars)), complex)
        with self.restoring():
            try:
                for index in range(len(table)):
                    self.assign(index)
                    table[index] = [scalar() for scalar in scalars]
            except TraceError:
                return None
        return table


def _places_on_line(values: Array) -> Array | None:
    """Return the coordinates of sorted numbers or arrays along a line, if they lie on one."""
    points = values.reshape(len(values), -1)
    points = np.hstack([points.real, points.imag])
    points = points - points[0]
    direction = points[-1] / (np.abs(points[-1]).max() or 1.0)
    places = points @ direction / (direction @ direction or 1.0)
    off_line = np.abs(points - np.outer(places, direction)).max()
    straight = off_line <= 1e-14 * np.abs(values).max()
    return places if straight and (np.diff(places) > 0).all() else None


def nonlinear_nodes(
    sources: Sequence[Expr | ufl.Form], parameter: fd.Constant
) -> Iterator[tuple[Expr, list[float]]]:
    """Yield each UFL node that takes a nonlinear function of the parameter, or divides by it.

    Each node comes with its operands' polynomial degrees in the parameter, or ∞ for an operand
    that contains such a node.
    """
    roots = []
    for source in sources:
        is_form = isinstance(source, ufl.Form)
        roots += [integral.integrand() for integral in source.integrals()] if is_form else [source]
    degree: dict[Expr, float] = {}
    for root in roots:
        for node in unique_post_traversal(root):
            if node in degree:
                continue
            operands = [degree[operand] for operand in node.ufl_operands]
            divides = isinstance(node, classes.Division) and operands[1] > 0
            if divides or (isinstance(node, _NONLINEAR) and any(operands)):
                degree[node] = np.inf
                yield node, operands
            elif isinstance(node, _PRODUCTS):
                degree[node] = sum(operands)
            else:
                degree[node] = 1 if node is parameter else max(operands, default=0)


def _nonlinear_part(node: Expr) -> Expr:
    """Return the function to tabulate for a UFL node. For a / b it is 1 / b, as a may vary in x."""
    if isinstance(node, classes.Division):
        return classes.Division(ufl.as_ufl(1.0), node.ufl_operands[1])
    if isinstance(node, classes.Condition):
        return ufl.conditional(node, 1.0, 2.0)  # Not 0, since errors are taken relative to it.
    return node


def _checked(values: ArrayLike, shape: tuple[int, ...]) -> Array:
    """Return the user's values as an array with a row for each, or raise if they do not fit."""
    points = limited_array("values", values, MAX_VALUES, math.prod(shape))
    points = points[None] if points.shape == shape else points
    if (
        points.dtype.kind not in "iufc"
        or points.shape[1:] != shape
        or not np.isfinite(points).all()
    ):
        kind = f"arrays of the parameter's shape {shape}" if shape else "numbers"
        raise InputError(f"values must be a list of finite {kind}, such as np.linspace gives.")
    if points.imag.any():
        require_complex("A complex value of a Constant", "Sweep its real or its imaginary part")
        return points.astype(complex)
    return points.real.astype(float)
