"""Products shared among the groups of an ensemble."""

from __future__ import annotations

from collections.abc import Callable

from fem_trace.core.operator import BlockOperator
from fem_trace.core.quasimatrix import Array, Quasimatrix
from fem_trace.runtime.parallel import Team


class Shared(BlockOperator):
    """An operator whose products are shared among the groups of a team."""

    def __init__(self, operator: BlockOperator, team: Team) -> None:
        self._operator, self._team, self.space = operator, team, operator.space
        self.hermitian, self.real_trace = operator.hermitian, operator.real_trace
        self.magnitude, self.promised = operator.magnitude, operator.promised

    @property
    def positive(self) -> bool:  # type: ignore[override]
        return self._operator.positive

    def _columns(self, function: Callable[[Quasimatrix], Array], block: Quasimatrix) -> Array:
        before, accuracy = self._operator.solves, 0.0

        def share(part: slice) -> Array:
            nonlocal accuracy
            result = function(block[part])
            accuracy = self._operator.accuracy
            return result

        result = self._team.columns(share, len(block))
        reports = self._team.across.allgather((self._operator.solves - before, accuracy))
        self.solves += sum(solves for solves, _ in reports)
        self.accuracy = max(accuracy for _, accuracy in reports)
        return result

    def apply(self, block: Quasimatrix) -> Quasimatrix:
        result = self._columns(lambda part: self._operator.apply(part).array, block)
        return Quasimatrix(self.space, result)

    def image(self, block: Quasimatrix) -> Array:
        return self._columns(self._operator.image, block)

    def form(self, left: Quasimatrix, left_image: Array, right_image: Array) -> Array:
        return self._operator.form(left, left_image, right_image)
