"""The result of `diagonal`."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from fem_trace.analysis.drawing import Style, draw_band
from fem_trace.analysis.result import FieldResult
from fem_trace.core.checks import real_number
from fem_trace.core.quasimatrix import Array
from fem_trace.core.storage import value_columns
from fem_trace.numerics.diagonal.combined import reach

MAX_NODES = 1_000_000  # A larger map is not gathered on every rank.


@dataclass(frozen=True, eq=False)
class Diagonal(FieldResult):
    """The map x ↦ kernel(x, x) of an operator, with its pointwise error and its cost.

    `plot` draws the real part of the map: in 1D within the band of its intervals, and in 3D on the
    plane halfway up in z.

    Attributes
    ----------
    value, stderr : Function
        The map and its standard error, which includes that of the solves and allows for skew:
        value ± 1.96 · stderr is a 95 % interval at each node. In a result that was loaded from a
        file they are arrays.
    norm, error : float
        The L² norm of the map, and a bound on the L² norm of its error. A tolerance limits `error`.
    converged, method, products, solves, seed, confidence, settings, mesh_error, discrete, operator
        As in `Estimate`.
    dof : float
        The degrees of freedom of the χ² distribution that models the estimate at a node: the
        fewer, the more skewed its error.
    coordinates : sequence of ndarray
        The coordinates of the nodes, one array for each axis. Like the next three they are gathered
        on every rank, or are empty for more than a million nodes.
    sizes, values, standard_errors : ndarray
        At each node the size of its cells, `value` and `stderr`.
    """

    norm: float
    error: float
    converged: bool
    method: str
    products: int
    solves: int
    seed: int
    confidence: float
    dof: float
    settings: dict[str, Any] = field(repr=False)
    coordinates: Sequence[Array] = field(repr=False)
    sizes: Array = field(repr=False)
    values: Array = field(repr=False)
    standard_errors: Array = field(repr=False)

    _point_data = "standard_errors"
    _too_large = (
        f"A map on more than {MAX_NODES:,} nodes is not gathered on one rank. Write its value and "
        "stderr with Firedrake's VTKFile or CheckpointFile, or pass a space= of a lower degree."
    )

    # `diagonal` replaces these two by Functions. A loaded result has no mesh, and keeps the arrays.
    @cached_property
    def value(self) -> Any:
        return self.values

    @cached_property
    def stderr(self) -> Any:
        return self.standard_errors

    def interval(self, confidence: float | None = None) -> tuple[Any, Any]:
        """Return two maps between which the diagonal lies, node by node.

        Parameters
        ----------
        confidence : float, optional
            The probability that the interval holds at any one node. The default is `confidence`.

        Returns
        -------
        low, high : Function
            For a complex map they are opposite corners of a rectangle in the complex plane.
        """
        level = self.confidence if confidence is None else confidence
        width: complex = reach(real_number("confidence", level, 0, 1), self.dof)
        if np.iscomplexobj(self.values):
            width *= 1 + 1j
        low, high = self.value - width * self.stderr, self.value + width * self.stderr
        if isinstance(self.value, np.ndarray):
            return low, high
        return self.value.copy(True).assign(low), self.value.copy(True).assign(high)

    def _title(self) -> tuple[str, float]:
        return "Diagonal of L² norm", self.norm

    def _rows(self) -> list[dict[str, Any]]:
        points = np.transpose(self.coordinates).tolist()
        nodes = zip(points, self.values.tolist(), self.standard_errors.tolist(), strict=True)
        return [
            dict(zip("xyz", point, strict=False)) | value_columns(value) | {"stderr": stderr}
            for point, value, stderr in nodes
        ]

    def _draw(self, ax: Any, style: Style) -> None:
        values = self.values.real
        if len(self.coordinates) > 1:
            self._draw_map(ax, values, {"cmap": "magma"} | style)
            return
        width = reach(self.confidence, self.dof) * self.standard_errors
        curves = np.array([values, values - width, values + width])
        draw_band(ax, self.coordinates[0], curves, style)
        ax.set(xlabel="x", ylabel="diagonal")

    def _contradictions(self) -> Iterator[str]:
        if len(self.values) != len(self.sizes) or not 1 <= len(self.coordinates) <= 3:
            yield "the nodes and their values do not fit together"
        if (self.standard_errors < 0).any() or not (0 < self.confidence < 1 and self.dof > 0):
            yield "a standard error, the confidence or the degrees of freedom is out of range"
        yield from super()._contradictions()
