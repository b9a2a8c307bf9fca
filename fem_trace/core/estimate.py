"""`Estimate`, the result of a trace, with its intervals, its arithmetic and its printed form."""

from __future__ import annotations

import cmath
import math
import operator
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, fields, replace
from numbers import Complex
from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.special import stdtrit

from fem_trace.core.checks import real_number
from fem_trace.core.errors import InputError, InputTypeError
from fem_trace.core.storage import MeshResult, value_columns

_OPERATIONS = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}
_CSV_COLUMNS = [
    "stderr",
    "error",
    "confidence",
    "converged",
    "method",
    "products",
    "solves",
    "seed",
]
# This number stands for infinitely many degrees of freedom, where Student's distribution is normal.
_MAX_DOF = 1e9
_CIRCLE = 360  # A function of a complex estimate is bounded at this many points around it.


def quantile(confidence: float, dof: float) -> float:
    """Return the half-width of a two-sided Student interval, in standard errors."""
    return float(stdtrit(min(dof, _MAX_DOF), (1 + confidence) / 2))


def combine_errors(errors: Iterable[tuple[float, float]]) -> tuple[float, float]:
    """Return the (standard error, degrees of freedom) of a sum, from those of uncorrelated terms.

    The degrees of freedom are those of the Welch–Satterthwaite equation.
    """
    terms = list(errors)
    total = math.hypot(*(error for error, _ in terms))
    shares = sum((error / total) ** 4 / dof for error, dof in terms) if 0 < total < math.inf else 0
    return total, float(1 / shares) if shares else math.inf


@dataclass(frozen=True)
class Estimate(MeshResult):
    """A trace, its error and its cost.

    Estimates and numbers combine by ``+``, ``-``, ``*``, ``/`` and ``**``. Errors add linearly, so
    the interval is valid for correlated operands too. An estimate also takes ``abs``, and NumPy's
    ``sqrt``, ``exp``, ``log``, ``log1p`` and ``log10``. ``f"{estimate:.3e}"`` gives value ± error.

    Attributes
    ----------
    value : float or complex
        The estimate. It is a float when the operator is Hermitian or real.
    stderr : float
        The standard error, which includes the solves' error. It includes the discretization error
        only with ``mesh_error=True`` or ``adapt=True``.
    bias : float or complex
        The estimated bias from smooth probes: the expected `value` minus the trace. It is 0 if
        the probes are white noise.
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
        The standard error of `bias`, and its degrees of freedom.
    settings : dict
        The options of the call, and details of the method.
    mesh_error : float or None
        The discretization's part of `error`, or None if the estimate is for one mesh only.
    discrete : Estimate or None
        The estimate on the given mesh, if this one is for the PDE.
    operator : Operator or None
        The operator on the richest space that was used, if this estimate is for the PDE.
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
        """Return an interval that holds the trace: the PDE's if there is a `mesh_error`.

        With smooth probes the interval spans both `value` and `value - bias`, each with its error.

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
        error, dof = combine_errors([(self.stderr, self.dof), (self.bias_stderr, self.bias_dof)])
        width = self.stderr * quantile(level, self.dof)
        unbiased_width = error * quantile(level, dof)

        def span(value: float, bias: float) -> tuple[float, float]:
            low = min(value - width, value - bias - unbiased_width)
            high = max(value + width, value - bias + unbiased_width)
            return low, high

        real = span(float(self.value.real), self.bias.real)  # float() avoids pyadjoint's tape.
        if not isinstance(self.value, complex):
            return real
        imaginary = span(self.value.imag, self.bias.imag)
        return complex(real[0], imaginary[0]), complex(real[1], imaginary[1])

    @property
    def error(self) -> float:
        """The distance from `value` to the further end of `interval()`, as printed after ±."""
        offsets = [end - complex(self.value) for end in self.interval()]
        return max(max(abs(offset.real), abs(offset.imag)) for offset in offsets)

    def __float__(self) -> float:
        if abs(self.value.imag) > 5 * self.stderr:
            raise InputTypeError(f"The trace {self.value:.6g} is not real. Use estimate.value.")
        return float(self.value.real)

    def __complex__(self) -> complex:
        return complex(self.value)

    def __add__(self, other: Estimate | complex) -> Estimate:
        return _combine(self, "+", other)

    def __radd__(self, other: complex) -> Estimate:
        return _combine(other, "+", self)

    def __sub__(self, other: Estimate | complex) -> Estimate:
        return _combine(self, "-", other)

    def __rsub__(self, other: complex) -> Estimate:
        return _combine(other, "-", self)

    def __mul__(self, other: Estimate | complex) -> Estimate:
        return _combine(self, "*", other)

    def __rmul__(self, other: complex) -> Estimate:
        return _combine(other, "*", self)

    def __truediv__(self, other: Estimate | complex) -> Estimate:
        return _combine(self, "/", other)

    def __rtruediv__(self, other: complex) -> Estimate:
        return _combine(other, "/", self)

    def __neg__(self) -> Estimate:
        return self * -1

    def __abs__(self) -> Estimate:
        return _mapped(self, abs, "absolute value")

    def __pow__(self, other: Estimate | complex) -> Estimate:
        if isinstance(other, Estimate):
            return (other * self.log()).exp()
        if not isinstance(other, Complex):
            return NotImplemented
        power = _as_estimate(other, self.confidence).value
        return _mapped(self, lambda x: x**power, f"power {power:g}")

    def __rpow__(self, other: complex) -> Estimate:
        if not isinstance(other, Complex):
            return NotImplemented
        base = _as_estimate(other, self.confidence).value
        return _mapped(self, lambda x: base**x, f"exponential to the base {base:g}")

    # NumPy applies one of its functions to an object by calling the method of the same name.
    def sqrt(self) -> Estimate:
        return _mapped(self, np.sqrt, "square root")

    def exp(self) -> Estimate:
        return _mapped(self, np.exp, "exponential")

    def log(self) -> Estimate:
        return _mapped(self, np.log, "logarithm")

    def log1p(self) -> Estimate:
        return (1 + self).log()

    def log10(self) -> Estimate:
        return self.log() / math.log(10)

    def __format__(self, spec: str) -> str:
        if not spec:
            return str(self)
        # The error takes the precision and the type of the specification, but no width or sign.
        digits = re.search(r"(\.\d+)?[eEfFgG%]?$", spec)
        error = format(self.error, digits[0] if digits and digits[0] else ".2g")
        if self.error and not float(error.rstrip("%")):  # Too few decimals show it as zero.
            error = f"{100 * self.error:.2g}%" if "%" in error else f"{self.error:.2g}"
        text = f"{self.value:{spec}} ± {error}"
        return text if self.converged else f"{text} (NOT CONVERGED)"

    def __str__(self) -> str:
        bias = [f"smoothing bias {self.bias:.2g}"] if self.bias_stderr else []
        summary = format_summary(self, *bias)
        return f"{format_with_error(self.value, self.error)} {summary} {self._scope()}"

    def csv_row(self) -> dict[str, Any]:
        """Return the columns that describe an estimate in any CSV file.

        :meta private:
        """
        names = _CSV_COLUMNS + ([] if self.mesh_error is None else ["mesh_error"])
        return value_columns(self.value) | {name: getattr(self, name) for name in names}

    def _rows(self) -> list[dict[str, Any]]:
        return [self.csv_row()]

    def _contradictions(self) -> Iterator[str]:
        if min(self.stderr, self.bias_stderr) < 0:
            yield "a standard error is negative"
        if not (self.mesh_error is None or self.mesh_error >= 0):
            yield "the mesh's error is negative"
        if not (0 < self.confidence < 1 and self.dof > 0 and self.bias_dof > 0):
            yield "a confidence or a number of degrees of freedom is out of range"
        yield from super()._contradictions()


def _combine(left: Any, symbol: str, right: Any) -> Estimate:
    """Apply +, -, * or / to two estimates, or to an estimate and a number.

    The result's interval holds the true value whenever those of both operands hold theirs.
    """
    if not all(isinstance(item, Estimate | Complex) for item in (left, right)):
        return NotImplemented
    result = _combine_intervals(left, symbol, right)
    on_given_mesh = [getattr(item, "discrete", item) for item in (left, right)]
    if all(item is not None for item in on_given_mesh):
        with suppress(InputError):  # The divisor may be zero on the given mesh alone.
            return replace(result, discrete=_combine(on_given_mesh[0], symbol, on_given_mesh[1]))
    return result


def _combine_intervals(left: Any, symbol: str, right: Any) -> Estimate:
    """Do the work of `_combine`, apart from the operands' `discrete` estimates."""
    estimates = [item for item in (left, right) if isinstance(item, Estimate)]
    confidence = max(item.confidence for item in estimates)
    a, b = _as_estimate(left, confidence), _as_estimate(right, confidence)
    if symbol == "/" and abs(b.value) <= _radius(b):
        raise InputError(
            f"The divisor {format_with_error(b.value, b.error)} may be zero, so the ratio has no "
            "finite error. Estimate it to a tighter tolerance."
        )
    value = _combined_value(left, symbol, right)
    if not isinstance(right, Estimate):
        slope = _OPERATIONS[symbol](1, b.value) if symbol in "*/" else 1
        return _affine_image(left, value, slope)
    if not isinstance(left, Estimate) and symbol != "/":
        return _affine_image(right, value, {"+": 1, "-": -1, "*": a.value}[symbol])
    gains = _gains(a, symbol, b, abs(_plain(value)))
    stderr, dof = _propagated_error(a, b, gains, confidence)
    mesh_error = None  # One operand for a single mesh makes the result one for that mesh.
    if all(item.mesh_error is not None for item in estimates):
        mesh_error = _times(gains[0], a.mesh_error or 0) + _times(gains[1], b.mesh_error or 0)
    methods = {name for item in estimates for name in item.method.split(" and ")}
    return Estimate(
        value,
        stderr,
        converged=a.converged and b.converged,
        method=" and ".join(sorted(methods)),
        products=a.products + b.products,
        solves=a.solves + b.solves,
        seed=estimates[0].seed,
        confidence=confidence,
        dof=dof,
        mesh_error=mesh_error,
    )


def _as_estimate(operand: Any, confidence: float) -> Estimate:
    """Return an operand as an estimate that pyadjoint does not tape. A number has no error."""
    if isinstance(operand, Estimate):
        return replace(operand, value=_plain(operand.value), confidence=confidence)
    if not cmath.isfinite(operand):
        raise InputError(f"An estimate combines only with a finite number, not with {operand}.")
    return Estimate(_plain(operand if operand.imag else operand.real), 0.0)


def _plain(number: Any) -> float | complex:
    """Convert a number of NumPy, of pyadjoint or of any other type to a built-in one."""
    return complex(number) if isinstance(number, complex) or number.imag else float(number.real)


def _combined_value(left: Any, symbol: str, right: Any) -> float | complex:
    """Apply an operation to the operands' values, as the one step that firedrake.adjoint tapes."""
    values = (getattr(item, "value", item) for item in (left, right))
    # A taped number is a subclass of float, and `_plain` would take it off the tape.
    value = _OPERATIONS[symbol](*(x if isinstance(x, float) else _plain(x) for x in values))
    return _plain(value) if isinstance(value, np.generic) else value


def _affine_image(estimate: Estimate, value: complex, slope: complex) -> Estimate:
    """Return the estimate of slope · trace + constant, given its already computed `value`."""
    return replace(
        Estimate(**{own.name: getattr(estimate, own.name) for own in fields(Estimate)}),
        value=value,
        stderr=_times(abs(slope), estimate.stderr),
        bias=slope * estimate.bias if estimate.bias else 0.0,
        bias_stderr=abs(slope) * estimate.bias_stderr,
        mesh_error=estimate.mesh_error and _times(abs(slope), estimate.mesh_error),
        discrete=None,
        operator=None,
    )


def _mapped(estimate: Estimate, function: Callable[[Any], Any], name: str) -> Estimate:
    """Apply a function that is monotonic on each side of zero, or analytic away from it.

    The result's interval holds the image of the estimate's. A real interval may reach below zero
    where the function is undefined, as a root is, and that part of it is then left out.
    """
    centre, radius = _plain(estimate.value), _radius(estimate)
    offsets = np.exp(2j * np.pi * np.arange(_CIRCLE) / _CIRCLE)
    if not isinstance(centre, complex):
        offsets = np.array([-1.0, 1.0])
    with np.errstate(all="ignore"):
        points = np.r_[centre, centre + radius * offsets, [0.0] * (abs(centre) <= radius)]
        value, *images = function(points)
        error = np.fmax.reduce(np.abs(np.array(images) - value), initial=0)
    error = math.inf if radius == math.inf else error + _times(4 * math.ulp(abs(value)), radius > 0)
    if not (np.isfinite(value) and (error < math.inf or radius == math.inf)):
        raise InputError(
            f"The {name} of {format_with_error(centre, estimate.error)} is not finite and real "
            "throughout that interval. Check its sign, or estimate it to a tighter tolerance."
        )
    # Only arithmetic on the value itself is recorded by firedrake.adjoint.
    value = _plain(value) if type(estimate.value) is type(centre) else function(estimate.value)
    result = replace(
        _affine_image(estimate, value, 0),
        stderr=float(error) / quantile(estimate.confidence, estimate.dof),
        bias=0.0,
    )
    if estimate.mesh_error:
        share = estimate.mesh_error / radius if radius < math.inf else 1.0
        result = replace(result, mesh_error=share * float(error))
    if estimate.discrete is not None:
        with suppress(InputError):  # The function may be undefined on the given mesh alone.
            return replace(result, discrete=_mapped(estimate.discrete, function, name))
    return result


def _times(gain: float, error: float) -> float:
    """Multiply an error by a gain. Either may be infinite, and zero times that is zero."""
    return gain * error if gain and error else 0.0


def _radius(estimate: Estimate) -> float:
    """Bound the modulus of the error. `error` counts only the larger part of a complex bias."""
    bias = estimate.bias
    return estimate.error + (abs(bias) - max(abs(bias.real), abs(bias.imag)))


def _gains(a: Estimate, symbol: str, b: Estimate, size: float) -> tuple[float, float]:
    """Bound how far a result of absolute value `size` moves with each operand, in its interval."""
    if symbol == "*":
        return abs(b.value) + _radius(b), abs(a.value)
    if symbol == "/":
        least_divisor = abs(b.value) - _radius(b)
        return 1 / least_divisor, size / least_divisor
    return 1.0, 1.0


def _propagated_error(
    a: Estimate, b: Estimate, gains: tuple[float, float], confidence: float
) -> tuple[float, float]:
    """Return the standard error and the degrees of freedom of a result with these `_gains`.

    Together they give the half-width of the worst case, in which the operands' errors add.
    """
    error_a, error_b = _times(gains[0], _radius(a)), _times(gains[1], _radius(b))
    # Each standard error is derived from `error`, which unlike `stderr` includes the bias.
    stderr = error_a / quantile(confidence, a.dof) + error_b / quantile(confidence, b.dof)
    if not 0 < stderr < math.inf:
        return stderr, math.inf
    return stderr, _dof_of_quantile(confidence, (error_a + error_b) / stderr, a.dof, b.dof)


def _dof_of_quantile(confidence: float, factor: float, *dofs: float) -> float:
    """Find the degrees of freedom, between the given ones, whose `quantile` is `factor`."""
    fewest, most = min(dofs), max(dofs)
    if not quantile(confidence, most) * (1 + 1e-12) < factor:
        return most
    if not factor * (1 + 1e-12) < quantile(confidence, fewest):
        return fewest
    return 1 / brentq(
        lambda x: quantile(confidence, 1 / x) - factor, 1 / min(most, _MAX_DOF), 1 / fewest
    )


def add_estimates(terms: Sequence[Estimate]) -> Estimate:
    """Sum independent estimates. The sum has the method, the seed and the settings of the first."""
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


def format_with_error(value: float | complex, error: float) -> str:
    """Write 'value ± error', with two digits of the error and the value to the same place."""
    if not value:
        return f"0 ± {error:.2g}"
    digits = 2 if error == math.inf else 12
    if 0 < error < math.inf:
        digits = math.floor(math.log10(abs(complex(value)))) - math.floor(math.log10(error)) + 2
    return f"{value:#.{min(max(digits, 2), 17)}g} ± {error:.2g}"


def format_summary(result: Any, *more: str) -> str:
    """Write what follows a printed value: the confidence, the method, the cost and any failure."""
    notes = [f"{100 * result.confidence:g} %", result.method]
    notes += [f"{result.products} products", f"{result.solves} solves", *more]
    if result.mesh_error is not None:
        notes.append(f"mesh error {result.mesh_error:.2g}")
    if not result.converged:
        notes.append("NOT CONVERGED")
    return f"({', '.join(notes)})"
