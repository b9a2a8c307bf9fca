"""Keeping the memory of a loop of calls level.

Every Firedrake Function is in a reference cycle. Python collects those by their number and not by
their size, so a few large ones a call would pile up for hundreds of calls.
"""

import gc
import time

from firedrake.petsc import PETSc
from mpi4py import MPI

from fem_trace.runtime.parallel import anywhere

_SHARE = 0.02  # Of the time of the calls.
_credit = [-0.1]  # The seconds that a collection may take.


def clean_up(comm: MPI.Intracomm, seconds: float) -> None:
    """Free what a call of so many seconds has left, as often as that costs next to nothing."""
    _credit[0] += _SHARE * seconds
    if anywhere(comm, _credit[0] > 0):
        start = time.monotonic()
        gc.collect()
        _credit[0] = start - time.monotonic()
    PETSc.garbage_cleanup(comm)
