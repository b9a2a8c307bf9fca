"""A function of a Hermitian operator F, and its trace, from products with F alone.

For tr f(F), start with `estimator`, which samples quadratic forms wᴴf(F)w by block Lanczos
quadrature and subtracts a low-rank model to reduce their variance. `quadrature` holds its Gauss,
Gauss–Radau and Nyström rules. `dense` sums over all eigenvalues of a small operator, and holds the
entry point `estimate_function`.

For f(F) times a block, start with `action`, which works in the sketch that `krylov_space` builds.
"""
