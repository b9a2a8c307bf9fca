"""Multiplication by a weight."""

from __future__ import annotations

from collections.abc import Hashable
from numbers import Number
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import extract_arguments
from ufl.domain import extract_domains

from fem_trace.core.errors import InputError, InputTypeError
from fem_trace.operators.algebra import Atom
from fem_trace.operators.fields import Fields
from fem_trace.spaces.l2 import L2, check_space, mesh_of
from fem_trace.spaces.regions import region_weight
from fem_trace.spaces.scalars import COMPLEX, require_complex
from fem_trace.spaces.watch import Watched
from fem_trace.spaces.weights import ONE, Weight


def coefficient(name: str, value: Any, mesh: Any) -> Any:
    """A number or a UFL expression on `mesh`, in a shape that cannot vanish from a form."""
    if isinstance(value, Number) and not isinstance(value, bool):
        number = complex(value)  # type: ignore[call-overload]
        if number.imag:
            require_complex(f"A complex {name}", "Treat its real and imaginary parts apart")
        return fd.Constant(number if number.imag else number.real)
    if not isinstance(value, ufl.core.expr.Expr) or extract_arguments(value):
        raise InputTypeError(
            f"The {name} must be a number or a UFL expression with no test or trial function, "
            f"not {type(value).__name__}."
        )
    if any(domain is not mesh for domain in extract_domains(value)):
        raise InputError(f"The {name} lies on another mesh. Build it on the mesh of V.")
    return fd.Constant(0.0) if isinstance(value, ufl.classes.Zero) else value


class Multiplication(Atom):
    """The operator f ↦ weight · f.

    The weight stays inside the integrals of its neighbours, so a sharp one costs no accuracy.

    Parameters
    ----------
    weight : number or UFL expression
        A scalar, or on a space of vectors a square matrix.
    V : FunctionSpace
        The space that the operator acts on.
    cells : int, str or a list of them, optional
        Cell tags or Gmsh group names. The weight is zero on all other cells.
    """

    def __init__(self, weight: Any, V: Any, *, cells: Any = None) -> None:
        check_space(V)
        self.V, mesh = V, mesh_of(V)
        region = ONE if cells is None else region_weight(mesh, cells)
        unit = isinstance(weight, int | float) and weight == 1
        factor = coefficient("weight", weight, mesh)
        if factor.ufl_shape and factor.ufl_shape != V.value_shape[:1] * 2:
            raise InputError(
                f"A weight of shape {factor.ufl_shape} cannot multiply functions of shape "
                f"{V.value_shape}. Give a scalar or a square matrix."
            )
        if region.factors:
            factor, unit = region.times(factor), False
        self._own = Weight(() if unit else (factor,), region.cells)
        self._conjugate = fd.conj(fd.transpose(factor) if factor.ufl_shape else factor)
        self._signs: Watched[tuple[bool, bool]] = Watched(mesh, [factor])

    @property
    def hermitian(self) -> bool:
        """Whether the weight is real, or a Hermitian matrix."""
        return not self._own.factors or self._signs.get(self._find_signs)[0]

    @property
    def positive(self) -> bool:
        """Whether the weight is a scalar that is nowhere negative."""
        return not self._own.factors or self._signs.get(self._find_signs)[1]

    def _find_signs(self) -> tuple[bool, bool]:
        (factor,) = self._own.factors
        mesh, asymmetry = mesh_of(self.V), factor - self._conjugate
        fields = [factor, asymmetry, factor if factor.ufl_shape else factor - abs(factor)]
        # One kernel for the three sizes, as compiling takes longer than assembling.
        test = fd.TestFunction(fd.VectorFunctionSpace(mesh, "DG", 0, dim=3))
        sizes = fd.inner(fd.as_vector([fd.inner(field, field) for field in fields]), test)
        cells = fd.assemble(sizes * self._own.measure(mesh, self._own.degree(self.V)))
        whole, skew, negative = mesh.comm.allreduce(np.abs(cells.dat.data_ro).sum(axis=0))
        if not np.isfinite(whole):
            raise InputError("The weight is NaN or infinite somewhere on the mesh. Check it.")
        return bool(skew <= 1e-28 * whole), bool(negative <= 1e-28 * whole)

    def _weight(self, adjoint: bool) -> Weight:
        if adjoint and not self.hermitian:
            return Weight((self._conjugate,), self._own.cells)
        return self._own

    def _key(self, adjoint: bool) -> Hashable:
        return self._weight(adjoint)

    def _apply(self, fields: Fields, adjoint: bool) -> Fields:
        return fields.weighted(self._weight(adjoint)) if self._own else fields

    @property
    def _real(self) -> bool:
        if not COMPLEX or not self._own.factors:
            return True
        return L2.of(self.V, self._own).real if self._own.factors[0].ufl_shape else self.hermitian

    @property
    def _takes_complex(self) -> bool:
        return True
