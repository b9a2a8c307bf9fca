"""Rational interpolation of a trace between values of a parameter, and the choice of its nodes.

The values of a trace can hide a narrow resonance between them. So the interpolation weights come
from snapshots u_j at the nodes p_j: the responses of the operator, and of each solve in it, to
fixed random loads. Snapshots have no sampling error, and they reveal a resonance even when no node
is near it. The weights c at a point p add up to 1 and minimize the norm of Σ c_j (p − p_j) u_j,
which for u = (A − pM)⁻¹f is the residual of Σ c_j u_j. This is minimal rational interpolation
(Pradovera, 2020), done anew at each point to avoid spurious poles.

`interpolate` applies the weights to the trace, and `GreedySampler` chooses the next nodes of a
sweep. An integral uses the same interpolant, one `Window` of nodes at a time.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterator, Mapping, Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np

from fem_trace.core.estimate import Estimate, quantile
from fem_trace.core.quasimatrix import Array, blocks
from fem_trace.estimators.options import Options

# The most values of the parameter in one sweep.
MAX_VALUES = 10_000
# A sweep starts with this many nodes, and nothing is interpolated from fewer.
LEAST_NODES = 7
# The nodes are divided into runs of this many consecutive ones. A point is interpolated from a
# window of three runs: the one in which it lies, and one on either side.
_RUN = 32
WINDOW = 3 * _RUN
# The parameters of Tikhonov regularization, of which each point takes the one with least error.
# A larger one interpolates less closely, but amplifies the nodes' errors less.
_RIDGES = 10.0 ** np.arange(-13, -3, 2)
# Below this singular value, the nodes' snapshots count as linearly dependent.
_DEPENDENT = 1e-11
# A snapshot's error is measured on this many random combinations of its entries.
_COMBINATIONS = 6
# While a snapshot's relative error is above this, a pole may be missing, whatever the tolerance.
_MAX_SNAPSHOT_ERROR = 3e-3
# The ratio of error to tolerance that stands for a place that cannot be interpolated yet.
_UNKNOWN = 1e30
_POINTS_AT_ONCE = 128  # So few that the arrays of one block stay in the processor's cache.


class Node(NamedTuple):
    """A value of the parameter, the trace computed there, and the snapshots as real vectors.

    The first snapshot is the response of the whole operator.
    """

    place: float
    estimate: Estimate
    snapshots: Sequence[Array]


class Interpolated(NamedTuple):
    """The interpolated trace at some points, with its errors.

    Attributes
    ----------
    noise : array
        The standard error that the nodes' own errors cause.
    error_estimate : array
        The largest relative error with which a snapshot or a known function is interpolated.
    bound : array
        The trace's interpolation error: `error_estimate` times the size of the trace.
    weights : array
        The factors of the nodes' traces in `values`, with shape (points, nodes of the window).
    snapshots : array
        Some combinations of each snapshot's entries, with shape (points, snapshots, combinations).
    """

    values: Array
    noise: Array
    error_estimate: Array
    bound: Array
    weights: Array
    snapshots: Array


def interpolate(nodes: Sequence[Node], points: Array, known: tuple[Array, Array]) -> Interpolated:
    """Interpolate the trace from nodes to points between them. Both must be in rising order.

    `known` holds functions of the parameter that the operator depends on, as columns, first at the
    nodes and then at the points. They count as further snapshots, whose error is known exactly.
    """
    starts = window_starts(np.searchsorted([node.place for node in nodes], points) - 1, len(nodes))
    pieces = []
    for first in np.unique(starts):
        near, own = slice(first, first + WINDOW), starts == first
        pieces.append(Window(nodes[near], known[0][near]).at(points[own], known[1][own]))
    return _joined(pieces)


def window_starts(previous: Array, count: int) -> Array:
    """Return the first of `count` nodes in the window for points after the nodes `previous`."""
    return np.clip((previous // _RUN - 1) * _RUN, 0, max(count - WINDOW, 0))


def _joined(pieces: Sequence[Interpolated]) -> Interpolated:
    return Interpolated(*map(np.concatenate, zip(*pieces, strict=True)))


def _normalized(rows: Array) -> Array:
    """Scale a matrix, without overflow, so that the median norm of its rows is 1."""
    rows = rows / (np.abs(rows).max() or 1.0)
    return rows / (np.median(np.linalg.norm(rows, axis=1)) or 1.0)


def _capped_ratio(top: Array, bottom: Array) -> Array:
    """Divide arrays that are nowhere negative, with a result of at most 1e9 and with 0/0 = 0."""
    return np.divide(top, bottom, out=np.where(top > 0, 1e9, 0.0), where=bottom > 1e-9 * top)


def _compressed(table: Array) -> Array:
    """Return a square matrix whose rows have the same inner products as those of `table`."""
    padded = np.vstack([table.T, np.zeros((len(table), len(table)))])
    return np.transpose(np.linalg.qr(padded, mode="r"))


def _inverse_gram_factors(table: Array) -> tuple[Array, Array]:
    """Return B and s such that B diag(s)⁻² Bᵀ is the inverse of the rows' Gram matrix."""
    sizes = np.linalg.norm(table, axis=1, keepdims=True)
    sizes = np.where(sizes > 0, sizes, 1.0)
    left, singular = np.linalg.svd(_compressed(table / sizes))[:2]
    return left / sizes, singular


class Window:
    """The interpolant on some consecutive nodes, which are fewer than a snapshot has entries."""

    def __init__(self, nodes: Sequence[Node], known: Array) -> None:
        self._places, self._known = np.array([node.place for node in nodes]), known
        self._values = np.array([node.estimate.value for node in nodes])
        errors = np.array([node.estimate.stderr for node in nodes])
        exact = np.array([node.estimate.method == "exact" for node in nodes])
        # The errors of exact nodes are bounds and add linearly. Sampling errors add in quadrature.
        self._bounds, self._errors = np.where(exact, errors, 0.0), np.where(exact, 0.0, errors)
        groups = zip(*(node.snapshots for node in nodes), strict=True)
        snapshots = [_normalized(np.array(group)) for group in groups]
        others = [_normalized(np.column_stack([f.real, f.imag])) for f in known.T]
        table = np.hstack([*snapshots, *others])
        self._bases = [_inverse_gram_factors(table)]
        if self._bases[0][1][-1] < _DEPENDENT:
            # Snapshots with few independent entries, such as scalars, do not determine the poles.
            # So a second basis also includes their products with Chebyshev polynomials.
            x = 2 * (self._places - self._places[0]) / np.ptp(self._places) - 1
            powers = np.polynomial.chebyshev.chebvander(x, len(nodes) // 3)
            compact = np.column_stack([_compressed(table), np.ones(len(nodes))])
            self._bases.append(
                _inverse_gram_factors((compact[:, :, None] * powers[:, None]).reshape(len(x), -1))
            )
        rng = np.random.default_rng(0)
        combinations = [u @ rng.normal(size=(u.shape[1], _COMBINATIONS)) for u in snapshots]
        self._mixed = np.array(combinations)
        # The median ratio of the trace to the size of the operator's snapshot. It gives the error
        # a scale at points where the trace passes through zero.
        operator_sizes = np.linalg.norm(self._mixed[0], axis=1)
        self._unit = np.median(_capped_ratio(np.abs(self._values), operator_sizes))

    def at(self, points: Array, known: Array) -> Interpolated:
        """Interpolate at some points, taking at each the candidate with the least total error."""
        parts = blocks(len(points), _POINTS_AT_ONCE)
        return _joined([self._best(points[part], known[part]) for part in parts])

    def _best(self, points: Array, known: Array) -> Interpolated:
        found = (item for basis in self._bases for item in self._candidates(points, known, *basis))
        table = Interpolated(*map(np.array, zip(*found, strict=True)))
        best = (table.noise + table.bound).argmin(axis=0)
        return Interpolated(*(column[best, np.arange(len(points))] for column in table))

    def _candidates(
        self, points: Array, known: Array, basis: Array, singular: Array
    ) -> Iterator[Interpolated]:
        """Yield the interpolant for each of `_RIDGES`, from one of `_inverse_gram_factors`."""
        cauchy = np.ptp(self._places) / (points[:, None] - self._places)
        projected = cauchy @ basis
        # j is a node, k a basis vector, g a snapshot and m a random combination of its entries.
        weighted_snapshots = np.tensordot(cauchy, np.einsum("jk,gjm->jgmk", basis, self._mixed), 1)
        for ridge in _RIDGES:
            inverse = 1 / (singular**2 + ridge**2)
            total = projected**2 @ inverse  # One over the squared residual.
            weights = cauchy * ((projected * inverse) @ basis.T) / total[:, None]
            values, mixed = weights @ self._values, np.tensordot(weights, self._mixed, (1, 1))
            # The error is the residual times the dual norm of the divided differences.
            slopes = weighted_snapshots - mixed[..., None] * projected[:, None, None]
            errors = np.sqrt((slopes**2 @ inverse).sum(axis=2) / total[:, None])
            sizes = np.linalg.norm(mixed, axis=2)
            known_errors = _capped_ratio(np.abs(weights @ self._known - known), np.abs(known))
            error_estimate = np.hstack([_capped_ratio(errors, sizes), known_errors]).max(axis=1)
            noise = np.abs(weights) @ self._bounds + np.sqrt(weights**2 @ self._errors**2)
            size = np.maximum(np.abs(values), self._unit * sizes[:, 0])
            yield Interpolated(values, noise, error_estimate, error_estimate * size, weights, mixed)


class GreedySampler:
    """The interpolant of a sweep from its nodes so far, and the places to compute next.

    Parameters
    ----------
    places : array
        The rising values of the parameter at which the trace is wanted.
    known : array
        Functions that the operator depends on, with a row for each place.
    nodes : dict
        For the index of each computed place, a key for its model and its node. The model changes
        where the operator is chosen anew, as a PML is, and nothing is interpolated across that.
    """

    def __init__(
        self,
        places: Array,
        known: Array,
        nodes: Mapping[int, tuple[Hashable, Node]],
        options: Options,
    ) -> None:
        self._options, self._done = options, np.array(sorted(nodes))
        self._estimates = {index: node.estimate for index, (_, node) in nodes.items()}
        indices = np.arange(len(places))
        self._gaps = np.searchsorted(self._done, indices)
        # `_excess` is each place's error over its tolerance. It is 0 at a node, and where nothing
        # can be interpolated it grows with the distance from the nearest node.
        neighbours = self._done[np.clip([self._gaps - 1, self._gaps], 0, len(self._done) - 1)]
        self._excess = _UNKNOWN * np.abs(indices - neighbours).min(axis=0)
        for _, run in groupby(self._done.tolist(), lambda index: nodes[index][0]):
            own = list(run)
            between = np.setdiff1d(indices[own[0] : own[-1]], own)
            if len(own) >= LEAST_NODES and len(between):
                own_nodes = [nodes[index][1] for index in own]
                self._interpolate_between(own_nodes, own, between, places, known)

    def _interpolate_between(
        self, nodes: list[Node], own: list[int], between: Array, places: Array, known: Array
    ) -> None:
        """Estimate the places with the indices `between` from the nodes with the indices `own`."""
        options, dof = self._options, min(node.estimate.dof for node in nodes)
        found = interpolate(nodes, places[between], (known[own], known[between]))
        stderr = found.noise + found.bound
        errors = stderr * quantile(options.confidence, dof)
        limits = np.maximum(options.atol or 0.0, (options.rtol or 0.0) * np.abs(found.values))
        with np.errstate(divide="ignore", invalid="ignore"):
            excess = np.fmax(errors / limits, found.error_estimate / _MAX_SNAPSHOT_ERROR)
        self._excess[between] = np.minimum(np.nan_to_num(excess, nan=_UNKNOWN), _UNKNOWN)
        for index, value, error in zip(between.tolist(), found.values, stderr, strict=True):
            self._estimates[index] = Estimate(
                value.item(), float(error), method="interpolated", dof=dof
            )

    @property
    def unconverged(self) -> int:
        """How many places do not yet meet the tolerance."""
        return int(np.sum(self._excess > 1))

    def worst(self, count: int) -> list[int]:
        """Return up to `count` indices of places to compute next, in different gaps if possible."""
        order = np.argsort(-self._excess, kind="stable")[: self.unconverged]
        # Take the worst place of each gap first, and then others at even steps.
        leaders = np.sort(np.unique(self._gaps[order], return_index=True)[1])
        chosen, others = order[leaders][:count], np.sort(np.delete(order, leaders))
        step = math.ceil((len(others) + 1) / (count - len(chosen) + 1))
        return [*chosen.tolist(), *others[step - 1 :: step].tolist()][:count]

    def estimates(self) -> list[Estimate]:
        """Return the estimate at every place. Call this only once no place is `unconverged`."""
        return [self._estimates[index] for index in range(len(self._excess))]


def first_nodes(places: Array) -> list[int]:
    """Return the indices of the places nearest to a few Chebyshev points, both ends included."""
    points = np.cos(np.linspace(np.pi, 0, LEAST_NODES)) * np.ptp(places) / 2
    return np.unique(np.abs(places[:, None] - places[[0, -1]].mean() - points).argmin(0)).tolist()
