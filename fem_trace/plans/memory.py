"""Solutions kept for a second pass over the same loads.

A derivative repeats the solves of its trace, and on a mirrored chain its way back repeats its way
forward. Loads are known by their content, so no rule has to know when either happens.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np

from fem_trace.core.quasimatrix import Array
from fem_trace.solvers.solver import Solver

in_use: ContextVar[Memory | None] = ContextVar("memory", default=None)


class Memory:
    """It keeps the first solutions that fit in `room` bytes a rank, and others `briefly`.

    Attributes
    ----------
    solved : int
        How many loads it has not known.
    """

    def __init__(self, room: float) -> None:
        self.room, self.solved = room, 0
        self._kept: dict[Hashable, Array] = {}
        self._brief: dict[Hashable, Array] | None = None
        self._marks: dict[int, Array] = {}

    @contextmanager
    def used(self) -> Iterator[None]:
        token = in_use.set(self)
        try:
            yield
        finally:
            in_use.reset(token)
            self._kept.clear()

    @contextmanager
    def briefly(self) -> Iterator[None]:
        """Keep new solutions until the block ends, and no longer."""
        self._brief = {}
        try:
            yield
        finally:
            self._brief = None

    def takes(self, size: float) -> bool:
        """Whether there is room for so many bytes, which are then taken."""
        self.room -= size
        return self.room >= 0

    def solve(self, solver: Solver, load: Array, adjoint: bool, extra: int) -> Array:
        comm, rows = solver.pencil.comm, len(load)
        if rows not in self._marks:
            self._marks[rows] = np.random.default_rng(comm.rank).standard_normal(rows)
        marks = np.array(comm.allgather(np.vecdot(self._marks[rows], np.asfortranarray(load).T)))
        kind = (solver, solver.z, adjoint and not solver.hermitian, extra)
        keys = [(kind, mark.tobytes()) for mark in marks.T]
        known = [self._kept.get(key, (self._brief or {}).get(key)) for key in keys]
        missing = [index for index, column in enumerate(known) if column is None]
        if missing:
            self.solved += len(missing)
            all_new = len(missing) == len(keys)
            new = solver.solve(load if all_new else load[:, missing], adjoint, extra)
            store = self._brief
            if store is None:
                size = new.itemsize * len(missing) * solver.pencil.unknowns / comm.size
                store = self._kept if self.takes(size) else {}
            for index, column in zip(missing, new.T, strict=True):
                store[keys[index]] = known[index] = column
            if all_new:
                return new
        return np.array(known).T
