"""The derivative of tr f(F), which is tr(f′(F) · dF), as the derivative of a plain trace."""

from __future__ import annotations

import numpy as np

from fem_trace.analysis.hermitian import for_function
from fem_trace.analysis.request import Request
from fem_trace.core.errors import InputError
from fem_trace.numerics.divided_differences import (
    NumericalDerivative,
    Power,
    ShiftedFunction,
    as_logarithm,
)
from fem_trace.numerics.scalar_function import ScalarFunction
from fem_trace.operators.base import Operator, PlanSettings, plan_of
from fem_trace.operators.functions import argument_of, function_tolerance
from fem_trace.plans.functions.link import FrozenFunctionLink
from fem_trace.plans.plan import Chain, Plan

# A user's derivative may differ from the numerical one by this share, plus the error of that one.
_AGREEMENT = 1e-4


class DerivativeTimesOperator(Operator):
    """The operator f′(F) · F, in which only the second factor depends on any control.

    `request` holds f, and f′ if the user has given it. The plan may be that of a cyclic permutation
    of F, which has the same tr f(F).
    """

    def __init__(self, F: Operator, request: Request) -> None:
        super().__init__(F.domain, F.codomain)
        assert request.function is not None
        self._F, self._options = F, request.options
        self._f = f = ScalarFunction(request.function, "function")
        self._derivative: ScalarFunction = NumericalDerivative(f)
        if request.derivative is not None:
            self._derivative = _checked(ScalarFunction(request.derivative, "derivative"), f)

    def _plan(self, settings: PlanSettings) -> Plan:
        plan, slope = plan_of(self._F, settings.for_function()), self._derivative
        # A root has no derivative at zero, but a small space may hold no zero eigenvalue.
        if not (plan.hermitian and ShiftedFunction(slope).finite_at_zero):
            if (discrete := for_function(plan, self._options)).loaded and not plan.hermitian:
                raise InputError(
                    "A gradient with function= needs an operator that is Hermitian in L², and this "
                    "one is so only in the inner product of a form. Write it as B.H @ C @ B."
                )
            plan = plan if discrete.loaded else discrete.core
        argument, number, shifts = argument_of(self._F, plan), 1.0, []
        if logarithm := as_logarithm(self._f):  # Then f′ is an inverse, which a block solve gives.
            slope, number, shifts = Power(-1), logarithm[0], [Chain(1 / logarithm[1], ())]
        link = FrozenFunctionLink(argument, slope, shifts, function_tolerance(settings))
        link.code = (self._f.given,)
        product = Plan.of(link, argument.core, *argument.right.links, *argument.left.links)
        return product.with_chains([product.chains[0].times(number, ())])


def _checked(derivative: ScalarFunction, f: ScalarFunction) -> ScalarFunction:
    """Return a user's derivative of f, or raise if finite differences mostly contradict it."""
    function = ShiftedFunction(f)
    x = min(function.linear_range, 1e6) * np.geomspace(1e-2, 1e3, 101)
    (expected, errors), given = function.derivative(x), derivative.values_or_nan(x)
    wrong = np.abs(given - expected) > _AGREEMENT * np.abs(expected) + 10 * errors
    if wrong.sum() > 3:  # A point may lie beside a kink.
        raise InputError(
            f"derivative= is not the derivative of function=: at {x[wrong][0]:.3g} it is "
            f"{given[wrong][0]:.6g}, and the function's slope is {expected[wrong][0]:.6g}. Correct "
            "it, or leave it out."
        )
    return derivative
