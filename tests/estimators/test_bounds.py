import math

import numpy as np
import pytest
from scipy import integrate, special, stats

from fem_trace.core.errors import TraceError
from fem_trace.estimators import bounds


def test_products_are_those_of_the_theorems():
    assert bounds.hutchinson_products(0.1, 0.05) == math.ceil(38400 * math.log(80))
    assert bounds.hutchinson_products(5, 0.05) == math.ceil(96 * math.log(80))
    # k = 23, so the sketch has 46 columns.
    assert bounds.conthutchpp_products(0.1, 0.05, eta=3) == 92 + 384 * 9 * 23


@pytest.mark.parametrize("epsilon", [0.3, 0.01])
def test_length_scale_keeps_the_bias_within_the_bound(epsilon):
    """For f = exp(−|x − y|) on [0, 1] the bias is a single integral."""
    norm = math.sqrt((1 + math.exp(-2)) / 2)
    kernel = {"length": 1, "l2_norm": norm, "max_norm": 1}
    scale = bounds.hutchinson_length_scale(epsilon, continuity=1.0, **kernel)
    assert scale == bounds.hutchinson_length_scale(epsilon, continuity=lambda c: c, **kernel)
    mean = integrate.quad(
        lambda r: 2 * (1 - r) * math.exp(-r) * stats.norm.pdf(r, scale=scale), 0, 10 * scale
    )[0]
    assert epsilon * norm / 100 < abs(mean - 1) < epsilon * norm / 2
    # At η = √k the remainder needs the same accuracy as plain Hutchinson.
    eta = math.sqrt({0.3: 8, 0.01: 226}[epsilon])
    found = bounds.conthutchpp_length_scale(epsilon, 0.05, eta=eta, continuity=1.0, **kernel)
    assert found == pytest.approx(scale)


def test_hanson_wright_bounds_a_chi_squared_tail():
    for t in (10.0, 40.0, 200.0):
        bound = bounds.hanson_wright_tail(t, l2_norm=1, operator_norm=1)
        assert special.chdtrc(1, 1 + t) <= bound <= 1
    assert bound == pytest.approx(2 * math.exp(-40000 / 3280))


def test_eta_bounds_the_range_finder():
    rng, values = np.random.default_rng(0), 1 / np.arange(1.0, 61)
    assert bounds.eta(values, np.eye(60), 10) == pytest.approx(3)
    root = np.eye(60) + rng.normal(size=(60, 60)) / 20
    basis = np.linalg.qr(values[:, None] * (root @ rng.normal(size=(60, 20))))[0]
    error = np.linalg.norm(np.diag(values) - basis @ basis.T * values)
    assert error < bounds.eta(values, root @ root.T, 10) * np.linalg.norm(values[10:])
    assert bounds.eta(values, np.diag(np.arange(60.0)), 10) == math.inf


def test_bad_arguments_are_named():
    with pytest.raises(TraceError, match="delta"):
        bounds.hutchinson_products(0.1, 1.5)
    with pytest.raises(TraceError, match="covariance"):
        bounds.eta(np.ones(9), np.eye(8), 4)
