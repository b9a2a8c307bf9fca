"""Two ranks against one process, and the cost of saving. It starts mpiexec itself.

    python -m benchmarks.parallel [probes] [sketch] [sweep]

It takes about 7 minutes. Times are the better of two whole calls. The layouts take turns, so that a
spell in which the machine is slow does not fall on one alone.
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
    for warming in (True, False):
        with tempfile.TemporaryDirectory() as folder:
            path = f"{folder}/run.h5" if layout == "saving" else None
            function = call(job, comm, warming, parameters, ensemble=ensemble, checkpoint=path)
            COMM_WORLD.barrier()
            reset_peak()
            start, before = resident(), event_time("FemTraceCheckpoint")
            seconds = timed(function)[0]
            memory = COMM_WORLD.allreduce(peak() - start, max)
            saving = event_time("FemTraceCheckpoint") - before
    if COMM_WORLD.rank == 0:
        print(seconds, memory, saving)


def launch(job, layout):
    command = ["mpiexec", "-n", str(LAYOUTS[layout]), sys.executable, "-m", __spec__.name, "work"]
    return list(map(float, subprocess.check_output([*command, job, layout]).split()))


if sys.argv[1:2] == ["work"]:
    work(*sys.argv[2:])
else:
    for job in sys.argv[1:] or JOBS:
        print(JOBS[job], flush=True)
        layouts = [name for name in LAYOUTS if name != {"sketch": "no copies"}.get(job, "saving")]
        rounds = [[launch(job, layout) for layout in layouts] for _ in range(2)]
        best = list(map(min, *rounds))
        for layout, (seconds, memory, saving) in zip(layouts, best, strict=True):
            note = f"; saving is {saving / seconds:.1%}" if saving else ""
            print(
                f"  {layout:15} {seconds:5.1f} s, {best[0][0] / seconds:.2f} times as fast; "
                f"{memory / 2**20:4.0f} MiB a rank, {memory / best[0][1]:.2f}{note}",
                flush=True,
            )
