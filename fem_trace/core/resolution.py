"""Warnings that a mesh is too coarse, which the coarse levels of a study are meant to be."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar

from fem_trace.core.errors import warn

_level: ContextVar[tuple[bool, set[str] | None]] = ContextVar("level", default=(True, None))


@contextmanager
def on_level(finest: bool, choices: set[str] | None = None) -> Iterator[None]:
    """Work on one level of a study. All its levels share one set of `choices`."""
    token = _level.set((finest and must_resolve(), choices))
    try:
        yield
    finally:
        _level.reset(token)


def unchecked() -> AbstractContextManager[None]:
    """Work whose result the user does not see."""
    return on_level(False, _level.get()[1])


def must_resolve() -> bool:
    return _level.get()[0]


def warn_unresolved(message: str | None) -> None:
    """Warn of a fault, if there is one, that a finer mesh would cure."""
    if message and must_resolve():
        warn(message)


def from_now_on(choice: str, made: bool) -> bool:
    """Whether a choice is made here or was on a coarser level. A study needs one model on all."""
    if (choices := _level.get()[1]) is None:
        return made
    if made:
        choices.add(choice)
    return choice in choices
