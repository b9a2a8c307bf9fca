"""Small meshes for the problems, each described by a name and made only when it is needed."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from firedrake import *
from firedrake.mesh import plex_from_cell_list

import fem_trace as ft
from tests.truth import ROOT


class Domain(NamedTuple):
    """A mesh that `make` returns anew at each call."""

    name: str
    dimension: int
    make: Callable


def _cells(dimension, n, tensor, share=1.0):
    if dimension == 1:
        return f"{n} intervals"
    names = {2: ("triangles", "quadrilaterals"), 3: ("tetrahedra", "hexahedra")}[dimension]
    count = share * n**dimension * (1 if tensor else {2: 2, 3: 6}[dimension])
    return f"{round(count)} {names[tensor]}"


def _unit(dimension, n, tensor=False):
    if dimension == 1:
        return UnitIntervalMesh(n)
    if dimension == 2:
        return UnitSquareMesh(n, n, quadrilateral=tensor)
    return UnitCubeMesh(n, n, n, hexahedral=tensor)


def _arrays(dimension, n, tensor=False):
    """Return the cells and vertices of a uniform mesh, with quadrilaterals in cyclic order."""
    coordinates = _unit(dimension, n, tensor).coordinates
    cells = coordinates.cell_node_map().values.copy()
    points = coordinates.dat.data_ro.real.reshape(-1, dimension).copy()
    return cells[:, [0, 1, 3, 2]] if tensor else cells, points


def _mesh(cells, points):
    used, renumbered = np.unique(cells, return_inverse=True)
    cells = renumbered.reshape(cells.shape).astype(np.int32)
    return Mesh(plex_from_cell_list(points.shape[1], cells, points[used], COMM_WORLD))


def box(dimension, n, tensor=False):
    """Divide the unit interval, square or cube into n equal parts along each axis."""
    return Domain(_cells(dimension, n, tensor), dimension, lambda: _unit(dimension, n, tensor))


def perturbed(dimension, n, tensor=False):
    """Move the vertices of `box` at random by up to a fifth of a cell, but keep its walls."""

    def make():
        cells, points = _arrays(dimension, n, tensor)
        moves = np.random.default_rng(n).uniform(-0.2, 0.2, (n + 1,) * dimension + (dimension,))
        index = np.rint(n * points).astype(int)
        return _mesh(cells, points + moves[tuple(index.T)] * (index % n > 0) / n)

    return Domain(f"{_cells(dimension, n, tensor)}, perturbed", dimension, make)


def torus(n):
    """Make the unit square periodic along both axes."""
    return Domain(f"{_cells(2, n, False)}, periodic", 2, lambda: PeriodicUnitSquareMesh(n, n))


def lshape(dimension, n, tensor=False):
    """Cut the quadrant x > 0, y < 0 out of [−1, 1]², or out of [−1, 1]³ for a prism."""

    def make():
        cells, points = _arrays(dimension, n, tensor)
        x, y = points[cells].mean(axis=1).T[:2]
        return _mesh(cells[(x < 0.5) | (y > 0.5)], 2 * points - 1)

    return Domain(f"L-shape, {_cells(dimension, n, tensor, 0.75)}", dimension, make)


def slit(n):
    """Cut [−1, 1]² along the positive x axis, by giving the cells below it their own vertices."""

    def make():
        cells, points = _arrays(2, n)
        on_slit = np.isclose(points[:, 1], 0.5) & (points[:, 0] > 0.5 + 0.5 / n)
        below = points[cells].mean(axis=1)[:, 1:] < 0.5
        cells = cells + len(points) * (on_slit[cells] & below)
        return _mesh(cells, 2 * np.vstack([points, points]) - 1)

    return Domain(f"slit square, {_cells(2, n, False)}", 2, make)


def from_file(name, **options):
    """Read a planar mesh from the folder meshes/, with the options of `read_mesh`."""
    label = ", ".join([name, *(f"{key} = {value}" for key, value in options.items())])
    return Domain(label, 2, lambda: ft.read_mesh(ROOT / "meshes" / name, **options))


def unit_disk(size, order):
    """Divide the unit disk into triangles of about this size, with edges of this order."""
    path, name = Path(__file__).with_name("unit_disk.geo"), f"disk, size {size}, order {order}"
    return Domain(name, 2, lambda: ft.read_mesh(path, size_factor=size, order=order))


def strip(nx, ny):
    """Divide [0, 0.8] × [0, 4] into triangles, and make it periodic along x."""
    name = f"{2 * nx * ny} triangles, periodic"
    return Domain(name, 2, lambda: PeriodicRectangleMesh(nx, ny, 0.8, 4, direction="x"))


def arena(n):
    """Divide [−2, 2]², which holds the default box and its PML, into triangles."""
    return Domain(_cells(2, n, False), 2, lambda: RectangleMesh(n, n, 2, 2, -2, -2))
