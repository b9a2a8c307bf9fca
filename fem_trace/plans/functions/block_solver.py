"""(c + H)⁻¹ for a chain H of direct solves, by one factorization of the chain's block matrix.

Let H = n · X T Z, where T begins and ends with a solve, and X and Z hold none. Then

    (c + H)⁻¹ b = b / c − (n / c²) X u,   where   u = T (Z b − (n / c) Z X u).

The equation for u, with an unknown for the result of each solve, is the block matrix's system.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from fem_trace.core.errors import SolveError
from fem_trace.core.quasimatrix import Array
from fem_trace.numerics.lanczos.action import Action, Pair
from fem_trace.plans.block_matrix import BlockPencil, Step
from fem_trace.plans.fields import Fields
from fem_trace.plans.passes import Pass
from fem_trace.plans.plan import Chain, Plan
from fem_trace.plans.solve_links import Solve
from fem_trace.solvers.backends import MatrixBackend
from fem_trace.solvers.determinant import factor_parameters
from fem_trace.solvers.settings import DEFAULT_TOLERANCE
from fem_trace.solvers.system import System
from fem_trace.spaces.blocks import column_norms, multiply
from fem_trace.spaces.l2 import L2

_MAX_REFINEMENTS = 3
_UNUSABLE = 1e-8  # A factorization that leaves a larger relative error is given up.


class BlockSolver:
    """The `FunctionKernel` of f(x) = 1 / (shift + x). The constructor and methods are collective.

    `core` is H without its outer weights, `steps` are those of H, and `space` has the weights in
    its inner product.

    Attributes
    ----------
    solves : int
        The PDE solves so far. One solve with the block matrix counts as all those of the chain.
    """

    derivative_error = 0.0

    def __init__(self, core: Plan, steps: Sequence[Step], shift: float, space: L2) -> None:
        number, links, _ = core.chains[0]
        solves = [index for index, link in enumerate(links) if isinstance(link, Solve)]
        first, self._last = links[solves[-1]], links[solves[0]]
        self._before = Chain(1.0, links[solves[-1] + 1 :])  # Z
        self._V, self._shift, self._space = core.domain, shift, space
        self.solves, self._solves_per_column = 0, len(solves)
        self._accuracy = sum(step.solver.least_error for step in steps)

        pencil, z = BlockPencil.at(steps, -number.real / shift)
        # Steps that invert a mass matrix may come before the first solve, whose row takes the load.
        assert isinstance(first, Solve)
        row = [step.solver for step in steps].index(first.solver())
        self._load_rows = pencil.local_rows(row)
        self._result_rows = pencil.local_rows(len(steps) - 1)
        self._constrained = steps[row].solver.pencil.constrained
        scale = -number.real / shift**2 / np.prod(pencil.couplings(z)[row + 1 :])
        self._after = Chain(scale if scale.imag else scale.real, links[: solves[0]])  # X
        self._real = core.real and space.real and not z.imag
        self._system = System(pencil, shifted=True, complex_shifts=False)
        self._system.shift(z)
        parameters = factor_parameters(pencil, steps[0].solver.pencil, pencil.allows_pivoting)
        self._backend = MatrixBackend(self._system.matrix, parameters, None)
        self._backend.set_up()
        self._refinements = self._refinements_needed()

    def _refinements_needed(self) -> int:
        """Measure on a random load how many steps of iterative refinement the factor needs."""
        comm = self._space.comm
        load = np.random.default_rng(comm.rank).standard_normal((self._space.full_rows, 1))
        result, errors = self._kernel(load, 0), np.zeros(0)
        for refinements in range(_MAX_REFINEMENTS + 1):
            better = self._kernel(load, refinements + 1)
            change, size = column_norms(comm, np.hstack([better - result, better]))
            result, errors = better, np.append(errors, change / (size or 1))
            if errors[-1] <= DEFAULT_TOLERANCE:
                return refinements
        if not min(errors) < _UNUSABLE:
            raise SolveError("The factorization of the block matrix is inaccurate.")
        return int(np.argmax(errors <= 4 * min(errors)))

    def _kernel(self, loads: Array, refinements: int) -> Array:
        """Return K · loads, with some steps of iterative refinement."""

        def solve(block: Array) -> Array:
            result = self._backend.solve(block)
            for _ in range(refinements):
                residual = block - multiply(self._system.matrix, result, real=False)
                result = result + self._backend.solve(residual)
            return result

        run = Pass()
        own = self._before.apply(Fields.of(self._V, loads, is_load=True), run).load()
        whole = np.zeros((self._result_rows.stop, own.shape[1]), own.dtype, order="F")
        whole[self._load_rows] = own
        whole[self._load_rows.start + self._constrained] = 0
        solution = self._system.real_equivalent.solve(solve, whole, self._real)[self._result_rows]
        self.solves += self._solves_per_column * (1 + refinements) * own.shape[1]
        return self._after.apply(Fields.of(self._last.codomain, solution), run).coefficients(run)

    def apply(self, loads: Array, tolerance: float = 0.0) -> Action:
        result = self._kernel(loads, self._refinements)

        def error(combination: Array) -> Array:
            solves, better = self.solves, self._kernel(loads @ combination, self._refinements + 1)
            self.solves = solves  # As for any solve, measuring the error is not counted.
            return result @ combination - (1 - self._accuracy) * better

        return Action(result, error)

    def derivative(self, loads: Array, tolerance: float) -> tuple[complex, Array]:
        once = self.apply(loads).result  # f′ = −f², and f = 1 / shift + K.
        twice = self.apply(self._space.to_load(once)).result
        return -(self._shift**-2), -2 * once / self._shift - twice

    def derivative_terms(
        self, left: Array, right: Array, tolerance: float, of_mass: bool
    ) -> Iterator[tuple[bool, Pair]]:
        # The derivative of an inverse R is −R · dH · R.
        images = [self.apply(loads).result for loads in (left, right)]
        sides = zip((left, right), images, strict=True)
        yield False, Pair(-1.0, *(b / self._shift + self._space.to_load(Kb) for b, Kb in sides))
        if of_mass:
            yield True, Pair(self._shift, *images)
