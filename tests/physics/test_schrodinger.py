import numpy as np
import pytest
from firedrake import *
from scipy import linalg

import fem_trace as ft
from tests.pictures import assert_series
from tests.truth import *

ENERGIES = [0.5, 1, 4]


def smoothed(eigenvalues, energies, sigma, order):
    """The sum of the kernel over the eigenvalues, with residues from the Vandermonde system."""
    poles = 2 * np.arange(1, order + 1) / (order + 1) - 1 + 1j
    residues = np.linalg.solve(np.vander(poles, increasing=True).T, np.eye(order)[0])
    return (
        np.array(
            [
                (1 / (eigenvalues[:, None] - e - sigma * poles) @ residues).imag.sum()
                for e in energies
            ]
        )
        / np.pi
    )


@pytest.fixture(scope="module")
def line():
    return FunctionSpace(IntervalMesh(200, -150, 150), "CG", 8)


@pytest.mark.parametrize(("order", "rtol"), [(1, 1e-3), (2, 1e-5), (4, 1e-6), (6, 1e-6), (8, 1e-6)])
def test_free_particle(line, order, rtol):
    truth = smoothed((np.pi * np.arange(1, 200_000) / 300) ** 2, ENERGIES, 0.2, order) / 300
    options = {"sigma": 0.2, "order": order, "bcs": walls(line), "seed": 0}
    sampled = ft.density_of_states(line, ENERGIES, method="conthutch++", products=600, **options)
    exact = ft.density_of_states(line, ENERGIES, **options)
    assert (sampled.method, exact.method) == ("conthutch++", "exact")
    assert sampled.values == pytest.approx(truth, rel=rtol)
    assert exact.values == pytest.approx(truth, rel=rtol)


def test_kronig_penney():
    """Barriers of height 5 on the last quarter of each of 60 cells of length 2."""
    V = FunctionSpace(PeriodicIntervalMesh(240, 120), "CG", 6)
    x = SpatialCoordinate(V.mesh())[0]
    potential = conditional(cos(pi * (x - 1.75)) > cos(pi / 4), 5.0, 0.0)
    energies, poles = np.linspace(0, 8, 30), np.array([-1 / 3 + 1j, 1 / 3 + 1j])

    def trace_per_length(z, step=1e-5):
        """tr (L − z)⁻¹ is −d/dz log(cos 60θ − 1), with 2 cos θ the transfer matrix's trace."""
        k, q = np.sqrt(z + step * np.array([-1, 1])), np.sqrt(z - 5 + step * np.array([-1, 1]))
        half = np.cos(1.5 * k) * np.cos(q / 2) - (k / q + q / k) / 2 * np.sin(1.5 * k) * np.sin(
            q / 2
        )
        values = np.cos(60 * np.arccos(half)) - 1
        return -np.log(values[1] / values[0]) / (2 * step) / 120

    residues = poles[::-1] / (poles[::-1] - poles)
    truth = [
        (residues @ [trace_per_length(e + 0.2 * a) for a in poles]).imag / np.pi for e in energies
    ]
    found = ft.density_of_states(V, energies, sigma=0.2, order=2, potential=potential)
    assert found.values == pytest.approx(truth, rel=1e-6, abs=1e-8)


def eigenvalues(V, potential):
    return linalg.eigvalsh(dense(stiffness(V)) + mass(V, potential), mass(V))


@pytest.fixture(scope="module")
def box():
    V = FunctionSpace(SquareMesh(8, 8, 6), "CG", 2)
    potential = SpatialCoordinate(V.mesh())[0] / 4
    return V, potential, eigenvalues(V, potential)


@pytest.mark.parametrize("order", [1, 3, 10])
def test_determinants_meet_the_discrete_trace(box, order):
    (V, potential, values), energies = box, np.linspace(4, 1, 25)
    found = ft.density_of_states(V, energies, sigma=0.5, order=order, potential=potential)
    truth = smoothed(values, energies, 0.5, order) / 36
    assert found.values == pytest.approx(truth, rel=1e-6, abs=1e-7)
    assert (np.abs(found.values - truth) <= 2 * found.stderr + 1e-10).all()


def test_cube():
    V = FunctionSpace(CubeMesh(4, 4, 4, 4), "CG", 2)
    truth = smoothed(eigenvalues(V, Constant(1)), [2.5], 0.5, 4) / 64
    assert ft.density_of_states(V, 2.5, sigma=0.5, potential=1).values == pytest.approx(
        truth, rel=1e-6
    )


def test_cost_does_not_grow_with_the_number_of_energies(box):
    few, many = (
        ft.density_of_states(box[0], np.linspace(1, 3, count), sigma=0.5) for count in (50, 1000)
    )
    assert many.factorizations <= 1.2 * few.factorizations


@pytest.mark.parametrize(
    "options",
    [
        {"method": "hutchinson", "rtol": 0.05},
        {"method": "xtrace", "rtol": 1e-3},
        {"products": 20, "solver_parameters": {"ksp_type": "gmres", "pc_type": "lu"}},
    ],
)
def test_sampled_sweeps(box, options):
    (V, potential, values), energies = box, np.linspace(1.5, 4, 11)
    found = ft.density_of_states(
        V, energies, sigma=1, order=3, potential=potential, seed=0, **options
    )
    assert found.converged and found.method != "exact"
    for estimate, truth in zip(found.estimates, smoothed(values, energies, 1, 3) / 36, strict=True):
        assert_covers(estimate, truth, options.get("rtol", 0.2))


@pytest.mark.complex_only
def test_filter_of_a_complex_hermitian_form():
    V = FunctionSpace(PeriodicIntervalMesh(60, 6), "CG", 2)
    form = stiffness(V) - 1j * inner(TrialFunction(V).dx(0), TestFunction(V)) * dx
    truth = smoothed(linalg.eigvalsh(dense(form), mass(V)), [2], 1, 3)[0]
    F = ft.SpectralFilter(form, 2, 1, order=3)
    assert F.hermitian and not F.positive
    assert_covers(ft.trace(F), truth, 1e-6)
    assert_covers(ft.trace(F, products=60, seed=0), truth, 1e-5)


def test_result_prints_plots_and_saves(box, tmp_path):
    found = ft.density_of_states(box[0], [3, 1, 3], sigma=0.5)
    assert found.values[0] == found.values[2] != found.values[1]
    assert len(str(found).splitlines()) == 5
    assert_series(found.plot(), [3, 1, 3], found.estimates)
    ft.save(found, tmp_path / "dos.json")
    assert ft.load(tmp_path / "dos.json").to_dict() == found.to_dict()


@pytest.mark.parametrize(("cells", "lowest"), [(1, 10.0), (4, -1e9), (4, 1e10)])
def test_a_density_that_is_zero_to_rounding(cells, lowest):
    """One cell has no unknown off its walls. On four, the eigenvalues add less than 1e-16."""
    V, energies = square(cells, 1), lowest + np.linspace(0, 50, 50 if cells > 1 else 1)
    with pytest.warns(ft.TraceWarning) as caught:
        found = ft.density_of_states(V, energies, sigma=2, order=2, bcs=walls(V))
    assert any("give atol=" in str(warning.message) for warning in caught)
    assert (np.abs(found.values) <= 2 * found.stderr).all() and found.stderr.max() < 1e-11


def test_unresolved_energies_warn(box):
    with pytest.warns(ft.TraceWarning, match="cannot resolve energies"):
        ft.density_of_states(box[0], [1, 30], sigma=0.5)


@pytest.mark.parametrize(
    "options",
    [
        {"sigma": 0},
        {"order": 0},
        {"order": 2.5},
        {"energies": [1, np.nan]},
        {"energies": []},
        {"potential": "x"},
    ],
)
def test_bad_input(box, options):
    with pytest.raises(ft.TraceError, match=next(iter(options))):
        ft.density_of_states(box[0], **({"energies": [1], "sigma": 0.5} | options))
