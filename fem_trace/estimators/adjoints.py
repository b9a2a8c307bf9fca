"""The derivative of an estimate itself, as a sum of terms Re xᴴ · dF · y.

Each estimator is a function of F and of fixed probes. Its derivative is therefore unbiased, is
exact where the estimate is, and agrees with differences of estimates that have the same seed.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from fem_trace.core.quasimatrix import Array, Quasimatrix, blocks
from fem_trace.estimators.base import Estimator
from fem_trace.estimators.mixture import FUNCTION, Mixture, Pairing
from fem_trace.estimators.nystrom import Nystrom
from fem_trace.estimators.range_finder import RangeFinder

# Directions of a range below this share of the largest are too near rounding to be followed.
_FAINT = 1e-10


class Adjoint:
    """The derivative of Hutchinson's estimate, and what the others' have in common.

    Attributes
    ----------
    share : float
        The weight of the leave-one-out terms in the estimate. The samples have the rest.
    flat : float
        The error of their mean over the deviation of one sample, for a dF that owes nothing to F.
        It is known once the terms are added.
    margin : float
        The variance of a sample over that of the term that `remainder` gives, as calibrated.
    """

    margin = 1.0

    def __init__(self, estimator: Estimator, pairing: Pairing) -> None:
        self.estimator, self.pairing = estimator, pairing
        columns = estimator.columns * (estimator.sketch_share == 1)
        self.share = columns / (columns + 2 * estimator.samples)
        self.flat = max(columns, 1) ** -0.5

    def remainder(self, probes: Mixture) -> tuple[Mixture, Mixture]:
        """x and y of the term in which a probe samples what the sketch has left of dF."""
        return probes, probes

    def add_terms(self, both_ways: bool = False) -> None:
        """Pair all terms. Say if dF may not be Hermitian although F is."""
        self._add_samples(lambda probes: self.remainder(probes)[0])

    def _add_samples(
        self, step: Callable[[Mixture], Mixture], then: Callable | None = None
    ) -> None:
        count = self.estimator.samples
        for part in blocks(count, self.pairing.width):
            probes = self.pairing.draw(self.estimator.probes, range(count)[part])
            rest, factor = step(probes), (1 - self.share) / count
            images = self.pairing.pair(rest, rest, factor)
            if then:
                then(probes, rest, (images[0] + images[1]) * factor)


class NystromAdjoint(Adjoint):
    """With W = Ω C and Z = F W, the approximation Z Zᴴ leaves (1 − Z Wᴴ) dF (1 − W Zᴴ) of dF."""

    estimator: Nystrom
    margin = 1.8

    def __init__(self, estimator: Nystrom, pairing: Pairing) -> None:
        super().__init__(estimator, pairing)
        self._root = estimator.inverse_root()[0]
        self._sketch = pairing.draw(estimator.sketch, range(estimator.columns))
        self._factor = estimator.range @ self._root

    def remainder(self, probes: Mixture) -> tuple[Mixture, Mixture]:
        rest = probes - self._sketch @ (self._root @ self._factor.inner(probes.load()))
        return rest, rest

    def add_terms(self, both_ways: bool = False) -> None:
        root, gram = self._root, self._factor.inner(self._factor)
        on_factor, on_sketch = 2 * root.conj().T, -root @ gram @ root.conj().T
        if self.share:
            # Leaving probe i out removes the direction of row i of the root.
            lengths = np.linalg.norm(root, axis=1)
            rows = root / lengths[:, None]
            spread = rows.conj().T @ rows / len(root)
            gains = lengths**-2.0 - np.sum((rows @ gram) * rows.conj(), axis=1).real
            lost = 2 * gram @ spread + (rows.conj().T * gains) @ rows / len(root)
            lost = root @ lost @ root.conj().T
            # For a flat dF only the terms between probes count, and their weights should sum to 1.
            whole = on_sketch + (lost + lost.conj().T) / 2
            self.flat = max(
                np.linalg.norm(whole) / (1 - np.trace(on_sketch).real),
                abs(np.trace(whole) - 1) / max(np.linalg.norm(on_sketch), 1) / 2,
            )
            on_factor = on_factor - 2 * self.share * spread @ root.conj().T
            on_sketch = on_sketch + self.share * lost
        for part in blocks(len(root), self.pairing.width):
            left = Mixture.of(self._factor @ on_factor[:, part]) + self._sketch @ on_sketch[:, part]
            for pair in [(left, self._sketch[part]), (self._sketch[part], left)][: 1 + both_ways]:
                self.pairing.pair(*pair, 1 / (1 + both_ways))
        super().add_terms(both_ways)


class RangeAdjoint(Adjoint):
    """With F Ω N = Q, the projection Q Qᴴ changes by (1 − Q Qᴴ) dF Ω N Qᴴ and its adjoint."""

    estimator: RangeFinder

    def __init__(self, estimator: RangeFinder, pairing: Pairing) -> None:
        super().__init__(estimator, pairing)
        self.margin = 8.0 if self.share else 4.5  # Leave-one-out terms have heavier tails.
        self._sketch = pairing.draw(estimator.sketch, range(count := estimator.columns))
        if (coordinates := getattr(estimator, "coordinates", None)) is None:
            parts = (self._sketch[part].load() for part in blocks(count, pairing.width))
            images = map(estimator.operator.apply, parts)
            coordinates = np.hstack([estimator.basis.inner(image) for image in images])
        left, values, right = np.linalg.svd(coordinates)
        rank = np.count_nonzero(values > max(_FAINT, 10 * estimator.noise) * values.max(initial=0))
        self._turn, self._coordinates = left[:, :rank], values[:rank, None] * right[:rank]
        self._basis = estimator.basis @ self._turn
        self._inverse = inverse = right[:rank].conj().T / values[:rank]
        # Leaving probe i out removes normals[:, i] from the range, and ways[:, i] · N[i] from N.
        if rank == count:
            self._normals = inverse.conj().T / np.linalg.norm(inverse, axis=1)
            ways = inverse @ self._normals
        else:
            self._normals, ways = np.zeros((rank, count)), right[rank:].conj().T @ right[rank:]
        self._ways = ways / ways.diagonal()

    def _outside(self, columns: Mixture) -> Mixture:
        return columns - Mixture.of(self._basis @ self._basis.inner(columns.load()))

    def remainder(self, probes: Mixture) -> tuple[Mixture, Mixture]:
        """It leaves out a term of about the same size, which would cost three more products."""
        rest, estimator = self._outside(probes), self.estimator
        if not len(self._basis):
            return rest, rest
        operator, load = estimator.operator, rest.load()
        if operator.hermitian:
            along = 2 * Quasimatrix(operator.space, self._image).inner(load)
        else:
            along = Quasimatrix(operator.space, self._image).inner(load)
            along = along + self._basis.inner(operator.apply(load))
        return rest, rest - self._sketch @ (self._inverse @ along)

    def add_terms(self, both_ways: bool = False) -> None:
        pair, sketch, basis = self.pairing.pair, self._sketch, Mixture.of(self._basis)
        inverse, normals, (count, rank) = self._inverse, self._normals, self._inverse.shape
        weight, along = self.share / count, self._basis.inner(sketch.load())
        kept = along - normals * np.vecdot(normals.T, along.T)
        left = (sketch - basis @ kept) * weight  # The cotangent of F Ω.
        if rank < count and weight:
            inverse = inverse - self._ways @ inverse / count

        def on_samples(probes: Mixture, rest: Mixture, images: Mixture) -> None:
            nonlocal left
            first, second = (inverse @ self._basis.inner(x.load()) for x in (probes, images))
            left = left - self._outside(images) @ first.conj().T - rest @ second.conj().T

        self._add_samples(self._outside, on_samples)
        if rank:
            own = np.eye(rank) + weight * (kept @ kept.conj().T - normals @ normals.conj().T)
            known, mix = Mixture.of(self.estimator.basis), self._turn @ own
            if weight:
                known, mix = known.beside(sketch), np.vstack([mix, -weight * kept.conj().T])
            images = self.pairing.pair_known(
                known, mix @ self._turn.conj().T, Mixture.of(self.estimator.basis)
            )
            forward, backward = (image @ self._turn for image in images)
            self._image = forward.parts[FUNCTION]
            left = left + self._outside(forward @ own + backward) @ inverse.conj().T
            if weight:
                left = left + self._left_out(along, kept) * weight
        if rank or weight:
            pair(left, sketch)

    def _left_out(self, along: Array, kept: Array) -> Mixture:
        """The rest of the cotangent of F Ω, in which each probe has a range of its own."""
        image, normals = Quasimatrix(self._basis.space, self._image), self._normals
        core = self._basis.inner(image)
        core = core + core.conj().T
        seen = self._coordinates + image.inner(self._sketch.load()) - core @ kept

        def solved(block: Array) -> Array:
            whole = self._inverse @ block
            return (whole - self._ways * whole.diagonal()).conj().T

        inside = solved(core @ normals)
        for first, second in ((seen, along), (along, seen)):
            inside = inside - np.vecdot(normals.T, first.T)[:, None] * solved(second)
        basis = Mixture.of(self._basis)
        return basis @ (normals @ inside) - (self._sketch - basis @ along) @ solved(seen)
