"""The steps of a plan that solve a PDE. Each is a sum of resolvents (A − zM)⁻¹ of one form.

A is the matrix of the form, and M the mass matrix. `Solve` has one shift z, and `Filter` and
`Approximant` have one for each pole of a rational function.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from fem_trace.core.errors import warn
from fem_trace.core.quasimatrix import Array
from fem_trace.numerics.rational.kernel import rational_kernel
from fem_trace.plans.fields import Fields
from fem_trace.plans.links import Link
from fem_trace.plans.passes import Pass, WithoutErrorBar
from fem_trace.solvers.definiteness import is_positive
from fem_trace.solvers.solver import Solver
from fem_trace.solvers.solver_cache import ApproximantCache, SolverCache
from fem_trace.spaces.blocks import column_norms
from fem_trace.spaces.numbers import Scalar
from fem_trace.spaces.scalar_type import COMPLEX

WARNING_LEVEL = 1e-4  # The relative error of F(f) above which the user is warned.


class Fraction(NamedTuple):
    """A residue times (A − zM)⁻¹ at the solver's z, or times the `adjoint` of that inverse."""

    residue: complex
    solver: Solver
    adjoint: bool


class Rational(Link):
    """A rational function of the operator of a form, from loads to coefficients.

    It is the sum of its `fractions`, and never has a constant term.

    Attributes
    ----------
    scalars : tuple of Scalar
        The numbers by which the user has set the function: z, or an energy and a width.
    """

    origin: SolverCache
    tolerance: float

    def __init__(self, cache: SolverCache, tolerance: float, *scalars: Scalar) -> None:
        problem = cache.problem
        sources = problem.sources + [source for scalar in scalars for source in scalar.sources]
        super().__init__(cache, problem.V, problem.V, sources)
        self.tolerance, self.scalars = tolerance, scalars
        problem.require_homogeneous()

    def solvers(self) -> list[Solver]:
        """Return a solver for each shift. This factorizes them if they are new."""
        raise NotImplementedError

    def fractions(self) -> list[Fraction]:
        """Return the terms whose sum is this link."""
        raise NotImplementedError


class Solve(Rational):
    """The resolvent (A − zM)⁻¹ at one shift."""

    def __init__(self, cache: SolverCache, z: Scalar, tolerance: float) -> None:
        super().__init__(cache, tolerance, z)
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
        return self.solver().least_error

    def apply(self, fields: Fields, run: Pass) -> Fields:
        result = run.solve(self.solver(), fields.load(), self.adjoint)
        run.solves += result.shape[1]
        return Fields.of(self.codomain, result)


class PartialFractions(Rational):
    """The sum Σ r_j (A − z_j M)⁻¹ + s_j (A − conj(z_j) M)⁻¹, for a Hermitian A.

    The second resolvent of a pair is the adjoint of the first, so one factorization serves both.

    Attributes
    ----------
    poles, residues, mirrored : array
        The z_j, r_j and s_j. For a real pole, s_j is zero.
    """

    poles: Array
    residues: Array
    mirrored: Array

    def solvers(self) -> list[Solver]:
        return self.origin.at(list(self.poles), self.tolerance)

    def fractions(self) -> list[Fraction]:
        terms = []
        for r, s, solver in zip(self.residues, self.mirrored, self.solvers(), strict=True):
            terms += [Fraction(r, solver, False), Fraction(s, solver, True)]
        terms = [term for term in terms if term.residue]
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
        return sum(abs(residue) * solver.least_error for residue, solver, _ in self.fractions())

    def apply(self, fields: Fields, run: Pass) -> Fields:
        load, terms = fields.load(), self.fractions()
        real = self.real and np.isrealobj(load)
        if real:  # The terms of a pair are conjugates, so their sum is twice the real part of one.
            terms = [
                Fraction(2 * residue if solver.z.imag else residue, solver, False)
                for residue, solver, adjoint in terms
                if not adjoint
            ]
        run.solves += len(terms) * load.shape[1]
        total = np.zeros_like(load)
        for residue, solver, adjoint in terms:
            total = total + residue * run.solve(solver, load, adjoint)
        return Fields.of(self.codomain, total.real if real else total)


class Filter(PartialFractions):
    """The smoothed delta function Im Σ r_j (A − (energy + σ a_j) M)⁻¹ / π.

    `window` is the pair (energy, σ). The poles a_j and residues r_j of the rational kernel depend
    on `order` alone.
    """

    def __init__(
        self, cache: SolverCache, window: tuple[Scalar, Scalar], order: int, tolerance: float
    ) -> None:
        self.energy, self.sigma, self.order = window[0](), window[1](), order
        poles, residues = rational_kernel(order)
        self.poles, self.residues = self.energy + self.sigma * poles, residues / (2j * np.pi)
        self.mirrored = self.residues.conj()
        # The residues are large and cancel, so each solve must be tighter than the whole.
        super().__init__(cache, max(tolerance / np.abs(residues).sum(), 1e-13), *window)

    @property
    def positive(self) -> bool:
        return self.order <= 2

    @property
    def accuracy(self) -> float:
        return np.pi * super().accuracy


class Approximant(PartialFractions):
    """A rational approximation r(L) of f(L), for L = M⁻¹A. It is `opaque`, as f is a user's code.

    Attributes
    ----------
    approximation : Approximation
        r, and its largest error on the spectrum.
    interval : SpectralInterval
        A set that holds the eigenvalues of L.
    """

    origin: ApproximantCache
    opaque = approximate = True

    def __init__(self, cache: ApproximantCache, tolerance: float) -> None:
        self.approximation = r = cache.approximation(tolerance)
        self.interval = cache.interval()
        self.poles, self.residues, self.mirrored = r.poles, r.residues, r.mirrored
        self.code = (cache.f.given,)
        # The terms may cancel by this factor, so each solve must be that much tighter.
        gain = r.gain(self.interval) / r.size if r.size else 1.0
        super().__init__(cache, max(tolerance / gain, 1e-13))

    @property
    def positive(self) -> bool:
        """Whether f is nowhere negative. If r dips below zero, that is within its error."""
        return self.approximation.positive

    @property
    def grows(self) -> bool:
        """Whether |f| is huge and still rising at the eigenvalues of largest magnitude.

        The error of r is relative to the largest |f|, so it may then swamp the low modes.
        """
        near, far = sorted(self.interval[:2], key=abs)
        points = np.array([near, (near + far) / 2, far])
        at_near, midway, at_far = np.abs(self.origin.f.values_or_nan(points))
        return bool(at_far > max(at_near / WARNING_LEVEL, 1.2 * midway))

    @property
    def accuracy(self) -> float:
        """The errors of the solves and of r together, relative to the largest |f|."""
        terms, r = self.fractions(), self.approximation
        distances = self.interval.distance(np.array([term.solver.z for term in terms], complex))
        solves = np.sum([abs(t.residue) * t.solver.least_error for t in terms] / distances)
        return float((solves + r.error) / (r.size or 1))

    def apply(self, fields: Fields, run: Pass) -> Fields:
        load = fields.load()
        result = super().apply(Fields.of(self.domain, load, is_load=True), run).coefficients(run)
        if isinstance(run, WithoutErrorBar) and self.grows:
            self._warn_if_spoiled(result, load)
        return Fields.of(self.codomain, run.approximate(result, load, self._error))

    def _warn_if_spoiled(self, result: Array, load: Array) -> None:
        """Warn if the error of r is not small beside its result for one load. It is collective."""
        error, size = column_norms(self.domain.comm, np.hstack([self._error(load), result]))
        if error > WARNING_LEVEL * size:
            warn(
                f"The result of an OperatorFunction may be off by {error / (size or error):.0e} "
                "of its size: f is approximated relative to its largest value, on the mesh's "
                "highest modes. Make f level off at large eigenvalues, or write a power of L with "
                "FormOperator."
            )

    def _error(self, load: Array) -> Array:
        """Estimate (r − f)(L) · load, as if r − f had its largest value at every eigenvalue.

        M⁻¹ is approximated by 2 diag(M)⁻¹.
        """
        mass = self.origin.pencil().mass.getDiagonal().array_r.real[:, None]
        return 2 * self.approximation.error * load / np.where(mass > 0, mass, np.inf)
