"""Signs that the mesh in a file is not the whole domain that was meant."""

import re
from pathlib import Path

import numpy as np

from fem_trace.core.errors import InputError
from fem_trace.meshes.contents import Contents
from fem_trace.meshes.selection import ENTITY, Selection, row_classes, select_mesh

_ONE_FILE = "Save the whole mesh in one file, with Mesh.PartitionSplitMeshFiles = 0."


def inspect_wholeness(
    mesh: Selection, contents: Contents, appended: list[Contents], file: Path, dim: int | None
) -> list[str]:
    """Refuse a mesh that is only a part, and describe the doubt if it may be."""
    doubts = _single_partition(mesh, contents, file) + _other_meshes(mesh, appended)
    return doubts if dim else doubts + _boundary_only(mesh, contents)


def _single_partition(mesh: Selection, contents: Contents, file: Path) -> list[str]:
    dim = mesh.type.shape.dim
    if len(contents.owners.get(dim, ())) != 1:
        return []
    (owner,) = contents.owners[dim]
    if contents.partitions:
        others = [
            contents.entities[entity]
            for entity, owners in contents.entity_owners.items()
            if entity[0] == dim and owner not in owners
        ]
        # The other partitions may lie in regions that no group has, and that are not saved.
        only_groups = all(block.tags for block in contents.blocks)
        if contents.partitions == 1 or (only_groups and others and not any(others)):
            return []
    elif owner == 1 and not re.search("_0*1$", file.stem):
        # Format 2 does not say how many partitions there are.
        return [f"all cells are in partition 1, so it may be one piece of several. {_ONE_FILE}"]
    raise InputError(f"it holds only partition {owner} of a mesh that is split up. {_ONE_FILE}")


def _other_meshes(mesh: Selection, appended: list[Contents]) -> list[str]:
    others = [contents for contents in appended if not _is_copy(mesh, contents)]
    if not all(contents.has_view for contents in others):
        raise InputError("it holds several different meshes. Save each in a file of its own.")
    if not others:
        return []
    return [
        "an appended view lies on another mesh, and only the first mesh is read. Save the one "
        "that is meant in a file of its own."
    ]


def _is_copy(mesh: Selection, contents: Contents) -> bool:
    try:
        other = select_mesh(contents, mesh.type.shape.dim)
    except InputError:
        return False
    if (other.corners.shape, other.points.shape) != (mesh.corners.shape, mesh.points.shape):
        return False
    distance = abs(np.sort(other.points, axis=0) - np.sort(mesh.points, axis=0)).max()
    return bool(distance <= 1e-12 * abs(mesh.points).max())


def _boundary_only(mesh: Selection, contents: Contents) -> list[str]:
    """Format 2 does not declare the regions that it leaves out, as `Contents.entities` would."""
    shape = mesh.type.shape
    grouped = any(mesh.cells.tagged) or contents.groups  # Other programs write the tag 0 for none.
    if contents.entities or not grouped or mesh.points.shape[1] == shape.dim:
        return []
    closed = np.bincount(row_classes(mesh.sides)).min() > 1
    if mesh.facets.tagged and not closed:
        return []  # A boundary with groups of its own was meant as a domain.
    held, region = ENTITY[shape.dim], ENTITY[shape.dim + 1]
    return [
        f"there is only a {held}, which may be the boundary of a {region} that was not saved: "
        "once there is any physical group, Gmsh saves only their elements. Add a Physical "
        f"{region.title()}, or if the {held} is meant, pass dim={shape.dim}."
    ]
