"""The incoherent currents that drive a wave problem: in cells, on facets, or at points.

`source_of` converts the argument `source` to a `Source`. That knows the covariance C of the loads
of its currents, and writes tr(K C) as the trace of an operator. If C = S Sᴴ for a known S, that
operator is Sᴴ K S, which is Hermitian. Otherwise C is a form, and the operator is K C.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import firedrake as fd
import numpy as np
from numpy.typing import ArrayLike
from ufl.core.expr import Expr

from fem_trace.core.checks import limited_array
from fem_trace.core.errors import InputError
from fem_trace.core.quasimatrix import Array
from fem_trace.core.resolution import warn_unresolved
from fem_trace.meshes.tags import facet_tags, inner_and_outer
from fem_trace.operators.base import Operator
from fem_trace.operators.sparse import HermitianForm, LinkOperator, Multiplication
from fem_trace.physics.pml.layers import Layer, layer_indicator
from fem_trace.physics.waves.axisymmetric import AxisymmetricHelmholtz
from fem_trace.physics.waves.equation import Helmholtz
from fem_trace.physics.waves.media import components, is_scalar_in_3d
from fem_trace.physics.waves.regions import Region, Where, field_weight
from fem_trace.plans.links import Matrix
from fem_trace.runtime.taping import warn_if_taped
from fem_trace.spaces.blocks import to_function
from fem_trace.spaces.cells import CellBoxes, cell_nodes, owned_cells
from fem_trace.spaces.l2 import bounding_box, diameter, mesh_of
from fem_trace.spaces.layout import owned_unknowns
from fem_trace.spaces.points import PointAssembler
from fem_trace.spaces.regions import Cells
from fem_trace.spaces.scalar_type import Pair
from fem_trace.spaces.transfer import Transfer
from fem_trace.spaces.weight_resolution import is_polynomial
from fem_trace.spaces.weights import ONE, Weight

MAX_DIPOLES = 100_000
# The cells around a dipole are found at this distance along each axis, in diameters of the mesh.
# Those points are also moved a hundredth as far in a fixed direction, to keep them off the facets.
_PROBE_DISTANCE = 1e-8
_PROBE_SKEW = np.array([0.0083, 0.0059, 0.0037])
# A sheet touches a vertex if it gives that vertex this share of the largest integral, or more.
_ON_SHEET = 1e-10
# A sheet's quadrature is checked by one of this many more degrees, and may differ by this fraction.
_FINE_DEGREES, _QUADRATURE_TO_WARN = 41, 0.005


@dataclass(frozen=True, eq=False)
class Dipoles:
    """Point currents of unit strength that are incoherent with each other, for use as a `source`.

    In 2D each is a line current. On an axisymmetric device, each stands at a random azimuth.

    Parameters
    ----------
    points : array of shape (n, d)
        Up to 100,000 points within the PML's box, the same on every rank.
    directions : array of shape (n, d), or one vector for all, optional
        The direction of each current, which is normalized and may be complex. In 2D it may have
        three components, of which each polarization takes its own. The third is out of the plane,
        so for an axisymmetric device they are (r, z, φ). By default each point has an independent
        unit current along every component of the field.
    """

    points: ArrayLike
    directions: ArrayLike | None = None

    def __post_init__(self) -> None:
        warn_if_taped("A point or a direction of Dipoles", [self.points, self.directions])
        object.__setattr__(self, "points", limited_array("points", self.points, MAX_DIPOLES, 3))
        if self.directions is None:
            return
        given = np.atleast_2d(limited_array("directions", self.directions, MAX_DIPOLES, 3))
        is_valid = given.dtype.kind in "iufc" and given.ndim == 2 and given.shape[1] in (2, 3)
        if not (is_valid and np.isfinite(given).all() and given.any(axis=1).all()):
            raise InputError(
                "The directions of Dipoles must be a vector, or one for each point, of two or "
                "three finite numbers that are not all zero."
            )
        given = given / np.abs(given).max(axis=1, keepdims=True)  # So that no square overflows.
        object.__setattr__(self, "directions", given / np.linalg.norm(given, axis=1, keepdims=True))


@dataclass(frozen=True, eq=False)
class Sheet:
    """White-noise currents on a line in 2D or a surface in 3D, for use as a `source`.

    Each component has unit variance per unit length or area. So a sheet emits as a strip of a small
    thickness t around it does, divided by t. On an interface, half of it lies on each side.

    Parameters
    ----------
    facet_tag : int, str or a list of them
        The tags or Gmsh group names of the facets, which may lie inside the mesh or on a wall.
    weight : number, vector, matrix or UFL expression, optional
        A factor on the currents, as for a source in cells. A vector gives them that direction.
    """

    facet_tag: Cells
    weight: Any = 1


SourceLike: TypeAlias = Where | Dipoles | Sheet


class Source:
    """The currents of one problem. The methods are collective.

    They take that problem or, if it is axisymmetric, any one of its orders.

    Attributes
    ----------
    weight : Weight
        The modulus of the currents, for the checks. For points or facets it is constant on the
        cells that they touch, and its square has the same integral as that of the currents.
    orders : list of int or None
        The only angular orders that the currents excite, if those are few.
    """

    name = "source"
    weight: Weight
    orders: list[int] | None = None

    def __init__(self, given: SourceLike) -> None:
        self.given = given

    def transferred(self, transfer: Transfer) -> SourceLike:
        """Return the user's argument for another discretization."""
        return transfer(self.given)

    def factor(self, problem: Helmholtz) -> Operator | None:
        """Return the operator S from white noise to the currents, if there is one."""
        return None

    def covariance(self, problem: Helmholtz) -> Operator:
        """Return the operator C."""
        factor = self.factor(problem)
        assert factor is not None
        return factor @ factor.H

    def mean_of(self, K: Operator, problem: Helmholtz) -> Operator:
        """Return an operator whose trace is the mean of (K b, b) over the currents b."""
        factor = self.factor(problem)
        return K @ self.covariance(problem) if factor is None else factor.H @ K @ factor

    def share_in(self, layers: Sequence[Layer]) -> float | None:
        """Return the share of the currents in some layers, or None to compute it from `weight`."""
        return None


def source_of(given: SourceLike, problem: Helmholtz, sees_near_field: bool = False) -> Source:
    """Check the argument `source` of a problem, and convert it. Collective.

    `sees_near_field` says that the result is an integral over a region, which may hold the source.
    """
    if isinstance(given, Dipoles):
        # By reciprocity a dipole reads the field that the region emits, which is smooth outside it.
        # The region of a vector field is never allowed to hold a dipole.
        return PointSource(given, problem, sees_near_field and not problem.is_vector)
    return SheetSource(given, problem) if isinstance(given, Sheet) else CellSource(given, problem)


def _covariance_integrand(factor: Any, problem: Helmholtz) -> Expr:
    """Return (Wᴴu, Wᴴv) for the weight W of some currents, and the problem's arguments u and v."""
    adjoint = fd.conj(factor.T if getattr(factor, "ufl_shape", ()) else factor)
    return fd.inner(*(adjoint * fd.as_vector(problem.components(w)) for w in problem.arguments()))


def _uniform_weight(mesh: fd.MeshGeometry, marked: Array, integral: float) -> Weight:
    """Return the weight that is constant on some of this rank's cells, with this ∫ weight²."""
    volume = mesh.comm.allreduce(CellBoxes(mesh).volumes[: len(marked)] @ marked)
    weight = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
    weight.dat.data_wo[:] = marked * (integral / volume) ** 0.5
    return Weight((weight,))


class CellSource(Source):
    """White noise times a weight on some cells."""

    def __init__(self, given: Where, problem: Helmholtz) -> None:
        super().__init__(given)
        self.region = Region(self.name, given, problem.V, problem.size)
        self.weight = self.region.weight

    def factor(self, problem: Helmholtz) -> Operator | None:
        # The unknowns of an axisymmetric problem are not the components of its field.
        return None if problem.is_axisymmetric else self.region.operator

    def covariance(self, problem: Helmholtz) -> Operator:
        if not problem.is_axisymmetric:
            return super().covariance(problem)
        factor, support = self.region.factor, self.region.support
        integrand = support.times(_covariance_integrand(factor, problem))
        extra = self.weight.then(self.weight).degree(problem.V) - support.degree(problem.V)
        return HermitianForm(problem.integrated(Pair(integrand), support, extra).real)


class SheetSource(Source):
    """White noise times a weight on some facets."""

    given: Sheet

    def __init__(self, given: Sheet, problem: Helmholtz) -> None:
        super().__init__(given)
        self._mesh = mesh = problem.mesh
        self._tags = inner_and_outer(mesh, facet_tags(mesh, given.facet_tag))
        self._factor = field_weight(self.name, given.weight, problem.V, problem.size)
        squared = Weight((fd.inner(self._factor, self._factor),))
        self._degree = problem.quadrature_degree + squared.degree(problem.V) - ONE.degree(problem.V)
        self._density = squared.times(problem.volume_factor)
        corners = fd.FunctionSpace(mesh, "CG", 1)
        loads = fd.assemble(self._over_facets(fd.inner(self._density, fd.TestFunction(corners))))
        sizes = np.abs(loads.dat.data_ro_with_halos)
        self._integral = mesh.comm.allreduce(np.abs(loads.dat.data_ro).sum())
        if not self._integral > 0:
            raise InputError(
                "The Sheet carries no current: its weight is zero or not finite on its facets, or "
                "it lies on the axis of a round device, where it has no area."
            )
        if not is_polynomial(squared):
            self._warn_if_unresolved()
        on_sheet = sizes > _ON_SHEET * mesh.comm.allreduce(sizes.max(initial=0), op=max)
        marked = on_sheet[cell_nodes(corners)].any(axis=0)[: owned_cells(mesh)]
        self.weight = _uniform_weight(mesh, marked, self._integral)

    def _warn_if_unresolved(self) -> None:
        """Warn if a far finer quadrature gives the squared weight another integral."""
        finer = abs(fd.assemble(self._over_facets(self._density, _FINE_DEGREES)))
        if abs(finer - self._integral) > _QUADRATURE_TO_WARN * finer:
            warn_unresolved(
                f"The mesh cannot resolve the Sheet's weight: its square has the integral "
                f"{self._integral:.3g}, and by a finer quadrature {finer:.3g}, which no error bar "
                "includes. Refine the facets, or end the sheet where its weight jumps."
            )

    def _over_facets(self, integrand: Expr, extra_degrees: int = 0) -> fd.Form:
        """Integrate over the sheet. Inside the mesh, take the mean of the values on both sides."""
        measures = (fd.dS_v, fd.ds_v) if self._mesh.extruded else (fd.dS, fd.ds)
        parts = zip((fd.avg(integrand), integrand), measures, self._tags, strict=True)
        options = {"domain": self._mesh, "degree": self._degree + extra_degrees}
        return sum(f * d(tags, **options) for f, d, tags in parts if tags)

    def transferred(self, transfer: Transfer) -> Sheet:
        return Sheet(self.given.facet_tag, transfer(self.given.weight))

    def covariance(self, problem: Helmholtz) -> Operator:
        integrand = _covariance_integrand(self._factor, problem) * problem.volume_factor
        return HermitianForm(self._over_facets(integrand))

    def share_in(self, layers: Sequence[Layer]) -> float:
        inside = self._density * layer_indicator(layers, self._mesh)
        return abs(fd.assemble(self._over_facets(inside))) / self._integral


class PointSource(Source):
    """Independent currents at points."""

    def __init__(self, given: Dipoles, problem: Helmholtz, reads_rough_fields: bool) -> None:
        super().__init__(given)
        self._reads_rough_fields = reads_rough_fields
        self._mesh = mesh = problem.mesh
        cells = fd.FunctionSpace(mesh, "DG", 0)
        self._points = PointAssembler(cells, given.points).points
        self._matrices = _dipole_matrices(given, len(self._points), problem)
        # For each point and axis, these are the cells just before it and just after it.
        count, dimension = self._points.shape
        steps = np.multiply.outer([-1, 1], np.eye(dimension)) + _PROBE_SKEW[:dimension]
        probes = self._points[:, None, None] + _PROBE_DISTANCE * diameter(mesh) * steps
        probes = np.clip(probes.reshape(-1, dimension), *bounding_box(mesh))
        self._probes = PointAssembler(cells, probes)
        self.weight = _uniform_weight(mesh, self._probes().touched(), count)
        if isinstance(problem, AxisymmetricHelmholtz) and problem.is_on_axis(self._points).all():
            along, across = self._matrices[:, 1].any(), self._matrices[:, ::2].any()
            self.orders = [order for order, is_on in enumerate([along, across]) if is_on]

    def factor(self, problem: Helmholtz) -> Operator:
        field = problem.components(problem.arguments()[0])
        field = fd.as_vector(field) if problem.is_vector else field[0]
        evaluation = PointAssembler(problem.space, self._points, field)
        evaluation.reads_rough_fields = self._reads_rough_fields
        values = evaluation.codomain
        space = fd.FunctionSpace(mesh_of(values), "DG", 0)
        if problem.is_vector:
            space = fd.TensorFunctionSpace(mesh_of(values), "DG", 0, values.value_shape * 2)

        def times(matrices: Array) -> Operator:
            """Multiply by real matrices. All values at points lie on the first rank."""
            own = matrices.ravel()[: owned_unknowns(space)]
            return Multiplication(to_function(space, own), values)

        weight = times(self._matrices.real)
        if self._matrices.imag.any():
            weight = weight + times(self._matrices.imag) * (0, 1)
        if not self._matrices.any():  # The currents all belong to the other polarization.
            weight = 0 * weight
        return LinkOperator(lambda: Matrix(evaluation)).H @ weight

    def share_in(self, layers: Sequence[Layer]) -> float:
        depths = [layer.depth_at(self._points.T) / layer.thickness for layer in layers]
        return float(np.mean(np.max(depths, axis=0) > 1e-9))

    def across_jump(self, values: Array, margins: Array) -> tuple[float, ...] | None:
        """Return a point whose current crosses a jump of some cell values there, or None.

        Two cells have a jump if their values differ by more than the sum of their `margins`.
        """
        table = np.column_stack([values, margins])[: owned_cells(self._mesh)]
        count, dimension = self._points.shape
        found = self._mesh.comm.bcast(self._probes().times(table)).reshape(count, 2, dimension, 2)
        jumps = np.abs(found[:, 0, :, 0] - found[:, 1, :, 0]) > found[..., 1].real.sum(axis=1)
        crossing = (jumps & self._matrices[:, :dimension].any(axis=2)).any(axis=1)
        return tuple(self._points[crossing.argmax()].tolist()) if crossing.any() else None


def _dipole_matrices(given: Dipoles, count: int, problem: Helmholtz) -> Array:
    """Return for each dipole the matrix that turns independent unit numbers into its current."""
    size = problem.size
    if given.directions is None:
        matrices = np.tile(np.eye(size), (count, 1, 1))
    else:
        directions = np.asarray(given.directions)
        axes = [0, 1, 2] if problem.is_axisymmetric else components(problem.V)
        if len(directions) not in (1, count):
            raise InputError(
                f"Dipoles has {count} points and {len(directions)} directions. Give one direction "
                "for all, or one for each."
            )
        if is_scalar_in_3d(problem.V) or directions.shape[1] not in (3, problem.V.value_size):
            raise InputError(
                f"A dipole's direction of {directions.shape[1]} components does not fit a field of "
                f"shape {problem.V.value_shape}. Currents in the plane need a Nédélec space."
            )
        matrices = np.zeros((count, size, size), directions.dtype)
        matrices[:, :, 0] = np.pad(directions, [(0, 0), (0, 1)])[:, axes]
    if not problem.is_axisymmetric:
        return matrices
    # The orders m and −m together see the current around the axis as independent of the rest.
    matrices[:, 2, 2], matrices[:, 2, 0] = matrices[:, 2].sum(axis=1), 0
    return matrices / np.sqrt(2 * np.pi)
