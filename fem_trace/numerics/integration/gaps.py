"""The gaps between the nodes of an integral, and the interpolant of the trace in each.

An operator may adapt itself to the parameter, as by another PML, and its snapshots then jump. So
the nodes are divided into segments, each with an interpolant of its own. In the gap between two
segments both are extrapolated, and their difference counts as an error.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from fem_trace.core.quasimatrix import Array
from fem_trace.numerics.integration.given import Coefficients, Weight
from fem_trace.numerics.integration.panels import ORDER, tails
from fem_trace.numerics.rational.interpolation import (
    WINDOW,
    Interpolated,
    Node,
    Window,
    window_starts,
)

_LEAST_NODES = 5  # Nothing is interpolated within a segment of fewer nodes.
# A gap is interpolated from only this many nodes, if its snapshots' error is otherwise above
# `_GOOD_FIT`, and falls to the share `_FAR_BETTER` at these points within it.
_LOCAL_NODES, _GOOD_FIT, _FAR_BETTER = 12, 1e-7, 0.3
_TRIAL_POINTS = np.array([0.2, 0.5, 0.8])
# If a snapshot falls below this share of its mean norm, its error is taken relative to that mean.
_SUNK = 0.1
_SCALAR_ENTRIES = 2  # The snapshot of a scalar factor holds its real and its imaginary part.


class Model(NamedTuple):
    """What identifies the operator at a node, apart from the parameter.

    Attributes
    ----------
    structure : hashable
        It changes with the operator's forms.
    constants : hashable
        It changes with the values of the other Constants in them.
    """

    structure: Hashable
    constants: Hashable


class OnPanels(NamedTuple):
    """The interpolant at the Gauss points of some panels. Each array has a row for each panel.

    Attributes
    ----------
    values, noise, error_estimate, bound : array
        As in `Interpolated`. Where nothing can be interpolated, `error_estimate` is 1.
    roughness : array
        The largest relative error with which a polynomial fits an interpolated snapshot.
    nodes, factors : array
        The nodes that the panel's integral depends on, and the factor of each one's trace in it.
    """

    values: Array
    noise: Array
    error_estimate: Array
    bound: Array
    roughness: Array
    nodes: Array
    factors: Array


def segments(models: Sequence[Model]) -> list[range]:
    """Divide consecutive nodes into those that share an interpolant.

    Constants that differ at every node follow the parameter smoothly, and divide nothing. But where
    they change after having been equal at two nodes, or before, they have a jump or a kink.
    """
    same = [False, *(left == right for left, right in pairwise(models)), False]
    cuts = [
        index
        for index, (left, right) in enumerate(pairwise(models), 1)
        if left.structure != right.structure
        or (not same[index] and (same[index - 1] or same[index + 1]))
    ]
    return [range(*ends) for ends in pairwise([0, *cuts, len(models)])]


class Gaps:
    """The intervals into which some nodes, in rising order, divide the range of a weight.

    Attributes
    ----------
    edges : array
        The nodes' places and the bounds.
    ends : array
        The indices of the nodes at each gap's two ends, with shape (gaps, 2).
    is_open : array
        Whether a gap ends at a bound that is no node. Both its `ends` are then its one node.
    near_change : array
        Whether the operator changes in more than the parameter, within the gap or close by.
    is_deferred : array
        Whether a gap borders on a wider segment that has too few nodes, and may need none itself.
    masses : array
        The integral of the weight's modulus over each gap.
    known : array
        The coefficients at each node.
    """

    def __init__(
        self,
        nodes: Sequence[Node],
        models: Sequence[Model],
        weight: Weight,
        coefficients: Coefficients,
    ) -> None:
        self._nodes, self._coefficients = nodes, coefficients
        self.places = np.array([node.place for node in nodes])
        self.values = np.array([node.estimate.value for node in nodes])
        self.edges = np.union1d(self.places, [weight.low, weight.high])
        self.widths = np.diff(self.edges)
        right = np.searchsorted(self.places, self.edges[1:])
        self.ends = np.clip(np.column_stack([right - 1, right]), 0, len(nodes) - 1)
        self.is_open = self.ends[:, 0] == self.ends[:, 1]
        pairs = zip(models, coefficients.branches(self.places), strict=True)
        models = [Model((model.structure, branch), model.constants) for model, branch in pairs]
        self.masses = weight.rule(self.edges[:-1], self.edges[1:]).masses.sum(axis=1)
        self.known = coefficients.at(self.places)
        self._norms = np.zeros((len(nodes), max(len(node.snapshots) for node in nodes)))
        for row, node in zip(self._norms, nodes, strict=True):
            row[: len(node.snapshots)] = [np.hypot.reduce(u) for u in node.snapshots]
        self._floors = self.mean(self._norms, self.masses)
        self._windows: dict[tuple[int, int], Window] = {}
        parts = [part for part in segments(models) for _ in part]  # That of each node.
        starts, stops = np.array([(part.start, part.stop) for part in parts])[self.ends].T
        is_short = (stops - starts < _LEAST_NODES).T
        self._spans = self._choose_windows(starts.T, (stops - starts).T, is_short.any(axis=1))
        is_bridge = starts[0] != starts[1]
        differs = np.array([models[left] != models[right] for left, right in self.ends])
        self.near_change = differs | is_short.any(axis=1)
        extents = (self.places[stops - 1] - self.places[starts]).T
        self.is_deferred = is_bridge & (is_short & (extents > self.widths[:, None])).any(axis=1)

    def mean(self, sizes: Array, measure: Array) -> Array:
        """Average sizes at the nodes over the gaps, by each one's smaller end, to omit peaks."""
        return measure @ sizes[self.ends].min(axis=1) / measure.sum()

    def largest_residues(self) -> Array:
        """Bound the residue of a pole of the snapshots in each gap, relative to their integral.

        A pole with the residue R makes the norm at both ends at least about R over the width.
        """
        integrals = self.mean(self._norms, self.widths) * self.widths.sum()
        shares = self._norms[self.ends].min(axis=1) / np.where(integrals > 0, integrals, np.inf)
        return self.widths * np.maximum(shares.max(axis=1), 1 / self.widths.sum())

    def _choose_windows(self, starts: Array, counts: Array, is_short: Array) -> Array:
        """Return the range of nodes that interpolates from each end of each gap, if any does."""
        spans = np.zeros((*self.ends.shape, 2), int)
        for gap in np.flatnonzero(~is_short & ~self.is_open):
            for side, (start, count) in enumerate(zip(starts[gap], counts[gap], strict=True)):
                first = start + window_starts(self.ends[gap, 0] - start, count)
                spans[gap, side] = first, first + min(count, WINDOW)
        self._prefer_local(spans, starts, counts)
        return spans

    def _prefer_local(self, spans: Array, starts: Array, counts: Array) -> None:
        """Replace a range of nodes by the nearest few, where those interpolate far better.

        A feature that is not rational, such as a Gaussian line, spoils every window that holds it.
        """
        is_inner = (spans[:, 0, 1] > 0) & (starts[:, 0] == starts[:, 1])
        gaps = np.flatnonzero(is_inner & (counts[:, 0] > 2 * _LOCAL_NODES))
        misfits = self._misfits(gaps, spans[gaps, 0])
        gaps, misfits = gaps[misfits > _GOOD_FIT], misfits[misfits > _GOOD_FIT]
        start, count, step = starts[gaps, 0], counts[gaps, 0], _LOCAL_NODES // 3
        first = np.clip(((self.ends[gaps, 0] - start) // step - 1) * step, 0, count - _LOCAL_NODES)
        local = (start + first)[:, None] + [0, _LOCAL_NODES]
        better = self._misfits(gaps, local) < _FAR_BETTER * misfits
        spans[gaps[better]] = local[better, None]

    def _misfits(self, gaps: Array, spans: Array) -> Array:
        """Return the largest error of a snapshot at a few points of each gap, from its `spans`."""
        misfits = np.zeros(len(gaps))
        for start, stop in np.unique(spans, axis=0).tolist():
            own = (spans == (start, stop)).all(axis=1)
            points = self.edges[gaps[own], None] + self.widths[gaps[own], None] * _TRIAL_POINTS
            found = self._at(start, stop, points.ravel())
            misfits[own] = found.error_estimate.reshape(points.shape).max(axis=1)
        return misfits

    def _at(self, start: int, stop: int, points: Array) -> Interpolated:
        """Interpolate at some points from a range of nodes."""
        if (start, stop) not in self._windows:
            # Interpolation keeps a constant entry, which so puts a floor under a snapshot's norm.
            # The whole operator and a scalar factor need one, as they may vanish. A solve cannot.
            sinks = self._norms[start:stop].min(axis=0) < _SUNK * self._floors
            for index, snapshot in enumerate(self._nodes[start].snapshots):
                sinks[index] &= index == 0 or len(snapshot) == _SCALAR_ENTRIES
            nodes = []
            for node in self._nodes[start:stop]:
                triples = zip(node.snapshots, self._floors, sinks, strict=False)
                padded = [np.r_[u, floor] if sunk else u for u, floor, sunk in triples]
                nodes.append(node._replace(snapshots=padded))
            self._windows[start, stop] = Window(nodes, self.known[start:stop])
        return self._windows[start, stop].at(points, self._coefficients.at(points))

    def linear(self, gaps: Array, points: Array, weights: Array) -> OnPanels:
        """Interpolate linearly, at the `points` of panels that lie in these gaps."""
        shares = (points - self.edges[gaps, None]) / self.widths[gaps, None]
        ends = self.values[self.ends[gaps]]
        values = ends[:, :1] * (1 - shares) + ends[:, 1:] * shares
        nodes = np.zeros((len(gaps), 2, WINDOW), int)
        factors = np.zeros(nodes.shape, weights.dtype)
        nodes[:, :, 0] = self.ends[gaps]
        factors[:, :, 0] = np.einsum("pj,spj->ps", weights, np.array([1 - shares, shares]))
        noise, bound = np.zeros((2, *points.shape))
        errors, roughness = np.ones(points.shape), np.zeros(len(gaps))
        return OnPanels(values, noise, errors, bound, roughness, nodes, factors)

    def interpolate(self, gaps: Array, points: Array, weights: Array) -> OnPanels:
        """Interpolate at the `points` of panels in these gaps, whose rule has these `weights`."""
        found, spans = self.linear(gaps, points, weights), self._spans[gaps]
        is_bridge = (spans[:, 0] != spans[:, 1]).any(axis=1)
        has_window = spans[:, 0, 1] > 0
        found.error_estimate[has_window] = found.factors[has_window] = 0
        sides = np.array([found.values, found.values])
        for side, wanted in enumerate((has_window, is_bridge)):
            for start, stop in np.unique(spans[wanted, side], axis=0).tolist():
                own = np.flatnonzero(wanted & (spans[:, side] == (start, stop)).all(axis=1))
                part = self._at(start, stop, points[own].ravel())
                part = Interpolated(*(a.reshape(len(own), ORDER, *a.shape[1:]) for a in part))
                sides[side:, own] = part.values
                for name in ("noise", "error_estimate", "bound"):
                    array = getattr(found, name)
                    array[own] = np.maximum(array[own], getattr(part, name))
                found.roughness[own] = np.maximum(found.roughness[own], _roughness(part.snapshots))
                found.nodes[own, side, : stop - start] = np.arange(start, stop)
                factors = np.einsum("pj,pjn->pn", weights[own], part.weights)
                found.factors[own, side, : stop - start] = factors / (1 + is_bridge[own, None])
        bound = found.bound + np.abs(sides[0] - sides[1]) / 2
        return found._replace(values=sides.mean(axis=0), bound=bound)


def _roughness(snapshots: Array) -> Array:
    """Return the worst relative `tails` of an array (panels, points, snapshots, entries)."""
    errors = np.linalg.norm(tails(np.moveaxis(snapshots, 1, -1)), axis=-1)
    sizes = np.median(np.linalg.norm(snapshots, axis=-1), axis=1)
    return (errors / np.where(sizes > 0, sizes, np.inf)).max(axis=1)
