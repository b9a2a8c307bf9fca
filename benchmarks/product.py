"""The cost of one product in a block, beside one through a reused LinearVariationalSolver."""

import numpy as np

import fem_trace as ft
from benchmarks.disk import *

V = space()
F, peer = ft.intensity_operator(V, **PROBLEM), over_variational_solver(V)
vectors = np.random.default_rng(0).normal(size=(V.dim(), 16))
ours, theirs = [], []
for _ in range(6):
    # Ours includes drawing the probes and all the estimator's algebra.
    ours.append(timed(ft.trace, F, products=96, method="xnystrace", seed=0)[0] / 96)
    theirs.append(timed(peer.matmat, vectors)[0] / 16)
ours, theirs = np.median(ours[1:]), np.median(theirs[1:])
print(f"{V.dim():,} unknowns, two solves a product")
print(f"  fem_trace {1e3 * ours:.1f} ms, peer {1e3 * theirs:.1f} ms, ratio {ours / theirs:.2f}")
