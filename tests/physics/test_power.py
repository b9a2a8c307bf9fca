"""The emitted power, against Kirchhoff's law and the fields of dipoles."""

import runpy
import sys
from functools import cache

import numpy as np
import pytest
from firedrake import *
from hypothesis import given
from hypothesis import strategies as st

import fem_trace as ft
from fem_trace.physics.waves.bloch import lattice
from fem_trace.physics.waves.checked_operator import CheckedHelmholtzOperator
from fem_trace.spaces.scalar_type import COMPLEX, Pair
from tests.physics import kirchhoff
from tests.physics.test_pml import LINE, line, tagged
from tests.truth import *

FAMILIES = pytest.mark.parametrize("family", ["CG", "N1curl"])
PERIOD = ft.PML([(0, 0.8), (1, 3)])
ORDERS = 2 * np.pi / 0.8 * np.arange(-3, 4)
SIDES = ["+x", "+y", "-x", "-y"]


def marked(mesh, *conditions):
    cells = FunctionSpace(mesh, "DG", 0)
    markers = [Function(cells).interpolate(conditional(c, 1, 0)) for c in conditions]
    return RelabeledMesh(mesh, markers, list(range(1, len(markers) + 1)))


@cache
def disk(family):
    return FunctionSpace(ft.read_mesh(ROOT / "meshes/disk.msh"), family, 3)


def stack(family, comm=COMM_WORLD):
    """A film with the tag 1, on a substrate with the tag 2."""
    options = {"distribution_parameters": {"partitioner_type": "simple"}, "comm": comm}
    mesh = PeriodicRectangleMesh(8, 48, 0.8, 4, direction="x", **options)
    y = SpatialCoordinate(mesh)[1]
    return FunctionSpace(marked(mesh, abs(y - 2) < 0.25, y < 1.75), family, 3)


@cache
def vacuum(family, degree=3):
    """The source is the square [0.25, 0.5] × [0, 0.25], and the tag 2 lies apart from it."""
    mesh = RectangleMesh(16, 16, 2, 2, -2, -2)
    x, y = SpatialCoordinate(mesh)
    squares = [max_value(abs(x - a), abs(y - 0.125)) < 0.125 for a in (0.375, -0.625)]
    return FunctionSpace(marked(mesh, *squares), family, degree)


def power(V, omega=2, **options):
    options = {"permittivity": 1, "source": 1, "rtol": 1e-6, "seed": 0} | options
    found = ft.emitted_power(V, omega, **options)
    assert isinstance(found.value, float)
    return found.value


@pytest.mark.parametrize(
    ("family", "exact"),
    [("CG", 0.108595759), pytest.param("N1curl", 0.0880961825, marks=pytest.mark.slow)],
)
def test_disk_within_30_products(family, exact):
    assert kirchhoff.disk(np.pi, 12 + 1j, family != "CG") == pytest.approx(exact, rel=1e-8)
    F = ft.power_operator(disk(family), np.pi, permittivity={1: 12 + 1j}, source="dielectric")
    assert F.hermitian and not F.positive
    for options in ({"products": 30}, {"rtol": 1e-6}):
        found = ft.trace(F, seed=0, **options)
        assert found.products <= 30 and found.error < 1e-6 * exact
        assert found.value == pytest.approx(exact, rel=1e-6)


@pytest.mark.slow
def test_a_small_drude_disk_follows_its_frequency():
    """Its near field outweighs what it radiates 10,000 times, and must not be absorbed."""
    omega = Constant(1)
    drude = (1 - 9 / (omega**2 + 4), 18 / (omega * (omega**2 + 4)))
    F = ft.power_operator(disk("N1curl"), omega, permittivity={1: drude}, source=1)
    for value, error in ((1, 1e-5), (0.02, 5e-3)):
        omega.assign(value)
        exact = kirchhoff.disk(value, 1 - 9 / (value**2 + 2j * value), True)
        assert ft.trace(F, products=20, seed=0).value == pytest.approx(exact, rel=error)


@pytest.mark.slow
def test_a_near_field_that_the_layer_absorbs_warns():
    with pytest.warns(ft.TraceWarning, match="PML reflects"):
        power(vacuum("N1curl"), 0.003, rtol=1e-2)


@FAMILIES
@pytest.mark.slow
def test_slab_at_each_bloch_number(family):
    k = Constant(0)
    F = ft.power_operator(
        stack(family), 5, permittivity={1: 4 + 0.3j}, source=1, pml=PERIOD, bloch=(k, 0)
    )
    for value in (0, 1.5, 2.12, 3.6):  # A guided mode resonates at 2.12.
        k.assign(value)
        exact = kirchhoff.film(5, 4 + 0.3j, value + ORDERS, family != "CG").sum()
        assert F.hermitian
        assert ft.trace(F, rtol=1e-6, seed=0).value == pytest.approx(exact, rel=1e-4)


@pytest.mark.parametrize("k", [2.8, 2.9])
@pytest.mark.slow
def test_a_grazing_order_that_the_bloch_number_makes(k):
    found = power(stack("CG"), 5, permittivity={1: 4 + 0.3j}, pml=PERIOD, bloch=k)
    assert found == pytest.approx(kirchhoff.film(5, 4 + 0.3j, k + ORDERS, False).sum(), rel=2e-3)


@FAMILIES
@pytest.mark.slow
def test_an_order_right_at_grazing_warns(family):
    with pytest.warns(ft.TraceWarning, match="hardly decays"):
        found = power(stack(family), 3, permittivity={1: 4 + 0.3j}, pml=PERIOD, bloch=3, atol=1e-4)
    assert abs(found) < 0.1 * kirchhoff.film(3, 4 + 0.3j, [2.9], family != "CG").sum()


@pytest.mark.parallel([1, 2, 3])
@FAMILIES
def test_film_on_a_substrate(family):
    """At the second Bloch number, no wave can leave upwards."""
    V, problem = stack(family), {"permittivity": {1: 4 + 0.3j, 2: 2.25}, "pml": PERIOD}
    for k in (1.0, 3.6):
        found = [power(V, 3, **problem, bloch=k, through=s, atol=1e-9) for s in ("+y", "-y")]
        exact = kirchhoff.film(3, 4 + 0.3j, k + ORDERS, family != "CG", 2.25)
        assert found == pytest.approx(exact, abs=1e-4 * exact.sum())


def test_a_guided_mode_beyond_the_light_line_emits_nothing():
    """The tail of this nearly lossless mode reaches the PML, which would absorb much of it."""
    assert power(stack("CG"), 3, permittivity={1: 8 + 1e-6j}, pml=PERIOD, bloch=3.88165) == 0


@pytest.mark.parallel(2)
def test_groups_share_the_probes():
    ensemble = Ensemble(COMM_WORLD, 1)
    problem = {"permittivity": {1: 4 + 0.3j}, "pml": PERIOD, "bloch": 1.5, "method": "xtrace"}
    found = power(stack("CG", ensemble.comm), 5, **problem, ensemble=ensemble)
    assert found == pytest.approx(0.0422508517, rel=1e-4)


@pytest.mark.slow
def test_a_gyrotropic_film_is_not_reciprocal():
    V, tensor = stack("N1curl"), np.array([[4 + 0.3j, 2j, 0], [-2j, 4 + 0.3j, 0], [0, 0, 7]])
    exact = kirchhoff.film(5, 4 + 0.3j, 3.6 + ORDERS, True, gyration=2.0)
    assert abs(exact[0] / exact[1] - 1) > 0.01
    found = power(V, 5, permittivity={1: tensor}, pml=PERIOD, bloch=[3.6], through="+y")
    assert found == pytest.approx(exact[0], rel=2e-4)


def test_a_lossy_medium_that_runs_into_the_layer():
    """The flux at the face of the box counts, of which the medium absorbs some beyond it."""
    k = np.pi * np.sqrt(2 + 0.5j)
    exact = np.pi * k.real / (8 * abs(k) ** 2) * np.exp(-2 * k.imag) * np.sinh(k.imag) / k.imag
    V = FunctionSpace(line(80), "CG", 3)
    found = power(V, np.pi, permittivity=2 + 0.5j, pml=LINE, through="-x")
    assert found == pytest.approx(exact, rel=1e-6)


@pytest.mark.parametrize(("family", "along_x"), [("CG", False), ("N1curl", True)])
@pytest.mark.slow
def test_sides_take_the_flux_through_their_faces(family, along_x):
    """A dipole's mean flux is radial at every distance, and goes as sin²θ about its axis."""
    points, weights = np.polynomial.legendre.leggauss(8)
    sources = np.add.outer(0.375 + points / 8, 1j * (0.125 + points / 8))
    angles = np.array([np.angle(c - sources) for c in (1 - 1j, 1 + 1j, -1 + 1j, -1 - 1j, 1 - 1j)])
    angles = np.unwrap(angles, axis=0)
    swept = (angles - np.sin(2 * angles) / 2) / 2 if along_x else angles
    exact = np.diff(swept @ weights @ weights) / (8 * np.pi) * (2 / 8) / 16
    problem = {"V": vacuum(family), "source": {1: (1, 0) if along_x else 1}}
    found = [power(**problem, through=side) for side in SIDES[:2]]
    found.append(power(**problem, through=SIDES[2:]))
    assert found == pytest.approx([*exact[:2], exact[2:].sum()], abs=1e-3 * exact.sum())
    assert sum(found) == pytest.approx(power(**problem), rel=3e-6)


@pytest.mark.slow
def test_currents_along_an_axis_of_a_crystal():
    """Scaling the coordinates makes the medium a vacuum."""
    V = vacuum("N1curl")
    x, y = SpatialCoordinate(V.mesh())
    inside = conditional(max_value(abs(x - 0.375), abs(y - 0.125)) < 0.125, 1, 0)
    d, crystal = Constant((0.6, 0.8)), Constant([[2, 0], [0, 1]])
    exact = (0.36 / np.sqrt(2) + 0.64 * np.sqrt(2)) * (2 / 16) / 16
    for source in (inside * d, inside * outer(d, d), {1: [0.6, 0.8, 5], 2: 0}):
        assert power(V, permittivity=crystal, source=source) == pytest.approx(exact, rel=1e-3)


def test_intensity_apart_from_a_vector_source():
    """The Green's tensor has Σ |G_ij|² = (|H₀|² + |H₂|²) / 32."""
    from scipy.special import hankel1

    points, weights = np.polynomial.legendre.leggauss(6)
    square, weights = np.add.outer(points, 1j * points).ravel() / 8, np.outer(weights, weights) / 4
    r = 2 * abs(np.subtract.outer(square + 1, square))
    kernel = (abs(hankel1(0, r)) ** 2 + abs(hankel1(2, r)) ** 2) / 32
    exact = 4 * weights.ravel() @ kernel @ weights.ravel() / 16
    V, problem = vacuum("N1curl"), {"permittivity": 1, "source": 1, "rtol": 1e-5, "seed": 0}
    found = ft.mean_field_intensity(V, 2, **problem, target=2)
    assert found.value == pytest.approx(exact, rel=2e-3)
    for target in (None, 1, [1, 2]):
        with pytest.raises(ft.TraceError, match="infinite"):
            ft.mean_field_intensity(V, 2, **problem, target=target)
    with pytest.warns(ft.TraceWarning, match="touches the source"):
        F = ft.intensity_operator(disk("N1curl"), 2, permittivity=1, source=1, target="air")
        assert F.hermitian


@pytest.mark.slow
def test_a_slab_in_3d():
    """With both polarizations, and a Bloch vector along neither period. The layers meet."""
    mesh = PeriodicBoxMesh(3, 3, 24, 0.3, 0.3, 3)
    inside = conditional(abs(SpatialCoordinate(mesh)[2] - 1.5) < 0.25, 1, 0)
    V, pml = FunctionSpace(mesh, "N1curl", 2), ft.PML([(0, 0.3), (0, 0.3), (1, 2)], 20)
    problem = {"permittivity": (1 + 3 * inside, 0.3 * inside), "source": inside, "pml": pml}
    exact = sum(kirchhoff.film(3, 4 + 0.3j, [1.5], vector)[0] for vector in (False, True))
    found = power(V, 3, **problem, bloch=(0.9, 1.2, 0), through="+z", rtol=None, products=10)
    assert found == pytest.approx(exact, rel=3e-3)


def test_the_lattice_of_a_sheared_mesh():
    mesh = PeriodicUnitSquareMesh(3, 3)
    mesh.coordinates.dat.data[:] = mesh.coordinates.dat.data_ro @ [[1, 0], [0.25, 2]]
    assert abs(lattice(mesh)) == pytest.approx(np.array([[1, 0], [0.25, 2]]))


@pytest.mark.complex_only
def test_the_field_of_a_bloch_wave():
    """A plane wave of current has the field iωb / (k² − ω²ε)."""
    V = FunctionSpace(PeriodicUnitSquareMesh(3, 3), "CG", 2)
    A = ft.field_operator(V, 2, permittivity=1, pml=None, bloch=Constant((1, 2)))
    one = Function(V).assign(1)
    assert np.allclose(A(one).dat.data_ro, 2j)


@pytest.mark.slow
def test_demos(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["demo", "--small"])
    means = runpy.run_path(str(ROOT / "demos/brillouin_zone.py"))["means"]
    numbers = 3 * (np.arange(4000) + 0.5) / 4000
    exact = kirchhoff.film(3, 8 + 0.3j, numbers, False).sum() / 4000 * 3 * 0.8 / np.pi
    assert abs(means["flat film"].value - exact) < means["flat film"].error + 1e-5 * exact
    found = runpy.run_path(str(ROOT / "demos/led.py"))["efficiencies"]
    assert 0 < 1.5 * found["flat"][-1].value < found["textured"][-1].value < 1
    assert len(list(tmp_path.glob("output/*.png"))) == 2


def test_a_form_of_your_own_with_the_stretch():
    V, omega = FunctionSpace(line(40), "CG", 3), Constant(np.pi)
    u, v, (s,) = TrialFunction(V), TestFunction(V), LINE.stretch(V.mesh(), omega)
    s = Pair(s) if COMPLEX else Pair(*s)
    a = Pair(1) / s * inner(u.dx(0), v.dx(0)) - s * (omega**2 * inner(u, v))
    G = ft.SolutionOperator(
        tuple(part * dx(degree=6) for part in a.parts) + (0,) * COMPLEX, walls(V)
    )
    inside = ft.Multiplication(1, V, cells=1)
    # In a vacuum, G(x, x) = i / 2ω.
    assert ft.trace(G @ inside, method="exact").value.imag == pytest.approx(0.5 / np.pi, rel=1e-4)


def test_nearby_frequencies_share_one_measurement(monkeypatch):
    calls, measure = [], CheckedHelmholtzOperator._power_change
    monkeypatch.setattr(
        CheckedHelmholtzOperator, "_power_change", lambda *given: calls.append(1) or measure(*given)
    )
    V, omega = vacuum("CG"), Constant(2)
    below = conditional(SpatialCoordinate(V.mesh())[1] < 0, 2, 1)
    F = ft.power_operator(V, omega, permittivity=below, source=1)
    chosen = set()
    for value in np.linspace(2, 2.15, 8):
        omega.assign(value)
        chosen.add(F._choose(None))
    assert len(chosen) == 1 and len(calls) == 2


@given(*[st.builds(complex, st.integers(1, 9), st.integers(-9, 9))] * 2)
def test_pairs_are_complex_numbers(a, b):
    p, q = (Pair(as_ufl(z.real), as_ufl(z.imag)) for z in (a, b))
    found = ((p - q) * p.conjugate() / q).native()
    value = complex(found.real) + 1j * complex(found.imag)
    assert value == pytest.approx((a - b) * a.conjugate() / b, abs=1e-9)


def in_3d(family):
    return FunctionSpace(tagged(UnitCubeMesh(1, 1, 1), lambda x: x[:, 0] < 0.5), family, 1)


@pytest.mark.parametrize(
    ("space", "options", "message"),
    [
        (lambda: vacuum("RT"), {}, "fits no polarization"),
        (lambda: vacuum("DG"), {}, "fits no polarization"),
        (lambda: VectorFunctionSpace(vacuum("CG").mesh(), "CG", 1), {}, "fits no polarization"),
        (lambda: vacuum("CG") * vacuum("CG"), {}, "fits no polarization"),
        (lambda: in_3d("CG"), {}, "fits no polarization"),
        (lambda: vacuum("CG"), {"bloch": (0, 0)}, "needs a periodic mesh"),
        (lambda: vacuum("CG"), {"pml": None}, "closed cavity"),
        (lambda: vacuum("CG"), {"through": "up"}, "names no side"),
        (lambda: vacuum("CG"), {"through": []}, "names no side"),
        (lambda: vacuum("CG"), {"through": "+z"}, "has no PML"),
        (lambda: vacuum("CG"), {"source": {1: (1, 0)}}, "Nédélec"),
        (lambda: vacuum("CG"), {"permittivity": Identity(2)}, "3 × 3"),
        (lambda: vacuum("CG"), {"permittivity": np.ones((3, 3))}, "couples"),
        (lambda: vacuum("N1curl"), {"permittivity": as_vector([1, 2])}, "2 × 2 or 3 × 3"),
        (lambda: vacuum("N1curl"), {"source": as_vector([1, 0])}, "inside the PML"),
        (lambda: stack("CG"), {"pml": PERIOD, "through": ["+y", "-x"]}, "'-x' has no PML"),
        (lambda: stack("CG"), {"pml": PERIOD, "bloch": (1, 1)}, "along y.*not periodic"),
        (lambda: stack("CG"), {"pml": PERIOD, "bloch": (1, 0, 0)}, "3 components"),
        (lambda: stack("CG"), {"pml": PERIOD, "bloch": 1j}, "must be real"),
    ],
)
def test_bad_input(space, options, message):
    with pytest.raises(ft.TraceError, match=message):
        power(space(), **options)
