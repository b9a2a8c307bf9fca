"""Refinement studies whose limits are known, for `python -m benchmarks.calibration extrapolation`.

Sums over the zeros j of the Bessel function J_ν are Rayleigh's: Σ j⁻² = 1/(4(ν + 1)) and
Σ j⁻⁴ = 1/(16(ν + 1)²(ν + 2)).
"""

import warnings
from collections import defaultdict
from functools import partial

import numpy as np
from firedrake import *

import fem_trace as ft
from tests.truth import LAPLACIAN_SQUARED, ROOT, laplace_inverse, squared, stiffness, walls

EXACT, SAMPLED = {"method": "exact"}, {"rtol": 2e-4}


def intervals(*counts, jitter=0.0, grading=1.0):
    meshes = [UnitIntervalMesh(count) for count in counts]
    for count, mesh in zip(counts, meshes, strict=True):
        x = mesh.coordinates.dat.data
        shifts = np.random.default_rng(count).uniform(-jitter, jitter, len(x)) / count
        x[:] = (x.real + shifts * (x.real > 0) * (x.real < 1)) ** grading
    return meshes


def rounded(meshes):
    """Squares about the origin become circles."""
    for mesh in meshes:
        x = mesh.coordinates.dat.data
        x *= (np.abs(x).max(axis=1) / np.maximum(np.linalg.norm(x, axis=1), 1e-300))[:, None]
    return meshes


def sector(angle):
    """tr G² on a sector of the unit disk."""
    orders = np.pi / angle * np.arange(1, 100_000)
    return np.sum(1 / (16 * (orders + 1) ** 2 * (orders + 2)))


def line(mesh, degree=1, power=1, alpha=0.0, shift=0.0, nu=0.5):
    """A power of the inverse of −(x^α u′)′ + shift · u + (ν² − 1/4) u / x²."""
    V = FunctionSpace(mesh, "CG", degree)
    u, v, x = TrialFunction(V), TestFunction(V), SpatialCoordinate(mesh)[0]
    a = x ** Constant(alpha) * inner(grad(u), grad(v)) * dx
    a += (Constant(shift) + Constant(nu**2 - 0.25) / x**2) * inner(u, v) * dx
    return ft.SolutionOperator(a, walls(V)) ** power


def degenerate(alpha):
    return 1 / ((2 - alpha) * (3 - 2 * alpha))


def two_orders(mesh, share):
    G = line(mesh)
    return G @ G + share * G


def layered(mesh):
    """The conductivity jumps from 1 to 5 at a third, which is never a node."""
    V = FunctionSpace(mesh, "CG", 1)
    conductivity = conditional(SpatialCoordinate(mesh)[0] < 1 / 3, 1, 5)
    a = conductivity * inner(grad(TrialFunction(V)), grad(TestFunction(V))) * dx(degree=20)
    return ft.SolutionOperator(a, walls(V))


def screened_square(mesh):
    V = FunctionSpace(mesh, "CG", 2)
    return ft.Resolvent(stiffness(V), -50.0, walls(V)) ** 2


def cubed(mesh):
    return laplace_inverse(FunctionSpace(mesh, "CG", 1)) ** 3


def wave_disk(mesh):
    V = FunctionSpace(mesh, "CG", 2)
    return ft.intensity_operator(V, np.pi / 2, permittivity={1: 12}, source=1)


def studies():
    """The kind, the name, `build`, the levels, the limit and the options of each."""
    halving, finer = intervals(4, 8, 16, 32), intervals(16, 32, 64, 128, 256)
    for alpha in (0.3, 0.5, 0.7, 0.85):
        for degree, meshes in ((1, halving), (2, finer)):
            build = partial(line, degree=degree, alpha=alpha)
            yield "singular", f"x^{alpha}, P{degree}", build, meshes, degenerate(alpha), EXACT
    for nu in (0.25, 0.35, 0.75):
        yield "singular", f"Bessel {nu}", partial(line, nu=nu), finer, 1 / (4 * nu + 4), EXACT
    graded = intervals(4, 8, 16, 32, grading=2)
    yield "singular", "x^0.7, graded", partial(line, alpha=0.7), graded, degenerate(0.7), EXACT
    build = partial(line, alpha=0.6)
    yield "singular", "x^0.6, three levels", build, halving[1:], degenerate(0.6), EXACT

    for share in (0.1, 0.01, 0.001, -0.001, -0.05):
        build = partial(two_orders, share=share)
        yield "two orders", f"G² + {share} G", build, halving, 1 / 90 + share / 6, EXACT
    for nu in (0.3, 0.6, 0.8):
        build, limit = partial(line, nu=nu, power=2), 1 / (16 * (nu + 1) ** 2 * (nu + 2))
        yield "two orders", f"Bessel {nu}, squared", build, finer[:4], limit, EXACT
    corner = rounded(MeshHierarchy(ft.read_mesh(ROOT / "meshes/lshape.msh"), 3).meshes)
    for degree in (1, 2):
        build = partial(squared, degree=degree)
        yield "two orders", f"270° sector, P{degree}", build, corner, sector(1.5 * np.pi), SAMPLED

    uneven, close = intervals(5, 8, 13, 21, 34), intervals(10, 12, 14, 16)
    jittered = intervals(8, 16, 32, 64, jitter=0.25)
    for name, meshes in {"Fibonacci": uneven, "close": close, "jittered": jittered}.items():
        yield "not nested", f"G², {name}", partial(line, power=2), meshes, 1 / 90, EXACT
        yield "not nested", f"x^0.5, {name}", partial(line, alpha=0.5), meshes, 1 / 3, EXACT
    for name, meshes in {"halving": finer, "Fibonacci": intervals(5, 8, 13, 34)}.items():
        yield "not nested", f"jump, {name}", layered, meshes, 41 / 630, EXACT
    squares = [UnitSquareMesh(n, n) for n in (5, 8, 13, 21)]
    yield "not nested", "squares", squared, squares, LAPLACIAN_SQUARED, SAMPLED
    disks = rounded([RectangleMesh(n, n, 1, 1, -1, -1) for n in (6, 10, 16, 26)])
    yield "not nested", "disk", squared, disks, 1 / 32 + 2 * sector(np.pi), SAMPLED
    remeshed = [
        ft.read_mesh(ROOT / "meshes/disk.geo", order=1, size_factor=size)
        for size in (2.8, 2, 1.4, 1)
    ]
    yield "not nested", "wave disk, remeshed", wave_disk, remeshed, 0.087639, SAMPLED

    for power, limit in {1: 1 / 6, 2: 1 / 90, 3: 1 / 945}.items():
        for degree in (1, 2):
            build = partial(line, degree=degree, power=power)
            yield "smooth", f"G^{power}, P{degree}", build, halving, limit, EXACT
    for shift in (100, -20):
        k = np.sqrt(complex(shift))
        limit = ((k / np.tanh(k) - 1) / (2 * shift)).real
        yield "smooth", f"shift {shift}", partial(line, shift=shift), finer, limit, EXACT
    hierarchy = MeshHierarchy(UnitSquareMesh(8, 8), 3)
    yield "smooth", "the README's", squared, hierarchy, LAPLACIAN_SQUARED, {"rtol": 1e-4}
    modes = np.pi**2 * np.arange(1, 3000) ** 2
    modes, small = modes + modes[:, None], MeshHierarchy(UnitSquareMesh(4, 4), 3)
    yield "smooth", "screened square", screened_square, small, np.sum((modes + 50) ** -2), SAMPLED
    yield "smooth", "G³, square", cubed, small, np.sum(modes**-3), SAMPLED
    build = partial(squared, small[0])
    yield "smooth", "degrees", build, [1, 2, 3, 4], LAPLACIAN_SQUARED, EXACT


def report():
    """Width is the error bar over the true error of the finest level."""
    outcomes = defaultdict(list)
    for kind, name, build, levels, limit, options in studies():
        # Where PETSc is complex, UFL warns of each Constant that is an exponent.
        with warnings.catch_warnings(action="ignore", category=np.exceptions.ComplexWarning):
            study = ft.convergence_study(build, levels, seed=0, **options)
        outcome, text = None, study.status
        if study.error is not None:
            miss = abs(study.extrapolated - limit)
            outcome = miss <= study.error, study.error / abs(study.estimates[-1].value - limit)
            text = f"order {study.order:4.2f}, off by {miss / abs(limit):.1e} of ± "
            text += f"{study.error / abs(limit):.1e}, width {outcome[1]:4.2f}"
            text += "" if outcome[0] else "  MISSED"
        print(f"{kind:12}{name:24}{text}", flush=True)
        for key in (kind, "all"):
            outcomes[key].append(outcome)
    for kind in sorted(outcomes, key=lambda kind: kind == "all"):
        held, widths = np.transpose([outcome for outcome in outcomes[kind] if outcome])
        print(
            f"{kind:12}{held.sum():3.0f} of {len(held)} hold, {outcomes[kind].count(None)} have no "
            f"limit, median width {np.median(widths):.2f}"
        )
