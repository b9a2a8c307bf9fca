"""What all Gaussian processes share: white noise at quadrature points, then smoothing."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import ufl
from firedrake import MeshGeometry
from firedrake.functionspaceimpl import WithGeometry
from ufl.algorithms.analysis import has_type
from ufl.classes import Conditional

from fem_trace.core.checks import whole_number
from fem_trace.core.errors import InputError, InputTypeError
from fem_trace.core.quasimatrix import Array, Quasimatrix, blocks
from fem_trace.core.resolution import warn_unresolved
from fem_trace.operators.base import Operator, require_square
from fem_trace.plans.lowering import Multiplication
from fem_trace.runtime.events import event
from fem_trace.runtime.seeds import agreed_seed, generator
from fem_trace.runtime.sharing import spread
from fem_trace.runtime.taping import untaped
from fem_trace.runtime.team import Team
from fem_trace.solvers.solver import mass_solver
from fem_trace.spaces.blocks import to_function
from fem_trace.spaces.contraction import Contraction, ordered
from fem_trace.spaces.l2 import L2, check_space, diameter, is_points, node_spacing
from fem_trace.spaces.quadrature import Quadrature, Transfer, shaped
from fem_trace.spaces.watch import data_in
from fem_trace.spaces.weights import ONE, Weight

MAX_SAMPLE_BYTES = 2**33


@dataclass(frozen=True)
class Draw:
    """One draw of white noise at the quadrature points, one row a point.

    `entropy` is the same on all ranks, for a process that needs more random numbers.
    """

    values: Array
    entropy: tuple[int, ...]


# Turns draws into the loads of the smoothed fields, as columns.
Smoother = Callable[[Iterable[Draw]], Array]
# Adds the change of factor · cotangentᴴ · loads at a fixed noise, or of its adjoint.
Change = Callable[[Contraction, Array, Array, float, bool], None]


def load_form(source: WithGeometry, V: WithGeometry, weight: Weight, rule: Quadrature) -> ufl.Form:
    """The form that makes a load on V of a field in `source`."""
    field = weight.times(shaped(fd.TrialFunction(source), V.value_shape))
    return fd.inner(field, fd.TestFunction(V)) * rule.measure(weight)


class Smoothing(NamedTuple):
    """What a process does to white noise on one space. The default is nothing."""

    length: float = 0.0
    least_degree: int = 0  # Of the quadrature.
    smoother: Callable[[Weight, Quadrature], Smoother] | None = None
    change: Callable[[Weight, Quadrature], Change] | None = None


class Process:
    """A Gaussian process whose covariance has unit mass, so that it tends to the identity."""

    @untaped()
    def sample(self, V: WithGeometry, n: int, seed: int | None = None) -> Samples:
        """Draw real, independent samples.

        Parameters
        ----------
        V : FunctionSpace
            The space that they are projected onto. Components are independent.
        n : int
            How many. More than 8 GiB a rank is refused.
        seed : int, optional
            Sample i depends on it and on i alone, on a given partition of the mesh.

        Returns
        -------
        sequence of Function
            A quasimatrix. ``samples.inner(others)`` is the matrix of L² inner products.
        """
        check_space(V)
        n = whole_number("n", n, 1, MAX_SAMPLE_BYTES * V.comm.size // (16 * max(V.dim(), 1)))
        warn_if_unresolved(self, V)
        return samples(self, V, n, seed)

    @untaped()
    def smooth(self, F: Operator) -> Operator:
        """The smoothed operator S F Sᴴ, where the covariance is S Sᴴ.

        Its trace is the mean of Hutchinson's estimator with these probes, and any method may
        estimate it. Use it when the mesh has spurious modes, which a range finder would count.

        Parameters
        ----------
        F : Operator

        Returns
        -------
        Operator
        """
        check_space(V := require_square(F, "smooth").V)
        root = self._root(V)
        return root @ F @ root.H

    def _root(self, V: WithGeometry) -> Operator:
        raise NotImplementedError

    def _smoothing(self, V: WithGeometry) -> Smoothing:
        return Smoothing()


def _smoothing_of(process: Process, V: WithGeometry) -> Smoothing:
    if is_points(V) and process != WhiteNoise():
        raise InputError(
            f"{process} needs cells, and this operator acts on values at points. Leave probes= "
            "and sketch= out."
        )
    return process._smoothing(V)  # noqa: SLF001 (a hook, which is no part of the public classes)


def warn_if_unresolved(process: Process, V: WithGeometry) -> None:
    length = _smoothing_of(process, V).length
    if length and length < (spacing := node_spacing(V)):
        warn_unresolved(
            f"The mesh cannot resolve the length scale {length:.3g}: its nodes are about "
            f"{spacing:.3g} apart, so the probes are nearly white noise. Refine the mesh, "
            "or lengthen the scale."
        )


def samples(process: Process, V: WithGeometry, n: int, seed: int | None) -> Samples:
    space, entropy = L2.of(V), (agreed_seed(V.comm, seed), 0)
    sampler = MeshSampler(process, V, ONE, space, entropy, False, Team(V.comm))
    parts = [mass_solver(V).solve(sampler.draw(range(n)[part]).array) for part in blocks(n)]
    return Samples(V, Quasimatrix(space, np.hstack(parts)))


@dataclass(frozen=True)
class WhiteNoise(Process):
    """White noise, whose covariance is the identity. It has no smoothing bias.

    It is drawn cell by cell as a load (Croci, Giles, Rognes and Farrell, 2018), with no solve.
    """

    def _root(self, V: WithGeometry) -> Operator:
        return Multiplication(1, V)


def require_process(name: str, process: Any) -> None:
    if not isinstance(process, Process | None):
        raise InputTypeError(
            f"{name} must be a process such as Matern() or WhiteNoise(), not {process!r}."
        )


def checked_length(length: float, mesh: MeshGeometry) -> float:
    size = diameter(mesh)
    if not 1e-12 * size < length <= 10 * size:
        raise InputError(
            f"length_scale={length:g} makes no sense on a mesh of diameter {size:.3g}. "
            "Give it in the units of the mesh."
        )
    return length


class Samples(Sequence[fd.Function]):
    """A quasimatrix whose items are Functions."""

    def __init__(self, V: WithGeometry, block: Quasimatrix) -> None:
        self._V, self._block = V, block

    def __len__(self) -> int:
        return len(self._block)

    def __getitem__(self, index: int | slice) -> fd.Function | Samples:
        if isinstance(index, slice):
            return Samples(self._V, self._block[index])
        return to_function(self._V, self._block.array[:, index])

    def inner(self, other: Samples) -> Array:
        """The matrix of L² inner products, conjugate-linear in `self`."""
        if not isinstance(other, Samples) or other._V != self._V:
            raise InputError("inner takes samples on the same function space.")
        return self._block.inner(other._block)


class MeshSampler:
    """The `Sampler` of a process on V, for loads that carry a weight.

    Attributes
    ----------
    room : float
        The bytes of noise that it keeps, for a derivative.
    """

    room = 0.0

    def __init__(
        self,
        process: Process,
        V: WithGeometry,
        weight: Weight,
        space: L2,
        entropy: tuple[int, ...],
        is_complex: bool,
        team: Team,
    ) -> None:
        self._smoothing = _smoothing_of(process, V)
        self.is_white, self.is_complex = not self._smoothing.length, is_complex
        self._V, self._weight, self._space = V, weight, space
        self._entropy, self._team, self._kept = entropy, team, dict[int, Array]()

    @cached_property
    def _rule(self) -> Quadrature:
        V, weight = self._V, self._weight
        degree = max(weight.then(weight).degree(V), self._smoothing.least_degree)
        return Quadrature(V, degree, weight)

    @cached_property
    def _points(self) -> tuple[slice | Array, Array]:
        """The points that need noise, and its standard deviation there. Smoothing needs all."""
        weight = self._weight if self.is_white else ONE
        weights = self._rule.weights(Weight(cells=weight.cells))
        # A zero that a control can move keeps its noise, or later points would get other numbers.
        fixed = (f for f in weight.factors if has_type(f, Conditional) and not data_in([f]))
        weight = Weight(tuple(fixed), weight.cells)
        needed = self._rule.weights(weight) if weight.factors else weights
        active = slice(None) if needed.all() else np.flatnonzero(needed)
        return active, 1 / np.sqrt((1 + self.is_complex) * weights[active, None])

    @cached_property
    def _transfer(self) -> Transfer:
        return self._rule.to(self._V, self._weight)

    @cached_property
    def _smoother(self) -> Smoother:
        assert self._smoothing.smoother is not None
        return self._smoothing.smoother(self._weight, self._rule)

    def _noise(self, indices: range) -> Iterator[Draw]:
        deviation = self._points[1]
        shape = (len(deviation), self._rule.components * (1 + self.is_complex))
        for index in indices:
            entropy = (*self._entropy, index)
            if (noise := self._kept.get(index)) is None:
                noise = generator(entropy, self._V.comm.rank).standard_normal(shape)
                noise *= deviation
                if (len(self._kept) + 1) * noise.nbytes < self.room:
                    self._kept[index] = noise
            yield Draw(noise.view(complex) if self.is_complex else noise, entropy)

    def _draw(self, indices: range, white: bool) -> Quasimatrix:
        def share(part: slice) -> Array:
            draws = self._noise(indices[part])
            if not white:
                return self._space.restrict(self._smoother(draws))
            loads = (self._transfer.column(draw.values, self._points[0]) for draw in draws)
            return np.array([load[self._space.support] for load in loads]).T

        with event("Probes"):
            loads = self._team.columns(share, len(indices))
        return Quasimatrix(spread(self._space, self._team), loads, is_load=True)

    def draw(self, indices: range) -> Quasimatrix:
        return self._draw(indices, self.is_white)

    def draw_white(self, indices: range) -> Quasimatrix:
        return self._draw(indices, True)

    @cached_property
    def _form(self) -> ufl.Form:
        return load_form(self._rule.space, self._V, self._weight, self._rule)

    def follows(self, terms: Contraction) -> bool:
        """Whether the draws change with a parameter, in a way that is known."""
        known = self.is_white or self._smoothing.change is not None
        return known and terms.sees(self._weight.mass_form(self._V))

    def noise(self, indices: range) -> Array:
        """The white noise of some draws, as functions at the quadrature points."""
        rule, kind = self._rule, complex if self.is_complex else float

        def share(part: slice) -> Array:
            values = np.zeros((len(indices[part]), rule.space.node_set.size, rule.components), kind)
            for column, draw in zip(values, self._noise(indices[part]), strict=True):
                column[self._points[0]] = draw.values
            return values.reshape(len(values), -1).T

        with event("Probes"):
            return self._team.columns(share, len(indices))

    @cached_property
    def _change(self) -> Change | None:
        return self._smoothing.change(self._weight, self._rule) if self._smoothing.change else None

    def add_change(
        self, terms: Contraction, cotangent: Array, noise: Array, factor: float, adjoint: bool
    ) -> None:
        """Add that of cotangentᴴ · loads at a fixed noise, or of its `adjoint`."""
        if self._change:
            self._change(terms, cotangent, noise, factor, adjoint)
        else:  # The noise at a point goes as one over the root of the volume that it stands for.
            terms.form(self._form, *ordered(cotangent, noise, adjoint), factor, adjoint, 0.5)
