"""The result of `integrate`."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fem_trace.analysis.drawing import Style, draw_band, escape_label
from fem_trace.analysis.result import PlottedResult
from fem_trace.core.estimate import Estimate, format_with_error
from fem_trace.core.quasimatrix import Array
from fem_trace.core.storage import set_fields

_CURVES = ("parameters", "integrand", "integrand_error")


@dataclass(frozen=True, kw_only=True)
class Integral(Estimate, PlottedResult):
    """An `Estimate` of the integral of a weight times a trace, over a parameter.

    `plot` draws the integrand within the band of its errors, and an imaginary part dashed. Ticks
    along the axis mark the nodes. For the PDE, the curve is that of the richest space.

    Attributes
    ----------
    name : str
        The name of the Constant, if it was given one.
    bounds : tuple of float
        The range of the integral.
    factorizations : int
        Those of this call only, determinants included.
    nodes : ndarray
        The values of the parameter at which the trace was computed.
    parameters, integrand, integrand_error : ndarray
        Rising values that resolve every peak, the weight times the trace at each, and its error.
        The tolerance is for the integral, and not for these.
    obstacle : str
        Why the tolerance was missed, if it was: "singularity", "nodes" for their limit, or "noise"
        for errors that more nodes do not remove.
    worst : float
        The value of the parameter around which the error is largest.
    """

    name: str
    bounds: tuple[float, float]
    factorizations: int
    nodes: Array = field(repr=False, compare=False)
    parameters: Array = field(repr=False, compare=False)
    integrand: Array = field(repr=False, compare=False)
    integrand_error: Array = field(repr=False, compare=False)
    obstacle: str = field(repr=False)
    worst: float = field(repr=False)

    def __post_init__(self) -> None:
        arrays = {name: np.array(getattr(self, name)) for name in ("nodes", *_CURVES)}
        set_fields(self, bounds=tuple(self.bounds), **arrays)

    def __str__(self) -> str:
        notes = [f"{100 * self.confidence:g} %", f"{len(self.nodes)} nodes"]
        notes += [f"{self.factorizations} factorizations", f"{self.solves} solves"]
        if self.mesh_error is not None:
            notes.append(f"mesh error {self.mesh_error:.2g}")
        if not self.converged:
            notes.append("NOT CONVERGED")
        low, high = self.bounds
        return (
            f"Integral over {self.name} from {low:g} to {high:g}: "
            f"{format_with_error(self.value, self.error)} ({', '.join(notes)}) {self._scope()}"
        )

    def _draw(self, ax: Any, style: Style) -> None:
        values, offsets = self.integrand, np.outer([0, -1, 1], self.integrand_error)
        colour = draw_band(ax, self.parameters, values.real + offsets, style).get_color()
        if np.iscomplexobj(values):
            dashed = {"color": colour, "linestyle": "--", "marker": ""}
            draw_band(ax, self.parameters, values.imag + offsets, dashed)
        foot = np.zeros(len(self.nodes))
        ax.plot(self.nodes, foot, "|", color=colour, transform=ax.get_xaxis_transform())
        ax.set(xlabel=escape_label(self.name), ylabel="integrand")

    def _contradictions(self) -> Iterator[str]:
        if len(self.bounds) != 2 or not self.bounds[0] < self.bounds[1]:
            yield "the bounds are not two rising numbers"
        if len({getattr(self, name).shape for name in _CURVES}) > 1:
            yield "the integrand and its parameters do not fit together"
        yield from super()._contradictions()
