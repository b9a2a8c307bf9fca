"""Numerical methods beyond a plain trace. They know no discretization: NumPy and SciPy only.

Each folder serves one analysis, and can be read alone: `lanczos` estimates tr f(F), `diagonal` the
diagonal of a kernel, and `derivatives` the gradient of a trace. `logdet` finds exact traces from
determinants, and `rational` approximates functions, sweeps and smoothing kernels by rational ones.
`integration` integrates over a parameter, and `scalar_function` wraps the f that a user gives.
"""
