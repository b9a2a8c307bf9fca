"""Numerical derivatives of log-determinants, with bounds on their errors.

`ContourRule` gives tr (L − z)⁻¹ = −d/dz log det(A − zM), where L = M⁻¹A. `CentralDifferences` gives
tr T = −d/ds log det(I − sT) at s = 0. Both choose their step to balance truncation against the
rounding error of a determinant, which `rounding_noise` measures.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple, Protocol

import numpy as np

from fem_trace.core.quasimatrix import Array

# The largest radius of a contour, relative to the distance from its centre to the spectrum.
_MAX_RADIUS = 0.2
# The most central differences to extrapolate from, and their largest step for a T of size 1.
_MAX_STEPS, _LARGEST_STEP = 4, 0.25


class LogDeterminant(Protocol):
    def __call__(self, z: complex, scale: float = 1.0) -> float:
        """Return log |det(scale · (A − zM)) / scaleⁿ| + constant. Scaling alters only rounding."""


def rounding_noise(
    log_determinant: LogDeterminant, z: complex, unknowns: int, distance: float = 0.0
) -> float:
    """Bound the rounding error of a log-determinant near z, by rescaling the matrix four times.

    Give the `distance` from z to the spectrum, if z is the centre of a contour. The test is then
    made beside z, like the contour's points, since forming A − zM is exact where Re z = 0.
    """
    z = z + distance / 17
    values = np.array([log_determinant(z, 1 + 2**-10 / prime) for prime in (3, 7, 11, 13)])
    least = np.finfo(float).eps * (abs(values[0]) + 2 * math.sqrt(unknowns))
    return float(2 * np.ptp(values) + least)


class ContourRule(NamedTuple):
    """The trapezoidal rule on a circle around z, for the derivative of a log-determinant at z.

    log |det| is harmonic, so its first Fourier coefficient on the circle is the derivative. This
    needs no phase, which is known only modulo 2π and not at all in real arithmetic.

    The error depends on the `distance` from z to the eigenvalues λ, on the `noise` of a
    log-determinant, and on `size`, which is distance · Σ |λ − z|⁻² or a bound on that.
    """

    z: complex
    points: int
    radius: float

    @classmethod
    def best(
        cls, z: complex, points: int, distance: float, size: float, noise: float
    ) -> ContourRule:
        """Return the rule whose radius balances aliasing and rounding."""
        ratio = (2 * noise / (distance * size)) ** (1 / (points - 1)) if size else 1.0
        return cls(z, points, distance * min(ratio, _MAX_RADIUS))

    def error(self, distance: float, size: Any, noise: float) -> Any:
        """Bound the error of `resolvent_trace`, for one `size` or an array of them."""
        aliasing = (self.radius / distance) ** (self.points - 2) * size / (self.points - 1)
        return aliasing + 2 * noise / (math.sqrt(self.points) * self.radius)

    def resolvent_trace(self, log_determinant: LogDeterminant) -> complex:
        """Return tr (L − z)⁻¹."""
        roots = np.exp(2j * np.pi * np.arange(self.points) / self.points)
        values = np.array([log_determinant(self.z + self.radius * root) for root in roots])
        return complex(-2 * np.mean((values - values[0]) / roots) / self.radius)


class CentralDifferences(NamedTuple):
    """Steps h at which to take central differences of −log det(I − sT), to extrapolate to tr T.

    The difference is Σ h²ʲ tr T²ʲ⁺¹ / (2j + 1), with alternating signs if the step is imaginary.
    T is scaled so that |tr Tᵏ| is at most about 1. `noise` is the error of a log-determinant.
    """

    steps: Array

    @classmethod
    def best(cls, noise: float, tolerance: float, positive: bool) -> CentralDifferences:
        """Return the fewest steps that should meet the tolerance, with the best spacing for them.

        One step leaves nothing to check its truncation by, so only a `positive` T may take one.
        """
        for count in range(1 if positive else 2, _MAX_STEPS + 1):
            unit = cls(np.arange(1.0, count + 1))
            rounding, truncation = unit.errors(noise, 1.0)
            spacing = (rounding / (2 * count * truncation)) ** (1 / (2 * count + 1))
            found = cls(unit.steps * min(spacing, _LARGEST_STEP / count))
            if sum(found.errors(noise, 1.0)) <= tolerance:
                break
        return found

    @property
    def largest_step(self) -> float:
        return float(self.steps[-1])

    @property
    def weights(self) -> Array:
        """The weights of Richardson's extrapolation: the Lagrange polynomials in h², taken at 0."""
        squares = self.steps**2
        others = [np.delete(squares, j) for j in range(len(squares))]
        return np.array([np.prod(a / (a - own)) for own, a in zip(squares, others, strict=True)])

    def errors(self, noise: float, size: float) -> tuple[float, float]:
        """Bound the rounding error, and the truncation error if |tr Tᵏ| ≤ sizeᵏ."""
        truncation = size * np.prod((self.steps * size) ** 2) / (2 * len(self.steps) + 1)
        return float(np.abs(self.weights) @ (noise / self.steps)), float(truncation)

    def extrapolate(self, slopes: Array, noise: float, positive: bool) -> tuple[complex, float]:
        """Return tr T and a bound on its error, from the central difference at each step."""
        value = complex(self.weights @ slopes)
        size = abs(value) if positive else max(abs(value), 1.0)
        error = sum(self.errors(noise, size))
        if len(self.steps) > 1:
            # If the last step changes the value by more than expected, T or the noise is larger.
            fewer = CentralDifferences(self.steps[:-1])
            change = abs(value - fewer.weights @ slopes[:-1])
            if change > 1.5 * (sum(fewer.errors(noise, size)) + error):
                return value, 3 * change
        return value, error
