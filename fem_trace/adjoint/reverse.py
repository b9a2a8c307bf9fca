"""Differentiate a plan in reverse mode, with one rule for each kind of link.

The quantity that is differentiated is Re(factor · gᴴ · plan · f). A rule applies its link, and
returns the result with a `backward` function. That function takes the cotangents of the result, and
returns those of the link's input. It also adds the link's own terms to a `Contraction`.

The cotangent of a function is a load, and that of a load is a function. `factor` is passed beside
the cotangents and never multiplied into them. So in a chain Bᴴ B with g = f, the backward solves
have exactly the loads of the forward ones, and their solutions are found in the `SolveCache`.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
import ufl
from firedrake.functionspaceimpl import WithGeometry

from fem_trace.adjoint.contraction import Contraction, SummedContraction
from fem_trace.core.errors import InputError
from fem_trace.core.quasimatrix import Array, gram
from fem_trace.plans.fields import Fields
from fem_trace.plans.functionals import Functionals
from fem_trace.plans.functions.link import FrozenFunctionLink, FunctionLink
from fem_trace.plans.links import Link, Matrix, Weighting
from fem_trace.plans.passes import Pass
from fem_trace.plans.plan import Chain, Plan
from fem_trace.plans.solve_links import Filter, Fraction, Rational
from fem_trace.solvers.nullspace import Complement
from fem_trace.solvers.solver import Solver, mass_solver
from fem_trace.spaces.blocks import multiply
from fem_trace.spaces.l2 import L2, is_point_space
from fem_trace.spaces.weights import ONE, Weight

# The cotangent of each entry of `Fields.terms`, with that entry's weight as the key.
Cotangents = dict[Weight | None, Array]
# The backward function of a rule whose result is `Fields`, and of one whose result is an array.
Backward = Callable[[Cotangents, complex], Cotangents]
ArrayBackward = Callable[[Array, complex], Cotangents]


class Solved(NamedTuple):
    load: Array
    solution: Array


class ReverseMode:
    """The reverse-mode rules of all links, which add to the sum `terms` and solve through `run`."""

    def __init__(self, terms: Contraction, run: Pass) -> None:
        self._terms, self._run = terms, run

    def differentiate(
        self, plan: Plan, block: Array, is_load: bool, load: Array, factor: complex = 1.0
    ) -> tuple[Array, Array]:
        """Add the derivative of factor · loadᴴ · plan · block. The call is collective.

        `is_load` says whether `block` holds loads. Return plan · block and planᴴ · load.
        """
        fields, from_fields = self._plan(plan, Fields.of(plan.domain, block, is_load))
        result, from_result = self._coefficients(fields)
        (cotangent,) = from_fields(from_result(load, factor), factor).values()
        return result, cotangent

    def _plan(self, plan: Plan, fields: Fields) -> tuple[Fields, Backward]:
        """Apply a sum of chains, whose cotangents add up."""
        results, steps = zip(*(self._chain(chain, fields) for chain in plan.chains), strict=True)

        def backward(cotangents: Cotangents, factor: complex) -> Cotangents:
            parts = [step(cotangents, factor) for step in steps]
            return {
                weight: reduce(np.add, [p[weight] for p in parts]) for weight, _ in fields.terms
            }

        return reduce(Fields.__add__, results), backward

    def _chain(self, chain: Chain, fields: Fields) -> tuple[Fields, Backward]:
        """Apply a number times some links. Each scalar factor of the number gives a term."""
        steps = []
        for link in reversed(chain.links):
            fields, step = self._link(link, fields)
            steps.append(step)

        def backward(cotangents: Cotangents, factor: complex) -> Cotangents:
            for index, (scalar, _, conjugated, _) in enumerate(chain.factors):
                if self._terms.depends_on_parameters(scalar):
                    for weight, block in fields.terms:
                        slope = factor * _partial_derivative(chain, index)
                        self._terms.add_scalar(scalar, cotangents[weight], block, slope, conjugated)
            # The number scales the cotangents last, so that it changes no load of a solve.
            for step in reversed(steps):
                cotangents = step(cotangents, factor * chain.number)
            number = np.conj(chain.number)
            return {w: block if number == 1 else number * block for w, block in cotangents.items()}

        return fields.scaled(chain.number), backward

    def _link(self, link: Link, fields: Fields) -> tuple[Fields, Backward]:
        """Apply any link by its rule."""
        if isinstance(link, Plan):
            return self._plan(link, fields)
        if isinstance(link, Weighting):
            return self._weighting(link, fields)
        if isinstance(link, Rational):
            return self._rational(link, fields)
        if isinstance(link, FunctionLink) and not isinstance(link, FrozenFunctionLink):
            return self._function(link, fields)
        if link.sources and not isinstance(link, Matrix | Functionals):
            raise NotImplementedError(f"{type(link).__name__} depends on data, but has no rule.")
        return self._product(link, fields)

    def _product(self, link: Link, fields: Fields) -> tuple[Fields, Backward]:
        """Apply a matrix, functionals, a kernel or a user's function. The first two give terms."""
        form = link.matrix.form if isinstance(link, Matrix) else None
        block, from_block = self._coefficients(fields)
        result = link.apply(Fields.of(link.domain, block), self._run)

        def backward(cotangents: Cotangents, factor: complex) -> Cotangents:
            ((weight, _),) = result.terms
            if form is not None:
                self._terms.add_form(form, cotangents[weight], block, factor, link.adjoint)
            if isinstance(link, Functionals):
                self._add_functionals(link, cotangents[weight], block, factor)
            given = Fields.of(link.codomain, cotangents[weight], is_load=weight is not None)
            return from_block(link.H.apply(given, self._run).load(), factor)

        return result, backward

    def _add_functionals(
        self, link: Functionals, left: Array, right: Array, factor: complex
    ) -> None:
        """Add factor · leftᴴ · dL · right, for each number that the functionals L depend on."""
        for number in link.origin.numbers:
            if self._terms.depends_on_parameters(number.scalar):
                key = link.origin, number.scalar
                if slope := self._terms.cached(key, partial(link.origin.derivative, number)):
                    image = slope(right, link.adjoint)
                    self._terms.add_scalar(number.scalar, left, image, factor, False)

    def _weighting(self, link: Weighting, fields: Fields) -> tuple[Fields, Backward]:
        """Apply a weight as `Fields.weighted` does. `_load` adds the weight's derivative."""
        if not link.weight:
            return fields, lambda cotangents, factor: cotangents
        blocks = dict(fields.terms)
        renamed = {old: link.weight if old is None else old.then(link.weight) for old in blocks}
        from_function = None
        if None in blocks:
            blocks[None], from_function = self._projection(Fields.of(fields.V, blocks[None], True))

        def backward(cotangents: Cotangents, factor: complex) -> Cotangents:
            result = {old: cotangents[new] for old, new in renamed.items()}
            if from_function:
                result |= from_function(result[None], factor)
            return result

        parts = (Fields(fields.V, ((renamed[old], block),)) for old, block in blocks.items())
        return reduce(Fields.__add__, parts), backward

    def _rational(self, link: Rational, fields: Fields) -> tuple[Fields, Backward]:
        """Apply a sum of residues times inverses. Each inverse and each pole gives terms."""
        load, from_load = self._load(fields)
        fractions = link.fractions()
        states, result = self._solve_all(link, fractions, load, transposed=False)

        def backward(cotangents: Cotangents, factor: complex) -> Cotangents:
            duals, total = self._solve_all(link, fractions, cotangents[ONE], transposed=True)
            for fraction, dual, state in zip(fractions, duals, states, strict=True):
                scaled = fraction._replace(residue=factor * fraction.residue)
                self._add_inverse(scaled, Solved(cotangents[ONE], dual), Solved(load, state))
                self._add_pole(link, scaled, dual, state)
            return from_load(total, factor)

        return Fields.of(link.codomain, result), backward

    def _function(self, link: FunctionLink, fields: Fields) -> tuple[Fields, Backward]:
        """Apply f(shift + H) = f(shift) + wᴴ K w. The weights, K and the shift give terms."""
        weighted, from_weighted = self._chain(link.right, fields)
        load, from_load = self._load(weighted)
        with link.using_kernel(self._run) as (kernel, tolerance):
            image = kernel.apply(load, tolerance).result
        from_image = self._chain(link.left, Fields.of(link.domain, image))[1]

        def backward(cotangents: Cotangents, factor: complex) -> Cotangents:
            dual = from_image(cotangents, factor)[ONE]
            self._add_function_kernel(link, dual, load, factor)
            self._add_shift(link, cotangents, fields, load, factor)
            with link.H.using_kernel(self._run) as (kernel, tolerance):
                of_load = kernel.apply(dual, tolerance).result
            result = from_weighted(from_load(of_load, factor), factor)
            if not (at_zero := np.conj(link.function.at_zero)):
                return result
            return {weight: part + at_zero * cotangents[weight] for weight, part in result.items()}

        return link.joined(fields, link.function.at_zero, image), backward

    def _add_function_kernel(
        self, link: FunctionLink, dual: Array, load: Array, factor: complex
    ) -> None:
        """Add the derivative of factor · dualᴴ K load, in terms of those of H and of its mass."""
        V, argument = link.domain, link.argument
        mass = None if is_point_space(V) else self._mass_form(V, argument.weight)
        mass_varies = mass is not None and self._terms.depends_on_parameters(mass)
        # The loads of these terms never come again, so their solutions would only fill the cache.
        outer, self._run = self._run, Pass(self._run.refinements)
        with link.using_kernel(outer) as (kernel, tolerance):
            terms = kernel.derivative_terms(dual, load, tolerance, mass_varies)
            for of_mass, (number, left, right) in terms:
                if of_mass:
                    self._terms.add_form(mass, left, right, factor * number)
                else:
                    self.differentiate(argument.core, right, True, left, factor * number)
        outer.solves += self._run.solves
        self._run = outer

    def _add_shift(
        self, link: FunctionLink, left: Cotangents, fields: Fields, load: Array, factor: complex
    ) -> None:
        """Add factor · d(shift) · leftᴴ f′(shift + H) fields. `load` is that of w · fields."""
        for chain in link.shifts:
            for index, (scalar, _, conjugated, _) in enumerate(chain.factors):
                if not self._terms.depends_on_parameters(scalar):
                    continue
                with link.using_kernel(self._run) as (kernel, tolerance):
                    right = link.joined(fields, *kernel.derivative(load, tolerance))
                slope = factor * _partial_derivative(chain, index)
                for weight, block in right.terms:
                    self._terms.add_scalar(scalar, left[weight], block, slope, conjugated)

    def _load(self, fields: Fields) -> tuple[Array, ArrayBackward]:
        """Compute the loads of some fields. The mass matrix of each weight gives a term."""

        def backward(cotangent: Array, factor: complex) -> Cotangents:
            result: Cotangents = {}
            for weight, block in fields.terms:
                if weight is None or is_point_space(fields.V):
                    result[weight] = cotangent
                    continue
                self._terms.add_form(self._mass_form(fields.V, weight), cotangent, block, factor)
                space = L2.of(fields.V, weight)
                # The matrix of a real scalar weight is its own adjoint.
                adjoint = not space.real or any(part.ufl_shape for part in weight.factors)
                load = multiply(space.matrix, space.restrict(cotangent), space.real, adjoint)
                result[weight] = space.extend(load)
            return result

        return fields.load(), backward

    def _projection(self, fields: Fields) -> tuple[Array, ArrayBackward]:
        """Solve for the L² projection of some fields. The mass matrix gives a term."""
        solver = mass_solver(fields.V)
        load, from_load = self._load(fields)
        result = self._run.solve(solver, load)

        def backward(cotangent: Array, factor: complex) -> Cotangents:
            dual = self._run.solve(solver, cotangent)
            self._terms.add_form(self._mass_form(fields.V, ONE), dual, result, -factor)
            return from_load(dual, factor)

        return result, backward

    def _coefficients(self, fields: Fields) -> tuple[Array, ArrayBackward]:
        """Compute the coefficients of some fields, by projecting loads and weighted functions."""
        others = dict(fields.terms)
        if others.keys() == {ONE}:
            return others[ONE], lambda cotangent, factor: {ONE: cotangent}
        plain = others.pop(ONE, None)
        result, backward = self._projection(Fields(fields.V, tuple(others.items())))
        if plain is None:
            return result, backward
        return plain + result, lambda cotangent, f: backward(cotangent, f) | {ONE: cotangent}

    def _mass_form(self, V: WithGeometry, weight: Weight) -> ufl.Form:
        return self._terms.cached((V, weight), lambda: weight.mass_form(V))

    def _solve(self, solver: Solver, load: Array, adjoint: bool) -> Array:
        """Solve with one of the plan's forms, and count the columns that were not in the cache."""
        cache = self._run.cache
        before = cache.solved if cache else 0
        result = self._run.solve(solver, load, adjoint)
        self._run.solves += cache.solved - before if cache else load.shape[1]
        return result

    def _solve_all(
        self, link: Rational, fractions: list[Fraction], load: Array, transposed: bool
    ) -> tuple[list[Array], Array]:
        """Return each fraction's solution, and link · load. If `transposed`, use the adjoints."""
        real = link.real and np.isrealobj(load)
        solutions: list[Array] = []
        terms = []
        for index, (residue, solver, adjoint) in enumerate(fractions):
            if real and index and solver is fractions[index - 1].solver:
                solutions.append(solutions[-1].conj())  # The poles are a conjugate pair.
            else:
                solutions.append(self._solve(solver, load, adjoint != transposed))
            number = np.conj(residue) if transposed else residue
            terms.append(solutions[-1] if number == 1 else number * solutions[-1])
        total = reduce(np.add, terms) if terms else np.zeros_like(load)
        return solutions, total.real if real else total

    def _add_inverse(self, fraction: Fraction, left: Solved, right: Solved) -> None:
        """Add the derivative of residue · gᴴ K f at a fixed pole, for the fraction's inverse K.

        `left` is g with λ = Kᴴ g, and `right` is f with u = K f. If K inverts B, the term is
        −λᴴ dB u. With a null space, K is a pseudo-inverse in the inner product M, and ignores the
        components f₀ and g₀ in the null spaces. That adds (Golub and Pereyra, 1973)

            −λᴴ dM f₀ − g₀ᴴ dM u + (K M λ)ᴴ dBᴴ f₀ + g₀ᴴ dBᴴ (Kᴴ M u).

        The last two terms are zero unless the null spaces move.
        """
        factor, solver, adjoint = fraction
        terms, pencil = self._terms, solver.pencil
        dual, state = left.solution, right.solution
        self._add_pencil(solver, dual, state, -factor, adjoint)
        if solver.null is None or solver.left_null is None:
            return
        of_f, of_g = (solver.null, solver.left_null) if adjoint else (solver.left_null, solver.null)
        in_own_mass = pencil.user_mass and of_f.space.matrix is pencil.user_mass.matrix
        mass = pencil.mass_form if in_own_mass else ONE.mass_form(pencil.V)
        if not solver.singular and not pencil.hermitian and terms.depends_on_parameters(mass):
            raise InputError(
                "With nullspace= and a shift, only a Hermitian form has a derivative in its mass "
                "or its mesh. Drop nullspace=, which a shifted form does not need."
            )
        f0, g0 = _null_component(of_f, right.load), _null_component(of_g, left.load)
        terms.add_form(mass, dual, f0, -factor)
        terms.add_form(mass, g0, state, -factor)
        if terms.cached(solver, lambda: _null_space_moves(terms, solver)):
            twice = self._solve(solver, of_f.space.to_load(dual), adjoint)
            self._add_pencil(solver, twice, f0, factor, not adjoint)
            twice = self._solve(solver, of_f.space.to_load(state), not adjoint)
            self._add_pencil(solver, g0, twice, factor, not adjoint)

    def _add_pencil(
        self, solver: Solver, left: Array, right: Array, factor: complex, adjoint: bool
    ) -> None:
        """Add factor · leftᴴ · (dA − z dM) · right, or the same with the `adjoint` matrix."""
        parts = list(zip((1, 1j), solver.pencil.problem.forms, strict=False))
        if solver.z:
            parts.append((-solver.z, solver.pencil.mass_form))
        for number, form in parts:
            scaled = factor * (np.conj(number) if adjoint else number)
            self._terms.add_form(form, left, right, scaled, adjoint)

    def _add_pole(self, link: Rational, fraction: Fraction, dual: Array, state: Array) -> None:
        """Add the term residue · dz · λᴴ M u from the motion of a fraction's pole z."""
        if not any(map(self._terms.depends_on_parameters, link.scalars)):
            return
        z, pencil = fraction.solver.z, fraction.solver.pencil
        # The derivatives of z in the scalars. A filter's poles are energy + sigma · constant.
        slopes = [1.0, (z - link.energy) / link.sigma] if isinstance(link, Filter) else [1.0]
        load = multiply(pencil.mass, state, pencil.real)
        for scalar, slope in zip(link.scalars, slopes, strict=True):
            factor = fraction.residue * (np.conj(slope) if fraction.adjoint else slope)
            self._terms.add_scalar(scalar, dual, load, factor, fraction.adjoint)


def _partial_derivative(chain: Chain, index: int) -> complex:
    """Return the derivative of a chain's number in its factor `index`, whose power is 1 or −1."""
    values = [(np.conj(f.scalar()) if f.conjugated else f.scalar(), f.power) for f in chain.factors]
    value, power = values.pop(index)
    return math.prod(v**p for v, p in values) * (1 if power > 0 else -(value**-2))


def _null_component(null: Complement, loads: Array) -> Array:
    """Return the coefficients of the projections of some loads onto a null space."""
    return null.basis.array @ null.space.sum(gram(null.basis.array, loads))


def _null_space_moves(terms: Contraction, solver: Solver) -> bool:
    """Tell whether the null spaces of a solver's form A depend on a parameter.

    They are fixed if dA annihilates them too. If yᴴ dA x ≠ 0 for a left null vector y and a right
    one x, the rank of A changes. The pseudo-inverse then has no derivative, and this raises.
    """
    assert solver.null is not None and solver.left_null is not None
    pencil, rng = solver.pencil, np.random.default_rng(0)
    left, right = (
        null.basis.array @ (rng.normal(size=(solver.nullity, 2)) @ [[1], [1j]])
        for null in (solver.left_null, solver.null)
    )
    # Two random vectors, whose entries have the sizes of those of the null vectors.
    noise = np.hypot(abs(left), abs(right)) * (pencil.random(4).reshape(-1, 2, 2) @ [1, 1j])
    x, y = noise[:, :1], noise[:, 1:]

    def term(first: Array, second: Array) -> SummedContraction:
        total = SummedContraction(terms)
        for number, form in zip((1, 1j), pencil.problem.forms, strict=False):
            total.add_form(form, first, second, number)
        return total

    typical = term(x, y)
    if term(left, y).is_negligible(typical) and term(x, right).is_negligible(typical):
        return False
    if not solver.singular or not term(left, right).is_negligible(typical):
        raise InputError(
            "The functions of nullspace= do not stay in the null space of the form as the control "
            "changes, so the operator has no derivative there. Drop nullspace= and move the "
            "control off the value at which the form is singular."
        )
    return True
