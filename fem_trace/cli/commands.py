"""What each command computes."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Callable
from typing import Any, NamedTuple

import firedrake as fd
from mpi4py import MPI

from fem_trace.analysis.request import Request
from fem_trace.analysis.trace import trace
from fem_trace.cli.outputs import Outputs
from fem_trace.cli.problem import ProblemFile
from fem_trace.core.errors import InputError, TraceError
from fem_trace.meshes import read_mesh
from fem_trace.operators.base import Operator, require_square
from fem_trace.operators.multiplication import Multiplication
from fem_trace.operators.spectral_filter import SpectralFilter
from fem_trace.physics.helmholtz import field_operator, mean_field_intensity
from fem_trace.physics.pml import PML, DefaultPML
from fem_trace.physics.schrodinger import density_of_states, hamiltonian
from fem_trace.runtime.parallel import together
from fem_trace.studies.refinement import convergence_study

_OPTIONS = ("products", "rtol", "atol", "confidence", "method", "max_sketch", "seed", "checkpoint")


class Outcome(NamedTuple):
    """A result, and the means to show a source and its response."""

    title: str
    result: Any
    response: Callable[[], Operator]
    source: Callable[[], Operator] | None = None
    box: Any = None


def execute(arguments: Namespace) -> bool:
    """Run a command and write its outputs. True if it met its tolerance."""
    options = {name: getattr(arguments, name) for name in _OPTIONS}
    Request.parse(options)
    outputs, comm = Outputs(arguments), fd.COMM_WORLD
    if arguments.groups > 1:
        if comm.size % arguments.groups:
            raise InputError(
                f"--groups {arguments.groups} must divide the number of ranks, {comm.size}."
            )
        options["ensemble"] = fd.Ensemble(comm, comm.size // arguments.groups)
        comm = options["ensemble"].comm
    command = {"intensity": _intensity, "dos": _dos, "run": _run, "converge": _converge}
    try:
        outcome = command[arguments.command](arguments, comm, options)
    except TraceError as error:
        if hasattr(error, "study"):
            outputs.report("The levels that were done", error.study)
        raise
    outputs.report(outcome.title, outcome.result)
    outputs.show_fields(outcome.response, outcome.source, outcome.box, outcome.result.seed, comm)
    return bool(outcome.result.converged)


def _space(arguments: Namespace, comm: MPI.Intracomm) -> tuple[Any, str]:
    V = fd.FunctionSpace(read_mesh(arguments.mesh, comm, dim=arguments.dim), "CG", arguments.degree)
    return V, f"{arguments.mesh}, degree {arguments.degree}, {V.dim():,} unknowns"


def _intensity(arguments: Namespace, comm: MPI.Intracomm, options: dict[str, Any]) -> Outcome:
    if len(materials := dict(arguments.material)) < len(arguments.material):
        raise InputError("A group has two --material options. Give each group one.")
    V, place = _space(arguments, comm)
    pml = (
        PML(arguments.box)
        if arguments.box
        else DefaultPML([(-1, 1)] * V.mesh().geometric_dimension)
    )
    # With the empty prefix, plain PETSc options reach the solver.
    problem = {
        "permittivity": materials,
        "pml": pml,
        "equation": arguments.equation,
        "options_prefix": "",
    }
    regions = {"source": arguments.source, "target": arguments.target}
    return Outcome(
        f"Mean field intensity on {place}",
        mean_field_intensity(V, arguments.omega, **problem, **regions, **options),
        lambda: field_operator(V, arguments.omega, **problem),
        lambda: Multiplication(1, V, cells=arguments.source),
        pml.box,
    )


def _dos(arguments: Namespace, comm: MPI.Intracomm, options: dict[str, Any]) -> Outcome:
    V, place = _space(arguments, comm)
    potential = arguments.potential.value(fd.SpatialCoordinate(V.mesh()))
    bcs = fd.DirichletBC(V, 0, "on_boundary") if arguments.boundary == "dirichlet" else None
    kernel = {"sigma": arguments.sigma, "order": arguments.order, "bcs": bcs, "options_prefix": ""}
    return Outcome(
        f"On {place}",
        density_of_states(V, arguments.energies, potential=potential, **kernel, **options),
        lambda: SpectralFilter(hamiltonian(V, potential), arguments.energies.max(), **kernel),
    )


def _run(arguments: Namespace, comm: MPI.Intracomm, options: dict[str, Any]) -> Outcome:
    problem = ProblemFile(arguments, comm)
    with together(fd.COMM_WORLD):
        F = require_square(problem.operator(), "A trace")
    title = f"Trace of {arguments.problem}, {F.V.dim():,} unknowns"
    return Outcome(title, trace(F, **options), lambda: F)


def _converge(arguments: Namespace, comm: MPI.Intracomm, options: dict[str, Any]) -> Outcome:
    problem = ProblemFile(arguments, comm)
    with together(fd.COMM_WORLD):
        meshes = problem.meshes(arguments.levels)
    study = convergence_study(problem.build, meshes, **options)
    return Outcome(f"Refinement of {arguments.problem}", study, lambda: problem.build(meshes[-1]))
