import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fem_trace.numerics.rational.kernel import SharedPoles, rational_kernel


@pytest.mark.parametrize("order", range(1, 11))
def test_moment_conditions(order):
    poles, residues = rational_kernel(order)
    assert np.allclose(np.vander(poles, increasing=True).T @ residues, np.eye(order)[0], atol=1e-10)


@given(
    st.floats(-50, 50, allow_subnormal=False),
    st.integers(1, 8),
    st.integers(1, 60),
    st.floats(0.05, 2, allow_subnormal=False),
)
def test_interpolation_error_is_within_its_bound(eigenvalue, order, count, sigma):
    shared = SharedPoles(np.linspace(0, 5, count), sigma, order)
    shared.refine(1e-5)
    exact = (1 / (eigenvalue - shared.poles)) @ shared.residues
    found = shared.weights() @ (1 / (eigenvalue - np.array(shared.nodes)))
    assert (np.abs(found - exact) <= (shared.interpolation_error + 1e-10) / sigma).all()


def test_nodes_do_not_grow_with_the_energies():
    counts = []
    for energies in (200, 5000):
        shared = SharedPoles(np.linspace(0, 10, energies), 0.2, 4)
        shared.refine(1e-5)
        counts.append(len(shared.nodes))
    assert counts[1] <= counts[0] + 10 < 200
