"""Moving a distributed block from one layout to another, such as from rows to columns."""

from __future__ import annotations

import numpy as np
from mpi4py import MPI

from fem_trace.core.quasimatrix import Array

# The numbers in one message. MPI counts them, and some of its libraries their bytes, in 32 bits.
MESSAGE = 2**26
_TAG = 7412

Patch = tuple[range, range]  # Rows and columns.


def share_of(count: int, parts: int, index: int) -> range:
    """One of some consecutive parts of range(count), the larger ones first."""
    return range(-(-count * index // parts), -(-count * (index + 1) // parts))


def exchange(comm: MPI.Intracomm, block: Array | None, have: Patch, want: Patch) -> Array:
    """The patch `want` of a matrix, of which each rank holds the patch `have` as its `block`."""
    reports = comm.allgather((have, want, None if block is None else block.dtype))
    dtype = np.result_type(*(report[2] for report in reports if report[2] is not None))
    result = np.empty(tuple(map(len, want)), dtype, order="F")
    requests, arrivals, departures = [], [], []
    for rank, (theirs, wanted, _) in enumerate(reports):
        given = _overlap(block, have, wanted) if block is not None else None
        taken = _overlap(result, want, theirs)
        if rank == comm.rank:
            if given is not None and taken is not None:
                taken[...] = given
            continue
        if taken is not None:
            buffer = taken if taken.flags.f_contiguous else np.empty_like(taken, order="F")
            arrivals.append((taken, buffer))
            requests += [comm.Irecv(piece, rank, _TAG) for piece in _messages(buffer)]
        if given is not None:
            departures.append(np.asfortranarray(given, dtype))
            requests += [comm.Isend(piece, rank, _TAG) for piece in _messages(departures[-1])]
    MPI.Request.Waitall(requests)
    for taken, buffer in arrivals:
        if buffer is not taken:
            taken[...] = buffer
    return result


def summed(comm: MPI.Intracomm, local: Array) -> Array:
    """An array added up over the ranks."""
    total = np.array(local, order="C")
    for piece in _messages(total.T):
        comm.Allreduce(MPI.IN_PLACE, piece)
    return total


def _overlap(block: Array, own: Patch, other: Patch) -> Array | None:
    rows, columns = (
        slice(max(b.start - a.start, 0), max(min(a.stop, b.stop) - a.start, 0))
        for a, b in zip(own, other, strict=True)
    )
    return block[rows, columns] if block[rows, columns].size else None


def _messages(array: Array) -> list[Array]:
    flat = array.T.reshape(-1)
    return [flat[start : start + MESSAGE] for start in range(0, flat.size, MESSAGE)]
