"""The result of `sweep`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fem_trace.analysis.result import SeriesResult
from fem_trace.core.estimate import Estimate
from fem_trace.core.quasimatrix import Array
from fem_trace.core.storage import MeshResult, set_fields


@dataclass(frozen=True, eq=False)
class Sweep(SeriesResult, MeshResult):
    """A trace at each value of a parameter.

    `plot` draws the trace within the band of its intervals, and an imaginary part dashed. It shows
    a parameter that is complex or a vector as the distance along its path.

    Attributes
    ----------
    name : str
        The name of the Constant, if it was given one.
    parameters, values, stderr : ndarray
        The parameter's values as given, and the trace and its standard error at each.
    estimates : sequence of Estimate
        The trace at each value, with its interval. Its method is "interpolated" unless it was
        computed.
    method : str
        The methods that ran.
    converged : bool
        False if a tolerance was not met at some value.
    solves, factorizations : int
        The cost of the whole sweep. `factorizations` counts this call only, determinants included.
    seed : int
        Pass it again to repeat the run.
    settings : dict
        The options of the call.
    mesh_error : ndarray or None
        The discretization's part of the error at each value, or None for one mesh only.
    discrete, operator
        As in `Estimate`: this result on the given mesh, and the operator on the richest space.
    """

    name: str
    parameters: Array | list[Any]
    values: Array = field(init=False)
    stderr: Array = field(init=False)
    method: str = field(init=False)
    converged: bool = field(init=False)
    solves: int
    factorizations: int
    seed: int
    settings: dict[str, Any] = field(repr=False)
    estimates: Sequence[Estimate] = field(repr=False)

    def __post_init__(self) -> None:
        # The product turns integers into floats, and keeps complex numbers.
        set_fields(self, parameters=np.array(self.parameters) * 1.0)
        super().__post_init__()

    def _columns(self) -> dict[str, Any]:
        return {self.name: self.parameters}

    def _title(self) -> str:
        computed = sum(estimate.method != "interpolated" for estimate in self.estimates)
        cost = f"{computed} of {len(self.estimates)} values computed, "
        cost += f"{self.factorizations} factorizations, {self.solves} solves"
        confidence = f"{100 * self.estimates[0].confidence:g} %"
        return f"Sweep ({confidence}, {self.method}, {cost}) {self._scope()}"

    def _label(self, value: Any) -> str:
        return label(value)

    def _abscissa(self) -> tuple[str, Array]:
        name, path = self._parameter()
        if path.ndim <= 1 and not np.iscomplexobj(path):
            return name, path
        steps = np.diff(path, axis=0, prepend=path[:1]).reshape(len(path), -1)
        return f"distance along the {name}", np.linalg.norm(steps, axis=1).cumsum()


def label(value: Any) -> str:
    """Write a value of a sweep's parameter, which may be an array."""
    return f"({', '.join(map(label, value))})" if np.ndim(value) else f"{value:.6g}"
