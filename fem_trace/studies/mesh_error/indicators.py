"""Error indicators, which say how much of a trace's discretization error comes from each cell.

Each solve contributes a sum of terms a(e, e*). Here a is the solve's form, e the error of a forward
solution and e* that of the matching adjoint solution, as in the dual-weighted residual method
(Becker and Rannacher, 2001). The reverse pass of a gradient pairs those solutions. An error is
approximated by what interpolation to one degree less removes from the solution.

The indicators only steer the refinement, and no interval depends on them.
"""

from __future__ import annotations

import firedrake as fd
import numpy as np
from firedrake.functionspaceimpl import WithGeometry

from fem_trace.adjoint.contraction import Contraction
from fem_trace.adjoint.reverse import ReverseMode, Solved
from fem_trace.analysis.request import Request
from fem_trace.core.quasimatrix import Array, qr
from fem_trace.estimators.hutchinson import Hutchinson
from fem_trace.estimators.options import Options
from fem_trace.operators.base import Operator
from fem_trace.plans.passes import Pass
from fem_trace.plans.solve_links import Fraction
from fem_trace.runtime.job import Job
from fem_trace.spaces.blocks import to_function
from fem_trace.spaces.cells import cell_nodes
from fem_trace.spaces.interpolation import Interpolation
from fem_trace.spaces.transfer import changed_degree

# As in ContHutch++, a sketch catches the leading modes, and a few probes sample the remainder.
_SKETCH, _PROBES = 10, 4


def indicators(F: Operator, mesh: fd.MeshGeometry, job: Job) -> Array:
    """Return the indicator of each of this rank's cells of F's mesh. The call is collective."""
    request = Request(Options(products=_SKETCH + _PROBES))
    discrete = request.discretize(F, job)
    space, probes = discrete.space, request.samplers(Hutchinson, discrete, job)[1]
    basis = qr(discrete.apply(probes.draw(range(_SKETCH)), measure_error=False))[0]
    noise, basis_loads = probes.draw(range(_SKETCH, _SKETCH + _PROBES)), basis.as_load().array
    remainder = (noise.array - basis_loads @ basis.inner(noise)) / _PROBES**0.5
    loads = space.extend(np.asfortranarray(np.hstack([basis_loads, remainder])))
    terms = _ErrorTerms(mesh)
    terms.differentiate(discrete.core, loads, True, loads)
    return np.abs(terms.by_cell.real if discrete.real_trace else terms.by_cell)


class _ErrorTerms(ReverseMode):
    """A reverse pass that sums a(e, e*) over all solves, in place of a derivative."""

    def __init__(self, mesh: fd.MeshGeometry) -> None:
        super().__init__(Contraction([], mesh.comm), Pass())
        self.by_cell = np.zeros(mesh.cell_set.size, complex)
        self._interpolations: dict[WithGeometry, tuple[Interpolation, Interpolation]] = {}

    def _add_inverse(self, fraction: Fraction, left: Solved, right: Solved) -> None:
        factor, solver, adjoint = fraction
        V = solver.pencil.V
        dual, state = (self._top_degree(V, solved.solution) for solved in (left, right))
        by_unknown = factor * np.vecdot(dual, solver.pencil.times(state, solver.z, adjoint))
        self.by_cell += _shared_among_cells(V, by_unknown.real)[: len(self.by_cell)]
        self.by_cell += 1j * _shared_among_cells(V, by_unknown.imag)[: len(self.by_cell)]

    def _top_degree(self, V: WithGeometry, block: Array) -> Array:
        """Subtract from some functions their interpolants of one degree less."""
        if V not in self._interpolations:
            lower = changed_degree(V, -1)
            self._interpolations[V] = Interpolation(V, lower), Interpolation(lower, V)
        down, up = self._interpolations[V]
        return block - up(down(block))


def _shared_among_cells(V: WithGeometry, values: Array) -> Array:
    """Give each cell an equal share of the real value at each of its unknowns. Collective."""
    shares = []
    for part in to_function(V, values).subfunctions:
        space = part.function_space()
        by_node = part.dat.data_ro_with_halos.real.reshape(-1, space.block_size).sum(axis=1)
        nodes = cell_nodes(space)
        shares.append((by_node[nodes] / np.bincount(nodes.ravel())[nodes]).sum(axis=0))
    return np.sum(shares, axis=0)
