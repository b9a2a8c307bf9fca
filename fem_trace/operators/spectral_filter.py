"""The smoothed delta function of an operator."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import ufl

from fem_trace.core.checks import real_number
from fem_trace.estimators.rational import rational_kernel
from fem_trace.operators.base import Operator
from fem_trace.solvers.inverses import Inverses
from fem_trace.solvers.problem import Bcs, BilinearForm, NullSpace, Problem
from fem_trace.spaces.numbers import Scalar, ScalarLike


class SpectralFilter(Operator):
    """The delta function of L at an energy, smoothed by a rational kernel.

    It is Im Σ r_j (L − energy − σ a_j)⁻¹ / π, with the poles a_j = 2j/(K + 1) − 1 + i of
    Colbrook, Horning and Townsend (2021). Its trace over the volume is the density of states.

    Parameters
    ----------
    a : ufl.Form
        A Hermitian bilinear form: (Lu, v) = a(u, v).
    energy, sigma : float, or UFL of Constants
        The centre and the width of the kernel.
    order : int
        K, from 1 to 10. The smoothing error is O(σᴷ), and K factors are held. Above 2 the kernel
        is not positive.
    bcs, solver_parameters, options_prefix, nullspace, mass
        As in `Resolvent`.
    """

    def __init__(
        self,
        a: BilinearForm,
        energy: ScalarLike,
        sigma: ScalarLike,
        order: int = 4,
        bcs: Bcs = None,
        *,
        solver_parameters: Mapping[str, Any] | None = None,
        options_prefix: str | None = None,
        nullspace: NullSpace = None,
        mass: ufl.Form | None = None,
    ) -> None:
        self._order = len(rational_kernel(order)[0])
        self._energy, self._sigma = Scalar("energy", energy), Scalar("sigma", sigma)
        self._window()
        problem = Problem(a, bcs, solver_parameters, options_prefix, nullspace, mass)
        super().__init__(problem.V, problem.V)
        self._inverses = Inverses(problem, hermitian=True)

    def _details(self) -> str:
        window = f", energy={self._energy!r}, sigma={self._sigma!r}, order={self._order}"
        return window + ", mass" * bool(self._inverses.problem.mass)

    def _window(self) -> tuple[Scalar, Scalar]:
        """The energy and the width, once their present values have been checked."""
        real_number("energy", self._energy())
        real_number("sigma", self._sigma(), 0)
        return self._energy, self._sigma
