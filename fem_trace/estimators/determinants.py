"""The trace of a resolvent as a derivative: tr (L − z)⁻¹ = −d/dz log det(A − zM)."""

import math
from typing import Any, NamedTuple, Protocol

import numpy as np


class LogDeterminant(Protocol):
    def __call__(self, z: complex, factor: float = 1.0) -> float:
        """log |det(factor · (A − zM)) / factorⁿ|, plus a constant."""


def rounding_noise(log_determinant: LogDeterminant, z: complex, unknowns: int) -> float:
    """A bound on the rounding error of a log-determinant, measured by rescaling the matrix."""
    values = np.array([log_determinant(z, 1 + 2**-10 / prime) for prime in (3, 7, 11, 13)])
    least = np.finfo(float).eps * (abs(values[0]) + 2 * math.sqrt(unknowns))
    return float(2 * np.ptp(values) + least)


class Stencil(NamedTuple):
    """Points on a circle, at which to differentiate a log-determinant.

    log |det| is harmonic, so its first Fourier coefficient on the circle is the derivative. This
    needs no phase, which is known only modulo 2π and not at all in real arithmetic.
    """

    points: int
    radius: float

    @classmethod
    def best(cls, points: int, distance: float, size: float, noise: float) -> "Stencil":
        """The radius that balances aliasing and rounding. See `error` for the arguments."""
        ratio = (2 * noise / (distance * size)) ** (1 / (points - 1)) if size else 1.0
        return cls(points, distance * min(ratio, 0.2))

    def error(self, distance: float, size: Any, noise: float) -> Any:
        """The error at `distance` from the spectrum, where size = distance · Σ |λ − z|⁻²."""
        aliasing = (self.radius / distance) ** (self.points - 2) * size / (self.points - 1)
        return aliasing + 2 * noise / (math.sqrt(self.points) * self.radius)

    def resolvent_trace(self, log_determinant: LogDeterminant, z: complex) -> complex:
        roots = np.exp(2j * np.pi * np.arange(self.points) / self.points)
        values = np.array([log_determinant(z + self.radius * root) for root in roots])
        return complex(-2 * np.mean((values - values[0]) / roots) / self.radius)
