"""Operators as sums of products of links, with structural tests of symmetry and positivity.

Links are compared by their `key`, and never by their entries. So ``B.H @ C @ B`` is known to be
Hermitian because it reads the same as its adjoint, and no product has to be computed.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Iterator, Sequence
from functools import cached_property, reduce
from typing import Any, NamedTuple

import firedrake as fd
from firedrake.functionspaceimpl import WithGeometry

from fem_trace.plans.fields import Fields
from fem_trace.plans.links import Link, Matrix
from fem_trace.plans.passes import Pass, WithoutErrorBar
from fem_trace.plans.solve_links import Rational, Solve
from fem_trace.spaces.blocks import to_function, values_of
from fem_trace.spaces.l2 import same_space
from fem_trace.spaces.numbers import Scalar


class Factor(NamedTuple):
    """A user's scalar to the power 1 or −1, or its conjugate. Gradients differentiate in it.

    Each term of a truncated series has the factor 1, whose `error` bounds the terms that were left
    out, relative to those that were kept.
    """

    scalar: Scalar
    power: int
    conjugated: bool = False
    error: float = 0.0


def _times(first: Any, second: Any) -> Any:
    """Multiply two numbers, and drop an imaginary rounding error such as that of conj(c) · c."""
    both = first * second
    return both if abs(both.imag) > 1e-15 * abs(both.real) else both.real


class Chain(NamedTuple):
    """A number times a product of links, of which the last acts first. No links mean the identity.

    The number includes the present value of each of the `factors`, which are the user's scalars.
    """

    number: Any
    links: tuple[Link, ...]
    factors: tuple[Factor, ...] = ()

    @property
    def H(self) -> Chain:
        links = tuple(link.H for link in reversed(self.links))
        factors = tuple(f._replace(conjugated=not f.conjugated) for f in self.factors)
        return Chain(self.number.conjugate(), links, factors)

    @property
    def key(self) -> Hashable:
        """A value that is equal for chains with the same links. It ignores `number`."""
        return tuple(link.key for link in self.links)

    @property
    def mirrored(self) -> bool:
        """Whether the product of the links has the form Bᴴ B, or Bᴴ C B with a Hermitian C."""
        return self.key == self.H.key

    @property
    def is_hermitian_times_form(self) -> bool:
        """Whether the links are a `mirrored` product times a Hermitian form."""
        if len(self.links) < 2 or not isinstance(form := self.links[-1], Matrix):
            return False
        return form.hermitian and Chain(1.0, self.links[:-1]).mirrored

    @property
    def truncation_error(self) -> float:
        """The relative error of a series that this chain is a term of, or 0."""
        return sum(factor.error for factor in self.factors)

    @property
    def positive(self) -> bool:
        """Whether the chain is zero, or a positive number times Bᴴ B or Bᴴ C B with C positive."""
        middle, odd = divmod(len(self.links), 2)
        if self.number.imag or self.number.real <= 0:
            return not self.number
        return self.mirrored and (not odd or self.links[middle].positive)

    @property
    def smooths(self) -> bool:
        """Whether the chain has an integral kernel, as it has if one of its links has."""
        return any(link.smooths for link in self.links)

    def times(self, number: Any, factors: tuple[Factor, ...]) -> Chain:
        """Multiply the chain by a number, which is the present value of some `factors`."""
        return Chain(_times(self.number, number), self.links, self.factors + factors)

    def apply(self, fields: Fields, run: Pass) -> Fields:
        for link in reversed(self.links):
            if isinstance(link, Solve):  # This frees the last solution before the next is made.
                fields = Fields.of(link.domain, fields.load(), is_load=True)
            fields = link.apply(fields, run)
        return fields.scaled(self.number)


class Plan(Link):
    """A sum of chains from `domain` to `codomain`: an operator at the present values of its data.

    A plan is itself a link. A sum within a product stays one such link, because multiplying it out
    would repeat solves.
    """

    #: The plan of Fᴴ F, where that is known in a better form than the product. `of` uses it.
    gram: Plan | None = None

    def __init__(
        self, domain: WithGeometry, codomain: WithGeometry, chains: Sequence[Chain]
    ) -> None:
        self.chains = tuple(chains)
        links = {id(link): link for chain in chains for link in chain.links}.values()
        scalars = [factor.scalar for chain in chains for factor in chain.factors]
        parts: list[Link | Scalar] = [*links, *scalars]
        sources = {id(source): source for part in parts for source in part.sources}
        super().__init__(None, domain, codomain, list(sources.values()))

    @staticmethod
    def of(*links: Link) -> Plan:
        """Return the product of some links. A plan of only one chain is replaced by its links."""
        number, spliced, factors = 1.0, list[Link](), list[Factor]()
        for link in links:
            inner = link.chains if isinstance(link, Plan) else ()
            part = inner[0] if len(inner) == 1 else Chain(1.0, (link,))
            number = _times(number, part.number)
            spliced += part.links
            factors += part.factors
        for index, link in enumerate(spliced[1:]):
            if isinstance(link, Plan) and link.gram and spliced[index].key == link.H.key:
                whole = Plan.of(*spliced[:index], link.gram, *spliced[index + 2 :])
                return whole.with_chains([whole.chains[0].times(number, tuple(factors))])
        chain = Chain(number, tuple(spliced), tuple(factors))
        return Plan(links[-1].domain, links[0].codomain, [chain])

    def with_chains(self, chains: Sequence[Chain]) -> Plan:
        """Return a plan of other chains between the same spaces."""
        return Plan(self.domain, self.codomain, chains)

    @cached_property
    def H(self) -> Plan:  # type: ignore[override]
        adjoint = Plan(self.codomain, self.domain, [chain.H for chain in self.chains])
        if self.gram:
            adjoint.H = self
        return adjoint

    @cached_property
    def key(self) -> Hashable:
        keys = Counter((chain.number, chain.key) for chain in self.chains if chain.number)
        return frozenset(keys.items())

    @cached_property
    def hermitian(self) -> bool:
        return same_space(self.domain, self.codomain) and self.key == self.H.key

    @property
    def has_real_trace(self) -> bool:
        """Whether the plan is Hermitian, or a real combination of Hermitian plans times forms."""
        return self.hermitian or all(
            not chain.number.imag and chain.is_hermitian_times_form for chain in self.chains
        )

    @cached_property
    def positive(self) -> bool:
        return same_space(self.domain, self.codomain) and all(
            chain.positive for chain in self.chains
        )

    @property
    def smooths(self) -> bool:  # type: ignore[override]
        return all(chain.smooths for chain in self.chains if chain.number)

    @property
    def real(self) -> bool:
        links = (link for chain in self.chains for link in chain.links)
        return not any(chain.number.imag for chain in self.chains) and all(k.real for k in links)

    @property
    def takes_complex(self) -> bool:
        return all(link.takes_complex for link in self.leaves())

    @property
    def accuracy(self) -> float:
        """The relative errors of the links, added up over all their uses, and of any series."""
        links = [link for chain in self.chains for link in chain.links]
        uses = Counter(id(link.origin or link) for link in links)
        once = {id(link.origin or link): link for link in links}
        error = sum(uses[key] * link.accuracy for key, link in once.items())
        error += max((chain.truncation_error for chain in self.chains), default=0)
        return max(error, 1e-14)

    @property
    def copies(self) -> int:
        """How many blocks of columns the plan's solvers can work on at once."""
        links = [link for link in self.leaves() if isinstance(link, Rational)]
        return max((solver.copies for link in links for solver in link.solvers()), default=1)

    @property
    def unknowns(self) -> int:
        """The number of unknowns of the largest space that the plan passes through."""
        return max(V.dim() for link in self.leaves() for V in (link.domain, link.codomain))

    def leaves(self) -> Iterator[Link]:
        """Yield the basic links of all nested plans once each. A link and its adjoint are one."""
        found = (leaf for chain in self.chains for link in chain.links for leaf in link.leaves())
        yield from {id(leaf.origin): leaf for leaf in found}.values()

    def apply(self, fields: Fields, run: Pass) -> Fields:
        return reduce(Fields.__add__, (chain.apply(fields, run) for chain in self.chains))

    def __call__(self, f: fd.Function) -> fd.Function:
        """Apply the plan to a Function, and warn if an approximation spoils the result."""
        run = WithoutErrorBar()
        result = self.apply(Fields.of(self.domain, values_of(f)[:, None]), run)
        return to_function(self.codomain, result.coefficients(run)[:, 0])
