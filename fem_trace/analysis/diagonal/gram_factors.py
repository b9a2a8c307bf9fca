"""The terms of a plan written as products L Rᴴ, for the estimators of a diagonal.

With white noise w between the two factors, the diagonal is the mean of Lw · conj(Rw). If both
factors hold a solve, the variance of a sample is about the square of that mean. If R is the
identity, the variance grows with the mesh. So it matters where a term is split.

`split_by_noise` refuses a plan whose kernel has no diagonal, and chooses the splits.
`MeshGramFactors` applies the factors.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import groupby
from typing import NamedTuple

import firedrake as fd
import numpy as np
from firedrake.functionspaceimpl import WithGeometry

from fem_trace.analysis.diagonal.nodes import Nodes
from fem_trace.core.errors import InputError
from fem_trace.core.quasimatrix import Array, Quasimatrix
from fem_trace.numerics.diagonal.estimators import GramFactors
from fem_trace.plans.block_matrix import flattened
from fem_trace.plans.fields import Fields
from fem_trace.plans.functions.link import FunctionLink
from fem_trace.plans.links import Callback, Link, Matrix, Weighting
from fem_trace.plans.outer_weights import Term, has_weighted_end, split_terms, weight_of
from fem_trace.plans.passes import Pass
from fem_trace.plans.permutations import SMALL_SPACE
from fem_trace.plans.plan import Chain, Plan
from fem_trace.plans.solve_error import SolveErrorEstimator
from fem_trace.spaces.blocks import column_norms
from fem_trace.spaces.forms import AssembledForm
from fem_trace.spaces.l2 import L2, is_point_space, mesh_of
from fem_trace.spaces.layout import owned_unknowns
from fem_trace.spaces.weights import ONE, Weight


@dataclass(frozen=True)
class _Root(Weight):
    """The square root of the weight `whole`, which returns `whole` itself when it is squared.

    The noise and its mass matrix then share a quadrature rule. Squaring the root symbolically would
    give another expression, with another rule.
    """

    whole: Weight = ONE

    def then(self, later: Weight) -> Weight:
        return self.whole if later is self else super().then(later)


class Noise(NamedTuple):
    """Gaussian noise on V, drawn as a load. Its covariance is a weighted mass matrix, or a form.

    Attributes
    ----------
    weight, root : Weight
        The weight in the mass matrix, and its square root, by which the noise is multiplied.
    form : AssembledForm or None
        The covariance, if it is a form's matrix.
    """

    V: WithGeometry
    weight: Weight = ONE
    root: Weight = ONE
    form: AssembledForm | None = None

    @property
    def space(self) -> L2:
        """The space whose inner product is the covariance. The noise is white in that space."""
        return self.form.space if self.form else L2.of(self.V, self.weight)

    @property
    def plain(self) -> bool:
        """Whether the noise is white in the unweighted L²."""
        return not (self.form or self.weight)


class Split(NamedTuple):
    """A term whose core, the part between its outer weights, is left · covariance · rightᴴ."""

    term: Term
    left: tuple[Link, ...]
    right: tuple[Link, ...]

    @classmethod
    def unsplit(cls, term: Term) -> Split:
        """Return the split in which L is the whole core of the term, and R the identity."""
        return cls(term, term.core, ())


def _terms_of(plan: Plan) -> list[Term]:
    """Return the plan's terms with equal ones added up, or raise if one has no diagonal."""
    chains = []
    for chain in (part for whole in plan.chains for part in _as_squares(whole)):
        # Multiplying out a sum such as root @ (1 − update) @ root exposes the points in `update`.
        expanded = flattened(chain) if _has_points_in_a_sum(chain) else None
        chains += expanded or [chain]
    joined: dict[Hashable, Term] = {}
    for term in split_terms(chains):
        key = Chain(1.0, term.left + term.core + term.right).key
        earlier = joined[key].number if key in joined else 0.0
        joined[key] = term._replace(number=term.number + earlier)
    terms = [term for term in joined.values() if term.number]
    if not is_point_space(plan.domain):
        for term in terms:
            _require_kernel(Chain(1.0, term.core))
    return terms or [Term(0.0, (), (), (), ())]


def _as_squares(chain: Chain) -> list[Chain]:
    """Split a positive f(H) in B f(H) Bᴴ into factors, so that each sample is a square."""
    middle, odd = divmod(len(chain.links), 2)
    centre = chain.links[middle] if odd and middle and chain.mirrored else None
    if not (squares := isinstance(centre, FunctionLink) and centre.as_squares()):
        return [chain]
    before, after = chain.links[:middle], chain.links[middle + 1 :]
    return [Chain(chain.number * own.number, before + own.links + after) for own in squares]


def _has_points_in_a_sum(chain: Chain) -> bool:
    """Whether a sum within the chain passes through a space of values at points."""
    leaves = (leaf for link in chain.links if isinstance(link, Plan) for leaf in link.leaves())
    return any(is_point_space(leaf.domain) or is_point_space(leaf.codomain) for leaf in leaves)


def _require_kernel(chain: Chain) -> None:
    """Raise unless a term's core has a kernel that is finite on the diagonal."""
    if not chain.smooths:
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


def _ends_in_a_measure(chain: Chain) -> bool:
    """Whether the chain's result is a load on facets or at points, and not on cells."""
    link, *rest = chain.links
    if isinstance(link, FunctionLink) and not link.smooths and rest:  # It is partly the identity.
        return _ends_in_a_measure(Chain(1.0, tuple(rest)))
    if isinstance(link, Plan):
        return any(_ends_in_a_measure(inner) for inner in link.chains if inner.number)
    if not isinstance(link, Matrix):
        return False
    integrals = link.matrix.form.integrals() if link.matrix.form else ()
    dimensions = [0]
    for integral in integrals:
        dimension = integral.ufl_domain().topological_dimension
        dimensions.append(dimension if integral.integral_type() == "cell" else dimension - 1)
    return max(dimensions) < mesh_of(link.codomain).topological_dimension


def split_by_noise(plan: Plan) -> dict[Noise, list[Split]]:
    """Split each term of a plan at its best place, and group the terms by their noise.

    The terms of a group are sampled with the same probes, so they cancel sample by sample.
    """
    groups: dict[Noise, list[Split]] = {}
    for term in _terms_of(plan):
        ranked = sorted(_possible_splits(term, plan), key=lambda pair: _penalty(*pair))
        # Noise with the covariance of a form can be drawn only if the form has a Cholesky factor.
        noise, split = next(pair for pair in ranked if not pair[0].form or pair[0].form.root)
        groups.setdefault(noise, []).append(split)
    return groups


def _penalty(noise: Noise, split: Split) -> tuple[int, ...]:
    """Return a key that sorts the splits of a term from best to worst."""
    solves = min(sum(link.smooths for link in links) for links in (split.left, split.right))
    size = noise.space.dim
    symmetric = Chain(1.0, split.left).key == Chain(1.0, split.right).key
    return (
        not solves,  # With a solve in each factor, the variance does not grow with the mesh.
        min(size, SMALL_SPACE + 1),  # A small space of noise is summed exactly.
        not symmetric,  # If L = R, one application serves both.
        -solves,
        size,
    )


def _possible_splits(term: Term, plan: Plan) -> Iterator[tuple[Noise, Split]]:
    """Yield each valid split of a term with its noise, starting with the one where R = I."""
    links = term.core
    yield Noise(plan.domain), Split.unsplit(term)
    # R is the adjoint of the links on the right, and a user's adjoint may be missing or wrong.
    # Only in a Hermitian plan is that adjoint known to exist, and checked.
    trusted = plan.hermitian and Chain(1.0, links).mirrored
    for start, stop, noise in _covariances(links):
        right = Chain(1.0, links[stop:]).H.links
        has_callable = any(isinstance(leaf, Callback) for link in right for leaf in link.leaves())
        if start and right and (not has_callable or (trusted and len(right) <= start)):
            yield noise, Split(term, links[:start], right)


def _covariances(links: tuple[Link, ...]) -> Iterator[tuple[int, int, Noise]]:
    """Yield (start, stop, noise) wherever links[start:stop] is the covariance of some noise.

    That is plain white noise between two links, a Hermitian form, or a positive run of weights.
    """

    def adjacent_weights(start: int, stop: int) -> tuple[bool, bool]:
        """Whether a weight lies just before links[start:stop], and whether one lies just after."""
        before = start > 0 and has_weighted_end(links[start - 1], -1)
        return before, stop < len(links) and has_weighted_end(links[stop], 0)

    for index, link in enumerate(links):
        # A split between two weights would project what passes from one to the other.
        if not all(adjacent_weights(index, index)):
            yield index, index, Noise(link.codomain)
        if isinstance(link, Matrix) and link.hermitian and not is_point_space(link.domain):
            yield index, index + 1, Noise(link.domain, form=link.matrix)
    stop = 0
    for is_weight, group in groupby(links, lambda link: isinstance(link, Weighting)):
        run = Chain(1.0, tuple(group))
        start, stop = stop, stop + len(run.links)
        if is_weight and not any(adjacent_weights(start, stop)) and run.positive:
            noise = _noise_of(run.links)
            if noise is not None:
                yield start, stop, noise


def _noise_of(weights: tuple[Link, ...]) -> Noise | None:
    """Return the noise whose covariance is a positive run of weights, or None if it has no root.

    The run is w wᴴ, or w c wᴴ with a centre c that is nowhere negative. c must be a scalar.
    """
    half, odd = divmod(len(weights), 2)
    centre, whole = weight_of(weights[half : half + odd]), weight_of(weights)
    if any(factor.ufl_shape for factor in centre.factors):
        return None
    roots = tuple(fd.sqrt(abs(factor)) for factor in centre.factors)
    root = Weight(roots, centre.cells).then(weight_of(weights[:half]))
    return Noise(weights[0].domain, whole, _Root(root.factors, root.cells, whole) if whole else ONE)


# The solves' error is measured on one random combination of a block's columns, which may by chance
# be small at a node. So the measured error is multiplied by this factor.
_MARGIN = 3


class _Factor(NamedTuple):
    """The links of an L or an R, and whether it reads the columns that it is given as loads."""

    chain: Chain
    as_load: bool


class MeshGramFactors(GramFactors):
    """The factors L and R of some terms that share a noise, applied on the mesh.

    The image of a block holds the result of each distinct factor, as coefficients stacked by rows.
    The outer weights of a term are not applied as operators: they multiply its values at the nodes.
    For an `exact` sum over unit columns e, L takes e as a load and R takes it as a function, so
    that the sum needs no square root of the mass matrix. All methods are collective.

    Attributes
    ----------
    unknowns : int
        The number of entries in one column of a sketch and in its image, summed over all ranks.
    """

    space: L2

    def __init__(
        self, plan: Plan, noise: Noise, splits: Sequence[Split], nodes: Nodes, exact: bool = False
    ) -> None:
        self._V, self._noise, self._nodes = plan.domain, noise, nodes
        self.space, self.real_trace = noise.space, plan.hermitian or plan.real
        self._splits = _merge_unsplit(plan, splits)
        left_as_load = exact and not is_point_space(noise.V)
        self._factors, self._indices = _distinct_factors(self._splits, left_as_load)
        chains = [factor.chain for factor in self._factors]
        # One plan of all factors, which knows their solves.
        self._plan = plan.with_chains([c for c in chains if c.links] or [Chain(1.0, ())])

        self._solve_error = SolveErrorEstimator(self._plan)
        self._relative_error = 0.0  # As last measured, relative to an image's largest entry.
        self._error_estimate, self._largest_norms = np.zeros(nodes.count), np.zeros(1)

        self.nodes = nodes.count
        self.rows = len(chains) * owned_unknowns(plan.domain)
        self.unknowns = len(chains) * plan.domain.dim() + self.space.dim
        applied_twice = len({chain.key for chain in chains}) < len(chains)
        self.cost = 2 if applied_twice else 1
        callables = [leaf for leaf in self._plan.leaves() if isinstance(leaf, Callback)]
        self._lacks_adjoint = not all(leaf.has_adjoint for leaf in callables)
        unsplit = not any(split.right for split in self._splits)
        self.krylov_cost = 0 if self._is_one_hermitian or (self._lacks_adjoint and unsplit) else 1

    @cached_property
    def _is_one_hermitian(self) -> bool:
        """Whether there is one Hermitian factor, so that its image is the next Krylov block."""
        (first, *others), noise = self._splits, self._noise
        left = Plan(noise.V, self._V, [Chain(1.0, first.left)])
        one_factor = not first.right or len(self._factors) == 1
        unweighted = noise.plain and not (first.term.left or first.term.right)
        return one_factor and unweighted and not others and left.hermitian

    @property
    def accuracy(self) -> float:  # type: ignore[override]
        return self._solve_error.accuracy

    @property
    def copies(self) -> int:  # type: ignore[override]
        return self._plan.copies

    def image(self, block: Quasimatrix) -> Array:
        """Apply every factor to a block, and record the error that their solves leave."""
        node_errors = None

        def act(array: Array, run: Pass) -> Array:
            return self._apply_factors(array, block.is_load, run)

        def compare(result: Array, mix: Array, error: Array) -> Array:
            nonlocal node_errors
            largest_error, largest = self._largest(error), self._largest(result)
            self._relative_error = 0.0
            if largest_error:
                self._relative_error = largest_error / max(largest, largest_error)
            # An iterative solve may not reach distant nodes, where the measured error is then zero.
            error = error + self._plan.accuracy * largest_error
            node_errors, norms = self._propagate_error(result, error)
            return norms

        result, solves = self._solve_error.apply(f"{block.is_load}", act, block.array, compare)
        self.solves += solves
        if node_errors is None and self._relative_error:
            # A small error is not measured on every block, so the last measurement stands in.
            size = self._relative_error * self._largest(result)
            error = np.where(result.any(axis=1), size, 0)[:, None]
            node_errors = self._propagate_error(result, error)[0]
        if node_errors is not None:
            self._error_estimate = self._error_estimate + node_errors
        return result

    def _apply_factors(self, array: Array, is_load: bool, run: Pass) -> Array:
        """Return the coefficients that the factors make of some columns, stacked by rows."""
        results = []
        for chain, as_load in self._factors:
            given = Quasimatrix(self.space, array, is_load or as_load)
            if not self._noise.plain:
                given = given.as_load()  # This multiplies by the weight or the form of the noise.
            fields = Fields.of(self._noise.V, self.space.extend(given.array), given.is_load)
            results.append(chain.apply(fields, run).coefficients(run).T)
        return (np.hstack(results) if len(results) > 1 else results[0]).T

    def _largest(self, block: Array) -> float:
        """Return the largest absolute value in a block, over all ranks."""
        return float(self._V.comm.allreduce(np.abs(block).max(initial=0), op=max))

    def _propagate_error(self, image: Array, error: Array) -> tuple[Array, Array]:
        """Propagate the solves' error in a typical column of an image to the diagonal.

        Return the error at each node of the sum of the block's samples, and an array for
        `SolveErrorEstimator`. That array has a row for L and one for R, each with the norm of the
        error and the norm of a column's values.
        """
        root_count = np.sqrt(image.shape[1])
        error_values, sizes = self.values(error), np.zeros(())
        errors = [_MARGIN * root_count * np.abs(side[:, 0]) for side in error_values]
        for piece in self.pieces(image):
            sizes = np.hypot(sizes, [np.linalg.norm(side, axis=1) for side in piece])
        of_products = errors[0] * sizes[1] + errors[1] * sizes[0] + errors[0] * errors[1]
        sides = [*error_values, sizes[0] / root_count, sizes[1] / root_count]
        norms = column_norms(self._V.comm, np.array([side.ravel() for side in sides]).T)
        # The image of a basis function may be all rounding, so use the largest norms so far.
        self._largest_norms = np.maximum(self._largest_norms, norms[2:])
        return of_products.sum(axis=0), np.column_stack([norms[:2], self._largest_norms])

    def take_error_estimate(self) -> Array:
        error_estimate, self._error_estimate = self._error_estimate, np.zeros(self.nodes)
        return error_estimate

    @cached_property
    def _outer_weights(self) -> list[Array | None]:
        """For each term, the product of its outer weights at the nodes, or None if it has none."""
        weights = [weight_of(split.term.right + split.term.left) for split in self._splits]
        return [self._nodes.weight(weight) if weight else None for weight in weights]

    def values(self, image: Array) -> tuple[Array, Array]:
        """Return Lw and Rw at the nodes. Lw includes its term's number and outer weights."""
        factors = [self._nodes.values(part) for part in np.split(image, len(self._factors))]
        lefts, rights = [], []
        terms = zip(self._splits, self._outer_weights, self._indices, strict=True)
        for split, weight, (left_index, right_index) in terms:
            left = factors[left_index]
            if weight is not None:
                rows = left.reshape(len(weight), len(left) // len(weight), *left.shape[1:])
                left = np.einsum("abx,bcix->acix", weight, rows).reshape(left.shape)
            lefts.append(split.term.number * left)
            rights.append(factors[right_index])
        return np.concatenate(lefts), np.concatenate(rights)

    def krylov_step(self, image: Array) -> Array:
        """Return Σ LᴴRw over the terms from the image of w, or Σ RᴴLw if L has no adjoint.

        RᴴL is a cyclic permutation of the term L Rᴴ that acts on the space of the noise.
        """
        factors, run = np.split(image, len(self._factors)), Pass()
        if self._is_one_hermitian:
            return factors[0]
        results = []
        for split, (left_index, right_index) in zip(self._splits, self._indices, strict=True):
            number, weights = split.term.number, split.term.right + split.term.left
            if self._lacks_adjoint:
                chain = Chain(number, Chain(1.0, split.right).H.links + weights)
                given = factors[left_index]
            else:
                chain, given = Chain(number, weights + split.left).H, factors[right_index]
            results.append(chain.apply(Fields.of(self._V, given), run))
        result = reduce(Fields.__add__, results).coefficients(run)
        self.solves += run.solves
        return self.space.restrict(result)


def _distinct_factors(
    splits: Sequence[Split], left_as_load: bool
) -> tuple[list[_Factor], list[tuple[int, int]]]:
    """Return the distinct factors of some terms, and for each term the indices of its L and R."""
    factors: list[_Factor] = []
    indices: dict[Hashable, int] = {}

    def index_of(links: tuple[Link, ...], as_load: bool) -> int:
        chain = Chain(1.0, links)
        key = (as_load, chain.key)
        if key not in indices:
            indices[key] = len(factors)
            factors.append(_Factor(chain, as_load))
        return indices[key]

    pairs = [(index_of(split.left, left_as_load), index_of(split.right, False)) for split in splits]
    return factors, pairs


def _merge_unsplit(plan: Plan, splits: Sequence[Split]) -> list[Split]:
    """Merge the terms that have R = I and equal outer weights into one, whose L is their sum."""
    merged: list[Split] = []
    unsplit: dict[Hashable, list[Split]] = {}
    for split in splits:
        if split.right:
            merged.append(split)
        else:
            unsplit.setdefault(weight_of(split.term.right + split.term.left), []).append(split)
    for group in unsplit.values():
        if len(group) == 1:
            merged.append(group[0])
        else:
            total = plan.with_chains([Chain(split.term.number, split.left) for split in group])
            merged.append(Split.unsplit(group[0].term._replace(number=1.0, core=(total,))))
    return merged
