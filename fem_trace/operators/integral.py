"""An operator given by its kernel."""

from __future__ import annotations

from collections.abc import Callable

from firedrake.functionspaceimpl import WithGeometry

from fem_trace.core.errors import InputTypeError
from fem_trace.core.quasimatrix import Array
from fem_trace.operators.base import Operator
from fem_trace.spaces.kernel import Kernel
from fem_trace.spaces.l2 import check_space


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
        By default they are tested on 256 points spread over the mesh.
    """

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
