"""The smoothed delta function of an operator."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from fem_trace.core.checks import real_number
from fem_trace.core.errors import InputError
from fem_trace.core.monitor import Monitor
from fem_trace.estimators.rational import SharedPoles, rational_kernel
from fem_trace.estimators.sweeps import EXACT_RTOL, determinant_sweep
from fem_trace.operators.algebra import scalar
from fem_trace.operators.fields import Fields
from fem_trace.operators.resolvent import FormOperator
from fem_trace.solvers.determinant import Determinant
from fem_trace.solvers.pencil import Pencil
from fem_trace.solvers.problem import Problem
from fem_trace.solvers.solver import Solver


class SpectralFilter(FormOperator):
    """The delta function of L at an energy, smoothed by a rational kernel.

    It is Im Σ r_j (L − energy − σ a_j)⁻¹ / π, with the poles a_j = 2j/(K + 1) − 1 + i of
    Colbrook, Horning and Townsend (2021). Its trace over the volume is the density of states.

    Parameters
    ----------
    a : ufl.Form
        A Hermitian bilinear form: (Lu, v) = a(u, v).
    energy, sigma : float or Constant
        The centre and the width of the kernel.
    order : int
        K, from 1 to 10. The smoothing error is O(σᴷ), and K factors are held. Above 2 the kernel
        is not positive.
    bcs, solver_parameters, options_prefix, nullspace
        As in `Resolvent`.
    """

    def __init__(
        self,
        a: Any,
        energy: Any,
        sigma: Any,
        order: int = 4,
        bcs: Any = None,
        *,
        solver_parameters: Mapping[str, Any] | None = None,
        options_prefix: str | None = None,
        nullspace: Any = None,
    ) -> None:
        self._poles, self._residues = rational_kernel(order)
        self._energy, self._sigma = scalar("energy", energy), scalar("sigma", sigma)
        self._window()
        super().__init__(Problem(a, bcs, solver_parameters, options_prefix, nullspace))

    def _window(self) -> tuple[float, float]:
        return real_number("energy", self._energy()), real_number("sigma", self._sigma(), 0)

    def _pencil(self) -> Pencil:
        pencil = super()._pencil()
        if not pencil.hermitian:
            raise InputError(
                "A spectral filter needs a Hermitian form, and this one is not. Check that its "
                "potential is real and its first-order terms are symmetric, or use Resolvent."
            )
        return pencil

    def _pole_solvers(self) -> list[Solver]:
        energy, sigma = self._window()
        return self._solvers_at(list(energy + sigma * self._poles), self._pole_tolerance)

    @property
    def _pole_tolerance(self) -> float:
        """The residues are large and cancel, so each solve must be tighter than the whole."""
        return max(self._tolerance / np.abs(self._residues).sum(), 1e-13)

    @property
    def hermitian(self) -> bool:
        """True."""
        return True

    @property
    def positive(self) -> bool:
        """Whether the order is 1 or 2."""
        return len(self._poles) <= 2

    def _apply(self, fields: Fields, adjoint: bool) -> Fields:
        load, solvers = fields.load(), self._pole_solvers()

        def combination(adjoint: bool) -> Any:
            self._solves += len(solvers) * load.shape[1]
            residues = self._residues.conj() if adjoint else self._residues
            return sum(r * s.solve(load, adjoint) for r, s in zip(residues, solvers, strict=True))

        if self._real and np.isrealobj(load):
            return Fields.of(self.V, combination(False).imag / np.pi)
        return Fields.of(self.V, (combination(False) - combination(True)) / (2j * np.pi))

    @property
    def _real(self) -> bool:
        return self._pencil().real

    @property
    def _takes_complex(self) -> bool:
        return not self._real

    @property
    def _accuracy(self) -> float:
        return float(np.abs(self._residues) @ [solver.accuracy for solver in self._pole_solvers()])

    @property
    def _determinant_cost(self) -> float:
        # Sampling must factorize at every pole as well, and a flat top makes it slow.
        return 0.0

    def _determinant_trace(self, monitor: Monitor) -> tuple[complex, float]:
        (energy, sigma), pencil = self._window(), self._pencil()
        poles = SharedPoles(np.array([energy]), sigma, len(self._poles))
        determinant = Determinant(pencil, above_axis=True)
        values, errors = determinant_sweep(
            poles, determinant, pencil.unknowns, lambda size: EXACT_RTOL * size, monitor
        )
        return values[0], errors[0]
