"""Traces of operators known only through PDE solves, on Firedrake.

The names in ``__all__`` are the public interface. The modules behind them are private. Each name
loads on first use, so that importing the package neither starts MPI nor hands sys.argv to PETSc.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from fem_trace.analysis.density.result import DensityOfStates
    from fem_trace.analysis.spectrum.spectrum import spectrum
    from fem_trace.core.errors import TraceError, TraceWarning
    from fem_trace.core.estimate import Estimate
    from fem_trace.estimators import bounds
    from fem_trace.meshes.reading import read_mesh
    from fem_trace.meshes.tags import mesh_tags
    from fem_trace.operators.base import Operator
    from fem_trace.operators.hessian import HessianOperator
    from fem_trace.operators.resolvents import (
        OperatorFunction,
        Resolvent,
        SolutionOperator,
        SpectralFilter,
    )
    from fem_trace.operators.sparse import FormOperator, Multiplication, PointEvaluation
    from fem_trace.operators.stack import stack
    from fem_trace.operators.user_code import CallableOperator, IntegralOperator
    from fem_trace.physics.far_field.pattern import radiation_pattern
    from fem_trace.physics.pml.layers import PML
    from fem_trace.physics.schrodinger import density_of_states
    from fem_trace.physics.waves.indicator import smoothed_indicator
    from fem_trace.physics.waves.intensity import (
        field_operator,
        intensity_operator,
        mean_field_intensity,
    )
    from fem_trace.physics.waves.power import emitted_power, power_operator
    from fem_trace.physics.waves.sources import Dipoles, Sheet
    from fem_trace.probes.matern import Matern
    from fem_trace.probes.process import WhiteNoise
    from fem_trace.probes.squared_exponential import SquaredExponential
    from fem_trace.results import load, save
    from fem_trace.studies.interface import diagonal, gradient, integrate, sweep, trace
    from fem_trace.studies.multilevel import multilevel_trace
    from fem_trace.studies.refinement import convergence_study, length_scale_study
    from fem_trace.studies.result import ConvergenceStudy

_MODULES = {
    "CallableOperator": "operators.user_code",
    "ConvergenceStudy": "studies.result",
    "DensityOfStates": "analysis.density.result",
    "Dipoles": "physics.waves.sources",
    "Estimate": "core.estimate",
    "FormOperator": "operators.sparse",
    "HessianOperator": "operators.hessian",
    "IntegralOperator": "operators.user_code",
    "Matern": "probes.matern",
    "Multiplication": "operators.sparse",
    "Operator": "operators.base",
    "OperatorFunction": "operators.resolvents",
    "PML": "physics.pml.layers",
    "PointEvaluation": "operators.sparse",
    "Resolvent": "operators.resolvents",
    "Sheet": "physics.waves.sources",
    "SolutionOperator": "operators.resolvents",
    "SpectralFilter": "operators.resolvents",
    "SquaredExponential": "probes.squared_exponential",
    "TraceError": "core.errors",
    "TraceWarning": "core.errors",
    "WhiteNoise": "probes.process",
    "bounds": "estimators.bounds",
    "convergence_study": "studies.refinement",
    "density_of_states": "physics.schrodinger",
    "diagonal": "studies.interface",
    "emitted_power": "physics.waves.power",
    "field_operator": "physics.waves.intensity",
    "gradient": "studies.interface",
    "integrate": "studies.interface",
    "intensity_operator": "physics.waves.intensity",
    "length_scale_study": "studies.refinement",
    "load": "results",
    "mean_field_intensity": "physics.waves.intensity",
    "mesh_tags": "meshes",
    "multilevel_trace": "studies.multilevel",
    "power_operator": "physics.waves.power",
    "radiation_pattern": "physics.far_field.pattern",
    "read_mesh": "meshes",
    "save": "results",
    "smoothed_indicator": "physics.waves.indicator",
    "spectrum": "analysis.spectrum.spectrum",
    "stack": "operators.stack",
    "sweep": "studies.interface",
    "trace": "studies.interface",
}
__all__ = list(_MODULES)


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = importlib.import_module(f"{__name__}.{_MODULES[name]}")
    return module if name == "bounds" else getattr(module, name)


def __dir__() -> list[str]:
    return sorted(_MODULES)
