"""Two groups, and two mesh ranks, against one process. It starts mpiexec itself."""

import subprocess
import sys

LAYOUTS = {"one process": (1, 1), "two groups": (2, 1), "two mesh ranks": (2, 2)}


def work(ranks_per_group):
    from firedrake import COMM_WORLD, Ensemble

    import fem_trace as ft
    from benchmarks.disk import PROBLEM, space, timed
    from benchmarks.memory import peak

    ensemble = Ensemble(COMM_WORLD, ranks_per_group)
    options = {**PROBLEM, "method": "hutchinson", "seed": 0, "ensemble": ensemble}
    ft.mean_field_intensity(space(2, ensemble.comm), products=4, **options)
    V = space(comm=ensemble.comm)
    seconds, _ = timed(ft.mean_field_intensity, V, products=1536, **options)
    memory = COMM_WORLD.allreduce(peak(), max)
    if COMM_WORLD.rank == 0:
        print(seconds, memory)


if len(sys.argv) > 1:
    work(int(sys.argv[1]))
else:
    print("Hutchinson with 1,536 products on the wave disk, the whole call")
    first = None
    for name, (ranks, per_group) in LAYOUTS.items():
        command = ["mpiexec", "-n", str(ranks), sys.executable, "-m", __spec__.name, str(per_group)]
        seconds, memory = map(float, subprocess.check_output(command).split())
        first = first or seconds
        speed = f"{seconds:5.1f} s, {first / seconds:.2f} times"
        print(f"  {name:15} {speed}, {memory / 2**20:.0f} MiB a rank")
