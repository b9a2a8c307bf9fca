"""`save` and `load`, and the list of the results that can be loaded.

The format is in core/storage.py. This module names the analyses' classes, so it lies above them.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from fem_trace.analysis.density.result import DensityOfStates
from fem_trace.analysis.diagonal.result import Diagonal
from fem_trace.analysis.gradient.result import Gradient
from fem_trace.analysis.integral.result import Integral
from fem_trace.analysis.spectrum.result import Spectrum
from fem_trace.analysis.sweep.result import Sweep
from fem_trace.core.errors import InputTypeError
from fem_trace.core.estimate import Estimate
from fem_trace.core.storage import PathLike, Result, read_json, write_json
from fem_trace.physics.far_field.result import RadiationPattern
from fem_trace.studies.mesh_error.result import PDEEstimate
from fem_trace.studies.result import ConvergenceStudy

if TYPE_CHECKING:
    from mpi4py import MPI

_KINDS = (
    Estimate,
    Sweep,
    DensityOfStates,
    ConvergenceStudy,
    Diagonal,
    Gradient,
    Spectrum,
    PDEEstimate,
    Integral,
    RadiationPattern,
)


def save(result: Any, path: PathLike, comm: MPI.Intracomm | None = None) -> None:
    """Write a result as versioned JSON, with the package versions, the seed and the settings.

    Parameters
    ----------
    result : Estimate, or the result of another analysis
        What to write. Of a spectrum, only the eigenvalues are written.
    path : path
        The file, which is replaced in one step.
    comm : MPI communicator, optional
        All its ranks call this, and the first writes. By default COMM_WORLD.
    """
    # These imports start MPI, which `load` must do without.
    from mpi4py import MPI

    from fem_trace.runtime.collective import collective_errors

    if not isinstance(result, Result):
        raise InputTypeError(f"save takes a result and then a path, not {type(result).__name__}.")
    comm = MPI.COMM_WORLD if comm is None else comm
    with collective_errors(comm):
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
    The result, of the type that was saved.
    """
    return read_json(path, _KINDS)
