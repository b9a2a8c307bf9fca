"""The result of a study."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fem_trace.analysis.drawing import axes
from fem_trace.core.estimate import Estimate, with_error
from fem_trace.core.storage import Result, set_fields

_VERDICTS = {
    "diverges": "The differences do not shrink: the trace diverges, or all levels are too coarse.",
    "lost in noise": "No order: the last differences are lost in noise. Tighten the tolerance.",
    "not asymptotic": "No order: the differences are not yet asymptotic. Add a finer level.",
    "incomplete": "No order: fewer than three levels are done.",
}


@dataclass(frozen=True)
class ConvergenceStudy(Result):
    """A trace on a sequence of levels, and its limit.

    Attributes
    ----------
    parameter : str
        What `sizes` are: "h", "1/degree" or "length scale".
    sizes, unknowns : sequence
        Of each level.
    estimates : sequence of Estimate
        The trace on each level. Their errors are correlated, and their costs cumulative.
    differences : sequence of Estimate
        From each level to the next, with independent errors of their own.
    coupling : sequence of str
        How each difference was found: "nested" (the same noise, restricted exactly),
        "interpolated" (the same noise, and the mass matrices' mismatch sampled apart), "exact",
        or "independent" (each level alone, for ``function=``).
    status : str
        "converges", "diverges", "lost in noise", "not asymptotic" or "incomplete".
    order, order_error : float or None
        The observed order and its uncertainty. None unless the status is "converges".
    extrapolated, error : float, complex or None
        Richardson's limit and its total error, from sampling and from extrapolation. Likewise.
    diverges : bool
        Whether the differences do not shrink, so that the trace does not exist.
    converged : bool
        False if a tolerance was not met on some level.
    seed : int
        Pass it again to repeat the run.
    settings : dict
        The options of the call.
    """

    parameter: str
    sizes: Sequence[float]
    unknowns: Sequence[int]
    estimates: Sequence[Estimate]
    differences: Sequence[Estimate]
    coupling: Sequence[str]
    status: str
    order: float | None
    order_error: float | None
    extrapolated: float | complex | None
    error: float | None
    diverges: bool = field(init=False)
    converged: bool = field(init=False)
    seed: int
    settings: dict[str, Any] = field(compare=False, repr=False)

    def __post_init__(self) -> None:
        names = ("sizes", "unknowns", "estimates", "differences", "coupling")
        set_fields(
            self,
            diverges=self.status == "diverges",
            converged=all(estimate.converged for estimate in self.estimates),
            **{name: tuple(getattr(self, name)) for name in names},
        )

    def plot(self, ax: Any = None, **style: Any) -> Any:
        """Draw the differences between levels on log-log axes, with the observed order.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            By default a new figure.
        **style
            Passed to Matplotlib's ``errorbar``.

        Returns
        -------
        matplotlib.axes.Axes
        """
        ax = axes(ax)
        sizes, changes = np.array(self.sizes[1:]), [abs(item.value) for item in self.differences]
        errors = [item.error for item in self.differences]
        usual = {"fmt": "o-", "capsize": 3, "label": "change from the level before"}
        ax.errorbar(sizes, changes, errors, **usual | style)
        if self.order is not None:
            slope = changes[-1] * (sizes / sizes[-1]) ** self.order
            ax.plot(sizes, slope, "k--", lw=1, label=f"order {self.order:.2f}")
        ax.set(xscale="log", yscale="log", xlabel=self.parameter, ylabel="|difference|")
        ax.set_title(self.status)
        ax.set_xticks(sizes, [f"{size:.3g}" for size in sizes])
        ax.set_xticks([], minor=True)
        ax.legend()
        return ax

    def __str__(self) -> str:
        rows = [(self.parameter, "unknowns", "trace", "difference", "coupling")]
        changes = ["", *(with_error(item.value, item.error) for item in self.differences)]
        for level, estimate in enumerate(self.estimates):
            value = with_error(estimate.value, estimate.error)
            value += f", bias {estimate.bias:.2g}" if estimate.bias_stderr else ""
            value += "" if estimate.converged else " NOT CONVERGED"
            size, coupling = f"{self.sizes[level]:.4g}", ("", *self.coupling)[level]
            rows.append((size, f"{self.unknowns[level]:,}", value, changes[level], coupling))
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        if self.extrapolated is None or self.error is None:
            return "\n".join([*lines, _VERDICTS[self.status]])
        order = f"{self.order:.2f} ± {self.order_error:.2f}"
        limit = with_error(self.extrapolated, self.error)
        return "\n".join([*lines, f"Observed order {order}. Extrapolated trace {limit}."])
