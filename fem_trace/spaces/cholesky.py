"""Cholesky factors of Hermitian forms, to prove a form positive and to draw noise from it.

A broken space has the same elements as the original, with no continuity between cells. On it, a
form without integrals over interior facets has one small block for each cell. So its factor takes
no communication and has no fill (Croci, Giles, Rognes and Farrell, 2018).
"""

from __future__ import annotations

import firedrake as fd
import numpy as np
import ufl
from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import PETSc
from scipy import sparse
from scipy.sparse.linalg import splu

from fem_trace.core.quasimatrix import Array
from fem_trace.runtime.collective import any_rank
from fem_trace.spaces.blocks import column_norms, multiply, rows_of
from fem_trace.spaces.interpolation import Interpolation
from fem_trace.spaces.l2 import assemble_matrix

# A matrix with at most this many nonzero entries is gathered, and factorized whole on each rank.
_GATHERED = 500_000
_ROUNDING = 1e-12  # The relative size up to which an entry or a residual is a rounding error.
# A definite matrix must keep this fraction of each diagonal entry as its pivot. Below it, about
# half of the digits have cancelled, and the matrix is taken to be singular.
_LEAST_PIVOT = 1e-8


class CholeskyFactor:
    """A factor R of a form's matrix R Rᴴ, which is the covariance of R z for standard normal z.

    R is PᵀL, where P embeds the form's space in the broken space, and L is the cellwise factor.

    Attributes
    ----------
    form, broken : Form
        The form, and the same form on the broken space.
    factor : sparse array
        This rank's block of L.
    columns : int
        The number of columns of that block, which is the number of entries of z on this rank.
    """

    def __init__(self, factor: sparse.csr_array, form: ufl.Form, broken: ufl.Form) -> None:
        V, broken_space = (item.arguments()[0].function_space() for item in (form, broken))
        self.form, self.broken = form, broken
        self.factor, self.columns = factor, factor.shape[1]
        self._embedding = Interpolation(V, broken_space)

    def __call__(self, noise: Array) -> Array:
        """Return the loads R · noise. Collective."""
        return self._embedding(self.factor @ noise, transpose=True)

    def adjoint(self, block: Array) -> Array:
        """Return Rᴴ times a block of coefficients. Collective."""
        return self.factor.T.conj() @ self._embedding(block)


def is_semidefinite(matrix: PETSc.Mat, form: ufl.Form | None) -> bool:
    """Return whether a factorization proves a Hermitian matrix positive semidefinite. Collective.

    A small matrix is factorized whole. A large one is tested cell by cell through its `form`,
    which is sufficient but not necessary, so False proves nothing.
    """
    comm, rows = matrix.comm.tompi4py(), _local_rows(matrix)
    if comm.allreduce(rows.nnz) <= _GATHERED:
        return _cholesky(sparse.vstack(comm.allgather(rows), "csr"), semidefinite=True) is not None
    broken = None if form is None else _broken_form(form)
    if broken is None:
        return False
    return not any_rank(comm, _cholesky(_diagonal_block(broken), semidefinite=True) is None)


def cellwise_cholesky(matrix: PETSc.Mat, form: ufl.Form) -> CholeskyFactor | None:
    """Factorize a form cell by cell, given its assembled `matrix`. Collective.

    Return None unless each cell's block is positive definite, apart from rows that are zero.
    """
    if (broken := _broken_form(form)) is None:
        return None
    V = form.arguments()[0].function_space()
    factor = _cholesky(_diagonal_block(broken), semidefinite=False)
    if any_rank(V.comm, factor is None):
        return None
    try:
        root = CholeskyFactor(factor, form, broken)
    except NotImplementedError:  # Firedrake cannot interpolate into every element.
        return None
    # Check on a random vector that R Rᴴ is the matrix.
    block = np.random.default_rng(V.comm.rank).standard_normal((matrix.getLocalSize()[0], 1))
    image = multiply(matrix, block, real=False)
    residual, norm = column_norms(V.comm, np.hstack([root(root.adjoint(block)) - image, image]))
    return root if residual <= _ROUNDING * norm else None


def _broken_form(form: ufl.Form) -> ufl.Form | None:
    """Return a form on the broken space, or None if it has no such space or couples cells."""
    if any(item.integral_type().startswith("interior") for item in form.integrals()):
        return None
    V = form.arguments()[0].function_space()
    try:
        parts: list[WithGeometry] = [part.collapse().broken_space() for part in V.subspaces]
    except NotImplementedError:  # Firedrake has no broken elements on hexahedra.
        return None
    broken_space = fd.MixedFunctionSpace(parts) if len(parts) > 1 else parts[0]
    return ufl.replace(
        form, {old: fd.Argument(broken_space, old.number()) for old in form.arguments()}
    )


def _local_rows(matrix: PETSc.Mat) -> sparse.csr_array:
    """Return this rank's rows of a matrix without stored zeros, and real if they can be."""
    rows = rows_of(matrix)
    rows = rows if rows.data.imag.any() else rows.real
    rows.eliminate_zeros()
    return rows


def _diagonal_block(form: ufl.Form) -> sparse.csr_array:
    """Assemble a form, and return the diagonal block of the unknowns that this rank owns."""
    matrix = assemble_matrix(form)
    return _local_rows(matrix)[:, slice(*matrix.getOwnershipRange())]


def _cholesky(matrix: sparse.csr_array, semidefinite: bool) -> sparse.csr_array | None:
    """Return R with R Rᴴ = matrix, or None if the Hermitian matrix is not positive. Serial.

    A row that is zero up to rounding gets no column in R, and the rest must be definite. If
    `semidefinite` is true, the diagonal is first raised by a rounding error, so that a singular
    matrix passes.
    """
    diagonal = matrix.diagonal().real
    # A row is measured against its neighbours, not against a far region with other coefficients.
    nearby = np.zeros(len(diagonal))
    entries = matrix.tocoo()
    np.maximum.at(nearby, entries.row, np.abs(diagonal[entries.col]))
    if semidefinite:
        # An entry between two zeros of the diagonal makes the matrix indefinite.
        if (nearby[entries.row] == 0).any():
            return None
        kept = np.flatnonzero(nearby)
        matrix = matrix + sparse.diags_array(_ROUNDING * nearby)
    else:
        kept = np.flatnonzero(np.abs(diagonal) > _ROUNDING * nearby)
    selection = sparse.eye_array(len(diagonal), format="csc")[:, kept]
    if not len(kept):
        return selection.tocsr()
    matrix = (selection.T @ matrix @ selection).tocsc()
    # SciPy has no sparse Cholesky. An LU that pivots only on the diagonal is L D Lᴴ.
    try:
        lu = splu(matrix, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True, "Equil": False})
    except RuntimeError:
        return None
    pivots = lu.U.diagonal().real
    least = 0 if semidefinite else _LEAST_PIVOT * np.abs(matrix.diagonal())
    if (lu.perm_r != lu.perm_c).any() or not (pivots[lu.perm_r] > least).all():
        return None
    return (selection @ (lu.L @ sparse.diags_array(np.sqrt(pivots))).tocsr()[lu.perm_r]).tocsr()
