"""The mean intensity of the field of incoherent currents."""

from __future__ import annotations

from collections.abc import Mapping
from numbers import Integral
from typing import Any

import firedrake as fd
from firedrake.functionspaceimpl import WithGeometry
from ufl.core.expr import Expr

from fem_trace.analysis.trace import check_options, trace
from fem_trace.core.errors import InputError
from fem_trace.core.estimate import Estimate
from fem_trace.core.resolution import unchecked
from fem_trace.operators.base import Operator
from fem_trace.operators.deferred import Deferred
from fem_trace.operators.multiplication import Multiplication
from fem_trace.physics.equation import Helmholtz, Permittivity
from fem_trace.physics.pml import PML, DefaultPML
from fem_trace.physics.review import Region, Review
from fem_trace.spaces.l2 import mesh_of
from fem_trace.spaces.numbers import ScalarLike
from fem_trace.spaces.pointwise import coefficient
from fem_trace.spaces.regions import Cells, region_weight
from fem_trace.spaces.weights import Weight

DEFAULT_PML = DefaultPML(box=[(-1, 1), (-1, 1)])


def field_operator(
    V: WithGeometry,
    omega: ScalarLike,
    *,
    permittivity: Permittivity,
    pml: PML | None = DEFAULT_PML,
    equation: str = "wave",
    solver_parameters: Mapping[str, Any] | None = None,
    options_prefix: str | None = None,
) -> Operator:
    """The operator A that maps a current b to its field E, which is zero on the outer boundary.

    Parameters
    ----------
    V, omega, permittivity, pml, equation, solver_parameters, options_prefix
        As in `mean_field_intensity`.

    Returns
    -------
    Operator
    """
    problem = Helmholtz(V, omega, permittivity, pml, equation, solver_parameters, options_prefix)
    return Deferred(Review(problem).field)


def _region(name: str, where: Cells | Expr, V: WithGeometry) -> Region:
    """Multiplication by cell tags' indicator or by a weight."""
    tagged = isinstance(where, Integral | str | list | tuple)
    if tagged:
        return Region(name, Multiplication(1, V, cells=where), region_weight(mesh_of(V), where))
    return Region(name, Multiplication(where, V), Weight((coefficient(name, where, mesh_of(V)),)))


def intensity_operator(
    V: WithGeometry,
    omega: ScalarLike,
    *,
    permittivity: Permittivity,
    source: Cells | Expr,
    target: Cells | Expr | None = None,
    pml: PML | None = DEFAULT_PML,
    equation: str = "wave",
    solver_parameters: Mapping[str, Any] | None = None,
    options_prefix: str | None = None,
) -> Operator:
    """The operator (A χ_s)ᴴ χ_t (A χ_s) / ∫χ_t, whose trace is the mean field intensity.

    Parameters
    ----------
    V, omega, permittivity, source, target, pml, equation, solver_parameters, options_prefix
        As in `mean_field_intensity`.

    Returns
    -------
    Operator
        For `convergence_study`, `multilevel_trace` or `spectrum`.
    """
    problem = Helmholtz(V, omega, permittivity, pml, equation, solver_parameters, options_prefix)
    emitter = _region("source", source, V)
    observer = emitter if target is None else _region("target", target, V)
    weight = observer.weight
    size = weight.times(fd.as_ufl(1.0)) * weight.measure(mesh_of(V), weight.degree(V))
    with unchecked():
        real = observer.operator.hermitian
    if not ((now := fd.assemble(size).real) > 0 and real):
        raise InputError(
            "The target, which by default is the source, must be a real weight with a positive "
            f"integral. Its integral is {now:g}."
            + " If it is smaller than a cell, the mesh cannot resolve it: refine it."
            * (not now)
        )
    review = Review(problem, emitter, observer)

    def intensity() -> Operator:
        emission = review.field() @ emitter.operator
        return emission.H @ observer.operator @ emission

    return Deferred(intensity) / size


def mean_field_intensity(
    V: WithGeometry,
    omega: ScalarLike,
    *,
    permittivity: Permittivity,
    source: Cells | Expr,
    target: Cells | Expr | None = None,
    pml: PML | None = DEFAULT_PML,
    equation: str = "wave",
    solver_parameters: Mapping[str, Any] | None = None,
    options_prefix: str | None = None,
    **options: Any,
) -> Estimate:
    """The mean of |E|² over a target, for white-noise currents in a source.

    Parameters
    ----------
    V : FunctionSpace
        Scalar, continuous elements.
    omega : float or Constant
        The angular frequency over the speed of light, in inverse units of the mesh.
    permittivity : UFL expression, or dict
        ε, or {cell tag or group name: ε} with 1 elsewhere. Im ε > 0 is loss. Where PETSc is real,
        give a lossy UFL expression as a pair (real part, imaginary part).
    source, target : cell tag, group name, a list of them, or a UFL weight
        Where the currents flow, and where the intensity is averaged: by default the source.
    pml : PML or None
        The absorbing layer. None makes a closed cavity.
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
        If the PML reflects, or the mesh cannot resolve the wavelength, a skin depth or a weight.
    """
    check_options(options)  # Find a mistake before the assembly.
    F = intensity_operator(
        V,
        omega,
        permittivity=permittivity,
        source=source,
        target=target,
        pml=pml,
        equation=equation,
        solver_parameters=solver_parameters,
        options_prefix=options_prefix,
    )
    return trace(F, **options)
