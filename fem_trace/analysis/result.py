"""The base classes of the results that have a picture: a series of estimates, and a field.

Each subclass declares all its dataclass fields itself, since their order sets the order of the
constructor's arguments and of the JSON keys. No result imports Firedrake, so that `load` works
without it.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, ClassVar

import numpy as np

from fem_trace.analysis.drawing import Style, draw_band, draw_colour_map, escape_label
from fem_trace.core.errors import InputError, require
from fem_trace.core.estimate import Estimate, format_summary, format_with_error
from fem_trace.core.quasimatrix import Array
from fem_trace.core.storage import MeshResult, PathLike, Result, set_fields


class PlottedResult(Result):
    """A result with a picture, which a subclass draws in `_draw`."""

    def plot(self, ax: Any = None, **style: Any) -> Any:
        """Draw the result as its class describes. Any one rank may call this.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            By default a new figure.
        **style
            Passed to Matplotlib, such as ``color`` for a curve, or ``cmap`` and ``norm`` for a map.

        Returns
        -------
        matplotlib.axes.Axes
        """
        ax = ax or require("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]
        self._draw(ax, style)
        return ax

    def _draw(self, ax: Any, style: Style) -> None:
        raise NotImplementedError


class SeriesResult(PlottedResult):
    """An estimate at each value of a parameter.

    It prints as a table, and plots as a curve within the band of its intervals. A subclass defines
    `_columns` and `_title`. If it declares a field named `values`, `stderr`, `method`,
    `converged` or `mesh_error`, that field is computed from the estimates.
    """

    estimates: Sequence[Estimate]
    _heading: ClassVar[str] = "trace"  # The heading of the printed column of estimates.
    _ylabel: ClassVar[str] = "trace"

    def __post_init__(self) -> None:
        estimates = tuple(self.estimates)
        derived = {
            "estimates": estimates,
            "values": np.array([estimate.value for estimate in estimates]),
            "stderr": np.array([estimate.stderr for estimate in estimates]),
            "method": " and ".join(sorted({estimate.method for estimate in estimates})),
            "converged": all(estimate.converged for estimate in estimates),
        }
        if estimates and estimates[0].mesh_error is not None:
            derived["mesh_error"] = np.array([estimate.mesh_error for estimate in estimates])
        set_fields(self, **{k: v for k, v in derived.items() if k in self.__dataclass_fields__})

    def _columns(self) -> dict[str, Any]:
        """Return the columns that precede the estimates, by name. The first is the parameter."""
        raise NotImplementedError

    def _title(self) -> str:
        """Return the line that is printed above the table."""
        raise NotImplementedError

    def _parameter(self) -> tuple[str, Array]:
        """Return the name and the values of the parameter."""
        return next(iter(self._columns().items()))

    def _label(self, value: Any) -> str:
        """Format one value of the parameter for the printed table."""
        return f"{value:.6g}"

    def _abscissa(self) -> tuple[str, Array]:
        """Return the label of the plot's x axis, and the position of each estimate on it."""
        return self._parameter()

    def __str__(self) -> str:
        name, parameters = self._parameter()
        rows = [(name, self._heading)]
        for parameter, estimate in zip(parameters, self.estimates, strict=True):
            text = format_with_error(estimate.value, estimate.error)
            flag = "" if estimate.converged else "  NOT CONVERGED"
            rows.append((self._label(parameter), text + flag))
        return format_table(self._title(), rows)

    def _rows(self) -> list[dict[str, Any]]:
        columns = {name: np.asarray(column).tolist() for name, column in self._columns().items()}
        return [
            {name: column[index] for name, column in columns.items()} | estimate.csv_row()
            for index, estimate in enumerate(self.estimates)
        ]

    def _draw(self, ax: Any, style: Style) -> None:
        xlabel, x = self._abscissa()
        curves = np.array([(estimate.value, *estimate.interval()) for estimate in self.estimates]).T
        line = draw_band(ax, x, curves.real, style)
        if np.iscomplexobj(curves):
            dashed = {"color": line.get_color(), "linestyle": "--", "marker": ""}
            draw_band(ax, x, curves.imag, dashed)
        ax.set(xlabel=escape_label(xlabel), ylabel=self._ylabel)

    def _contradictions(self) -> Iterator[str]:
        for name, column in self._columns().items():
            if len(column) != len(self.estimates):
                yield f'"{name}" has {len(column)} values for {len(self.estimates)} estimates'
        yield from super()._contradictions()


class FieldResult(PlottedResult, MeshResult):
    """An estimated field, with its norm and a bound on the norm of its error.

    It prints as one line. For files and pictures it holds plain arrays, which are gathered on
    every rank, or are empty if the field is too large for that. A subclass defines `_title`,
    `_rows` and `_draw`.
    """

    norm: float
    error: float
    values: Array
    coordinates: Sequence[Array]  # The points that are drawn, as one array for each axis.
    sizes: Array  # The size of the mesh cell at each point.
    _point_data: ClassVar[str]  # The name of the subclass's own array with an entry per point.
    _too_large: ClassVar[str]  # The message for a field that was not gathered.

    def __post_init__(self) -> None:
        arrays = {
            name: np.array(getattr(self, name)) for name in ("values", "sizes", self._point_data)
        }
        set_fields(self, coordinates=tuple(map(np.array, self.coordinates)), **arrays)

    def to_dict(self) -> dict[str, Any]:
        """Return the result as strict JSON data, with its arrays and without its mesh."""
        self._require_gathered()
        return super().to_dict()

    def to_csv(self, path: PathLike) -> None:
        self._require_gathered()
        super().to_csv(path)

    def plot(self, ax: Any = None, **style: Any) -> Any:
        self._require_gathered()
        return super().plot(ax, **style)

    def _require_gathered(self) -> None:
        if not len(self.values):
            raise InputError(self._too_large)

    def _title(self) -> tuple[str, float]:
        """Return the words that begin the printed line, and the number that follows them."""
        raise NotImplementedError

    def __str__(self) -> str:
        words, number = self._title()
        summary = f"{format_summary(self)} {self._scope()}"
        return f"{words} {format_with_error(number, self.error)} {summary}"

    def _draw_map(self, ax: Any, values: Array, style: Style) -> None:
        """Draw a value at each point as a colour map, in 2D or 3D."""
        draw_colour_map(ax, np.transpose(self.coordinates), self.sizes, values, style)

    def _contradictions(self) -> Iterator[str]:
        arrays = (*self.coordinates, self.sizes, getattr(self, self._point_data))
        if len(set(map(len, arrays))) > 1:
            yield "the points and their values do not fit together"
        if min(self.norm, self.error) < 0:
            yield "a norm or an error is negative"
        yield from super()._contradictions()


def format_table(title: str, rows: Iterable[tuple[str, str]]) -> str:
    """Write a title above two columns, of which the first is aligned to the right."""
    return "\n".join([title, *(f"{left:>12}  {right}" for left, right in rows)])
