"""The plane waves of a stack of flat, isotropic layers. This module needs only NumPy.

Vectors have three Cartesian components, whatever the dimension of the mesh. A stack is described as
an observer on one side sees it: heights are measured towards the observer, and the first layer is
the half-space that the observer is in.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fem_trace.core.quasimatrix import Array

# A normal wavenumber is kept above this fraction of ω, as at zero a layer's two waves coincide.
_LEAST_NORMAL = 1e-10
GRAZING_ERROR = 1e-9  # The relative error of a power that this may cause.


class Stack(NamedTuple):
    """Layers that are normal to a coordinate axis.

    Attributes
    ----------
    normal : array
        The unit vector towards the observer.
    edges : array
        The falling heights of the layers' faces, with the two ends of the mesh.
    permittivities : array
        One for each layer.
    has_mirror : bool
        Whether a perfect conductor lies behind the last layer. Otherwise that is a half-space.
    """

    normal: Array
    edges: Array
    permittivities: Array
    has_mirror: bool

    @property
    def refractive_index(self) -> float:
        """The refractive index of the observer's half-space."""
        return float(np.sqrt(self.permittivities[0]).real)

    def layer_at(self, heights: Array) -> Array:
        """Return the index of the layer at each height."""
        return np.searchsorted(-self.edges[1:-1], -heights)


class PlaneWave:
    """The field in a stack, for a unit plane wave that arrives from the observer's `direction`.

    It is TM, with H along the layers, if `is_magnetic`. Otherwise it is TE, with E along them.
    In each layer it is the sum of a falling and a rising wave.

    Attributes
    ----------
    lateral : array
        The part of the wave vector along the layers, which is the same in all of them.
    wave_vectors, electric : array
        k and the amplitude of E, with the shape (2 waves, layers, 3 components).
    """

    def __init__(self, stack: Stack, omega: float, direction: Array, is_magnetic: bool) -> None:
        self._stack, normal, epsilon = stack, stack.normal, stack.permittivities
        k, cosine = omega * stack.refractive_index, abs(direction @ normal)
        self.lateral = -k * (direction - (direction @ normal) * normal)
        gamma = np.sqrt(omega**2 * (epsilon - epsilon[0]) + (k * cosine) ** 2 + 0j)
        gamma = np.where(gamma.imag < -gamma.real, -gamma, gamma)  # The wave that decays.
        self._gamma = np.where(abs(gamma) < _LEAST_NORMAL * omega, _LEAST_NORMAL * omega, gamma)
        amplitudes = self._amplitudes(self._gamma / epsilon**is_magnetic, is_magnetic)
        self.wave_vectors = self.lateral + np.multiply.outer([-self._gamma, self._gamma], normal)
        # At normal incidence the plane of incidence is free. It is that of the first other axis.
        along = self.lateral if self.lateral.any() else np.eye(3)[int(normal[0] != 0)]
        across = np.cross(normal, along / np.abs(along).max())
        across = across / np.linalg.norm(across)
        if is_magnetic:
            scales = stack.refractive_index / (omega * epsilon[:, None])
            across = scales * np.cross(self.wave_vectors, across)
        self.electric = amplitudes[..., None] * across

    def _amplitudes(self, admittances: Array, is_magnetic: bool) -> Array:
        """Return the falling wave at the top of each layer, and the rising one at its bottom.

        The recursion over reflection coefficients has only decaying exponentials, so it is stable
        in thick and opaque layers too.
        """
        passage = np.exp(-1j * self._gamma * np.diff(self._stack.edges))
        upper, lower = admittances[:-1], admittances[1:]
        fresnel, transmission = (upper - lower) / (upper + lower), 2 * upper / (upper + lower)
        reflection = np.zeros(len(passage), complex)  # At the bottom of each layer.
        reflection[-1] = self._stack.has_mirror * (1 if is_magnetic else -1)
        for j in reversed(range(len(fresnel))):
            returning = reflection[j + 1] * passage[j + 1] ** 2
            reflection[j] = (fresnel[j] + returning) / (1 + fresnel[j] * returning)
            transmission[j] /= 1 + fresnel[j] * returning
        falling = np.cumprod([1, *(passage[:-1] * transmission)])
        return np.array([falling, falling * passage * reflection])

    def profiles(self, heights: Array, layers: Array) -> Array:
        """Return how the falling and the rising wave vary with the height, as two rows."""
        edges, gamma = self._stack.edges, self._gamma[layers]
        falling = np.exp(1j * gamma * (edges[layers] - heights))
        if not self.electric[1].any():
            return falling[None]
        return np.array([falling, np.exp(1j * gamma * (heights - edges[layers + 1]))])
