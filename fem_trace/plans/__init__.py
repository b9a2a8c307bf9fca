"""An operator written out as a sum of products of solves, weights and matrices.

A `Plan` is a sum of chains, and a `Chain` is a number times a product of links. A `Link` is one
step, such as a solve or a sparse product. Every operator builds its plan, and the analyses read the
plan alone: its shape shows whether the operator is Hermitian or positive, and on which small space
its trace can be taken.

Start with plan.py, then links.py and solve_links.py. fields.py has what passes between links, and
passes.py the object through which they solve. discrete_operator.py presents a plan to the
estimators, with the help of outer_weights.py, permutations.py and solve_error.py.
block_matrix.py writes a chain of solves as one sparse matrix, functions/ has the link f(H), and
stacking.py joins several plans.
"""
