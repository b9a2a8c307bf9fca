"""The operators that users build from forms, weights, points and Python functions.

An operator checks its arguments, keeps the matrices and factorizations that outlive one analysis,
and builds its plan in the method `_plan`. Start with `Operator` in base.py, which also has the sums
and products. resolvents.py has the operators that solve, sparse.py those that need no solve, and
user_code.py those that call a Python function. functions.py has the functions of an operator,
stack.py joins several operators, and hessian.py takes one from firedrake.adjoint.
"""
