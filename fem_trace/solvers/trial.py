"""A solver's trial on random loads: its error, the refinement it needs, and whether it is singular.

A singular matrix seldom gives an exactly zero pivot, but it cannot hide from iterative refinement:
either the corrections or the residual will not shrink.
"""

from __future__ import annotations

from typing import Protocol

import numpy as np
from mpi4py import MPI

from fem_trace.core.errors import SingularError, SolveError
from fem_trace.core.quasimatrix import Array
from fem_trace.solvers.backends import SINGULAR
from fem_trace.spaces.blocks import column_norms

# A solve that is stable and yet has a larger relative error stands for a singular matrix.
_SINGULAR_ERROR = 1e-4
_MET = 1e-3  # The share of a load that may be left in the residual, beyond rounding.
_MAX_STEPS = 30


class Tried(Protocol):
    direct: bool

    def once(self, load: Array, adjoint: bool = False) -> Array: ...

    def residual(self, load: Array, solution: Array, adjoint: bool = False) -> Array: ...

    def terms(self, solution: Array, adjoint: bool = False) -> Array: ...


def try_out(solver: Tried, load: Array, goal: float, comm: MPI.Intracomm) -> tuple[int, float]:
    """The steps of refinement that bring a solve's relative error to `goal`, and that error."""

    def ratio(small: Array, large: Array) -> float:
        top, bottom = (column_norms(comm, item).max() for item in (small, large))
        return float(top / bottom) if bottom else float(bool(top))

    solution, errors, unmet = solver.once(load), list[float](), list[float]()
    while True:
        residual = solver.residual(load, solution)
        # A factorization's residual is as random as the load, so a tiny one tells the error.
        if solver.direct and not errors and (error := ratio(residual, load)) < 1e-11:
            return 0, error
        terms = solver.terms(np.abs(solution).max(axis=1, keepdims=True))
        stable = ratio(residual, terms) < 1e-13
        unmet.append(ratio(np.maximum(np.abs(residual) - 1e-10 * terms, 0), load))
        if errors and errors[-1] <= goal and unmet[-1] < _MET:
            break
        correction = solver.once(residual)
        errors.append(ratio(correction, solution))
        if unmet[-1] < _MET and (errors[-1] <= goal or stable):
            break
        if errors[-1] <= goal:
            shrinking = len(unmet) < 3 or unmet[-1] < unmet[-3] / 2
        else:
            shrinking = len(errors) < 2 or errors[-1] < errors[-2] / 2
        if not shrinking or len(errors) > _MAX_STEPS:
            break
        solution = solution + correction

    error, met = errors[-1], unmet[-1] < _MET
    sets_load_aside = not met and error < _SINGULAR_ERROR
    if sets_load_aside or (solver.direct and stable and not error < _SINGULAR_ERROR):
        raise SingularError(SINGULAR)
    if not (met and error < 0.05):
        raise SolveError(
            f"The solver reports success, but its solutions are wrong by {error:.0e} of their "
            "size, and refinement does not mend them. Tighten solver_parameters. If the form "
            "has a null space, pass nullspace=."
        )
    steps = next((i for i, error in enumerate(errors) if error <= goal), len(errors) - 1)
    return steps, errors[steps]
