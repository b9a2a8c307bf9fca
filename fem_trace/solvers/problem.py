"""A bilinear form with its boundary conditions and solver options, checked."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import firedrake as fd
import petsctools
import ufl
from firedrake.functionspaceimpl import WithGeometry

from fem_trace.core.errors import InputError, InputTypeError
from fem_trace.runtime.parallel import anywhere
from fem_trace.spaces.forms import Assembly, spaces_of
from fem_trace.spaces.l2 import require_same_space
from fem_trace.spaces.regions import check_boundary_tags
from fem_trace.spaces.scalars import Pair

Bcs: TypeAlias = fd.DirichletBC | Sequence[fd.DirichletBC] | None
NullSpace: TypeAlias = fd.VectorSpaceBasis | fd.MixedVectorSpaceBasis | None
# Where PETSc is real, a complex form is a pair (real part, imaginary part).
BilinearForm: TypeAlias = ufl.Form | tuple[ufl.Form, ufl.Form]


class Problem:
    """What the user gave to something that solves."""

    def __init__(
        self,
        form: BilinearForm,
        bcs: Bcs = None,
        solver_parameters: Mapping[str, Any] | None = None,
        options_prefix: str | None = None,
        nullspace: NullSpace = None,
        mass: ufl.Form | None = None,
    ) -> None:
        self.forms = Pair(*form).forms() if isinstance(form, tuple) and len(form) == 2 else [form]
        self.V, *others = (_space_of(part) for part in self.forms)
        for V in others:
            require_same_space(self.V, V, "The two parts of the form")
        self.mass = None if mass is None else Assembly(mass)
        for V in (self.mass.domain, self.mass.codomain) if self.mass else ():
            require_same_space(self.V, V, "The form and mass=")
        self.sources = self.forms + (self.mass.sources if self.mass else [])
        self.bcs = _boundary_conditions(bcs, self.V)
        if not isinstance(solver_parameters, Mapping | None):
            raise InputTypeError(f"solver_parameters must be a dict, not {solver_parameters!r}.")
        if not isinstance(nullspace, NullSpace):
            raise InputTypeError(
                "nullspace must be a VectorSpaceBasis or a MixedVectorSpaceBasis, not "
                f"{type(nullspace).__name__}."
            )
        self.parameters = petsctools.flatten_parameters(dict(solver_parameters or {}))
        self.prefix, self.nullspace = options_prefix, nullspace

    def require_homogeneous(self) -> None:
        function = fd.Function(self.V)
        for bc in self.bcs:
            bc.apply(function)
            if anywhere(self.V.comm, any(dat.data_ro.any() for dat in function.dat)):
                raise InputError(
                    "A boundary condition has inhomogeneous (nonzero) data, so the solution is not "
                    "linear in the source and has no trace. Use zero data: bcs=homogenize(bcs)."
                )


def _space_of(form: ufl.Form) -> WithGeometry:
    trial, test = spaces_of(form)
    remedy = "Use one, or for an operator between two spaces FormOperator."
    require_same_space(trial, test, "The form's trial and test functions", remedy)
    return trial


def _boundary_conditions(bcs: Bcs, V: WithGeometry) -> list[fd.DirichletBC]:
    bcs = [] if bcs is None else list(bcs) if isinstance(bcs, list | tuple) else [bcs]
    for bc in bcs:
        if not isinstance(bc, fd.DirichletBC):
            raise InputTypeError(f"bcs must be DirichletBC objects, not {type(bc).__name__}.")
        if bc.parent_function_space != V:
            raise InputError(
                "A boundary condition lies on a different space from the form. Build it on the "
                "form's space V, or on V.sub(i)."
            )
        check_boundary_tags(bc)
    return bcs
