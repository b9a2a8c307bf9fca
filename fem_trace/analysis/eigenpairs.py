"""The eigenpairs of largest size, by SLEPc's Krylov–Schur in the operator's inner product.

The Krylov space of one vector holds one copy of a repeated eigenvalue. So the search starts again
beside what it has found, until it brings nothing that belongs among the largest.
"""

from __future__ import annotations

import numpy as np
from firedrake.petsc import PETSc

from fem_trace.core.errors import SolveError, require, warn
from fem_trace.core.qr import qr
from fem_trace.core.quasimatrix import Array, Quasimatrix
from fem_trace.estimators.base import require_finite
from fem_trace.plans.bound import Bound
from fem_trace.spaces.scalars import is_native, require_complex


def leading_pairs(bound: Bound, k: int, prefix: str) -> tuple[Array, Array]:
    """The k values, largest in size first, and their orthonormal vectors as columns."""
    search = _Search(bound, prefix)
    start = qr(search.random(min(k + 2, bound.space.dim)))[0]
    image = bound.apply(start)
    require_finite(start.inner(image))
    if not is_native(image.array):
        require_complex("The spectrum of a complex operator", "Take its trace")
    if bound.accuracy > 1e-4:
        warn(
            f"The eigenvalues may be wrong by {bound.accuracy:.0e} of the largest, as the solves "
            "are no more accurate than that. Tighten them."
        )
    sketch = qr(image, tolerance=1e-13)[0]
    if len(sketch) < len(start) or len(start) == bound.space.dim:
        # That is the whole range, and anything beside it is an eigenfunction of zero.
        search.add(sketch)
        search.add(search.random(max(k - len(sketch), 0)))
    else:
        search.find(k, sketch)
    return search.values[:k], (search.basis @ search.rotation[:, :k]).array


class _Search:
    """A growing basis with its Ritz pairs. To PETSc it is F M⁻¹ on the rest of the space."""

    def __init__(self, bound: Bound, prefix: str) -> None:
        self._bound, self._space, self._prefix = bound, bound.space, prefix
        self.basis = self._image = Quasimatrix.empty(bound.space)
        self.values, self.rotation = np.zeros(0), np.zeros((0, 0))
        self._rng = np.random.default_rng(bound.space.comm.rank)
        self._failure: Exception | None = None
        self._size = self._unit = 1.0
        self._tolerance = 0.0

    def random(self, count: int) -> Quasimatrix:
        return Quasimatrix(self._space, self._rng.normal(size=(count, len(self._space.rows))).T)

    def add(self, block: Quasimatrix) -> None:
        known = len(self.basis)
        self.basis = qr(block, self.basis)[0] if len(block) else self.basis
        if len(self.basis) > known:
            self._image = self._image.append(self._bound.apply(self.basis[known:], gauged=False))
            values, rotation = np.linalg.eigh(self.basis.inner(self._image))
            order = np.argsort(-np.abs(values), kind="stable")
            self.values, self.rotation = values[order], rotation[:, order]

    def find(self, k: int, sketch: Quasimatrix) -> None:
        """Add the k leading eigenfunctions. `sketch` is a rough basis of them."""
        image = self._bound.apply(sketch, gauged=False)
        self._size = np.abs(np.linalg.eigvalsh(sketch.inner(image))).max()
        self.add(self._krylov(k)[1])
        count = 1
        while (room := self._space.dim - len(self.basis)) > 0:
            if room <= 20 + 2 * count:
                self.add(self.random(room))
                break
            largest, vectors = self._krylov(count)
            least = abs(self.values[k - 1]) if len(self.values) >= k else -np.inf
            if largest <= least + self._tolerance * self._size:
                break
            self.add(vectors)
            count = min(2 * count, k)
        rotation = self.rotation[:, :k]
        rest = self._image @ rotation - self.basis @ (rotation * self.values[:k])
        rest = rest.with_array(rest.array / abs(self.values[0]))
        if not (error := np.sqrt(np.abs(rest.inner(rest)).max())) < max(
            1e-6, 100 * self._tolerance
        ):
            raise SolveError(
                f"The eigenfunctions leave a residual of {error:.0e}. Drop the SLEPc options under "
                "options_prefix=, and check that the operator is as Hermitian as it is declared."
            )

    def mult(self, matrix: PETSc.Mat, load: PETSc.Vec, result: PETSc.Vec) -> None:
        try:
            block, found = Quasimatrix(self._space, load.array_r[:, None], True), self.basis
            image = self._bound.apply(block, gauged=False)
            if len(found):
                image = image - self._image @ found.inner(block)
                image = image - found @ found.inner(image)
            result.array[:] = image.array[:, 0] * (self._unit / self._size)
        except Exception as error:
            self._failure = error
            raise

    def _krylov(self, count: int) -> tuple[float, Quasimatrix]:
        """The size of the largest eigenvalue beside the basis, and `count` leading vectors."""
        SLEPc, comm = require("slepc4py.SLEPc", "spectrum"), self._space.comm
        # SLEPc's thresholds are absolute, so both matrices are scaled to a size of about one.
        mass = self._space.matrix.copy()
        self._unit = mass.norm(PETSc.NormType.INFINITY)
        mass.scale(1 / self._unit)
        kernel = PETSc.Mat().createPython(mass.getSizes(), self, comm=comm)
        kernel.setUp()
        eps, vector = SLEPc.EPS().create(comm=comm), mass.createVecRight()
        try:
            eps.setOperators(kernel, mass)
            eps.setTolerances(max(1e-12, self._bound.accuracy))
            eps.setConvergenceTest(SLEPc.EPS.Conv.ABS)
            eps.setOptionsPrefix(self._prefix)
            eps.setFromOptions()
            # Shift-and-invert iterates with (inverse of the first matrix) · M. Here the "inverse"
            # is multiplication by the kernel, so it iterates with F itself and never inverts M.
            # No option may change that.
            eps.setProblemType(SLEPc.EPS.ProblemType.GHEP)
            eps.setDimensions(count, *(size or None for size in eps.getDimensions()[1:]))
            eps.setTarget(0.0)
            eps.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_MAGNITUDE)
            eps.setPurify(False)
            transform = eps.getST()
            transform.setType(SLEPc.ST.Type.SINVERT)
            transform.setShift(0.0)
            transform.getKSP().setType("preonly")
            transform.getKSP().getPC().setType("mat")
            vector.array[:] = self.random(1).array[:, 0]
            eps.setInitialSpace(vector)
            eps.solve()
            self._tolerance = eps.getTolerances()[0]
            if eps.getConverged() < count:
                raise SolveError(
                    f"Only {eps.getConverged()} of {count} eigenvalues converged. Ask for fewer, "
                    "or raise eps_max_it under options_prefix=."
                )
            inverses, columns = [], []
            for index in range(count):
                inverses.append(abs(eps.getEigenpair(index, vector)))
                columns.append(vector.array_r.copy())
        except PETSc.Error as error:
            raise self._failure or SolveError(f"SLEPc failed: {error}") from error
        finally:
            for item in (eps, kernel, mass, vector):
                item.destroy()
        return self._size / min(inverses), Quasimatrix(self._space, np.array(columns).T)
