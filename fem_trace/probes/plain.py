"""White noise where there are no cells to integrate over: at points, or through a form's root."""

from __future__ import annotations

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from fem_trace.core.quasimatrix import Array, Quasimatrix
from fem_trace.runtime.events import event
from fem_trace.runtime.seeds import generator
from fem_trace.runtime.sharing import spread
from fem_trace.runtime.team import Team
from fem_trace.spaces.contraction import Contraction, ordered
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

    def _noise(self, indices: range) -> Array:
        space, root = self._space, self._root
        size = (root.columns if root else len(space.rows)) * (1 + self.is_complex)
        streams = (generator((*self._entropy, i), space.comm.rank) for i in indices)
        rows = np.array([stream.normal(size=size) for stream in streams])
        return (rows.view(complex) / np.sqrt(2) if self.is_complex else rows).T

    def draw(self, indices: range) -> Quasimatrix:
        space, root = self._space, self._root

        def share(part: slice) -> Array:
            noise = self._noise(indices[part])
            return space.restrict(root(noise)) if root else noise

        with event("Probes"):
            return Quasimatrix(
                spread(space, self._team), self._team.columns(share, len(indices)), True
            )

    draw_white = draw

    def follows(self, terms: Contraction) -> bool:
        """Whether the draws change with a parameter."""
        return self._root is not None and terms.sees(self._root.broken)

    def noise(self, indices: range) -> Array:
        """The random numbers of some draws, which stay as they are."""
        return self._team.columns(lambda part: self._noise(indices[part]), len(indices))

    def add_change(
        self, terms: Contraction, cotangent: Array, noise: Array, factor: float, adjoint: bool
    ) -> None:
        """Add that of cotangentᴴ · loads, or of its `adjoint`.

        A Cholesky factor L changes by L times the lower half of L⁻¹ dM L⁻ᴴ, which is taken row by
        row in all cells at once.
        """
        root = self._root
        assert root is not None
        overlaps = (root.factor.T.conj() @ root.factor).astype(complex).tocsc()
        cells = connected_components(overlaps != 0, directed=False)[1]
        order, places = np.argsort(cells, kind="stable"), np.zeros((len(cells), 1))
        places[order, 0] = np.arange(len(cells)) - np.searchsorted(cells[order], cells[order])
        solve, along = splu(overlaps).solve if len(cells) else np.asarray, root.adjoint(cotangent)
        for place in range(int(terms.comm.allreduce(places.max(initial=0), op=max)) + 1):
            halves = along * (places == place), noise * np.heaviside(place - places, 0.5)
            left, right = (root.factor @ solve(half.astype(complex)) for half in halves)
            terms.form(root.broken, *ordered(left, right, adjoint), factor, adjoint)
