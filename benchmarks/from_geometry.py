"""The time from a .geo file to the PDE's mean field intensity in a disk and in a square.

It takes about 15 minutes. fem_trace meshes the file as it stands, starts from P2, and gets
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
from benchmarks.disk import GEO, PROBLEM, dense, forms, hutchpp, over_splu, timed
from benchmarks.mesh_error.limits import disk_intensity

SQUARE = Path(__file__).with_name("square.geo")
TOLERANCES, REPEATS, SEEDS = (1e-3, 1e-5), 3, 12
DEGREES, SIZES = (2, 3, 4, 5, 6, 8), (4, 2.8, 2, 1.4, 1, 0.7, 0.5)
BUDGETS = (12 * 2 ** np.arange(0, 6.5, 0.5)).astype(int)
MOST_UNKNOWNS = 160_000


def space(geo, degree, size, refine=0):
    order = min(degree, 4) if geo == GEO else 1
    mesh = ft.read_mesh(geo, size_factor=size, order=order, refine=refine)
    return FunctionSpace(mesh, "CG", degree)


def discrete_trace(V):
    """Return the exact trace of the peer's matrix, which shows the error of its mesh."""
    a, bc, _, scale = forms(V)
    G, body = ft.SolutionOperator(a, bc), ft.Multiplication(1, V, cells=1)
    return scale * ft.trace(body @ G @ body @ G.H, method="exact", rtol=2e-7).value.real


def square_intensity():
    """Return the square's true value by Richardson extrapolation, without `adapt=True`.

    At a high degree the error comes from the modes that the mesh lacks, and falls like h².
    """
    values = np.array([discrete_trace(space(SQUARE, 5, 2, refine)) for refine in range(3)])
    coarse, fine = (4 * values[1:] - values[:-1]) / 3
    assert abs(coarse / fine - 1) < min(TOLERANCES) / 5
    return fine


def sampling_errors(geo):
    """Return the relative RMS error of Hutch++ for each budget, on one small matrix.

    A larger matrix needs more products, so this favours the peer on fine meshes.
    """
    matrix = dense(over_splu(space(geo, 4, 2)))
    operator = pylops.MatrixMult(matrix)
    values = np.array([[hutchpp(operator, n, seed) for seed in range(SEEDS)] for n in BUDGETS])
    return np.sqrt(np.mean((values / np.trace(matrix) - 1) ** 2, axis=1))


def best_settings(geo, truth):
    """For each tolerance, return the degree, mesh size and products that suit the peer best."""
    sampling, candidates = sampling_errors(geo), {tolerance: [] for tolerance in TOLERANCES}
    for degree in DEGREES:
        over_splu(space(geo, degree, max(SIZES)))  # Warm the compiler's cache.
    for degree, size in product(DEGREES, SIZES):
        meshing, V = timed(space, geo, degree, size)
        if V.dim() > MOST_UNKNOWNS:
            continue
        set_up, operator = timed(over_splu, V)
        each = timed(hutchpp, operator, 24, 0)[0] / 24
        mesh_error = abs(discrete_trace(V) / truth - 1)
        for tolerance in TOLERANCES:
            if mesh_error < tolerance:
                enough = BUDGETS[np.hypot(mesh_error, sampling) <= tolerance]
                products = min([*enough, operator.shape[0]])
                seconds = meshing + set_up + each * products
                candidates[tolerance].append((seconds, degree, size, products))
    assert all(candidates.values()), "The peer needs finer meshes: raise MOST_UNKNOWNS."
    return {tolerance: min(found)[1:] for tolerance, found in candidates.items()}


def peer(geo, degree, size, products, seed):
    operator = over_splu(space(geo, degree, size))
    if products == operator.shape[0]:  # With that many it sums the diagonal.
        return np.trace(dense(operator))
    return hutchpp(operator, products, seed)


def ours(geo, tolerance, seed):
    V = FunctionSpace(ft.read_mesh(geo), "CG", 2)
    return ft.mean_field_intensity(V, **PROBLEM, adapt=True, rtol=tolerance, seed=seed)


def median_time(function, *arguments):
    """Return the median time over several seeds, and their results."""
    function(*arguments, seed=0)  # Warm the compiler's cache.
    runs = [timed(function, *arguments, seed=seed) for seed in range(REPEATS)]
    return np.median([seconds for seconds, _ in runs]), [result for _, result in runs]


def compare(geo, truth):
    print(f"{geo.stem}, true value {truth:.7f}")
    for tolerance, settings in best_settings(geo, truth).items():
        seconds, (found, *_) = median_time(ours, geo, tolerance)
        their_seconds, values = median_time(peer, geo, *settings)
        their_error = np.sqrt(np.mean((np.array(values) / truth - 1) ** 2))
        degree, size, products = settings
        print(
            f"  to {tolerance:.0e}: {seconds:.1f} s, ± {found.error / truth:.1e}, "
            f"true error {abs(found.value / truth - 1):.0e}\n"
            f"    PyLops: {their_seconds:.2f} s with degree {degree}, size_factor={size} and "
            f"{products} products, RMS error {their_error:.0e}, "
            f"{their_seconds / seconds:.2f} of our time",
            flush=True,
        )


if __name__ == "__main__":
    compare(GEO, disk_intensity(np.pi, "wave"))
    compare(SQUARE, square_intensity())
