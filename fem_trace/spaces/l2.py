"""L² on a finite element space, and the checks and size queries that all operators share.

`L2` holds a mass matrix, with or without a weight, and is the inner product that the estimators
work in. The functions check a user's space, cache values on it, and measure its mesh. Those that
assemble or measure are collective.
"""

from __future__ import annotations

import math
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import firedrake as fd
import numpy as np
import ufl
from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import PETSc
from mpi4py import MPI
from ufl.core.expr import Expr

from fem_trace.core.errors import InputError, InputTypeError
from fem_trace.core.quasimatrix import Array
from fem_trace.runtime.collective import any_rank
from fem_trace.runtime.events import event
from fem_trace.runtime.exchange import summed
from fem_trace.spaces.blocks import multiply
from fem_trace.spaces.dependencies import DependencyCache
from fem_trace.spaces.layout import owned_unknowns, ownership_ranges
from fem_trace.spaces.weights import ONE, Weight

T = TypeVar("T")

# The functions of these families are not fields on the cells, or have no values between points.
_REFUSED_FAMILIES = {"Real", "HDiv Trace", "Quadrature", "Boundary Quadrature"}
_CACHE_SIZE = 12  # How many values `cached` keeps for each space.


def check_space(V: WithGeometry, points: bool = False) -> None:
    """Refuse all but a space of fields on one mesh. `points` also admits a VertexOnlyMesh."""
    if not isinstance(V, WithGeometry):
        raise InputTypeError(f"V must be a Firedrake function space, not {type(V).__name__}.")
    for part in V.subspaces:
        family = part.ufl_element().family()
        if family in _REFUSED_FAMILIES:
            raise InputError(
                f"Spaces of the {family!r} family are not supported. Use Lagrange, "
                "discontinuous, H(curl) or H(div) elements. In place of a Real multiplier, "
                "pass nullspace=."
            )
        if part.mesh() is not V.subspaces[0].mesh():
            raise InputError("A mixed space on several meshes is not supported. Use one mesh.")
        if part.mesh().topological_dimension == 0 and not points:
            raise InputError("This needs cells to integrate on, and a VertexOnlyMesh has none.")


def is_continuous(V: WithGeometry) -> bool:
    """Tell whether every part of V lies in H¹."""
    return all(part.ufl_element().sobolev_space <= fd.H1 for part in V.subspaces)


def require_continuous(V: WithGeometry, user: str, scalar: bool = False) -> None:
    """Refuse a space that is not continuous, or not `scalar`. `user` names what needs that."""
    check_space(V)
    if not is_continuous(V) or (scalar and V.value_shape):
        kind = "scalar, continuous" if scalar else "continuous"
        raise InputError(
            f"{user} needs {kind} elements, not {V.ufl_element()}. "
            "Use FunctionSpace(mesh, 'CG', degree), or build the operator from your own form."
        )


def is_point_space(V: WithGeometry) -> bool:
    """Tell whether V holds values at points. Its mass matrix is then the identity."""
    return mesh_of(V).topological_dimension == 0


def same_space(V: WithGeometry, W: WithGeometry) -> bool:
    """Tell whether two spaces are equal, or hold values of one shape at equally many points."""
    if V == W:
        return True
    if not (is_point_space(V) and is_point_space(W)):
        return False
    return (V.value_shape, ownership_ranges(V)) == (W.value_shape, ownership_ranges(W))


def require_same_space(V: WithGeometry, W: WithGeometry, subject: str, remedy: str = "") -> None:
    """Refuse two different spaces. `subject` is the plural noun that begins the message."""
    if not same_space(V, W):
        meshes = "one mesh" if mesh_of(V) is mesh_of(W) else "different meshes"
        raise InputError(
            f"{subject} lie on different spaces: {describe(V)} and {describe(W)}, on {meshes}. "
            + (remedy or "Build both on the same function space.")
        )


def describe(V: WithGeometry) -> str:
    """Describe a space in a few words, for a message."""
    if is_point_space(V):
        return f"the values at {V.dim() // V.value_size:,} points"
    name = f"{V.name!r}, " if V.name and len(V) == 1 else ""
    return f"{V.ufl_element()} ({name}{V.dim():,} unknowns)"


def mesh_of(V: WithGeometry) -> fd.MeshGeometry:
    """Return the one mesh of V. For a mixed space, `V.mesh()` is a sequence of meshes."""
    return V.subspaces[0].mesh()


def cached(
    V: WithGeometry, key: Hashable, sources: tuple[Expr, ...], compute: Callable[[], T]
) -> T:
    """Return the result of `compute`, cached on V until the mesh or the UFL `sources` change.

    So all operators on V share it, and it is freed with V. Only the values that were used most
    recently are kept. The call is collective.
    """
    cache = vars(V).setdefault("_fem_trace_cache", OrderedDict())
    cache[key] = entry = cache.pop(key, None) or DependencyCache(mesh_of(V), sources)
    if len(cache) > _CACHE_SIZE:
        cache.popitem(last=False)
    return entry.get(compute)


def assemble_matrix(form: ufl.Form, **options: Any) -> PETSc.Mat:
    """Assemble a bilinear form as a sparse PETSc matrix, and refuse one that is not finite."""
    with event("Assemble"):
        matrix = fd.assemble(form, mat_type="aij", **options).petscmat
    if not math.isfinite(matrix.norm(PETSc.NormType.FROBENIUS)):
        raise InputError(
            "A form or a weight gives NaN or infinity on the mesh. Check its coefficients."
        )
    return matrix


def volume(mesh: fd.MeshGeometry, weight: Weight = ONE, degree: int | None = None) -> float:
    """Return the integral of a scalar weight, which by default is the volume of the mesh."""
    return float(fd.assemble(weight.times(fd.as_ufl(1.0)) * weight.measure(mesh, degree)).real)


def bounding_box(mesh: fd.MeshGeometry) -> Array:
    """Return the least and the greatest coordinates of a mesh, as two rows."""
    points = mesh.coordinates.dat.data_ro.real.reshape(-1, mesh.geometric_dimension)
    box = np.array([points.min(0, initial=np.inf), -points.max(0, initial=-np.inf)])
    mesh.comm.Allreduce(MPI.IN_PLACE, box, op=MPI.MIN)
    return box * [[1], [-1]]


def diameter(mesh: fd.MeshGeometry) -> float:
    """Return the length of the diagonal of a mesh's bounding box."""
    return float(np.linalg.norm(np.ptp(bounding_box(mesh), axis=0)))


class L2:
    """A function space, or a subset of its unknowns, with a mass matrix as the inner product.

    It implements the estimators' `Space` protocol. Where a weight vanishes, as outside a source,
    the unknowns play no part. So only the unknowns in the mask `touched` are kept, and a block has
    a row for each. `restrict` and `extend` convert from and to blocks on the whole function space.

    Attributes
    ----------
    matrix, full_matrix : PETSc.Mat
        The inner product's matrix on the kept unknowns, and on all of them.
    support : slice or array
        The local indices of the kept unknowns. It is a slice if every rank keeps all.
    full_rows : int
        The number of this rank's unknowns in the whole function space.
    real : bool
        Whether the matrix is real.
    """

    def __init__(
        self,
        matrix: PETSc.Mat,
        comm: MPI.Intracomm,
        touched: Array | None = None,
        real: bool = True,
    ) -> None:
        self.matrix = self.full_matrix = matrix
        self.comm, self.real = comm, real
        start, stop = matrix.getOwnershipRange()
        self.full_rows = stop - start
        self.support: slice | Array = slice(None)
        if touched is not None and any_rank(comm, not touched.all()):
            self.support = np.flatnonzero(touched)
            indices = (start + self.support).astype(PETSc.IntType)
            kept = PETSc.IS().createGeneral(indices, comm=matrix.comm)
            self.matrix = matrix.createSubMatrix(kept, kept)
        self.dim = self.matrix.getSize()[0]
        self.rows = range(*self.matrix.getOwnershipRange())

    @staticmethod
    def of(V: WithGeometry, weight: Weight = ONE) -> L2:
        """Return V with the inner product ∫ weight · f · conj(g), on the weight's support."""
        return cached(V, ("mass", weight), weight.factors, lambda: _weighted(V, weight))

    @staticmethod
    def plain(V: WithGeometry, touched: Array | None = None) -> L2:
        """Return V, or its `touched` unknowns, with the Euclidean inner product."""
        sizes = (owned_unknowns(V), ownership_ranges(V)[-1])
        identity = PETSc.Mat().createAIJ((sizes, sizes), nnz=1, comm=V.comm)
        identity.assemble()
        identity.shift(1.0)
        return L2(identity, V.comm, touched)

    def to_load(self, coefficients: Array) -> Array:
        with event("Mass"):
            return multiply(self.matrix, coefficients, self.real)

    def full_load(self, coefficients: Array) -> Array:
        """Apply `to_load` to a block on the whole function space, and return such a block."""
        return self.extend(self.to_load(self.restrict(coefficients)))

    def sum(self, local: Array) -> Array:
        return summed(self.comm, local)

    def restrict(self, block: Array) -> Array:
        """Drop the rows of the unknowns that are not kept."""
        if isinstance(self.support, slice):
            return block
        return block.T.take(self.support, axis=1).T  # Column-major, as PETSc needs.

    def extend(self, block: Array) -> Array:
        """Insert zero rows for the unknowns that are not kept."""
        if isinstance(self.support, slice):
            return block
        full = np.zeros((self.full_rows, block.shape[1]), block.dtype, order="F")
        for column, values in zip(full.T, block.T, strict=True):  # Faster than all at once.
            column[self.support] = values
        return full


def _weighted(V: WithGeometry, weight: Weight) -> L2:
    """Assemble the result of `L2.of`. It keeps the unknowns whose rows are not zero."""
    if is_point_space(V):
        return L2.plain(V)
    matrix = assemble_matrix(weight.mass_form(V))
    if not weight:
        return L2(matrix, V.comm)
    starts, _, values = matrix.getValuesCSR()
    touched = np.diff(np.searchsorted(np.flatnonzero(values), starts)) > 0
    if any(factor.ufl_shape for factor in weight.factors):
        touched[:] = True  # A matrix weight may have a zero row whose column is not zero.
    return L2(matrix, V.comm, touched, real=not any_rank(V.comm, values.imag.any()))


def lagrange_degree(V: WithGeometry) -> int:
    """Return the highest degree whose polynomials all parts of V contain, but at least 1."""
    return max(min(int(np.min(part.ufl_element().embedded_subdegree)) for part in V.subspaces), 1)


def node_spacing(V: WithGeometry, region: Weight = ONE) -> float:
    """Return the typical distance between V's nodes: a region's mean cell size over the degree."""
    mesh = mesh_of(V)
    test = fd.conj(fd.TestFunction(fd.FunctionSpace(mesh, "DG", 0)))
    volumes, inside = (
        fd.assemble(w.times(test) * w.measure(mesh, None)).dat.data_ro.real for w in (ONE, region)
    )
    # A cell's size is the side of the cube that it fills, or that d! such simplices fill.
    dimension = mesh.topological_dimension
    cubes = volumes * (math.factorial(dimension) if mesh.ufl_cell().is_simplex else 1)
    sizes = cubes ** (1 / dimension)
    shares = inside / volumes * sizes**dimension
    size = mesh.comm.allreduce(shares @ sizes) / mesh.comm.allreduce(shares.sum())
    return float(size / lagrange_degree(V))
