"""Passes through a plan that perturb each inexact step by about its own error.

The difference between a perturbed result and a plain one shows how much of that error reaches it.
"""

from __future__ import annotations

import numpy as np

from fem_trace.core.quasimatrix import Array
from fem_trace.plans.discrete_operator import DiscreteOperator
from fem_trace.plans.fields import Fields
from fem_trace.plans.passes import BlockMap, Pass, SolveCache
from fem_trace.solvers.solver import Solver
from fem_trace.spaces.blocks import column_norms


class PerturbedSolves(Pass):
    """A pass in which each solve is refined once more, and its matrix is rounded differently."""

    def __init__(self, refinements: int, cache: SolveCache) -> None:
        super().__init__(refinements + 1, cache)
        self._order: dict[int, int] = {}  # The solvers by their id, numbered as they first act.

    def solve(self, solver: Solver, load: Array, adjoint: bool = False) -> Array:
        result = super().solve(solver, load, adjoint)
        # Each matrix gets a factor of its own, so that the roundings of two do not cancel.
        factor = 1 + 1 / self._order.setdefault(id(solver), len(self._order) + 1)
        return result + factor * solver.solve(solver.rounding_residual(result), adjoint)


class _PerturbedApproximations(Pass):
    """A pass that adds to each approximation of an operator's function its estimated error."""

    def approximate(
        self, result: Array, load: Array, error: BlockMap, refinable: bool = False
    ) -> Array:
        return result + error(load)


def approximation_error(discrete: DiscreteOperator) -> float:
    """Return the largest relative error that approximating a function leaves in a term.

    Each term is compared with its own size, since the terms may cancel where their derivatives do
    not. The errors of all eigenvalues are taken to add up, as they may in a trace.
    """
    space, refinements = discrete.space, discrete.solve_error.refinements
    column = np.random.default_rng(space.comm.rank).standard_normal((len(space.rows), 1))
    given = Fields.of(discrete.V, space.extend(column), is_load=discrete.loaded)
    worst = 0.0
    for chain in discrete.core.chains:
        term = discrete.core.with_chains([chain])
        if any(link.approximate for link in term.leaves()):
            runs = Pass(refinements), _PerturbedApproximations(refinements)
            plain, off = (space.restrict(term.apply(given, run).coefficients(run)) for run in runs)
            error, size = column_norms(space.comm, np.hstack([off - plain, plain]))
            if error:
                worst = max(worst, np.sqrt(space.dim) * error / max(size, error))
    return worst
