"""A − zM as the one PETSc matrix that a solver or a determinant factorizes."""

from __future__ import annotations

from typing import Any, Protocol

from firedrake.petsc import PETSc

from fem_trace.runtime.ensemble import EnsembleComms
from fem_trace.solvers.backends import redundant_copy
from fem_trace.spaces.blocks import mark_symmetric
from fem_trace.spaces.scalar_type import RealEquivalent


class Matrices(Protocol):
    """The matrices of a pencil: A, or on a real build its real and imaginary `parts`, and M."""

    parts: list[PETSc.Mat]
    symmetric: bool
    hermitian: bool
    unknowns: int

    @property
    def mass(self) -> PETSc.Mat: ...


class System:
    """A − zM as one PETSc `matrix`, whose sparsity pattern is the same for every z.

    On a real build, a complex system becomes a real one of twice the size.

    Parameters
    ----------
    pencil : Matrices
        A and M.
    shifted : bool
        Whether `shift` sets the values. If not, the matrix is A, and may be the pencil's own Mat.
    complex_shifts : bool
        Whether z may be complex.
    comms : EnsembleComms, optional
        Groups of ranks, each of which gets its own copy of the matrix.
    """

    def __init__(
        self,
        pencil: Matrices,
        shifted: bool,
        complex_shifts: bool,
        comms: EnsembleComms | None = None,
    ) -> None:
        self.hermitian = pencil.hermitian and not complex_shifts
        self.real_equivalent = RealEquivalent(
            complex_shifts or len(pencil.parts) > 1, self.hermitian
        )
        self._shifted, self._complex_shifts = shifted, complex_shifts
        terms = self.real_equivalent.terms(pencil.parts[0], False)
        terms += [self.real_equivalent.terms(part, True)[1] for part in pencil.parts[1:]]
        self._terms_of_form = len(terms)
        if shifted:
            terms += self.real_equivalent.terms(pencil.mass, complex_shifts)
        if comms:
            terms = [redundant_copy(comms, term) for term in terms]
        self.matrix = terms[0] if len(terms) == 1 else terms[0].copy()
        for term in terms[1:]:
            self.matrix.axpy(1.0, term)
        self._terms = terms if shifted else []
        self._shifts = 0
        if pencil.symmetric:
            mark_symmetric(self.matrix)

    def reuse_matrix_of(self, old: System) -> bool:
        """Copy the values into `old.matrix` and adopt it, so that its symbolic analysis is kept.

        Return False, and change nothing, if the systems differ in size, nonzeros or `hermitian`.
        """
        shapes = [(s.matrix.size, s.matrix.getInfo()["nz_used"], s.hermitian) for s in (self, old)]
        if shapes[0] != shapes[1]:
            return False
        self.matrix.copy(old.matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        self.matrix = old.matrix
        return True

    def shift(self, z: complex, scale: float = 1.0) -> None:
        """Set the matrix to scale · (A − zM)."""
        if not self._shifted:
            return
        coefficients: list[Any] = [1.0] * self._terms_of_form
        coefficients += self.real_equivalent.coefficients(-complex(z), self._complex_shifts)
        self._shifts += 1
        if self._shifts == 2:  # Padded copies of the terms pay only if they are used often.
            self._terms = [_on_pattern(term, self.matrix) for term in self._terms]
        self.matrix.zeroEntries()
        for coefficient, term in zip(coefficients, self._terms, strict=True):
            self.matrix.axpy(scale * coefficient, term, _structure(term, self.matrix))


def _structure(term: PETSc.Mat, union: PETSc.Mat) -> int:
    """Tell whether a term has the sparsity pattern of `union`, or only a part of it."""
    kinds = PETSc.Mat.Structure
    same = term.getInfo()["nz_used"] == union.getInfo()["nz_used"]
    return kinds.SAME_NONZERO_PATTERN if same else kinds.SUBSET_NONZERO_PATTERN


def _on_pattern(term: PETSc.Mat, union: PETSc.Mat) -> PETSc.Mat:
    """Pad a term with zeros to the sparsity pattern of `union`, which makes adding it fast."""
    if _structure(term, union) == PETSc.Mat.Structure.SAME_NONZERO_PATTERN:
        return term
    padded = union.duplicate()
    padded.axpy(1.0, term, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
    return padded
