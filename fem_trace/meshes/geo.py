"""Meshing of .geo scripts.

Gmsh runs in a process of its own. It has one global state, which the user may be using,
and a script can print, change options or end the process that runs it.
"""

import json
import os
import subprocess
import sys
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import NamedTuple

from fem_trace.core.errors import InputError, require
from fem_trace.meshes.geo_text import Script
from fem_trace.meshes.sections import as_text

MAX_CELLS = 20_000_000
# A mesh that takes longer than the first time, in seconds, has its size forecast within the second.
PATIENCE, FORECAST_TIME = 3.0, 30.0

_WORKER = Path(__file__).with_name("geo_worker.py")


class Meshing(NamedTuple):
    """The options of `read_mesh`. The defaults leave everything to the script."""

    dim: int | None = None
    size_factor: float = 1.0
    refine: int = 0
    order: int | None = None


def is_script(path: Path) -> bool:
    """Whether a file is to be run by Gmsh, which its name alone decides."""
    return path.suffix.lower() in (".geo", ".geo_unrolled")


def mesh_script(path: Path, meshing: Meshing, scratch: Path) -> tuple[bytes, list[str]]:
    """Return the .msh file that Gmsh makes of a script in `scratch`, and any doubts about it."""
    gmsh = require("gmsh", "Reading a .geo file")
    search_path = [str(Path(str(gmsh.__file__)).parent), *sys.path]
    mesh, failure, excess = (scratch / name for name in ("script.msh", "failure", "excess"))

    def work(task: str, seconds: float | None) -> subprocess.CompletedProcess[bytes] | None:
        job = {"script": str(script.path), "limit": MAX_CELLS, **meshing._asdict()}
        failure.unlink(missing_ok=True)
        with suppress(subprocess.TimeoutExpired):
            return subprocess.run(
                [sys.executable, "-P", str(_WORKER), task, json.dumps(job), str(scratch)],
                env={**os.environ, "PYTHONPATH": os.pathsep.join(map(str, search_path))},
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.PIPE,
                timeout=seconds,
                check=False,
            )
        return None

    with ExitStack() as cleanup:
        script = Script(path, cleanup)
        if (process := work("mesh", PATIENCE)) is None:
            mesh.unlink(missing_ok=True)
            work("forecast", FORECAST_TIME)
            process = None if excess.exists() else work("mesh", None)
        if process is None or excess.exists():
            raise InputError(_too_many(float(excess.read_text()), meshing))
        if failure.exists():
            raise InputError(script.explain(as_text(failure.read_bytes())))
    if process.returncode or not mesh.exists():
        last_words = "".join(f": {line}" for line in as_text(process.stderr).splitlines()[-1:])
        raise InputError(
            f"Gmsh ended with status {process.returncode} and no mesh{last_words}. Remove any "
            "Exit command from the script, and check that Gmsh itself can mesh it in half of "
            "this machine's memory."
        )
    return mesh.read_bytes(), script.doubts


def _too_many(cells: float, meshing: Meshing) -> str:
    remedies = [f"lower refine={meshing.refine}"] * bool(meshing.refine)
    remedies += [f"raise size_factor={meshing.size_factor:g}"] * (meshing.size_factor < 1)
    remedy = ", or ".join([*remedies, "enlarge the mesh sizes in the script"])
    return (
        f"it would have some {cells:.0e} cells or more, and the limit for a .geo file is "
        f"{MAX_CELLS:,}. {remedy.capitalize()}. A .msh file from Gmsh itself has no limit."
    )
