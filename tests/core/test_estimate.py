import dataclasses
import json
import math
from operator import add, mul, sub, truediv

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from fem_trace.core.errors import TraceError
from fem_trace.core.estimate import Estimate


def test_interval_is_students():
    estimate = Estimate(2.0, 0.1, dof=7, confidence=0.9)
    assert estimate.interval() == pytest.approx(stats.t.interval(0.9, 7, 2.0, 0.1))
    assert estimate.interval(0.99) == pytest.approx(stats.t.interval(0.99, 7, 2.0, 0.1))
    with pytest.raises(TraceError, match="confidence"):
        estimate.interval(95)


def test_interval_spans_the_value_and_the_value_less_its_bias():
    low, high = Estimate(2.0, 0.3, bias=-5.0, bias_stderr=0.4).interval()
    assert (low, high) == pytest.approx((2 - 1.96 * 0.3, 7 + 1.96 * 0.5), abs=1e-3)


def test_prints_one_line_and_is_frozen():
    estimate = Estimate(0.00435667, 1e-6, method="xtrace", products=30, solves=45, converged=False)
    assert str(estimate) == (
        "0.0043567 ± 2e-06 (95 %, xtrace, 30 products, 45 solves, NOT CONVERGED) for this mesh only"
    )
    with pytest.raises(dataclasses.FrozenInstanceError):
        estimate.value = 0


def test_float_never_drops_a_real_imaginary_part():
    assert float(Estimate(1 + 0.01j, 0.1)) == 1
    with pytest.raises(TypeError, match="not real"):
        float(Estimate(1 + 1j, 0.1))


def test_dict_is_strict_json():
    data = json.loads(json.dumps(Estimate(1 + 2j, 0.1, seed=5).to_dict(), allow_nan=False))
    assert (data["value"], data["seed"], data["format_version"]) == ({"real": 1, "imag": 2}, 5, 1)


ESTIMATES = st.builds(
    Estimate,
    value=st.floats(2, 9) | st.floats(-9, -2),
    stderr=st.floats(1e-6, 0.1),
    bias=st.sampled_from([0.0, 0.2]),
    dof=st.sampled_from([2, 17.5, math.inf]),
)


@given(ESTIMATES, ESTIMATES, st.sampled_from([add, sub, mul, truediv]))
def test_arithmetic_holds_whatever_the_correlation(a, b, operate):
    """The worst case is that both lie at an end of their intervals."""
    for left, right in ((a, b), (a, -3), (np.float64(2.5), b)):
        found = operate(left, right)
        ends = [item.interval() if isinstance(item, Estimate) else [item] for item in (left, right)]
        low, high = found.interval()
        corners = [operate(x, y) for x in ends[0] for y in ends[1]]
        assert low - 1e-9 <= min(corners) and max(corners) <= high + 1e-9
        assert found.error <= 2 * (max(corners) - min(corners))


def test_a_product_that_turns_a_complex_bias_still_covers_it():
    found = Estimate(10 + 0j, 0, bias=1 + 1j) * Estimate(1 + 1j, 0)
    assert abs((9 - 1j) * (1 + 1j) - found.value) <= found.error * (1 + 1e-12)


def test_arithmetic_keeps_the_record_and_refuses_a_divisor_that_may_be_zero():
    a, b = (
        Estimate(2.0, 0.1, method="xtrace", solves=3),
        Estimate(0.1, 0.1, converged=False, solves=4),
    )
    total = sum([a, b])
    assert (total.solves, total.converged) == (7, False)
    assert total.error == pytest.approx(a.error + b.error)
    assert (-a).value == -2 and (1j * a).value == 2j and (a / 2).method == "xtrace"
    for divisor in (b, 0):
        with pytest.raises(TraceError, match="may be zero"):
            a / divisor


def test_format_specifications_keep_the_error():
    estimate = Estimate(0.00435668, 1e-6 / 1.959964)
    assert f"{estimate}" == str(estimate)
    assert f"{estimate:.3e}" == "4.357e-03 ± 1.000e-06"
    assert f"{estimate:+8.3f}" == "  +0.004 ± 1e-06"
    assert str(Estimate(1 / 3, 1e-13)).startswith("0.33333333333333 ± 2e-13")
    assert str(Estimate(0.0, 1e-9)).startswith("0 ± 2e-09")


FUNCTIONS = [np.sqrt, np.log, np.log1p, np.log10, np.exp, abs, np.abs, np.square]
FUNCTIONS += [lambda x: x**2, lambda x: x**-1.5, lambda x: 2**x, lambda x: x**x]


@given(
    st.sampled_from(FUNCTIONS),
    st.floats(1e-3, 30),
    st.floats(1e-9, 0.2),
    st.floats(-1, 1, allow_subnormal=False),
    st.sampled_from([3, math.inf]),
)
def test_a_function_s_interval_holds_the_image_of_the_interval(f, value, share, place, dof):
    estimate = Estimate(value, share * min(value, 1), bias=share * value / 10, dof=dof)
    low, high = f(estimate).interval()
    assert f(estimate).value == pytest.approx(f(value), rel=1e-12)
    slack = 1e-13 * abs(f(value))
    assert low - slack <= f(value + place * estimate.error) <= high + slack


@given(
    st.sampled_from(FUNCTIONS[:-1]),
    st.floats(-3, 3, allow_subnormal=False),
    st.floats(0, 7, allow_subnormal=False),
)
def test_functions_of_a_complex_estimate(f, angle, place):
    estimate = Estimate(2 * np.exp(1j * angle).item(), 0.05)
    truth = f(estimate.value + estimate.error * np.exp(1j * place))
    assert abs(truth - f(estimate).value) <= 1.001 * f(estimate).error


def test_functions_near_zero_and_of_the_pde_s_value():
    doubtful = Estimate(0.01, 0.1, converged=False)
    assert np.sqrt(doubtful).interval()[0] <= 0 and not np.sqrt(doubtful).converged
    assert abs(doubtful).interval()[0] <= 0 and (doubtful**2).interval()[0] <= 0
    for function in (np.log, lambda x: x**-1, lambda x: np.sqrt(-x)):
        with pytest.raises(TraceError, match="not finite and real"):
            function(doubtful)
    for_pde = Estimate(4.0, 0.1, mesh_error=0.1, discrete=Estimate(9.0, 0.0))
    assert np.sqrt(for_pde).discrete.value == 3
    assert np.sqrt(for_pde).mesh_error == pytest.approx(0.025, rel=0.02)
    assert np.exp(dataclasses.replace(for_pde, stderr=math.inf)).error == math.inf
