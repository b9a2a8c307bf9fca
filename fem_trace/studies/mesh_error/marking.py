"""Choose the cells to bisect, from the error indicators of a sequence's last level.

An array over the cells here has the order of the `Refinement`, and is the same on every rank.
"""

from __future__ import annotations

import numpy as np

from fem_trace.core.quasimatrix import Array
from fem_trace.runtime.job import Job
from fem_trace.spaces.cells import CellBoxes
from fem_trace.spaces.l2 import diameter
from fem_trace.studies.mesh_error.indicators import indicators
from fem_trace.studies.mesh_error.sequence import LevelSequence

# The error is local if this share of the cells holds `_LOCAL_ERROR` of the indicators' sum.
_FEW_CELLS, _LOCAL_ERROR = 0.08, 0.6
_MARKED_ERROR = 0.9  # The marked cells hold this share of the sum (Dörfler, 1996).
_DOMINANT = 16  # A cell whose indicator is this many times the least marked one is halved twice.
# No cell smaller than this share of the diameter is refined, as curl–curl solves would lose digits.
_SMALLEST_CELL = 4e-6
_STEERING_ENTRIES = 3  # The indicators of a sweep are those of this many of its values.
_MAX_WEIGHT = 1e6  # Each is weighted by its error over its tolerance, up to this.


def error_shares(levels: LevelSequence, job: Job) -> Array | None:
    """Return each cell's share of the error, or None if cells cannot be refined one by one.

    The call is collective.
    """
    if not levels.may_refine or levels.halves_cells or not levels.domain.mesh.ufl_cell().is_simplex:
        return None
    excesses, mesh = levels.excesses, levels.last.transfer.target
    total = np.zeros(levels.domain.cells(mesh))
    # A sweep is steered by its least accurate value in each of some parts of its range.
    for part in np.array_split(np.arange(len(excesses)), min(_STEERING_ENTRIES, len(excesses))):
        index = part[excesses[part].argmax()]
        if excesses[index] > 1:
            levels.quantity.select(index)
            # The indicators do not see a jump inside a cell, so cut cells get an equal part.
            parts = []
            if levels.jump_error_matters(index):
                volumes = CellBoxes(mesh).volumes[: mesh.cell_set.size]
                parts.append(levels.cut_cells.slivers * volumes)
            if not levels.jump_error_dominates(index):
                parts.append(indicators(levels.last.operator, mesh, job.alone()))
            for own in parts:
                by_rank = np.concatenate(mesh.comm.allgather(own))
                total += min(excesses[index], _MAX_WEIGHT) * by_rank / (by_rank.sum() or 1)
    if levels.refinement:  # The cells of the user's own mesh are in the ranks' order already.
        rows = levels.refinement.rows_of_local_cells()[: mesh.cell_set.size]
        total[np.concatenate(mesh.comm.allgather(rows))] = total.copy()
    # The groups of an ensemble must mark the same cells, whatever their rounding.
    total = job.comms.across.bcast(total)
    return total / total.sum() if total.any() else None


def is_local(shares: Array) -> bool:
    """Tell whether a few cells hold most of the error."""
    return len(shares) > 2 and np.sort(shares)[-_few(shares) :].sum() >= _LOCAL_ERROR


def bisections(levels: LevelSequence, shares: Array, only_few: bool) -> Array:
    """Mark the cells with the largest shares, and return how often to bisect each cell."""
    order = np.argsort(-shares, kind="stable")
    count = int(np.searchsorted(np.cumsum(shares[order]), _MARKED_ERROR)) + 1
    marked = order[: min(count, _few(shares)) if only_few else count]
    halvings = np.zeros(len(shares), int)
    halvings[marked] = 1 + (shares[marked] > _DOMINANT * shares[marked[-1]])
    mesh, sizes = levels.domain.mesh, np.ptp(levels.cells.positions, axis=1).max(axis=1)
    halvings[sizes < _SMALLEST_CELL * diameter(mesh)] = 0
    return halvings * mesh.topological_dimension  # In d dimensions, d bisections halve a cell.


def _few(shares: Array) -> int:
    return max(int(_FEW_CELLS * len(shares)), 1)
