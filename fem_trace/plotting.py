"""Pictures of a random source and an operator's response to it."""

from __future__ import annotations

from typing import Any

import firedrake as fd
import numpy as np

from fem_trace.core.errors import require
from fem_trace.operators.base import Operator
from fem_trace.plans.fields import Fields
from fem_trace.plans.lowering import lower
from fem_trace.plans.passes import Pass
from fem_trace.probes.matern import Matern
from fem_trace.probes.process import samples
from fem_trace.solvers.settings import DEFAULT_TOLERANCE
from fem_trace.spaces.blocks import to_function, values_of
from fem_trace.spaces.interpolation import point_search
from fem_trace.spaces.l2 import bounding_box

_PIXELS = 240


def new_figure(**options: Any) -> Any:
    """A figure that needs no display and no global state."""
    return require("matplotlib.figure", "A plot").Figure(layout="constrained", **options)


def sample_fields(response: Operator, source: Operator | None, seed: int) -> list[fd.Function]:
    """A Matérn sample, cut off by `source`, and the two parts of the response to it."""
    V = response.V
    sample = Fields.of(V, values_of(samples(Matern(), V, 1, seed)[0]).real[:, None])
    run = Pass()
    given = lower(source, DEFAULT_TOLERANCE).apply(sample, run) if source else sample
    result = lower(response, DEFAULT_TOLERANCE).apply(given, run).coefficients(run)
    parts = {
        "source": given.coefficients(run),
        "response_real": result.real,
        "response_imag": result.imag,
    }
    fields = []
    for name, block in parts.items():
        for index, field in enumerate(to_function(V, block[:, 0].real).subfunctions):
            field.rename(name if len(V) == 1 else f"{name}_{index}")
            fields.append(field)
    return fields


def draw_fields(fields: list[fd.Function], box: Any = None) -> Any:
    """The figure of `sample_fields` on the first rank, and None on the others.

    It shows the source's first component and the response's squared size. Of a 3D mesh it shows
    the plane halfway up. Pixels are gathered, and the mesh is not.
    """
    mesh = fields[0].function_space().mesh()
    extent = bounding_box(mesh).T if box is None else np.array(box)
    axes = [np.linspace(low, high, _PIXELS) for low, high in extent[:2]]
    axes += list(extent[2:].mean(axis=1, keepdims=True))
    points = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(extent))
    with point_search():
        evaluator = fd.PointEvaluator(mesh, points, missing_points_behaviour="ignore")
        values = [evaluator.evaluate(field).real.reshape(len(points), -1) for field in fields]
    if mesh.comm.rank:
        return None
    size = np.sum(np.hstack(values[len(fields) // 3 :]) ** 2, axis=1)
    figure = new_figure(figsize=(8, 3.3))
    panels = (("source", values[0][:, 0], "RdBu_r"), ("|response|²", size, "magma"))
    for ax, (title, shown, colours) in zip(figure.subplots(1, 2), panels, strict=True):
        ax.set_title(title)
        if len(extent) == 1:
            ax.plot(points[:, 0], shown)
            continue
        top = np.nanmax(np.abs(shown), initial=0)
        limits = {"vmin": -top if title == "source" else 0, "vmax": top}
        image = shown.reshape(_PIXELS, _PIXELS)
        figure.colorbar(
            ax.imshow(image, colours, origin="lower", extent=extent[:2].ravel(), **limits)
        )
    return figure
