"""A trace at many values of a parameter, computed at as few of them as meet the tolerance."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping
from itertools import groupby

import numpy as np

from fem_trace.core.estimate import Estimate, quantile
from fem_trace.core.quasimatrix import Array
from fem_trace.estimators.interpolation import LEAST_NODES, Node, interpolate
from fem_trace.estimators.options import Options

MAX_VALUES = 10_000
# While a witness is less certain than this, a pole may be missing, whatever the tolerance.
_DOUBT = 3e-3
_UNKNOWN = 1e30


class Curve:
    """What is known of a trace at some rising `places`.

    Parameters
    ----------
    known : array
        Functions that the operator depends on, with a row for each place.
    nodes : dict
        For the index of each computed place, its model and its node. No value is interpolated
        between nodes of different models.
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
        # How far each place is from being good enough. With no interpolant, the loneliest is worst.
        ends = self._done[np.clip([self._gaps - 1, self._gaps], 0, len(self._done) - 1)]
        self._excess = _UNKNOWN * np.abs(indices - ends).min(axis=0)
        for _, run in groupby(self._done.tolist(), lambda index: nodes[index][0]):
            own = list(run)
            between = np.setdiff1d(indices[own[0] : own[-1]], own)
            if len(own) >= LEAST_NODES and len(between):
                self._fill([nodes[index][1] for index in own], own, between, places, known)

    def _fill(
        self, nodes: list[Node], own: list[int], between: Array, places: Array, known: Array
    ) -> None:
        options, dof = self._options, min(node.estimate.dof for node in nodes)
        found = interpolate(nodes, places[between], (known[own], known[between]))
        stderr = found.noise + found.bound
        errors = stderr * quantile(options.confidence, dof)
        limits = np.maximum(options.atol or 0.0, (options.rtol or 0.0) * np.abs(found.values))
        with np.errstate(divide="ignore", invalid="ignore"):
            excess = np.fmax(errors / limits, found.doubt / _DOUBT)
        self._excess[between] = np.minimum(np.nan_to_num(excess, nan=_UNKNOWN), _UNKNOWN)
        for index, value, error in zip(between.tolist(), found.values, stderr, strict=True):
            self._estimates[index] = Estimate(
                value.item(), float(error), method="interpolated", dof=dof
            )

    @property
    def wanting(self) -> int:
        """How many places do not yet meet the tolerance."""
        return int(np.sum(self._excess > 1))

    def worst(self, count: int) -> list[int]:
        """Up to `count` places to compute next, as far as can be in different gaps."""
        order = np.argsort(-self._excess, kind="stable")[: self.wanting]
        leaders = np.sort(np.unique(self._gaps[order], return_index=True)[1])
        chosen, others = order[leaders][:count], np.sort(np.delete(order, leaders))
        step = math.ceil((len(others) + 1) / (count - len(chosen) + 1))
        return [*chosen.tolist(), *others[step - 1 :: step].tolist()][:count]

    def estimates(self) -> list[Estimate]:
        return [self._estimates[index] for index in range(len(self._excess))]


def first_nodes(places: Array) -> list[int]:
    """The indices of the places nearest to a few Chebyshev points, with both ends."""
    points = np.cos(np.linspace(np.pi, 0, LEAST_NODES)) * np.ptp(places) / 2
    return np.unique(np.abs(places[:, None] - places[[0, -1]].mean() - points).argmin(0)).tolist()
