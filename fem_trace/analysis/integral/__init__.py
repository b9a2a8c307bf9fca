"""The integral of a weight times a trace over a parameter, from the nodes that a sweep would use.

Start with `integral`, which connects the store of analysis/sweep/ to the loop and the quadrature of
numerics/integration/. `band` checks the bounds and the weight, `on_arrays` evaluates UFL at many
values of the parameter at once, and `result` holds the outcome.
"""
