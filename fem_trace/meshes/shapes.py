"""Gmsh's element types, and the numbering of their nodes."""

from typing import NamedTuple

from fem_trace.core.errors import InputError

Corners = tuple[tuple[int, ...], ...]


class Shape(NamedTuple):
    """A reference cell. Its parts are given by their corners, in Gmsh's order."""

    name: str
    dim: int
    corners: int
    linear_type: int
    edges: Corners = ()
    facets: Corners = ()
    facet_type: int = 0


class ElementType(NamedTuple):
    """A shape with its nodes: the corners, then one for each entry of `midpoints`."""

    shape: Shape
    midpoints: Corners = ()

    @property
    def nodes(self) -> int:
        """The number of nodes."""
        return self.shape.corners + len(self.midpoints)


def _parts(digits: str) -> Corners:
    return tuple(tuple(map(int, part)) for part in digits.split())


POINT = Shape("points", 0, 1, 15)
INTERVAL = Shape("intervals", 1, 2, 1, _parts("01"), _parts("0 1"), 15)
TRIANGLE = Shape("triangles", 2, 3, 2, _parts("01 12 20"), _parts("01 12 20"), 1)
QUADRILATERAL = Shape("quadrilaterals", 2, 4, 3, _parts("01 12 23 30"), _parts("01 12 23 30"), 1)
TETRAHEDRON = Shape(
    "tetrahedra", 3, 4, 4, _parts("01 12 20 30 32 31"), _parts("021 013 032 312"), 2
)
HEXAHEDRON = Shape(
    "hexahedra",
    3,
    8,
    5,
    _parts("01 03 04 12 15 23 26 37 45 47 56 67"),
    _parts("0321 0154 0473 1265 2376 4567"),
    3,
)

_TYPES = {
    15: ElementType(POINT),
    1: ElementType(INTERVAL),
    2: ElementType(TRIANGLE),
    3: ElementType(QUADRILATERAL),
    4: ElementType(TETRAHEDRON),
    5: ElementType(HEXAHEDRON),
    8: ElementType(INTERVAL, INTERVAL.edges),
    9: ElementType(TRIANGLE, TRIANGLE.edges),
    10: ElementType(QUADRILATERAL, QUADRILATERAL.edges + _parts("0123")),
    11: ElementType(TETRAHEDRON, TETRAHEDRON.edges),
    12: ElementType(HEXAHEDRON, HEXAHEDRON.edges + HEXAHEDRON.facets + _parts("01234567")),
    16: ElementType(QUADRILATERAL, QUADRILATERAL.edges),
}
_PRISMS_AND_PYRAMIDS = {6, 7, 13, 14, 18, 19}
_INCOMPLETE_HEXAHEDRON = 17
_LAST_TYPE = 140


def element_type(number: int) -> ElementType:
    """Look up one of Gmsh's type numbers. `ValueError` means that it has no such type."""
    if number in _TYPES:
        return _TYPES[number]
    if number in _PRISMS_AND_PYRAMIDS:
        raise InputError(
            "it holds prisms or pyramids, alone or mixed with other cell types. Mesh with "
            "tetrahedra only (remove Recombine) or with hexahedra only."
        )
    if number == _INCOMPLETE_HEXAHEDRON:
        raise InputError("it holds 20-node hexahedra. Set Mesh.SecondOrderIncomplete = 0.")
    if 0 < number <= _LAST_TYPE:
        raise InputError(
            f"it holds elements of order above 2 (Gmsh type {number}). Set Mesh.ElementOrder = 2."
        )
    raise ValueError(f"unknown element type {number}")
