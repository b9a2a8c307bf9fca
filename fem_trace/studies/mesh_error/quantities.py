"""What is computed on each level: a trace, or a series of traces over a parameter.

A `Quantity` calls an analysis for one mesh on each level. It then reports one `Entry` for each
number that has a tolerance of its own, and builds the user's result from their limits.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from fem_trace.analysis.density.density import Density
from fem_trace.analysis.request import Request
from fem_trace.analysis.sweep.parameter import SweptParameter
from fem_trace.analysis.sweep.result import label
from fem_trace.analysis.sweep.sweep import sweep_on_mesh
from fem_trace.core.estimate import Estimate, quantile
from fem_trace.core.quasimatrix import Array
from fem_trace.numerics.logdet.filter_traces import reference_sizes
from fem_trace.operators.base import Operator, outline_of
from fem_trace.runtime.job import Job
from fem_trace.spaces.points import PointAssembler
from fem_trace.spaces.transfer import Transfer
from fem_trace.studies.mesh_error.accurate_traces import AccurateTraces
from fem_trace.studies.mesh_error.limit import Limit, limit_of
from fem_trace.studies.mesh_error.result import PDEEstimate
from fem_trace.studies.mesh_error.spectral_reach import looks_beyond

# The bound on the mesh's error magnifies the noise of a difference about n times, at the degree n.
# So each level gets the user's tolerance divided by this.
LEVEL_TIGHTENING = 8
LEAST_LEVELS = 3  # Two differences are the fewest that show whether they shrink.


class Level(NamedTuple):
    """The user's operator on one discretization, and the transfer that has built it.

    The `resolution` is the degree. For an element that has only one degree, it doubles each time
    that the cells are halved.
    """

    operator: Operator
    transfer: Transfer
    resolution: float


class Entry(NamedTuple):
    """One number of a result, on all levels so far.

    Attributes
    ----------
    last : Estimate
        Its estimate on the last level.
    differences, noise : array
        Its changes from each level to the next, and the half-widths of their intervals.
    size : float
        The size of the whole result. The number itself may be near zero by chance.
    """

    last: Estimate
    differences: Array
    noise: Array
    size: float

    @classmethod
    def of_independent(cls, estimates: Sequence[Estimate], size: float) -> Entry:
        """Return the entry for a number that was estimated on each level alone."""
        errors = np.array([estimate.error for estimate in estimates])
        differences = np.diff([estimate.value for estimate in estimates])
        return cls(estimates[-1], differences, np.hypot(errors[1:], errors[:-1]), size)

    def for_pde(self, limit: Limit) -> Estimate:
        """Return the last level's estimate, moved to the limit and widened by the limit's error."""
        last, correction, error = self.last, complex(limit.correction), limit.error
        value = last.value + correction
        if not (isinstance(last.value, complex) or np.iscomplex(self.differences[-1])):
            value, error = value.real, error + abs(correction.imag)
        return widened(replace(last, value=value, mesh_error=0.0), error)


def widened(estimate: Estimate, error: float) -> Estimate:
    """Add a bound that holds at 95 % to the mesh's error of an estimate for the PDE."""
    # At another confidence the bound is scaled as a normal error would be.
    error *= quantile(estimate.confidence, math.inf) / quantile(0.95, math.inf)
    stderr = estimate.stderr + error / quantile(estimate.confidence, estimate.dof)
    return replace(estimate, stderr=float(stderr), mesh_error=float(estimate.mesh_error + error))


class Quantity:
    """An analysis of the operator F that can be repeated on each level. Its methods are collective.

    Attributes
    ----------
    kind : str
        The name of the run in a checkpoint and on the progress bar.
    products, solves, factorizations : int
        The cost of all levels so far, on all meshes.
    needs_given_cells : bool
        Whether the result is tied to the cells of the user's mesh, so that none may be split.
    needs_common_cells : bool
        Whether the levels that are compared must have the same cells.
    follows_geo_file : bool
        Whether the cells may be curved further, to follow the geometry of a .geo file.
    """

    kind: str
    needs_given_cells = needs_common_cells = False
    follows_geo_file = True

    def __init__(self, F: Operator, request: Request) -> None:
        self.F, self.request = F, request
        self._level_request = request.tightened(LEVEL_TIGHTENING)
        self.products = self.solves = self.factorizations = 0
        self.on_levels: list[Any] = []  # The results on the levels of the present mesh.

    @property
    def cost(self) -> Sequence[int]:
        """The products, the solves and the factorizations."""
        return self.products, self.solves, self.factorizations

    @cost.setter
    def cost(self, counts: Sequence[int]) -> None:
        self.products, self.solves, self.factorizations = counts

    def start(self, job: Job) -> None:
        """Forget all levels, before those of a new mesh are added."""
        self.on_levels = []

    def add(self, level: Level, job: Job) -> None:
        """Compute the result on the next level."""
        raise NotImplementedError

    def entries(self) -> list[Entry]:
        raise NotImplementedError

    def for_pde(self, resolutions: Sequence[float]) -> tuple[list[Estimate], list[Limit]]:
        """Return each entry's estimate for the PDE, and the limit that it comes from."""
        entries = self.entries()
        limits = [self._limit(entry, resolutions) for entry in entries]
        return [e.for_pde(limit) for e, limit in zip(entries, limits, strict=True)], limits

    def _limit(self, entry: Entry, resolutions: Sequence[float]) -> Limit:
        return limit_of(resolutions, entry.differences, entry.noise, entry.size, self._at_points)

    @cached_property
    def _at_points(self) -> bool:
        """Whether the operator reads the values of rough fields at points."""
        origins = (link.origin for link in outline_of(self.F).leaves())
        return any(isinstance(own, PointAssembler) and own.reads_rough_fields for own in origins)

    def tolerances(self, estimates: list[Estimate]) -> Array:
        """Return the error that the user allows for each entry."""
        return np.array([self.request.options.tolerance(item.value) for item in estimates])

    def discrete(self, index: int) -> Any:
        """Return the result on a level, labelled as the plain analysis would label it."""
        raise NotImplementedError

    def result(self, estimates: list[Estimate], resolutions: Sequence[float]) -> Any:
        """Build the user's result from the entries' estimates for the PDE."""
        raise NotImplementedError

    def subject(self, index: int) -> str:
        """Name an entry at the start of a warning."""
        return "The trace"

    def select(self, index: int) -> None:
        """Give any parameter of the operator the value that belongs to an entry."""

    def beyond_reach(self, level: Level, max_energies: Array, count: int) -> list[int]:
        """List which of `count` entries look at energies above those that are resolved."""
        found = []
        for index in range(count if np.isfinite(max_energies).any() else 0):
            self.select(index)
            if looks_beyond(level.operator, max_energies):
                found.append(index)
        return found

    def changes_between(self, pair: Sequence[Level], job: Job) -> Array:
        """Return how far each entry moves between two operators, which are not levels of a mesh."""
        other = copy.copy(self)
        other.start(job)
        for level in pair:
            other.add(level, job)
        self.cost = other.cost
        return np.array([abs(entry.differences[0]) for entry in other.entries()])

    def warn_of_faults(self, level: Level) -> None:
        """Issue the warnings that the plain analysis would on a level. No trace is computed."""
        outline_of(level.operator)

    def _relabelled(self, estimate: Estimate) -> Estimate:
        """Return a level's estimate with the user's options, in place of the tighter ones."""
        converged = estimate.converged or self.request.options.met_by(estimate)
        return replace(estimate, converged=converged, settings=self.request.settings)


class Trace(Quantity):
    """A single trace."""

    kind = "trace of the PDE"

    def start(self, job: Job) -> None:
        self._traces = AccurateTraces(self._level_request, job, LEAST_LEVELS)
        self.on_levels = self._traces.estimates

    def add(self, level: Level, job: Job) -> None:
        self._traces.add(level.operator)
        *_, before, last = Estimate(0.0, 0.0), *self.on_levels  # Their costs are cumulative.
        self.products += last.products - before.products
        self.solves += last.solves - before.solves

    def entries(self) -> list[Entry]:
        last, changes = self.on_levels[-1], self._traces.differences
        differences = np.array([change.value for change in changes])
        noise = np.array([change.error for change in changes])
        return [
            Entry(last, differences, noise, max(abs(last.value), self.request.options.atol or 0))
        ]

    def discrete(self, index: int) -> Estimate:
        return self._relabelled(self.on_levels[index])

    def result(self, estimates: list[Estimate], resolutions: Sequence[float]) -> PDEEstimate:
        estimate = replace(estimates[0], products=self.products, solves=self.solves)
        return PDEEstimate(**vars(estimate))


class SeriesQuantity(Quantity):
    """A `Sweep` or a `DensityOfStates`, which has an entry for each value of its parameter."""

    def _on_mesh(self, F: Operator, job: Job) -> Any:
        raise NotImplementedError

    def add(self, level: Level, job: Job) -> None:
        found = self._on_mesh(level.operator, job.part(f"level {len(self.on_levels)}"))
        self.on_levels.append(found)
        self.solves += found.solves
        self.factorizations += found.factorizations

    def entries(self) -> list[Entry]:
        size = max(np.abs(self.on_levels[-1].values).max(), self.request.options.atol or 0)
        by_value = zip(*(found.estimates for found in self.on_levels), strict=True)
        return [Entry.of_independent(estimates, size) for estimates in by_value]

    def discrete(self, index: int) -> Any:
        found = self.on_levels[index]
        estimates = list(map(self._relabelled, found.estimates))
        return replace(found, estimates=estimates, settings=self.request.settings)

    def result(self, estimates: list[Estimate], resolutions: Sequence[float]) -> Any:
        cost = {"solves": self.solves, "factorizations": self.factorizations}
        return replace(self.on_levels[-1], estimates=estimates, **cost)


class SweptTraces(SeriesQuantity):
    """The traces of `sweep`."""

    kind = "sweep of the PDE"

    def __init__(self, F: Operator, request: Request, swept: SweptParameter) -> None:
        super().__init__(F, request)
        self._swept = swept

    def _on_mesh(self, F: Operator, job: Job) -> Any:
        return sweep_on_mesh(F, self._swept, self._level_request, job)

    def subject(self, index: int) -> str:
        return f"The trace at {self._swept.name} = {label(self._swept.given[index])}"

    def select(self, index: int) -> None:
        self._swept.assign(self._swept.order[index])


class Densities(SeriesQuantity):
    """The densities of `density_of_states`. `check` warns of a potential that a level misses."""

    kind = "density of states of the PDE"

    def __init__(
        self, density: Density, request: Request, check: Callable[[Transfer], None]
    ) -> None:
        super().__init__(density.filter, request)
        self._density, self._check = density, check

    def _on_mesh(self, F: Operator, job: Job) -> Any:
        return self._density.on_mesh(F, self._level_request, job)

    def tolerances(self, estimates: list[Estimate]) -> Array:
        sizes = reference_sizes(np.array([estimate.value for estimate in estimates]))
        return np.array([self.request.options.tolerance(size) for size in sizes])

    def subject(self, index: int) -> str:
        return f"The density of states at {self._density.energies[index]:g}"

    def select(self, index: int) -> None:
        self._density.energy.assign(self._density.energies[index])

    def beyond_reach(self, level: Level, max_energies: Array, count: int) -> list[int]:
        return np.flatnonzero(self._density.energies > max_energies[0]).tolist()

    def warn_of_faults(self, level: Level) -> None:
        self._check(level.transfer)
