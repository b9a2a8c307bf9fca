"""The Helmholtz equation: its checked data, and its solution operator with given layers."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import reduce
from itertools import combinations
from numbers import Number
from operator import mul
from typing import Any, TypeAlias

import firedrake as fd
from firedrake.functionspaceimpl import WithGeometry
from ufl.core.expr import Expr

from fem_trace.core.checks import real_number
from fem_trace.core.errors import InputError
from fem_trace.operators.base import Operator
from fem_trace.operators.resolvent import SolutionOperator
from fem_trace.physics.pml import PML, Layer, stretches
from fem_trace.spaces.l2 import mesh_of, require_continuous, volume
from fem_trace.spaces.numbers import Scalar, ScalarLike
from fem_trace.spaces.pointwise import coefficient
from fem_trace.spaces.regions import region_weight
from fem_trace.spaces.scalars import Pair
from fem_trace.spaces.weights import ONE, Weight

# A value, its real and imaginary parts, or either of those for each of some cell tags.
Permittivity: TypeAlias = ScalarLike | Mapping[int | str, ScalarLike]


class Helmholtz:
    """The arguments of `field_operator`.

    Attributes
    ----------
    background : Pair
        The permittivity, but for the cells of the `materials`.
    materials : list of (Weight, Pair)
    degree : int
        That of the quadrature.
    """

    def __init__(
        self,
        V: WithGeometry,
        omega: ScalarLike,
        permittivity: Permittivity,
        pml: PML | None,
        equation: str,
        solver_parameters: Mapping[str, Any] | None,
        options_prefix: str | None,
    ) -> None:
        require_continuous(V, "The Helmholtz equation", scalar=True)
        if equation not in ("wave", "screened"):
            raise InputError(f"equation must be 'wave' or 'screened', not {equation!r}.")
        if not isinstance(pml, PML | None):
            raise InputError(
                f"pml must be a PML(box=...), or None for a closed cavity, not {pml!r}."
            )
        self.V, self.mesh, self.pml, self.wave = V, mesh_of(V), pml, equation == "wave"
        value = real_number("omega", Scalar("omega", omega)(), 0)
        self.omega = omega if isinstance(omega, Expr) else fd.Constant(value)
        self.background, self.materials = _materials(permittivity, self.mesh)
        self.degree = ONE.degree(V)
        if not isinstance(permittivity, Mapping):
            whole = Weight((fd.as_ufl(self.background.real + self.background.imag),))
            self.degree = max(self.degree, whole.degree(V))
        walls = ["on_boundary", *(["top", "bottom"] if self.mesh.extruded else [])]
        self.bcs = [fd.DirichletBC(V, 0, wall) for wall in walls]
        self._parameters, self._prefix = solver_parameters, options_prefix

    @property
    def sources(self) -> list[Expr]:
        """The UFL that the equation depends on."""
        pairs = [self.background, *(value for _, value in self.materials)]
        return [self.omega, *(fd.as_ufl(part) for p in pairs for part in (p.real, p.imag))]

    def field(self, layers: Sequence[Layer]) -> Operator:
        """The operator from a current to its field."""
        mesh, omega = self.mesh, self.omega
        factors = stretches(layers, mesh, omega)
        u, v = fd.TrialFunction(self.V), fd.TestFunction(self.V)
        mass = reduce(mul, factors) * ((-1 if self.wave else 1) * omega**2 * fd.inner(u, v))
        integrand = Pair(0)
        for axis, stretch in enumerate(factors):
            across = reduce(mul, factors[:axis] + factors[axis + 1 :], Pair(1))
            integrand += across / stretch * fd.inner(u.dx(axis), v.dx(axis))
        form = (integrand + self.background * mass).integrated(ONE.measure(mesh, self.degree))
        for cells, value in self.materials:
            contrast = (value + Pair(-1)) * cells.times(1)
            form += (contrast * mass).integrated(cells.measure(mesh, self.degree))
        solution = SolutionOperator(
            (form.real, form.imag),
            self.bcs,
            solver_parameters=self._parameters,
            options_prefix=self._prefix,
        )
        return (solution if self.wave else -solution) * (0, omega)


def _materials(
    permittivity: Permittivity, mesh: fd.MeshGeometry
) -> tuple[Pair, list[tuple[Weight, Pair]]]:
    """The permittivity everywhere, and in its place on some cell tags."""

    def parts(value: Any) -> Pair:
        if isinstance(value, Number) and (number := Scalar("permittivity", value)()).imag:
            value = (number.real, number.imag)
        pair = value if isinstance(value, tuple) and len(value) == 2 else (value,)
        factors = [coefficient("permittivity", part, mesh) for part in pair]
        if any(factor.ufl_shape for factor in factors):
            raise InputError("The permittivity must be a scalar.")
        return Pair(*factors)

    if not isinstance(permittivity, Mapping):
        return parts(permittivity), []
    regions = {tag: region_weight(mesh, tag) for tag in permittivity}
    for first, second in combinations(regions, 2):
        if volume(mesh, regions[first].then(regions[second])):
            raise InputError(
                f"Cells in both {first!r} and {second!r} have two permittivities. Give each one."
            )
    return Pair(1), [(regions[tag], parts(value)) for tag, value in permittivity.items()]
