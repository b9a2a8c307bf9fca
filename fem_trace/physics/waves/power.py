"""The public functions for the power that incoherent currents emit."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from firedrake.functionspaceimpl import WithGeometry

from fem_trace.core.errors import InputError, option
from fem_trace.core.estimate import Estimate
from fem_trace.operators.base import Deferred, Operator
from fem_trace.physics.pml.layers import DEFAULT_PML, PML, Layer, on_sides
from fem_trace.physics.waves.bloch import Bloch
from fem_trace.physics.waves.checked_operator import CheckedHelmholtzOperator
from fem_trace.physics.waves.equation import Helmholtz
from fem_trace.physics.waves.media import Permittivity, Where, region
from fem_trace.runtime.taping import untaped
from fem_trace.spaces.numbers import ScalarLike
from fem_trace.studies.interface import check_options, trace


@untaped()
def power_operator(
    V: WithGeometry,
    omega: ScalarLike,
    *,
    permittivity: Permittivity,
    source: Where,
    pml: PML = DEFAULT_PML,
    bloch: Bloch = None,
    through: str | Sequence[str] | None = None,
    solver_parameters: Mapping[str, Any] | None = None,
    options_prefix: str | None = None,
) -> Operator:
    """Return the operator (A χ_s)ᴴ Γ (A χ_s) / 2ω, whose trace is the emitted power.

    A is `field_operator`, and χ_s is the source's weight. Γ is the form of the flux out of the
    PML's box. It is Hermitian, but not positive.

    Parameters
    ----------
    V, omega, permittivity, source, pml, bloch, through, solver_parameters, options_prefix
        As in `emitted_power`.

    Returns
    -------
    Operator
        For `sweep`, `gradient`, `convergence_study` or `spectrum`.
    """
    problem = Helmholtz(
        V, omega, permittivity, pml, bloch, "wave", solver_parameters, options_prefix
    )
    if pml is None:
        raise InputError(
            f"No power leaves a closed cavity. Give {option('box', text='pml=PML(box=...)')}."
        )
    if not problem.is_vector and problem.mesh.geometric_dimension == 3:
        nedelec = "Nédélec elements, as in FunctionSpace(mesh, 'N1curl', 2)"
        remedy = option("polarization", "full", text=nedelec)
        raise InputError(f"In 3D a scalar space fits no polarization. Use {remedy}.")
    return _power(problem, source, through)


def _power(problem: Helmholtz, source: Where, through: str | Sequence[str] | None) -> Operator:
    """Build the operator of `power_operator` for a problem that has been checked."""
    emitter = region("source", source, problem.V)

    def power(layers: Sequence[Layer], field: Operator) -> Operator:
        flux = problem.flux(layers, on_sides(layers, through))
        emission = field @ emitter.operator
        return emission.H @ flux @ emission / (2 * problem.omega)

    return Deferred(
        CheckedHelmholtzOperator(problem, power, emitter, through=through).operator,
        lambda transfer: _power(problem.rebuilt(transfer), transfer(source), through),
    )


def emitted_power(
    V: WithGeometry,
    omega: ScalarLike,
    *,
    permittivity: Permittivity,
    source: Where,
    pml: PML = DEFAULT_PML,
    bloch: Bloch = None,
    through: str | Sequence[str] | None = None,
    solver_parameters: Mapping[str, Any] | None = None,
    options_prefix: str | None = None,
    **options: Any,
) -> Estimate:
    """Estimate the mean Poynting flux out of the PML's box, for white-noise currents in a source.

    The field solves curl curl E − ω²εE = iωb, where each component of b has unit variance.

    Parameters
    ----------
    V : FunctionSpace
        Lagrange elements for E out of the plane. Nédélec elements for E in the plane, and in 3D.
    omega, permittivity, source, pml, bloch, solver_parameters, options_prefix
        As in `mean_field_intensity`. With `bloch`, the result is that of one period.
    through : str or a list of them, optional
        Sides of the box, such as "+y" or ["-x", "+x"]. The default is all that have a layer.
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
        solver_parameters=solver_parameters,
        options_prefix=options_prefix,
    )
    return trace(F, **options)
