"""Operators that need no solve: a bilinear form, a weight, and evaluation at points."""

from __future__ import annotations

import textwrap
from collections.abc import Callable

import ufl
from firedrake.functionspaceimpl import WithGeometry
from numpy.typing import ArrayLike
from ufl.core.expr import Expr

from fem_trace.core.errors import InputError
from fem_trace.operators.base import Operator, PlanSettings
from fem_trace.plans.links import Link, Matrix, Weighting
from fem_trace.plans.plan import Plan
from fem_trace.runtime.taping import untaped, warn_if_taped
from fem_trace.spaces.forms import FormAssembler
from fem_trace.spaces.l2 import check_space, is_point_space, mesh_of
from fem_trace.spaces.numbers import TapedNumber, is_scalar
from fem_trace.spaces.points import PointAssembler
from fem_trace.spaces.pointwise import PointwiseWeight, coefficient
from fem_trace.spaces.regions import Cells, region_weight
from fem_trace.spaces.transfer import Transfer
from fem_trace.spaces.weights import ONE, Weight


class FormOperator(Operator):
    """The operator B with (Bu, w) = b(u, w), from the space of u to the space of w.

    Between two solves it is one sparse product: ``G @ FormOperator(inner(u, v) * ds(2)) @ G.H``
    is the covariance of the solution when the flux through a wall is white noise.

    Parameters
    ----------
    b : ufl.Form
        Any bilinear form, over cells, boundaries or interior facets. The trial function lies in
        the domain, and the test function in the codomain.
    """

    _hermitian = False

    @untaped()
    def __init__(self, b: ufl.Form) -> None:
        self._assembler = FormAssembler(b, self._hermitian)
        super().__init__(self._assembler.domain, self._assembler.codomain)

    def _plan(self, settings: PlanSettings) -> Plan:
        return Plan.of(Matrix(self._assembler))

    def _rebuilt(self, transfer: Transfer) -> Operator:
        return type(self)(transfer(self._assembler.form))


class HermitianForm(FormOperator):
    """The operator of a form that is known to be Hermitian.

    The numerical test of the assembled matrix's symmetry can fail if the terms of a row cancel.
    """

    _hermitian = True


class Multiplication(Operator):
    """The operator f ↦ weight · f.

    The weight enters the integrals of the adjacent operators and is not projected onto V, so a
    discontinuous weight costs no accuracy.

    Parameters
    ----------
    weight : number or UFL expression
        A scalar, or on a space of vectors a square matrix.
    V : FunctionSpace
        The space that the operator acts on, which may be the codomain of a `PointEvaluation`.
    cells : int, str or a list of them, optional
        Cell tags or Gmsh group names. The weight is zero on all other cells.
    """

    @untaped()
    def __init__(
        self, weight: complex | Expr, V: WithGeometry, *, cells: Cells | None = None
    ) -> None:
        check_space(V, points=cells is None)
        super().__init__(V, V)
        mesh, self._given = mesh_of(V), (weight, cells)
        region = ONE if cells is None else region_weight(mesh, cells)
        factor = coefficient("weight", weight, mesh)
        unit = isinstance(weight, int | float) and weight == 1
        unit = unit and not isinstance(factor, TapedNumber)  # A replay may change a taped 1.
        if factor.ufl_shape and factor.ufl_shape != V.value_shape[:1] * 2:
            raise InputError(
                f"A weight of shape {factor.ufl_shape} cannot multiply functions of shape "
                f"{V.value_shape}. Give a scalar or a square matrix."
            )
        if region.factors:
            factor, unit = region.times(factor), False
        self._is_identity = unit
        own = Weight(() if unit else (factor,), region.cells)
        # On point values a projection is exact, so the weight is applied as a matrix.
        self._action = (
            FormAssembler(own.mass_form(V)) if is_point_space(V) else PointwiseWeight(V, own)
        )

    def _plan(self, settings: PlanSettings) -> Plan:
        action = self._action
        if isinstance(action, PointwiseWeight):
            return Plan.of(Weighting(action))
        return Plan.of(Matrix(action, self._is_identity))

    def as_multiple_of_identity(self) -> Operator:
        """Return c * identity if the weight is a number c or a Constant, and otherwise self.

        :meta private:
        """
        weight, cells = self._given
        if self._is_identity or cells is not None or not is_scalar(weight):
            return self
        return Multiplication(1, self.V) * weight

    def _rebuilt(self, transfer: Transfer) -> Operator:
        weight, cells = self._given
        return Multiplication(transfer(weight), transfer.space(self.V), cells=cells)

    def _details(self) -> str:
        weight, cells = self._given
        text = textwrap.shorten(str(weight), 40, placeholder="…")
        return f", {text}" + (f", cells={cells!r}" if cells is not None else "")


class PointEvaluation(Operator):
    """The operator from a function to its values at some points. Its adjoint makes point sources.

    The codomain is a space on a ``VertexOnlyMesh`` with the Euclidean inner product. Its
    Functions hold the values in the order of `points`, on the first rank.

    Parameters
    ----------
    V : FunctionSpace
        The domain. Every component is read. Where a function jumps, one side is taken.
    points : array of shape (m, d)
        Up to a million points in the mesh, the same on every rank.
    """

    @untaped()
    def __init__(self, V: WithGeometry, points: ArrayLike) -> None:
        check_space(V)
        warn_if_taped("A point of a PointEvaluation", points)
        self._assembler = PointAssembler(V, points)
        super().__init__(V, self._assembler.codomain)

    def _rebuilt(self, transfer: Transfer) -> Operator:
        return PointEvaluation(transfer.space(self.domain), self._assembler.points)

    def _plan(self, settings: PlanSettings) -> Plan:
        return Plan.of(Matrix(self._assembler))


class LinkOperator(Operator):
    """The operator of one link, which `build` makes at the present values of its data."""

    def __init__(self, build: Callable[[], Link]) -> None:
        first = build()
        super().__init__(first.domain, first.codomain)
        self._build = build

    def _plan(self, settings: PlanSettings) -> Plan:
        return Plan.of(self._build())
