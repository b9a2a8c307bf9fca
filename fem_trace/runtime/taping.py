"""Keeping our inner work off the tape of firedrake.adjoint."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from pyadjoint import annotate_tape, stop_annotating

from fem_trace.core.errors import warn


def warn_untaped(subject: str, remedy: str = "") -> None:
    """Say that something is not taped, if anything is."""
    if annotate_tape():
        warn(
            f"{subject} is not taped, so firedrake.adjoint takes it as a constant. "
            + (remedy or "If that is meant, compute it within stop_annotating().")
        )


@contextmanager
def untaped(subject: str = "") -> Iterator[None]:
    """A block or a function that leaves the tape as it is. Name its result to say so."""
    if subject:
        warn_untaped(subject)
    with stop_annotating():
        yield
