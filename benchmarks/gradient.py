"""A gradient in 100,000 parameters beside its trace, and a loop of 500 steps.

The parts `cost` and `loop` take 3 minutes and 1.
"""

import resource
import sys
import time

import numpy as np
from firedrake import *

import fem_trace as ft
from benchmarks.disk import space

PRODUCTS, REPEATS, STEPS = 40, 2, 500


def cases(size):
    """For each name an operator and a control. The fields have three values on every cell."""
    V = space(size)
    mesh, fields = V.mesh(), FunctionSpace(V.mesh(), "DG", 1)
    disk = conditional(real(sum(x**2 for x in SpatialCoordinate(mesh))) < 0.25, 1, 0)
    permittivity, source = Function(fields).interpolate(1 + 11 * disk), Function(fields).assign(1)
    problem = {"permittivity": permittivity, "source": 1}
    intensity = ft.intensity_operator(V, np.pi, **problem)
    u, v = TrialFunction(V), TestFunction(V)
    heat = ft.SolutionOperator((permittivity * inner(grad(u), grad(v)) + 30 * inner(u, v)) * dx)
    weight = ft.Multiplication(source, V)
    return {
        "intensity, permittivity": (intensity, permittivity),
        "power, permittivity": (ft.power_operator(V, np.pi, **problem), permittivity),
        "heat, conductivity": (heat.H @ heat, permittivity),
        "heat, source": (weight @ heat.H @ heat @ weight, source),
        "intensity, mesh": (intensity, mesh.coordinates),
    }


def seconds(call, control, changed):
    if changed:
        control.dat.data[:] *= 1 + 1e-13
    start = time.process_time()
    call()
    return time.process_time() - start


def cost():
    print(
        f"{PRODUCTS} products{'':15}parameters   trace   gradient / trace, with new data and kept"
    )
    for name, (F, control) in cases(0.288).items():
        calls = [
            lambda F=F: ft.trace(F, products=PRODUCTS, seed=0),
            lambda F=F, control=control: ft.gradient(F, control, products=PRODUCTS, seed=0),
        ]
        calls[1]()  # Warm the compiler's cache.
        new, kept = (
            np.min([[seconds(c, control, changed) for c in calls] for _ in range(REPEATS)], axis=0)
            for changed in (True, False)
        )
        size, ratios = control.function_space().dim(), (new[1] / new[0], kept[1] / kept[0])
        print(f"{name:26}{size:10,}{new[0]:6.2f} s{ratios[0]:10.2f}{ratios[1]:6.2f}", flush=True)


def loop():
    PETSc.Log.begin()
    V = FunctionSpace(UnitSquareMesh(16, 16), "CG", 2)
    u, v, k = TrialFunction(V), TestFunction(V), Function(V).assign(1)
    G = ft.SolutionOperator((k * inner(grad(u), grad(v)) + inner(u, v)) * dx)
    F = G @ ft.Multiplication(k, V) @ G
    events = {"orderings": "MatCholFctrSym", "factorizations": "MatCholFctrNum"}
    for step in range(1, STEPS + 1):
        k.dat.data[:] *= 1.001
        ft.gradient(F, k, products=12, seed=0)
        if step in (STEPS // 5, STEPS):
            counts = [f"{PETSc.Log.Event(e).getPerfInfo()['count']} {n}" for n, e in events.items()]
            memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**10
            PETSc.Sys.Print(f"step {step}: {', '.join(counts)}, {memory:.1f} MiB")


if __name__ == "__main__":
    for part in (loop, cost):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
