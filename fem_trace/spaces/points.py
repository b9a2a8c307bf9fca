"""The sparse matrix that evaluates functions at a user's points, and the spaces of such values."""

from __future__ import annotations

import math
from collections.abc import Sequence

import firedrake as fd
import numpy as np
from firedrake.functionspaceimpl import WithGeometry
from numpy.typing import ArrayLike
from ufl.core.expr import Expr

from fem_trace.core.checks import limited_array
from fem_trace.core.errors import InputError
from fem_trace.core.quasimatrix import Array
from fem_trace.runtime.collective import any_rank, collective_errors
from fem_trace.spaces.dependencies import DependencyCache, coefficients_in
from fem_trace.spaces.forms import AssembledForm
from fem_trace.spaces.interpolation import point_search
from fem_trace.spaces.l2 import bounding_box, cached, mesh_of
from fem_trace.spaces.quadrature import shaped

MAX_POINTS = 1_000_000
# How far a point may lie outside its cell, in cell widths. Firedrake alone would extrapolate to
# half a cell beyond the mesh.
_OUTSIDE = 1e-4
# How far it may lie off a surface mesh, in cell widths, as a curved surface lies off flat cells.
_OFF_SURFACE = 0.2


class PointAssembler:
    """Evaluation at points, with the interface of a `FormAssembler`. Its methods are collective.

    A call returns the matrix, anew if the mesh has moved. The `codomain` has the points in the
    order given, all on the first rank. In place of the function itself, it can evaluate an
    `expression` that is linear in V's trial function.

    Attributes
    ----------
    reads_rough_fields : bool
        Whether the fields may be rough at the points, as a response to white noise is. The values
        then converge slowly and irregularly as the degree rises.
    """

    form = None
    reads_rough_fields = True

    def __init__(self, V: WithGeometry, points: ArrayLike, expression: Expr | None = None) -> None:
        self.domain, self._mesh = V, mesh_of(V)
        self._expression = fd.TrialFunction(V) if expression is None else expression
        with collective_errors(V.comm):
            self.points = checked_points(points, self._mesh.geometric_dimension)
        if any_rank(V.comm, not np.array_equal(V.comm.bcast(self.points), self.points)):
            raise InputError("The ranks were given different points. Pass all of them on each.")
        data = coefficients_in([self._expression])
        self.sources = [self._mesh.coordinates, *data]
        self._cache: DependencyCache[AssembledForm] = DependencyCache(self._mesh, data)
        self.codomain: WithGeometry = None
        self()  # This sets the codomain, and refuses points outside the mesh.

    def __call__(self) -> AssembledForm:
        return self._cache.get(self._assemble)

    def _assemble(self) -> AssembledForm:
        """Evaluate at each point on the rank that owns its cell, and then restore their order."""
        with point_search(self._mesh):
            cloud = fd.VertexOnlyMesh(self._mesh, self.points, missing_points_behaviour="ignore")
            self._require_inside(cloud)
            shape = self._expression.ufl_shape
            located, ordered = _values_on(cloud, shape), _values_on(cloud.input_ordering, shape)
            trial = shaped(self._expression, located.value_shape)
            forms = (
                fd.interpolate(fd.TrialFunction(located), ordered),
                fd.interpolate(trial, located),
            )
            reorder, evaluate = (fd.assemble(form, mat_type="aij").petscmat for form in forms)
        if self.codomain is None:
            self.codomain = ordered
        return AssembledForm(reorder.matMult(evaluate), self.domain, self.codomain)

    def _require_inside(self, cloud: fd.MeshGeometry) -> None:
        """Refuse the points that Firedrake has not found, or has found too far from their cells."""
        mesh = self._mesh
        cell = mesh.coordinates.function_space().finat_element.cell
        places = cloud.reference_coordinates.dat.data_ro.real
        places = places.reshape(-1, cell.get_spatial_dimension())
        inside = fd.Function(fd.FunctionSpace(cloud, "DG", 0))
        inside.dat.data_wo[:] = [cell.contains_point(place, _OUTSIDE) for place in places]
        if mesh.topological_dimension < mesh.geometric_dimension:
            inside.dat.data[:] *= _near_surface(mesh, cloud)
        # In the order given, a point that was not found at all gets zero too.
        found = fd.Function(fd.FunctionSpace(cloud.input_ordering, "DG", 0)).interpolate(inside)
        lost = mesh.comm.bcast(np.flatnonzero(found.dat.data_ro.real < 0.5))
        if len(lost):
            others = f", and so do {len(lost) - 1} more" if len(lost) > 1 else ""
            raise InputError(
                f"Point {lost[0]}, at {tuple(self.points[lost[0]].tolist())}, lies outside the "
                f"mesh{others}. Check the units, and near a curved boundary move points inwards."
            )


def _values_on(cloud: fd.MeshGeometry, shape: tuple[int, ...]) -> WithGeometry:
    """Return the space with a value of some shape at each point of a VertexOnlyMesh."""
    if not shape:
        return fd.FunctionSpace(cloud, "DG", 0)
    if len(shape) == 1:
        return fd.VectorFunctionSpace(cloud, "DG", 0, dim=shape[0])
    return fd.TensorFunctionSpace(cloud, "DG", 0, shape)


def value_space(V: WithGeometry, count: int, shape: tuple[int, ...]) -> WithGeometry:
    """Return a space for `count` values of some shape that belong to no place. Collective.

    They are all on the first rank of V's mesh, and have the Euclidean inner product.
    """

    def build() -> WithGeometry:
        mesh = mesh_of(V)
        points = np.tile(bounding_box(mesh)[0], (count, 1))
        with point_search(mesh):
            cloud = fd.VertexOnlyMesh(mesh, points, missing_points_behaviour="ignore")
            return _values_on(cloud.input_ordering, shape)

    return cached(V, ("values", count, shape), (), build)


def joined_points(spaces: Sequence[WithGeometry]) -> WithGeometry:
    """Return a space for the values of several spaces at points, one after the other. Collective.

    Each rank has as many values as it has in all of them. If their shapes differ, each component
    becomes a scalar at a point of its own.
    """
    shapes = {V.value_shape for V in spaces}
    shape, mesh = shapes.pop() if len(shapes) == 1 else (), mesh_of(spaces[0])
    while not mesh.topological_dimension:
        mesh = mesh._parent_mesh  # noqa: SLF001 (Firedrake has no public name for it)
    points = []
    for V in spaces:
        own, dimension = mesh_of(V), mesh.geometric_dimension
        table = own.coordinates.dat.data_ro.real.reshape(-1, own.geometric_dimension)
        table = np.pad(table, [(0, 0), (0, dimension)])[:, :dimension]
        points.append(np.repeat(table, V.value_size // math.prod(shape), axis=0))
    with point_search(mesh):
        cloud = fd.VertexOnlyMesh(
            mesh, np.vstack(points), missing_points_behaviour="ignore", redundant=False
        )
        return _values_on(cloud.input_ordering, shape)


def _near_surface(mesh: fd.MeshGeometry, cloud: fd.MeshGeometry) -> Array:
    """Return a mask of the points of a cloud that are near their projections onto the mesh."""
    size = abs(fd.JacobianDeterminant(mesh)) ** (1 / mesh.topological_dimension)
    fields = fd.as_vector([size, *fd.SpatialCoordinate(mesh)])
    space = fd.VectorFunctionSpace(cloud, "DG", 0, dim=len(fields))
    table = fd.Function(space).interpolate(fields).dat.data_ro.real
    sizes, projections = table[:, 0], table[:, 1:]
    gaps = np.linalg.norm(projections - cloud.coordinates.dat.data_ro.real, axis=1)
    return gaps <= _OFF_SURFACE * sizes


def checked_points(points: ArrayLike, dimension: int) -> Array:
    """Return a user's points as real numbers of shape (points, dimension), or refuse them."""
    array = limited_array("points", points, MAX_POINTS, dimension)
    if array.dtype.kind == "c" and not array.imag.any():
        array = array.real  # Such as a mesh's own coordinates, on a complex build.
    if array.ndim < 2 and (dimension == 1 or array.shape == (dimension,)):
        array = array.reshape(-1, dimension)
    if (
        array.dtype.kind not in "iuf"
        or array.shape[1:] != (dimension,)
        or not np.isfinite(array).all()
    ):
        raise InputError(
            f"points must be a list of points, each of {dimension} finite real coordinates."
        )
    return array.astype(float)
