"""A link that takes a few inner products of a function, such as its far-field amplitudes.

Each functional is f ↦ gᴴ f for a dense load g. The loads come from NumPy code and not from a form,
so they may be complex on either build, and their derivatives are taken by finite differences.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property
from typing import NamedTuple, Protocol

import firedrake as fd
import numpy as np
from firedrake.functionspaceimpl import WithGeometry
from ufl.core.expr import Expr

from fem_trace.core.quasimatrix import Array, blocks, gram
from fem_trace.plans.fields import Fields
from fem_trace.plans.links import Link
from fem_trace.plans.passes import Pass
from fem_trace.runtime import memory
from fem_trace.runtime.exchange import summed
from fem_trace.spaces.dependencies import coefficients_in, temporary_values
from fem_trace.spaces.layout import owned_unknowns
from fem_trace.spaces.numbers import Scalar
from fem_trace.spaces.points import value_space

_TILE = 8  # The loads of this many values of the codomain are computed together.
_MEMORY_SHARE = 0.1  # Loads are kept while they fit in this share of the memory.
# A finite difference changes the `state` by this much. The rounding error of the quotient is
# then about 1e-9, and `_DERIVATIVE_ERROR` allows for some cancellation on top of that.
_STEP, _DERIVATIVE_ERROR = 1e-7, 1e-6


class LoadFamily(Protocol):
    """The loads g of some functionals on V, at the present values of some data.

    There are `count` groups of `size` loads each. The methods are collective.
    """

    V: WithGeometry
    count: int
    size: int

    def state(self) -> Array:
        """Return the parameters of the loads, scaled so that a change of 1 in any is large."""

    def loads(self, part: slice) -> Array:
        """Return this rank's rows of the loads of some groups, with a column for each load."""


class ScalarParameter(NamedTuple):
    """One entry of a Constant or of a Real Function."""

    scalar: Scalar
    data: fd.Constant | fd.Function
    entry: int

    def moved_by(self, step: float) -> AbstractContextManager[None]:
        """Return a context within which the entry is larger by `step`."""
        values = self.data.dat.data_ro.copy()
        values.flat[self.entry] += step
        return temporary_values([(self.data.dat, values, None)])


class DenseLoads:
    """The matrix of a `LoadFamily`, which is computed in tiles as they are needed.

    Tiles that do not fit in memory are computed anew at each use, within the `context`. The methods
    are collective.

    Attributes
    ----------
    sources : sequence
        The UFL expressions that the family depends on.
    codomain : FunctionSpace
        The values of the functionals.
    is_differenced : bool
        Whether a finite difference of these loads has been taken.
    """

    is_differenced = False

    def __init__(
        self,
        family: LoadFamily,
        sources: Sequence[Expr],
        context: Callable[[], AbstractContextManager[None]] = nullcontext,
    ) -> None:
        self.family, self.sources, self._context = family, sources, context
        V, size = family.V, family.size
        self.codomain = value_space(V, family.count, (size,) if size > 1 else ())
        self._tiles = blocks(family.count, _TILE)
        self._kept: dict[int, Array] = {}
        room = _MEMORY_SHARE * V.comm.size * memory.bytes_per_rank(V.comm, False, crowded=True)
        self._most_kept = room // (np.dtype(complex).itemsize * V.dim() * size * _TILE)

    def _tile(self, index: int) -> Array:
        if (loads := self._kept.get(index)) is None:
            with self._context():
                loads = self.family.loads(self._tiles[index])
            if len(self._kept) < self._most_kept:
                self._kept[index] = loads
        return loads

    def times(self, block: Array, adjoint: bool) -> Array:
        """Return the functionals of some coefficients, or with `adjoint` a combination of loads."""
        V, size = self.family.V, self.family.size
        if not adjoint:
            values = [gram(self._tile(index), block) for index in range(len(self._tiles))]
            return summed(V.comm, np.vstack(values))[: owned_unknowns(self.codomain)]
        result = np.zeros((owned_unknowns(V), block.shape[1]), complex, order="F")
        block = V.comm.bcast(block)
        for index, part in enumerate(self._tiles):
            if (own := block[size * part.start : size * part.stop]).any():
                result += self._tile(index) @ own
        return result

    @cached_property
    def numbers(self) -> list[ScalarParameter]:
        """The entries of all Constants and Real Functions in the `sources`."""
        return [
            ScalarParameter(Scalar("A Constant", item[index] if index else item), item, entry)
            for item in coefficients_in(self.sources)
            if isinstance(item, fd.Constant) or item.ufl_element().family() == "Real"
            for entry, index in enumerate(np.ndindex(item.ufl_shape))
        ]

    def derivative(self, number: ScalarParameter) -> Callable[[Array, bool], Array] | None:
        """Return the derivative of `times` in a number, or None if the loads do not change."""
        state, value = self.family.state(), abs(number.scalar())
        for trial in (_STEP * value, _STEP):  # A tiny number may be lost in a sum.
            with number.moved_by(trial):
                change = np.abs(self.family.state() - state).max()
            if change:
                break
        else:
            return None
        self.is_differenced = True
        step = trial * _STEP / change
        after = DenseLoads(self.family, (), lambda: number.moved_by(step))
        before = DenseLoads(self.family, (), lambda: number.moved_by(-step))
        return lambda *given: (after.times(*given) - before.times(*given)) / (2 * step)


class Functionals(Link):
    """The functionals of some `DenseLoads`, from coefficients to values.

    `error` is the relative error with which they stand for the quantity that is wanted.
    """

    origin: DenseLoads
    smooths = False

    def __init__(self, loads: DenseLoads, error: float, abrupt: bool) -> None:
        super().__init__(loads, loads.family.V, loads.codomain, loads.sources)
        self._error, self.abrupt = error, abrupt

    @property
    def derivative_error(self) -> float:  # type: ignore[override]
        return _DERIVATIVE_ERROR if self.origin.is_differenced else 0.0

    @property
    def hermitian(self) -> bool:
        return False

    @property
    def positive(self) -> bool:
        return False

    @property
    def real(self) -> bool:
        return False

    @property
    def takes_complex(self) -> bool:
        return True

    @property
    def accuracy(self) -> float:
        return max(self._error, super().accuracy)

    def apply(self, fields: Fields, run: Pass) -> Fields:
        result = self.origin.times(fields.coefficients(run), self.adjoint)
        return Fields.of(self.codomain, result, is_load=True)
