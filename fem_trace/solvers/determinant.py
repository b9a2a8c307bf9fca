"""log det(A − zM) from MUMPS, with one symbolic factorization for every z."""

from __future__ import annotations

import cmath
import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from firedrake.petsc import PETSc
from mpi4py import MPI

from fem_trace.core.errors import SingularError, SolveError, option
from fem_trace.solvers import settings
from fem_trace.solvers.backends import MatrixBackend
from fem_trace.solvers.mumps import AUTOMATIC, ORDERING
from fem_trace.solvers.pencil import Pencil
from fem_trace.solvers.sizing import COPIES, FactorSize, groups_for_copies
from fem_trace.solvers.system import Matrices, System
from fem_trace.spaces.l2 import mesh_of
from fem_trace.spaces.scalar_type import COMPLEX

# The user's options that are passed on: printing, orderings, memory and threads. Others, such as
# low-rank factors and static or null pivots, can change a determinant beyond repair.
_HARMLESS = [f"mat_mumps_icntl_{number}" for number in (1, 2, 3, 4, 7, 13, 14, 16, 23, 28, 29)]
# Compute the determinant, and drop the factors as they are made.
_DETERMINANT_ONLY = {"mat_mumps_icntl_33": 1, "mat_mumps_icntl_31": 1}
# Take the pivots as they come: no threshold, no scaling, and no matching of rows to columns.
_NO_PIVOTING = {
    "mat_mumps_cntl_1": 0,
    "mat_mumps_icntl_8": 0,
    "mat_mumps_icntl_12": 1,
    "mat_mumps_icntl_6": 0,
}


def may_factorize(pencil: Pencil) -> bool:
    """Tell whether the user's options allow a factorization, and MUMPS is there to make it."""
    return settings.has_mumps() and settings.is_direct(pencil.problem.given_parameters())


def has_determinant(pencil: Pencil) -> bool:
    """Tell whether det(A − zM) can be used: MUMPS may factorize, and there is no null space."""
    return may_factorize(pencil) and pencil.problem.nullspace is None


def factor_parameters(matrices: Matrices, pencil: Pencil, pivoting: bool) -> dict[str, Any]:
    """Return the options that factorize some matrices on the mesh of `pencil`."""
    parameters = settings.direct_parameters(mesh_of(pencil.V), matrices.symmetric)
    return parameters if pivoting else parameters | _NO_PIVOTING


def _failure(cause: str) -> SolveError:
    return SolveError(
        f"The exact trace needs a determinant, which has failed. Use {option('method', 'auto')} "
        f"with {option('rtol')}, which falls back on sampling. The cause: {cause}"
    )


@contextmanager
def recoverable(world: MPI.Intracomm) -> Iterator[None]:
    """Turn a memory or PETSc error into a `SolveError`, on which method="auto" samples instead.

    In parallel the error is raised unchanged, as other ranks may be waiting in a collective call.
    """
    try:
        yield
    except (MemoryError, PETSc.Error) as error:
        if world.size > 1:
            raise
        raise _failure(f"{type(error).__name__}: {error}") from error


class Determinant:
    """The function z ↦ log |det(A − zM)| + constant, as the `LogDeterminant` protocol requires.

    The binary exponent of the first determinant is subtracted from that of every determinant, so
    that differences of the logarithms lose no digits to a large common term.

    Parameters
    ----------
    matrices : Matrices
        A and M.
    pencil : Pencil
        The problem whose mesh and options apply.
    size : FactorSize
        The expected size of the factor, which decides how many groups of ranks can hold one.
    pivoting : bool
        Whether MUMPS should pivot. That is needless if no diagonal pivot can be too small.
    complex_shifts : bool
        Whether z may be complex.
    redundant : bool
        Whether groups of ranks may each work at a z of their own.

    Attributes
    ----------
    comms : EnsembleComms
        The groups of ranks. A call is collective on one group. Each group has its own additive
        constant, so only `absolute_logarithm` can be compared between groups.
    factorizations : int
        How many determinants this group has taken.
    """

    has_phase = COMPLEX

    def __init__(
        self,
        matrices: Matrices,
        pencil: Pencil,
        size: FactorSize,
        *,
        pivoting: bool,
        complex_shifts: bool,
        redundant: bool,
    ) -> None:
        given = pencil.problem.given_parameters()
        self.comms = groups_for_copies(size, pencil.comm, given if redundant else {COPIES: 1})
        self._system = System(matrices, True, complex_shifts, self.comms)
        parameters = factor_parameters(matrices, pencil, pivoting)
        if self._system.real_equivalent.active:
            # MUMPS then picks nested dissection, which is faster on the 2 × 2 blocks.
            parameters[ORDERING] = AUTOMATIC
        parameters |= {key: given[key] for key in _HARMLESS if key in given} | _DETERMINANT_ONLY
        self._backend = MatrixBackend(self._system.matrix, parameters, None)
        self._unknowns = matrices.unknowns
        self._first_exponent: int | None = None
        self.factorizations = 0

    @classmethod
    def of(cls, pencil: Pencil, above_axis: bool = False) -> Determinant:
        """Build the determinant of a form's pencil. With `above_axis`, every z has Im z > 0."""
        dimension = mesh_of(pencil.V).topological_dimension
        size = FactorSize.guess(pencil.parts[0], dimension, pencil.symmetric)
        if not COMPLEX:  # The real equivalent has twice the unknowns.
            size = FactorSize(4 * size.entries, 8 * size.flops)
        # If the imaginary part is definite, no pivot can vanish.
        definite = COMPLEX and above_axis and pencil.hermitian and not pencil.user_mass
        return cls(
            pencil, pencil, size, pivoting=not definite, complex_shifts=True, redundant=above_axis
        )

    def __call__(self, z: complex, scale: float = 1.0) -> float:
        return self.logarithm(z, scale).real

    def logarithm(self, z: complex, scale: float = 1.0) -> complex:
        """Return log det(A − zM), up to a real constant that is the same for every z.

        The matrix is factorized times `scale`, which changes only the rounding errors. The
        imaginary part of the result, which is the phase, is 0 if PETSc is real.
        """
        mantissa, exponent = self._factorize(z, scale)
        if self._first_exponent is None:
            self._first_exponent = exponent
        logarithm = self._logarithm_of(mantissa, exponent - self._first_exponent)
        return logarithm - self._unknowns * math.log(scale)

    def absolute_logarithm(self, z: complex) -> complex:
        """Return log det(A − zM) itself. It is less precise than `logarithm`."""
        return self._logarithm_of(*self._factorize(z, 1.0))

    def _logarithm_of(self, mantissa: complex, exponent: int) -> complex:
        log_modulus = math.log(abs(mantissa)) + exponent * math.log(2)
        power = self._system.real_equivalent.determinant_power
        return complex(log_modulus / power, cmath.phase(mantissa) if COMPLEX else 0)

    def _factorize(self, z: complex, scale: float) -> tuple[complex, int]:
        """Return the mantissa and the binary exponent of the PETSc matrix's determinant."""
        self._system.shift(z, scale)
        try:
            self._backend.set_up()
        except SingularError:
            raise _failure("A pivot is zero.") from None
        except SolveError as error:
            raise _failure(error.marked) from error
        self.factorizations += 1
        factor = self._backend.ksp.getPC().getFactorMatrix()
        mantissa = complex(factor.getMumpsRinfog(12), factor.getMumpsRinfog(13))
        if not 0 < abs(mantissa) < math.inf:
            raise _failure(f"MUMPS gives it as {mantissa}.")
        return mantissa, factor.getMumpsInfog(34)
