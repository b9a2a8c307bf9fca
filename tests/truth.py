"""Dense traces from Firedrake's own assembly, and checks against them."""

import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
from firedrake import *

import fem_trace as ft

ROOT = Path(__file__).parent.parent
LAPLACIAN_SQUARED = 0.00435667525184  # Σ (π²(m² + n²))⁻² on the unit square


def dense(form):
    matrix = assemble(form, mat_type="aij").petscmat
    return matrix.convert("dense").getDenseArray().copy()


def mass(V, weight=1):
    return dense(inner(weight * TrialFunction(V), TestFunction(V)) * dx)


def green(form, bcs=()):
    """The inverse of a form's matrix on the free unknowns, and zero on the others."""
    marker = Function(form.arguments()[0].function_space()).assign(1)
    for bc in bcs:
        bc.zero(marker)
    with marker.dat.vec_ro as vector:
        free = np.ix_(*[np.flatnonzero(vector.array_r)] * 2)
    matrix = dense(form)
    inverse = np.zeros_like(matrix)
    inverse[free] = np.linalg.inv(matrix[free])
    return inverse


def stiffness(V):
    return inner(grad(TrialFunction(V)), grad(TestFunction(V))) * dx


def walls(V):
    return [DirichletBC(V, 0, "on_boundary")]


def square(cells=6, degree=2, comm=COMM_WORLD):
    return FunctionSpace(UnitSquareMesh(cells, cells, comm=comm), "CG", degree)


def group_mesh(cells, ensemble):
    """Partitioned alike in all groups, which PT-Scotch is not once other tests have used it."""
    options = {"partitioner_type": "simple"}
    return UnitSquareMesh(cells, cells, comm=ensemble.comm, distribution_parameters=options)


def laplace_inverse(V, **options):
    return ft.SolutionOperator(stiffness(V), walls(V), **options)


def squared(mesh, degree=2):
    G = laplace_inverse(FunctionSpace(mesh, "CG", degree))
    return G.H @ G


def assert_covers(estimate, truth, sharp=None):
    """A correct interval fails this once in 100,000 runs. `sharp` bounds its relative error."""
    low, high = estimate.interval(1 - 1e-5)
    slack = 1e-11 * abs(truth)  # The rounding error of a dense inverse.
    assert low.real - slack <= truth.real <= high.real + slack, (estimate, truth)
    assert low.imag - slack <= truth.imag <= high.imag + slack, (estimate, truth)
    assert sharp is None or estimate.stderr <= sharp * abs(truth), estimate


def environment():
    """For a child process: without what starting MPI has added, which breaks a new mpiexec."""
    added = re.compile("(OMPI_(?!ALLOW_RUN|MCA_rmaps)|PMIX_|ORTE_)")
    return {k: v for k, v in os.environ.items() if not added.match(k)} | {"PYTHONPATH": str(ROOT)}


def python(*arguments, ranks=1, cwd=ROOT, timeout=300):
    """Run Python in a process of its own, or under mpiexec."""
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    command = [*launcher, sys.executable, *map(str, arguments)]
    return subprocess.run(
        command, cwd=cwd, env=environment(), capture_output=True, text=True, timeout=timeout
    )
