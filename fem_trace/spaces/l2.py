"""L² on a finite element space: its mass matrices, with and without weights."""

from __future__ import annotations

import math
from collections import OrderedDict
from collections.abc import Callable
from typing import Any, TypeVar

import firedrake as fd
import numpy as np
import ufl
from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import PETSc
from mpi4py import MPI

from fem_trace.core.errors import InputError, InputTypeError
from fem_trace.core.quasimatrix import Array
from fem_trace.runtime.events import event
from fem_trace.runtime.parallel import anywhere
from fem_trace.spaces.blocks import multiply
from fem_trace.spaces.watch import Watched
from fem_trace.spaces.weights import ONE, Weight

T = TypeVar("T")

# Their functions are not fields on the cells, or not defined between quadrature points.
_REFUSED = {"Real", "HDiv Trace", "Quadrature", "Boundary Quadrature"}
_CACHE_SIZE = 12


def check_space(V: WithGeometry) -> None:
    """Refuse anything but a space of square-integrable fields on the cells of one mesh."""
    if not isinstance(V, WithGeometry):
        raise InputTypeError(f"V must be a Firedrake function space, not {type(V).__name__}.")
    for part in V.subspaces:
        family = part.ufl_element().family()
        if family in _REFUSED:
            raise InputError(
                f"Spaces of the {family!r} family are not supported. Use Lagrange, "
                "discontinuous, H(curl) or H(div) elements. In place of a Real multiplier, "
                "pass nullspace=."
            )
        if part.mesh() is not V.subspaces[0].mesh():
            raise InputError("A mixed space on several meshes is not supported. Use one mesh.")
        if part.mesh().topological_dimension == 0:
            raise InputError("A VertexOnlyMesh is not supported: it has no cells to integrate on.")


def require_continuous(V: WithGeometry, user: str, scalar: bool = False) -> None:
    check_space(V)
    continuous = all(part.ufl_element().sobolev_space <= fd.H1 for part in V.subspaces)
    if not continuous or (scalar and V.value_shape):
        raise InputError(
            f"{user} needs {'scalar, ' * scalar}continuous elements, not {V.ufl_element()}. "
            "Use FunctionSpace(mesh, 'CG', degree), or build the operator from your own form."
        )


def require_same_space(V: WithGeometry, W: WithGeometry, subject: str) -> None:
    if V != W:
        meshes = "different meshes" if V.mesh() != W.mesh() else "one mesh"
        raise InputError(
            f"{subject} lie on different spaces: {V.ufl_element()} and {W.ufl_element()}, on "
            f"{meshes}. Build both on the same function space."
        )


def mesh_of(V: WithGeometry) -> fd.MeshGeometry:
    return V.subspaces[0].mesh()


def cached(V: WithGeometry, key: Any, sources: tuple[Any, ...], compute: Callable[[], T]) -> T:
    """A value that operators on V share, while the mesh and the UFL `sources` stay as they are.

    The cache lives and dies with V, and keeps the most recent few.
    """
    cache = vars(V).setdefault("_fem_trace_cache", OrderedDict())
    cache[key] = watched = cache.pop(key, None) or Watched(mesh_of(V), sources)
    if len(cache) > _CACHE_SIZE:
        cache.popitem(last=False)
    return watched.get(compute)


def assemble_matrix(form: ufl.Form, **options: Any) -> PETSc.Mat:
    with event("Assemble"):
        matrix = fd.assemble(form, mat_type="aij", **options).petscmat
    if not math.isfinite(matrix.norm(PETSc.NormType.FROBENIUS)):
        raise InputError(
            "A form or a weight gives NaN or infinity on the mesh. Check its coefficients."
        )
    return matrix


def volume(mesh: fd.MeshGeometry, weight: Weight = ONE, degree: int | None = None) -> float:
    """The integral of a scalar weight."""
    return float(fd.assemble(weight.times(fd.as_ufl(1.0)) * weight.measure(mesh, degree)).real)


def bounding_box(mesh: fd.MeshGeometry) -> Array:
    """The least and the greatest coordinates, as two rows."""
    points = mesh.coordinates.dat.data_ro.real.reshape(-1, mesh.geometric_dimension)
    box = np.array([points.min(0, initial=np.inf), -points.max(0, initial=-np.inf)])
    mesh.comm.Allreduce(MPI.IN_PLACE, box, op=MPI.MIN)
    return box * [[1], [-1]]


class L2:
    """V with the inner product ∫ weight · f · conj(g), on the unknowns that the weight touches.

    This is the `Space` of the estimators. A block in it has a row for each such unknown on this
    rank. `restrict` and `extend` convert from and to blocks on all of V.
    """

    def __init__(self, V: WithGeometry, weight: Weight) -> None:
        self.comm = V.comm
        self.matrix = assemble_matrix(weight.mass_form(V))
        start, stop = self.matrix.getOwnershipRange()
        self.full_rows = stop - start
        self.real, self.support = True, slice(None)
        if weight:
            starts, _, values = self.matrix.getValuesCSR()
            self.real = not anywhere(self.comm, values.imag.any())
            # A matrix weight may have an empty row whose column is not, so it keeps them all.
            touched = np.diff(np.searchsorted(np.flatnonzero(values), starts)) > 0
            if any(factor.ufl_shape for factor in weight.factors):
                touched[:] = True
            if anywhere(self.comm, not touched.all()):
                self.support = np.flatnonzero(touched)  # type: ignore[assignment]
                self.matrix = _submatrix(self.matrix, start + np.flatnonzero(touched))
        self.dim = self.matrix.getSize()[0]
        self.rows = range(*self.matrix.getOwnershipRange())

    @staticmethod
    def of(V: WithGeometry, weight: Weight = ONE) -> L2:
        return cached(V, ("mass", weight), weight.factors, lambda: L2(V, weight))

    def to_load(self, coefficients: Array) -> Array:
        with event("Mass"):
            return multiply(self.matrix, coefficients, self.real)

    def full_load(self, coefficients: Array) -> Array:
        """`to_load` for a block on all of V."""
        return self.extend(self.to_load(self.restrict(coefficients)))

    def sum(self, local: Array) -> Array:
        total = np.array(local, order="C")
        self.comm.Allreduce(MPI.IN_PLACE, total)
        return total

    def restrict(self, block: Array) -> Array:
        if isinstance(self.support, slice):
            return block
        return block.T.take(self.support, axis=1).T

    def extend(self, block: Array) -> Array:
        if isinstance(self.support, slice):
            return block
        full = np.zeros((self.full_rows, block.shape[1]), block.dtype, order="F")
        full[self.support] = block
        return full


def _submatrix(matrix: PETSc.Mat, rows: Array) -> PETSc.Mat:
    indices = PETSc.IS().createGeneral(rows.astype(PETSc.IntType), comm=matrix.comm)
    return matrix.createSubMatrix(indices, indices)


def lagrange_degree(V: WithGeometry) -> int:
    """The lowest degree of the complete polynomials in the parts of V, and at least 1."""
    return max(min(int(np.min(part.ufl_element().embedded_subdegree)) for part in V.subspaces), 1)


def cell_means(
    mesh: fd.MeshGeometry, weight: Weight, degree: int | None = None
) -> tuple[Array, Array]:
    """The size of each of this rank's cells, and the mean of a scalar weight over it."""
    test = fd.conj(fd.TestFunction(fd.FunctionSpace(mesh, "DG", 0)))
    volumes, integrals = (
        fd.assemble(w.times(test) * w.measure(mesh, degree)).dat.data_ro.real for w in (ONE, weight)
    )
    dimension = mesh.topological_dimension
    boxes = volumes * (math.factorial(dimension) if mesh.ufl_cell().is_simplex else 1)
    return boxes ** (1 / dimension), integrals / volumes


def node_spacing(V: WithGeometry, region: Weight = ONE) -> float:
    """The typical distance between nodes: the cell size, averaged over a region, per degree."""
    mesh = mesh_of(V)
    sizes, inside = cell_means(mesh, region)
    shares = inside * sizes**mesh.topological_dimension
    size = mesh.comm.allreduce(shares @ sizes) / mesh.comm.allreduce(shares.sum())
    return float(size / lagrange_degree(V))
