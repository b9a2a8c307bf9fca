"""Functions of a Hermitian operator: its real powers, and `OperatorFunction` of an operator."""

from __future__ import annotations

from typing import Any

from fem_trace.core.checks import real_number
from fem_trace.core.errors import InputError
from fem_trace.core.resolution import resolution_checks
from fem_trace.numerics.divided_differences import Power
from fem_trace.numerics.scalar_function import ScalarFunction
from fem_trace.operators.base import (
    MAX_POWER,
    Operator,
    PlanSettings,
    Sum,
    combined_size,
    plan_of,
    rebuilt,
    require_square,
)
from fem_trace.operators.sparse import Multiplication
from fem_trace.plans.functions.argument import Argument, ArgumentCache
from fem_trace.plans.functions.link import FunctionLink
from fem_trace.plans.plan import Plan
from fem_trace.runtime.taping import untaped
from fem_trace.solvers.settings import DEFAULT_TOLERANCE
from fem_trace.spaces.transfer import Transfer


class FunctionOfOperator(Operator):
    """The operator f(H). Any multiples of the identity in H are a shift of f's argument."""

    @untaped()
    def __init__(self, H: Operator, f: ScalarFunction) -> None:
        V = require_square(H, "A function of an operator", "H").V
        super().__init__(V, V)
        self._size = combined_size(self, [H])
        self._given, self._f = H, f
        terms = [
            term.as_multiple_of_identity() if isinstance(term, Multiplication) else term
            for term in (H.terms if isinstance(H, Sum) else [H])
        ]
        self._H = Sum(terms)
        # (1 + H) ** -1 and (1 + H) ** -0.5 are two sums, and share what is built for H.
        self._owner = max(terms, key=lambda term: combined_size(self, [term]).parts)
        with resolution_checks(False):
            self._plan(PlanSettings())  # So that bad input fails here, not at the first use.

    def _plan(self, settings: PlanSettings) -> Plan:
        plan = plan_of(self._H, settings.for_function())
        is_shift = [all(link.identity for link in chain.links) for chain in plan.chains]
        shifts = [chain for chain, shift in zip(plan.chains, is_shift, strict=True) if shift]
        others = [chain for chain, shift in zip(plan.chains, is_shift, strict=True) if not shift]
        rest = plan.with_chains(others or [shifts[0]._replace(number=0.0, factors=())])
        if not rest.hermitian or sum(chain.number for chain in shifts).imag:
            raise InputError(
                "A function or a real power needs a Hermitian operator, and this one is not known "
                "to be. Write it as B.H @ B or B.H @ C @ B, with real numbers, or for a "
                "CallableOperator pass hermitian=True."
            )
        argument = argument_of(self._owner, rest)
        return FunctionLink(argument, self._f, shifts, function_tolerance(settings)).as_plan()

    def _rebuilt(self, transfer: Transfer) -> Operator:
        return FunctionOfOperator(rebuilt(self._given, transfer), self._f)

    def __repr__(self) -> str:
        if isinstance(self._f, Power):
            return f"(({self._given!r}) ** {self._f.exponent:g})"
        return f"OperatorFunction({self._given!r}, {self._f.label})"


def function_tolerance(settings: PlanSettings) -> float:
    """Return the relative error that a function of an operator aims at."""
    return min(settings.tolerance, DEFAULT_TOLERANCE) if settings.exact else settings.tolerance


def argument_of(owner: Operator, plan: Plan) -> Argument:
    """Prepare a Hermitian plan for its functions. What is built is kept as long as `owner` is."""
    return vars(owner).setdefault("_argument_cache", ArgumentCache()).get(plan)


def real_power(H: Operator, power: Any) -> Operator:
    """Return a Hermitian operator to a negative or a fractional power."""
    power = real_number("The power of an operator", power, -MAX_POWER - 1, MAX_POWER + 1)
    if not power.is_integer():
        return FunctionOfOperator(H, Power(power))
    # All negative whole powers are products of the inverse, which may have a factorization.
    base = H if power >= 0 else FunctionOfOperator(H, Power(-1))
    return base if abs(power) == 1 else base ** int(abs(power))
