"""The fit of a rational function by logarithms, checked between the points that it was made on."""

import numpy as np
import pytest
from scipy.special import expit

from fem_trace.numerics.logdet.function_fit import candidate_nodes, greedy_fits
from fem_trace.numerics.rational.approximation import SpectralInterval, approximate
from fem_trace.numerics.scalar_function import ScalarFunction

EIGENVALUES = 1000
CASES = {
    "heat": (lambda x: np.exp(-0.01 * x), SpectralInterval(20.0, 1e6)),
    "root with a zero": (np.sqrt, SpectralInterval(10.0, 1e5, zero=True)),
    "graded": (lambda x: x**-1.5, SpectralInterval(1e-3, 1e15)),
    "step": (lambda x: expit((500 - x) / 2), SpectralInterval(-100.0, 1e5)),
    "narrow": (np.log, SpectralInterval(2.0, 2.1)),
    "complex": (lambda x: np.exp((-0.01 + 0.02j) * x), SpectralInterval(20.0, 1e5)),
}


@pytest.mark.parametrize("name", CASES)
def test_every_fit_bounds_its_residual_and_the_last_has_nine_digits(name):
    f, interval = CASES[name]
    r = approximate(ScalarFunction(f, "f"), interval, 1e-11)
    candidates = candidate_nodes(r, interval)
    noises = np.full(len(candidates), 1e-12)
    indices, fits = greedy_fits(r, interval, EIGENVALUES, candidates, noises)
    x = interval.scan()[::3]
    distances = np.abs(x[:, None] - candidates[indices])
    logarithms = np.log(distances / distances[:, :1])
    for fit in fits:
        values = logarithms[:, : len(fit.weights)] @ fit.weights
        assert EIGENVALUES * np.abs(values - r(x)).max() <= fit.error
        assert abs(fit.weights.sum()) <= 1e-14 * np.abs(fit.weights).sum()
    assert (candidates.imag > 0).all()
    assert fits[-1].error <= 1e-9 * EIGENVALUES * r.size
