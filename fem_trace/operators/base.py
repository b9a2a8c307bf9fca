"""The base class of all operators, and the sums, products and multiples that combine them.

Combining operators builds an expression tree, and computes nothing. `plan_of` turns the tree into
a `Plan` by asking each node for its own, and the analyses work on that plan alone.
"""

from __future__ import annotations

import re
import sys
from collections.abc import Callable, Sequence
from functools import partial
from itertools import groupby
from numbers import Integral
from typing import Any, NamedTuple

import firedrake as fd
from firedrake.functionspaceimpl import WithGeometry

from fem_trace.adjoint.tape import ApplicationBlock, can_tape
from fem_trace.core.checks import whole_number
from fem_trace.core.errors import InputError, InputTypeError
from fem_trace.core.resolution import resolution_checks
from fem_trace.plans.plan import Factor, Plan
from fem_trace.runtime.taping import untaped
from fem_trace.solvers.settings import DEFAULT_TOLERANCE
from fem_trace.spaces.l2 import describe, is_point_space, require_same_space, same_space
from fem_trace.spaces.numbers import Scalar, ScalarLike, is_scalar
from fem_trace.spaces.scalar_type import require_complex
from fem_trace.spaces.transfer import Transfer, refuse_transfer

MAX_POWER = 10_000
TIGHTEST_SOLVE = 1e-12  # The least relative tolerance that an iterative solver is given.
# Sums and products are written out part by part, so this bounds the memory that they take. It
# leaves room for the highest power of a long product, and for a sum over a thousand time steps.
MAX_PARTS = 1_000_000
# Walking a tree takes up to four Python frames for each level, and Firedrake needs some below it.
_FRAMES_PER_LEVEL, _SPARE_FRAMES = 4, 200


class _Size(NamedTuple):
    """The size of an expression tree: its number of leaves, counting repeats, and its depth."""

    parts: int
    depth: int


class PlanSettings(NamedTuple):
    """What an analysis asks of the plan of an operator.

    Attributes
    ----------
    tolerance : float
        The relative tolerance of iterative solves.
    shared_choices : set of str or None
        The modelling choices that all meshes of a refinement or multilevel study must share. An
        operator that adapts to the mesh, as a PML's profile does, adds the names of its choices to
        this set, and follows those that other meshes have added. It is None outside a study.
    exact : bool
        Whether an exact result is asked for. A function of an operator then aims at the default
        tolerance if `tolerance` is looser.
    outline : bool
        Whether the plan is only inspected, and never applied. One term may then stand for an
        infinite sum.
    """

    tolerance: float = DEFAULT_TOLERANCE
    shared_choices: set[str] | None = None
    exact: bool = False
    outline: bool = False

    def for_function(self) -> PlanSettings:
        """Return the settings for an operator of which a function is taken.

        Its solves are 1000 times more accurate. Their error is relative to the largest eigenvalue,
        and the function may give as much weight to the small ones.
        """
        return self._replace(tolerance=max(1e-3 * self.tolerance, TIGHTEST_SOLVE))


class Operator:
    """A linear operator between the L² spaces of two Firedrake function spaces.

    Build one with `SolutionOperator`, `Resolvent`, `SpectralFilter`, `OperatorFunction`,
    `FormOperator`, `Multiplication`, `PointEvaluation`, `IntegralOperator`, `CallableOperator` or
    `HessianOperator`. Combine them as ``F @ G``, ``F + G``, ``F - G``, ``c * F``, ``c + F``,
    ``F ** n``, ``F.H`` and with `stack`. A Hermitian F takes any real power, as in
    ``(1 + F) ** -0.5``. ``F(f)`` applies an operator to a Function. An operator follows its forms:
    when a Constant or Function in one has changed, the next use sees the new value. Every use is
    collective.

    Attributes
    ----------
    domain, codomain : FunctionSpace
        The spaces that it maps from and to.
    V : FunctionSpace
        The domain, if it equals the codomain. Otherwise this attribute does not exist.
    """

    __array_ufunc__ = None  # So that NumPy scalars defer to __rmul__.
    _size = _Size(parts=1, depth=0)

    def __init__(self, domain: WithGeometry, codomain: WithGeometry) -> None:
        self.domain, self.codomain = domain, codomain
        if same_space(domain, codomain):
            self.V = domain

    @property
    def H(self) -> Operator:
        """The adjoint in L²."""
        return Adjoint(self)

    @property
    @untaped()
    def hermitian(self) -> bool:
        """Whether the operator is known to be self-adjoint in L²."""
        return plan_of(self).hermitian

    @property
    @untaped()
    def positive(self) -> bool:
        """Whether the operator is known to be positive semidefinite."""
        return plan_of(self).positive

    def __call__(self, f: fd.Function) -> fd.Function:
        """Apply the operator.

        Parameters
        ----------
        f : Function
            A function in the domain.

        Returns
        -------
        Function
            A new function in the codomain: the result, or its L² projection there.
        """
        if not isinstance(f, fd.Function):
            raise InputTypeError(
                f"An operator acts on a Function, not on {type(f).__name__}. Interpolate it "
                "first, or write F @ G to compose operators."
            )
        require_same_space(self.domain, f.function_space(), "The function and the operator")
        with untaped():
            plan = plan_of(self)
            result = plan(f)
        if can_tape("F(f)"):
            ApplicationBlock(repr(self), partial(plan_of, self), plan, f).record(result)
        return result

    def _plan(self, settings: PlanSettings) -> Plan:
        """Build the plan from the present values of the data. Each kind of operator has its own."""
        raise InputTypeError(
            f"{type(self).__name__} is not one of fem_trace's operators. Wrap a function in "
            "CallableOperator."
        )

    def _rebuilt(self, transfer: Transfer) -> Operator:
        """Build the same operator on another discretization. Each kind of operator has its own."""
        refuse_transfer(f"A {type(self).__name__}")

    def __matmul__(self, other: Operator) -> Operator:
        return Product([self, self._checked_operand(other, "@")])

    def __add__(self, other: Operator | ScalarLike) -> Operator:
        return Sum([self, self._checked_operand(other, "+")])

    def __radd__(self, other: Any) -> Operator:
        # The built-in sum() starts from 0.
        return self if isinstance(other, int) and other == 0 else self + other

    def __sub__(self, other: Operator | ScalarLike) -> Operator:
        return self + -self._checked_operand(other, "-")

    def __rsub__(self, other: ScalarLike) -> Operator:
        return self._checked_operand(other, "-") - self

    def __pow__(self, n: float) -> Operator:
        from fem_trace.operators.functions import real_power
        from fem_trace.operators.sparse import Multiplication

        V = require_square(self, "A power").V
        if not isinstance(n, Integral) or n < 0:
            return real_power(self, n)
        n = whole_number("The power of an operator", n, 0, MAX_POWER)
        if isinstance(self, Product) and len(set(self.factors)) == 1:
            whole_number("The total power of an operator", n * len(self.factors), 0, MAX_POWER)
        return Product([self] * n) if n else Multiplication(1, V)

    def __repr__(self) -> str:
        spaces = [self.domain] if hasattr(self, "V") else [self.domain, self.codomain]
        return f"{type(self).__name__}({' → '.join(map(_space_label, spaces))}{self._details()})"

    def _details(self) -> str:
        """Return the text that follows the spaces in the operator's repr."""
        return ""

    def __neg__(self) -> Operator:
        return self * -1

    def __mul__(self, factor: ScalarLike) -> Operator:
        if isinstance(factor, Operator):
            raise InputTypeError("Write F @ G to compose operators.")
        return Multiple(self, Scalar("A factor that is not a Multiplication operator", factor), 1)

    __rmul__ = __mul__

    def __truediv__(self, divisor: ScalarLike) -> Operator:
        return Multiple(self, Scalar("The divisor of an operator", divisor), -1)

    def _checked_operand(self, other: Any, symbol: str) -> Operator:
        """Return the other operand of +, − or @, after checking that the spaces fit.

        In a sum, a scalar stands for that multiple of the identity.
        """
        parts = other if isinstance(other, tuple) and len(other) == 2 else (other,)
        if symbol != "@" and all(map(is_scalar, parts)):
            return require_square(self, "Adding a number") ** 0 * other
        if not isinstance(other, Operator):
            raise InputTypeError(
                f"F {symbol} G needs two operators, and G is {type(other).__name__}. F(f) applies "
                "F to a Function, and Multiplication(w, V) multiplies by a weight."
            )
        if symbol == "@":
            remedy = "Check the order and any .H, or map between them with FormOperator."
            subject = "In F @ G, the domain of F and the codomain of G"
            require_same_space(self.domain, other.codomain, subject, remedy)
        else:
            require_same_space(self.domain, other.domain, f"In F {symbol} G, the domains")
            require_same_space(self.codomain, other.codomain, f"In F {symbol} G, the codomains")
        return other


def plan_of(F: Operator, settings: PlanSettings | None = None) -> Plan:
    """Build the plan of an operator from the present values of its data. The call is collective."""
    return F._plan(settings or PlanSettings())


def outline_of(F: Operator) -> Plan:
    """Build a plan that shows which links an operator has, and give its warnings. Collective."""
    return plan_of(F, PlanSettings(outline=True))


def rebuilt(F: Operator, transfer: Transfer) -> Operator:
    """Build an operator on another discretization. A part that occurs twice is built once."""
    return transfer.once(F, lambda: F._rebuilt(transfer))


def require_operator(F: Any, subject: str = "F") -> Operator:
    """Return F if it is an operator. Otherwise raise an error that calls it `subject`."""
    if not isinstance(F, Operator):
        raise InputTypeError(
            f"{subject} must be a fem_trace operator, not {type(F).__name__}. Wrap a form in "
            "SolutionOperator, or a function in CallableOperator."
        )
    return F


def require_square(F: Any, purpose: str, subject: str = "F") -> Operator:
    """Return F if it maps a space to itself. Otherwise say that `purpose` needs such an F."""
    if not same_space(require_operator(F, subject).domain, F.codomain):
        raise InputError(
            f"{purpose} needs an operator from a space to itself, and this one maps "
            f"{describe(F.domain)} to {describe(F.codomain)}. For such an operator B, take "
            "B.H @ B: its trace is the mean squared size of B's response to white noise."
        )
    return F


def combined_size(whole: Operator, operands: Sequence[Operator]) -> _Size:
    """Return the size of a combination before it is written out, and refuse one too large."""
    parts = depth = 0
    for operand in operands:
        size = operand._size
        merged = type(operand) is type(whole)  # Nested sums, products or multiples are flattened.
        parts, depth = parts + size.parts, max(depth, size.depth if merged else size.depth + 1)
    if parts > MAX_PARTS:
        raise InputError(
            f"Written out, this operator has {parts:,} factors and terms, and the limit is "
            f"{MAX_PARTS:,}. Write a long evolution as an OperatorFunction, or put its loop in a "
            "CallableOperator."
        )
    if depth * _FRAMES_PER_LEVEL + _SPARE_FRAMES > sys.getrecursionlimit():
        raise InputError(
            f"This operator is nested {depth:,} levels deep, which is more than Python's recursion "
            "limit allows. Write it as one sum of products, or put its loop in a CallableOperator."
        )
    return _Size(parts, depth)


def _space_label(V: WithGeometry) -> str:
    """Name a space briefly, as in "CG2^2 × CG1"."""
    if is_point_space(V):
        return f"{V.dim() // V.value_size} points"
    names = (
        "⊗".join(re.findall(r"<(\S+) on an? ", str(part.ufl_element()))[:2])
        + (f"^{part.block_size}" if part.block_size > 1 else "")
        for part in V.subspaces
    )
    return " × ".join(names)


def _bracketed(operator: Operator, *kinds: type) -> str:
    """Return an operator's repr, in parentheses if it is of one of these kinds."""
    return f"({operator!r})" if isinstance(operator, kinds) else repr(operator)


class Adjoint(Operator):
    """The adjoint in L² of another operator."""

    def __init__(self, operator: Operator) -> None:
        super().__init__(operator.codomain, operator.domain)
        self._size = combined_size(self, [operator])
        self.operator = operator

    def _plan(self, settings: PlanSettings) -> Plan:
        return self.operator._plan(settings).H

    def _rebuilt(self, transfer: Transfer) -> Operator:
        return Adjoint(rebuilt(self.operator, transfer))

    def __repr__(self) -> str:
        return f"{_bracketed(self.operator, Sum, Product, Multiple)}.H"

    @property
    def H(self) -> Operator:
        return self.operator


class Sum(Operator):
    """A sum of operators. A term that is itself a sum is merged into it."""

    def __init__(self, terms: Sequence[Operator]) -> None:
        super().__init__(terms[0].domain, terms[0].codomain)
        self._size = combined_size(self, terms)
        self.terms: list[Operator] = [
            part for term in terms for part in (term.terms if isinstance(term, Sum) else [term])
        ]

    def _plan(self, settings: PlanSettings) -> Plan:
        plans = [term._plan(settings) for term in self.terms]
        return plans[0].with_chains([chain for plan in plans for chain in plan.chains])

    def _rebuilt(self, transfer: Transfer) -> Operator:
        return Sum([rebuilt(term, transfer) for term in self.terms])

    @property
    def H(self) -> Operator:
        return Sum([term.H for term in self.terms])

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.terms)).replace(" + -1 * ", " - ")


class Product(Operator):
    """A product of operators. The factors stand from left to right, so the last acts first."""

    def __init__(self, factors: Sequence[Operator]) -> None:
        super().__init__(factors[-1].domain, factors[0].codomain)
        self._size = combined_size(self, factors)
        self.factors: list[Operator] = [
            part for f in factors for part in (f.factors if isinstance(f, Product) else [f])
        ]

    def _plan(self, settings: PlanSettings) -> Plan:
        # A power repeats one factor many times, and needs its plan only once.
        plans = {factor: factor._plan(settings) for factor in dict.fromkeys(self.factors)}
        return Plan.of(*(plans[factor] for factor in self.factors))

    def _rebuilt(self, transfer: Transfer) -> Operator:
        return Product([rebuilt(factor, transfer) for factor in self.factors])

    @property
    def H(self) -> Operator:
        adjoints = {factor: factor.H for factor in dict.fromkeys(self.factors)}
        return Product([adjoints[factor] for factor in reversed(self.factors)])

    def __repr__(self) -> str:
        texts = []
        for factor, run in groupby(self.factors):
            text, power = _bracketed(factor, Sum, Multiple), len(list(run))
            texts.append(f"{text} ** {power}" if power > 1 else text)
        return " @ ".join(texts)


class Multiple(Operator):
    """An operator times some scalars, each to the power 1 or −1."""

    operator: Operator
    scalars: list[tuple[Scalar, int]]

    @untaped()
    def __init__(self, operator: Operator, scalar: Scalar, power: int) -> None:
        super().__init__(operator.domain, operator.codomain)
        self._size = combined_size(self, [operator])
        self.operator, self.scalars = operator, [(scalar, power)]
        if isinstance(operator, Multiple):
            self.operator, self.scalars = operator.operator, operator.scalars + self.scalars
        if len(scalar.parts) == 1 and scalar().imag:
            require_complex("A complex multiple of an operator", "Multiply its trace instead")
        self.number()  # A division by zero fails here, where the user wrote it.

    def _plan(self, settings: PlanSettings) -> Plan:
        plan, number = self.operator._plan(settings), self.number()
        plan = Plan.of(plan) if plan.gram else plan  # As a link, it keeps its `gram`.
        factors = tuple(Factor(scalar, power) for scalar, power in self.scalars)
        return plan.with_chains([chain.times(number, factors) for chain in plan.chains])

    def _rebuilt(self, transfer: Transfer) -> Operator:
        operator = rebuilt(self.operator, transfer)
        for scalar, power in self.scalars:
            operator = Multiple(operator, Scalar("A factor", transfer(scalar.given)), power)
        return operator

    def number(self) -> Any:
        """Return the present value of the product of the scalars."""
        number = 1.0
        for scalar, power in self.scalars:
            value = scalar()
            if power < 0 and not value:
                raise InputError("An operator cannot be divided by zero.")
            number = number * value if power > 0 else number / value
        return number

    @property
    def H(self) -> Operator:
        _ = self.operator.H  # It raises if there is no adjoint.
        return Adjoint(self)

    def __repr__(self) -> str:
        before = "".join(f"{scalar!r} * " for scalar, power in self.scalars if power > 0)
        after = "".join(f" / {scalar!r}" for scalar, power in self.scalars if power < 0)
        return before + _bracketed(self.operator, Sum) + after


class Deferred(Operator):
    """An operator that is chosen anew at each use, since the choice depends on the present data.

    `choose` takes the `shared_choices` of the `PlanSettings`, and returns an operator that must
    always be on the same spaces. `rebuild` returns the like of this operator on another
    discretization.
    """

    @untaped()
    def __init__(
        self,
        choose: Callable[[set[str] | None], Operator],
        rebuild: Callable[[Transfer], Operator] | None = None,
    ) -> None:
        with resolution_checks(False):
            first = choose(None)
        super().__init__(first.domain, first.codomain)
        self._choose, self._rebuild, self._text = choose, rebuild, repr(first)

    def _plan(self, settings: PlanSettings) -> Plan:
        return self._choose(settings.shared_choices)._plan(settings)

    def _rebuilt(self, transfer: Transfer) -> Operator:
        return self._rebuild(transfer) if self._rebuild else super()._rebuilt(transfer)

    def __repr__(self) -> str:
        return f"({self._text})"
