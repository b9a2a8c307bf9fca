"""The loop of ``adapt=True``, which enriches the space until the PDE's interval is narrow enough.

The degree is raised as long as that converges fast. If it does not, and a few cells hold most of
the error, as at a corner, those cells are bisected. If the error is spread out, the degree is
raised further, so that the missing modes can be extrapolated. At the highest degree the cells are
refined after all. The interval always comes from a sequence of degrees on one mesh.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from fem_trace.core.errors import SolveError
from fem_trace.core.quasimatrix import Array
from fem_trace.core.storage import decode, encode
from fem_trace.runtime.checkpoint import json_from_array, json_to_array
from fem_trace.runtime.job import Job
from fem_trace.spaces.transfer import degree_of
from fem_trace.studies.mesh_error.limit import Status
from fem_trace.studies.mesh_error.marking import bisections, error_shares, is_local
from fem_trace.studies.mesh_error.quantities import LEAST_LEVELS
from fem_trace.studies.mesh_error.sequence import LevelSequence, Outcome

MAX_DEGREE = 8  # Or three more than the user's.
MAX_MESHES = 30
_ENOUGH_LEVELS = 5  # An extrapolation takes this many. More would not settle an irregular sequence.
_FAST = 0.1  # If a degree has cut the change to this share, the next degree is the best step.
# A trace diverges if this many refinements in a row each move it by this share of the step before.
_DIVERGING_STEPS, _UNDIMINISHED = 3, 0.8
_NOISE_SHARE = 0.5  # If the last level's own error takes this share of the tolerance, it rules.
_SAFE_SHARE = 0.25  # On a refined mesh, a bound within this share of the tolerance needs no check.
_UNIFORM = np.zeros(0, int)  # These counts of bisections stand for halving every cell.


class Adaptation:
    """An adaptive run that goes on from the first `levels` on the user's mesh. It is collective."""

    def __init__(self, levels: LevelSequence, max_unknowns: float, job: Job) -> None:
        self._levels, self._max_unknowns, self._job = levels, max_unknowns, job
        self._quantity, self._domain = levels.quantity, levels.domain
        self._top_step = max(MAX_DEGREE - degree_of(self._domain.V), 3)
        self._records: list[dict[str, Any]] = []  # Those of the meshes that are done.
        self._values: list[list[complex]] = []  # Each entry's last value on each of those meshes.
        self._best: Outcome | None = None
        self._has_diverged = False
        # A filter's trace grows from zero until a mesh resolves its energy, which is no divergence.
        self._started_below_energy = bool(levels.beyond_reach)

    def run(self) -> tuple[Outcome, list[dict[str, Any]]]:
        """Return the most accurate outcome, and the records of all levels that gave an interval."""
        self._keep_if_best()
        obstacle = None
        try:
            self._resume()
            while not (self._is_done() or (obstacle := self._hopeless() or self._enrich())):
                self._keep_if_best()
        except SolveError as error:
            obstacle = f"a solve on a refined mesh failed ({error.marked.rstrip('.')})"
        assert self._best is not None
        return self._best._replace(obstacle=obstacle), self._records + self._levels.records

    @property
    def _meshes(self) -> int:
        """The number of meshes before the present one."""
        return len(self._values)

    def _last_values(self) -> list[complex]:
        return [entry.last.value for entry in self._quantity.entries()]

    def _diverging(self) -> list[int]:
        """List the entries that each of the last refinements has moved on by an undiminished step.

        A few values of a sweep may do so beside a resonance, so half of all entries must.
        """
        levels = self._levels
        # It takes one step less if the degrees on the present mesh show divergence too.
        count = _DIVERGING_STEPS - (levels.status == Status.DIVERGES and self._has_enough_levels)
        if self._meshes < count or self._started_below_energy:
            return []
        steps = np.diff([*self._values[-count:], self._last_values()], axis=0)
        overlaps = (steps[1:] * steps[:-1].conj()).real
        goes_on = (overlaps > _UNDIMINISHED * np.abs(steps[:-1]) ** 2).all(axis=0)
        errors = np.nan_to_num([estimate.error for estimate in levels.estimates], posinf=0)
        goes_on &= np.abs(steps[-1]) > np.maximum(
            self._quantity.tolerances(levels.estimates), errors
        )
        return np.flatnonzero(goes_on).tolist() if goes_on.mean() >= 0.5 else []

    @property
    def _enough_levels(self) -> int:
        """The levels after which a sequence is trusted. Halved cells are dear, and get fewer."""
        return _ENOUGH_LEVELS - self._levels.halves_cells

    @property
    def _has_enough_levels(self) -> bool:
        return len(self._levels.resolutions) >= self._enough_levels

    def _keep_if_best(self) -> None:
        """Keep the present levels' outcome unless an earlier one is better, and show progress."""
        for index in (diverging := self._diverging()):
            self._levels.mark_infinite(index, Status.DIVERGES)
            self._has_diverged = True
        outcome = Outcome.of(self._levels, has_tolerance=True)
        if self._best is None or diverging or outcome.excess <= max(self._best.excess, 1):
            self._best = outcome
        self._job.part(f"error {outcome.excess:.2g} times the tolerance, unknowns").show(
            self._levels.records[-1]["unknowns"], int(self._max_unknowns)
        )

    def _is_done(self) -> bool:
        levels = self._levels
        is_sure = levels.status == Status.SETTLED or self._has_enough_levels
        has_margin = self._meshes > 0 and levels.excesses.max() <= _SAFE_SHARE
        return levels.meets_tolerance and (is_sure or has_margin)

    def _hopeless(self) -> str | None:
        """Say why no richer space would meet the tolerance, or return None."""
        levels = self._levels
        if self._has_diverged:
            return "each refinement has moved the value on by as much as the one before"
        if levels.meets_tolerance or not levels.is_finite:
            return None
        worst = int(levels.excesses.argmax())
        entry, estimate = self._quantity.entries()[worst], levels.estimates[worst]
        tolerance = self._quantity.tolerances(levels.estimates)[worst]
        geometric = self._domain.geometric_error * abs(estimate.value)
        if geometric > max(tolerance, estimate.error / 2):
            return (
                "the given cells are too large to follow the curved geometry more closely, which "
                "read_mesh(..., refine=1) would mend"
            )
        if levels.jump_error_dominates(worst):
            return None
        is_noise = (np.abs(entry.differences[-2:]) <= 2 * entry.noise[-2:]).all()
        if is_noise or entry.last.error > max(_NOISE_SHARE * tolerance, abs(entry.differences[-1])):
            return "the error of the sampling or of the solves hides that of the mesh"
        return None

    def _enrich(self) -> str | None:
        """Move on to a richer space, or say why there is none."""
        levels = self._levels
        top = levels.next_step - 1
        worst = int(levels.excesses.argmax())
        if levels.jump_error_dominates(worst) and levels.may_refine and not levels.meets_tolerance:
            return self._refine_marked(
                error_shares(levels, self._job), 0, "the error is from a jump"
            )
        before, last = np.abs(self._quantity.entries()[worst].differences[-2:])
        degree_first = levels.meets_tolerance or last < _FAST * before
        if degree_first and not (obstacle := self._raise_degree()):
            return None
        shares = error_shares(levels, self._job)
        if shares is not None and is_local(shares):
            counts = bisections(levels, shares, only_few=True)
            # The new mesh gets the fewest levels that reach the present degree.
            if counts.any() and not self._refine(counts, max(top + 1 - LEAST_LEVELS, 0)):
                return None
        if not degree_first and not (obstacle := self._raise_degree()):
            return None
        if not levels.may_refine:
            return f"{obstacle}, and these cells cannot be split"
        # The new mesh starts low enough for an extrapolation to end at the present degree.
        first = max(top + 1 - _ENOUGH_LEVELS, 0) if levels.is_finite else 0
        return self._refine_marked(shares, first, str(obstacle))

    def _refine_marked(self, shares: Array | None, first: int, obstacle: str) -> str | None:
        """Refine all cells that hold much of the error, given the `obstacle` to a higher degree."""
        counts = _UNIFORM if shares is None else bisections(self._levels, shares, only_few=False)
        if len(counts) and not counts.any():
            return f"{obstacle}, and the cells that hold the error are as small as rounding allows"
        return self._refine(counts, first)

    def _raise_degree(self) -> str | None:
        """Add a level on the present mesh, or say why not. With no finite limit, few are added."""
        levels, last_step = self._levels, self._top_step
        if levels.halves_cells or not levels.is_finite:
            last_step = self._enough_levels - 1
        if levels.next_step > last_step and levels.halves_cells:
            return "the element has no higher degree"
        if levels.next_step > last_step:
            return f"the degree is at its limit of {levels.records[-1]['degree']}"
        return levels.try_to_extend()

    def _on_next_mesh(self, counts: Array, first: int) -> LevelSequence:
        """Return the empty sequence of levels on the present mesh with these bisections."""
        cells = self._levels.cells
        refinement = cells.bisected(counts) if len(counts) else cells.halved()
        job = self._job.part(f"mesh {self._meshes + 1}")
        return LevelSequence(
            self._quantity, self._domain, refinement, first, self._max_unknowns, job
        )

    def _refine(self, counts: Array, first: int) -> str | None:
        """Compute the first levels on a refined mesh, or say why that is not possible."""
        if self._meshes + 1 >= MAX_MESHES:
            return f"{MAX_MESHES} meshes are the limit"
        levels = self._on_next_mesh(counts, first)
        if obstacle := levels.first_obstacle():
            return obstacle
        self._records += self._levels.records
        values = [*self._values, self._last_values()]
        state = {"first": first, "values": values, "records": self._records}
        state["cost"] = self._quantity.cost
        # The levels on the user's mesh stay in the checkpoint, as they identify the problem.
        self._job.part(f"mesh {self._meshes}").save(
            {"counts": counts, "next": json_to_array(encode(state))}, final=self._meshes > 0
        )
        self._levels, self._values = levels, values
        self._levels.start()
        return None

    def _resume(self) -> None:
        """Skip to the last mesh that a checkpoint has reached, without solving on those between."""
        while stored := self._job.part(f"mesh {self._meshes}").load():
            state = decode(json_from_array(stored["next"]), {})
            self._levels = self._on_next_mesh(stored["counts"], state["first"])
            self._records, self._values = state["records"], state["values"]
            self._quantity.cost = state["cost"]
        if self._meshes:
            self._levels.start()
            self._keep_if_best()
