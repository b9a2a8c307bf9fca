"""Build the operator of a wave problem for its present data, and warn of that problem's faults.

The right PML depends on the mesh, the frequency and the permittivity, and any of these may change
after the operator is made. So the public functions return a `Deferred` operator, which calls
back here at each use. The choice and the checks are repeated only if some data have changed. A
round device gets an `InfiniteSum` of such operators, one for each angular order.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, TypeAlias

import firedrake as fd

from fem_trace.analysis.infinite_sum import Decay, InfiniteSum
from fem_trace.core.errors import TraceWarning, warn
from fem_trace.core.resolution import checks_resolution, resolution_checks, with_remedy
from fem_trace.operators.base import Deferred, Operator
from fem_trace.physics.pml.error_model import PMLErrorModel, percent
from fem_trace.physics.pml.layers import Layers, box_indicator, on_sides
from fem_trace.physics.waves.axisymmetric import AxisymmetricHelmholtz
from fem_trace.physics.waves.equation import Helmholtz
from fem_trace.physics.waves.geometry import ProblemGeometry
from fem_trace.physics.waves.material import CellwiseMaterial
from fem_trace.physics.waves.regions import Region
from fem_trace.physics.waves.sources import CellSource, Source
from fem_trace.spaces.dependencies import DependencyCache
from fem_trace.spaces.pointwise import PointwiseWeight
from fem_trace.spaces.scalar_type import InternalConstant
from fem_trace.spaces.transfer import Transfer
from fem_trace.studies.interface import trace

# A reference PML has another stretch on the same cells. These thresholds are on the relative change
# of the result when it replaces the PML in use.
_CHANGE_TO_WARN = 0.01
_CHANGE_TO_TRUST = 0.002  # Below this, the comparison is not repeated for similar data.


Build: TypeAlias = Callable[[Helmholtz, Layers, Operator], Operator]


class _Built(NamedTuple):
    field: Operator  # The operator from a current to its field.
    result: Operator  # The operator that `build` returned, and that the user gets.


class CheckedHelmholtzOperator:
    """The operator of a wave problem, rebuilt whenever the PML needs other layers.

    Parameters
    ----------
    build : callable
        ``build(problem, layers, field)`` returns the operator that the user gets, where `field` is
        the operator from a current to its field. For a round device, `problem` is one order.
    source, target, absorber
        As in `ProblemGeometry`.
    through : str or a list of them, optional
        For an emitted power, the sides of the PML's box through which the flux is counted.
    """

    def __init__(
        self,
        problem: Helmholtz,
        build: Build,
        source: Source | None = None,
        target: Region | None = None,
        absorber: Region | None = None,
        through: str | Sequence[str] | None = None,
    ) -> None:
        self._problem, self._build, self._through = problem, build, through
        self._source, self._target, self._absorber = source, target, absorber
        regions = [region for region in (source, target, absorber) if region]
        weights = [factor for region in regions for factor in region.weight.factors]
        self._geometry: DependencyCache[ProblemGeometry] = DependencyCache(problem.mesh, weights)
        self._material: DependencyCache[CellwiseMaterial] = DependencyCache(
            problem.mesh, problem.dependencies + weights
        )
        # These weights enter forms. A weight that is an operator checks its own resolution.
        in_forms = [absorber, source if problem.is_axisymmetric else None]
        self._weights = [PointwiseWeight(problem.V, region.weight) for region in in_forms if region]
        self._built: dict[Helmholtz, tuple[Layers, _Built]] = {}
        # Cleared when the material changes. The key tells whether the PML's error was measured.
        self._warnings: dict[tuple[Layers, bool], list[str]] = {}
        self._zero = InternalConstant(0.0)
        # The last material whose PML agreed with its reference, and its discrete reflection.
        self._trusted: tuple[CellwiseMaterial, float] | None = None

    def operator(self, rebuild: Callable[[Transfer], Operator]) -> Operator:
        """Return the user's operator. `rebuild` builds it on another discretization."""
        problem = self._problem
        if not isinstance(problem, AxisymmetricHelmholtz):
            return Deferred(partial(self._for_present_data, problem), rebuild)

        def term(order: fd.Constant) -> Operator:
            own = problem.of_order(order)
            return Deferred(partial(self._for_present_data, own)) * own.multiplicity

        def decay() -> Decay:
            return self._material.get(self._new_material).decay_of_orders()

        assert self._source is not None
        return InfiniteSum(term, decay, self._source.orders, rebuild)

    def _for_present_data(self, problem: Helmholtz, shared_choices: set[str] | None) -> Operator:
        """Return the operator for the present data, and warn of their faults. Collective.

        `shared_choices` holds the PML profiles that earlier levels of a study chose, or is None.
        """
        material = self._material.get(self._new_material)
        layers = material.pml_model.choose_layers(shared_choices) if material.pml_model else ()
        if problem not in self._built or self._built[problem][0] != layers:
            # The old operators go first, so that two factorizations are not held at once.
            self._built.pop(problem, None)
            self._built[problem] = layers, self._operators(problem, layers)
        if checks_resolution():
            key = layers, self._is_representative(problem)
            if key not in self._warnings:
                self._warnings[key] = self._check(material, layers, problem if key[1] else None)
            for message in self._warnings[key]:
                warn(message)
            for weight in self._weights:
                weight.warn_if_unresolved()
        result = self._built[problem][1].result
        # The PML absorbs a little of an evanescent wave, which a guided resonance would magnify.
        return result * self._zero if self._must_vanish(material, layers, True) else result

    def _must_vanish(self, material: CellwiseMaterial, layers: Layers, certainly: bool) -> bool:
        """Tell whether the result is a power that no mode can carry out of the box.

        That is certain only if each layer holds one medium and no wall. With `certainly`, the
        result is false for any other PML.
        """
        model = material.pml_model
        if not model or not material.geometry.is_for_power or self._absorber:
            return False
        is_evanescent = model.is_evanescent(on_sides(layers, self._through))
        return is_evanescent and not (certainly and model.is_irregular)

    def _is_representative(self, problem: Helmholtz) -> bool:
        """Tell whether to measure the PML's error on a problem. One angular order is enough."""
        if not isinstance(problem, AxisymmetricHelmholtz):
            return True
        assert self._source is not None
        return problem.present_order() == (self._source.orders or [1])[-1]

    def _operators(self, problem: Helmholtz, layers: Layers) -> _Built:
        """Return the operators of a problem with some layers: those in use, or else new ones."""
        if problem in self._built and self._built[problem][0] == layers:
            return self._built[problem][1]
        field = problem.field(layers)
        return _Built(field, self._build(problem, layers, field))

    def _new_material(self) -> CellwiseMaterial:
        self._warnings.clear()
        regions = self._source, self._target, self._absorber
        geometry = self._geometry.get(lambda: ProblemGeometry(self._problem, *regions))
        return CellwiseMaterial(self._problem, geometry)

    def _check(
        self, material: CellwiseMaterial, layers: Layers, problem: Helmholtz | None
    ) -> list[str]:
        """Run all checks, and return their warnings. The PML's error is measured on `problem`."""
        model = material.pml_model
        messages = material.warnings()
        if model:
            messages += model.warnings(layers)
        mesh_warning = material.resolution_warning(layers)
        if model and problem and not messages and not mesh_warning:  # It can cost a factorization.
            mesh_warning = self._reflection_warning(problem, material, model, layers)
        if mesh_warning:
            messages.append(with_remedy(mesh_warning))
        return material.geometry.warnings + messages

    def _reflection_warning(
        self, problem: Helmholtz, material: CellwiseMaterial, model: PMLErrorModel, layers: Layers
    ) -> str | None:
        """Measure the PML's error against a reference PML, if the model cannot rule it out."""
        reference = model.reference_layers(layers)
        if not reference or self._must_vanish(material, layers, True):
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
                change = self._power_change(problem, material, layers, reference)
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
        self, problem: Helmholtz, material: CellwiseMaterial, layers: Layers, reference: Layers
    ) -> float:
        """Measure the relative change of the power under a reference PML.

        If no mode can leave, the true power is zero, so the change is taken relative to the power
        that the source would emit in a vacuum.
        """
        power, reference_power = (
            _rough_trace(self._operators(problem, own).result) for own in (layers, reference)
        )
        must_vanish = self._must_vanish(material, layers, False)
        scale = material.vacuum_power() if must_vanish else abs(power)
        return abs(reference_power - power) / scale if scale else 0.0

    def _intensity_change(self, layers: Layers, reference: Layers) -> float:
        """Measure 2 ‖δE‖ / ‖E‖ under a reference PML, which bounds the change of an intensity.

        A field operator has no source or target, so parts of the box stand for them.
        """
        problem, source, target = self._problem, self._source, self._target
        if source is None or target is None:
            core, inner, box = (box_indicator(layers, problem.mesh, s) for s in (0.5, 0.75, 1))
            # Inside a vector source, the local field would hide the reflection.
            where = (core, box - inner) if problem.is_vector else (box, box)
            source = CellSource(where[0], problem)
            target = Region("target", where[1], problem.V, problem.size)
        field = self._operators(problem, layers).field
        change, intensity = (
            abs(_rough_trace(source.mean_of(A.H @ target.operator @ A, problem)))
            for A in (field - problem.field(reference), field)
        )
        return 2 * (change / intensity) ** 0.5 if intensity else 0.0


def _rough_trace(F: Operator) -> complex:
    """Estimate a trace from a few probes, which are the same for every operator on a space."""
    # If F is not Hermitian, single probes can be far larger than the trace, so it needs a sketch.
    method, products = ("hutchinson", 8) if F.hermitian else ("xtrace", 24)
    return trace(F, method=method, products=products, seed=0, progress=False).value
