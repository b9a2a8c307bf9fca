"""Which plans have a kernel with a diagonal, and where to cut each term into halves L Rᴴ.

With white noise w at the cut, the diagonal is the mean of Lw · conj(Rw). If both halves hold a
solve, its variance is about the square of that mean. If R is the identity, it grows with the mesh.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple

import firedrake as fd
from firedrake.functionspaceimpl import WithGeometry

from fem_trace.core.errors import InputError
from fem_trace.plans.cuts import FEW
from fem_trace.plans.cycles import flattened
from fem_trace.plans.ends import Term, has_weighted_end, split_terms, weight_of
from fem_trace.plans.links import Action, Link, Matrix, Weighting
from fem_trace.plans.plan import Chain, Plan
from fem_trace.spaces.forms import Assembled
from fem_trace.spaces.l2 import L2, is_points, mesh_of
from fem_trace.spaces.weights import ONE, Weight


@dataclass(frozen=True)
class _Root(Weight):
    """A weight whose square is exactly `whole`, so that noise and form share a quadrature."""

    whole: Weight = ONE

    def then(self, later: Weight) -> Weight:
        return self.whole if later is self else super().then(later)


class Noise(NamedTuple):
    """White noise on V as a load, whose covariance is the mass matrix of a weight, or a form."""

    V: WithGeometry
    weight: Weight = ONE
    root: Weight = ONE
    form: Assembled | None = None

    @property
    def space(self) -> L2:
        return self.form.space if self.form else L2.of(self.V, self.weight)

    @property
    def plain(self) -> bool:
        return not (self.form or self.weight)


class Split(NamedTuple):
    """A term whose core is left · (the covariance of the noise) · rightᴴ."""

    term: Term
    left: tuple[Link, ...]
    right: tuple[Link, ...]

    @classmethod
    def whole(cls, term: Term) -> Split:
        return cls(term, term.core, ())


def terms_of(plan: Plan) -> list[Term]:
    """Its terms, with equal ones joined. It is refused if one has no diagonal."""
    chains = []
    for chain in plan.chains:
        # A sum is opened if sensors lie in it, as in root @ (1 − update) @ root.
        sums = (link for link in chain.links if isinstance(link, Plan))
        ends = (V for link in sums for k in link.leaves() for V in (k.domain, k.codomain))
        narrow = any(map(is_points, ends))
        chains += (narrow and flattened(chain)) or [chain]
    joined: dict[Hashable, Term] = {}
    for term in split_terms(chains):
        key = Chain(1.0, term.left + term.core + term.right).key
        joined[key] = term._replace(number=term.number + joined.get(key, Chain(0.0, ())).number)
    terms = [term for term in joined.values() if term.number]
    for term in terms if not is_points(plan.domain) else ():
        _require_kernel(Chain(1.0, term.core))
    return terms or [Term(0.0, (), (), (), ())]


def _require_kernel(chain: Chain) -> None:
    if not any(map(_smooths, chain.links)):
        raise InputError(
            "The operator has no diagonal: a term of it is a multiplication, the identity or a "
            "form, with no solve. The kernel of that is a delta function, which is infinite on the "
            "diagonal. Leave the term out, or put it between two solves, as in G @ F @ G.H."
        )
    if _ends_in_a_measure(chain) or _ends_in_a_measure(chain.H):
        raise InputError(
            "The operator has no diagonal: a term of it begins or ends with sources on facets or "
            "at points, where its kernel is infinite. Put those between two solves, as in "
            "G @ wall @ G.H. For the values at some points, take P @ F @ P.H."
        )


def _smooths(link: Link) -> bool:
    if isinstance(link, Plan):
        return all(any(map(_smooths, chain.links)) for chain in link.chains if chain.number)
    return not isinstance(link, Weighting | Matrix)


def _ends_in_a_measure(chain: Chain) -> bool:
    """Whether its result is a load on less than the cells of its mesh."""
    if isinstance(link := chain.links[0], Plan):
        return any(_ends_in_a_measure(inner) for inner in link.chains if inner.number)
    if not isinstance(link, Matrix):
        return False
    integrals = link.matrix.form.integrals() if link.matrix.form else ()
    sizes = (
        i.ufl_domain().topological_dimension - (i.integral_type() != "cell") for i in integrals
    )
    return max(sizes, default=0) < mesh_of(link.codomain).topological_dimension


def grouped(plan: Plan) -> dict[Noise, list[Split]]:
    """The terms at their best cuts. Those that share their noise cancel sample by sample."""
    groups: dict[Noise, list[Split]] = {}
    for term in terms_of(plan):
        cuts = sorted(_cuts(term, plan), key=lambda cut: _rank(*cut))
        noise, split = next(cut for cut in cuts if not cut[0].form or cut[0].form.root)
        groups.setdefault(noise, []).append(split)
    return groups


def _rank(noise: Noise, split: Split) -> tuple[int, ...]:
    counts = [sum(map(_smooths, links)) for links in (split.left, split.right)]
    size, mirrored = noise.space.dim, Chain(1.0, split.left).key == Chain(1.0, split.right).key
    return not min(counts), min(size, FEW + 1), not mirrored, -min(counts), size


def _cuts(term: Term, plan: Plan) -> Iterator[tuple[Noise, Split]]:
    links = term.core
    yield Noise(plan.domain), Split.whole(term)
    # A user's adjoint may be missing or wrong. Only a Hermitian plan shows it and is checked.
    trusted = plan.hermitian and Chain(1.0, links).mirrored
    for start, stop, noise in _places(links):
        right = Chain(1.0, links[stop:]).H.links
        leaves = (leaf for link in right for leaf in link.leaves())
        safe = not any(isinstance(leaf, Action) for leaf in leaves)
        if start and right and (safe or (trusted and len(right) <= start)):
            yield noise, Split(term, links[:start], right)


def _places(links: tuple[Link, ...]) -> Iterator[tuple[int, int, Noise]]:
    """Each links[start:stop] that is the covariance of some noise, which may be no links."""

    def weighted(index: int, end: int) -> bool:
        return 0 <= index < len(links) and has_weighted_end(links[index], end)

    for index, link in enumerate(links):
        # A cut between two weights would project what passes from one to the other.
        if not (weighted(index - 1, -1) and weighted(index, 0)):
            yield index, index, Noise(link.codomain)
        if isinstance(link, Matrix) and link.hermitian and not is_points(link.domain):
            yield index, index + 1, Noise(link.domain, form=link.matrix)
    stop = 0
    for is_weight, group in groupby(links, lambda link: isinstance(link, Weighting)):
        run = Chain(1.0, tuple(group))
        start, stop = stop, stop + len(run.links)
        alone = not (weighted(start - 1, -1) or weighted(stop, 0))
        if is_weight and alone and run.positive and (noise := _noise_of(run.links)):
            yield start, stop, noise


def _noise_of(weights: tuple[Link, ...]) -> Noise | None:
    """That whose covariance is w wᴴ, or w c wᴴ for a scalar c that is nowhere negative."""
    half, odd = divmod(len(weights), 2)
    centre, whole = weight_of(weights[half : half + odd]), weight_of(weights)
    if any(factor.ufl_shape for factor in centre.factors):
        return None
    roots = tuple(fd.sqrt(abs(factor)) for factor in centre.factors)
    root = Weight(roots, centre.cells).then(weight_of(weights[:half]))
    return Noise(weights[0].domain, whole, _Root(root.factors, root.cells, whole) if whole else ONE)
