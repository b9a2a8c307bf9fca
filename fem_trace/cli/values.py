"""Parsers for the values of the command's options, each named after what it reads.

Each raises an `InputError` if it can explain a mistake, and else a plain `ValueError`, which
`arguments` reports with a description of the wanted text.
"""

from __future__ import annotations

import re
from contextlib import suppress
from decimal import Decimal, InvalidOperation

import numpy as np

from fem_trace.cli.expression import Expression
from fem_trace.core.checks import whole_number
from fem_trace.core.errors import InputError
from fem_trace.core.quasimatrix import Array
from fem_trace.numerics.rational.interpolation import MAX_VALUES
from fem_trace.numerics.rational.kernel import MAX_ENERGIES


def number(text: str) -> float:
    """Read a finite constant, such as 1.5 or 2pi."""
    return Expression(text).value()


def plain_number(text: str) -> float:
    """Read a `number`, inf or nan. The library refuses the last two, and names the option."""
    with suppress(ValueError):
        return float(text)
    return number(text)


def whole(text: str) -> int:
    """Read an integer such as 1000, 1e3 or 10^3. It is never rounded, since it may be a seed."""
    with suppress(ValueError):
        return int(text)
    try:
        value, largest = Decimal(text), 10**100  # The limit keeps 1e999999999 from being expanded.
    except InvalidOperation:
        value, largest = Decimal(number(text)), 2**53  # Beyond this, a float skips integers.
    if not (value.is_finite() and value.copy_abs() < largest and value == int(value)):
        raise ValueError(text)
    return int(value)


def choice(text: str) -> str:
    """Normalize a word for argparse's `choices`: lower case, with o for the ö of Nyström."""
    return text.strip().lower().replace("ö", "o")


def tag(text: str) -> int | str:
    """Read the number or the name of a physical group."""
    return int(text) if text.isascii() and text.isdigit() else text


def material(text: str) -> tuple[int | str, complex | Expression]:
    """Read NAME=EPS as a group and its permittivity, which may be an expression of omega."""
    name, _, value = text.rpartition("=")
    if not name:
        raise ValueError(text)
    # Rewrite "12 + 0.5 i" as Python's "12+0.5j". Any other space stays, so "12 0.5i" is refused.
    literal = re.sub(r" *([-+]) *", r"\1", re.sub(" *i$", "j", value))
    with suppress(ValueError):
        return tag(name.strip()), complex(literal)
    try:
        given = Expression(value, imaginary=True)
        return tag(name.strip()), complex(given.value()) if given.is_constant else given
    except InputError as error:
        raise InputError(f"write NAME=EPS, as in glass=12+0.5i. {error}") from None


def _items(text: str) -> list[str]:
    """Split a list at its commas, but not at those in brackets, as in min(1, 2)."""
    items: list[str] = []
    for part in text.split(","):
        if items and items[-1].count("(") > items[-1].count(")"):
            items[-1] += f",{part}"
        else:
            items.append(part)
    return items


def numbers(text: str) -> list[float]:
    return [number(item) for item in _items(text)]


def cone(text: str) -> tuple[str | float | list[float], float]:
    """Read AXIS:HALF_ANGLE, where the axis is a side such as +y, an angle or a vector."""
    axis, half_angle = text.split(":")
    if re.fullmatch("[-+][xyz]", choice(axis)):
        return choice(axis), number(half_angle)
    given = numbers(axis)
    return given if len(given) > 1 else given[0], number(half_angle)


def frequencies(text: str) -> float | Array:
    """Read one frequency, or a `series` of them."""
    single = ":" not in text and len(_items(text)) == 1
    return number(text) if single else series(text, "frequencies", MAX_VALUES)


def series(text: str, name: str = "energies", most: int = MAX_ENERGIES) -> Array:
    """Read a list with commas, or FIRST:LAST:COUNT for at most `most` evenly spaced numbers."""
    if ":" not in text:
        return np.array(numbers(text))
    start, stop, count = text.split(":")
    first, last, step = number(start), number(stop), plain_number(count)
    if 0 < step <= abs(last - first) and (step == 1 or step % 1):
        # A COUNT of 1 or a fraction is invalid here, so the user has probably given a step.
        needed = abs(last - first) / step + 1
        remedy = f"Give the number of {name}"
        if abs(needed - round(needed, 0)) < 1e-9:
            remedy = f"For steps of {step:g}, write {start}:{stop}:{needed:.0f}"
        raise InputError(f"{text!r} is FIRST:LAST:COUNT, and has no step. {remedy}.")
    least = 1 if first == last else 2
    return np.linspace(first, last, whole_number(f"The COUNT of {name}", whole(count), least, most))


def box(text: str) -> list[tuple[float, float]]:
    """Read LOW:HIGH for each coordinate, with commas between them."""
    sides = [side.split(":") for side in _items(text)]
    pairs = [(number(low), number(high)) for low, high in sides]
    if not all(low < high for low, high in pairs):
        raise ValueError(text)
    return pairs
