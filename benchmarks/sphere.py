"""Maxwell in 3D: the power of a lossy sphere, against Mie's series. About a minute."""

import resource
import time
from pathlib import Path

from firedrake import COMM_WORLD, FunctionSpace, PETSc

import fem_trace as ft
from tests.physics.kirchhoff import sphere

start = time.perf_counter()
V = FunctionSpace(ft.read_mesh(Path(__file__).with_suffix(".geo")), "N1curl", 2)
found = ft.emitted_power(
    V, 2, permittivity={"dielectric": 4 + 1j}, source="dielectric", rtol=1e-3, seed=0
)
seconds, error = time.perf_counter() - start, found.value / sphere(2, 4 + 1j) - 1
memory = COMM_WORLD.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss) / 2**20
PETSc.Sys.Print(f"{V.dim():,} unknowns: {found}")
PETSc.Sys.Print(f"{error:+.2%} from the exact power, in {seconds:.0f} s and {memory:.1f} GiB")
assert abs(error) < 3e-3
