"""The field operator of a Helmholtz problem, with its layers chosen and its faults told.

Both are done anew when the mesh, the frequency, the permittivity or a weight has changed.
"""

from __future__ import annotations

import warnings
from typing import NamedTuple

import numpy as np

from fem_trace.analysis.trace import trace
from fem_trace.core.checks import real_number
from fem_trace.core.errors import InputError, TraceError, TraceWarning, warn
from fem_trace.core.quasimatrix import Array
from fem_trace.core.resolution import from_now_on, must_resolve, unchecked
from fem_trace.operators.base import Operator
from fem_trace.operators.multiplication import Multiplication
from fem_trace.physics.equation import Helmholtz
from fem_trace.physics.pml import Layer, layer_indicator
from fem_trace.physics.surroundings import Surroundings, percent
from fem_trace.physics.wavelength import unresolved
from fem_trace.spaces.cells import CellBoxes, cell_nodes
from fem_trace.spaces.l2 import lagrange_degree, volume
from fem_trace.spaces.moments import Moments, moments
from fem_trace.spaces.numbers import Scalar
from fem_trace.spaces.scalars import Pair
from fem_trace.spaces.watch import Watched
from fem_trace.spaces.weights import ONE, Weight

_ECHO_TOLD = 0.01  # The measured error of an intensity from the layers that is told.
_SCATTERING = 0.01  # A scatterer whose ∫ (ε − 1) ωᵈ is less does not matter.


class Region(NamedTuple):
    name: str
    operator: Operator
    weight: Weight


class Review:
    """A problem, and perhaps its source and its target."""

    def __init__(self, problem: Helmholtz, *regions: Region) -> None:
        self._problem, self._regions = problem, regions
        weights = [factor for region in regions for factor in region.weight.factors]
        self._survey: Watched[_Survey] = Watched(problem.mesh, problem.sources + weights)
        self._fields: dict[tuple[Layer, ...], Operator] = {}

    def field(self) -> Operator:
        """The operator for the present data. This is collective."""
        survey = self._survey.get(lambda: _Survey(self._problem, self._regions))
        layers = survey.layers()
        if layers not in self._fields:
            self._fields.clear()  # First, so that two factors are not held at once.
            self._fields[layers] = self._problem.field(layers)
        for message in survey.faults(layers, self._fields[layers]) if must_resolve() else ():
            warn(message)
        return self._fields[layers]


class _Survey:
    """A problem cell by cell, with its data as they are now."""

    def __init__(self, problem: Helmholtz, regions: tuple[Region, ...]) -> None:
        self._problem, self._regions = problem, regions
        self._omega = omega = real_number("omega", Scalar("omega", problem.omega)(), 0)
        self._cells = cells = CellBoxes(problem.mesh)
        self._faults: dict[tuple[Layer, ...], list[str]] = {}
        self._parts: list[Moments] = []  # Those of the permittivity that vary.
        permittivity = self._on_cells(ONE, problem.background)
        for where, value in problem.materials:
            permittivity += self._on_cells(where, value + Pair(-1))
        self._k2 = omega**2 * (permittivity if problem.wave else -permittivity)
        self._weights = [self._size(region.weight) for region in regions]
        self._around, self._steep = None, False
        if problem.pml:
            on_wall = np.zeros(problem.V.dof_dset.total_size, bool)
            for bc in problem.bcs:
                on_wall[bc.nodes] = True
            walls = np.logical_or.reduce(on_wall[cell_nodes(problem.V)])
            self._around = Surroundings(
                *(problem.pml, problem.wave, omega, cells, lagrange_degree(problem.V)),
                *(walls, self._k2, self._extents()),
            )
            for region, weight in zip(regions, self._weights, strict=True):
                self._require_outside(region, weight, self._around.plain)
            self._steep = self._around.too_steep()

    def _size(self, weight: Weight) -> Array:
        """The mean modulus of a weight on each cell."""
        if not weight.factors:
            return self._cells.tagged(weight.cells).astype(float)
        found = moments(self._problem.V, weight)
        return np.maximum(found.size, np.abs(found.seen))

    def _on_cells(self, where: Weight, value: Pair) -> Array:
        """The mean of a permittivity on each cell of a region, and zero on the others."""
        total = np.zeros(len(self._cells.volumes), complex)
        for unit, part in ((1, value.real), (1j, value.imag)):
            try:
                total += unit * Scalar("The permittivity", part)()
            except TraceError:  # It varies, or only a kernel can evaluate it.
                found = moments(self._problem.V, Weight((part,), where.cells), self._problem.degree)
                total += unit * found.mean
                self._parts.append(found)
        return total * self._size(where)

    def _extents(self) -> list[Array] | None:
        """Those of the source and the target, without their faint tails."""
        cells = self._cells
        found = [cells.extent(w > 0.01 * cells.mean(w, w)) for w in self._weights]
        return found if np.isfinite(found).all() else None

    def _require_outside(self, region: Region, sizes: Array, layers: tuple[Layer, ...]) -> None:
        mesh, pml, weight = self._problem.mesh, self._problem.pml, region.weight
        (low, high), box = self._cells.extent(sizes > 0), np.array(pml.box if pml else ())
        if (low >= box[:, 0]).all() and (high <= box[:, 1]).all():
            return
        squared = Weight(tuple(abs(factor) ** 2 for factor in weight.factors), weight.cells)
        degree = weight.degree(self._problem.V)
        inside = volume(mesh, squared.then(Weight((layer_indicator(layers, mesh),))), degree)
        if inside and inside > 1e-6 * (whole := volume(mesh, squared, degree)):
            raise InputError(
                f"{100 * inside / whole:.3g} % of the {region.name} lies inside the PML, where "
                f"fields are not physical. Keep it within the box {box.tolist()}, or enlarge the "
                "box."
            )

    def layers(self) -> tuple[Layer, ...]:
        return self._around.layers(from_now_on("gentle PML", self._steep)) if self._around else ()

    def faults(self, layers: tuple[Layer, ...], field: Operator) -> list[str]:
        if layers not in self._faults:
            found = self._around.faults(layers) if self._around else []
            coarse = self._unresolved(layers)
            # One cause is enough, and the last costs a factorization.
            coarse = coarse or (None if found else self._reflects(layers, field))
            self._faults[layers] = found + ([coarse] if coarse else [])
        return self._faults[layers]

    def _unresolved(self, layers: tuple[Layer, ...]) -> str | None:
        cells = self._cells
        for part in self._parts:
            if (error := part.contrast_error()) * self._omega ** len(cells.low) > _SCATTERING:
                return (
                    f"The mesh cannot resolve the permittivity: its quadrature is off by "
                    f"{error:.2g} in the integral, which no error bar includes. {part.advice()}"
                )
        physical = np.ones(len(self._k2), bool)
        for layer in layers:
            centres = (cells.low[layer.axis] + cells.high[layer.axis]) / 2
            physical &= layer.sign * (centres - layer.edge) < 0
        degree = lagrange_degree(self._problem.V)
        return unresolved(cells, degree, self._k2, physical, self._weights)

    def _reflects(self, layers: tuple[Layer, ...], field: Operator) -> str | None:
        """If the model has doubts, compare the fields of a few currents with other layers."""
        if not self._around or not (rival := self._around.rival(layers)):
            return None
        if self._regions:
            source, target = (region.operator for region in self._regions)
        else:
            box = 1 - layer_indicator(layers, self._problem.mesh)
            source = target = Multiplication(box, self._problem.V)
        with unchecked(), warnings.catch_warnings(action="ignore", category=TraceWarning):
            change, whole = (
                abs(
                    trace(
                        B.H @ target @ B, method="hutchinson", products=8, seed=0, progress=False
                    ).value
                )
                for B in ((field - self._problem.field(rival)) @ source, field @ source)
            )
        if 4 * change <= _ECHO_TOLD**2 * whole:
            return None
        return (
            f"The PML reflects: with another layer the result moves by about "
            f"{percent(2 * (change / whole) ** 0.5)}, which no error bar includes. "
            + self._around.remedy()
        )
