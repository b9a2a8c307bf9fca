"""The public function `read_mesh`, which takes a Gmsh file through every step to a Firedrake mesh.

Rank 0 alone parses and checks the file. It then broadcasts either a summary or its exception, so
that all ranks build the mesh together or all raise the same error.
"""

import math
import os
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from numbers import Integral, Real
from pathlib import Path
from typing import NamedTuple

import numpy as np
from firedrake import COMM_WORLD, Mesh, MeshGeometry
from mpi4py import MPI

from fem_trace.core.errors import InputError, InputTypeError, option, option_name, python_only, warn
from fem_trace.meshes.geo.meshing import MeshingOptions, is_script, mesh_script
from fem_trace.meshes.geo.true_shape import remember_script
from fem_trace.meshes.msh.checks import check_completeness, check_validity
from fem_trace.meshes.msh.contents import parse_contents
from fem_trace.meshes.msh.curved import curved_coordinates
from fem_trace.meshes.msh.element_types import MAX_ORDER
from fem_trace.meshes.msh.periodic import glued_topology, glued_vertices, localize_coordinates
from fem_trace.meshes.msh.plex import TagSets, read_clean_copy, write_clean_copy
from fem_trace.meshes.msh.sections import split_meshes
from fem_trace.meshes.msh.selection import SerialMesh, select_mesh
from fem_trace.meshes.tags import Group, attach_names
from fem_trace.runtime.taping import untaped


class _Summary(NamedTuple):
    """What rank 0 broadcasts about the file, so that all ranks can build the mesh."""

    clean_copy: Path  # The straight-sided mesh, written for PETSc's reader.
    geometric_dimension: int
    order: int  # The polynomial degree of the cells' geometry.
    tag_sets: TagSets
    groups: list[Group]
    warnings: list[str]
    script: tuple[Path, MeshingOptions] | None  # The file and its options, if it is a .geo file.


@untaped()
def read_mesh(
    path: str | os.PathLike[str],
    comm: MPI.Comm = COMM_WORLD,
    *,
    dim: int | None = None,
    size_factor: float = 1.0,
    refine: int = 0,
    order: int | None = None,
    periodic: bool | None = None,
) -> MeshGeometry:
    """Read a Gmsh mesh, with its curved cells and the names of its physical groups.

    Parameters
    ----------
    path
        A .msh file of format 2.2 or 4.1, text or binary, or a .geo file. A .geo file is a
        script that Gmsh runs, and can run other programs: read only those that you trust.
        It needs the package gmsh, which a .msh file does not.
    comm
        The ranks that share the mesh. All must make the call; only rank 0 opens the file.
    dim
        The dimension of the cells. By default the highest that the file declares.
    size_factor
        For a .geo file, a factor on every cell size.
    refine
        For a .geo file, how often to halve every edge. New nodes lie on the true geometry.
    order
        For a .geo file, 1 for straight cells or 2 to 5 for curved ones. By default the file's.
    periodic
        True glues the boundaries that Gmsh's ``Periodic`` pairs by a translation. False leaves
        them apart, and so does the default, with a warning.

    Returns
    -------
    firedrake.MeshGeometry
        The mesh. Its cell and facet tags are the physical groups: see `mesh_tags`.

    Raises
    ------
    TraceError
        If the file is missing or damaged, mixes cell types, lacks cells of dimension `dim` or is
        one piece of a partitioned mesh, or if a .geo file would give over 20 million cells
        or gmsh cannot be imported for it.

    Warns
    -----
    TraceWarning
        If cells are tangled, regions touch without sharing their vertices, the file may hold
        only the boundary of its domain, or it has periodic boundaries and `periodic` is not given.

    Examples
    --------
    >>> mesh = read_mesh("meshes/disk.msh")
    >>> polygons = [read_mesh("meshes/disk.geo", refine=i, order=1) for i in range(3)]
    """
    if not isinstance(comm, MPI.Intracomm) or comm == MPI.COMM_NULL:
        raise InputTypeError(f"comm must be an mpi4py communicator, not {comm!r}.")
    serial: SerialMesh | None = None  # Only rank 0 gets this mesh and its `glued` vertices.
    glued = None
    outcome: _Summary | Exception | None = None
    with ExitStack() as cleanup:
        if comm.rank == 0:
            try:
                file, options = _as_path(path), _checked_options(dim, size_factor, refine, order)
                if not isinstance(periodic, bool | None):
                    raise InputTypeError(f"periodic must be True or False, not {periodic!r}.")
                scratch = cleanup.enter_context(tempfile.TemporaryDirectory(prefix="fem_trace-"))
                with _errors_naming(file):
                    serial, glued, outcome = _prepare(file, options, periodic, Path(scratch))
            except Exception as error:  # Whatever it is, the other ranks must not wait.
                outcome = error
        summary = comm.bcast(outcome)
        if isinstance(outcome, Exception):
            raise outcome  # Rank 0 has the original, with its traceback.
        if isinstance(summary, Exception):
            raise summary
        plex = read_clean_copy(
            summary.clean_copy, summary.geometric_dimension, summary.tag_sets, comm
        )

    if periodic:
        localize_coordinates(plex, serial, glued)
    for warning in summary.warnings:
        warn(f"In the mesh '{path}', {warning}")
    attach_names(plex, summary.groups)
    mesh = straight = Mesh(plex, comm=comm)
    if summary.order > 1:
        mesh = Mesh(curved_coordinates(straight, summary.order, serial), comm=comm)
    if summary.script:
        remember_script(mesh, straight, *summary.script)
    return mesh


def _prepare(
    file: Path, options: MeshingOptions, periodic: bool | None, scratch: Path
) -> tuple[SerialMesh, np.ndarray | None, _Summary]:
    """Parse and check a file on rank 0, and write a clean copy for PETSc into `scratch`.

    Return the mesh, the result of `glued_vertices` if `periodic` is true, and the summary.
    """
    data, warnings = _msh_bytes(file, options, scratch)
    sections = split_meshes(data)
    contents, *appended = map(parse_contents, sections)
    mesh = select_mesh(contents, options.dim)
    warnings += check_completeness(mesh, contents, appended, file, options.dim)
    warnings += check_validity(mesh)
    if mesh.periodic and periodic is None:
        keep_apart = python_only(", or periodic=False if they are meant to stay apart")
        warnings.append(
            "the boundaries that Gmsh's Periodic pairs stay ordinary boundaries. Pass "
            f"{option('periodic', True)} to glue them{keep_apart}."
        )
    glued = glued_vertices(sections[0], mesh) if periodic else None
    copy = scratch / "clean.msh"
    tag_sets = write_clean_copy(mesh if glued is None else glued_topology(mesh, glued), copy)
    dimension, order = mesh.points.shape[1], mesh.type.order
    script = (file.absolute(), options) if is_script(file) else None
    summary = _Summary(copy, dimension, order, tag_sets, contents.groups, warnings, script)
    return mesh, glued, summary


def _msh_bytes(file: Path, options: MeshingOptions, scratch: Path) -> tuple[bytes, list[str]]:
    """Return the bytes of a .msh file, or of the mesh of a .geo script, and any warnings."""
    if not file.exists():
        raise InputError(f"there is no such file. Check the path, which is {file.absolute()}.")
    if file.is_dir():
        raise InputError("it is a folder. Give the path of a .msh or .geo file.")
    if is_script(file):
        return mesh_script(file, options, scratch)
    if options != MeshingOptions(dim=options.dim):
        raise InputError(
            "size_factor, refine and order need the geometry, which only a .geo file has. Read "
            "the .geo file, or split this mesh's cells with firedrake.MeshHierarchy."
        )
    return file.read_bytes(), []


@contextmanager
def _errors_naming(file: Path) -> Iterator[None]:
    """Put "Cannot read the mesh 'file':" before the message of an input or system error.

    The messages raised in geo/ and msh/ continue that sentence, so they call the file "it".
    """
    try:
        yield
    except InputError as error:
        raise InputError(f"Cannot read the mesh '{file}': {error.marked}") from None
    except OSError as error:
        raise InputError(f"Cannot read the mesh '{file}': {error}.") from error


def _as_path(path: object) -> Path:
    if not isinstance(path, str | bytes | os.PathLike):
        raise InputTypeError(f"path must name a .msh or .geo file, but it is {path!r}.")
    return Path(os.path.expanduser(os.fsdecode(path)))


def _checked_options(
    dim: object, size_factor: object, refine: object, order: object
) -> MeshingOptions:
    """Validate the options of `read_mesh` that steer Gmsh, and bundle them."""
    if not (isinstance(size_factor, Real) and 0 < float(size_factor) < math.inf):
        raise InputError(f"size_factor must be a positive number, not {size_factor!r}.")
    return MeshingOptions(
        None
        if dim is None
        else _checked_integer(dim, 1, 3, f"{option_name('dim')} must be 1, 2 or 3"),
        float(size_factor),
        _checked_integer(refine, 0, math.inf, "refine must be an integer from 0"),
        None
        if order is None
        else _checked_integer(order, 1, MAX_ORDER, f"order must be 1 to {MAX_ORDER}"),
    )


def _checked_integer(value: object, lowest: int, highest: float, rule: str) -> int:
    if isinstance(value, Integral) and lowest <= int(value) <= highest:
        return int(value)
    raise InputError(f"{rule}, not {value!r}.")
