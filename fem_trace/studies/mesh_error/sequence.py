"""The levels on one mesh: spaces of rising degree, on which a quantity is computed in turn."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from fem_trace.core.errors import SolveError, option
from fem_trace.core.estimate import Estimate
from fem_trace.core.quasimatrix import Array
from fem_trace.meshes.refinement.refined_mesh import Refinement
from fem_trace.operators.base import rebuilt
from fem_trace.runtime.job import Job
from fem_trace.spaces.transfer import degree_of, refuse_transfer
from fem_trace.studies.mesh_error.domain import Domain
from fem_trace.studies.mesh_error.jumps import CutCells
from fem_trace.studies.mesh_error.limit import Limit, Status
from fem_trace.studies.mesh_error.quantities import LEAST_LEVELS, Level, Quantity, widened
from fem_trace.studies.mesh_error.spectral_reach import reaches, unbounded


class LevelSequence:
    """A quantity on successive levels of one mesh. All methods are collective.

    A level is named by its step: the number of degrees that it adds to the user's. If the user's
    element has no higher degrees, each step halves the cells instead.

    Parameters
    ----------
    refinement : Refinement or None
        The mesh, or None for the user's own.
    first : int
        The step of the first level.
    max_unknowns : float
        The most unknowns that a level may have.

    Attributes
    ----------
    last : Level
        The richest level so far.
    estimates, limits : list
        For each entry of the quantity, its `Estimate` for the PDE and the `Limit` behind that. They
        are empty until there are `LEAST_LEVELS` levels.
    records : list of dict
        From then on, the size of each level and the least accurate entry's estimate up to it.
    cut_cells, sliver_errors
        The cells in which a coefficient jumps, and the error that this may cause in each entry.
    beyond_reach : list of int
        The entries that look at higher energies than the last level resolves.
    """

    last: Level
    cut_cells: CutCells
    beyond_reach: list[int]

    def __init__(
        self,
        quantity: Quantity,
        domain: Domain,
        refinement: Refinement | None,
        first: int,
        max_unknowns: float,
        job: Job,
    ) -> None:
        self.quantity, self.domain, self.refinement = quantity, domain, refinement
        self.first, self._max_unknowns = first, max_unknowns
        self._job = job.part(f"from step {first}")
        self.resolutions: list[float] = []
        self.estimates: list[Estimate] = []
        self.limits: list[Limit] = []
        self.sliver_errors = np.zeros(1)
        self._reaches: list[Array] = []
        self.records: list[dict[str, Any]] = []
        self.halves_cells = not all(map(domain.has_degree, range(1, LEAST_LEVELS)))
        if self.halves_cells and (quantity.needs_common_cells or not self.may_refine):
            refuse_transfer(f"Here the element {domain.V.ufl_element()}, which has one degree,")

    @property
    def may_refine(self) -> bool:
        """Whether both the mesh and the quantity allow cells to be split."""
        return not self.quantity.needs_given_cells and self.domain.unrefined is not None

    @property
    def cells(self) -> Refinement:
        """The mesh as a refinement, which splits no cell if it is the user's. See `may_refine`."""
        cells = self.refinement or self.domain.unrefined
        assert cells is not None
        return cells

    @property
    def next_step(self) -> int:
        return self.first + len(self.resolutions)

    def obstacle(self, step: int) -> str | None:
        """Say why there can be no level at a step, as a clause for a message, or return None."""
        added, halvings = (0, step) if self.halves_cells else (step, 0)
        if added and not self.domain.has_degree(added):
            return "the element has no higher degree"
        growth = 2.0 ** (halvings * self.domain.mesh.topological_dimension)
        if self.refinement:
            growth *= len(self.refinement.cells.roots) / len(self.refinement.table.vertices)
        unknowns, shortage = self.domain.size(added, growth)
        if unknowns > self._max_unknowns:
            return (
                f"the next space would have {unknowns:,.0f} unknowns, and "
                f"{option('max_unknowns')} allows {self._max_unknowns:,.0f}"
            )
        return shortage and f"the next space, of {unknowns:,.0f} unknowns, {shortage}"

    def first_obstacle(self) -> str | None:
        """Say why the first `LEAST_LEVELS` levels cannot all be computed, or return None."""
        return self.obstacle(self.first + LEAST_LEVELS - 1)

    def start(self) -> None:
        """Compute the first `LEAST_LEVELS` levels."""
        # A level that must be rebuilt comes first, so that a refusal precedes every solve.
        early = {self.first or 1: self._level(self.first or 1)}
        self.quantity.start(self._job)
        for step in range(self.first, self.first + LEAST_LEVELS):
            self._add(early.pop(step) if step in early else self._level(step))

    def try_to_extend(self) -> str | None:
        """Compute one more level, or say why that is not possible."""
        if obstacle := self.obstacle(self.next_step):
            return obstacle
        try:
            self._add(self._level(self.next_step))
        except SolveError as error:
            return f"a solve on the next space failed ({error.marked.rstrip('.')})"
        return None

    def _level(self, step: int) -> Level:
        refinement, added = self.refinement, step
        # Piecewise constants count as the degree 1, as they converge with the first power of h.
        resolution: float = max(degree_of(self.domain.V), 1) + step
        if self.halves_cells:
            added, resolution = 0, 2**step
            for _ in range(step):
                refinement = (refinement or self.cells).halved()
        transfer, F = self.domain.transfer(added, refinement), self.quantity.F
        return Level(rebuilt(F, transfer) if step or refinement else F, transfer, resolution)

    def _add(self, level: Level) -> None:
        self.quantity.add(level, self._job)
        self.last = level
        self.resolutions.append(level.resolution)
        self.quantity.select(0)
        self._reaches.append(reaches(level.operator))
        if len(self.resolutions) == LEAST_LEVELS:
            self._measure_slivers()
        if len(self.resolutions) >= LEAST_LEVELS:
            self._estimate()

    def _measure_slivers(self) -> None:
        """Measure the error of jumps inside cells, on this mesh at the user's degree."""
        self.cut_cells = CutCells(self.last.transfer)
        if self.cut_cells.exist:
            sides = []
            for side in (False, True):
                transfer = self.last.transfer.at_given_degree()
                transfer.blends = self.cut_cells.blends(side)
                sides.append(Level(rebuilt(self.quantity.F, transfer), transfer, 1))
            self.sliver_errors = self.quantity.changes_between(sides, self._job.part("slivers"))

    def _estimate(self) -> None:
        """Find the limits of the levels so far, and add the errors that their differences miss."""
        estimates, self.limits = self.quantity.for_pde(self.resolutions)
        sizes = np.array([abs(estimate.value) for estimate in estimates])
        unseen = self.domain.geometric_error * sizes + self.sliver_errors
        self.estimates = list(map(widened, estimates, unseen))
        max_energies = unbounded(*self._reaches[-2:])
        self.beyond_reach = self.quantity.beyond_reach(self.last, max_energies, len(estimates))
        for index in self.beyond_reach:
            self.mark_infinite(index, Status.TOO_COARSE)
        self.records.append(self._record())

    def jump_error_matters(self, index: int) -> bool:
        """Tell whether jumps inside cells may take a tenth of an entry's tolerance, or more."""
        if not self.cut_cells.exist:
            return False
        # The measured error is that of a tenth of each cut cell, at most.
        tolerance = self.quantity.tolerances(self.estimates)[index]
        return 100 * self.sliver_errors[index] > tolerance or self.jump_error_dominates(index)

    def jump_error_dominates(self, index: int) -> bool:
        """Tell whether jumps inside cells give much of an entry's error, as no degree can mend."""
        return self.cut_cells.exist and 4 * self.sliver_errors[index] > self.limits[index].error

    def mark_infinite(self, index: int, status: Status) -> None:
        """Give an entry an infinite interval, on evidence other than its differences."""
        self.limits[index] = Limit(0.0, math.inf, status)
        self.estimates[index] = widened(self.estimates[index], math.inf)

    @property
    def status(self) -> Status:
        """The worst status of any entry."""
        return max(limit.status for limit in self.limits)

    @property
    def is_finite(self) -> bool:
        """Whether every entry has a finite interval."""
        return self.status <= Status.PROVISIONAL

    @property
    def excesses(self) -> Array:
        """Each entry's error over its tolerance. With a fixed budget, the errors themselves."""
        errors = np.array([estimate.error for estimate in self.estimates])
        if not self.quantity.request.options.adaptive:
            return errors
        tolerances = self.quantity.tolerances(self.estimates)
        return np.divide(errors, tolerances, np.where(errors, math.inf, 0), where=tolerances > 0)

    @property
    def meets_tolerance(self) -> bool:
        return self.quantity.request.options.adaptive and bool(self.excesses.max() <= 1)

    def labelled_estimates(self, has_tolerance: bool) -> list[Estimate]:
        """Return the estimates with the user's settings, and with whether each has converged.

        Unless the mesh's error `has_tolerance` to meet, only the last level's own error counts.
        """
        request = self.quantity.request
        settings = request.settings | {"domain": self.domain.name}
        labelled = []
        for estimate, tolerance in zip(
            self.estimates, self.quantity.tolerances(self.estimates), strict=True
        ):
            converged = estimate.mesh_error < math.inf
            if converged and request.options.adaptive:
                error = estimate.error - (0 if has_tolerance else estimate.mesh_error)
                converged = bool(error <= tolerance)
            labelled.append(replace(estimate, converged=converged, settings=settings))
        return labelled

    def _record(self) -> dict[str, Any]:
        """Describe the last level, and the least accurate entry's estimate from all so far."""
        V = self.last.transfer.space(self.domain.V)
        worst = self.estimates[self.excesses.argmax()]
        return {
            "cells": self.domain.cells(self.last.transfer.target),
            "degree": degree_of(V),
            "unknowns": V.dim(),
            "value": worst.value,
            "error": worst.error,
        }


class Outcome(NamedTuple):
    """The result from the levels of one mesh, and what is needed to finish it and to warn of it.

    Attributes
    ----------
    worst : int
        The index of the least accurate entry, and `excess` its error over its tolerance.
    obstacle : str or None
        Why no richer space was tried, as a clause for a message.
    """

    result: Any
    estimates: list[Estimate]
    last: Level
    status: Status
    worst: int
    excess: float
    obstacle: str | None = None

    @classmethod
    def of(cls, levels: LevelSequence, has_tolerance: bool) -> Outcome:
        estimates, excesses = levels.labelled_estimates(has_tolerance), levels.excesses
        result = levels.quantity.result(estimates, levels.resolutions)
        worst = max(range(len(estimates)), key=lambda i: (not estimates[i].converged, excesses[i]))
        return cls(
            result, estimates, levels.last, levels.limits[worst].status, worst, excesses[worst]
        )
