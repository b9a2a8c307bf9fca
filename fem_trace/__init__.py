"""Traces of operators known only through PDE solves, on Firedrake.

The names in ``__all__`` are the public interface. The modules behind them are private. Each name
loads on first use, so that importing the package neither starts MPI nor hands sys.argv to PETSc.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from fem_trace.analysis.density_result import DensityOfStates
    from fem_trace.analysis.diagonal import diagonal
    from fem_trace.analysis.gradient import gradient
    from fem_trace.analysis.spectrum import spectrum
    from fem_trace.analysis.sweep import sweep
    from fem_trace.analysis.trace import trace
    from fem_trace.core.errors import TraceError, TraceWarning
    from fem_trace.core.estimate import Estimate
    from fem_trace.estimators import bounds
    from fem_trace.meshes import mesh_tags, read_mesh
    from fem_trace.operators.base import Operator
    from fem_trace.operators.callable import CallableOperator
    from fem_trace.operators.form import FormOperator
    from fem_trace.operators.function import OperatorFunction
    from fem_trace.operators.integral import IntegralOperator
    from fem_trace.operators.multiplication import Multiplication
    from fem_trace.operators.points import PointEvaluation
    from fem_trace.operators.resolvent import Resolvent, SolutionOperator
    from fem_trace.operators.spectral_filter import SpectralFilter
    from fem_trace.physics.helmholtz import field_operator, intensity_operator, mean_field_intensity
    from fem_trace.physics.indicator import smoothed_indicator
    from fem_trace.physics.pml import PML
    from fem_trace.physics.power import emitted_power, power_operator
    from fem_trace.physics.schrodinger import density_of_states
    from fem_trace.probes.matern import Matern
    from fem_trace.probes.process import WhiteNoise
    from fem_trace.probes.squared_exponential import SquaredExponential
    from fem_trace.results import load, save
    from fem_trace.studies.length_scale import length_scale_study
    from fem_trace.studies.multilevel import multilevel_trace
    from fem_trace.studies.refinement import convergence_study
    from fem_trace.studies.result import ConvergenceStudy

_MODULES = {
    "CallableOperator": "plans.lowering",
    "ConvergenceStudy": "studies.result",
    "DensityOfStates": "analysis.density_result",
    "Estimate": "core.estimate",
    "FormOperator": "plans.lowering",
    "IntegralOperator": "plans.lowering",
    "Matern": "probes.matern",
    "Multiplication": "plans.lowering",
    "Operator": "plans.lowering",
    "OperatorFunction": "plans.lowering",
    "PML": "physics.pml",
    "PointEvaluation": "plans.lowering",
    "Resolvent": "plans.lowering",
    "SolutionOperator": "plans.lowering",
    "SpectralFilter": "plans.lowering",
    "SquaredExponential": "probes.squared_exponential",
    "TraceError": "core.errors",
    "TraceWarning": "core.errors",
    "WhiteNoise": "probes.process",
    "bounds": "estimators.bounds",
    "convergence_study": "studies.refinement",
    "density_of_states": "physics.schrodinger",
    "diagonal": "analysis.diagonal",
    "emitted_power": "physics.power",
    "field_operator": "physics.helmholtz",
    "gradient": "analysis.gradient",
    "intensity_operator": "physics.helmholtz",
    "length_scale_study": "studies.length_scale",
    "load": "results",
    "mean_field_intensity": "physics.helmholtz",
    "mesh_tags": "meshes",
    "multilevel_trace": "studies.multilevel",
    "power_operator": "physics.power",
    "read_mesh": "meshes",
    "save": "results",
    "smoothed_indicator": "physics.indicator",
    "spectrum": "analysis.spectrum",
    "sweep": "analysis.sweep",
    "trace": "analysis.trace",
}
__all__ = list(_MODULES)


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = importlib.import_module(f"{__name__}.{_MODULES[name]}")
    return module if name == "bounds" else getattr(module, name)


def __dir__() -> list[str]:
    return sorted(_MODULES)
