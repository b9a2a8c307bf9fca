"""The Nyström approximation of a positive operator, grown block by block."""

import numpy as np

from fem_trace.core.errors import NotPositiveError
from fem_trace.core.operator import BlockOperator, Sampler
from fem_trace.core.quasimatrix import Array, Quasimatrix
from fem_trace.estimators.base import Estimator, Residual


class Nystrom(Estimator):
    """Deflation by Y(H + ν)⁻¹Yᴴ, where Y = FΩ and H = ΩᴴY for the sketch Ω.

    The shift ν lies just above the rounding error of H. It keeps the formula stable at any
    rank and adds no bias, since the remainder holds whatever the shift leaves out.
    """

    needs_positive = True
    stored = (*Estimator.stored, "range", "core")

    def __init__(
        self, operator: BlockOperator, sketch: Sampler, probes: Sampler, max_sketch: int
    ) -> None:
        super().__init__(operator, sketch, probes, max_sketch)
        self.range = Quasimatrix.empty(operator.space)
        self.core = np.zeros((0, 0))

    def extend(self, block: Quasimatrix) -> None:
        result, corner = self.apply(block)
        edge = self.range.inner(block)
        self.core = np.block([[self.core, edge], [edge.conj().T, (corner + corner.conj().T) / 2]])
        self.range = self.range.append(result)

    def inverse_root(self) -> tuple[Array, float]:
        """A matrix C with CCᴴ = (H + ν)⁻¹, and ν."""
        values, vectors = np.linalg.eigh(self.core)
        size = np.abs(values).max()
        if not size:
            return vectors, 1.0
        # The largest eigenvalue of a matrix of independent errors.
        noise = 2 * np.sqrt(len(values)) * self.noise * self.scale
        if values[0] < -max(100 * noise, 1e-11 * size):
            remedy = "Drop positive=True, or use" if self.operator.promised else "Use"
            raise NotPositiveError(
                f"{self.name} needs a positive operator, but (f, Ff) < 0 for some f. {remedy} "
                "method='xtrace'."
            )
        shift = max(np.finfo(float).eps * size, -4 * values[0])
        return vectors / np.sqrt(values + 2 * shift), 2 * shift

    def factor_gram(self, root: Array) -> Array:
        """(YC)ᴴ(YC). Multiplying C into YᴴY instead would lose half the digits."""
        factor = self.range @ root
        return factor.inner(factor)

    def deflate(self) -> tuple[complex, Residual]:
        root, _ = self.inverse_root()

        def residual(block: Quasimatrix, image: Array, forms: Array) -> Array:
            along = root.conj().T @ self.range.inner(block)
            return forms - along.conj().T @ along

        return np.trace(self.factor_gram(root)), residual
