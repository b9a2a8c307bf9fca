"""Exact traces of sums of resolvents and filters."""

from __future__ import annotations

import numpy as np

from fem_trace.core.estimate import Estimate
from fem_trace.core.monitor import Monitor
from fem_trace.core.qr import qr
from fem_trace.core.quasimatrix import Quasimatrix
from fem_trace.estimators.determinants import Stencil, rounding_noise
from fem_trace.estimators.rational import SharedPoles
from fem_trace.estimators.run import Formula
from fem_trace.estimators.sweeps import EXACT_RTOL, determinant_sweep
from fem_trace.plans.links import Filter, Rational, Solve
from fem_trace.plans.plan import Plan
from fem_trace.runtime.job import Job
from fem_trace.solvers.determinant import Determinant, has_determinant
from fem_trace.spaces.l2 import L2, mesh_of


def determinant_formula(plan: Plan, job: Job) -> Formula | None:
    """The trace by determinants, if the plan is a sum of resolvents and filters that allows it."""
    terms: list[tuple[complex, Rational]] = []
    for number, (link, *others) in plan.chains:
        if others or not isinstance(link, Rational) or not has_determinant(link.origin.pencil()):
            return None
        terms.append((number, link))
    links = {id(link.origin): link for _, link in terms}

    def evaluate() -> Estimate:
        traces = {
            key: _of_link(link, job.part(f"determinants {index}"))
            for index, (key, link) in enumerate(links.items())
        }
        value, error = 0j, 0.0
        for number, link in terms:
            own = traces[id(link.origin)]
            part = own.value.real if link.hermitian or link.real else own.value
            value += number * (part.conjugate() if link.adjoint else part)
            error += abs(number) * own.stderr
        return Estimate(
            float(value.real) if plan.hermitian or not value.imag else complex(value),
            float(error),
            method="exact",
            solves=sum(own.solves for own in traces.values()),
        )

    return Formula(evaluate, sum(map(_cost, links.values())))


def _cost(link: Rational) -> float:
    """About how many products take as long as the determinants."""
    if isinstance(link, Filter):
        return 0.0  # Sampling must factorize at every pole as well, and a flat top makes it slow.
    # A factorization takes as long as about √n / 4 block solves in 2D.
    exponent = 1 - 1 / mesh_of(link.domain).topological_dimension
    return 12 * link.domain.dim() ** exponent / 4


def _of_link(link: Rational, monitor: Monitor) -> Estimate:
    """The trace of a link, never of its adjoint, with a bound on the error as its `stderr`."""
    if isinstance(link, Solve):
        return _of_resolvent(link)
    assert isinstance(link, Filter)
    pencil = link.origin.pencil()
    poles = SharedPoles(np.array([link.energy]), link.sigma, link.order)
    determinant = Determinant(pencil, above_axis=True)
    values, errors = determinant_sweep(
        poles, determinant, pencil.unknowns, lambda size: EXACT_RTOL * size, monitor
    )
    return Estimate(values[0], errors[0])


def _of_resolvent(link: Solve) -> Estimate:
    solver, z, space, solves = link.solver(), link.z, L2.of(link.domain), 0
    # Power iteration for ‖G‖, whose inverse bounds the distance from z to the spectrum.
    block, norms = Quasimatrix(space, solver.pencil.random(4)), np.zeros(1)
    for step in range(6):
        if len(block := qr(block)[0]):
            block = Quasimatrix(space, solver.solve(block.as_load().array, step % 2 == 1))
            solves += len(block)
            norms = np.sqrt(np.abs(np.linalg.eigvalsh(block.inner(block))))
    if not norms.max():
        return Estimate(0.0, 0.0, solves=solves)
    distance, determinant = 1 / (2 * norms.max()), Determinant(solver.pencil)
    size = space.dim / distance  # As if every eigenvalue were that near.
    noise = rounding_noise(determinant, z + 1j * distance / 100, space.dim)
    stencil = Stencil.best(8, distance, size, noise)
    value = stencil.resolvent_trace(determinant, z)
    error = stencil.error(distance, size, noise) + solver.accuracy * abs(value)
    return Estimate(value, error, solves=solves)
