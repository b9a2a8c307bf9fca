"""Saving and loading results."""

from typing import Any

from fem_trace.analysis.density_result import DensityOfStates
from fem_trace.core.errors import InputTypeError
from fem_trace.core.estimate import Estimate
from fem_trace.core.storage import PathLike, Result, read_json, write_json
from fem_trace.studies.result import ConvergenceStudy


def save(result: Any, path: PathLike, comm: Any = None) -> None:
    """Write a result as versioned JSON, with the package versions, the seed and the settings.

    Parameters
    ----------
    result : Estimate, DensityOfStates or ConvergenceStudy
        What to write.
    path : path
        The file, which is replaced in one step.
    comm : MPI communicator, optional
        All its ranks call this, and the first writes. By default COMM_WORLD.
    """
    from mpi4py import MPI

    from fem_trace.runtime.parallel import together

    if not isinstance(result, Result):
        raise InputTypeError(f"save takes a result and then a path, not {type(result).__name__}.")
    comm = MPI.COMM_WORLD if comm is None else comm
    with together(comm):
        if comm.rank == 0:
            write_json(result, path)


def load(path: PathLike) -> Any:
    """Read a result that `save` or the command wrote. This needs neither Firedrake nor MPI.

    Parameters
    ----------
    path : path
        The file.

    Returns
    -------
    Estimate, DensityOfStates or ConvergenceStudy
    """
    return read_json(path, [Estimate, DensityOfStates, ConvergenceStudy])
