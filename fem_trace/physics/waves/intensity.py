"""The public functions for the field of incoherent currents, and for its mean intensity."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import firedrake as fd
from firedrake.functionspaceimpl import WithGeometry

from fem_trace.core.errors import InputError, option
from fem_trace.core.estimate import Estimate
from fem_trace.core.resolution import resolution_checks
from fem_trace.operators.base import Operator
from fem_trace.physics.pml.layers import DEFAULT_PML, PML, Layers
from fem_trace.physics.waves.bloch import Bloch
from fem_trace.physics.waves.checked_operator import CheckedHelmholtzOperator
from fem_trace.physics.waves.equation import Helmholtz
from fem_trace.physics.waves.geometry import INFINITE_INTENSITY
from fem_trace.physics.waves.media import Permittivity
from fem_trace.physics.waves.regions import Region, Where
from fem_trace.physics.waves.sources import CellSource, Dipoles, Sheet, SourceLike, source_of
from fem_trace.runtime.taping import untaped
from fem_trace.spaces.l2 import mesh_of
from fem_trace.spaces.numbers import ScalarLike
from fem_trace.spaces.transfer import Transfer
from fem_trace.studies.interface import check_options, trace


@untaped()
def field_operator(
    V: WithGeometry,
    omega: ScalarLike,
    *,
    permittivity: Permittivity,
    pml: PML | None = DEFAULT_PML,
    bloch: Bloch = None,
    equation: str = "wave",
    solver_parameters: Mapping[str, Any] | None = None,
    options_prefix: str | None = None,
) -> Operator:
    """Return the operator A that maps a current b to its field E, which is zero on the boundary.

    With a Bloch vector k, b and E are the periodic parts: the field itself is E · exp(ik·x).

    Parameters
    ----------
    V, omega, permittivity, pml, bloch, equation, solver_parameters, options_prefix
        As in `mean_field_intensity`.

    Returns
    -------
    Operator
    """
    problem = Helmholtz(
        V, omega, permittivity, pml, bloch, equation, solver_parameters, options_prefix
    )
    return _field(problem)


def _field(problem: Helmholtz) -> Operator:
    """Build the operator of `field_operator` for a problem."""
    checked = CheckedHelmholtzOperator(problem, lambda problem, layers, field: field)
    return checked.operator(lambda transfer: _field(problem.rebuilt(transfer)))


@untaped()
def intensity_operator(
    V: WithGeometry,
    omega: ScalarLike,
    *,
    permittivity: Permittivity,
    source: SourceLike,
    target: Where | None = None,
    pml: PML | None = DEFAULT_PML,
    bloch: Bloch = None,
    equation: str = "wave",
    solver_parameters: Mapping[str, Any] | None = None,
    options_prefix: str | None = None,
) -> Operator:
    """Return the operator (A χ_s)ᴴ χ_t (A χ_s) / ∫χ_t, whose trace is the mean field intensity.

    A is `field_operator`, and χ_s and χ_t are the weights of the source and the target.

    Parameters
    ----------
    V, omega, permittivity, source, target, pml, bloch, equation, solver_parameters, options_prefix
        As in `mean_field_intensity`.

    Returns
    -------
    Operator
        For `convergence_study`, `multilevel_trace` or `spectrum`.
    """
    problem = Helmholtz(
        V, omega, permittivity, pml, bloch, equation, solver_parameters, options_prefix
    )
    if target is None and isinstance(source, Dipoles | Sheet):
        raise InputError(
            f"Dipoles and a Sheet have no volume to average over. Give {option('target')}."
        )
    if problem.is_vector and target is None:
        raise InputError(INFINITE_INTENSITY)
    unscaled, observer = _integrated_intensity(problem, source, target)
    return unscaled / _target_integral(observer, V)


def _integrated_intensity(
    problem: Helmholtz, source: SourceLike, target: Where | None
) -> tuple[Operator, Region]:
    """Return the operator (A χ_s)ᴴ χ_t (A χ_s) of a problem, and the target's region."""
    emitter = source_of(source, problem, sees_near_field=True)
    if target is None and isinstance(emitter, CellSource):
        observer = emitter.region
    else:
        observer = Region("target", target, problem.V, problem.size)

    def intensity(problem: Helmholtz, _: Layers, field: Operator) -> Operator:
        return emitter.mean_of(field.H @ observer.operator @ field, problem)

    def rebuild(transfer: Transfer) -> Operator:
        carried = problem.rebuilt(transfer), emitter.transferred(transfer), transfer(target)
        return _integrated_intensity(*carried)[0]

    return CheckedHelmholtzOperator(problem, intensity, emitter, observer).operator(
        rebuild
    ), observer


def _target_integral(target: Region, V: WithGeometry) -> fd.Form:
    """Return ∫χ_t unassembled, so that it stays current. Require a real χ_t with ∫χ_t > 0."""
    weight = target.weight
    integral = weight.times(fd.as_ufl(1.0)) * weight.measure(mesh_of(V), weight.degree(V))
    with resolution_checks(False):
        is_real = target.operator.hermitian
    value = fd.assemble(integral).real
    if not (value > 0 and is_real):
        hint = (
            "" if value else " If it is smaller than a cell, the mesh cannot resolve it: refine it."
        )
        raise InputError(
            "The target, which by default is the source, must be a real weight with a positive "
            f"integral. Its integral is {value:g}.{hint}"
        )
    return integral


def mean_field_intensity(
    V: WithGeometry,
    omega: ScalarLike,
    *,
    permittivity: Permittivity,
    source: SourceLike,
    target: Where | None = None,
    pml: PML | None = DEFAULT_PML,
    bloch: Bloch = None,
    equation: str = "wave",
    solver_parameters: Mapping[str, Any] | None = None,
    options_prefix: str | None = None,
    **options: Any,
) -> Estimate:
    """Estimate the mean of |E|² over a target, for white-noise currents in a source.

    Parameters
    ----------
    V : FunctionSpace
        Lagrange elements for E out of the plane. Nédélec elements for E in the plane, and in 3D.
    omega : float or Constant
        The angular frequency over the speed of light, in inverse units of the mesh.
    permittivity : UFL expression, or dict
        ε, or {cell tag or group name: ε} with 1 elsewhere. It is a scalar or a matrix, and may
        depend on `omega`. Im ε > 0 is loss. Where PETSc is real, give a complex UFL expression
        as a pair (real part, imaginary part).
    source, target : cell tag, group name, a list of them, a UFL weight, or {tag: weight}
        Where the currents flow, and where the intensity is averaged. The target defaults to the
        source. A source's weight multiplies the current. It may be a matrix, or a vector for
        currents in that direction. In 2D, a weight with three components or rows is reduced to
        those along which E points. On a Nédélec space the target must lie apart from the source.
        The source may also be `Dipoles` or a `Sheet`, which need a target.
    pml : PML or None
        The absorbing layer. None makes a closed cavity. The default box runs from −1 to 1, and
        over the whole mesh along a periodic axis.
    bloch : sequence of floats or Constants, or a UFL vector, optional
        The wave vector k of currents and fields on a periodic mesh. The components along
        coordinates that are not periodic may be left out.
    equation : {"wave", "screened"}
        ΔE + ω²εE = −iωb, which is Maxwell's equation, or ΔE − ω²εE = iωb, which the paper prints.
    solver_parameters, options_prefix : optional
        As in `SolutionOperator`.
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
    F = intensity_operator(
        V,
        omega,
        permittivity=permittivity,
        source=source,
        target=target,
        pml=pml,
        bloch=bloch,
        equation=equation,
        solver_parameters=solver_parameters,
        options_prefix=options_prefix,
    )
    return trace(F, **options)
