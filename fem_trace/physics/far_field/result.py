"""The result of `radiation_pattern`."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fem_trace.analysis.drawing import Style, draw_band
from fem_trace.analysis.result import SeriesResult
from fem_trace.analysis.sweep.result import label
from fem_trace.core.errors import require
from fem_trace.core.estimate import Estimate
from fem_trace.core.quasimatrix import Array
from fem_trace.core.storage import MeshResult, set_fields

_COPLANAR = 1e-9  # Directions lie in one plane if none is further from it than this.


@dataclass(frozen=True, eq=False)
class RadiationPattern(SeriesResult, MeshResult):
    """The power of a far field in some directions.

    `plot` makes a polar plot if the directions lie in one plane, and needs polar axes if it is
    given any. Other directions in 3D are drawn as colours over the azimuth and the polar angle.

    Attributes
    ----------
    directions : ndarray
        Angles from +x for a mesh in 2D, and else unit vectors as rows.
    orders : ndarray or None
        For a grating, the diffraction order in each direction, as a whole number for each lattice
        vector.
    unit : str
        What the power is given per: "radian", "steradian" or "order".
    axisymmetric : bool
        Whether this is the pattern of a round device, averaged over the azimuth.
    values, stderr : ndarray
        The power and its standard error in each direction.
    estimates : sequence of Estimate
        The power in each direction, with its interval.
    converged : bool
        False if a tolerance was not met in some direction.
    solves, factorizations : int
        The cost of the whole pattern.
    seed : int
        The seed of the call. The pattern is not sampled, and does not depend on it.
    settings : dict
        The options of the call.
    mesh_error : ndarray or None
        The discretization's part of the error in each direction, or None for one mesh only.
    discrete : RadiationPattern or None
        The pattern on the given mesh, if this one is for the PDE.
    operator : Operator
        The operator whose trace is the sum of `values`, for `sweep`, `integrate` or `gradient`. For
        the PDE it is on the richest space that was used. It is not saved.
    """

    directions: Array | list[Any]
    orders: Array | list[Any] | None
    unit: str
    axisymmetric: bool
    values: Array = field(init=False)
    stderr: Array = field(init=False)
    converged: bool = field(init=False)
    solves: int
    factorizations: int
    seed: int
    settings: dict[str, Any] = field(repr=False)
    estimates: Sequence[Estimate] = field(repr=False)

    _heading = "power"

    def __post_init__(self) -> None:
        orders = None if self.orders is None else np.array(self.orders, int)
        set_fields(self, directions=np.array(self.directions, float), orders=orders)
        super().__post_init__()

    def _columns(self) -> dict[str, Any]:
        directions = np.asarray(self.directions)
        columns = {"angle": directions}
        if directions.ndim > 1:
            columns = dict(zip("xyz", directions.T, strict=True))
        if self.orders is not None:
            columns |= dict(zip(("order", "second order"), np.transpose(self.orders), strict=False))
        return columns

    def _parameter(self) -> tuple[str, Any]:
        labels = [label(np.round(direction, 12) + 0) for direction in self.directions]
        name = "direction" if np.ndim(self.directions) > 1 else "angle"
        if self.orders is None or not np.size(self.orders):
            return name, labels
        orders = (", ".join(f"{n:+d}" for n in order) for order in self.orders)
        return f"order, {name}", [f"{a}, {b}" for a, b in zip(orders, labels, strict=True)]

    def _label(self, value: Any) -> str:
        return value

    def _title(self) -> str:
        mean = ", mean over the azimuth" if self.axisymmetric else ""
        cost = f"{self.factorizations} factorizations, {self.solves} solves"
        confidence = f"{100 * self.estimates[0].confidence:g} %"
        return f"Power per {self.unit} ({confidence}{mean}, {cost}) {self._scope()}"

    def _polar_angles(self) -> tuple[Array, Array] | None:
        """Return the angles of directions that lie in a plane, and the direction of the angle 0."""
        directions, axes = np.asarray(self.directions), np.eye(3)
        if directions.ndim == 1:
            return directions, axes[0]
        # A coordinate plane is preferred, since a few directions lie in many planes.
        normals = [*axes[::-1], np.linalg.svd(directions.T @ directions)[2][-1]]
        for normal in normals:
            if np.abs(directions @ normal).max() <= _COPLANAR:
                first = next(axis for axis in axes if abs(axis @ normal) < 0.9)
                first = first - (first @ normal) * normal
                first, second = first / np.linalg.norm(first), np.cross(normal, first)
                second *= np.sign(second[np.abs(second).argmax()]) / np.linalg.norm(second)
                return np.arctan2(directions @ second, directions @ first), first
        return None

    def plot(self, ax: Any = None, **style: Any) -> Any:
        if ax is None and self._polar_angles():
            pyplot = require("matplotlib.pyplot", "plot")
            ax = pyplot.subplots(layout="constrained", subplot_kw={"projection": "polar"})[1]
        return super().plot(ax, **style)

    def _draw(self, ax: Any, style: Style) -> None:
        title = f"power per {self.unit}"
        if not (in_plane := self._polar_angles()):
            x, y, z = np.transpose(self.directions)
            places = np.degrees([np.arctan2(y, x), np.arccos(np.clip(z, -1, 1))])
            ax.figure.colorbar(ax.scatter(*places, c=self.values, **style), ax=ax, label=title)
            ax.set(xlabel="azimuth (°)", ylabel="angle from +z (°)", ylim=(180, 0))
            return
        angles, first = in_plane
        if self.orders is None:
            curves = np.array([(item.value, *item.interval()) for item in self.estimates]).T
            draw_band(ax, angles, curves, style)
        else:
            (line,) = ax.plot(angles, self.values, **{"marker": "o", "linestyle": ""} | style)
            ax.vlines(angles, 0, self.values, color=line.get_color())
        is_spatial = np.ndim(self.directions) > 1
        ax.set_title(
            title + (f", angle from {label(np.round(first, 2) + 0)}" if is_spatial else "")
        )
        ax.yaxis.set_major_locator(require("matplotlib.ticker", "plot").MaxNLocator(3))
        ax.set_ylim(0, max(ax.get_ylim()[1], 1.05 * self.values.max()))

    def _contradictions(self) -> Iterator[str]:
        if self.unit not in ("radian", "steradian", "order"):
            yield "the unit is unknown"
        yield from super()._contradictions()
