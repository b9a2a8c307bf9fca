"""The limit of a sequence of traces, on sequences whose limit is known in closed form."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fem_trace as ft
from fem_trace.studies.mesh_error.limit import Status, limit_of


def limit(errors, degrees, noise=0.0):
    """Return the `Limit` of the sequence 1 + errors(degree), and the error of its value."""
    values = errors(np.array(degrees, float))
    found = limit_of(degrees, np.diff(values), np.full(len(values) - 1, noise), 1.0)
    return found, abs(values[-1] + found.correction)


@given(
    st.floats(1, 5),
    st.floats(-0.3, 1, allow_subnormal=False),
    st.floats(-3, 3, allow_subnormal=False),
    st.integers(1, 4),
    st.integers(3, 6),
)
def test_the_bound_holds_a_power_law_with_a_shift_and_any_phase(order, shift, phase, first, count):
    found, error = limit(
        lambda n: 0.01 * np.exp(1j * phase) * (n + shift) ** -order, range(first, first + count)
    )
    assert error <= found.error
    # The first two differences of 1 / (n + 1) shrink hardly faster than those of log n.
    looks_logarithmic = (first, count) == (1, 3) and order < 1.2 and shift > 0.7
    assert found.error < np.inf or looks_logarithmic


@given(st.floats(0.005, 0.2), st.sampled_from([1, -1]), st.integers(3, 5))
def test_the_bound_holds_exponential_convergence(rate, sign, count):
    found, error = limit(lambda n: 0.1 * (sign * rate) ** n, range(1, 1 + count))
    assert error <= found.error <= 0.1 * rate


def test_five_regular_levels_remove_most_of_a_slow_tail():
    found, error = limit(lambda n: -0.1 / (n + 0.3), range(3, 8))
    assert error <= found.error < 0.1 / 7.3 / 10


def test_a_difference_that_cancels_by_chance_does_not_narrow_the_bound():
    found, error = limit(lambda n: np.array([-1.2e-3, 1.1e-4, 1.1e-4 - 1e-9]), [2, 3, 4])
    assert error <= found.error


@pytest.mark.parametrize("errors", [np.log, np.sqrt, np.square])
@pytest.mark.parametrize("scale", [1e-5, 0.1])
def test_a_divergent_sequence_has_no_finite_bound(errors, scale):
    found, _ = limit(lambda n: scale * errors(n), range(2, 6))
    assert (found.status, found.error) == (Status.DIVERGES, np.inf)


def test_large_irregular_changes_have_no_finite_bound():
    found, _ = limit(lambda n: np.array([0.5, -0.4, 0.3]), [1, 2, 3])
    assert (found.status, found.error) == (Status.TOO_COARSE, np.inf)


def test_differences_within_their_noise_are_bounded_by_it():
    found, _ = limit(lambda n: 1e-7 * n, [2, 3, 4], noise=1e-6)
    assert found.status == Status.SETTLED and 1e-6 <= found.error < 1e-5


def test_arithmetic_keeps_the_mesh_error_only_if_every_operand_has_one():
    pde, plain = ft.Estimate(2.0, 0.1, mesh_error=0.15), ft.Estimate(1.0, 0.1)
    assert (-3 * pde).mesh_error == pytest.approx(0.45) and (pde - pde).mesh_error == 0.3
    assert "for the PDE" in str(pde / 2 + pde) and (1 / pde).mesh_error > 0.15 / 4
    assert (pde + plain).mesh_error is None and "for this mesh only" in str(pde + plain)
    both = ft.Estimate(2.0, 0.1, mesh_error=0.15, discrete=plain)
    assert (both / 2 + both).discrete.value == 1.5 and (both + plain).discrete is None
    unbounded = ft.Estimate(2.0, np.inf, mesh_error=np.inf)
    assert (unbounded * pde).error == np.inf and (0 * unbounded).error == 0
