"""Interpolation between two spaces, on any two meshes, as a sparse matrix."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import firedrake as fd
import numpy as np
from firedrake.functionspaceimpl import WithGeometry
from firedrake.mg.interface import assemble_prolongation_aij
from firedrake.mg.utils import get_level
from firedrake.petsc import PETSc

from fem_trace.core.errors import InputError
from fem_trace.core.quasimatrix import Array
from fem_trace.runtime.events import event
from fem_trace.spaces.blocks import multiply
from fem_trace.spaces.l2 import is_point_space, require_same_space, same_space

_SEARCH_TOLERANCE = 0.5  # Firedrake's default, in widths of a cell.


@contextmanager
def point_search(mesh: fd.MeshGeometry) -> Iterator[None]:
    """Let Firedrake locate points in a mesh, with at least its default tolerance.

    With a tolerance of 0, rounding puts even inner points outside every cell. The context also
    hides the ComplexWarning that arises when Firedrake casts the coordinates to real numbers.
    """
    given = mesh.tolerance
    mesh.tolerance = max(given, _SEARCH_TOLERANCE)
    try:
        with warnings.catch_warnings(action="ignore", category=np.exceptions.ComplexWarning):
            yield
    finally:
        mesh.tolerance = given


class Interpolation:
    """The matrix P that interpolates from the space `source` into the space `target`.

    A node of the target outside the source's mesh gets zero. For mixed spaces P has one block for
    each subspace, and between equal spaces it is the identity and holds no matrix.
    """

    def __init__(self, source: WithGeometry, target: WithGeometry) -> None:
        shapes = [[part.value_shape for part in V.subspaces] for V in (source, target)]
        if shapes[0] != shapes[1]:
            raise InputError(
                f"The levels hold fields of different shapes, {shapes}. Give all the same shape."
            )
        if is_point_space(source) or is_point_space(target):
            require_same_space(source, target, "Two levels", "Give each level the same points.")
        pairs = []
        if not same_space(source, target):
            pairs = list(zip(source.subspaces, target.subspaces, strict=True))
        with event("Interpolation"):
            self._forward = [
                _interpolation_matrix(old.collapse(), new.collapse()) for old, new in pairs
            ]
            self._backward = [matrix.transpose(PETSc.Mat()) for matrix in self._forward]

    def __call__(self, block: Array, transpose: bool = False) -> Array:
        """Return P times a block of coefficients, or Pᵀ times a block of loads. Collective."""
        matrices = self._backward if transpose else self._forward
        if not matrices:
            return block
        if len(matrices) == 1:
            return multiply(matrices[0], block)
        parts = np.split(block, np.cumsum([matrix.getLocalSize()[1] for matrix in matrices[:-1]]))
        return np.vstack([multiply(m, part) for m, part in zip(matrices, parts, strict=True)])


def _interpolation_matrix(source: WithGeometry, target: WithGeometry) -> PETSc.Mat:
    """Assemble the interpolation matrix between two spaces that are not mixed."""
    (hierarchy, level), (other, next_level) = get_level(source.mesh()), get_level(target.mesh())
    consecutive = hierarchy is not None and hierarchy is other and level + 1 == next_level
    if consecutive and hierarchy.refinements_per_level == 1:
        return assemble_prolongation_aij(source, target).petscmat  # It needs no point search.
    if source.mesh() is not target.mesh() and source.mesh().topology is target.mesh().topology:
        source = fd.FunctionSpace(target.mesh(), source.ufl_element())  # The cells are the same.
    options = {} if source.mesh() is target.mesh() else {"allow_missing_dofs": True}
    with point_search(source.mesh()):
        form = fd.interpolate(fd.TrialFunction(source), target, **options)
        return fd.assemble(form, mat_type="aij").petscmat
