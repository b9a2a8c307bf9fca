"""A block Krylov space of a Hermitian operator H, and the low-rank sketch of H that it gives.

The space is built by the block Lanczos method with full reorthogonalization. How much of H it
misses is measured on random test functions, which never enter it (Halko, Martinsson and Tropp,
2011, section 4.3).
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fem_trace.core.errors import InputError
from fem_trace.core.protocols import BlockOperator
from fem_trace.core.quasimatrix import Array, Quasimatrix, qr
from fem_trace.estimators.base import MAX_ASYMMETRY, require_finite

_TESTS = 8  # The number of test functions.
# The columns of a Lanczos block. A narrow block needs fewer products, and a wide one solves faster.
_NARROW, _WIDE, _WIDE_FROM_RANK = 16, 32, 256
_EPS = np.finfo(float).eps
_ROUNDING = 30 * _EPS  # A remainder below this share of H is the rounding error of the products.
# From this many columns on, a sketch is given up if at its present rate of convergence it would
# still be `_HOPELESS` times from its goal when it is full.
_FORECAST_FROM, _HOPELESS = 128, 1000
# A Krylov method diagonalizes a matrix of the sketch's size in each step. So beyond this many
# columns, a sketch grows only if it is forecast to meet its goal, which spares those steps.
DENSE_LIMIT = 1000


class RitzPairs(NamedTuple):
    """The eigenpairs of H's compression to a Krylov space.

    Attributes
    ----------
    values, errors : array
        The Ritz values, and the error that inexact products and rounding leave in each.
    basis, rotation : Quasimatrix and array
        The Ritz vectors are the columns of basis · rotation.
    """

    values: Array
    errors: Array
    basis: Quasimatrix
    rotation: Array

    def coordinates(self, loads: Array) -> Array:
        """Return the inner products of the Ritz vectors with some loads. It is collective."""
        if np.iscomplexobj(loads) and np.isrealobj(self.basis.array):  # Keep the basis real.
            return self.coordinates(loads.real) + 1j * self.coordinates(loads.imag)
        block = Quasimatrix(self.basis.space, loads, is_load=True)
        return self.rotation.conj().T @ self.basis.inner(block)

    def combine(self, coordinates: Array) -> Array:
        """Return the coefficients of some linear combinations of the Ritz vectors."""
        if np.iscomplexobj(coordinates) and np.isrealobj(self.basis.array):
            return self.combine(coordinates.real) + 1j * self.combine(coordinates.imag)
        return (self.basis @ (self.rotation @ coordinates)).array


class KrylovSpace:
    """Orthonormal functions [V P] with H V = [V P] · `matrix`. All methods are collective.

    H has been applied to the first `known` of the `vectors`, which are V. The rest, P, are pending.
    No method writes into an array, so a shallow copy can grow on its own.
    """

    def __init__(self, operator: BlockOperator) -> None:
        self.operator = operator
        self.vectors, self.matrix = Quasimatrix.empty(operator.space), np.zeros((0, 0))

    @property
    def known(self) -> int:
        return self.matrix.shape[1]

    @property
    def pending(self) -> Quasimatrix:
        return self.vectors[self.known :]

    def product(self, block: Quasimatrix) -> Quasimatrix:
        """Return H · block, as a real array if it has no imaginary part."""
        result = self.operator.apply(block)
        # One sum over the ranks finds any imaginary part, and any NaN or infinity.
        totals = [np.count_nonzero(result.array.imag), np.abs(result.array).sum()]
        is_complex = require_finite(block.space.sum(np.array(totals)))[0]
        return result if is_complex else result.with_array(np.asfortranarray(result.array.real))

    def include(self, block: Quasimatrix) -> Array:
        """Add what is new in a block to the pending functions. Return the block's coordinates."""
        self.vectors, coordinates = qr(block, self.vectors)
        self.matrix = np.pad(self.matrix, [(0, len(self.vectors) - len(self.matrix)), (0, 0)])
        return coordinates

    def rotate_pending(self, rotation: Array) -> None:
        """Replace P by P · rotation, for a unitary matrix."""
        known = self.known
        self.vectors = self.vectors[:known].append(self.pending @ rotation)
        self.matrix = np.vstack([self.matrix[:known], rotation.conj().T @ self.matrix[known:]])

    def step(self, count: int) -> None:
        """Apply H to the first `count` pending functions."""
        coordinates = self.include(self.product(self.pending[:count]))
        self.matrix = np.hstack([self.matrix, coordinates])

    def ritz_pairs(self) -> RitzPairs:
        """Return the Ritz pairs of V. The asymmetry of VᴴHV measures the error of the products."""
        square = self.matrix[: self.known]
        values, rotation = np.linalg.eigh((square + square.conj().T) / 2)
        asymmetry = np.linalg.norm(rotation.conj().T @ (square - square.conj().T), axis=1)
        size = np.abs(values).max(initial=0)
        if asymmetry.max(initial=0) > max(MAX_ASYMMETRY, 100 * self.operator.accuracy) * size:
            raise InputError(
                "The operator is declared Hermitian or positive, but (f, Hg) and (Hf, g) differ by "
                f"{asymmetry.max() / size:.1e} of their size, so it has no function. Check that "
                "claim, and tighten any solves in its code."
            )
        errors = asymmetry + self.operator.accuracy * np.abs(values) + 4 * _EPS * size
        return RitzPairs(values, errors, self.vectors[: self.known], rotation)


class Sketch:
    """The low-rank approximation V (VᴴHV) Vᴴ from a Krylov space. All methods are collective.

    Parameters
    ----------
    operator : BlockOperator
        H.
    draw : callable
        Returns some number of new loads that resemble white noise.
    rank, limit : int
        A bound on the rank of H, and the most columns that there is memory for.

    Attributes
    ----------
    remainder : float
        An estimate of the Frobenius norm of what H maps outside the range of V.
    complete : bool
        Whether that is only the error of the products, so that V holds the whole range of H.
    """

    def __init__(
        self, operator: BlockOperator, draw: Callable[[int], Quasimatrix], rank: int, limit: int
    ) -> None:
        self.space, self._draw, self.rank, self.limit = KrylovSpace(operator), draw, rank, limit
        self.tests = draw(_TESTS)
        self.images = self.space.product(self.tests)
        self.remainder = self._size = _root_mean_square(self.images)
        self.complete = not self._size
        self._remainders: dict[int, float] = {}  # By the number of columns.

    def grow(self, goal: float, mild: float) -> None:
        """Add columns until the `remainder` meets a goal, or until that proves out of reach.

        A small sketch is given up only if its remainder is below `mild`, from where a Krylov
        method converges in a few steps.
        """
        space = self.space
        while not self.complete and self.remainder > goal:
            # A rank that fits is always reached, although rounding errors take some more columns.
            fits = self.rank <= self.limit and space.known <= 2 * self.rank + 4 * _WIDE
            if not fits and (space.known >= self.limit or self._stalls(goal, mild)):
                return
            width = _WIDE if self.rank >= _WIDE_FROM_RANK else min(_NARROW, self.rank + 2)
            # Fresh probes start the space, and continue it if an eigenvalue has many copies.
            if not len(space.pending):
                space.include(space.product(self._draw(width)))
            known, before = space.known, self.remainder
            if len(space.pending):
                space.step(width)
            basis = space.vectors[: space.known]
            self.remainder = _root_mean_square(self.images - basis @ basis.inner(self.images))
            self._remainders[space.known] = self.remainder
            noise = max(10 * space.operator.accuracy, _ROUNDING) * self._size
            is_noise = self.remainder <= noise and self.remainder > before / 2
            is_rounding = self.remainder <= _ROUNDING * self._size
            self.complete = bool(is_rounding or is_noise or space.known == known)
            vars(self).pop("pairs", None)

    def _stalls(self, goal: float, mild: float) -> bool:
        """Tell whether the remainder, extrapolated as a power, is far from `goal` at the limit."""
        known = self.space.known
        if known < _FORECAST_FROM or (self.remainder > mild and known < DENSE_LIMIT):
            return False
        earlier = max(count for count in self._remainders if 2 * count <= known)
        order = math.log(self._remainders[earlier] / self.remainder) / math.log(known / earlier)
        forecast = self.remainder * (known / self.limit) ** order
        slack = _HOPELESS if known < DENSE_LIMIT else 1
        return forecast > slack * max(goal, _ROUNDING * self._size)

    @cached_property
    def pairs(self) -> RitzPairs:
        """The eigenpairs of the sketch. Their errors include their residuals on the tests."""
        pairs = self.space.ritz_pairs()
        residuals = pairs.coordinates(self.images.as_load().array)
        residuals = residuals - pairs.values[:, None] * pairs.coordinates(self.tests.array)
        measured = np.linalg.norm(residuals, axis=1) / math.sqrt(_TESTS)
        return pairs._replace(errors=pairs.errors + measured)


def _root_mean_square(block: Quasimatrix) -> float:
    """Return the root mean square of the L² norms of a block's columns."""
    return math.sqrt(abs(np.trace(block.inner(block))) / len(block))
