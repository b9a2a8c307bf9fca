"""The solves for a map of the posterior variance to 1 % in L², beside hIPPYlib's method.

That method subtracts a low-rank update from an estimate of the prior's variance (Villa, Petra and
Ghattas, 2021). It is written out here on SciPy's factorizations, since hIPPYlib needs FEniCS. The
update comes from a randomized eigensolver of two passes. The prior's variance is sampled, or comes
from such an eigensolver too. The peer is told the truth, and takes its cheapest ranks for 1 %.
"""

import numpy as np
from firedrake import *
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

import fem_trace as ft

CELLS, RTOL, OVERSAMPLING = 80, 1e-2, 20
CASES = [(300, 1e-3), (2000, 1e-3)]  # The number of sensors, and their noise.


def csr(form, **options):
    matrix = assemble(form, mat_type="aij", **options).petscmat
    return sparse.csr_array(matrix.getValuesCSR()[::-1], matrix.size).real


class Problem:
    """A heat source with a Matérn prior, read by thermometers: as operators and as matrices."""

    def __init__(self, sensors, noise):
        mesh = UnitSquareMesh(CELLS, CELLS)
        V = FunctionSpace(mesh, "CG", 1)
        u, v, bc = TrialFunction(V), TestFunction(V), DirichletBC(V, 0, "on_boundary")
        heat = inner(grad(u), grad(v)) * dx
        prior = inner(u, v) * dx + 0.02 * heat
        points = np.random.default_rng(0).uniform(0.03, 0.97, (sensors, 2))

        def posterior():
            S = ft.SolutionOperator(prior)
            B = ft.PointEvaluation(V, points) @ ft.SolutionOperator(heat, bc) @ S / noise
            return S @ (1 + B.H @ B) ** -1 @ S.H

        self.posterior, self.M = posterior, csr(inner(u, v) * dx)
        P = csr(interpolate(u, FunctionSpace(VertexOnlyMesh(mesh, points), "DG", 0))).T.toarray()
        P[bc.nodes] = 0
        self.forward = (self.M @ splu(csr(heat, bcs=bc).tocsc()).solve(P)).T / noise
        S = splu(csr(prior).tocsc())
        self.prior = S.solve(self.M @ S.solve(np.eye(V.dim())))
        gain = self.prior @ self.forward.T
        update = gain * linalg.solve(np.eye(sensors) + self.forward @ gain, gain.T).T
        self.truth = self.prior.diagonal() - update.sum(axis=1)

    def relative(self, values):
        return np.sqrt(values @ self.M @ values / (self.truth @ self.M @ self.truth))

    def update(self, rank, rng):
        """The diagonal of the low-rank update. A column takes four PDE and two prior solves."""
        probes = rng.standard_normal((len(self.prior), rank + OVERSAMPLING))
        loads = linalg.orth(self.forward.T @ (self.forward @ probes), 1e-15)
        basis = self.prior @ loads
        images = self.forward @ basis
        values, vectors = linalg.eigh(images.T @ images, loads.T @ basis)
        values, vectors = values[-rank:], vectors[:, -rank:]
        return (basis @ vectors) ** 2 @ (values / (1 + values)), 6 * probes.shape[1]

    def low_rank_prior(self, rank, rng):
        """The prior's variance from two passes. A column takes four solves."""
        basis = np.linalg.qr(self.prior @ rng.standard_normal((len(self.prior), rank)))[0]
        return np.sum(basis @ (basis.T @ self.prior @ basis) * basis, axis=1), 4 * rank


def peer(problem):
    """Return the fewest solves with a sampled prior variance, and with one of low rank."""
    rng, sensors, variance = (
        np.random.default_rng(0),
        len(problem.forward),
        problem.prior.diagonal(),
    )
    ranks = np.geomspace(40, min(sensors, 1500), 10).astype(int)
    updates = [problem.update(rank, rng) for rank in ranks]
    sampled = low_rank = np.inf
    for update, solves in updates:
        # The mean of n squared samples, of one solve each, has the variance 2 · variance² / n.
        if (room := RTOL**2 - problem.relative(variance - update - problem.truth) ** 2) > 0:
            sampled = min(sampled, solves + 2 * problem.relative(variance) ** 2 / room)
    for rank in np.geomspace(400, len(variance), 16).astype(int):
        if 4 * rank < low_rank:
            estimate, cost = problem.low_rank_prior(rank, rng)
            for update, solves in updates:
                if problem.relative(estimate - update - problem.truth) <= RTOL:
                    low_rank = min(low_rank, cost + solves)
    return sampled, low_rank


if __name__ == "__main__":
    for case in CASES:
        problem = Problem(*case)
        share = 1 / problem.relative(problem.prior.diagonal())
        print(f"{case[0]} sensors, which leave {share:.1%} of the prior's variance")
        # The peer must meet 1 % as its true error. Our tolerance is the half-width of an interval.
        for rtol in (RTOL, 2 * RTOL):
            found = ft.diagonal(problem.posterior(), rtol=rtol, seed=0)
            error = problem.relative(found.value.dat.data_ro.real - problem.truth)
            print(f"  rtol={rtol}: {found.solves:,} solves, true error {error:.2%}", flush=True)
        for name, solves in zip(("sampled", "low-rank"), peer(problem), strict=True):
            print(f"  hIPPYlib's method with a {name} prior variance: {solves:,.0f} solves")
