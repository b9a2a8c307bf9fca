"""Refine a mesh locally or uniformly, and keep its curved cells, tags and periodic boundaries.

Start with `Refinement` in refined_mesh.py, which builds the Firedrake mesh and copies Functions to
it. cell_table.py gathers the given mesh as NumPy arrays, and subdivision.py splits the cells in
those arrays.
"""
