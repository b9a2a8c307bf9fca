"""The poles at which to solve for a function of a problem, kept from one use to the next."""

from __future__ import annotations

import zlib

import numpy as np

from fem_trace.estimators.approximation import Approximation, Extent, approximate
from fem_trace.estimators.function import Function
from fem_trace.runtime.parallel import anywhere, together
from fem_trace.solvers.extent import extent_of
from fem_trace.solvers.inverses import Inverses
from fem_trace.solvers.problem import Problem
from fem_trace.solvers.settings import DEFAULT_TOLERANCE
from fem_trace.spaces.l2 import mesh_of
from fem_trace.spaces.watch import Watched


class Approximants(Inverses):
    """`Inverses` that follow both the data of a Hermitian form and the values of f."""

    def __init__(self, problem: Problem, f: Function) -> None:
        super().__init__(problem, hermitian=True)
        self.f, self._comm = f, problem.V.comm
        self._extent: Watched[Extent] = Watched(mesh_of(problem.V), problem.sources)
        self._key: object = None
        self._found: Approximation
        self._points = np.zeros(0)  # Where a change of f would show.

    def extent(self) -> Extent:
        pencil = self.pencil()
        return self._extent.get(lambda: extent_of(pencil))

    def approximation(self, tolerance: float) -> Approximation:
        """One whose errors at all eigenvalues add up to a small part of what the solves may err."""
        extent, unknowns = self.extent(), self.pencil().unknowns
        goal = max(min(tolerance, DEFAULT_TOLERANCE) * min(0.1, 100 / unknowns), 1e-13)
        if anywhere(self._comm, (extent, goal, self._checksum()) != self._key):
            with together(self._comm):
                found = approximate(self.f, extent, goal) if self._comm.rank == 0 else None
            self._found = self._comm.bcast(found)
            self._points = np.r_[extent.scan(), self._found.poles.real.clip(*extent[:2])]
            self._key = extent, goal, self._checksum()
        return self._found

    def _checksum(self) -> int:
        return zlib.crc32(np.ascontiguousarray(self.f.tried(self._points, 0)).data)
