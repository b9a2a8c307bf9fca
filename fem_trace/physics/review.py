"""An operator of a Helmholtz problem, with its layers chosen and its faults told.

Both are done anew when the mesh, the frequency, the permittivity or a weight has changed.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence

from fem_trace.analysis.trace import trace
from fem_trace.core.errors import TraceWarning, warn
from fem_trace.core.resolution import must_resolve, unchecked
from fem_trace.operators.base import Operator
from fem_trace.operators.multiplication import Multiplication
from fem_trace.physics.equation import Helmholtz
from fem_trace.physics.pml import Layer, layer_indicator
from fem_trace.physics.regions import Region
from fem_trace.physics.surroundings import percent
from fem_trace.physics.survey import Layout, Survey
from fem_trace.spaces.watch import Watched

_ECHO_TOLD = 0.01  # The measured error of a result from the layers that is told.


class Review:
    """A problem, and perhaps its source and its target. With a source alone it is for a power.

    `build` makes the operator from some layers and their field operator.
    """

    def __init__(
        self,
        problem: Helmholtz,
        build: Callable[[Sequence[Layer], Operator], Operator],
        *regions: Region,
    ) -> None:
        self._problem, self._build, self._regions = problem, build, regions
        weights = [factor for region in regions for factor in region.weight.factors]
        self._layout: Watched[Layout] = Watched(problem.mesh, weights)
        self._survey: Watched[Survey] = Watched(problem.mesh, problem.sources + weights)
        self._built: dict[tuple[Layer, ...], tuple[Operator, Operator]] = {}
        self._faults: dict[tuple[Layer, ...], list[str]] = {}

    def operator(self) -> Operator:
        """The operator for the present data. This is collective."""
        survey = self._survey.get(self._new_survey)
        layers = survey.layers()
        if layers not in self._built:
            self._built.clear()  # First, so that two factors are not held at once.
            field = self._problem.field(layers)
            self._built[layers] = field, self._build(layers, field)
        if must_resolve():
            if layers not in self._faults:
                found = survey.around.faults(layers) if survey.around else []
                # One cause is enough, and the last costs a factorization.
                coarse = survey.unresolved(layers) or (not found and self._reflects(survey, layers))
                self._faults[layers] = survey.layout.faults + found + ([coarse] if coarse else [])
            for message in self._faults[layers]:
                warn(message)
        return self._built[layers][1]

    def _new_survey(self) -> Survey:
        self._faults.clear()
        return Survey(self._problem, self._layout.get(lambda: Layout(self._problem, self._regions)))

    def _reflects(self, survey: Survey, layers: tuple[Layer, ...]) -> str | None:
        """If the model has doubts, compare the fields of a few currents with other layers."""
        if not survey.around or not (rival := survey.around.rival(layers)):
            return None
        with unchecked(), warnings.catch_warnings(action="ignore", category=TraceWarning):
            change = self._change(layers, rival)
        if change <= _ECHO_TOLD:
            return None
        return (
            f"The PML reflects: with another layer the result moves by about "
            f"{percent(change)}, which no error bar includes. " + survey.around.remedy()
        )

    def _change(self, layers: tuple[Layer, ...], rival: tuple[Layer, ...]) -> float:
        """The relative change of the result."""
        (field, own), other = self._built[layers], self._problem.field(rival)
        if len(self._regions) == 1:
            whole = _sampled(own)
            return abs(_sampled(self._build(rival, other)) / whole - 1) if whole else 0.0
        if self._regions:
            source, target = (region.operator for region in self._regions)
        else:
            box = 1 - layer_indicator(layers, self._problem.mesh)
            source = target = Multiplication(box, self._problem.V)
        change, whole = (
            abs(_sampled(B.H @ target @ B)) for B in ((field - other) @ source, field @ source)
        )
        return 2 * (change / whole) ** 0.5 if whole else 0.0


def _sampled(F: Operator) -> complex:
    """A rough trace, from the same probes for every operator."""
    return trace(F, method="hutchinson", products=8, seed=0, progress=False).value
