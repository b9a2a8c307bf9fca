"""The result of a trace estimate."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from scipy.special import stdtrit

from fem_trace.core.checks import real_number
from fem_trace.core.errors import InputTypeError
from fem_trace.core.storage import Result


def quantile(confidence: float, dof: float) -> float:
    """The number of standard errors in half of a two-sided Student interval."""
    return float(stdtrit(min(dof, 1e9), (1 + confidence) / 2))


def combine_errors(errors: Iterable[tuple[float, float]]) -> tuple[float, float]:
    """The (standard error, degrees of freedom) of a sum of uncorrelated terms (Satterthwaite)."""
    terms = list(errors)
    total = math.hypot(*(error for error, _ in terms))
    shares = sum((error / total) ** 4 / dof for error, dof in terms) if total else 0.0
    return total, float(1 / shares) if shares else math.inf


@dataclass(frozen=True)
class Estimate(Result):
    """A trace, its error and its cost.

    Attributes
    ----------
    value : float or complex
        The estimate. It is a float when the operator is Hermitian or real.
    stderr : float
        Its standard error, which includes the error of the solves but not that of the mesh.
    bias : float or complex
        The estimated smoothing bias, expected value less trace. It is 0 for white noise.
    converged : bool
        False if a tolerance was asked for and not met.
    method : str
        The method that ran. It is never "auto".
    products : int
        Applications of the operator or of its quadratic form.
    solves : int
        The PDE solves that those products took.
    seed : int
        Pass it again to repeat the run.
    confidence : float
        The default level of `interval`.
    dof : float
        Student's degrees of freedom: the fewer, the less certain `stderr` itself is.
    bias_stderr, bias_dof : float
        The same two figures for `bias`.
    settings : dict
        The options of the call, and details of the method.
    """

    value: float | complex
    stderr: float
    bias: float | complex = 0.0
    converged: bool = True
    method: str = ""
    products: int = 0
    solves: int = 0
    seed: int = 0
    confidence: float = 0.95
    dof: float = math.inf
    bias_stderr: float = 0.0
    bias_dof: float = math.inf
    settings: dict[str, Any] = field(default_factory=dict, compare=False, repr=False)

    def interval(self, confidence: float | None = None) -> tuple[Any, Any]:
        """An interval that holds the trace of the discrete operator.

        With smooth probes it spans both `value` and `value - bias`, each with its error.

        Parameters
        ----------
        confidence : float, optional
            The probability of holding the trace. By default that of the call.

        Returns
        -------
        low, high : float or complex
            The ends of the interval, or two opposite corners if `value` is complex.
        """
        level = self.confidence if confidence is None else confidence
        level = real_number("confidence", level, 0, 1)
        own = (self.stderr, self.dof)
        error, dof = combine_errors([own, (self.bias_stderr, self.bias_dof)])
        near, far = self.stderr * quantile(level, self.dof), error * quantile(level, dof)

        def span(value: float, bias: float) -> tuple[float, float]:
            return min(value - near, value - bias - far), max(value + near, value - bias + far)

        real = span(self.value.real, self.bias.real)
        if not isinstance(self.value, complex):
            return real
        imaginary = span(self.value.imag, self.bias.imag)
        return complex(real[0], imaginary[0]), complex(real[1], imaginary[1])

    @property
    def error(self) -> float:
        """The distance from `value` to the further end of `interval()`, as printed after ±."""
        offsets = [end - self.value for end in self.interval()]
        return max(max(abs(offset.real), abs(offset.imag)) for offset in offsets)

    def __float__(self) -> float:
        if abs(self.value.imag) > 5 * self.stderr:
            raise InputTypeError(f"The trace {self.value:.6g} is not real. Use estimate.value.")
        return float(self.value.real)

    def __complex__(self) -> complex:
        return complex(self.value)

    def __str__(self) -> str:
        notes = [f"{100 * self.confidence:g} %", self.method]
        notes += [f"{self.products} products", f"{self.solves} solves"]
        if self.bias_stderr:
            notes.append(f"smoothing bias {self.bias:.2g}")
        if not self.converged:
            notes.append("NOT CONVERGED")
        return f"{with_error(self.value, self.error)} ({', '.join(notes)})"


def add_estimates(terms: Sequence[Estimate]) -> Estimate:
    """The sum of independent estimates. Its method, seed and settings are those of the first."""
    stderr, dof = combine_errors((term.stderr, term.dof) for term in terms)
    bias_stderr, bias_dof = combine_errors((term.bias_stderr, term.bias_dof) for term in terms)
    return replace(
        terms[0],
        value=sum(term.value for term in terms),
        stderr=stderr,
        dof=dof,
        bias=sum(term.bias for term in terms),
        bias_stderr=bias_stderr,
        bias_dof=bias_dof,
        converged=all(term.converged for term in terms),
        products=sum(term.products for term in terms),
        solves=sum(term.solves for term in terms),
    )


def with_error(value: float | complex, error: float) -> str:
    """'value ± error', with two digits of the error and as many of the value as that allows."""
    if not value:
        return f"0 ± {error:.2g}"
    digits = 12
    if 0 < error < math.inf:
        digits = math.floor(math.log10(abs(value))) - math.floor(math.log10(error)) + 2
    return f"{value:#.{min(max(digits, 2), 12)}g} ± {error:.2g}"
