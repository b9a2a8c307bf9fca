"""White noise where there are no cells to integrate over: at points, or through a form's root."""

from __future__ import annotations

import numpy as np

from fem_trace.core.quasimatrix import Array, Quasimatrix
from fem_trace.runtime.events import event
from fem_trace.runtime.seeds import generator
from fem_trace.runtime.sharing import spread
from fem_trace.runtime.team import Team
from fem_trace.spaces.l2 import L2
from fem_trace.spaces.roots import Root


class PlainSampler:
    """The `Sampler` of a Euclidean space, or of one whose inner product has this `root`."""

    is_white = True

    def __init__(
        self,
        space: L2,
        entropy: tuple[int, ...],
        is_complex: bool,
        team: Team,
        root: Root | None = None,
    ) -> None:
        self._space, self._entropy, self.is_complex = space, entropy, is_complex
        self._team, self._root = team, root

    def draw(self, indices: range) -> Quasimatrix:
        space, root = self._space, self._root
        size = (root.columns if root else len(space.rows)) * (1 + self.is_complex)

        def share(part: slice) -> Array:
            streams = (generator((*self._entropy, i), space.comm.rank) for i in indices[part])
            rows = np.array([stream.normal(size=size) for stream in streams])
            noise = (rows.view(complex) / np.sqrt(2) if self.is_complex else rows).T
            return space.restrict(root(noise)) if root else noise

        with event("Probes"):
            return Quasimatrix(
                spread(space, self._team), self._team.columns(share, len(indices)), True
            )

    draw_white = draw
