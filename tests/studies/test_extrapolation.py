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


def degenerate_trace(alpha, cells):
    """tr of the inverse of −(x^α u′)′ with P1 elements, whose limit is 1/((2 − α)(3 − 2α))."""
    points = (np.arange(cells)[:, None] + 0.5 + np.array([-1, 1]) / np.sqrt(12)) / cells
    slopes = np.diff(np.eye(cells + 1)[:, 1:-1], axis=0)
    stiffness = cells * slopes.T * (points**alpha).mean(axis=1) @ slopes
    mass = (np.eye(cells - 1) - slopes.T @ slopes / 6) / cells
    return np.trace(np.linalg.solve(stiffness, mass))


@pytest.mark.parametrize("alpha", [0.3, 0.5, 0.7, 0.8])
@pytest.mark.parametrize("cells", [(4, 8, 16, 32), (8, 16, 32, 64, 128), (10, 12, 14, 16)])
def test_a_fractional_order_that_stands_still_is_not_trusted(alpha, cells):
    verdict = judge(1 / np.array(cells), [degenerate_trace(alpha, count) for count in cells])
    assert abs(verdict.extrapolated - 1 / ((2 - alpha) * (3 - 2 * alpha))) <= verdict.error


def test_close_levels_do_not_hide_a_drift():
    sizes = 1 / np.array([20, 21, 22, 23])
    verdict = judge(sizes, 3 + sizes + 3 * sizes**2)
    assert abs(verdict.extrapolated - 3) <= verdict.error


def test_a_whole_order_keeps_a_tight_error():
    sizes = HALVING / 8
    verdict = judge(sizes, 3 + sizes**2 - 0.3 * sizes**3)
    assert abs(verdict.extrapolated - 3) <= verdict.error < 0.1 * sizes[-1] ** 2
