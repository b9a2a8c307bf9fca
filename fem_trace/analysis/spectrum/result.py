"""The result of `spectrum`."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fem_trace.analysis.drawing import Style
from fem_trace.analysis.result import PlottedResult, format_table
from fem_trace.core.quasimatrix import Array
from fem_trace.core.storage import set_fields


# It is not a `SeriesResult`, because eigenvalues are not estimates and have no intervals.
@dataclass(frozen=True)
class Spectrum(PlottedResult):
    """Eigenvalues and eigenfunctions of a Hermitian operator.

    `plot` draws each eigenvalue against its index, on a logarithmic scale if all are positive.

    Attributes
    ----------
    values : ndarray
        The eigenvalues, largest in magnitude first.
    functions : list of Function
        The eigenfunctions, orthonormal in L² or in ``mass=``. If the operator begins and ends with
        a weight, its eigenfunctions have that weight as a factor, and the list holds their
        projections onto the space. They are not saved, so a loaded result has an empty list.
    """

    values: Array
    functions: list[Any] = field(default_factory=list, metadata={"stored": False})

    def __post_init__(self) -> None:
        set_fields(self, values=np.asarray(self.values))

    def __str__(self) -> str:
        rows = [(str(index), f"{value:.6g}") for index, value in enumerate(self.values)]
        title = "Spectrum (largest in size first) for this mesh only"
        return format_table(title, [("index", "eigenvalue"), *rows])

    def _rows(self) -> list[dict[str, Any]]:
        return [{"index": i, "value": value} for i, value in enumerate(self.values.tolist())]

    def _draw(self, ax: Any, style: Style) -> None:
        ax.plot(np.arange(len(self.values)), self.values, **{"marker": "."} | style)
        ax.set(xlabel="index", ylabel="eigenvalue")
        ax.locator_params(axis="x", integer=True)
        if (self.values > 0).all():
            ax.set_yscale("log")

    def _contradictions(self) -> Iterator[str]:
        if not len(self.values):
            yield "there are no eigenvalues"
        if np.iscomplexobj(self.values) or not np.isfinite(self.values).all():
            yield "an eigenvalue is not a finite real number"
