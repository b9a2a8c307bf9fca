"""log det(I + F) for a positive chain F of direct solves, from determinants of its block matrix.

That matrix has the determinant Π det A_i · det(I − sF), so log det(I + F) is the change of its
log-determinant from s = 0 to s = −1. The cost does not depend on the rank of F.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np

from fem_trace.core.estimate import Estimate
from fem_trace.estimators.options import Options
from fem_trace.estimators.policy import ExactCost, ExactRoute
from fem_trace.numerics.divided_differences import as_logarithm
from fem_trace.numerics.scalar_function import ScalarFunction
from fem_trace.plans.block_matrix import (
    BlockFactor,
    BlockPencil,
    Step,
    determinant_noise,
    steps_for_function,
)
from fem_trace.plans.discrete_operator import DiscreteOperator
from fem_trace.plans.permutations import SMALL_SPACE
from fem_trace.runtime.collective import collective_errors
from fem_trace.runtime.job import Job
from fem_trace.solvers.determinant import Determinant, recoverable

# The matrix at s = −1 is factorized times each of these numbers, which change only its rounding.
_SCALES = (1.0, 1 + 2**-10 / 3, 1 + 2**-10 / 7)
# The rounding error is taken as this multiple of the range of the three results. The range of three
# normal numbers is below a tenth of their standard deviation in 0.3 % of draws.
_MARGIN = 10


def log_determinant(
    f: ScalarFunction, discrete: DiscreteOperator, options: Options, job: Job
) -> ExactRoute | None:
    """Return the exact route to tr f(F) for f(x) = a · log(1 + b · x), or None if there is none."""
    if not options.allows_formula or discrete.space.dim <= SMALL_SPACE:
        return None
    if not (numbers := as_logarithm(f)):
        return None
    # Only the modulus of a determinant is known, and that would hide an eigenvalue below −1 / b.
    if not (discrete.positive or discrete.plan.positive):
        return None
    with collective_errors(job.comms.across):
        if not (steps := steps_for_function(discrete.plan)):
            return None
    s = -numbers[1] * discrete.plan.chains[0].number.real
    cost = ExactCost((len(_SCALES) + 1) * BlockFactor(steps).cost, has_determinants=True)
    return ExactRoute(partial(_evaluate, steps, s, numbers[0], job.part("log determinant")), cost)


def _evaluate(steps: Sequence[Step], s: float, factor: float, job: Job) -> Estimate:
    """Return factor · log det(I − sT) for the chain T with these steps. The call is collective."""
    if (state := job.load()) is None:
        with recoverable(job.comms.world), collective_errors(job.comms.across):
            pencil, z = BlockPencil.at(steps, s)
            determinant = Determinant(
                pencil,
                steps[0].solver.pencil,
                BlockFactor(steps).size,
                pivoting=pencil.allows_pivoting,
                complex_shifts=False,
                redundant=False,
            )
            at_zero = determinant(0.0)
        values = job.map(lambda scale: determinant(z, scale) - at_zero, _SCALES)
        job.save(state := {"values": np.array(values)})
    value = float(state["values"].mean())
    # The determinant at s = 0 is taken only once, so its rounding error is modelled.
    error = _MARGIN * float(np.ptp(state["values"])) + determinant_noise(steps)
    error += abs(value) * sum(step.solver.accuracy for step in steps)
    return Estimate(factor * value, abs(factor) * error, method="exact")
