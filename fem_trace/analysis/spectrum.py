"""Leading eigenvalues and eigenfunctions, by SLEPc."""

from __future__ import annotations

from dataclasses import dataclass

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from fem_trace.core.checks import whole_number
from fem_trace.core.errors import InputError, SolveError, require
from fem_trace.core.qr import qr
from fem_trace.core.quasimatrix import Array, Quasimatrix
from fem_trace.operators.base import Operator, require_operator
from fem_trace.plans.bound import Bound
from fem_trace.plans.fields import Fields
from fem_trace.plans.lowering import lower
from fem_trace.plans.passes import Pass
from fem_trace.runtime.events import event
from fem_trace.solvers.settings import DEFAULT_TOLERANCE
from fem_trace.spaces.blocks import to_function
from fem_trace.spaces.scalars import is_native, require_complex

MAX_BASIS_BYTES = 2**33


@dataclass(frozen=True)
class Spectrum:
    """Eigenvalues and eigenfunctions of a Hermitian operator.

    Attributes
    ----------
    values : ndarray
        The eigenvalues, largest in size first.
    functions : list of Function
        The eigenfunctions, orthonormal in L². If the operator begins and ends with a weight they
        carry it too, and these are their projections onto the space.
    """

    values: Array
    functions: list[fd.Function]


class _Kernel:
    """F M⁻¹ over a scale, as a matrix-free PETSc matrix."""

    def __init__(self, bound: Bound, scale: float) -> None:
        self.bound, self.scale = bound, scale
        self.failure: Exception | None = None

    def mult(self, matrix: PETSc.Mat, load: PETSc.Vec, result: PETSc.Vec) -> None:
        try:
            block = Quasimatrix(self.bound.space, load.array_r[:, None], is_load=True)
            result.array[:] = self.bound.apply(block).array[:, 0] / self.scale
        except Exception as error:
            self.failure = error
            raise


def spectrum(F: Operator, k: int, *, options_prefix: str | None = None) -> Spectrum:
    """The k eigenvalues of largest size, by Krylov–Schur in the L² inner product.

    Parameters
    ----------
    F : Operator
        A Hermitian operator.
    k : int
        How many. A basis of more than 8 GiB a rank is refused.
    options_prefix : str, optional
        The prefix of SLEPc options, such as ``eps_tol``.

    Returns
    -------
    Spectrum
    """
    SLEPc = require("slepc4py.SLEPc", "spectrum")
    if not require_operator(F).hermitian:
        raise InputError(
            "spectrum needs a Hermitian operator, and this one is not known to be. "
            "spectrum(F.H @ F, k) gives the squares of its singular values."
        )
    bound = Bound(lower(F, DEFAULT_TOLERANCE), for_trace=False)
    space, comm = bound.space, F.V.comm
    k = whole_number("k", k, 1, min(space.dim, MAX_BASIS_BYTES * comm.size // (32 * space.dim + 1)))

    # SLEPc's thresholds are absolute, so both matrices are scaled to a size of about one.
    start = Quasimatrix(space, np.random.default_rng(comm.rank).normal(size=(len(space.rows), 1)))
    first = bound.apply(start)
    if not is_native(first.array):
        require_complex("The spectrum of a complex operator", "Take its trace")
    size = np.sqrt(abs(first.inner(first)[0, 0] / start.inner(start)[0, 0]))
    if not size:
        # Every function is an eigenfunction of zero, from which no Krylov space can start.
        block = np.random.default_rng(comm.rank).normal(size=(len(space.rows), k))
        return _result(bound, np.zeros(k), qr(Quasimatrix(space, block))[0].array)
    mass = space.matrix.copy()
    unit = mass.norm(PETSc.NormType.INFINITY)
    mass.scale(1 / unit)
    context = _Kernel(bound, size / unit)
    kernel = PETSc.Mat().createPython(mass.getSizes(), context, comm=comm)
    kernel.setUp()

    # Shift-and-invert iterates with (inverse of the first matrix) · M. Here the "inverse" is
    # multiplication by the kernel, so it iterates with F itself and never inverts M.
    eps = SLEPc.EPS().create(comm=comm)
    try:
        eps.setOperators(kernel, mass)
        eps.setProblemType(SLEPc.EPS.ProblemType.GHEP)
        eps.setDimensions(k)
        eps.setTarget(0.0)
        eps.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_MAGNITUDE)
        eps.setTolerances(max(1e-10, bound.accuracy))
        eps.getST().setType(SLEPc.ST.Type.SINVERT)
        eps.getST().getKSP().setType("preonly")
        eps.getST().getKSP().getPC().setType("mat")
        eps.setOptionsPrefix(options_prefix or "fem_trace_spectrum_")
        eps.setFromOptions()
        with event("Spectrum"):
            eps.solve()
        if eps.getConverged() < k:
            raise SolveError(
                f"Only {eps.getConverged()} of {k} eigenvalues converged. Ask for fewer, or raise "
                "eps_max_it under options_prefix=."
            )
        vector, values, columns = mass.createVecRight(), [], []
        for index in range(k):
            values.append(size * (1 / eps.getEigenpair(index, vector)).real)
            columns.append(vector.array_r / np.sqrt(unit))
    except PETSc.Error as error:
        raise context.failure or SolveError(f"SLEPc failed: {error}") from error
    finally:
        for item in (eps, kernel, mass):
            item.destroy()
    return _result(bound, np.array(values), np.array(columns).T)


def _result(bound: Bound, values: Array, block: Array) -> Spectrum:
    fields = Fields.of(bound.V, bound.space.extend(block)).weighted(bound.weight_adjoint, Pass())
    return Spectrum(values, [to_function(bound.V, f) for f in fields.coefficients(Pass()).T])
