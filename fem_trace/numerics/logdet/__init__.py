"""Traces as derivatives of log-determinants, which a sparse factorization gives with no sampling.

For example, tr (L − z)⁻¹ = −d/dz log det(A − zM). Start with `differentiation`, which takes such
derivatives numerically and estimates their error. `resolvent_sums` has the one loop that finds a
sum of resolvent traces to a tolerance. `filter_traces` finds the traces of a rational filter at
many energies, as a density of states needs them, by that loop or by the fit in `filter_fit`.
`sampled_filter` finds the same traces by sampling.
"""
