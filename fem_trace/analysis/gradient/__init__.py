"""The derivative of a trace with respect to a Constant, a Function or the mesh.

Start with `gradient`, which runs the rest. `differentiation` chooses between an exact sum and
sampling. numerics/derivatives turns an estimate into terms xᴴ · dF · y, and `pairing` evaluates
them with the rules in fem_trace.adjoint. `norms` measures a derivative, `perturbation` finds the
error that the solves leave in it, and `tape` records a trace on the tape of firedrake.adjoint.
`of_function` reduces the derivative of tr f(F) to that of a plain trace.
"""
