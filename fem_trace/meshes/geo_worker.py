"""The program that meshes a .geo script. Its arguments: a job in JSON, a file for errors."""

import json
import sys
from pathlib import Path


def mesh(
    script: str, target: str, dim: int | None, size_factor: float, refine: int, order: int | None
) -> None:
    """Mesh `script` and save the result as `target`."""
    import gmsh

    option, mesher = gmsh.option, gmsh.model.mesh
    gmsh.initialize(readConfigFiles=False)
    option.setNumber("General.Terminal", 0)
    gmsh.logger.start()
    gmsh.open(script)
    for line in gmsh.logger.get():
        if "Unable to open file" in line:  # Gmsh only warns of a missing Include.
            raise FileNotFoundError(line.removeprefix("Warning: "))
    if not gmsh.model.getEntities():
        raise ValueError("the script defines no geometry, so there is no mesh")
    dim = dim or max(gmsh.model.getDimension(), 1)

    def current_order() -> int:
        return max((mesher.getElementProperties(t)[2] for t in mesher.getElementTypes()), default=0)

    order = order or current_order() or int(option.getNumber("Mesh.ElementOrder"))
    # A script's own Mesh command may be followed by others that shape the result.
    if size_factor != 1 or not len(mesher.getElementTypes(dim)):
        option.setNumber("Mesh.ElementOrder", 1 if refine else order)
        if size_factor != 1:
            mesher.clear()
            own_factor = option.getNumber("Mesh.MeshSizeFactor")
            option.setNumber("Mesh.MeshSizeFactor", own_factor * size_factor)
            option.setNumber("Mesh.FlexibleTransfinite", 1)
        mesher.generate(dim)
    for _ in range(refine):
        mesher.refine()
    if current_order() != order:
        mesher.setOrder(order)

    option.setNumber("Mesh.MshFileVersion", 4.1)
    option.setNumber("Mesh.Binary", 1)
    gmsh.write(target)


if __name__ == "__main__":
    try:
        mesh(**json.loads(sys.argv[1]))
    except Exception as error:  # Gmsh raises nothing narrower.
        Path(sys.argv[2]).write_text(str(error), encoding="utf-8", errors="replace")
