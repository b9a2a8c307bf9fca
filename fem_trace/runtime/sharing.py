"""Products shared among the groups of an ensemble, and blocks spread over all their ranks."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

from fem_trace.core.operator import BlockOperator
from fem_trace.core.quasimatrix import Array, Quasimatrix, Space
from fem_trace.estimators.diagonal import Factors
from fem_trace.runtime.exchange import summed
from fem_trace.runtime.parallel import together
from fem_trace.runtime.team import Team


class Spread:
    """A `Space` whose rows on each rank of the mesh are divided again among the groups."""

    def __init__(self, space: Space, team: Team) -> None:
        self._space, self._team, self.dim = space, team, space.dim
        own = team.own(len(space.rows))
        self.rows = space.rows[own.start : own.stop]

    def to_load(self, coefficients: Array) -> Array:
        return self._team.by_columns(self._space.to_load, coefficients, len(self._space.rows))

    def sum(self, local: Array) -> Array:
        return summed(self._team.across, self._space.sum(local))


def spread(space: Space, team: Team) -> Space:
    return Spread(space, team) if team.across.size > 1 else space


class Shared(BlockOperator):
    """An operator on a `Spread` space. Each group applies it to whole columns of its own."""

    def __init__(self, operator: BlockOperator, team: Team) -> None:
        self._operator, self._team = operator, team
        self.space = spread(operator.space, team)
        self.halves = operator.halves and spread(operator.halves, team)
        self.hermitian, self.real_trace = operator.hermitian, operator.real_trace
        self.magnitude, self.promised = operator.magnitude, operator.promised
        self.approximate = operator.approximate

    @property
    def positive(self) -> bool:  # type: ignore[override]
        return self._operator.positive

    @cached_property
    def copies(self) -> int:  # type: ignore[override]
        with together(self._team.across):
            own = self._operator.copies
        return self._team.across.allreduce(own, op=min)

    def _columns(self, function: Callable[[Quasimatrix], Array], block: Quasimatrix) -> Array:
        space = self._operator.space
        return self._shared(
            lambda columns: function(Quasimatrix(space, columns, block.is_load)),
            block.array,
            len(space.rows),
        )

    def _shared(self, function: Callable[[Array], Array], block: Array, rows: int) -> Array:
        inner, before, accuracy = self._operator, self._operator.solves, 0.0

        def share(columns: Array) -> Array:
            nonlocal accuracy
            result = function(columns)
            accuracy = inner.accuracy
            return result

        result = self._team.by_columns(share, block, rows)
        reports = self._team.across.allgather((inner.solves - before, accuracy))
        self.solves += sum(solves for solves, _ in reports)
        self.accuracy = max(accuracy for _, accuracy in reports)
        return result

    def apply(self, block: Quasimatrix) -> Quasimatrix:
        result = self._columns(lambda part: self._operator.apply(part).array, block)
        return Quasimatrix(self.space, result)

    def image(self, block: Quasimatrix) -> Array:
        return self._columns(self._operator.image, block)


class SharedFactors(Shared, Factors):
    """The same for the halves of an operator. Every group holds all of the map."""

    _operator: Factors

    def __init__(self, operator: Factors, team: Team) -> None:
        super().__init__(operator, team)
        self.nodes, self.rows = operator.nodes, operator.rows
        self.cost, self.onward_cost = operator.cost, operator.onward_cost

    def onwards(self, image: Array) -> Array:
        return self._shared(self._operator.onwards, image, self.rows)

    def values(self, image: Array) -> tuple[Array, Array]:
        whole = self._team.whole(image, self.rows) if self._team.across.size > 1 else image
        return self._operator.values(whole)

    def take_doubt(self) -> Array:
        return summed(self._team.across, self._operator.take_doubt())
