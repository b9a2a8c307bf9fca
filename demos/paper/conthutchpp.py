"""The singular values of the test kernels, and the convergence of ContHutch++ on them."""

import numpy as np
from _common import *

import fem_trace as ft

V, probes = interval(16 if SMALL else 32), ft.SquaredExponential(0.05)
budgets, seeds = ([12, 135], 1) if SMALL else ([9, 15, 24, 36, 48, 66, 84, 96, 108, 120, 135], 4)
figure, (left, right) = panels()
errors = {}
for name, kernel in KERNELS.items():
    F, truth = integral_operator(kernel, V), exact_trace(kernel)
    if F.hermitian:
        values = ft.spectrum(F, 10 if SMALL else 44).values
    else:
        values = np.sqrt(ft.spectrum(F.H @ F, 5 if SMALL else 16).values)
    errors[name] = [
        mean_error(F, truth, seeds, method="conthutch++", products=m, probes=probes)
        for m in budgets
    ]
    left.semilogy(np.arange(1, len(values) + 1), values, ".-", label=name)
    right.semilogy(budgets, errors[name], "o-", label=name)
    print(name, *(f"{m}: {e:.1e}" for m, e in zip(budgets, errors[name], strict=True)), sep="  ")
right.semilogy(budgets, 1 / np.array(budgets), "k--", label="$1/m$")
left.set(title="singular values", xlabel="$k$", ylabel="$\\sigma_k$")
right.set(title="ContHutch++, ℓ = 0.05", xlabel="products $m$", ylabel="mean relative error")
left.legend()
right.legend()
save(figure, __file__)
