"""Matérn fields by SPDE solves (Lindgren, Rue and Lindström, 2011)."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import firedrake as fd
import numpy as np

from fem_trace.core.checks import real_number, whole_number
from fem_trace.core.errors import InputError
from fem_trace.core.quasimatrix import Array
from fem_trace.operators.algebra import Operator, product
from fem_trace.operators.resolvent import SolutionOperator
from fem_trace.probes.process import Draw, Process, Smoother, checked_length
from fem_trace.solvers.settings import auxiliary_parameters
from fem_trace.solvers.solver import auxiliary_solver
from fem_trace.spaces.l2 import L2, cached, lagrange_degree, mesh_of, require_continuous, volume
from fem_trace.spaces.quadrature import Quadrature, Transfer, stacked
from fem_trace.spaces.weights import ONE, Weight


@dataclass(frozen=True)
class Matern(Process):
    """The process of covariance (I − ℓ²Δ/(2α))^(−α), with natural boundary conditions.

    It is sampled on continuous Lagrange elements, one field for each component, whatever space
    the operator acts on. As α grows it tends to `SquaredExponential` of the same ℓ.

    Parameters
    ----------
    length_scale : float, optional
        ℓ, in the units of the mesh. By default 2,500 boxes of side ℓ fill the domain.
    alpha : int
        An even number up to 64. A sample takes α/2 solves, and its smoothness is ν = α − d/2.
    solver_parameters, options_prefix : optional
        For those solves, as in Firedrake. The default is a factorization, but in 3D above 50,000
        unknowns CG with algebraic multigrid.
    """

    length_scale: float | None = None
    alpha: int = 2
    _: KW_ONLY
    solver_parameters: Mapping[str, Any] | None = field(default=None, repr=False, hash=False)
    options_prefix: str | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        if self.length_scale is not None:
            object.__setattr__(
                self, "length_scale", real_number("length_scale", self.length_scale, 0)
            )
        if whole_number("alpha", self.alpha, 2, 64) % 2:
            raise InputError(f"alpha must be even, not {self.alpha}: a sample takes α/2 solves.")

    def _length(self, V: Any) -> float:
        mesh = mesh_of(V)
        if self.length_scale is None:
            return (volume(mesh) / 2500) ** (1 / mesh.topological_dimension)
        return checked_length(self.length_scale, mesh)

    def _form(self, V: Any) -> Any:
        u, v = fd.TrialFunction(V), fd.TestFunction(V)
        diffusion = fd.Constant(self._length(V) ** 2 / (2 * self.alpha))
        integrand = fd.inner(u, v) + diffusion * fd.inner(fd.grad(u), fd.grad(v))
        return integrand * ONE.measure(mesh_of(V), ONE.degree(V))

    def _scalars(self, V: Any) -> Any:
        scalars = fd.FunctionSpace(mesh_of(V), "CG", lagrange_degree(V))
        return V if scalars == V else scalars

    def _least_degree(self, V: Any) -> int:
        return ONE.degree(self._scalars(V))

    def _smoother(self, V: Any, weight: Weight, rule: Quadrature) -> Smoother:
        scalars, components = self._scalars(V), rule.components
        options = {
            "solver_parameters": self.solver_parameters,
            "options_prefix": self.options_prefix,
        }
        solver = cached(
            V, self, (), lambda: auxiliary_solver(self._form(scalars), scalars, "gamg", **options)
        )
        fields = stacked(scalars, components)
        noise_load, field_load = rule.to(fields), Transfer(fields, V, rule.degree, weight)

        def smooth(draws: Iterable[Draw]) -> Array:
            block = np.array([noise_load.column(draw.values) for draw in draws]).T
            rows, count = block.shape
            block = solver.solve(block.reshape(rows // components, components * count))
            for _ in range(self.alpha // 2 - 1):
                block = solver.solve(L2.of(scalars).to_load(block))
            return field_load(block.reshape(rows, count))

        return smooth

    def _root(self, V: Any) -> Operator:
        require_continuous(V, "Matern.smooth")
        parameters = self.solver_parameters or auxiliary_parameters(V, "gamg")
        step = SolutionOperator(
            self._form(V), solver_parameters=parameters, options_prefix=self.options_prefix
        )
        return product([step] * (self.alpha // 2))
