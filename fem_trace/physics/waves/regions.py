"""Convert a region of a wave problem to UFL: a source in some cells, a target or an absorber.

A user may give it as cell tags, as a weight, or as a weight for each tag. A source's weight may be
a vector or a matrix, of which a field in 2D takes only its own components.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from itertools import combinations
from numbers import Integral
from typing import Any, TypeAlias

import firedrake as fd
from firedrake.functionspaceimpl import WithGeometry
from ufl.core.expr import Expr

from fem_trace.core.errors import InputError
from fem_trace.meshes.tags import cell_tags
from fem_trace.operators.base import Operator
from fem_trace.operators.sparse import Multiplication
from fem_trace.physics.waves.media import checked_ufl, components, is_scalar_in_3d
from fem_trace.spaces.cells import CellBoxes
from fem_trace.spaces.l2 import mesh_of
from fem_trace.spaces.regions import Cells, region_weight
from fem_trace.spaces.scalar_type import InternalConstant
from fem_trace.spaces.weights import ONE, Weight

Where: TypeAlias = Cells | Expr | Mapping[int | str, Any]

# _TINY² is added under a square root, to keep the derivative finite at zero. As a power of two,
# _TINY is the exact root of its square, and its fourth power does not underflow.
_TINY = 2.0**-200


class Region:
    """A weight on some cells, converted from tags, a weight, or a mapping from tags to weights.

    The field has `size` components. That is 3 on a 2D space if the device is axisymmetric.

    Attributes
    ----------
    name : str
        What messages call the region. Only a "source" may have a vector or a matrix as its weight.
    factor : UFL expression or 1
        The weight on the region's cells, as a scalar or a matrix on the components of the field.
    support : Weight
        The indicator of those cells.
    weight : Weight
        Their product as a scalar. For a matrix it has the Frobenius norm.
    """

    def __init__(self, name: str, where: Any, V: WithGeometry, size: int) -> None:
        mesh = mesh_of(V)
        self.name, self._V = name, V
        self.factor: Any = 1
        self._tags: Any = None
        if isinstance(where, Integral | str | list | tuple):
            self._tags = where
        elif isinstance(where, Mapping):
            self._tags = [tag for key in where for tag in cell_tags(mesh, key)]
        self.weight = self.support = ONE if self._tags is None else region_weight(mesh, self._tags)
        if isinstance(where, Mapping):
            parts = [field_weight(name, value, V, size) for value in where.values()]
            if any(part.ufl_shape for part in parts):
                parts = [p if p.ufl_shape else p * fd.Identity(size) for p in parts]
            if len(parts) > 1:
                parts = [_indicator(mesh, key) * p for key, p in zip(where, parts, strict=True)]
            self._set_factor(sum(parts[1:], parts[0]))
        elif self._tags is None:
            self._set_factor(field_weight(name, where, V, size))

    def _set_factor(self, factor: Expr) -> None:
        scalar = fd.sqrt(fd.real(fd.inner(factor, factor))) if factor.ufl_shape else factor
        self.factor, self.weight = factor, self.support.then(Weight((scalar,)))

    @cached_property
    def operator(self) -> Operator:
        """The multiplication by the weight, on a space that holds all of the field's components."""
        return Multiplication(self.factor, self._V, cells=self._tags)


def field_weight(name: str, value: Any, V: WithGeometry, size: int) -> Expr:
    """Convert a weight to a scalar, or to a matrix on the `size` components of the field.

    On an axisymmetric device, the orders m and −m together see no correlation between the currents
    in the plane and those around the axis. So the matrix has a block for each.
    """
    in_plane = _field_weight(name, value, V)
    given = checked_ufl(name, value, mesh_of(V))
    if size == V.value_size or not given.ufl_shape:
        return in_plane
    block = in_plane if in_plane.ufl_shape else in_plane * fd.Identity(2)
    around = 0
    if given.ufl_shape[0] == 3:
        is_matrix = len(given.ufl_shape) == 2
        around = _covariance_root([[given[2, j] for j in range(3)]]) if is_matrix else given[2]
    return fd.as_matrix([*([block[i, 0], block[i, 1], 0] for i in range(2)), [0, 0, around]])


def _field_weight(name: str, value: Any, V: WithGeometry) -> Expr:
    """Convert a weight to a scalar or a matrix on the components of the field.

    White noise times a matrix W has the covariance W Wᴴ, and only that matters. A direction d
    becomes a W with W Wᴴ = d dᴴ. In 2D, only those rows of a 3 × 3 matrix count along whose axes
    the field points.
    """
    weight = checked_ufl(name, value, mesh_of(V))
    axes = components(V)
    if weight.ufl_shape and name != "source":
        raise InputError(f"The {name} must be a scalar weight, not of shape {weight.ufl_shape}.")
    if weight.ufl_shape == (3, 3) and mesh_of(V).geometric_dimension < 3:
        return _covariance_root([[weight[i, j] for j in range(3)] for i in axes])
    if len(weight.ufl_shape) != 1:
        if weight.ufl_shape not in ((), V.value_shape * 2):
            raise InputError(
                f"A weight of shape {weight.ufl_shape} cannot multiply functions of shape "
                f"{V.value_shape}. Give a scalar or a square matrix."
            )
        return weight
    if is_scalar_in_3d(V) or weight.ufl_shape not in ((3,), V.value_shape):
        raise InputError(
            f"A source's direction of {len(weight)} components does not fit a field of shape "
            f"{V.value_shape}. Currents in the plane need a Nédélec space."
        )
    if not V.value_shape:
        return checked_ufl(name, weight[2], mesh_of(V))
    return fd.as_matrix([[weight[i] / len(axes) ** 0.5] * len(axes) for i in axes])


def _covariance_root(rows: list[list[Expr]]) -> Expr:
    """Return the positive square root of R Rᴴ, for a matrix R of two rows, or a scalar for one."""
    entries = [entry for row in rows for entry in row]
    if all(isinstance(entry, InternalConstant) and not entry.values().any() for entry in entries):
        # These numbers cannot change, so the operator is zero as it is written.
        return InternalConstant(0.0)
    if len(rows) == 1:
        return _norm(rows[0])
    first, second = rows
    # The root of a 2 × 2 matrix C is (C + sI) / √(tr C + 2s), where s² = det C. By the
    # Cauchy–Binet formula det C is a sum of squares, which rounding cannot make negative.
    s = _norm([first[i] * second[j] - first[j] * second[i] for i, j in combinations(range(3), 2)])
    R = fd.as_matrix(rows)
    C = R * fd.conj(R.T)
    return (C + s * fd.Identity(2)) / fd.sqrt(fd.real(C[0, 0] + C[1, 1] + 2 * s) + _TINY**2)


def _norm(entries: list[Expr]) -> Expr:
    """Return the Euclidean norm, with a derivative that is finite where all entries vanish."""
    return fd.sqrt(fd.real(sum(item * fd.conj(item) for item in entries)) + _TINY**2) - _TINY


def _indicator(mesh: fd.MeshGeometry, cells: Cells) -> fd.Function:
    """Return the DG0 function that is 1 on the cells of some tags, and 0 elsewhere."""
    marker = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
    marker.dat.data_wo_with_halos[:] = CellBoxes(mesh).tagged(tuple(cell_tags(mesh, cells)))
    return marker
