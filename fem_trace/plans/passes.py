"""One application of a plan, through which all its solves and calls go."""

from __future__ import annotations

from collections.abc import Callable

from fem_trace.core.quasimatrix import Array
from fem_trace.solvers.solver import Solver


class Pass:
    """It counts in `solves` the PDE solves that the operator asks for."""

    def __init__(self) -> None:
        self.solves = 0

    def solve(self, solver: Solver, load: Array, adjoint: bool = False) -> Array:
        return solver.solve(load, adjoint)

    def call(self, function: Callable[[Array], Array], block: Array) -> Array:
        """Apply a user's function, which should be linear."""
        return function(block)
