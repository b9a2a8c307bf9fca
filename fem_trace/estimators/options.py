"""What the user asks of an estimate, and the method that follows from it."""

from __future__ import annotations

from dataclasses import dataclass

from fem_trace.core.checks import real_number, whole_number
from fem_trace.core.errors import InputError, NotPositiveError, option, option_name, python_only
from fem_trace.core.estimate import Estimate
from fem_trace.core.protocols import BlockOperator
from fem_trace.estimators.base import Estimator
from fem_trace.estimators.conthutchpp import ContHutchPP
from fem_trace.estimators.exact import Exact
from fem_trace.estimators.hutchinson import Hutchinson
from fem_trace.estimators.nystrom import NystromPP, XNysTrace
from fem_trace.estimators.xtrace import XTrace

METHODS: dict[str, type[Estimator]] = {
    method.name: method for method in (Hutchinson, ContHutchPP, NystromPP, XTrace, XNysTrace, Exact)
}
DEFAULT_CAP = 100_000
MAX_PRODUCTS = 10**9


@dataclass(frozen=True)
class Options:
    """The checked options of `trace` that do not depend on the discretization."""

    products: int | None = None
    rtol: float | None = None
    atol: float | None = None
    confidence: float = 0.95
    method: str = "auto"
    max_sketch: int | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.method, str) or self.method not in ("auto", *METHODS):
            names = ", ".join(repr(name) for name in ("auto", *METHODS))
            raise InputError(
                f"{option_name('method')} must be one of {names}, not {self.method!r}."
            )
        checked: dict[str, float] = {"confidence": real_number("confidence", self.confidence, 0, 1)}
        if self.products is not None:
            checked["products"] = whole_number("products", self.products, 1, MAX_PRODUCTS)
        if self.max_sketch is not None:
            checked["max_sketch"] = whole_number("max_sketch", self.max_sketch, 3)
        # One tolerance may be zero if the other is not.
        if self.rtol is not None and (self.rtol != 0 or not self.atol):
            checked["rtol"] = real_number("rtol", self.rtol, 0, 1)
        if self.atol is not None and (self.atol != 0 or not self.rtol):
            checked["atol"] = real_number("atol", self.atol, 0)
        if self.products is None and not self.adaptive:
            checked["rtol"] = 1e-2
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    @property
    def adaptive(self) -> bool:
        """Whether there is a tolerance, and not only a fixed budget."""
        return self.rtol is not None or self.atol is not None

    @property
    def allows_formula(self) -> bool:
        """Whether determinants may replace sampling. They never replace a fixed budget."""
        return self.method == "exact" or (self.method == "auto" and self.adaptive)

    @property
    def cap(self) -> int:
        """The most products that a run may take."""
        return self.products or DEFAULT_CAP

    def tolerance(self, value: float | complex) -> float:
        """Return the absolute tolerance for a trace of this value, or 0 with a fixed budget."""
        return max(self.atol or 0.0, (self.rtol or 0.0) * abs(value))

    def aim(self, estimate: Estimate) -> float:
        """Return the error at which to stop, given the estimate so far."""
        return self.tolerance(estimate.value)

    def met_by(self, estimate: Estimate) -> bool:
        return not self.adaptive or estimate.error <= self.aim(estimate)

    def sketch_limit(self, unknowns: int) -> int:
        """Return `max_sketch`, or else the complex columns that fit in 2 GiB, from 100 to 1000."""
        return self.max_sketch or min(max(2**27 // max(unknowns, 1), 100), 1000)


def choose_method(
    name: str, operator: BlockOperator, smooth_probes: bool = False, own_sketch: bool = False
) -> type[Estimator]:
    """Return the method called `name`, or for "auto" the most accurate one that applies.

    `own_sketch` says that the user gave the sketch a Gaussian process of its own, by `sketch=`.
    """
    if name == "auto":
        if smooth_probes:
            return ContHutchPP
        if own_sketch:
            return NystromPP if operator.positive else ContHutchPP
        return XNysTrace if operator.positive else XTrace
    method = METHODS[name]
    if own_sketch and not has_own_sketch(method):
        raise InputError(
            f"{option('method', name)} draws no separate sketch. Drop sketch=, or use "
            f"{option('method', 'conthutch++')} or 'nystrom++'."
        )
    if method.needs_positive and not operator.positive:
        rewrite = python_only(
            ", write it as B.H @ B, or for a CallableOperator that is positive pass positive=True"
        )
        raise NotPositiveError(
            f"{option('method', name)} needs a positive semidefinite operator, and this one is "
            f"not known to be. Use {option('method', 'xtrace')}{rewrite}."
        )
    return method


def has_own_sketch(method: type[Estimator]) -> bool:
    """Whether the sketch and the sample may come from different processes."""
    return 0 < method.sketch_share < 1
