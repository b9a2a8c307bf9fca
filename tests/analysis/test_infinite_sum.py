"""The truncation of an infinite sum of operators, against sums in closed form."""

import numpy as np
import pytest
from firedrake import exp
from hypothesis import given
from hypothesis import strategies as st

import fem_trace as ft
from fem_trace.analysis.infinite_sum import Decay, InfiniteSum, tail_bound
from tests.truth import laplace_inverse, square


@given(st.floats(0.01, 0.99), st.integers(3, 40))
def test_the_tail_of_a_geometric_series_is_bounded(ratio, terms):
    assert tail_bound(ratio ** np.arange(terms)) >= ratio**terms / (1 - ratio)


@given(st.floats(2, 6), st.integers(5, 200))
def test_the_tail_of_a_power_law_is_bounded(power, terms):
    sizes = np.arange(1.0, 100_000) ** -power
    assert tail_bound(sizes[:terms]) >= sizes[terms:].sum()


def test_terms_that_do_not_decay_have_no_bound():
    assert tail_bound(np.array([1, 0.1, 0.1])) == tail_bound(np.array([1, 0.1])) == np.inf


@pytest.mark.parametrize("options", [{"rtol": 1e-3}, {"method": "exact"}, {"products": 300}])
def test_the_interval_holds_the_whole_sum(options):
    G = laplace_inverse(square(4))
    whole = InfiniteSum(lambda n: G * 0.5**n, lambda: Decay(1, 1), None, None)
    exact = 2 * ft.trace(G, method="exact").value
    for F in (whole, 1 * whole):
        found = ft.trace(F, seed=0, **options)
        assert 0 < exact - found.value <= found.error <= 1e-3 * exact


def test_a_second_hump_is_summed_while_the_mesh_resolves_it():
    G = laplace_inverse(square(4))
    terms = 0.5 ** np.arange(60) + 0.01 * np.exp(-((np.arange(60) - 12) ** 2) / 8)
    whole = InfiniteSum(
        lambda n: G * (0.5**n + 0.01 * exp(-((n - 12) ** 2) / 8)), lambda: Decay(1, 30), None, None
    )
    found = ft.trace(whole, rtol=1e-4, seed=0)
    assert abs(found.value - terms.sum() * ft.trace(G, method="exact").value) <= found.error


def test_terms_that_stall_end_the_sum_with_a_warning():
    G = laplace_inverse(square(4))
    whole = InfiniteSum(lambda n: G * (0.1**n + 1e-5 * n), lambda: Decay(1, 1), None, None)
    with pytest.warns(ft.TraceWarning) as caught:
        found = ft.trace(whole, rtol=1e-6, seed=0)
    assert "stopped decaying" in str(caught[0].message) and not found.converged
    assert abs(found.value - ft.trace(G, method="exact").value / 0.9) <= 2 * found.error
