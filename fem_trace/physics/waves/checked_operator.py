"""Build the operator of a wave problem for its present data, and warn of that problem's faults.

The right PML depends on the mesh, the frequency and the permittivity, and any of these may change
after the operator is made. So the public functions return a `Deferred` operator, which calls
`CheckedHelmholtzOperator.operator` at each use. That repeats the choice and the checks only if
some data have changed.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

from fem_trace.core.errors import TraceWarning, warn
from fem_trace.core.resolution import checks_resolution, resolution_checks, with_remedy
from fem_trace.operators.base import Operator
from fem_trace.operators.sparse import Multiplication
from fem_trace.physics.pml.error_model import PMLErrorModel, percent
from fem_trace.physics.pml.layers import Layer, Layers, box_indicator, on_sides
from fem_trace.physics.waves.equation import Helmholtz
from fem_trace.physics.waves.geometry import ProblemGeometry
from fem_trace.physics.waves.material import CellwiseMaterial
from fem_trace.physics.waves.media import Region
from fem_trace.spaces.dependencies import DependencyCache
from fem_trace.studies.interface import trace

# A reference PML has another stretch on the same cells. These thresholds are on the relative change
# of the result when it replaces the PML in use.
_CHANGE_TO_WARN = 0.01
_CHANGE_TO_TRUST = 0.002  # Below this, the comparison is not repeated for similar data.


class _Built(NamedTuple):
    field: Operator  # The operator from a current to its field.
    result: Operator  # The operator that `build` returned, and that the user gets.


class CheckedHelmholtzOperator:
    """The operator of a wave problem, rebuilt whenever the PML needs other layers.

    Parameters
    ----------
    build : callable
        ``build(layers, field)`` returns the operator that the user gets, where `field` is the
        operator from a current to its field.
    *regions
        A source and a target for an intensity, a source alone for a power, and none for a field.
    through : str or a list of them, optional
        For an emitted power, the sides of the PML's box through which the flux is counted.
    """

    def __init__(
        self,
        problem: Helmholtz,
        build: Callable[[Sequence[Layer], Operator], Operator],
        *regions: Region,
        through: str | Sequence[str] | None = None,
    ) -> None:
        self._problem, self._build = problem, build
        self._regions, self._through = regions, through
        weights = [factor for region in regions for factor in region.weight.factors]
        self._geometry: DependencyCache[ProblemGeometry] = DependencyCache(problem.mesh, weights)
        self._material: DependencyCache[CellwiseMaterial] = DependencyCache(
            problem.mesh, problem.dependencies + weights
        )
        self._built: dict[Layers, _Built] = {}  # It has at most one entry.
        self._warnings: dict[Layers, list[str]] = {}  # Cleared when the material changes.
        # The last material whose PML agreed with its reference, and its discrete reflection.
        self._trusted: tuple[CellwiseMaterial, float] | None = None

    def operator(self, shared_choices: set[str] | None) -> Operator:
        """Return the operator for the present data, and warn of their faults. Collective.

        `shared_choices` holds the PML profiles that earlier levels of a study chose, or is None.
        """
        material = self._material.get(self._new_material)
        layers = material.pml_model.choose_layers(shared_choices) if material.pml_model else ()
        if layers not in self._built:
            self._built.clear()  # First, so that two factorizations are not held at once.
            field = self._problem.field(layers)
            self._built[layers] = _Built(field, self._build(layers, field))
        if checks_resolution():
            if layers not in self._warnings:
                self._warnings[layers] = self._check(material, layers)
            for message in self._warnings[layers]:
                warn(message)
        return self._built[layers].result

    def _new_material(self) -> CellwiseMaterial:
        self._warnings.clear()
        geometry = self._geometry.get(lambda: ProblemGeometry(self._problem, self._regions))
        return CellwiseMaterial(self._problem, geometry)

    def _check(self, material: CellwiseMaterial, layers: Layers) -> list[str]:
        """Run all checks, and return their warnings."""
        model = material.pml_model
        messages = material.warnings()
        if model:
            messages += model.warnings(layers)
        mesh_warning = material.resolution_warning(layers)
        if model and not messages and not mesh_warning:  # This check can cost a factorization.
            mesh_warning = self._reflection_warning(material, model, layers)
        if mesh_warning:
            messages.append(with_remedy(mesh_warning))
        return material.geometry.warnings + messages

    def _reflection_warning(
        self, material: CellwiseMaterial, model: PMLErrorModel, layers: Layers
    ) -> str | None:
        """Measure the PML's error against a reference PML, if the model cannot rule it out."""
        reference = model.reference_layers(layers)
        if not reference:
            return None
        reflection = model.discrete_reflection(layers)
        if self._trusted:  # In a sweep, this saves most of the reference PML's factorizations.
            trusted_material, trusted_reflection = self._trusted
            if reflection < 2 * trusted_reflection and material.is_close_to(trusted_material):
                return None
        with (
            resolution_checks(False),
            warnings.catch_warnings(action="ignore", category=TraceWarning),
        ):
            if material.geometry.is_for_power:
                change = self._power_change(material, model, layers, reference)
                # Two layers that are far too coarse may agree by chance, so the model sets a floor.
                change = max(change, reflection / 10)
            else:
                change = self._intensity_change(layers, reference)
        self._trusted = (material, reflection) if change < _CHANGE_TO_TRUST else None
        if change <= _CHANGE_TO_WARN:
            return None
        return (
            f"The PML reflects: with another layer the result moves by about "
            f"{percent(change)}, which no error bar includes. {model.advice()}"
        )

    def _power_change(
        self, material: CellwiseMaterial, model: PMLErrorModel, layers: Layers, reference: Layers
    ) -> float:
        """Measure the relative change of the power under a reference PML.

        If no mode can leave, the true power is zero, so the change is taken relative to the power
        that the source would emit in a vacuum.
        """
        power = _rough_trace(self._built[layers].result)
        reference_power = _rough_trace(self._build(reference, self._problem.field(reference)))
        must_vanish = model.is_evanescent(on_sides(layers, self._through))
        scale = material.vacuum_power() if must_vanish else abs(power)
        return abs(reference_power - power) / scale if scale else 0.0

    def _intensity_change(self, layers: Layers, reference: Layers) -> float:
        """Measure 2 ‖δE‖ / ‖E‖ under a reference PML, which bounds the change of an intensity.

        A field operator has no source or target, so parts of the box stand for them.
        """
        problem, field = self._problem, self._built[layers].field
        if self._regions:
            source, target = (region.operator for region in self._regions)
        elif problem.is_vector:  # Inside a source, the local field would hide the reflection.
            core, inner, box = (box_indicator(layers, problem.mesh, s) for s in (0.5, 0.75, 1))
            source, target = (Multiplication(w, problem.V) for w in (core, box - inner))
        else:
            source = target = Multiplication(box_indicator(layers, problem.mesh), problem.V)
        emissions = ((field - problem.field(reference)) @ source, field @ source)
        change, intensity = (abs(_rough_trace(B.H @ target @ B)) for B in emissions)
        return 2 * (change / intensity) ** 0.5 if intensity else 0.0


def _rough_trace(F: Operator) -> complex:
    """Estimate a trace from a few probes, which are the same for every operator on a space."""
    return trace(F, method="hutchinson", products=8, seed=0, progress=False).value
