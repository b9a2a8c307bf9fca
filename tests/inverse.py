"""A small linear inverse problem, as operators and as dense matrices of coefficients."""

import numpy as np
from firedrake import *
from scipy import linalg

import fem_trace as ft
from tests.truth import green, mass, stiffness, walls

POINTS = np.random.default_rng(0).uniform(0.05, 0.95, (12, 2))
ITERATIVE = {"ksp_type": "cg", "pc_type": "jacobi"}


class Plate:
    """A heat source with the prior S Sᴴ. The data are "sensors", the "field", or a "region" of it.

    With "support", the source is white noise times a weight that jumps, and the data are the field.
    The default mesh has more unknowns than are ever summed over without a thought.
    """

    def __init__(self, data, mesh=None, noise=1e-3, degree=2, **solver):
        self.mesh = mesh = mesh or UnitSquareMesh(9, 9)
        self.V = V = FunctionSpace(mesh, "CG", degree)
        u, v, x = TrialFunction(V), TestFunction(V), SpatialCoordinate(mesh)
        self.data, self.length, self.noise = data, Constant(0.02), Constant(noise)
        self.conductivity = Function(FunctionSpace(mesh, "DG", 0)).assign(1)
        self.strength = Function(self.conductivity.function_space())
        self.strength.interpolate(conditional(x[0] < 0.45, 1 + x[1], 0))
        self.prior = (inner(u, v) + self.length * inner(grad(u), grad(v))) * dx
        self.heat = self.conductivity * inner(grad(u), grad(v)) * dx
        self.S = ft.SolutionOperator(self.prior)
        self.G = ft.SolutionOperator(self.heat, walls(V), **solver)
        weight = ft.Multiplication(self.strength, V)
        if data == "sensors":
            self.B = ft.PointEvaluation(V, POINTS) @ self.G @ self.S / self.noise
        else:
            chains = {"field": self.G @ self.S, "region": weight @ self.G @ self.S}
            self.B = chains.get(data, self.G @ weight) / self.noise
        self.H = self.B.H @ self.B

    def posterior(self, f=-1):
        """Return S f(H) Sᴴ, where a number f stands for that power of 1 + H."""
        middle = ft.OperatorFunction(self.H, f) if callable(f) else (1 + self.H) ** f
        return self.S @ middle @ self.S.H

    def _kernel(self):
        """Return K and the mass matrix W of the outer weight w, where H = w K w. Serial only."""
        V, M, G = self.V, mass(self.V), green(self.heat, walls(self.V))
        if self.data == "support":
            return G @ M @ G / self.noise.values()[0] ** 2, mass(V, self.strength**2)
        observed = mass(V, self.strength**2) if self.data == "region" else M
        if self.data == "sensors":
            cloud = FunctionSpace(VertexOnlyMesh(self.mesh, POINTS), "DG", 0)
            P = assemble(interpolate(TrialFunction(V), cloud), mat_type="aij").petscmat[:, :]
            observed = P.T @ P
        GS = G @ M @ green(self.prior)
        return GS.T @ observed @ GS / self.noise.values()[0] ** 2, M

    def eigenpairs(self):
        """Return the eigenvalues λ of H, and U such that K = U diag(λ) Uᵀ where w is not zero."""
        K, W = (part.real for part in self._kernel())
        kept = np.flatnonzero(W.diagonal())
        root = linalg.cholesky(W[np.ix_(kept, kept)])
        values, vectors = linalg.eigh(root @ K[np.ix_(kept, kept)] @ root.T)
        U = np.zeros((len(K), len(kept)))
        U[kept] = linalg.solve_triangular(root, vectors)
        return np.where(values > 1e-15 * values[-1], values, 0), U

    def covariance(self, f=-1):
        """Return the kernel of `posterior`, as a matrix from loads to coefficients."""
        g = f if callable(f) else lambda x: (1 + x) ** f
        (values, U), S, M = self.eigenpairs(), green(self.prior).real, mass(self.V).real
        SU = S @ (mass(self.V, self.strength).real if self.data == "support" else M) @ U
        at_zero = g(np.zeros(1))
        return at_zero * S @ M @ S + SU * (g(values) - at_zero) @ SU.T

    def total(self, f=-1):
        """Return the trace of `posterior`."""
        return np.sum(self.covariance(f) * mass(self.V).real)


def slope(value, control, direction=1.0):
    """Differentiate a dense value along a direction, by differences of the fourth order."""
    start, step = control.dat.data_ro.copy(), 1e-3 * np.abs(control.dat.data_ro).max()
    values = []
    for multiple in (-2, -1, 1, 2):
        control.dat.data[...] = start + multiple * step * direction
        values.append(value())
    control.dat.data[...] = start
    return np.dot([1, -8, 8, -1], values).real / (12 * step)


def limit_sketch(monkeypatch, columns):
    """Leave room for only so many columns in the sketch of H, as a very large mesh would."""
    monkeypatch.setattr("fem_trace.plans.functions.argument._MAX_COLUMNS", columns)


def laplacian_with_drift(V):
    return stiffness(V) + inner(TrialFunction(V).dx(0), TestFunction(V)) * dx
