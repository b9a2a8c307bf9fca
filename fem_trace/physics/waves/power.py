"""The public functions for the power that incoherent currents emit."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

from firedrake.functionspaceimpl import WithGeometry

from fem_trace.core.errors import InputError, InputTypeError, option
from fem_trace.core.estimate import Estimate
from fem_trace.operators.base import Operator
from fem_trace.physics.far_field.amplitudes import far_field_operator
from fem_trace.physics.far_field.cone import CONE_ERROR, Cone
from fem_trace.physics.pml.layers import DEFAULT_PML, PML, Layers, on_sides
from fem_trace.physics.waves.axisymmetric import AxisymmetricHelmholtz
from fem_trace.physics.waves.bloch import Bloch
from fem_trace.physics.waves.checked_operator import CheckedHelmholtzOperator
from fem_trace.physics.waves.equation import Helmholtz
from fem_trace.physics.waves.media import Permittivity, is_scalar_in_3d
from fem_trace.physics.waves.regions import Region, Where
from fem_trace.physics.waves.sources import SourceLike, source_of
from fem_trace.runtime.taping import untaped
from fem_trace.spaces.numbers import ScalarLike
from fem_trace.spaces.pointwise import PointwiseWeight
from fem_trace.spaces.transfer import Transfer
from fem_trace.spaces.weights import Weight
from fem_trace.studies.interface import check_options, trace

NO_PML = f"No power leaves a closed cavity. Give {option('box', text='pml=PML(box=...)')}."


@untaped()
def power_operator(
    V: WithGeometry,
    omega: ScalarLike,
    *,
    permittivity: Permittivity,
    source: SourceLike,
    pml: PML | None = DEFAULT_PML,
    bloch: Bloch = None,
    through: str | Sequence[str] | None = None,
    into: Where | None = None,
    cone: tuple[Any, float] | None = None,
    axisymmetric: bool = False,
    solver_parameters: Mapping[str, Any] | None = None,
    options_prefix: str | None = None,
) -> Operator:
    """Return the operator (A χ_s)ᴴ Γ (A χ_s) / 2ω, whose trace is `emitted_power`.

    A is `field_operator`, and χ_s is the source's weight. Γ is the form of the power that is asked
    for. That of a flux is Hermitian, but not positive. For `Dipoles` the operator acts on their
    currents. For a `Sheet` it is Aᴴ Γ A C / 2ω with the covariance C of the currents, which has the
    same trace but is not Hermitian. For a round device it is a sum over the angular orders.

    Parameters
    ----------
    V, omega, permittivity, source, pml, bloch, through, into, cone, axisymmetric
        As in `emitted_power`.
    solver_parameters, options_prefix
        As in `SolutionOperator`.

    Returns
    -------
    Operator
        For `sweep`, `integrate`, `gradient`, `convergence_study` or `spectrum`.
    """
    given = {"through": through, "into": into, "cone": cone}
    if len(chosen := [option(name) for name, value in given.items() if value is not None]) > 1:
        raise InputError(
            f"{' and '.join(chosen)} each say where the power goes. Give one of them in each call."
        )
    if pml is None and into is None:
        raise InputError(NO_PML)
    solver = solver_parameters, options_prefix
    problem = maxwell_problem(V, omega, permittivity, pml, bloch, axisymmetric, *solver)
    aperture = None if cone is None else Cone.parse(cone, problem.mesh.geometric_dimension)
    return _power(problem, source, through, into, aperture)


def maxwell_problem(
    V: WithGeometry,
    omega: ScalarLike,
    permittivity: Permittivity,
    pml: PML | None,
    bloch: Bloch,
    axisymmetric: bool,
    solver_parameters: Mapping[str, Any] | None,
    options_prefix: str | None,
) -> Helmholtz:
    """Return the problem of an electromagnetic field, and refuse a space that holds none."""
    if axisymmetric not in (False, True):
        raise InputTypeError(f"axisymmetric must be True or False, not {axisymmetric!r}.")
    kind = AxisymmetricHelmholtz if axisymmetric else Helmholtz
    problem = kind(V, omega, permittivity, pml, bloch, "wave", solver_parameters, options_prefix)
    if is_scalar_in_3d(V):
        nedelec = "Nédélec elements, as in FunctionSpace(mesh, 'N1curl', 2)"
        remedy = option("polarization", "full", text=nedelec)
        raise InputError(f"In 3D a scalar space fits no polarization. Use {remedy}.")
    return problem


def _power(
    problem: Helmholtz,
    source: SourceLike,
    through: str | Sequence[str] | None,
    into: Where | None,
    cone: Cone | None,
) -> Operator:
    """Build the operator of `power_operator` for a problem that has been checked."""
    currents, absorber = source_of(source, problem, into is not None), None
    if into is not None:
        absorber = Region("absorbing region", into, problem.V, problem.size)
        if not PointwiseWeight(problem.V, Weight(absorber.weight.factors[-1:])).hermitian:
            raise InputError(f"The weight of {option('into')} must be real.")

    def power(problem: Helmholtz, layers: Layers, field: Operator) -> Operator:
        if cone:
            channels = partial(cone.channels, problem.is_axisymmetric)
            amplitudes = far_field_operator(problem, layers, channels, CONE_ERROR)
            return currents.mean_of(field.H @ amplitudes.H @ amplitudes @ field, problem)
        if absorber:
            form = problem.absorption(absorber.weight)
        else:
            form = problem.flux(layers, on_sides(layers, through))
        return currents.mean_of(field.H @ form @ field, problem) / (2 * problem.omega)

    def rebuild(transfer: Transfer) -> Operator:
        carried = problem.rebuilt(transfer), currents.transferred(transfer)
        return _power(*carried, through, transfer(into), cone)

    checked = CheckedHelmholtzOperator(problem, power, currents, None, absorber, through)
    return checked.operator(rebuild)


def emitted_power(
    V: WithGeometry,
    omega: ScalarLike,
    *,
    permittivity: Permittivity,
    source: SourceLike,
    pml: PML | None = DEFAULT_PML,
    bloch: Bloch = None,
    through: str | Sequence[str] | None = None,
    into: Where | None = None,
    cone: tuple[Any, float] | None = None,
    axisymmetric: bool = False,
    solver_parameters: Mapping[str, Any] | None = None,
    options_prefix: str | None = None,
    **options: Any,
) -> Estimate:
    """Estimate the mean power that incoherent currents send out, into a cone or into a body.

    The field solves curl curl E − ω²εE = iωb, where each component of b is white noise of unit
    variance. By default the result is the Poynting flux out of the PML's box. At most one of
    `through`, `into` and `cone` may be given.

    Parameters
    ----------
    V : FunctionSpace
        Lagrange elements for E out of the plane. Nédélec elements for E in the plane, and in 3D.
    omega, permittivity, source, pml, bloch, solver_parameters, options_prefix
        As in `mean_field_intensity`. With `bloch`, the result is that of one period.
    through : str or a list of them, optional
        Sides of the box, such as "+y" or ["-x", "+x"]. The default is all that have a layer.
    into : cell tag, group name, a list of them, a UFL weight, or {tag: weight}, optional
        A region within the box. The result is then the power that it absorbs, and `pml` may be
        None. On a Nédélec space, its lossy part must lie apart from the source.
    cone : (axis, half angle), optional
        The result is then the power of the far field within that many radians of the axis. The axis
        is a vector, a side such as "+y", or in 2D an angle from +x. The PML must hold one medium or
        flat layers, as for `radiation_pattern`.
    axisymmetric : bool
        Whether the mesh is the half-plane of a round device, with x = r ≥ 0 and y = z. V must then
        be a Nédélec space. The result is that of the whole device in 3D, summed over angular orders
        until the rest is within the interval. Vectors and tensors have the components (r, z, φ).
    **options
        The options of `trace`.

    Returns
    -------
    Estimate

    Warns
    -----
    TraceWarning
        If the PML reflects or holds a body, if a medium has gain, or if the mesh cannot resolve the
        wavelength, a skin depth or a weight.
    """
    check_options(options)  # Find a mistake before the assembly.
    F = power_operator(
        V,
        omega,
        permittivity=permittivity,
        source=source,
        pml=pml,
        bloch=bloch,
        through=through,
        into=into,
        cone=cone,
        axisymmetric=axisymmetric,
        solver_parameters=solver_parameters,
        options_prefix=options_prefix,
    )
    return trace(F, **options)
