"""Run an analysis for the PDE: check the options, add levels, build the result, and warn."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from fem_trace.analysis.request import MESH_OPTIONS
from fem_trace.core.checks import whole_number
from fem_trace.core.errors import InputError, InputTypeError, SolveError, option, option_name, warn
from fem_trace.core.estimate import format_with_error
from fem_trace.core.resolution import resolution_checks
from fem_trace.core.storage import set_fields
from fem_trace.estimators.diagnosis import warn_of
from fem_trace.runtime.job import Job, start_job
from fem_trace.studies.mesh_error.adaptivity import Adaptation
from fem_trace.studies.mesh_error.domain import Domain, mesh_edges
from fem_trace.studies.mesh_error.faceting import warn_if_faceted
from fem_trace.studies.mesh_error.limit import Status
from fem_trace.studies.mesh_error.quantities import Quantity
from fem_trace.studies.mesh_error.result import PDEEstimate
from fem_trace.studies.mesh_error.sequence import LevelSequence, Outcome

MAX_UNKNOWNS = 1_000_000  # The default limit of an adaptive run.
_MOST_STEPS = 4  # Without adaptivity, the degree rises by at most this.
# Above this many unknowns, no degree is added only to narrow an interval that meets the default
# tolerance. A smaller problem gets that degree, as it takes only seconds.
_LARGE = 20_000


class MeshOptions(NamedTuple):
    """The options of `trace` that ask for the PDE's value.

    `has_tolerance` says whether the interval for the PDE must meet a tolerance. It need not if the
    user has neither given one nor asked for adaptivity.
    """

    adapt: bool
    max_unknowns: float
    has_tolerance: bool

    @classmethod
    def take(cls, keywords: dict[str, Any]) -> MeshOptions | None:
        """Remove these options from the keywords of `trace`, or return None if they ask nothing."""
        mesh_error, adapt, limit = (keywords.pop(name, None) for name in MESH_OPTIONS)
        for name, value in (("mesh_error", mesh_error), ("adapt", adapt)):
            if value not in (None, False, True):
                raise InputTypeError(f"{name} must be True or False, not {value!r}.")
        if limit is not None:
            limit = whole_number("max_unknowns", limit, 1)
        if not (mesh_error or adapt):
            if limit:
                raise InputError(
                    f"{option_name('max_unknowns')} limits the spaces of {option('adapt', True)} "
                    f"and {option('mesh_error', True)}. Give one of those, or leave it out."
                )
            return None
        has_tolerance = any(keywords.get(name) is not None for name in ("rtol", "atol"))
        if adapt and not has_tolerance:
            keywords["rtol"] = 1e-2  # Then `products` is a cap, and not a fixed budget.
        default = MAX_UNKNOWNS if adapt else math.inf
        return cls(bool(adapt), limit or default, has_tolerance or bool(adapt))


def for_pde(quantity: Quantity, options: MeshOptions, job_options: Sequence[Any]) -> Any:
    """Return a quantity's result for the PDE, and warn of its faults. The call is collective."""
    with start_job(quantity.F.V.comm, quantity.kind, *job_options) as job:
        quantity.select(0)
        domain = Domain(quantity.F, quantity.follows_geo_file)
        with resolution_checks(False):
            levels = _first_levels(quantity, domain, options, job.part("mesh 0"))
            discrete = quantity.discrete(-levels.first)
            if options.adapt:
                outcome, records = Adaptation(levels, options.max_unknowns, job).run()
            else:
                obstacle, records = _raise_degree(levels, options), levels.records
                outcome = Outcome.of(levels, options.has_tolerance)._replace(obstacle=obstacle)
        _attach(outcome, discrete, {"adapt": options.adapt, "levels": records})
        quantity.select(outcome.worst)
        quantity.warn_of_faults(outcome.last)
        warn_if_faceted(domain)
    _warn_of_interval(quantity, outcome, options)
    return outcome.result


def _first_levels(
    quantity: Quantity, domain: Domain, options: MeshOptions, job: Job
) -> LevelSequence:
    """Compute the fewest levels that give an interval. One of them is the user's own space.

    If they can, they start one degree below it, which is far cheaper than two degrees above.
    """
    above, around = (
        LevelSequence(quantity, domain, None, first, options.max_unknowns, job) for first in (0, -1)
    )
    may_lower = domain.has_lower_degree and not above.halves_cells
    prefers_lower = not options.adapt or above.first_obstacle()  # Adaptivity needs high degrees.
    if may_lower and prefers_lower and not around.first_obstacle():
        with suppress(SolveError):  # A lower degree may be unstable, where the user's is not.
            around.start()
            return around
    levels = around if may_lower and around.first_obstacle() else above
    if obstacle := levels.first_obstacle():
        raise SolveError(
            f"The mesh's error cannot be estimated: {obstacle}. Start from a coarser mesh, with "
            f"{option('adapt', True)}. Or allow more, by {option('max_unknowns')}, more ranks or "
            f"an iterative solver in {option_name('solver_parameters')}."
        )
    levels.start()
    return levels


def _raise_degree(levels: LevelSequence, options: MeshOptions) -> str | None:
    """Add levels until the intervals are settled and narrow. Return what prevents that, if any."""
    most = _MOST_STEPS - levels.halves_cells
    tolerance_suffices = options.has_tolerance or levels.domain.V.dim() > _LARGE
    while levels.next_step <= most:
        if levels.status == Status.SETTLED and _is_narrow(levels, tolerance_suffices):
            break
        if obstacle := levels.try_to_extend():
            return obstacle
    return None


def _is_narrow(levels: LevelSequence, tolerance_suffices: bool) -> bool:
    """Tell whether each bound is within twice the error of the given mesh, and so is of use.

    A wider one is allowed if the noise of the levels explains it, or if the `tolerance_suffices`
    and is met.
    """
    quantity = levels.quantity
    tolerances = quantity.tolerances(levels.estimates) * tolerance_suffices
    for entry, limit, tolerance in zip(quantity.entries(), levels.limits, tolerances, strict=True):
        given_error = abs(entry.differences[-levels.first :].sum() + limit.correction)
        noise = levels.resolutions[-1] * entry.noise[-2:].max()
        if limit.error > max(2 * given_error, 2 * noise, tolerance - entry.last.error):
            return False
    return True


def _attach(outcome: Outcome, discrete: Any, settings: dict[str, Any]) -> None:
    """Attach the result on the given mesh, the final operator and some more settings."""
    several = isinstance(discrete, list)
    results = outcome.result if several else [outcome.result]
    for result, given in zip(results, discrete if several else [discrete], strict=True):
        set_fields(result, discrete=given, operator=outcome.last.operator)
        set_fields(result, settings=outcome.estimates[0].settings | settings)
        if isinstance(result, PDEEstimate):
            set_fields(result, edges=mesh_edges(outcome.last.transfer.target))


def _warn_of_interval(quantity: Quantity, outcome: Outcome, options: MeshOptions) -> None:
    """Warn of an infinite interval, or of one that misses the tolerance."""
    estimate, subject = outcome.estimates[outcome.worst], quantity.subject(outcome.worst)
    stopped = f" No richer space was tried, as {outcome.obstacle}." if outcome.obstacle else ""
    refine = "Start from a finer mesh" if options.adapt else f"Pass {option('adapt', True)}"
    if outcome.status == Status.DIVERGES:
        warn(
            f"{subject} has no finite interval, as its changes hardly shrink on richer spaces. "
            "Either it does not exist, as for the inverse Laplacian in 2D, or the mesh is far too "
            f"coarse.{stopped} {refine} to tell which."
        )
    elif outcome.status == Status.TOO_COARSE:
        warn(
            f"{subject} has no finite interval, as the mesh is too coarse for any estimate."
            f"{stopped} {refine}. Or if the value is truly near zero, give {option('atol')}."
        )
    elif not estimate.converged and 2 * estimate.mesh_error > estimate.error:
        remedy = "Loosen" if options.adapt else f"Pass {option('adapt', True)}, or loosen"
        warn(
            f"{subject} did not converge: it is {format_with_error(estimate.value, estimate.error)}"
            f", of which {estimate.mesh_error:.2g} is the mesh's error, and the tolerance is "
            f"{quantity.tolerances(outcome.estimates)[outcome.worst]:.2g}.{stopped} "
            f"{remedy} the tolerance."
        )
    elif estimate.converged and outcome.obstacle and outcome.status == Status.PROVISIONAL:
        warn(
            f"{subject} has an interval that one more level should have confirmed.{stopped} The "
            "interval may be too narrow, or the trace may not exist."
        )
    else:
        warn_of(estimate, quantity.request.options, subject)
