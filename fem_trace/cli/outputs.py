"""What the command prints and writes."""

from __future__ import annotations

import csv
import os
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

import firedrake as fd

from fem_trace.analysis.density_result import DensityOfStates
from fem_trace.core.errors import InputError, require
from fem_trace.core.estimate import Estimate
from fem_trace.core.storage import replacing, unwritable, write_json
from fem_trace.operators.base import Operator
from fem_trace.plotting import draw_fields, new_figure, sample_fields
from fem_trace.runtime.parallel import together

_SUFFIXES = {"plot": (".png", ".pdf", ".svg"), "vtk": (".pvd",)}


class Outputs:
    """The files that were asked for. Their paths are checked before anything is computed."""

    def __init__(self, arguments: Namespace) -> None:
        given = {name: getattr(arguments, name) for name in ("json", "csv", "plot", "vtk")}
        self._paths = {name: Path(path) for name, path in given.items() if path is not None}
        self._leads = fd.COMM_WORLD.rank == 0
        self._plots_fields = arguments.command in ("intensity", "run") and "plot" in self._paths
        inputs = (vars(arguments).get(name) for name in ("mesh", "problem"))
        taken = {os.path.realpath(path) for path in inputs if path}
        checkpoint = {"checkpoint": Path(arguments.checkpoint)} if arguments.checkpoint else {}
        with together(fd.COMM_WORLD):
            for name, path in (self._paths | checkpoint).items() if self._leads else ():
                _check(name, path, taken)

    def report(self, title: str, result: Any) -> None:
        """Print the result, and then write it."""
        with together(fd.COMM_WORLD):
            if not self._leads:
                return
            print(f"{title}\n{result}\nseed {result.seed}", flush=True)
            if "json" in self._paths:
                write_json(result, self._paths["json"])
            if "csv" in self._paths:
                with replacing(self._paths["csv"]) as draft, open(draft, "w", newline="") as file:
                    rows = _rows(result)
                    writer = csv.DictWriter(file, list(rows[0]))
                    writer.writeheader()
                    writer.writerows(rows)
            if "plot" in self._paths and not self._plots_fields:
                figure = new_figure()
                result.plot(figure.subplots())
                figure.savefig(self._paths["plot"])

    def show_fields(
        self,
        response: Callable[[], Operator],
        source: Callable[[], Operator] | None,
        box: Any,
        seed: int,
        comm: Any,
    ) -> None:
        """Write a random source and the operator's response to it, from the first group."""
        if not (self._plots_fields or "vtk" in self._paths):
            return
        with together(fd.COMM_WORLD):
            if not comm.bcast(self._leads):
                return
            fields = sample_fields(response(), source and source(), seed)
            if "vtk" in self._paths:
                fd.VTKFile(str(self._paths["vtk"]), comm=comm).write(*fields)
            if self._plots_fields and (figure := draw_fields(fields, box)):
                figure.savefig(self._paths["plot"])


def _check(name: str, path: Path, taken: set[str]) -> None:
    problem = unwritable(path)
    if os.path.realpath(path) in taken:
        problem = "another argument names the same file"
    if name in _SUFFIXES and path.suffix not in _SUFFIXES[name]:
        problem = f"its name must end in {' or '.join(_SUFFIXES[name])}"
    if name == "vtk" and path.with_suffix("").is_file():
        problem = f"the file {path.with_suffix('')} is in the way of its folder of pieces"
    if problem:
        raise InputError(f"Cannot write --{name} {path}: {problem}. Choose another path.")
    taken.add(os.path.realpath(path))
    if name in _SUFFIXES:
        require({"plot": "matplotlib", "vtk": "vtk"}[name], f"--{name}")


def _rows(result: Any) -> list[dict[str, Any]]:
    def row(estimate: Estimate) -> dict[str, Any]:
        value = {"value": estimate.value.real}
        if isinstance(estimate.value, complex):
            value["value_imag"] = estimate.value.imag
        names = (
            "stderr",
            "error",
            "confidence",
            "converged",
            "method",
            "products",
            "solves",
            "seed",
        )
        return value | {name: getattr(estimate, name) for name in names}

    if isinstance(result, Estimate):
        return [row(result)]
    if isinstance(result, DensityOfStates):
        pairs = zip(result.energies.tolist(), result.estimates, strict=True)
        return [{"energy": energy} | row(estimate) for energy, estimate in pairs]
    levels = zip(result.sizes, result.unknowns, result.estimates, strict=True)
    return [{"h": size, "unknowns": unknowns} | row(item) for size, unknowns, item in levels]
