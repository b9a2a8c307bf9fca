"""Operators on a line that depend on a Constant, each with its dense trace at any value."""

import numpy as np
from firedrake import *
from scipy import linalg

import fem_trace as ft
from tests.truth import dense, mass, stiffness, walls


def line(cells=40, comm=COMM_WORLD):
    options = {"partitioner_type": "simple"}
    return FunctionSpace(
        UnitIntervalMesh(cells, comm=comm, distribution_parameters=options), "CG", 2
    )


def eigenvalues(V):
    free = np.ix_(*[np.setdiff1d(np.arange(V.dim()), walls(V)[0].nodes)] * 2)
    return linalg.eigvalsh(dense(stiffness(V))[free].real, mass(V)[free].real)


def resolvent_power(V, power, **options):
    """Its poles are real, and of that order."""
    z, values = Constant(0.0), eigenvalues(V)
    F = ft.Resolvent(stiffness(V), z, walls(V), **options) ** power
    return F, z, lambda at: np.sum((values - np.array(at)[:, None]) ** -float(power), axis=1)


def leaky_cavity(V, barrier, loss=0.0, source=(0.55, 0.9)):
    """The power that leaves through x = 1, beyond a cavity on (0, 0.4) behind a barrier.

    Returns also the cavity's resonances, as complex frequencies.
    """
    omega, (x,) = Constant(1.0), SpatialCoordinate(V.mesh())
    u, v = TrialFunction(V), TestFunction(V)

    def within(low, high):
        return conditional(And(real(x) > real(Constant(low)), real(x) < real(Constant(high))), 1, 0)

    static = stiffness(V) + Constant(barrier) * within(0.4, 0.5) * inner(u, v) * dx
    outlet, emitter = inner(u, v) * ds(2), within(*source)
    damping = outlet + Constant(loss) * inner(u, v) * dx
    G = ft.SolutionOperator((static - omega**2 * inner(u, v) * dx, -omega * damping))
    B = G @ ft.Multiplication(emitter, V)
    K, M, C, W, S = dense(static), mass(V), dense(damping), dense(outlet), mass(V, emitter)
    (out,) = np.flatnonzero(W.diagonal().real > 0.5)

    def truth(at):
        rows = [np.linalg.solve(K - w**2 * M - 1j * w * C, W[out]) for w in at]
        return np.array([(row.conj() @ S @ row).real for row in rows])

    zero, one = 0 * M, np.eye(len(M))
    poles = linalg.eigvals(
        np.block([[zero, one], [K, -1j * C]]), np.block([[one, zero], [zero, M]])
    )
    return B.H @ ft.FormOperator(outlet) @ B, omega, truth, poles[poles.real > 1e-6]


def cavity_integral(truth, poles, low, high, weight=np.ones_like):
    """Integrate a `leaky_cavity`'s dense trace, on Gauss panels that shrink towards each pole."""
    steps = 4.0 ** np.arange(-1, 25)
    near = poles[np.abs(poles.imag) < (high - low) / 8]
    graded = near.real[:, None] + np.abs(near.imag)[:, None] * np.r_[-steps, steps]
    graded = graded[np.abs(graded - near.real[:, None]) < (high - low) / 8]
    edges = np.unique(np.clip(np.r_[graded, np.linspace(low, high, 17)], low, high))
    points, factors = np.polynomial.legendre.leggauss(10)
    widths = np.diff(edges)[:, None] / 2
    places = (edges[:-1, None] + widths * (points + 1)).ravel()
    return (widths * factors).ravel() @ (weight(places) * truth(places))
