"""Meshing of .geo files."""

import signal
import sys

import gmsh
import numpy as np
import pytest
from firedrake import dx, pi
from firedrake.petsc import PETSc
from pytest import approx

from fem_trace.core.errors import InputError, MissingPackageError
from fem_trace.meshes import read_mesh

DISK = """SetFactory("OpenCASCADE");
Disk(1) = {0, 0, 0, 1};
Physical Surface("cœur") = {1};
Mesh.MeshSizeMax = 0.4;
"""


@pytest.fixture
def script(folder):
    def write(text, name="script.geo", encoding="utf-8"):
        (folder / name).write_bytes(text.encode(encoding))
        return folder / name

    return write


def test_refinement_converges_to_the_circle(script, size):
    path = script(DISK + "Mesh.ElementOrder = 2;\n")
    meshes = [read_mesh(path, refine=i, order=1) for i in range(3)]
    assert [mesh.num_cells() / meshes[0].num_cells() for mesh in meshes] == [1, 4, 16]
    sides = meshes[0].exterior_facets.set.size * 2 ** np.arange(3)
    assert [size(mesh, dx) for mesh in meshes] == approx(sides / 2 * np.sin(2 * pi / sides))
    assert size(read_mesh(path, refine=2), dx) == approx(pi, rel=1e-6)


def test_size_factor_and_order(script, size):
    path = script(DISK + "Mesh.MeshSizeFactor = 0.5;\nMesh 2;\nSetOrder 2;\n")
    coarse, fine = read_mesh(path, order=1), read_mesh(path, size_factor=0.5)
    sides = coarse.exterior_facets.set.size
    assert size(coarse, dx) == approx(sides / 2 * np.sin(2 * pi / sides))
    assert fine.num_cells() / coarse.num_cells() == approx(4, rel=0.2)
    assert size(fine, dx) == approx(pi, rel=1e-6)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "cp1252"])
def test_saved_on_windows(script, size, encoding):
    script(DISK, "part.geo")
    text = 'Include "part.geo";\r\nPhysical Surface("été") = {1};\r\nMesh.ElementOrder = 2;'
    mesh = read_mesh(script(text, "Pièce 1.GEO", encoding))
    assert size(mesh, dx, "été") == size(mesh, dx, "cœur") == approx(pi, rel=1e-4)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (DISK + "Line(;\n", "script.geo', line 5.*syntax"),
        (DISK + "Exit;\n", "Exit"),
        ("", "no mesh"),
        (DISK + 'Include "absent.geo";\n', "absent.geo"),
    ],
    ids=["syntax", "exit", "empty", "include"],
)
def test_faulty_script(script, text, message):
    with pytest.raises(InputError, match=message):
        read_mesh(script(text))


def test_utf_16_is_refused(script):
    with pytest.raises(InputError, match="UTF-16.*UTF-8"):
        read_mesh(script(DISK, encoding="utf-16"))


def test_names_the_missing_package(script, monkeypatch):
    monkeypatch.setitem(sys.modules, "gmsh", None)
    with pytest.raises(MissingPackageError, match="pip install gmsh"):
        read_mesh(script(DISK))


def test_leaves_no_trace(script, folder, capfd):
    path = script(DISK + 'Printf("hello");\n')
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.model.add("mine")
        before = signal.getsignal(signal.SIGINT), PETSc.Options().getAll()
        read_mesh(path, size_factor=2)
        assert (signal.getsignal(signal.SIGINT), PETSc.Options().getAll()) == before
        assert gmsh.model.getCurrent() == "mine"
        assert gmsh.option.getNumber("Mesh.MeshSizeFactor") == 1
    finally:
        gmsh.finalize()
    assert capfd.readouterr() == ("", "")
    assert list(folder.iterdir()) == [path]
