"""Hutchinson's estimator: its error against the samples m, and its bias against the scale ℓ."""

import numpy as np
from _common import *
from scipy.stats import foldnorm

import fem_trace as ft

V = interval(16)
lengths = [0.2, 0.1] if SMALL else [0.2, 0.1, 0.05, 0.025]
samples, seeds = ([32], 2) if SMALL else ([4, 16, 64, 256], 6)
figure, (left, right) = panels()

# With probes of covariance C, the estimator's mean is tr(FC).
biases = {}
for (name, kernel), color in zip(KERNELS.items(), ["C4", "C5"], strict=True):
    F, truth = integral_operator(kernel, V), exact_trace(kernel)
    covariances = [integral_operator(gaussian(length), V) for length in lengths]
    means = np.array([ft.trace(F @ C, method="exact").value.real for C in covariances])
    biases[name] = 1 - means / truth
    exact = [-exact_bias(kernel, length) / truth for length in lengths]
    right.loglog(lengths, biases[name], "o", color=color, label=name)
    right.loglog(lengths, exact, ":", color=color)
    print(f"{name}: low by {biases[name].round(3)}, as ℓ^{slope(lengths, biases[name]):.2f}")
right.set(title="bias (dotted: by quadrature)", xlabel="ℓ", ylabel="1 − tr(FC) / tr F")
right.set_xticks(lengths, map(str, lengths))
right.set_xticks([], minor=True)
right.legend()

F, truth = integral_operator(helmholtz_like, V), exact_trace(helmholtz_like)
many = np.geomspace(samples[0], 1e5)
for length, bias in zip(lengths, biases["Helmholtz-like"], strict=True):
    options = {"method": "hutchinson", "probes": ft.SquaredExponential(length)}
    errors = []
    for m in samples:
        # A third of the products go to white partners, which leaves m smooth probes.
        with bias_expected():
            runs = [ft.trace(F, products=3 * m // 2, seed=s, **options) for s in range(seeds)]
        errors.append(np.mean([abs(run.value / truth - 1) for run in runs]))
    # The mean size of a normal error that has this bias and the spread of the longest runs.
    spread = np.mean([run.stderr for run in runs]) / truth * np.sqrt(samples[-1] / many)
    (line,) = left.loglog(samples, errors, "o", label=f"ℓ = {length}")
    left.loglog(many, foldnorm.mean(bias / spread) * spread, ":", color=line.get_color())
    print(f"ℓ = {length}: mean error {errors[0]:.3f} to {errors[-1]:.3f}")
left.set(title="Helmholtz-like (dotted: expected)", xlabel="samples $m$")
left.set(ylabel="mean relative error")
left.legend()
save(figure, __file__)
