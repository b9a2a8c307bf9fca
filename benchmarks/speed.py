"""The whole call to an RMS error of 1e-3 on the wave disk, beside PyLops. About 3 minutes."""

import sys

import numpy as np
from firedrake import PETSc

import fem_trace as ft
from benchmarks.disk import *

OURS, THEIRS, REPEATS, SEEDS = 40, 72, 5, 60
ORDER = 2 if "--curved" in sys.argv else 1

CALLS = {
    "fem_trace": lambda V: ft.mean_field_intensity(V, **PROBLEM, products=OURS, seed=0),
    "PyLops, LinearVariationalSolver": lambda V: hutchpp(over_variational_solver(V), THEIRS, 0),
    "PyLops, splu on blocks": lambda V: hutchpp(over_splu(V), THEIRS, 0),
}

PETSc.Log.begin()
for call in CALLS.values():
    call(space(2, order=ORDER))  # Warm the compiler's cache.

times, shares = {name: [] for name in CALLS}, []
for _ in range(REPEATS):
    for name, call in CALLS.items():
        V, before = space(order=ORDER), event_time("FemTraceFactorize", "FemTraceSolve")
        times[name].append(timed(call, V)[0])
        if name == "fem_trace":
            solving = event_time("FemTraceFactorize", "FemTraceSolve") - before
            shares.append(solving / times[name][-1])

print(f"{V.dim():,} unknowns, median of {REPEATS} calls")
for name, seconds in times.items():
    ratio = np.median(seconds) / np.median(times["fem_trace"])
    print(f"  {name:33} {np.median(seconds):5.2f} s   {ratio:4.1f} times ours")
print(f"  factorization and triangular solves are {np.median(shares):.0%} of our call")

# The sampling error hardly depends on the mesh, so a coarser one can afford more seeds.
V = space(1)
F, peer = ft.intensity_operator(V, **PROBLEM), over_splu(V)
truth = ft.trace(F, method="exact").value
errors = {
    f"fem_trace, {OURS} products": [ft.trace(F, products=OURS, seed=s).value for s in range(SEEDS)],
    f"PyLops, {THEIRS} products": [hutchpp(peer, THEIRS, s) for s in range(SEEDS)],
}
for name, values in errors.items():
    print(f"  {name:33} RMS error {np.sqrt(np.mean((np.array(values) / truth - 1) ** 2)):.1e}")
