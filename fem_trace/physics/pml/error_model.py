"""Predict the error of a PML on a mesh, and choose the profile of each layer by that prediction.

Each side of the box is modelled as a flat layer in a uniform medium, on a 1D mesh whose cells are
as long as the real ones. reflection.py then gives two relative errors of an intensity. The
truncation error comes from the wall behind the layer, and remains on any mesh. The discrete
reflection also holds what this mesh's cells reflect.

A layer keeps the quadratic profile of `PML`, except in three cases:

- A mode hardly decays in it, as a diffraction order near grazing does, so that the truncation error
  is large. It gets an exponential profile, whose stretched thickness is greater.
- It is much thinner than a wavelength, so that its stretch is too steep for the cells. It gets an
  exponential profile, which starts more gently.
- It is that thin, and would absorb the near field of vector currents whose power is wanted. It gets
  a delayed profile, whose stretch is real at first.

The model is rough, so a large discrete reflection is no warning by itself. Instead
`reference_layers` proposes a reference PML, and the caller measures how far the result moves.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fem_trace.core.errors import option
from fem_trace.core.quasimatrix import Array
from fem_trace.physics.pml.layers import PML, DefaultPML, Layer, Layers, layers_of
from fem_trace.physics.pml.reflection import MAX_DECAY, ModeExpansion
from fem_trace.physics.waves.equation import Helmholtz
from fem_trace.physics.waves.geometry import ProblemGeometry
from fem_trace.spaces.cells import CellBoxes

# The thresholds are relative errors. They are lower for the truncation error, which a refinement
# study cannot see, than for the discrete reflection, which is a part of the mesh's error.
_TRUNCATION_TO_REPLACE = 1e-4  # Above this a layer becomes exponential.
# A guided resonance can magnify the truncation error of a power more than tenfold. So above this
# a layer for a power becomes exponential too, if that lowers the discrete reflection.
_TRUNCATION_TO_REPLACE_FOR_POWER = 1e-6
# The same on a richer space, which is to give the PDE's value and can afford the steeper profile.
_TRUNCATION_TO_REPLACE_IF_RICHER = 1e-8
_TRUNCATION_TO_WARN = 1e-3
_REFLECTION_TO_REPLACE = 3e-3  # Above this a steep layer becomes exponential.
_REFLECTION_TO_DELAY = 5e-3  # Above this predicted error of a power, a delayed layer does better.
_REFLECTION_TO_MEASURE = 3e-3  # Above this the result is compared with that of a reference PML.

_THIN = 0.5  # A layer is thin beside the wavelength if k · thickness is less than this.
# A steep stretch also causes locking on cells that are not aligned with it, which a 1D model cannot
# see. The factor 1 + _LOCKING / (ω · thickness) on the discrete reflection is a fit.
_LOCKING = 0.04
# At grazing incidence the normal wavenumber γ is zero, and a layer long enough to absorb that wave
# would make the matrix singular. So the layer is designed for this |γ| / ω instead.
_GRAZING_SCALAR, _GRAZING_VECTOR = 1e-4, 5e-2

_BINS = 16  # The cells' sizes are averaged over this many ranges of depth.
_MAX_CELLS = 200  # The cap on the cells of a layer's 1D mesh.
_MAX_ORDERS = 200  # The cap on the evanescent modes along one direction.

# The names under which the levels of a study share the choices that depend on the mesh.
_GENTLE, _DELAYED = "gentle PML", "delayed PML"


class _Side(NamedTuple):
    """The 1D model of one side of the box."""

    vertices: Array  # The depths at which the cells of the 1D mesh meet.
    expansions: list[ModeExpansion]  # One for each representative medium in the layer.


class PMLErrorModel:
    """The model of a PML's error on a mesh, at one frequency. Only its construction is collective.

    Parameters
    ----------
    pml : PML
        The problem's PML, with the box that it has on this mesh.
    k2 : array
        The squared wavenumbers, with shape (principal axes of the permittivity, cells).
    bloch : array
        The Bloch vector.

    Attributes
    ----------
    quadratic : tuple of Layer
        The layers as `PML` describes them, before any profile is replaced.
    with_inner_wall : list of Layer
        The quadratic layers that hold a wall other than the sides of the mesh's bounding box.
    is_irregular : bool
        Whether a layer holds a wall or several media. The model knows neither such a wall, nor the
        modes that those media guide.
    """

    def __init__(
        self,
        problem: Helmholtz,
        geometry: ProblemGeometry,
        pml: PML,
        omega: float,
        k2: Array,
        bloch: Array,
    ) -> None:
        self._problem, self._geometry, self._pml = problem, geometry, pml
        self._omega, self._bloch = omega, bloch
        self._dimension = problem.mesh.geometric_dimension
        self._grazing_wavenumber = omega * (
            _GRAZING_VECTOR if problem.is_vector else _GRAZING_SCALAR
        )
        self._near_field_matters = geometry.is_for_power and problem.is_vector
        # The truncation error that the user accepts by giving this strength, with a margin.
        self._nominal_error = 10 * np.exp(-2 * pml.strength / 3)
        self._chosen: dict[tuple[bool, bool], Layers] = {}

        cells, regions = geometry.cells, geometry.region_extents()
        self._extent = geometry.extent
        self.quadratic = layers_of(pml, self._extent, problem.is_wave)
        self._open_axes = sorted({layer.axis for layer in self.quadratic})
        if not regions:  # The middle half of the box stands for the source and the target.
            box = np.clip(np.transpose(pml.box), *self._extent)
            regions = [(3 * box + box[::-1]) / 4] * 2
        vacuum = complex(omega**2 if problem.is_wave else -(omega**2))

        self._sides: dict[str, _Side] = {}
        self.with_inner_wall: list[Layer] = []
        for layer in self.quadratic:
            depths = layer.depth_at((cells.low + cells.high) / 2)
            inside = np.flatnonzero(depths > 0)
            media = _representative_media(cells, k2[:, inside].ravel()) or [vacuum]
            if geometry.has_inner_wall(layer):
                self.with_inner_wall.append(layer)
            self._sides[layer.side] = _Side(
                _equivalent_vertices(cells, layer, inside, depths[inside]),
                [self._expansion(layer, medium, *regions) for medium in media],
            )
        self.is_irregular = bool(self.with_inner_wall) or any(
            len(side.expansions) > 1 for side in self._sides.values()
        )

    def _expansion(self, layer: Layer, k2: complex, source: Array, target: Array) -> ModeExpansion:
        """Expand the field in front of a layer, given the bounding boxes of source and target."""
        k = abs(k2) ** 0.5
        path = direct = 0.0
        for low, high in (source[:, layer.axis], target[:, layer.axis]):
            inset = 1 / (4 / (high - low) + 2 * k)  # How deep in a region its typical point lies.
            path += inset + max(layer.edge - high if layer.sign > 0 else low - layer.edge, 0)
            direct += inset / 2
        gaps = np.maximum(np.maximum(source[0] - target[1], target[0] - source[1]), 0)
        direct += float(np.linalg.norm(gaps))
        return ModeExpansion(k2, self._transverse_wavenumbers(k, path), path, direct)

    def _transverse_wavenumbers(self, k: float, path: float) -> list[Array | None]:
        """Return the wavenumbers along the face of any layer, as `ModeExpansion` takes them."""
        wavenumbers: list[Array | None] = [None] * (len(self._open_axes) - 1)
        periods = self._geometry.periods
        periods = periods[~periods[:, self._open_axes].any(axis=1)]  # A layer ends the periodicity.
        if len(periods):
            wavenumbers.append(_diffraction_orders(periods, self._bloch, k, path))
        for axis in np.flatnonzero(~periods.any(axis=0)):
            if axis not in self._open_axes:  # The modes are standing waves between two walls.
                step = np.pi / np.ptp(self._extent[:, axis])
                first = 0 if self._problem.is_vector else 1  # A normal component may be constant.
                wavenumbers.append(step * np.arange(first, _last_order(step, k, path) + 1))
        return wavenumbers

    def _expansions(self, *layers: Layer) -> list[ModeExpansion]:
        return [modes for layer in layers for modes in self._sides[layer.side].expansions]

    # The predictions.

    def truncation_error(self, layer: Layer) -> float:
        """Predict the relative error of an intensity that a layer causes on any mesh."""
        thickness = layer.stretched_thickness(self._omega)
        return max(modes.truncation_error(thickness) for modes in self._expansions(layer))

    def discrete_reflection(self, layers: Sequence[Layer]) -> float:
        """Predict the relative error of an intensity that some layers cause on this mesh."""
        return sum(map(self._reflection_of, layers))

    def _reflection_of(self, layer: Layer) -> float:
        def stretch(depth: Array) -> Array:
            return layer.stretch(depth / layer.thickness, self._omega)

        vertices, expansions = self._sides[layer.side]
        degree = self._problem.element_degree
        error = max(modes.discrete_reflection(stretch, vertices, degree) for modes in expansions)
        if self._is_steep(layer):
            error *= 1 + _LOCKING / (self._omega * layer.thickness)
        return error

    def _result_error(self, layers: Sequence[Layer]) -> float:
        """Predict the relative error of the result, whether that is an intensity or a power.

        At a distance r, the near field of a vector current outweighs what it radiates by (kr)⁻ᵈ in
        d dimensions. The error of its power is larger than the discrete reflection by that factor.
        """
        error = self.discrete_reflection(layers)
        if self._near_field_matters:
            kr = min(modes.k * modes.path / 2 for modes in self._expansions(*self.quadratic))
            error *= np.clip(kr, 1e-9, 1) ** -(self._dimension + self._problem.is_axisymmetric)
        return error

    def is_evanescent(self, layers: Sequence[Layer]) -> bool:
        """Tell whether no mode can carry power into any of some layers."""
        return all(modes.is_evanescent for modes in self._expansions(*layers))

    # The choice of profiles.

    def choose_layers(self, shared_choices: set[str] | None) -> Layers:
        """Return the layers to solve with.

        The levels of a study pass the same set of `shared_choices`. A profile that one mesh needs
        is added to it, and is then used on the later meshes too.
        """
        choices = set() if shared_choices is None else shared_choices
        choices |= self._own_choices
        return self._layers(gentle=_GENTLE in choices, delayed=_DELAYED in choices)

    @cached_property
    def _own_choices(self) -> set[str]:
        """The profiles that this mesh needs to keep its discrete reflection small."""
        choices = set()
        if any(map(self._is_steep, self.quadratic)):
            steep = self.discrete_reflection(self._layers(gentle=False))
            gentle = self.discrete_reflection(self._layers(gentle=True))
            if steep > max(_REFLECTION_TO_REPLACE, 2 * gentle):
                choices.add(_GENTLE)
        may_delay = any(map(self._may_delay, self.quadratic))
        if may_delay and self._result_error(self.quadratic) > _REFLECTION_TO_DELAY:
            choices.add(_DELAYED)
        return choices

    def _layers(self, gentle: bool, delayed: bool = False) -> Layers:
        """Return the layers, each with the profile that it needs.

        `gentle` makes the steep layers exponential, and `delayed` delays any that `_may_delay`.
        """

        def with_profile(layer: Layer) -> Layer:
            if delayed and self._may_delay(layer):
                return layer.delayed(self._design_wavenumber(layer))
            exponential = self._exponential(layer)
            if (gentle and self._is_steep(layer)) or self._is_too_short(layer, exponential):
                return exponential
            return layer

        if (gentle, delayed) not in self._chosen:
            self._chosen[gentle, delayed] = tuple(map(with_profile, self.quadratic))
        return self._chosen[gentle, delayed]

    def _is_steep(self, layer: Layer) -> bool:
        """Tell whether a quadratic stretch rises so fast that the cells may miss the near field."""
        return self._dimension > 1 and self._omega * layer.thickness < _THIN

    def _is_too_short(self, layer: Layer, exponential: Layer) -> bool:
        """Tell whether the truncation error of a quadratic layer calls for the exponential one."""
        error = self.truncation_error(layer)
        is_richer = self._problem.is_richer
        limit = _TRUNCATION_TO_REPLACE_IF_RICHER if is_richer else _TRUNCATION_TO_REPLACE
        if error > max(limit, self._nominal_error):
            is_grazing = self._design_wavenumber(layer) == self._grazing_wavenumber
            return is_grazing or self.truncation_error(exponential) < error / 2
        return (
            self._geometry.is_for_power
            and error > _TRUNCATION_TO_REPLACE_FOR_POWER
            and self._nominal_error <= _TRUNCATION_TO_REPLACE
            and self._reflection_of(exponential) < self._reflection_of(layer)
        )

    def _may_delay(self, layer: Layer) -> bool:
        """Tell whether a layer is thin, lies in a near field, and meets no mode near grazing."""
        if not self._near_field_matters or len(self._open_axes) < 2:
            return False
        k = max(modes.k for modes in self._expansions(layer))
        return k * layer.thickness < _THIN and self._design_wavenumber(layer) > k / 5

    def _design_wavenumber(self, layer: Layer) -> float:
        """Return the least normal wavenumber |γ| that a layer must absorb."""
        least = min(modes.least_normal_wavenumber for modes in self._expansions(layer))
        return least if least > self._grazing_wavenumber / 10 else self._grazing_wavenumber

    def _exponential(self, layer: Layer, curvature: float = 1.0, length: float = 1.0) -> Layer:
        """Return the exponential layer for the modes on one side.

        `curvature` is a factor on its initial curvature, and `length` on its stretched thickness.
        """
        omega = self._omega
        wavenumber = min(self._design_wavenumber(layer), omega)
        if self._is_steep(layer):
            # Locking grows with the stretch, so this layer damps by only exp(−strength / 3).
            curvature, length = 3 * curvature, length / 2
        elif self._geometry.is_for_power:
            # Round ω to the nearest octave, and the wavenumber down to one. Then the layer stays
            # the same over ranges of a parameter, within which a sweep can interpolate.
            octaves = np.floor(np.log2(np.array([omega, wavenumber]) * layer.thickness) + [0.5, 0])
            omega, wavenumber = (2**octaves / layer.thickness).tolist()
        return layer.exponential(omega, wavenumber / length, curvature)

    # The checks.

    def reference_layers(self, layers: Sequence[Layer]) -> Layers | None:
        """Return a reference PML to compare the result with, or None if the model sees no need."""
        if not self.is_irregular and self._result_error(layers) < _REFLECTION_TO_MEASURE:
            return None
        return tuple(map(self._reference_layer, layers))

    def _reference_layer(self, layer: Layer) -> Layer:
        """Return a layer on the same cells whose error differs from that of the given one.

        A PML that holds a wall or several media may guide a mode that hardly decays, so its
        reference absorbs more. Otherwise the error is the cells' reflection, and the reference is a
        gentler layer.
        """
        if layer.is_delayed:
            return layer.delayed(self._design_wavenumber(layer), 0.7)
        is_steep = self._is_steep(layer)
        may_graze = self.is_irregular and len(self._open_axes) < self._dimension
        if layer.is_quadratic and not is_steep and not may_graze:
            return replace(layer, strength=layer.strength * (2 if self.is_irregular else 0.5))
        return self._exponential(
            layer, curvature=2.5 if is_steep else 0.6, length=3 if self.is_irregular else 0.7
        )

    def advice(self) -> str:
        """Return the sentences of a warning that say what to do if the layers reflect."""
        count = min(len(side.vertices) for side in self._sides.values()) - 1
        cells = "cells" if count > 1 else "cell"
        degree = option("degree", text="the degree")
        advice = f"It is {count} {cells} thick: give it more cells, or raise {degree}."
        if self.is_irregular:
            advice += (
                " It also holds a wall or several media. They must run straight through it, in a "
                "mesh that fills a box, and a mode that they guide may need a thicker layer."
            )
        return advice

    def warnings(self, layers: Sequence[Layer]) -> list[str]:
        """Describe the faults of some layers that no finer mesh would cure."""
        messages, box = [], list(self._pml.box)
        is_periodic = np.any(self._geometry.periods, axis=0)
        covered = {(layer.axis, layer.sign) for layer in layers}
        if self._problem.is_axisymmetric:
            covered.add((0, -1))  # The axis is no mirror.
        mirrors = [
            f"{'xyz'[axis]} = {wall:g}"
            for axis in np.flatnonzero(~is_periodic)
            for sign, wall in zip((-1, 1), self._extent[:, axis], strict=True)
            if (axis, sign) not in covered
        ]
        if mirrors and isinstance(self._pml, DefaultPML):
            messages.append(
                f"The mesh does not reach beyond the PML's default box {box} at "
                f"{' and '.join(mirrors)}, so the wall there is a mirror. Give a box within the "
                f"mesh, as in {option('box', text='pml=PML(box=...)')}. If a mirror is meant, "
                "pass the default box explicitly."
            )
        within_period = [
            layer.side for layer in layers if is_periodic[layer.axis] and self._bloch[layer.axis]
        ]
        if within_period:
            messages.append(
                f"The PML's box {box} is narrower than the period, so a layer at "
                f"{' and '.join(within_period)} absorbs the Bloch wave between one period and the "
                "next. Let the box span the mesh along each periodic axis."
            )
        if (error := sum(map(self.truncation_error, layers))) > _TRUNCATION_TO_WARN:
            remedy = (
                "Raise its strength."
                if self._nominal_error > _TRUNCATION_TO_WARN
                else "A mode hardly decays in it, as a diffraction order at grazing does. "
                "Move omega a little, or give the medium some loss."
            )
            messages.append(
                f"The PML does not absorb enough: the result may be off by {percent(error)} on any "
                f"mesh, which no error bar includes. {remedy}"
            )
        return messages


def _representative_media(cells: CellBoxes, k2: Array) -> list[complex]:
    """Return up to three of the values k² of all ranks, or one if they are alike. Collective.

    They are the values with the least real part, the least modulus and the greatest real part.
    """
    parts = (k2.real, np.abs(k2), k2.imag) if len(k2) else ()
    mine = [k2[find(part)] for part in parts for find in (np.argmin, np.argmax)]
    extremes = np.unique(np.concatenate(cells.comm.allgather(mine))).astype(complex)
    if not len(extremes) or np.abs(extremes - extremes[0]).max() <= 1e-6 * abs(extremes[0]):
        return extremes[:1].tolist()
    return np.unique(extremes[[0, np.abs(extremes).argmin(), -1]]).tolist()


def _equivalent_vertices(cells: CellBoxes, layer: Layer, inside: Array, depths: Array) -> Array:
    """Return the vertices of a 1D mesh with as many cells at each depth as a layer. Collective.

    `inside` holds the indices of the layer's cells, and `depths` the depths of their centres.
    """
    sizes = (cells.high[layer.axis] - cells.low[layer.axis])[inside]
    volumes = cells.volumes[inside]
    bins = (_BINS * depths / layer.thickness).astype(int)
    sums = [np.bincount(bins, weights, _BINS) for weights in (volumes, volumes / sizes)]
    volume, volume_over_size = cells.comm.allreduce(np.array(sums))
    if not len(filled := np.flatnonzero(volume)):
        return np.array([0, layer.thickness])
    edges = np.linspace(0, layer.thickness, _BINS + 1)
    density = np.interp(np.arange(_BINS), filled, volume_over_size[filled] / volume[filled])
    cells_before = np.cumsum([0, *density * edges[1]])  # Between the face and each edge of a bin.
    count = int(np.clip(round(cells_before[-1]), 1, _MAX_CELLS))
    return np.interp(np.linspace(0, cells_before[-1], count + 1), cells_before, edges)


def _diffraction_orders(periods: Array, bloch: Array, k: float, path: float) -> Array:
    """Return |bloch + g| for the vectors g of the reciprocal lattice whose modes reach a layer."""
    reciprocal = 2 * np.pi * np.linalg.pinv(periods).T
    turns = periods @ bloch / (2 * np.pi)
    lasts = [_last_order(2 * np.pi / np.linalg.norm(period), k, path) for period in periods]
    orders = np.stack(np.meshgrid(*(np.arange(-n, n + 1) for n in lasts)), axis=-1)
    return np.linalg.norm((orders + turns - turns.round()) @ reciprocal, axis=-1).ravel()


def _last_order(step: float, k: float, path: float) -> int:
    """Return the last n for which the mode κ = n · step propagates, or survives the path."""
    return int(k / step + min(MAX_DECAY / (path * step), _MAX_ORDERS)) + 2


def percent(error: float) -> str:
    """Format a relative error for a warning."""
    return f"{100 * error:.2g} %" if error < 0.995 else "100 % or more"
