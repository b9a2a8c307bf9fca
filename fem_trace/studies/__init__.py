"""The trace on a sequence of meshes: its convergence, its limit, and multilevel estimates.

Start with refinement.py, which has the studies. levels.py builds the user's operator on each mesh,
level_traces.py takes the traces, and coupling.py samples their differences with shared probes.
extrapolation.py finds the order and the limit from those differences, and result.py holds them.
multilevel.py uses the same differences to make the trace on the finest mesh cheaper.

mesh_error/ finds the PDE's value from the user's operator alone. interface.py holds the public
functions that offer that as an option.
"""
