"""Maxwell's equations for a round device, on the half-plane of x = r ≥ 0 and y = z.

A field of the angular order m is (E_r, E_z, −i E_φ) · exp(imφ) / √2π. Its components are listed in
that order, so that the third is out of the plane as for any 2D mesh. The order −m is its mirror
image, and so doubles the power of each m > 0.

Written in E itself, the curl has terms in 1/r, and needs a different condition on the axis for each
m. We take instead the unknowns of Lacoste (2000): a Nédélec field e and a Lagrange field ψ, with

    (E_r, E_z) = (r e − ∇(rψ)) / m,   E_φ = ψ     for m > 0,
    (E_r, E_z) = e,                   E_φ = r ψ   for m = 0.

Every such field has a finite energy, so the axis needs no condition, and every integrand is a
polynomial. For m > 0 the gradients are exactly the fields with e = 0, so no mode is spurious.
"""

from __future__ import annotations

import copy
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.functionspaceimpl import WithGeometry
from ufl.core.expr import Expr

from fem_trace.core.errors import InputError, option
from fem_trace.core.quasimatrix import Array
from fem_trace.physics.pml.layers import Layer
from fem_trace.physics.waves.bloch import lattice
from fem_trace.physics.waves.equation import Helmholtz
from fem_trace.spaces.l2 import bounding_box
from fem_trace.spaces.numbers import Scalar
from fem_trace.spaces.scalar_type import InternalConstant, Pair

_ON_AXIS = 1e-9  # A radius below this fraction of the mesh's greatest is zero.
_EXTRA_DEGREES = 3  # The integrands have three more powers of r than those of a planar problem.
# A basis function vanishes on a wall if its squared norm there is below this share of the largest.
_VANISHES = 1e-22


class AxisymmetricHelmholtz(Helmholtz):
    """The wave problem of one angular order. All orders share one compiled form.

    Attributes
    ----------
    order : Constant
        The order m, which is a whole number and not negative.
    radius : float
        The mesh's greatest r.
    """

    is_axisymmetric = True

    def __init__(self, V: WithGeometry, *arguments: Any) -> None:
        if getattr(V, "value_shape", None) != (2,) or V.mesh().extruded:
            nedelec = "a Nédélec space on a mesh in 2D, as in FunctionSpace(mesh, 'N1curl', 2)"
            remedy = option("polarization", "in-plane", text=nedelec)
            raise InputError(
                f"{option('axisymmetric', True)} needs {remedy}, with x = r and y = z."
            )
        self.order: fd.Constant = InternalConstant(0)
        super().__init__(V, *arguments)
        self.quadrature_degree += _EXTRA_DEGREES

    def _discretize(self) -> tuple[WithGeometry, list[fd.DirichletBC]]:
        least, self.radius = bounding_box(self.mesh)[:, 0]
        if least < -_ON_AXIS * abs(self.radius):
            raise InputError(
                f"An axisymmetric mesh is the half-plane x = r ≥ 0, and this one reaches x = "
                f"{least:g}. Mesh only the half on the right of the axis."
            )
        if lattice(self.mesh)[:, 0].any():
            raise InputError(
                "An axisymmetric mesh cannot be periodic along x, which is the radius."
            )
        if self.pml and self.pml.box[0][0] > least + _ON_AXIS * self.radius:
            raise InputError(
                f"No wave leaves towards the axis, so the PML has no layer there. Let "
                f"{option('box', text='its box')} start at x = 0, not at {self.pml.box[0][0]:g}."
            )
        # The gradients of these Lagrange elements are those that V holds.
        is_second_kind = self.V.ufl_element().family().startswith("Nedelec 2nd")
        degree = self.element_degree + is_second_kind
        space = self.V * fd.FunctionSpace(self.mesh, "CG", degree)
        return space, [_WallCondition(part, self.radius) for part in space]

    def is_on_axis(self, points: Array) -> Array:
        """Return a mask of those of some points, given as rows, that lie on the axis."""
        return points[:, 0] <= _ON_AXIS * self.radius

    def of_order(self, order: fd.Constant) -> AxisymmetricHelmholtz:
        """Return this problem for the order that a Constant holds."""
        problem = copy.copy(self)
        problem.order = order
        return problem

    def present_order(self) -> int:
        return round(Scalar("The order", self.order)())

    @property
    def _nonzero_order(self) -> Expr:
        """1 if the order is positive, and 0 if it is zero."""
        return fd.min_value(fd.real(self.order), 1)

    @property
    def multiplicity(self) -> Expr:
        """The number of orders that this one stands for."""
        return 1 + self._nonzero_order

    @property
    def volume_factor(self) -> Expr:
        return fd.real(fd.SpatialCoordinate(self.mesh)[0])

    def _by_order(self, at_zero: Expr, numerator: Expr) -> Expr:
        """Return `at_zero` for m = 0, and else `numerator` / m."""
        positive = self._nonzero_order
        return (1 - positive) * at_zero + positive / (self.order + 1 - positive) * numerator

    def components(self, w: Expr) -> list[Expr]:
        (e, psi), r = fd.split(w), self.volume_factor
        gradient = [psi + r * psi.dx(0), r * psi.dx(1)]  # That of rψ.
        in_plane = [self._by_order(e[i], r * e[i] - gradient[i]) for i in range(2)]
        return [*in_plane, self._by_order(r, self.order) * psi]

    def derivative(self, w: Expr) -> list[Pair]:
        """Return the curl, as if (r, z, φ) were right-handed and each component had no phase."""
        (e, psi), r, m = fd.split(w), self.volume_factor, self.order
        curl = [
            self._by_order(r * psi.dx(1), m * e[1]),
            -self._by_order(2 * psi + r * psi.dx(0), m * e[0]),
            self._by_order(fd.curl(e), e[1] + r * fd.curl(e)),
        ]
        shift = self.symbol(self.bloch, self.components(w))
        return [Pair(*pair).native() for pair in zip(curl, shift, strict=True)]

    def stretches(self, layers: Sequence[Layer]) -> list[Pair]:
        """Return the stretches of r and z, and that of φ: the stretched radius over the radius."""
        radial = (layer.displacement(self.mesh, self.omega) for layer in layers if not layer.axis)
        around = sum((step * (1 / self.volume_factor) for step in radial), Pair(1))
        return [*super().stretches(layers), around]


class _WallCondition(fd.DirichletBC):
    """The condition that a part of a mixed space vanishes on all boundaries but the axis."""

    def __init__(self, V: WithGeometry, radius: float) -> None:
        super().__init__(V, 0, "on_boundary")
        self._radius = radius

    @cached_property
    def nodes(self) -> Array:
        """The boundary nodes whose basis functions have a tangential trace away from the axis."""
        V = self.function_space().collapse()
        mesh, u, v = V.mesh(), fd.TrialFunction(V), fd.TestFunction(V)
        if V.value_shape:
            tangent = fd.perp(fd.FacetNormal(mesh))
            u, v = fd.dot(u, tangent), fd.dot(v, tangent)
        r, least = fd.SpatialCoordinate(mesh)[0], InternalConstant(_ON_AXIS * self._radius)
        off_axis = fd.conditional(r > fd.real(least), 1, 0)
        degree = 2 * int(np.max(V.ufl_element().embedded_superdegree))
        norms = fd.assemble(off_axis * fd.inner(u, v) * fd.ds(degree=degree), diagonal=True)
        sizes, nodes = np.abs(norms.dat.data_ro_with_halos), V.boundary_nodes("on_boundary")
        return nodes[sizes[nodes] > _VANISHES * mesh.comm.allreduce(sizes.max(initial=0), op=max)]
