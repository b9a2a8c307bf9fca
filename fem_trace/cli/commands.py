"""What each command computes.

A command is a function of the parsed arguments, the communicator of this rank's group, and the
options for `trace`. It returns an `Outcome`, which `execute` prints and writes.
"""

from __future__ import annotations

from argparse import Namespace
from functools import cache
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
from mpi4py import MPI

from fem_trace.analysis.request import MESH_OPTIONS
from fem_trace.cli.expression import Expression
from fem_trace.cli.outputs import FieldRecipe, Outputs
from fem_trace.cli.problem import ProblemFile
from fem_trace.core.errors import InputError, TraceError
from fem_trace.core.resolution import resolution_checks
from fem_trace.meshes.reading import read_mesh
from fem_trace.operators.base import Operator, require_square
from fem_trace.operators.resolvents import SpectralFilter
from fem_trace.physics.pml.layers import PML, DefaultPML, spanning_periods
from fem_trace.physics.schrodinger import density_of_states, hamiltonian
from fem_trace.physics.waves.bloch import lattice
from fem_trace.physics.waves.equation import Helmholtz
from fem_trace.physics.waves.intensity import field_operator, intensity_operator
from fem_trace.physics.waves.power import power_operator
from fem_trace.physics.waves.sources import Dipoles, Sheet, source_of
from fem_trace.runtime.collective import collective_errors
from fem_trace.spaces.l2 import bounding_box
from fem_trace.studies.interface import check_options, sweep, trace
from fem_trace.studies.refinement import convergence_study

# The options that go to `trace` as they are.
_OPTIONS = ("products", "rtol", "atol", "confidence", "method", "max_sketch", "seed", "checkpoint")
_NEDELEC = {"quadrilateral": "RTCE", "hexahedron": "NCE"}  # On a simplex it is N1curl.


class Outcome(NamedTuple):
    """A command's result, the line to print above it, and how to compute its fields."""

    title: str
    result: Any
    fields: FieldRecipe


def execute(arguments: Namespace) -> bool:
    """Run a command, write its outputs, and tell whether it met its tolerance."""
    options = {name: getattr(arguments, name) for name in _OPTIONS}
    options |= {name: getattr(arguments, name) for name in MESH_OPTIONS if name in arguments}
    check_options(options)  # Refuse a bad option before a mesh is read.
    outputs = Outputs(arguments)
    comm = fd.COMM_WORLD
    if arguments.groups > 1:
        if comm.size % arguments.groups:
            raise InputError(
                f"--groups {arguments.groups} must divide the number of ranks, {comm.size}."
            )
        options["ensemble"] = fd.Ensemble(comm, comm.size // arguments.groups)
        comm = options["ensemble"].comm
    try:
        outcome = _COMMANDS[arguments.command](arguments, comm, options)
    except TraceError as error:
        if hasattr(error, "study"):  # `convergence_study` attaches the levels that it finished.
            outputs.report("The levels that were done", error.study)
        raise
    outputs.report(outcome.title, outcome.result)
    # The fields are pictures on the given mesh, whose error a result for the PDE already includes.
    with resolution_checks(not (options.get("mesh_error") or options.get("adapt"))):
        outputs.write_fields(outcome.fields, outcome.result.seed, comm)
    return bool(outcome.result.converged)


def _mesh(arguments: Namespace, comm: MPI.Intracomm) -> fd.MeshGeometry:
    """Read the mesh, glued if --periodic or --bloch is given."""
    periodic = True if arguments.periodic or vars(arguments).get("bloch") else None
    return read_mesh(arguments.mesh, comm, dim=arguments.dim, periodic=periodic)


def _space(arguments: Namespace, mesh: fd.MeshGeometry, vector: bool = False) -> tuple[Any, str]:
    """Return a Lagrange space, or for `vector` a Nédélec one, and the words that describe it."""
    family, degree = "CG", f"degree {arguments.degree}"
    if vector:
        family = _NEDELEC.get(mesh.ufl_cell().cellname, "N1curl")
        degree = f"Nédélec {degree}"
    V = fd.FunctionSpace(mesh, family, arguments.degree)
    return V, f"{arguments.mesh}, {degree}, {V.dim():,} unknowns"


def _is_vector(arguments: Namespace, dimension: int) -> bool:
    """Tell whether the polarization, as given or by default, makes E a vector field."""
    given = arguments.polarization
    if given is None and vars(arguments).get("axisymmetric"):
        return True
    if given is None:
        return dimension == 3 and arguments.command == "power"
    if dimension not in {"out-of-plane": (1, 2), "in-plane": (2,), "full": (3,)}[given]:
        raise InputError(
            f"--polarization {given} does not fit a mesh in {dimension}D. Give out-of-plane or "
            "in-plane in 2D, and full in 3D."
        )
    return given != "out-of-plane"


def _source(arguments: Namespace, vector: bool, dimension: int) -> Any:
    """Return the argument `source` for --source, --sheet or --dipole, along any --direction."""
    direction = arguments.direction
    lengths = (2, 3) if vars(arguments).get("axisymmetric") else (dimension,)
    if direction and not (vector and len(direction) in lengths and any(direction)):
        raise InputError(
            f"--direction needs --polarization in-plane or full, and {lengths[-1]} numbers that "
            "are not all zero."
        )
    if arguments.dipole:
        return Dipoles(arguments.dipole, direction)
    weight = fd.Constant(direction / np.linalg.norm(direction)) if direction else 1
    if arguments.sheet:
        return Sheet(arguments.sheet, weight)
    return dict.fromkeys(arguments.source, weight) if direction else arguments.source


def _emission(arguments: Namespace, comm: MPI.Intracomm, options: dict[str, Any]) -> Outcome:
    """Run `intensity` or `power`, at one frequency or as a sweep."""
    materials = dict(arguments.material)
    if len(materials) < len(arguments.material):
        raise InputError("A group has two --material options. Give each group one.")
    mesh = _mesh(arguments, comm)
    dimension = mesh.geometric_dimension
    vector = _is_vector(arguments, dimension)
    V, description = _space(arguments, mesh, vector)
    source = _source(arguments, vector, dimension)
    pml = PML(arguments.box) if arguments.box else DefaultPML([(-1, 1)] * dimension)
    omega = fd.Constant(np.min(arguments.omega), name="omega")
    problem = {
        "permittivity": {
            tag: value.value([omega]) if isinstance(value, Expression) else value
            for tag, value in materials.items()
        },
        "pml": pml,
        "bloch": arguments.bloch,
        "options_prefix": "",  # So that plain PETSc options reach the solver.
    }
    if arguments.command == "power":
        name = "Absorbed power" if arguments.into else "Emitted power"
        own = {key: getattr(arguments, key) for key in ("through", "into", "cone", "axisymmetric")}
        F = power_operator(V, omega, source=source, **own, **problem)
    else:
        name = "Mean field intensity"
        problem["equation"] = arguments.equation
        F = intensity_operator(V, omega, source=source, target=arguments.target, **problem)
    result: Any
    if np.ndim(arguments.omega):
        result = sweep(F, omega, arguments.omega, **options)
        omega.assign(arguments.omega[result.values.argmax()])  # The fields are those at the peak.
    else:
        result = trace(F, **options)

    @cache  # So that the map and the random source share one factorization.
    def response() -> Operator:
        return field_operator(V, omega, **problem)

    def currents() -> Operator:
        wave = Helmholtz(V, omega, 1, None, None, "wave", None, None)
        return source_of(source, wave).covariance(wave)

    def covariance() -> Operator:
        return response() @ currents() @ response().H

    box = spanning_periods(pml, bounding_box(mesh), lattice(mesh)).box
    # A vector field gets no map of its mean intensity, which is infinite within the source.
    fields = FieldRecipe(response, currents, box, None if vector else covariance, "mean_intensity")
    return Outcome(f"{name} on {description}", result, fields)


def _dos(arguments: Namespace, comm: MPI.Intracomm, options: dict[str, Any]) -> Outcome:
    """Run `dos`. Its fields are those of the spectral filter at the highest energy."""
    V, description = _space(arguments, _mesh(arguments, comm))
    potential = arguments.potential.value(fd.SpatialCoordinate(V.mesh()))
    bcs = fd.DirichletBC(V, 0, "on_boundary") if arguments.boundary == "dirichlet" else None
    kernel = {"sigma": arguments.sigma, "order": arguments.order, "bcs": bcs, "options_prefix": ""}
    result = density_of_states(V, arguments.energies, potential=potential, **kernel, **options)

    def response() -> Operator:
        return SpectralFilter(hamiltonian(V, potential), arguments.energies.max(), **kernel)

    return Outcome(f"On {description}", result, FieldRecipe(response))


def _run(arguments: Namespace, comm: MPI.Intracomm, options: dict[str, Any]) -> Outcome:
    """Estimate the trace of a problem file's operator."""
    problem = ProblemFile(arguments, comm)
    with collective_errors(fd.COMM_WORLD):
        F = require_square(problem.operator(), "A trace")
    title = f"Trace of {arguments.problem}, {F.V.dim():,} unknowns"
    return Outcome(title, trace(F, **options), FieldRecipe(lambda: F, map_operator=lambda: F))


def _converge(arguments: Namespace, comm: MPI.Intracomm, options: dict[str, Any]) -> Outcome:
    """Study a problem file's trace under refinement. The fields are those of the finest level."""
    problem = ProblemFile(arguments, comm)
    with collective_errors(fd.COMM_WORLD):
        meshes = problem.meshes(arguments.levels)
    study = convergence_study(problem.build, meshes, **options)
    fields = FieldRecipe(lambda: problem.build(meshes[-1]))
    return Outcome(f"Refinement of {arguments.problem}", study, fields)


_COMMANDS = {
    "intensity": _emission,
    "power": _emission,
    "dos": _dos,
    "run": _run,
    "converge": _converge,
}
