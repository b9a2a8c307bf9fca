"""log |det(A − zM)| from MUMPS, with one ordering for every z."""

import math

from fem_trace.solvers import settings
from fem_trace.solvers.backends import MatrixBackend
from fem_trace.solvers.pencil import Pencil, System
from fem_trace.spaces.l2 import mesh_of

# Printing, orderings, memory and threads. The user's other options, such as low-rank factors and
# static or null pivots, can change a determinant, and no refinement could mend that.
_HARMLESS = [f"mat_mumps_icntl_{number}" for number in (1, 2, 3, 4, 7, 13, 14, 16, 23, 28, 29)]


def has_determinant(pencil: Pencil) -> bool:
    """Whether the user's options allow a factorization, and MUMPS is there to make it."""
    problem = pencil.problem
    given = settings.given_parameters(problem.parameters, problem.prefix)
    return settings.has_mumps() and settings.is_direct(given) and problem.nullspace is None


class Determinant:
    """A `LogDeterminant`, less its first value so that differences keep their digits.

    Say if every z will lie `above_axis`, with Im z > 0.
    """

    def __init__(self, pencil: Pencil, above_axis: bool = False) -> None:
        problem = pencil.problem
        self._system = System(pencil, shifted=True, complex_shifts=True)
        parameters = settings.direct_parameters(mesh_of(pencil.V), pencil.symmetric)
        if self._system.doubling.active:
            parameters["mat_mumps_icntl_7"] = 7  # Nested dissection is faster on these blocks.
        elif above_axis and pencil.hermitian and not pencil.own_mass:
            # The imaginary part is definite, so no pivot can vanish: skip pivoting and scaling.
            parameters |= {"mat_mumps_cntl_1": 0, "mat_mumps_icntl_8": 0, "mat_mumps_icntl_12": 1}
        given = settings.given_parameters(problem.parameters, problem.prefix)
        parameters |= {key: given[key] for key in _HARMLESS if key in given}
        # Compute the determinant, and drop the factors as they are made.
        parameters |= {"mat_mumps_icntl_33": 1, "mat_mumps_icntl_31": 1}
        self._backend = MatrixBackend(self._system.matrix, parameters, None)
        self._unknowns = pencil.unknowns
        self._origin: int | None = None
        self.factorizations = 0

    def __call__(self, z: complex, factor: float = 1.0) -> float:
        self._system.shift(z, factor)
        self._backend.set_up()
        self.factorizations += 1
        mumps = self._backend.ksp.getPC().getFactorMatrix()
        mantissa = math.hypot(mumps.getMumpsRinfog(12), mumps.getMumpsRinfog(13))
        exponent = mumps.getMumpsInfog(34)
        self._origin = exponent if self._origin is None else self._origin
        logarithm = math.log(mantissa) + (exponent - self._origin) * math.log(2)
        power = self._system.doubling.determinant_power
        return logarithm / power - self._unknowns * math.log(factor)
