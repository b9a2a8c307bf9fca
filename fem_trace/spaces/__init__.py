"""L² on finite element spaces: the layer between Firedrake's objects and NumPy blocks.

A block is an array with one column for each function, and one row for each of this rank's
unknowns. It holds coefficients, or loads, which are inner products with the basis functions. The
mass matrix turns coefficients into loads.

Start with `L2` in l2.py, the inner product that the estimators use, and `Weight` in weights.py, a
pointwise factor in its integrals. blocks.py passes blocks to PETSc, and scalar_type.py hides
whether PETSc is real or complex. forms.py, pointwise.py, points.py, kernel.py and numbers.py each
check and evaluate one kind of a user's input. Whatever they assemble is kept in a `DependencyCache`
from dependencies.py, and so follows changes to the user's Constants, Functions and mesh.
transfer.py carries that input to a higher degree or a finer mesh.
"""

import fem_trace.runtime  # noqa: F401 (it checks Firedrake's version)
