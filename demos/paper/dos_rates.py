"""The error of a free particle's density of states at λ = 1, against σ and against the products."""

import numpy as np
from _common import *
from firedrake import DirichletBC

import fem_trace as ft

half_length, orders = (30, [2, 6]) if SMALL else (150, [2, 4, 6, 8])
sigmas = [0.2, 0.4] if SMALL else [0.1, 0.14, 0.2, 0.28, 0.4]
budgets = [30, 150] if SMALL else [30, 75, 150, 300, 600]
V, limit = interval(4 * half_length // 3, half_length), 1 / (2 * np.pi)
options = {"method": "conthutch++", "probes": ft.SquaredExponential(0.3), "seed": 0}
options["bcs"] = DirichletBC(V, 0, "on_boundary")


def error(sigma, order, products):
    with bias_expected():
        found = ft.density_of_states(V, 1, sigma=sigma, order=order, products=products, **options)
    return abs(found.values[0] / limit - 1)


def smoothing_error(sigma, order):
    return abs(smoothed(free_resolvent(half_length), 1, sigma, order) / limit - 1)


figure, (left, right) = panels(sharey=True)
by_sigma, by_budget = {}, {}
for order in orders:
    by_sigma[order] = [error(sigma, order, budgets[-1]) for sigma in sigmas]
    by_budget[order] = [error(0.2, order, products) for products in budgets]
    (line,) = left.loglog(sigmas, by_sigma[order], "o", label=f"$K$ = {order}")
    fine, style = np.geomspace(sigmas[0], sigmas[-1]), {"color": line.get_color(), "ls": ":"}
    left.loglog(fine, [smoothing_error(sigma, order) for sigma in fine], **style)
    right.semilogy(np.array(budgets) / 3, by_budget[order], "o-")
    right.axhline(smoothing_error(0.2, order), **style)
    rate = slope(sigmas[:2], by_sigma[order][:2])  # At larger σ the error changes sign.
    print(
        f"K = {order}: rate σ^{rate:.1f}; at σ = 0.2 the error is "
        f"{by_budget[order][-1]:.1e}, and that of smoothing alone {smoothing_error(0.2, order):.1e}"
    )
left.set(title=f"$m$ = {budgets[-1]} (dotted: exact trace)", xlabel="σ", ylabel="relative error")
left.set_xticks(sigmas, map(str, sigmas))
left.set_xticks([], minor=True)
left.legend()
right.set(title="σ = 0.2", xlabel="$m/3$")
save(figure, __file__)
