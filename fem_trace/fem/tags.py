"""Refusing tags that a mesh lacks, which Firedrake would treat as an empty region."""

from typing import Any

import ufl

from fem_trace.core.errors import InputError
from fem_trace.fem.meshes import cell_tags


def _require_facets(mesh: Any, tags: Any, user: str) -> None:
    wanted = [tag for tag in _flat(tags) if not isinstance(tag, str)]
    if not wanted:
        return
    plex, mine = mesh.topology_dm, []
    if plex.hasLabel("Face Sets"):
        mine = plex.getLabelIdIS("Face Sets").indices.tolist()
    known = sorted(set().union(*mesh.comm.allgather(mine)))
    for tag in wanted:
        if tag not in known:
            raise InputError(
                f"{user} names the facet tag {tag}, which the mesh lacks. "
                f"Its facet tags are {known or 'none'}."
            )


def _flat(tags: Any) -> list[Any]:
    if isinstance(tags, list | tuple):
        return [tag for item in tags for tag in _flat(item)]
    return [tags]


def check_boundary_tags(bc: Any) -> None:
    _require_facets(bc.function_space().mesh(), bc.sub_domain, "A boundary condition")


def check_measure_tags(mesh: Any, form: ufl.Form) -> None:
    for integral in form.integrals():
        tags = [tag for tag in _flat(integral.subdomain_id()) if not isinstance(tag, str)]
        if integral.integral_type() != "cell":
            _require_facets(mesh, tags, "The form")
        elif tags:
            cell_tags(mesh, tags)
