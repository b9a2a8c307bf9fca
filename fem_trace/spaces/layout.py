"""Look up how Firedrake lays out the values of a space on the ranks.

This is the only module that uses PyOP2 and its sets, which Firedrake is replacing by pyop3.
"""

from __future__ import annotations

import logging
from typing import Any

from firedrake import parameters
from firedrake.functionspaceimpl import WithGeometry
from pyop2 import op2

from fem_trace.core.quasimatrix import Array


def owned_unknowns(V: WithGeometry) -> int:
    """Count this rank's unknowns, which are its rows of an assembled matrix."""
    return V.dof_dset.layout_vec.local_size


def ownership_ranges(V: WithGeometry) -> list[int]:
    """List the global index of each rank's first unknown, followed by the total number."""
    return V.dof_dset.layout_vec.owner_ranges.tolist()


def owned_nodes(V: WithGeometry) -> int:
    """Count this rank's nodes of a space that is not mixed. A node holds all its components."""
    return V.node_set.size


def nodes_with_halo(V: WithGeometry) -> int:
    """Count this rank's nodes of a space that is not mixed, with those of its halo."""
    return V.node_set.total_size


def with_halo(V: WithGeometry, table: Array) -> Array:
    """Append the halo's rows to a table with a row for each owned node. This is collective."""
    dat = op2.Dat(V.node_set ** table.shape[1], dtype=table.dtype)
    dat.data_wo[...] = table.reshape(dat.data_ro.shape)
    return dat.data_ro_with_halos.reshape(-1, table.shape[1])


def is_component(dat: Any) -> bool:
    """Tell whether the `dat` of a Function is a view of one component of another's."""
    return isinstance(dat, op2.DatView)


def storage_of(dat: Any) -> tuple[Any, tuple[int, ...] | None]:
    """Return the whole `dat` behind a component's view and the index there, or `dat` and None."""
    if is_component(dat):
        return dat._parent, tuple(dat.index)  # noqa: SLF001 (PyOP2 has no public name for it)
    return dat, None


def compiler_logger() -> logging.Logger:
    """Return the logger that reports each compilation of a kernel, at the level INFO.

    PyOP2 is initialized here, or Firedrake's first mesh would do that and reset the logger's level.
    """
    if not op2.initialised():
        op2.init(**parameters["pyop2_options"])
    return logging.getLogger("pyop2")
