"""The wave disk (ω = π, P2), for fem_trace and as a user would write it for PyLops.

PyLops transposes without conjugating, so it gets the real part of the operator, which has the same
trace. Both peers get the fastest factorization that we found for them.
"""

import time
from pathlib import Path

import numpy as np
import pylops
from firedrake import *
from scipy import sparse
from scipy.sparse.linalg import splu

import fem_trace as ft

GEO = Path(__file__).parents[1] / "meshes" / "disk.geo"
SIZE_64K = 0.297
PROBLEM = {"omega": np.pi, "permittivity": {1: 12}, "source": 1}
MUMPS = {
    "ksp_type": "preonly",
    "pc_type": "cholesky",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_7": 2,
}


def space(size=SIZE_64K, comm=COMM_WORLD, order=1):
    """A space on a new mesh, so that nothing assembled before can be reused.

    Its cells are straight by default, as those are the ones that Firedrake alone can read.
    """
    return FunctionSpace(ft.read_mesh(GEO, comm, size_factor=size, order=order), "CG", 2)


def timed(function, *arguments, **options):
    start = time.perf_counter()
    result = function(*arguments, **options)
    return time.perf_counter() - start, result


def event_time(*names):
    return sum(PETSc.Log.Event(name).getPerfInfo()["time"] for name in names)


def forms(V, equation="wave"):
    """Return the peers' form, its boundary condition, the source's mass form and a prefactor."""
    u, v, omega = TrialFunction(V), TestFunction(V), Constant(np.pi)
    unit, sign = (1j, -1) if equation == "wave" else (1, 1)
    sx, sy = (
        1 + 30 * unit * max_value(abs(x) - 1, 0) ** 2 / omega for x in SpatialCoordinate(V.mesh())
    )
    a = sy / sx * inner(u.dx(0), v.dx(0)) + sx / sy * inner(u.dx(1), v.dx(1))
    degree = 2 * (V.ufl_element().degree() + V.mesh().coordinates.ufl_element().degree() - 1)
    a = (a + sign * omega**2 * sx * sy * inner(u, v)) * dx(degree=degree)
    a += sign * 11 * omega**2 * inner(u, v) * dx(1, degree=degree)
    scale = np.pi**2 / assemble(1 * dx(1, domain=V.mesh())).real
    return a, DirichletBC(V, 0, "on_boundary"), inner(u, v) * dx(1), scale


def over_variational_solver(V):
    """One reused LinearVariationalSolver. The form is symmetric, so it serves the adjoint too."""
    a, bc, _, scale = forms(V)
    f, u = Function(V), Function(V)
    load = inner(f, TestFunction(V)) * dx(1)
    problem = LinearVariationalProblem(a, load, u, bcs=bc, constant_jacobian=True)
    solver = LinearVariationalSolver(problem, solver_parameters=MUMPS)

    def solve(values):
        f.dat.data[:] = values
        solver.solve()
        return u.dat.data_ro

    def product(x):
        return scale * solve(solve(x).conj()).real

    return pylops.FunctionOperator(product, V.dim(), V.dim(), dtype="float64")


def over_splu(V, equation="wave"):
    """SciPy's splu on blocks, restricted to the source's unknowns."""
    a, bc, mass, scale = forms(V, equation)
    A, M = (
        sparse.csr_array(matrix.petscmat.getValuesCSR()[::-1])
        for matrix in (assemble(a, bcs=bc), assemble(mass))
    )
    A = A if equation == "wave" else A.real.copy()
    inside = np.flatnonzero(M.diagonal())
    M = M[inside][:, inside].real
    factor = splu(A.T, "MMD_AT_PLUS_A", 0.01, options={"SymmetricMode": True})

    def solve(block):
        load = np.zeros((V.dim(), block.shape[1]), A.dtype, order="F")
        load[inside] = M @ block
        return factor.solve(load)[inside]

    class Operator(pylops.LinearOperator):
        def _matmat(self, block, pool=None):
            return scale * solve(solve(block).conj()).real

        def _matvec(self, x):
            return self._matmat(x[:, None])[:, 0]

    return Operator(dtype=np.dtype(float), shape=(len(inside),) * 2)


def dense(operator):
    """Return the matrix of a PyLops operator."""
    units = np.eye(operator.shape[0])
    return np.hstack([operator.matmat(block) for block in np.array_split(units, 20, 1)])


def hutchpp(operator, products, seed):
    np.random.seed(seed)
    return pylops.utils.estimators.trace_hutchpp(operator, products)
