"""The size of a derivative, in a norm that a finer mesh leaves as it is."""

from __future__ import annotations

import firedrake as fd
import numpy as np

from fem_trace.core.quasimatrix import Array
from fem_trace.runtime.exchange import summed
from fem_trace.solvers.solver import auxiliary_solver, mass_solver
from fem_trace.spaces.blocks import values_of
from fem_trace.spaces.controls import Parameter
from fem_trace.spaces.l2 import bounding_box, cached, is_points
from fem_trace.spaces.weights import ONE


def norm_name(parameter: Parameter) -> str:
    if (V := parameter.space) is None or is_points(V):
        return "Euclidean"
    return "L²" if parameter.motion(V.mesh()) is None else "H¹"


def representers(parameter: Parameter, loads: Array) -> Array:
    """The Riesz representers of some derivatives, which are the columns of a block."""
    V, name = parameter.space, norm_name(parameter)
    if V is None or name == "Euclidean":
        return loads
    u, v, mesh = fd.TrialFunction(V), fd.TestFunction(V), V.mesh()
    if name == "H¹":

        def solver() -> object:
            diameter = fd.Constant(np.linalg.norm(np.ptp(bounding_box(mesh), axis=0)))
            integrand = fd.inner(fd.grad(u), fd.grad(v)) + fd.inner(u, v) / diameter**2
            return auxiliary_solver(integrand * ONE.measure(mesh, ONE.degree(V)), V, "gamg")

        return cached(V, "shape norm", (), solver).solve(loads)  # type: ignore[attr-defined]
    if "Quadrature" in V.ufl_element().family() or V.finat_element.space_dimension() == 1:
        volumes = fd.inner(fd.Function(V).assign(1), v) * fd.dx
        return (
            loads / cached(V, "volumes", (), lambda: values_of(fd.assemble(volumes)).real)[:, None]
        )
    return mass_solver(V).solve(loads)


def squared_norms(parameter: Parameter, loads: Array) -> Array:
    squares = np.vecdot(loads.T, representers(parameter, loads).T).real
    return squares if parameter.space is None else summed(parameter.space.comm, squares)
