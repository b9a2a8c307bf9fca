"""A chain of solves as one sparse block matrix, whose determinant holds the chain's trace.

`steps_of` writes a chain as T = A_k⁻¹ B_k ⋯ A_1⁻¹ B_1, where the sparse matrices B_i hold its
weights, forms and mass matrices. `BlockPencil` puts the A_i on the diagonal of a block matrix, and
the couplings −c_i B_i in a cycle beside it. Its determinant is Π det A_i · det(I − sT), s = Π c_i.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import PETSc
from scipy import sparse

from fem_trace.core.quasimatrix import Array
from fem_trace.plans.links import Matrix, Weighting
from fem_trace.plans.outer_weights import multiplied_out
from fem_trace.plans.plan import Chain, Plan
from fem_trace.plans.solve_links import Solve
from fem_trace.runtime import memory
from fem_trace.runtime.collective import any_rank
from fem_trace.solvers.determinant import may_factorize
from fem_trace.solvers.sizing import FactorSize
from fem_trace.solvers.solver import Solver, mass_solver
from fem_trace.spaces.blocks import from_rows, multiply, rows_of, symmetries
from fem_trace.spaces.l2 import L2, is_point_space
from fem_trace.spaces.scalar_type import COMPLEX
from fem_trace.spaces.weights import ONE, Weight

# The most solves in a block matrix, and the most terms that a chain is multiplied out into.
MAX_SOLVES, MAX_CHAINS = 4, 16
# The most solves for an inverse or a determinant of 1 + T, which sampling finds far more slowly.
_MAX_SOLVES_FOR_FUNCTION = 8
# Above this `BlockPencil.strength`, pivoting is turned off. It would choose pivots in an
# off-diagonal block B_i, and swamp the diagonal blocks that B_i joins.
DOMINANT_COUPLING = 100

# The cost model, as measured on problems in 2D. A solve takes a unit of time per factor entry.
_TIME_PER_ENTRY = 16  # A factorization's time for each entry of the block matrix's factor.
_FLOPS_PER_TIME = 25  # Its operations in one unit of time.
_SMALL_FACTOR = 2**28  # A factor of fewer bytes is taken to fit in memory.


class Step(NamedTuple):
    """One factor A⁻¹B of a chain: a product with `matrix` that makes a load, and then a solve."""

    matrix: PETSc.Mat
    solver: Solver
    adjoint: bool

    def __call__(self, block: Array, projected: bool) -> Array:
        """Apply the step. Unless `projected`, leave a null space in, as the block matrix does."""
        load = multiply(self.matrix, block, real=False)
        if self.solver.nullity and not projected:
            return self.solver.solve_unprojected(load, self.adjoint)
        return self.solver.solve(load, self.adjoint)


class BlockPencil:
    """The block matrix as a pencil A − zM, where M holds the off-diagonal blocks that z scales.

    The trace of T is minus the derivative of log det(I − sT) at s = 0, which is taken by finite
    differences in z. Here z ** `power` = s · `size`, and `size` is about the norm of T. So the
    differences need |z| well below 1.

    Attributes
    ----------
    parts, mass : list of Mat, and Mat
        A and M, under the names that `Matrices` gives them. M is no mass matrix here.
    power : int
        How many couplings z scales. A symmetric pair of solves shares z between both, and so stays
        symmetric. Otherwise the first coupling takes it alone.
    strength : float
        The ratio of a coupling to the diagonal block in its row at z = 1, as a geometric mean over
        the couplings.
    """

    hermitian = False

    def __init__(self, steps: Sequence[Step], size: float) -> None:
        self._steps, self.comm = steps, steps[0].solver.pencil.comm
        self._rows = np.array([step.matrix.getLocalSize()[0] for step in steps])
        self.unknowns = sum(step.matrix.getSize()[0] for step in steps)
        diagonal = [step.solver.parts(step.adjoint) for step in steps]
        couplings = [self._coupling(index) for index in range(len(steps))]
        strengths = [self._strength(b, a) for a, b in zip(diagonal, couplings, strict=True)]
        self.symmetric = is_symmetric(steps)
        self.power = len(steps) if self.symmetric else 1
        # Equally strong couplings leave the pivots to the diagonal blocks.
        self.strength = math.exp((sum(map(math.log, strengths)) - math.log(size)) / len(steps))
        if self.symmetric:
            scales = [size ** (-1 / len(steps))] * len(steps)
        else:
            scales = [self.strength / own for own in strengths]
        self._scales = scales
        # M holds the first `power` couplings, and A the others with a minus sign.
        varying, fixed = {}, {}
        for row, (scale, rows) in enumerate(zip(scales, couplings, strict=True)):
            place, sizes = (row, (row - 1) % len(steps)), steps[row].matrix.getSizes()
            if row < self.power:
                varying[place] = from_rows(scale * rows, sizes, self.comm)
            else:
                fixed[place] = from_rows(-scale * rows, sizes, self.comm)
        self.mass = self._joined(varying)
        self.parts = [self._joined(fixed | {(i, i): own[0] for i, own in enumerate(diagonal)})]
        if imaginary := {(i, i): own[1] for i, own in enumerate(diagonal) if len(own) > 1}:
            self.parts.append(self._joined(imaginary))

    @classmethod
    def at(cls, steps: Sequence[Step], s: float) -> tuple[BlockPencil, complex]:
        """Return a pencil and the z, of modulus 1, at which it stands for I − sT."""
        pencil = cls(steps, 1 / abs(s))
        return pencil, 1.0 if s > 0 else (-1.0, 1j)[pencil.power - 1]

    @property
    def allows_pivoting(self) -> bool:
        """Whether a factorization at |z| = 1 may pivot."""
        return self.strength < DOMINANT_COUPLING

    def couplings(self, z: complex) -> list[complex]:
        """Return the numbers c_i at z."""
        return [c * z if index < self.power else c for index, c in enumerate(self._scales)]

    def local_rows(self, index: int) -> slice:
        """Return the rows of one block among this rank's rows."""
        return slice(self._rows[:index].sum(), self._rows[: index + 1].sum())

    def _coupling(self, index: int) -> sparse.csr_array:
        """Return this rank's rows of B_i, without Dirichlet rows and columns."""
        block = rows_of(self._steps[index].matrix)
        block.eliminate_zeros()
        free = np.ones(block.shape[0])
        free[self._steps[index].solver.pencil.constrained] = 0
        first_column = self._steps[index - 1].matrix.getOwnershipRange()[0]
        constrained = first_column + self._steps[index - 1].solver.pencil.constrained
        block.data[np.isin(block.indices, np.concatenate(self.comm.allgather(constrained)))] = 0
        block.data *= np.repeat(free, np.diff(block.indptr))
        block.eliminate_zeros()
        return block

    def _strength(self, coupling: sparse.csr_array, diagonal: list[PETSc.Mat]) -> float:
        """Return the largest ratio of the two blocks' absolute row sums, or 1 if that is zero."""
        sums = sum(abs(rows_of(part)).sum(axis=1) for part in diagonal)
        return self.comm.allreduce((abs(coupling).sum(axis=1) / sums).max(initial=0), op=max) or 1.0

    def _joined(self, blocks: dict[tuple[int, int], PETSc.Mat]) -> PETSc.Mat:
        """Return the block matrix with these blocks at their (row, column), and zeros elsewhere.

        PETSc numbers its unknowns by rank first and by block second.
        """
        places = range(len(self._steps))
        table = [[blocks.get((row, column)) for column in places] for row in places]
        for index, step in enumerate(self._steps):
            if (index, index) not in blocks:  # An empty block tells PETSc the sizes.
                sizes = step.matrix.getSizes()[0]
                own_rows, columns = sizes  # The local and the global size.
                empty = sparse.csr_array((own_rows, columns))
                table[index][index] = from_rows(empty, (sizes, sizes), self.comm)
        return PETSc.Mat().createNest(table, comm=self.comm).convert("aij", PETSc.Mat())


def is_symmetric(steps: Sequence[Step]) -> bool:
    """Tell whether the block matrix can be symmetric for every s. The call is collective."""
    most = 2 if COMPLEX else 1  # Two couplings take √s each, which may be complex.
    if len(steps) > most or not all(step.solver.pencil.symmetric for step in steps):
        return False
    first, last = steps[0].matrix, steps[-1].matrix
    comm = steps[0].solver.pencil.comm
    if any_rank(comm, first.getSizes() != last.getSizes()[::-1]):
        return False
    block = np.random.default_rng(comm.rank).standard_normal((2, first.getLocalSize()[1])).T
    return symmetries(comm, multiply(first, block, False), multiply(last, block, False, True))[0]


class BlockFactor:
    """The expected size and cost of the block matrix's factor. All members are collective.

    It is `doubled` if a real build must factorize the real equivalent of a complex matrix.
    """

    def __init__(self, steps: Sequence[Step], doubled: bool = False) -> None:
        self._comm, k, real_equivalent = steps[0].solver.pencil.comm, len(steps), 1 + doubled
        sizes = [step.solver.factor_size for step in steps]
        self._product_time = sum(size.entries for size in sizes)
        # Where the solves store one triangle, an LU of the block matrix stores two.
        symmetric_solves = all(step.solver.pencil.symmetric for step in steps)
        triangles = 2 if symmetric_solves and not is_symmetric(steps) else 1
        self.size = FactorSize(
            triangles * k * real_equivalent**2 * self._product_time,
            triangles * k**2 * real_equivalent**3 * sum(size.flops for size in sizes),
        )

    @property
    def fits_in_memory(self) -> bool:
        """Whether the factor fits in half of all memory. Free memory would vary between runs."""
        total = self._comm.size * memory.bytes_per_rank(self._comm, free=False, crowded=True)
        return self.size.bytes < max(_SMALL_FACTOR, total / 2)

    @property
    def cost(self) -> float:
        """About how many products with the chain take as long as one factorization."""
        time = _TIME_PER_ENTRY * self.size.entries + self.size.flops / _FLOPS_PER_TIME
        return time / self._product_time


def determinant_noise(steps: Sequence[Step]) -> float:
    """Model the rounding error of a log-determinant, as each solver's accuracy times √unknowns."""
    return sum(step.solver.accuracy * math.sqrt(step.solver.pencil.unknowns) for step in steps)


def steps_for_function(plan: Plan) -> list[Step] | None:
    """Return the steps of a plan T, if a block matrix that fits in memory stands for I − sT."""
    chain, *others = plan.chains
    steps = steps_of(chain, _MAX_SOLVES_FOR_FUNCTION) if chain.number and not others else None
    # The block matrix keeps a null space that a solver would project out.
    if not steps or any(step.solver.nullity for step in steps):
        return None
    return steps if BlockFactor(steps).fits_in_memory else None


def flattened(chain: Chain) -> list[Chain] | None:
    """Multiply out all sums within a chain, or return None if that makes too many terms."""
    waiting, done = [chain], []
    while waiting:
        chain = waiting.pop()
        index = next((i for i, link in enumerate(chain.links) if isinstance(link, Plan)), None)
        if index is None:
            done.append(chain)
        else:
            waiting += multiplied_out(chain, index)
        if len(done) + len(waiting) > MAX_CHAINS:
            return None
    return done


def steps_of(chain: Chain, most: int = MAX_SOLVES) -> list[Step] | None:
    """Return a `flattened` chain's steps in the order they act, or None without a block matrix."""
    solves = [link for link in chain.links if isinstance(link, Solve)]
    if not 0 < len(solves) <= most:
        return None
    if not all(isinstance(link, Solve | Matrix | Weighting) for link in chain.links):
        return None
    if not all(may_factorize(link.origin.pencil()) for link in solves):
        return None
    first = chain.links.index(solves[0])  # The trace is cyclic, so let a solve act last.
    builder = _StepBuilder()
    for link in reversed(chain.links[first:] + chain.links[:first]):
        builder.add(link)
    solvers = [step.solver for step in builder.steps]
    # Every solve must be direct. One with a null space must also need no iterative refinement.
    usable = all(solver.exact if solver.nullity else solver.direct for solver in solvers)
    return builder.steps if usable and len(solvers) <= most else None


class _StepBuilder:
    """Collects links into `steps`, holding each weight or matrix until the next solve."""

    def __init__(self) -> None:
        self.steps: list[Step] = []
        self._weight: Weight = ONE
        self._matrix: PETSc.Mat | None = None

    def add(self, link: object) -> None:
        """Take in the link that acts next. Weights and forms act on coefficients, not on loads."""
        if isinstance(link, Weighting):
            if self._matrix is not None:
                self._project(link.domain)
            self._weight = self._weight.then(link.weight)
        elif isinstance(link, Matrix):
            if self._matrix is not None or self._weight:
                self._project(link.domain)
            matrix = link.matrix.as_matrix(link.adjoint)
            self._matrix = matrix if self._matrix is None else matrix.matMult(self._matrix)
        elif isinstance(link, Solve):
            self.steps.append(Step(self._take_load(link.domain), link.solver(), link.adjoint))

    def _take_load(self, V: WithGeometry) -> PETSc.Mat:
        """Return the pending weight or matrix as a map from coefficients to loads, and clear it."""
        matrix = L2.of(V, self._weight).full_matrix if self._matrix is None else self._matrix
        self._weight, self._matrix = ONE, None
        return matrix

    def _project(self, V: WithGeometry) -> None:
        """Add a step that turns the pending load into coefficients, by a mass-matrix solve.

        At points that matrix is the identity, and a weight there is a `Matrix` link.
        """
        if not is_point_space(V):
            self.steps.append(Step(self._take_load(V), mass_solver(V), False))
