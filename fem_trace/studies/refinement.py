"""Studies of a trace as the mesh is refined, the degree raised, or a length scale shortened."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np
from mpi4py import MPI

from fem_trace.analysis.request import Request
from fem_trace.core.checks import real_number
from fem_trace.core.errors import InputError, InputTypeError
from fem_trace.core.resolution import resolution_checks
from fem_trace.estimators.diagnosis import warn_of, worst_of
from fem_trace.operators.base import Operator, require_square
from fem_trace.probes.matern import Matern
from fem_trace.probes.process import Process, require_process, warn_if_unresolved
from fem_trace.runtime.job import Job, start_job
from fem_trace.runtime.taping import untaped
from fem_trace.studies.extrapolation import extrapolate
from fem_trace.studies.level_traces import LevelTraces
from fem_trace.studies.levels import MAX_LEVELS, Levels, MeshesOrDegrees
from fem_trace.studies.result import ConvergenceStudy


@untaped("A study")
def convergence_study(
    build: Callable[[Any], Operator], meshes: MeshesOrDegrees, **options: Any
) -> ConvergenceStudy:
    """Estimate the trace under refinement, its observed order and its extrapolated limit.

    The coarsest level is estimated as by `trace`, and each further one as a difference in which
    both levels see the same probes. So the differences have small errors of their own. The call
    is collective.

    Parameters
    ----------
    build : callable
        Takes a mesh, or a degree, and returns the operator there.
    meshes : MeshHierarchy, list of meshes, or list of int
        At least three levels, from coarse to fine. They need not be nested. It takes four to
        check that the order has settled.
    **options
        The options of `trace`. A tolerance applies to the value on each level, by default
        ``rtol=1e-3``, and `products` to each difference. With `function`, each level is estimated
        alone.

    Returns
    -------
    ConvergenceStudy

    Notes
    -----
    If a level fails, the error that is raised shows the levels already done, and has them as its
    attribute ``study``.
    """
    levels = Levels(build, meshes, least=3)
    return _run_study(levels.operator, levels.parameter, levels.sizes, levels.comm, options)


def _run_study(
    operator: Callable[[int, MPI.Intracomm], Operator],
    parameter: str,
    sizes: Sequence[float],
    comm: MPI.Intracomm,
    keywords: dict[str, Any],
) -> ConvergenceStudy:
    """Run a study whose levels are built by `operator(level, comm)`, holding two at a time.

    `sizes` has an entry for each level, and `parameter` is their name.
    """
    if all(keywords.get(name) is None for name in ("products", "rtol", "atol")):
        keywords = keywords | {"rtol": 1e-3}
    request, job_options = Request.parse(keywords, function=True)
    with start_job(comm, "study", *job_options) as job:
        study = LevelTraces(replace(request, shared_choices=set()), job, len(sizes))
        try:
            for level in range(len(sizes)):
                with resolution_checks(level == len(sizes) - 1):
                    study.add(operator(level, job.comms.world))
        except (Exception, KeyboardInterrupt) as error:
            if study.estimates:
                partial = _result(study, parameter, sizes, request, job)
                error.study = partial  # type: ignore[union-attr]
                error.add_note(f"The levels already done, kept as error.study:\n{partial}")
            raise
    result = _result(study, parameter, sizes, request, job)
    worst = result.estimates[worst_of(result.estimates)]
    warn_of(worst, request.options, "A level of the study")
    return result


def _result(
    levels: LevelTraces, parameter: str, sizes: Sequence[float], request: Request, job: Job
) -> ConvergenceStudy:
    """Extrapolate from the levels that are done, and return them as a result."""
    sizes = sizes[: len(levels.estimates)]
    return ConvergenceStudy(
        parameter,
        sizes,
        levels.unknowns,
        levels.estimates,
        levels.differences,
        levels.coupling,
        *extrapolate(sizes, [levels.estimates[0], *levels.differences]),
        seed=job.seed,
        settings=request.settings,
    )


@untaped("A study")
def length_scale_study(
    F: Operator,
    length_scales: Iterable[float],
    *,
    process: Callable[[float], Process] = Matern,
    **options: Any,
) -> ConvergenceStudy:
    """Estimate the smoothed trace tr(F C), and its limit as the length scale of C falls.

    C is the covariance of a Gaussian process. The call is collective.

    Parameters
    ----------
    F : Operator
        The operator.
    length_scales : sequence of float
        At least three, from long to short.
    process : callable
        Takes a length scale, and returns the process.
    **options
        As in `convergence_study`.

    Returns
    -------
    ConvergenceStudy
    """
    V = require_square(F, "A trace").V
    if not isinstance(length_scales, Iterable) or not callable(process):
        raise InputTypeError(
            "Give a list of length scales, and as process= a class such as Matern."
        )
    given = islice(length_scales, MAX_LEVELS + 1)
    scales = [real_number("A length scale", scale, 0) for scale in given]
    if not 3 <= len(scales) <= MAX_LEVELS or (np.diff(scales) >= 0).any():
        raise InputError(
            f"Give at least 3 length scales and at most {MAX_LEVELS}, in order from long to short, "
            f"not {scales}."
        )
    processes = [process(scale) for scale in scales]
    require_process("What process returns", processes[-1])
    warn_if_unresolved(processes[-1], V)
    return _run_study(lambda i, _: processes[i].smooth(F), "length scale", scales, V.comm, options)
