"""The traces of a spectral filter at many energies, from one log-determinant at each node.

The filter is the rational kernel of rational/kernel.py, centred on an energy. For eigenvalues λ,
log det(A − zM) is Σ log(λ − z) plus a constant. So a difference of log-determinants between nearby
nodes z is the trace of a known function of λ. This module fits the filter by such functions, and
the same combination of the differences is the filter's trace.

The error has a bound that assumes nothing about where the eigenvalues lie on the real axis. Some
of the functions are positive, and a sum of those is an envelope whose trace is known. If the fit's
residual is nowhere more than ε times the envelope, the error is at most ε times that trace.

Lengths are in units of the filter's width σ. Most nodes lie on the line Im z = 1. Above a uniform
density of eigenvalues, the determinant's modulus is constant along that line, so it cannot measure
that density. The determinant's phase can. If PETSc's scalars are real there is no phase, and a few
nodes above the line take its place.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import qr, solve_triangular

from fem_trace.core.quasimatrix import Array
from fem_trace.numerics.rational.kernel import rational_kernel


class _Layout(NamedTuple):
    """Where the first nodes lie on the line. These values were tuned to give three digits.

    The `spacing` is a binary fraction, so that a node that two rules choose is the same number.
    The nodes reach a `margin` beyond the energies. A fit is least accurate near the ends of the
    line, so `halved_steps` there get a node in their middle.
    """

    spacing: float
    margin: float
    halved_steps: int


_WITH_PHASE, _WITHOUT_PHASE = _Layout(17 / 32, 1.0, 3), _Layout(9 / 32, 2.2, 0)
# For each refinement: how often the spacing is halved, and within what distance of an energy.
REFINEMENTS = ((1, 1.0), (1, 5.0), (2, 7.0))
# Without the phase, every seventh node on the line has another above it, at this height.
_UPPER_STRIDE, _UPPER_HEIGHT = 7, 1.5
# One fit serves the energies within this length, up to this many of them.
_PANEL_LENGTH, _PANEL_ENERGIES = 2.0, 500
# A fit of the filter uses the nodes within this distance, and a fit of a phase the nearer ones.
_FILTER_REACH, _PHASE_REACH = 16.0, 6.0
# Residuals are sampled at this spacing, and between the samples may be larger by this factor.
_GRID_SPACING, _BETWEEN_SAMPLES = 1 / 16, 1.25
# The samples go on to both sides in growing steps, until the residual has its limiting form.
_GRID_TAIL = _GRID_SPACING * np.cumsum(1.15 ** np.arange(75))
# Pivoting may flip a determinant's sign, so its phase is known modulo π. A prediction within π/2
# identifies it, and this leaves a margin.
_PHASE_TOLERANCE = 1.2


def first_nodes(span: float, unknowns: int, has_phase: bool) -> Array:
    """Return the nodes that give about three digits at the energies from 0 to `span`."""
    spacing, margin, halved = _WITH_PHASE if has_phase else _WITHOUT_PHASE
    multiples = np.arange(-math.ceil(margin / spacing), math.ceil((span + margin) / spacing) + 1)
    middles = np.union1d(multiples[:halved] + 0.5, multiples[::-1][:halved] - 0.5)
    nodes = np.append(_nodes_at(multiples, spacing, has_phase), spacing * middles + 1j)
    if not has_phase:
        return nodes
    # Unwrapping starts at Re z = 0, with a step that is shorter than any other. Each eigenvalue
    # changes the phase by at most the step's length, so all together change it by less than 1.
    return np.append(nodes, 1j + 2.0 ** -math.ceil(math.log2(max(unknowns, 32))))


def finer_nodes(energies: Array, halvings: int, margin: float, has_phase: bool) -> Array:
    """Return the nodes of one of the `REFINEMENTS` around some increasing energies."""
    spacing = (_WITH_PHASE if has_phase else _WITHOUT_PHASE).spacing / 2**halvings
    first, last = (energies[0] - margin) / spacing, (energies[-1] + margin) / spacing
    multiples = np.arange(math.ceil(first), math.floor(last) + 1)
    before, after = (np.searchsorted(energies, spacing * multiples + d) for d in (-margin, margin))
    return _nodes_at(multiples[before < after], spacing, has_phase)


def _nodes_at(multiples: Array, spacing: float, has_phase: bool) -> Array:
    """Return the nodes at these multiples of a spacing, and any that belong above them."""
    upper = multiples[:0] if has_phase else multiples[multiples % _UPPER_STRIDE == 0]
    return np.concatenate([spacing * multiples + 1j, spacing * upper + 1j * _UPPER_HEIGHT])


def densest_node(nodes: Array, logarithms: Array) -> complex:
    """Return the node where the log-modulus curves upwards most, as it does above eigenvalues."""
    places, first = np.unique(nodes[nodes.imag == 1].real, return_index=True)
    slopes = np.diff(logarithms[nodes.imag == 1][first].real) / np.diff(places)
    curvatures = np.diff(slopes) / (places[2:] - places[:-2])
    return complex(places[1 + curvatures.argmax()], 1)


class _Basis(NamedTuple):
    """Functions of λ whose traces are known. Each falls as λ⁻² far from its nodes.

    Attributes
    ----------
    grid : array
        The values of λ at which the functions are sampled.
    samples : array
        The functions on the grid, one in each column.
    traces : array
        The trace of each function.
    noises : array
        Entry (i, j) bounds how much rounding in datum i, a modulus or a phase, changes trace j.
    envelope : array
        The coefficients of a combination that is positive for every λ.
    """

    grid: Array
    samples: Array
    traces: Array
    noises: Array
    envelope: Array

    def traces_of(self, targets: Array) -> tuple[Array, Array]:
        """Return the traces of other functions, sampled on `grid`, and bounds on the errors."""
        total = abs(self.traces @ self.envelope) + np.abs(self.noises @ self.envelope).sum()
        scales = (total / (self.samples @ self.envelope))[:, None]
        samples, targets = scales * self.samples, scales * targets
        # The rounding errors regularize the least-squares fit.
        q, r = qr(np.vstack([samples, math.sqrt(len(samples)) * self.noises]), mode="economic")
        weights = solve_triangular(r, q[: len(samples)].T @ targets)
        misfit = _BETWEEN_SAMPLES * np.abs(samples @ weights - targets).max(axis=0)
        return self.traces @ weights, misfit + np.abs(self.noises @ weights).sum(axis=0)


class FilterFit:
    """What the `logarithms` of the determinants at some `nodes` tell of a filter's traces.

    `noise` bounds the rounding error of a logarithm. The nodes must include all `first_nodes`. If
    none lies above the line, the phase is used.

    Attributes
    ----------
    missing : array
        Nodes to add before all phases can be unwrapped. `traces` requires that there are none.
    """

    def __init__(self, nodes: Array, logarithms: Array, noise: float) -> None:
        on_line = nodes.imag == 1
        order = np.argsort(nodes[on_line].real)
        self._places, line_logarithms = nodes[on_line].real[order], logarithms[on_line][order]
        self._noise = noise + np.finfo(float).eps * np.abs(logarithms).max()
        # The change of the logarithm over each step along the line. NaN marks an unknown phase.
        self._modulus_changes = np.diff(line_logarithms.real)
        self._phase_changes = np.full(len(self._modulus_changes), np.nan)
        # For each upper node, the index of the node below it, and the change from that one.
        self._below = np.searchsorted(self._places, nodes[~on_line].real)
        self._upward_changes = (logarithms[~on_line] - line_logarithms[self._below]).real
        self.missing = np.zeros(0, complex)
        if on_line.all():
            self._unwrap(np.diff(line_logarithms.imag))

    def _unwrap(self, wrapped: Array) -> None:
        """Find the multiples of π in the phase's changes, outwards from the short step at 0.

        Each change is predicted from the moduli and the changes before it. Where the prediction is
        too uncertain, the middles of the next steps become `missing`. Their number grows with the
        steps that are done, so that a dense spectrum takes few rounds.
        """
        start = int(np.searchsorted(self._places, 0))
        self._phase_changes[start] = math.remainder(wrapped[start], math.pi)
        for steps in (np.arange(start + 1, len(wrapped)), np.arange(start)[::-1]):
            for done, step in enumerate(steps):
                ends = self._places[step : step + 2]
                basis = self._basis_near(ends.mean(), _PHASE_REACH)
                target = _log_ratio(basis.grid, ends[:1] + 1j, ends[1:] + 1j).imag
                (guess,), (error,) = basis.traces_of(target)
                if not error < _PHASE_TOLERANCE:
                    halved = steps[done : done + 1 + done // 2]
                    middles = (self._places[halved] + self._places[halved + 1]) / 2
                    self.missing = np.concatenate([self.missing, middles + 1j])
                    break
                self._phase_changes[step] = guess + math.remainder(wrapped[step] - guess, math.pi)
            if len(self.missing):
                return

    def _basis_near(self, centre: float, reach: float) -> _Basis:
        """Return the functions from the nodes within `reach` of `centre`."""
        first, last = np.searchsorted(self._places, [centre - reach, centre + reach])
        places, steps = self._places[first:last], slice(first, last - 1)
        lengths, has_phase = np.diff(places), np.isfinite(self._phase_changes[steps])
        has_upper = (first <= self._below) & (self._below < last)
        below = self._below[has_upper] - first

        def differences(moduli: Array, phases: Array, upward: Array) -> Array:
            """Return second differences of the moduli, and then the functions that are positive."""
            slopes = -(phases / lengths)[..., has_phase]
            return np.concatenate([np.diff(moduli / lengths), slopes, upward], axis=-1)

        near = np.arange(places[0] - 1, places[-1] + 1, _GRID_SPACING)
        grid = np.concatenate([near[0] - _GRID_TAIL[::-1], near, near[-1] + _GRID_TAIL])
        along = _log_ratio(grid, places[:-1] + 1j, places[1:] + 1j)
        upward = _log_ratio(grid, places[below] + 1j, places[below] + 1j * _UPPER_HEIGHT).real
        changes = self._modulus_changes[steps], self._phase_changes[steps]
        # Each row has a rounding error in one modulus, one phase or one upper node's modulus.
        units = self._noise * np.eye(2 * len(places) + len(below))
        moduli, phases, upper = np.split(units, [len(places), 2 * len(places)], axis=1)
        peaks = np.concatenate([(places[:-1] + lengths / 2)[has_phase], places[below]])
        # The envelope is a sum of the positive functions, with most weight near the centre.
        return _Basis(
            grid,
            differences(along.real, along.imag, upward),
            differences(*changes, self._upward_changes[has_upper]),
            differences(np.diff(moduli), np.diff(phases), upper - moduli[:, below]),
            np.concatenate([np.zeros(len(lengths) - 1), (1 + (peaks - centre) ** 2 / 4) ** -2]),
        )

    def traces(self, energies: Array, order: int) -> tuple[Array, Array]:
        """Return the filter's trace at increasing energies, and bounds on the errors."""
        poles, residues = rational_kernel(order)
        values, errors = np.zeros((2, len(energies)))
        start = 0
        while start < len(energies):
            stop = np.searchsorted(energies, energies[start] + _PANEL_LENGTH, "right")
            panel = slice(start, min(stop, start + _PANEL_ENERGIES))
            basis = self._basis_near(energies[panel][[0, -1]].mean(), _FILTER_REACH)
            offsets = basis.grid[:, None] - energies[panel]
            filters = ((1 / (offsets[..., None] - poles)) @ residues).imag
            values[panel], errors[panel] = basis.traces_of(filters / np.pi)
            start = panel.stop
        return values, errors


def _log_ratio(grid: Array, start: Array, end: Array) -> Array:
    """Return log((λ − end) / (λ − start)) with a row for each λ, accurately even far away."""
    change = (start - end) / (grid[:, None] - start)
    modulus = np.log1p(2 * change.real + np.abs(change) ** 2) / 2
    return modulus + 1j * np.arctan2(change.imag, 1 + change.real)
