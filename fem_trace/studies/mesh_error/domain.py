"""The domain of the PDE, and the user's operator on any discretization of it.

A mesh from a .geo file stands for that file's geometry, so its cells are curved to a higher order
as the degree rises. Any other mesh is the domain itself.
"""

from __future__ import annotations

from functools import cached_property
from itertools import combinations

import firedrake as fd
import numpy as np

from fem_trace.core.errors import InputError
from fem_trace.core.quasimatrix import Array
from fem_trace.core.resolution import resolution_checks
from fem_trace.meshes.geo.true_shape import true_coordinates
from fem_trace.meshes.msh.element_types import MAX_ORDER
from fem_trace.meshes.refinement.cell_table import CellTable, reference_corners, values_at_corners
from fem_trace.meshes.refinement.refined_mesh import Refinement
from fem_trace.operators.base import Operator, outline_of
from fem_trace.plans.solve_links import Rational
from fem_trace.runtime import memory
from fem_trace.solvers.settings import is_direct
from fem_trace.solvers.sizing import FactorSize
from fem_trace.spaces.cells import owned_cells
from fem_trace.spaces.l2 import diameter, is_point_space, mesh_of
from fem_trace.spaces.scalar_type import SCALAR
from fem_trace.spaces.transfer import Transfer, changed_degree, degree_of, on_mesh

_SAME_SHAPE = 1e-12  # Coordinates that differ by less, over the mesh's diameter, are the same.
# The memory of a level, besides any factor, for each entry of each cell's matrix. It allows for six
# assembled matrices, with their indices.
_MATRIX_BYTES = 6 * (SCALAR.itemsize + 4)
_ROW_ENTRIES = {1: 4, 2: 12, 3: 28}  # In a row of the matrix of quadratic elements, by dimension.
_MAX_IN_CELL = 400  # A kernel keeps a cell's matrix on the stack, which a larger one can overflow.
_MAX_DRAWN_CELLS = 200_000


class Domain:
    """The spaces and the mesh of a user's operator. All its methods are collective.

    Attributes
    ----------
    spaces : list of FunctionSpace
        The spaces of fields that the operator passes through.
    V : FunctionSpace
        The largest of them.
    from_geo_file : bool
        Whether the domain is the geometry of a .geo file, and not the mesh itself.
    """

    def __init__(self, F: Operator, follow_geo_file: bool = True) -> None:
        with resolution_checks(False):
            links = list(outline_of(F).leaves())
        problems = [link.origin.problem for link in links if isinstance(link, Rational)]
        self._factorizes = any(is_direct(problem.given_parameters()) for problem in problems)
        spaces = dict.fromkeys(V for link in links for V in (link.domain, link.codomain))
        self.spaces = [V for V in spaces if not is_point_space(V)]
        if not self.spaces:
            raise InputError(
                "This operator acts on values at points alone, so it has no mesh whose error "
                "could be estimated. Take its plain trace."
            )
        self.V = max(self.spaces, key=lambda V: V.dim())
        self.mesh = mesh_of(self.V)
        true = true_coordinates(self.mesh) if follow_geo_file else None
        self.from_geo_file = true is not None
        is_better = true is not None and _distance(true, self.mesh.coordinates) > _SAME_SHAPE
        self._true = true if is_better else None

    @property
    def name(self) -> str:
        """The domain in the words of a printed result."""
        return "the geometry of the .geo file" if self.from_geo_file else "the mesh's own shape"

    @property
    def has_lower_degree(self) -> bool:
        """Whether every part of every space can lose a degree and still hold linear functions."""
        parts = [part for V in self.spaces for part in V.subspaces]
        return min(map(degree_of, parts)) > 1 and self.has_degree(-1)

    @staticmethod
    def cells(mesh: fd.MeshGeometry) -> int:
        """Count the cells of a mesh on all ranks."""
        return mesh.comm.allreduce(int(owned_cells(mesh)))

    def size(self, added: int, growth: float) -> tuple[float, str | None]:
        """Forecast the unknowns with `added` degrees and `growth` times the cells.

        Also return a clause for a message if that space would not fit in memory, and else None.
        """
        V = changed_degree(self.V, added) if added else self.V
        assert V is not None
        unknowns, dimension = growth * V.dim(), self.mesh.topological_dimension
        in_cell = sum(
            part.finat_element.space_dimension() * part.block_size for part in V.subspaces
        )
        if added > 0 and in_cell > _MAX_IN_CELL:
            return unknowns, f"would have {in_cell} on each cell, which is too many for a kernel"
        needed = _MATRIX_BYTES * growth * self.cells(self.mesh) * in_cell**2
        if self._factorizes:
            # A factor's size depends on the unknowns and hardly on the degree.
            stored = _ROW_ENTRIES[dimension] * V.value_size * unknowns
            needed += FactorSize.by_dissection(unknowns, stored, dimension).bytes
        # All memory and not the free memory, so that a run does not depend on the machine's load.
        room = V.comm.size * memory.bytes_per_rank(V.comm, free=False, crowded=True)
        shortage = f"would need about {needed / 2**30:.3g} GiB of the {room / 2**30:.3g} GiB here"
        return unknowns, shortage if needed > room else None

    @cached_property
    def geometric_error(self) -> float:
        """The relative error that remains because the true shape is itself a polynomial map.

        It is taken as the distance to the map of one order less, over the mesh's diameter.
        """
        if self._true is None:
            return 0.0
        return _distance(self._true, _of_order(self._true, MAX_ORDER - 1))

    def has_degree(self, added: int) -> bool:
        """Tell whether every space has an element of `added` degrees more."""
        return all(changed_degree(V, added) is not None for V in self.spaces)

    @cached_property
    def unrefined(self) -> Refinement | None:
        """The refinement that splits no cell, or None if the mesh cannot be refined."""
        mesh = self.mesh
        is_oriented = hasattr(mesh, "_cell_orientations") and mesh._cell_orientations is not None  # noqa: SLF001
        if mesh.extruded or is_oriented or any(mesh_of(V) is not mesh for V in self.spaces):
            return None
        table = CellTable(mesh)
        return Refinement(table) if table.has_distinct_edges else None

    def transfer(self, added: int, refinement: Refinement | None = None) -> Transfer:
        """Return the transfer to `added` more degrees, on a refined mesh or on the given cells."""
        mesh, coordinates = self.mesh, self.mesh.coordinates
        follows_geo_file = self._true is not None and (added > 0 or refinement is not None)
        if follows_geo_file:
            coordinates = self._true
        if refinement:
            coordinates = refinement.copy(coordinates)
        if follows_geo_file:
            order = max(degree_of(mesh.coordinates.function_space()), 2) + max(added, 0)
            coordinates = _of_order(coordinates, order)
        if coordinates is not mesh.coordinates:
            mesh = fd.Mesh(coordinates, comm=mesh.comm)
        return Transfer(self.V, added, mesh, refinement)


def _of_order(coordinates: fd.Function, order: int) -> fd.Function:
    """Interpolate coordinates to a lower order, at Gauss–Lobatto points.

    Those points keep the area of a curved cell far better than the equidistant ones of Gmsh do.
    """
    V = coordinates.function_space()
    if order >= degree_of(V):
        return coordinates
    # The nodes of a periodic mesh's discontinuous coordinates must stay on the cells' boundaries.
    variant = "spectral" if V.ufl_element().sobolev_space <= fd.H1 else "gll"
    element = V.ufl_element().reconstruct(degree=order, variant=variant)
    return fd.Function(fd.FunctionSpace(V.mesh(), element)).interpolate(coordinates)


def _distance(true: fd.Function, given: fd.Function) -> float:
    """Return the greatest gap of two coordinate fields on the same cells, over the diameter."""
    V = true.function_space()
    same = fd.Function(V).interpolate(on_mesh(given, V.mesh()))
    gap = np.abs(same.dat.data_ro - true.dat.data_ro).max(initial=0)
    return float(V.comm.allreduce(gap, op=max) / diameter(V.mesh()))


def mesh_edges(mesh: fd.MeshGeometry) -> Array | None:
    """Gather the ends of all edges for a picture, or return None if the mesh is not one to draw."""
    if mesh.extruded or Domain.cells(mesh) > _MAX_DRAWN_CELLS:
        return None
    cell = mesh.ufl_cell()
    corners = reference_corners(cell.topological_dimension, cell.is_simplex)
    pairs = [
        (a, b)
        for a, b in combinations(range(len(corners)), 2)
        if cell.is_simplex or np.abs(corners[a] - corners[b]).sum() == 1
    ]
    ends = values_at_corners(mesh.coordinates)[: mesh.cell_set.size, np.array(pairs)]
    return np.concatenate(mesh.comm.allgather(ends.reshape(-1, 2, mesh.geometric_dimension)))
