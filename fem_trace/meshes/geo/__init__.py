"""Turn a .geo script into a .msh file by running Gmsh in a child process.

Start with `mesh_script` in meshing.py, which prepares the script, starts the child and explains
its failures. The child's program is worker.py, which is run and never imported. true_shape.py
runs the script again at the highest order, for an estimate of the mesh's error.
"""
