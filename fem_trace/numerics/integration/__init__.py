"""The integral of a weight times a trace that is known at a few nodes, and the choice of the nodes.

Start with `greedy`, which has the loop. `fit` integrates the interpolant of
rational/interpolation.py, bounds the error and proposes the next nodes. `gaps` says how the trace
is interpolated between two nodes. `given` holds the functions that can be evaluated anywhere, which
are the weight and the operator's coefficients, and `panels` has the Gauss rule under all of them.
"""
