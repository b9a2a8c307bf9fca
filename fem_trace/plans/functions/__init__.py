"""The step of a plan that applies f(H), for a Hermitian plan H.

Start with link.py. It takes one of two methods: block_solver.py inverts c + H with one sparse
factorization, and numerics/lanczos/action.py applies any f from a sketch of H. argument.py prepares
H for both, and keeps what they build until the data of H change.
"""
