"""Find the lattice of a periodic mesh, and convert and check the argument `bloch` against it."""

from __future__ import annotations

from typing import Any, TypeAlias

import firedrake as fd
import numpy as np
from ufl.core.expr import Expr

from fem_trace.core.errors import InputError, option, option_name, python_only
from fem_trace.core.quasimatrix import Array
from fem_trace.spaces.cells import cell_nodes
from fem_trace.spaces.l2 import bounding_box
from fem_trace.spaces.numbers import Scalar

Bloch: TypeAlias = float | Expr | Array | tuple[Any, ...] | list[Any] | None


def lattice(mesh: fd.MeshGeometry) -> Array:
    """Return the lattice vectors of a mesh as rows, or no rows if it is not periodic. Collective.

    A periodic mesh has discontinuous coordinates: a glued vertex lies at different places in
    different cells. The shortest independent steps between those places are the lattice vectors.
    """
    dimension = mesh.geometric_dimension
    basis = np.zeros((0, dimension))
    if mesh.coordinates.ufl_element().sobolev_space <= fd.H1:
        return basis
    corners = fd.FunctionSpace(mesh, "CG", 1)
    broken = fd.VectorFunctionSpace(mesh, fd.BrokenElement(corners.ufl_element()))
    table = fd.Function(broken).interpolate(fd.SpatialCoordinate(mesh)).dat.data_ro_with_halos
    points = table.real.reshape(-1, dimension)[cell_nodes(broken).ravel()]
    _, first, vertex = np.unique(cell_nodes(corners), return_index=True, return_inverse=True)
    steps = points - points[first[vertex.ravel()]]
    size = np.ptp(bounding_box(mesh), axis=0).max()
    steps[np.abs(steps) < 1e-7 * size] = 0
    steps = np.concatenate(mesh.comm.allgather(np.unique(steps[steps.any(axis=1)], axis=0)))
    for step in steps[np.argsort(np.linalg.norm(steps, axis=1))]:
        extended = np.vstack([basis, step])
        if np.linalg.matrix_rank(extended, 1e-6 * size) > len(basis):
            basis = extended
    return basis


def bloch_vector(bloch: Bloch, mesh: fd.MeshGeometry) -> list[Expr]:
    """Return a Bloch vector as UFL, with a component for each coordinate. Collective.

    `bloch` has a component for each coordinate, or only for each periodic one.
    """
    dimension = mesh.geometric_dimension
    vector = [fd.as_ufl(0)] * dimension
    if bloch is None:
        return vector
    if not len(periodic := np.flatnonzero(lattice(mesh).any(axis=0)).tolist()):
        glue = option("periodic", text="read_mesh(path, periodic=True)")
        build = python_only(", or a mesh such as PeriodicRectangleMesh(..., direction='x')")
        raise InputError(
            f"{option('bloch')} needs a periodic mesh, and this one is not. Use {glue}{build}."
        )
    is_vector = bloch.ufl_shape if isinstance(bloch, Expr) else np.iterable(bloch)
    given: list[Any] = list(bloch) if is_vector else [bloch]  # type: ignore[arg-type]
    if len(given) not in (dimension, len(periodic)):
        raise InputError(
            f"bloch has {len(given)} components. Give one for each of the mesh's {dimension} "
            f"coordinates, or for each periodic one: {', '.join('xyz'[i] for i in periodic)}."
        )
    axes: list[int] = periodic if len(given) < dimension else list(range(dimension))
    for axis, part in zip(axes, given, strict=True):
        scalar = Scalar("A component of bloch", part)
        if _value(part) or scalar.sources:  # A plain zero stays out of the forms.
            vector[axis] = scalar.expression()
    return vector


def _value(part: Any) -> float:
    """Return the present value of a component, which must be real."""
    if (value := Scalar("A component of bloch", part)()).imag:
        raise InputError(f"{option_name('bloch')} must be real, and has the component {value:g}.")
    return value.real


def bloch_components(vector: list[Expr]) -> Array:
    """Return the present value of a Bloch vector, unchecked."""
    return np.array([_value(part) for part in vector])


def bloch_value(vector: list[Expr], periods: Array) -> Array:
    """Return the present value of a Bloch vector, which must lie in the span of `periods`."""
    value = bloch_components(vector)
    across = value - np.linalg.pinv(periods) @ periods @ value
    if np.linalg.norm(across) > 1e-6 * np.linalg.norm(value):
        raise InputError(
            f"bloch={value.tolist()} has a component along {'xyz'[np.abs(across).argmax()]}, where "
            f"the mesh is not periodic: its periods are {np.round(periods, 12).tolist()}. Make "
            "that component zero."
        )
    return value
