"""The checks of a wave problem that read its permittivity ε on each cell.

Each principal value of ε gives a squared wavenumber: k² = ω²ε for the wave equation, and −ω²ε for
the screened one. These are NumPy arrays, so the checks need no solve. They find a medium with gain,
a body inside the PML, an absorption that is infinite, and a mesh that is too coarse. The same k²
sets up the model of the PML's error.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.special import jv

from fem_trace.analysis.infinite_sum import MAX_TERMS, Decay
from fem_trace.core.checks import real_number
from fem_trace.core.errors import InputError, option
from fem_trace.core.quasimatrix import Array
from fem_trace.physics.pml.error_model import PMLErrorModel
from fem_trace.physics.pml.layers import Layer
from fem_trace.physics.pml.obstacles import change_along_normal
from fem_trace.physics.waves.bloch import bloch_value
from fem_trace.physics.waves.equation import Helmholtz
from fem_trace.physics.waves.geometry import Contact, ProblemGeometry
from fem_trace.physics.waves.permittivity import CellwisePermittivity
from fem_trace.physics.waves.sources import PointSource
from fem_trace.physics.waves.wavelength import wavelength_warning
from fem_trace.runtime.collective import any_rank
from fem_trace.spaces.numbers import Scalar

# A change δε of the permittivity scatters too little to matter if kᵈ ∫ |δε| is below this.
_WEAK_SCATTERING = 0.01
_INTERFACE = 0.01  # A relative jump of ε above this one is an interface.
# An angular order whose amplitude within the source is below this is not excited at any resonance.
_LEAST_AMPLITUDE = 1e-6
# Cells of size h and degree p at the radius r resolve the orders up to this many times p r / h.
_ORDERS_PER_NODE = 2
_CLOSE = 0.1  # Two materials count as alike for the PML if k² differs by less than this fraction.


class CellwiseMaterial:
    """A problem's material on each cell, at the present values of its Constants and Functions.

    Its construction and its methods are collective.

    Attributes
    ----------
    pml_model : PMLErrorModel or None
        The model of the PML's error in this material, or None for a closed cavity.
    """

    def __init__(self, problem: Helmholtz, geometry: ProblemGeometry) -> None:
        self._problem, self.geometry = problem, geometry
        self._cells = geometry.cells
        self._omega = omega = real_number("omega", Scalar("omega", problem.omega)(), 0)
        self._bloch = bloch_value(problem.bloch, geometry.periods)
        self._medium = CellwisePermittivity(problem, geometry)
        self._permittivity = self._medium.values
        self._k2 = omega**2 * (self._permittivity if problem.is_wave else -self._permittivity)
        self.pml_model: PMLErrorModel | None = None
        if pml := geometry.pml:
            self.pml_model = PMLErrorModel(problem, geometry, pml, omega, self._k2, self._bloch)
            geometry.require_regions_in_box(pml, self.pml_model.quadratic)
        self._absorber_warning = self._check_absorber()

    def _check_absorber(self) -> str | None:
        """Refuse an infinite absorbed power, and describe one that is unreliable or zero."""
        geometry, absorber = self.geometry, self.geometry.absorber
        if absorber is None:
            return None
        lossy = geometry.mean_modulus(absorber.weight) * np.abs(self._medium.losses).max(axis=0)
        if not any_rank(self._cells.comm, lossy.any()):
            return f"The region {option('into')} has no loss, Im ε > 0, so it absorbs nothing."
        if not self._problem.is_vector:
            return None
        is_sharp = self._medium.deviation == 0
        contact = geometry.contact_with_source(absorber, lossy, is_sharp)
        if contact >= Contact.TOUCHES:
            raise InputError(
                f"The power that {option('into')} absorbs is infinite, since a lossy part of it "
                "holds or touches a source of vector currents, whose near field is not square-"
                "integrable. Leave a gap without loss around the source."
            )
        if contact == Contact.NEAR:
            return (
                f"A lossy part of {option('into')} lies within a cell of the source. The power "
                "that it absorbs grows without bound as the gap closes, so the result depends on "
                "the mesh. Let the gap be a few cells wide."
            )
        return None

    def warnings(self) -> list[str]:
        """Describe the faults of the material that no finer mesh would cure."""
        found = self._gain_warning(), self._body_warning(), self._interface_warning()
        return [message for message in (*found, self._absorber_warning) if message]

    def _interface_warning(self) -> str | None:
        """Describe a vector dipole that points across an interface on which it lies."""
        source = self.geometry.source
        if not (isinstance(source, PointSource) and self._problem.is_vector):
            return None
        mean, deviation = self._permittivity.mean(axis=0), self._medium.deviation
        # Means differ between the cells of a smooth medium too, by a few of its deviations.
        point = source.across_jump(mean, _INTERFACE * np.abs(mean) / 2 + 4 * deviation)
        if point is None:
            return None
        return (
            f"The dipole at {point} lies on an interface, where the normal field jumps, so its "
            "power depends on the side that is taken. Move it a little into one medium."
        )

    def _gain_warning(self) -> str | None:
        """Describe a medium with gain, which is most often loss in the other sign convention."""
        gains = -self._medium.losses[0]
        # The screened equation has no direction of time, and so no gain.
        if not self._problem.is_wave or not any_rank(self._cells.comm, (gains > 0).any()):
            return None
        gain, place = self._cells.locate_maximum(gains)
        return (
            f"The permittivity has gain: its imaginary part is {-gain:.3g} near ({place}). Fields "
            "go as exp(−iωt) here, so loss is Im ε > 0. If your ε assumes exp(+iωt), take its "
            "complex conjugate. If gain is meant, the result holds only below the lasing threshold."
        )

    def _body_warning(self) -> str | None:
        """Describe a body inside the PML: a change of ε along a layer's normal, or a hole."""
        if not self.pml_model or not self.geometry.pml:
            return None
        remedy = (
            "The layer absorbs the light that this body would scatter, which no error bar "
            "includes. Only a substrate or a guide may run through it, and only straight. Keep "
            f"all else within the box {list(self.geometry.pml.box)}, or enlarge "
            f"{option('box', text='the box')}."
        )
        for layer in self.pml_model.quadratic:
            has_inner_wall = layer in self.pml_model.with_inner_wall
            # ε is compared with its cross-sections at two depths, since one may cut the body. If
            # the layer holds a wall, only the cross-section at depth 0 is sure to lie in the mesh.
            for depth in [0.0] if has_inner_wall else [layer.thickness, layer.thickness / 4]:
                if place := self._locate_body(layer, depth):
                    return (
                        "A body lies inside the PML: the permittivity changes along "
                        f"{'xyz'[layer.axis]} near ({place}). {remedy}"
                    )
            if has_inner_wall and self.geometry.has_hole(layer):
                return f"A body lies inside the PML: the mesh has a hole at {layer.side}. {remedy}"
        return None

    def _locate_body(self, layer: Layer, depth: float) -> str | None:
        """Return where ε in a layer departs from its cross-section at a depth, if that matters.

        It matters if the scattering that the layer suppresses is not weak. Among the cells
        with a large change, the one nearest to the cross-section gives the coordinates.
        """
        cells = self._cells
        change = change_along_normal(
            cells, layer, self._permittivity, self._medium.deviation, depth
        )
        # At a low frequency a body acts on the near field, on the scale of the layer's thickness.
        k = max(self._omega, 1 / layer.thickness)
        depths = layer.depth_at(cells.points.mean(axis=1))
        # A wave that travels from the box to a cell and back is damped by exp(−damping).
        damping = 2 * layer.strength / 3 * (depths / layer.thickness) ** 3 * k / self._omega
        suppressed = cells.comm.allreduce(cells.volumes @ (change * np.clip(damping, 0, 1)))
        if suppressed * k ** len(cells.low) <= _WEAK_SCATTERING:
            return None
        is_large = change > cells.locate_maximum(change)[0] / 2
        return cells.locate_maximum(np.where(is_large, -np.abs(depths - depth), -np.inf))[1]

    def resolution_warning(self, layers: Sequence[Layer]) -> str | None:
        """Describe what the mesh fails to resolve: ε itself, the wavelength or a skin depth."""
        cells = self._cells
        for part in self._medium.varying_parts:
            error = part.contrast_error()
            if error * self._omega ** len(cells.low) > _WEAK_SCATTERING:
                return (
                    f"The mesh cannot resolve the permittivity: its quadrature is off by "
                    f"{error:.2g} in the integral, which no error bar includes. {part.advice()}"
                )
        centres = (cells.low + cells.high) / 2
        in_box = np.ones(len(cells.volumes), bool)
        for layer in layers:
            in_box &= layer.depth_at(centres) < 0
        # Of a tensor's principal values, the largest gives the shortest wavelength.
        k2 = np.take_along_axis(self._k2, np.abs(self._k2).argmax(axis=0)[None], axis=0)[0]
        degree = self._problem.element_degree
        return wavelength_warning(cells, degree, k2, in_box, self.geometry.region_weights)

    def vacuum_power(self) -> float:
        """Return roughly the power that the source would emit in a vacuum."""
        cells, (source,) = self._cells, self.geometry.region_weights
        dimension = len(cells.low)
        squared_norm = cells.comm.allreduce(cells.volumes @ source**2)
        # Only the order of magnitude matters, so 4 ** dimension stands for the exact constant.
        return squared_norm * self._omega ** (dimension - 1) / 4**dimension

    def decay_of_orders(self) -> Decay:
        """Return from which angular order on the power of a round device must decay.

        A wave of the order m propagates only where k r > m, and is evanescent nearer to the axis.
        So m is limited by the greatest k r within the box, and by the amplitude Jₘ(k r) that such
        a wave has in the source. Beyond that, only an absorbed power can grow again, and only as
        long as the absorber's cells resolve a near field that decays over the length r / m.
        """
        cells, geometry = self._cells, self.geometry
        k, radii = self._largest_wavenumbers(), cells.high[0]
        if geometry.pml:
            radii = np.minimum(radii, geometry.pml.box[0][1])
        fineness = radii / (cells.high - cells.low).max(axis=0) * self._problem.element_degree
        fineness *= geometry.mean_modulus(geometry.absorber.weight) > 0 if geometry.absorber else 0
        own = k * radii, k, radii[geometry.region_weights[0] > 0], fineness
        maxima = cells.comm.allgather([np.max(values, initial=0) for values in own])
        greatest, k_max, reach, finest = np.max(maxima, axis=0)
        orders = np.ceil(k_max * reach) + np.arange(MAX_TERMS)
        is_small = np.abs(jv(orders, k_max * reach)) < _LEAST_AMPLITUDE
        # A vector field of the order m holds scalar waves of the order m − 1, and m counts from 0.
        start = int(np.ceil(orders[is_small].min(initial=greatest))) + 2
        return Decay(start, int(_ORDERS_PER_NODE * finest))

    def _largest_wavenumbers(self) -> Array:
        """Return each cell's largest real wavenumber: in a metal, that of a surface plasmon."""
        k2 = self._k2 + 0j
        own = [np.max(k2.real, initial=0), np.min(k2.real, initial=np.inf, where=k2.real > 0)]
        wavenumbers = [np.sqrt(k2)]
        for dielectric in np.unique(self._cells.comm.allgather(own)):
            if 0 < dielectric < np.inf:
                with np.errstate(all="ignore"):
                    plasmon = np.sqrt(k2 * dielectric / (k2 + dielectric))
                wavenumbers.append(np.where((k2.real < 0) & np.isfinite(plasmon), plasmon, 0))
        return np.vstack(wavenumbers).real.max(axis=0)

    def is_close_to(self, other: CellwiseMaterial) -> bool:
        """Tell whether k² and the Bloch vector are close to those of an earlier material."""
        # A wavenumber changes half as fast as its square.
        differs = (
            self.geometry is not other.geometry
            or (np.abs(self._k2 - other._k2) > _CLOSE * np.abs(self._k2)).any()
            or np.linalg.norm(self._bloch - other._bloch) > _CLOSE * self._omega / 2
        )
        return not any_rank(self._cells.comm, differs)
