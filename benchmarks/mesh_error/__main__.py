"""How often the interval of mesh_error=True holds the PDE's value, and how wide it is.

Each problem runs at degrees 1 to 4 with the default tolerance. The argument "fitted" runs the
problems on which the constants were chosen, in place of the held-out ones.
"""

import sys
import warnings
from collections import defaultdict

import numpy as np

import fem_trace as ft
from benchmarks.mesh_error.held_out import HELD_OUT
from benchmarks.mesh_error.problems import PROBLEMS


def run(problem, degree):
    """Return whether the interval is finite and holds, and its half-width over the mesh's error."""
    with warnings.catch_warnings(action="ignore", category=ft.TraceWarning):
        found = ft.trace(problem.build(degree), mesh_error=True, seed=0, **problem.options)
    limit = problem.limit()
    holds = abs(found.value - limit) <= found.error + problem.accuracy * abs(limit)
    width = found.error / abs(found.discrete.value - limit)
    mark = "" if holds else "  MISSED"
    print(f"{problem.name}, degree {degree}: {found:.8g}, true {limit:.8g}{mark}", flush=True)
    return np.isfinite(found.error), holds, width


def main():
    groups = defaultdict(list)
    for problem in PROBLEMS if "fitted" in sys.argv else HELD_OUT:
        for degree in range(1, 5):
            row = run(problem, degree)
            for name in ("all", problem.kind, f"{problem.dimension}D", f"degree {degree}"):
                groups[name].append(row)
    print("\n| Problems | Runs | Finite intervals | Of those, hold | Median half-width / error |")
    print("|---|---|---|---|---|")
    for name, rows in sorted(groups.items()):
        finite, holds, widths = np.transpose(rows)
        print(
            f"| {name} | {len(rows)} | {finite.sum():.0f} | {(finite * holds).sum():.0f} | "
            f"{np.median(widths):.2f} |"
        )


if __name__ == "__main__":
    main()
