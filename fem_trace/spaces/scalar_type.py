"""Everything that differs between the real and the complex build of PETSc.

Blocks are NumPy arrays, real or complex on either build. On a real build, a complex block passes
through PETSc as its real and imaginary parts, and a complex matrix as a real 2 × 2 block matrix.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from scipy import sparse
from ufl.algorithms.comparison_checker import ComplexComparisonError, do_comparison_check
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.core.expr import Expr

from fem_trace.core.errors import InputError
from fem_trace.core.quasimatrix import Array

SCALAR = np.dtype(PETSc.ScalarType)
COMPLEX = SCALAR.kind == "c"


def require_complex(what: str, alternative: str) -> None:
    """Refuse `what` on a real build. The message suggests the `alternative`."""
    if not COMPLEX:
        raise InputError(
            f"{what} cannot exist in this Firedrake, whose PETSc is real. {alternative}, or use "
            "a complex build."
        )


def require_compilable(subject: str, item: Expr | ufl.Form) -> None:
    """Refuse an expression or a form that Firedrake cannot compile with this build's scalars."""
    try:
        (do_comparison_check if COMPLEX else remove_complex_nodes)(item)
    except ComplexComparisonError:
        raise InputError(
            f"{subject} compares or takes the min or max of values that may be complex. On a "
            "complex build, UFL takes every Constant, Function, root and power to be complex: "
            "write real(c) < real(f)."
        ) from None
    except ValueError:
        require_complex(
            f"{subject} holds an imaginary number or imag(), and",
            "Give a form or a permittivity as a pair (real part, imaginary part)",
        )
        raise


def is_native(array: Array) -> bool:
    """Tell whether PETSc can hold the values of this array's type."""
    return COMPLEX or np.isrealobj(array)


def in_parts(function: Callable[[Array], Array], block: Array, real: bool = True) -> Array:
    """Apply a linear map that takes only PETSc's scalars to a real or a complex block.

    On a real build, the real and imaginary parts of a complex block go through as separate columns.
    If the map is `real`, a real block gives a real array on either build, which saves later work.
    """
    if is_native(block):
        result = function(np.asfortranarray(block, SCALAR))
        return np.asfortranarray(result.real) if real and np.isrealobj(block) else result
    both = function(np.concatenate([block.real.T, block.imag.T]).T)
    return both[:, : block.shape[1]] + 1j * both[:, block.shape[1] :]


class InternalConstant(fd.Constant):
    """A Constant whose value does not affect which kernel a form compiles to.

    UFL orders the terms of a sum or a product by their repr, where a Constant shows its value. So
    a new value could mean a new compilation. This repr shows only the order of creation.
    """

    def __repr__(self) -> str:
        return f"Datum({self.count():012})"


@dataclass(frozen=True)
class Pair:
    """The complex UFL expression or form real + i · imag, in two parts that suit either build."""

    real: Expr | ufl.Form
    imag: Expr | ufl.Form = 0

    def __add__(self, other: Pair) -> Pair:
        return Pair(self.real + other.real, self.imag + other.imag)

    def __sub__(self, other: Pair) -> Pair:
        return Pair(self.real - other.real, self.imag - other.imag)

    def __getitem__(self, index: tuple[int, ...]) -> Pair:
        return Pair(*(part[index] for part in self.parts))

    def __mul__(self, other: Pair | Expr) -> Pair:
        if not isinstance(other, Pair):
            return Pair(self.real * other, self.imag * other)
        a, b, c, d = self.real, self.imag, other.real, other.imag
        return Pair(a * c - b * d, a * d + b * c)

    def __truediv__(self, other: Pair) -> Pair:
        return self * Pair(other.real, -other.imag) * (1 / (other.real**2 + other.imag**2))

    @property
    def parts(self) -> list[Expr]:
        """The real part, and the imaginary one unless it is a literal zero."""
        vanishes = isinstance(ufl.as_ufl(self.imag), ufl.classes.Zero)
        return [self.real] if vanishes else [self.real, self.imag]

    def conjugate(self) -> Pair:
        return Pair(ufl.conj(self.real), -ufl.conj(self.imag))

    def native(self) -> Pair:
        """On a complex build, move the whole value into `real`, which makes smaller forms."""
        return Pair(self.real + 1j * self.imag) if COMPLEX and len(self.parts) > 1 else self

    def integrated(self, measure: ufl.Measure) -> Pair:
        """Integrate both parts, which gives a pair of forms. A literal zero stays 0."""
        parts = map(ufl.as_ufl, (self.real, self.imag))
        return Pair(*(0 if isinstance(p, ufl.classes.Zero) else p * measure for p in parts))

    def forms(self) -> list[ufl.Form]:
        """Return the forms to assemble: one, or on a real build a complex form's two parts."""
        if not isinstance(self.imag, ufl.Form):
            return [self.real]
        return [self.real + 1j * self.imag] if COMPLEX else [self.real, self.imag]


class RealEquivalent:
    """The real system of twice the size that stands for a complex one on a real build.

    (R + iJ)x = b becomes [[R, −J], [−J, −R]] [Re x, Im x] = [Re b, −Im b], interleaved. This
    form is symmetric if R + iJ is, and its transpose stands for the transpose of R + iJ.

    A `hermitian` system becomes [[R, −J], [J, R]] [Re x, Im x] = [Re b, Im b] instead. That is
    symmetric and has the same eigenvalues, so conjugate gradients and Cholesky's method still work.

    Attributes
    ----------
    active : bool
        Whether the system is doubled. A real system, or any on a complex build, is left unchanged.
    signs : tuple of int
        The signs of the real equations that stand for one complex equation.
    """

    def __init__(self, is_complex: bool, hermitian: bool = False) -> None:
        self.active, self._hermitian = is_complex and not COMPLEX, hermitian
        self.signs = (1, 1 if hermitian else -1) if self.active else (1,)

    def terms(self, matrix: PETSc.Mat, is_complex: bool) -> list[PETSc.Mat]:
        """Return the PETSc matrices that stand for `matrix`, and if needed for i · matrix.

        For a number c, their linear combination with `coefficients(c)` stands for c · matrix.
        `is_complex` tells whether c may be complex.
        """
        if not self.active:
            return [matrix]
        sign = self.signs[-1]
        terms = [_interleaved(matrix, [[1, 0], [0, sign]])]
        if is_complex:
            terms.append(_interleaved(matrix, [[0, -1], [sign, 0]]))
        return terms

    def parts_of(self, matrix: PETSc.Mat) -> list[PETSc.Mat]:
        """Return R and J from the PETSc matrix that stands for R + iJ, or else that matrix."""
        if not self.active:
            return [matrix]
        start, stop = matrix.getOwnershipRange()
        even, odd = (
            PETSc.IS().createStride((stop - start) // 2, start + offset, 2, comm=matrix.comm)
            for offset in (0, 1)
        )
        real, imaginary = (matrix.createSubMatrix(even, columns) for columns in (even, odd))
        imaginary.scale(-1)
        return [real, imaginary]

    def coefficients(self, factor: complex, is_complex: bool) -> list[Any]:
        """Return the numbers that multiply the `terms` of a matrix to give factor · matrix."""
        if COMPLEX:
            return [factor]
        return [factor.real, factor.imag] if self.active and is_complex else [factor.real]

    def solve(self, solve: Callable[[Array], Array], load: Array, real: bool) -> Array:
        """Solve for a block of loads, given the PETSc system's `solve` and whether it is `real`."""
        if not self.active:
            return in_parts(solve, load, real)
        load = load if self._hermitian else np.conj(load)
        pairs = np.ascontiguousarray(load.T, complex).view(float)
        return np.ascontiguousarray(solve(pairs.T).T).view(complex).T

    @property
    def determinant_power(self) -> int:
        """The p with |det(PETSc matrix)| = |det(complex matrix)|ᵖ."""
        return 2 if self.active else 1


def _interleaved(matrix: PETSc.Mat, pattern: list[list[int]]) -> PETSc.Mat:
    """Return matrix ⊗ pattern, with its zeros stored so that an ordering keeps pairs together."""
    (rows, size), _ = matrix.getSizes()
    starts, columns, values = matrix.getValuesCSR()
    data = values[:, None, None] * np.array(pattern, float)
    local = sparse.bsr_array((data, columns, starts), shape=(2 * rows, 2 * size)).tocsr()
    csr = (local.indptr.astype(PETSc.IntType), local.indices.astype(PETSc.IntType), local.data)
    return PETSc.Mat().createAIJ([(2 * rows, 2 * size)] * 2, bsize=2, csr=csr, comm=matrix.comm)
