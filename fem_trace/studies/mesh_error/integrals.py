"""The integral of a trace over a parameter, as a quantity that is repeated on each level.

The levels are compared by their integrals, and not value by value. A narrow resonance moves by many
of its widths from one level to the next, whereas its area hardly changes.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fem_trace.analysis.integral.band import Band
from fem_trace.analysis.integral.integral import failure_of, integral_on_mesh
from fem_trace.analysis.integral.result import Integral
from fem_trace.analysis.request import Request
from fem_trace.core.errors import SolveError
from fem_trace.core.estimate import Estimate
from fem_trace.core.quasimatrix import Array
from fem_trace.operators.base import Operator, outline_of
from fem_trace.runtime.job import Job
from fem_trace.studies.mesh_error.quantities import Entry, Level, Quantity
from fem_trace.studies.mesh_error.spectral_reach import looks_beyond

# An operator's faults are looked for where this share of the integral lies beyond, at each end.
_OUTER_SHARE = 0.01


class IntegratedTrace(Quantity):
    """The integral of `integrate`."""

    kind = "integral of the PDE"

    def __init__(self, F: Operator, request: Request, band: Band) -> None:
        super().__init__(F, request)
        self._band = band

    def add(self, level: Level, job: Job) -> None:
        # The nodes would serve any weight, but the meshes of an adaptive run would not.
        weight = self._band.weight
        moments = weight.rule(weight.edges[:1], weight.edges[-1:]).weights
        described = {"weight's integral": f"{moments.sum():.6g}"}
        job.part("weight").claim(described, np.r_[moments.real, moments.imag].ravel())
        job = job.part(f"level {len(self.on_levels)}")
        found = integral_on_mesh(level.operator, self._band, self._level_request, job)
        if found.stderr == math.inf:
            reason = failure_of(found, self.request.options)
            raise SolveError(f"The integral has no finite interval. {reason}")
        self.on_levels.append(found)
        self.products += found.products
        self.solves += found.solves
        self.factorizations += found.factorizations

    def entries(self) -> list[Entry]:
        size = max(abs(self.on_levels[-1].value), self.request.options.atol or 0)
        return [Entry.of_independent(self.on_levels, size)]

    def discrete(self, index: int) -> Estimate:
        return self._without_obstacle(self._relabelled(self.on_levels[index]))

    def result(self, estimates: list[Estimate], resolutions: Sequence[float]) -> Estimate:
        cost = dict(zip(("products", "solves", "factorizations"), self.cost, strict=True))
        return self._without_obstacle(estimates[0], **cost)

    @staticmethod
    def _without_obstacle(found: Any, **changes: int) -> Integral:
        """Drop the obstacle to a level's tighter tolerance, if the user's has been met."""
        return replace(found, obstacle="" if found.converged else found.obstacle, **changes)

    def subject(self, index: int) -> str:
        return "The integral"

    def select(self, index: int) -> None:
        """Give the parameter the median value of the integrand's last change between levels."""
        if len(self.on_levels) < 2:
            self._band.assign(self._band.inner[0])
            return
        before, last = self.on_levels[-2:]
        changes = last.integrand - np.interp(last.parameters, before.parameters, before.integrand)
        self._band.assign(self._quantiles(changes, [0.5])[0])

    def _quantiles(self, density: Array, shares: Sequence[float]) -> list[float]:
        """Return the values below which lie some shares of a modulus on the last level's curve."""
        places = self.on_levels[-1].parameters
        sums = np.cumsum(np.abs(density) * np.gradient(places))
        return places[np.searchsorted(sums, sums[-1] * np.array(shares))].tolist()

    def beyond_reach(self, level: Level, max_energies: Array, count: int) -> list[int]:
        # An integrand is near zero beyond the reach, so only the weight tells what matters.
        weights = self._band.weight.at(self.on_levels[-1].parameters)
        for value in self._quantiles(weights, [_OUTER_SHARE, 1 - _OUTER_SHARE]):
            self._band.assign(value)
            if np.isfinite(max_energies).any() and looks_beyond(level.operator, max_energies):
                return [0]
        return []

    def warn_of_faults(self, level: Level) -> None:
        if not self.on_levels:  # A solve has failed on the first level of a refined mesh.
            return super().warn_of_faults(level)
        shares = [_OUTER_SHARE, 0.5, 1 - _OUTER_SHARE]
        for value in self._quantiles(self.on_levels[-1].integrand, shares):
            self._band.assign(value)
            outline_of(level.operator)
        return None
