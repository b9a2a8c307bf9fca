"""The base class of all results, their JSON and CSV files, and the safe replacement of a file.

A result is a frozen dataclass, and its JSON has one key for each field. So the names of the fields
are part of the stored format, which docs/command.md describes.
"""

from __future__ import annotations

import csv
import dataclasses
import io
import json
import math
import os
import re
import secrets
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from importlib import metadata
from pathlib import Path
from types import UnionType
from typing import Any, ClassVar, Union, get_args, get_origin, get_type_hints

import numpy as np

from fem_trace.core.errors import InputError

FORMAT = "fem_trace.result"
FORMAT_VERSION = 1
MAX_BYTES = 2**28  # A larger file is refused unread.

PathLike = str | os.PathLike[str]


class _Damage(InputError):
    """An entry of a result has the wrong type, or a value that no run could have given."""


class Result:
    """The base class of the frozen dataclasses that the analyses return.

    A subclass defines `__str__`, `_rows` and `_contradictions`, and is listed in
    fem_trace/results.py so that `load` knows it. A field with ``metadata={"stored": False}`` is
    left out of the JSON, and needs a default. So is one with ``{"optional": True}`` if it is None.
    """

    __dataclass_fields__: ClassVar[dict[str, Any]]

    def to_dict(self) -> dict[str, Any]:
        """Return the result as strict JSON data, with the format's and the packages' versions.

        Returns
        -------
        dict
        """
        header = {"format": FORMAT, "format_version": FORMAT_VERSION, "versions": dict(versions())}
        return header | encode(self)

    def to_csv(self, path: PathLike) -> None:
        """Write a table with a header and a row for each value. Any one rank may call this.

        Parameters
        ----------
        path : path
            The file, which is replaced in one step.
        """
        rows, text = self._rows(), io.StringIO()
        # Among complex values, the row of a real one lacks the column of the imaginary part.
        longest = max(rows, key=len)
        writer = csv.DictWriter(text, list(longest), restval=0.0)
        writer.writeheader()
        writer.writerows(rows)
        _write_text(text.getvalue(), path)

    def validate(self) -> None:
        """Raise an error if no run could have given this result. `load` calls this.

        :meta private:
        """
        try:
            cause = next(self._contradictions(), None)
            if cause is None:
                str(self)  # Printing finds the rest, such as a number that overflows.
        except (ArithmeticError, LookupError, TypeError, ValueError) as error:
            cause = f"its entries do not fit together ({error!r})"
        if cause:
            raise _Damage(cause)

    def _rows(self) -> list[dict[str, Any]]:
        """Return the rows of the CSV file, each as a map from a column's name to its entry."""
        raise NotImplementedError

    def _contradictions(self) -> Iterator[str]:
        """Yield a clause for each impossible entry, assuming that the types are right.

        This base method checks the results that are nested in this one.
        """
        for field in _stored_fields(self):
            value = getattr(self, field.name)
            for part in value if isinstance(value, tuple) else [value]:
                if isinstance(part, Result):
                    yield from part._contradictions()  # noqa: SLF001

    def _repr_mimebundle_(self, **wanted: Any) -> dict[str, str]:
        """Show the result in a notebook as it prints, without the middle of a long table."""
        lines = str(self).splitlines()
        if len(lines) > 30:
            lines = [*lines[:12], "…", *lines[-10:]]
        return {"text/plain": "\n".join(lines)}


_OPTIONAL = {"optional": True}


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class MeshResult(Result):
    """A result that is for one mesh, or for the PDE if `mesh_error` is not None.

    Attributes
    ----------
    mesh_error : float, array or None
        The discretization's part of the error.
    discrete : Result or None
        The result of the same kind on the user's mesh.
    operator : Operator or None
        The operator on the richest space that was used. It is not saved.
    """

    mesh_error: Any = dataclasses.field(default=None, repr=False, metadata=_OPTIONAL)
    discrete: Any = dataclasses.field(default=None, repr=False, compare=False, metadata=_OPTIONAL)
    operator: Any = dataclasses.field(
        default=None, repr=False, compare=False, metadata={"stored": False}
    )

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"operator": None}  # An operator cannot be pickled.

    def _scope(self) -> str:
        """Return the words that end the printed line, and say which error the interval covers."""
        if self.mesh_error is None:
            return "for this mesh only"
        domain = getattr(self, "settings", {}).get("domain")
        return f"for the PDE on {domain}" if domain else "for the PDE"


def set_fields(result: Result, **values: Any) -> None:
    """Set attributes of a frozen result while it is being built."""
    for name, value in values.items():
        object.__setattr__(result, name, value)


def value_columns(value: complex) -> dict[str, Any]:
    """Return the CSV column "value" of a number, and "value_imag" too if it is complex."""
    if isinstance(value, complex):
        return {"value": value.real, "value_imag": value.imag}
    return {"value": value.real}


@cache
def versions() -> dict[str, str]:
    """Return the installed versions of the packages on which a result's digits depend."""
    found = {}
    for package in ("fem_trace", "firedrake", "petsc4py", "numpy", "scipy"):
        try:
            found[package] = metadata.version(package)
        except metadata.PackageNotFoundError:
            found[package] = "unknown"
    return found


def _stored_fields(result: Any) -> list[dataclasses.Field[Any]]:
    return [field for field in dataclasses.fields(result) if field.metadata.get("stored", True)]


def encode(item: Any) -> Any:
    """Turn results, arrays, complex and non-finite numbers into strict JSON data."""
    if isinstance(item, Result):
        fields = {
            f.name: encode(value)
            for f in _stored_fields(item)
            if (value := getattr(item, f.name)) is not None or not f.metadata.get("optional")
        }
        return {"kind": type(item).__name__} | fields
    if isinstance(item, np.ndarray | np.generic):
        return encode(item.tolist())
    if isinstance(item, dict):
        return {key: encode(value) for key, value in item.items()}
    if isinstance(item, list | tuple):
        return [encode(value) for value in item]
    if isinstance(item, complex):
        return {"real": encode(item.real), "imag": encode(item.imag)}
    if isinstance(item, float) and not math.isfinite(item):
        return str(item)
    return item


_type_hints = cache(get_type_hints)


def decode(item: Any, kinds: dict[str, type]) -> Any:
    """Undo `encode`, and check each field's type. `kinds` maps a result's "kind" to its class."""
    if isinstance(item, list):
        return [decode(value, kinds) for value in item]
    if not isinstance(item, dict):
        return float(item) if item in ("inf", "-inf", "nan") else item
    if item.keys() == {"real", "imag"}:
        parts = decode([item["real"], item["imag"]], kinds)
        if not _has_type(parts, list[float]):
            raise _Damage(f"{json.dumps(item)[:60]} is not a complex number")
        return complex(*parts)
    values = {key: decode(value, kinds) for key, value in item.items()}
    if "kind" not in values:
        return values
    kind = kinds[str(values.pop("kind"))]
    for name, hint in _type_hints(kind).items():
        if name in values and not _has_type(values[name], hint):
            raise _Damage(f'"{name}" cannot be {json.dumps(item[name])[:60]}')
    # Fields that follow from the others are stored for other programs, and computed again here.
    given = (f for f in _stored_fields(kind) if f.name in values or not f.metadata.get("optional"))
    return kind(**{f.name: values[f.name] for f in given if f.init})


# The types that are accepted for a field of each numeric type. A bool is never accepted.
_NUMBERS = {int: (int,), float: (int, float), complex: (int, float, complex)}


def _has_type(value: object, hint: Any) -> bool:
    """Tell whether decoded JSON data can stand for the type `hint`. A list stands for an array."""
    kind, parts = get_origin(hint) or hint, get_args(hint)
    if kind in (UnionType, Union):
        return any(_has_type(value, part) for part in parts)
    if kind in (Sequence, list, tuple, np.ndarray):
        item = complex if kind is np.ndarray else parts[0] if parts else Any
        return isinstance(value, list) and all(_has_type(entry, item) for entry in value)
    if kind in _NUMBERS:
        return type(value) in _NUMBERS[kind]
    return kind is Any or not isinstance(kind, type) or isinstance(value, kind)


def write_json(result: Result, path: PathLike) -> None:
    _write_text(json.dumps(result.to_dict(), indent=2, allow_nan=False) + "\n", path)


def read_json(path: PathLike, kinds: Sequence[type]) -> Result:
    """Read and validate a result of one of the given classes."""
    try:
        result = decode(_read_fields(path), {kind.__name__: kind for kind in kinds})
        result.validate()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    except (KeyError, _Damage) as error:
        cause = f"{error} is missing or unknown" if isinstance(error, KeyError) else error
        raise InputError(f"{path} is damaged: {cause}. Restore it, or compute it again.") from error
    except (ValueError, TypeError, OverflowError, RecursionError) as error:
        raise InputError(f"Cannot load {path} as a fem_trace result: {error}.") from error
    return result


def _read_fields(path: PathLike) -> dict[str, Any]:
    """Parse a result's file, check its header, and return the rest."""
    if os.path.getsize(path) > MAX_BYTES:
        raise ValueError(f"it is larger than {MAX_BYTES >> 20} MiB")
    data = json.loads(Path(path).read_bytes())
    if not isinstance(data, dict) or data.pop("format", None) != FORMAT:
        raise ValueError(f'it lacks "format": "{FORMAT}"')
    version = data.pop("format_version")
    if not _has_type(version, float) or version < 1:
        raise _Damage(f'"format_version" cannot be {json.dumps(version)[:60]}')
    if version != FORMAT_VERSION:
        raise ValueError(f"its format version is {version!r}, which needs a newer fem_trace")
    del data["versions"]
    if "kind" not in data:
        raise KeyError("kind")
    return data


def _write_text(text: str, path: PathLike) -> None:
    if problem := unwritable(path):
        raise InputError(f"Cannot write {path}: {problem}. Choose another path.")
    with writing_to(path), replacing(path) as draft:
        draft.write_text(text, encoding="utf-8", newline="")


def unwritable(path: PathLike) -> str | None:
    """Return the reason why no file can be written at `path`, or None if one can."""
    target = Path(os.path.realpath(path))
    try:
        if target.exists() and not target.is_file():
            return "it is a folder" if target.is_dir() else "it is not a regular file"
        if not target.parent.is_dir():
            return f"the folder {target.parent} does not exist"
        tempfile.TemporaryFile(dir=target.parent).close()
    except OSError as error:
        return f"its folder is not writable ({error.strerror})"
    return None


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield the path of a draft: a temporary file that atomically replaces `path` on success.

    Each draft has a name of its own, so two processes never write into one file.
    """
    target = Path(os.path.realpath(path))
    draft = target.with_name(f"{target.name}.{secrets.token_hex(4)}.part")
    try:
        yield draft
        with open(draft, "rb") as written:
            os.fsync(written.fileno())
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def remove_drafts(path: PathLike) -> None:
    """Delete the drafts of `path` that processes left behind when they were killed."""
    target = Path(os.path.realpath(path))
    draft_name = re.compile(re.escape(target.name) + r"(\.[0-9a-f]{8})?\.part")
    for file in target.parent.glob("*.part"):
        if draft_name.fullmatch(file.name):
            with suppress(OSError):  # It may be another user's.
                file.unlink()


@contextmanager
def writing_to(name: object) -> Iterator[None]:
    """Turn a failure of the file system, such as a full disk, into an error that names the file."""
    try:
        yield
    except OSError as error:
        raise InputError(
            f"Cannot write {name}: {error.strerror or error}. Make room, or choose another path."
        ) from error
