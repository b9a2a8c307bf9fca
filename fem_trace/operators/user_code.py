"""Operators that run a user's Python code: a linear map, or the kernel of an integral."""

from __future__ import annotations

from collections.abc import Callable

import firedrake as fd
from firedrake.functionspaceimpl import WithGeometry

from fem_trace.core.errors import InputError, InputTypeError
from fem_trace.core.quasimatrix import Array
from fem_trace.operators.base import Operator, PlanSettings, require_square
from fem_trace.plans.links import Callback, Integral
from fem_trace.plans.plan import Plan
from fem_trace.runtime.taping import untaped
from fem_trace.spaces.kernel import Kernel
from fem_trace.spaces.l2 import check_space
from fem_trace.spaces.transfer import Transfer

LinearMap = Callable[[fd.Function], fd.Function]


class CallableOperator(Operator):
    """A linear map given as a Python function: a time stepper, a Hessian action.

    Parameters
    ----------
    apply : callable
        Takes a Function in V and returns one. It is called on all ranks of the mesh, may
        overwrite its argument, and may return the same Function each time.
    V : FunctionSpace
        The space that it acts on.
    adjoint : callable, optional
        Its adjoint in L², which ``.H`` needs unless the map is Hermitian.
    hermitian, positive : bool
        Whether the map is self-adjoint in L², or also positive semidefinite. Either allows faster
        methods. An estimate raises an error if it finds that claim false, or the map not linear.
    codomain : FunctionSpace, optional
        The space of its results, if that is not V.
    """

    @untaped()
    def __init__(
        self,
        apply: LinearMap,
        V: WithGeometry,
        adjoint: LinearMap | None = None,
        hermitian: bool = False,
        positive: bool = False,
        *,
        codomain: WithGeometry | None = None,
    ) -> None:
        codomain = V if codomain is None else codomain
        for space in (V, codomain):
            check_space(space, points=True)
        super().__init__(V, codomain)
        if hermitian or positive:
            require_square(self, "hermitian=True or positive=True")
        if not callable(apply) or not (adjoint is None or callable(adjoint)):
            raise InputTypeError("apply and adjoint must be functions from Function to Function.")
        self._forward, self._backward = apply, adjoint
        self._hermitian, self._positive = bool(hermitian or positive), bool(positive)

    def _plan(self, settings: PlanSettings) -> Plan:
        spaces = (self.domain, self.codomain)
        functions = (self._forward, self._backward)
        return Plan.of(Callback(self, spaces, *functions, self._hermitian, self._positive))

    def _details(self) -> str:
        return f", {getattr(self._forward, '__name__', type(self._forward).__name__)}"

    @property
    def H(self) -> Operator:
        """The adjoint in L²."""
        if self._backward is None and not self._hermitian:
            raise InputError(
                "This CallableOperator has no adjoint. Pass adjoint=, or hermitian=True if it is "
                "its own."
            )
        return super().H


class IntegralOperator(Operator):
    """The operator (Ff)(x) = ∫ kernel(x, y) f(y) dy, on each component of f.

    The kernel is evaluated in tiles and never stored, so memory does not grow with the square of
    the mesh, though time does. More than 200,000 quadrature points are refused.

    Parameters
    ----------
    kernel : callable
        kernel(x, y) takes two NumPy arrays of one shape, whose last axis is the coordinate, and
        returns an array without that axis. It must be finite, also at x = y.
    V : FunctionSpace
        The space that the operator acts on.
    hermitian, positive : bool, optional
        Whether the operator is self-adjoint, and whether it is positive semidefinite. By default
        both are tested on 256 points spread over the mesh.
    """

    @untaped()
    def __init__(
        self,
        kernel: Callable[[Array, Array], Array],
        V: WithGeometry,
        *,
        hermitian: bool | None = None,
        positive: bool | None = None,
    ) -> None:
        check_space(V)
        if not callable(kernel):
            raise InputTypeError("kernel must be a function of two arrays of points.")
        super().__init__(V, V)
        self._kernel = Kernel(kernel, V, hermitian, positive)
        self._claims = {"hermitian": hermitian, "positive": positive}

    def _plan(self, settings: PlanSettings) -> Plan:
        return Plan.of(Integral(self._kernel))

    def _rebuilt(self, transfer: Transfer) -> Operator:
        return IntegralOperator(self._kernel.function, transfer.space(self.V), **self._claims)
