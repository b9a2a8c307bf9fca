"""Applications that are composed of the public operators and analyses.

`waves` finds the intensity and the power of light from incoherent currents, and `far_field` the
directions in which it leaves. `pml` holds the absorbing layers around those problems.
schrodinger.py finds the density of states of −Δ + v.
Each application builds an operator, checks that the mesh resolves the problem, and takes a trace.
schrodinger.py is the shortest example of that pattern.
"""
