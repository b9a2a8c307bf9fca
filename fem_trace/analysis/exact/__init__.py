"""Traces without sampling: from the determinants of sparse matrices, or from a short sum.

Start with `formulas`, which picks a method for each term of a plan and estimates what it costs.
`resolvent_traces` handles a resolvent, a filter or a function of one form. plans/block_matrix.py
writes a product T of several solves as one sparse matrix. From its determinants,
`block_determinant` finds tr T, and `log_determinant` finds log det(I + T). The numerical
differentiation itself is in numerics/logdet.
"""
