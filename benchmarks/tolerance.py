"""The time to 1e-3, 1e-4 and 1e-6 on the wave and the screened disk, beside PyLops over splu.

    python -m benchmarks.tolerance [large]

It takes about 6 minutes, and with `large`, which adds ten times the unknowns, about 20. We ask for
each figure as rtol, and PyLops need only reach it as its RMS error. The products that it needs come
from a coarser mesh, where it needs fewer, and its time is its set-up plus those products.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
import pylops

import fem_trace as ft
from benchmarks.disk import *

TARGETS, BUDGETS, SEEDS = np.array([1e-3, 1e-4, 1e-6]), 24 * 2 ** np.arange(6), 12
SIZES = {SIZE_64K: 3} | ({SIZE_64K / 10**0.5: 1} if "large" in sys.argv else {})


def products_needed(equation):
    """From the RMS error of Hutch++ on the peer's own matrix, continued as a power law."""
    matrix = dense(over_splu(space(0.6), equation))
    operator, errors = pylops.MatrixMult(matrix), []
    for budget in BUDGETS:
        values = np.array([hutchpp(operator, budget, seed) for seed in range(SEEDS)])
        errors.append(np.sqrt(np.mean((values / np.trace(matrix) - 1) ** 2)))
    x, y = -np.log(errors), np.log(BUDGETS)
    slope = np.polyfit(x[-3:], y[-3:], 1)[0]
    return np.exp(
        np.interp(-np.log(TARGETS), x, y) + slope * np.maximum(-np.log(TARGETS) - x[-1], 0)
    )


def ours(size, repeats, equation, **options):
    runs = [
        timed(ft.mean_field_intensity, space(size), **PROBLEM, equation=equation, seed=0, **options)
        for _ in range(repeats)
    ]
    assert runs[0][1].converged
    return np.median([seconds for seconds, _ in runs]), runs[0][1]


figure, axes = plt.subplots(1, 2, figsize=(8, 3.4), layout="constrained", sharey=True)
for ax, equation in zip(axes, ("wave", "screened"), strict=True):
    needed = products_needed(equation)
    ours(2, 1, equation, rtol=1e-6), ours(2, 1, equation, products=8)  # Warm the compiler's cache.
    for (size, repeats), style in zip(SIZES.items(), ("-", "--"), strict=False):
        V = space(size)
        set_up, peer = timed(over_splu, V, equation)
        each = timed(hutchpp, peer, 48, 0)[0] / 48
        products = np.minimum(needed, peer.shape[0])  # With that many it can sum the diagonal.
        theirs, unknowns = set_up + each * products, V.dim()
        del V, peer
        plain = ours(size, repeats, equation, products=40)[0]
        print(f"{equation}, {unknowns:,} unknowns; our call with 40 products takes {plain:.2f} s")
        times = []
        for target, count, seconds in zip(TARGETS, products, theirs, strict=True):
            own, found = ours(size, repeats, equation, rtol=target)
            times.append(own)
            print(
                f"  {target:.0e}: {own:5.2f} s ({found.method}, ± {found.error / found.value:.0e}, "
                f"{own / plain:.2f} of that call); PyLops {seconds:6.1f} s ({count:.0f} products), "
                f"{seconds / own:.1f} times ours",
                flush=True,
            )
        ax.loglog(TARGETS, times, "o" + style, c="C0", label=f"fem_trace, {unknowns:,}")
        ax.loglog(TARGETS, theirs, "s" + style, c="k", label=f"PyLops, {unknowns:,}")
    ax.set(title=f"{equation} disk", xlabel="relative error", xlim=(2e-3, 5e-7))
axes[0].set(ylabel="seconds")
axes[0].legend(fontsize=8, title="unknowns", title_fontsize=8, handlelength=4)
figure.savefig(GEO.parents[1] / "docs" / "figures" / "tolerance.png", dpi=110)
