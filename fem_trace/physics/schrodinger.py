"""The density of states of −Δ + v, and a check that the mesh resolves those states.

The check computes no eigenvalue. It uses Weyl's law, by which a volume |Ω| in d dimensions holds
about c_d |Ω| (E − v)^(d/2) states below the energy E, whose local wavenumber is √(E − v).
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.functionspaceimpl import WithGeometry
from numpy.typing import ArrayLike
from ufl.core.expr import Expr

from fem_trace.analysis.density.density import Density
from fem_trace.analysis.density.result import DensityOfStates
from fem_trace.analysis.request import Request
from fem_trace.core.errors import InputError, option
from fem_trace.core.quasimatrix import Array
from fem_trace.core.resolution import warn_unresolved
from fem_trace.estimators.diagnosis import warn_of, worst_of
from fem_trace.physics.waves.wavelength import DISPERSION_TO_WARN, dispersion
from fem_trace.runtime.job import start_job
from fem_trace.runtime.taping import untaped
from fem_trace.solvers.pencil import Bcs, NullSpace
from fem_trace.spaces.l2 import lagrange_degree, mesh_of, require_continuous
from fem_trace.spaces.numbers import ScalarLike
from fem_trace.spaces.pointwise import coefficient
from fem_trace.spaces.transfer import Transfer
from fem_trace.spaces.weight_resolution import moments
from fem_trace.spaces.weights import Weight
from fem_trace.studies.mesh_error.quantities import Densities
from fem_trace.studies.mesh_error.run import MeshOptions, for_pde

_SHIFT_TO_WARN = 0.2  # The error of an eigenvalue, as a fraction of σ.
# The keys of the next three tables are the dimension d. The first holds c_d of Weyl's law.
_WEYL_CONSTANT = {1: 1 / np.pi, 2: 1 / (4 * np.pi), 3: 1 / (6 * np.pi**2)}
# A potential well may hold its first state once Weyl's law counts this many. In 1D, a narrow well
# binds a state long before the count reaches 1/2.
_FIRST_STATE_COUNT = {1: 0.01, 2: 0.25, 3: 0.15}
_STATE_VOLUME = {1: 1, 2: np.pi / 2, 3: np.pi}  # 1 / |ψ(0)|² for the normalized state exp(−r).
# A cell on which the potential's skewness exceeds _SINGULAR_SKEWNESS counts as singular.
# The quadrature there may be right by chance while the cusp is lost, so the cell's error counts as
# at least _SINGULAR_ERROR times the potential's standard deviation on it.
_SINGULAR_SKEWNESS, _SINGULAR_ERROR = 4, 0.03


class PotentialResolution:
    """The checks of a potential on the mesh of V, for a kernel of width `sigma` at some energies.

    Its construction and its methods are collective.
    """

    def __init__(self, V: WithGeometry, potential: Weight, energies: Array, sigma: float) -> None:
        mesh = mesh_of(V)
        self._comm = mesh.comm
        self._dimension = mesh.topological_dimension
        self._sigma = sigma
        self._degree = lagrange_degree(V)
        self._potential = moments(V, potential)
        # The potential is modelled by two values on each cell, each filling a part of its volume.
        # Unlike a single mean, that keeps the depth of a well that is narrower than the cell.
        self._values, self._volumes = self._potential.two_point_rule()
        cells_per_cube = math.factorial(self._dimension) if mesh.ufl_cell().is_simplex else 1
        self._sizes = (cells_per_cube * self._potential.volumes) ** (1 / self._dimension)
        self._highest = energies.max() + sigma
        self._lowest = self._lowest_state(energies.min() - sigma)

    def _weyl_counts(self, energy: float) -> Array:
        """Count the states below an energy, for each of the two values on each cell."""
        kinetic = np.maximum(energy - self._values, 0)
        return _WEYL_CONSTANT[self._dimension] * self._volumes * kinetic ** (self._dimension / 2)

    def _lowest_state(self, low: float) -> float:
        """Bisect between `low` and `_highest` for the least energy that may have a state."""
        high = self._highest
        for _ in range(20):
            middle = (low + high) / 2
            count = self._comm.allreduce(self._weyl_counts(middle).sum())
            if count > _FIRST_STATE_COUNT[self._dimension]:
                high = middle
            else:
                low = middle
        return high

    def dispersion_warning(self) -> str | None:
        """Return a warning if numerical dispersion shifts the eigenvalues too far, or else None.

        The highest states have the shortest wavelength. The lowest are checked too, because they
        are confined to the wells, whose error a mean over the whole mesh would hide.
        """
        for energy in (self._highest, self._lowest):
            kh = self._sizes * np.sqrt(np.maximum(energy - self._values, 0))
            counts = self._weyl_counts(energy)
            sums = np.array([np.sum(counts * dispersion(kh, self._degree)), counts.sum()])
            error, total = self._comm.allreduce(sums)
            if error > DISPERSION_TO_WARN * total:
                return (
                    f"The mesh cannot resolve energies near {energy:.3g}: eigenvalues there are "
                    f"off by {100 * error / total:.0f} % or more, which no error bar includes. "
                    f"Refine the mesh, or raise {option('degree', text='the degree')}."
                )
        return None

    def quadrature_warning(self) -> str | None:
        """Describe an error in the potential's quadrature that would move the lowest state.

        To first order, an eigenvalue moves by the error in ∫ v over the volume that its state
        fills. That is half of the classically allowed region, or the volume of the state's
        exponential tail if that is larger.
        """
        v, energy, dimension = self._potential, self._lowest, self._dimension
        is_singular = np.abs(v.skewness) > _SINGULAR_SKEWNESS
        errors = np.maximum(np.abs(v.seen - v.mean), _SINGULAR_ERROR * v.deviation * is_singular)
        error = max(v.contrast_error(), abs(v.integral(errors * v.peaks)))
        allowed_volume = self._comm.allreduce(np.sum(self._volumes * (self._values < energy)))
        mesh_volume = v.integral(v.volumes > 0).real
        binding = max(v.integral(v.mean).real / mesh_volume - energy, 1e-9 * self._sigma)
        tail_volume = min(_STATE_VOLUME[dimension] * binding ** (-dimension / 2), mesh_volume)
        shift = error / max(allowed_volume / 2, tail_volume)
        if shift <= _SHIFT_TO_WARN * self._sigma:
            return None
        return (
            "The mesh cannot resolve the potential, which is singular or has a feature smaller "
            f"than a cell: an eigenvalue near {energy:.3g} may be off by {shift:.2g}, which "
            f"matters at {option('sigma', self._sigma)}. No error bar includes that. {v.advice()}"
        )


@untaped("A density of states")
def density_of_states(
    V: WithGeometry | ufl.Form,
    energies: ArrayLike,
    *,
    sigma: ScalarLike,
    order: int = 4,
    potential: complex | Expr = 0,
    bcs: Bcs = None,
    solver_parameters: Mapping[str, Any] | None = None,
    options_prefix: str | None = None,
    nullspace: NullSpace = None,
    mass: ufl.Form | None = None,
    **options: Any,
) -> DensityOfStates:
    """Estimate the smoothed density of states per volume of −Δ + potential, or of a form.

    Parameters
    ----------
    V : FunctionSpace or ufl.Form
        A space of continuous elements. A high degree resolves high energies cheaply. Or any
        Hermitian form, which then holds its own potential and is not checked for resolution.
    energies : float or 1D array
        At most 100,000. They share factorizations, so the cost grows with their range divided by σ.
    sigma : float
        The width of the smoothing kernel.
    order : int
        The order of the kernel, from 1 (Lorentzian) to 10. Above 2 the result can be negative near
        a band edge.
    potential : number or UFL expression
        A real potential. On a vector space it may be a matrix that couples the components.
    bcs : DirichletBC or a list of them, optional
        With none, a boundary is natural (Neumann), and a periodic mesh is periodic.
    solver_parameters, options_prefix, nullspace : optional
        As in `SolutionOperator`.
    mass : ufl.Form, optional
        As in `Resolvent`. The energies are then those of a(u, v) = λ m(u, v).
    **options
        The options of `trace`, for each energy. Unless the solver is iterative, ``method="auto"``
        computes the traces from log-determinants, with no sampling. It aims at a relative error of
        1e-6 with up to 10,000 unknowns or with ``method="exact"``, and otherwise at 1e-3. A tighter
        tolerance overrides either.

    Returns
    -------
    DensityOfStates

    Warns
    -----
    TraceWarning
        If the mesh cannot resolve the energies or the potential, or a tolerance is not met.
    """
    is_form = isinstance(V, ufl.Form | tuple | Expr)
    if not is_form:
        require_continuous(V, "density_of_states")
    elif isinstance(potential, Expr) or potential != 0:
        raise InputError("A form takes no potential=. Add potential * inner(u, v) * dx to it.")
    mesh_options = MeshOptions.take(options)
    request, job_options = Request.parse(options)
    density = Density(
        V if is_form else hamiltonian(V, potential),
        energies,
        sigma,
        order,
        bcs=bcs,
        solver_parameters=solver_parameters,
        options_prefix=options_prefix,
        nullspace=nullspace,
        mass=mass,
    )

    def check_resolution(transfer: Transfer | None = None) -> None:
        """Warn if the user's space, or the one that a transfer leads to, is too coarse."""
        if is_form:
            return
        W, own = (transfer.space(V), transfer(potential)) if transfer else (V, potential)
        weight = Weight((coefficient("potential", own, mesh_of(W)),))
        resolution = PotentialResolution(W, weight, density.energies, density.sigma)
        # A mass form changes the wavenumbers, which the check of the dispersion does not know.
        message = resolution.dispersion_warning() if mass is None else None
        warn_unresolved(message or resolution.quadrature_warning())

    if mesh_options:
        return for_pde(Densities(density, request, check_resolution), mesh_options, job_options)
    check_resolution()
    with start_job(density.filter.V.comm, "density of states", *job_options) as job:
        found = density.on_mesh(density.filter, request, job)
    worst = worst_of(found.estimates)
    subject = f"The density of states at {found.energies[worst]:g}"
    warn_of(found.estimates[worst], request.options, subject)
    return found


def hamiltonian(V: WithGeometry, potential: complex | Expr) -> ufl.Form:
    """Return the form of −Δ + potential."""
    weight = coefficient("potential", potential, mesh_of(V))
    if weight.ufl_shape not in ((), V.value_shape[:1] * 2):
        raise InputError(
            f"{option('potential', text='The potential')} must be a scalar, or a square matrix on "
            f"a vector space, but its shape is {weight.ufl_shape}."
        )
    u, v = fd.TrialFunction(V), fd.TestFunction(V)
    return fd.inner(fd.grad(u), fd.grad(v)) * fd.dx + Weight((weight,)).mass_form(V)
