"""Look up the tags of a mesh's physical groups by their names.

Firedrake keeps only a group's integer tag. So each group's dimension, tag and name are stored in
the name of an empty DMPlex label. Labels follow a mesh through distribution, refinement and a
change of coordinates, so the groups' names do too.
"""

import unicodedata
from collections.abc import Iterable, Sequence
from numbers import Integral
from typing import NamedTuple
from urllib.parse import quote, unquote

from firedrake import MeshGeometry
from firedrake.petsc import PETSc

from fem_trace.core.errors import InputError, InputTypeError

CELL_LABEL = "Cell Sets"
FACET_LABEL = "Face Sets"
_FACET_KINDS = ("interior_facets", "exterior_facets")  # The labels that Firedrake gives facets.
_NAME_PREFIX = "gmsh_group:"


class Group(NamedTuple):
    """A named physical group."""

    dim: int
    tag: int
    name: str


def attach_names(plex: PETSc.DMPlex, groups: Iterable[Group]) -> None:
    """Record group names on a DMPlex. Every rank must give the same ones."""
    for dim, tag, name in groups:
        plex.createLabel(f"{_NAME_PREFIX}{dim}:{tag}:{quote(name, safe='')}")


def mesh_tags(mesh: MeshGeometry, *names: str) -> tuple[int, ...]:
    """Look up the integer tags of named Gmsh groups, for `dx`, `ds` and `DirichletBC`.

    Every rank of the mesh must make the call.

    Parameters
    ----------
    mesh
        A mesh from `read_mesh`, or one derived from it, such as a level of a `MeshHierarchy`.
    *names
        Names of groups of cells, or of groups of facets.

    Returns
    -------
    tuple of int
        The tags in the order of `names`, each once.

    Raises
    ------
    TraceError
        If a name is unknown or its group is empty, or if cell and facet groups are mixed.

    Examples
    --------
    >>> mesh = read_mesh("meshes/disk.msh")
    >>> mesh_tags(mesh, "dielectric", "air")
    (1, 2)
    """
    wanted = flatten(names)
    if not wanted or not all(isinstance(name, str) for name in wanted):
        raise InputTypeError(f"mesh_tags takes a mesh and one or more group names, not {names!r}.")
    catalogue = _Catalogue(mesh)
    found = [catalogue.find(str(name)) for name in wanted]
    groups = [group for matches in found for group in matches]
    if len({group.dim for group in groups}) > 1:
        # Gmsh numbers each dimension apart, so such tags would select the wrong entities.
        raise InputError(
            f"{', '.join(map(repr, wanted))} would mix groups of cells and of facets. Ask for one "
            f"kind at a time, or use the integer tags. {catalogue.describe()}"
        )
    return tuple(dict.fromkeys(group.tag for group in groups))


def cell_tags(mesh: MeshGeometry, tag: object) -> tuple[int, ...]:
    """Turn a tag, a group name or a list of those into tags that some cell has.

    Collective. Each tag is returned once, but groups may share cells, and `dx` over
    several tags then counts those cells more than once.
    """
    return _tags(mesh, tag, "cell", "facet")


def facet_tags(mesh: MeshGeometry, tag: object) -> tuple[int, ...]:
    """Turn a tag, a group name or a list of those into tags that some facet has. Collective."""
    return _tags(mesh, tag, "facet", "cell")


def inner_and_outer(mesh: MeshGeometry, tags: Sequence[int]) -> list[tuple[int, ...]]:
    """Return those of some facet tags that are in use inside a mesh, and those on its boundary.

    Firedrake warns of an integral over a tag that has no facet of the integral's kind. Collective.
    """
    plex, found = mesh.topology_dm, set()
    facets = range(*plex.getHeightStratum(1))  # A label may mark their vertices too.
    for tag in set(tags) & set(tags_in_use(plex, FACET_LABEL)):
        for point in plex.getStratumIS(FACET_LABEL, tag).indices.tolist():
            for kind in _FACET_KINDS:
                if point in facets and plex.getLabelValue(kind, point) == 1:
                    found.add((kind, tag))
    found = set().union(*mesh.comm.allgather(found))
    return [tuple(tag for tag in tags if (kind, tag) in found) for kind in _FACET_KINDS]


def _tags(mesh: MeshGeometry, tag: object, kind: str, other_kind: str) -> tuple[int, ...]:
    """Do the work of `cell_tags` or of `facet_tags`, for the `kind` "cell" or "facet"."""
    wanted = flatten([tag])
    if not wanted:
        raise InputError(f"The list of {kind} tags is empty. Give at least one tag or group name.")
    catalogue = _Catalogue(mesh)
    dim = catalogue.dim - (kind == "facet")
    tags: list[int] = []
    for item in wanted:
        if isinstance(item, str):
            found = [group.tag for group in catalogue.find(item) if group.dim == dim]
            if not found:
                raise InputError(
                    f"{item!r} is a group of {other_kind}s, not of {kind}s. {catalogue.describe()}"
                )
            tags += found
        elif isinstance(item, Integral) and not isinstance(item, bool):
            if item not in catalogue.tags[dim]:
                raise InputError(f"The mesh has no {kind} with tag {item}. {catalogue.describe()}")
            tags.append(int(item))
        else:
            raise InputTypeError(f"A {kind} tag is an integer or a group name, not {item!r}.")
    return tuple(dict.fromkeys(tags))


class _Catalogue:
    """The named groups of a mesh and the tags in use on any rank. Building one is collective."""

    def __init__(self, mesh: MeshGeometry) -> None:
        if not isinstance(mesh, MeshGeometry):
            raise InputTypeError(f"Expected a Firedrake mesh, not {type(mesh).__name__}.")
        plex = mesh.topology_dm
        self.dim: int = plex.getDimension()
        self.groups = sorted(attached_names(plex))
        local = tags_in_use(plex, CELL_LABEL), tags_in_use(plex, FACET_LABEL)
        cells, facets = zip(*mesh.comm.allgather(local), strict=True)
        self.tags: dict[int, set[int]] = {  # By the dimension of the entities that they mark.
            self.dim: set().union(*cells),
            self.dim - 1: set().union(*facets),
        }

    def find(self, name: str) -> list[Group]:
        """Return the cell and facet groups that have a name and are not empty, or raise."""
        named = [group for group in self.groups if _canonical(group.name) == _canonical(name)]
        if not named:
            raise InputError(f"The mesh has no group named {name!r}. {self.describe()}")
        usable = [group for group in named if group.dim in self.tags]
        if not usable:
            raise InputError(
                f"The group {name!r} has dimension {named[0].dim}, so it holds neither cells nor "
                f"facets of this {self.dim}D mesh. {self.describe()}"
            )
        filled = [group for group in usable if group.tag in self.tags[group.dim]]
        if not filled:
            raise InputError(
                f"The group {name!r} is named in the file, but no cell or facet belongs to it. "
                "With 'Save all elements' (Mesh.SaveAll), format 2.2 loses all groups: turn that "
                f"off, or save in format 4.1. {self.describe()}"
            )
        return filled

    def describe(self) -> str:
        """List the tags in use, with their names."""
        return f"Cell tags: {self._listing(self.dim)}. Facet tags: {self._listing(self.dim - 1)}."

    def _listing(self, dim: int) -> str:
        names = {group.tag: f" ({group.name!r})" for group in self.groups if group.dim == dim}
        return ", ".join(f"{tag}{names.get(tag, '')}" for tag in sorted(self.tags[dim])) or "none"


def attached_names(plex: PETSc.DMPlex) -> Iterable[Group]:
    """Yield the groups that `attach_names` recorded on a DMPlex."""
    for index in range(plex.getNumLabels()):
        title = plex.getLabelName(index)
        if title.startswith(_NAME_PREFIX):
            _, dim, tag, name = title.split(":")
            yield Group(int(dim), int(tag), unquote(name))


def tags_in_use(plex: PETSc.DMPlex, label: str) -> list[int]:
    """Return the values of a label, such as `CELL_LABEL`, that mark some entity on this rank."""
    if not plex.hasLabel(label):
        return []
    values = plex.getLabelIdIS(label)
    tags = [tag for tag in values.getIndices().tolist() if plex.getStratumSize(label, tag)]
    values.destroy()
    return tags


def _canonical(name: str) -> str:
    """Unify the two spellings that Unicode has for an accented letter."""
    return unicodedata.normalize("NFC", name)


def flatten(items: Iterable[object]) -> list[object]:
    """Return the items of nested lists and tuples as one flat list."""
    flat: list[object] = []
    for item in items:
        flat += flatten(item) if isinstance(item, list | tuple) else [item]
    return flat
