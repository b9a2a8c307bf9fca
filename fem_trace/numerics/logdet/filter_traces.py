"""The traces of a rational filter at some energies, from determinants.

There are two ways. Energies that lie close together share the nodes of a `FilterFit`, at one
determinant for each node. Isolated energies take a contour of three or more determinants around
each of their poles, and so do energies whose tolerance the fit cannot meet.
"""

import math
import zlib
from collections.abc import Callable
from typing import Protocol

import numpy as np

from fem_trace.core.protocols import Monitor
from fem_trace.core.quasimatrix import Array
from fem_trace.numerics.logdet import filter_fit
from fem_trace.numerics.logdet.differentiation import ContourRule, LogDeterminant, rounding_noise
from fem_trace.numerics.logdet.nodes import at_nodes
from fem_trace.numerics.rational.kernel import SharedPoles

# The relative error that determinants aim at when full accuracy is wanted.
EXACT_RTOL = 1e-7
# The numbers of points on a contour to try in turn. Each point costs a factorization.
_CONTOUR_POINTS = (3, 4, 6, 8, 12)
# Unwrapping may multiply the nodes by this much. Halving their spacing once usually suffices.
_MOST_GROWTH = 8


class ComplexLogDeterminant(LogDeterminant, Protocol):
    """A `LogDeterminant` that can also give absolute values, with a phase if it `has_phase`."""

    has_phase: bool

    def absolute_logarithm(self, z: complex) -> complex:
        """Return log det(A − zM), with no constant taken off, and with the phase modulo π."""


def reference_sizes(values: Array) -> Array:
    """Return what rtol refers to at each energy: the value, or in a gap 1 % of the largest."""
    return np.maximum(np.abs(values), np.abs(values).max() / 100)


def filter_traces(
    energies: Array,
    sigma: float,
    order: int,
    determinant: ComplexLogDeterminant,
    unknowns: int,
    tolerance: Callable[[Array], Array],
    monitor: Monitor,
) -> tuple[Array, Array]:
    """Return the trace of the filter at each of some increasing energies, and bounds on the errors.

    `tolerance` maps `reference_sizes` to the errors wanted. They are met unless rounding forbids.
    """
    # A checkpoint that holds a pilot, which only contours take, goes on with contours.
    has_pilot = monitor.part("pilot").load() is not None
    if has_pilot or not _fit_is_cheaper(energies, sigma, order, determinant.has_phase):
        poles = SharedPoles(energies, sigma, order)
        return _by_contours(poles, determinant, unknowns, tolerance, monitor)
    sweep = _FittedSweep(energies, sigma, determinant, unknowns, monitor)
    values, errors = sweep.traces(order, tolerance)
    sizes = reference_sizes(values)
    if len(missed := np.flatnonzero(errors > tolerance(sizes))):
        others, other_errors = _by_contours(
            SharedPoles(energies[missed], sigma, order),
            determinant,
            unknowns,
            lambda own: tolerance(np.maximum(own, sizes.min())),
            monitor.part(f"missed {zlib.crc32(missed.data)}"),
        )
        better = other_errors < errors[missed]
        values[missed[better]], errors[missed[better]] = others[better], other_errors[better]
    return values, errors


def _fit_is_cheaper(energies: Array, sigma: float, order: int, has_phase: bool) -> bool:
    """Tell whether a fit, with half as many nodes again as it starts with, beats contours."""
    span, contours = (energies[-1] - energies[0]) / sigma, 3 * order * len(energies)
    return 0 < span < contours and 1.5 * len(filter_fit.first_nodes(span, 1, has_phase)) < contours


class _FittedSweep:
    """The determinants of a `FilterFit`, which are added as needed and kept in a checkpoint.

    The fit measures lengths in widths σ from the lowest energy.
    """

    def __init__(
        self,
        energies: Array,
        sigma: float,
        determinant: ComplexLogDeterminant,
        unknowns: int,
        monitor: Monitor,
    ) -> None:
        self._origin, self._sigma = energies[0], sigma
        self._energies = (energies - self._origin) / sigma
        self._determinant, self._unknowns = determinant, unknowns
        self._monitor = monitor.part("phases" if determinant.has_phase else "moduli")
        self._state = self._monitor.load() or {"nodes": np.zeros(0, complex)}

    def traces(self, order: int, tolerance: Callable[[Array], Array]) -> tuple[Array, Array]:
        """Add nodes around the energies that miss their tolerance, until none does."""
        energies, has_phase = self._energies, self._determinant.has_phase
        values, errors = np.zeros(len(energies)), np.full(len(energies), np.inf)
        nodes = filter_fit.first_nodes(energies[-1], self._unknowns, has_phase)
        refinements = iter(filter_fit.REFINEMENTS)
        while (fit := self._fit_with(nodes)) is not None:
            new, new_errors = (found / self._sigma for found in fit.traces(energies, order))
            better = new_errors < errors
            values[better], errors[better] = new[better], new_errors[better]
            missed = errors > tolerance(reference_sizes(values))
            if not missed.any() or (refinement := next(refinements, None)) is None:
                break
            nodes = filter_fit.finer_nodes(energies[missed], *refinement, has_phase)
        return values, errors

    def _fit_with(self, nodes: Array) -> filter_fit.FilterFit | None:
        """Add the nodes and those that unwrap the phase. Return None if that takes too many."""
        state = self._state
        most = _MOST_GROWTH * (len(state["nodes"]) + len(nodes))
        while len(state["nodes"]) <= most:
            state["nodes"] = np.append(state["nodes"], nodes[~np.isin(nodes, state["nodes"])])
            shifts = self._origin + self._sigma * state["nodes"]
            logarithms = at_nodes(
                self._determinant.absolute_logarithm, shifts, state, self._monitor
            )
            fit = filter_fit.FilterFit(state["nodes"], logarithms, self._noise(logarithms))
            if not len(nodes := fit.missing):
                return fit
        return None

    def _noise(self, logarithms: Array) -> float:
        """Return the rounding error of a log-determinant, measured once among the eigenvalues."""
        if "noise" not in self._state:
            node = filter_fit.densest_node(self._state["nodes"], logarithms)
            (noise,) = self._monitor.map(
                lambda z: rounding_noise(self._determinant, z, self._unknowns, self._sigma),
                [self._origin + self._sigma * node],
            )
            self._state["noise"] = np.array(noise)
            self._monitor.save(self._state)
        return float(self._state["noise"])


def _pilot(
    poles: SharedPoles, log_determinant: LogDeterminant, unknowns: int, monitor: Monitor
) -> tuple[float, float]:
    """Return a rough Im tr (L − z)⁻¹ at the first node, and the rounding noise there."""
    part = monitor.part("pilot")
    if (state := part.load()) is None:
        node, sigma = poles.nodes[0], poles.sigma
        tasks = (
            lambda: ContourRule(node, 3, sigma / 100).resolvent_trace(log_determinant),
            lambda: rounding_noise(log_determinant, node, unknowns, sigma),
        )
        trace, noise = monitor.map(lambda task: task(), tasks)
        state = {"size": np.array(abs(trace.imag)), "noise": np.array(noise)}
        part.save(state)
    return float(state["size"]), float(state["noise"])


def _by_contours(
    poles: SharedPoles,
    log_determinant: LogDeterminant,
    unknowns: int,
    tolerance: Callable[[Array], Array],
    monitor: Monitor,
) -> tuple[Array, Array]:
    """Take the traces from contours around shared poles, adding poles and points as needed.

    Every pole lies σ above the real axis, so the `size` of a `ContourRule` is Im tr (L − z)⁻¹. The
    size and the noise that `_pilot` finds at the first pole set one radius for all contours.
    """
    poles.refine(math.inf)  # Choose the first pole.
    size, noise = _pilot(poles, log_determinant, unknowns, monitor)
    size = size or noise / poles.sigma  # With no eigenvalue in reach, the pilot can be exactly 0.
    typical_tolerance = float(tolerance(np.array([size / np.pi]))[0])
    poles.refine(typical_tolerance / size)
    gain = np.abs(poles.residues).sum() / np.pi  # From a resolvent's error to the filter's.
    for points in _CONTOUR_POINTS:
        rule = ContourRule.best(0, points, poles.sigma, size, noise)
        # A rule is worth trying if it leaves 90 % of the tolerance for interpolation.
        is_too_rough = 10 * gain * rule.error(poles.sigma, size, noise) > typical_tolerance
        if is_too_rough and points < _CONTOUR_POINTS[-1]:
            continue
        part = monitor.part(f"{points} points")
        state, traces = part.load() or {}, np.zeros(0)
        while len(traces) < len(poles.nodes):
            rules = [rule._replace(z=node) for node in poles.nodes]
            traces = at_nodes(lambda at: at.resolvent_trace(log_determinant), rules, state, part)
            weights = poles.weights() / np.pi
            values = (weights @ traces).imag
            node_errors = rule.error(poles.sigma, np.abs(traces.imag), noise)
            quadrature = np.abs(weights) @ node_errors
            wanted = tolerance(reference_sizes(values))
            # Far from the spectrum, rounding can hide the imaginary parts, so add their errors.
            amplification = poles.amplification(unknowns, np.abs(traces.imag) + node_errors) / np.pi
            # Interpolation gets what the contours leave of the tolerance, or 1/4 of their error.
            poles.refine(np.maximum(0.9 * wanted - quadrature, quadrature / 4) / amplification)
            errors = quadrature + amplification * poles.interpolation_error
        if (errors <= wanted).all():
            break
    return values, errors
