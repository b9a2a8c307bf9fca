"""Gmsh files as Firedrake meshes, and their physical groups by name.

A file passes through `sections` and `contents` (decoding), `selection` (which elements are
the mesh), `wholeness` and `quality` (its defects), `plex` (PETSc's reader), `gluing` and
`curving`. A .geo script is first made into such a file by `geo`.
"""

import fem_trace.runtime  # noqa: F401
from fem_trace.meshes.reading import read_mesh
from fem_trace.meshes.tags import cell_tags, mesh_tags

__all__ = ["cell_tags", "mesh_tags", "read_mesh"]
