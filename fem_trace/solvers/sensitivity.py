"""The change of an inverse, or of a pseudo-inverse (Golub and Pereyra, 1973)."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from fem_trace.core.errors import InputError
from fem_trace.core.quasimatrix import Array, gram
from fem_trace.solvers.nullspace import Complement
from fem_trace.solvers.solver import Solver
from fem_trace.spaces.contraction import Contraction, Total
from fem_trace.spaces.weights import ONE

Solved = tuple[Array, Array]  # Loads and their solutions.


def add_inverse(
    terms: Contraction,
    solve: Callable[[Solver, Array, bool], Array],
    solver: Solver,
    adjoint: bool,
    left: Solved,
    right: Solved,
    factor: complex,
) -> None:
    """Add the change of gᴴ K f at a fixed z, for K the solver's inverse or its `adjoint`.

    `left` is g with Kᴴ g, and `right` is f with K f.
    """
    (g, dual), (f, state), pencil = left, right, solver.pencil
    _add_pencil(terms, solver, dual, state, -factor, adjoint)
    if solver.null is None or solver.left_null is None:
        return
    first, last = (solver.null, solver.left_null)[:: 1 if adjoint else -1]
    own = pencil.own_mass and first.space.matrix is pencil.own_mass.matrix
    mass = pencil.mass_form if own else ONE.mass_form(pencil.V)
    if not solver.singular and not pencil.hermitian and terms.sees(mass):
        raise InputError(
            "With nullspace= and a shift, only a Hermitian form has a derivative in its mass or "
            "its mesh. Drop nullspace=, which a shifted form does not need."
        )
    lost, ignored = _along(first, f), _along(last, g)
    terms.form(mass, dual, lost, -factor)
    terms.form(mass, ignored, state, -factor)
    if terms.once(solver, lambda: _null_space_moves(terms, solver)):
        twice = solve(solver, first.space.to_load(dual), adjoint)
        _add_pencil(terms, solver, twice, lost, factor, not adjoint)
        twice = solve(solver, first.space.to_load(state), not adjoint)
        _add_pencil(terms, solver, ignored, twice, factor, not adjoint)


def _add_pencil(
    terms: Contraction, solver: Solver, left: Array, right: Array, factor: complex, adjoint: bool
) -> None:
    pencil = solver.pencil
    parts = list(zip((1, 1j), pencil.problem.forms, strict=False))
    for number, form in parts + ([(-solver.z, pencil.mass_form)] if solver.z else []):
        terms.form(form, left, right, factor * (np.conj(number) if adjoint else number), adjoint)


def _along(null: Complement, loads: Array) -> Array:
    return null.basis.array @ null.space.sum(gram(null.basis.array, loads))


def _null_space_moves(terms: Contraction, solver: Solver) -> bool:
    """Whether the functions that the form annihilates change with a parameter."""
    assert solver.null is not None and solver.left_null is not None
    pencil, rng = solver.pencil, np.random.default_rng(0)
    left, right = (
        null.basis.array @ (rng.normal(size=(solver.nullity, 2)) @ [[1], [1j]])
        for null in (solver.left_null, solver.null)
    )
    rough = np.hypot(abs(left), abs(right)) * (pencil.random(4).reshape(-1, 2, 2) @ [1, 1j])

    def change(first: Array, second: Array) -> Total:
        total = Total(terms)
        for number, form in zip((1, 1j), pencil.problem.forms, strict=False):
            total.form(form, first, second, number)
        return total

    usual = change(rough[:, :1], rough[:, 1:])
    if all(
        change(*pair).negligible(usual) for pair in [(left, rough[:, 1:]), (rough[:, :1], right)]
    ):
        return False
    if not solver.singular or not change(left, right).negligible(usual):
        raise InputError(
            "The functions of nullspace= do not stay in the null space of the form as the control "
            "changes, so the operator has no derivative there. Drop nullspace= and move the "
            "control off the value at which the form is singular."
        )
    return True
