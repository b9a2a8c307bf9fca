"""A function of the operator of a form."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import ufl

from fem_trace.estimators.function import Function, OnArrays
from fem_trace.operators.base import Operator
from fem_trace.solvers.approximants import Approximants
from fem_trace.solvers.problem import Bcs, BilinearForm, NullSpace, Problem
from fem_trace.solvers.settings import DEFAULT_TOLERANCE


class OperatorFunction(Operator):
    """The operator f(L), where (Lu, v) = a(u, v): a heat kernel, a Fermi function, a power.

    It is a sum of resolvents, from a rational approximation of f on an interval that holds all
    eigenvalues of L. That is right to about 1e-10 of the largest |f| there, and every error bar
    includes it. A product holds one factor for each pole or conjugate pair. The trace of f(L)
    alone comes from determinants, and holds none.

    Parameters
    ----------
    a : ufl.Form
        A Hermitian bilinear form. It may be indefinite or singular.
    f : callable
        Acts on each entry of a NumPy array, and may have complex values. It must be finite and
        continuous from the least eigenvalue to a little beyond the largest. It is looked at anew
        at each use, so it may depend on ``float(c)`` for a Constant c.
    bcs, solver_parameters, options_prefix, nullspace, mass
        As in `Resolvent`. An iterative solver must cope with complex shifts.
    """

    def __init__(
        self,
        a: BilinearForm,
        f: OnArrays,
        bcs: Bcs = None,
        *,
        solver_parameters: Mapping[str, Any] | None = None,
        options_prefix: str | None = None,
        nullspace: NullSpace = None,
        mass: ufl.Form | None = None,
    ) -> None:
        function = Function(f, "f")
        problem = Problem(a, bcs, solver_parameters, options_prefix, nullspace, mass)
        super().__init__(problem.V, problem.V)
        self._inverses = Approximants(problem, function)
        self._inverses.approximation(DEFAULT_TOLERANCE)  # So that a bad f fails here.

    def _details(self) -> str:
        return f", {self._inverses.f.label}" + ", mass" * bool(self._inverses.problem.mass)
