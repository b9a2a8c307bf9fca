"""Check a user's bilinear form, assemble it, and find the properties of its matrix.

`FormAssembler` holds the form and reassembles it when its data change. Each assembly gives an
`AssembledForm`, which finds out on demand whether the matrix is Hermitian or positive.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
import ufl
from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import PETSc
from ufl.algorithms.check_arities import ArityMismatch, check_integrand_arity
from ufl.algorithms.compute_form_data import preprocess_form

from fem_trace.core.errors import InputTypeError
from fem_trace.core.quasimatrix import Array
from fem_trace.runtime.collective import any_rank
from fem_trace.spaces.blocks import multiply, rows_of, symmetries
from fem_trace.spaces.cholesky import CholeskyFactor, cellwise_cholesky, is_semidefinite
from fem_trace.spaces.dependencies import DependencyCache
from fem_trace.spaces.l2 import L2, assemble_matrix, check_space, is_point_space, mesh_of
from fem_trace.spaces.regions import check_measure_tags
from fem_trace.spaces.scalar_type import COMPLEX, require_compilable

# A diagonal entry below minus this fraction of the largest is negative beyond rounding.
_NEGATIVE = 1e-10
# A basis function that vanishes on a facet is tabulated there as about 1e-17. So an entry of a
# facet integral counts as zero up to this fraction of the largest in its column.
_FACET_ROUNDING = 1e-14


def spaces_of(form: ufl.Form) -> tuple[WithGeometry, WithGeometry]:
    """Return the trial and the test space of a bilinear form, and refuse any other input."""
    remedy = "Write it with one TrialFunction and one TestFunction, as in inner(u, v) * dx."
    if not isinstance(form, ufl.Form):
        hint = " Is the measure missing?" if isinstance(form, ufl.core.expr.Expr) else ""
        raise InputTypeError(
            f"The form must be a bilinear UFL form, not {type(form).__name__}.{hint} {remedy}"
        )
    try:
        arguments = form.arguments()
    except ValueError as error:
        raise InputTypeError(f"The form is not bilinear on one space. {remedy}") from error
    if len(arguments) != 2:
        raise InputTypeError(f"The form is not bilinear: its rank is {len(arguments)}. {remedy}")
    test, trial = (argument.function_space() for argument in arguments)
    for V in (trial, test):
        check_space(V, points=True)
    require_compilable("The form", form)
    try:
        for integral in preprocess_form(form, COMPLEX).integrals():
            check_integrand_arity(integral.integrand(), arguments, COMPLEX)
    except ArityMismatch as error:
        if COMPLEX:
            remedy += " The test function must be conjugated, which only inner() does."
        raise InputTypeError(f"The form is not bilinear. {remedy}") from error
    check_measure_tags(form)
    return trial, test


class AssembledForm:
    """A sparse matrix that maps coefficients in `domain` to loads in `codomain`.

    `form` is the form that it was assembled from, if there is one. The methods are collective, and
    so is the first use of each property.
    """

    def __init__(
        self,
        matrix: PETSc.Mat,
        domain: WithGeometry,
        codomain: WithGeometry,
        form: ufl.Form | None = None,
    ) -> None:
        self.matrix, self.domain, self.codomain, self.form = matrix, domain, codomain, form
        self.real = not any_rank(domain.comm, COMPLEX and matrix.getValuesCSR()[2].imag.any())

    def times(self, block: Array, adjoint: bool = False) -> Array:
        """Return the product of the matrix, or of its adjoint, with a block of columns."""
        return multiply(self.matrix, block, self.real, adjoint and not self.hermitian)

    def as_matrix(self, adjoint: bool) -> PETSc.Mat:
        """Return the PETSc matrix or its adjoint, which is built anew unless the two are equal."""
        flipped = adjoint and not self.hermitian
        return self.matrix.hermitianTranspose(PETSc.Mat()) if flipped else self.matrix

    @cached_property
    def hermitian(self) -> bool:
        """Whether the matrix and its adjoint agree, up to rounding, on three random vectors."""
        if self.domain != self.codomain:
            return False
        comm, rows = self.domain.comm, self.matrix.getLocalSize()[0]
        block = np.random.default_rng(comm.rank).standard_normal((3, rows)).T
        products = (multiply(self.matrix, block, self.real, adjoint) for adjoint in (False, True))
        return symmetries(comm, *products)[1]

    @cached_property
    def positive(self) -> bool:
        """Whether a factorization proves the matrix positive semidefinite."""
        return self._may_be_positive and is_semidefinite(self.matrix, self.form)

    @cached_property
    def _may_be_positive(self) -> bool:
        """Whether the matrix is Hermitian with no negative diagonal entry: a cheap first test."""
        if not self.hermitian:
            return False
        diagonal = self.matrix.getDiagonal()
        least = -_NEGATIVE * diagonal.norm(PETSc.NormType.INFINITY)
        return not any_rank(self.domain.comm, (diagonal.array_r.real < least).any())

    @cached_property
    def root(self) -> CholeskyFactor | None:
        """The factor R with R Rᴴ = matrix, or None if the form is not definite cell by cell."""
        if self.form is None or not self._may_be_positive or is_point_space(self.domain):
            return None
        return cellwise_cholesky(self.matrix, self.form)

    def touched(self, adjoint: bool = False) -> Array:
        """Return a mask of the nonzero columns of the matrix, or of its adjoint, on this rank."""
        columns, rows = self._nonzero_columns_and_rows
        return rows if adjoint else columns

    @cached_property
    def _nonzero_columns_and_rows(self) -> tuple[Array, Array]:
        """Masks of the nonzero columns and rows, found from products with random vectors."""
        rng = np.random.default_rng(0)
        left, right = (rng.standard_normal((size, 1)) for size in self.matrix.getLocalSize())
        columns = multiply(self.matrix, left, self.real, adjoint=True)[:, 0] != 0
        rows = multiply(self.matrix, right, self.real, adjoint=False)[:, 0] != 0
        return columns, rows

    @cached_property
    def space(self) -> L2:
        """The space whose inner product is this Hermitian matrix, on its nonzero columns."""
        return L2(self.matrix, self.domain.comm, self.touched(), self.real)


class FormAssembler:
    """A user's bilinear form. A call returns its `AssembledForm`, anew if the data have changed.

    If the form is declared `hermitian`, its matrix is averaged with the adjoint, which removes the
    asymmetry of rounding errors. `sources` lists the form and the coordinates that it depends on.
    """

    def __init__(self, form: ufl.Form, hermitian: bool = False) -> None:
        self._hermitian = hermitian
        self.domain, self.codomain = spaces_of(form)
        self.form, self.sources = form, [form, *(mesh.coordinates for mesh in form.ufl_domains())]
        self._cache: DependencyCache[AssembledForm] = DependencyCache(
            mesh_of(self.domain), self.sources
        )
        self()  # So that bad input fails here, not at the first use.

    def __call__(self) -> AssembledForm:
        return self._cache.get(self._assemble)

    def _assemble(self) -> AssembledForm:
        matrix = assemble_matrix(self.form)
        if all(integral.integral_type() != "cell" for integral in self.form.integrals()):
            # Zero the rows and columns of the unknowns that do not lie on the form's facets.
            matrix.diagonalScale(
                _significant_rows(matrix), _significant_rows(matrix.transpose(PETSc.Mat()))
            )
        if self._hermitian:
            adjoint = matrix.hermitianTranspose(PETSc.Mat())
            matrix.axpy(1.0, adjoint, PETSc.Mat.Structure.UNKNOWN_NONZERO_PATTERN)
            matrix.scale(0.5)
        return AssembledForm(matrix, self.domain, self.codomain, self.form)


def _significant_rows(matrix: PETSc.Mat) -> PETSc.Vec:
    """Return a vector of 0 for each row that holds only rounding errors, and 1 for the others."""
    sizes = abs(rows_of(matrix))
    kept = matrix.createVecLeft()
    kept.set(0.0)
    if sizes.nnz:
        largest = sizes.max(axis=0).toarray().ravel()
        kept.array[sizes.tocoo().row[sizes.data > _FACET_ROUNDING * largest[sizes.indices]]] = 1.0
    return kept
