"""Arithmetic expressions from the command line, such as 2π or x² + y².

A text is rewritten in Python's syntax and parsed by `ast`. Its tree is checked against a fixed
grammar, and then evaluated node by node. Nothing is ever executed.
"""

from __future__ import annotations

import ast
import cmath
import functools
import math
import operator
import re
import warnings
from collections.abc import Callable
from typing import Any

from fem_trace.core.errors import InputError

MAX_LENGTH = 1000
MAX_DEPTH = 40
_MAX_INTEGER_POWER = 64  # Up to this, a whole exponent is given to UFL as an integer.

_SYMBOLS = str.maketrans({"π": " pi ", "ω": " omega ", "−": "-", "×": "*", "·": "*", "^": "**"})
_SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹⁻"
_FROM_SUPERSCRIPT = str.maketrans(_SUPERSCRIPTS, "0123456789-")
_TOKEN = re.compile(
    r"(?P<number>0[xob][\da-f_]+|(\d[\d_]*\.?[\d_]*|\.\d[\d_]*)(e[-+]?\d[\d_]*)?)"
    r"|(?P<name>[^\W\d]\w*)|\*\*|[<>]=|\S"
)

_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: lambda value: value,
}
_COMPARISONS = {ast.Lt: "lt", ast.LtE: "le", ast.Gt: "gt", ast.GtE: "ge"}
_UNARY = ("sin", "cos", "tan", "atan", "sinh", "cosh", "tanh", "exp", "log", "sqrt", "erf", "abs")
_FUNCTIONS = dict.fromkeys(_UNARY, 1) | {"min": 2, "max": 2}  # With their argument counts.
GRAMMAR = f"numbers, pi, x, y, z, + - * / ^, < <= > >= (1 or 0), and {', '.join(_FUNCTIONS)}"


class _AmbiguousProduct(ValueError):
    """An implicit product follows a quotient or a power, as in 1/2pi."""


def _as_python(text: str, variables: tuple[str, ...]) -> str:
    """Rewrite 2π, x^2 or x² in Python's syntax. `variables` are the names other than functions."""
    text = re.sub(f"[{_SUPERSCRIPTS}]+", lambda m: f"^({m[0].translate(_FROM_SUPERSCRIPT)})", text)
    words: list[str] = []
    operators = [""]  # The last binary operator at each depth of brackets.
    after_value = False
    for token in _TOKEN.finditer(text.lower().translate(_SYMBOLS)):
        word = token[0]
        if after_value and (token["name"] or word == "("):  # An implicit product, as in 2pi.
            if operators[-1] in ("/", "**"):
                raise _AmbiguousProduct
            words.append("*")
        if word == "(":
            operators.append("")
        elif word == ")":
            operators = operators[:-1] or [""]
        elif after_value and not token["name"]:
            operators[-1] = word
        words.append(word)
        after_value = bool(token["number"]) or word in (")", *variables)
    return " ".join(words)


class Expression:
    """A real expression of x, y and z, or with `imaginary` a complex one that may hold i and ω."""

    def __init__(self, text: str, imaginary: bool = False) -> None:
        if len(text) > MAX_LENGTH:
            raise InputError(f"An expression may have {MAX_LENGTH} characters, not {len(text)}.")
        self._text = " ".join(text.split())
        self._imaginary = imaginary
        self._constants = {"pi": math.pi, "i": 1j, "j": 1j} if imaginary else {"pi": math.pi}
        self._variables = ("omega",) if imaginary else ("x", "y", "z")
        self._names = (*self._constants, *self._variables)
        try:
            with warnings.catch_warnings(action="ignore"):
                self._tree = ast.parse(_as_python(text, self._names), mode="eval").body
        except _AmbiguousProduct:
            raise InputError(
                f"{self._text[:60]!r} has a product without a sign after / or a power, which can "
                "be read in two ways. Add brackets, as in 1/(2pi) or (1/2)pi."
            ) from None
        except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
            raise self._error("is not an expression") from error
        self._check(self._tree, 0)

    @property
    def is_constant(self) -> bool:
        """Whether the expression holds no variable."""
        names = (node.id for node in ast.walk(self._tree) if isinstance(node, ast.Name))
        return not set(names) & set(self._variables)

    def _error(self, cause: str) -> InputError:
        return InputError(f"{self._text[:60]!r} {cause}. Use {GRAMMAR}.")

    def _check(self, node: ast.expr, depth: int) -> None:
        """Refuse a tree that is too deep, or that has a node outside the grammar."""
        if depth > MAX_DEPTH:
            raise self._error(f"is nested more than {MAX_DEPTH} deep")
        for child in self._children(node):
            self._check(child, depth + 1)

    def _children(self, node: ast.expr) -> list[ast.expr]:
        """Return the operands of a node, or raise an error if the grammar has no such node."""
        match node:
            case ast.Constant(value) if type(value) in (int, float):
                return []
            case ast.Name(name) if name in self._names:
                return []
            case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
                return [operand]
            case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
                return [left, right]
            case ast.Compare(left, ops, others) if all(type(op) in _COMPARISONS for op in ops):
                return [left, *others]
            case ast.Call(ast.Name(name), arguments, []) if _FUNCTIONS.get(name) == len(arguments):
                return arguments
        raise self._error(f"holds {ast.unparse(node)[:30]!r}, which is not in the grammar")

    def value(self, variables: Any = ()) -> Any:
        """Evaluate to a number if the expression is constant, and else to UFL of the `variables`.

        Complex UFL is returned as a tuple (real part, imaginary part), which suits either build.
        """
        try:
            return self._value(self._tree, dict(zip(self._variables, variables, strict=False)))
        except InputError:
            raise
        except (ArithmeticError, ValueError, TypeError) as error:
            raise InputError(f"{self._text[:60]!r} has no finite real value. Check it.") from error

    def _value(self, node: ast.expr, names: dict[str, Any]) -> Any:
        values = [self._value(child, names) for child in self._children(node)]
        constant = all(isinstance(value, float | complex) for value in values)
        result: Any
        match node:
            case ast.Constant(int(number) | float(number)):
                result = float(number)
            case ast.Name(name):
                if name not in self._constants and name not in names:
                    known = ", ".join(names) or "none"
                    raise InputError(f"There is no coordinate {name} here. Those known: {known}.")
                result = names[name] if name in names else self._constants[name]
            case ast.UnaryOp(op=op) | ast.BinOp(op=op):
                if isinstance(op, ast.Pow) and not constant and _is_small_integer(values[1]):
                    values[1] = int(values[1])  # An integer power allows a negative base.
                if constant or not any(map(_is_complex, values)):
                    result = _OPERATORS[type(op)](*values)
                else:
                    result = self._complex_operation(op, values)
            case _ if not constant and any(map(_is_complex, values)):
                raise self._needs_real()
            case ast.Compare(ops=ops):
                tests = zip(ops, values, values[1:], strict=False)
                result = math.prod(_compare(_COMPARISONS[type(op)], a, b) for op, a, b in tests)
            case ast.Call(ast.Name(name)):
                result = _call(name, values, constant)
        if isinstance(result, complex) and not self._imaginary:
            raise ValueError(result)
        if isinstance(result, float | complex) and not cmath.isfinite(result):
            raise ValueError(result)
        return result

    def _complex_operation(self, op: ast.AST, values: list[Any]) -> tuple[Any, Any]:
        """Apply an arithmetic operator to operands of which some are UFL, and some complex."""
        from fem_trace.spaces.scalar_type import Pair

        pairs = [(v.real, v.imag) if isinstance(v, complex) else v for v in values]
        left, right = (Pair(*p) if isinstance(p, tuple) else Pair(p) for p in (pairs * 2)[:2])
        if isinstance(op, ast.Pow):
            if not isinstance(values[1], int):
                raise self._needs_real()
            result = functools.reduce(operator.mul, [left] * values[1], Pair(1.0))
        elif isinstance(op, ast.USub | ast.UAdd):
            result = left * _OPERATORS[type(op)](1.0)
        else:
            result = _OPERATORS[type(op)](left, right)
        return result.real, result.imag

    def _needs_real(self) -> InputError:
        return InputError(
            f"{self._text[:60]!r} takes a function, a comparison or a power of a complex value "
            "that depends on omega. Such a value takes only + - * / and a positive whole power."
        )


def _is_complex(value: Any) -> bool:
    return isinstance(value, complex | tuple)


def _is_small_integer(exponent: Any) -> bool:
    return isinstance(exponent, float) and exponent in range(_MAX_INTEGER_POWER + 1)


def _compare(name: str, left: Any, right: Any) -> Any:
    """Return 1 where a comparison such as "lt" holds, and 0 elsewhere."""
    if isinstance(left, float | complex) and isinstance(right, float | complex):
        return float(getattr(operator, name)(left, right))
    import ufl  # Only here, so that parsing the command line needs none of Firedrake.

    return ufl.conditional(getattr(ufl, name)(ufl.real(left), ufl.real(right)), 1.0, 0.0)


def _call(name: str, values: list[Any], constant: bool) -> Any:
    """Apply a function of the grammar, with `math` to constants and else with UFL."""
    if name == "abs":
        return abs(values[0])
    if constant:
        function = {"min": min, "max": max}.get(name) or getattr(math, name)
        return function(*values)
    import ufl

    if name in ("min", "max"):
        return getattr(ufl, f"{name}_value")(*map(ufl.real, values))
    return getattr(ufl, "ln" if name == "log" else name)(*values)
