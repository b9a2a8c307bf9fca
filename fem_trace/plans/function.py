"""The link of a function of a form."""

from __future__ import annotations

import numpy as np

from fem_trace.core.quasimatrix import Array
from fem_trace.plans.fields import Fields
from fem_trace.plans.passes import Pass
from fem_trace.plans.rational import PartialFractions
from fem_trace.solvers.approximants import Approximants


class Approximant(PartialFractions):
    """r(L) in place of f(L). It is `opaque` because f may depend on anything.

    Attributes
    ----------
    approximation : Approximation
        r, and its error at any point of the `extent`.
    """

    origin: Approximants
    opaque = True

    def __init__(self, inverses: Approximants, tolerance: float) -> None:
        self.approximation = r = inverses.approximation(tolerance)
        self.extent, (self.poles, self.residues, self.mirrored) = inverses.extent(), r[:3]
        self.code = (inverses.f.given,)
        gain = r.gain(self.extent) / r.size if r.size else 1.0
        super().__init__(inverses, max(tolerance / gain, 1e-13))

    @property
    def positive(self) -> bool:
        """Whether f is. What r has below zero is within the error of a product."""
        return self.approximation.positive

    @property
    def accuracy(self) -> float:
        terms, r = self.fractions(), self.approximation
        distances = self.extent.distance(np.array([term.solver.z for term in terms], complex))
        solves = np.sum([abs(t.residue) * t.solver.accuracy for t in terms] / distances)
        return float((solves + r.error) / (r.size or 1))

    def apply(self, fields: Fields, run: Pass) -> Fields:
        load = fields.load()
        result = super().apply(Fields.of(self.domain, load, is_load=True), run).coefficients(run)
        return Fields.of(self.codomain, run.approximate(result, load, self._error))

    def _error(self, load: Array) -> Array:
        """As if r − f had its largest value at every eigenvalue, with a diagonal mass matrix."""
        mass = self.origin.pencil().mass.getDiagonal().array_r.real[:, None]
        return 2 * self.approximation.error * load / np.where(mass > 0, mass, np.inf)
