"""Evaluate scalar UFL of Constants at many values of one of them, with NumPy.

An integral scans its weight and its coefficients at a million values, and UFL's own evaluation
would take minutes for that.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import firedrake as fd
import numpy as np
from scipy import special
from ufl import classes
from ufl.algorithms import expand_derivatives, expand_indices
from ufl.core.expr import Expr

from fem_trace.core.errors import InputError
from fem_trace.core.quasimatrix import Array
from fem_trace.numerics.integration.panels import OnArrays
from fem_trace.spaces.dependencies import coefficients_in
from fem_trace.spaces.numbers import Scalar
from fem_trace.spaces.scalar_type import COMPLEX


def _of_real_parts(function: Callable[..., Array]) -> Callable[..., Array]:
    return lambda *operands: function(*map(np.real, operands))


# These give a complex result outside their real domain, as the kernels of a complex build do.
_math: Any = np.emath if COMPLEX else np
_FUNCTIONS: dict[type, Callable[..., Array]] = {
    classes.Sum: np.add,
    classes.Product: np.multiply,
    classes.Division: np.divide,
    classes.Power: _math.power,
    classes.Abs: np.abs,
    classes.Conj: np.conj,
    classes.Real: np.real,
    classes.Imag: np.imag,
    classes.Sqrt: _math.sqrt,
    classes.Exp: np.exp,
    classes.Ln: _math.log,
    classes.Cos: np.cos,
    classes.Sin: np.sin,
    classes.Tan: np.tan,
    classes.Cosh: np.cosh,
    classes.Sinh: np.sinh,
    classes.Tanh: np.tanh,
    classes.Acos: _math.arccos,
    classes.Asin: _math.arcsin,
    classes.Atan: np.arctan,
    classes.Atan2: _of_real_parts(np.arctan2),
    classes.Erf: special.erf,
    classes.BesselJ: special.jv,
    classes.BesselY: special.yv,
    classes.BesselI: special.iv,
    classes.BesselK: special.kv,
    classes.MinValue: _of_real_parts(np.minimum),
    classes.MaxValue: _of_real_parts(np.maximum),
    classes.EQ: np.equal,
    classes.NE: np.not_equal,
    classes.LT: _of_real_parts(np.less),
    classes.LE: _of_real_parts(np.less_equal),
    classes.GT: _of_real_parts(np.greater),
    classes.GE: _of_real_parts(np.greater_equal),
    classes.AndCondition: np.logical_and,
    classes.OrCondition: np.logical_or,
    classes.NotCondition: np.logical_not,
    classes.Conditional: np.where,
    classes.Variable: lambda value: value,
}


def on_arrays(expression: Expr, parameter: fd.Constant) -> OnArrays:
    """Return scalar UFL as a function of the parameter. Other Constants keep their present values.

    The function gives NaN or infinity where the expression is undefined, and does not warn.
    """
    evaluate = _compiled(expand_indices(expand_derivatives(expression)), parameter)

    def function(values: Array) -> Array:
        with np.errstate(all="ignore"):
            return evaluate(values) * np.ones(values.shape)

    return function


def _compiled(node: Expr, parameter: fd.Constant) -> Callable[[Array], Any]:
    """Return the function for a node of UFL that has no index notation."""
    if node is parameter:
        return lambda values: values
    is_fixed = not any(item is parameter for item in coefficients_in([node]))
    if is_fixed and not isinstance(node, classes.Condition):
        number = Scalar("A part of a function of the parameter", node)()
        return lambda values: number
    function = next((_FUNCTIONS[kind] for kind in type(node).__mro__ if kind in _FUNCTIONS), None)
    if function is None:
        raise InputError(
            f"UFL's {type(node).__name__} cannot be evaluated on arrays. Give a Python function."
        )
    parts = (part for part in node.ufl_operands if not isinstance(part, classes.Label))
    operands = [_compiled(part, parameter) for part in parts]
    return lambda values: function(*(operand(values) for operand in operands))
