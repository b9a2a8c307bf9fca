"""The density of states: the trace of a spectral filter over a list of energies.

There are three methods, in order of preference. Determinants give the traces exactly, from a few
nodes that all energies share. Hutchinson's estimator can share its solves between energies too.
Any other estimator needs a sketch for each energy, and so takes the energies one by one.
"""

from __future__ import annotations

import zlib
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from numpy.typing import ArrayLike

from fem_trace.analysis.density.result import DensityOfStates
from fem_trace.analysis.exact.formulas import CHEAP_DETERMINANTS
from fem_trace.analysis.request import Request
from fem_trace.core.checks import limited_array, real_number
from fem_trace.core.errors import InputError, SolveError, option_name
from fem_trace.core.estimate import Estimate, quantile
from fem_trace.core.protocols import Sampler
from fem_trace.core.quasimatrix import Array, blocks, gram
from fem_trace.core.storage import decode, encode
from fem_trace.estimators.hutchinson import Hutchinson
from fem_trace.estimators.policy import ExactCost, prefers_exact
from fem_trace.numerics.logdet.filter_traces import EXACT_RTOL, filter_traces, reference_sizes
from fem_trace.numerics.logdet.sampled_filter import SampledFilterTraces
from fem_trace.numerics.rational.kernel import MAX_ENERGIES, SharedPoles
from fem_trace.operators.base import Operator
from fem_trace.operators.resolvents import SpectralFilter
from fem_trace.plans.solve_links import Filter
from fem_trace.runtime.checkpoint import json_from_array, json_to_array
from fem_trace.runtime.ensemble import EnsembleComms
from fem_trace.runtime.job import Job
from fem_trace.solvers.determinant import Determinant, has_determinant, recoverable
from fem_trace.spaces.l2 import L2, mesh_of, volume
from fem_trace.spaces.numbers import Scalar, ScalarLike

# The relative error that determinants aim at on a large problem, unless the tolerance is tighter.
_LARGE_PROBLEM_RTOL = 1e-3
# With more energies than this, method="auto" samples them together rather than one by one.
_FEW_ENERGIES = 10


class Density:
    """A checked request for the density of states of a form.

    `problem` holds the keywords of `SpectralFilter`.

    Attributes
    ----------
    filter : SpectralFilter
        The operator, at the Constant `energy`, whose trace over the volume is the density.
    """

    def __init__(
        self, a: ufl.Form, energies: ArrayLike, sigma: ScalarLike, order: int, **problem: Any
    ) -> None:
        self.energies = _checked_energies(energies)
        self.sigma = real_number("sigma", Scalar("sigma", sigma)(), 0)
        self.energy = fd.Constant(self.energies.max())
        self.filter = SpectralFilter(a, self.energy, self.sigma, order, **problem)
        self._order = int(order)

    def on_mesh(self, spectral_filter: Operator, request: Request, job: Job) -> DensityOfStates:
        """Estimate the density at each energy, with `filter` or its like on another space."""
        request.warn_if_unresolved(spectral_filter.V)
        distinct, places = np.unique(self.energies, return_inverse=True)
        checksum = f"{len(distinct)} with checksum {zlib.crc32(distinct.data)}"
        self.energy.assign(self.energies.max())
        sweep = _EnergySweep(spectral_filter, self.energy, request, job)
        request.claim(sweep.discrete, job, energies=checksum, sigma=self.sigma, order=self._order)
        found = sweep.estimates_at(distinct)
        return DensityOfStates(
            energies=self.energies,
            sigma=self.sigma,
            order=self._order,
            solves=sweep.solves,
            factorizations=sweep.factorizations,
            seed=job.seed,
            settings=request.settings,
            estimates=[found[place] for place in places],
        )


def _checked_energies(energies: ArrayLike) -> Array:
    points = np.atleast_1d(limited_array("energies", energies, MAX_ENERGIES))
    if points.dtype.kind not in "iuf" or points.ndim != 1 or not np.isfinite(points).all():
        raise InputError(
            f"{option_name('energies')} must be a finite real number, or a list of them."
        )
    return points.astype(float)


class _EnergySweep:
    """The trace of `spectral_filter` per volume, as its Constant `energy` takes some values.

    Attributes
    ----------
    solves, factorizations : int
        The PDE solves behind the estimates, and the determinants that this call took.
    """

    def __init__(
        self, spectral_filter: Operator, energy: fd.Constant, request: Request, job: Job
    ) -> None:
        self._energy, self._request, self._job = energy, request, job
        self._volume = volume(mesh_of(spectral_filter.V))
        self._density = spectral_filter / self._volume
        self.discrete = request.discretize(self._density, job)
        link = self.discrete.plan.chains[0].links[0]
        assert isinstance(link, Filter)
        self._link = link
        self.solves = self.factorizations = 0

    def estimates_at(self, energies: Array) -> list[Estimate]:
        """Return the estimate at each energy. The energies must be in increasing order."""
        found = None
        if self._takes_determinants():
            # If a determinant fails, the methods below take over or meet the same error.
            with suppress(SolveError), recoverable(self._job.comms.world):
                found = self._by_determinants(energies)
        if found is None and self._shares_probes(len(energies)):
            found = self._by_shared_probes(energies)
            self.solves = found[0].solves
        if found is None:
            found = [self._at_one_energy(index, energy) for index, energy in enumerate(energies)]
            self.solves = sum(estimate.solves for estimate in found)
        return [self._request.label(estimate, self._job) for estimate in found]

    @property
    def _has_default_probes(self) -> bool:
        return not self._request.smooth and self._request.sketch is None

    def _takes_determinants(self) -> bool:
        options = self._request.options
        # Sampling must factorize at every pole as well, so determinants never cost more.
        return (
            prefers_exact(options, ExactCost(0.0, has_determinants=True))
            and (self._has_default_probes or options.method == "exact")
            and has_determinant(self._link.origin.pencil())
        )

    def _shares_probes(self, energies: int) -> bool:
        """Tell whether to sample this number of energies with one set of Hutchinson probes."""
        method = self._request.options.method
        wanted = method == "hutchinson" or (method == "auto" and energies > _FEW_ENERGIES)
        # With ``mass=``, the probes must be white noise in that inner product. Drawing them needs
        # `root`, the Cholesky factor of its matrix.
        return (
            wanted
            and self._has_default_probes
            and bool(self.discrete.root or not self._link.origin.problem.mass)
        )

    def _by_determinants(self, energies: Array) -> list[Estimate]:
        options, volume = self._request.options, self._volume
        pencil = self._link.origin.pencil()
        precise = options.method == "exact" or pencil.unknowns <= CHEAP_DETERMINANTS
        rtol = EXACT_RTOL if precise else _LARGE_PROBLEM_RTOL

        def asked(densities: Array) -> Array:
            limits = [options.tolerance(size) if options.adaptive else np.inf for size in densities]
            return np.array(limits)

        def tolerance(traces: Array) -> Array:
            # The determinants' error bound is reported below as two standard errors.
            bounds = volume * asked(traces / volume) * 2 / quantile(options.confidence, np.inf)
            return np.minimum(bounds, rtol * traces)

        self._link.origin.release()
        determinant = Determinant.of(pencil, above_axis=True)
        job = self._job.with_copies(determinant.comms)
        values, errors = filter_traces(
            energies,
            self._link.sigma,
            self._link.order,
            determinant,
            pencil.unknowns,
            tolerance,
            job,
        )
        own = determinant.comms.across.allreduce(determinant.factorizations)
        self.factorizations = job.comms.across.allreduce(own)
        found = [
            Estimate(float(value), float(error) / 2, method="exact", confidence=options.confidence)
            for value, error in zip(values / volume, errors / volume, strict=True)
        ]
        limits = asked(reference_sizes(values / volume))
        return [
            replace(e, converged=bool(e.error <= limit))
            for e, limit in zip(found, limits, strict=True)
        ]

    def _by_shared_probes(self, energies: Array) -> list[Estimate]:
        options, job = self._request.options, self._job
        # A quadratic form takes one solve per pole even if the probe is complex.
        self.discrete.takes_complex = True
        probes = self._request.samplers(Hutchinson, self.discrete, job)[1]
        forms = _QuadraticForms(self._link, self.discrete.space, probes, self._volume, job.comms)
        poles = SharedPoles(energies, self._link.sigma, self._link.order)
        sampling = SampledFilterTraces(poles, forms, options, job.part("shared"))
        sampling.finish(options.cap)
        return sampling.estimates

    def _at_one_energy(self, index: int, energy: float) -> Estimate:
        """Estimate at one energy as `trace` would, unless the checkpoint has a good enough result.

        The solvers' orderings, the probes and any equal poles carry over from the energy before.
        """
        job, options = self._job.part(f"energy {index}"), self._request.options
        if (state := job.load()) is not None:
            old = decode(json_from_array(state["estimate"]), {"Estimate": Estimate})
            same_method = old.settings["method"] == options.method
            if old.settings == self._request.settings or (
                same_method and options.adaptive and options.met_by(old)
            ):
                return old
        self._energy.assign(energy)
        estimate = self._request.estimate(self._request.discretize(self._density, job), job)
        job.save({"estimate": json_to_array(encode(estimate))}, final=True)
        return estimate


class _QuadraticForms:
    """The quadratic forms gᴴ(L − z)⁻¹g of probes g, divided by the volume of the mesh.

    This implements `ResolventForms`, and holds the factorization at only one z at a time.
    """

    def __init__(
        self, link: Filter, space: L2, probes: Sampler, volume: float, comms: EnsembleComms
    ) -> None:
        self._link, self._space, self._probes = link, space, probes
        self._volume, self._comms = volume, comms
        self.is_complex = probes.is_complex
        self.unknowns = space.dim / volume  # This is per volume, as the forms are.
        self.accuracy = 0.0

    def at(self, indices: range) -> Callable[[complex], list[Array]]:
        drawn = (self._probes.draw(indices[part]).array for part in blocks(len(indices)))
        loads = [self._comms.gather_rows(block, len(self._space.rows)) for block in drawn]

        def forms(z: complex) -> list[Array]:
            (solver,) = self._link.origin.at([z], self._link.tolerance)
            self.accuracy = solver.accuracy
            space = self._space
            images = (space.restrict(solver.solve(space.extend(load))) for load in loads)
            pairs = zip(loads, images, strict=True)
            return [space.sum(gram(load, image)) / self._volume for load, image in pairs]

        return forms
