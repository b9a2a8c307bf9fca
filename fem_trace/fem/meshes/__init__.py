"""Gmsh files as Firedrake meshes, and their physical groups by name."""

from .tags import cell_tags, mesh_tags

__all__ = ["cell_tags", "mesh_tags"]
