"""The plan of f ↦ (B₁ f, B₂ f, …), in which the links that act first are applied only once.

The stack is Σ Eᵢ Bᵢ, where Eᵢ puts a result in its place among the others. Links that several
terms begin with are factored out, as in Horner's rule. The adjoint then shares them too.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
from firedrake.functionspaceimpl import WithGeometry

from fem_trace.core.errors import InputError
from fem_trace.plans.fields import Fields
from fem_trace.plans.links import Link, Weighting
from fem_trace.plans.passes import Pass
from fem_trace.plans.plan import Chain, Plan
from fem_trace.spaces.l2 import is_point_space
from fem_trace.spaces.layout import owned_unknowns
from fem_trace.spaces.pointwise import PointwiseWeight
from fem_trace.spaces.weights import ONE

# Each term may nest the plan one level deeper, and Python limits the depth of recursion. So only
# this many terms share their links.
_MAX_SHARING = 64


class Place(NamedTuple):
    """The rows that one result has in the stack's codomain, on this rank."""

    rows: slice
    usable: bool  # False if the codomain mixes values at points with fields.


class Injection(Link):
    """The map that puts a function in its place in a direct sum. Its adjoint takes it out."""

    origin: Place
    smooths = hermitian = positive = False
    real = takes_complex = True

    def __init__(self, place: Place, part: WithGeometry, whole: WithGeometry) -> None:
        super().__init__(place, part, whole, ())

    def apply(self, fields: Fields, run: Pass) -> Fields:
        if not self.origin.usable:
            raise InputError(
                "A stack of both values at points and fields can be used only as B.H @ B. Make "
                "two stacks, or apply its operators one by one."
            )
        # The mass matrix of a direct sum is block diagonal, so loads move as coefficients do.
        is_load = [weight for weight, _ in fields.terms] != [ONE]
        block = fields.load() if is_load else fields.terms[0][1]
        if self.adjoint:
            return Fields.of(self.codomain, np.asfortranarray(block[self.origin.rows]), is_load)
        whole = np.zeros((owned_unknowns(self.codomain), block.shape[1]), block.dtype, order="F")
        whole[self.origin.rows] = block
        return Fields.of(self.codomain, whole, is_load)


def stacked(plans: Sequence[Plan], injections: Sequence[Injection]) -> Plan:
    """Return the plan of a stack, given each operator's plan and its place in the result."""
    terms = [Plan.of(*pair).chains[0] for pair in zip(injections, plans, strict=True)]
    terms.sort(key=lambda term: len(term.links))
    groups = [terms[start : start + _MAX_SHARING] for start in range(0, len(terms), _MAX_SHARING)]
    V, W = plans[0].domain, injections[0].codomain
    plan = Plan(V, W, [chain for group in groups for chain in _factored(group, gram=False)])
    if not all(is_point_space(injection.domain) for injection in injections):
        # Σ Bᵢᴴ Bᵢ needs no mass matrix of the direct sum, and projects no weight that ends a Bᵢ.
        # Values at points are few, and so are better kept as a space that the plan passes through.
        padding = Chain(0.0, terms[0].links)  # A plan of one chain would be spliced into products.
        plan = plan if len(plan.chains) > 1 else plan.with_chains([*plan.chains, padding])
        plan.gram = Plan(V, V, [chain for group in groups for chain in _factored(group, gram=True)])
    return plan


def _factored(terms: Sequence[Chain], gram: bool) -> list[Chain]:
    """Return chains whose sum is Σ Eᵢ Bᵢ for the terms Eᵢ Bᵢ, or with `gram` Σ Bᵢᴴ Bᵢ."""
    groups: dict[Hashable, list[Chain]] = {}
    for term in terms:
        groups.setdefault(_identity(term.links[-1]), []).append(term)
    chains = []
    for first, *others in groups.values():
        if not others:
            chains.append(_gram_of(first) if gram else first)
            continue
        count = 1  # The shared links. The injections differ, so this count ends.
        while all(
            _identity(t.links[-count - 1]) == _identity(first.links[-count - 1]) for t in others
        ):
            count += 1
        shared = Chain(1.0, first.links[-count:])
        rests = _factored([t._replace(links=t.links[:-count]) for t in (first, *others)], gram)
        V = shared.links[0].codomain
        inner = Plan(V, V if gram else first.links[0].codomain, rests)
        chains.append(Chain(1.0, (*(shared.H.links if gram else ()), inner, *shared.links)))
    return chains


def _gram_of(term: Chain) -> Chain:
    """Return Bᴴ B for a term E B."""
    injection, *links = term.links
    if not links:  # All of B is shared with other terms, so the identity is left.
        V = injection.domain
        same = Injection(Place(slice(None), usable=True), V, V)
        links = [same if is_point_space(V) else Weighting(PointwiseWeight(V, ONE))]
    B = term._replace(links=tuple(links))
    return Chain(B.H.number, B.H.links + B.links, B.H.factors).times(B.number, B.factors)


def _identity(link: Link) -> Hashable:
    """Return a value that links share only if they stay the same map when their data change."""
    return link.key, link.adjoint and not link.hermitian, tuple(map(id, link.sources))
