"""Sweeps over 300 values of random problems on a line, against dense traces. About a minute."""

import warnings

import numpy as np

from benchmarks.calibration import tabulate

PROBLEMS = 12


def cavity(rng):
    """Resonances with Q from about 10 to 10⁸, each with a value on its peak."""
    from tests.resonators import leaky_cavity, line

    low = rng.choice([0.05, 0.55])
    F, omega, truth, poles = leaky_cavity(line(), 10 ** rng.uniform(2, 3.8), 0, (low, low + 0.3))
    top = rng.uniform(8, 30)
    return F, omega, truth, np.r_[np.linspace(1, top, 300), poles.real[poles.real < top]]


def real_poles(rng):
    from tests.resonators import line, resolvent_power

    return *resolvent_power(line(), rng.integers(1, 3)), np.linspace(0, rng.uniform(50, 900), 300)


def sampled(rng):
    from tests.resonators import line, resolvent_power

    return *resolvent_power(line(200), 2), np.linspace(-50, rng.uniform(0, 100), 300)


def on_family(make, options):
    import fem_trace as ft

    misses, computed = [], []
    for seed in range(PROBLEMS):
        F, parameter, truth, values = make(np.random.default_rng(seed))
        # On the sharpest peaks, rounding keeps the solves from the tolerance.
        with warnings.catch_warnings(action="ignore", category=ft.TraceWarning):
            found = ft.sweep(F, parameter, values, seed=seed, **options)
        between = np.array([e.method == "interpolated" for e in found.estimates])
        errors = np.array([e.error for e in found.estimates])
        misses += list((np.abs(found.values - truth(values)) / errors)[between])
        computed.append(np.sum(~between))
    label = f"{make.__name__}, {options['rtol']:g}, {np.mean(computed):.0f} nodes"
    return f"{label}, {max(misses):.2f}", [
        (np.mean(np.less(misses, 1)), 1 / np.quantile(misses, 0.95))
    ]


def report():
    tasks = [(on_family, make, {"rtol": r}) for make in (cavity, real_poles) for r in (1e-2, 1e-5)]
    tasks += [(on_family, sampled, {"rtol": r, "method": "xnystrace"}) for r in (1e-2, 1e-3)]
    tabulate(
        "problem, rtol, cost, worst miss over its bar; coverage and width, interpolated", tasks
    )
