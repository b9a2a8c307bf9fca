import csv
import sys
from contextlib import ExitStack

import numpy as np
import pytest
from matplotlib.figure import Figure

import fem_trace as ft
from fem_trace.cli.main import main
from fem_trace.cli.outputs import Outputs
from tests.physics import kirchhoff
from tests.pictures import assert_series, pixel_points
from tests.truth import LAPLACIAN_SQUARED, ROOT, python
from tests.unwritable import disk_of

DISK = f"intensity {ROOT}/meshes/disk.msh --omega pi --material dielectric=12 --source dielectric"
POWER = f"power {ROOT}/meshes/disk.msh --omega pi --material 1=12+1i --source dielectric"
DOS = f"dos {ROOT}/meshes/lshape.msh --energies -2:10:5 --sigma 2"
SLAB = """SetFactory("OpenCASCADE"); Mesh.MeshSizeMax = 0.125;
edges[] = {-1.75, -0.75, -0.25, 0.25, 0.75, 1.75};
For i In {0:4}
  Rectangle(i + 1) = {0, edges[i], 0, 0.8, edges[i + 1] - edges[i]};
EndFor
Coherence;
left[] = Curve In BoundingBox{-0.1, -2, -1, 0.1, 2, 1};
right[] = Curve In BoundingBox{0.7, -2, -1, 0.9, 2, 1};
Periodic Curve{right[]} = {left[]} Translate{0.8, 0, 0};
Physical Surface("slab") = {3}; Physical Surface("air") = {1, 2, 4, 5};
"""
PROBLEM = """
from firedrake import *
import fem_trace as ft

def mesh(comm):
    return UnitSquareMesh(4, 4, comm=comm)

def build(mesh):
    V = FunctionSpace(mesh, "CG", 2)
    u, v = TrialFunction(V), TestFunction(V)
    G = ft.SolutionOperator(inner(grad(u), grad(v)) * dx, DirichletBC(V, 0, "on_boundary"))
    return G.H @ G
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["fem-trace"])
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "problem.py").write_text(PROBLEM)
    (tmp_path / "broken.py").write_text(PROBLEM.replace('"CG"', "family"))
    (tmp_path / "empty.py").write_text("")
    return tmp_path


@pytest.fixture
def figures(monkeypatch):
    """The figures that the command has saved."""
    saved, save = [], Figure.savefig
    monkeypatch.setattr(Figure, "savefig", lambda f, *a, **k: saved.append(f) or save(f, *a, **k))
    return saved


def table(path):
    with open(path) as file:
        return list(csv.DictReader(file))


def test_intensity_with_every_output(folder, capsys, figures):
    outputs = "--json a.json --csv a.csv --plot a.PNG --vtk a.PVD"
    assert main(f"{DISK} --rtol 1e-3 --seed 0 {outputs}".split()) == 0
    estimate = ft.load("a.json")
    assert estimate.value == pytest.approx(0.31057, rel=3e-3)
    assert str(estimate) in capsys.readouterr().out
    assert float(table("a.csv")[0]["value"]) == estimate.value
    assert (folder / "a.PNG").read_bytes().startswith(b"\x89PNG")
    image = figures[0].axes[0].images[0]
    in_source = np.hypot(*pixel_points(image)) < 0.5
    assert image.get_array()[in_source].mean() == pytest.approx(estimate.value, rel=0.02)
    fields = next((folder / "a").glob("*.vtu")).read_bytes()
    assert b"response_imag" in fields and b"mean_intensity" in fields
    assert b'file="a/a_0.vtu"' in (folder / "a.PVD").read_bytes()


@pytest.mark.slow
def test_power_in_the_plane():
    words = f"{POWER} --polarization in-plane --rtol 1e-4 --seed 0 --json a.json".split()
    assert main([*words, "--plot", "a.png", "--vtk", "a.pvd"]) == 0
    assert ft.load("a.json").value == pytest.approx(0.0880961825, rel=5e-3)
    assert main([*words, "--direction", "1,1", "--through", "-x,+y"]) == 0
    assert ft.load("a.json").value == pytest.approx(0.0880961825 / 4, rel=5e-3)


@pytest.mark.slow
def test_a_material_that_depends_on_omega():
    words = f"power {ROOT}/meshes/disk.msh --omega 2,3 --source 1 --rtol 1e-4 --json a.json".split()
    assert main([*words, "--material", "1=-(-5 + 9/(ω^2 + 2i omega)) + (0.1i omega)^2"]) == 0
    exact = [kirchhoff.disk(w, 5 - 9 / (w**2 + 2j * w) - 0.01 * w**2, False) for w in (2, 3)]
    assert ft.load("a.json").values == pytest.approx(exact, rel=1e-3)


@pytest.mark.slow
def test_dipoles_sheets_cones_and_absorption(folder):
    def run(words):
        assert main(f"{words} --rtol 1e-4 --seed 0 --json a.json".split()) == 0
        return ft.load("a.json").value

    dipoles = f"power {ROOT}/meshes/disk.msh --omega 2 --dipole 0.3,0 --dipole -0.2,0.7"
    assert run(f"{dipoles} --cone +y:pi/4 --plot a.png") == pytest.approx(2 * 2 / 8 / 4, rel=1e-3)
    assert 0 < run(f"{dipoles} --material 1=1+1e-3i --into dielectric") < 1e-3
    circle = (ROOT / "meshes/disk.geo").read_text() + 'Physical Curve("well") = {11:14};\n'
    (folder / "ring.geo").write_text(circle)
    found = run("power ring.geo --omega 2 --sheet well --vtk a.pvd")
    assert found == pytest.approx(np.pi * 2 / 8, rel=1e-3)
    sphere = f"power {ROOT}/meshes/sphere_section.geo --omega 2 --material 1=4+i --source 1"
    assert run(f"{sphere} --axisymmetric --degree 3") == pytest.approx(0.0860859, rel=2e-4)


@pytest.mark.slow
def test_the_spectrum_of_a_grating(folder, figures):
    (folder / "slab.geo").write_text(SLAB)
    words = "power slab.geo --material slab=4+0.3i --source slab --box 0:0.8,-0.75:0.75 --bloch 1.5"
    words += " --omega 4:5:60 --degree 3 --rtol 1e-3 --csv a.csv --plot a.png --json a.json"
    assert main(words.split()) == 0
    rows = table("a.csv")
    assert [float(row["omega"]) for row in rows] == np.linspace(4, 5, 60).tolist()
    assert float(rows[-1]["value"]) == pytest.approx(0.0422508517, rel=2e-3)
    spectrum = ft.load("a.json")
    assert spectrum.factorizations < 60 and (folder / "a.png").exists()
    assert_series(figures[0].axes[0], spectrum.parameters, spectrum.estimates)


@pytest.mark.slow
def test_the_default_box_spans_a_wide_period(folder, capsys):
    wide = SLAB.replace("0.8,", "3,").replace("{0.7,", "{2.9,").replace("0.9,", "3.1,")
    (folder / "slab.geo").write_text(wide.replace("1.75", "1.95"))
    words = "power slab.geo --material slab=4+0.3i --source slab --bloch 1 --omega 3 --degree 3"
    assert main([*words.split(), "--rtol", "1e-5", "--json", "a.json", "--plot", "a.png"]) == 0
    exact = kirchhoff.film(3, 4 + 0.3j, 1 + 2 * np.pi / 3 * np.arange(-3, 4), False).sum()
    assert ft.load("a.json").value == pytest.approx(exact, rel=1e-4)
    assert "warning" not in capsys.readouterr().err


@pytest.mark.slow
def test_gain_and_a_body_in_the_layer_are_told(capsys):
    words = f"{POWER.replace('+1i', '-1i')} --material air=2 --box -0.6:0.6,-1:1 --degree 3"
    assert main([*words.split(), "--products", "20"]) == 0
    gain, body = capsys.readouterr().err.splitlines()
    assert "has gain" in gain and "body lies inside the PML" in body and "enlarge --box" in body


@pytest.mark.parametrize("name", ["a.json", "a.csv", "a.svg", "a.pvd"])
def test_a_full_disk_keeps_the_earlier_output(folder, capsys, name):
    option = {"svg": "plot", "pvd": "vtk"}.get(name[2:], name[2:])
    words = [*DOS.split(), "--energies", "1,2", f"--{option}", name]
    assert main(words) == 0
    before = {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}
    with pytest.MonkeyPatch.context() as patch, ExitStack() as stack:
        report = Outputs.report
        patch.setattr(Outputs, "report", lambda *a: stack.enter_context(disk_of(200)) or report(*a))
        assert main(words) == 2
    assert f"Cannot write {name}: File too large" in capsys.readouterr().err
    assert {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")} == before


def test_an_operator_without_a_map_shows_a_random_draw(folder):
    (folder / "own.py").write_text(PROBLEM.replace("G.H @ G", "ft.Multiplication(2, V)"))
    assert main(["run", "own.py", "--plot", "a.png", "--vtk", "a.pvd"]) == 0
    fields = next((folder / "a").glob("*.vtu")).read_bytes()
    assert b"response_real" in fields and b"diagonal" not in fields


def test_a_problem_file_may_have_options_with_one_dash(folder):
    (folder / "own.py").write_text(PROBLEM + 'seed = PETSc.Options().getInt("seed", 0)')
    assert main(["run", "own.py", "--products", "8", "-seed", "3", "-cells", "4"]) == 0


def test_flags_for_a_mesh_file_warn_where_there_is_none(folder, capsys):
    assert main(["run", "problem.py", "--products", "8", "--periodic"]) == 0
    assert "apply only to --mesh" in capsys.readouterr().err


def test_a_constant_potential_shifts_the_density(figures):
    assert main([*DOS.split(), "--csv", "a.csv", "--plot", "a.svg"]) == 0
    assert main([*DOS.split(), "--csv", "b.csv", "--potential", "-3 * (x < 9)"]) == 0
    plain, shifted = ([float(row["value"]) for row in table(name)] for name in ("a.csv", "b.csv"))
    assert np.allclose(shifted[:-1], plain[1:], atol=1e-8) and plain[-1] > 0.01
    assert figures[0].axes[0].lines[0].get_xydata().T.tolist() == [[-2, 1, 4, 7, 10], plain]


def test_unmet_tolerance_has_its_own_status(capsys):
    assert (
        main(["run", "problem.py", "--rtol", "1e-9", "--products", "20", "--json", "a.json"]) == 3
    )
    assert not ft.load("a.json").converged
    assert capsys.readouterr().err.startswith("fem-trace: warning: The trace did not converge")


@pytest.mark.parametrize("groups", [1, 2])
@pytest.mark.slow
def test_converge_under_mpiexec(folder, groups):
    words = f"converge problem.py --levels 3 --seed 0 --groups {groups} --json a.json --plot a.png"
    result = python("-m", "fem_trace", *words.split(), "-log_view", ranks=2, cwd=folder)
    assert result.returncode == 0, result.stderr
    assert result.stdout.count("Observed order") == 1 and "FemTraceSolve" in result.stdout
    study = ft.load("a.json")
    assert abs(study.extrapolated - LAPLACIAN_SQUARED) < study.error


@pytest.mark.slow
def test_petsc_options_reach_the_solver_and_one_rank_complains(folder):
    options = ["-ksp_type", "gmres", "-pc_type", "none", "-ksp_max_it", "2"]
    result = python("-m", "fem_trace", *DISK.split(), *options, ranks=2, cwd=folder)
    assert result.returncode == 2
    assert result.stderr.count("DIVERGED_MAX_IT") == 1 and "Traceback" not in result.stderr


def test_help_does_not_import_firedrake():
    result = python("-X", "importtime", "-m", "fem_trace", "dos", "--help")
    assert result.returncode == 0 and "--potential" in result.stdout
    assert not {"firedrake", "petsc4py", "mpi4py"} & set(result.stderr.split())


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("", "required"),
        (f"{DISK} --omega fast", "not in the grammar"),
        (f"{DISK} --material glass", "NAME=EPS"),
        (f"{DISK} --material air=sqrt(omega+i)", "positive whole power"),
        (f"{DISK} --dipole 0,0", "one of --source, --sheet and --dipole"),
        (f"{POWER} --cone 0.5", "AXIS:HALF_ANGLE"),
        (f"{POWER} --axisymmetric", "reaches x = -2"),
        (f"{POWER} --axisymmetric --vtk a.pvd", "each angular order"),
        (f"{DISK} --material glass=2", "'dielectric'"),
        (f"{DISK} --box -3:3,-3:3", "give --box in"),
        (f"{POWER} --omega 0:5:20", "--omega must"),
        (f"{POWER} --omega 1:5:0.5", "has no step"),
        (f"{POWER} --through up", "'+y'"),
        (f"{POWER} --bloch 1", "nothing to glue"),
        (f"{POWER} --polarization full", "does not fit"),
        (f"{POWER} --direction 1,0", "needs --polarization"),
        (f"{DISK} --polarization in-plane", "infinite"),
        (f"{DISK} --rtol -1", "--rtol must"),
        (f"{DISK} --groups 2", "must divide"),
        (f"{DOS} --energies 0:1:1000000000", "100000"),
        (f"{DOS} --potential z", "no coordinate z"),
        (f"{DOS} --sigma 0", "--sigma must"),
        ("dos absent.msh --energies 1 --sigma 1", "absent.msh"),
        ("run absent.py", "no file"),
        ("run empty.py", "no function build"),
        ("run broken.py", "broken.py, line 9: NameError"),
        ("converge problem.py --levels 2", "levels"),
        (f"converge problem.py --mesh {ROOT}/meshes/lshape.msh --levels 10", "limit is 20,000,000"),
        ("run problem.py -mesh fine.msh", "Write --mesh"),
        ("run problem.py --method xtrace --products 1", "needs --products"),
        (f"{DOS} --dim 3", "but --dim 3 asks"),
        # Output paths are checked before the problem is even read.
        ("run broken.py --json absent/a.json", "does not exist"),
        ("run broken.py --csv broken.py", "same file"),
        ("run broken.py --plot a.txt", ".png"),
    ],
)
def test_a_mistake_gets_one_line(words, message, capsys):
    assert main(words.split()) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("fem-trace: error: ") and message in line
