"""The link f(shift + H), and the link f′(H) that the gradient of tr f(H) needs."""

from __future__ import annotations

import copy
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from fem_trace.core.errors import warn
from fem_trace.core.quasimatrix import Array
from fem_trace.numerics.divided_differences import Power, ShiftedFunction
from fem_trace.numerics.lanczos.action import Action, FunctionKernel, SketchedKernel
from fem_trace.numerics.scalar_function import ScalarFunction, fine_grid
from fem_trace.plans.fields import Fields
from fem_trace.plans.functions.argument import Argument
from fem_trace.plans.functions.block_solver import BlockSolver
from fem_trace.plans.links import Link
from fem_trace.plans.passes import Pass, WithoutErrorBar
from fem_trace.plans.plan import Chain, Plan
from fem_trace.plans.solve_error import ErrorPass, RecordingPass
from fem_trace.plans.solve_links import WARNING_LEVEL
from fem_trace.spaces.blocks import column_norms
from fem_trace.spaces.l2 import is_point_space

_REFINEMENT = 1e-3  # Each step of refinement multiplies the tolerance by this.
_TIGHTEST = 1e-13  # Refinement stops at this tolerance, which is near rounding.
_FOR_ERRORS = 1e-4  # The tolerance for an error on its way through the plan.


class FunctionLink(Link):
    """f(shift + H) = f(shift) + wᴴ K w, where w is the outer weight of H and K a `FunctionKernel`.

    Parameters
    ----------
    argument : Argument
        H.
    f : ScalarFunction
        The function.
    shifts : sequence of Chain
        Multiples of the identity, whose numbers add up to the shift.
    tolerance : float
        The relative tolerance of iterative solves, which K aims at too.

    Attributes
    ----------
    left, right : Chain
        wᴴ and w, unless they stand beside this link in the plan.
    """

    opaque = approximate = True
    smooths = False

    def __init__(
        self, argument: Argument, f: ScalarFunction, shifts: Sequence[Chain], tolerance: float
    ) -> None:
        V = argument.plan.domain
        whole = argument.plan.with_chains([*argument.plan.chains, *shifts])
        super().__init__(object(), V, V, whole.sources)
        self.argument, self.shifts, self.tolerance = argument, shifts, tolerance
        self.left, self.right = argument.left, argument.right
        self._whole = whole
        self._set_function(f)

    def _set_function(self, f: ScalarFunction) -> None:
        self.f, self.code = f, (f.given,)
        shift = float(sum(chain.number for chain in self.shifts).real)
        self._functions = [ShiftedFunction(f, shift, conjugated) for conjugated in (False, True)]
        self._kernels: dict[bool, FunctionKernel] = {}  # The link and its adjoint share this.
        if self.argument.plan.smooths and not is_point_space(self.domain):
            self.function.require_finite_at_zero()  # The eigenvalues gather there.
        shift_varies = any(factor.scalar.sources for c in self.shifts for factor in c.factors)
        self._has_identity_part = bool(self.function.at_zero) or shift_varies
        # All of the line, or the half of it that holds the spectrum of a positive H.
        x = fine_grid()
        self._samples = self.function.values_or_nan(np.array([x, -x]))

    def as_plan(self) -> Plan:
        """Return a plan of this link. If f(shift) is 0, the outer weights stand on their own."""
        if self._has_identity_part:
            return Plan.of(self)
        bare = copy.copy(self)
        bare.left = bare.right = Chain(1.0, ())
        bare.smooths = self.argument.plan.smooths
        return Plan.of(*self.left.links, bare, *self.right.links)

    def as_squares(self) -> list[Chain] | None:
        """Write a positive link as a sum of positive chains of the form Bᴴ B or Bᴴ C B."""
        if not (self.function.at_zero and self.positive):  # A root is not smooth at zero.
            return None
        root, f = copy.copy(self), self.f
        root.origin = object()
        root._set_function(ScalarFunction(lambda x: np.sqrt(f(x)), f.name))  # noqa: SLF001
        # A map takes thousands of products, so a sketch that holds most of H soon pays for itself.
        root.kernel()
        is_held = self.argument.sketch.remainder <= root.function.linear_range
        if is_held or not isinstance(self.kernel(), BlockSolver):
            return [Chain(1.0, (root, root))]
        number, links, _ = self.argument.plan.chains[0]  # The inverse R of c + H is R (c + H) R.
        return [Chain(self.function.shift, (self, self)), Chain(number, (self, *links, self))]

    @property
    def function(self) -> ShiftedFunction:
        """x ↦ f(shift + x), or for the adjoint its conjugate."""
        return self._functions[self.adjoint]

    def kernel(self, once: bool = False) -> FunctionKernel:
        """Return K, for use `once` or many times. The first call builds it, and is collective."""
        conjugated, function = self.adjoint and not self.hermitian, self.function
        if conjugated not in self._kernels:
            is_inverse = isinstance(self.f, Power) and self.f.exponent == -1
            solver = self.argument.block_solver(function.shift) if is_inverse else None
            self._kernels[conjugated] = solver or SketchedKernel(
                self.argument.sketch, function, self.tolerance or 0, once
            )
        return self._kernels[conjugated]

    @property
    def key(self) -> Hashable:
        function = self.f.exponent if isinstance(self.f, Power) else id(self.f.given)
        conjugated = self.adjoint and not self.hermitian
        return type(self).__name__, self._whole.key, function, len(self.left.links), conjugated

    @property
    def hermitian(self) -> bool:
        return np.isrealobj(self._samples)

    @property
    def positive(self) -> bool:
        if not self.hermitian or self.function.at_zero < 0 or (self._samples[0] < 0).any():
            return False
        return not (self._samples[1] < 0).any() or self.argument.positive

    @property
    def real(self) -> bool:
        return self.hermitian and self.argument.plan.real

    @property
    def takes_complex(self) -> bool:
        return self.argument.plan.takes_complex

    @property
    def accuracy(self) -> float:
        return self.argument.plan.accuracy

    @property
    def derivative_error(self) -> float:  # type: ignore[override]
        return max((kernel.derivative_error for kernel in self._kernels.values()), default=0.0)

    def leaves(self) -> Iterator[Link]:
        yield self
        yield from self.argument.plan.leaves()

    @contextmanager
    def using_kernel(self, run: Pass) -> Iterator[tuple[FunctionKernel, float]]:
        """Yield K and its tolerance in a pass, and add the solves that K then takes to the pass.

        Those of the sketch go to the first pass whose solves an analysis is sure to report.
        """
        kernel, argument = self.kernel(once=isinstance(run, WithoutErrorBar)), self.argument
        counter = kernel if isinstance(kernel, BlockSolver) else argument
        if isinstance(run, RecordingPass):
            run.solves += argument.solves - argument.counted
            argument.counted = argument.solves
        tolerance = max((self.tolerance or 0) * _REFINEMENT**run.refinements, _TIGHTEST)
        before, of_argument = counter.solves, argument.solves
        yield kernel, _FOR_ERRORS if isinstance(run, ErrorPass) else tolerance
        run.solves += counter.solves - before
        argument.counted += argument.solves - of_argument

    def apply(self, fields: Fields, run: Pass) -> Fields:
        with self.using_kernel(run) as (kernel, tolerance):
            action = kernel.apply(self.right.apply(fields, run).load(), tolerance)
        return self._with_error(fields, action, run)

    def joined(self, fields: Fields, at_zero: complex, kernel: Array) -> Fields:
        """Return at_zero · fields + wᴴ · kernel."""
        inner = self.left.apply(Fields.of(self.domain, kernel), Pass())
        return fields.scaled(at_zero) + inner if self._has_identity_part else inner

    def _with_error(self, fields: Fields, action: Action, run: Pass) -> Fields:
        """Add up the two parts of f(H) · fields, and let the pass take note of their error."""
        result = self.joined(fields, self.function.at_zero, action.result)

        def error(combination: Array) -> Fields:
            combined = Fields(fields.V, tuple((w, part @ combination) for w, part in fields.terms))
            return self.joined(combined, action.error_at_zero, action.error(combination))

        identity = np.eye(action.result.shape[1])
        if isinstance(run, WithoutErrorBar):
            self._warn_if_spoiled(result, error(identity))
        if type(run).approximate is Pass.approximate:
            return result
        # The errors of the two parts cancel as the parts do, so the pass gets them as one array.
        weights, parts = zip(*result.terms, strict=True)
        stacked = run.approximate(
            np.vstack(parts),
            identity,
            lambda combination: np.vstack([part for _, part in error(combination).terms]),
            action.refinable,
        )
        blocks = map(np.asfortranarray, np.split(stacked, len(parts)))
        return Fields(result.V, tuple(zip(weights, blocks, strict=True)))

    def _warn_if_spoiled(self, result: Fields, error: Fields) -> None:
        """Warn if the error of F(f) is not small beside its result. It is collective."""
        wrong, size = column_norms(self.domain.comm, np.hstack([error.load(), result.load()]))
        if (share := wrong / (size or wrong or 1)) > WARNING_LEVEL:
            warn(
                f"The result of a function of an operator may be off by {share:.0e} of its size. "
                "The operator's eigenvalues span too many decades for the accuracy of its solves, "
                "or the function is too steep for a Krylov method. Tighten the solves, or smooth f."
            )


class FrozenFunctionLink(FunctionLink):
    """The matrix f(core · M) from coefficients to coefficients, which a gradient holds fixed.

    M is the mass matrix with the outer weights of H. If it has none, the link is f(H).
    """

    def __init__(
        self, argument: Argument, f: ScalarFunction, shifts: Sequence[Chain], tolerance: float
    ) -> None:
        super().__init__(argument, f, shifts, tolerance)
        self.left = self.right = Chain(1.0, ())
        self.sources = ()

    @property
    def hermitian(self) -> bool:
        return super().hermitian and not self.argument.weight

    @property
    def real(self) -> bool:
        return super().hermitian and self.argument.plan.real

    def apply(self, fields: Fields, run: Pass) -> Fields:
        if not self.argument.weight:
            return super().apply(fields, run)
        to_load = self.argument.space.to_load
        with self.using_kernel(run) as (kernel, tolerance):
            if self.adjoint:
                load = fields.load()
                change = to_load(kernel.apply(load, tolerance).result)
                return Fields.of(self.domain, self.function.at_zero * load + change, is_load=True)
            block = fields.coefficients(run)
            action = kernel.apply(to_load(block), tolerance)
        return self._with_error(Fields.of(self.domain, block), action, run)
