"""The integral of a weight times the interpolated trace, its error, and the places to compute next.

Here a place is a value of the parameter, a gap is the interval between two neighbouring nodes, and
a mass is an integral of the weight's modulus.

A resonance keeps its area as it narrows, and the trace shows it only from close by. The snapshots
behave as 1 / (p − z), and so reveal it even when no node is near it. So a panel is halved until
polynomials fit the interpolated snapshots too, and no interval is finite until the snapshots
themselves are interpolated well in every gap. The exceptions are gaps in which the weight is
negligible, and gaps too narrow to hold a pole, such as the one around a jump.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fem_trace.core.estimate import Estimate, combine_errors
from fem_trace.core.quasimatrix import Array
from fem_trace.estimators.options import Options
from fem_trace.numerics.integration.gaps import Gaps, Model, OnPanels
from fem_trace.numerics.integration.given import Coefficients, Rule, Weight
from fem_trace.numerics.integration.panels import (
    WEIGHTS,
    at_ends,
    can_halve,
    gauss_points,
    halves,
    tails,
)
from fem_trace.numerics.rational.interpolation import Node

# A pole may be missing from a gap in which a snapshot has a relative error above the first of
# these. A very narrow gap may have up to the second, as a pole would show more there.
_MAX_SNAPSHOT_ERRORS = 1e-3, 3e-2
# A polynomial must fit the interpolated snapshots to this, or to a few times their own error.
_SMOOTH, _TIMES_OWN_ERROR = 1e-5, 3
_QUADRATURE_SHARE = 0.05  # The share of the tolerance that the panels' rules may take.
# A pole makes two or three panels of its gap split at a time. Many more show rounding noise.
_MOST_SPLITS, _MOST_HALVINGS = 10, 60
# An unresolved gap holds no resonance if a pole in it would have less than this relative residue.
# The second value is for a gap near a change of the operator, as that explains the misfit.
_LEAST_RESIDUE, _LEAST_RESIDUE_AT_CHANGE = 1e-6, 1e-4
# In such a gap the trace is within this many times its size at the ends, or its mean size.
_SIZE_MARGIN = 2
# In any other, a resonance may hold this many times the integral of the trace around it.
_MOST_HIDDEN = 1e10
# A coefficient has a line within a gap if it leaves the range of its ends by this share.
_EXCURSION = 0.1
_STEEPEST = 0.98  # An integrand that grows as this power of 1 / distance, or faster, diverges.
_TOWARDS_BOUND = 1 / 8  # A new node leaves this share of the gap at a bound that is no node.
# A gap gets no node if this many lie within this relative distance: rounding hides the rest.
_MAX_CLUSTER, _CLUSTER_RADIUS = 24, 1e-8
_NODE_MARGIN = 1e-6  # A new node keeps this share of its gap's width from the old ones.


class _Panels(NamedTuple):
    """Some panels, the gap that each lies in, the weight's rule and the interpolant on them."""

    starts: Array
    ends: Array
    gaps: Array
    rule: Rule
    found: OnPanels

    def replaced(self, rows: Array, new: _Panels) -> _Panels:
        """Return these panels with some `new` ones in place of the `rows` that a mask selects."""

        def join(old: Sequence[Array], added: Sequence[Array]) -> list[Array]:
            return [np.concatenate([a[~rows], b]) for a, b in zip(old, added, strict=True)]

        starts, ends, gaps = join(self[:3], new[:3])
        rule, found = Rule(*join(self.rule, new.rule)), OnPanels(*join(self.found, new.found))
        return _Panels(starts, ends, gaps, rule, found)

    def integrals(self, density: Array) -> Array:
        """Integrate a density at the Gauss points times the weight's modulus, over each panel."""
        return (self.rule.masses * density).sum(axis=1)

    @property
    def value(self) -> float | complex:
        return (self.rule.weights * self.found.values).sum().item()

    @property
    def quadrature_errors(self) -> Array:
        return tails(self.found.values) * self.rule.masses.sum(axis=1)

    @property
    def are_rough(self) -> Array:
        """Whether the snapshots show a pole near each panel, unless the weight is zero on it."""
        own_errors = np.median(self.found.error_estimate, axis=1)
        limits = np.maximum(_SMOOTH, _TIMES_OWN_ERROR * own_errors)
        return (self.found.roughness > limits) & (self.rule.heights > 0)


class IntegralFit:
    """The integral from the nodes so far, which are in rising order.

    If the operator is `abrupt` in the parameter, its snapshots may never be resolved. The error in
    such a gap is then taken from the traces at the nodes around it.

    Attributes
    ----------
    estimate : Estimate
        The integral. Its interval is infinite while a resonance may be missing.
    places : array
        The values of the parameter at the nodes.
    size, mean_trace : float
        The integral of the integrand's modulus, and the trace's mean modulus apart from its peaks.
    node_errors : array
        The standard error that each node's own error causes in the integral.
    noise : float
        The standard error that all nodes together cause.
    """

    def __init__(
        self,
        nodes: Sequence[Node],
        models: Sequence[Model],
        weight: Weight,
        coefficients: Coefficients,
        options: Options,
        abrupt: bool = False,
    ) -> None:
        self._weight, self._coefficients, self._options = weight, coefficients, options
        self._gaps = gaps = Gaps(nodes, models, weight, coefficients)
        self.places = gaps.places
        self._panels = self._resolving_panels()
        found = self._panels.found
        roughness = np.where(self._panels.are_rough, found.roughness, 0)
        self._misfits = self._largest(np.maximum(found.error_estimate.max(axis=1), roughness))
        self._residues = gaps.largest_residues()
        limits = np.clip(_LEAST_RESIDUE / self._residues, *_MAX_SNAPSHOT_ERRORS)
        unresolved = self._misfits > limits
        self._unresolved, self._is_pole_free = unresolved, unresolved & self._holds_no_pole(abrupt)
        self._interpolate_linearly(self._is_pole_free)

        panels = self._panels
        sizes = np.abs(panels.found.values)
        self._gap_sizes = self._total(panels.integrals(sizes))
        self.size, self._tolerance = float(self._gap_sizes.sum()), options.tolerance(panels.value)
        errors = panels.integrals(panels.found.bound) + panels.quadrature_errors
        self._errors = self._total(errors + panels.rule.errors * sizes.max(axis=1))
        self.mean_trace = float(gaps.mean(np.abs(gaps.values), gaps.masses))
        self._scales = np.maximum(np.abs(gaps.values)[gaps.ends].max(axis=1), self.mean_trace)
        self._jump_errors = self._jumps(nodes) * gaps.masses
        self._errors += self._jump_errors + np.where(
            self._is_pole_free, self._linear_errors(abrupt), 0
        )
        hidden = _MOST_HIDDEN * self._scales * self._largest(panels.rule.heights)
        hidden = np.where(unresolved & ~self._is_pole_free, hidden * gaps.widths.sum(), 0)
        # A trace of zero at every node says nothing of its size in a gap where the weight is not.
        self._may_hide_pole = hidden > self._tolerance / len(hidden) / 4
        if not gaps.values.any():
            self._may_hide_pole = unresolved & ~self._is_pole_free & (gaps.masses > 0)
        self._errors += np.where(self._may_hide_pole, 0, hidden)
        self.estimate = self._with_noise(nodes)

    # The quadrature.

    def _on(self, starts: Array, ends: Array) -> _Panels:
        gaps = np.searchsorted(self._gaps.edges, starts, side="right") - 1
        rule = self._weight.rule(starts, ends)
        found = self._gaps.interpolate(gaps, gauss_points(starts, ends), rule.weights)
        return _Panels(starts, ends, gaps, rule, found)

    def _resolving_panels(self) -> _Panels:
        """Halve the gaps until polynomials fit the interpolated trace and snapshots."""
        nodes, extra = self._gaps.edges, self._coefficients.edges[1:-1]
        after = np.searchsorted(nodes, extra)
        extra = extra[can_halve(nodes[after - 1], extra) & can_halve(extra, nodes[after])]
        edges = np.union1d(nodes, extra)
        panels = self._on(edges[:-1], edges[1:])
        most = np.bincount(panels.gaps) + _MOST_SPLITS
        for _ in range(_MOST_HALVINGS):
            share = _QUADRATURE_SHARE * self._options.tolerance(panels.value) / len(panels.gaps)
            own_errors = panels.found.bound + _QUADRATURE_SHARE * panels.found.noise
            allowed = np.maximum(share, panels.integrals(own_errors))
            split = (panels.quadrature_errors > allowed) | panels.are_rough
            split &= can_halve(panels.starts, panels.ends)
            split &= (np.bincount(panels.gaps, split) <= most)[panels.gaps]
            if not split.any():
                break
            new = self._on(*halves(panels.starts[split], panels.ends[split]))
            panels = panels.replaced(split, new)
        return panels

    def _total(self, on_panels: Array) -> Array:
        """Sum a number of each panel over each gap."""
        return np.bincount(self._panels.gaps, on_panels, len(self._gaps.widths))

    def _largest(self, on_panels: Array) -> Array:
        """Return the largest in each gap of a number of each panel, which is not negative."""
        largest = np.zeros(len(self._gaps.widths))
        np.maximum.at(largest, self._panels.gaps, on_panels)
        return largest

    def _jumps(self, nodes: Sequence[Node]) -> Array:
        """Return how far the interpolant in each gap misses the nodes at its ends, beyond errors.

        A rational function passes through a node beyond a jump by a pole of almost no width, and
        its own error estimate does not show that.
        """
        gaps, panels, found = self._gaps, self._panels, self._panels.found
        nearest = gaps.ends[panels.gaps]
        touches = gaps.places[nearest] == np.column_stack([panels.starts, panels.ends])
        errors = (found.noise + found.bound).max(axis=1) + tails(found.values)
        errors = errors[:, None] + np.array([node.estimate.stderr for node in nodes])[nearest]
        misses = np.abs(at_ends(found.values) - gaps.values[nearest]) - _TIMES_OWN_ERROR * errors
        return self._largest((misses * touches).max(axis=1))

    # The gaps in which the snapshots are not resolved.

    def _holds_no_pole(self, abrupt: bool) -> Array:
        """Tell which gaps have room for neither a resonance nor a coefficient's line."""
        gaps, panels = self._gaps, self._panels
        residues, shares = self._residues, gaps.widths / gaps.widths.sum()
        limits = np.where(gaps.near_change, _LEAST_RESIDUE_AT_CHANGE, _LEAST_RESIDUE)
        if abrupt:  # Only snapshots that stand out from the others point to a pole.
            limits = np.maximum(limits, _TIMES_OWN_ERROR * shares)
        points = gauss_points(panels.starts, panels.ends)
        known = self._coefficients.at(points.ravel()).reshape(*points.shape, gaps.known.shape[1])
        left, right = (gaps.known[gaps.ends[panels.gaps, side], None] for side in (0, 1))
        detours = np.abs(known - left) + np.abs(known - right) - np.abs(left - right)
        has_line = self._largest((detours > _EXCURSION * np.abs(left)).any(axis=(1, 2))) > 0
        return np.where(
            gaps.is_open, shares <= _LEAST_RESIDUE_AT_CHANGE, (residues <= limits) & ~has_line
        )

    def _interpolate_linearly(self, chosen: Array) -> None:
        """Replace the interpolant in the gaps that a mask selects, where it may be erratic."""
        panels = self._panels
        rows = chosen[panels.gaps]
        starts, ends, gaps = (array[rows] for array in panels[:3])
        rule = Rule(*(array[rows] for array in panels.rule))
        found = self._gaps.linear(gaps, gauss_points(starts, ends), rule.weights)
        self._panels = panels.replaced(rows, _Panels(starts, ends, gaps, rule, found))

    def _linear_errors(self, abrupt: bool) -> Array:
        """Bound the error of linear interpolation in each gap, if that holds no pole."""
        gaps, last = self._gaps, len(self._gaps.places) - 1
        heights = _SIZE_MARGIN * self._scales
        if abrupt:
            around = gaps.values[np.clip(gaps.ends[:, :1] + np.arange(-1, 3), 0, last)]
            steps = np.abs(np.diff(around)).max(axis=1)
            heights = np.where(gaps.is_open, heights, steps / 2)
        errors = heights * gaps.masses
        for gap, pair, bound in ((0, [0, 1], gaps.edges[0]), (-1, [-1, -2], gaps.edges[-1])):
            if gaps.is_open[gap]:  # The integrand may grow as a power towards this bound.
                places = gaps.places[pair]
                near, far = np.abs(self._weight.at(places) * gaps.values[pair])
                distances = np.abs(places - bound)
                power = math.log(near / far) if near > far > 0 else 0
                power /= math.log(distances[1] / distances[0])
                errors[gap] = errors[gap] / (1 - power) if power < _STEEPEST else math.inf
        return errors

    # The result.

    def _with_noise(self, nodes: Sequence[Node]) -> Estimate:
        """Return the integral, with the errors of the nodes added to those of the gaps."""
        found = self._panels.found
        factors = np.zeros(len(nodes), found.factors.dtype)
        np.add.at(factors, found.nodes.ravel(), found.factors.ravel())
        self.node_errors = np.abs(factors) * [node.estimate.stderr for node in nodes]
        # The errors of exact nodes are bounds and add linearly. Sampling errors add in quadrature.
        exact = np.array([node.estimate.method == "exact" for node in nodes])
        dofs = np.array([node.estimate.dof for node in nodes])
        sampled, dof = combine_errors(zip(self.node_errors[~exact], dofs[~exact], strict=True))
        self.noise = sampled + float(self.node_errors[exact].sum())
        stderr = math.inf if self._may_hide_pole.any() else self.noise + float(self._errors.sum())
        dof = combine_errors([(sampled, dof), (stderr - sampled, math.inf)])[1]
        confidence = self._options.confidence
        return Estimate(self._panels.value, stderr, confidence=confidence, dof=dof)

    def curve(self) -> tuple[Array, Array, Array]:
        """Return rising places that resolve the integrand, its values and their standard errors."""
        panels = self._panels
        order = np.argsort(panels.starts)
        places = gauss_points(panels.starts, panels.ends)[order].ravel()
        errors = panels.found.noise + panels.found.bound
        errors = np.where(
            self._unresolved[panels.gaps, None], self._scales[panels.gaps, None], errors
        )
        values, errors = panels.found.values[order].ravel(), errors[order].ravel()
        edges = self._weight.edges
        points = np.union1d(places, gauss_points(edges[:-1], edges[1:]))
        weights = self._weight.at(points)
        errors = np.abs(weights) * np.interp(points, places, errors)
        return points, weights * np.interp(points, places, values), errors

    def significant_nodes(self) -> Array:
        """Tell which nodes matter: the others' gaps could all be wrong within the tolerance."""
        gaps = self._gaps
        shares = np.zeros(len(gaps.places))
        sizes = np.maximum(self._gap_sizes, self._scales * gaps.masses)
        np.add.at(shares, gaps.ends, sizes[:, None])
        order = np.argsort(shares)
        return (np.cumsum(shares[order]) > self._tolerance)[np.argsort(order)]

    # The next nodes.

    def _ranking(self) -> tuple[Array, Array]:
        """Return the gaps from the worst to the best, and how much each needs a node."""
        if self._may_hide_pole.any():
            needs = np.where(
                self._may_hide_pole, self._gaps.widths * np.minimum(self._misfits, 1), 0
            )
        else:
            needs = self._errors.copy()
            # If noise dominates, a node helps most where the others' errors are amplified.
            if self.noise > needs.sum():
                needs += self._total(self._panels.integrals(self._panels.found.noise))
        if (
            needs[~self._gaps.is_deferred].any()
            and self._may_hide_pole[~self._gaps.is_deferred].any()
        ):
            needs[self._gaps.is_deferred] = 0
        return np.argsort(-needs, kind="stable"), needs

    @property
    def worst_place(self) -> float:
        """The place at which a node is needed most."""
        return self._place_in(self._ranking()[0][0])

    def next_places(self, least: int, most: int) -> list[float]:
        """Return about `least` to `most` places for new nodes, or none if no node would help."""
        order, needs = self._ranking()
        order = order[: np.count_nonzero(needs)]
        if (
            not self._may_hide_pole.any()
        ):  # Leave the gaps that together are well within the tolerance.
            rest = np.cumsum(self._errors[order][::-1])[::-1]
            order = order[: max(np.count_nonzero(rest > self._tolerance / 4), least)]
        places = [self._place_in(gap) for gap in order[:most]]
        roomy = [self._has_room(gap, place) for gap, place in zip(order, places, strict=False)]
        if not (roomy and roomy[0]):
            return []
        return [place for place, has_room in zip(places, roomy, strict=True) if has_room]

    def _has_room(self, gap: int, place: float) -> bool:
        gaps = self._gaps
        radius = _CLUSTER_RADIUS * max(abs(place), gaps.widths.sum())
        cluster = np.count_nonzero(np.abs(gaps.places - place) < radius)
        edges = np.array([gaps.edges[gap], place, gaps.edges[gap + 1]])
        return bool(cluster < _MAX_CLUSTER and can_halve(edges[:-1], edges[1:]).all())

    def _place_in(self, gap: int) -> float:
        """Return the place for a node in a gap: the median of the error's density there."""
        panels, (low, high) = self._panels, self._gaps.edges[gap : gap + 2].tolist()
        if self._gaps.is_open[gap]:
            step = _TOWARDS_BOUND * (high - low)
            return high - step if gap else low + step
        rows = np.flatnonzero(panels.gaps == gap)
        rows = rows[np.argsort(panels.starts[rows])]
        starts, ends, masses = panels.starts[rows], panels.ends[rows], panels.rule.masses[rows]
        density = masses * (panels.found.bound[rows] + panels.found.noise[rows])
        if self._unresolved[gap]:
            errors = np.minimum(panels.found.error_estimate[rows], 1)
            density = np.outer(ends - starts, WEIGHTS) * errors**2
            density *= panels.rule.heights[rows, None] > 0
        if not density.any() or 2 * self._jump_errors[gap] > self._errors[gap]:
            return (low + high) / 2
        shares = density.ravel() / density.sum()
        median = np.interp(0.5, np.cumsum(shares) - shares / 2, gauss_points(starts, ends).ravel())
        margin = _NODE_MARGIN * (high - low)
        return float(np.clip(median, low + margin, high - margin))
