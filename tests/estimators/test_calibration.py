"""A quick part of benchmarks/calibration."""

import pytest
from scipy import stats

from fem_trace.estimators.options import METHODS
from tests.dense import calibration, estimate, spectra

SEEDS = 150
# Intervals that truly cover 95 % fall below this share once in 10,000 tests.
LEAST = stats.binom.ppf(1e-4, SEEDS, 0.95) / SEEDS
SPECTRA = spectra(150)


@pytest.mark.parametrize(
    ("method", "name"),
    [
        (method, name)
        for method in ("hutchinson", "conthutch++", "nystrom++", "xtrace", "xnystrace")
        for name, operator in SPECTRA.items()
        if operator.positive or not METHODS[method].needs_positive
    ],
)
def test_intervals_at_thirty_products(method, name):
    operator = SPECTRA[name]
    found = [estimate(operator, method, seed, seed % 2, products=30) for seed in range(SEEDS)]
    coverage, width = calibration(found, operator.trace)
    assert coverage >= LEAST
    assert width <= 2


@pytest.mark.parametrize(
    "method", ["hutchinson", "conthutch++", "nystrom++", "xtrace", "xnystrace"]
)
def test_intervals_after_adaptive_stopping(method):
    operator, rtol = SPECTRA["algebraic"], 0.2 if method == "hutchinson" else 4e-3
    found = [estimate(operator, method, seed, rtol=rtol) for seed in range(SEEDS)]
    coverage, width = calibration(found, operator.trace)
    assert coverage >= LEAST
    assert width <= 2
