"""Two ranks against one process, and the cost of saving. It starts mpiexec itself.

    python -m benchmarks.parallel [probes] [sketch] [sweep]

It takes about 5 minutes. Times are the better of two whole calls.
"""

import subprocess
import sys
import tempfile

JOBS = {
    "probes": "Hutchinson with 1,536 products on the wave disk",
    "sketch": "XNysTrace with 500 products on the squared inverse Laplacian, 66,049 unknowns",
    "sweep": "A density of states at 200 energies, 25,921 unknowns",
}
LAYOUTS = {"one process": 1, "two groups": 2, "two mesh ranks": 2, "no copies": 2, "saving": 1}


def call(job, comm, warming, parameters, **options):
    """A function that makes the whole call on a new mesh."""
    import numpy as np
    from firedrake import FunctionSpace, SquareMesh

    import fem_trace as ft
    from benchmarks.disk import PROBLEM, SIZE_64K, space
    from tests.truth import laplace_inverse, square

    solver, options = {"solver_parameters": parameters}, options | {"seed": 0}
    if job == "probes":
        V = space(2 if warming else SIZE_64K, comm)
        options |= {"method": "hutchinson", "products": 4 if warming else 1536}
        return lambda: ft.mean_field_intensity(V, **PROBLEM, **solver, **options)
    if job == "sketch":
        V = square(32 if warming else 128, comm=comm)
        return lambda: ft.trace(laplace_inverse(V, **solver) ** 2, products=500, **options)
    V = FunctionSpace(SquareMesh(80, 80, 40, comm=comm), "CG", 2)
    energies = np.linspace(0.05, 4, 1 if warming else 200)
    return lambda: ft.density_of_states(V, energies, sigma=0.2, rtol=1e-3, **solver, **options)


def work(job, layout):
    from firedrake import COMM_WORLD, Ensemble, PETSc

    from benchmarks.disk import event_time, timed
    from benchmarks.memory import peak, reset_peak, resident

    PETSc.Log.begin()
    ensemble = Ensemble(COMM_WORLD, 1) if layout == "two groups" else None
    comm = ensemble.comm if ensemble else COMM_WORLD
    parameters = {"pc_redundant_number": 1} if layout == "no copies" else None
    runs = []
    for warming in (True, False, False):
        with tempfile.TemporaryDirectory() as folder:
            path = f"{folder}/run.h5" if layout == "saving" else None
            function = call(job, comm, warming, parameters, ensemble=ensemble, checkpoint=path)
            COMM_WORLD.barrier()
            reset_peak()
            start, before = resident(), event_time("FemTraceCheckpoint")
            seconds = timed(function)[0]
            memory = COMM_WORLD.allreduce(peak() - start, max)
            runs.append((seconds, memory, event_time("FemTraceCheckpoint") - before))
    if COMM_WORLD.rank == 0:
        print(min(runs[1:])[0], runs[1][1], min(runs[1:])[2])


if sys.argv[1:2] == ["work"]:
    work(*sys.argv[2:])
else:
    for job in sys.argv[1:] or JOBS:
        print(JOBS[job])
        first = None
        for layout, ranks in LAYOUTS.items():
            if layout == {"sketch": "no copies"}.get(job, "saving"):
                continue
            command = ["mpiexec", "-n", str(ranks), sys.executable, "-m", __spec__.name, "work"]
            seconds, memory, saving = map(
                float, subprocess.check_output([*command, job, layout]).split()
            )
            first = first or (seconds, memory)
            print(
                f"  {layout:15} {seconds:5.1f} s, {first[0] / seconds:.2f} times as fast; "
                f"{memory / 2**20:4.0f} MiB a rank, {memory / first[1]:.2f}"
                + f"; saving is {saving / seconds:.1%}"
                * bool(saving),
                flush=True,
            )
