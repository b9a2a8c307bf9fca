"""The mean intensity of the field of incoherent currents."""

from __future__ import annotations

from collections.abc import Mapping
from functools import reduce
from itertools import combinations
from numbers import Integral, Number
from operator import mul
from typing import Any

import firedrake as fd
from firedrake.functionspaceimpl import WithGeometry
from ufl.core.expr import Expr

from fem_trace.analysis.trace import check_options, trace
from fem_trace.core.checks import real_number
from fem_trace.core.errors import InputError
from fem_trace.core.estimate import Estimate
from fem_trace.operators.base import Operator
from fem_trace.operators.multiplication import Multiplication
from fem_trace.operators.resolvent import SolutionOperator
from fem_trace.physics.pml import PML, absorption, layer_indicator
from fem_trace.spaces.l2 import mesh_of, require_continuous, volume
from fem_trace.spaces.numbers import Scalar, ScalarLike
from fem_trace.spaces.pointwise import coefficient
from fem_trace.spaces.regions import Cells, region_weight
from fem_trace.spaces.scalars import Pair
from fem_trace.spaces.weights import ONE, Weight

DEFAULT_PML = PML(box=[(-1, 1), (-1, 1)])


def field_operator(
    V: WithGeometry,
    omega: ScalarLike,
    *,
    permittivity: Any,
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
    require_continuous(V, "The Helmholtz equation", scalar=True)
    if equation not in ("wave", "screened"):
        raise InputError(f"equation must be 'wave' or 'screened', not {equation!r}.")
    if not isinstance(pml, PML | None):
        raise InputError(f"pml must be a PML(box=...), or None for a closed cavity, not {pml!r}.")
    frequency, mesh, wave = Scalar("omega", omega), mesh_of(V), equation == "wave"
    real_number("omega", frequency(), 0)
    omega = omega if isinstance(omega, Expr) else fd.Constant(frequency())

    excess = absorption(pml, mesh) if pml else [0] * mesh.geometric_dimension
    stretches = [Pair(1, part / omega) if wave else Pair(1 + part / omega) for part in excess]
    jacobian = reduce(mul, stretches)
    u, v = fd.TrialFunction(V), fd.TestFunction(V)
    mass = jacobian * ((-1 if wave else 1) * omega**2 * fd.inner(u, v))
    integrand = Pair(0)
    for axis, stretch in enumerate(stretches):
        across = reduce(mul, stretches[:axis] + stretches[axis + 1 :], Pair(1))
        integrand += across / stretch * fd.inner(u.dx(axis), v.dx(axis))
    background, materials = _materials(permittivity, mesh)
    degree = ONE.degree(V)
    if not isinstance(permittivity, Mapping):
        degree = max(degree, Weight((fd.as_ufl(background.real + background.imag),)).degree(V))
    form = (integrand + background * mass).integrated(ONE.measure(mesh, degree))
    for cells, value in materials:
        contrast = (value + Pair(-1)) * cells.times(1)
        form += (contrast * mass).integrated(cells.measure(mesh, degree))

    walls = ["on_boundary", *(["top", "bottom"] if mesh.extruded else [])]
    solution = SolutionOperator(
        (form.real, form.imag),
        [fd.DirichletBC(V, 0, wall) for wall in walls],
        solver_parameters=solver_parameters,
        options_prefix=options_prefix,
    )
    return (solution if wave else -solution) * (0, omega)


def _materials(permittivity: Any, mesh: fd.MeshGeometry) -> tuple[Pair, list[tuple[Weight, Pair]]]:
    """The permittivity everywhere, and in its place on some cell tags."""

    def parts(value: Any) -> Pair:
        if isinstance(value, Number) and (number := Scalar("permittivity", value)()).imag:
            value = (number.real, number.imag)
        pair = value if isinstance(value, tuple) and len(value) == 2 else (value,)
        factors = [coefficient("permittivity", part, mesh) for part in pair]
        if any(factor.ufl_shape for factor in factors):
            raise InputError("The permittivity must be a scalar.")
        return Pair(*factors)

    if not isinstance(permittivity, Mapping):
        return parts(permittivity), []
    regions = {tag: region_weight(mesh, tag) for tag in permittivity}
    for first, second in combinations(regions, 2):
        if volume(mesh, regions[first].then(regions[second])):
            raise InputError(
                f"Cells in both {first!r} and {second!r} have two permittivities. Give each one."
            )
    return Pair(1), [(regions[tag], parts(value)) for tag, value in permittivity.items()]


def region(
    name: str, where: Cells | Expr, V: WithGeometry, pml: PML | None
) -> tuple[Operator, Weight]:
    """Multiplication by cell tags' indicator or by a weight, which must stay out of the PML."""
    tagged = isinstance(where, Integral | str | list | tuple)
    mesh = mesh_of(V)
    operator = Multiplication(1, V, cells=where) if tagged else Multiplication(where, V)
    weight = region_weight(mesh, where) if tagged else Weight((coefficient(name, where, mesh),))
    if pml is not None:
        squared = Weight(tuple(abs(factor) ** 2 for factor in weight.factors), weight.cells)
        inside = volume(mesh, squared.then(Weight((layer_indicator(pml, mesh),))), weight.degree(V))
        if inside and inside > 1e-6 * (whole := volume(mesh, squared, weight.degree(V))):
            raise InputError(
                f"{100 * inside / whole:.2g} % of the {name} lies inside the PML, where fields are "
                f"not physical. Keep it within the box {list(pml.box)}, or enlarge the box."
            )
    return operator, weight


def intensity_operator(
    V: WithGeometry,
    omega: ScalarLike,
    *,
    permittivity: Any,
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
    field = field_operator(
        V,
        omega,
        permittivity=permittivity,
        pml=pml,
        equation=equation,
        solver_parameters=solver_parameters,
        options_prefix=options_prefix,
    )
    emitter, weight = region("source", source, V, pml)
    observer, weight = (emitter, weight) if target is None else region("target", target, V, pml)
    size = weight.times(fd.as_ufl(1.0)) * weight.measure(mesh_of(V), weight.degree(V))
    if not ((now := fd.assemble(size).real) > 0 and observer.hermitian):
        raise InputError(
            "The target, which by default is the source, must be a real weight with a positive "
            f"integral. Its integral is {now:g}."
        )
    emission = field @ emitter
    return emission.H @ observer @ emission / size


def mean_field_intensity(
    V: WithGeometry,
    omega: ScalarLike,
    *,
    permittivity: Any,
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
