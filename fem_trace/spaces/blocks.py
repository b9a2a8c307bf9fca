"""Pass blocks, which are NumPy arrays of columns, to and from PETSc matrices and Functions.

Each rank holds its own rows of a block. A column-major block is wrapped as a dense PETSc matrix
without a copy, so that one call multiplies or solves all of its columns. Every function that takes
a matrix or a communicator is collective, except for `rows_of`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import firedrake as fd
import numpy as np
from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import PETSc
from mpi4py import MPI
from scipy import linalg, sparse

from fem_trace.core.quasimatrix import Array, blocks
from fem_trace.runtime.collective import any_rank
from fem_trace.spaces.scalar_type import COMPLEX, SCALAR, in_parts, require_complex

# PETSc and MUMPS count the entries of a block, on all ranks together, in a 32-bit integer.
MAX_ENTRIES = 2**31 - 1
# In `symmetries`, the real or imaginary parts of a row may differ by _PART_TOLERANCE times their
# own size, plus _ROW_ROUNDING times the size of the whole row.
_PART_TOLERANCE = 1e-11
_ROW_ROUNDING = 1e-13


def within_index_limit(
    function: Callable[[Array], Array], matrix: PETSc.Mat, block: Array
) -> Array:
    """Apply a product or a solve with `matrix` to as many columns at a time as PETSc can index."""
    width = max(MAX_ENTRIES // max(*matrix.getSize(), 1), 1)
    if block.shape[1] <= width:
        return function(block)
    results = [function(block[:, part]) for part in blocks(block.shape[1], width)]
    return np.concatenate([result.T for result in results]).T  # Column-major, like its parts.


def through_dense(
    action: Callable[[PETSc.Mat, PETSc.Mat], object],
    matrix: PETSc.Mat,
    block: Array,
    transposed: bool = False,
) -> Array:
    """Call `action(B, X)` with the block as the dense PETSc matrix B, and return X as an array.

    B and X are distributed as in X = matrix · B, or if `transposed` as in X = matrixᵀ · B.
    """
    block = np.asfortranarray(block, SCALAR)
    rows, columns = _sizes(matrix, transposed)
    result = np.empty((rows[0], block.shape[1]), SCALAR, order="F")
    dense = [
        PETSc.Mat().createDense((sizes, (PETSc.DECIDE, block.shape[1])), array=a, comm=matrix.comm)
        for sizes, a in ((columns, block), (rows, result))
    ]
    try:
        action(*dense)
    finally:
        for item in dense:
            item.destroy()
    return result


def _sizes(matrix: PETSc.Mat, transposed: bool) -> tuple[tuple[int, int], tuple[int, int]]:
    """Return the (local, global) numbers of rows and of columns of a matrix or its transpose."""
    rows, columns = matrix.getSizes()
    return (columns, rows) if transposed else (rows, columns)


def multiply(matrix: PETSc.Mat, block: Array, real: bool = True, adjoint: bool = False) -> Array:
    """Return matrix · block, or matrixᴴ · block. Pass `real=False` if the matrix may be complex."""
    if 0 in (block.shape[1], *matrix.getSize()):
        (local_rows, _), _ = _sizes(matrix, adjoint)
        return np.zeros((local_rows, block.shape[1]), block.dtype)
    action = matrix.transposeMatMult if adjoint else matrix.matMult

    def product(columns: Array) -> Array:
        return through_dense(action, matrix, columns, adjoint)

    def times(block: Array) -> Array:
        return in_parts(lambda part: within_index_limit(product, matrix, part), block, real)

    return times(block.conj()).conj() if adjoint and not real else times(block)


@contextmanager
def conjugated(block: Array) -> Iterator[Array]:
    """Yield the complex conjugate of a block. To spare a copy, it may borrow the block's memory."""
    if np.isrealobj(block) or not block.flags.writeable:
        yield block.conj()
        return
    try:
        yield np.conjugate(block, out=block)
    finally:
        np.conjugate(block, out=block)


def rows_of(matrix: PETSc.Mat) -> sparse.csr_array:
    """Return a copy of this rank's rows of a matrix, with global column indices."""
    starts, columns, values = matrix.getValuesCSR()
    return sparse.csr_array((values, columns, starts), (len(starts) - 1, matrix.size[1]))


def from_rows(rows: sparse.csr_array, sizes: tuple, comm: MPI.Intracomm) -> PETSc.Mat:
    """Build a PETSc matrix from each rank's rows. `sizes` are as `Mat.getSizes` returns them."""
    rows.sort_indices()
    pattern = [part.astype(PETSc.IntType, copy=False) for part in (rows.indptr, rows.indices)]
    return PETSc.Mat().createAIJ(sizes, csr=(*pattern, np.asarray(rows.data, SCALAR)), comm=comm)


def column_one_norms(matrix: PETSc.Mat) -> Array:
    """Return the 1-norm of each of the matrix's columns that this rank owns."""
    own = np.asarray(abs(rows_of(matrix)).sum(axis=0), float)
    sizes = matrix.createVecRight()
    used = np.flatnonzero(own).astype(PETSc.IntType)
    sizes.set(0.0)
    sizes.setValues(used, own[used], PETSc.InsertMode.ADD_VALUES)
    sizes.assemble()
    return sizes.array_r.real.copy()


def mark_symmetric(matrix: PETSc.Mat) -> None:
    """Tell PETSc that a matrix is symmetric, and stays so when its values change."""
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    matrix.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)


def column_norms(comm: MPI.Intracomm, block: Array) -> Array:
    """Return the Euclidean norm of each column of a distributed block, safe from underflow."""
    own = np.array([linalg.norm(column, check_finite=False) for column in block.T])
    return np.hypot.reduce(comm.allgather(own), axis=0)


def symmetries(comm: MPI.Intracomm, forward: Array, backward: Array) -> tuple[bool, bool]:
    """Tell whether A is symmetric and whether it is Hermitian, from A·X and Aᴴ·X for a real X.

    Real and imaginary parts are compared separately and row by row. So a weak absorption term, or
    a region with small coefficients, is not taken for the rounding error of something larger.
    """
    rounding = _ROW_ROUNDING * np.abs(forward).max(axis=1, keepdims=True)

    def equal(first: Array, second: Array) -> bool:
        allowed = _PART_TOLERANCE * np.abs(first).max(axis=1, keepdims=True) + rounding
        return not any_rank(comm, (np.abs(first - second) > allowed).any())

    if not equal(forward.real, backward.real):
        return False, False
    return equal(forward.imag, -backward.imag), equal(forward.imag, backward.imag)


def values_of(function: fd.Function | fd.Cofunction) -> Array:
    """Copy this rank's unknowns out of a Function or Cofunction, in the order of matrix rows."""
    with function.dat.vec_ro as vector:
        return vector.array_r.copy()


def set_values(function: fd.Function | fd.Cofunction, values: Array) -> None:
    """Overwrite this rank's unknowns, given in the order of `values_of`."""
    with function.dat.vec_wo as vector:
        vector.array[:] = values


def to_function(V: WithGeometry, values: Array) -> fd.Function:
    """Return a new Function on V with these coefficients. Collective."""
    if not COMPLEX and any_rank(V.comm, values.imag.any()):
        require_complex("A complex Function", "Take the operator's trace, which needs none")
    function = fd.Function(V)
    set_values(function, values if COMPLEX else values.real)
    return function


def by_columns(function: Callable[[Array], Array], block: Array) -> Array:
    """Apply a function of one vector to each column of a block."""
    return np.array([function(column) for column in block.T]).T
