"""The true shape of a mesh that was read from a .geo file, as coordinates of the highest order.

The script is meshed a second time when that shape is first needed. Gmsh then gives the same cells,
with more nodes on the geometry.
"""

from __future__ import annotations

import tempfile
import zlib
from functools import cached_property
from pathlib import Path

import numpy as np
from firedrake import Function, MeshGeometry

from fem_trace.core.errors import InputError, warn
from fem_trace.meshes.geo.meshing import MeshingOptions, mesh_script
from fem_trace.meshes.msh.checks import check_tangling
from fem_trace.meshes.msh.contents import parse_contents
from fem_trace.meshes.msh.curved import curved_coordinates
from fem_trace.meshes.msh.element_types import MAX_ORDER
from fem_trace.meshes.msh.search import PointSearch
from fem_trace.meshes.msh.sections import split_meshes
from fem_trace.meshes.msh.selection import SerialMesh, select_mesh
from fem_trace.runtime.collective import any_rank

_ATTRIBUTE = "_fem_trace_script"
_SAME_VERTEX = 1e-10  # The distance of two vertices that are the same, over the mesh's extent.


def remember_script(
    mesh: MeshGeometry, straight: MeshGeometry, path: Path, options: MeshingOptions
) -> None:
    """Record on a mesh the script that it came from, and the same mesh with straight cells."""
    vars(mesh)[_ATTRIBUTE] = _Origin(straight, path, options, _checksum(mesh))


def true_coordinates(mesh: MeshGeometry) -> Function | None:
    """Return coordinates on a mesh's cells that follow the geometry of its .geo file. Collective.

    The result is None if the mesh has no such file, or has been moved since it was read. It is
    also None, with a warning, if the file no longer gives this mesh.
    """
    origin = vars(mesh).get(_ATTRIBUTE)
    if origin is None or any_rank(mesh.comm, origin.checksum != _checksum(mesh)):
        return None
    if isinstance(origin.coordinates, str):
        warn(
            f"The true shape in '{origin.path}' cannot be recovered, so the mesh is taken as the "
            f"domain, and the interval leaves out the error of its geometry: {origin.coordinates}"
        )
        return None
    return origin.coordinates


def _checksum(mesh: MeshGeometry) -> int:
    return zlib.crc32(np.ascontiguousarray(mesh.coordinates.dat.data_ro).data)


class _Origin:
    """The script of a mesh, and the `checksum` of this rank's coordinates when it was read."""

    def __init__(
        self, straight: MeshGeometry, path: Path, options: MeshingOptions, checksum: int
    ) -> None:
        self._straight, self._options = straight, options._replace(order=MAX_ORDER)
        self.path, self.checksum = path, checksum

    @cached_property
    def coordinates(self) -> Function | str:
        """The coordinates of the highest order, or the reason why there are none. Collective."""
        straight, serial, failure = self._straight, None, None
        vertices = straight.comm.gather(straight.coordinates.dat.data_ro.real)
        if straight.comm.rank == 0:
            try:
                serial = self._meshed_again(np.concatenate(vertices))
            except Exception as error:  # Whatever it is, the other ranks must not wait.
                failure = str(error)
        return straight.comm.bcast(failure) or curved_coordinates(straight, MAX_ORDER, serial)

    def _meshed_again(self, vertices: np.ndarray) -> SerialMesh:
        """Run the script at the highest order, and check that it gives these vertices."""
        with tempfile.TemporaryDirectory(prefix="fem_trace-") as scratch:
            data, _ = mesh_script(self.path, self._options, Path(scratch))
        serial = select_mesh(parse_contents(split_meshes(data)[0]), self._options.dim)
        corners, vertices = serial.points[np.unique(serial.corners)], np.c_[vertices]
        gaps = np.abs(corners - vertices[PointSearch(vertices).nearest(corners)])
        if gaps.max() > _SAME_VERTEX * np.ptp(vertices, axis=0).max():
            raise InputError("it now gives other vertices. Read the mesh again.")
        if check_tangling(serial):
            raise InputError("its cells would tangle if they were curved. Make them smaller.")
        return serial
