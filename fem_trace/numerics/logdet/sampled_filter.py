"""The traces of a rational filter at many energies, by Hutchinson's method at shared nodes.

`SharedPoles` chooses the nodes, and the weights that turn their resolvents into the filter at each
energy.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Protocol

import numpy as np

from fem_trace.core.estimate import Estimate
from fem_trace.core.protocols import Monitor
from fem_trace.core.quasimatrix import BLOCK, Array, blocks
from fem_trace.estimators.driver import StagedSampling
from fem_trace.estimators.options import Options
from fem_trace.estimators.statistics import mean, moments, no_moments
from fem_trace.numerics.logdet.filter_traces import reference_sizes
from fem_trace.numerics.logdet.nodes import at_nodes
from fem_trace.numerics.rational.kernel import SharedPoles

# The relative error of the interpolation between nodes.
_INTERPOLATION_ERROR = 1e-6
# The probes held at once. Every node is factorized anew for each such round.
_ROUND = 8 * BLOCK


class ResolventForms(Protocol):
    """Quadratic forms of (L − z)⁻¹ with white noise.

    Attributes
    ----------
    unknowns : float
        The number of unknowns, scaled as the forms are.
    is_complex : bool
        Whether the probes are complex.
    accuracy : float
        The relative error of the latest solves.
    """

    unknowns: float
    is_complex: bool
    accuracy: float

    def at(self, indices: range) -> Callable[[complex], list[Array]]:
        """Return the function z ↦ Gᴴ(L − z)⁻¹G, for each block G of the probes with `indices`."""


class SampledFilterTraces(StagedSampling):
    """Hutchinson's estimate of the filter's trace at each energy, in rounds of probes.

    One solve at a node serves all the energies. The run stops on the energy that is furthest from
    its tolerance.

    Attributes
    ----------
    estimates : list of Estimate
        The trace at each energy, as of the last stage.
    """

    def __init__(
        self, poles: SharedPoles, resolvent: ResolventForms, options: Options, monitor: Monitor
    ) -> None:
        self._poles, self._resolvent = poles, resolvent
        self.options, self._monitor = options, monitor
        poles.refine(_INTERPOLATION_ERROR)
        self._weights, energies = poles.weights() / np.pi, len(poles.poles)
        self._state = monitor.load() or {
            "sums": np.array([no_moments()] * energies),
            "floor": np.zeros(energies),  # The error of the solves and of the interpolation.
            "round": np.array([0, 0]),  # The first probe of the round under way, and its end.
            "at nodes": np.zeros(0),
        }
        self.target = int(self._state["round"][1])
        self.estimates: list[Estimate] = []
        self._limits = np.ones(energies)  # The tolerance at each energy.
        self._excess = np.ones(energies)  # The error at each energy, over its tolerance.

    def advance(self, products: int) -> Estimate:
        """Sample up to so many probes, and return the estimate furthest from its tolerance."""
        while (start := int(self._state["round"][0])) < max(self.target, products):
            if start == self.target:
                self.target = min(products, start + _ROUND)
            self._finish_round(range(start, self.target))
        self.estimates = list(map(self._estimate, self._state["sums"], self._state["floor"]))
        if self.options.adaptive:
            sizes = reference_sizes(np.array([estimate.value for estimate in self.estimates]))
            self._limits = np.array([self.options.tolerance(size) for size in sizes])
            self._excess = np.array([estimate.error for estimate in self.estimates]) / self._limits
            self.estimates = [
                replace(estimate, converged=bool(excess <= 1))
                for estimate, excess in zip(self.estimates, self._excess, strict=True)
            ]
        return self.estimates[self._excess.argmax()]

    def meets_tolerance(self, estimate: Estimate) -> bool:
        return estimate.converged

    def next_target(self, estimate: Estimate) -> int:
        """Return 1.2 times the probes that Monte Carlo's rate needs, but add at most a round."""
        return min(math.ceil(1.2 * self.target * self._excess.max() ** 2), self.target + _ROUND)

    def is_hopeless(self, estimate: Estimate, cap: int) -> bool:
        return bool((self._state["floor"] > self._limits).any())

    def _finish_round(self, indices: range) -> None:
        """Solve for some probes at every node, and add their forms to each energy's sums."""
        poles, resolvent, state = self._poles, self._resolvent, self._state
        state["round"] = np.array([indices.start, indices.stop])
        forms_at = resolvent.at(indices)

        def evaluate(node: complex) -> Array:
            return np.concatenate([*map(np.ravel, forms_at(node)), [resolvent.accuracy]])

        # A row for each node: the flattened forms of each block, and then the solves' accuracy.
        results = at_nodes(evaluate, poles.nodes, state, self._monitor)
        sizes = [part.stop - part.start for part in blocks(len(indices))]
        pieces = np.split(results[:, :-1], np.cumsum(np.square(sizes))[:-1], axis=1)
        traces = np.zeros(len(results), complex)
        for size, piece in zip(sizes, pieces, strict=True):
            traces += piece[:, :: size + 1].sum(axis=1) / len(indices)
            for sums, weights in zip(state["sums"], self._weights, strict=True):
                forms = (weights @ piece).reshape(size, size)
                sums += moments((forms - forms.conj().T) / 2j, resolvent.is_complex)
        floor = np.abs(self._weights) @ np.abs(traces * results[:, -1])
        amplification = poles.amplification(resolvent.unknowns, traces.imag) / np.pi
        floor += amplification * poles.interpolation_error
        state["floor"] = np.maximum(state["floor"], floor)
        state.update({"round": np.array([indices.stop] * 2), "at nodes": np.zeros(0)})
        self._monitor.save(state)

    def _estimate(self, sums: Array, floor: float) -> Estimate:
        sampled = mean(sums, self._resolvent.is_complex)
        return Estimate(
            value=sampled.value.real,
            stderr=math.hypot(sampled.stderr, floor),
            dof=sampled.dof,
            method="hutchinson",
            products=self.target,
            solves=self.target * len(self._poles.nodes),
            confidence=self.options.confidence,
        )
