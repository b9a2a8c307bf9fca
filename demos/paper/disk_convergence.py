"""The spectrum of the disk's intensity operator, and the convergence of ContHutch++ on it."""

import numpy as np
from _common import *
from firedrake import FunctionSpace

import fem_trace as ft

V = FunctionSpace(ft.read_mesh(ROOT / "meshes" / "disk.msh"), "CG", 2)
frequencies = {"π": np.pi} if SMALL else {"π/2": np.pi / 2, "π": np.pi, "2π": 2 * np.pi}
count, budgets, seeds = (5, [12, 45], 1) if SMALL else (200, [12, 36, 105, 300], 3)
problem = {"permittivity": {"dielectric": 12}, "source": "dielectric", "equation": "screened"}
smooth = ft.SquaredExponential(0.08)

figure, (left, right) = panels()
for name, omega in frequencies.items():
    F = ft.intensity_operator(V, omega, **problem)
    values = ft.spectrum(F, count).values
    reference = ft.trace(F, products=2 * budgets[-1], seed=seeds)
    paper, white = (
        [
            mean_error(F, reference.value, seeds, method="conthutch++", products=m, **processes)
            for m in budgets
        ]
        for processes in ({"probes": smooth}, {"sketch": smooth})
    )
    (line,) = left.semilogy(np.arange(1, count + 1), values, label=f"ω = {name}")
    right.loglog(np.array(budgets) / 3, paper, "o-", color=line.get_color())
    right.loglog(np.array(budgets) / 3, white, "s--", color=line.get_color())
    print(
        f"ω = {name}: trace {reference}\n  λ_{count}/λ_1 = {values[-1] / values[0]:.1e}; error at "
        f"m = {budgets[-1]}: {paper[-1]:.2%} with smooth probes, {white[-1]:.2%} with white ones"
    )
left.set(title="eigenvalues", xlabel="$k$", ylabel="$\\lambda_k$")
left.legend()
right.plot([], [], "o-", color="gray", label="remainder with ℓ = 0.08")
right.plot([], [], "s--", color="gray", label="white remainder")
right.set(title="ContHutch++", xlabel="$m/3$", ylabel="mean relative error")
right.legend()
save(figure, __file__)
