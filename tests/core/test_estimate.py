import dataclasses
import json

import pytest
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
    assert (
        str(estimate) == "0.0043567 ± 2e-06 (95 %, xtrace, 30 products, 45 solves, NOT CONVERGED)"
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
