"""demos/cube.py beside one level with algebraic multigrid, on the same mesh. About 10 minutes."""

import runpy
from pathlib import Path

from firedrake import FunctionSpace

import fem_trace as ft
from benchmarks.disk import timed
from tests.truth import laplace_inverse

AMG = {"ksp_type": "cg", "pc_type": "gamg"}


def one_level(mesh):
    G = laplace_inverse(FunctionSpace(mesh, "CG", 2), solver_parameters=AMG)
    sketch = ft.Matern(solver_parameters=AMG | {"ksp_rtol": 1e-2})
    return ft.trace(G.H @ G, rtol=5e-2, sketch=sketch, seed=0)


ours, names = timed(runpy.run_path, str(Path(__file__).parents[1] / "demos" / "cube.py"))
multilevel, mesh = names["estimate"], names["hierarchy"][-1]
del names
plain, single = timed(one_level, mesh)
for name, seconds, found in (("multilevel", ours, multilevel), ("one level", plain, single)):
    print(f"{name:11} {found}: {found.error / found.value:.1%} in {seconds:.0f} s")
print(f"The ratio of times is {ours / plain:.2f}")
assert abs(multilevel.value - single.value) < 3 * (multilevel - single).error
