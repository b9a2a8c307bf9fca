"""The exact trace of a plan, term by term, and what it costs.

A plan is a sum of terms. Each term is a chain of links, which is a product of solves, matrices and
weights, and takes one of three methods. A lone `Resolvent`, `SpectralFilter` or `OperatorFunction`
takes determinants of A − zM. A chain that passes through a space with few unknowns, such as that of
some sensors, takes a sum over that space's basis. A chain of a few direct solves takes determinants
of a block matrix.
"""

from __future__ import annotations

import sys
from dataclasses import replace
from functools import partial

import numpy as np

from fem_trace.analysis.exact.block_determinant import BlockDeterminant
from fem_trace.analysis.exact.resolvent_traces import (
    trace_of_filter,
    trace_of_function,
    trace_of_resolvent,
)
from fem_trace.core.estimate import Estimate
from fem_trace.estimators.driver import Driver
from fem_trace.estimators.exact import MAX_UNKNOWNS, Exact
from fem_trace.estimators.options import Options
from fem_trace.estimators.policy import ExactCost, ExactRoute
from fem_trace.plans.block_matrix import flattened, steps_of
from fem_trace.plans.discrete_operator import DiscreteOperator
from fem_trace.plans.permutations import SMALL_SPACE, CyclicPermutation, for_summing
from fem_trace.plans.plan import Chain
from fem_trace.plans.solve_links import Approximant, Filter, PartialFractions, Rational, Solve
from fem_trace.runtime.collective import collective_errors
from fem_trace.runtime.ensemble import SharedOperator
from fem_trace.runtime.job import Job
from fem_trace.solvers.determinant import has_determinant, may_factorize, recoverable
from fem_trace.spaces.l2 import mesh_of

# Up to this many unknowns, determinants are so cheap that they always get full accuracy.
CHEAP_DETERMINANTS = 10_000
# The relative errors that a block determinant aims at, unless the user's tolerance is tighter: on a
# small problem, on a large one, and in a sum whose terms may nearly cancel.
_BLOCK_RTOL, _LARGE_BLOCK_RTOL, _BLOCK_IN_SUM_RTOL = 1e-11, 1e-6, 1e-8
# The same three for tr f(L).
_FUNCTION_RTOL, _LARGE_FUNCTION_RTOL, _FUNCTION_IN_SUM_RTOL = 1e-8, 1e-5, 1e-9
# The trace of a resolvent takes eight determinants on its contour, and four for their rounding.
_RESOLVENT_DETERMINANTS = 12


def exact_formula(discrete: DiscreteOperator, options: Options, job: Job) -> ExactRoute | None:
    """Return an exact route that treats the plan term by term.

    The result is None if its sums over basis functions would exceed `MAX_UNKNOWNS` products, or
    take as many as the plain sum over all unknowns.
    """
    formula = _Formula(discrete, options, job)
    if formula.sums and formula.products >= min(discrete.space.dim, MAX_UNKNOWNS + 1):
        return None
    return ExactRoute(formula.evaluate, formula.cost())


class _Formula:
    """The terms of a plan, sorted by the method that finds their traces.

    Attributes
    ----------
    rationals : list of (complex, Rational)
        The terms that are a number times one resolvent, filter or function.
    blocks : list of (complex, BlockDeterminant)
        The terms that are a number times a chain of direct solves.
    sums : list of CyclicPermutation
        The other terms, each permuted to act on the smallest space that it passes through.
    products : int
        The products that those sums take.
    """

    def __init__(self, discrete: DiscreteOperator, options: Options, job: Job) -> None:
        self._discrete, self._options, self._job = discrete, options, job
        self.rationals: list[tuple[complex, Rational]] = []
        self.blocks: list[tuple[complex, BlockDeterminant]] = []
        self.sums: list[CyclicPermutation] = []
        for chain in discrete.plan.chains:
            self._add(chain)
        self.products = sum(permutation.size for permutation in self.sums)
        # A link and its adjoint have one origin, and share one set of determinants.
        self._distinct = {id(link.origin): link for _, link in self.rationals}
        self._has_one_term = len(self.rationals) + len(self.blocks) + len(self.sums) == 1
        self._truncation_error = max(chain.truncation_error for chain in discrete.plan.chains)

    def _add(self, chain: Chain) -> None:
        if (link := _lone_rational(chain)) is not None and _has_formula(link):
            self.rationals.append((chain.number, link))
            return
        sums = for_summing(chain)
        size = sum(permutation.size for permutation in sums)
        is_small = min(size, self._discrete.space.dim) <= SMALL_SPACE
        blocks = None if is_small else _block_determinants(chain)
        if blocks and (size > MAX_UNKNOWNS or sum(block.cost for _, block in blocks) < size):
            self.blocks += blocks
        else:
            self.sums += sums

    def cost(self) -> ExactCost:
        time = self.products + sum(map(_rational_cost, self._distinct.values()))
        time += sum(block.cost for _, block in self.blocks)
        if self._truncation_error:  # A product with a series takes one with each of its terms.
            time /= len(self._discrete.plan.chains)
        return ExactCost(time, self.products, bool(self.rationals or self.blocks))

    def evaluate(self) -> Estimate:
        """Add up the traces of the terms, and their error bounds. The call is collective."""
        job = self._job
        with recoverable(job.comms.world):
            traces = {
                key: self._trace_of_rational(link, job.part(f"determinants {index}"))
                for index, (key, link) in enumerate(self._distinct.items())
            }
        parts = [_sum_diagonal(term, job.part(f"sum {i}")) for i, term in enumerate(self.sums)]
        for index, (number, block) in enumerate(self.blocks):
            tolerance = partial(self._block_tolerance, number)
            with recoverable(job.comms.world):
                parts.append(_scaled(block.evaluate(tolerance, job.part(f"cycle {index}")), number))
        solves = sum(part.solves for part in [*traces.values(), *parts])
        for number, link in self.rationals:
            trace = traces[id(link.origin)]
            value = trace.value.real if link.hermitian or link.real else trace.value
            value = value.conjugate() if link.adjoint else value
            parts.append(_scaled(replace(trace, value=value), number))
        value, error = sum(part.value for part in parts), sum(part.stderr for part in parts)
        error += self._truncation_error * sum(abs(part.value) for part in parts)
        return Estimate(
            float(value.real) if self._discrete.real_trace or not value.imag else complex(value),
            max(float(error), sys.float_info.min) if value else float(error),  # It may underflow.
            method="exact",
            products=self.products,
            solves=solves,
        )

    def _trace_of_rational(self, link: Rational, job: Job) -> Estimate:
        if isinstance(link, Approximant):
            return trace_of_function(link, self._function_tolerance, job)
        if isinstance(link, Filter):
            return trace_of_filter(link, job)
        assert isinstance(link, Solve)
        with collective_errors(job.comms.across):  # One group of an ensemble may lack the memory.
            return trace_of_resolvent(link)

    @property
    def _is_cheap(self) -> bool:
        return self._discrete.plan.unknowns <= CHEAP_DETERMINANTS

    def _block_tolerance(self, number: complex, value: complex) -> float:
        """Return the error that a block determinant aims at, for the term `number` · `value`."""
        asked = self._options.tolerance(number * value) / abs(number) / len(self.blocks)
        default = (_BLOCK_RTOL if self._is_cheap else _LARGE_BLOCK_RTOL) * abs(value)
        if not self._has_one_term:
            default = min(default, _BLOCK_IN_SUM_RTOL * abs(value))
        elif self._options.method == "auto":
            default = asked  # Aim only at the tolerance. If it is zero, aim at every digit.
        # The bound is reported as a standard error, and the interval is about two of those.
        return min(asked or default, default) / 2

    def _function_tolerance(self, value: complex) -> float:
        """Return the error that the trace of a function of a form aims at, given its value."""
        number = abs(self.rationals[0][0]) or 1.0
        # The interval is about twice this error. Dividing by 3 leaves room for approximating f.
        asked = self._options.tolerance(number * value) / number / 3
        if not self._has_one_term:
            rtol = _FUNCTION_IN_SUM_RTOL
        elif self._options.method == "exact" or self._is_cheap:
            rtol = _FUNCTION_RTOL
        else:
            rtol = _LARGE_FUNCTION_RTOL
        return min(asked or np.inf, rtol * abs(value))


def _scaled(estimate: Estimate, number: complex) -> Estimate:
    return replace(estimate, value=number * estimate.value, stderr=abs(number) * estimate.stderr)


def _lone_rational(chain: Chain) -> Rational | None:
    """Return the link of a chain that holds one `Rational`, and otherwise only its ``mass=``."""
    for links in (chain.links, chain.links[::-1]):
        if isinstance(link := links[0], Rational):
            mass = link.origin.problem.mass
            if [other.origin for other in links[1:]] == ([mass] if mass else []):
                return link
    return None


def _has_formula(link: Rational) -> bool:
    """Tell whether determinants give a link's trace. Only f(L) can correct for a null space."""
    pencil = link.origin.pencil()
    return may_factorize(pencil) if isinstance(link, Approximant) else has_determinant(pencil)


def _rational_cost(link: Rational) -> float:
    """Estimate how many products take as long as the determinants of a link."""
    if isinstance(link, PartialFractions):
        return 0.0  # Sampling must factorize at every pole as well, and converges slowly.
    # A factorization takes as long as about √n / 4 solves in 2D.
    exponent = 1 - 1 / mesh_of(link.domain).topological_dimension
    return _RESOLVENT_DETERMINANTS * link.domain.dim() ** exponent / 4


def _block_determinants(chain: Chain) -> list[tuple[complex, BlockDeterminant]] | None:
    """Multiply a chain out into block determinants, or return None unless all exist and fit."""
    if (terms := flattened(chain)) is None:
        return None
    blocks = []
    for term in (term for term in terms if term.number):
        if (steps := steps_of(term)) is None:
            return None
        blocks.append((term.number, BlockDeterminant(term, steps)))
    return blocks if all(block.factor.fits_in_memory for _, block in blocks) else None


def _sum_diagonal(permutation: CyclicPermutation, job: Job) -> Estimate:
    """Find the trace of a term by one product for each basis function of its space."""
    discrete = permutation.build()
    assert discrete is not None
    driver = Driver(Exact(SharedOperator(discrete, job.comms)), Options(products=1), job)
    return driver.advance(permutation.size)
