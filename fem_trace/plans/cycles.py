"""A chain as sparse matrices and direct solves in turn, with its mass matrices written out."""

from __future__ import annotations

from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import PETSc

from fem_trace.plans.ends import multiplied_out
from fem_trace.plans.links import Matrix, Weighting
from fem_trace.plans.plan import Chain, Plan
from fem_trace.plans.rational import Solve
from fem_trace.solvers.cycle import Step
from fem_trace.solvers.determinant import may_factorize
from fem_trace.solvers.solver import mass_solver
from fem_trace.spaces.l2 import L2, is_points
from fem_trace.spaces.weights import ONE, Weight

MAX_SOLVES, MAX_CHAINS = 4, 16


def flattened(chain: Chain) -> list[Chain] | None:
    """The chain with all its sums multiplied out, unless that makes too many."""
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


def steps_of(chain: Chain) -> list[Step] | None:
    """The steps of a flat chain in the order in which they act, if it can have a determinant."""
    solves = [link for link in chain.links if isinstance(link, Solve)]
    if not 0 < len(solves) <= MAX_SOLVES:
        return None
    if not all(isinstance(link, Solve | Matrix | Weighting) for link in chain.links):
        return None
    if not all(may_factorize(link.origin.pencil()) for link in solves):
        return None
    first = chain.links.index(solves[0])
    walk = _Walk()
    for link in reversed(chain.links[first:] + chain.links[:first]):
        if isinstance(link, Weighting):
            walk.project(link.domain, load_only=True)
            walk.weight = walk.weight.then(link.weight)
        elif isinstance(link, Matrix):
            walk.project(link.domain)
            walk.multiply(link.matrix.as_matrix(link.adjoint))
        elif isinstance(link, Solve):
            walk.steps.append(Step(walk.load(link.domain), link.solver(), link.adjoint))
    solvers = [step.solver for step in walk.steps]
    usable = all(solver.exact if solver.nullity else solver.direct for solver in solvers)
    return walk.steps if usable and len(solvers) <= MAX_SOLVES else None


class _Walk:
    """What has happened to the last solve's result: a weight, or a matrix that makes a load."""

    def __init__(self) -> None:
        self.steps: list[Step] = []
        self.weight: Weight = ONE
        self._matrix: PETSc.Mat | None = None

    def multiply(self, matrix: PETSc.Mat) -> None:
        self._matrix = matrix if self._matrix is None else matrix.matMult(self._matrix)

    def load(self, V: WithGeometry) -> PETSc.Mat:
        matrix = L2.of(V, self.weight).full_matrix if self._matrix is None else self._matrix
        self.weight, self._matrix = ONE, None
        return matrix

    def project(self, V: WithGeometry, load_only: bool = False) -> None:
        """Come back to coefficients, which costs a solve with the mass matrix."""
        if not is_points(V) and (self._matrix is not None or (self.weight and not load_only)):
            self.steps.append(Step(self.load(V), mass_solver(V), False))
