"""The diagonal x ↦ kernel(x, x) of an operator, as a Function with a standard error at each node.

Start with `diagonal`, which runs the rest. `gram_factors` writes each term of the operator as L Rᴴ
and applies those factors, `nodes` reads their fields at the nodes, and `result` holds the outcome.
The Function is called the map throughout. The estimators themselves are in numerics/diagonal/.
"""
