"""Whether a mesh resolves the states of −Δ + v at some energies, from Weyl's count of them."""

from __future__ import annotations

import math

import numpy as np
from firedrake.functionspaceimpl import WithGeometry
from mpi4py import MPI

from fem_trace.core.quasimatrix import Array
from fem_trace.physics.wavelength import DISPERSION, dispersion
from fem_trace.spaces.l2 import lagrange_degree, mesh_of
from fem_trace.spaces.moments import moments
from fem_trace.spaces.weights import Weight

_SHIFT = 0.2  # The error of an eigenvalue, over σ, that is told.
# By dimension: Weyl's constant, the count at which a well may have its first state, and the volume
# 1 / |ψ(0)|² of the state exp(−r). A narrow well on a line binds long before the count is 1/2.
_WEYL = {1: (1 / np.pi, 0.01, 1), 2: (1 / (4 * np.pi), 0.25, np.pi / 2), 3: (1 / 59.2, 0.15, np.pi)}


class Wells:
    """A potential on the mesh of V, for a kernel of width `sigma` at some energies."""

    def __init__(self, V: WithGeometry, potential: Weight, energies: Array, sigma: float) -> None:
        mesh = mesh_of(V)
        self._comm, self._dimension = mesh.comm, mesh.topological_dimension
        self._sigma, self._degree = sigma, lagrange_degree(V)
        self._potential = moments(V, potential)
        # With two values a cell, a well that is narrower than one keeps its depth.
        self._values, self._volumes = self._potential.two_values()
        boxes = math.factorial(self._dimension) if mesh.ufl_cell().is_simplex else 1
        self._sizes = (boxes * self._potential.volumes) ** (1 / self._dimension)
        self._highest = energies.max() + sigma
        self._lowest = self._first_state(energies.min() - sigma)

    def _states(self, energy: float) -> Array:
        kinetic = np.maximum(energy - self._values, 0)
        return _WEYL[self._dimension][0] * self._volumes * kinetic ** (self._dimension / 2)

    def _first_state(self, low: float) -> float:
        """The lowest energy of the window at which there may be a state, or else its highest."""
        high = self._highest
        for _ in range(20):
            middle = (low + high) / 2
            some = self._comm.allreduce(self._states(middle).sum()) > _WEYL[self._dimension][1]
            low, high = (low, middle) if some else (middle, high)
        return high

    def coarse_elements(self) -> str | None:
        """The fault, if the elements cannot follow the waves. The lowest are the most confined."""
        for energy in (self._highest, self._lowest):
            phases = self._sizes * np.sqrt(np.maximum(energy - self._values, 0))
            states = self._states(energy)
            sums = np.array([np.sum(states * dispersion(phases, self._degree)), states.sum()])
            error, total = self._comm.allreduce(sums, op=MPI.SUM)
            if error > DISPERSION * total:
                return (
                    f"The mesh cannot resolve energies near {energy:.3g}: eigenvalues there are "
                    f"off by {100 * error / total:.0f} % or more, which no error bar includes. "
                    "Refine the mesh, or raise the degree."
                )
        return None

    def coarse_quadrature(self) -> str | None:
        """The fault, if the quadrature's error would move the most confined state."""
        v, energy = self._potential, self._lowest
        # At a singularity, the quadrature may be right by chance while the cusp is lost.
        errors = np.maximum(np.abs(v.seen - v.mean), 0.03 * v.deviation * (np.abs(v.skewness) > 4))
        error = max(v.contrast_error(), abs(v.integral(errors * v.peaks)))
        allowed = self._comm.allreduce(np.sum(self._volumes * (self._values < energy)))
        whole = v.integral(v.volumes > 0).real
        binding = max(v.integral(v.mean).real / whole - energy, 1e-9 * self._sigma)
        tail = min(_WEYL[self._dimension][2] * binding ** (-self._dimension / 2), whole)
        if (shift := error / max(allowed / 2, tail)) <= _SHIFT * self._sigma:
            return None
        return (
            "The mesh cannot resolve the potential, which is singular or has a feature smaller "
            f"than a cell: an eigenvalue near {energy:.3g} may be off by {shift:.2g}, beside "
            f"sigma={self._sigma:g}, which no error bar includes. {v.advice()}"
        )
