"""The density of states of a Schrödinger operator."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import firedrake as fd
import ufl
from firedrake.functionspaceimpl import WithGeometry
from numpy.typing import ArrayLike
from ufl.core.expr import Expr

from fem_trace.analysis.density import Density
from fem_trace.analysis.density_result import DensityOfStates
from fem_trace.core.errors import InputError
from fem_trace.core.resolution import warn_unresolved
from fem_trace.physics.wells import Wells
from fem_trace.runtime.taping import untaped
from fem_trace.solvers.problem import Bcs, NullSpace
from fem_trace.spaces.l2 import mesh_of, require_continuous
from fem_trace.spaces.numbers import ScalarLike
from fem_trace.spaces.pointwise import coefficient
from fem_trace.spaces.weights import Weight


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
    """The density of states of −Δ + potential, or of a form: a filter's trace over the volume.

    Parameters
    ----------
    V : FunctionSpace or ufl.Form
        Continuous elements, of which a high degree resolves high energies cheaply. Or any
        Hermitian form, which then holds its own potential and is not checked for resolution.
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
    mass : ufl.Form, optional
        As in `Resolvent`. The energies are then those of a(u, v) = λ m(u, v).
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
        If the mesh cannot resolve the energies or the potential, or a tolerance is not met.
    """
    own = isinstance(V, ufl.Form | tuple | Expr)
    if not own:
        require_continuous(V, "density_of_states")
    elif isinstance(potential, Expr) or potential != 0:
        raise InputError("A form takes no potential=. Add potential * inner(u, v) * dx to it.")
    sweep = Density(
        V if own else hamiltonian(V, potential),
        energies,
        sigma,
        order,
        options,
        bcs=bcs,
        solver_parameters=solver_parameters,
        options_prefix=options_prefix,
        nullspace=nullspace,
        mass=mass,
    )
    if not own:
        weight = Weight((coefficient("potential", potential, mesh_of(V)),))
        wells = Wells(V, weight, sweep.energies, sweep.sigma)
        warn_unresolved((mass is None and wells.coarse_elements()) or wells.coarse_quadrature())
    return sweep.run()


def hamiltonian(V: WithGeometry, potential: complex | Expr) -> ufl.Form:
    """The form of −Δ + potential."""
    weight = coefficient("potential", potential, mesh_of(V))
    if weight.ufl_shape not in ((), V.value_shape[:1] * 2):
        raise InputError(f"The potential must be a scalar, not of shape {weight.ufl_shape}.")
    u, v = fd.TrialFunction(V), fd.TestFunction(V)
    return fd.inner(fd.grad(u), fd.grad(v)) * fd.dx + Weight((weight,)).mass_form(V)
