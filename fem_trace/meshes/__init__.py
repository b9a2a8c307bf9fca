"""Read Gmsh files as Firedrake meshes, and look up their physical groups by name.

Firedrake's own `Mesh(path)` drops curved cells and the names of groups, and this package keeps
both. Start with `read_mesh` in reading.py, which calls every other step. The folder msh/ decodes
and checks a .msh file and builds the mesh, geo/ first runs Gmsh if the file is a .geo script, and
tags.py stores the names of the groups on the mesh. The folder refinement/ refines any mesh.
"""

import fem_trace.runtime  # noqa: F401
from fem_trace.meshes.reading import read_mesh
from fem_trace.meshes.tags import cell_tags, mesh_tags

__all__ = ["cell_tags", "mesh_tags", "read_mesh"]
