"""The result of a density-of-states sweep."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fem_trace.core.errors import require
from fem_trace.core.estimate import Estimate, with_error
from fem_trace.core.quasimatrix import Array
from fem_trace.core.storage import Result, set_fields


@dataclass(frozen=True, eq=False)
class DensityOfStates(Result):
    """The smoothed density of states, per unit energy and volume.

    Attributes
    ----------
    energies, values, stderr : ndarray
        The energies as given, and the density and its standard error at each.
    estimates : sequence of Estimate
        The same for each energy, with its interval and its bias.
    sigma : float
        The width of the kernel.
    order : int
        Its order.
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

    def __post_init__(self) -> None:
        set_fields(
            self,
            energies=np.array(self.energies, float),
            values=np.array([estimate.value for estimate in self.estimates]),
            stderr=np.array([estimate.stderr for estimate in self.estimates]),
            method=" and ".join(sorted({estimate.method for estimate in self.estimates})),
            converged=all(estimate.converged for estimate in self.estimates),
            estimates=tuple(self.estimates),
        )

    def plot(self, ax: Any = None, **style: Any) -> Any:
        """Draw the density with the band of its intervals.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            By default a new figure.
        **style
            Passed to Matplotlib's ``plot``.

        Returns
        -------
        matplotlib.axes.Axes
        """
        ax = ax or require("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]
        rising = np.argsort(self.energies)
        low, high = np.array([estimate.interval() for estimate in self.estimates])[rising].T
        style = {"marker": "." if len(rising) < 20 else ""} | style
        (line,) = ax.plot(self.energies[rising], self.values[rising], **style)
        ax.fill_between(self.energies[rising], low, high, color=line.get_color(), alpha=0.25, lw=0)
        ax.set(xlabel="energy", ylabel="density of states")
        return ax

    def __str__(self) -> str:
        cost = (
            f"{self.factorizations} factorizations"
            if self.factorizations
            else f"{self.solves} solves"
        )
        level = f"{100 * self.estimates[0].confidence:g} %"
        kernel = f"σ = {self.sigma:g}, order {self.order}"
        lines = [
            f"Density of states ({kernel}, {level}, {self.method}, {cost})",
            f"{'energy':>12}  density",
        ]
        for energy, estimate in zip(self.energies, self.estimates, strict=True):
            flag = "" if estimate.converged else "  NOT CONVERGED"
            lines.append(f"{energy:12.6g}  {with_error(estimate.value, estimate.error)}{flag}")
        return "\n".join(lines)
