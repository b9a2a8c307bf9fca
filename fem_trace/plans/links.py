"""The steps that a plan is made of: solves, weights, assembled forms and opaque actions."""

from __future__ import annotations

import copy
from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple, Self

import firedrake as fd
import numpy as np
from firedrake.functionspaceimpl import WithGeometry
from ufl import Form
from ufl.core.expr import Expr

from fem_trace.core.errors import InputTypeError, SolveError
from fem_trace.core.quasimatrix import Array
from fem_trace.estimators.rational import rational_kernel
from fem_trace.plans.fields import Fields
from fem_trace.plans.passes import Pass
from fem_trace.runtime.events import event
from fem_trace.runtime.parallel import user_code
from fem_trace.solvers.definiteness import is_positive
from fem_trace.solvers.inverses import Inverses
from fem_trace.solvers.solver import Solver
from fem_trace.spaces.blocks import by_columns, set_values, values_of
from fem_trace.spaces.forms import Assembly
from fem_trace.spaces.kernel import Kernel
from fem_trace.spaces.l2 import require_same_space
from fem_trace.spaces.numbers import Scalar
from fem_trace.spaces.points import Evaluation
from fem_trace.spaces.pointwise import Pointwise
from fem_trace.spaces.scalars import COMPLEX, in_parts
from fem_trace.spaces.weights import Weight


class Link:
    """A linear map from `domain` to `codomain`, or if `adjoint` the adjoint of one.

    Attributes
    ----------
    sources : sequence
        The UFL that it came from.
    opaque : bool
        Whether it runs a user's code, which may depend on anything.
    code : tuple of callable
        That code.
    """

    def __init__(
        self,
        origin: object,
        domain: WithGeometry,
        codomain: WithGeometry,
        sources: Sequence[Expr | Form],
    ) -> None:
        self.origin, self.domain, self.codomain, self.sources = origin, domain, codomain, sources
        self.adjoint = False

    opaque = False
    code: tuple[Callable, ...] = ()

    @property
    def H(self) -> Self:
        other = copy.copy(self)
        other.adjoint, other.domain, other.codomain = not self.adjoint, self.codomain, self.domain
        return other

    @property
    def key(self) -> Hashable:
        """Something that equal links share."""
        return id(self.origin), self.adjoint and not self.hermitian

    @property
    def hermitian(self) -> bool:
        raise NotImplementedError

    @property
    def positive(self) -> bool:
        raise NotImplementedError

    @property
    def real(self) -> bool:
        """Whether it is known to map real functions to real ones."""
        return not COMPLEX

    @property
    def takes_complex(self) -> bool:
        """Whether a complex function is valid input, and costs no more than a real one."""
        return COMPLEX

    @property
    def accuracy(self) -> float:
        """Its relative error, measured against the whole of its result."""
        return 1e-14

    def leaves(self) -> Iterator[Link]:
        """The links in it that are not made of others."""
        yield self

    def apply(self, fields: Fields, run: Pass) -> Fields:
        raise NotImplementedError


class Weighting(Link):
    """A pointwise weight. It waits in the `Fields` until something integrates against it."""

    origin: Pointwise

    def __init__(self, pointwise: Pointwise) -> None:
        super().__init__(pointwise, pointwise.V, pointwise.V, pointwise.weight.factors)
        pointwise.warn_if_unresolved()

    @property
    def weight(self) -> Weight:
        return self.origin.adjoint if self.adjoint else self.origin.weight

    @property
    def key(self) -> Hashable:
        return self.weight

    @property
    def hermitian(self) -> bool:
        return self.origin.hermitian

    @property
    def positive(self) -> bool:
        return self.origin.positive

    @property
    def real(self) -> bool:
        return self.origin.real

    @property
    def takes_complex(self) -> bool:
        return True

    def apply(self, fields: Fields, run: Pass) -> Fields:
        return fields.weighted(self.weight, run) if self.origin.weight else fields


class Matrix(Link):
    """An assembled form, or values at points: a sparse product, from coefficients to loads."""

    def __init__(self, assembly: Assembly | Evaluation) -> None:
        super().__init__(assembly, assembly.domain, assembly.codomain, assembly.sources)
        self.matrix = assembly()

    @property
    def hermitian(self) -> bool:
        return self.matrix.hermitian

    @property
    def positive(self) -> bool:
        return self.matrix.positive

    @property
    def real(self) -> bool:
        return self.matrix.real

    @property
    def takes_complex(self) -> bool:
        return True

    def apply(self, fields: Fields, run: Pass) -> Fields:
        load = self.matrix.times(fields.coefficients(run), self.adjoint)
        return Fields.of(self.codomain, load, is_load=True)


class Fraction(NamedTuple):
    """residue · (A − zM)⁻¹ at the solver's z, or residue times the `adjoint` of that inverse."""

    residue: complex
    solver: Solver
    adjoint: bool


class Rational(Link):
    """A rational function of the operator of a form, from loads to coefficients.

    It is the sum of its `fractions`, and never has a constant term.

    Attributes
    ----------
    scalars : tuple of Scalar
        What the user gave to shape the function: z, or an energy and a width.
    """

    origin: Inverses

    def __init__(self, inverses: Inverses, tolerance: float, *scalars: Scalar) -> None:
        problem = inverses.problem
        sources = problem.sources + [source for scalar in scalars for source in scalar.sources]
        super().__init__(inverses, problem.V, problem.V, sources)
        self.tolerance, self.scalars = tolerance, scalars
        problem.require_homogeneous()

    def solvers(self) -> list[Solver]:
        raise NotImplementedError

    def fractions(self) -> list[Fraction]:
        """Its terms, or if it is an `adjoint` the terms of that."""
        raise NotImplementedError


class Solve(Rational):
    """(A − zM)⁻¹."""

    def __init__(self, inverses: Inverses, z: Scalar, tolerance: float) -> None:
        super().__init__(inverses, tolerance, z)
        self.z = z()

    def solvers(self) -> list[Solver]:
        return self.origin.at([self.z], self.tolerance)

    def solver(self) -> Solver:
        return self.solvers()[0]

    def fractions(self) -> list[Fraction]:
        return [Fraction(1.0, self.solver(), self.adjoint)]

    @cached_property
    def hermitian(self) -> bool:
        return self.origin.pencil().hermitian and not self.z.imag

    @property
    def positive(self) -> bool:
        if not self.hermitian:
            return False
        solver = self.solver()
        if solver.positive is None:
            solver.positive = is_positive(solver)
        return solver.positive

    @property
    def real(self) -> bool:
        return self.origin.pencil().real and not self.z.imag

    @property
    def takes_complex(self) -> bool:
        return COMPLEX or not self.real

    @property
    def accuracy(self) -> float:
        return self.solver().accuracy

    def apply(self, fields: Fields, run: Pass) -> Fields:
        result = run.solve(self.solver(), fields.load(), self.adjoint)
        run.solves += result.shape[1]
        return Fields.of(self.codomain, result)


class PartialFractions(Rational):
    """Σ r_j (A − z_j M)⁻¹ + s_j (A − conj(z_j) M)⁻¹ for a Hermitian A. One factor serves a pair.

    Attributes
    ----------
    poles, residues, mirrored : array
        z, r and s. A real pole has no mirror image, and its s is zero.
    """

    poles: Array
    residues: Array
    mirrored: Array

    def solvers(self) -> list[Solver]:
        return self.origin.at(list(self.poles), self.tolerance)

    def fractions(self) -> list[Fraction]:
        own = zip(self.residues, self.mirrored, self.solvers(), strict=True)
        terms = [
            Fraction(residue, solver, adjoint)
            for *pair, solver in own
            for residue, adjoint in zip(pair, (False, True), strict=True)
            if residue
        ]
        if self.adjoint and not self.hermitian:
            return [Fraction(r.conjugate(), solver, not adjoint) for r, solver, adjoint in terms]
        return terms

    @property
    def hermitian(self) -> bool:
        """Whether the function is real on the real axis."""
        images = np.where(self.poles.imag, self.mirrored, self.residues)
        return np.array_equal(self.residues.conj(), images)

    @property
    def real(self) -> bool:
        return self.hermitian and self.origin.pencil().real

    @property
    def takes_complex(self) -> bool:
        return not self.real

    @property
    def accuracy(self) -> float:
        return sum(abs(residue) * solver.accuracy for residue, solver, _ in self.fractions())

    def apply(self, fields: Fields, run: Pass) -> Fields:
        load, terms = fields.load(), self.fractions()
        if halved := self.real and np.isrealobj(load):  # A mirror image gives the conjugate.
            terms = [Fraction(r * (1 + bool(s.z.imag)), s, False) for r, s, h in terms if not h]
        run.solves += len(terms) * load.shape[1]
        total = np.zeros_like(load)
        for residue, solver, adjoint in terms:
            total = total + residue * run.solve(solver, load, adjoint)
        return Fields.of(self.codomain, total.real if halved else total)


class Filter(PartialFractions):
    """Im Σ r_j (A − (energy + σ a_j) M)⁻¹ / π. Only its poles follow the window."""

    def __init__(
        self, inverses: Inverses, window: tuple[Scalar, Scalar], order: int, tolerance: float
    ) -> None:
        self.energy, self.sigma, self.order = window[0](), window[1](), order
        poles, residues = rational_kernel(order)
        self.poles, self.residues = self.energy + self.sigma * poles, residues / (2j * np.pi)
        self.mirrored = self.residues.conj()
        # The residues are large and cancel, so each solve must be tighter than the whole.
        super().__init__(inverses, max(tolerance / np.abs(residues).sum(), 1e-13), *window)

    @property
    def positive(self) -> bool:
        return self.order <= 2

    @property
    def accuracy(self) -> float:
        return np.pi * super().accuracy


class Integral(Link):
    """A user's kernel, from coefficients to loads."""

    origin: Kernel
    opaque = True

    def __init__(self, kernel: Kernel) -> None:
        super().__init__(kernel, kernel.V, kernel.V, ())
        self.code = (kernel.function,)

    @cached_property
    def hermitian(self) -> bool:
        return self.origin.hermitian

    @property
    def positive(self) -> bool:
        return self.origin.positive

    @property
    def real(self) -> bool:
        return self.origin.real

    def apply(self, fields: Fields, run: Pass) -> Fields:
        load = self.origin.load(fields.coefficients(run), self.adjoint)
        return Fields.of(self.codomain, load, is_load=True)


class Action(Link):
    """A user's function and its adjoint, from coefficients to coefficients."""

    opaque = True

    def __init__(
        self,
        origin: object,
        spaces: tuple[WithGeometry, WithGeometry],
        functions: tuple[
            Callable[[fd.Function], fd.Function], Callable[[fd.Function], fd.Function]
        ],
        hermitian: bool,
        positive: bool,
    ) -> None:
        super().__init__(origin, *spaces, ())
        self.code, self._hermitian, self._positive = functions, hermitian, positive
        self.has_adjoint = hermitian or functions[0] is not functions[1]

    @property
    def hermitian(self) -> bool:
        return self._hermitian

    @property
    def positive(self) -> bool:
        return self._positive

    @property
    def takes_complex(self) -> bool:
        return False  # The user's code may be written for real fields.

    def apply(self, fields: Fields, run: Pass) -> Fields:
        function, argument = self.code[self.adjoint], fd.Function(self.domain)

        def on_column(values: Array) -> Array:
            set_values(argument, values)
            with event("Callable"), user_code(self.domain.comm, "The CallableOperator's function"):
                return self._checked(function(argument))

        def on_block(block: Array) -> Array:
            return in_parts(lambda part: by_columns(on_column, part), block, real=False)

        block = fields.coefficients(run)
        run.solves += block.shape[1] * (1 if COMPLEX or np.isrealobj(block) else 2)
        return Fields.of(self.codomain, run.call(on_block, block, self.domain.comm))

    def _checked(self, result: fd.Function) -> Array:
        if not isinstance(result, fd.Function):
            raise InputTypeError(
                f"The CallableOperator's function returned {type(result).__name__}. Return a "
                "Function: for a Cofunction, its riesz_representation()."
            )
        subject = "A CallableOperator and its result"
        require_same_space(self.codomain, result.function_space(), subject)
        if not all(np.isfinite(dat.data_ro).all() for dat in result.dat):
            raise SolveError("The CallableOperator's function returned NaN or infinity. Check it.")
        return values_of(result)
