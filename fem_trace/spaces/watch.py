"""Values that follow the Constants and Functions they were computed from."""

import zlib
from collections.abc import Callable, Iterable
from typing import Any, Generic, TypeVar

import firedrake as fd
import numpy as np
from ufl.algorithms.analysis import extract_type

from fem_trace.runtime.parallel import anywhere

T = TypeVar("T")


class Watched(Generic[T]):
    """A cached value, computed anew when the mesh or the data in some UFL objects has changed.

    It compares checksums, which unlike version counters also see a write through an old view.
    """

    def __init__(self, mesh: fd.MeshGeometry, sources: Iterable[Any]) -> None:
        self._mesh = mesh
        self._inputs = [
            item for source in sources for item in extract_type(source, (fd.Function, fd.Constant))
        ]
        self._checksum: int | None = None
        self._value: list[T] = []

    def get(self, compute: Callable[[], T]) -> T:
        """The value. This is collective."""
        checksum = 0
        for item in (self._mesh.coordinates, *self._inputs):
            for dat in item.dat:
                checksum = zlib.crc32(np.ascontiguousarray(dat.data_ro).data, checksum)
        if anywhere(self._mesh.comm, checksum != self._checksum or not self._value):
            self._value.clear()  # First, so that two factors are never held at once.
            self._value.append(compute())
            self._checksum = checksum
        return self._value[0]
