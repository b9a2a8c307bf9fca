"""A multilevel trace beside the best single-level sampling, at rtol=1e-4. About 4 minutes."""

import numpy as np
from firedrake import *

import fem_trace as ft
from benchmarks.disk import GEO, PROBLEM, timed


def build(mesh):
    return ft.intensity_operator(FunctionSpace(mesh, "CG", 2), **PROBLEM)


def hierarchy(size, refinements):
    return MeshHierarchy(ft.read_mesh(GEO, size_factor=size, order=1), refinements)


ft.multilevel_trace(build, hierarchy(3, 1), rtol=1e-2)  # Warm the compiler's cache.
seconds, multi = timed(ft.multilevel_trace, build, hierarchy(0.8, 3), rtol=1e-4, seed=0)
finest = hierarchy(0.8, 3)[-1]
alone, single = timed(lambda: ft.trace(build(finest), rtol=1e-4, method="xnystrace", seed=0))

for level in multi.settings["levels"]:
    print(
        f"{level['unknowns']:9,} unknowns: {level['products']} products, {level['solves']} solves"
    )
fine = level["solves"] // 2  # A difference solves as often on its coarser level.
print(f"multilevel    {multi}, {seconds:.0f} s\nsingle level  {single}, {alone:.0f} s")
print(f"fine solves {fine} / {single.solves} = {fine / single.solves:.2f}")
print(f"wall time {seconds / alone:.2f}")
assert abs(multi.value - single.value) < 5 * np.hypot(multi.stderr, single.stderr)
