"""Copies of a factor on groups of ranks, which share the columns of a block.

A triangular solve gains little from more ranks, and MUMPS takes sparse loads on one alone.
"""

from __future__ import annotations

from typing import Any

from firedrake.petsc import PETSc

from fem_trace.core.quasimatrix import Array
from fem_trace.runtime.events import event
from fem_trace.runtime.exchange import exchange, share_of
from fem_trace.runtime.parallel import together
from fem_trace.runtime.team import Team
from fem_trace.solvers.backends import MatrixBackend
from fem_trace.spaces.blocks import mark_symmetric


def copy_for(team: Team, matrix: PETSc.Mat, old: PETSc.Mat | None = None) -> PETSc.Mat:
    """The matrix on this rank's group, in place of an `old` copy of the same pattern."""
    if team.across.size == 1:
        return matrix
    with event("Copy"):
        return matrix.getRedundantMatrix(team.across.size, team.comm, old)


class CopiedBackend:
    """A `MatrixBackend` in each group of a team."""

    def __init__(
        self, matrix: PETSc.Mat, parameters: dict[str, Any], prefix: str | None, team: Team
    ) -> None:
        self._matrix, self._options, self._team = matrix, (parameters, prefix), team
        self._own: MatrixBackend | None = None

    @property
    def ksp(self) -> PETSc.KSP:
        assert self._own is not None
        return self._own.ksp

    @property
    def factor(self) -> PETSc.Mat | None:
        return self._own and self._own.factor

    def set_up(self) -> None:
        copy = copy_for(self._team, self._matrix, self._own and self._own.matrix)
        if self._matrix.isSymmetricKnown()[1]:
            mark_symmetric(copy)
        with together(self._team.world):
            self._own = self._own or MatrixBackend(copy, *self._options)
            self._own.set_up()

    def solve(self, block: Array, transpose: bool = False) -> Array:
        assert self._own is not None
        world, across, count = self._team.world, self._team.across, block.shape[1]
        rows = (range(*self._matrix.getOwnershipRange()), range(count))
        columns = (
            range(*self._own.matrix.getOwnershipRange()),
            share_of(count, across.size, across.rank),
        )
        with event("Exchange"):
            mine = exchange(world, block, rows, columns)
        with together(world):
            mine = self._own.solve(mine, transpose) if columns[1] else mine
        with event("Exchange"):
            return exchange(world, mine, columns, rows)
