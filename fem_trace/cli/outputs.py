"""The command's printed report and its files: --json, --csv, --plot and --vtk.

The first rank writes them. Each is written under a temporary name and then moved into place, so
that a failure leaves an earlier file whole. A "map" is the diagonal of an operator, as a field on
the mesh: the mean intensity, for example.
"""

from __future__ import annotations

import os
import shutil
import sys
import tempfile
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import firedrake as fd
import numpy as np
from mpi4py import MPI

from fem_trace.analysis.diagonal.result import Diagonal
from fem_trace.core.errors import InputError, require
from fem_trace.core.storage import replacing, unwritable, write_json, writing_to
from fem_trace.operators.base import Operator
from fem_trace.plotting import draw_fields, draw_map, new_figure, sample_fields
from fem_trace.runtime.collective import collective_errors
from fem_trace.studies.interface import diagonal

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAP_PRODUCTS = 120  # The products spent on a map. It is only a picture, so it has no tolerance.
_SUFFIXES = {"plot": (".png", ".pdf", ".svg"), "vtk": (".pvd",)}
_PACKAGES = {"plot": "matplotlib", "vtk": "vtk"}


class FieldRecipe(NamedTuple):
    """How to compute the fields of --vtk and --plot. An operator is built only if it is needed.

    Attributes
    ----------
    response : callable
        Builds the operator that is applied to a random source.
    source : callable, optional
        Builds the weight that confines that source to its region.
    box : list of (low, high), optional
        The region that a picture shows. By default the whole mesh.
    map_operator : callable, optional
        Builds the operator whose diagonal is the map.
    map_name : str
        The name of the map in the VTK file and in the picture.
    """

    response: Callable[[], Operator]
    source: Callable[[], Operator] | None = None
    box: Any = None
    map_operator: Callable[[], Operator] | None = None
    map_name: str = "diagonal"

    def estimate_map(self, seed: int) -> Diagonal | None:
        """Estimate the map, or return None if there is none."""
        if self.map_operator is None:
            return None
        try:
            return diagonal(self.map_operator(), products=_MAP_PRODUCTS, seed=seed)
        except InputError:  # The operator has no integral kernel, as with a multiplication.
            return None


class Outputs:
    """The files that were asked for. Their paths are checked before anything is computed.

    The constructor and the methods are collective on all ranks.
    """

    def __init__(self, arguments: Namespace) -> None:
        given = {name: getattr(arguments, name) for name in ("json", "csv", "plot", "vtk")}
        self._paths = {name: Path(path) for name, path in given.items() if path is not None}
        self._is_root = fd.COMM_WORLD.rank == 0
        if "omega" in arguments:
            single_trace = np.ndim(arguments.omega) == 0
            self._labels = {"ylabel": arguments.command}
        else:
            single_trace = arguments.command == "run"
            self._labels = {}
        # A single trace has no curve, so its picture shows fields, or else the adapted mesh.
        self._plots_mesh = single_trace and arguments.adapt
        self._plots_fields = single_trace and "plot" in self._paths and not self._plots_mesh
        if vars(arguments).get("axisymmetric") and (self._plots_fields or "vtk" in self._paths):
            raise InputError(
                "A round device has a field for each angular order, and no one field to show. "
                "Leave out --vtk, and --plot unless there is a spectrum or --adapt."
            )
        with collective_errors(fd.COMM_WORLD):
            if self._is_root:
                self._check_paths(arguments)

    def _check_paths(self, arguments: Namespace) -> None:
        """Refuse an output that cannot be written, or that would replace another argument."""
        inputs = (vars(arguments).get(name) for name in ("mesh", "problem"))
        taken = {os.path.realpath(path) for path in inputs if path}
        checkpoint = {"checkpoint": Path(arguments.checkpoint)} if arguments.checkpoint else {}
        for name, path in (self._paths | checkpoint).items():
            if problem := _problem_with(name, path, taken):
                raise InputError(f"Cannot write --{name} {path}: {problem}. Choose another path.")
            taken.add(os.path.realpath(path))
            if name in _PACKAGES:
                require(_PACKAGES[name], f"--{name}")

    def report(self, title: str, result: Any) -> None:
        """Print the result, and write its JSON, its table and its curve even if printing fails."""
        with collective_errors(fd.COMM_WORLD):
            if not self._is_root:
                return
            try:
                _print(f"{title}\n{result}\nseed {result.seed}")
            finally:
                self._write(result)

    def _write(self, result: Any) -> None:
        if "json" in self._paths:
            write_json(result, self._paths["json"])
        if "csv" in self._paths:
            result.to_csv(self._paths["csv"])
        if "plot" in self._paths and not self._plots_fields:
            figure = new_figure()
            if self._plots_mesh:
                result.draw(figure, {})
            else:
                result.plot(figure.subplots()).set(**self._labels)
            _write_figure(figure, self._paths["plot"])

    def write_fields(self, recipe: FieldRecipe, seed: int, comm: MPI.Intracomm) -> None:
        """Compute and write a map, a random source and the operator's response to that source.

        `comm` is the communicator of this rank's group. Only the first group does the work.
        """
        writes_vtk = "vtk" in self._paths
        if not (self._plots_fields or writes_vtk):
            return
        with collective_errors(fd.COMM_WORLD):
            if not comm.bcast(self._is_root):
                return
            mean = recipe.estimate_map(seed)
            sample = []
            if writes_vtk or mean is None:
                sample = sample_fields(recipe.response(), recipe.source and recipe.source(), seed)
            if writes_vtk:
                maps = {recipe.map_name: mean.value, "stderr": mean.stderr} if mean else {}
                for name, function in maps.items():
                    function.rename(name)
                _write_vtk([*maps.values(), *sample], self._paths["vtk"], comm)
            if self._plots_fields:
                if mean is None:
                    figure = draw_fields(sample, recipe.box)
                else:
                    figure = draw_map(mean, recipe.box, recipe.map_name.replace("_", " "))
                if figure:
                    _write_figure(figure, self._paths["plot"])


def _problem_with(option: str, path: Path, taken: set[str]) -> str | None:
    """Return why an option cannot write to `path`, or None. `taken` are the paths in use."""
    if option == "vtk" and path.with_suffix("").is_file():
        return f"the file {path.with_suffix('')} is in the way of its folder of pieces"
    if option in _SUFFIXES and path.suffix.lower() not in _SUFFIXES[option]:
        return f"its name must end in {' or '.join(_SUFFIXES[option])}"
    if os.path.realpath(path) in taken:
        return "another argument names the same file"
    return unwritable(path)


def _print(text: str) -> None:
    """Print, and turn a full disk or a closed pipe into an error of one line."""
    with writing_to("the standard output"):
        try:
            print(text, flush=True)
        except OSError:
            with open(os.devnull, "w") as nowhere:  # Python would try again as it exits.
                os.dup2(nowhere.fileno(), sys.stdout.fileno())
            raise


def _write_figure(figure: Figure, path: Path) -> None:
    with writing_to(path), replacing(path) as draft:
        figure.savefig(draft, format=path.suffix[1:].lower())


def _write_vtk(fields: list[fd.Function], path: Path, comm: MPI.Intracomm) -> None:
    """Write a VTK file and its pieces in a temporary folder, and then move them into place."""
    pieces = path.with_suffix("")  # Firedrake puts the .vtu files in a folder of this name.
    folder = None  # The temporary folder, on the first rank.
    try:
        with collective_errors(comm), writing_to(path):
            if comm.rank == 0:
                folder = Path(tempfile.mkdtemp(".part", f"{path.name}.", path.parent))
                (folder / pieces.name).mkdir()
        draft = comm.bcast(folder) / f"{pieces.name}.pvd"
        with collective_errors(comm), writing_to(path):
            file = fd.VTKFile(str(draft), comm=comm)
        with collective_errors(comm), writing_to(path):
            file.write(*fields)
        with collective_errors(comm), writing_to(path):
            if folder:
                pieces.mkdir(exist_ok=True)
                for piece in (folder / pieces.name).iterdir():
                    shutil.move(piece, pieces / piece.name)
                shutil.move(draft, os.path.realpath(path))
    finally:
        if folder:
            shutil.rmtree(folder, ignore_errors=True)
