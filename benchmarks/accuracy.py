"""RMS error against PDE solves, for every method and for PyLops. About 7 minutes."""

import matplotlib.pyplot as plt
import numpy as np

import fem_trace as ft
from benchmarks.disk import *

SEEDS, BUDGETS = 16, (30, 60, 120, 240)
METHODS = ("hutchinson", "conthutch++", "nystrom++", "xtrace", "xnystrace")


def rms(values, truth):
    return np.sqrt(np.mean((np.array(values) / truth - 1) ** 2))


def sampled(F, truth, method, products):
    found = [ft.trace(F, products=products, method=method, seed=s) for s in range(SEEDS)]
    return found[0].solves, rms([estimate.value for estimate in found], truth)


V = space(1)
F, peer = ft.intensity_operator(V, **PROBLEM), over_splu(V)
truth = ft.trace(F, method="exact").value
curves = {name: [sampled(F, truth, name, products) for products in BUDGETS] for name in METHODS}
curves["PyLops Hutch++"] = [
    (2 * products, rms([hutchpp(peer, products, s) for s in range(SEEDS)], truth))
    for products in BUDGETS
]
figure, ax = plt.subplots(figsize=(5.5, 3.8), layout="constrained")
print(f"Wave disk, {V.dim():,} unknowns, {SEEDS} seeds: solves and RMS error")
for name, points in curves.items():
    print(f"  {name:15}" + "".join(f"{solves:6} {error:.1e}" for solves, error in points))
    ax.loglog(*zip(*points, strict=True), "k--s" if "PyLops" in name else "-o", label=name, ms=4)
ax.set(xlabel="PDE solves", ylabel="RMS relative error")
ax.set_xticks([30, 60, 120, 240, 480], ["30", "60", "120", "240", "480"])
ax.set_xticks([], minor=True)
ax.legend(fontsize=8)
figure.savefig(GEO.parents[1] / "docs" / "figures" / "accuracy.png", dpi=110)

print("Screened disk, 300 products: RMS error")
for size in (2, 1, 0.5):
    F = ft.intensity_operator(space(size), **PROBLEM, equation="screened")
    truth = ft.trace(F, products=900, seed=SEEDS).value
    plain, deflated = (sampled(F, truth, name, 300)[1] for name in METHODS[:2])
    print(f"  {F.V.dim():6,} unknowns: hutchinson {plain:.1e}, conthutch++ {deflated:.1e}")
