"""The public functions `trace`, `sweep`, `integrate`, `diagonal` and `gradient`.

Each checks its arguments, and then runs its analysis on the user's mesh. With ``mesh_error=True``
or ``adapt=True`` it repeats that analysis on richer spaces, which is why they stand in this layer.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import firedrake as fd
from firedrake import Ensemble
from firedrake.functionspaceimpl import WithGeometry
from numpy.typing import ArrayLike
from ufl.core.expr import Expr

from fem_trace.adjoint.controls import Control
from fem_trace.analysis.diagonal.diagonal import diagonal_on_mesh
from fem_trace.analysis.diagonal.nodes import map_space
from fem_trace.analysis.diagonal.result import Diagonal
from fem_trace.analysis.gradient.gradient import gradient_results, gradients_on_mesh
from fem_trace.analysis.integral.band import Band
from fem_trace.analysis.integral.integral import integral_on_mesh, parse_options, warn_of_integral
from fem_trace.analysis.integral.result import Integral
from fem_trace.analysis.request import Request
from fem_trace.analysis.sweep.parameter import SweptParameter
from fem_trace.analysis.sweep.result import Sweep, label
from fem_trace.analysis.sweep.sweep import sweep_on_mesh
from fem_trace.analysis.trace import trace_on_mesh
from fem_trace.core.errors import InputError
from fem_trace.core.estimate import Estimate
from fem_trace.core.quasimatrix import Array
from fem_trace.core.storage import PathLike
from fem_trace.estimators.diagnosis import warn_of, worst_of
from fem_trace.operators.base import Operator, require_square
from fem_trace.probes.process import Process
from fem_trace.runtime.collective import collective_errors
from fem_trace.runtime.job import start_job
from fem_trace.runtime.taping import untaped
from fem_trace.studies.mesh_error.fields import Gradients, Map
from fem_trace.studies.mesh_error.integrals import IntegratedTrace
from fem_trace.studies.mesh_error.quantities import SweptTraces, Trace
from fem_trace.studies.mesh_error.run import MeshOptions, for_pde


def trace(
    F: Operator,
    *,
    function: Callable[[Array], Array] | None = None,
    products: int | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    confidence: float = 0.95,
    method: str = "auto",
    probes: Process | None = None,
    sketch: Process | None = None,
    max_sketch: int | None = None,
    seed: int | None = None,
    ensemble: Ensemble | None = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
    mesh_error: bool = False,
    adapt: bool = False,
    max_unknowns: int | None = None,
) -> Estimate:
    """Estimate the trace of an operator on L². The call is collective.

    Parameters
    ----------
    F : Operator
        The operator.
    function : callable, optional
        An f on NumPy arrays with f(0) = 0, such as ``np.log1p``. The result is then tr f(F), for
        a Hermitian F.
    products : int, optional
        How many functions F is applied to. Without a tolerance this is a fixed budget. With one it
        is the cap, which is otherwise 100,000.
    rtol, atol : float, optional
        Stop once the half-width of the interval is within rtol · |value| or within atol. If neither
        a tolerance nor `products` is given, the default is ``rtol=1e-2``.
    confidence : float
        The probability that the interval holds the trace.
    method : str
        "hutchinson", "conthutch++", "nystrom++", "xtrace", "xnystrace", "exact", or "auto" for the
        fastest that is valid for F.
    probes : Process, optional
        The Gaussian process from which the random probes are drawn. The default is white noise.
        Smooth probes estimate the trace of a smoothed F, which differs by the smoothing bias.
    sketch : Process, optional
        The process from which ContHutch++ and Nyström++ draw the functions for their low-rank
        approximation of F. The default is `probes` if that is given, and else ``Matern()``.
    max_sketch : int, optional
        The largest number of columns in the sketch, which bounds the memory. The default is as
        many as fit in 2 GiB, but at least 100 and at most 1000.
    seed : int, optional
        By default one is drawn. The result records it.
    ensemble : firedrake.Ensemble, optional
        Share the probes among its groups, each of which has built F on ``ensemble.comm``.
    checkpoint : path, optional
        An HDF5 file that is saved along the way, and from which the same call resumes.
    progress : bool, optional
        Whether to show a progress bar. By default a long run does, on a terminal or in a notebook.
    mesh_error : bool
        Estimate the trace of the continuous operator, by rebuilding F at higher degrees. The
        interval then includes the discretization error. Otherwise it is for F's own mesh only.
    adapt : bool
        Do the same, and refine the mesh and raise the degree until that interval meets the
        tolerance.
    max_unknowns : int, optional
        The largest space that those two may use. The default for `adapt` is a million.

    Returns
    -------
    Estimate
        While firedrake.adjoint is annotating, its `value` is taped. An estimate for the PDE is not
        taped. It has `mesh_error`, `discrete`, `operator` and ``plot()``.

    Warns
    -----
    TraceWarning
        If the tolerance is not met, or the smoothing bias exceeds the sampling error. For the PDE,
        also if the trace does not exist or the mesh is too coarse: the interval is then infinite.
    """
    options = {name: value for name, value in locals().items() if name != "F"}
    require_square(F, "A trace")
    if not (mesh_options := MeshOptions.take(options)):
        return trace_on_mesh(F, **options)
    request, job_options = Request.parse(options, function=True)
    with untaped("A trace for the PDE"):
        return for_pde(Trace(F, request), mesh_options, job_options)


def check_options(options: dict[str, Any]) -> None:
    """Check the keyword options of `trace` early, before an operator has been built."""
    options = dict(options)
    MeshOptions.take(options)
    Request.parse(options, function=True)


@untaped("A sweep")
def sweep(F: Operator, parameter: fd.Constant, values: ArrayLike, **options: Any) -> Sweep:
    """Estimate the trace of F at many values of a Constant in it. The call is collective.

    Given a tolerance, it computes the trace at as few values as it can, and interpolates between
    them by rational functions. Each interval includes the interpolation error. Nothing is
    interpolated if there is a fixed budget, ``method="exact"``, smooth ``probes=`` or
    ``function=``, if the values are few or not on one line, or if F is not known to be smooth in
    the parameter.

    Parameters
    ----------
    F : Operator
        The operator, built with `parameter`.
    parameter : Constant or Real Function
        Such as a frequency, a Bloch number or a permittivity. It has its old value afterwards.
    values : array
        At most 10,000, in any order, each of the parameter's shape.
    **options
        The options of `trace`, for each value. The groups of an ensemble share the values. With
        `adapt`, one mesh serves all values.

    Returns
    -------
    Sweep

    Warns
    -----
    TraceWarning
        As `trace` would at the values that are computed, once for each kind of warning.
    """
    V = require_square(F, "A sweep").V
    mesh_options = MeshOptions.take(options)
    request, job_options = Request.parse(options, function=True)
    swept = SweptParameter(parameter, values)
    if mesh_options:
        with swept.restoring():
            return for_pde(SweptTraces(F, request, swept), mesh_options, job_options)
    with start_job(V.comm, "sweep", *job_options) as job:
        found = sweep_on_mesh(F, swept, request, job)
    worst = worst_of(found.estimates)
    subject = f"The trace at {swept.name} = {label(swept.given[worst])}"
    warn_of(found.estimates[worst], request.options, subject)
    return found


@untaped("An integral")
def integrate(
    F: Operator,
    parameter: fd.Constant,
    bounds: tuple[float, float],
    weight: Callable[[Array], ArrayLike] | Expr | None = None,
    **options: Any,
) -> Integral:
    """Estimate the integral of weight(p) · tr F(p) over a Constant p in F. The call is collective.

    It computes the trace at as few values as it can, and integrates the rational interpolant of
    `sweep`. That finds resonances which are narrower than any grid.

    Parameters
    ----------
    F : Operator
        The operator, built with `parameter`.
    parameter : Constant or Real Function
        A scalar, such as a frequency or a Bloch number. It has its old value afterwards.
    bounds : (low, high)
        Finite real numbers. F need not exist at the bounds themselves, as at the frequency zero.
    weight : callable or UFL, optional
        A function on NumPy arrays, such as Planck's law, or scalar UFL of Constants. It may have
        edges, and lines as narrow as a few millionths of the range. The default is 1.
    **options
        The options of `trace`, except `function` and smooth `probes`. The tolerance refers to the
        integral, and is ``rtol=1e-2`` if none is given. `products` is a cap for each value. The
        groups of an ensemble share the values.

    Returns
    -------
    Integral
        An `Estimate` that also holds the integrand, and has ``plot()``.

    Warns
    -----
    TraceWarning
        If the tolerance is not met, or F is not known to be smooth in the parameter. If a pole lies
        within the bounds, the interval is infinite. Also as `trace` would at the values that count.
    """
    V = require_square(F, "An integral").V
    mesh_options = MeshOptions.take(options)
    request, job_options = parse_options(options)
    with collective_errors(V.comm):
        band = Band(parameter, bounds, weight)
    if mesh_options:
        with band.restoring():
            return for_pde(IntegratedTrace(F, request, band), mesh_options, job_options)
    with start_job(V.comm, "integral", *job_options) as job:
        found = integral_on_mesh(F, band, request, job)
    warn_of_integral(found, request.options)
    return found


@untaped("A diagonal")
def diagonal(F: Operator, space: WithGeometry | None = None, **options: Any) -> Diagonal:
    """Estimate x ↦ kernel(x, x), summed over components, whose integral is tr F. It is collective.

    For F = B Bᴴ that is the variance of B's response to white noise, and for a `SpectralFilter`
    the local density of states.

    Parameters
    ----------
    F : Operator
        Each of its terms must hold a solve, a kernel or a callable, unless it acts on points.
    space : FunctionSpace, optional
        A scalar "CG" or "DG" space on F's mesh, at whose nodes the map is taken. The default is
        F's own if that is scalar Lagrange. Else it is of one degree more than F's fields, and
        continuous if they all are.
    **options
        The options of `trace`. `rtol` and `atol` refer to the L² norm. For F = B Bᴴ a product is
        one application of B or Bᴴ. The four methods that use a sketch all run one algorithm here.
        With `mesh_error` or `adapt`, the default `space` is that of the richest level.

    Returns
    -------
    Diagonal

    Warns
    -----
    TraceWarning
        If the tolerance is not met.
    """
    V = require_square(F, "A diagonal").V
    mesh_options = MeshOptions.take(options)
    request, job_options = Request.parse(options)
    W = map_space(V, space)
    if mesh_options:
        return for_pde(Map(F, request, space), mesh_options, job_options)
    with start_job(V.comm, "diagonal", *job_options) as job:
        found, norm = diagonal_on_mesh(F, W, request, job)
    warn_of(norm, request.options, "The L² norm of the diagonal")
    return found


@untaped()
def gradient(
    F: Operator,
    control: Control | Sequence[Control],
    *,
    derivative: Callable[[Array], Array] | None = None,
    **options: Any,
) -> Any:
    """Differentiate Re tr F by the adjoint method, with respect to any number of parameters.

    The result is the derivative of the estimate itself. So with a `seed` and a fixed budget of
    `products` it agrees with differences of `trace`, as a line search needs. With `function`, it is
    a separate estimate of tr(f′(F) dF), which meets the tolerance. The call is collective.

    Parameters
    ----------
    F : Operator
        An operator of solves, forms, weights and scalars.
    control : Constant or Function, or a list of them
        A real-valued coefficient of F, a subfunction or component of one, or ``mesh.coordinates``.
    derivative : callable, optional
        The derivative of `function`. By default it is found by finite differences, whose error is
        part of the result's.
    **options
        The options of `trace`, except smooth `probes`. A tolerance refers to the norm of each
        gradient. If a control is a field, `adapt` only raises the degree.

    Returns
    -------
    Gradient, or for a list of controls a list of them

    Warns
    -----
    TraceWarning
        If the tolerance is not met.
    """
    V = require_square(F, "A gradient").V
    mesh_options = MeshOptions.take(options)
    request, job_options = Request.parse(options, function=True)
    if derivative is not None and request.function is None:
        raise InputError("derivative= is the derivative of function=. Give both, or neither.")
    request = replace(request, derivative=derivative)
    several = isinstance(control, list | tuple)
    controls = list(control) if several else [control]
    if not controls:
        raise InputError("The list of controls is empty. Give a Constant or a Function of F.")
    if mesh_options:
        results = for_pde(Gradients(F, request, controls), mesh_options, job_options)
    else:
        with start_job(V.comm, "gradient", *job_options) as job:
            found = gradients_on_mesh(F, controls, request, job)
            results = gradient_results(controls, found)
        for norm in found.norms:
            warn_of(norm, request.options, "The gradient's norm")
    return results if several else results[0]
