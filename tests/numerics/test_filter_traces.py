"""The traces of a filter from determinants, against sums over known eigenvalues."""

import numpy as np
import pytest

from fem_trace.core.protocols import Monitor
from fem_trace.numerics.logdet.filter_traces import filter_traces, reference_sizes
from fem_trace.numerics.rational.kernel import rational_kernel

SIGMA = 0.2


class DiagonalDeterminant:
    """The determinant of a diagonal matrix that has each eigenvalue `copies` times."""

    def __init__(self, eigenvalues, has_phase, copies=1):
        self.eigenvalues, self.has_phase, self.copies = eigenvalues, has_phase, copies
        self.count = 0

    def __call__(self, z, scale=1.0):
        return self.absolute_logarithm(z, scale).real

    def absolute_logarithm(self, z, scale=1.0):
        self.count += 1
        total = self.copies * np.log((scale * self.eigenvalues - scale * z) / scale).sum()
        return complex(total.real, total.imag % np.pi if self.has_phase else 0)


def checked_traces(determinant, energies, order, rtol):
    """Check the bounds against the truth, and return them over the tolerance."""
    eigenvalues, copies = determinant.eigenvalues, determinant.copies
    values, errors = filter_traces(
        energies,
        SIGMA,
        order,
        determinant,
        copies * len(eigenvalues),
        lambda v: rtol * v,
        Monitor(),
    )
    poles, residues = rational_kernel(order)
    resolvents = [(1 / (eigenvalues[:, None] - e - SIGMA * poles)).sum(0) for e in energies]
    truth = copies * (np.array(resolvents) @ residues).imag / np.pi
    assert (np.abs(values - truth) <= errors).all()
    assert (np.abs(values - truth) <= rtol * reference_sizes(truth)).all()
    assert errors.max() <= rtol * truth.max()
    return errors / (rtol * reference_sizes(truth))


@pytest.mark.parametrize("order", [1, 4, 10])
@pytest.mark.parametrize("rtol", [1e-3, 1e-6])
@pytest.mark.parametrize("count, has_phase", [(2, True), (40, True), (40, False)])
def test_errors_are_within_their_bounds(order, rtol, count, has_phase):
    determinant = DiagonalDeterminant((np.arange(1, 400) * np.pi / 60) ** 2, has_phase)
    checked_traces(determinant, np.linspace(0.5, 4, count), order, rtol)


def spectrum(kind, rng):
    """Return eigenvalues for energies between 0 and 4, and how many copies there are of each."""
    if kind == "clusters":
        return rng.uniform(-1, 6, 5).repeat(40) + 1e-3 * rng.standard_normal(200), 50
    if kind == "gap":
        return np.concatenate([rng.uniform(-3, 1, 300), rng.uniform(3, 50, 300)]), 1
    if kind == "wall":  # Nearly all eigenvalues lie just outside the energies.
        return np.concatenate([rng.uniform(0, 4, 20), rng.uniform(4.8, 5, 3000)]), 1
    if kind == "even":  # The modulus of the determinant hardly varies, and its phase races.
        return np.arange(-20, 20, 0.02) + rng.uniform(), 1000
    return rng.uniform(0, 4, 1), 1


@pytest.mark.parametrize("kind", ["clusters", "gap", "wall", "even", "single"])
@pytest.mark.parametrize("has_phase", [True, False])
def test_the_bound_holds_for_any_spectrum(kind, has_phase):
    rng = np.random.default_rng(0)
    eigenvalues, copies = spectrum(kind, rng)
    determinant = DiagonalDeterminant(eigenvalues, has_phase, copies)
    assert checked_traces(determinant, np.sort(rng.uniform(0, 4, 60)), 4, 1e-3).max() <= 1.01


@pytest.mark.parametrize("has_phase, most", [(True, 125), (False, 240)])
def test_close_energies_take_one_determinant_at_each_node(has_phase, most):
    squares = (np.arange(1, 100) * np.pi / 40) ** 2
    determinant = DiagonalDeterminant((squares[:, None] + squares).ravel(), has_phase)
    checked_traces(determinant, np.linspace(0.05, 10, 200), 4, 1e-3)
    assert determinant.count <= most
