"""The work of `gradient`: it checks the controls, differentiates, and builds results."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import firedrake as fd
import numpy as np

from fem_trace.adjoint.contraction import Contraction
from fem_trace.adjoint.controls import Control, Parameter, parameters_of, to_cofunction
from fem_trace.adjoint.dependence import (
    depends,
    require_differentiable,
    without_accidental_symmetry,
)
from fem_trace.analysis.gradient.differentiation import Differentiation
from fem_trace.analysis.gradient.norms import norm_name, representers
from fem_trace.analysis.gradient.of_function import DerivativeTimesOperator
from fem_trace.analysis.gradient.result import MAX_VALUES, Gradient
from fem_trace.analysis.request import Request
from fem_trace.core.errors import InputError
from fem_trace.core.estimate import Estimate
from fem_trace.core.quasimatrix import Array
from fem_trace.core.resolution import resolution_checks
from fem_trace.core.storage import set_fields
from fem_trace.estimators.policy import with_cost_of
from fem_trace.numerics.derivatives.driver import Derivatives
from fem_trace.operators.base import Operator
from fem_trace.runtime.job import Job
from fem_trace.spaces.blocks import set_values
from fem_trace.spaces.cells import CellBoxes, cell_nodes, owned_cells


def gradients_on_mesh(
    F: Operator, controls: Sequence[Control], request: Request, job: Job
) -> Derivatives:
    """Differentiate the discrete operator's trace with respect to each control. Collective."""
    found = differentiate(F, list(map(parameters_of, controls)), request, job, required=True)
    return found._replace(trace=request.label(found.trace, job))


def gradient_results(controls: Sequence[Control], found: Derivatives) -> list[Gradient]:
    """Build the result for each control. The call is collective."""
    values = iter(found.values)
    return [
        _result(control, parts, [next(values) for _ in parts], norm, found.trace)
        for control, parts, norm in zip(
            controls, map(parameters_of, controls), found.norms, strict=True
        )
    ]


def differentiate(
    F: Operator, controls: Sequence[list[Parameter]], request: Request, job: Job, required: bool
) -> Derivatives:
    """Differentiate tr F or tr f(F) in some controls. If `required`, F must depend on each."""
    if request.function is not None:
        return _differentiate_function(F, controls, request, job, required)
    if request.smooth:
        raise InputError(
            "A gradient takes white probes, since smooth ones would bias it. Differentiate "
            "process.smooth(F), or pass the process as sketch=."
        )
    request.warn_if_unresolved(F.V)
    discrete = request.discretize(F, job)
    parameters = [parameter for control in controls for parameter in control]
    require_differentiable(discrete.plan, parameters)
    for index, control in enumerate(controls):
        # Test every parameter, since `depends` also raises for one that has no derivative.
        dependences = [depends(discrete.plan, parameter) for parameter in control]
        if required and not any(dependences):
            name = f"control at index {index}" if len(controls) > 1 else "control"
            raise InputError(
                f"The operator does not depend on the {name}. "
                "Build F from that very Constant or Function, and not from its value, a copy or an "
                "interpolant. To differentiate through such steps, use firedrake.adjoint."
            )
    with without_accidental_symmetry(discrete.plan, Contraction(parameters, F.V.comm)) as changed:
        if changed:  # The first plan has relied on a symmetry that the derivative lacks.
            with resolution_checks(False):
                discrete = request.discretize(F, job)
        found = Differentiation(request, discrete, controls, job).run()[0]
    options = request.options
    norms = [replace(norm, confidence=options.confidence) for norm in found.norms]
    return found._replace(norms=[replace(n, converged=options.met_by(n)) for n in norms])


def _differentiate_function(
    F: Operator, controls: Sequence[list[Parameter]], request: Request, job: Job, required: bool
) -> Derivatives:
    """Differentiate tr f(F) as tr(f′(F) · F) with f′(F) held fixed, and estimate its value."""
    part, given = job.part("value"), request.options
    value = request.estimate(request.discretize(F, part), part)
    linear = replace(request, function=None, derivative=None)
    if value.method == "exact" and value.products and given.method == "auto":
        linear = linear.but(method="exact")  # All eigenvalues were affordable, so this sum is too.
    product = DerivativeTimesOperator(F, request)
    trace, norms, values = differentiate(product, controls, linear, job, required)
    norms = [replace(norm, solves=norm.solves + value.solves) for norm in norms]
    return Derivatives(with_cost_of(value, trace), norms, values)


def _result(
    control: Control, parts: list[Parameter], values: list[Array], norm: Estimate, trace: Estimate
) -> Gradient:
    """Build the result for one control, and gather its values on every rank if they are few."""
    is_constant = isinstance(control, fd.Constant)
    count = parts[0].size if is_constant else control.function_space().dim()
    gathered, plot_data = [np.zeros(0)], {}
    if count <= MAX_VALUES:
        pairs = list(zip(parts, values, strict=True))
        gathered = [_gathered(part, value) for part, value in pairs]
        if fields := [(part, value) for part, value in pairs if part.space is not None]:
            plot_data = _plot_data(*fields[0])
    result = Gradient(
        norm=norm.value.real,
        error=norm.error,
        stderr=norm.stderr,
        norm_name=max(map(norm_name, parts)),
        converged=norm.converged,
        solves=norm.solves,
        trace=trace,
        mesh_error=norm.mesh_error,
        shape=control.ufl_shape if is_constant else [count],
        values=np.concatenate(gathered),
        **plot_data,
    )
    if not is_constant:
        set_fields(result, value=to_cofunction(control, values))
    return result


def _gathered(parameter: Parameter, own: Array) -> Array:
    """Gather a field's rows from all ranks. For a Constant, each rank has all of them already."""
    return own if parameter.space is None else np.concatenate(parameter.space.comm.allgather(own))


def _plot_data(parameter: Parameter, value: Array) -> dict[str, Any]:
    """Return each cell's centre and size, and the mean there of a field's Riesz representer."""
    V = parameter.space
    assert V is not None
    function, mesh = fd.Function(V), V.mesh()
    set_values(function, representers(parameter, value[:, None])[:, 0])
    table = function.dat.data_ro_with_halos.real.reshape(-1, V.block_size)
    density = np.linalg.norm(table, axis=1) if V.value_shape else table[:, 0]
    cells, owned = CellBoxes(mesh), owned_cells(mesh)
    sizes = np.linalg.norm(cells.high - cells.low, axis=0)
    rows = np.vstack([cells.points.mean(axis=1), sizes, density[cell_nodes(V)].mean(axis=0)])
    *coordinates, sizes, density = _gathered(parameter, rows.T[:owned]).T
    return {"coordinates": coordinates, "sizes": sizes, "density": density}
