"""Checkpoints: named states in one HDF5 file, replaced in one step.

docs/command.md describes the format.
"""

from __future__ import annotations

import errno
import json
import os
import secrets
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from mpi4py.util import pkl5

from fem_trace.core.errors import CheckpointError, InputTypeError, TraceError
from fem_trace.core.monitor import State
from fem_trace.core.quasimatrix import Array
from fem_trace.core.storage import PathLike, replacing, unwritable
from fem_trace.runtime import hdf5
from fem_trace.runtime.events import event
from fem_trace.runtime.lock import locked
from fem_trace.runtime.parallel import Team, together

FORMAT = "fem_trace.checkpoint"
FORMAT_VERSION = 1
_TAG = 7411


def _checksum(array: Array) -> int:
    header = f"{array.dtype.str}{array.shape}".encode()
    return zlib.crc32(np.ascontiguousarray(array.T).data, zlib.crc32(header))


class Checkpoint:
    """The file at `path`. Only the first rank touches it, and holds one rank's array at a time.

    It is this run's alone until `cleanup` ends.

    Attributes
    ----------
    seed : int or None
        The seed of the run that is stored, if one is.
    """

    def __init__(self, path: PathLike, team: Team, cleanup: ExitStack) -> None:
        if not isinstance(path, str | os.PathLike):
            raise InputTypeError(f"checkpoint must be the path of a file, not {path!r}.")
        self.path, self._team, self._leads = Path(path), team, team.world.rank == 0
        header: tuple[int | None, list[str]] = (None, [])
        # Where there are no locks, these keep two runs from mixing their drafts or their states.
        self._run, self._draft = secrets.token_hex(4), ".part"
        self._last_run: str | None = None
        with together(team.world):
            if self._leads:
                if problem := unwritable(self.path):
                    raise CheckpointError(f"Cannot write the checkpoint {self.path}: {problem}.")
                try:
                    if not cleanup.enter_context(locked(self.path)):
                        self._draft = f".{self._run}.part"
                except BlockingIOError:
                    raise self._in_use() from None
                if self.path.exists():
                    header = self._read_header()
        self.seed, self._names = team.world.bcast(header)

    def refuse(self, cause: str) -> CheckpointError:
        return CheckpointError(
            f"The checkpoint {self.path} {cause}. It is left as it was: choose another path, or "
            "delete it to start afresh."
        )

    def _in_use(self) -> CheckpointError:
        return CheckpointError(
            f"The checkpoint {self.path} is in use by another run. Wait for that to end, or give "
            "each run a path of its own."
        )

    @contextmanager
    def _reading(self) -> Iterator[h5py.File]:
        try:
            with hdf5.reading(self.path) as file:
                yield file
        except (TraceError, MemoryError):
            raise
        except Exception as error:
            raise self._unreadable(error) from error

    def _unreadable(self, error: Exception) -> CheckpointError:
        # An address that damage has put out of range gives one of the last two.
        if isinstance(error, OSError) and error.errno not in (None, errno.EINVAL, errno.EOVERFLOW):
            return CheckpointError(
                f"Cannot read the checkpoint {self.path}: {error.strerror}. Make it readable, or "
                "choose another path."
            )
        return self.refuse(f"is damaged, or is not a fem_trace checkpoint ({error})")

    @contextmanager
    def _rereading(self) -> Iterator[h5py.File]:
        """Open the file, which must be the one that this run last read or wrote."""
        with self._reading() as file:
            if from_array(file["header"]).get("run") != self._last_run:
                raise self._in_use()
            yield file

    def _read_header(self) -> tuple[int, list[str]]:
        with self._reading() as file:
            if file.attrs["format"] != FORMAT.encode():
                raise ValueError("it has another format")
            if (version := file.attrs["format_version"]) != FORMAT_VERSION:
                raise self.refuse(f"has format version {version}, which needs a newer fem_trace")
            header = from_array(file["header"])
            if header["ranks"] != self._team.comm.size:
                raise self.refuse(
                    f"is for another rank layout: its mesh was on {header['ranks']} ranks, and "
                    f"this one is on {self._team.comm.size}"
                )
            for index in range(len(header["names"])):  # Find any damage before work is done.
                for rank in range(header["ranks"]):
                    self._read(file, index, rank)
            self._last_run = header.get("run")
            return header["seed"], header["names"]

    def _read(self, file: h5py.File, index: int, rank: int) -> State:
        group, state = file[str(index)], {}
        checksums = from_array(group["checksums"])
        for key, checksum in checksums[rank].items():
            owner = 0 if checksum == checksums[0][key] else rank
            state[key] = np.asarray(group[f"{owner}/{key}"][()]).T
            if _checksum(state[key]) != checksum:
                raise ValueError(f"the checksum of {key!r} is wrong")
        return state

    def load(self, name: str) -> State | None:
        if name not in self._names:
            return None
        comm, state = self._team.comm, None
        for rank in range(comm.size):
            piece = None
            with together(self._team.world):
                if self._leads:
                    with self._rereading() as file:
                        piece = self._read(file, self._names.index(name), rank)
            piece = self._hand(piece, 0, rank) if self._team.across.rank == 0 else None
            state = piece if comm.rank == rank else state
        return pkl5.Intracomm(self._team.across).bcast(state)

    def _hand(self, item: Any, source: int, target: int) -> Any:
        """Pass arrays of any size between two ranks of the mesh."""
        comm = pkl5.Intracomm(self._team.comm)
        if source != target and comm.rank == source:
            comm.send(item, target, _TAG)
        return comm.recv(source=source, tag=_TAG) if source != target == comm.rank else item

    def save(self, name: str, state: State, drop: str | None = None) -> None:
        """Replace the file by one that has this state, and no names that begin with `drop`."""
        kept = [old for old in self._names if old != name and not (drop and old.startswith(drop))]
        names = [*kept, name]
        with event("Checkpoint"), together(self._team.world):
            if self._team.across.rank == 0:
                self._save(names, {k: np.asarray(v) for k, v in state.items()})
        self._names = names

    def _save(self, names: list[str], state: State) -> None:
        index = len(names) - 1
        checksums = self._team.comm.allgather({key: _checksum(a) for key, a in state.items()})
        pieces = (
            (f"{index}/{rank}/{key}", self._hand(state[key], rank, 0))
            for rank, own in enumerate(checksums)
            for key in own
            if rank == 0 or own[key] != checksums[0][key]
        )
        try:
            if self._leads:
                self._write(names, checksums, pieces)
        except OSError as error:
            raise CheckpointError(
                f"Cannot write the checkpoint {self.path}: {error.strerror or error}. The last one "
                "is intact. Make room for a second copy of it, and run again to resume."
            ) from error
        finally:
            for _ in pieces:  # The other ranks send here, and a failed write must still receive.
                pass

    def _write(
        self, names: list[str], checksums: list[dict[str, int]], pieces: Iterator[tuple[str, Array]]
    ) -> None:
        header = {"seed": self.seed, "ranks": len(checksums), "names": names, "run": self._run}
        with replacing(self.path, self._draft) as draft, hdf5.writing(draft) as file:
            file.attrs.update(format=np.bytes_(FORMAT), format_version=FORMAT_VERSION)
            for key, item in (("header", header), (f"{len(names) - 1}/checksums", checksums)):
                file.create_dataset(key, data=as_array(item), fletcher32=True)
            for key, array in pieces:
                file[key] = array.T
            if self._names or self.path.exists():
                with self._rereading() as old:
                    for place, other in enumerate(names[:-1]):
                        old.copy(str(self._names.index(other)), file, str(place))
        self._last_run = self._run


def as_array(item: Any) -> Array:
    """JSON data as an array of bytes."""
    return np.frombuffer(json.dumps(item).encode(), np.uint8)


def from_array(array: Any) -> Any:
    return json.loads(array[()].tobytes())
