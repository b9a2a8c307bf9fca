"""An operator as a step on the tape of firedrake.adjoint (Mitusch, Funke and Dokken, 2019).

A step is a pyadjoint `Block`. `OperatorBlock` declares an operator's data as the dependencies of a
step, and translates between the tape's values and `Parameter` objects. `ApplicationBlock` is the
step F(f). The step for a trace is in analysis/gradient/tape.py.
"""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np
from pyadjoint import AdjFloat, annotate_tape, get_working_tape

from fem_trace.adjoint.contraction import Contraction, SummedContraction
from fem_trace.adjoint.controls import Control, Parameter, parameters_of, to_cofunction
from fem_trace.adjoint.dependence import (
    depends,
    require_differentiable,
    without_accidental_symmetry,
)
from fem_trace.adjoint.mapped_elements import is_physically_mapped
from fem_trace.adjoint.reverse import ReverseMode
from fem_trace.adjoint.schedules import InputKeepingBlock
from fem_trace.core.errors import InputError, warn
from fem_trace.core.quasimatrix import Array
from fem_trace.plans.links import Callback
from fem_trace.plans.passes import Pass
from fem_trace.plans.plan import Plan
from fem_trace.runtime.taping import warn_untaped
from fem_trace.spaces.blocks import set_values, values_of
from fem_trace.spaces.dependencies import coefficients_in, temporary_values
from fem_trace.spaces.l2 import is_point_space, mesh_of
from fem_trace.spaces.layout import is_component, storage_of
from fem_trace.spaces.numbers import TapedNumber
from fem_trace.spaces.scalar_type import COMPLEX, InternalConstant

_ROUNDING = 1e-13  # A replay may change a number by this much, relatively, with no change of data.
_NUMBER_IN_CODE = (
    "A taped number that follows the control is used inside the f of an OperatorFunction, a kernel "
    "or a CallableOperator, and Python code can be neither replayed at another value nor "
    "differentiated. Use the number as a factor, a shift or a weight, or assign it to a Real "
    "Function and write that in the form."
)


def can_tape(subject: str) -> bool:
    """Tell whether to record a step now. On a complex build, warn that `subject` is not taped."""
    if COMPLEX:
        remedy = "It works only where PETSc is real: use a real build, or fem_trace.gradient."
        warn_untaped(subject, remedy)
    return annotate_tape() and not COMPLEX


class OperatorBlock(InputKeepingBlock):
    """A step whose dependencies are an operator's meshes and data, then the Functions `others`.

    A replay does not rebuild the operator. It writes the tape's values into the operator's own data
    temporarily, so that its symbolic factorizations and compiled kernels are reused. `function` is
    the f of tr f(F), if that is the step.
    """

    def __init__(self, plan: Plan, *others: fd.Function, function: Callable | None = None) -> None:
        super().__init__()
        if any(isinstance(link, Callback) for link in plan.leaves()):
            remedy = (
                "Write that part with forms, or differentiate only in data that it does not use."
            )
            warn_untaped("What a CallableOperator's function depends on", remedy)
        self._data = _dependencies(plan, function)
        for item in (*self._data, *others):
            self.add_dependency(item.number if isinstance(item, TapedNumber) else item)

    def record(self, output: Any) -> None:
        """Put this step on the working tape, with its output."""
        get_working_tape().add_block(self)
        self.add_output(output.create_block_variable())

    @contextmanager
    def replayed(self, inputs: Sequence[Any]) -> Iterator[None]:
        """Set the operator's data to the tape's values in the context. The tape restores meshes."""
        values: list[tuple[Any, Array, Any]] = []
        for item, saved in zip(self._data, inputs, strict=False):
            if isinstance(item, TapedNumber):
                values.append((item.dat, np.full_like(item.dat.data_ro, float(saved)), None))
            elif isinstance(item, Control):
                comm = item.comm if isinstance(item, fd.Function) else None
                pairs = zip(item.dat, saved.dat, strict=True)
                values += [(dat, then.data_ro.copy(), comm) for dat, then in pairs]
            elif isinstance(item, AdjFloat) and not math.isclose(item, saved, rel_tol=_ROUNDING):
                raise InputError(_NUMBER_IN_CODE)
        with temporary_values(values):
            yield

    def controls(self, relevant: Sequence[tuple[int, Any]]) -> dict[int, list[Parameter]]:
        """Map the index of each `relevant` dependency to its parameters. `others` are left out."""
        own = {index: self._data[index] for index, _ in relevant if index < len(self._data)}
        if any(isinstance(item, AdjFloat) for item in own.values()):
            raise InputError(_NUMBER_IN_CODE)
        if any(isinstance(item, fd.MeshGeometry) for item in own.values()):
            self._warn_of_mapped_elements()
        return {i: parameters_of(_control_of(item)) for i, item in own.items()}

    def _warn_of_mapped_elements(self) -> None:
        """Warn if this step shares a physically mapped Function with Firedrake's own steps."""
        variables = [*self.get_dependencies(), *self.get_outputs()]
        computed = [v.output for v in variables if v.creation_timestep >= 0]
        spaces = [f.function_space() for f in computed if isinstance(f, fd.Function)]
        if any(is_physically_mapped(W.finat_element) for V in spaces for W in V.subspaces):
            warn(
                "The derivative in the mesh may be wrong: the tape holds a Function of an element "
                "such as BR, MTW or Argyris, and Firedrake's own steps ignore how that basis "
                "changes with the cells. Use other elements, or fem_trace.gradient."
            )

    def cotangents(self, controls: dict[int, list[Parameter]], values: list[Array]) -> dict:
        """Convert the derivatives in the parameters of `controls` to the types of the tape."""
        result: dict[int, Any] = {}
        remaining = iter(values)
        for index, parameters in controls.items():
            item, own = _control_of(self._data[index]), [next(remaining) for _ in parameters]
            if isinstance(item, TapedNumber):
                result[index] = own[0].item()
            elif isinstance(item, fd.Function):
                result[index] = to_cofunction(item, own)
            else:  # Firedrake's step that assigns to a Constant takes a flat array.
                assigned = self.get_dependencies()[index].creation_timestep >= 0
                result[index] = own[0] if assigned else own[0].reshape(item.ufl_shape)
        return result

    def evaluate_adj_component(
        self, inputs: Any, adj_inputs: Any, block_variable: Any, idx: int, prepared: Any = None
    ) -> Any:
        """Pick one of the `cotangents`, which `prepare_evaluate_adj` has computed together."""
        return prepared[idx]

    def evaluate_tlm_component(self, *arguments: Any) -> Any:
        raise NotImplementedError(
            "A trace and F(f) have first derivatives by the adjoint method, and no tangent or "
            "Hessian. Use a quasi-Newton method such as L-BFGS-B."
        )

    evaluate_hessian_component = evaluate_tlm_component


def _control_of(dependency: Any) -> Control:
    """Return the coordinates of a mesh, and any other dependency as it is."""
    return getattr(dependency, "coordinates", dependency)


def _dependencies(plan: Plan, function: Callable | None) -> list[Any]:
    """List the meshes and the data of a plan, leaving out data whose storage is already listed.

    Any `AdjFloat` that a user's Python code refers to comes last. That code includes the
    `function` of a trace.
    """
    spaces = [V for link in plan.leaves() for V in (link.domain, link.codomain)]
    meshes = list({id(mesh_of(V)): mesh_of(V) for V in spaces if not is_point_space(V)}.values())
    functions = [function, *(code for link in plan.leaves() for code in link.code)]
    named = [item for code in functions for item in _named_in(code, set())]
    numbers = [item for item in named if isinstance(item, AdjFloat)]
    controls = [item for item in named if isinstance(item, Control)]
    seen = {id(mesh.coordinates.dat) for mesh in meshes}
    data = []
    for item in sorted(coefficients_in([*plan.sources, *controls]), key=_whole_before_parts):
        if isinstance(item, InternalConstant) and not isinstance(item, TapedNumber):
            continue
        if is_component(item.dat):
            if id(storage_of(item.dat)[0]) not in seen:
                remedy = "Write f[i] for f.sub(i) in the form."
                warn_untaped("A component that is taken from a Function by sub()", remedy)
        elif not (own := set(map(id, item.dat))) <= seen:
            seen |= own
            data.append(item)
    return meshes + data + numbers


def _whole_before_parts(item: Control) -> int:
    """Return a key that sorts a mixed Function before its subfunctions, and components last."""
    return 0 if is_component(item.dat) else -len(item.dat)


def _named_in(code: Any, seen: set[int]) -> Iterator[Control | AdjFloat]:
    """Yield the data that a function refers to by closure, globals or defaults, recursively."""
    if isinstance(code, Control | AdjFloat):
        yield code
    elif isinstance(code, partial):
        for item in (code.func, *code.args, *code.keywords.values()):
            yield from _named_in(item, seen)
    elif id(code) not in seen and inspect.isfunction(code):
        seen.add(id(code))
        names = inspect.getclosurevars(code)
        for item in (
            *names.nonlocals.values(),
            *names.globals.values(),
            *(code.__defaults__ or ()),
            *(code.__kwdefaults__ or {}).values(),
        ):
            yield from _named_in(item, seen)


class ApplicationBlock(OperatorBlock):
    """The step F(f). `build_plan` returns the plan of F at the present values of its data."""

    def __init__(
        self, name: str, build_plan: Callable[[], Plan], plan: Plan, f: fd.Function
    ) -> None:
        super().__init__(plan, f)
        self._name, self._build_plan = name, build_plan

    def __str__(self) -> str:
        return f"{self._name}(f)"

    def recompute_component(self, inputs: Any, block_variable: Any, idx: int, prepared: Any) -> Any:
        with self.replayed(inputs):
            return self._build_plan()(inputs[-1])

    def prepare_evaluate_adj(self, inputs: Any, adj_inputs: Any, relevant_dependencies: Any) -> Any:
        """Return the cotangents of the operator's data and of f, from one reverse pass."""
        controls = self.controls(relevant_dependencies)
        parameters = [parameter for own in controls.values() for parameter in own]
        given, load = (values_of(item)[:, None] for item in (inputs[-1], adj_inputs[0]))
        with self.replayed(inputs):
            plan = self._build_plan()
            require_differentiable(plan, parameters)
            for parameter in parameters:
                depends(plan, parameter)  # It raises where the UFL has no derivative.
            total = SummedContraction(Contraction(parameters, plan.domain.comm))
            with without_accidental_symmetry(plan, total):
                backward = ReverseMode(total, Pass()).differentiate(plan, given, False, load)[1]
            result = self.cotangents(controls, total.result().values)
        result[len(self._data)] = fd.Cofunction(inputs[-1].function_space().dual())
        set_values(result[len(self._data)], np.real(backward[:, 0]))
        return result
