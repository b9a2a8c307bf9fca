"""tr f(F) from all eigenvalues of F on a small space, and the choice of that or of sampling."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from fem_trace.core.errors import InputError, option
from fem_trace.core.estimate import Estimate
from fem_trace.core.protocols import BlockOperator, Monitor, Sampler
from fem_trace.core.quasimatrix import Array, Quasimatrix, Space, blocks, unit_columns
from fem_trace.estimators.driver import FIRST_STAGE, Driver
from fem_trace.estimators.exact import ByColumns
from fem_trace.estimators.options import DEFAULT_CAP, Options
from fem_trace.estimators.policy import ExactCost, ExactRoute, SampledRoute, cheapest_estimate
from fem_trace.numerics.lanczos.estimator import Lanczos, PlainLanczos
from fem_trace.numerics.lanczos.quadrature import clip_negative
from fem_trace.numerics.scalar_function import VanishingFunction

MAX_DENSE = 5000
# At a tighter tolerance than this, no trial of sampling comes before a formula.
_BEYOND_SAMPLING = 1e-5
FUNCTION_METHODS = ("auto", "hutchinson", "exact")


class Eigenvalues(ByColumns):
    """The sum of f over the eigenvalues of the dense matrix. It takes one product per unknown."""

    stored = ("samples", "products", "solves", "noise", "kernel")

    def __init__(self, operator: BlockOperator, f: VanishingFunction) -> None:
        if operator.space.dim > MAX_DENSE:
            raise InputError(
                f"{option('method', 'exact')} with function= needs all eigenvalues of a dense "
                f"matrix of {operator.space.dim:,} unknowns, and the limit is {MAX_DENSE:,}. Use "
                f"{option('method', 'auto')} with {option('rtol')}, or a coarser mesh."
            )
        super().__init__(operator)
        self._f, self.kernel = f, Quasimatrix.empty(operator.space)

    def take(self, units: Array) -> None:
        """Append the columns of F M⁻¹, the matrix of the kernel, for some unit loads."""
        result = self.operator.apply(Quasimatrix(self.operator.space, units, is_load=True))
        self.kernel = self.kernel.append(result)
        self.products += len(result)
        self.noise = max(self.noise, self.operator.accuracy)

    def estimate(self) -> Estimate:
        """Sum f over the eigenvalues of Rᴴ (F M⁻¹) R, where R Rᴴ is the mass matrix M."""
        f, space = self._f, self.operator.space
        value, error = 0j, 0.0
        if space.dim:
            root = _root_of_mass(space)
            matrix = self._checked(root.conj().T @ _gathered(space, self.kernel.array) @ root)
            nodes = np.linalg.eigvalsh(matrix + matrix.conj().T) / 2
            size, noise_floor = np.abs(nodes).max(), np.abs(matrix - matrix.conj().T).max()
            nodes[np.abs(nodes) < 4 * np.finfo(float).eps * size] = 0
            if f.needs_positive or self.operator.positive:
                noise_floor = max(noise_floor, -nodes[0])
                nodes = clip_negative(nodes, self.noise * size, f)
            value = complex(f.on_spectrum(nodes).sum())
            # A rational approximation inside F may move all eigenvalues the same way.
            shift = self.noise * np.abs(nodes).mean() if self.operator.approximate else 0.0
            error = f.uncertainty(nodes, np.ones(space.dim), self.noise, noise_floor, shift)
        return Estimate(
            value if value.imag else value.real,
            error + space.dim * f.offset,
            method=self.name,
            products=self.products,
            solves=self.solves,
        )


def _gathered(space: Space, block: Array) -> Array:
    """Gather all rows of a block on every process."""
    whole = np.zeros((space.dim, block.shape[1]), block.dtype)
    whole[space.rows.start : space.rows.stop] = block
    return space.sum(whole)


def _root_of_mass(space: Space) -> Array:
    """Return a dense R with R Rᴴ = M, for a mass matrix that a weight may have made singular."""
    units = (unit_columns(space, range(space.dim)[part]) for part in blocks(space.dim, 256))
    mass = np.hstack([_gathered(space, space.to_load(block)) for block in units])
    try:
        return np.linalg.cholesky(mass)
    except np.linalg.LinAlgError:
        sizes = np.sqrt(np.abs(mass.diagonal()))[:, None] + 1e-150
        values, vectors = np.linalg.eigh(mass / sizes / sizes.T)
        return sizes * vectors * np.sqrt(np.maximum(values, 0))


def estimate_function(
    f: VanishingFunction,
    operator: BlockOperator,
    probes: Sampler | None,
    options: Options,
    monitor: Monitor | None = None,
    formula: ExactRoute | None = None,
) -> Estimate:
    """Estimate tr f(F) for a Hermitian F, by Lanczos quadrature, its eigenvalues or a `formula`.

    Without `probes` nothing can be sampled, so an exact route is taken whatever it costs.
    """
    monitor, unknowns = monitor or Monitor(), operator.space.dim

    def from_eigenvalues() -> Estimate:
        estimate = Driver(Eigenvalues(operator, f), options, monitor).advance(unknowns)
        return replace(estimate, dof=np.inf)

    def sample(cap: int) -> Estimate:
        assert probes is not None
        capped = options if cap == options.cap else replace(options, products=cap)
        method = Lanczos if options.method == "auto" else PlainLanczos
        return Driver(method(operator, probes, f, capped), capped, monitor).finish(cap)

    formulas = [formula] if formula else []
    dense = ExactRoute(from_eigenvalues, ExactCost.of_sum(unknowns))
    # A probe takes several products, so a trial needs twice as many as that of a trace.
    sampled = SampledRoute(sample, trial_from=4 * FIRST_STAGE)
    if options.method == "exact" or probes is None:
        routes = formulas if formula and unknowns > MAX_DENSE else [*formulas, dense]
        routes.sort(key=lambda route: route.cost.time)
        return cheapest_estimate(replace(options, method="exact"), routes, sampled)
    fits_in_memory = unknowns <= min(2 * options.sketch_limit(unknowns), MAX_DENSE)
    if formula and options.rtol and options.rtol <= _BEYOND_SAMPLING:
        sampled = sampled._replace(trial_from=DEFAULT_CAP)
    return cheapest_estimate(options, [*formulas, dense] if fits_in_memory else formulas, sampled)
