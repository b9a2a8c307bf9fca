"""The trace of a chain T of direct solves, from determinants of its block matrix.

Here T = A_k⁻¹ B_k ⋯ A_1⁻¹ B_1, and plans/block_matrix.py builds the matrix. Its determinant is a
constant times det(I − sT), so tr T = −d/ds log det at s = 0. A pilot estimate from a few products
gives the size of T, which sets the finite-difference steps in s. It also checks the result.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property, partial

import numpy as np

from fem_trace.core.errors import SolveError
from fem_trace.core.estimate import Estimate
from fem_trace.core.quasimatrix import Array, Quasimatrix, qr
from fem_trace.numerics.logdet.differentiation import CentralDifferences, rounding_noise
from fem_trace.plans.block_matrix import (
    DOMINANT_COUPLING,
    BlockFactor,
    BlockPencil,
    Step,
    determinant_noise,
)
from fem_trace.plans.plan import Chain
from fem_trace.plans.solve_links import Solve
from fem_trace.runtime.job import Job
from fem_trace.solvers.determinant import Determinant
from fem_trace.spaces.blocks import column_norms, column_one_norms
from fem_trace.spaces.l2 import L2
from fem_trace.spaces.scalar_type import COMPLEX

# The probes of the first, rough estimate. A complex probe is worth two real ones.
_PILOT_PROBES = 2 if COMPLEX else 4
# The pilot is taken to be within this many Frobenius norms of T from the trace.
_PILOT_ERROR = 10
# The first attempt aims at this share of the tolerance, since the pilot's value is only rough.
_FIRST_AIM = 0.8
# Above this `BlockPencil.strength`, the rounding error of the block determinant is measured,
# since the accuracy of the single solves no longer predicts it.
_WEAK_COUPLING = 0.1
_PILOT_COST = 8  # The pilot's time, in products.


class BlockDeterminant:
    """The trace of a `flattened` chain with these `steps`, without the chain's scalar factor."""

    def __init__(self, chain: Chain, steps: Sequence[Step]) -> None:
        self._steps, self._pencil = steps, steps[0].solver.pencil
        chain = Chain(1.0, chain.links)
        # A null space that a solver projects out is still in the block matrix, and may be negative.
        regular = not any(step.solver.nullity for step in steps)
        # Whether the eigenvalues of T are nonnegative, and whether its trace is real.
        self._positive = regular and (_is_product_of_positives(chain) or chain.positive)
        self._real = self._positive or chain.mirrored or chain.is_hermitian_times_form
        self._real = self._real or all(link.real for link in chain.links)
        # If each complex solve is paired with its adjoint, Π det A_i is real. Then the phase of one
        # determinant at an imaginary s is a central difference, and no subtraction loses digits.
        kinds = Counter((id(step.solver), step.adjoint) for step in steps if not step.solver.real)
        paired = all(kinds[key, not adjoint] == n for (key, adjoint), n in kinds.items())
        self._by_phase = COMPLEX and self._real and paired
        # A real build has no phase, and finds an imaginary part from the moduli at imaginary s.
        self._by_imaginary_steps = not COMPLEX and not self._real

    @cached_property
    def factor(self) -> BlockFactor:
        return BlockFactor(self._steps, doubled=self._by_imaginary_steps)

    @property
    def cost(self) -> float:
        """About how many products take as long as `evaluate`."""
        differences = 1 if self._positive else 2
        determinants = differences if self._by_phase else 2 * differences
        return _PILOT_COST + determinants * self.factor.cost

    @property
    def _accuracy(self) -> float:
        return sum(step.solver.accuracy for step in self._steps)

    def evaluate(self, tolerance: Callable[[complex], float], job: Job) -> Estimate:
        """Return the trace, with a bound on its error as `stderr`. Aim at `tolerance(value)`."""
        rough, norm = self._pilot()
        correction, correction_error, products = self._null_space_correction(norm)
        value, error = rough, _PILOT_ERROR * norm
        if size := max(abs(rough), norm) if self._positive else abs(rough) + 2 * norm:
            value, bound = self._from_determinants(size, _FIRST_AIM * tolerance(rough), job)
            wanted = tolerance(value + correction)
            if bound > max(wanted, 1e-9 * abs(value)):  # The pilot has misjudged the trace.
                size = abs(value) + bound if self._positive else size
                with suppress(SolveError):  # The first result stands if the second attempt fails.
                    again = self._from_determinants(size, wanted / 2, job.part("again"))
                    value, bound = min((value, bound), again, key=lambda pair: pair[1])
            # The pilot is an independent check. Any part of its distance from the value that the
            # pilot's error does not explain counts as an error of the value.
            error = max(bound, abs(value - rough) - error)
        error += correction_error + abs(value) * self._accuracy
        value = complex(value + correction)
        solves = (_PILOT_PROBES + products) * len(self._steps)
        return Estimate(value.real if self._real else value, float(error), solves=solves)

    @cached_property
    def _scales(self) -> Array:
        """The scaling of T's unknowns that makes the Euclidean norm resemble that of L²."""
        return np.sqrt(column_one_norms(self._steps[0].matrix))[:, None]

    def _apply(self, block: Array, projected: bool = False) -> Array:
        """Apply T to a block in the scaled unknowns. Unknowns that B_1 ignores are set to 0."""
        scales = self._scales
        block = np.divide(block, scales, np.zeros_like(block), where=scales > 0)
        for step in self._steps:
            block = step(block, projected)
        return scales * block

    def _pilot(self) -> tuple[complex, float]:
        """Estimate the trace of T and its Frobenius norm from a few fixed probes."""
        comm, rows = self._pencil.comm, len(self._scales)
        rng = np.random.default_rng(comm.rank)
        if COMPLEX:
            probes = (rng.standard_normal((_PILOT_PROBES, 2 * rows)).view(complex) / math.sqrt(2)).T
        else:
            probes = rng.standard_normal((_PILOT_PROBES, rows)).T
        images = self._apply(probes)
        norm = np.hypot.reduce(column_norms(comm, images)) / math.sqrt(_PILOT_PROBES)
        trace = complex(comm.allreduce(np.sum(probes.conj() * images)) / _PILOT_PROBES)
        return trace.real if self._real else trace, float(norm)

    def _null_space_correction(self, norm: float) -> tuple[complex, float, int]:
        """Return what projecting out null spaces adds to the trace, its error, and its products.

        Each projection changes T by a low rank, so a few products find all of the change. `norm`
        is the Frobenius norm of T.
        """
        if not (rank := 2 * sum(step.solver.nullity for step in self._steps)):
            return 0.0, 0.0, 0
        space = L2.plain(self._steps[-1].solver.pencil.V)
        rng, columns = np.random.default_rng(self._pencil.comm.rank), rank + 4

        def change(block: Array) -> Quasimatrix:
            return Quasimatrix(space, self._apply(block, projected=True) - self._apply(block))

        basis = qr(change(rng.standard_normal((columns, len(space.rows))).T))[0]
        if not len(basis):
            return 0.0, 0.0, 2 * columns
        core = basis.inner(change(basis.array))
        error = 10 * rank * self._accuracy * (norm + np.linalg.norm(core))
        return np.trace(core), float(error), 2 * (columns + len(basis))

    def _from_determinants(self, size: float, tolerance: float, job: Job) -> tuple[complex, float]:
        """Return the trace of a T of about this `size`, and a bound on its error."""
        pencil = BlockPencil(self._steps, size)
        noise = determinant_noise(self._steps)
        differences = CentralDifferences.best(noise, tolerance / size, self._positive)
        strength = pencil.strength
        if pencil.power == len(self._steps):  # Every coupling shrinks with the step.
            strength *= differences.largest_step ** (1 / pencil.power)
        determinant = Determinant(
            pencil,
            self._pencil,
            self.factor.size,
            pivoting=strength < DOMINANT_COUPLING,
            complex_shifts=self._by_imaginary_steps,
            redundant=len(differences.steps) > 1,
        )

        def logarithm(s: complex, scale: float = 1.0) -> complex:
            return determinant.logarithm(complex(s) ** (1 / pencil.power), scale)

        def noise_at(s: float) -> float:
            return rounding_noise(lambda z, scale=1.0: logarithm(z, scale).real, s, 1)

        # Through `map`, all ranks learn of a determinant that fails in one group.
        job = job.with_copies(determinant.comms)
        if strength > _WEAK_COUPLING:
            noise = max(noise, *job.map(noise_at, [differences.largest_step]))
        state = job.load()
        if state is None or len(state["steps"]) < len(differences.steps):
            slopes = job.map(partial(self._slope, logarithm), differences.steps.tolist())
            state = {"steps": differences.steps, "slopes": np.array(slopes), "size": np.array(size)}
            job.save(state)
        differences, size = CentralDifferences(state["steps"]), float(state["size"])
        value, error = differences.extrapolate(state["slopes"], noise, self._positive)
        return value * size, error * size

    def _slope(self, logarithm: Callable[[complex], complex], h: float) -> complex:
        """Return the central difference of −`logarithm` at 0, with the step h."""
        if self._by_phase:
            return -_small_angle(logarithm(1j * h).imag) / h
        change = logarithm(-h) - logarithm(h)
        if self._by_imaginary_steps:  # By the Cauchy–Riemann equations.
            imaginary = (logarithm(1j * h) - logarithm(-1j * h)).real
        else:
            imaginary = _small_angle(change.imag)
        return complex(change.real, imaginary) / (2 * h)


def _is_product_of_positives(chain: Chain) -> bool:
    """Tell whether a cyclic permutation of the chain is P · Bᴴ Q B, with P and Q positive.

    Q may be absent. Neither may be a solve, whose positivity would take a search to find out.
    """
    if len(chain.links) <= 2:
        return False
    for index in range(len(chain.links)):
        first, *rest = chain.links[index:] + chain.links[:index]
        centres = [first, rest[len(rest) // 2]] if len(rest) % 2 else [first]
        if not Chain(1.0, tuple(rest)).mirrored or any(isinstance(c, Solve) for c in centres):
            continue
        if all(link.positive for link in centres):
            return True
    return False


def _small_angle(angle: float) -> float:
    """Reduce an angle modulo π, for a nearly real number that is known only up to its sign."""
    return math.remainder(angle, math.pi)
