"""Maxwell's equations: the power of a lossy sphere, in 3D and on the half-plane of a round device.

Both are timed from their .geo files in one run, after a first call has compiled the kernels. They
are compared with Mie's series. About three minutes.
"""

import resource
import time
from pathlib import Path

from firedrake import COMM_WORLD, FunctionSpace, PETSc

import fem_trace as ft
from tests.physics.kirchhoff import sphere

SOLID = Path(__file__).with_suffix(".geo")
SECTION = SOLID.parents[1] / "meshes" / "sphere_section.geo"


def timed(path, degree, rtol, size_factor=1, **options):
    start = time.perf_counter()
    V = FunctionSpace(ft.read_mesh(path, size_factor=size_factor), "N1curl", degree)
    problem = {"permittivity": {"dielectric": 4 + 1j}, "source": "dielectric"}
    found = ft.emitted_power(V, 2, **problem, rtol=rtol, seed=0, **options)
    return V, found, time.perf_counter() - start


def report(name, allowed, V, found, seconds):
    error = found.value / sphere(2, 4 + 1j) - 1
    memory = COMM_WORLD.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss) / 2**20
    PETSc.Sys.Print(f"{name}, {V.dim():,} Nédélec unknowns: {found}")
    PETSc.Sys.Print(f"  {error:+.1e} from the exact power, in {seconds:.1f} s and {memory:.1f} GiB")
    assert abs(error) < allowed
    return seconds


timed(SECTION, 3, 1e-2, axisymmetric=True)
round_device = report("Axisymmetric", 1e-5, *timed(SECTION, 3, 1e-5, axisymmetric=True))
timed(SOLID, 2, 1e-1, size_factor=1.5)
solid = report("3D", 3e-3, *timed(SOLID, 2, 1e-3))
PETSc.Sys.Print(f"The half-plane takes {round_device / solid:.2f} of the time of 3D.")
