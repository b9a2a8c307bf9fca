"""Operators that are one solve."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import ufl

from fem_trace.operators.base import Operator
from fem_trace.solvers.inverses import Inverses
from fem_trace.solvers.problem import Bcs, BilinearForm, NullSpace, Problem
from fem_trace.spaces.numbers import Scalar, ScalarLike
from fem_trace.spaces.scalars import require_complex


class Resolvent(Operator):
    """The operator (L − z)⁻¹, where (Lu, v) = a(u, v).

    Parameters
    ----------
    a : ufl.Form
        A bilinear form, with its test and trial functions in one space.
    z : number, or UFL of Constants
        The shift. It must be real on a real build of PETSc.
    bcs, solver_parameters, options_prefix, nullspace
        As in `SolutionOperator`. With `nullspace`, that of `a` is projected out.
    mass : ufl.Form, optional
        A positive semidefinite form m, such as a density. Then m(Lu, v) = a(u, v), so L has the
        eigenvalues of a(u, v) = λ m(u, v), and is self-adjoint in m and not in L².
    """

    def __init__(
        self,
        a: BilinearForm,
        z: ScalarLike,
        bcs: Bcs = None,
        *,
        solver_parameters: Mapping[str, Any] | None = None,
        options_prefix: str | None = None,
        nullspace: NullSpace = None,
        mass: ufl.Form | None = None,
    ) -> None:
        self._z = Scalar("z", z)
        if len(self._z.parts) == 1 and self._z().imag:
            require_complex(
                "A Resolvent at a complex z",
                "SpectralFilter(a, z.real, z.imag, order=1) is its imaginary part over π. Use that",
            )
        problem = Problem(a, bcs, solver_parameters, options_prefix, nullspace, mass)
        super().__init__(problem.V, problem.V)
        self._inverses = Inverses(problem)

    def _details(self) -> str:
        return f", z={self._z!r}" + ", mass" * bool(self._inverses.problem.mass)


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
        a: BilinearForm,
        bcs: Bcs = None,
        *,
        solver_parameters: Mapping[str, Any] | None = None,
        options_prefix: str | None = None,
        nullspace: NullSpace = None,
    ) -> None:
        super().__init__(
            a,
            0.0,
            bcs,
            solver_parameters=solver_parameters,
            options_prefix=options_prefix,
            nullspace=nullspace,
        )

    def _details(self) -> str:
        return ""
