"""`stack`, which joins operators on one domain into one that gives all their results."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import firedrake as fd
import numpy as np
from firedrake.functionspaceimpl import WithGeometry

from fem_trace.core.errors import InputError, InputTypeError
from fem_trace.operators.base import (
    Operator,
    PlanSettings,
    combined_size,
    plan_of,
    rebuilt,
    require_operator,
)
from fem_trace.plans.plan import Plan
from fem_trace.plans.stacking import Injection, Place, stacked
from fem_trace.runtime.taping import untaped
from fem_trace.spaces.l2 import is_point_space, mesh_of, require_same_space
from fem_trace.spaces.layout import owned_unknowns
from fem_trace.spaces.points import joined_points
from fem_trace.spaces.transfer import Transfer


def stack(operators: Iterable[Operator]) -> Operator:
    """Join operators into f ↦ (B₁ f, B₂ f, …), so that ``stack.H @ stack`` is Σ Bᵢᴴ Bᵢ.

    Rightmost factors that several operators share are applied only once. So a product with
    ``stack([sensors @ step**n for n in times])`` takes as many steps as the last time alone. The
    call is collective.

    Parameters
    ----------
    operators : iterable of Operator
        Operators with the same domain, such as the observations at each time or in each experiment.

    Returns
    -------
    Operator
        If all results are values at points, its codomain holds them one after the other. If they
        are fields, it is their mixed space.
    """
    if not isinstance(operators, Iterable):
        raise InputTypeError(f"stack takes a list of operators, not {type(operators).__name__}.")
    return Stack(list(operators))


class Stack(Operator):
    """The operator that `stack` returns."""

    @untaped()
    def __init__(self, parts: Sequence[Operator]) -> None:
        if not parts:
            raise InputError("stack needs at least one operator, and the list is empty.")
        for index, part in enumerate(parts):
            require_operator(part, f"Item {index} of a stack")
            subject = f"In a stack, the domains of the operators 0 and {index}"
            require_same_space(parts[0].domain, part.domain, subject)
        self._size, self._parts = combined_size(self, parts), parts
        spaces = [part.codomain for part in parts]
        super().__init__(parts[0].domain, _direct_sum(spaces))
        edges = np.cumsum([0, *map(owned_unknowns, spaces)])
        usable = len(set(map(is_point_space, spaces))) == 1
        self._injections = [
            Injection(Place(slice(start, stop), usable), V, self.codomain)
            for V, start, stop in zip(spaces, edges, edges[1:], strict=False)
        ]

    def _plan(self, settings: PlanSettings) -> Plan:
        return stacked([plan_of(part, settings) for part in self._parts], self._injections)

    def _rebuilt(self, transfer: Transfer) -> Operator:
        return Stack([rebuilt(part, transfer) for part in self._parts])

    def __repr__(self) -> str:
        texts = [repr(part) for part in self._parts]
        return f"stack([{', '.join(texts if len(texts) < 4 else [texts[0], '…', texts[-1]])}])"


def _direct_sum(spaces: Sequence[WithGeometry]) -> WithGeometry:
    """Return the codomain of a stack. If it has both points and fields, only the fields count."""
    fields = [V for V in spaces if not is_point_space(V)]
    if not fields:
        return joined_points(spaces)
    if any(mesh_of(V) is not mesh_of(fields[0]) for V in fields):
        raise InputError(
            "The fields that a stack gives must lie on one mesh. For several meshes, add up the "
            "operators B.H @ B."
        )
    return fields[0] if len(spaces) == 1 else fd.MixedFunctionSpace(fields)
