"""The result of `trace` with ``mesh_error=True`` or ``adapt=True``."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fem_trace.core.errors import require
from fem_trace.core.estimate import Estimate, format_with_error
from fem_trace.core.quasimatrix import Array


@dataclass(frozen=True)
class PDEEstimate(Estimate):
    """An `Estimate` of the continuous operator's trace, which can draw how it was found.

    ``settings["levels"]`` lists each space that gave an interval, with its cells, its degree, its
    unknowns, and the value and the error that were known by then.

    Attributes
    ----------
    edges : array or None
        The ends of the final mesh's edges, with shape (edges, 2, axes). They are not saved.
    """

    edges: Array | None = field(default=None, repr=False, compare=False, metadata={"stored": False})

    def plot(self, ax: Any = None, **style: Any) -> Any:
        """Draw the error against the unknowns, beside the final mesh. Any one rank may call this.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            By default a new figure. Given axes get the errors alone, as does a loaded result.
        **style
            Passed to Matplotlib for the curve of the errors.

        Returns
        -------
        matplotlib.axes.Axes
            The axes of the errors.
        """
        if ax is None:
            pyplot = require("matplotlib.pyplot", "plot")
            ax = self.draw(pyplot.figure(layout="constrained"), style)
        else:
            self._draw_errors(ax, style)
        return ax

    def draw(self, figure: Any, style: dict[str, Any]) -> Any:
        """Fill an empty figure as `plot` does, and return the axes of the errors.

        :meta private:
        """
        if self.edges is None:
            ax = figure.subplots()
        else:
            figure.set_size_inches(9, 4)
            left, ax = figure.subplots(1, 2)
            self._draw_mesh(left, self.edges)
        self._draw_errors(ax, style)
        return ax

    def _draw_errors(self, ax: Any, style: dict[str, Any]) -> None:
        levels = self.settings["levels"]
        unknowns = [level["unknowns"] for level in levels]
        defaults = {"marker": "o", "label": "half-width of the interval"}
        ax.plot(unknowns, [level["error"] for level in levels], **defaults | style)
        points = [(level["unknowns"], abs(level["value"] - self.value)) for level in levels]
        if points := [point for point in points if point[1]]:
            ax.plot(*zip(*points, strict=True), "x--", label="distance from the final value")
        for level, before in zip(levels, [{"degree": None}, *levels], strict=False):
            if np.isfinite(level["error"]) and level["degree"] != before["degree"]:
                place = level["unknowns"], level["error"]
                ax.annotate(f"p = {level['degree']}", place, (4, 4), textcoords="offset points")
        if any(0 < level["error"] < np.inf for level in levels):
            ax.set(xscale="log", yscale="log")
        ax.set(xlabel="unknowns", ylabel="error", title=format_with_error(self.value, self.error))
        ax.margins(0.1)
        ax.legend()

    @staticmethod
    def _draw_mesh(ax: Any, edges: Array) -> None:
        """Draw the edges as straight lines. In 3D, draw those that meet the plane halfway up."""
        if edges.shape[2] == 1:
            ax.semilogy(edges.mean(axis=1), np.ptp(edges, axis=1), ".")
            ax.set(xlabel="x", ylabel="cell size", title="final mesh")
            return
        if edges.shape[2] == 3:
            heights = edges[:, :, 2] - (edges[:, :, 2].min() + edges[:, :, 2].max()) / 2
            edges = edges[heights.prod(axis=1) <= 0, :, :2]
        lines = require("matplotlib.collections", "plot").LineCollection(edges, lw=0.3, color="k")
        ax.add_collection(lines)
        ax.autoscale(tight=True)
        ax.set(xlabel="x", ylabel="y", aspect="equal", title="final mesh")

    def _contradictions(self) -> Iterator[str]:
        if self.mesh_error is None:
            yield "the mesh's error is missing"
        yield from super()._contradictions()
