"""Traces as derivatives of log-determinants, which a sparse factorization gives with no sampling.

For example, tr (L − z)⁻¹ = −d/dz log det(A − zM). Start with `differentiation`, which takes such
derivatives numerically and estimates their error. `filter_traces` finds the traces of a rational
filter at many energies, as a density of states needs them, by such derivatives or by the fit in
`filter_fit`. `sampled_filter` finds the same traces by sampling. `function_fit` finds the trace of
any rational function, such as one that approximates the heat kernel.
"""
