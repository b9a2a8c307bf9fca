import numpy as np
import pytest
from firedrake import *
from scipy import integrate, special

import fem_trace as ft
from tests.truth import *

# From the series of cylinder functions, for the radius 0.5 and the permittivity 12.
EXACT = {
    ("wave", 0.5): 0.087639,
    ("wave", 1): 0.31057,
    ("screened", 0.5): 0.0071208,
    ("screened", 1): 0.0068689,
}


@pytest.fixture(scope="module")
def disk():
    return ft.read_mesh(ROOT / "meshes/disk.msh")


def intensity(V, omega=np.pi, **options):
    options = {"permittivity": {"dielectric": 12}, "source": "dielectric", "seed": 0} | options
    return ft.mean_field_intensity(V, omega, **options)


@pytest.fixture(scope="module")
def fine():
    return FunctionSpace(ft.read_mesh(ROOT / "meshes/disk.geo", size_factor=0.5), "CG", 3)


@pytest.mark.parametrize(("equation", "multiple"), EXACT)
def test_disk(fine, equation, multiple):
    found = intensity(fine, multiple * np.pi, equation=equation, rtol=6e-4)
    assert found.value == pytest.approx(EXACT[equation, multiple], rel=2e-3)


def test_resonance_with_curved_cells(disk):
    found = intensity(FunctionSpace(disk, "CG", 3), 2 * np.pi, rtol=1e-3)
    assert found.value == pytest.approx(11.104, rel=5e-3)


@pytest.mark.slow
def test_conthutchpp_beats_hutchinson_and_its_error_levels_off():
    """The calibration tests show that `stderr` is the RMS error."""
    errors = []
    for size in (2, 1, 0.5):
        V = FunctionSpace(ft.read_mesh(ROOT / "meshes/disk.geo", size_factor=size), "CG", 2)
        errors.append(intensity(V, equation="screened", products=300, method="conthutch++").stderr)
        if size == 1:
            plain = intensity(V, equation="screened", products=300, method="hutchinson")
            assert errors[-1] < plain.stderr / 10
    assert errors[2] < 1.2 * errors[1]


@pytest.mark.slow
def test_lossy_disk_seen_from_outside(disk):
    """Each angular mode of the Green's function is a product of a source and a target factor."""
    omega, permittivity, V = np.pi, 12 + 2j, FunctionSpace(disk, "CG", 3)
    k, total = omega * np.sqrt(permittivity), 0

    def weight(r):
        return ((r - 0.55) * (0.95 - r)) ** 2

    for m in range(-25, 26):
        wronskian = k * special.jvp(m, k / 2) * special.hankel1(m, omega / 2)
        wronskian -= omega * special.jv(m, k / 2) * special.h1vp(m, omega / 2)
        inside = integrate.quad(lambda r, m=m: abs(special.jv(m, k * r)) ** 2 * r, 0, 0.5)[0]
        outside = integrate.quad(
            lambda r, m=m: abs(special.hankel1(m, omega * r)) ** 2 * weight(r) * r, 0.55, 0.95
        )[0]
        total += inside * outside / abs(wronskian / 2) ** 2
    truth = omega**2 * total / integrate.quad(lambda r: 2 * np.pi * r * weight(r), 0.55, 0.95)[0]
    r = sqrt(real(dot(SpatialCoordinate(disk), SpatialCoordinate(disk))))
    ring = conditional(abs(r - 0.75) < 0.2, weight(r), 0)
    found = intensity(V, permittivity={1: permittivity, "air": 1}, target=ring, rtol=1e-4)
    assert found.value == pytest.approx(truth, rel=1e-3)


def slab(unit=1.0, **options):
    V = FunctionSpace(IntervalMesh(80, -2 * unit, 2 * unit), "CG", 3)
    inside = conditional(abs(SpatialCoordinate(V.mesh())[0]) < real(Constant(unit / 2)), 1.0, 0.0)
    pml = ft.PML(box=[(-unit, unit)])
    options = {"permittivity": 1, "source": inside, "pml": pml, "rtol": 1e-7} | options
    return intensity(V, np.pi / unit, **options).value / unit


def test_free_space_in_1d_and_in_metres():
    # |G|² = 1 / (4ω²) everywhere.
    assert slab() == pytest.approx(1 / 4, rel=1e-5)
    assert slab(1e-7) == pytest.approx(slab(), rel=1e-6)
    assert slab(permittivity=(2, 0.5)) == pytest.approx(slab(permittivity=2 + 0.5j), rel=1e-9)


def test_smoothed_indicator_is_a_gaussian_convolution():
    mesh = IntervalMesh(200, -1, 1)
    x = SpatialCoordinate(mesh)[0]
    marker = Function(FunctionSpace(mesh, "DG", 0)).interpolate(conditional(abs(x) < 0.5, 1, 0))
    mesh = RelabeledMesh(mesh, [marker], [7])
    V = FunctionSpace(mesh, "CG", 3)
    found = Function(V).interpolate(ft.smoothed_indicator(V, 7, 0.05)).dat.data_ro
    x = Function(V).interpolate(SpatialCoordinate(mesh)[0]).dat.data_ro.real
    assert np.allclose(
        found, special.ndtr((x + 0.5) / 0.05) - special.ndtr((x - 0.5) / 0.05), 0, 1e-5
    )
    with pytest.warns(ft.TraceWarning, match="cannot resolve"):
        ft.smoothed_indicator(V, 7, 1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"source": 9}, "dielectric"),
        ({"permittivity": {"glass": 2}}, "dielectric"),
        ({"permittivity": {1: 2, "dielectric": 3}}, "two permittivities"),
        ({"permittivity": {1: np.nan}}, "finite"),
        ({"source": "pml"}, "source lies inside the PML"),
        ({"target": Constant(1)}, "target lies inside the PML"),
        ({"target": 0.0}, "positive integral"),
        ({"pml": ft.PML(box=[(-2, 2), (-2, 2)])}, "no PML cells"),
        ({"pml": ft.PML(box=[(-1, 1)])}, "1 coordinates"),
        ({"omega": 0}, "omega"),
        ({"equation": "maxwell"}, "'wave' or 'screened'"),
        ({"tol": 1e-3}, "no option 'tol'"),
    ],
)
def test_bad_input(disk, options, message):
    with pytest.raises(ft.TraceError, match=message):
        intensity(FunctionSpace(disk, "CG", 2), **options)
