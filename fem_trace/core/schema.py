"""Whether a value that was read from a file is of the type that its field declares."""

from collections.abc import Sequence
from types import UnionType
from typing import Any, Union, get_args, get_origin

import numpy as np

_NUMBERS = {int: (int,), float: (int, float), complex: (int, float, complex)}


def fits(value: object, hint: Any) -> bool:
    """Whether decoded JSON data can stand for the type `hint`. A list stands for an array."""
    kind, parts = get_origin(hint) or hint, get_args(hint)
    if kind in (UnionType, Union):
        return any(fits(value, part) for part in parts)
    if kind in (Sequence, list, tuple, np.ndarray):
        item = complex if kind is np.ndarray else parts[0] if parts else Any
        return isinstance(value, list) and all(fits(entry, item) for entry in value)
    if kind in _NUMBERS:
        return type(value) in _NUMBERS[kind]
    return kind is Any or not isinstance(kind, type) or isinstance(value, kind)
