"""The medium that the far field travels in, inferred from the PML's cells.

The faces of the layers are the planes that no cell of the PML crosses. So they depend on the mesh
alone, and neighbouring layers may well have the same permittivity.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fem_trace.core.errors import InputError, option
from fem_trace.core.quasimatrix import Array
from fem_trace.physics.far_field.stack import Stack
from fem_trace.physics.pml.layers import Layer
from fem_trace.physics.waves.axisymmetric import AxisymmetricHelmholtz
from fem_trace.physics.waves.equation import Helmholtz
from fem_trace.physics.waves.geometry import ProblemGeometry
from fem_trace.physics.waves.permittivity import LOSS_ROUNDING, CellwisePermittivity
from fem_trace.spaces.cells import owned_cells

_ON_PLANE = 1e-9  # A cell crosses a plane only by more than this fraction of the mesh's size.
# Permittivities that differ by less than this fraction are one medium. The tail of a smoothed
# indicator stays below it. What they do differ by is counted as an error of the far field.
_SAME_MEDIUM = 1e-5


class Layering(NamedTuple):
    """A division of the PML's cells into flat layers.

    Attributes
    ----------
    axis : int
        The axis to which the layers are normal.
    edges : array
        The rising coordinates of their faces.
    of_cell : array
        The layer of each of this rank's `cells` of the `Background`.
    """

    axis: int
    edges: Array
    of_cell: Array


class Background:
    """The flat layers in a problem's PML, at the present data. Building this is collective.

    Attributes
    ----------
    cells : array
        The indices of this rank's cells that reach into the PML.
    periods : array
        The mesh's lattice vectors as rows, each pointing up the axis along which it is longest, in
        the order of those axes.
    is_grating : bool
        Whether the mesh is periodic along all axes but one. That includes any mesh in 1D.
    permittivities : array
        That of each layer. Layers of one medium have exactly the same.
    box : array
        The (low, high) of the PML's box along each axis, within the mesh.
    spread : float
        The largest relative difference between a cell's permittivity and that of its layer.
    """

    def __init__(
        self, problem: Helmholtz, geometry: ProblemGeometry, layers: Sequence[Layer]
    ) -> None:
        self._problem, self.geometry, boxes = problem, geometry, geometry.cells
        self._slack = _ON_PLANE * np.ptp(geometry.extent, axis=0).max()
        depths = [layer.depth_at(x) for layer in layers for x in (boxes.low, boxes.high)]
        reaches_in = np.max(depths, axis=0)[: owned_cells(boxes.mesh)] > self._slack
        self.cells = np.flatnonzero(reaches_in)
        longest = np.abs(geometry.periods).argmax(axis=1)
        signs = np.sign(np.take_along_axis(geometry.periods, longest[:, None], axis=1))
        self.periods = (signs * geometry.periods)[np.argsort(longest)]
        self._open = {(layer.axis, layer.sign) for layer in layers}
        self.is_grating = (
            len(geometry.periods) == len(boxes.low) - 1 and not problem.is_axisymmetric
        )
        if any(map(geometry.has_inner_wall, layers)):
            raise InputError(
                "A far field needs open space around the box, and the PML holds a wall. Let the "
                "mesh fill a rectangle or a cuboid, with no hole or screen beyond the box."
            )
        medium, attempts = CellwisePermittivity(problem, geometry), []
        for axis in self._possible_normals():
            self.layering = self._layering(axis)
            self._means = self._layer_means(medium)
            self.permittivities = _merged(self._means)
            attempts.append(self._largest_spread(medium))
            if attempts[-1][0] <= _SAME_MEDIUM:
                break
        self.spread, place = min(attempts)
        if self.spread > _SAME_MEDIUM:
            raise InputError(
                "A far field needs a PML that holds one medium, or flat and isotropic layers whose "
                f"faces the cells follow. The permittivity near ({place}) does not fit that. Keep "
                f"all else within {option('box', text='the box')}, and mesh each interface."
            )
        assert geometry.pml is not None
        self.box = np.clip(np.transpose(geometry.pml.box), *geometry.extent).T

    def _possible_normals(self) -> list[int]:
        """List the axes to which the layers may be normal, and refuse sides that fit no stack."""
        periodic = np.abs(self.periods).sum(axis=0) > 0
        free = np.flatnonzero(~periodic).tolist()
        walls = {(axis, sign) for axis in free for sign in (-1, 1)} - self._open
        problem, corner = self._problem, self.geometry.extent[:1]
        if isinstance(problem, AxisymmetricHelmholtz) and problem.is_on_axis(corner).all():
            walls.discard((0, -1))
        axes = [axis for axis, _ in walls] or free[::-1]
        if self._problem.is_axisymmetric:
            axes = [axis for axis in axes if axis]
        if periodic.any() and not self.is_grating:
            cause = "A far field needs a mesh that is periodic along all axes but one, or none"
        elif any(periodic[axis] for axis, _ in self._open):
            cause = "The far field of a grating needs a box that spans the whole period"
        elif self._problem.is_axisymmetric and (0, -1) in walls:
            cause = "The far field of a round device needs a mesh that reaches the axis"
        elif len(walls) > 1 or not axes:
            cause = "A far field needs a PML on all sides of the box, or on all but one flat mirror"
        else:
            return axes
        raise InputError(f"{cause}. For the flux through a side, use {option('through')}.")

    def _layering(self, axis: int) -> Layering:
        boxes = self.geometry.cells
        spans = np.column_stack([boxes.low[axis], boxes.high[axis]])[self.cells]
        low, high = np.unique(np.vstack(boxes.comm.allgather(np.unique(spans, axis=0))), axis=0).T
        reached = np.maximum.accumulate(high)
        starts = low[1:][low[1:] >= reached[:-1] - self._slack]
        edges = np.array([low[0], *starts, reached[-1]])
        return Layering(axis, edges, np.searchsorted(starts, spans.mean(axis=1)))

    def _layer_means(self, medium: CellwisePermittivity) -> Array:
        """Return the mean of the permittivity over the cells of each layer."""
        values, count = medium.values[:, self.cells].mean(axis=0), len(self.layering.edges) - 1
        parts = (values.real, values.imag, np.ones(len(values)))
        sums = np.array([np.bincount(self.layering.of_cell, part, count) for part in parts], float)
        real, imag, cells = self.geometry.cells.comm.allreduce(sums)
        return (real + 1j * imag) / cells

    def _largest_spread(self, medium: CellwisePermittivity) -> tuple[float, str]:
        """Return the most by which ε departs from that of its layer, and where that is."""
        own, spread = self.permittivities[self.layering.of_cell], np.zeros(len(medium.deviation))
        change = (
            np.abs(medium.values[:, self.cells] - own).max(axis=0) + medium.deviation[self.cells]
        )
        spread[self.cells] = change / np.maximum(np.abs(own), 1)
        return self.geometry.cells.locate_maximum(spread)

    def present_permittivities(self) -> Array:
        """Return `permittivities`, plus any change that the data have made since it was found."""
        means = self._layer_means(CellwisePermittivity(self._problem, self.geometry))
        return self.permittivities + (means - self._means)

    @property
    def normal(self) -> Array:
        return np.eye(3)[self.layering.axis]

    def is_open(self, sign: int) -> bool:
        """Tell whether the side of the stack with this sign is a half-space, and not a mirror."""
        return (self.layering.axis, sign) in self._open

    def is_transparent(self, sign: int) -> bool:
        """Tell whether waves reach infinity on one side of the stack."""
        epsilon = self.permittivities[-1 if sign > 0 else 0]
        return self.is_open(sign) and abs(epsilon.imag) < LOSS_ROUNDING * epsilon.real

    def require_transparent(self, sign: int, subject: str) -> None:
        """Refuse a half-space that absorbs. `subject` says what points into it."""
        if self.is_open(sign) and not self.is_transparent(sign):
            side = ("+" if sign > 0 else "-") + "xyz"[self.layering.axis]
            raise InputError(
                f"{subject} the half-space at {side}, whose permittivity is "
                f"{self.permittivities[-1 if sign > 0 else 0]:.4g}. No light gets far in it. Keep "
                f"to the other side, or take the flux into it with {option('through', side)}."
            )

    def stack(self, sign: int, permittivities: Array) -> Stack:
        """Return the layers as they are seen from one side.

        The PML of a grating is on the two sides alone, and each needs only the incoming wave. So
        its stack is the observer's half-space.
        """
        order = slice(None, None, -sign)
        edges, permittivities = sign * self.layering.edges[order], permittivities[order]
        if self.is_grating:
            return Stack(sign * self.normal, edges[[0, -1]], permittivities[:1], False)
        return Stack(sign * self.normal, edges, permittivities, not self.is_open(-sign))


def _merged(permittivities: Array) -> Array:
    """Give all layers of one medium the permittivity of the first of them."""
    merged = permittivities.copy()
    for index, value in enumerate(merged):
        is_same = np.abs(merged[: index + 1] - value) <= _SAME_MEDIUM / 2 * max(abs(value), 1)
        merged[index] = merged[is_same.argmax()]
    return merged
