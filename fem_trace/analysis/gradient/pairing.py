"""Evaluate the terms Re xᴴ · dF · y of a derivative, for a `DiscreteOperator`.

In orthonormal coordinates an estimator sees F = Rᴴ K R. Here K is the plan, which takes loads, and
R turns standard normal numbers z into the load of white noise, so M = R Rᴴ is the mass matrix. Each
column of x and y is a function u plus a combination of probes. A term has three contributions:

- dK, the change of the plan, which `ReverseMode` finds;
- dR z, the change of the probes' loads, which their sampler finds;
- dR Rᴴ u, the change of the functions' loads, which is taken as dM u / 2.
"""

from __future__ import annotations

import functools
from collections.abc import Hashable, Sequence

import numpy as np
import ufl

from fem_trace.adjoint.contraction import (
    Contraction,
    CrossContraction,
    SummedContraction,
    Sums,
    ordered,
)
from fem_trace.adjoint.reverse import ReverseMode
from fem_trace.analysis.gradient.norms import squared_norms
from fem_trace.analysis.gradient.perturbation import PerturbedSolves, approximation_error
from fem_trace.core.protocols import Sampler
from fem_trace.core.quasimatrix import Array, Quasimatrix, blocks, unit_columns
from fem_trace.numerics.derivatives.columns import FUNCTION, LOAD, CrossTerms, ProbeColumns
from fem_trace.plans.discrete_operator import DiscreteOperator
from fem_trace.plans.passes import Pass, SolveCache
from fem_trace.probes.samplers import AlgebraicSampler, MeshSampler
from fem_trace.runtime.collective import collective_errors
from fem_trace.runtime.ensemble import SharedOperator, spread
from fem_trace.runtime.exchange import exchange, summed
from fem_trace.runtime.job import Job
from fem_trace.spaces.l2 import is_point_space
from fem_trace.spaces.numbers import Scalar

Parts = dict[Hashable, Array]  # The `parts` of some `ProbeColumns`.

# The error floor, relative to the size of the terms, is `_FLOOR_MARGIN` times the relative error of
# a product with F, and at least `_LEAST_FLOOR`.
_FLOOR_MARGIN, _LEAST_FLOOR = 3, 1e-12
# A product whose relative error is this many times that of its solves has lost digits.
_CANCELLATION = 100
# The mean of 8 samples of an error falls below a sixth of its expected value with a probability of
# at most 0.5 %. The worst case is an error of rank one.
_ERROR_SAMPLES, _SAMPLED_ERROR_MARGIN = 8, 6
# dF is not Hermitian if ‖E_ab − E_ba‖² exceeds this share of ‖E_ab + E_ba‖², where E_ab is the
# term Re x_aᴴ · dF · y_b of two different columns.
_SQUARED_ASYMMETRY = 1e-16


class CachedSampler:
    """A `Sampler` that keeps its draws for the derivative to reuse, while the cache has room."""

    def __init__(
        self, sampler: MeshSampler | AlgebraicSampler, cache: SolveCache, terms: Contraction
    ) -> None:
        self.sampler, self._cache = sampler, cache
        self.depends_on_control = sampler.depends_on_control(terms)
        if self.depends_on_control and isinstance(sampler, MeshSampler):
            sampler.room = cache.room / 2
        self.is_white, self.is_complex = sampler.is_white, sampler.is_complex
        self.draw_white = sampler.draw_white
        self._kept: dict[int, Quasimatrix] = {}

    def draw(self, indices: range) -> Quasimatrix:
        if all(index in self._kept for index in indices):
            columns = [self._kept[index].array[:, 0] for index in indices]
            return self._kept[indices[0]].with_array(np.array(columns).T)
        block = self.sampler.draw(indices)
        # Drawing is collective, so all ranks of all groups must keep the same draws.
        size = block.space.sum(np.array([block.array.nbytes]))[0]
        full_ranks = block.space.sum(np.array([int(not self._cache.reserve(size))]))[0]
        if not full_ranks:
            self._kept |= {index: block[at : at + 1] for at, index in enumerate(indices)}
        return block


class _CrossAndTotal(Contraction):
    """A contraction that adds each term to `cross`, and `share` times the term to `total`."""

    def __init__(self, cross: CrossContraction, total: SummedContraction, share: float) -> None:
        super().__init__(total.parameters, total.comm, total.cache)
        self._sums: list[tuple[Contraction, float]] = [(cross, 1.0), (total, share)]

    def add_form(
        self,
        form: ufl.Form,
        left: Array,
        right: Array,
        factor: complex = 1.0,
        adjoint: bool = False,
        measure_power: float = 1.0,
    ) -> None:
        for terms, share in self._sums:
            terms.add_form(form, left, right, share * factor, adjoint, measure_power)

    def add_scalar(
        self, scalar: Scalar, left: Array, right: Array, factor: complex, conjugated: bool
    ) -> None:
        for terms, share in self._sums:
            terms.add_scalar(scalar, left, right, share * factor, conjugated)


class OperatorPairing:
    """A running sum of terms Re xᴴ · dF · y for a discrete operator F.

    The public methods are described in the protocol `Pairing`, in numerics/derivatives/columns.py.
    In an ensemble, each group takes some of the columns and adds their terms to its own `total`.
    `control_indices` says for each parameter of `total` which control it belongs to.
    """

    def __init__(
        self,
        discrete: DiscreteOperator,
        total: SummedContraction,
        control_indices: Array,
        job: Job,
        cache: SolveCache,
    ) -> None:
        self.discrete, self.total = discrete, total
        self._control_indices, self._comms, self._cache = control_indices, job.comms, cache
        self._space = spread(discrete.space, job.comms)
        self._solves = 0
        self.width = job.width * SharedOperator(discrete, job.comms).copies
        self._inner_product: ufl.Form | None = None  # M, unless it is Euclidean.
        if discrete.root:
            self._inner_product = discrete.root.form
        elif not is_point_space(discrete.V):
            weight = discrete.weight_adjoint.then(discrete.weight)
            self._inner_product = weight.mass_form(discrete.V)

    def draw(self, sampler: Sampler, indices: range) -> ProbeColumns:
        assert isinstance(sampler, CachedSampler)
        parts: Parts = {LOAD: sampler.draw(indices).array}
        if sampler.depends_on_control:
            parts[sampler.sampler] = sampler.sampler.noise(indices)
        return ProbeColumns(self._space, parts)

    def pair(
        self, left: ProbeColumns, right: ProbeColumns, factor: float = 1.0
    ) -> tuple[ProbeColumns, ProbeColumns]:
        parts = blocks(len(left), self.width)
        images = [self._pair_in_groups(left[part], right[part], factor) for part in parts]
        forward, backward = zip(*images, strict=True)
        return self._as_functions(*forward), self._as_functions(*backward)

    def pair_known(
        self, known: ProbeColumns, mix: Array, right: ProbeColumns
    ) -> tuple[ProbeColumns, ProbeColumns]:
        in_one_pass = self._comms.across.size == 1 and len(right) <= 2 * self.width
        if not (in_one_pass and self.discrete.gram_space and self._cache.room > 0):
            return self.pair(known @ mix, right)
        # For F = Bᴴ m B, the cache has the backward solves of `known`. So `known` itself is
        # paired, and `mix` is applied to the solutions.
        with self.total.mixing(mix):
            forward, backward = self._pair(self.total, known.parts, right.parts, 1.0)
        return self._as_functions(forward), self._as_functions(backward) @ mix

    def cross_terms(
        self,
        left: ProbeColumns,
        right: ProbeColumns,
        pairs: Array,
        least_pairs: int,
        test_symmetry: bool,
        factor: float,
    ) -> CrossTerms:
        # Every group takes all of the columns, and the first group's result counts.
        across, space = self._comms.across, self.discrete.space
        x, y = (self._all_rows(side, range(len(left))) for side in (left, right))
        cross = CrossContraction(self.total, pairs, least_pairs)
        mean_squares, is_asymmetric = [], False
        with collective_errors(across):
            terms = _CrossAndTotal(cross, self.total, factor / across.size) if factor else cross
            backward = self._pair(terms, x, y, 1.0)[1]
            forms = Quasimatrix(space, backward).inner(ProbeColumns(space, x).load())
            for parameter, (ab, ba) in zip(cross.parameters, cross.result(), strict=True):
                norms = squared_norms(parameter, np.vstack([ab + ba, ab[:1] - ba[:1]]).T)
                sums, first_difference = norms[:-1], norms[-1]
                if test_symmetry:
                    is_asymmetric |= bool(first_difference > _SQUARED_ASYMMETRY * sums[0])
                    sums = sums[1:]
                mean_squares.append(sums.mean())
        by_control = np.bincount(self._control_indices, mean_squares)
        return across.bcast(CrossTerms(forms, by_control, is_asymmetric))

    def add_diagonal(self) -> None:
        """Add the exact derivative of the trace, as a sum over all basis functions."""
        space = self.discrete.space
        own = self._comms.share_of(space.dim)
        with collective_errors(self._comms.across):
            for part in blocks(len(own), self.width // self._comms.across.size):
                self._add_quadratic_forms(self.total, unit_columns(space, own[part]))

    def values(self) -> list[Array]:
        return [summed(self._comms.across, part) for part in self._group_sums().values]

    def norms(self, values: list[Array]) -> Array:
        pairs = zip(self.total.parameters, values, strict=True)
        squares = [squared_norms(parameter, value[:, None])[0] for parameter, value in pairs]
        by_control = np.bincount(self._control_indices, self._comms.across.bcast(squares))
        return np.sqrt(np.abs(by_control))

    @property
    def solves(self) -> int:
        return self._comms.across.allreduce(self._solves)

    def floors(
        self, noise: float, negligible: Array | float = 0.0, parts: Sequence[OperatorPairing] = ()
    ) -> Array:
        """Return for each control the error that the solves and rounding leave in the sum.

        `noise` is the relative error of a product with F. If it far exceeds the solves' error, the
        product has lost digits by cancellation. The derivative may have lost them too, or F may
        merely vanish at this value of the control. So the derivative's own error is then measured.
        `parts` are the pairings that added the terms to `total`, if this one did not.
        """
        across, parts = self._comms.across, parts or [self]
        sizes = self.norms([summed(across, part) for part in self._group_sums().sizes])
        links = (link for part in parts for link in part.discrete.core.leaves())
        own = max([_LEAST_FLOOR, *(link.derivative_error for link in links)])
        least = across.allreduce(own, op=max)

        def floors_at(relative_error: float) -> Array:
            return max(_FLOOR_MARGIN * relative_error, least) * sizes

        floors = floors_at(noise)
        with collective_errors(across):
            accuracy = max(part.discrete.plan.accuracy for part in parts)
        accuracy = across.allreduce(accuracy, op=max)
        if noise <= _CANCELLATION * accuracy or (floors <= negligible).all():
            return floors
        # The approximation in an OperatorFunction may explain the noise, with no cancellation.
        with collective_errors(across):
            accuracy = max(accuracy, *(approximation_error(part.discrete) for part in parts))
        accuracy = across.allreduce(accuracy, op=max)
        if noise <= _CANCELLATION * accuracy:
            return floors
        with collective_errors(across):
            changes = [part.error_of_solves() for part in parts]
        measured = _SAMPLED_ERROR_MARGIN * sum(map(self.norms, changes))
        return np.minimum(floors, floors_at(accuracy) + measured)

    def error_of_solves(self) -> list[Array]:
        """Estimate how the derivatives change when each solve is changed by about its error."""
        rng = np.random.default_rng(self.discrete.V.comm.rank)
        columns = rng.standard_normal((len(self.discrete.space.rows), _ERROR_SAMPLES))
        change = SummedContraction(self.total)
        self._add_quadratic_forms(change, columns, 1 / _ERROR_SAMPLES)
        # At another scale all products round differently, and a user's solver stops elsewhere.
        self._add_quadratic_forms(change, 3 * columns, -1 / (9 * _ERROR_SAMPLES), perturbed=True)
        return change.result().values

    def _group_sums(self) -> Sums:
        with collective_errors(self._comms.across):
            return self.total.result()

    def _as_functions(self, *arrays: Array) -> ProbeColumns:
        """Join blocks of coefficients side by side, as columns that hold no probes."""
        whole = np.vstack([array.T for array in arrays]).T if len(arrays) > 1 else arrays[0]
        return ProbeColumns(self._space, {FUNCTION: whole})

    def _all_rows(self, columns: ProbeColumns, wanted: range) -> Parts:
        """Gather the `wanted` columns in this group, from the rows that all groups hold."""
        comms = self._comms
        if comms.across.size == 1:
            return columns.parts

        def gather(part: Array) -> Array:
            rows = comms.across.allreduce(len(part))
            have = (comms.share_of(rows), range(len(columns)))
            return exchange(comms.across, part, have, (range(rows), wanted))

        return columns.map(gather).parts

    def _pair_in_groups(
        self, left: ProbeColumns, right: ProbeColumns, factor: float
    ) -> tuple[Array, Array]:
        """Let each group pair its share of the columns, and return its rows of both images."""
        comms, count = self._comms, len(left)
        x, y = (self._all_rows(side, comms.share_of(count)) for side in (left, right))
        images = functools.cache(lambda: self._pair(self.total, x, y, factor))
        forward = comms.columns(lambda _: images()[0], count)
        return forward, comms.columns(lambda _: images()[1], count)

    def _pair(self, terms: Contraction, left: Parts, right: Parts, factor: float) -> list[Array]:
        """Add the contributions of dK, dR and dM in one group. Return F · right and Fᴴ · left."""
        space, M = self.discrete.space, self._inner_product
        x, y = (space.extend(ProbeColumns(space, side).load().array) for side in (left, right))
        forward, backward = self._reverse(terms, y, True, x, factor)
        for side, image, is_left in ((left, forward, True), (right, backward, False)):
            for key, part in side.items():
                if isinstance(key, MeshSampler | AlgebraicSampler):
                    key.add_derivative(terms, image, part, factor, is_left)
                elif key == FUNCTION and M is not None and terms.depends_on_parameters(M):
                    terms.add_form(M, *ordered(image, space.extend(part), is_left), factor / 2)
        return [space.restrict(forward), space.restrict(backward)]

    def _add_quadratic_forms(
        self, terms: SummedContraction, columns: Array, factor: float = 1.0, perturbed: bool = False
    ) -> None:
        """Add the derivative of factor · tr(columnsᵀ · A · columns), for the matrix A of F.

        A maps coefficients to coefficients. If the plan K takes loads, it is K M.
        """
        discrete, columns = self.discrete, self.discrete.space.extend(columns)
        given = discrete.space.full_load(columns) if discrete.loaded else columns
        backward = self._reverse(terms, given, discrete.loaded, columns, factor, perturbed)[1]
        if discrete.loaded and self._inner_product is not None:
            terms.add_form(self._inner_product, backward, columns, factor)

    def _reverse(
        self,
        terms: Contraction,
        block: Array,
        is_load: bool,
        load: Array,
        factor: float,
        perturbed: bool = False,
    ) -> tuple[Array, Array]:
        """Call `ReverseMode.differentiate` on K, with the solves that the trace has used."""
        kind = PerturbedSolves if perturbed else Pass
        run = kind(self.discrete.solve_error.refinements, self._cache)
        with self._cache.temporarily():
            rules = ReverseMode(terms, run)
            images = rules.differentiate(self.discrete.core, block, is_load, load, factor)
        self._solves += run.solves
        return images
