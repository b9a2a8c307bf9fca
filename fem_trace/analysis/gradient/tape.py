"""A trace as a step on the tape of firedrake.adjoint.

The step records the seed and a fixed budget of products. So its replays and its derivative all
belong to one smooth function of the coefficients of F.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from firedrake import Ensemble
from pyadjoint import AdjFloat

from fem_trace.adjoint.tape import OperatorBlock, can_tape
from fem_trace.analysis.gradient.differentiation import Differentiation
from fem_trace.analysis.gradient.gradient import differentiate
from fem_trace.analysis.request import Request
from fem_trace.core.estimate import Estimate
from fem_trace.operators.base import Operator
from fem_trace.plans.discrete_operator import DiscreteOperator
from fem_trace.plans.plan import Plan
from fem_trace.runtime.job import Job, start_job
from fem_trace.runtime.taping import warn_untaped


def will_tape(request: Request) -> bool:
    """Tell whether to tape this trace, and warn if the tape is on but cannot take it."""
    if request.smooth:
        warn_untaped("A trace with smooth probes=")
        return False
    return can_tape("The trace")


def replayable_estimate(
    request: Request, discrete: DiscreteOperator, job: Job
) -> tuple[Estimate, Request]:
    """Estimate a trace for the tape, and return the estimate with a request that repeats it.

    A sampled trace is repeated with a fixed budget, since with a tolerance the number of products
    would jump as the coefficients change. But tr f(F) keeps its tolerance, which its gradient, a
    separate estimate, must meet as well.
    """
    options = request.options
    if not options.adaptive or options.method == "exact" or request.function is not None:
        return request.estimate(discrete, job), request
    found, fixed = Differentiation(request, discrete, [], job).run()
    estimate = request.label(found.trace, job)
    return replace(estimate, converged=options.met_by(estimate)), replace(request, options=fixed)


def _staying_taped(name: str) -> Callable[..., Any]:
    """Wrap a method of AdjFloat so that a taped result is a `TapedTrace` again."""

    def method(*arguments: Any, **options: Any) -> Any:
        result = getattr(AdjFloat, name)(*arguments, **options)
        if type(result) is AdjFloat:
            result.__class__ = TapedTrace  # Not a copy, since the tape refers to this object.
        return result

    return method


class TapedTrace(AdjFloat):
    """The taped value of a trace, or a number that is computed from one.

    Scripts meant for both real and complex Firedrake write ``estimate.value.real``. The real part
    and the conjugate of a plain AdjFloat are floats, which silently leave the tape.
    """

    @property
    def real(self) -> TapedTrace:
        return self

    def conjugate(self) -> TapedTrace:
        return self

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if ufunc is np.conjugate and not options:
            return self
        return _staying_taped("__array_ufunc__")(self, ufunc, method, *inputs, **options)

    __abs__, __neg__, __pos__ = map(_staying_taped, ["__abs__", "__neg__", "__pos__"])
    __add__, __radd__ = map(_staying_taped, ["__add__", "__radd__"])
    __sub__, __rsub__ = map(_staying_taped, ["__sub__", "__rsub__"])
    __mul__, __rmul__ = map(_staying_taped, ["__mul__", "__rmul__"])
    __truediv__, __rtruediv__ = map(_staying_taped, ["__truediv__", "__rtruediv__"])
    __pow__, __rpow__ = map(_staying_taped, ["__pow__", "__rpow__"])


class TraceBlock(OperatorBlock):
    """The pyadjoint block that maps the Constants and Functions in F to tr F."""

    def __init__(
        self, F: Operator, plan: Plan, request: Request, seed: int, ensemble: Ensemble | None
    ) -> None:
        super().__init__(plan, function=request.function)
        self.operator = F
        self._request = request
        self._job_options = (seed, ensemble, None, False)  # No checkpoint and no progress bar.

    def __str__(self) -> str:
        return f"trace({self.operator!r})"

    def taped(self, estimate: Estimate) -> Estimate:
        """Record this step, and return the estimate with a taped value."""
        self.record(value := TapedTrace(estimate.value))
        return replace(estimate, value=value)

    def recompute_component(self, inputs: Any, block_variable: Any, idx: int, prepared: Any) -> Any:
        F, request = self.operator, self._request
        with self.replayed(inputs), start_job(F.V.comm, "trace", *self._job_options) as job:
            return AdjFloat(float(request.estimate(request.discretize(F, job), job)))

    def prepare_evaluate_adj(self, inputs: Any, adj_inputs: Any, relevant_dependencies: Any) -> Any:
        """Return the cotangents of all relevant data, from one gradient."""
        F, controls = self.operator, self.controls(relevant_dependencies)
        with self.replayed(inputs), start_job(F.V.comm, "gradient", *self._job_options) as job:
            found = differentiate(F, list(controls.values()), self._request, job, required=False)
        return self.cotangents(controls, [float(adj_inputs[0]) * value for value in found.values])
