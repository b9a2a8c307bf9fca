"""The steps that all analyses share, from the options of a call to the estimate of a trace.

`Request.parse` checks the options. `discretize` turns an operator into a `DiscreteOperator`,
`samplers` makes its probes, and `estimate` hands both to the estimators.
"""

from __future__ import annotations

from dataclasses import asdict, dataclass, fields, replace
from functools import cached_property
from typing import Any

from firedrake.functionspaceimpl import WithGeometry

from fem_trace.analysis.exact.formulas import exact_formula
from fem_trace.analysis.exact.log_determinant import log_determinant
from fem_trace.analysis.hermitian import LanczosOperator, for_function
from fem_trace.core.errors import InputError, InputTypeError, option, warn
from fem_trace.core.estimate import Estimate
from fem_trace.core.protocols import BlockOperator, Sampler
from fem_trace.estimators.base import Estimator
from fem_trace.estimators.exact import require_small
from fem_trace.estimators.options import Options, choose_method, has_own_sketch
from fem_trace.estimators.policy import estimate_trace
from fem_trace.numerics.lanczos.dense import FUNCTION_METHODS, estimate_function
from fem_trace.numerics.scalar_function import OnArrays, VanishingFunction
from fem_trace.operators.base import TIGHTEST_SOLVE, Operator, PlanSettings, plan_of
from fem_trace.plans.discrete_operator import DiscreteOperator
from fem_trace.plans.outer_weights import vanishes
from fem_trace.plans.permutations import ExactOnlyOperator, for_sampling
from fem_trace.plans.plan import Plan
from fem_trace.probes.matern import Matern
from fem_trace.probes.process import (
    Process,
    WhiteNoise,
    require_process,
    smoothing_of,
    warn_if_unresolved,
)
from fem_trace.probes.samplers import AlgebraicSampler, MeshSampler
from fem_trace.runtime.collective import collective_errors
from fem_trace.runtime.ensemble import SharedOperator
from fem_trace.runtime.job import Job
from fem_trace.solvers.settings import DEFAULT_TOLERANCE
from fem_trace.spaces.l2 import is_point_space, mesh_of

_OWN_OPTIONS = ("probes", "sketch", "function")
MESH_OPTIONS = ("mesh_error", "adapt", "max_unknowns")
_JOB_OPTIONS = ("seed", "ensemble", "checkpoint", "progress")
# The tolerance of iterative solves is `_SOLVE_SHARE` times the trace's rtol, within two limits.
_SOLVE_SHARE, _LOOSEST_SOLVE = 1e-4, 1e-6


@dataclass(frozen=True)
class Request:
    """The options of `trace` that decide what is computed. A `Job` says how it is run."""

    options: Options
    probes: Process | None = None
    sketch: Process | None = None
    function: OnArrays | None = None
    derivative: OnArrays | None = None  # That of `function`, if the user gave it to `gradient`.
    shared_choices: set[str] | None = None  # Set by a refinement study. See `PlanSettings`.

    def __post_init__(self) -> None:
        require_process("probes", self.probes)
        require_process("sketch", self.sketch)
        if self.function is None:
            return
        VanishingFunction(self.function)
        if self.smooth or self.sketch not in (None, WhiteNoise()):
            raise InputError(
                "function= takes white noise alone. Leave probes= and sketch= out. To damp "
                "spurious modes, pass Matern().smooth(F) in place of F."
            )
        if self.options.method not in FUNCTION_METHODS:
            raise InputError(
                f"With function=, method must be one of {', '.join(map(repr, FUNCTION_METHODS))}, "
                f"not {self.options.method!r}."
            )

    @staticmethod
    def parse(keywords: dict[str, Any], function: bool = False) -> tuple[Request, list[Any]]:
        """Split the keywords of `trace` into a request and the last arguments of `start_job`.

        The keyword ``function=`` is refused unless `function` is true. The methods `discretize`
        and `estimate` implement it.
        """
        if not function and keywords.get("function") is not None:
            raise InputError(
                "This analysis takes no function=. Pass OperatorFunction(F, f) as the operator."
            )
        for name in filter(keywords.get, MESH_OPTIONS):  # Where they apply, they were taken out.
            raise InputError(
                f"This analysis has its own meshes, and takes no {option(name)}. Leave that out, "
                "or give it to trace with the operator on one mesh."
            )
        own = [field.name for field in fields(Options)]
        known = [*own, *_OWN_OPTIONS, *MESH_OPTIONS, *_JOB_OPTIONS]
        for name in keywords.keys() - set(known):
            raise InputTypeError(
                f"There is no option {name!r}. The options of trace are: {', '.join(known)}."
            )
        options = Options(**{name: keywords[name] for name in own if name in keywords})
        request = Request(options, *map(keywords.get, _OWN_OPTIONS))
        return request, [keywords.get(name) for name in _JOB_OPTIONS]

    def but(self, **options: Any) -> Request:
        """Return a copy in which some of the `Options` are replaced."""
        return replace(self, options=replace(self.options, **options))

    def tightened(self, factor: float) -> Request:
        """Return a copy whose tolerances are divided by a factor."""
        rtol, atol = (limit and limit / factor for limit in (self.options.rtol, self.options.atol))
        return self.but(rtol=rtol, atol=atol)

    @property
    def smooth(self) -> bool:
        """Whether the probes are a smooth process, which biases the trace."""
        return self.probes not in (None, WhiteNoise())

    @property
    def settings(self) -> dict[str, Any]:
        """The options as plain values, which a result and a checkpoint record."""
        processes = {"probes": self.probes, "sketch": self.sketch}
        settings = asdict(self.options) | {key: p and repr(p) for key, p in processes.items()}
        if self.function is not None:
            settings["function"] = self._checksum
        return settings

    @cached_property
    def _checksum(self) -> str:
        assert self.function is not None
        return VanishingFunction(self.function).checksum()

    def warn_if_unresolved(self, V: WithGeometry) -> None:
        """Warn if the mesh is too coarse for the probes. A coarse sketch costs no accuracy."""
        if self.probes is not None:
            warn_if_unresolved(self.probes, V)
        if self.sketch is not None and is_point_space(V):
            warn_if_unresolved(self.sketch, V)

    def discretize(self, F: Operator, job: Job, permute: bool = True) -> DiscreteOperator:
        """Build the plan of F for the estimators, with solves as tight as the tolerance needs.

        If `permute` is true, the plan is permuted cyclically to its best space for sampling. A
        smooth `probes` or `sketch` prevents that, since it is defined on the space of F.
        """
        tolerance = DEFAULT_TOLERANCE
        if self.options.rtol:
            # Products in a checkpoint must also serve a later call with a tighter tolerance.
            loosest = DEFAULT_TOLERANCE if job.saves else _LOOSEST_SOLVE
            tolerance = min(max(_SOLVE_SHARE * self.options.rtol, TIGHTEST_SOLVE), loosest)
        settings = PlanSettings(tolerance, self.shared_choices, self.options.method == "exact")
        if self.function is not None:
            return for_function(plan_of(F, settings.for_function()), self.options)
        plan = plan_of(F, settings)
        white = not self.smooth and self.sketch in (None, WhiteNoise())
        return for_sampling(plan) if permute and white else DiscreteOperator(plan)

    def claim(self, discrete: DiscreteOperator, job: Job, **settings: Any) -> None:
        """Check that all groups of an ensemble, and any checkpoint, have this operator and options.

        `settings` are further values that a checkpoint must have been written with.
        """
        if job.groups == 1 and not job.saves:
            return
        with collective_errors(job.comms.across):
            numbers = discrete.fingerprint()
        own = self.settings
        job.comms.require_same(mesh_of(discrete.V), numbers, len(discrete.space.rows), own)
        settings |= {k: own[k] for k in ("function", "probes", "sketch", "max_sketch") if k in own}
        settings["layout of unknowns"] = discrete.V.comm.allgather(len(discrete.space.rows))
        job.claim(
            settings | {"kind of probes": "complex" if discrete.takes_complex else "real"}, numbers
        )

    def choose(self, operator: BlockOperator) -> type[Estimator]:
        """Return the estimator that the option `method` names, or the best one for "auto"."""
        own_sketch = self.sketch not in (None, self.probes or WhiteNoise())
        return choose_method(self.options.method, operator, self.smooth, own_sketch)

    def samplers(
        self, method: type[Estimator], discrete: DiscreteOperator, job: Job, stream: int = 0
    ) -> tuple[Sampler, Sampler]:
        """Return the samplers of the sketch and of the probes. Each `stream` is independent."""
        probes = self.probes or WhiteNoise()
        sketch = self.sketch or self.probes or (Matern() if has_own_sketch(method) else probes)

        def sampler(role: int, process: Process) -> Sampler:
            draws = ((job.seed, role, stream), discrete.takes_complex, job.comms)
            if discrete.root or is_point_space(discrete.V):
                return AlgebraicSampler(discrete.space, *draws, discrete.root)
            return MeshSampler(
                smoothing_of(process, discrete.V),
                discrete.V,
                discrete.weight,
                discrete.space,
                *draws,
            )

        return sampler(1, sketch), sampler(2, probes)

    def estimate(self, discrete: DiscreteOperator, job: Job) -> Estimate:
        """Estimate tr F, or tr f(F), by the cheapest route. The call is collective."""
        if self.function is not None:
            return self.label(
                self._of_function(VanishingFunction(self.function), discrete, job), job
            )
        options = self.options
        formula = exact_formula(discrete, options, job) if options.allows_formula else None
        if options.method == "exact" and formula is None:
            require_small(discrete.space.dim)
        method = self.choose(discrete)
        self.claim(discrete, job)
        samplers, shared = self.samplers(method, discrete, job), SharedOperator(discrete, job.comms)
        estimate = estimate_trace(method, shared, *samplers, options, job, formula)
        warn_of_bare_zero(estimate, discrete.plan)
        return self.label(estimate, job)

    def _of_function(self, f: VanishingFunction, discrete: DiscreteOperator, job: Job) -> Estimate:
        self.claim(discrete, job)
        probes = None
        if not isinstance(discrete, ExactOnlyOperator):
            probes = self.samplers(Estimator, discrete, job)[1]
        shared = SharedOperator(LanczosOperator(discrete), job.comms)
        formula = log_determinant(f, discrete, self.options, job)
        estimate = estimate_function(f, shared, probes, self.options, job, formula)
        if not (
            estimate.value
            or estimate.stderr
            or estimate.method == "exact"
            or vanishes(discrete.plan)
        ):
            warn(
                "The function f is zero wherever it was tried in the spectrum, so nothing shows "
                "the scale of the error. Check the size of F, and that f has no very narrow peak."
            )
        return estimate

    def label(self, estimate: Estimate, job: Job) -> Estimate:
        """Record the seed and the options in an estimate."""
        return replace(
            estimate, seed=job.seed, settings=self.settings, confidence=self.options.confidence
        )


def warn_of_bare_zero(estimate: Estimate, plan: Plan) -> None:
    """Warn of an estimate of 0 ± 0, unless a zero weight or cancelling terms explain it."""
    if not estimate.value and not estimate.stderr and not vanishes(plan):
        warn(
            "Every product with the operator gave exactly zero, so nothing shows the scale of the "
            "error, and the trace may not be zero. Check that its weights overlap, that each is "
            "nonzero on a whole cell, and that its size does not underflow."
        )
