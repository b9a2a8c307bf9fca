"""Run every estimator on a spectral discretization, with the finite element stack blocked."""

import sys

for name in ("firedrake", "petsc4py", "slepc4py", "mpi4py", "ufl"):
    sys.modules[name] = None

import numpy as np  # noqa: E402
from numpy.polynomial import chebyshev, legendre  # noqa: E402

from tests.dense import DenseOperator, DenseSpace, estimate  # noqa: E402

# Chebyshev polynomials on [-1, 1], and the Galerkin inverse of -u'' with u(±1) = 0.
SIZE = 200
points, weights = legendre.leggauss(SIZE)
values = chebyshev.chebvander(points, SIZE - 1)
slopes = chebyshev.chebval(points, chebyshev.chebder(np.eye(SIZE))).T
vanishing = np.eye(SIZE, SIZE - 2) - np.eye(SIZE, SIZE - 2, -2)
stiffness = vanishing.T @ (slopes.T * weights) @ slopes @ vanishing
space = DenseSpace(values.T * weights @ values)
green = vanishing @ np.linalg.solve(stiffness, vanishing.T)
squared = DenseOperator(green @ space.mass @ green, space, positive=True)

for method in sys.argv[1:]:
    found = estimate(squared, method, products=120)
    print(found.value, found.stderr)
