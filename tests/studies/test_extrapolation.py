import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fem_trace.core.estimate import Estimate
from fem_trace.studies.extrapolation import extrapolate

HALVING = 0.5 ** np.arange(4)


def judge(sizes, values, stderr=1e-14):
    return extrapolate(
        sizes, [Estimate(term, stderr) for term in np.diff(values, prepend=0).tolist()]
    )


@given(
    st.floats(0.5, 5, allow_subnormal=False),
    st.lists(st.floats(1.3, 3, allow_subnormal=False), min_size=2, max_size=4),
    st.sampled_from([1, -1, 1j]),
)
def test_a_pure_power_is_recovered(order, ratios, constant):
    sizes = 1 / np.cumprod([1, *ratios])
    verdict = judge(sizes, 3 + constant * sizes**order)
    assert verdict.order == pytest.approx(order, rel=1e-5)
    assert verdict.extrapolated == pytest.approx(3, rel=1e-8)


@given(
    st.floats(1, 4, allow_subnormal=False),
    st.floats(-0.3, 2, allow_subnormal=False),
    st.integers(3, 5),
)
def test_the_error_covers_a_second_power(order, second, levels):
    sizes = 0.5 ** np.arange(1, levels + 1)
    verdict = judge(sizes, 3 + sizes**order + second * sizes ** (order + 1))
    assert verdict.status == "converges"
    assert abs(verdict.extrapolated - 3) <= verdict.error


@pytest.mark.parametrize(
    ("values", "stderr", "status"),
    [
        (-np.log(HALVING), 1e-3, "diverges"),
        (1 / HALVING, 1e-3, "diverges"),
        (HALVING**2, 0.02, "lost in noise"),
        (np.ones(4), 0, "lost in noise"),
        ([1, 2, 1.5, 1.6], 1e-6, "not asymptotic"),
        ([1, 2, 2.9, 2.91], 1e-6, "not asymptotic"),
        ([1, 1.1, 1.11, 2], 1e-6, "not asymptotic"),
    ],
)
def test_no_order_is_quoted_without_grounds(values, stderr, status):
    assert judge(HALVING, values, stderr) == (status, None, None, None, None)
