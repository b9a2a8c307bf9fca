"""The work of `diagonal`, which gives an operator's kernel at x = y as a Function.

That Function is called the map. Each term of the operator is written as L C Rᴴ, where C is the
covariance of some noise, and terms with the same noise form a group. Each group gets a sampled and
an exact estimator, and `CombinedDiagonal` chooses between the two and adds up the groups.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from firedrake.functionspaceimpl import WithGeometry

from fem_trace.analysis.diagonal.gram_factors import MeshGramFactors, Noise, Split, split_by_noise
from fem_trace.analysis.diagonal.nodes import Nodes
from fem_trace.analysis.diagonal.result import MAX_NODES, Diagonal
from fem_trace.analysis.request import Request
from fem_trace.core.errors import InputError, option, warn
from fem_trace.core.estimate import Estimate
from fem_trace.core.protocols import Sampler
from fem_trace.core.quasimatrix import Array
from fem_trace.estimators.driver import Driver
from fem_trace.estimators.exact import MAX_UNKNOWNS
from fem_trace.estimators.hutchinson import Hutchinson
from fem_trace.numerics.diagonal.combined import CombinedDiagonal, Part
from fem_trace.numerics.diagonal.estimators import ExactDiagonal, SampledDiagonal
from fem_trace.operators.base import Operator
from fem_trace.plans.discrete_operator import DiscreteOperator
from fem_trace.plans.links import Callback, Integral
from fem_trace.plans.outer_weights import vanishes
from fem_trace.plans.plan import Plan
from fem_trace.probes.process import Process, WhiteNoise, smoothing_of
from fem_trace.probes.samplers import AlgebraicSampler, MeshSampler
from fem_trace.runtime.collective import collective_errors
from fem_trace.runtime.ensemble import SharedGramFactors, SharedOperator
from fem_trace.runtime.job import Job
from fem_trace.spaces.blocks import to_function
from fem_trace.spaces.l2 import is_point_space
from fem_trace.spaces.scalar_type import require_complex


def diagonal_on_mesh(
    F: Operator, W: WithGeometry, request: Request, job: Job
) -> tuple[Diagonal, Estimate]:
    """Return the discrete operator's map at the nodes of W, and the estimate of the map's norm."""
    request.warn_if_unresolved(F.V)
    discrete = request.discretize(F, job, permute=False)
    groups = split_by_noise(discrete.plan)
    _check_request(request, discrete, job)
    nodes = Nodes(F.V, W)
    request.claim(discrete, job, space=str(W.ufl_element()))
    with collective_errors(job.comms.across):
        parts = [
            _estimators(request, discrete.plan, noise, splits, nodes, job, stream)
            for stream, (noise, splits) in enumerate(groups.items())
        ]
    maps = CombinedDiagonal(parts, request.options, nodes.finish, nodes.norm)
    found = request.label(Driver(maps, request.options, job).finish(request.options.cap), job)
    if not found.value and not found.stderr and not vanishes(discrete.plan):
        warn(
            "The map is exactly zero at every node, and the diagonal may not be. Check that the "
            "operator's weights overlap and reach a node, and that its size does not underflow."
        )
    return diagonal_result(nodes, maps.value, maps.stderr, maps.dof, found), found


def _check_request(request: Request, discrete: DiscreteOperator, job: Job) -> None:
    """Refuse a complex map in a real build, an invalid method and a false claim of symmetry."""
    plan = discrete.plan
    if not (plan.hermitian or plan.real):
        require_complex(
            "The diagonal of this operator is complex, and such a Function",
            "Take (F + F.H) / 2 for its real part and (F - F.H) * (0, -0.5) for its imaginary part",
        )
    if request.options.method != "auto":
        request.choose(discrete)
    if request.smooth:
        warn(
            "Smooth probes would bias a map, so they only start its sketch, and the remainder is "
            "sampled with white noise. Pass the process as sketch=, or for the map of the smoothed "
            "operator take process.smooth(F)."
        )
    if plan.hermitian and any(isinstance(link, Callback | Integral) for link in plan.leaves()):
        # The Gram factors rely on the user's claim that F is Hermitian. An estimator checks that
        # claim on every product, so three products are taken for the check alone.
        whole = DiscreteOperator(plan, for_trace=False)
        probes = replace(request, probes=None).samplers(Hutchinson, whole, job)[1]
        Hutchinson(SharedOperator(whole, job.comms), probes, probes, 0).apply(probes.draw(range(3)))


def _estimators(
    request: Request,
    plan: Plan,
    noise: Noise,
    splits: list[Split],
    nodes: Nodes,
    job: Job,
    stream: int,
) -> Part:
    """Build the sampled and the exact estimator of a group, with its own random `stream`."""
    options = request.options
    factors = MeshGramFactors(plan, noise, splits, nodes)
    exact = _factors_for_sum(plan, noise, splits, nodes, required=options.method == "exact")

    def sampler(role: int, process: Process | None) -> Sampler:
        draws = ((job.seed, role, 1 + stream), plan.takes_complex, job.comms)
        if noise.form or is_point_space(noise.V):
            return AlgebraicSampler(factors.space, *draws, noise.form.root if noise.form else None)
        process = process if process and plan.domain == noise.V else WhiteNoise()
        return MeshSampler(
            smoothing_of(process, noise.V), noise.V, noise.root, factors.space, *draws
        )

    limit = 0 if options.method == "hutchinson" else options.sketch_limit(factors.unknowns)
    samplers = sampler(1, request.sketch or request.probes), sampler(2, None)
    sampled = SampledDiagonal(SharedGramFactors(factors, job.comms), *samplers, limit)
    return Part(sampled, ExactDiagonal(SharedGramFactors(exact, job.comms)))


def _factors_for_sum(
    plan: Plan, noise: Noise, splits: list[Split], nodes: Nodes, required: bool
) -> MeshGramFactors:
    """Choose the cheaper exact sum: over the unknowns of the noise, or of the operator's space.

    If the sum is `required`, it must also be within the limit on unknowns.
    """
    unsplit = [Split.unsplit(split.term) for split in splits]
    sums = [
        MeshGramFactors(plan, noise, splits, nodes, exact=True),
        MeshGramFactors(plan, Noise(plan.domain), unsplit, nodes, exact=True),
    ]
    if required:
        fewest = min(factors.space.dim for factors in sums)
        if fewest > MAX_UNKNOWNS:
            raise InputError(
                f"{option('method', 'exact')} would take a product for each of {fewest:,} "
                f"unknowns, and the limit is {MAX_UNKNOWNS:,}. Use {option('method', 'auto')} "
                f"with {option('rtol')}, or a coarser mesh."
            )
        sums = [factors for factors in sums if factors.space.dim <= MAX_UNKNOWNS]
    return min(sums, key=lambda factors: factors.cost * factors.space.dim)


def diagonal_result(
    nodes: Nodes, value: Array, stderr: Array, dof: float, found: Estimate
) -> Diagonal:
    """Gather the nodal values on every rank, and attach the map and its error as Functions.

    `found` is the estimate of the map's norm.
    """
    W, table = nodes.W, np.zeros((0, 4), value.dtype)
    if W.dim() <= MAX_NODES:
        own = np.column_stack([value, stderr, nodes.geometry()])
        table = np.vstack(W.comm.allgather(own))
    errors, *coordinates, sizes = table[:, 1:].real.T
    names = ("converged", "method", "products", "solves", "seed", "confidence", "settings")
    result = Diagonal(
        norm=float(found.value.real),
        error=found.error,
        dof=dof,
        mesh_error=found.mesh_error,
        coordinates=coordinates,
        sizes=sizes,
        values=table[:, 0],
        standard_errors=errors,
        **{name: getattr(found, name) for name in names},
    )
    for name, values in (("value", value), ("stderr", stderr)):
        function = to_function(W, values)
        function.rename("diagonal" if name == "value" else name)
        vars(result)[name] = function
    return result
