"""f(H) times a block of loads, from a low-rank sketch of H and, if need be, a Krylov method.

The eigenvalues of H gather at zero. So f(H) b is written as f(0) b + K b, with

    K b = g(H) H b   and   g(x) = (f(x) − f(0)) / x,

and only K is approximated. It maps loads to coefficients, and takes no solve with a mass matrix.

If the sketch leaves little of H, K is that of the sketch and costs no product. Otherwise H b joins
the sketch's Krylov space, and Lanczos steps follow until the residuals of the approximation are
small (Saad, 1992). The sketch deflates the large eigenvalues, so those steps are few.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from fem_trace.core.errors import NotPositiveError
from fem_trace.core.quasimatrix import Array, Quasimatrix
from fem_trace.numerics.divided_differences import ShiftedFunction
from fem_trace.numerics.lanczos.krylov_space import DENSE_LIMIT, KrylovSpace, RitzPairs, Sketch
from fem_trace.numerics.lanczos.quadrature import CLEARLY_NEGATIVE

# The relative error of f(H) may be this multiple of the tolerance of a solve.
_SLACK = 10
# g is evaluated no nearer to zero than this share of the range in which f is linear.
_NEAR_ZERO = 1e-7
_RESIDUAL_POINTS = 5  # The residual is evaluated at this many Ritz values of the last steps.
_PEAK_POINTS = 4000  # Between them, f is searched for a peak at this many points.
_RESIDUAL_MARGIN = 2  # The stated error is this multiple of the largest residual.
_LEAST_ROOM = 512  # The Krylov method may add this many columns, however few the sketch may have.


class Action(NamedTuple):
    """K times some loads, with the error of f(H) times those loads.

    Attributes
    ----------
    result : array
        The coefficients of K · loads.
    error : callable
        Maps a matrix C to the error of result · C.
    error_at_zero : float
        The error of f(0), which stands for f on all that the sketch misses.
    refinable : bool
        Whether a tighter tolerance would reduce the error.
    """

    result: Array
    error: Callable[[Array], Array]
    error_at_zero: float = 0.0
    refinable: bool = False


class Pair(NamedTuple):
    """One term number · leftᴴ · dA · right of a derivative."""

    number: complex
    left: Array
    right: Array


class FunctionKernel(Protocol):
    """The map K = f(H) − f(0) from loads to coefficients. All methods are collective.

    H is its core, a matrix from loads to coefficients, times the mass matrix M.

    Attributes
    ----------
    derivative_error : float
        The relative error of the terms that `derivative_terms` has given.
    """

    derivative_error: float

    def apply(self, loads: Array, tolerance: float) -> Action:
        """Return K · loads."""

    def derivative(self, loads: Array, tolerance: float) -> tuple[complex, Array]:
        """Return f′(0), and (f′(H) − f′(0)) · loads."""

    def derivative_terms(
        self, left: Array, right: Array, tolerance: float, of_mass: bool
    ) -> Iterator[tuple[bool, Pair]]:
        """Yield the terms of leftᴴ · dK · right, each after a flag that tells its kind.

        For False, dA is the change of H's core, and the pair holds loads. For True, dA is the
        change of M, and the pair holds coefficients. Those come only if `of_mass` asks for them.
        """


class _Spectrum:
    """The values of f at some Ritz pairs of H.

    Attributes
    ----------
    nodes : array
        The Ritz values. Those of a positive H are nowhere negative.
    changes, errors : array
        f − f(0) at the nodes, and the error that the nodes' own errors leave in f.
    divisors : array
        The nodes, moved off zero so that they can be divided by.
    g : array
        (f − f(0)) / x at the nodes.
    """

    def __init__(self, pairs: RitzPairs, f: ShiftedFunction, positive: bool) -> None:
        self.pairs, self._f = pairs, f
        nodes, errors = pairs.values, pairs.errors
        is_negative = nodes < -CLEARLY_NEGATIVE * errors
        if positive and is_negative.any():
            raise NotPositiveError(
                "The operator is declared positive, but (f, Hf) < 0 for some f. Write "
                "hermitian=True in place of positive=True."
            )
        # Rounding may have moved an eigenvalue below zero, where a root is not defined.
        is_undefined = ~np.isfinite(f.values_or_nan(nodes))
        self.nodes = nodes = np.where(
            (nodes < 0) & ~is_negative & (positive | is_undefined), 0.0, nodes
        )
        self.changes = f.on_spectrum(nodes) - f.at_zero
        self.size = min(f.linear_range, np.abs(nodes).max(initial=0)) or 1.0
        least = _NEAR_ZERO * self.size
        self.divisors = np.where(np.abs(nodes) < least, np.copysign(least, nodes), nodes)
        self.g = self._g(nodes)
        moved = f.change(nodes, errors)
        # A pole lies within the error of a node if f falls away from it on both sides.
        sizes = np.abs(f.values_or_nan(np.array([nodes - 100 * errors, nodes + 100 * errors])))
        is_sharp = errors < 1e-8 * np.abs(nodes).max(initial=0)
        f.require(nodes, ~(is_sharp & (np.abs(self.changes + f.at_zero) > 50 * sizes).all(axis=0)))
        self.errors = np.maximum(moved, np.abs(self.g) * np.minimum(errors, np.abs(nodes)))
        self.errors = self.errors + f.errors(nodes)

    def _g(self, x: Array) -> Array:
        """Return (f(x) − f(0)) / x, or 0 where f is undefined. Tiny x would leave only rounding."""
        f = self._f
        least = _NEAR_ZERO * (f.linear_range if f.finite_at_zero else self.size)
        x = np.where(np.abs(x) < least, least, x)
        return np.nan_to_num((f.values_or_nan(x) - f.at_zero) / x, posinf=0, neginf=0)

    def residuals(self, space: KrylovSpace, coordinates: Array, first_new: int) -> Array:
        """Return the error of g(H) y in the pending functions, for each of some trial eigenvalues.

        `coordinates` holds y in the space's vectors. Along an eigenfunction with the eigenvalue μ,
        the error is that of P (C g[T, μ] c + g(μ) d), where y = V c + P d and H V = V T + P C. The
        trial values μ are zero and Ritz values of the vectors from `first_new` on.
        """
        f, g, known, rotation = self._f, self._g, space.known, self.pairs.rotation
        corner = space.matrix[first_new:known, first_new:]
        recent = np.linalg.eigvalsh(corner + corner.conj().T) / 2 if corner.size else np.zeros(1)
        trials = np.quantile(recent, np.linspace(0, 1, _RESIDUAL_POINTS))
        trials = np.r_[trials, 0.0] if f.finite_at_zero else trials

        # A peak of f between those values may hold an eigenvalue that no Ritz value has found.
        trials, grid = np.sort(trials), np.linspace(trials.min(), trials.max(), _PEAK_POINTS)
        trials = np.r_[trials, grid[np.abs(g(grid) - np.interp(grid, trials, g(trials))).argmax()]]
        # A trial value that nearly equals a node moves aside, to leave a finite difference.
        nodes, gaps = self.divisors, 1e-3 * (np.abs(self.divisors) + self.size)
        beside = np.where(np.abs(trials[:, None] - nodes) < gaps, nodes + gaps, trials[:, None])
        slopes = (self.g - g(beside)) / (nodes - beside)
        inside = rotation.conj().T @ coordinates[:known]
        through_basis = (space.matrix[known:] @ rotation * slopes[:, None]) @ inside
        return through_basis + g(trials)[:, None, None] * coordinates[known:]

    @cached_property
    def divided_differences(self) -> tuple[Array, Array, float]:
        """The matrix f[xᵢ, xⱼ] at zero and the nodes, a weight for each x, and its relative error.

        Entry (i, j) of a typical dH is as large as the product of the weights i and j.
        """
        f, x = self._f, np.r_[0.0, self.divisors]
        weights = np.sqrt(np.abs(x) + self.size)
        skipped = 0 if f.finite_at_zero else 1  # Zero is then not in the spectrum.
        matrix, errors = f.divided_differences(x[skipped:])
        matrix, errors = np.pad(matrix, (skipped, 0)), np.pad(errors, (skipped, 0))
        size = np.abs(weights * matrix.diagonal() * weights).max()
        return matrix, weights, float((errors * weights**2).max() / (size or 1))

    @cached_property
    def core_terms(self) -> tuple[Array, Array, Array]:
        """The weighted singular value decomposition of the divided differences."""
        matrix, weights, _ = self.divided_differences
        left, values, right = np.linalg.svd(weights[:, None] * matrix * weights)
        return left.T / weights, values, right / weights

    @cached_property
    def mass_terms(self) -> tuple[Array, Array, Array]:
        """The singular value decomposition of λᵢ λⱼ g[λᵢ, λⱼ], which multiplies dM in dK."""
        matrix = self.divided_differences[0][1:, 1:]
        left, values, right = np.linalg.svd(self.divisors[:, None] * (matrix - self.g[:, None]))
        return left.T, values, right


class _Expansion(NamedTuple):
    """Some loads as combinations of Ritz vectors, and the residual of the Krylov method if any."""

    spectrum: _Spectrum
    coordinates: Array
    pending: Quasimatrix | None = None
    residual: Array = np.zeros(0)
    excess: float = 1.0  # The residual over what the tolerance allows, or 1 if it is less.


class SketchedKernel:
    """The `FunctionKernel` of any f. The constructor grows the sketch as `tolerance` demands.

    If K is to be applied `once`, a few Lanczos steps cost less than an accurate sketch. The sketch
    then grows only until f is nearly linear on its remainder.
    """

    def __init__(self, sketch: Sketch, f: ShiftedFunction, tolerance: float, once: bool) -> None:
        self._f, self.derivative_error = f, 0.0
        self._operator = sketch.space.operator
        goal, mild = self._goal(tolerance), f.linear_range if f.finite_at_zero else np.inf
        sketch.grow(max(goal, mild) if once and f.finite_at_zero else goal, mild)
        if sketch.complete and sketch.space.known < self._operator.space.dim:
            f.require_finite_at_zero()
        self._spectrum = _Spectrum(sketch.pairs, f, self._operator.positive)
        # Another function may grow the sketch further, so its present state is kept.
        self._space, self._complete = copy.copy(sketch.space), sketch.complete
        self._has_full_rank = sketch.space.known >= sketch.rank
        self._remainder = sketch.remainder
        self._room = max(min(sketch.limit, DENSE_LIMIT), _LEAST_ROOM)

    def _goal(self, tolerance: float) -> float:
        """Return the largest remainder on which f differs from f(0) by a negligible share."""
        if not self._f.at_zero:
            return 0.0
        steps, changes = self._f.departures
        count = np.searchsorted(changes, _SLACK * tolerance * abs(self._f.at_zero), side="right")
        return float(steps[count - 1]) if count else 0.0

    def _expand(self, loads: Array, tolerance: float) -> _Expansion:
        """Expand loads in the sketch if that is accurate enough, and else in a Krylov space."""
        if self._complete or self._remainder <= self._goal(tolerance):
            return _Expansion(self._spectrum, self._spectrum.pairs.coordinates(loads))
        space = copy.copy(self._space)
        first_new = space.known - len(space.pending)
        limit = space.known + self._room
        image = space.include(space.product(Quasimatrix(self._operator.space, loads, True)))
        spectrum = self._spectrum
        while True:
            inside = spectrum.pairs.rotation.conj().T @ image[: space.known]
            coordinates = inside / spectrum.divisors[:, None]
            residuals = spectrum.residuals(space, image, max(first_new, 0))
            sizes = np.linalg.norm(spectrum.g[:, None] * inside, axis=0)
            noise = 1e-14 * np.abs(spectrum.g).max(initial=0) * np.linalg.norm(image, axis=0)
            excess = np.hstack(residuals / (_SLACK * tolerance * sizes + noise + 1e-150))
            largest = float(np.linalg.norm(excess, axis=0).max())
            if largest <= 1 or space.known >= limit:
                worst = residuals[np.linalg.norm(residuals, axis=(1, 2)).argmax()]
                return _Expansion(spectrum, coordinates, space.pending, worst, max(largest, 1))
            # H is applied only to those pending directions in which the residuals are large.
            rotation, excesses, _ = np.linalg.svd(excess)
            space.rotate_pending(rotation)
            image = np.vstack([image[: space.known], rotation.conj().T @ image[space.known :]])
            space.step(int(np.sum(excesses > max(0.5, 1e-3 * excesses[0]))))
            image = np.pad(image, [(0, len(space.vectors) - len(image)), (0, 0)])
            spectrum = _Spectrum(space.ritz_pairs(), self._f, self._operator.positive)

    def apply(self, loads: Array, tolerance: float) -> Action:
        spectrum, coordinates, pending, residual, _ = self._expand(loads, tolerance)
        pairs, f = spectrum.pairs, self._f
        at_zero = float(f.errors(np.zeros(1))[0]) if f.at_zero else 0.0
        if pending is None:
            result = pairs.combine(spectrum.changes[:, None] * coordinates)
            # Even a remainder that is only noise may hide eigenvalues, if the rank allows them.
            if f.at_zero and not (self._complete and self._has_full_rank):
                steps, changes = f.departures
                at_zero += changes[np.searchsorted(steps[:-1], self._remainder)]
        else:
            result = pairs.combine((spectrum.g * spectrum.divisors)[:, None] * coordinates)

        def error(combination: Array) -> Array:
            along = pairs.coordinates(loads @ combination)
            total = pairs.combine((spectrum.errors - at_zero)[:, None] * along)
            if pending is not None and len(pending):
                total = total + (pending @ (_RESIDUAL_MARGIN * residual @ combination)).array
            return total

        return Action(result, error, at_zero, refinable=not self._complete)

    def derivative(self, loads: Array, tolerance: float) -> tuple[complex, Array]:
        spectrum, coordinates, *_ = self._expand(loads, tolerance)
        slopes = spectrum.divided_differences[0].diagonal()
        return slopes[0], spectrum.pairs.combine((slopes[1:] - slopes[0])[:, None] * coordinates)

    def derivative_terms(
        self, left: Array, right: Array, tolerance: float, of_mass: bool
    ) -> Iterator[tuple[bool, Pair]]:
        # The matrix of divided differences has a low numerical rank. Each of its terms is a
        # function of H on the left times another on the right.
        spectrum, coordinates, *_, excess = self._expand(np.hstack([left, right]), tolerance)
        sides = np.split(coordinates, [left.shape[1]], axis=1)
        combine, to_load = spectrum.pairs.combine, self._operator.space.to_load
        error = _SLACK * tolerance * excess + spectrum.divided_differences[2]
        self.derivative_error = max(self.derivative_error, error)

        def as_load(values: Array, loads: Array, along: Array) -> Array:
            return values[0] * loads + to_load(combine((values[1:] - values[0])[:, None] * along))

        for p, number, q in _leading(spectrum.core_terms, tolerance):
            pair = as_load(p.conj(), left, sides[0]), as_load(q, right, sides[1])
            yield False, Pair(number, *pair)
        for p, number, q in _leading(spectrum.mass_terms, tolerance) if of_mass else ():
            pair = combine(p.conj()[:, None] * sides[0]), combine(q[:, None] * sides[1])
            yield True, Pair(number, *pair)


def _leading(terms: tuple[Array, Array, Array], tolerance: float) -> list[tuple[Any, ...]]:
    """List the terms of a singular value decomposition above a share of the largest."""
    least = tolerance * terms[1].max(initial=0)
    return [term for term in zip(*terms, strict=True) if term[1] > least]
