"""The trace of a rational function r(L), from one log-determinant at each of a few nodes.

For eigenvalues λ, log |det(A − zM)| is Σ log |λ − z| plus a constant. This module fits r on the
spectrum by Σ w_j log |λ − z_j|, with weights w_j that add up to zero. The same combination of
log-determinants is then the trace. Its error is at most the largest residual of the fit for each
eigenvalue, plus the rounding error of each determinant times its weight. The fit has no constant
term, whose trace would need the number of eigenvalues. That is not known if M is singular.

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
# and the number of points. The points are turned by a quarter of a step, so that around a real pole
# none is real, and none is the mirror image of another.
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
    # A point and its mirror image have the same log |λ − z|. Well above the axis, A − zM has a
    # definite imaginary part, and needs no pivoting.
    return (points.real + 1j * np.maximum(np.abs(points.imag), radii / 50)).ravel()


class FunctionFit(NamedTuple):
    """The weights of the first of the chosen nodes, and a bound on the error of the trace."""

    weights: Array
    error: float


def greedy_fits(
    r: Approximation, interval: SpectralInterval, count: int, candidates: Array, noises: Array
) -> tuple[Array, list[FunctionFit]]:
    """Choose nodes, and return their indices among the candidates, and fits on ever more of them.

    L has at most `count` eigenvalues, and `noises` bound the rounding error of the log-determinant
    at each candidate. Each fit has a smaller error than the one before.
    """
    grid = _grid(interval, candidates)
    # The first node is the farthest candidate. Its weight is minus the sum of the others.
    base = int(interval.distance(candidates).argmax())
    distances = np.abs(grid[:, None] - candidates)
    samples = np.log(distances / distances[:, [base]])
    target = r(grid) / r.size  # `size` is the largest |r|.
    seen = np.union1d(np.arange(0, len(grid), _STRIDE), [len(grid) - 2, len(grid) - 1])
    # Below the samples, each candidate has a row for its rounding error. Gram–Schmidt takes each
    # chosen column out of both `columns` and `residual`.
    columns = np.vstack([samples[seen], np.diag(noises * math.sqrt(len(seen)) / count)])
    residual = np.append(target[seen], np.zeros(len(noises)))
    chosen: list[int] = []
    rows, projections = [], []  # R and Qᵀ · target, in the QR factorization of the chosen columns.
    fits: list[FunctionFit] = []
    last_gain = 0
    while len(chosen) - last_gain < _PATIENCE and len(chosen) < len(candidates) - 1:
        norms = np.linalg.norm(columns, axis=0)
        norms[[base, *chosen]] = np.nan
        chosen.append(best := int(np.nanargmax(np.abs(residual @ columns) / norms)))
        direction = columns[:, best] / norms[best]
        rows.append(direction @ columns)
        projections.append(direction @ residual)
        columns -= np.outer(direction, rows[-1])
        residual -= projections[-1] * direction

        solution = solve_triangular(np.array(rows)[:, chosen], np.array(projections))
        used = samples[:, chosen]
        rounding = np.finfo(float).eps * np.abs(used) @ np.abs(solution)
        misfit = (_BETWEEN_SAMPLES * np.abs(used @ solution - target) + rounding).max()
        weights = r.size * np.append(-solution.sum(), solution)
        error = float(count * r.size * misfit + noises[[base, *chosen]] @ np.abs(weights))
        if not fits or error < 0.9 * fits[-1].error:
            fits.append(FunctionFit(weights, error))
            last_gain = len(chosen)
    return np.array([base, *chosen]), fits


def _grid(interval: SpectralInterval, nodes: Array) -> Array:
    """Return points of the spectrum that are close together near a node and near either end."""
    low, high = interval.low, interval.high
    points = [low]
    while (x := points[-1]) < high:
        scale = min(np.abs(nodes - x).min(), (high - low) / 4)
        # A residual oscillates fastest at the ends, as a Chebyshev polynomial does.
        step = _GRID_SPACING * min(scale, math.sqrt(scale * min(x - low, high - x)) + scale / 100)
        points.append(min(max(x + step, math.nextafter(x, math.inf)), high))
    return np.array([*points, 0.0] if interval.zero else points)  # 0 may be an isolated eigenvalue.
