"""Blocks of columns as PETSc sees them. A block and its dense matrix share their memory."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import PETSc
from mpi4py import MPI
from scipy import linalg

from fem_trace.core.quasimatrix import Array
from fem_trace.runtime.parallel import anywhere
from fem_trace.spaces.scalars import COMPLEX, SCALAR, in_parts, require_complex


def through_dense(
    action: Callable[[Any, Any], Any], matrix: PETSc.Mat, block: Array, transposed: bool = False
) -> Array:
    """X from action(B, X), on dense matrices laid out as in X = matrix · B, or matrixᵀ · B."""
    block, (rows, columns) = (
        np.asfortranarray(block, SCALAR),
        matrix.getSizes()[:: -1 if transposed else 1],
    )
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


def multiply(matrix: PETSc.Mat, block: Array, real: bool = True, adjoint: bool = False) -> Array:
    """matrix · block, or matrixᴴ · block. Say if the matrix is not `real`."""
    sizes = matrix.getSizes()[:: -1 if adjoint else 1]
    if 0 in (block.shape[1], *matrix.getSize()):
        return np.zeros((sizes[0][0], block.shape[1]), block.dtype)
    action = matrix.transposeMatMult if adjoint else matrix.matMult

    def times(block: Array) -> Array:
        return in_parts(lambda part: through_dense(action, matrix, part, adjoint), block, real)

    return times(block.conj()).conj() if adjoint and not real else times(block)


def column_norms(comm: MPI.Intracomm, block: Array) -> Array:
    """The Euclidean norms, safe from underflow."""
    own = np.array([linalg.norm(column, check_finite=False) for column in block.T])
    return np.hypot.reduce(comm.allgather(own), axis=0)


def symmetries(comm: MPI.Intracomm, forward: Array, backward: Array) -> tuple[bool, bool]:
    """Whether A is symmetric, and Hermitian, from A and Aᴴ times one real block.

    Each row's real and imaginary parts are held against their own sizes.
    """
    rounding = 1e-13 * np.abs(forward).max(axis=1, keepdims=True)

    def equal(first: Array, second: Array) -> bool:
        allowed = 1e-11 * np.abs(first).max(axis=1, keepdims=True) + rounding
        return not anywhere(comm, (np.abs(first - second) > allowed).any())

    real = equal(forward.real, backward.real)
    return real and equal(forward.imag, -backward.imag), real and equal(forward.imag, backward.imag)


def values_of(function: fd.Function | fd.Cofunction) -> Array:
    """This rank's unknowns of a Function or Cofunction, in the order of an assembled matrix."""
    with function.dat.vec_ro as vector:
        return vector.array_r.copy()


def set_values(function: fd.Function | fd.Cofunction, values: Array) -> None:
    with function.dat.vec_wo as vector:
        vector.array[:] = values


def to_function(V: WithGeometry, values: Array) -> fd.Function:
    if not COMPLEX and anywhere(V.comm, values.imag.any()):
        require_complex("A complex Function", "Take the operator's trace, which needs none")
    function = fd.Function(V)
    set_values(function, values if COMPLEX else values.real)
    return function


def by_columns(function: Callable[[Array], Array], block: Array) -> Array:
    """Apply a function of one column to each."""
    return np.array([function(column) for column in block.T]).T
