"""The permittivity of a wave problem as one value on each cell.

The forms take the permittivity ε as UFL. The checks and the far field instead model it as constant
on each cell, equal to its mean there. A tensor is replaced by the eigenvalues of that mean, its
principal values.
"""

from __future__ import annotations

import numpy as np
from ufl.core.expr import Expr

from fem_trace.core.errors import InputError, TraceError
from fem_trace.core.quasimatrix import Array
from fem_trace.physics.waves.equation import Helmholtz
from fem_trace.physics.waves.geometry import ProblemGeometry
from fem_trace.physics.waves.media import Medium
from fem_trace.runtime.collective import any_rank
from fem_trace.spaces.numbers import Scalar
from fem_trace.spaces.scalar_type import Pair
from fem_trace.spaces.weight_resolution import CellMoments, moments
from fem_trace.spaces.weights import Weight

LOSS_ROUNDING = 1e-10  # A loss or a gain below this fraction of |ε| is that of a lossless medium.
_COUPLING_ROUNDING = 1e-12  # The same for an entry that couples the two polarizations.


class CellwisePermittivity:
    """A problem's ε on each cell, at the present values of its data. Building it is collective.

    Attributes
    ----------
    values : array
        The principal values, with the shape (axes, cells).
    losses : array
        The least and the greatest eigenvalue of Im ε on each cell, as two rows. A negative one is
        a gain, and one within rounding is zero.
    varying_parts : list of CellMoments
        The moments of each real or imaginary part of ε that varies in space.
    deviation : array
        The sum of their standard deviations within each cell.
    """

    def __init__(self, problem: Helmholtz, geometry: ProblemGeometry) -> None:
        self._problem = problem
        self.varying_parts: list[CellMoments] = []
        background, *tagged = problem.media
        values, losses = self._principal_values(background)
        for medium in tagged:  # Each replaces the background, which is then a vacuum, on its cells.
            own_values, own_losses = self._principal_values(medium)
            indicator = geometry.mean_modulus(medium.cells)
            values, losses = values + (own_values - 1) * indicator, losses + own_losses * indicator
        zeros = np.zeros(len(geometry.cells.volumes))
        self.values = values + zeros
        is_lossy = np.abs(losses) > LOSS_ROUNDING * np.abs(self.values).max(axis=0)
        self.losses = np.where(is_lossy, losses, 0.0)
        self.deviation = sum((part.deviation for part in self.varying_parts), zeros)

    def _principal_values(self, medium: Medium) -> tuple[Array, Array]:
        """Return the eigenvalues of a medium's mean, and the least and greatest of its loss.

        The loss is (ε − εᴴ) / 2i, which is Im ε for a scalar. Each array has a column for each
        cell, or one for all cells if the permittivity is constant.
        """
        value, where = medium.value, medium.cells
        if size := max(value.real.ufl_shape, default=0):
            means = [self._mean(value[index], where) for index in np.ndindex(size, size)]
            matrices = np.array(np.broadcast_arrays(*means)).T.reshape(-1, size, size)
            values = np.linalg.eigvals(matrices).T
            losses = np.linalg.eigvalsh(-0.5j * (matrices - matrices.conj().mT))[:, [0, -1]].T
        else:
            values = self._mean(value, where)[None]
            losses = values[[0, 0]].imag
        for entry in medium.couplings:
            rounding = _COUPLING_ROUNDING * np.abs(values).max(axis=0)
            if any_rank(
                self._problem.mesh.comm, (np.abs(self._mean(entry, where)) > rounding).any()
            ):
                raise InputError(
                    "The permittivity couples E in the plane to E out of it, which a mesh in 2D "
                    "cannot stand for. Use a mesh in 3D."
                )
        return values, losses

    def _mean(self, entry: Pair, where: Weight) -> Array:
        """Return the complex mean of an entry of ε on each cell, or one value if it is constant."""
        real, *imag = (self._scalar_mean(part, where) for part in entry.parts)
        return np.atleast_1d(real + 1j * (imag[0] if imag else 0))

    def _scalar_mean(self, part: Expr, where: Weight) -> Array | complex:
        try:
            return Scalar("The permittivity", part)()
        except TraceError:  # It varies, or only a kernel can evaluate it.
            weight = Weight((part,), where.cells)
            statistics = moments(self._problem.V, weight, self._problem.quadrature_degree)
            self.varying_parts.append(statistics)
            return statistics.mean
