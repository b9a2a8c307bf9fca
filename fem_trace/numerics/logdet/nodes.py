"""The loop that evaluates a function at many nodes, shared among groups and with a checkpoint."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from fem_trace.core.protocols import Monitor, State
from fem_trace.core.quasimatrix import Array


def at_nodes(
    evaluate: Callable[[Any], complex | Array],
    nodes: Sequence[Any] | Array,
    state: State,
    monitor: Monitor,
) -> Array:
    """Return `evaluate` at each node, computing only the results that `state` does not hold yet.

    The monitor's groups take one node each at a time, and the state is saved after each such batch.
    """
    state.setdefault("at nodes", np.zeros(0))
    while (done := len(state["at nodes"])) < len(nodes):
        new = np.array(monitor.map(evaluate, list(nodes[done : done + monitor.groups])))
        state["at nodes"] = np.concatenate([state["at nodes"], new]) if done else new
        monitor.save(state)
        monitor.show(len(state["at nodes"]), len(nodes))
    return state["at nodes"][: len(nodes)]
