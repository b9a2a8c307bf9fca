"""The domain of the PDE, and the user's operator on any discretization of it.

A mesh from a .geo file stands for that file's geometry, so its cells are curved to a higher order
as the degree rises. Any other mesh is the domain itself.
"""

from __future__ import annotations

from functools import cached_property

import firedrake as fd
import numpy as np

from fem_trace.core.errors import InputError
from fem_trace.core.resolution import resolution_checks
from fem_trace.meshes.geo.true_shape import true_coordinates
from fem_trace.meshes.refinement.cell_table import CellTable
from fem_trace.meshes.refinement.refined_mesh import Refinement
from fem_trace.operators.base import Operator, plan_of
from fem_trace.runtime.collective import any_rank
from fem_trace.spaces.l2 import diameter, is_point_space, mesh_of
from fem_trace.spaces.transfer import Transfer, changed_degree, degree_of, on_mesh

_SAME_SHAPE = 1e-12  # Coordinates that differ by less, over the mesh's diameter, are the same.


class Domain:
    """The spaces and the mesh of a user's operator. All its methods are collective.

    Attributes
    ----------
    spaces : list of FunctionSpace
        The spaces of fields that the operator passes through.
    V : FunctionSpace
        The largest of them.
    from_script : bool
        Whether the domain is the geometry of a .geo file, and not the mesh itself.
    """

    def __init__(self, F: Operator, follow_script: bool = True) -> None:
        with resolution_checks(False):
            links = plan_of(F).leaves()
        spaces = dict.fromkeys(V for link in links for V in (link.domain, link.codomain))
        self.spaces = [V for V in spaces if not is_point_space(V)]
        if not self.spaces:
            raise InputError(
                "This operator acts on values at points alone, so it has no mesh whose error "
                "could be estimated. Take its plain trace."
            )
        self.V = max(self.spaces, key=lambda V: V.dim())
        self.mesh = mesh_of(self.V)
        true = true_coordinates(self.mesh) if follow_script else None
        self.from_script = true is not None
        self._true = true if true is not None and _differ(true, self.mesh.coordinates) else None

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
        follows_script = self._true is not None and (added > 0 or refinement is not None)
        if follows_script:
            coordinates = self._true
        if refinement:
            coordinates = refinement.copy(coordinates)
        if follows_script:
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


def _differ(true: fd.Function, given: fd.Function) -> bool:
    """Tell whether two coordinate fields on the same cells describe different shapes."""
    V = true.function_space()
    same = fd.Function(V).interpolate(on_mesh(given, V.mesh()))
    gaps = np.abs(same.dat.data_ro - true.dat.data_ro)
    return any_rank(V.comm, (gaps > _SAME_SHAPE * diameter(V.mesh())).any())
