"""The result of `gradient`."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from fem_trace.analysis.drawing import Style
from fem_trace.analysis.result import FieldResult
from fem_trace.core.errors import InputTypeError
from fem_trace.core.estimate import Estimate
from fem_trace.core.quasimatrix import Array
from fem_trace.core.storage import set_fields

MAX_VALUES = 1_000_000  # A larger gradient is not gathered on every rank.


@dataclass(frozen=True, eq=False)
class Gradient(FieldResult):
    """The derivative of a trace with respect to one control, with its error and its cost.

    `plot` draws the `density` of a field, or each entry of a Constant with the `error`.

    Attributes
    ----------
    value : float, ndarray or Cofunction
        For a Constant a float, or an array of its shape. For a Function a Cofunction, whose entries
        are the derivatives with respect to its coefficients. A result that was loaded from a file
        holds those entries as an array.
    norm, error, stderr : float
        The norm of the gradient, a bound on the norm of its error at the given `confidence`, and
        the root mean square of the error's norm. The derivative in a direction d is therefore
        accurate to error · ‖d‖.
    norm_name : str
        The norm of d: "Euclidean" for numbers and values at points, "L²" for a Function, and for a
        mesh's coordinates "H¹", whose square is ∫ |∇d|² + |d|² / diameter².
    trace : Estimate
        The trace from the same probes.
    converged, method, products, solves, seed, confidence, settings, mesh_error, discrete, operator
        As in `Estimate`. `solves` counts those of the trace too.
    shape, values : sequence of int, ndarray
        The shape of `value`, and its entries as a flat array in the order of the ranks. `values`
        and the next three are gathered on every rank, or are empty beyond a million entries.
    coordinates, sizes, density : sequence of ndarray, ndarray, ndarray
        For a field, the centre of each cell as one array for each axis, the cell's size, and the
        gradient's Riesz representer there. For a vector field, `density` holds the length.
    """

    norm: float
    error: float
    stderr: float
    norm_name: str
    converged: bool
    method: str = field(init=False)
    products: int = field(init=False)
    solves: int
    seed: int = field(init=False)
    confidence: float = field(init=False)
    settings: dict[str, Any] = field(init=False, repr=False)
    trace: Estimate
    shape: Sequence[int]
    values: Array = field(repr=False)
    coordinates: Sequence[Array] = field(default=(), repr=False)
    sizes: Array = field(default_factory=lambda: np.zeros(0), repr=False)
    density: Array = field(default_factory=lambda: np.zeros(0), repr=False)

    _point_data = "density"
    _too_large = (
        f"A gradient of more than {MAX_VALUES:,} entries is not gathered on one rank. Write "
        "value.riesz_representation() with Firedrake's VTKFile or CheckpointFile."
    )

    def __post_init__(self) -> None:
        names = ("method", "products", "seed", "confidence", "settings")
        set_fields(self, **{name: getattr(self.trace, name) for name in names})
        set_fields(self, shape=tuple(self.shape))
        super().__post_init__()

    # For a control that is a Function, `gradient` replaces this by a Cofunction.
    @cached_property
    def value(self) -> Any:
        return self.values.reshape(self.shape) if self.shape else float(self.values[0])

    def __float__(self) -> float:
        if len(self.values) != 1:
            raise InputTypeError("This gradient has more than one entry. Use its value.")
        return float(self.values[0])

    def _title(self) -> tuple[str, float]:
        if len(self.values) == 1:
            return "Derivative", float(self)
        return f"Gradient of {self.norm_name} norm", self.norm

    def _rows(self) -> list[dict[str, Any]]:
        return [{"entry": i, "value": value} for i, value in enumerate(self.values.tolist())]

    def _draw(self, ax: Any, style: Style) -> None:
        if not self.coordinates:
            entries = np.arange(len(self.values))
            ax.errorbar(entries, self.values, self.error, **{"fmt": "o"} | style)
            ax.set(xlabel="entry", ylabel="derivative", xticks=entries[:: len(entries) // 10 + 1])
        elif len(self.coordinates) == 1:
            order = np.argsort(self.coordinates[0])
            ax.plot(self.coordinates[0][order], self.density[order], **style)
            ax.set(xlabel="x", ylabel="gradient")
        else:
            # Symmetric limits make zero white. Matplotlib refuses limits beside a norm.
            largest = np.abs(self.density).max()
            limits = {} if "norm" in style else {"vmin": -largest, "vmax": largest}
            self._draw_map(ax, self.density, {"cmap": "RdBu_r"} | limits | style)

    def _contradictions(self) -> Iterator[str]:
        if math.prod(self.shape) != len(self.values):
            yield "the entries and their shape do not fit together"
        if self.stderr < 0:
            yield "a standard error is negative"
        yield from super()._contradictions()
