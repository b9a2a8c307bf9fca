"""Integrals of random problems on a line, against dense traces and closed forms. A few minutes."""

import warnings

import numpy as np

from benchmarks.calibration import tabulate

PROBLEMS = 10


def cavity(rng):
    """Resonances with Q from about 10 to 10⁸, under Planck's weight."""
    from tests.resonators import cavity_integral, leaky_cavity, line

    low = rng.choice([0.05, 0.55])
    F, omega, truth, poles = leaky_cavity(line(), 10 ** rng.uniform(2, 3.8), 0, (low, low + 0.3))
    bounds, temperature = (rng.uniform(0.5, 3), rng.uniform(8, 30)), 10 ** rng.uniform(0, 1.5)

    def planck(w):
        return w / np.expm1(w / temperature)

    return F, omega, bounds, planck, cavity_integral(truth, poles, *bounds, planck)


def lorentzians(rng):
    """Σ 1 / |λ − z − iη|² over the eigenvalues λ, of which some lie in the band, with λ / η = Q."""
    from firedrake import Constant

    import fem_trace as ft
    from tests.resonators import eigenvalues, line
    from tests.truth import stiffness, walls

    V, z, top = line(), Constant(0.0), rng.uniform(20, 900)
    width, values = top * 10 ** -rng.uniform(2, 8), eigenvalues(V)
    R = ft.Resolvent(stiffness(V), (z, width), walls(V))
    exact = np.sum(np.arctan2(width, -values) - np.arctan2(width, top - values)) / width
    return R.H @ R, z, (0, top), None, exact


def sampled(rng):
    """A smooth trace, whose error is that of the nodes."""
    from tests.resonators import eigenvalues, line, resolvent_power

    F, z, _ = resolvent_power(V := line(200), 2)
    low, high, values = -rng.uniform(300, 3000), rng.uniform(-100, 5), eigenvalues(V)
    return F, z, (low, high), None, np.sum(1 / (values - high) - 1 / (values - low))


def on_family(make, options, problems=PROBLEMS):
    import fem_trace as ft

    misses, nodes, failed = [], [], 0
    for seed in range(problems):
        *arguments, exact = make(np.random.default_rng(seed))
        # On the sharpest peaks, rounding keeps the solves from the tolerance.
        with warnings.catch_warnings(action="ignore", category=ft.TraceWarning):
            found = ft.integrate(*arguments, seed=seed, **options)
        misses.append(abs(found.value - exact) / found.error)
        nodes.append(len(found.nodes))
        failed += not found.converged
    label = f"{make.__name__}, {options['rtol']:g}, {np.mean(nodes):.0f}, {failed}"
    return f"{label}, {max(misses):.2f}", [
        (np.mean(np.less(misses, 1)), 1 / np.quantile(misses, 0.95))
    ]


TASKS = [(on_family, make, {"rtol": r}) for make in (cavity, lorentzians) for r in (1e-2, 1e-5)]
TASKS += [
    (on_family, sampled, {"rtol": 1e-3, "method": "xnystrace"}, 40),
    (on_family, sampled, {"rtol": 0.2, "method": "hutchinson"}, 40),
]


def report():
    tabulate("problem, rtol, nodes, unconverged, worst miss over its bar; coverage, width", TASKS)
