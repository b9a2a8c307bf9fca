"""Find a filter or a function of a form that looks at energies beyond those that a level resolves.

Every level then gives nearly zero, and their differences show no error. The highest energy that a
space resolves is called its reach here.
"""

from __future__ import annotations

import numpy as np

from fem_trace.core.quasimatrix import Array
from fem_trace.operators.base import Operator, outline_of
from fem_trace.plans.solve_links import Approximant, Filter, PartialFractions
from fem_trace.spaces.l2 import mesh_of

_LEAST_GROWTH = 1.1  # A reach that grows less from level to level is the end of a bounded spectrum.
_BEYOND = np.geomspace(1, 1e6, 5000)  # A function is sampled at these multiples of the reach.


def _links(F: Operator) -> list[PartialFractions]:
    return [link for link in outline_of(F).leaves() if isinstance(link, PartialFractions)]


def reaches(F: Operator) -> Array:
    """Return the reach of the form of each filter and function in F. The call is collective.

    It is the median Rayleigh quotient of a basis function, over the dimension. For the Laplacian, a
    wave of that energy has about three nodes in a wavelength.
    """
    found = []
    for link in _links(F):
        pencil = link.origin.pencil()
        stiffness, mass = (m.getDiagonal().array_r.real for m in (pencil.parts[0], pencil.mass))
        quotients = np.concatenate(pencil.comm.allgather(stiffness[mass > 0] / mass[mass > 0]))
        dimension = mesh_of(pencil.V).topological_dimension
        found.append(np.median(quotients) / dimension if len(quotients) else 0.0)
    return np.array(found)


def unbounded(before: Array, last: Array) -> Array:
    """Return the last level's `reaches`, with infinity for a form whose spectrum ends anyway."""
    return np.where(last > _LEAST_GROWTH * np.abs(before), last, np.inf)


def looks_beyond(F: Operator, limits: Array) -> bool:
    """Tell whether a filter or a function in F has its peak above its limit. It is collective."""
    for link, limit in zip(_links(F), limits, strict=True):
        if isinstance(link, Filter) and link.energy > limit:
            return True
        if isinstance(link, Approximant) and limit < np.inf:
            below = np.linspace(min(link.interval.low, limit), limit, len(_BEYOND))
            inside, outside = (
                np.nanmax(np.abs(link.origin.f.values_or_nan(points)), initial=0)
                for points in (below, limit * _BEYOND)
            )
            if outside > 2 * inside:
                return True
    return False
