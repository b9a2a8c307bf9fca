"""Meshing of .geo scripts.

Gmsh runs in a process of its own. It has one global state, which the user may be using,
and a script can print, change options or end the process that runs it.
"""

import codecs
import json
import os
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

from fem_trace.core.errors import InputError, require

from .sections import as_text

_WORKER = Path(__file__).with_name("geo_worker.py")


class Meshing(NamedTuple):
    """The options of `read_mesh`. The defaults leave everything to the script."""

    dim: int | None = None
    size_factor: float = 1.0
    refine: int = 0
    order: int | None = None


def mesh_script(script: Path, meshing: Meshing, scratch: Path) -> bytes:
    """Run a script, and return the .msh file that Gmsh makes of it in the folder `scratch`."""
    gmsh = require("gmsh", "Reading a .geo file")
    if script.read_bytes().startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        raise InputError("it is in UTF-16, which Gmsh cannot read. Save it as UTF-8.")
    mesh, failure = scratch / "script.msh", scratch / "failure.txt"
    job = {"script": str(script.absolute()), "target": str(mesh), **meshing._asdict()}
    search_path = [str(Path(str(gmsh.__file__)).parent), *sys.path]
    process = subprocess.run(
        [sys.executable, "-P", str(_WORKER), json.dumps(job), str(failure)],
        env={**os.environ, "PYTHONPATH": os.pathsep.join(map(str, search_path))},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        check=False,
    )
    if failure.exists():
        raise InputError(f"Gmsh reports: {as_text(failure.read_bytes())}. Correct the script.")
    if process.returncode or not mesh.exists():
        last_words = "".join(f": {line}" for line in as_text(process.stderr).splitlines()[-1:])
        raise InputError(
            f"Gmsh ended with status {process.returncode} and no mesh{last_words}. Remove any "
            "Exit command from the script, and check that Gmsh itself can mesh it."
        )
    return mesh.read_bytes()
