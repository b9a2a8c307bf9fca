"""The terms Re xᴴ · dF · y of a derivative, for a plan that is bound to its space.

An estimator sees F = Rᴴ K R, where K takes loads and R makes a load of white noise. So dF has a
part from K, one from the probes' loads, and one from the inner product R Rᴴ.
"""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
import ufl

from fem_trace.analysis.norms import squared_norms
from fem_trace.core.operator import Sampler
from fem_trace.core.quasimatrix import Array, Quasimatrix, blocks, unit_columns
from fem_trace.estimators.mixture import FUNCTION, LOAD, Mixture
from fem_trace.plans.bound import Bound
from fem_trace.plans.memory import Memory
from fem_trace.plans.passes import Pass
from fem_trace.plans.reverse import Reverse
from fem_trace.probes.noise import MeshSampler
from fem_trace.probes.plain import PlainSampler
from fem_trace.runtime.exchange import exchange, summed
from fem_trace.runtime.job import Job
from fem_trace.runtime.parallel import together
from fem_trace.runtime.sharing import Shared, spread
from fem_trace.spaces.contraction import Contraction, Crossed, Total, ordered
from fem_trace.spaces.l2 import is_points

Parts = dict[Hashable, Array]


class Remembered:
    """A `Sampler` that keeps its draws while there is room."""

    def __init__(
        self, sampler: MeshSampler | PlainSampler, memory: Memory, terms: Contraction
    ) -> None:
        self.sampler, self._memory, self.follows = sampler, memory, sampler.follows(terms)
        if self.follows and isinstance(sampler, MeshSampler):
            sampler.room = memory.room / 2
        self.is_white, self.is_complex = sampler.is_white, sampler.is_complex
        self.draw_white = sampler.draw_white
        self._kept: dict[int, Quasimatrix] = {}

    def draw(self, indices: range) -> Quasimatrix:
        if all(index in self._kept for index in indices):
            columns = [self._kept[index].array[:, 0] for index in indices]
            return self._kept[indices[0]].with_array(np.array(columns).T)
        block = self.sampler.draw(indices)
        # Drawing is collective, so all ranks of all groups keep the same draws.
        size = block.space.sum(np.array([block.array.nbytes]))[0]
        if not block.space.sum(np.array([int(not self._memory.takes(size))]))[0]:
            self._kept |= {index: block[at : at + 1] for at, index in enumerate(indices)}
        return block


class BoundPairing:
    """The `Pairing` of a bound plan. Each group adds the terms of its own columns to `total`.

    Its parameters belong to the `controls`, which are numbered from 0, in this order.
    """

    def __init__(
        self, bound: Bound, total: Total, controls: Array, job: Job, memory: Memory
    ) -> None:
        self.bound, self.total, self.solves, self._controls = bound, total, 0, controls
        self._team, self._memory, self._space = job.team, memory, spread(bound.space, job.team)
        self.width = job.width * Shared(bound, job.team).copies
        self._metric: ufl.Form | None = None
        if bound.root:
            self._metric = bound.root.form
        elif not is_points(bound.V):
            self._metric = bound.weight_adjoint.then(bound.weight).mass_form(bound.V)

    def draw(self, sampler: Sampler, indices: range) -> Mixture:
        assert isinstance(sampler, Remembered)
        parts: Parts = {LOAD: sampler.draw(indices).array}
        if sampler.follows:
            parts[sampler.sampler] = sampler.sampler.noise(indices)
        return Mixture(self._space, parts)

    def pair(self, left: Mixture, right: Mixture, factor: float = 1.0) -> tuple[Mixture, Mixture]:
        results = [
            self._shared(left[part], right[part], factor) for part in blocks(len(left), self.width)
        ]
        arrays = (
            np.vstack([r.T for r in rs]).T if rs[1:] else rs[0] for rs in zip(*results, strict=True)
        )
        forward, backward = (Mixture(self._space, {FUNCTION: array}) for array in arrays)
        return forward, backward

    def pair_known(self, known: Mixture, mix: Array, right: Mixture) -> tuple[Mixture, Mixture]:
        alone = self._team.across.size == 1 and len(right) <= 2 * self.width
        if not (alone and self.bound.halves and self._memory.room > 0):
            return self.pair(known @ mix, right)
        # A mirrored chain's way back then takes no solve, and its states can be mixed instead.
        with self.total.mixing(mix):
            images = self._pair(self.total, known.parts, right.parts, 1.0)
        forward, backward = (Mixture(self._space, {FUNCTION: image}) for image in images)
        return forward, backward @ mix

    def _shared(self, left: Mixture, right: Mixture, factor: float) -> list[Array]:
        team, count, results = self._team, len(left), []
        mine = [self._gathered(side, team.own(count)) for side in (left, right)]

        def share(columns: slice) -> Array:
            results.extend(self._pair(self.total, mine[0], mine[1], factor))
            return results[0]

        return [team.columns(share, count), team.columns(lambda columns: results[1], count)]

    def crossed(
        self, left: Mixture, right: Mixture, pairs: Array, few: int, checks: bool
    ) -> tuple[Array, Array, bool]:
        """Every group takes all of these columns, and keeps the first group's result."""
        first, second = (self._gathered(side, range(len(left))) for side in (left, right))
        terms, space, squares, skew = Crossed(self.total, pairs, few), self.bound.space, [], False
        with together(self._team.across):
            backward = self._pair(terms, first, second, 1.0)[1]
            forms = Quasimatrix(space, backward).inner(Mixture(space, first).load())
            for parameter, (there, back) in zip(terms.parameters, terms.result(), strict=True):
                own = squared_norms(parameter, np.vstack([there + back, there[:1] - back[:1]]).T)
                skew |= checks and own[-1] > 1e-16 * own[0]
                squares.append(own[checks:-1].mean())
        return self._team.across.bcast((forms, np.bincount(self._controls, squares), skew))

    def result(self, noise: float) -> tuple[list[Array], Array, Array, int]:
        across = self._team.across
        with together(across):
            own = self.total.result()
        values, sizes = ([summed(across, array) for array in part] for part in own)
        columns = map(np.column_stack, zip(values, sizes, strict=True))
        squares = across.bcast(np.array(list(map(squared_norms, self.total.parameters, columns))))
        norms, scales = (np.sqrt(np.abs(np.bincount(self._controls, row))) for row in squares.T)
        floors = max(3 * noise, 1e-12) * scales
        return values, norms, floors, across.allreduce(self.solves)

    def _gathered(self, columns: Mixture, wanted: range) -> Parts:
        """All rows of some columns."""
        team = self._team
        if team.across.size == 1:
            return columns.parts

        def whole(part: Array) -> Array:
            rows = team.across.allreduce(len(part))
            have = (team.own(rows), range(len(columns)))
            return exchange(team.across, part, have, (range(rows), wanted))

        return columns.map(whole).parts

    def _pair(self, terms: Contraction, left: Parts, right: Parts, factor: float) -> list[Array]:
        space = self.bound.space
        x, y = (space.extend(Mixture(space, side).load().array) for side in (left, right))
        images = self.reverse(terms, y, True, x, factor)
        for side, image, adjoint in zip((left, right), images, (True, False), strict=True):
            for key, part in side.items():
                if isinstance(key, MeshSampler | PlainSampler):
                    key.add_change(terms, image, part, factor, adjoint)
                elif key == FUNCTION and self._metric is not None and terms.sees(self._metric):
                    pair = ordered(image, space.extend(part), adjoint)
                    terms.form(self._metric, *pair, factor / 2)
        return [space.restrict(image) for image in images]

    def reverse(
        self, terms: Contraction, block: Array, is_load: bool, load: Array, factor: float = 1.0
    ) -> tuple[Array, Array]:
        with self._memory.briefly():
            reverse = Reverse(terms, run := Pass(self.bound.gauge.extra))
            images = reverse(self.bound.core, block, is_load, load, factor)
        self.solves += run.solves
        return images

    def add_diagonal(self) -> None:
        """Add the derivative of the sum of the operator's diagonal."""
        space, bound = self.bound.space, self.bound
        own = self._team.own(space.dim)
        with together(self._team.across):
            for part in blocks(len(own), self.width // self._team.across.size):
                units = space.extend(unit_columns(space, own[part]))
                given = space.full_load(units) if bound.loaded else units
                backward = self.reverse(self.total, given, bound.loaded, units)[1]
                if bound.loaded and self._metric is not None:
                    self.total.form(self._metric, backward, units)
