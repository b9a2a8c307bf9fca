"""How a long computation reports and saves its progress."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from typing import Any

from fem_trace.core.quasimatrix import BLOCK, Array

State = dict[str, Array]


class Monitor:
    """The link between a computation and its surroundings. This one does nothing.

    Attributes
    ----------
    groups : int
        How many groups of processes share the work. It changes no result.
    """

    groups = 1

    @property
    def width(self) -> int:
        """How many probes to take at a time."""
        return BLOCK * self.groups

    def map(self, function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        """Apply a function with small results to each item, sharing the items among groups."""
        return [function(item) for item in items]

    def part(self, name: str) -> Monitor:
        """The monitor of one part of the computation, whose state is stored apart."""
        return self

    def load(self, tall: Collection[str] = ()) -> State | None:
        """The state that was last saved, by this call or an earlier one.

        Those arrays are `tall` that have a row for each unknown, and so are spread over groups.
        """
        return None

    def save(self, state: State) -> None:
        """Store a state from which the computation can carry on."""

    def offer(self, state: Callable[[], State], tall: Collection[str]) -> None:
        """Store a state that may be large, now or whenever that is worth its time."""
        self.save(state())

    def flush(self) -> None:
        """Store what has been offered."""

    def show(self, done: int, total: int) -> None:
        """Report progress."""
