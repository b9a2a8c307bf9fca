"""What the theorems ask for on the sinc mixture, beside what is enough."""

import numpy as np
from _common import *
from scipy.optimize import brentq
from scipy.special import ndtri

import fem_trace as ft

epsilon, delta, runs = (0.3, 0.2, 5) if SMALL else (0.1, 0.05, 40)
V, sketch = interval(16), ft.SquaredExponential(0.02)
F, truth = integral_operator(sinc_mixture, V), exact_trace(sinc_mixture)
spectrum = ft.spectrum(F, 44)
values, gaps = spectrum.values, np.linspace(0, 2, 20001)
norm, profile = np.linalg.norm(values), sinc_mixture(gaps, 0)
kernel = {"length": 2, "l2_norm": norm, "max_norm": profile.max()}
kernel["continuity"] = np.abs(np.gradient(profile, gaps)).max()
rank = int(np.ceil(np.sqrt(np.log(8 / delta)) / epsilon))
eta = ft.bounds.eta(values, covariance_in(spectrum.functions, sketch.length_scale), rank, delta)


def enough(allowed, products, **options):
    """Double the products until all but a share δ of the runs are within `allowed`."""
    while True:
        found = [ft.trace(F, products=products, seed=seed, **options).value for seed in range(runs)]
        if np.mean(np.abs(np.array(found) - truth) > allowed) <= delta:
            return products
        products *= 2


def excess_tail(t):
    return ft.bounds.hanson_wright_tail(t, l2_norm=norm, operator_norm=values[0]) - delta


# No affordable mesh resolves the length scales that the theorems ask for, so the samples are
# their limit, white noise. A mean of many forms is nearly normal.
noise = ft.WhiteNoise().sample(V, 50 * runs, seed=0)
forms = values @ np.abs(gram(spectrum.functions, noise)) ** 2
rows = {
    "Hutchinson: products": (
        ft.bounds.hutchinson_products(epsilon, delta),
        (ndtri(1 - delta / 2) * forms.std() / (epsilon * norm)) ** 2,
    ),
    "Hutchinson: 1/ℓ": (
        1 / ft.bounds.hutchinson_length_scale(epsilon, **kernel),
        1 / brentq(lambda length: exact_bias(sinc_mixture, length) + epsilon * norm / 2, 0.01, 1),
    ),
    "ContHutch++: products": (
        ft.bounds.conthutchpp_products(epsilon, delta, eta=eta),
        enough(epsilon * truth, 6, method="conthutch++", sketch=sketch),
    ),
    "Hanson–Wright: deviation": (
        brentq(excess_tail, norm, 100 * norm),
        np.quantile(np.abs(forms - forms.mean()), 1 - delta),
    ),
}
print(f"ε = {epsilon}, δ = {delta}, ‖f‖₂ = {norm:.3f}, η = {eta:.1f} at rank {rank}")
for name, (bound, measured) in rows.items():
    print(f"{name:26} bound {bound:12.1f}  measured {measured:7.1f}  ratio {bound / measured:.3g}")

figure, ax = panels(1, size=(7, 2.4))
ratios = [bound / measured for bound, measured in rows.values()]
ax.bar_label(ax.barh(list(rows), ratios, log=True), fmt="{:,.0f}", padding=3)
ax.set(xlabel="bound / measured", xlim=(1, 6 * max(ratios)))
ax.invert_yaxis()
save(figure, __file__)
