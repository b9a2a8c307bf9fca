"""Multiplication by a weight."""

from __future__ import annotations

from firedrake.functionspaceimpl import WithGeometry
from ufl.core.expr import Expr

from fem_trace.core.errors import InputError
from fem_trace.operators.base import Operator
from fem_trace.spaces.l2 import check_space, mesh_of
from fem_trace.spaces.pointwise import Pointwise, coefficient
from fem_trace.spaces.regions import Cells, region_weight
from fem_trace.spaces.weights import ONE, Weight


class Multiplication(Operator):
    """The operator f ↦ weight · f.

    The weight stays inside the integrals of its neighbours, so a sharp one costs no accuracy.

    Parameters
    ----------
    weight : number or UFL expression
        A scalar, or on a space of vectors a square matrix.
    V : FunctionSpace
        The space that the operator acts on.
    cells : int, str or a list of them, optional
        Cell tags or Gmsh group names. The weight is zero on all other cells.
    """

    def __init__(
        self, weight: complex | Expr, V: WithGeometry, *, cells: Cells | None = None
    ) -> None:
        check_space(V)
        self.V, mesh = V, mesh_of(V)
        region = ONE if cells is None else region_weight(mesh, cells)
        unit = isinstance(weight, int | float) and weight == 1
        factor = coefficient("weight", weight, mesh)
        if factor.ufl_shape and factor.ufl_shape != V.value_shape[:1] * 2:
            raise InputError(
                f"A weight of shape {factor.ufl_shape} cannot multiply functions of shape "
                f"{V.value_shape}. Give a scalar or a square matrix."
            )
        if region.factors:
            factor, unit = region.times(factor), False
        self._pointwise = Pointwise(V, Weight(() if unit else (factor,), region.cells))
