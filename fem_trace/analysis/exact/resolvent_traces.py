"""The traces of a resolvent, a spectral filter and a function of a form, from determinants.

This module connects a link of a plan to the rules in numerics/logdet/, which combine the
log-determinants of A − zM at some nodes z. Every function here is collective, ignores the link's
`adjoint`, and returns a bound on the error as the estimate's `stderr`.
"""

from __future__ import annotations

import zlib
from collections.abc import Callable

import numpy as np

from fem_trace.core.estimate import Estimate
from fem_trace.core.quasimatrix import Array, Quasimatrix, qr
from fem_trace.numerics.logdet.differentiation import ContourRule, rounding_noise
from fem_trace.numerics.logdet.filter_traces import EXACT_RTOL, filter_traces
from fem_trace.numerics.logdet.function_fit import candidate_nodes, greedy_fits
from fem_trace.numerics.logdet.nodes import at_nodes
from fem_trace.numerics.rational.approximation import SpectralInterval
from fem_trace.plans.solve_links import Approximant, Filter, Solve
from fem_trace.runtime.collective import collective_errors
from fem_trace.runtime.job import Job
from fem_trace.solvers.determinant import Determinant
from fem_trace.solvers.solver import Solver
from fem_trace.spaces.l2 import L2

# The columns and the steps of the power iteration for the norm of a resolvent.
_POWER_COLUMNS, _POWER_STEPS = 4, 6
_CONTOUR_POINTS = 8  # The determinants on the contour around a resolvent's z.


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
    error_model = (distance, space.dim / distance, noise)
    rule = ContourRule.best(link.z, _CONTOUR_POINTS, *error_model)
    value = rule.resolvent_trace(determinant)
    return Estimate(value, rule.error(*error_model) + solver.accuracy * abs(value), solves=solves)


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
    """Return tr f(L) from the rational approximation r of f, aiming at `tolerance(value)`."""
    r, interval, pencil = link.approximation, link.interval, link.origin.pencil()
    count = pencil.unknowns - pencil.comm.allreduce(len(pencil.constrained))  # Of eigenvalues.
    if not len(r.poles) or not count:
        return Estimate(0.0, 0.0)
    link.origin.release()  # This frees the factorizations that products with f(L) have left.
    determinant = Determinant.of(pencil, above_axis=True)
    job = job.part(f"poles {zlib.crc32(r.poles.data)}").with_copies(determinant.comms)
    candidates = candidate_nodes(r, interval)
    noises = _noises_at(candidates, interval, count, determinant, job.part("noise"))
    # One rank chooses the nodes, so that rounding cannot make the ranks disagree.
    world = job.comms.world
    with collective_errors(world):
        chosen = greedy_fits(r, interval, count, candidates, noises) if world.rank == 0 else None
    indices, fits = world.bcast(chosen)
    nodes, job = candidates[indices], job.part(f"nodes {zlib.crc32(indices.data)}")

    def logarithm(z: complex) -> float:
        """Return log |det(A − zM)|, without a null space that is projected out."""
        return determinant.absolute_logarithm(z).real - interval.hidden * np.log(abs(z))

    def aim(value: complex) -> float:
        """Return the error to aim at. A fit far better than r itself would gain nothing."""
        return max(tolerance(value), count * r.error / 4)

    # Start from the largest that the trace can be, and go on until a fit suits its own value.
    state, largest = job.load() or {}, count * r.size
    for fit in fits:
        if fit.error > aim(largest) and fit is not fits[-1]:
            continue
        logarithms = at_nodes(logarithm, nodes[: len(fit.weights)], state, job)
        value = complex(fit.weights @ (logarithms - logarithms[0]))
        error = fit.error + np.finfo(float).eps * np.abs(fit.weights) @ np.abs(logarithms)
        if error <= aim(value):
            break
        largest = abs(value) + error
    return Estimate(value, float(error + count * r.error))


def _noises_at(
    nodes: Array, interval: SpectralInterval, unknowns: int, determinant: Determinant, job: Job
) -> Array:
    """Measure the rounding at the nearest and the farthest node, and model it at the others."""
    distances = interval.distance(nodes)

    def noise_at(index: int) -> float:
        return rounding_noise(determinant, nodes[index], unknowns, distances[index])

    extremes = [int(distances.argmin()), int(distances.argmax())]
    near, far = at_nodes(noise_at, extremes, job.load() or {}, job)
    return far + near * np.sqrt(distances.min() / distances)
