"""The result of `density_of_states`."""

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
class DensityOfStates(SeriesResult, MeshResult):
    """The smoothed density of states, per unit energy and volume.

    `plot` draws the density within the band of its intervals.

    Attributes
    ----------
    energies, values, stderr : ndarray
        The energies as given, and the density and its standard error at each.
    estimates : sequence of Estimate
        The density at each energy, with its interval and its bias.
    sigma : float
        The width of the kernel.
    order : int
        The order of the kernel.
    method : str
        The method that ran.
    converged : bool
        False if a tolerance was not met at some energy.
    solves, factorizations : int
        The cost of the whole sweep: PDE solves, and factorizations for determinants.
    seed : int
        Pass it again to repeat the run.
    settings : dict
        The options of the call.
    mesh_error : ndarray or None
        The discretization's part of the error at each energy, or None for one mesh only.
    discrete, operator
        As in `Estimate`: this result on the given mesh, and the operator on the richest space.
    """

    energies: Array
    values: Array = field(init=False)
    stderr: Array = field(init=False)
    sigma: float
    order: int
    method: str = field(init=False)
    converged: bool = field(init=False)
    solves: int
    factorizations: int
    seed: int
    settings: dict[str, Any] = field(repr=False)
    estimates: Sequence[Estimate] = field(repr=False)

    _heading = "density"
    _ylabel = "density of states"

    def __post_init__(self) -> None:
        set_fields(self, energies=np.array(self.energies, float))
        super().__post_init__()

    def _columns(self) -> dict[str, Any]:
        return {"energy": self.energies}

    def _title(self) -> str:
        kernel = f"σ = {self.sigma:g}, order {self.order}"
        confidence = f"{100 * self.estimates[0].confidence:g} %"
        cost = f"{self.solves} solves"
        if self.factorizations:
            cost = f"{self.factorizations} factorizations"
        return f"Density of states ({kernel}, {confidence}, {self.method}, {cost}) {self._scope()}"
