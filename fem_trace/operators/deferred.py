"""An operator that is chosen, and checked, at each use."""

from collections.abc import Callable

from fem_trace.core.resolution import unchecked
from fem_trace.operators.base import Operator


class Deferred(Operator):
    """Whatever `choose` returns, which must always be on the same spaces."""

    def __init__(self, choose: Callable[[], Operator]) -> None:
        with unchecked():
            first = choose()
        super().__init__(first.domain, first.codomain)
        self.choose, self._text = choose, repr(first)

    def __repr__(self) -> str:
        return f"({self._text})"
