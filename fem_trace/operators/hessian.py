"""The Hessian of a `ReducedFunctional` of firedrake.adjoint, as an operator on L²."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import firedrake as fd
from firedrake.adjoint_utils.blocks import GenericSolveBlock, ProjectBlock
from pyadjoint import ReducedFunctional

from fem_trace.core.errors import InputError, InputTypeError
from fem_trace.operators.base import Operator, PlanSettings
from fem_trace.plans.links import Callback
from fem_trace.plans.plan import Plan
from fem_trace.runtime.taping import untaped
from fem_trace.spaces.l2 import check_space
from fem_trace.spaces.scalar_type import COMPLEX


class HessianOperator(Operator):
    """The Hessian in L² of a functional on the tape of firedrake.adjoint. It needs a real build.

    It is taken at the controls' present values on the tape: those of the last call of the
    functional, such as the last step of an optimizer. Call ``reduced_functional(m)`` to move it to
    m. A product takes one tangent and one second-order adjoint run of the model.

    Parameters
    ----------
    reduced_functional : ReducedFunctional
        A real functional, such as a data misfit, of one or more Functions on one mesh. With several
        controls, the operator acts on their mixed space.
    gauss_newton : bool
        Whether to leave out the second derivatives of the solves and of all that leads up to them.
        What is left is the Gauss–Newton Hessian. It is taken to be positive, as it is if the misfit
        is convex in the solutions.
    """

    @untaped()
    def __init__(self, reduced_functional: ReducedFunctional, gauss_newton: bool = False) -> None:
        if COMPLEX:
            raise InputError(
                "HessianOperator needs a real build of PETSc, as firedrake.adjoint does, and this "
                "one is complex. Use a real build, or write the linearized model with forms."
            )
        if not isinstance(reduced_functional, ReducedFunctional):
            raise InputTypeError(
                "HessianOperator takes a ReducedFunctional of firedrake.adjoint, not "
                f"{type(reduced_functional).__name__}."
            )
        self._functional, self._gauss_newton = reduced_functional, bool(gauss_newton)
        self._spaces = [_space_of(control.control) for control in reduced_functional.controls]
        V = self._spaces[0] if len(self._spaces) == 1 else fd.MixedFunctionSpace(self._spaces)
        check_space(V)
        super().__init__(V, V)
        if gauss_newton and not any(map(_is_solve, reduced_functional.tape.get_blocks())):
            raise InputError(
                "gauss_newton=True needs a solve on the tape, to tell the model from the misfit, "
                "and this tape has none. Take the full Hessian."
            )

    def _plan(self, settings: PlanSettings) -> Plan:
        hessian = _Products(self._functional, self._spaces, self._gauss_newton)
        spaces = (self.V, self.V)
        link = Callback(self, spaces, hessian, None, True, self._gauss_newton, gives_loads=True)
        blocks = self._functional.tape.get_blocks()
        inputs = (variable.output for block in blocks for variable in block.get_dependencies())
        link.frozen_data = [x for x in inputs if isinstance(x, fd.Function | fd.Constant)]
        return Plan.of(link)

    def _details(self) -> str:
        return ", Gauss–Newton" if self._gauss_newton else ""


class _Products:
    """The map from a direction to the Hessian's load, both as Functions on the operator's space."""

    def __init__(
        self, functional: ReducedFunctional, spaces: list[Any], gauss_newton: bool
    ) -> None:
        self._functional, self._spaces, self._gauss_newton = functional, spaces, gauss_newton
        self._adjoint_values: list[Any] | None = None

    def __call__(self, direction: fd.Function) -> fd.Function:
        functional, parts = self._functional, [fd.Function(V) for V in self._spaces]
        _copy([direction], parts)
        # A Hessian needs the adjoint solution, which another use of the tape may have replaced.
        variables = [control.block_variable for control in functional.controls]
        now = [variable.adj_value for variable in variables]
        if not self._adjoint_values or any(
            a is not b for a, b in zip(now, self._adjoint_values, strict=True)
        ):
            with self._linearized_solves():
                functional.derivative()
            self._adjoint_values = [variable.adj_value for variable in variables]
        loads = functional.hessian(functional.controls.delist(parts))
        result = fd.Function(direction.function_space())
        _copy(loads if isinstance(loads, list | tuple) else [loads], [result])
        return result

    @contextmanager
    def _linearized_solves(self) -> Iterator[None]:
        """For Gauss–Newton, set the adjoint solution of each solve to zero within the context.

        Every second derivative of a solve, and of what it depends on, is multiplied by that.
        """
        blocks = filter(_is_solve, self._functional.tape.get_blocks())
        solves = list(blocks) if self._gauss_newton else []
        for block in solves:

            def evaluate_adj(*arguments: Any, block: Any = block, **options: Any) -> None:
                for output in block.get_outputs():
                    if output.adj_value is not None:
                        output.adj_value = output.adj_value.copy(deepcopy=True).zero()
                type(block).evaluate_adj(block, *arguments, **options)

            block.evaluate_adj = evaluate_adj
        try:
            yield
        finally:
            for block in solves:
                del block.evaluate_adj


def _is_solve(block: Any) -> bool:
    """Tell whether a step on the tape solves a PDE. A projection may be part of the misfit."""
    return isinstance(block, GenericSolveBlock) and not isinstance(block, ProjectBlock)


def _space_of(control: Any) -> Any:
    """Return the function space of a control, which must be a field."""
    if not isinstance(control, fd.Function) or control.ufl_element().family() == "Real":
        raise InputTypeError(
            "HessianOperator needs controls that are fields, since it is an operator on L². For a "
            "few numbers, call the functional's hessian method once for each."
        )
    return control.function_space()


def _copy(sources: Any, targets: Any) -> None:
    """Copy the values of some Functions or Cofunctions into others with the same subspaces."""
    pairs = ([part for whole in side for part in whole.subfunctions] for side in (sources, targets))
    for source, target in zip(*pairs, strict=True):
        target.dat.data_wo[...] = source.dat.data_ro
