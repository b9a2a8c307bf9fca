"""The entry point of `fem-trace`: messages and the exit status."""

from __future__ import annotations

import io
import os
import sys
import warnings
from argparse import Namespace
from contextlib import redirect_stdout
from typing import Any

from fem_trace.cli.arguments import parse
from fem_trace.cli.wording import reworded
from fem_trace.core.errors import Message, TraceError, TraceWarning, require

MISTAKE, NOT_CONVERGED = 2, 3

# MPI launchers put a process's rank in these variables, so rank 0 is known before MPI has started.
_RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMIX_RANK", "PMI_RANK")


def _launched_rank() -> int | None:
    return next((int(os.environ[name]) for name in _RANK_VARIABLES if name in os.environ), None)


def _world() -> Any:
    """Return COMM_WORLD if MPI is imported or a launcher started this process, and else None."""
    if "mpi4py.MPI" in sys.modules or _launched_rank() is not None:
        return require("mpi4py.MPI", "A run under mpiexec").COMM_WORLD
    return None


def _say(kind: str, message: object, arguments: Namespace | None) -> None:
    """Print a warning or an error on one line, from the first rank."""
    if arguments is not None and isinstance(message, Message):
        message = reworded(message, arguments)
    text = " ".join(str(message).split())
    if (world := _world()) is None or world.rank == 0:
        print(f"fem-trace: {kind}: {text}", file=sys.stderr, flush=True)


def main(words: list[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")
    arguments = None
    try:
        with redirect_stdout(io.StringIO() if _launched_rank() else sys.stdout):
            arguments = parse(sys.argv[1:] if words is None else words)
        # PETSc reads sys.argv when Firedrake is imported.
        sys.argv = [sys.argv[0], *arguments.petsc]
        require("firedrake", "fem-trace")
        from fem_trace.cli.commands import execute
        from fem_trace.cli.compiling import notice_of_compiling

        shown_warnings = warnings.catch_warnings(action="default", category=TraceWarning)
        with shown_warnings, notice_of_compiling():
            warnings.showwarning = lambda message, *_, **__: _say("warning", message, arguments)
            status = 0 if execute(arguments) else NOT_CONVERGED
    except TraceError as error:
        _say("error", error, arguments)
        status = MISTAKE
    if (world := _world()) is not None:
        world.barrier()  # A launcher kills all ranks when one exits with an error.
    return status
