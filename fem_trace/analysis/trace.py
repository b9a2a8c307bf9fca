"""The trace of an operator on a mesh."""

from __future__ import annotations

from typing import Any

from fem_trace.analysis.gradient.tape import TraceBlock, replayable_estimate, will_tape
from fem_trace.analysis.infinite_sum import InfiniteSum, is_termwise
from fem_trace.analysis.request import Request
from fem_trace.core.estimate import Estimate
from fem_trace.estimators.diagnosis import warn_of
from fem_trace.operators.base import Operator, require_square
from fem_trace.runtime.job import start_job
from fem_trace.runtime.taping import untaped, warn_untaped


def trace_on_mesh(F: Operator, **keywords: Any) -> Estimate:
    """Estimate the trace of the discrete operator, given the options of `trace`. Collective."""
    V = require_square(F, "A trace").V
    request, (seed, ensemble, checkpoint, progress) = Request.parse(keywords, function=True)
    taping = will_tape(request)
    with untaped(), start_job(V.comm, "trace", seed, ensemble, checkpoint, progress) as job:
        request.warn_if_unresolved(V)
        if taping:
            discrete = request.discretize(F, job)
            estimate, request = replayable_estimate(request, discrete, job)
        elif isinstance(F, InfiniteSum) and is_termwise(request):
            estimate = F.trace(request, job)
        else:
            estimate = request.estimate(request.discretize(F, job), job)
    warn_of(estimate, request.options)
    if taping and isinstance(estimate.value, complex):
        warn_untaped("A complex trace", "Take the trace of (F + F.H) / 2, which is its real part.")
    elif taping:
        return TraceBlock(F, discrete.plan, request, job.seed, ensemble).taped(estimate)
    return estimate
