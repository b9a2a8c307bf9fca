"""Measure the error that inexact solves leave in a product, at the end of the whole plan.

A solver controls its error relative to the whole solution. A weight, a difference or a further
solve may keep only a far smaller part of that, such as the tail of a decaying field.

So the error is propagated. A `RecordingPass` computes a product, and notes the residual of each
step for one fixed linear combination of the block's columns. An `ErrorPass` then sends those
residuals through the same plan, which gives the error of that combination. It costs one column.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable

import numpy as np
from mpi4py import MPI

from fem_trace.core.errors import InputError
from fem_trace.core.quasimatrix import Array
from fem_trace.plans.passes import BlockMap, Pass, SolveCache
from fem_trace.plans.plan import Plan
from fem_trace.runtime.collective import any_rank
from fem_trace.solvers.solver import Solver
from fem_trace.spaces.blocks import column_norms

_MAX_REFINEMENT_STEPS = 8
# While a factorization's products have a smaller relative error than this, only one block in
# `_MEASURE_EVERY` is measured.
_ACCURATE, _MEASURE_EVERY = 1e-9, 16
_MARGIN = 2  # The stated error is this multiple of the one that a single combination shows.
# The limit of `_shortfall`. A normal number is below 1/30 of its standard deviation in 3% of draws.
_MAX_SHORTFALL = 30
# Bounds on the relative departure of a user's function from linearity. Below `_ROUNDING` it is
# taken as rounding error. Above `_NONLINEAR` it is too large to come from inexact solves.
_ROUNDING, _NONLINEAR = 1e-10, 0.05
_BACKWARD_ERROR = 1e-10  # A smaller row-wise backward error of a solve is taken as rounding.
_GOLDEN = 0.618  # Multiples of the golden ratio, modulo 1, give each solver a distinct factor.


class SolveErrorEstimator:
    """Applies a plan, measures the error of its solves, and refines them until that is small.

    Attributes
    ----------
    refinements : int
        The steps of iterative refinement that each solve has been found to need.
    cache : SolveCache or None
        The cache of solutions. Only the computation of a gradient sets one.
    """

    def __init__(self, plan: Plan) -> None:
        self.refinements = 0
        self.cache: SolveCache | None = None
        self._plan = plan
        self._error = 0.0
        self._tolerances = [link.tolerance for link in plan.leaves() if link.tolerance]
        self._can_improve = bool(self._tolerances)
        self._blocks_to_skip: dict[str, int] = {}

    @property
    def accuracy(self) -> float:
        """The relative error of the last block that was measured."""
        return max(self._plan.accuracy, _MARGIN * self._error)

    def apply_unmeasured(
        self, act: Callable[[Array, Pass], Array], block: Array
    ) -> tuple[Array, int]:
        """Return ``act(block, pass)`` and its number of solves, without measuring."""
        run = Pass(self.refinements, self.cache)
        return act(block, run), run.solves

    def apply(
        self,
        kind: str,
        act: Callable[[Array, Pass], Array],
        block: Array,
        compare: Callable[[Array, Array, Array], Array],
    ) -> tuple[Array, int]:
        """Return ``act(block, pass)`` and its number of solves, and update `accuracy`.

        `kind` labels the map `act`. The blocks that may skip measurement are counted for each label
        separately. `compare` takes the result, the coefficients of the combination of its columns,
        and the error of that combination. It returns a row (size of the error, size of the result)
        for each norm that matters.
        """
        if self._blocks_to_skip.get(kind):
            self._blocks_to_skip[kind] -= 1
            return self.apply_unmeasured(act, block)
        unrefined_error = np.inf
        while True:
            run = RecordingPass(self.refinements, self.cache, block.shape[1])
            result = act(block, run)
            error = act(np.zeros_like(block[:, :1]), ErrorPass(run))
            errors, sizes = compare(result, run.combination, error).T
            if not run.inexact:
                errors = errors * self._shortfall(result, run.combination)
            previous = self._error
            self._error = float((errors / np.maximum(sizes, 1e-6 * errors + 1e-300)).max())
            # An iterative solver may stop before its solution has spread to the region that the
            # plan keeps. Refinement then helps, although the error does not fall at first.
            unreached = run.inexact and (self._error > 0.1 or not sizes.any())
            if not self._can_improve or (self._error <= self._goal and not unreached):
                break
            if not (self.refinements or run.inexact) and run.only_rounding():
                break
            if not unreached and self._error > unrefined_error / 4:
                # The last step gained little, so it is taken back.
                self.refinements, self._can_improve = self.refinements - 1, False
                self._error = max(self._error, previous)
                break
            if self.refinements == _MAX_REFINEMENT_STEPS:
                self._can_improve = False
                break
            self.refinements += 1
            unrefined_error = np.inf if unreached else self._error
        if not run.inexact and sizes.any() and self._error < _ACCURATE:
            self._blocks_to_skip[kind] = _MEASURE_EVERY - 1
        return result, run.solves

    def _shortfall(self, result: Array, combination: Array) -> float:
        """Return by what factor the combination of a block's results is smaller than a typical one.

        Rounding errors are proportional to the solution. Where one mode dominates, the combination
        may by chance hold little of that mode, and then understates the error by this factor.
        """
        comm = self._plan.domain.comm
        typical = np.hypot.reduce(column_norms(comm, result)) / np.sqrt(len(combination))
        combined = max(column_norms(comm, result @ combination)[0], typical / _MAX_SHORTFALL)
        return float(max(typical / combined, 1.0)) if combined else 1.0

    @property
    def _goal(self) -> float:
        """The relative error that needs no refinement: 100 times the tolerance of the solves.

        A solve's tolerance is normally 1e-4 of the trace's, so the goal is 1% of the trace's. It is
        raised to 10 times the plan's own `accuracy` if that is larger, but never exceeds 3%.
        """
        return min(max(100 * max(self._tolerances), 10 * self._plan.accuracy), 0.03)


class RecordingPass(Pass):
    """A pass over `count` columns that records each step's residual for one combination of them.

    Attributes
    ----------
    combination : array
        The random coefficients of the columns, of shape (count, 1) and norm 1. Their nonzero mean
        reveals errors that all columns share, and their variance reveals independent errors. Their
        sum is never 1, which would hide the offset of an affine function.
    residuals : deque
        A pair for each step in turn: the residual, and the solution of a solve or the input of any
        other step.
    inexact : bool
        Whether any step was iterative, or had a factorization that needs refinement.
    """

    def __init__(self, refinements: int, cache: SolveCache | None, count: int) -> None:
        super().__init__(refinements, cache)
        weights = -1 - np.random.default_rng(0).normal(size=(count, 1))
        self.combination = weights / np.linalg.norm(weights)
        self.residuals: deque[tuple[Array, Array]] = deque()
        self.inexact = False
        self._solves: list[tuple[Solver, Array, Array, bool]] = []

    def solve(self, solver: Solver, load: Array, adjoint: bool = False) -> Array:
        result = super().solve(solver, load, adjoint)
        solution = result @ self.combination
        residual = solver.residual(load @ self.combination, solution, adjoint)
        self.residuals.append((residual, solution))
        self._solves.append((solver, residual, solution, adjoint))
        self.inexact |= not solver.exact
        return result

    def only_rounding(self) -> bool:
        """Tell whether all residuals are rounding errors, which refinement cannot reduce."""
        for solver, residual, solution, adjoint in self._solves:
            larger = np.abs(residual) > _BACKWARD_ERROR * solver.term_sizes(solution, adjoint)
            if any_rank(solver.pencil.comm, larger.any()):
                return False
        return True

    def call(self, function: BlockMap, block: Array, comm: MPI.Intracomm) -> Array:
        """Apply a user's function F, and record F(Σ cⱼ fⱼ) − Σ cⱼ F(fⱼ) as its residual."""
        result, combined = function(block), block @ self.combination
        defect = function(combined) - result @ self.combination
        self.residuals.append((defect, combined))
        error, size = column_norms(comm, defect)[0], column_norms(comm, result).max()
        if error > _ROUNDING * size:
            # An affine function maps zero to the same nonzero result twice. A solver that starts
            # from its last solution also gives a nonzero result, but a smaller one each time.
            first, second = function(np.zeros((len(block), 2))).T[:, :, None]
            offset, change = column_norms(comm, np.hstack([first, first - second]))
            if offset * (1 - self.combination.sum()) > error / 2 and change < 1e-3 * offset:
                raise InputError(
                    "The CallableOperator's function is affine, not linear: it maps zero to a "
                    "function that is not zero, so it has no trace. Make its boundary data, "
                    "sources and initial state zero, or subtract its result for zero."
                )
        if error > _NONLINEAR * size:
            raise InputError(
                f"The CallableOperator's function is not linear: F(f + g) and F(f) + F(g) differ "
                f"by {error / (size or error):.0e} of their size. Linearize it, let it keep no "
                "state from one call to the next, and tighten any solves in it."
            )
        return result

    def approximate(
        self, result: Array, load: Array, error: BlockMap, refinable: bool = False
    ) -> Array:
        combined = load @ self.combination
        self.residuals.append((error(combined), combined))
        self.inexact |= refinable
        return result


class ErrorPass(Pass):
    """A pass that adds each recorded residual at its step.

    Applied to one column of zeros, the plan then gives the error of the recorded combination.
    """

    def __init__(self, recording: RecordingPass) -> None:
        super().__init__()
        self._residuals = recording.residuals
        self._rng = np.random.default_rng(0)
        self._solver_numbers: dict[int, int] = {}  # By id, in the order in which they first act.

    def solve(self, solver: Solver, load: Array, adjoint: bool = False) -> Array:
        residual, solution = self._residuals.popleft()
        # Two matrices round differently, so their errors must not cancel in a difference.
        number = self._solver_numbers.setdefault(id(solver), len(self._solver_numbers))
        residual = residual + (1 + number * _GOLDEN % 1) * solver.rounding_residual(solution)
        # The errors of equal solves cancel in a difference, so add an independent rounding error.
        rounding = np.finfo(float).eps * self._rng.normal()
        return solver.solve(load + residual, adjoint) + rounding * solution

    def call(self, function: BlockMap, block: Array, comm: MPI.Intracomm) -> Array:
        defect, recorded = self._residuals.popleft()
        size, usual = column_norms(comm, np.hstack([block, recorded]))
        if size <= _ROUNDING * usual / 1000:
            return defect
        # Scale the error up to the size of the recorded input, in case the user's function solves
        # to an absolute tolerance.
        scale = (usual or size) / size
        return defect + function(scale * block) / scale

    def approximate(
        self, result: Array, load: Array, error: BlockMap, refinable: bool = False
    ) -> Array:
        # Each approximation gets another factor, so that two errors do not cancel in a difference.
        factor = 2 ** (len(self._residuals) % 7 / 4)
        return result + factor * self._residuals.popleft()[0]
