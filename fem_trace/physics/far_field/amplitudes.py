"""The operator from a field to its far-field amplitudes, whose squared moduli are powers.

Let u be the background's plane wave that arrives from a direction, and χ a cutoff that is 1 in the
box and 0 at the walls. The amplitude of a field E in that direction is a(E, χu), for the bilinear
form a of the background with its PML. Integration by parts removes the box from that integral:

    ∫ K DE · (∇χ × u) + χ (K − 1) DE · Du − (∇χ × E) · Du − ω² χ (C − ε) E · u,

in the notation of waves/equation.py. This is a near-to-far-field transformation that needs no
surface, and its error is of the same order as that of the emitted power. The integrand is assembled
once as a matrix, which takes the values of u and Du at the nodes of a discontinuous space.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import reduce
from operator import add

import firedrake as fd
import numpy as np
from numpy.polynomial import Chebyshev
from scipy.special import jv

from fem_trace.core.quasimatrix import Array
from fem_trace.operators.base import Deferred, Operator
from fem_trace.operators.sparse import LinkOperator
from fem_trace.physics.far_field.background import Background
from fem_trace.physics.far_field.channels import Channels, lateral_vectors, sides_of
from fem_trace.physics.far_field.stack import GRAZING_ERROR, PlaneWave, Stack
from fem_trace.physics.pml.layers import Layer
from fem_trace.physics.waves.axisymmetric import AxisymmetricHelmholtz
from fem_trace.physics.waves.bloch import bloch_components
from fem_trace.physics.waves.equation import Helmholtz
from fem_trace.physics.waves.geometry import ProblemGeometry
from fem_trace.plans.functionals import DenseLoads, Functionals
from fem_trace.spaces.blocks import multiply
from fem_trace.spaces.cells import cell_nodes
from fem_trace.spaces.dependencies import DependencyCache
from fem_trace.spaces.l2 import assemble_matrix
from fem_trace.spaces.layout import owned_nodes
from fem_trace.spaces.numbers import Scalar
from fem_trace.spaces.scalar_type import InternalConstant, Pair
from fem_trace.spaces.weights import ONE

_CUTOFF_POWER = 4  # In each layer, χ has the factor 1 − (depth / thickness) to this power.
_EXTRA_DEGREES = 2  # Of the quadrature, for χ and for the higher degree of u.
# Jₘ(κr) is interpolated in r, at this many more than κ · radius Chebyshev points.
_BESSEL_MARGIN = 24

ChannelChoice = Callable[[Background, float, Array], Channels]


def far_field_operator(
    problem: Helmholtz,
    layers: Sequence[Layer],
    choose: ChannelChoice,
    error: float = 0.0,
) -> Operator:
    """Return the operator from a field to amplitudes, for one set of PML layers.

    ``choose(background, omega, bloch)`` gives the channels, which are weighted directions, at the
    present data. `error` is the
    relative error of their weights. The codomain has a value for each channel and polarization.
    """
    sources = [*problem.dependencies, problem.mesh.coordinates]
    if isinstance(problem, AxisymmetricHelmholtz):
        sources.append(problem.order)
    forms: DependencyCache[_AmplitudeForm] = DependencyCache(problem.mesh, ())
    links: DependencyCache[Functionals] = DependencyCache(problem.mesh, sources)

    def link() -> Functionals:
        form = forms.get(lambda: _AmplitudeForm(problem, layers))
        waves = _Waves(form, Background(problem, form.geometry, layers), choose)
        # A change of the device within the box leaves the loads as they are.
        state = np.r_[waves.state(), waves.background.permittivities]
        if not (form.loads and np.array_equal(form.state, state)):
            form.loads, form.state = DenseLoads(waves, sources), state
        # A grating's orders appear, and enter or leave a cone, as the data change.
        abrupt = len(form.geometry.periods) > 0
        return Functionals(form.loads, error + GRAZING_ERROR + waves.background.spread, abrupt)

    amplitudes = LinkOperator(lambda: links.get(link))

    def for_present_channels(_: set[str] | None) -> Operator:
        """Return the amplitudes, or if there is no channel an operator that is known to be zero."""
        family = links.get(link).origin.family
        return 0 * amplitudes if isinstance(family, _Waves) and family.is_empty else amplitudes

    return Deferred(for_present_channels)


class _AmplitudeForm:
    """The integrand of the amplitudes, for one problem and its PML on a mesh that does not move.

    Attributes
    ----------
    space : FunctionSpace
        The discontinuous space whose components are those of u, and then those of Du.
    nodes : array
        The indices of its nodes in each cell, with shape (nodes, cells).
    points : array
        The coordinates of its nodes, as rows of three components.
    loads, state
        The last `DenseLoads` that was built on this form, and the numbers that determine it.
    """

    loads: DenseLoads | None = None
    state = np.zeros(0)

    def __init__(self, problem: Helmholtz, layers: Sequence[Layer]) -> None:
        self.problem, self.geometry, mesh = problem, ProblemGeometry(problem), problem.mesh
        self._pml_layers = layers
        family = "DG" if mesh.ufl_cell().is_simplex else "DQ"
        # In 3D one degree more would make the matrix larger than the factorization.
        degree = problem.element_degree + (mesh.geometric_dimension < 3)
        count = problem.size + len(problem.derivative(problem.arguments()[0]))
        self.space = fd.VectorFunctionSpace(mesh, family, degree, dim=count)
        self.nodes = cell_nodes(self.space)
        table = fd.Function(fd.VectorFunctionSpace(mesh, family, degree))
        table = table.interpolate(fd.SpatialCoordinate(mesh)).dat.data_ro.real
        table = table.reshape(-1, mesh.geometric_dimension)
        self.points = np.pad(table, [(0, 0), (0, 3 - table.shape[1])])
        self._epsilon = [fd.Function(fd.FunctionSpace(mesh, family, 0)) for _ in range(2)]
        self._forms = self._integrand().forms()
        self._matrices: DependencyCache[list] = DependencyCache(mesh, self._forms)

    def _integrand(self) -> Pair:
        problem, s = self.problem, self.problem.stretches(self._pml_layers)
        E, data = problem.arguments()[0], list(fd.conj(fd.TestFunction(self.space)))
        u, Du, field = data[: problem.size], data[problem.size :], problem.components(E)
        depths = [fd.max_value(layer.depth(problem.mesh), 0) for layer in self._pml_layers]
        thicknesses = [InternalConstant(layer.thickness) for layer in self._pml_layers]
        cutoff = math.prod(
            1 - (depth / thickness) ** _CUTOFF_POWER
            for depth, thickness in zip(depths, thicknesses, strict=True)
        )
        slope, K, one = list(fd.grad(cutoff)), problem.stiffness(s), Pair(1)
        terms = []
        for i, (DE, of_u, of_E) in enumerate(
            zip(
                problem.derivative(E),
                problem.symbol(slope, u),
                problem.symbol(slope, field),
                strict=True,
            )
        ):
            terms.append(DE * (K[i, i] * of_u + (K[i, i] - one) * (cutoff * Du[i])))
            terms.append(Pair(-of_E * Du[i]))
        k2 = Pair(*self._epsilon).native() * (cutoff * problem.omega**2)
        for i, (own, wave) in enumerate(zip(field, u, strict=True)):
            terms.append(k2 * (one - problem.mass_factor(s, i, i)).native() * (own * wave))
        return problem.integrated(reduce(add, terms).native(), ONE, _EXTRA_DEGREES)

    def apply(self, background: Background, permittivities: Array, waves: Array) -> Array:
        """Return the loads g for which gᴴE is E's amplitude, given waves' values at the nodes."""
        own = permittivities[background.layering.of_cell]
        for function, part in zip(self._epsilon, (own.real, own.imag), strict=True):
            function.dat.data[background.cells] = part
        matrices = self._matrices.get(lambda: list(map(assemble_matrix, self._forms)))
        parts = zip((1, 1j), matrices, strict=False)
        # `multiply` takes a matrix to be real by default, so this product is with its transpose.
        return reduce(add, (unit * multiply(m, waves, adjoint=True) for unit, m in parts)).conj()


class _Waves:
    """The `LoadFamily` of the amplitudes in some channels. Its methods are collective."""

    def __init__(self, form: _AmplitudeForm, background: Background, choose: ChannelChoice) -> None:
        self._form, self.background, self._problem = form, background, form.problem
        problem, self.V = form.problem, form.problem.space
        self._channels = choose(background, *self._wavenumbers())
        self._sides = sides_of(self._channels.directions, background)
        self.is_empty = not len(self._sides)
        self.count = max(len(self._sides), 1)  # With no channel, there is one load of zero.
        # Which of TE and TM the field has. In 2D each has a space of its own.
        self._polarizations = [False, True] if problem.size == 3 else [problem.is_vector]
        self.size = len(self._polarizations)
        self._nodes = form.nodes[:, background.cells].ravel()
        self._points = form.points[self._nodes]
        self._layer_of_node = np.tile(background.layering.of_cell, len(form.nodes))

    def _wavenumbers(self) -> tuple[float, Array]:
        """Return the present ω and Bloch vector."""
        return Scalar("omega", self._problem.omega)(), bloch_components(self._problem.bloch)

    @property
    def _order(self) -> int:
        problem = self._problem
        return problem.present_order() if isinstance(problem, AxisymmetricHelmholtz) else 0

    def state(self) -> Array:
        (omega, bloch), epsilon = self._wavenumbers(), self.background.present_permittivities()
        scales = np.maximum(np.abs(self.background.permittivities), 1)
        return np.array([np.log(omega), *(bloch / omega), *(epsilon / scales), self._order])

    def loads(self, part: slice) -> Array:
        (omega, bloch), epsilon = self._wavenumbers(), self.background.present_permittivities()
        space, indices = self._form.space, range(self.count)[part]
        waves = np.zeros((len(indices), self.size, owned_nodes(space), space.value_size), complex)
        for row, index in zip(waves, indices, strict=True):
            if index >= len(self._sides) or not self.background.is_open(self._sides[index]):
                continue  # No light goes behind a mirror.
            stack = self.background.stack(self._sides[index], epsilon)
            direction, power = self._direction_and_power(index, stack, omega, bloch)
            for column, is_magnetic in zip(row, self._polarizations, strict=True):
                wave = PlaneWave(stack, omega, direction, is_magnetic)
                column[self._nodes] = power**0.5 * self._nodal_values(wave, stack, bloch)
        return self._form.apply(
            self.background, epsilon, waves.reshape(len(waves) * self.size, -1).T
        )

    def _direction_and_power(
        self, index: int, stack: Stack, omega: float, bloch: Array
    ) -> tuple[Array, float]:
        """Return a channel's present direction, and its power for a unit amplitude.

        That is the power per radian, per steradian, or for a grating per period, times its weight.
        """
        direction, weight = self._channels.directions[index], self._channels.weights[index]
        if self._channels.orders is None:
            is_planar = self._problem.size < 3
            return direction, weight * (
                1 / (16 * np.pi * omega) if is_planar else stack.refractive_index / (32 * np.pi**2)
            )
        periods, k = self.background.periods, omega * stack.refractive_index
        lateral = lateral_vectors(self._channels.orders[[index]], periods, bloch)[0] / k
        if (height_squared := 1 - lateral @ lateral) <= 0:
            return direction, 0.0
        area, height = np.linalg.det(periods @ periods.T) ** 0.5, height_squared**0.5
        return lateral + height * stack.normal, weight / (8 * omega * area * k * height)

    def _nodal_values(self, wave: PlaneWave, stack: Stack, bloch: Array) -> Array:
        """Return the components of u and Du at the nodes in the PML."""
        problem, heights = self._problem, self._points @ stack.normal
        layers = (
            self._layer_of_node
            if stack.normal.sum() < 0
            else len(stack.edges) - 2 - self._layer_of_node
        )
        if self.background.is_grating:
            layers = np.zeros_like(layers)
        E, k = wave.electric, wave.wave_vectors
        if not problem.is_vector:
            table = np.dstack([E[..., 2:], 1j * k[..., : len(bloch)] * E[..., 2:]])
        elif problem.size == 2:
            table = np.dstack([E[..., :2], 1j * np.cross(k, E)[..., 2:]])
        else:
            table = np.dstack([E, 1j * np.cross(k, E)])
        profiles = wave.profiles(heights, layers)
        if self.background.is_grating:  # Only the observer's side counts.
            middle = self.background.box[self.background.layering.axis].mean()
            profiles *= heights > middle * stack.normal.sum()
        values = reduce(add, (own[:, None] * table[i, layers] for i, own in enumerate(profiles)))
        if problem.is_axisymmetric:
            return _azimuthal_harmonic(values, self._order, wave.lateral[0], self._points[:, 0])
        lateral = wave.lateral + np.pad(bloch, (0, 3 - len(bloch)))  # E lacks the Bloch phase.
        return values * np.exp(1j * self._points @ lateral)[:, None]


def _azimuthal_harmonic(values: Array, order: int, wavenumber: float, radii: Array) -> Array:
    """Return what a plane wave gives to one angular order, in the components of that problem.

    `values` holds the Cartesian components of the wave's E and curl E on the axis, at the height of
    each node. The wave varies as exp(i · wavenumber · x). By the Jacobi–Anger expansion, its mean
    against exp(imφ) around a ring is iᵐ Jₘ(wavenumber · r).
    """
    reach = radii.max(initial=0) or 1.0
    degree = int(abs(wavenumber) * reach) + _BESSEL_MARGIN

    def ring_mean(m: int) -> Array:
        bessel = Chebyshev.interpolate(lambda r: jv(m, wavenumber * r), degree, [0, reach])
        return 1j**m * bessel(radii)

    lower, own, higher = map(ring_mean, (order - 1, order, order + 1))
    cosine, sine = (higher + lower) / 2, (higher - lower) / 2j
    columns = []
    # The factors are the phases that the components of that problem's E and curl E lack.
    for (x, y, z), phases in zip(np.split(values.T, 2), ([1, 1, -1j], [1j, 1j, -1]), strict=True):
        around = -z  # With y as the axis, φ points along −z at the azimuth 0.
        ring = x * cosine + around * sine, y * own, around * cosine - x * sine
        columns += [phase * part for phase, part in zip(phases, ring, strict=True)]
    return np.sqrt(2 * np.pi) * np.column_stack(columns)
