"""The error of a coefficient that jumps inside cells, where no quadrature point may see it.

A jump in the middle of a cell makes the levels scatter, which their bound allows for. But a sliver
beside a facet lies outside the quadrature points of every level. So the cells that a UFL condition
cuts are found by sampling right up to their boundaries. In each, a small share of the coefficient
is moved to one side of the jump, and then to the other. The change of the result is the error.
"""

from __future__ import annotations

from collections.abc import Sequence

import firedrake as fd
import numpy as np
import ufl
from ufl import classes
from ufl.algorithms.analysis import extract_type
from ufl.core.expr import Expr

from fem_trace.core.quasimatrix import Array
from fem_trace.runtime.collective import any_rank
from fem_trace.spaces.cells import cell_nodes, owned_cells
from fem_trace.spaces.scalar_type import InternalConstant
from fem_trace.spaces.transfer import Transfer

# A condition is sampled at the nodes of this degree, which are moved towards their cell's centre by
# each of some shares of the way. If s is the greatest share at which a cell is still cut, its
# sliver fills less than 10 s of it. A sliver thicker than a tenth is seen by the quadrature.
_SAMPLE_DEGREE = 3
_INSETS = 10.0 ** np.arange(-7, -1)
_ON_FACETS = (classes.GeometricFacetQuantity, classes.Restricted)


class CutCells:
    """The cells of a transfer's mesh that the conditions of the user's expressions cut.

    The transfer must have carried the operator, so that it knows the conditions. Building this is
    collective.

    Attributes
    ----------
    slivers : array
        For each cell of this rank, a bound on the share of it that a quadrature may miss.
    exist : bool
        Whether any cell on any rank is cut.
    """

    def __init__(self, transfer: Transfer) -> None:
        self._mesh = mesh = transfer.target
        self.slivers = np.zeros(owned_cells(mesh))
        self._samples: dict[Expr, Array] = {}  # By condition, with the shape (nodes, cells).
        for condition in list(transfer.conditions):
            carried = transfer(ufl.conditional(condition, 1.0, 0.0))
            if ufl.domain.extract_domains(carried) != (mesh,) or extract_type(carried, _ON_FACETS):
                continue
            samples = self._sampled(carried)
            is_cut = samples.any(axis=1) & ~samples.all(axis=1)
            if any_rank(mesh.comm, is_cut.any()):
                self._samples[condition] = samples[0]
                self.slivers = np.maximum(self.slivers, 10 * (_INSETS * is_cut.T).max(axis=1))
        self.exist = bool(self._samples)

    def _space(self, degree: int, shape: Sequence[int] = ()) -> fd.functionspaceimpl.WithGeometry:
        """Return a discontinuous space whose nodes reach the boundaries of the cells."""
        name = self._mesh.ufl_cell().cellname
        family = "DQ" if "quadrilateral" in name or "hexahedron" in name else "DG"
        scalars = fd.FunctionSpace(self._mesh, family, degree, variant="equispaced")
        if not shape:
            return scalars
        return fd.TensorFunctionSpace(self._mesh, scalars.ufl_element(), shape=tuple(shape))

    def _sampled(self, indicator: Expr) -> Array:
        """Evaluate an expression of 0 and 1 near each node, as (insets, nodes, cells)."""
        inset, moved = InternalConstant(0.0), {}
        functions = sorted(extract_type(indicator, fd.Function), key=fd.Function.count)
        for field in (fd.SpatialCoordinate(self._mesh), *functions):
            centre = fd.Function(self._space(0, field.ufl_shape)).interpolate(field)
            moved[field] = field + inset * (centre - field)
            if not isinstance(field, fd.Function):  # UFL compares x only if it knows x to be real.
                moved[field] = fd.real(moved[field])
        values = fd.Function(self._space(_SAMPLE_DEGREE))
        nodes = cell_nodes(values.function_space())[:, : len(self.slivers)]
        samples = []
        for share in _INSETS:
            inset.assign(share)
            values.interpolate(ufl.replace(indicator, moved))
            samples.append(values.dat.data_ro.real[nodes] > 0.5)
        return np.array(samples)

    def blends(self, side: bool) -> dict[Expr, tuple[Expr, Expr]]:
        """Return the `blends` of a `Transfer` that move each cell's sliver to one side of its jump.

        All conditions take their values from one node of a cell, so that they stay consistent.
        """
        cells = np.arange(len(self.slivers))
        nodes = np.zeros(len(cells), int)
        for samples in self._samples.values():
            is_cut = samples.any(axis=0) & ~samples.all(axis=0)
            nodes = np.where(is_cut, (samples == side).argmax(axis=0), nodes)
        return {
            condition: (self._on_cells(self.slivers), self._on_cells(samples[nodes, cells]))
            for condition, samples in self._samples.items()
        }

    def _on_cells(self, values: Array) -> fd.Function:
        function = fd.Function(self._space(0))
        function.dat.data_wo[:] = values
        return function
