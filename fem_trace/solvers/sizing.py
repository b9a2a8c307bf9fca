"""The size of a sparse factor: whether it fits in memory, and how many copies of it do."""

from __future__ import annotations

import math
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

from firedrake.petsc import PETSc
from mpi4py import MPI

from fem_trace.core.checks import whole_number
from fem_trace.core.errors import InputError, SolveError
from fem_trace.runtime import memory
from fem_trace.runtime.ensemble import EnsembleComms
from fem_trace.solvers import mumps
from fem_trace.solvers.backends import MatrixBackend
from fem_trace.spaces.scalar_type import SCALAR

COPIES = "pc_redundant_number"
# Copies of a factor may take this fraction of the free memory. The estimator's vectors and other
# factors need the rest.
_FOR_COPIES = 0.3
_SMALL = 2**28  # A factor of fewer bytes is taken to fit.
# With nested dissection, a factor has about _FILL_2D · log₂ n or _FILL_3D · n^⅓ times as many
# entries as its matrix. The growth rates are from theory. The constants give only a rough scale.
_FILL_2D, _FILL_3D = 0.35, 0.7


class FactorSize(NamedTuple):
    """The entries of a factor, the operations that compute it, and the memory for each entry."""

    entries: float
    flops: float
    bytes_per_entry: float = 1.7 * SCALAR.itemsize  # With MUMPS' work space.

    @property
    def bytes(self) -> float:
        return self.bytes_per_entry * self.entries

    @classmethod
    def guess(cls, matrix: PETSc.Mat, dimension: int, symmetric: bool) -> FactorSize:
        """Guess the size as for nested dissection of a compact mesh. A slender one needs less."""
        stored = matrix.getInfo()["nz_used"] * (1 if symmetric else 2)
        return cls.by_dissection(matrix.size[0], stored, dimension)

    @classmethod
    def by_dissection(cls, rows: float, stored: float, dimension: int) -> FactorSize:
        """Guess the size for a matrix with this many rows and `stored` entries."""
        n = max(rows, 2)
        fill = {2: _FILL_2D * math.log2(n), 3: _FILL_3D * n ** (1 / 3)}.get(dimension, 1)
        separator = max(n ** (1 - 1 / max(dimension, 1)), 10)
        return cls(stored * fill, stored * fill * separator)

    @classmethod
    def analysed(cls, factor: PETSc.Mat) -> FactorSize:
        """Read the size from MUMPS' symbolic analysis."""
        entries = factor.getMumpsInfog(20)  # A negative number counts millions.
        return cls(entries if entries >= 0 else -1e6 * entries, factor.getMumpsRinfog(1))


def expected_size(
    matrix: PETSc.Mat, dimension: int, symmetric: bool, parameters: Mapping[str, Any]
) -> FactorSize:
    """Guess a factor's size, and ask MUMPS if the guess nears the free memory. Collective."""
    size, comm = FactorSize.guess(matrix, dimension, symmetric), matrix.comm.tompi4py()
    if parameters.get("pc_factor_mat_solver_type") != "mumps" or size.bytes < _SMALL:
        return size
    if size.bytes < _FOR_COPIES * comm.size * memory.bytes_per_rank(comm, free=True, crowded=True):
        return size
    return _analyse(matrix, parameters) or size


def _analyse(matrix: PETSc.Mat, parameters: Mapping[str, Any]) -> FactorSize | None:
    """Run MUMPS' analysis alone. If that fails, the factorization will too, and will say why."""
    # With one megabyte to work in, MUMPS stops after its analysis. What a user's larger margin
    # adds is allocated but not written to, so it does not count against the free memory.
    starved = {**parameters, "mat_mumps_icntl_23": 1, mumps.MARGIN: mumps.FIRST_MARGIN}
    backend = MatrixBackend(matrix, starved, None)
    with suppress(SolveError):
        backend.set_up()
    size, factor = None, backend.factor
    if factor and factor.getMumpsInfog(20):
        size = FactorSize.analysed(factor)
        size = size._replace(bytes_per_entry=1e6 * factor.getMumpsInfog(17) / size.entries)
    backend.ksp.destroy()
    return size


def require_room(size: FactorSize, comm: MPI.Intracomm) -> None:
    """Refuse a factorization that needs more than the free memory. The call is collective."""
    if size.bytes <= _SMALL:
        return
    if size.bytes > (room := comm.size * memory.bytes_per_rank(comm, free=True, crowded=False)):
        raise SolveError(
            f"The factorization needs about {size.bytes / 2**30:.3g} GiB, and {room / 2**30:.3g} "
            f"GiB are free. {mumps.LESS_MEMORY} {{'pc_type': 'lu'}} skips this check."
        )


def groups_for_copies(
    size: FactorSize, comm: MPI.Intracomm, given: Mapping[str, Any]
) -> EnsembleComms:
    """Split the ranks into as many groups as can each hold a factor, or as the user asks for."""
    if COPIES in given:
        count = given[COPIES]
        count = whole_number(COPIES, int(count) if str(count).isdigit() else count, 1)
        if comm.size % (count := min(count, comm.size)):
            raise InputError(f"{COPIES} must divide the mesh's {comm.size} ranks, not be {count}.")
        return EnsembleComms.split(comm, count)
    if comm.size == 1:
        return EnsembleComms(comm)
    room = _FOR_COPIES * memory.bytes_per_rank(comm, free=True, crowded=True)
    divisors = (ranks for ranks in range(1, comm.size) if comm.size % ranks == 0)
    group_size = next((ranks for ranks in divisors if size.bytes / ranks <= room), comm.size)
    return EnsembleComms.split(comm, comm.size // group_size)
