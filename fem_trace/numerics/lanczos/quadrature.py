"""Quadrature rules for the forms Wᴴf(F)W of some probes W, from the products taken so far.

Each rule is the spectrum of an operator that agrees with F on those products, so the spread of
several rules measures the quadrature's error (Golub and Meurant, 2010).
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import linalg

from fem_trace.core.errors import NotPositiveError
from fem_trace.core.quasimatrix import Array
from fem_trace.numerics.scalar_function import VanishingFunction

_EPS = np.finfo(float).eps
# The points in each of the three grids on which the place for a Gauss–Radau node is sought.
_GRID = 2000
# An eigenvalue that is negative by this many times the products' error is no rounding error.
CLEARLY_NEGATIVE = 100


class Rule(NamedTuple):
    """A block quadrature rule, given by the eigenpairs of a small operator.

    Attributes
    ----------
    nodes : array of shape (n,)
        The eigenvalues.
    components : array of shape (n, functions)
        The inner products of the eigenfunctions with some functions: probes, or a basis.
    """

    nodes: Array
    components: Array

    @property
    def weights(self) -> Array:
        """The weight of each node, averaged over the probes."""
        return np.mean(np.abs(self.components) ** 2, axis=1)

    def for_probes(self, coordinates: Array) -> Rule:
        """Return the rule for probes, given their coordinates in the basis of `components`."""
        return Rule(self.nodes, self.components @ coordinates)

    def forms(self, values: Array) -> Array:
        """Return the rule's approximation of Wᴴf(F)W, given the `values` of f at the nodes."""
        forms = self.components.conj().T @ (values[:, None] * self.components)
        np.fill_diagonal(forms, values @ np.abs(self.components) ** 2)  # Real, if the values are.
        return forms


def ritz(matrix: Array, components: Array | None = None) -> Rule:
    """Return the rule of a Hermitian matrix, for the columns of `components` or of the identity.

    The nodes are recomputed as Rayleigh quotients. That keeps the digits of small eigenvalues, on
    which white noise has most of its weight.
    """
    vectors = np.linalg.eigh(matrix)[1]
    nodes = np.vecdot(vectors.T, (matrix @ vectors).T).real
    to_eigenbasis = vectors.conj().T
    return Rule(nodes, to_eigenbasis if components is None else to_eigenbasis @ components)


def clip_negative(nodes: Array, noise: float, f: VanishingFunction) -> Array:
    """Set to 0 the eigenvalues of a positive operator that an error of size `noise` made negative.

    An eigenvalue that is far more negative than that raises an error.
    """
    if nodes.min(initial=0) < -CLEARLY_NEGATIVE * noise:
        # If f is undefined there, that is the better error to raise.
        f.on_spectrum(nodes[nodes < -CLEARLY_NEGATIVE * noise])
        raise NotPositiveError(
            "The operator is declared positive, but (f, Ff) < 0 for some f. Write hermitian=True "
            "in place of positive=True."
        )
    return np.maximum(nodes, 0)


def nystrom(images: Array, core: Array) -> Rule:
    """Return the eigenpairs of the Nyström approximation Y (H + ν)⁻¹ Yᴴ, where Y = FX and H = XᴴY.

    `images` holds Y in an orthonormal basis, to which the returned components refer, and `core` is
    H. The shift ν is a few times the least that makes H definite in floating point.
    """
    shift = 4 * _EPS * np.abs(core).max() + 1e-300
    while True:
        try:
            np.linalg.cholesky(core + shift * np.eye(len(core)))
            break
        except np.linalg.LinAlgError:
            shift *= 4
    root = np.linalg.cholesky(core + 3 * shift * np.eye(len(core)))
    factor = linalg.solve_triangular(root, images.conj().T, lower=True)
    nodes, components = ritz(factor.conj().T @ factor)
    return Rule(np.maximum(nodes, 0), components)


class Compression:
    """F on the span of orthonormal Lanczos vectors Q and of probes W, which are known as loads.

    The Gauss rule needs an orthonormal basis of that span, but WᴴW would take solves with the mass
    matrix. So the probes get more components, in a space on which F is zero, that make WᴴW a
    multiple of the identity. As f(0) = 0, no form changes.

    Parameters
    ----------
    core : array
        [Q W]ᴴ F [Q W].
    images, krylov, probes : array
        The inner products of F [Q W], Q and W with an orthonormal basis that spans the first two.
    unknowns : int
        The dimension of the space, from which WᴴW is bounded.

    Attributes
    ----------
    gauss : Rule
        The block Gauss rule for the probes. Its nodes are the Ritz values.
    """

    def __init__(
        self, core: Array, images: Array, krylov: Array, probes: Array, unknowns: int
    ) -> None:
        rank, count = krylov.shape[1], probes.shape[1]
        self._images, self._krylov, self._probes = images, krylov, probes
        inside = krylov.conj().T @ probes
        # The norm of a Gaussian matrix exceeds √rows + √columns + 6 with a chance of about 1e-8.
        squared_norm = (math.sqrt(unknowns) + math.sqrt(count) + 6) ** 2
        root = linalg.cholesky(squared_norm * np.eye(count) - inside.conj().T @ inside)
        # [Q W] times this is the part of W outside Q, made orthonormal.
        self._outside = np.vstack([-inside, np.eye(count)]) @ np.linalg.inv(root)
        edge = core @ self._outside
        corner = self._outside.conj().T @ edge
        matrix = np.block([[core[:rank, :rank], edge[:rank]], [edge[:rank].conj().T, corner]])
        nodes, self._to_ritz = ritz(matrix)
        self.gauss = Rule(nodes, self._to_ritz @ np.vstack([inside, root]))

    def _residuals(self) -> Array:
        """Return the residuals Fy − θy of the Ritz pairs, as columns in an orthonormal basis."""
        rank = self._krylov.shape[1]
        complement = np.linalg.qr(self._krylov, "complete")[0][:, rank:].conj().T
        # Those directions are orthogonal to Q. `root` takes out their overlap with the probes.
        shared = complement @ self._probes @ self._outside[rank:]
        root = np.linalg.cholesky(np.eye(len(complement)) - shared @ shared.conj().T).conj().T
        images = np.hstack([self._images[:, :rank], self._images @ self._outside])
        return root @ complement @ images @ self._to_ritz.conj().T

    def radau_rules(self, f: VanishingFunction, positive: bool) -> Iterator[tuple[Rule, Array]]:
        """Yield Gauss–Radau rules, each with the values of f at its nodes.

        Each prescribes a node at a place where the Gauss rule is likely to err. There are none if
        the span is invariant under F, since the Gauss rule is then exact.
        """
        (nodes, components), residuals = self.gauss, self._residuals()
        norms = np.linalg.norm(residuals, axis=0)
        if not norms.any():
            return
        # The spectrum is taken to end within two residual norms of the Ritz values.
        low, high = 0 if positive else min(nodes - 2 * norms), max(nodes + 2 * norms)

        def f_at(x: Array) -> Array:
            """Evaluate f. A point where it is not finite moves into the Ritz values' range."""
            x = np.clip(x, -high if positive else low, high)
            defined = np.isfinite(f.values_or_nan(x)) | (x == 0)
            inside = np.clip(x, max(nodes.min(), low), nodes.max())
            return f.on_spectrum(np.where(defined, x, inside))

        places = self._least_resolved(f_at, residuals, low, high)
        if not positive:
            # White noise has most of its weight at and beside zero, where the eigenvalues gather.
            smallest = np.argsort(np.abs(nodes))[: components.shape[1]]
            width = np.sqrt(np.mean(nodes[smallest] ** 2 + norms[smallest] ** 2))
            places = [0.0, width, -width, *places]
        for place in places:
            # Add one more block, whose corner is chosen so that `place` becomes an eigenvalue.
            inverse_gaps = _inverse_gaps(nodes, norms, np.array([place]))
            corner = (residuals * inverse_gaps.T) @ residuals.conj().T
            corner += place * np.eye(len(corner))
            matrix = np.block([[np.diag(nodes), residuals.conj().T], [residuals, corner]])
            rule = ritz(matrix, np.pad(components, [(0, len(corner)), (0, 0)]))
            yield rule, f_at(rule.nodes)

    def _least_resolved(
        self, f_at: Callable[[Array], Array], residuals: Array, low: float, high: float
    ) -> list[float]:
        """Return the points at which an unseen eigenvalue would raise and lower the forms most.

        A point's score is the departure of f from its linear interpolant on the Ritz values, times
        about the largest weight that the spectrum can have there, which is Christoffel's function.
        """
        (nodes, components), norms = self.gauss, np.linalg.norm(residuals, axis=0)
        steps = np.geomspace(1e-12, 1, _GRID)
        grid = np.hstack([np.linspace(low, high, _GRID), low * steps, high * steps])
        grid, rising = grid[grid != 0], np.sort(nodes)
        departures = f_at(grid) - np.interp(grid, rising, f_at(rising))
        kernel = _inverse_gaps(nodes, norms, grid)
        coupling = np.sum(np.abs((residuals * components.sum(axis=1)) @ kernel) ** 2, axis=0)
        scores = departures * coupling / (components.shape[1] + norms**2 @ kernel**2)
        scores = scores.real + scores.imag
        return [grid[scores.argmax()], grid[scores.argmin()]]


def _inverse_gaps(nodes: Array, residual_norms: Array, x: Array) -> Array:
    """Return 1 / (node − x) by node and point, damped where x nearly equals a node."""
    gaps = nodes[:, None] - x
    return gaps / (gaps**2 + (1e-6 * residual_norms[:, None]) ** 2 + 1e-300)
