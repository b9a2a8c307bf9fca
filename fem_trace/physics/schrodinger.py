"""The density of states of a Schrödinger operator."""

from __future__ import annotations

import math
import zlib
from collections.abc import Mapping
from typing import Any

import firedrake as fd
import numpy as np
from numpy.typing import ArrayLike

from fem_trace.analysis.request import Request
from fem_trace.analysis.sweep import Sweep
from fem_trace.core.checks import real_number
from fem_trace.core.errors import InputError, warn
from fem_trace.core.quasimatrix import Array
from fem_trace.estimators.rational import MAX_ENERGIES
from fem_trace.estimators.run import warn_of
from fem_trace.operators.multiplication import coefficient
from fem_trace.operators.spectral_filter import SpectralFilter
from fem_trace.physics.dos_result import DensityOfStates
from fem_trace.runtime.job import start_job
from fem_trace.spaces.l2 import cell_means, lagrange_degree, mesh_of, require_continuous, volume
from fem_trace.spaces.weights import Weight


def density_of_states(
    V: Any,
    energies: ArrayLike,
    *,
    sigma: float,
    order: int = 4,
    potential: Any = 0,
    bcs: Any = None,
    solver_parameters: Mapping[str, Any] | None = None,
    options_prefix: str | None = None,
    nullspace: Any = None,
    **options: Any,
) -> DensityOfStates:
    """The density of states of −Δ + potential: the trace of a `SpectralFilter` over the volume.

    Parameters
    ----------
    V : FunctionSpace
        Continuous elements. A high degree resolves high energies cheaply.
    energies : float or 1D array
        At most 100,000. They share their factorizations, so the cost follows their span over σ.
    sigma : float
        The width of the smoothing kernel.
    order : int
        Its order, from 1 (Lorentzian) to 10. Above 2 the result can be negative near a band edge.
    potential : number or UFL expression
        A real potential.
    bcs : DirichletBC or a list of them, optional
        With none, a boundary is natural (Neumann), and a periodic mesh is periodic.
    solver_parameters, options_prefix, nullspace : optional
        As in `SolutionOperator`.
    **options
        The options of `trace`, for each energy. "auto" takes determinants unless the solver is
        iterative. They reach 1e-6 with ``method="exact"`` or up to 10,000 unknowns, and otherwise
        the tolerance or 1e-3.

    Returns
    -------
    DensityOfStates

    Warns
    -----
    TraceWarning
        If the mesh cannot resolve the highest energy, or a tolerance is not met.
    """
    require_continuous(V, "density_of_states")
    request, surroundings = Request.parse(options)
    points, sigma, mesh = _energies(energies), real_number("sigma", sigma, 0), mesh_of(V)
    energy = fd.Constant(points.max())
    window = SpectralFilter(
        hamiltonian(V, potential),
        energy,
        sigma,
        order,
        bcs,
        solver_parameters=solver_parameters,
        options_prefix=options_prefix,
        nullspace=nullspace,
    )
    _warn_if_unresolved(V, points.max() + sigma, coefficient("potential", potential, mesh))
    request.warn_if_unresolved(V)

    distinct, places = np.unique(points, return_inverse=True)
    with start_job(V.comm, "density of states", *surroundings) as job:
        sweep = Sweep(window, energy, volume(mesh), request, job)
        checksum = f"{len(distinct)} with checksum {zlib.crc32(distinct.data)}"
        request.claim(sweep.bound, job, energies=checksum, sigma=sigma, order=int(order))
        found = sweep.over(distinct)
    worst = max(range(len(found)), key=lambda i: (not found[i].converged, abs(found[i].bias)))
    warn_of(found[worst], request.options, f"The density of states at {distinct[worst]:g}")
    return DensityOfStates(
        energies=points,
        sigma=sigma,
        order=int(order),
        solves=sweep.solves,
        factorizations=sweep.factorizations,
        seed=job.seed,
        settings=request.settings,
        estimates=[found[place] for place in places],
    )


def hamiltonian(V: Any, potential: Any) -> Any:
    """The form of −Δ + potential."""
    potential = coefficient("potential", potential, mesh_of(V))
    if potential.ufl_shape not in ((), V.value_shape[:1] * 2):
        raise InputError(f"The potential must be a scalar, not of shape {potential.ufl_shape}.")
    u, v = fd.TrialFunction(V), fd.TestFunction(V)
    return fd.inner(fd.grad(u), fd.grad(v)) * fd.dx + Weight((potential,)).mass_form(V)


def _energies(energies: ArrayLike) -> Array:
    try:
        points = np.atleast_1d(energies)
    except ValueError:
        points = np.array([None])
    if points.dtype.kind not in "iuf" or points.ndim != 1 or not np.isfinite(points).all():
        raise InputError("energies must be a finite real number, or a list of them.")
    if not 0 < len(points) <= MAX_ENERGIES:
        raise InputError(
            f"energies must hold from 1 to {MAX_ENERGIES:,} numbers, not {len(points):,}."
        )
    return points.astype(float)


def _warn_if_unresolved(V: Any, energy: float, potential: Any) -> None:
    """Estimate the elements' dispersion error at this energy (Ainsworth, 2004)."""
    mesh, degree = mesh_of(V), lagrange_degree(V)
    if potential.ufl_shape:
        potential = fd.tr(potential) / potential.ufl_shape[0]
    weight = Weight((potential,))
    sizes, floor = cell_means(mesh, weight, weight.degree(V))
    phases = sizes * np.sqrt(np.maximum(energy - floor, 0))
    constant = (math.factorial(degree) / math.factorial(2 * degree)) ** 2 / (2 * degree + 1)
    states = phases**mesh.topological_dimension
    total = mesh.comm.allreduce(states.sum())
    error = mesh.comm.allreduce(states @ np.minimum(constant * phases ** (2 * degree), 1))
    if error > 0.02 * total:
        warn(
            f"The mesh cannot resolve energies near {energy:.3g}: eigenvalues there are off by "
            f"{100 * error / total:.0f} % or more, which no error bar includes. Refine the mesh, "
            "or raise the degree."
        )
