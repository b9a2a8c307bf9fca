"""An operator that is a user's function."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import firedrake as fd
import numpy as np

from fem_trace.core.errors import InputError, InputTypeError, SolveError
from fem_trace.core.quasimatrix import Array
from fem_trace.operators.algebra import Atom, Operator
from fem_trace.operators.fields import Fields
from fem_trace.runtime.events import event
from fem_trace.runtime.parallel import user_code
from fem_trace.spaces.blocks import by_columns, set_values, values_of
from fem_trace.spaces.l2 import check_space
from fem_trace.spaces.scalars import in_parts

Action = Callable[[fd.Function], fd.Function]


class CallableOperator(Atom):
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
        Promises that allow faster methods. An estimate that sees one broken raises an error.
    """

    def __init__(
        self,
        apply: Action,
        V: Any,
        adjoint: Action | None = None,
        hermitian: bool = False,
        positive: bool = False,
    ) -> None:
        check_space(V)
        if not callable(apply) or not (adjoint is None or callable(adjoint)):
            raise InputTypeError("apply and adjoint must be functions from Function to Function.")
        self.V, self._forward, self._backward = V, apply, adjoint
        self._hermitian, self._positive = bool(hermitian or positive), bool(positive)

    @property
    def hermitian(self) -> bool:
        """Whether it was declared Hermitian or positive."""
        return self._hermitian

    @property
    def positive(self) -> bool:
        """Whether it was declared positive."""
        return self._positive

    @property
    def H(self) -> Operator:
        """The adjoint in L²."""
        if self._backward is None and not self._hermitian:
            raise InputError(
                "This CallableOperator has no adjoint. Pass adjoint=, or hermitian=True if it is "
                "its own."
            )
        return super().H

    @property
    def _takes_complex(self) -> bool:
        return False  # The user's code may be written for real fields.

    def _apply(self, fields: Fields, adjoint: bool) -> Fields:
        action = self._backward if adjoint and self._backward else self._forward
        argument = fd.Function(self.V)

        def call(values: Array) -> Array:
            set_values(argument, values)
            with event("Callable"), user_code(self.V.comm, "The CallableOperator's function"):
                values = self._checked(action(argument))
            self._solves += 1
            return values

        result = in_parts(lambda part: by_columns(call, part), fields.coefficients(), real=False)
        return Fields.of(self.V, result)

    def _checked(self, result: Any) -> Array:
        if not isinstance(result, fd.Function):
            raise InputTypeError(
                f"The CallableOperator's function returned {type(result).__name__}. Return a "
                "Function: for a Cofunction, its riesz_representation()."
            )
        self._require_space(result.function_space(), "A CallableOperator and its result")
        if not all(np.isfinite(dat.data_ro).all() for dat in result.dat):
            raise SolveError("The CallableOperator's function returned NaN or infinity. Check it.")
        return values_of(result)
