"""Checks of plain arguments, with messages that name them."""

import math
from numbers import Integral, Real
from typing import Any

from fem_trace.core.errors import InputError, InputTypeError


def whole_number(name: str, value: Any, least: int, most: float = math.inf) -> int:
    """`value` as an int within [least, most]."""
    wanted = f"from {least} to {most}" if most < math.inf else f"of at least {least}"
    message = f"{name} must be a whole number {wanted}, not {value!r}."
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise InputTypeError(message)
    if not least <= int(value) <= most:
        raise InputError(message)
    return int(value)


def real_number(name: str, value: Any, above: float = -math.inf, below: float = math.inf) -> float:
    """`value` as a finite float strictly between `above` and `below`."""
    limits = [f" above {above:g}"] * (above > -math.inf) + [f" below {below:g}"] * (
        below < math.inf
    )
    message = f"{name} must be a finite real number{' and'.join(limits)}, not {value!r}."
    if isinstance(value, bool) or not isinstance(value, Real):
        raise InputTypeError(message)
    if not above < float(value) < below:
        raise InputError(message)
    return float(value)
