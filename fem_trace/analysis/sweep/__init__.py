"""The trace at many values of a parameter, computed at a few nodes and interpolated at the rest.

Start with `sweep`, which has the loop over the nodes. `parameter` checks the values and finds how
the operator depends on them, `nodes` computes the trace and the snapshots at one node, `store`
keeps and saves the nodes, and `result` holds the outcome. The interpolant, and the greedy choice of
the next node, are in numerics/rational/interpolation.py.
"""
