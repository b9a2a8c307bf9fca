"""The derivative of each estimator, in NumPy alone."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.dense import DenseOperator, estimate, spectra
from tests.dense_derivatives import calibration, controls_of, differentiate

METHODS = ["hutchinson", "conthutch++", "nystrom++", "xtrace", "xnystrace"]


@given(st.sampled_from(METHODS), st.integers(8, 30), st.integers(3, 20), st.booleans())
def test_it_is_the_slope_of_the_estimate(method, products, limit, is_complex):
    positive, options = "nys" in method, {"products": products, "max_sketch": limit}
    left, right, change = np.random.default_rng(limit).normal(size=(3, 40, 40))
    kernel = left / np.arange(1, 41) @ (left if positive else right).T
    change = change @ change.T / 100 if positive else change / 10
    operators = [DenseOperator(kernel + h * change, positive=positive) for h in (0, 1e-5, -1e-5)]
    found = differentiate(operators[0], [change[None]], method, 0, is_complex, **options)
    above, below = (estimate(F, method, 0, is_complex, **options).value for F in operators[1:])
    assert found.values[0][0] == pytest.approx((above - below) / 2e-5, rel=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_errors_are_honest(method):
    """At a true coverage of 95 %, fewer than 50 of 60 are covered once in 6,000 times."""
    operator = spectra(80)["algebraic"]
    controls = list(controls_of(operator).values())[2:]
    runs = [differentiate(operator, controls, method, seed, products=30) for seed in range(60)]
    for index, control in enumerate(controls):
        coverage, width = calibration(runs, index, control)
        assert coverage >= 50 / 60 and width < (5.4 if method == "xtrace" else 4)
