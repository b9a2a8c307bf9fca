"""A bilinear form as the user gave it (`Problem`), and as the matrices of A − zM (`Pencil`)."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, TypeAlias

import firedrake as fd
import numpy as np
import petsctools
import ufl
from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import PETSc

from fem_trace.core.errors import InputError, InputTypeError
from fem_trace.core.quasimatrix import Array
from fem_trace.runtime.collective import any_rank
from fem_trace.spaces.blocks import multiply, set_values, symmetries, values_of
from fem_trace.spaces.forms import FormAssembler, spaces_of
from fem_trace.spaces.l2 import L2, assemble_matrix, require_same_space
from fem_trace.spaces.regions import check_boundary_tags
from fem_trace.spaces.scalar_type import Pair
from fem_trace.spaces.weights import ONE

Bcs: TypeAlias = fd.DirichletBC | Sequence[fd.DirichletBC] | None
NullSpace: TypeAlias = fd.VectorSpaceBasis | fd.MixedVectorSpaceBasis | None
# Where PETSc is real, a complex form is a pair (real part, imaginary part).
BilinearForm: TypeAlias = ufl.Form | tuple[ufl.Form, ufl.Form]


class Problem:
    """A bilinear form with its boundary conditions and solver options, checked but not assembled.

    Attributes
    ----------
    given : Form or a pair of them
        The form as the user gave it.
    forms : list of Form
        The form, or on a real build its real and imaginary parts.
    mass : FormAssembler or None
        The user's ``mass=``.
    sources : list
        The UFL objects whose Constants and Functions the matrices depend on.
    """

    def __init__(
        self,
        form: BilinearForm,
        bcs: Bcs = None,
        solver_parameters: Mapping[str, Any] | None = None,
        options_prefix: str | None = None,
        nullspace: NullSpace = None,
        mass: ufl.Form | None = None,
    ) -> None:
        self.given, self.forms = form, _forms_of(form)
        self.V, *others = (_space_of(part) for part in self.forms)
        for V in others:
            require_same_space(self.V, V, "The two parts of the form")
        self.mass = None if mass is None else FormAssembler(mass)
        for V in (self.mass.domain, self.mass.codomain) if self.mass else ():
            require_same_space(self.V, V, "The form and mass=")
        self.sources = self.forms + (self.mass.sources if self.mass else [])
        self.bcs = _boundary_conditions(bcs, self.V)
        if not isinstance(solver_parameters, Mapping | None):
            raise InputTypeError(f"solver_parameters must be a dict, not {solver_parameters!r}.")
        if not isinstance(nullspace, NullSpace):
            raise InputTypeError(
                "nullspace must be a VectorSpaceBasis or a MixedVectorSpaceBasis, not "
                f"{type(nullspace).__name__}."
            )
        self.parameters = petsctools.flatten_parameters(dict(solver_parameters or {}))
        self.prefix, self.nullspace = options_prefix, nullspace

    def given_parameters(self) -> dict[str, Any]:
        """Return the user's solver_parameters, overridden by the PETSc options with its prefix."""
        prefix = self.prefix
        if prefix is None:
            return dict(self.parameters)
        if prefix and not prefix.endswith("_"):
            prefix += "_"
        database = PETSc.Options().getAll().items()
        options = {key[len(prefix) :]: value for key, value in database if key.startswith(prefix)}
        return self.parameters | options

    def require_homogeneous(self) -> None:
        """Refuse boundary conditions whose present data are not zero. The call is collective."""
        function = fd.Function(self.V)
        for bc in self.bcs:
            bc.apply(function)
            if any_rank(self.V.comm, any(dat.data_ro.any() for dat in function.dat)):
                raise InputError(
                    "A boundary condition has inhomogeneous (nonzero) data, so the solution is not "
                    "linear in the source and has no trace. Use zero data: bcs=homogenize(bcs)."
                )


def _forms_of(form: BilinearForm) -> list[ufl.Form]:
    """Return the forms to assemble for a form, or for a pair (real part, imaginary part)."""
    if not (isinstance(form, tuple) and len(form) == 2):
        return [form]
    if not isinstance(form[1], ufl.Form) and form[1]:
        spaces_of(form[1])  # Only a zero may stand for a form, so this raises.
    return Pair(*form).forms()


def _space_of(form: ufl.Form) -> WithGeometry:
    trial, test = spaces_of(form)
    remedy = "Take both from one space. For an operator between two spaces, use FormOperator."
    require_same_space(trial, test, "The form's trial and test functions", remedy)
    return trial


def _boundary_conditions(bcs: Bcs, V: WithGeometry) -> list[fd.DirichletBC]:
    if bcs is None:
        return []
    bcs = list(bcs) if isinstance(bcs, list | tuple) else [bcs]
    for bc in bcs:
        if not isinstance(bc, fd.DirichletBC):
            raise InputTypeError(f"bcs must be DirichletBC objects, not {type(bc).__name__}.")
        if bc.parent_function_space != V:
            raise InputError(
                "A boundary condition lies on a different space from the form. Build it on the "
                "form's space V, or on V.sub(i)."
            )
        check_boundary_tags(bc)
    return bcs


class Pencil:
    """The assembled matrix A of a problem, and its mass matrix M.

    On a constrained unknown, A has the identity's row and column and M has zeros. A block has a row
    for each unknown of this rank, and products with one are collective.

    Attributes
    ----------
    parts : list of Mat
        A, or on a real build its real and imaginary parts.
    constrained : array
        The local indices of this rank's Dirichlet unknowns.
    symmetric, hermitian, real : bool
        Whether both A and M have that property, up to rounding.
    user_mass : AssembledForm or None
        The user's M, in place of the mass matrix of L².
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self.V, self.comm = problem, problem.V, problem.V.comm
        self.constrained = _constrained(problem)
        self.parts = [
            assemble_matrix(form, bcs=problem.bcs, weight=weight)
            for form, weight in zip(problem.forms, (1.0, 0.0), strict=False)
        ]
        self.unknowns = self.parts[0].getSize()[0]
        self.symmetric, self.hermitian, self.real = self._symmetries()
        self.user_mass = problem.mass() if problem.mass else None
        if self.user_mass:
            if not self.user_mass.positive:
                raise InputError(
                    "mass= must be a Hermitian, positive semidefinite form, such as "
                    "density * inner(u, v) * dx with a density that is nowhere negative."
                )
            self.symmetric &= self.user_mass.real
            self.real &= self.user_mass.real

    @property
    def space(self) -> L2:
        """V with the inner product M."""
        return self.user_mass.space if self.user_mass else L2.of(self.V)

    @property
    def mass_form(self) -> ufl.Form:
        return self.user_mass.form if self.user_mass else ONE.mass_form(self.V)

    @cached_property
    def mass(self) -> PETSc.Mat:
        """M, with zeros in the rows and the columns of constrained unknowns."""
        matrix = (self.user_mass or L2.of(self.V)).matrix.copy()
        free = matrix.createVecLeft()
        free.set(1.0)
        free.array[self.constrained] = 0.0
        matrix.diagonalScale(free, free)
        return matrix

    def random(self, columns: int) -> Array:
        """Return real Gaussian columns on the free unknowns, the same at every call."""
        rows = self.parts[0].getLocalSize()[0]
        block = np.random.default_rng(self.comm.rank).standard_normal((columns, rows)).T
        block[self.constrained] = 0
        return block

    def times(self, block: Array, z: complex = 0, adjoint: bool = False) -> Array:
        """Multiply a block by A − zM, or by its adjoint."""
        result = self._product(block, adjoint and not self.hermitian)
        z = z.conjugate() if adjoint else z
        return result - z * multiply(self.mass, block, self.real) if z else result

    def diagonal_sizes(self, z: complex) -> Array:
        """Return |A| + |zM| on this rank's part of the diagonal."""
        return np.sum([abs(c) * np.abs(m.getDiagonal().array_r) for c, m in self._terms(z)], 0)

    def _terms(self, z: complex) -> list[tuple[complex, PETSc.Mat]]:
        """Return A − zM as a list of coefficients and matrices."""
        terms: list[tuple[complex, PETSc.Mat]] = list(zip((1, 1j), self.parts, strict=False))
        return [*terms, (-z, self.mass)] if z else terms

    def _product(self, block: Array, adjoint: bool) -> Array:
        """Multiply a block by A, or by its adjoint."""
        result = multiply(self.parts[0], block, False, adjoint)
        for part in self.parts[1:]:
            result = result + (-1j if adjoint else 1j) * multiply(part, block, adjoint=adjoint)
        return result

    def _symmetries(self) -> tuple[bool, bool, bool]:
        """Tell from random products whether A is symmetric, Hermitian and real."""
        block = self.random(3)
        forward, backward = self._product(block, False), self._product(block, True)
        real = not any_rank(self.comm, forward.imag.any())
        return *symmetries(self.comm, forward, backward), real


def _constrained(problem: Problem) -> Array:
    """Return the local indices of this rank's Dirichlet unknowns."""
    function = fd.Function(problem.V)
    set_values(function, np.ones(1))
    for bc in problem.bcs:
        bc.zero(function)
    return np.flatnonzero(values_of(function) == 0)
