"""Solves with A − zM for blocks of loads, with a measured error.

A `Solver` chooses a backend from the user's options, removes any null space, and measures its error
on random loads after each factorization. A block has a column for each load (right-hand side) and a
row for each unknown of this rank. Every call that takes a block is collective.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import PETSc

from fem_trace.core.errors import InputError, SolveError
from fem_trace.core.quasimatrix import Array, unit_columns
from fem_trace.runtime.collective import any_rank
from fem_trace.solvers import settings, sizing
from fem_trace.solvers.backends import FormBackend, MatrixBackend, RedundantBackend
from fem_trace.solvers.nullspace import Complement, annihilates, null_complement, rows_to_pin
from fem_trace.solvers.pencil import Pencil, Problem
from fem_trace.solvers.refinement import measure_refinement
from fem_trace.solvers.settings import SOLVER_PARAMETERS
from fem_trace.solvers.system import System
from fem_trace.spaces.blocks import column_norms, conjugated
from fem_trace.spaces.l2 import cached, mesh_of
from fem_trace.spaces.scalar_type import COMPLEX, require_complex
from fem_trace.spaces.weights import ONE

# With any of these options, a factor's memory is the user's concern and is not checked: a named
# factorization, or one on disk, of low rank or in single precision.
_SKIP_MEMORY_CHECK = ("pc_type", "mat_mumps_icntl_22", "mat_mumps_icntl_35", "pc_precision")
# A Krylov method has its own tolerance, so it is refined only if its relative error exceeds this.
_KRYLOV_REFINEMENT_GOAL = 0.01


class Solver:
    """The map (A − zM)⁻¹ from loads to coefficients, or with a null space the pseudo-inverse.

    `tolerance` is that of a Krylov method for which the user has set none.

    Attributes
    ----------
    direct : bool
        Whether the solver is a factorization with no Krylov method around it.
    accuracy : float
        Three times the measured error of a solve, relative to the norm of its solution.
    copies : int
        How many groups of ranks hold a factor each, and share the columns of a block.
    refinements : int
        The steps of iterative refinement that every solve needs, as with an inexact factor.
    positive : bool or None
        The result of `definiteness.is_positive`, or None until a caller stores it here.
    null, left_null : Complement or None
        The projections that remove ``nullspace=`` from solutions and from loads, respectively.
    singular : bool
        Whether A − zM maps ``nullspace=`` to zero. If not, any such functions are eigenfunctions
        for an eigenvalue other than z.
    """

    def __init__(
        self, pencil: Pencil, z: complex = 0, tolerance: float = settings.DEFAULT_TOLERANCE
    ) -> None:
        self.z = complex(z)
        given = pencil.problem.given_parameters()
        self.direct = settings.is_direct(given) and not settings.needs_firedrake(given)
        self._tolerance = None if self.direct or "ksp_rtol" in given else tolerance
        self._parameters = settings.with_defaults(
            given, mesh_of(pencil.V), pencil.symmetric, pencil.hermitian and not self.z.imag
        )
        self.copies = 1
        self._set_pencil(pencil)
        self._backends: list[Any]  # One, or for a nonsymmetric form a second for its adjoint.
        if settings.needs_firedrake(given):
            self._backends = self._form_backends()
        elif self.direct and self._parameters["pc_type"] != "redundant":
            self._backends = [self._direct_backend(given)]
        else:
            self._backends = [MatrixBackend(self.matrix, self._parameters, pencil.problem.prefix)]
        self.shift(z)

    def _set_pencil(self, pencil: Pencil) -> None:
        self.pencil = pencil
        self.null = self.left_null = null_complement(pencil)
        self.singular = self.null is not None and annihilates(pencil, self.null, self.z)
        # Pinning changes the matrix, so a singular system too needs a copy that `shift` resets.
        shifted = bool(self.z) or self.singular
        self._system = System(pencil, shifted, complex_shifts=bool(self.z.imag))

    def refactorize(self, pencil: Pencil, z: complex) -> bool:
        """Factorize new values of the form with the old symbolic analysis, and tell if that worked.

        After a result of False, the solver must be discarded.
        """
        if not self.direct or pencil.symmetric != self.pencil.symmetric:
            return False
        old, self.z = self._system, complex(z)
        self._set_pencil(pencil)
        if not self._system.reuse_matrix_of(old):
            return False
        try:
            self.shift(z)
        except SolveError:  # MUMPS chose the pivots' order for other values.
            return False
        return True

    def _direct_backend(self, given: dict[str, Any]) -> MatrixBackend | RedundantBackend:
        """Check that a factor fits in memory, and plan as many copies as there is room for."""
        pencil, prefix = self.pencil, self.pencil.problem.prefix
        parameters = {key: item for key, item in self._parameters.items() if key != sizing.COPIES}
        size = sizing.expected_size(self.matrix, self._dimension, pencil.symmetric, parameters)
        if given.keys().isdisjoint(_SKIP_MEMORY_CHECK):
            sizing.require_room(size, pencil.comm)
        comms = sizing.groups_for_copies(size, pencil.comm, given)
        self.copies = comms.across.size
        if self.copies > 1:
            return RedundantBackend(self.matrix, parameters, prefix, comms)
        return MatrixBackend(self.matrix, parameters, prefix)

    def _form_backends(self) -> list[FormBackend]:
        """Build Firedrake's solver for the form, and unless that is symmetric for its adjoint."""
        pencil, problem = self.pencil, self.pencil.problem
        if self._system.real_equivalent.active:
            require_complex(
                "A complex system with these solver_parameters",
                "Choose a preconditioner that needs only the matrix",
            )
        if self.singular and not pencil.hermitian:
            raise InputError(
                "nullspace= with a form that is not Hermitian needs a solver that takes only "
                f"the matrix. Change {SOLVER_PARAMETERS}."
            )
        self._z_constant = fd.Constant(0.0)
        forms = [problem.forms[0]]
        if self.z:
            forms[0] -= self._z_constant * pencil.mass_form
        if not pencil.symmetric:
            forms.append(fd.adjoint(forms[0]))
        nullspace = problem.nullspace if self.singular else None
        return [
            FormBackend(form, problem.bcs, self._parameters, problem.prefix, nullspace)
            for form in forms
        ]

    @property
    def _dimension(self) -> int:
        return mesh_of(self.pencil.V).topological_dimension

    @property
    def factor_size(self) -> sizing.FactorSize:
        """The size of the factor by MUMPS' analysis, or else a guess. Reading it is collective."""
        if factor := getattr(self._backends[0], "factor", None):
            size = sizing.FactorSize.analysed(factor)
        else:
            size = sizing.FactorSize.guess(self.matrix, self._dimension, self.pencil.symmetric)
        return self.pencil.comm.bcast(size)

    @property
    def real(self) -> bool:
        return self.pencil.real and not self.z.imag

    @property
    def hermitian(self) -> bool:
        return self.pencil.hermitian and not self.z.imag

    @property
    def exact(self) -> bool:
        """Whether the solver is a factorization whose only error is rounding."""
        return self.direct and not self.refinements

    @property
    def least_error(self) -> float:
        """The relative error that a product with this solver is taken to have at least.

        This is `accuracy`, but capped for an `exact` solver. The large errors of a factorization
        lie in a few modes, such as those of the tiniest cells, which may not affect the operator's
        result. plans/solve_error.py measures how much they do.
        """
        return min(self.accuracy, settings.DEFAULT_TOLERANCE) if self.exact else self.accuracy

    @property
    def matrix(self) -> PETSc.Mat:
        return self._system.matrix

    def can_shift(self, z: complex) -> bool:
        """Tell whether A − zM has the present matrix's structure, as `shift` requires."""
        return bool(z and self.z) and bool(z.imag) == bool(self.z.imag) and self.null is None

    def shift(self, z: complex) -> None:
        """Factorize at z with the same symbolic analysis, and measure the error again."""
        self.z = complex(z)
        self.accuracy = np.inf
        self.refinements = 0
        self.positive: bool | None = None
        self._system.shift(z)
        if isinstance(self._backends[0], FormBackend):
            self._z_constant.assign(self.z if COMPLEX else self.z.real)
        elif self.singular:
            self._pin()
        for backend in self._backends:
            backend.set_up()
        if self.singular and not self.hermitian:
            self.left_null = self._left_null_space()
        self._measure_error()

    def set_tolerance(self, rtol: float) -> None:
        """Set the tolerance of an iterative solver, unless the user has."""
        if self._tolerance not in (None, rtol):
            self._tolerance = rtol
            self._measure_error()

    def solve(self, load: Array, adjoint: bool = False, extra: int = 0) -> Array:
        """Solve for a block of loads, with `extra` more steps of refinement."""
        result = self.solve_once(load, adjoint)
        for _ in range(self.refinements + extra):
            result = result + self.solve_once(self.residual(load, result, adjoint), adjoint)
        return result

    def residual(self, load: Array, solution: Array, adjoint: bool = False) -> Array:
        """Return load − (A − zM) · solution, with any null space projected out of the load."""
        null = self.null if adjoint else self.left_null
        image = self.pencil.times(solution, self.z, adjoint)
        if self.real and np.isrealobj(solution):
            image = image.real
        rest = (null.project_loads(load) if null else load) - image
        rest[self.pencil.constrained] = 0
        return rest

    def term_sizes(self, solution: Array, adjoint: bool = False) -> Array:
        """Estimate the size of the terms that cancel in each row of the residual of one column.

        The solution's entries are multiplied by random numbers, so that the terms no longer cancel.
        """
        scrambled = solution * self.pencil.random(2)
        return np.abs(self.pencil.times(scrambled, self.z, adjoint)).max(axis=1, keepdims=True)

    def rounding_residual(self, solution: Array) -> Array:
        """Return the residual that `solution` would leave if all rows of the matrix rounded alike.

        On a uniform mesh all rows do round alike, which shifts every eigenvalue the same way. A
        computed residual cannot show this error, since it uses the same rounded entries.
        """
        sizes = self.pencil.diagonal_sizes(self.z)
        return np.finfo(float).eps / 4 * sizes[:, None] * solution  # eps / 4: a mean rounding error

    def solve_once(self, load: Array, adjoint: bool = False) -> Array:
        """Solve without iterative refinement."""
        first, last = (self.null, self.left_null) if adjoint else (self.left_null, self.null)
        result = self.solve_unprojected(first.project_loads(load) if first else load, adjoint)
        return last.project_functions(result) if last else result

    def solve_unprojected(self, load: Array, adjoint: bool = False) -> Array:
        """Solve with A − zM, pinned if singular, with no refinement or null space projection."""
        constrained, forward = self.pencil.constrained, self._backends[0]
        if any_rank(self.pencil.comm, load[constrained].any()):
            load = load.copy(order="F")
            load[constrained] = 0
        if not adjoint or self.hermitian:
            return self._through_petsc(forward.solve, load)
        if len(self._backends) > 1:
            return self._through_petsc(self._backends[1].solve, load)
        # The adjoint is the transpose between two conjugations.
        transposed = partial(forward.solve, transpose=True)
        solve = forward.solve if self.pencil.symmetric else transposed
        with conjugated(load) as conjugate:
            result = self._through_petsc(solve, conjugate)
        return np.conjugate(result, out=result)

    def _through_petsc(self, solve: Callable[[Array], Array], block: Array) -> Array:
        """Pass a block through a backend's `solve`, in the scalar type that PETSc has."""
        if self.exact:
            return self._system.real_equivalent.solve(solve, block, self.real)
        # Scale each column to about 1 by a power of two, so that absolute thresholds and single
        # precision do not depend on the units of the problem.
        sizes = 2.0 ** np.frexp(column_norms(self.pencil.comm, block))[1].clip(-1000, 1000)
        result = self._system.real_equivalent.solve(solve, block / sizes, self.real) * sizes
        result[self.pencil.constrained] = 0  # Multigrid spills over onto these unknowns.
        return result

    def parts(self, adjoint: bool) -> list[PETSc.Mat]:
        """Return A − zM, pinned if it is singular, or its adjoint. Do not change the result.

        The list holds one matrix, or on a real build the real and imaginary parts of a complex one.
        """
        parts = self._system.real_equivalent.parts_of(self.matrix)[: 1 if self.real else 2]
        if not adjoint or self.hermitian:
            return parts
        symmetric = self.pencil.symmetric
        parts = [part.copy() if symmetric else part.transpose(PETSc.Mat()) for part in parts]
        parts[0].conjugate()
        for imaginary in parts[1:]:
            imaginary.scale(-1)
        return parts

    @property
    def nullity(self) -> int:
        """The dimension of the null space that the solver projects out."""
        return len(self.null.basis) if self.null else 0

    def _pin(self) -> None:
        """Make a singular matrix invertible, by increasing one diagonal entry per null function.

        For a load in the range of the matrix, the solution still solves the singular system.
        """
        assert self.null is not None
        self._pins = rows_to_pin(self.null)
        # Each row's own size keeps the matrix well scaled, in any units.
        sizes = np.abs(self.pencil.times(self.pencil.random(4), self.z)).max(axis=1)
        matrix, signs = self.matrix, self._system.real_equivalent.signs
        extra = matrix.createVecLeft()
        for offset, sign in enumerate(signs):
            extra.array[len(signs) * self._pins + offset] = sign * sizes[self._pins]
        matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        matrix.setDiagonal(extra, PETSc.InsertMode.ADD_VALUES)

    def _left_null_space(self) -> Complement:
        """Find the left null space, by adjoint solves for unit loads at the pinned unknowns."""
        assert self.null is not None
        space = self.null.space
        pinned = np.concatenate(space.comm.allgather(space.rows.start + self._pins))
        units = np.hstack([unit_columns(space, range(row, row + 1)) for row in pinned])
        return Complement(space, self.solve_unprojected(units, adjoint=True))

    def _measure_error(self) -> None:
        """Pass the tolerance to a Krylov method, and find `refinements` and `accuracy`."""
        if not self.direct:
            for backend in self._backends:
                rtol, atol = backend.ksp.getTolerances()[:2]
                # The scale of a load is arbitrary, so atol is set to 0. A user's atol, up to 1e-9,
                # serves as a relative tolerance instead.
                backend.ksp.setTolerances(self._tolerance or max(rtol, min(atol, 1e-9)), 0.0)
        is_krylov = self._backends[0].ksp.getType() != "preonly"
        # Test each factor on two loads, because MUMPS treats a single load and a block differently.
        factorized = self._parameters.get("pc_type") in ("lu", "cholesky")
        load = self.pencil.random(2 * self.copies if factorized else 1)
        goal = _KRYLOV_REFINEMENT_GOAL if is_krylov else settings.DEFAULT_TOLERANCE
        self.refinements = 0  # While they are measured, the solver counts as needing none.
        self.refinements, error = measure_refinement(self, self.pencil, load, goal)
        self.accuracy = max(3 * error, 1e-14)


def auxiliary_solver(
    form: ufl.Form, V: WithGeometry, preconditioner: str, **options: Any
) -> Solver:
    """Build a solver for an internal positive definite form. `options` are those of `Problem`."""
    if options.get("solver_parameters") is None:
        options["solver_parameters"] = settings.auxiliary_parameters(V, preconditioner)
    return Solver(Pencil(Problem(form, **options)))


def mass_solver(V: WithGeometry) -> Solver:
    """Return the solver with the mass matrix of V, which all operators on V share."""
    return cached(V, "inverse mass", (), lambda: auxiliary_solver(ONE.mass_form(V), V, "jacobi"))
