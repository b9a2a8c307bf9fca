"""The time from a .geo file to the PDE's mean field intensity in a disk and in a square.

It takes about 5 minutes. fem_trace meshes the file as it stands, starts from P2, and gets
`adapt=True`. The peer is PyLops' Hutch++ over splu, with all cells of the file scaled by one
factor, and curved for the disk. The peer is told the true value, and with hindsight gets the
degree, the factor and the products that reach the tolerance soonest as an RMS error. So it pays for
no error estimate and no failed attempt. Both are timed in full, with Gmsh.
"""

from itertools import product
from pathlib import Path

import numpy as np
import pylops
from firedrake import FunctionSpace

import fem_trace as ft
from benchmarks.disk import GEO, PROBLEM, hutchpp, over_splu, timed
from benchmarks.mesh_error.limits import disk_intensity

SQUARE = Path(__file__).with_name("square.geo")
TOLERANCES, REPEATS, SEEDS = (1e-3, 1e-5), 3, 12
DEGREES, SIZES = (2, 3, 4, 5, 6), (4, 2.8, 2, 1.4, 1)
BUDGETS = (12 * 2 ** np.arange(0, 6.5, 0.5)).astype(int)
MOST_UNKNOWNS = 30_000


def space(geo, degree, size):
    order = min(degree, 4) if geo == GEO else 1
    return FunctionSpace(ft.read_mesh(geo, size_factor=size, order=order), "CG", degree)


def square_intensity():
    """Return the square's true value, as the peer's exact trace at degree 6 on a fine mesh."""
    coarse, fine = (np.trace(dense(over_splu(space(SQUARE, 6, size)))) for size in (2, 1.4))
    assert abs(coarse / fine - 1) < min(TOLERANCES) / 10
    return fine


def dense(operator):
    size = operator.shape[0]
    return np.hstack([operator.matmat(units) for units in np.array_split(np.eye(size), 20, 1)])


def least_products(matrix, truth, tolerance):
    """Return the products that reach the tolerance, or None if the mesh's error forbids it."""
    if abs(np.trace(matrix) / truth - 1) > tolerance:
        return None
    for budget in BUDGETS[len(matrix) > BUDGETS]:
        values = [hutchpp(pylops.MatrixMult(matrix), budget, seed) for seed in range(SEEDS)]
        if np.sqrt(np.mean((np.array(values) / truth - 1) ** 2)) <= tolerance:
            return budget
    return len(matrix)


def peer(geo, degree, size, products):
    operator = over_splu(space(geo, degree, size))
    if products == operator.shape[0]:  # With that many it sums the diagonal.
        return np.trace(dense(operator))
    return hutchpp(operator, products, 0)


def ours(geo, tolerance):
    V = FunctionSpace(ft.read_mesh(geo), "CG", 2)
    return ft.mean_field_intensity(V, **PROBLEM, adapt=True, rtol=tolerance, seed=0)


def median_time(function, *arguments):
    runs = [timed(function, *arguments) for _ in range(REPEATS + 1)][1:]  # The first compiles.
    return np.median([seconds for seconds, _ in runs]), runs[0][1]


def best_peers(geo, truth):
    """For each tolerance, return the peer's least time and its degree, mesh size and products."""
    best = dict.fromkeys(TOLERANCES, (np.inf,))
    for degree, size in product(DEGREES, SIZES):
        V = space(geo, degree, size)
        if V.dim() > MOST_UNKNOWNS:
            continue
        matrix = dense(over_splu(V))
        for tolerance in TOLERANCES:
            if products := least_products(matrix, truth, tolerance):
                seconds = timed(peer, geo, degree, size, products)[0]
                best[tolerance] = min(best[tolerance], (seconds, degree, size, products))
    return best


for geo, truth in ((GEO, disk_intensity(np.pi, "wave")), (SQUARE, square_intensity())):
    for tolerance, (_, *choice) in best_peers(geo, truth).items():
        seconds, found = median_time(ours, geo, tolerance)
        theirs, (degree, size, products) = median_time(peer, geo, *choice)[0], choice
        print(
            f"{geo.stem} to {tolerance:.0e}: {seconds:.1f} s, ± {found.error / truth:.0e}, "
            f"true error {abs(found.value / truth - 1):.0e}\n"
            f"  PyLops: {theirs:.2f} s with degree {degree}, size_factor={size} and {products} "
            f"products, {theirs / seconds:.2f} of our time",
            flush=True,
        )
