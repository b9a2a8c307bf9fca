"""The traces of a resolvent, a spectral filter and a function of a form, from determinants.

Each is a weighted sum of tr (L − z)⁻¹ over some poles z, which `sum_by_contours` evaluates. What
differs is how the distance from a pole to the spectrum is known. Every function here is collective,
ignores the link's `adjoint`, and returns a bound on the error as the estimate's `stderr`.
"""

from __future__ import annotations

import zlib
from collections.abc import Callable

import numpy as np

from fem_trace.core.estimate import Estimate
from fem_trace.core.protocols import Monitor
from fem_trace.core.quasimatrix import Array, Quasimatrix, qr
from fem_trace.numerics.logdet.differentiation import ContourRule, rounding_noise
from fem_trace.numerics.logdet.filter_traces import EXACT_RTOL, filter_traces
from fem_trace.numerics.logdet.resolvent_sums import ResolventSum, at_nodes, sum_by_contours
from fem_trace.plans.solve_links import Approximant, Filter, Solve
from fem_trace.runtime.job import Job
from fem_trace.solvers.determinant import Determinant
from fem_trace.solvers.solver import Solver
from fem_trace.spaces.l2 import L2

# The columns and the steps of the power iteration for the norm of a resolvent.
_POWER_COLUMNS, _POWER_STEPS = 4, 6
# A contour rule for f(L) is tried if its first, pessimistic bound is within this many tolerances.
_FIRST_BOUND_SLACK = 30


def trace_of_resolvent(link: Solve) -> Estimate:
    """Return tr (L − z)⁻¹ for any L. The norm of the resolvent tells how far the spectrum is."""
    solver, space = link.solver(), L2.of(link.domain)
    norm, solves = _resolvent_norm(solver, space)
    if not norm:
        return Estimate(0.0, 0.0, solves=solves)
    distance = 1 / (2 * norm)  # Halved, since power iteration underestimates the norm.
    determinant = Determinant.of(solver.pencil)
    # The noise is measured at a complex offset from z, as the contour's points have one too.
    noise = rounding_noise(determinant, link.z + 1j * distance / 100, space.dim, distance)
    # Bound the `size` of `ContourRule` as if every eigenvalue were at that distance.
    total = _SinglePole(link.z, distance, space.dim / distance, noise)
    sum_by_contours(total, determinant, Monitor())
    return Estimate(total.value, total.error + solver.accuracy * abs(total.value), solves=solves)


def _resolvent_norm(solver: Solver, space: L2) -> tuple[float, int]:
    """Estimate ‖(L − z)⁻¹‖ in the norm of M by block power iteration, and count the solves."""
    mass_space = solver.pencil.space

    def squared_norms(block: Quasimatrix) -> Array:
        restricted = Quasimatrix(mass_space, mass_space.restrict(block.array))
        return np.abs(restricted.inner(restricted).diagonal())

    block = Quasimatrix(space, solver.pencil.random(_POWER_COLUMNS))
    gains, solves = np.zeros(1), 0
    for step in range(_POWER_STEPS):
        if len(basis := qr(block)[0]):
            adjoint = step % 2 == 1
            block = basis.with_array(solver.solve(mass_space.full_load(basis.array), adjoint))
            solves += len(block)
            gains = np.sqrt(squared_norms(block) / np.maximum(squared_norms(basis), 1e-300))
    return gains.max(), solves


class _SinglePole(ResolventSum):
    """The trace of one resolvent, by a fixed rule. `ContourRule` explains the arguments."""

    point_counts = (8,)
    hermitian = False

    def __init__(self, z: complex, distance: float, size: float, noise: float) -> None:
        self._z, self._error_model = z, (distance, size, noise)

    def rules(self, points: int) -> list[ContourRule]:
        return [ContourRule.best(self._z, points, *self._error_model)]

    def combine(self, rules: list[ContourRule], traces: Array) -> None:
        self.value, self.error = complex(traces[0]), rules[0].error(*self._error_model)


def trace_of_filter(link: Filter, job: Job) -> Estimate:
    """Return the trace of a spectral filter, whose poles all lie σ above the real axis."""
    pencil = link.origin.pencil()
    filter_at = (np.array([link.energy]), link.sigma, link.order)
    determinant = Determinant.of(pencil, above_axis=True)
    job = job.with_copies(determinant.comms)
    values, errors = filter_traces(
        *filter_at, determinant, pencil.unknowns, lambda size: EXACT_RTOL * size, job
    )
    return Estimate(values[0], errors[0])


def trace_of_function(
    link: Approximant, tolerance: Callable[[complex], float], job: Job
) -> Estimate:
    """Return tr f(L) from the rational approximation of f, aiming at `tolerance(value)`."""
    r, pencil = link.approximation, link.origin.pencil()
    if not len(r.poles):
        return Estimate(0.0, 0.0)
    eigenvalues = pencil.unknowns - pencil.comm.allreduce(len(pencil.constrained))
    total = _PartialFractionSum(link, eigenvalues, tolerance)
    link.origin.release()
    determinant = Determinant.of(pencil, above_axis=not total.in_gap.any())
    job = job.part(f"poles {zlib.crc32(r.poles.data)}").with_copies(determinant.comms)
    total.measure_noise(determinant, job.part("noise"))
    sum_by_contours(total, determinant, job)
    return Estimate(total.best.value, total.best.stderr + eigenvalues * r.error)


class _PartialFractionSum(ResolventSum):
    """The trace of the rational approximation r(L). `eigenvalues` is how many L has.

    The error of a contour rule is first bounded as if all eigenvalues were next to its pole. The
    traces that it gives then tighten that bound.

    Attributes
    ----------
    in_gap : array of bool
        Which poles are real and have eigenvalues on both sides, as between zero and the rest.
    best : Estimate
        The most accurate value so far.
    """

    def __init__(
        self, link: Approximant, eigenvalues: int, tolerance: Callable[[complex], float]
    ) -> None:
        self._r = r = link.approximation
        self._interval = interval = link.interval
        self._eigenvalues, self._tolerance = eigenvalues, tolerance
        self._distances = interval.distance(r.poles)
        self._sizes = eigenvalues / self._distances
        self._weights = np.abs(r.residues) + np.abs(r.mirrored)
        self._wanted = _FIRST_BOUND_SLACK * tolerance(r.size)
        low, high = interval.low, interval.high
        if interval.zero or interval.hidden:
            low, high = min(low, 0), max(high, 0)
        self.in_gap = (r.poles.imag == 0) & (low < r.poles.real) & (r.poles.real < high)
        self.best = Estimate(0.0, np.inf)

    def measure_noise(self, determinant: Determinant, job: Job) -> None:
        """Measure the rounding at the nearest and the farthest pole, and model it at the others."""
        poles, distances = self._r.poles, self._distances

        def noise_at(index: int) -> float:
            return rounding_noise(determinant, poles[index], self._eigenvalues, distances[index])

        extremes = [int(distances.argmin()), int(distances.argmax())]
        near, far = at_nodes(noise_at, extremes, job.load() or {}, job)
        self._noises = far + near * np.sqrt(distances.min() / distances)

    def rules(self, points: int) -> list[ContourRule]:
        poles = zip(self._r.poles, self._distances, self._sizes, self._noises, strict=True)
        return [ContourRule.best(z, points, *error_model) for z, *error_model in poles]

    def _errors(self, rules: list[ContourRule]) -> Array:
        poles = zip(rules, self._distances, self._sizes, self._noises, strict=True)
        return np.array([rule.error(*error_model) for rule, *error_model in poles])

    def is_worth_trying(self, rules: list[ContourRule]) -> bool:
        wanted = self._wanted
        if rules[0].points == self.point_counts[-1]:  # Try the last rule for a threefold gain.
            wanted = max(wanted, self.best.stderr / 3)
        return not self._weights @ self._errors(rules) > wanted

    def state_name(self, rules: list[ContourRule]) -> str:
        circles = np.array([(rule.points, rule.radius) for rule in rules])
        return f"stencils {zlib.crc32(circles.data)}"

    def combine(self, rules: list[ContourRule], traces: Array) -> None:
        r = self._r
        self._tighten_sizes(traces, self._errors(rules))
        traces = traces + self._interval.hidden / r.poles  # Take out the projected null space.
        value = complex(r.residues @ traces + r.mirrored @ traces.conj())
        found = Estimate(value, float(self._weights @ self._errors(rules)))
        self.best = min(self.best, found, key=lambda estimate: estimate.stderr)
        self._wanted = max(self._tolerance(value), self._eigenvalues * r.error / 4)
        self.converged = self.best.stderr <= self._wanted

    def _tighten_sizes(self, traces: Array, errors: Array) -> None:
        """Bound distance · Σ |λ − z|⁻² at each pole z by the trace there.

        Above the axis, Im tr = Im z · Σ |λ − z|⁻². On the axis and to one side of the spectrum, the
        terms of the trace have one sign, so |tr| is a bound.
        """
        heights = self._r.poles.imag
        with np.errstate(all="ignore"):
            above = self._distances * (np.abs(traces.imag) + errors) / heights
        aside = np.where(self.in_gap | (heights > 0), np.inf, np.abs(traces) + errors)
        self._sizes = np.fmin(self._sizes, np.fmin(above, aside))
