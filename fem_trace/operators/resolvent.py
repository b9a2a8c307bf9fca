"""Operators that are one solve."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from fem_trace.core.monitor import Monitor
from fem_trace.core.qr import qr
from fem_trace.core.quasimatrix import Quasimatrix
from fem_trace.estimators.determinants import Stencil, rounding_noise
from fem_trace.operators.algebra import Atom, scalar
from fem_trace.operators.fields import Fields
from fem_trace.solvers.definiteness import is_positive
from fem_trace.solvers.determinant import Determinant
from fem_trace.solvers.pencil import Pencil
from fem_trace.solvers.problem import Problem
from fem_trace.solvers.settings import DEFAULT_TOLERANCE
from fem_trace.solvers.solver import Solver
from fem_trace.spaces.l2 import L2, mesh_of
from fem_trace.spaces.scalars import COMPLEX, require_complex
from fem_trace.spaces.watch import Watched


class FormOperator(Atom):
    """A rational function of the operator L of a form: a sum of resolvents."""

    def __init__(self, problem: Problem) -> None:
        self.V, self._problem = problem.V, problem
        self._assembly: Watched[Pencil] = Watched(mesh_of(self.V), problem.forms)
        self._solvers: list[Solver] = []
        # So that bad input fails here, not at the first use.
        self._begin(DEFAULT_TOLERANCE)
        self._pencil()

    def _begin(self, rtol: float) -> None:
        self._problem.require_homogeneous()
        self._tolerance = rtol

    def _pencil(self) -> Pencil:
        def assemble() -> Pencil:
            self._solvers.clear()
            return Pencil(self._problem)

        return self._assembly.get(assemble)

    def _solvers_at(self, shifts: list[complex], tolerance: float) -> list[Solver]:
        """A solver for each shift, reusing factors where it can and else their orderings."""
        pencil, spare = self._pencil(), self._solvers
        self._solvers = []  # A solver that fails part-way is not kept.

        def take(fits: Any) -> Solver | None:
            return next((spare.pop(i) for i, old in enumerate(spare) if fits(old)), None)

        found = [take(lambda old, z=z: abs(old.z - z) <= 1e-14 * abs(z)) for z in shifts]
        solvers = []
        for z, solver in zip(shifts, found, strict=True):
            if solver is None and (solver := take(lambda old, z=z: old.can_shift(z))):
                solver.shift(z)
            solver = solver or Solver(pencil, z, tolerance)
            solver.set_tolerance(tolerance)
            solvers.append(solver)
        self._solvers = list(solvers)
        return solvers

    def _determinant_trace(self, monitor: Monitor) -> tuple[complex, float]:
        """The trace and a bound on its error."""
        raise NotImplementedError

    @property
    def _determinant_cost(self) -> float:
        """About how many products take as long as `_determinant_trace`."""
        raise NotImplementedError


class Resolvent(FormOperator):
    """The operator (L − z)⁻¹, where (Lu, v) = a(u, v).

    Parameters
    ----------
    a : ufl.Form
        A bilinear form, with its test and trial functions in one space.
    z : number or Constant
        The shift. It must be real on a real build of PETSc.
    bcs, solver_parameters, options_prefix, nullspace
        As in `SolutionOperator`. With `nullspace`, that of `a` is projected out.
    """

    def __init__(
        self,
        a: Any,
        z: Any,
        bcs: Any = None,
        *,
        solver_parameters: Mapping[str, Any] | None = None,
        options_prefix: str | None = None,
        nullspace: Any = None,
    ) -> None:
        self._z = scalar("z", z)
        if self._z().imag:
            require_complex(
                "A Resolvent at a complex z",
                "SpectralFilter(a, z.real, z.imag, order=1) is its imaginary part over π. Use that",
            )
        super().__init__(Problem(a, bcs, solver_parameters, options_prefix, nullspace))

    def _solver(self) -> Solver:
        return self._solvers_at([self._z()], self._tolerance)[0]

    @property
    def hermitian(self) -> bool:
        """Whether the matrix is Hermitian and z is real."""
        return self._pencil().hermitian and not self._z().imag

    @property
    def positive(self) -> bool:
        """Whether it is Hermitian and a search of some 30 solves finds no negative eigenvalue."""
        if not self.hermitian:
            return False
        solver = self._solver()
        if solver.positive is None:
            solver.positive = is_positive(solver)
        return solver.positive

    def _apply(self, fields: Fields, adjoint: bool) -> Fields:
        result = self._solver().solve(fields.load(), adjoint)
        self._solves += result.shape[1]
        return Fields.of(self.V, result)

    @property
    def _real(self) -> bool:
        return self._pencil().real and not self._z().imag

    @property
    def _takes_complex(self) -> bool:
        return COMPLEX or not self._real

    @property
    def _accuracy(self) -> float:
        return self._solver().accuracy

    @property
    def _determinant_cost(self) -> float:
        # A factorization takes as long as about √n / 4 block solves in 2D.
        exponent = 1 - 1 / mesh_of(self.V).topological_dimension
        return 12 * self.V.dim() ** exponent / 4

    def _determinant_trace(self, monitor: Monitor) -> tuple[complex, float]:
        solver, z, space = self._solver(), self._z(), L2.of(self.V)
        # Power iteration for ‖G‖, whose inverse bounds the distance from z to the spectrum.
        block, norms = Quasimatrix(space, solver.pencil.random(4)), np.zeros(1)
        for step in range(6):
            if len(block := qr(block)[0]):
                block = Quasimatrix(space, solver.solve(block.as_load().array, step % 2 == 1))
                self._solves += len(block)
                norms = np.sqrt(np.abs(np.linalg.eigvalsh(block.inner(block))))
        if not norms.max():
            return 0.0, 0.0
        distance, determinant = 1 / (2 * norms.max()), Determinant(solver.pencil)
        size = space.dim / distance  # As if every eigenvalue were that near.
        noise = rounding_noise(determinant, z + 1j * distance / 100, space.dim)
        stencil = Stencil.best(8, distance, size, noise)
        value = stencil.resolvent_trace(determinant, z)
        return value, stencil.error(distance, size, noise) + solver.accuracy * abs(value)


class SolutionOperator(Resolvent):
    """The operator f ↦ u, where a(u, v) = (f, v) for all v.

    The matrix is assembled and factorized once, and again only when the form's data change.

    Parameters
    ----------
    a : ufl.Form
        A bilinear form, with its test and trial functions in one space.
    bcs : DirichletBC or a list of them, optional
        Their data must be zero.
    solver_parameters : dict, optional
        PETSc options, as in Firedrake. The default is a factorization by MUMPS. If an iterative
        solver is given no ``ksp_rtol``, that follows the tolerance asked of the trace.
    options_prefix : str, optional
        The prefix of the PETSc options that override `solver_parameters`.
    nullspace : VectorSpaceBasis or MixedVectorSpaceBasis, optional
        The null space of a singular form. The operator is then the pseudo-inverse in L².
    """

    def __init__(
        self,
        a: Any,
        bcs: Any = None,
        *,
        solver_parameters: Mapping[str, Any] | None = None,
        options_prefix: str | None = None,
        nullspace: Any = None,
    ) -> None:
        super().__init__(
            a,
            0.0,
            bcs,
            solver_parameters=solver_parameters,
            options_prefix=options_prefix,
            nullspace=nullspace,
        )
