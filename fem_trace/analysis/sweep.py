"""The trace of a spectral filter over a list of energies."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import firedrake as fd
import numpy as np

from fem_trace.analysis.request import Request
from fem_trace.core.estimate import Estimate, quantile
from fem_trace.core.quasimatrix import Array, blocks, gram
from fem_trace.core.storage import decode, encode
from fem_trace.estimators.hutchinson import Hutchinson
from fem_trace.estimators.rational import SharedPoles
from fem_trace.estimators.sweeps import (
    EXACT_RTOL,
    determinant_sweep,
    hutchinson_sweep,
    reference_sizes,
)
from fem_trace.operators.spectral_filter import SpectralFilter
from fem_trace.runtime.checkpoint import as_array, from_array
from fem_trace.runtime.job import Job
from fem_trace.solvers.determinant import Determinant, has_determinant

# Up to this many unknowns, determinants are so cheap that they always get full accuracy.
_CHEAP = 10_000


class Sweep:
    """tr(window) / volume, as the Constant `energy` of the window takes some values.

    Attributes
    ----------
    solves, factorizations : int
        The PDE solves behind the estimates, and the determinants that this call took.
    """

    def __init__(
        self, window: SpectralFilter, energy: fd.Constant, volume: float, request: Request, job: Job
    ) -> None:
        self._window, self._energy, self._volume = window, energy, volume
        self._request, self._job = request, job
        self.bound = request.bind(window / volume, job)
        self.solves = self.factorizations = 0

    def over(self, energies: Array) -> list[Estimate]:
        """The estimate at each of some rising energies."""
        request, method = self._request, self._request.options.method
        poles = SharedPoles(energies, self._window._window()[1], len(self._window._poles))
        plain = not request.smooth and request.sketch is None
        determinants = method == "exact" or (method == "auto" and plain)
        if determinants and has_determinant(self._window._pencil()):
            found = self._by_determinants(poles)
        elif plain and (method == "hutchinson" or (method == "auto" and len(energies) > 10)):
            found = hutchinson_sweep(poles, _Forms(self), request.options, self._job.part("shared"))
            self.solves = found[0].solves
        else:
            found = [self._at(index, energy) for index, energy in enumerate(energies)]
            self.solves = sum(estimate.solves for estimate in found)
        return [request.label(estimate, self._job) for estimate in found]

    def _by_determinants(self, poles: SharedPoles) -> list[Estimate]:
        options, pencil, volume = self._request.options, self._window._pencil(), self._volume
        precise = options.method == "exact" or pencil.unknowns <= _CHEAP

        def asked(sizes: Array) -> Array:
            limits = [options.tolerance(size) if options.adaptive else np.inf for size in sizes]
            return np.array(limits)

        def tolerance(sizes: Array) -> Array:
            # The bound on the error stands for two standard errors.
            own = volume * asked(sizes / volume) * 2 / quantile(options.confidence, np.inf)
            return np.minimum(own, (EXACT_RTOL if precise else 1e-3) * sizes)

        self._window._solvers.clear()
        determinant = Determinant(pencil, above_axis=True)
        values, errors = determinant_sweep(
            poles, determinant, pencil.unknowns, tolerance, self._job
        )
        self.factorizations = self._job.team.across.allreduce(determinant.factorizations)
        found = [
            Estimate(float(value), float(error) / 2, method="exact", confidence=options.confidence)
            for value, error in zip(values / volume, errors / volume, strict=True)
        ]
        limits = asked(reference_sizes(values / volume))
        return [
            replace(e, converged=bool(e.error <= limit))
            for e, limit in zip(found, limits, strict=True)
        ]

    def _at(self, index: int, energy: float) -> Estimate:
        """One energy with a sketch of its own. Orderings, probes and equal poles carry over."""
        job, options = self._job.part(f"energy {index}"), self._request.options
        if (state := job.load()) is not None:
            old = decode(from_array(state["estimate"]), {"Estimate": Estimate})
            same_method = old.settings["method"] == options.method
            if old.settings == self._request.settings or (
                same_method and options.adaptive and options.met_by(old)
            ):
                return old
        self._energy.assign(energy)
        estimate = self._request.estimate(self.bound, job)
        job.save({"estimate": as_array(encode(estimate))}, final=True)
        return estimate


class _Forms:
    """The `ResolventForms` of a sweep, over the volume. It holds one factor at a time."""

    def __init__(self, sweep: Sweep) -> None:
        self._window, self._volume, self._space = sweep._window, sweep._volume, sweep.bound.space
        self._probes = sweep._request.samplers(Hutchinson, sweep.bound, sweep._job)[1]
        # A quadratic form takes one solve a pole even if the probe is complex.
        self.is_complex = self._probes.is_complex = True
        self.unknowns, self.accuracy = self._space.dim / self._volume, 0.0

    def at(self, indices: range) -> Callable[[complex], list[Array]]:
        loads = [self._probes.draw(indices[part]).array for part in blocks(len(indices))]

        def forms(z: complex) -> list[Array]:
            (solver,) = self._window._solvers_at([z], self._window._pole_tolerance)
            self.accuracy = solver.accuracy
            return [
                self._space.sum(gram(load, solver.solve(load))) / self._volume for load in loads
            ]

        return forms
