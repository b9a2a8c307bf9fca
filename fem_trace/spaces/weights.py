"""Pointwise factors, which stay in the integrals and are never projected onto the mesh."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import firedrake as fd
import ufl
from firedrake.functionspaceimpl import WithGeometry
from ufl.algorithms import estimate_total_polynomial_degree
from ufl.algorithms.apply_integral_scaling import compute_integrand_scaling_factor
from ufl.core.expr import Expr

# UFL's estimate for a transcendental weight can be very high. This many degrees are granted.
_MAX_EXTRA_DEGREE = 12


@dataclass(frozen=True)
class Weight:
    """Scalar or matrix expressions applied in turn, times the indicator of some cell tags.

    No cell of the mesh may have two tags: see `region_weight`.
    """

    factors: tuple[Expr, ...] = ()
    cells: tuple[int, ...] | None = None

    def __bool__(self) -> bool:
        return bool(self.factors) or self.cells is not None

    @property
    def is_zero(self) -> bool:
        """Whether a factor is a Constant of zero."""
        return any(isinstance(f, fd.Constant) and not f.values().any() for f in self.factors)

    def then(self, later: Weight) -> Weight:
        factors = self.factors + later.factors
        if self.cells is None or later.cells is None:
            return Weight(factors, self.cells or later.cells)
        shared = tuple(tag for tag in self.cells if tag in later.cells)
        return Weight(factors, shared) if shared else Weight((fd.Constant(0.0),))

    def times(self, field: Expr) -> Expr:
        for factor in self.factors:
            field = factor * field
        return field

    def measure(
        self, mesh: fd.MeshGeometry, degree: int | None, scheme: object = None
    ) -> ufl.Measure:
        return fd.dx(self.cells or "everywhere", domain=mesh, degree=degree, scheme=scheme)

    def mass_form(self, V: WithGeometry) -> ufl.Form:
        """(u, v) ↦ ∫ weight · u · conj(v)."""
        integrand = fd.inner(self.times(fd.TrialFunction(V)), fd.TestFunction(V))
        return integrand * self.measure(V.mesh().unique(), self.degree(V))

    def degree(self, V: WithGeometry) -> int:
        """The quadrature degree of `mass_form`, which white noise must share to be unbiased."""
        u, v = fd.TrialFunction(V), fd.TestFunction(V)
        plain, weighted = (
            _largest(estimate_total_polynomial_degree(fd.inner(f, v))) for f in (u, self.times(u))
        )
        (integral,) = (fd.inner(u, v) * fd.dx(domain=V.mesh().unique())).integrals()
        geometry = _largest(compute_integrand_scaling_factor(integral)[1])
        return min(weighted, plain + _MAX_EXTRA_DEGREE) + geometry


def _largest(degree: int | tuple[Any, ...]) -> int:
    return max(map(_largest, degree)) if isinstance(degree, tuple) else degree


ONE = Weight()
