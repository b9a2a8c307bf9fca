"""The forms of the wave equation, for either polarization in 2D and for Maxwell's in 3D.

Every case has the sesquilinear form

    a(u, v) = ∫ K Du · conj(Dv) − ω² C u · conj(v).

D is the gradient of a scalar field or the curl of a vector one, with ∇ + ik in place of ∇ for a
Bloch vector k. Within the PML's box, K is 1 and C is the permittivity. In the layers, both take up
the stretch of the coordinates. The screened equation has +ω² in place of −ω². Complex quantities
are `Pair`s of a real and an imaginary part, so that the same code serves a real build of PETSc.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache, reduce
from operator import add, mul
from typing import Any, TypeAlias

import firedrake as fd
import numpy as np
from firedrake.functionspaceimpl import WithGeometry
from ufl.core.expr import Expr

from fem_trace.core.errors import InputError
from fem_trace.operators.base import Deferred, Operator
from fem_trace.operators.resolvents import SolutionOperator
from fem_trace.operators.sparse import FormOperator, HermitianForm
from fem_trace.physics.pml.cut_cells import Correction, fit_correction, is_cut
from fem_trace.physics.pml.layers import (
    PML,
    DefaultPML,
    Layer,
    checked_frequency,
    flux_weight,
    splits_corners,
    stretches,
)
from fem_trace.physics.waves.bloch import Bloch, bloch_vector
from fem_trace.physics.waves.media import VACUUM, Permittivity, components, media
from fem_trace.runtime.collective import any_rank
from fem_trace.spaces.cells import CellBoxes
from fem_trace.spaces.dependencies import DependencyCache
from fem_trace.spaces.l2 import lagrange_degree, mesh_of
from fem_trace.spaces.numbers import ScalarLike
from fem_trace.spaces.scalar_type import COMPLEX, InternalConstant, Pair
from fem_trace.spaces.transfer import Transfer
from fem_trace.spaces.weights import ONE, Weight

Entries: TypeAlias = dict[tuple[int, int], Pair]  # The entries of a matrix that can be nonzero.

# The extra degrees of quadrature for the gradient of `flux_weight`, which is singular at a corner.
_CORNER_DEGREES = 6
# When the mesh's error is measured, each added degree multiplies the PML's strength by this. So the
# truncation error falls along with the other errors, and is measured with them.
_STRENGTH_GROWTH = 1.15


class Helmholtz:
    """A wave problem, given by the arguments of `field_operator`, and its forms for any layers.

    Attributes
    ----------
    is_vector : bool
        Whether the field is a vector, in a Nédélec space.
    is_wave : bool
        Whether the equation is the wave equation, and not the screened one.
    element_degree : int
        The degree of Lagrange elements with about the same error in the wavenumber.
    walls : list of str
        Firedrake's names for the boundaries, on all of which the field is zero.
    space : FunctionSpace
        The space of the unknowns, which is the user's V unless the problem `is_axisymmetric`.
    size : int
        The number of the field's components.
    is_richer : bool
        Whether this is a user's problem at a higher degree, which measures the mesh's error.
    """

    is_richer = is_axisymmetric = False

    def __init__(
        self,
        V: WithGeometry,
        omega: ScalarLike,
        permittivity: Permittivity,
        pml: PML | None,
        bloch: Bloch,
        equation: str,
        solver_parameters: Mapping[str, Any] | None,
        options_prefix: str | None,
    ) -> None:
        self.is_vector = len(components(V)) > 1
        if equation not in ("wave", "screened"):
            raise InputError(f"equation must be 'wave' or 'screened', not {equation!r}.")
        if not isinstance(pml, PML | None):
            raise InputError(
                f"pml must be a PML(box=...), or None for a closed cavity, not {pml!r}."
            )
        self.V, self.mesh = V, mesh_of(V)
        self.size = V.value_size + self.is_axisymmetric
        self.is_wave = equation == "wave"
        self._given = permittivity, bloch, equation
        self.pml = pml
        if isinstance(pml, DefaultPML) and len(pml.box) == 2 < self.mesh.geometric_dimension:
            self.pml = DefaultPML([*pml.box, pml.box[0]], pml.strength)
        self.omega = checked_frequency(omega)
        self.media = media(permittivity, V, self.size)
        self.bloch = bloch_vector(bloch, self.mesh)
        parts = self.media[0].value.parts  # The sum of their entries has the highest degree.
        background = sum(part[index] for part in parts for index in np.ndindex(part.ufl_shape))
        self.quadrature_degree = max(ONE.degree(V), Weight((background,)).degree(V))
        self.element_degree = (
            int(np.max(V.ufl_element().degree())) if self.is_vector else lagrange_degree(V)
        )
        self.walls = _walls(self.mesh)
        self.space, self._bcs = self._discretize()
        self._parameters, self._prefix = solver_parameters, options_prefix
        # The quadrature corrections of `flux`, by its sides. They do not depend on the stretch.
        self._corrections: dict[tuple[str, ...], DependencyCache[Correction | None]] = {}

    def _discretize(self) -> tuple[WithGeometry, list[fd.DirichletBC]]:
        """Return the space of the unknowns, and its boundary conditions."""
        return self.V, [fd.DirichletBC(self.V, 0, wall) for wall in self.walls]

    def rebuilt(self, transfer: Transfer) -> Helmholtz:
        """Return this problem on another discretization, with a stronger PML if that is richer."""
        permittivity, bloch, equation = transfer(self._given)
        pml, is_richer = self.pml, transfer.degrees > 0
        if pml and is_richer:
            strength = max(pml.strength, PML.strength) * _STRENGTH_GROWTH**transfer.degrees
            pml = replace(pml, strength=strength)
        V, omega = transfer.space(self.V), transfer(self.omega)
        solver = self._parameters, self._prefix
        problem = type(self)(V, omega, permittivity, pml, bloch, equation, *solver)
        problem.is_richer = is_richer
        return problem

    @property
    def dependencies(self) -> list[Expr]:
        """The UFL expressions that the equation depends on."""
        return [self.omega, *self.bloch, *(part for item in self.media for part in item.parts)]

    def field(self, layers: Sequence[Layer]) -> Operator:
        """Return the operator that maps a current to its field."""
        form = self._form(layers, lambda entries: entries)
        solution = SolutionOperator(
            (form.real, form.imag),
            self._bcs,
            solver_parameters=self._parameters,
            options_prefix=self._prefix,
        )
        return (solution if self.is_wave else -solution) * (0, self.omega)  # The pair is iω.

    def flux(self, layers: Sequence[Layer], through: Sequence[Layer]) -> Operator:
        """Return the Hermitian Γ for which (ΓE, E) / 2ω is the Poynting flux into some layers.

        (ΓE, E) is −Im a(E, ψE) outside the box, for any ψ that is 1 on the faces of those layers
        and 0 on the other faces. It has two terms: what is absorbed under the weight ψ, and what
        flows along ∇ψ within the corners.
        """
        sides = tuple(layer.side for layer in through)
        corrections = self._corrections.setdefault(sides, DependencyCache(self.mesh, []))

        @lru_cache(maxsize=1)
        def corrected(correction: Correction | None) -> Operator:
            weight, gradient = flux_weight(through, layers, self.mesh)
            form = self._flux_form(layers, weight, gradient, 0, _CORNER_DEGREES)
            if correction:
                # The stretch adds terms that vanish on the faces, and need no correction.
                extra = correction.degree
                form += self._flux_form((), correction.weight, correction.gradient, extra, extra)
            return _hermitian_operator(form)

        def for_present_mesh(_: set[str] | None) -> Operator:
            return corrected(corrections.get(lambda: self._fit_correction(layers, through)))

        return Deferred(for_present_mesh)

    def absorption(self, region: Weight) -> Operator:
        """Return the Hermitian Γ for which (ΓE, E) / 2ω is the power that a region absorbs."""

        def absorbed(entries: Entries) -> Entries:
            return {(i, j): _loss(entries, i, j) for i, j in entries}

        u, v = (self.components(w) for w in self.arguments())
        # This term keeps the form from being empty if no medium has a loss.
        form = Pair(InternalConstant(0.0) * fd.inner(u[0], v[0]))
        form = self.integrated(form, Weight(cells=region.cells))
        return _hermitian_operator(form + self._mass_form((), absorbed, 0, region))

    def _fit_correction(
        self, layers: Sequence[Layer], through: Sequence[Layer]
    ) -> Correction | None:
        """Correct the quadrature of the flux where the box passes through cells. Collective."""
        cells = CellBoxes(self.mesh)
        marked = is_cut(cells, layers)
        rule_degrees = [self.quadrature_degree]
        if splits_corners(through, layers):
            gradient_degree = self.quadrature_degree + _CORNER_DEGREES
            rule_degrees += [gradient_degree] * self.mesh.geometric_dimension
        else:  # Only a medium's loss makes the integrand jump, and a vacuum has none.
            given = [medium for medium in self.media if medium is not VACUUM]
            marked &= np.any([cells.tagged(medium.cells.cells) for medium in given], axis=0)
        return fit_correction(cells, marked, through, layers, 2 * self.element_degree, rule_degrees)

    def _flux_form(
        self,
        layers: Sequence[Layer],
        weight: Expr,
        gradient: Sequence[Expr],
        weight_degrees: int,
        gradient_degrees: int,
    ) -> Pair:
        """Build the form of `flux` for ψ and ∇ψ, each with some extra degrees of quadrature."""

        def absorbed(entries: Entries) -> Entries:
            return {(i, j): _loss(entries, i, j) * weight for i, j in entries}

        form = self._form(layers, absorbed, weight_degrees)
        if gradient:
            # By the product rule, D(ψw) is ψ Dw plus the derivative of w with ∇ψ in place of ∇.
            u, v = self.arguments()
            K = self.stiffness(self.stretches(layers))
            grad_psi_u, grad_psi_v = (
                list(map(Pair, self.symbol(gradient, self.components(w)))) for w in (u, v)
            )
            flow = _sesquilinear(K, self.derivative(u), grad_psi_v)
            K_adjoint = {key: entry.conjugate() for key, entry in K.items()}  # K is diagonal.
            flow -= _sesquilinear(K_adjoint, grad_psi_u, self.derivative(v))
            form += self.integrated((flow * Pair(0, 0.5)).native(), ONE, gradient_degrees)
        return form

    def _form(
        self,
        layers: Sequence[Layer],
        transform: Callable[[Entries], Entries],
        extra_degrees: int = 0,
    ) -> Pair:
        """Build a(u, v), with `transform` applied to its matrices K and −ω²C."""
        u, v = self.arguments()
        K = transform(self.stiffness(self.stretches(layers)))
        form = _sesquilinear(K, self.derivative(u), self.derivative(v))
        form = self.integrated(form, ONE, extra_degrees)
        return form + self._mass_form(layers, transform, extra_degrees, ONE)

    def _mass_form(
        self,
        layers: Sequence[Layer],
        transform: Callable[[Entries], Entries],
        extra_degrees: int,
        region: Weight,
    ) -> Pair:
        """Build the term of `_form` that has −ω²C, times the weight of a region."""
        s, form = self.stretches(layers), Pair(0)
        fields = [list(map(Pair, self.components(w))) for w in self.arguments()]
        for index, medium in enumerate(self.media):
            if (cells := medium.cells.then(region)).is_zero and not region.is_zero:
                continue  # The medium lies outside the region.
            scale = cells.times((-1 if self.is_wave else 1) * self.omega**2)
            # The first medium fills the mesh. If others follow it is a vacuum, and they add ε − 1.
            entries = medium.entries(self.size, minus=1 if index else 0)
            C = {
                (i, j): (entry * self.mass_factor(s, i, j) * scale).native()
                for (i, j), entry in entries.items()
            }
            form += self.integrated(_sesquilinear(transform(C), *fields), cells, extra_degrees)
        return form

    def integrated(self, integrand: Pair, cells: Weight = ONE, extra_degrees: int = 0) -> Pair:
        """Integrate over the tagged cells of a weight, with some extra degrees of quadrature."""
        measure = cells.measure(self.mesh, self.quadrature_degree + extra_degrees)
        if self.V.value_size == 3 and not self.mesh.ufl_cell().is_simplex:
            # Sum factorization of these forms would take many minutes to compile.
            measure = measure(metadata=measure.metadata() | {"mode": "vanilla"})
        return (integrand * self.volume_factor).integrated(measure)

    @property
    def volume_factor(self) -> Expr | int:
        """The factor on the mesh's own measures in every integral."""
        return 1

    def arguments(self) -> tuple[Any, Any]:
        """Return the trial and the test function, as `components` and `derivative` take them."""
        return fd.TrialFunction(self.space), fd.TestFunction(self.space)

    def components(self, w: Expr) -> list[Expr]:
        """Return the components of the field that a function in `space` stands for."""
        return list(w) if self.is_vector else [w]

    def stretches(self, layers: Sequence[Layer]) -> list[Pair]:
        """Return the stretch of each coordinate."""
        return stretches(layers, self.mesh, self.omega)

    def stiffness(self, s: list[Pair]) -> Entries:
        """Return the diagonal matrix K for the stretches s, whose product is J.

        K is J / sᵢ² for a gradient, sᵢ² / J for a curl, and 1 / J for the scalar curl in 2D.
        """
        if self.is_vector and len(s) == 2:
            return {(0, 0): (Pair(1) / _product_without(s)).native()}
        pairs = [(_product_without(s, i), own) for i, own in enumerate(s)]
        ratios = [own / rest if self.is_vector else rest / own for rest, own in pairs]
        return {(i, i): ratio.native() for i, ratio in enumerate(ratios)}

    def mass_factor(self, s: list[Pair], i: int, j: int) -> Pair:
        """Return Cᵢⱼ / εᵢⱼ: the product J of the stretches s, or J / (sᵢ sⱼ) for a vector field."""
        if not self.is_vector:
            return _product_without(s)
        return _product_without(s, i) / s[i] if i == j else _product_without(s, i, j)

    def derivative(self, w: Expr) -> list[Pair]:
        """Return the components of Dw: the gradient or the curl, with ∇ + ik in place of ∇."""
        plain = fd.curl(w) if self.is_vector else fd.grad(w)
        shift = self.symbol(self.bloch, self.components(w))
        parts = zip(plain if plain.ufl_shape else [plain], shift, strict=True)
        return [Pair(*pair).native() for pair in parts]

    def symbol(self, a: Sequence[Expr], w: Sequence[Expr]) -> list[Expr]:
        """Return Dw with the vector a in place of ∇: a w for a scalar field, and else a × w."""
        if not self.is_vector:
            return [part * w[0] for part in a]
        a = [*a, 0][: len(w)]  # An axisymmetric field has a third component, but ∇ψ has none.
        return [
            a[i] * w[j] - a[j] * w[i] for i, j in [(1, 2), (2, 0), (0, 1)] if max(i, j) < len(w)
        ]


def _walls(mesh: fd.MeshGeometry) -> list[str]:
    """Return Firedrake's names for the boundaries that a mesh has. Collective."""
    walls = []
    if any_rank(mesh.comm, mesh.topology_dm.getStratumSize("exterior_facets", 1) > 0):
        walls.append("on_boundary")
    if mesh.extruded and not mesh.extruded_periodic:
        walls += ["top", "bottom"]
    return walls


def _hermitian_operator(form: Pair) -> Operator:
    """Make the operator of a form that is Hermitian by construction."""
    real, *imag = form.forms()
    if not imag:
        return HermitianForm(real)
    # Written as X + Xᴴ, a real build's imaginary part is known to be Hermitian.
    X = FormOperator(imag[0]) * (0, 0.5)
    return HermitianForm(real) + (X + X.H)


def _product_without(s: list[Pair], *left_out: int) -> Pair:
    """Multiply the stretches of all axes but those left out."""
    return reduce(mul, (own for axis, own in enumerate(s) if axis not in left_out), Pair(1))


def _sesquilinear(entries: Entries, trial: list[Pair], test: list[Pair]) -> Pair:
    """Return Σ conj(testᵢ) · entriesᵢⱼ · trialⱼ."""
    return reduce(add, (c * trial[j] * test[i].conjugate() for (i, j), c in entries.items()))


def _loss(entries: Entries, i: int, j: int) -> Pair:
    """Return an entry of −(C − Cᴴ) / 2i, the part of a matrix C that absorbs."""
    if i == j and not COMPLEX:
        return Pair(-entries[i, i].imag)
    return ((entries[i, j] - entries[j, i].conjugate()) * Pair(0, 0.5)).native()
