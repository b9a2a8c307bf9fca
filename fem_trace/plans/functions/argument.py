"""The operator H in f(shift + H), with its sketch and its block factorization."""

from __future__ import annotations

from collections.abc import Hashable
from contextlib import suppress
from functools import cached_property

import numpy as np

from fem_trace.core.errors import SolveError
from fem_trace.core.protocols import BlockOperator
from fem_trace.core.quasimatrix import Quasimatrix, append_columns
from fem_trace.numerics.lanczos.krylov_space import Sketch
from fem_trace.plans.block_matrix import steps_for_function
from fem_trace.plans.discrete_operator import DiscreteOperator
from fem_trace.plans.functions.block_solver import BlockSolver
from fem_trace.plans.outer_weights import split_terms
from fem_trace.plans.permutations import SMALL_SPACE
from fem_trace.plans.plan import Chain, Plan
from fem_trace.plans.solve_links import Rational
from fem_trace.solvers.settings import is_direct
from fem_trace.spaces.blocks import column_norms
from fem_trace.spaces.dependencies import DependencyCache
from fem_trace.spaces.l2 import L2, mesh_of

# A sketch may have the complex columns that fit in 2 GiB, within two limits.
_MAX_ENTRIES, _LEAST_COLUMNS, _MAX_COLUMNS = 2**27, 100, 4000


class Argument(BlockOperator):
    """A Hermitian plan H = wᴴ · `core` · w, as `core` in the inner product of its outer weight w.

    That is how a `DiscreteOperator` has it. But here a block keeps its rows where w is zero, since
    the derivative of w may not be zero there.

    Attributes
    ----------
    left, right : Chain
        The outer weights wᴴ and w, which may have no links.
    weight : Weight
        The weight in the inner product.
    counted : int
        How many of the `solves` have been reported to an analysis.
    """

    space: L2
    hermitian = True

    def __init__(self, plan: Plan) -> None:
        self.plan, self._discrete = plan, DiscreteOperator(plan, for_trace=False)
        self.core, own = self._discrete.core, self._discrete.space
        self.space = L2(own.full_matrix, own.comm, real=own.real)
        self.weight = self._discrete.weight_adjoint.then(self._discrete.weight)
        term = split_terms(plan.chains)[0]
        outer = (term.left, term.right) if self._discrete.weight else ((), ())
        self.left, self.right = (Chain(1.0, links) for links in outer)
        self.counted = 0
        self._rng = np.random.default_rng([2, own.comm.rank])
        self._block_solver: tuple[float, BlockSolver | None] | None = None  # With its shift.

    @cached_property
    def positive(self) -> bool:  # type: ignore[override]
        return self.plan.positive

    @property
    def accuracy(self) -> float:  # type: ignore[override]
        return self._discrete.accuracy

    @property
    def solves(self) -> int:  # type: ignore[override]
        return self._discrete.solves

    def apply(self, block: Quasimatrix) -> Quasimatrix:
        # Only the first probes measure the solves' error. The image of others may be all rounding.
        is_first = "sketch" not in vars(self)
        loads, half = block.as_load().array, len(block) // 2
        if is_first or len(block) % 2 or np.iscomplexobj(loads) or not self._pairs_real_columns:
            return Quasimatrix(self.space, self._discrete.apply_core(loads, True, is_first))
        both = self._discrete.apply_core(loads[:, :half] + 1j * loads[:, half:], True, False)
        return Quasimatrix(self.space, append_columns(both.real, both.imag))

    @cached_property
    def _pairs_real_columns(self) -> bool:
        """Whether two real columns can pass through H as one complex column, at the cost of one."""
        return self.plan.real and self.plan.takes_complex

    @property
    def rank(self) -> int:
        """A bound on the rank, from the smallest space that each term passes through."""
        sizes = (min(link.domain.dim() for link in chain.links) for chain in self.plan.chains)
        return min(sum(sizes), self._discrete.space.dim)

    @cached_property
    def sketch(self) -> Sketch:
        """The sketch, which each function of H grows as far as it needs."""
        # The covariance of these loads is twice the diagonal of the mass matrix. On smooth
        # functions, that is about the mass matrix itself.
        deviations = np.sqrt(2 * np.abs(self.space.matrix.getDiagonal().array_r))

        def draw(count: int) -> Quasimatrix:
            noise = deviations * self._rng.standard_normal((count, len(deviations)))
            return Quasimatrix(self.space, noise.T, is_load=True)

        limit = min(max(_MAX_ENTRIES // self.space.dim, _LEAST_COLUMNS), _MAX_COLUMNS)
        return Sketch(self, draw, self.rank, limit)

    def block_solver(self, shift: float) -> BlockSolver | None:
        """Return a factorization for (shift + H)⁻¹, or None if a sketch must or should serve."""
        if self._block_solver is None or self._block_solver[0] != shift:
            self._block_solver = shift, None  # This frees the old factor first.
            worthwhile = shift and self.rank > SMALL_SPACE and len(self.core.chains) == 1
            if worthwhile and (steps := steps_for_function(self.plan)):
                with suppress(SolveError):
                    self._block_solver = shift, BlockSolver(self.core, steps, shift, self.space)
        return self._block_solver[1]

    def is_outdated_by(self, plan: Plan) -> bool:
        """Tell whether a new plan's Python code maps a test function elsewhere than it did."""
        if "sketch" not in vars(self):
            return True
        before = self.sketch.images.array[:, :1]
        now = DiscreteOperator(plan, for_trace=False)
        after = now.apply_core(self.sketch.tests.array[:, :1], measure_error=False)
        self._discrete.solves += now.solves
        change, size = column_norms(self.space.comm, np.hstack([after - before, before]))
        return bool(change > 10 * self.accuracy * size)


class ArgumentCache:
    """The `Argument` of an operator, made anew when its plan or its data have changed."""

    def __init__(self) -> None:
        self._key: Hashable = None
        self._cache: DependencyCache[list[Argument]]

    def get(self, plan: Plan) -> Argument:
        """Return the argument for a plan at the present values of its data. It is collective."""
        leaves = list(plan.leaves())
        meshes = [mesh_of(V) for link in leaves for V in (link.domain, link.codomain)]
        meshes = [mesh for mesh in meshes if mesh.topological_dimension] or meshes
        solves = (link for link in leaves if isinstance(link, Rational))
        inexact = [link for link in solves if not is_direct(link.origin.problem.given_parameters())]
        key = plan.key, [link.tolerance for link in inexact], list(map(id, plan.sources))
        if key != self._key:
            sources = [*plan.sources, *(mesh.coordinates for mesh in meshes)]
            self._key, self._cache = key, DependencyCache(meshes[0], sources)  # type: ignore[assignment]
        kept = self._cache.get(list)  # It is emptied when the data change.
        if kept and any(link.opaque for link in leaves) and kept[0].is_outdated_by(plan):
            kept.clear()
        if not kept:
            kept.append(Argument(plan))
        return kept[0]
