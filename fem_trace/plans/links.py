"""The base class of a plan's steps, and the steps that need no solve.

These steps apply a weight, an assembled form, an integral kernel or a user's function. The steps
that solve are in solve_links.py.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import cached_property
from typing import Self

import firedrake as fd
import numpy as np
from firedrake.functionspaceimpl import WithGeometry
from ufl import Form
from ufl.core.expr import Expr

from fem_trace.core.errors import InputTypeError, SolveError
from fem_trace.core.quasimatrix import Array
from fem_trace.plans.fields import Fields
from fem_trace.plans.passes import Pass
from fem_trace.runtime.collective import user_code
from fem_trace.runtime.events import event
from fem_trace.spaces.blocks import by_columns, set_values, values_of
from fem_trace.spaces.forms import FormAssembler
from fem_trace.spaces.kernel import Kernel
from fem_trace.spaces.l2 import require_same_space
from fem_trace.spaces.points import PointAssembler
from fem_trace.spaces.pointwise import PointwiseWeight
from fem_trace.spaces.scalar_type import COMPLEX, in_parts
from fem_trace.spaces.weights import Weight


class Link:
    """One step of a plan: a linear map from `domain` to `codomain`.

    A subclass defines `apply`, `hermitian` and `positive`. The two properties are True only if the
    map is known to be Hermitian or positive semidefinite, so False is always safe.

    Attributes
    ----------
    origin : object
        The object that holds the link's data, such as its matrix. Links with the same origin are
        the same map, or adjoints of each other.
    adjoint : bool
        Whether the link is the adjoint of the map of its origin. `apply` must obey this.
    sources : sequence
        The UFL expressions and forms that the link depends on.
    opaque : bool
        Whether the link runs a user's code, which may depend on anything.
    abrupt : bool
        Whether the link may jump as its data change, so that no interpolation in them is safe.
    code : tuple of callable
        The user's functions that an opaque link calls.
    frozen_data : sequence
        The Constants and Functions that such code is known to depend on through copies of its own.
    smooths : bool
        Whether the link has an integral kernel, as a solve has and a weight or a form has not.
    identity : bool
        Whether the link is known to be the identity.
    tolerance : float or None
        The relative tolerance of the link's iterative methods, if it may have any.
    approximate : bool
        Whether the link approximates a function, and tells `Pass.approximate` of the error.
    derivative_error : float
        The relative error of the link's rule for derivatives, beyond that of its solves.
    """

    opaque = abrupt = identity = approximate = False
    smooths = True
    tolerance: float | None = None
    derivative_error = 0.0
    code: tuple[Callable, ...] = ()
    frozen_data: Sequence[fd.Function | fd.Constant] = ()

    def __init__(
        self,
        origin: object,
        domain: WithGeometry,
        codomain: WithGeometry,
        sources: Sequence[Expr | Form],
    ) -> None:
        self.origin, self.domain, self.codomain, self.sources = origin, domain, codomain, sources
        self.adjoint = False

    @property
    def H(self) -> Self:
        """The adjoint in L²."""
        other = copy.copy(self)
        other.adjoint, other.domain, other.codomain = not self.adjoint, self.codomain, self.domain
        return other

    @property
    def key(self) -> Hashable:
        """A value that links share if they are the same map."""
        return id(self.origin), self.adjoint and not self.hermitian

    @property
    def hermitian(self) -> bool:
        raise NotImplementedError

    @property
    def positive(self) -> bool:
        raise NotImplementedError

    @property
    def real(self) -> bool:
        """Whether the link is known to map real functions to real ones."""
        return not COMPLEX

    @property
    def takes_complex(self) -> bool:
        """Whether a complex function is valid input, and costs no more than a real one."""
        return COMPLEX

    @property
    def accuracy(self) -> float:
        """The error of a product, relative to the norm of the whole result."""
        return 1e-14

    def leaves(self) -> Iterator[Link]:
        """Yield the basic links that this link is made of. Most have only themselves."""
        yield self

    def apply(self, fields: Fields, run: Pass) -> Fields:
        """Apply the link to a block, with every solve going through `run`. It is collective."""
        raise NotImplementedError


class Weighting(Link):
    """Multiplication by a weight. The `Fields` carry it until a later link integrates them."""

    origin: PointwiseWeight
    smooths = False

    def __init__(self, pointwise: PointwiseWeight) -> None:
        super().__init__(pointwise, pointwise.V, pointwise.V, pointwise.weight.factors)
        self.identity = not pointwise.weight
        pointwise.warn_if_unresolved()

    @property
    def weight(self) -> Weight:
        return self.origin.adjoint if self.adjoint else self.origin.weight

    @property
    def key(self) -> Hashable:
        return self.weight

    @property
    def hermitian(self) -> bool:
        return self.origin.hermitian

    @property
    def positive(self) -> bool:
        return self.origin.positive

    @property
    def real(self) -> bool:
        return self.origin.real

    @property
    def takes_complex(self) -> bool:
        return True

    def apply(self, fields: Fields, run: Pass) -> Fields:
        return fields.weighted(self.weight, run) if self.origin.weight else fields


class Matrix(Link):
    """A sparse product from coefficients to loads: an assembled form, or evaluation at points."""

    smooths = False

    def __init__(self, assembler: FormAssembler | PointAssembler, identity: bool = False) -> None:
        super().__init__(assembler, assembler.domain, assembler.codomain, assembler.sources)
        self.matrix, self.identity = assembler(), identity

    @property
    def hermitian(self) -> bool:
        return self.matrix.hermitian

    @property
    def positive(self) -> bool:
        return self.matrix.positive

    @property
    def real(self) -> bool:
        return self.matrix.real

    @property
    def takes_complex(self) -> bool:
        return True

    def apply(self, fields: Fields, run: Pass) -> Fields:
        load = self.matrix.times(fields.coefficients(run), self.adjoint)
        return Fields.of(self.codomain, load, is_load=True)


class Integral(Link):
    """The integral against a user's kernel, from coefficients to loads."""

    origin: Kernel
    opaque = True

    def __init__(self, kernel: Kernel) -> None:
        super().__init__(kernel, kernel.V, kernel.V, ())
        self.code = (kernel.function,)

    @cached_property
    def hermitian(self) -> bool:
        return self.origin.hermitian

    @property
    def positive(self) -> bool:
        return self.origin.positive

    @property
    def real(self) -> bool:
        return self.origin.real

    def apply(self, fields: Fields, run: Pass) -> Fields:
        load = self.origin.load(fields.coefficients(run), self.adjoint)
        return Fields.of(self.codomain, load, is_load=True)


class Callback(Link):
    """A user's Python function, from coefficients to coefficients, one column at a time.

    If no `adjoint` is given, the function stands for it, which is right only if it is Hermitian.
    If it `gives_loads`, the Function that it returns holds a load in place of coefficients.
    """

    opaque = True

    def __init__(
        self,
        origin: object,
        spaces: tuple[WithGeometry, WithGeometry],
        function: Callable[[fd.Function], fd.Function],
        adjoint: Callable[[fd.Function], fd.Function] | None,
        hermitian: bool,
        positive: bool,
        gives_loads: bool = False,
    ) -> None:
        super().__init__(origin, *spaces, ())
        self._gives_loads = gives_loads
        self.code = (function, adjoint or function)
        self._hermitian, self._positive = hermitian, positive
        self.has_adjoint = hermitian or adjoint is not None

    @property
    def hermitian(self) -> bool:
        return self._hermitian

    @property
    def positive(self) -> bool:
        return self._positive

    @property
    def takes_complex(self) -> bool:
        return False  # The user's code may be written for real fields.

    def apply(self, fields: Fields, run: Pass) -> Fields:
        function, argument = self.code[self.adjoint], fd.Function(self.domain)

        def on_column(values: Array) -> Array:
            set_values(argument, values)
            with event("Callable"), user_code(self.domain.comm, "The CallableOperator's function"):
                return self._checked(function(argument))

        def on_block(block: Array) -> Array:
            return in_parts(lambda part: by_columns(on_column, part), block, real=False)

        block = fields.coefficients(run)
        # On a real build, the real and imaginary parts of a column take one call each.
        run.solves += block.shape[1] * (1 if COMPLEX or np.isrealobj(block) else 2)
        result = run.call(on_block, block, self.domain.comm)
        return Fields.of(self.codomain, result, self._gives_loads)

    def _checked(self, result: fd.Function) -> Array:
        """Return the coefficients of what the function returned, which must be a valid result."""
        if not isinstance(result, fd.Function):
            raise InputTypeError(
                f"The CallableOperator's function returned {type(result).__name__}. Return a "
                "Function: for a Cofunction, its riesz_representation()."
            )
        subject = "A CallableOperator and its result"
        require_same_space(self.codomain, result.function_space(), subject)
        if not all(np.isfinite(dat.data_ro).all() for dat in result.dat):
            raise SolveError("The CallableOperator's function returned NaN or infinity. Check it.")
        return values_of(result)
