#!/usr/bin/env python3
"""Make each meshes/*.msh again from the .geo file of the same name."""

from pathlib import Path

import gmsh

MESHES = Path(__file__).resolve().parent.parent / "meshes"


def make(source: Path) -> None:
    """Mesh one script and save it as text in format 4.1, unless a cell is tangled."""
    gmsh.initialize(readConfigFiles=False)
    try:
        gmsh.option.setNumber("General.Verbosity", 2)
        gmsh.open(str(source))
        gmsh.model.mesh.generate(2)
        _, (cells,), _ = gmsh.model.mesh.getElements(2)
        if gmsh.model.mesh.getElementQualities(cells, "minSJ").min() <= 0:
            raise SystemExit(f"{source} gives tangled cells.")
        target = source.with_suffix(".msh")
        gmsh.option.setNumber("Mesh.MshFileVersion", 4.1)
        gmsh.option.setNumber("Mesh.SaveWithoutOrphans", 1)
        gmsh.write(str(target))
        print(f"{target.name}: {len(cells)} cells, {target.stat().st_size / 1000:.0f} kB")
    finally:
        gmsh.finalize()


if __name__ == "__main__":
    for script in sorted(MESHES.glob("*.geo")):
        make(script)
