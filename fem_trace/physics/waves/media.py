"""Convert the permittivity of a wave problem to UFL.

A user may give it as numbers, arrays or UFL, for the whole mesh or by cell tag. In 2D the field has
one polarization, which takes only its own components of a 3 × 3 tensor.
"""

from __future__ import annotations

from collections.abc import Mapping
from itertools import combinations
from numbers import Number
from typing import Any, NamedTuple, TypeAlias

import firedrake as fd
import numpy as np
from firedrake.functionspaceimpl import WithGeometry
from ufl.core.expr import Expr

from fem_trace.core.errors import InputError, InputTypeError, option
from fem_trace.core.quasimatrix import Array
from fem_trace.spaces.l2 import check_space, mesh_of, volume
from fem_trace.spaces.numbers import Scalar, ScalarLike, keep_taped
from fem_trace.spaces.pointwise import coefficient
from fem_trace.spaces.regions import region_weight
from fem_trace.spaces.scalar_type import InternalConstant, Pair
from fem_trace.spaces.weights import ONE, Weight

# A scalar or a tensor, its real and imaginary parts, or either of those for each of some cell tags.
Permittivity: TypeAlias = ScalarLike | Array | Mapping[int | str, ScalarLike | Array]


def components(V: WithGeometry) -> list[int]:
    """Return the axes along which the field E points, and refuse a space that fits no field."""
    check_space(V)
    mesh = mesh_of(V)
    space = V.ufl_element().sobolev_space if len(V) == 1 else fd.L2
    dimension = mesh.geometric_dimension
    if not V.value_shape and space <= fd.H1:
        return [2]
    if space == fd.HCurl and V.value_shape == (dimension,) == (mesh.topological_dimension,):
        return list(range(dimension))
    raise InputError(
        f"{V.ufl_element()} fits no polarization. Use scalar, continuous elements, as in "
        "FunctionSpace(mesh, 'CG', degree), for E out of the plane, or Nédélec elements, as in "
        "FunctionSpace(mesh, 'N1curl', degree), for E in the plane and in 3D."
    )


def is_scalar_in_3d(V: WithGeometry) -> bool:
    """Tell whether a space is for scalar waves in 3D, whose field has no direction."""
    return not V.value_shape and mesh_of(V).geometric_dimension == 3


def checked_ufl(name: str, value: Any, mesh: fd.MeshGeometry) -> Expr:
    """Convert a number, a UFL expression, or an array or nested lists of those to checked UFL."""
    if not isinstance(value, np.ndarray | list | tuple):
        value = keep_taped(value)
        expression = coefficient(name, value, mesh)
        return InternalConstant(expression.values()[0]) if isinstance(value, Number) else expression
    rows = [checked_ufl(name, item, mesh) for item in value] if np.iterable(value) else []
    if len({row.ufl_shape for row in rows}) != 1:
        raise InputTypeError(f"The {name} must be a scalar, a vector or a matrix, not {value!r}.")
    return fd.as_tensor(rows)


class Medium(NamedTuple):
    """A permittivity on some cells: a scalar, or a matrix on the components of the field.

    `couplings` are the entries of a 3 × 3 tensor that join those components to the other
    polarization. They must be zero, which `CellwiseMaterial` checks whenever they change.
    """

    cells: Weight
    value: Pair
    couplings: tuple[Pair, ...] = ()

    @property
    def parts(self) -> list[Expr]:
        """The real and imaginary parts of the value and of the couplings."""
        pairs = (self.value, *self.couplings)
        return [fd.as_ufl(part) for pair in pairs for part in (pair.real, pair.imag)]

    def entries(self, size: int, minus: int) -> dict[tuple[int, int], Pair]:
        """Return the entries of the size × size matrix ε − `minus` · I that can be nonzero."""
        if not self.value.real.ufl_shape:
            return {(i, i): self.value + Pair(-minus) for i in range(size)}
        return {
            (i, j): self.value[i, j] + Pair(-minus if i == j else 0)
            for i, j in np.ndindex(size, size)
        }


VACUUM = Medium(ONE, Pair(fd.as_ufl(1)))


def media(permittivity: Permittivity, V: WithGeometry, size: int) -> list[Medium]:
    """Convert a permittivity to media, the first of which fills the mesh. Collective.

    For a mapping, the first is a vacuum, and each of the others replaces it on the cells of a tag.
    The field has `size` components. That is 3 on a 2D space if the device is axisymmetric.
    """
    if not isinstance(permittivity, Mapping):
        return [_medium(ONE, permittivity, V, size)]
    regions = {tag: region_weight(mesh_of(V), tag) for tag in permittivity}
    for first, second in combinations(regions, 2):
        if volume(mesh_of(V), regions[first].then(regions[second])):
            raise InputError(
                f"Cells in both {first!r} and {second!r} have two permittivities. Give each cell "
                "only one."
            )
    tagged = [_medium(regions[tag], value, V, size) for tag, value in permittivity.items()]
    return [VACUUM, *tagged]


def _medium(cells: Weight, value: Any, V: WithGeometry, size: int) -> Medium:
    """Convert one permittivity, and keep the block of a tensor that acts on the field of V."""
    parts = [checked_ufl("permittivity", part, mesh_of(V)) for part in _split_complex(value)]
    if not (shapes := {part.ufl_shape for part in parts} - {()}):
        return Medium(cells, Pair(*parts))
    axes, shape = components(V), shapes.pop()
    orders = sorted({size, 3} - {1})
    if shapes or is_scalar_in_3d(V) or shape not in [(n, n) for n in orders]:
        sizes = " or ".join(f"{n} × {n}" for n in orders)
        allowed = "a scalar" if is_scalar_in_3d(V) else f"a scalar, or a {sizes} matrix"
        raise InputError(
            f"{option('permittivity', text='The permittivity')} must be {allowed}, on this space, "
            f"not of shape {shape}. A tuple of two is (real part, imaginary part)."
        )
    matrix = Pair(*(part if part.ufl_shape else part * fd.Identity(shape[0]) for part in parts))
    if shape[0] == len(axes):
        return Medium(cells, matrix)
    couplings = tuple(matrix[i, j] for i, j in np.ndindex(3, 3) if (i in axes) != (j in axes))
    if size == 3:
        return Medium(cells, matrix, couplings)
    if not V.value_shape:
        return Medium(cells, matrix[2, 2], couplings)
    block = [fd.as_matrix([[part[i, j] for j in axes] for i in axes]) for part in matrix.parts]
    return Medium(cells, Pair(*block), couplings)


def _split_complex(value: Any) -> tuple[Any, ...]:
    """Return a permittivity as (real part, imaginary part), or as (value,) if it is not split.

    Complex numbers and matrices of numbers are split, so that a real build can take them.
    """
    if isinstance(value, Number) and (number := Scalar("permittivity", value)()).imag:
        return number.real, number.imag
    if isinstance(value, list | np.ndarray):
        array = np.array(value, object)
        if array.ndim == 2 and all(isinstance(item, Number) for item in array.flat):
            numbers = array.astype(complex)  # A real entry stays as it is, since it may be taped.
            return np.where(numbers.imag, numbers.real, array), numbers.imag
    return value if isinstance(value, tuple) and len(value) == 2 else (value,)
