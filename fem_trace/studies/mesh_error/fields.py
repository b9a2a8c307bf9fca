"""A diagonal and a gradient on each level. Their differences are fields, and are measured in norms.

For `limit_of`, a difference becomes a complex number. Its modulus is the norm, and its phase turns
from one difference to the next by the angle between the two fields.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.functionspaceimpl import WithGeometry

from fem_trace.adjoint.controls import Control, parameters_of
from fem_trace.analysis.diagonal.diagonal import diagonal_on_mesh, diagonal_result
from fem_trace.analysis.diagonal.nodes import Nodes, map_space
from fem_trace.analysis.diagonal.result import Diagonal
from fem_trace.analysis.gradient.gradient import gradient_results, gradients_on_mesh
from fem_trace.analysis.gradient.norms import squared_norms
from fem_trace.analysis.gradient.result import Gradient
from fem_trace.analysis.request import Request
from fem_trace.core.estimate import Estimate
from fem_trace.core.quasimatrix import Array
from fem_trace.core.storage import set_fields
from fem_trace.numerics.derivatives.driver import Derivatives
from fem_trace.numerics.diagonal.combined import reach
from fem_trace.operators.base import Operator
from fem_trace.runtime.job import Job
from fem_trace.spaces.blocks import values_of
from fem_trace.spaces.interpolation import Interpolation
from fem_trace.spaces.l2 import mesh_of
from fem_trace.studies.mesh_error.limit import Limit
from fem_trace.studies.mesh_error.quantities import Entry, Level, Quantity


class _Fields(Quantity):
    """A result with one or more fields, each of which is an entry."""

    def _values(self, index: int) -> list[Array]:
        """Return this rank's values of a field on each level."""
        raise NotImplementedError

    def _norms(self) -> list[list[Estimate]]:
        """Return for each field the estimate of its norm on each level."""
        raise NotImplementedError

    def _norm(self, index: int, values: Array) -> float:
        raise NotImplementedError

    def entries(self) -> list[Entry]:
        entries = []
        for index, norms in enumerate(self._norms()):
            changes = np.diff(self._values(index), axis=0)
            sizes = np.array([self._norm(index, change) for change in changes])
            # The angle between two unit vectors follows from the distance between them.
            units = changes / np.where(sizes > 0, sizes, 1)[:, None]
            turns = [
                2 * math.asin(min(self._norm(index, b - a) / 2, 1)) for a, b in pairwise(units)
            ]
            phases = np.cumsum([0, *turns[::-1]])[::-1]
            size = max(abs(norms[-1].value), self.request.options.atol or 0)
            entry = Entry.of_independent(norms, size)
            entries.append(entry._replace(differences=sizes * np.exp(1j * phases)))
        return entries

    def for_pde(self, resolutions: Sequence[float]) -> tuple[list[Estimate], list[Limit]]:
        estimates, limits = super().for_pde(resolutions)
        self._extrapolated = []
        for index, limit in enumerate(limits):
            *_, before, last = self._values(index)
            gain = limit.correction.real and limit.correction.real / self._norm(
                index, last - before
            )
            self._extrapolated.append(last + gain * (last - before))
            norm = self._norm(index, self._extrapolated[-1])
            estimates[index] = replace(estimates[index], value=norm)
        return estimates, limits


class Map(_Fields):
    """The map of `diagonal`.

    With the user's `space`, every level takes the map at that element's nodes. Otherwise each level
    uses its own default space, so the error of interpolating between nodes is measured too.
    """

    kind = "diagonal of the PDE"
    needs_common_cells = True

    def __init__(self, F: Operator, request: Request, space: WithGeometry | None) -> None:
        super().__init__(F, request)
        self._space, self._mesh = space, mesh_of(map_space(F.V, space))

    def add(self, level: Level, job: Job) -> None:
        F, part = level.operator, job.part(f"level {len(self.on_levels)}")
        W = map_space(F.V, None)
        if self._space is not None:
            W = fd.FunctionSpace(mesh_of(W), self._space.ufl_element())
        found, norm = diagonal_on_mesh(F, W, self._level_request, part)
        self.products, self.solves = self.products + norm.products, self.solves + norm.solves
        if mesh_of(W).topology is self._mesh.topology:  # The map goes back to the user's own mesh.
            W = fd.FunctionSpace(self._mesh, W.ufl_element())
        values = values_of(found.value)
        maps = [values if np.iscomplexobj(found.values) else values.real]
        if self.on_levels:
            maps[:0] = Interpolation(self._nodes.W, W)(np.transpose(self._maps)).T
        self._maps: list[Array] = maps  # Those of all levels, in the last level's space.
        self._nodes: Nodes = Nodes(W, W)
        self.on_levels.append((found, norm))

    def _values(self, index: int) -> list[Array]:
        return self._maps

    def _norms(self) -> list[list[Estimate]]:
        return [[norm for _, norm in self.on_levels]]

    def _norm(self, index: int, values: Array) -> float:
        return self._nodes.norm(values)

    def discrete(self, index: int) -> Diagonal:
        found, norm = self.on_levels[index]
        norm = self._relabelled(norm)
        set_fields(found, converged=norm.converged, settings=norm.settings)
        return found

    def result(self, estimates: list[Estimate], resolutions: Sequence[float]) -> Diagonal:
        last, norm = self.on_levels[-1][0], estimates[0]
        # The mesh's error is spread as the last two differences are, and is nowhere below its mean.
        shapes = [np.ones(len(self._extrapolated[0])), *np.diff(self._values(0)[-3:], axis=0)]
        shape = np.max([np.abs(own) / (self._norm(0, own) or 1) for own in shapes], axis=0)
        stderr = values_of(last.stderr).real
        stderr = stderr + shape * norm.mesh_error / reach(norm.confidence, last.dof)
        norm = replace(norm, products=self.products, solves=self.solves)
        return diagonal_result(self._nodes, self._extrapolated[0], stderr, last.dof, norm)

    def subject(self, index: int) -> str:
        return "The L² norm of the diagonal"


class Gradients(_Fields):
    """The gradients of `gradient`. A control keeps its own space on every level."""

    kind = "gradient of the PDE"

    def __init__(self, F: Operator, request: Request, controls: Sequence[Control]) -> None:
        super().__init__(F, request)
        self._controls, self._parameters = controls, list(map(parameters_of, controls))
        fields = [(p, p.space) for parts in self._parameters for p in parts if p.space is not None]
        self.needs_given_cells = bool(fields)
        self.follows_geo_file = not any(part.moves(space.mesh()) for part, space in fields)

    def add(self, level: Level, job: Job) -> None:
        part = job.part(f"level {len(self.on_levels)}")
        found = gradients_on_mesh(
            level.operator, level.transfer(list(self._controls)), self._level_request, part
        )
        self.on_levels.append(found)
        self.products += found.trace.products
        self.solves += found.norms[0].solves

    def _values(self, index: int) -> list[Array]:
        first = sum(map(len, self._parameters[:index]))
        own = slice(first, first + len(self._parameters[index]))
        return [np.concatenate(found.values[own]) for found in self.on_levels]

    def _norms(self) -> list[list[Estimate]]:
        return [list(own) for own in zip(*(found.norms for found in self.on_levels), strict=True)]

    def _split(self, index: int, values: Array) -> list[Array]:
        """Split a control's values into those of its parameters."""
        return np.split(values, np.cumsum([part.size for part in self._parameters[index][:-1]]))

    def _norm(self, index: int, values: Array) -> float:
        pairs = zip(self._parameters[index], self._split(index, values), strict=True)
        return math.sqrt(abs(sum(squared_norms(part, own[:, None])[0] for part, own in pairs)))

    def discrete(self, index: int) -> list[Gradient]:
        trace, norms, values = self.on_levels[index]
        found = Derivatives(self._relabelled(trace), list(map(self._relabelled, norms)), values)
        return gradient_results(self._controls, found)

    def result(self, estimates: list[Estimate], resolutions: Sequence[float]) -> Any:
        traces = [found.trace for found in self.on_levels]
        entry = Entry.of_independent(traces, abs(traces[-1].value))
        trace = entry.for_pde(self._limit(entry, resolutions))
        trace = replace(trace, products=self.products, settings=estimates[0].settings)
        norms = [replace(norm, solves=self.solves) for norm in estimates]
        values = [
            own for i, whole in enumerate(self._extrapolated) for own in self._split(i, whole)
        ]
        return gradient_results(self._controls, Derivatives(trace, norms, values))

    def subject(self, index: int) -> str:
        return "The gradient's norm"
