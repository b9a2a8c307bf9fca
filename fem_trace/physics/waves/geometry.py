"""Where the walls, the source and the target of a wave problem lie, cell by cell.

None of this depends on the frequency or the permittivity, so it is found once for a whole sweep.
"""

from __future__ import annotations

from collections.abc import Sequence
from enum import IntEnum
from functools import reduce

import firedrake as fd
import numpy as np

from fem_trace.core.errors import InputError
from fem_trace.core.quasimatrix import Array
from fem_trace.physics.pml.layers import PML, Layer, layer_indicator, spanning_periods
from fem_trace.physics.pml.obstacles import holds_a_hole
from fem_trace.physics.waves.bloch import lattice
from fem_trace.physics.waves.equation import Helmholtz
from fem_trace.physics.waves.regions import Region
from fem_trace.physics.waves.sources import CellSource, Source
from fem_trace.runtime.collective import any_rank
from fem_trace.spaces.cells import CellBoxes, cell_nodes, max_over_neighbours
from fem_trace.spaces.l2 import bounding_box, volume
from fem_trace.spaces.layout import nodes_with_halo
from fem_trace.spaces.weight_resolution import moments
from fem_trace.spaces.weights import Weight

_TAIL = 0.01  # A region ends where its weight falls below this fraction of its typical value.
# A region is near a source if its weight on some cell, times the source's squared weight on a
# neighbouring cell, exceeds this fraction of the same product of their typical weights.
_NEAR = 0.05
_MAX_OVERLAP = 1e-9  # The fraction of a region that may lie in a vector source.
_MAX_IN_PML = 1e-6  # The fraction of a region's squared weight that may lie in the PML.

INFINITE_INTENSITY = (
    "The mean intensity inside a vector source is infinite, and the target, which by default is "
    "the source, overlaps it. Give a target apart from the source, or use emitted_power."
)


class Contact(IntEnum):
    """How close a region comes to the source. NEAR is within a cell, but perhaps with a gap."""

    APART = 0
    NEAR = 1
    TOUCHES = 2
    OVERLAPS = 3


class ProblemGeometry:
    """A problem's mesh and regions, as arrays over the cells. Every call is collective.

    An intensity has a source and a target. A power has a source, and an absorber if it is the power
    that some region absorbs. A field operator has none of them.

    Attributes
    ----------
    extent : array
        The least and the greatest coordinates of the mesh, as two rows.
    periods : array
        The lattice vectors of the mesh, as rows.
    pml : PML or None
        The problem's PML, with the box that it has on this mesh.
    region_weights : list of array
        The mean modulus on each cell of the weights of the source and the target, where they exist.
    warnings : list of str
        The warning that the target touches a vector source, if it does.
    """

    def __init__(
        self,
        problem: Helmholtz,
        source: Source | None = None,
        target: Region | None = None,
        absorber: Region | None = None,
    ) -> None:
        self._problem, self.source, self.absorber = problem, source, absorber
        self._regions = [region for region in (source, target, absorber) if region]
        self.is_for_power = source is not None and target is None
        self.cells = CellBoxes(problem.mesh)
        self.extent = self.cells.extent(np.ones(len(self.cells.volumes), bool))
        self.periods = lattice(problem.mesh)
        self.pml = problem.pml
        if self.pml:
            self.pml = spanning_periods(self.pml, bounding_box(problem.mesh), self.periods)
        self._at_inner_wall = _cells_at_walls(problem) & ~_touches_sides(self.cells, self.extent)
        self.region_weights = [self.mean_modulus(r.weight) for r in (source, target) if r]
        self.warnings = self._check_target(target) if problem.is_vector and target else []
        self._regions_are_in_box = False
        self._holes: dict[Layer, bool] = {}

    def mean_modulus(self, weight: Weight) -> Array:
        """Return each cell's mean of |weight|, or |mean| by the forms' quadrature if larger."""
        if not weight.factors:
            return self.cells.tagged(weight.cells).astype(float)
        statistics = moments(self._problem.V, weight)
        return np.maximum(statistics.size, np.abs(statistics.seen))

    def region_extents(self) -> list[Array] | None:
        """Return the bounding boxes of the source and the target, or None if they are unknown.

        If there is no target, the source's box is returned twice.
        """
        boxes = [self.cells.extent(w > _TAIL * self.cells.mean(w, w)) for w in self.region_weights]
        return [boxes[0], boxes[-1]] if boxes and np.isfinite(boxes).all() else None

    def has_hole(self, layer: Layer) -> bool:
        """Tell whether the mesh has a hole within a layer."""
        if layer not in self._holes:
            self._holes[layer] = holds_a_hole(self.cells.mesh, layer)
        return self._holes[layer]

    def has_inner_wall(self, layer: Layer) -> bool:
        """Tell whether a layer holds a wall other than the sides of the mesh's bounding box."""
        inside = layer.depth_at((self.cells.low + self.cells.high) / 2) > 0
        return any_rank(self.cells.comm, self._at_inner_wall[inside].any())

    def require_regions_in_box(self, pml: PML, layers: Sequence[Layer]) -> None:
        """Refuse a source, a target or an absorber that reaches into the layers of a PML."""
        if self._regions_are_in_box:
            return
        box = np.array(pml.box)
        for region in self._regions:
            low, high = self.cells.extent(self.mean_modulus(region.weight) > 0)
            if (low >= box[:, 0]).all() and (high <= box[:, 1]).all():
                continue
            share = region.share_in(layers) if isinstance(region, Source) else None
            if share is None:
                squared = (region.weight, region.weight)
                share = self._integral(
                    *squared, Weight((layer_indicator(layers, self.cells.mesh),))
                )
                share = share and share / self._integral(*squared)
            if share > _MAX_IN_PML:
                raise InputError(
                    f"{100 * share:.3g} % of the {region.name} lies inside the PML, where "
                    f"fields are not physical. Keep it within the box {box.tolist()}, or enlarge "
                    "the box."
                )
        self._regions_are_in_box = True

    def _check_target(self, target: Region) -> list[str]:
        """Refuse a target that overlaps a vector source, and return a warning if it touches it.

        The field of white vector currents is not square-integrable within them or up to their edge.
        """
        contact = self.contact_with_source(target, self.region_weights[1], False)
        if contact == Contact.OVERLAPS:
            raise InputError(INFINITE_INTENSITY)
        if contact == Contact.APART:
            return []
        return [
            "The target touches the source, or lies within a cell of it. The mean intensity of "
            "vector currents is infinite at their edge, so the result depends on the mesh. Leave "
            "a gap of a few cells, or use emitted_power."
        ]

    def contact_with_source(
        self, region: Region, weights: Array, is_sharp: Array | bool
    ) -> Contact:
        """Find how close to the source a region comes, on the cells where `weights` are not zero.

        Two cells that share a vertex are known to touch if the source fills one and the region the
        other. `is_sharp` marks the cells on which `weights` may be taken to be uniform.
        """
        assert self.source is not None
        cells, source = self.cells, self.region_weights[0]
        source_scale = cells.mean(source, source) ** 2
        if any_rank(cells.comm, (source * weights).any()):
            mask = fd.Function(fd.FunctionSpace(cells.mesh, "DG", 0))
            mask.dat.data_wo_with_halos[:] = weights > 0
            part = region.weight.then(Weight((mask,)))
            overlap = self._integral(self.source.weight, self.source.weight, part)
            if overlap > _MAX_OVERLAP * source_scale * self._integral(part):
                return Contact.OVERLAPS

        def is_near(source: Array, region: Array) -> bool:
            contact = max_over_neighbours(cells.mesh, source[None])[0] ** 2 * region
            scale = source_scale * cells.mean(weights, weights)
            return any_rank(cells.comm, (contact > _NEAR * scale).any())

        if not is_near(source, weights):
            return Contact.APART
        # The weight of points or facets marks the cells around them, and not the source itself.
        fills = self._is_uniform(self.source.weight) & isinstance(self.source, CellSource)
        touches = is_near(source * fills, weights * (is_sharp & self._is_uniform(region.weight)))
        return Contact.TOUCHES if touches else Contact.NEAR

    def _is_uniform(self, weight: Weight) -> Array | bool:
        """Return a mask of the cells on which a weight is constant."""
        return moments(self._problem.V, weight).deviation == 0 if weight.factors else True

    def _integral(self, *weights: Weight) -> float:
        """Integrate the modulus of a product of weights, by the quadrature of the first."""
        product = reduce(Weight.then, weights)
        modulus = Weight(tuple(map(abs, product.factors)), product.cells)
        return volume(self._problem.mesh, modulus, weights[0].degree(self._problem.V))


def _cells_at_walls(problem: Helmholtz) -> Array:
    """Return a mask of the cells that have a vertex on a wall."""
    space = fd.FunctionSpace(problem.mesh, "CG", 1) if problem.is_vector else problem.V
    on_wall = np.zeros(nodes_with_halo(space), bool)
    for wall in problem.walls:
        on_wall[fd.DirichletBC(space, 0, wall).nodes] = True
    return np.logical_or.reduce(on_wall[cell_nodes(space)])


def _touches_sides(cells: CellBoxes, extent: Array) -> Array:
    """Return a mask of the cells that touch a side of the mesh's bounding box, `extent`."""
    low, high = extent[:, :, None]
    slack = 1e-9 * (high - low)
    return ((cells.low - slack <= low) | (cells.high + slack >= high)).any(axis=0)
