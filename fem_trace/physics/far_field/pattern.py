"""The public function `radiation_pattern`.

If L maps a field to its far-field amplitudes, A the currents to their field, and C is the currents'
covariance, then the pattern is the diagonal of L A C Aᴴ Lᴴ. That operator acts on one value for
each direction and polarization, so `diagonal` sums it exactly.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from firedrake.functionspaceimpl import WithGeometry
from numpy.typing import ArrayLike

from fem_trace.analysis.diagonal.diagonal import diagonal_on_mesh
from fem_trace.analysis.diagonal.nodes import map_space
from fem_trace.analysis.infinite_sum import InfiniteSum
from fem_trace.analysis.request import Request
from fem_trace.analysis.sweep.result import label
from fem_trace.analysis.sweep.store import factorizations_of
from fem_trace.core.errors import InputError, option
from fem_trace.core.estimate import Estimate
from fem_trace.core.quasimatrix import Array
from fem_trace.estimators.diagnosis import warn_of, worst_of
from fem_trace.operators.base import Operator
from fem_trace.physics.far_field.amplitudes import far_field_operator
from fem_trace.physics.far_field.background import Background
from fem_trace.physics.far_field.channels import (
    Channels,
    diffraction_orders,
    sides_of,
    unit_vectors,
)
from fem_trace.physics.far_field.result import RadiationPattern
from fem_trace.physics.pml.layers import DEFAULT_PML, PML, Layers
from fem_trace.physics.waves.bloch import Bloch
from fem_trace.physics.waves.checked_operator import CheckedHelmholtzOperator
from fem_trace.physics.waves.equation import Helmholtz
from fem_trace.physics.waves.media import Permittivity
from fem_trace.physics.waves.power import NO_PML, maxwell_problem
from fem_trace.physics.waves.sources import SourceLike, source_of
from fem_trace.runtime.job import Job, start_job
from fem_trace.runtime.taping import untaped
from fem_trace.spaces.numbers import ScalarLike
from fem_trace.spaces.transfer import Transfer
from fem_trace.studies.mesh_error.quantities import SeriesQuantity
from fem_trace.studies.mesh_error.run import MeshOptions, for_pde

_SAME_DIRECTION = 1e-4  # A direction names a diffraction order that is this close, in radians.


@untaped("A radiation pattern")
def radiation_pattern(
    V: WithGeometry,
    omega: ScalarLike,
    directions: ArrayLike | None = None,
    *,
    permittivity: Permittivity,
    source: SourceLike,
    pml: PML = DEFAULT_PML,
    bloch: Bloch = None,
    axisymmetric: bool = False,
    solver_parameters: Mapping[str, Any] | None = None,
    options_prefix: str | None = None,
    **options: Any,
) -> RadiationPattern:
    """Compute the mean power that incoherent currents radiate in some directions. It is collective.

    It takes one factorization, at most two solves for each direction and polarization, and no
    random probes. The PML must hold one medium, or flat and isotropic layers such as a substrate.
    One side of the box may be a mirror. Light that the layers guide is not part of the far field.

    Parameters
    ----------
    V, omega, permittivity, source, pml, bloch, axisymmetric, solver_parameters, options_prefix
        As in `emitted_power`. The pattern of a round device is its mean over the azimuth.
    directions : array, optional
        Up to 5000 angles from +x for a mesh in 2D, or vectors in 3D. None may point into a
        half-space that absorbs. A grating radiates only into its diffraction orders, which are the
        default.
    **options
        The options of `trace`, except those that steer sampling. `rtol` is relative to the largest
        value.

    Returns
    -------
    RadiationPattern
        The power per radian in 2D, per steradian in 3D, and for a grating per order and period.

    Warns
    -----
    TraceWarning
        As `emitted_power` does.
    """
    mesh_options = MeshOptions.take(options)
    request, job_options = Request.parse(options)
    given = request.options
    if given.products or given.method not in ("auto", "exact") or request.smooth or request.sketch:
        raise InputError(
            f"A radiation pattern is not sampled. Leave out {option('products')}, "
            f"{option('method')} and any probes."
        )
    if pml is None:
        raise InputError(NO_PML)
    solver = solver_parameters, options_prefix
    problem = maxwell_problem(V, omega, permittivity, pml, bloch, axisymmetric, *solver)
    wanted = _Directions(directions, problem)
    pattern = _Pattern(_pattern_operator(problem, source, wanted), request, wanted)
    if mesh_options:
        return for_pde(pattern, mesh_options, job_options)
    with start_job(V.comm, "radiation pattern", *job_options) as job:
        found = pattern.on_mesh(pattern.F, request, job)
    worst = worst_of(found.estimates)
    warn_of(found.estimates[worst], request.options, pattern.subject(worst))
    return replace(found, operator=pattern.F)


class _Directions:
    """The user's directions. Those of a grating are fixed at the first use, as its orders.

    Attributes
    ----------
    channels : Channels
        The directions as the far field takes them. It exists once the operator has been built.
    """

    channels: Channels

    def __init__(self, given: Any, problem: Helmholtz) -> None:
        self._given, self._problem = given, problem
        dimension = problem.mesh.geometric_dimension
        self._vectors = None if given is None else unit_vectors("directions", given, dimension)

    def choose(self, background: Background, omega: float, bloch: Array) -> Channels:
        """Return the channels, after checking that each can reach infinity in this background."""
        if self._vectors is not None:
            for sign in np.unique(sides_of(self._vectors, background)):
                background.require_transparent(sign, "A direction points into")
        if hasattr(self, "channels"):
            return self.channels
        if background.is_grating:
            self.channels = self._named_orders(diffraction_orders(background, omega, bloch))
        elif self._vectors is None:
            raise InputError("Give the directions of the pattern. Only a grating has its own.")
        else:
            self.channels = Channels(self._vectors, np.ones(len(self._vectors)))
        return self.channels

    def _named_orders(self, orders: Channels) -> Channels:
        """Return the orders that go in the user's directions, or all of them if none was given."""
        if not len(orders.directions):
            raise InputError(
                "No diffraction order leaves the grating: each is evanescent or absorbed. Check "
                f"{option('bloch')} and {option('omega')}."
            )
        if self._vectors is None:
            return orders
        nearest = (self._vectors @ orders.directions.T).argmax(axis=1)
        if np.abs(orders.directions[nearest] - self._vectors).max() > _SAME_DIRECTION:
            known = ", ".join(map(label, self._as_given(orders.directions)[:20]))
            raise InputError(
                "A grating radiates only into its diffraction orders, whose directions are "
                f"{known}. Give some of those, or no directions for all of them."
            )
        assert orders.orders is not None
        return Channels(*(part[nearest] for part in (*orders[:2], orders.orders)))

    def _as_given(self, vectors: Array) -> Array:
        """Return unit vectors as a user gives them: as angles, unless the mesh is in 3D."""
        is_spatial = self._problem.mesh.geometric_dimension == 3
        return vectors if is_spatial else np.arctan2(vectors[:, 1], vectors[:, 0])

    def result_attributes(self) -> dict[str, Any]:
        """Return the attributes of the result that describe the directions."""
        vectors, _, orders = self.channels
        directions, unit = (
            self._as_given(vectors),
            "steradian" if self._problem.size == 3 else "radian",
        )
        if directions.ndim == 1 and orders is None and np.ndim(self._given) < 2:
            directions = np.ravel(np.asarray(self._given))  # These may go past π.
        return {
            "directions": directions,
            "orders": orders,
            "unit": unit if orders is None else "order",
            "axisymmetric": self._problem.is_axisymmetric,
        }


def _pattern_operator(problem: Helmholtz, source: SourceLike, wanted: _Directions) -> Operator:
    """Return the covariance of the far-field amplitudes, whose diagonal is the pattern."""
    currents = source_of(source, problem)

    def covariance(problem: Helmholtz, layers: Layers, field: Operator) -> Operator:
        amplitudes = far_field_operator(problem, layers, wanted.choose) @ field
        return amplitudes @ currents.covariance(problem) @ amplitudes.H

    def rebuild(transfer: Transfer) -> Operator:
        return _pattern_operator(problem.rebuilt(transfer), currents.transferred(transfer), wanted)

    return CheckedHelmholtzOperator(problem, covariance, currents).operator(rebuild)


class _Pattern(SeriesQuantity):
    """The analysis of `radiation_pattern`, on one mesh or on each level of the mesh's error."""

    kind = "radiation pattern of the PDE"

    def __init__(self, F: Operator, request: Request, wanted: _Directions) -> None:
        super().__init__(F, request)
        self._attributes = wanted.result_attributes()

    def on_mesh(self, F: Operator, request: Request, job: Job) -> RadiationPattern:
        factorizations = factorizations_of(F, job)
        if isinstance(F, InfiniteSum):
            estimates = F.sum_over_terms(_diagonal_entries, request, job)
        else:
            estimates = [request.label(item, job) for item in _diagonal_entries(F, request, job)]
        tolerance = request.options.tolerance(max(abs(item.value) for item in estimates))
        return RadiationPattern(
            **self._attributes,
            solves=estimates[0].solves,
            factorizations=factorizations(),
            seed=job.seed,
            settings=estimates[0].settings,
            estimates=[replace(item, converged=item.error <= tolerance) for item in estimates],
        )

    def _on_mesh(self, F: Operator, job: Job) -> RadiationPattern:
        return self.on_mesh(F, self._level_request, job)

    def tolerances(self, estimates: list[Estimate]) -> Array:
        largest = max(abs(estimate.value) for estimate in estimates)
        return np.full(len(estimates), self.request.options.tolerance(largest))

    def subject(self, index: int) -> str:
        return f"The power in the direction {label(self._attributes['directions'][index])}"


def _diagonal_entries(F: Operator, request: Request, job: Job) -> Sequence[Estimate]:
    """Return the exact diagonal of an operator on values, summed over their components."""
    found, norm = diagonal_on_mesh(F, map_space(F.V, None), request.but(method="exact"), job)
    rounding = np.finfo(float).eps * np.abs(found.values).max()  # It covers the pattern's zeros.
    return [
        replace(norm, value=float(value.real), stderr=float(stderr + rounding))
        for value, stderr in zip(found.values, found.standard_errors, strict=True)
    ]
