"""The trace of a rational function r(L), from one log-determinant at each of a few nodes.

For eigenvalues λ, log |det(A − zM)| is Σ log |λ − z| plus a constant. This module fits r on the
spectrum by a constant plus Σ w_j log |λ − z_j|, with weights w_j that add up to zero. The same
combination of log-determinants is then the trace. Its error is at most the largest residual of
the fit for each eigenvalue, plus the rounding error of each determinant times its weight.

The nodes z_j are chosen one at a time from circles around the poles of r, by orthogonal least
squares (Chen, Billings and Luo, 1989). So a tighter tolerance only adds nodes.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from fem_trace.core.quasimatrix import Array
from fem_trace.numerics.rational.approximation import Approximation, SpectralInterval

# The circles of candidates around a pole: the radius over the pole's distance from the spectrum,
# and the number of points. No point lies on a horizontal line through the pole.
_CIRCLES = ((0.2, 8), (0.6, 12))
# The residual is sampled at this share of the distance to the nearest candidate, and between the
# samples may be larger by this factor. The fit sees only every third sample.
_GRID_SPACING, _BETWEEN_SAMPLES, _STRIDE = 0.04, 1.25, 3
# The choice of nodes ends when this many more have not lowered the error by a tenth.
_PATIENCE = 12


def candidate_nodes(r: Approximation, interval: SpectralInterval) -> Array:
    """Return the points from which nodes are chosen. They all lie above the real axis."""
    circles = [size * np.exp(2j * np.pi * (np.arange(n) + 0.25) / n) for size, n in _CIRCLES]
    radii = interval.distance(r.poles)[:, None]
    points = r.poles[:, None] + radii * np.hstack(circles)
    # A point and its mirror image have the same log |λ − z|.
    return (points.real + 1j * np.maximum(np.abs(points.imag), radii / 50)).ravel()


class FunctionFit(NamedTuple):
    """A fit of r by `constant` + Σ `weights` · log |λ − node|, on the first of the chosen nodes.

    `error` bounds the error of the trace.
    """

    constant: complex
    weights: Array
    error: float


def greedy_fits(
    r: Approximation, interval: SpectralInterval, eigenvalues: int, candidates: Array, noises: Array
) -> tuple[Array, list[FunctionFit]]:
    """Choose nodes, and return their indices among the candidates, and fits on ever more of them.

    `eigenvalues` is how many L has, and `noises` bound the rounding error of the log-determinant at
    each candidate. Each fit has a smaller error than the one before.
    """
    grid = _grid(interval, candidates)
    base = int(interval.distance(candidates).argmax())  # It takes minus the sum of the weights.
    # Column 0 is the constant. Below the samples, each candidate has a row for its rounding error.
    distances = np.abs(grid[:, None] - candidates)
    samples = np.column_stack([np.ones(len(grid)), np.log(distances / distances[:, [base]])])
    target = r(grid) / r.size
    seen = np.union1d(np.arange(0, len(grid), _STRIDE), [len(grid) - 2, len(grid) - 1])
    penalties = np.append(0, noises) * math.sqrt(len(seen)) / eigenvalues
    rest = np.vstack([samples[seen], np.diag(penalties)])  # What the chosen columns leave of each.
    residual = np.append(target[seen], np.zeros(len(penalties)))
    chosen: list[int] = []
    rows, projections = [], []  # R and Qᵀ · target, in the QR factorization of the chosen columns.
    fits: list[FunctionFit] = []
    column, last_gain = 0, 0
    while len(chosen) - last_gain <= _PATIENCE and len(chosen) < len(candidates):
        direction = rest[:, column] / np.linalg.norm(rest[:, column])
        chosen.append(column)
        rows.append(direction @ rest)
        projections.append(direction @ residual)
        rest -= np.outer(direction, rows[-1])
        residual -= projections[-1] * direction

        solution = solve_triangular(np.array(rows)[:, chosen], np.array(projections))
        used = samples[:, chosen]
        rounding = np.finfo(float).eps * np.abs(used) @ np.abs(solution)
        misfit = (_BETWEEN_SAMPLES * np.abs(used @ solution - target) + rounding).max()
        indices = np.array([base + 1, *chosen[1:]]) - 1
        weights = r.size * np.append(-solution[1:].sum(), solution[1:])
        error = float(eigenvalues * r.size * misfit + noises[indices] @ np.abs(weights))
        if not fits or error < 0.9 * fits[-1].error:
            fits.append(FunctionFit(r.size * solution[0], weights, error))
            last_gain = len(chosen)

        norms = np.linalg.norm(rest, axis=0)
        norms[[base + 1, *chosen]] = np.inf
        column = int(np.argmax(np.abs(residual @ rest) / norms))
    return indices, fits


def _grid(interval: SpectralInterval, nodes: Array) -> Array:
    """Return points of the spectrum that are close together near a node and near either end."""
    low, high = interval.low, interval.high
    points = [low]
    while (x := points[-1]) < high:
        scale = min(np.abs(nodes - x).min(), (high - low) / 4)
        # A residual oscillates fastest at the ends, as a Chebyshev polynomial does.
        step = _GRID_SPACING * min(scale, math.sqrt(scale * min(x - low, high - x)) + scale / 100)
        points.append(min(max(x + step, math.nextafter(x, math.inf)), high))
    return np.array(points + [0.0] * interval.zero)
