"""Operators that solve with a bilinear form: resolvents, and sums of them at several shifts."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import ufl

from fem_trace.core.checks import real_number
from fem_trace.core.errors import InputError
from fem_trace.numerics.rational.kernel import rational_kernel
from fem_trace.numerics.scalar_function import OnArrays, ScalarFunction
from fem_trace.operators.base import Operator, PlanSettings, combined_size, plan_of, rebuilt
from fem_trace.operators.functions import FunctionOfOperator
from fem_trace.plans.links import Matrix
from fem_trace.plans.plan import Factor, Plan
from fem_trace.plans.solve_links import Approximant, Filter, Rational, Solve
from fem_trace.runtime.taping import untaped
from fem_trace.solvers.pencil import Bcs, BilinearForm, NullSpace, Problem
from fem_trace.solvers.settings import DEFAULT_TOLERANCE
from fem_trace.solvers.solver_cache import ApproximantCache, SolverCache
from fem_trace.spaces.numbers import Scalar, ScalarLike
from fem_trace.spaces.scalar_type import require_complex
from fem_trace.spaces.transfer import Transfer


class Resolvent(Operator):
    """The operator (L − z)⁻¹, where (Lu, v) = a(u, v).

    Parameters
    ----------
    a : ufl.Form
        A bilinear form, with its test and trial functions in one space.
    z : number, or UFL of Constants
        The shift. It must be real on a real build of PETSc.
    bcs, solver_parameters, options_prefix, nullspace
        As in `SolutionOperator`. `nullspace` is the null space of `a`, and is projected out.
    mass : ufl.Form, optional
        A positive semidefinite form m, such as a density. Then m(Lu, v) = a(u, v), so L has the
        eigenvalues of a(u, v) = λ m(u, v), and is self-adjoint in m and not in L².
    """

    @untaped()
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
        self._solvers = SolverCache(problem)

    def _plan(self, settings: PlanSettings) -> Plan:
        return _with_mass(Solve(self._solvers, self._z, settings.tolerance))

    def _rebuilt(self, transfer: Transfer) -> Operator:
        return Resolvent(z=transfer(self._z.given), **_arguments(self._solvers, transfer))

    def _details(self) -> str:
        return f", z={self._z!r}{_mass_label(self._solvers)}"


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

    def _rebuilt(self, transfer: Transfer) -> Operator:
        arguments = _arguments(self._solvers, transfer)
        del arguments["mass"]
        return SolutionOperator(**arguments)

    def _details(self) -> str:
        return ""


class SpectralFilter(Operator):
    """The delta function of L at an energy, smoothed by a rational kernel.

    It is Im Σ r_j (L − energy − σ a_j)⁻¹ / π, with the poles a_j = 2j/(K + 1) − 1 + i of
    Colbrook, Horning and Townsend (2021). Its trace divided by the volume is the density of states.

    Parameters
    ----------
    a : ufl.Form
        A Hermitian bilinear form: (Lu, v) = a(u, v).
    energy, sigma : float, or UFL of Constants
        The centre and the width of the kernel.
    order : int
        K, from 1 to 10. The smoothing error is O(σᴷ), and K factorizations are kept in memory.
        Above 2 the kernel is not positive.
    bcs, solver_parameters, options_prefix, nullspace, mass
        As in `Resolvent`.
    """

    @untaped()
    def __init__(
        self,
        a: BilinearForm,
        energy: ScalarLike,
        sigma: ScalarLike,
        order: int = 4,
        bcs: Bcs = None,
        *,
        solver_parameters: Mapping[str, Any] | None = None,
        options_prefix: str | None = None,
        nullspace: NullSpace = None,
        mass: ufl.Form | None = None,
    ) -> None:
        self._order = len(rational_kernel(order)[0])
        self._energy, self._sigma = Scalar("energy", energy), Scalar("sigma", sigma)
        self._window()
        problem = Problem(a, bcs, solver_parameters, options_prefix, nullspace, mass)
        super().__init__(problem.V, problem.V)
        self._solvers = SolverCache(problem, hermitian=True)

    def _plan(self, settings: PlanSettings) -> Plan:
        return _with_mass(Filter(self._solvers, self._window(), self._order, settings.tolerance))

    def _rebuilt(self, transfer: Transfer) -> Operator:
        energy, sigma = transfer([self._energy.given, self._sigma.given])
        arguments = _arguments(self._solvers, transfer)
        return SpectralFilter(energy=energy, sigma=sigma, order=self._order, **arguments)

    def _details(self) -> str:
        window = f", energy={self._energy!r}, sigma={self._sigma!r}, order={self._order}"
        return window + _mass_label(self._solvers)

    def _window(self) -> tuple[Scalar, Scalar]:
        """Return the energy and the width, after checking their present values."""
        real_number("energy", self._energy())
        real_number("sigma", self._sigma(), 0)
        return self._energy, self._sigma


class OperatorFunction(Operator):
    """The operator f(L), where (Lu, v) = a(u, v), or f(H) for a Hermitian operator H.

    f(H) is applied from a low-rank sketch of H, and by a Krylov method if that sketch is not
    accurate enough. Every error bar includes what is left of the error.

    f(L), such as a heat kernel or a Fermi function, is a sum of resolvents. Those come from a
    rational approximation of f on an interval that holds all eigenvalues of L. Its error is about
    1e-10 of the largest |f| there, and every error bar includes it. Applying f(L) keeps one
    factorization in memory for each pole or conjugate pair. The trace of f(L) alone comes from
    determinants, and keeps none.

    Parameters
    ----------
    a : ufl.Form or Operator
        A Hermitian bilinear form, or a Hermitian operator. Either may be indefinite or singular.
    f : callable
        Acts on each entry of a NumPy array, and may have complex values. It must be finite and
        continuous from the least eigenvalue to a little beyond the largest. It is evaluated again
        at each use, so it may depend on ``float(c)`` for a Constant c.
    bcs, solver_parameters, options_prefix, nullspace, mass
        As in `Resolvent`, for a form alone. An iterative solver must cope with complex shifts.
    """

    _of_operator: Operator | None = None  # It does all the work if `a` is an operator.

    @untaped()
    def __init__(
        self,
        a: BilinearForm | Operator,
        f: OnArrays,
        bcs: Bcs = None,
        *,
        solver_parameters: Mapping[str, Any] | None = None,
        options_prefix: str | None = None,
        nullspace: NullSpace = None,
        mass: ufl.Form | None = None,
    ) -> None:
        function = ScalarFunction(f, "f")
        if isinstance(a, Operator):
            for_forms = (bcs, solver_parameters, options_prefix, nullspace, mass)
            if any(option is not None for option in for_forms):
                raise InputError(
                    "A function of an operator takes no boundary conditions, solver options, null "
                    "space or mass. Give those to the operators that it is built from."
                )
            self._of_operator = FunctionOfOperator(a, function)
            self._size = combined_size(self, [self._of_operator])
            super().__init__(a.domain, a.codomain)
            return
        problem = Problem(a, bcs, solver_parameters, options_prefix, nullspace, mass)
        super().__init__(problem.V, problem.V)
        self._solvers = ApproximantCache(problem, function)
        self._solvers.approximation(DEFAULT_TOLERANCE)  # So that a bad f fails here.

    def _plan(self, settings: PlanSettings) -> Plan:
        if self._of_operator:
            return plan_of(self._of_operator, settings)
        link = Approximant(self._solvers, settings.tolerance)
        plan, scale = _with_mass(link), link.approximation.scale
        if scale == 1:
            return plan
        factors = (Factor(Scalar("The size of f", scale), 1),)
        return plan.with_chains([chain.times(scale, factors) for chain in plan.chains])

    def _rebuilt(self, transfer: Transfer) -> Operator:
        if self._of_operator:
            return rebuilt(self._of_operator, transfer)
        return OperatorFunction(f=self._solvers.f.given, **_arguments(self._solvers, transfer))

    def __repr__(self) -> str:
        return repr(self._of_operator) if self._of_operator else super().__repr__()

    def _details(self) -> str:
        return f", {self._solvers.f.label}{_mass_label(self._solvers)}"


def _with_mass(link: Rational) -> Plan:
    """Return the plan link · m if the user gave a mass form m, and else the link alone."""
    mass = link.origin.problem.mass
    return Plan.of(link, Matrix(mass)) if mass else Plan.of(link)


def _arguments(solvers: SolverCache, transfer: Transfer) -> dict[str, Any]:
    """Return the arguments that all these operators share, carried to another discretization."""
    problem = solvers.problem
    return {
        "a": transfer(problem.given),
        "bcs": [transfer.boundary_condition(bc) for bc in problem.bcs],
        "solver_parameters": problem.parameters,
        "options_prefix": problem.prefix,
        "nullspace": transfer.nullspace(problem.nullspace, problem.V),
        "mass": problem.mass and transfer(problem.mass.form),
    }


def _mass_label(solvers: SolverCache) -> str:
    return ", mass" if solvers.problem.mass else ""
