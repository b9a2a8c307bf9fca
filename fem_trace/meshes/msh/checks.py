"""Check that a file holds a whole mesh, and that Firedrake can use that mesh.

`check_completeness` looks for signs that the file holds only a part of the intended domain.
`check_validity` looks for defects that would crash Firedrake or silently change an answer. Both
raise `InputError` for a certain fault, and return the text of a warning for a likely one.
"""

import re
from pathlib import Path

import numpy as np

from fem_trace.core.errors import InputError, option
from fem_trace.meshes.msh.contents import Contents
from fem_trace.meshes.msh.curved import lattice, shape_gradients
from fem_trace.meshes.msh.element_types import ElementType
from fem_trace.meshes.msh.search import PointSearch, format_point
from fem_trace.meshes.msh.selection import ENTITY, SerialMesh, row_classes, select_mesh

_ONE_FILE = "Save the whole mesh in one file, with Mesh.PartitionSplitMeshFiles = 0."
_ROUNDING = 1e-12  # A length counts as zero below this fraction of the lengths around it.
# A cell is tangled if its Jacobian determinant at a node, divided by that at its centre, is below
# -_TANGLED. The margin lets a determinant of zero pass, as at a corner with a straight angle.
_TANGLED = 1e-6
_NODES_AT_ONCE = 10**6  # Jacobians are computed in batches of this size, to bound the memory.


def check_completeness(
    mesh: SerialMesh, contents: Contents, appended: list[Contents], file: Path, dim: int | None
) -> list[str]:
    """Refuse a file that holds only a part of a mesh, and return warnings if it may.

    `contents` is the file's first mesh, `appended` lists any further ones, and `dim` is the
    dimension that the user asked for.
    """
    warnings = _check_partitions(mesh, contents, file) + _check_appended(mesh, appended)
    if dim is None:
        warnings += _check_boundary_only(mesh, contents)
    return warnings


def _check_partitions(mesh: SerialMesh, contents: Contents, file: Path) -> list[str]:
    """Refuse one piece of a mesh that was saved as a file for each partition, or warn of it."""
    dim = mesh.type.shape.dim
    if len(contents.owners.get(dim, ())) != 1:
        return []
    (owner,) = contents.owners[dim]
    if contents.partitions:
        other_tags = [
            contents.entities[entity]
            for entity, owners in contents.entity_owners.items()
            if entity[0] == dim and owner not in owners
        ]
        # Gmsh may save only the physical groups. The file is then whole if no group has cells
        # in another partition.
        only_groups = all(block.tags for block in contents.blocks)
        if contents.partitions == 1 or (only_groups and other_tags and not any(other_tags)):
            return []
    elif owner == 1 and not re.search("_0*1$", file.stem):
        # Format 2 does not say how many partitions there are. Gmsh names the first piece *_1.
        return [f"all cells are in partition 1, so it may be one piece of several. {_ONE_FILE}"]
    raise InputError(f"it holds only partition {owner} of a mesh that is split up. {_ONE_FILE}")


def _check_appended(mesh: SerialMesh, appended: list[Contents]) -> list[str]:
    """Refuse a file with several different meshes, or warn if the others only carry views."""
    others = [contents for contents in appended if not _is_copy(mesh, contents)]
    if not all(contents.has_view for contents in others):
        raise InputError("it holds several different meshes. Save each in a file of its own.")
    if not others:
        return []
    return [
        "an appended view lies on another mesh, and only the first mesh is read. Save the one "
        "that is meant in a file of its own."
    ]


def _is_copy(mesh: SerialMesh, contents: Contents) -> bool:
    """Return whether `contents` has as many cells as `mesh`, and the same coordinates."""
    try:
        other = select_mesh(contents, mesh.type.shape.dim)
    except InputError:
        return False
    if (other.corners.shape, other.points.shape) != (mesh.corners.shape, mesh.points.shape):
        return False
    distance = abs(np.sort(other.points, axis=0) - np.sort(mesh.points, axis=0)).max()
    return bool(distance <= _ROUNDING * abs(mesh.points).max())


def _check_boundary_only(mesh: SerialMesh, contents: Contents) -> list[str]:
    """Warn if a curve or a surface may be just the boundary of a region that Gmsh did not save.

    Only format 2 needs this guess. Format 4.1 declares the missing region, and `select_mesh`
    refuses the file.
    """
    shape = mesh.type.shape
    # The tag 0 does not count here, as other programs write it for "no group".
    grouped = any(mesh.cells.tagged) or contents.groups
    if contents.entities or not grouped or mesh.points.shape[1] == shape.dim:
        return []
    closed = np.bincount(row_classes(mesh.sides)).min() > 1
    if mesh.facets.tagged and not closed:
        return []  # An open curve or surface with tagged facets was meant as the domain.
    held, region = ENTITY[shape.dim], ENTITY[shape.dim + 1]
    return [
        f"there is only a {held}, which may be the boundary of a {region} that was not saved: "
        "once there is any physical group, Gmsh saves only their elements. Add a Physical "
        f"{region.title()}, or if the {held} is meant, pass {option('dim', shape.dim)}."
    ]


def check_validity(mesh: SerialMesh) -> list[str]:
    """Refuse a mesh that Firedrake cannot use, and return warnings about a suspect one."""
    _check_connections(mesh)
    _check_volumes(mesh)
    return check_tangling(mesh) + _check_duplicate_vertices(mesh)


def _check_connections(mesh: SerialMesh) -> None:
    """Refuse a mesh in which more than two cells share a facet."""
    sides = row_classes(mesh.sides)
    branching = (np.bincount(sides)[sides] > 2).reshape(len(mesh.corners), -1).any(axis=1)
    if branching.any():
        raise InputError(
            f"more than two cells share a facet near {_locate(mesh, branching)}, so the domain "
            "overlaps itself or branches. Cut holes out of the region around them, or split "
            "overlapping regions with BooleanFragments."
        )


def _check_volumes(mesh: SerialMesh) -> None:
    """Refuse a mesh with a flat cell, whose Jacobian is singular at every corner."""
    shape = mesh.type.shape
    # A straight simplex has the same Jacobian everywhere.
    points = np.array(shape.vertices[:1] if shape.is_simplex else shape.vertices)
    jacobians = shape_gradients(ElementType(shape), points) @ mesh.points[mesh.corners][:, None]
    singular_values = np.linalg.svd(jacobians, compute_uv=False)
    flat = np.asarray((singular_values[..., -1] <= _ROUNDING * singular_values[..., 0]).all(axis=1))
    if flat.any():
        raise InputError(
            f"{flat.sum()} cells have no volume, the first near {_locate(mesh, flat)}. Remove "
            "duplicate points (Coherence) and mesh again."
        )


def check_tangling(mesh: SerialMesh) -> list[str]:
    """Warn of cells whose orientation at some node is opposite to that at their centre."""
    kind, shape = mesh.type, mesh.type.shape
    if kind.order == 1 and shape.is_simplex:
        return []
    points = np.vstack([np.mean(shape.vertices, axis=0), lattice(shape, kind.order) / kind.order])
    weights, found = shape_gradients(kind, points), []
    batches = 1 + len(mesh.corners) * len(points) // _NODES_AT_ONCE
    for cells in np.array_split(mesh.cells.nodes, batches):
        nodes = mesh.points[cells] - mesh.points[cells[:, :1]]
        jacobians = np.einsum("pdn,cna->cpda", weights, nodes, optimize=True)
        # The product with the centre's Jacobian is square, even for a surface in space.
        determinants = np.linalg.det(jacobians @ jacobians[:, :1].swapaxes(-1, -2))
        found.append((determinants < -_TANGLED * determinants[:, :1]).any(axis=1))
    tangled = np.concatenate(found)
    if not tangled.any():
        return []
    remedy = "Mesh.HighOrderOptimize = 2" if kind.order > 1 else "convex ones"
    return [
        f"{tangled.sum()} cells are tangled, the first near {_locate(mesh, tangled)}, and "
        f"integrals over them are wrong. Use smaller cells there, or {remedy}."
    ]


def _check_duplicate_vertices(mesh: SerialMesh) -> list[str]:
    """Warn of distinct vertices at one place, where regions touch without being joined."""
    vertices = mesh.points[np.unique(mesh.corners)]
    pairs = PointSearch(vertices).pairs(_ROUNDING)
    if not len(pairs):
        return []
    place = format_point(vertices[pairs[0, 0]])
    return [
        f"{len(pairs)} pairs of vertices coincide, one at {place}, and the cells are not joined "
        "there. Unless a crack is meant, join the regions with BooleanFragments or Coherence."
    ]


def _locate(mesh: SerialMesh, cells: np.ndarray) -> str:
    """Format the centre of the first cell that a boolean mask marks, for a message."""
    return format_point(mesh.points[mesh.corners[cells.argmax()]].mean(axis=0))
