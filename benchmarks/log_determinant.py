"""log det(I + F) to 1e-3 for a posterior Hessian, beside stochastic Lanczos quadrature.

The peer is scikit-primate (pip install scikit-primate). It gets the same Hessian as a symmetric
matrix, Rademacher probes, and the fewest Lanczos steps whose bias is a third of the tolerance.
Its products to the tolerance follow from the variance of a sample, as it would take hours.
"""

import time

import numpy as np
from firedrake import *
from primate.operators import MatrixFunction
from scipy.sparse.linalg import aslinearoperator

import fem_trace as ft
from tests.truth import dense, green, mass

RTOL, SEEDS, PROBES = 1e-3, 10, 100


def hessian():
    """A source with a Matérn prior, from a noisy temperature in a window. Also its dense matrix."""
    V = FunctionSpace(UnitSquareMesh(32, 32), "CG", 1)
    u, v, x = TrialFunction(V), TestFunction(V), SpatialCoordinate(V.mesh())
    bcs = [DirichletBC(V, 0, "on_boundary")]
    heat = inner(grad(u), grad(v)) * dx
    prior = (0.02 * inner(grad(u), grad(v)) + inner(u, v)) * dx
    window = conditional(x[0] > 0.25, 1e8, 0)
    B = ft.SolutionOperator(heat, bcs) @ ft.SolutionOperator(prior)
    M = mass(V).real
    half = green(heat, bcs).real @ M @ np.linalg.solve(dense(prior).real, np.linalg.cholesky(M))
    return B.H @ ft.Multiplication(window, V) @ B, half.T @ mass(V, window).real @ half


def by_primate(matrix, values, vectors):
    """The steps, and the products with which a 95 % interval is within the tolerance."""

    def forms_of(probes, steps):
        """One object would carry a probe's basis into the next one's reorthogonalization."""
        given = aslinearoperator(matrix), np.log1p
        return np.hstack([MatrixFunction(*given, steps, orth=steps).quad(w) for w in probes.T])

    truth = np.log1p(values).sum()
    probes = np.random.default_rng(0).choice([-1.0, 1.0], (len(matrix), PROBES))
    exact = np.log1p(values) @ (vectors.T @ probes[:, :8]) ** 2
    for steps in (10, 15, 20, 30, 40, 50, 60, 80, 100, 150, 200):
        if abs(np.mean(forms_of(probes[:, :8], steps) - exact)) < RTOL * truth / 3:
            break
    forms = forms_of(probes, steps)
    print(f"scikit-primate, {PROBES} probes of {steps} steps: {forms.mean():.2f}", end=" ")
    print(f"± {1.96 * forms.std(ddof=1) / np.sqrt(PROBES):.2f}")
    return steps * (1.96 * forms.std(ddof=1) / (RTOL * truth)) ** 2


if __name__ == "__main__":
    F, matrix = hessian()
    values, vectors = np.linalg.eigh(matrix)
    truth = np.log1p(values).sum()
    print(f"{len(values)} unknowns, {np.sum(values > 1)} eigenvalues above 1, log det {truth:.4f}")
    start = time.process_time()
    found = [ft.trace(F, function=np.log1p, rtol=RTOL, seed=seed) for seed in range(SEEDS)]
    seconds, ours = (time.process_time() - start) / SEEDS, np.mean([e.products for e in found])
    worst = max(abs(e.value / truth - 1) for e in found)
    print(f"fem_trace: {ours:.0f} products, {seconds:.2f} s, worst error of {SEEDS} {worst:.1e}")
    theirs = by_primate(matrix, values, vectors)
    print(f"scikit-primate needs {theirs:.2g} products: {theirs / ours:,.0f} times as many")
