"""The density of states on a square of side 40, beside sums over eigenvalues. About 6 minutes.

The peer is SciPy's eigsh, or on a real build SLEPc's spectrum slicing, which needs the inertia.
"""

import time

import numpy as np
from firedrake import *
from scipy import sparse
from scipy.sparse.linalg import eigsh
from slepc4py import SLEPc

import fem_trace as ft
from benchmarks.memory import peak, reset_peak, resident

SIGMA, ENERGIES = 0.2, np.linspace(0.05, 10, 200)
# The kernel falls so fast that eigenvalues beyond three widths change the sum by less than 1e-3.
TOP = ENERGIES[-1] + 3 * SIGMA


def space(cells=80):
    return FunctionSpace(SquareMesh(cells, cells, 40), "CG", 2)


def ours(V, energies):
    bc = DirichletBC(V, 0, "on_boundary")
    return ft.density_of_states(V, energies, sigma=SIGMA, order=4, bcs=bc, rtol=1e-3)


def matrices(V):
    u, v = TrialFunction(V), TestFunction(V)
    free = np.setdiff1d(np.arange(V.dim()), DirichletBC(V, 0, "on_boundary").nodes)
    forms = (inner(grad(u), grad(v)) * dx, inner(u, v) * dx)
    whole = (sparse.csr_array(assemble(form).petscmat.getValuesCSR()[::-1]) for form in forms)
    return [sparse.csr_array(matrix[free][:, free].real, copy=True) for matrix in whole]


def by_eigsh(V):
    """It is told how many to find, by Weyl's law, and shifted to their middle."""
    A, M = matrices(V)
    count = int(1600 * TOP / (4 * np.pi) - 160 * np.sqrt(TOP) / (4 * np.pi))
    return eigsh(A, count, M, sigma=TOP / 2, tol=1e-6, return_eigenvectors=False)


def by_slicing(V):
    pencil = [
        PETSc.Mat().createAIJ(m.shape, csr=(m.indptr.astype("i"), m.indices.astype("i"), m.data))
        for m in (matrix.sorted_indices() for matrix in matrices(V))
    ]
    for matrix in pencil:
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    options = PETSc.Options("slice_")
    options["st_ksp_type"], options["st_pc_type"] = "preonly", "cholesky"
    options["st_pc_factor_mat_solver_type"], options["st_mat_mumps_icntl_13"] = "mumps", 1
    eps = SLEPc.EPS().create()
    eps.setOptionsPrefix("slice_")
    eps.setOperators(*pencil)
    eps.setProblemType(SLEPc.EPS.ProblemType.GHEP)
    eps.setInterval(0, TOP)
    eps.setWhichEigenpairs(SLEPc.EPS.Which.ALL)
    eps.setTolerances(1e-6)
    eps.getST().setType("sinvert")
    eps.setFromOptions()
    eps.solve()
    return np.array([eps.getEigenvalue(i).real for i in range(eps.getConverged())])


def summed(eigenvalues):
    poles = 2 * np.arange(1, 5) / 5 - 1 + 1j
    residues = np.linalg.solve(np.vander(poles, increasing=True).T, np.eye(4)[0])
    terms = 1 / (eigenvalues - (ENERGIES[:, None] + SIGMA * poles)[..., None])
    return (terms.sum(axis=-1) @ residues).imag / (np.pi * 1600)


def timed(function, *arguments):
    V, start = space(), time.perf_counter()
    result = function(V, *arguments)
    return time.perf_counter() - start, result


ours(space(20), [0.05])  # Warm the compiler's cache.
matrices(space(8))
runs = {}
for count, energies in ((1, [5.0]), (200, ENERGIES), (2000, np.linspace(0.05, 10, 2000))):
    reset_peak()
    before = resident()
    seconds, found = runs[count] = timed(ours, energies)
    print(
        f"fem_trace, {count} energies: {seconds:.1f} s, {found.factorizations} factorizations, "
        f"{(peak() - before) / 2**20:.0f} MiB more",
        flush=True,
    )
peers = {"eigsh": by_eigsh} if PETSc.ScalarType is np.complex128 else {"slicing": by_slicing}
for name, peer in peers.items():
    seconds, eigenvalues = timed(peer)
    difference = np.abs(summed(eigenvalues) / runs[200][1].values - 1).max()
    print(f"{name}, {len(eigenvalues)} eigenvalues: {seconds:.0f} s, differs by {difference:.0e}")
    print(
        f"  {seconds / runs[200][0]:.1f} times our 200 energies, {seconds / runs[1][0]:.0f} our one"
    )
