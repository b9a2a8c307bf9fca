"""The size of a derivative, in a norm that a finer mesh leaves as it is."""

from __future__ import annotations

import firedrake as fd
import numpy as np
from firedrake.functionspaceimpl import WithGeometry

from fem_trace.core.quasimatrix import Array
from fem_trace.runtime.exchange import summed
from fem_trace.solvers.solver import Solver, auxiliary_solver, mass_solver
from fem_trace.spaces.blocks import values_of
from fem_trace.spaces.controls import Parameter
from fem_trace.spaces.l2 import cached, diameter, is_points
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
    if name == "H¹":
        return cached(V, "shape norm", (), lambda: _shape_solver(V)).solve(loads)
    if "Quadrature" in V.ufl_element().family() or V.finat_element.space_dimension() == 1:
        return loads / cached(V, "volumes", (), lambda: _volumes(V))[:, None]
    return mass_solver(V).solve(loads)


def _shape_solver(V: WithGeometry) -> Solver:
    u, v, mesh = fd.TrialFunction(V), fd.TestFunction(V), V.mesh()
    size = fd.Constant(diameter(mesh))
    integrand = fd.inner(fd.grad(u), fd.grad(v)) + fd.inner(u, v) / size**2
    return auxiliary_solver(integrand * ONE.measure(mesh, ONE.degree(V)), V, "gamg")


def _volumes(V: WithGeometry) -> Array:
    """The mass matrix, where it is diagonal."""
    form = fd.inner(fd.Function(V).assign(1), fd.TestFunction(V)) * fd.dx
    return values_of(fd.assemble(form)).real


def squared_norms(parameter: Parameter, loads: Array) -> Array:
    squares = np.vecdot(loads.T, representers(parameter, loads).T).real
    return squares if parameter.space is None else summed(parameter.space.comm, squares)
