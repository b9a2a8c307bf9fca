"""One application of a plan to a block of columns, and a cache for its solutions.

Links do not call their solvers directly, but through a `Pass`. So a subclass can observe or change
every inexact step of a product, which is how solve_error.py measures the error of the solves.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager

import numpy as np
from mpi4py import MPI

from fem_trace.core.quasimatrix import Array
from fem_trace.solvers.solver import Solver

BlockMap = Callable[[Array], Array]


class Pass:
    """One application of a plan. All its solves, callbacks and approximations go through here.

    Attributes
    ----------
    refinements : int
        The steps of iterative refinement that each solve gets beyond the solver's own.
    cache : SolveCache or None
        Where solutions are looked up and kept.
    solves : int
        The PDE solves so far, which the links count. Solves with a mass matrix do not count.
    """

    def __init__(self, refinements: int = 0, cache: SolveCache | None = None) -> None:
        self.refinements, self.cache, self.solves = refinements, cache, 0

    def solve(self, solver: Solver, load: Array, adjoint: bool = False) -> Array:
        """Solve for a block of loads, with the solver's matrix or its adjoint."""
        if self.cache is None:
            return solver.solve(load, adjoint, self.refinements)
        return self.cache.solve(solver, load, adjoint, self.refinements)

    def call(self, function: BlockMap, block: Array, comm: MPI.Intracomm) -> Array:
        """Apply a user's function, which should be linear, to a block."""
        return function(block)

    def approximate(
        self, result: Array, load: Array, error: BlockMap, refinable: bool = False
    ) -> Array:
        """Pass on the result of an approximate step, whose error is about ``error(load)``.

        The step is `refinable` if it would be more accurate in a pass with more `refinements`.
        """
        return result


class WithoutErrorBar(Pass):
    """The pass of F(f). Its result has no error bar, so a link must warn of a large error."""


class SolveCache:
    """Solutions that are kept in case the same loads come again.

    A gradient repeats the solves of its trace, and for an operator Bᴴ B the reverse pass repeats
    those of the forward pass. A load is recognized by its content, so no rule for a derivative has
    to know when that happens. The first solutions that fit are kept, and none is evicted.

    Attributes
    ----------
    room : float
        The bytes that are still free on each rank.
    solved : int
        How many loads were not found, and so were solved for.
    """

    def __init__(self, room: float) -> None:
        self.room, self.solved = room, 0
        self._kept: dict[Hashable, Array] = {}
        self._temporary: dict[Hashable, Array] | None = None
        self._hash_vectors: dict[int, Array] = {}  # By their length.

    def clear(self) -> None:
        self._kept.clear()

    @contextmanager
    def temporarily(self) -> Iterator[None]:
        """Keep all new solutions, whatever the `room`, and drop them when the context exits."""
        self._temporary = {}
        try:
            yield
        finally:
            self._temporary = None

    def reserve(self, size: float) -> bool:
        """Subtract `size` bytes from `room`, and tell whether they fitted."""
        self.room -= size
        return self.room >= 0

    def solve(self, solver: Solver, load: Array, adjoint: bool, refinements: int) -> Array:
        """Solve for those columns of `load` that are not in the cache. The call is collective."""
        system = (solver, solver.z, adjoint and not solver.hermitian, refinements)
        keys = [(system, digest) for digest in self._hashes(solver.pencil.comm, load)]
        columns = [self._kept.get(key, (self._temporary or {}).get(key)) for key in keys]
        missing = [index for index, column in enumerate(columns) if column is None]
        if missing:
            self.solved += len(missing)
            all_new = len(missing) == len(keys)
            new = solver.solve(load if all_new else load[:, missing], adjoint, refinements)
            store = self._temporary
            if store is None:
                # The mean size over the ranks, so that all of them take the same decision.
                size = (
                    new.itemsize * len(missing) * solver.pencil.unknowns / solver.pencil.comm.size
                )
                store = self._kept if self.reserve(size) else {}
            for index, column in zip(missing, new.T, strict=True):
                store[keys[index]] = columns[index] = column
            if all_new:
                return new
        return np.array(columns).T

    def _hashes(self, comm: MPI.Intracomm, load: Array) -> list[bytes]:
        """Hash each column by its dot products with a fixed random vector on each rank."""
        rows = len(load)
        if rows not in self._hash_vectors:
            self._hash_vectors[rows] = np.random.default_rng(comm.rank).standard_normal(rows)
        products = np.vecdot(self._hash_vectors[rows], np.asfortranarray(load).T)
        return [column.tobytes() for column in np.array(comm.allgather(products)).T]
