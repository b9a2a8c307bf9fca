"""The loop that adds nodes to an integral until its interval meets the tolerance."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Literal, Protocol

import numpy as np

from fem_trace.core.errors import SingularError
from fem_trace.estimators.options import Options
from fem_trace.numerics.integration.fit import IntegralFit
from fem_trace.numerics.integration.gaps import Model
from fem_trace.numerics.integration.given import Coefficients, Weight
from fem_trace.numerics.rational.interpolation import LEAST_NODES, Node

MAX_NODES = 1000
ABRUPT_NODES = 33  # The first nodes of an operator that is not known to be smooth in the parameter.
# The first nodes are shifted by this share of their spacing. That keeps them off round values,
# where a formula or a matrix is most likely to be singular.
_SHIFT = 0.0382
# Each fit takes time. So a step adds up to one node for every this many that exist.
_NODES_PER_NEW_NODE = 10
_NODE_SHARE = 0.5  # A node's relative error may be this share of what the integral allows.
# A trace near zero may have the error of one that is this share of the mean.
_NEAR_ZERO = 0.5
_LOOSEST_NODE, _TIGHTEST_NODE = 1e-2, 1e-13  # The limits of a relative tolerance that is derived.
_WORTH_REPEATING = 3  # A node is computed again only for a tolerance this many times tighter.
# The loop gives up if the error keeps this share while the nodes grow by a factor, and a few more.
_STALLED, _GROWTH, _FEW_MORE = 0.8, 1.5, 15
_AVERAGING = 0.5  # It replaces `_STALLED` if the nodes' own errors dominate, which average slowly.

#: Why the tolerance was missed: a singularity, the limit on nodes, or errors that no node removes.
Obstacle = Literal["", "singularity", "nodes", "noise"]


class NodeSource(Protocol):
    """What computes and keeps the nodes. `groups` of them can be computed at the same time."""

    groups: int

    def compute(self, places: Sequence[float], options: Options, again: bool = False) -> None:
        """Compute nodes to a tolerance. Those that exist are skipped, unless wanted `again`."""

    def try_bound(self, place: float, options: Options) -> None:
        """Compute a node at a bound, unless the operator does not exist there."""

    def nodes(self) -> tuple[list[Node], list[Model]]:
        """Return all nodes in rising order, and the model of each."""


def first_places(low: float, high: float, abrupt: bool) -> list[float]:
    """Return the places of the first nodes, apart from the bounds."""
    count = ABRUPT_NODES if abrupt else LEAST_NODES
    shares = (np.arange(1, count - 1) + _SHIFT) / (count - 1)
    if not abrupt:
        shares = np.sin(np.pi / 2 * shares) ** 2  # These are Chebyshev points.
    return (low + (high - low) * shares).tolist()


def node_options(options: Options, mass: float, fit: IntegralFit | None = None) -> Options:
    """Return the tolerance of a node, given the integral of the weight's modulus and any fit.

    Where the integrand changes sign, the nodes must be more accurate than the integral.
    """
    rtol, atol = options.rtol or 0.0, (options.atol or 0.0) / mass
    if fit is not None and fit.size:
        largest = min(abs(fit.estimate.value) + fit.estimate.error, fit.size)
        loosest = max(rtol, _LOOSEST_NODE)
        rtol = float(np.clip(options.tolerance(largest) / fit.size, _TIGHTEST_NODE, loosest))
        atol = max(atol, _NEAR_ZERO * rtol * fit.mean_trace)
    return replace(options, rtol=_NODE_SHARE * rtol or None, atol=_NODE_SHARE * atol or None)


def greedy_integral(
    source: NodeSource, weight: Weight, coefficients: Coefficients, options: Options, abrupt: bool
) -> tuple[IntegralFit, Obstacle]:
    """Add nodes where the integral's error is largest. Return the last fit, and any obstacle."""
    wanted = node_options(options, weight.mass)
    source.compute(first_places(weight.low, weight.high, abrupt), wanted)
    for bound in (weight.low, weight.high):
        source.try_bound(bound, wanted)
    asked: dict[float, float] = {}  # The relative tolerance with which each node was computed.
    history: list[tuple[int, float]] = []  # The number of nodes and the error, at each step.
    while True:
        nodes, models = source.nodes()
        fit = IntegralFit(nodes, models, weight, coefficients, options, abrupt)
        if options.met_by(fit.estimate):
            return fit, ""
        wanted = node_options(options, weight.mass, fit)
        rtol, is_finite = wanted.rtol or 0.0, fit.estimate.stderr < math.inf
        places = [
            place
            for place in _too_noisy(fit, nodes, wanted)
            if asked.get(place, math.inf) > _WORTH_REPEATING * rtol
        ]
        if again := bool(places):
            history.clear()
        else:
            history.append((len(nodes), fit.estimate.error))
            is_noise = 2 * fit.noise > fit.estimate.stderr
            may_stall = is_finite and (is_noise or not abrupt)  # Many small jumps yield slowly.
            if may_stall and _has_stalled(history, _AVERAGING if is_noise else _STALLED):
                return fit, "noise"
            if len(nodes) >= MAX_NODES:
                return fit, "nodes"
            most = source.groups * max(len(nodes) // (_NODES_PER_NEW_NODE * source.groups), 1)
            if not (places := fit.next_places(source.groups, most)):
                return fit, "noise" if is_finite else "singularity"
        try:
            source.compute(places, wanted, again)
        except SingularError:
            fit.estimate = replace(fit.estimate, stderr=math.inf)
            return fit, "singularity"
        asked |= dict.fromkeys(places, rtol)


def _too_noisy(fit: IntegralFit, nodes: Sequence[Node], wanted: Options) -> list[float]:
    """List the places of the nodes that miss a tolerance, if the nodes' errors dominate."""
    if 2 * fit.noise <= fit.estimate.stderr:
        return []
    counts = fit.node_errors > fit.noise / (4 * len(nodes))
    pairs = zip(nodes, counts, strict=True)
    return [node.place for node, count in pairs if count and not wanted.met_by(node.estimate)]


def _has_stalled(history: Sequence[tuple[int, float]], share: float) -> bool:
    """Tell whether many recent nodes have hardly lowered the least error so far."""
    count = history[-1][0]
    earlier = [error for nodes, error in history if _GROWTH * nodes + _FEW_MORE <= count]
    return min(error for _, error in history) > share * min(earlier, default=math.inf)
