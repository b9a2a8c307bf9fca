"""The grammar of the command line.

Options with two dashes are the command's own, and those with one dash are PETSc's. PETSc ignores an
option that it does not know, so one that looks like ours with a dash missing is refused here.
"""

from __future__ import annotations

import argparse
import difflib
import re
from argparse import Namespace
from collections.abc import Callable
from typing import Any, NoReturn

from fem_trace.cli import values
from fem_trace.cli.expression import GRAMMAR, Expression
from fem_trace.core.checks import whole_number
from fem_trace.core.errors import InputError
from fem_trace.core.storage import versions
from fem_trace.estimators.options import METHODS

MAX_DEGREE = 20
MAX_LEVELS = 10

_EPILOG = """PETSc options, with one dash, go last: -log_view, or -ksp_type cg -pc_type gamg.
Exit status: 0 done, 2 a mistake in the input, 3 the tolerance was not met."""
_PROBLEM = """a Python file with build(mesh), which returns an operator, and unless --mesh is given
a variable `mesh` or a function mesh(comm)"""
# These options take no value.
_FLAGS = ("--help", "--version", "--periodic", "--mesh-error", "--adapt", "--axisymmetric")
# The words without an underscore that PETSc accepts after one dash. -inf is a value.
_PETSC_WORDS = "help info version history malloc citations mpidump python saws display nox inf"

_AddArgument = Callable[..., Any]


def parse(words: list[str]) -> Namespace:
    """Parse a command line. The attribute `petsc` of the result lists the words meant for PETSc."""
    ours, petsc = _separate(words)
    try:
        arguments = _parser().parse_args(ours, Namespace(petsc=petsc))
        given = [vars(arguments).get(name) for name in ("source", "sheet", "dipole")]
        if "source" in arguments and sum(map(bool, given)) != 1:
            raise InputError("Exactly one of --source, --sheet and --dipole is required.")
    except InputError as error:
        # One dash is the likely reason that a required option is missing.
        for word in filter(is_petsc_option, petsc):
            if "required" in str(error) and f"-{word.partition('=')[0]}" in str(error):
                raise InputError(f"{word} has one dash. Write -{word}, with two.") from None
        raise
    if "problem" not in arguments:  # Else the check waits until the problem file has run.
        refuse_mistyped_options(arguments)
    return arguments


def _separate(words: list[str]) -> tuple[list[str], list[str]]:
    """Split a command line into our own words and PETSc's."""
    ours: list[str] = []
    petsc: list[str] = []
    rest = iter(words)
    previous = ""
    for word in rest:
        takes_value = word.startswith("--") and "=" not in word and word not in _FLAGS
        if takes_value and (value := next(rest, None)) is not None:
            # argparse takes a value that begins with a minus sign only as --option=value.
            ours += [word, value] if value.startswith("--") else [f"{word}={value}"]
        elif is_petsc_option(word) or (is_petsc_option(previous) and not re.match("-[-h]", word)):
            petsc.append(word)  # An option of PETSc's, or its value.
        else:
            ours.append(word)
        previous = word
    return ours, petsc


def is_petsc_option(word: str) -> bool:
    """Tell whether a word has one dash and a name. A negative number or -h has no such name."""
    return bool(re.match("-[A-Za-z].", word))


def refuse_mistyped_options(arguments: Namespace, read: set[str] | None = None) -> None:
    """Refuse an option with one dash that PETSc would ignore, and that was meant for the command.

    A problem file may have PETSc options of its own, and `read` holds those that it reads. With
    `read`, only the exact name of one of our options is refused, and not a similar word.
    """
    ours = vars(arguments).keys() - {"command", "problem", "petsc"}
    for word in filter(is_petsc_option, arguments.petsc):
        name = word[1:].partition("=")[0].lower().replace("-", "_")
        if name in _PETSC_WORDS.split() or word in (read or ()):
            continue
        # A name with an underscore is probably PETSc's, so it must resemble ours more closely.
        meant = difflib.get_close_matches(name, ours, n=1, cutoff=0.9 if "_" in name else 0.75)
        if meant and (read is None or name in ours):
            remedy = f"Write --{meant[0].replace('_', '-')}, with two"
        elif read is None and "_" not in name:
            remedy = f"See 'fem-trace {arguments.command} --help'"
        else:
            continue
        raise InputError(f"{word} has one dash, so it goes to PETSc, which ignores it. {remedy}.")


class _Parser(argparse.ArgumentParser):
    """A parser that raises an `InputError` where argparse would print its usage and exit."""

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message.rstrip('.')}. See '{self.prog} --help'.")


def _option_type(read: Callable[[str], Any], wanted: str) -> Callable[[str], Any]:
    """Make an argparse type of a function from `values`. `wanted` says what a text should be."""

    def convert(text: str) -> Any:
        try:
            return read(text)
        except InputError as error:
            raise argparse.ArgumentTypeError(str(error)) from error
        except ValueError as error:
            raise argparse.ArgumentTypeError(f"{text[:60]!r} is not {wanted}") from error

    return convert


def _whole_between(name: str, least: int, most: int) -> Callable[[str], Any]:
    return _option_type(
        lambda text: whole_number(name, values.whole(text), least, most), "a whole number"
    )


_WHOLE = _option_type(values.whole, "a whole number")
_REAL = _option_type(values.plain_number, "a number")
_GROUPS = {"type": values.tag, "action": "append", "metavar": "NAME"}  # Gmsh's physical groups.


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="fem-trace", description="Traces of PDE operators.", epilog=_EPILOG)
    parser.add_argument("--version", action="version", version=versions()["fem_trace"])
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    add = _add_command(commands, "intensity", "The mean field intensity of incoherent currents.")
    _add_emitter_options(add)
    add("--target", help="a group to average over (the source); may be repeated", **_GROUPS)
    equations = ("wave", "screened")
    add("--equation", type=values.choice, choices=equations, default="wave", help="(wave)")

    add = _add_command(commands, "power", "The power that incoherent currents emit.")
    _add_emitter_options(add)
    add(
        "--through",
        type=lambda text: [values.choice(side) for side in text.split(",")],
        action="extend",
        metavar="SIDE",
        help="a side of the box, such as +y (all); may be repeated",
    )
    add("--into", help="a group whose absorbed power is wanted; may be repeated", **_GROUPS)
    add(
        "--cone",
        type=_option_type(values.cone, "AXIS:HALF_ANGLE, as in +y:pi/6 or 0,1,1:0.5"),
        metavar="AXIS:HALF_ANGLE",
        help="take the far field within this many radians of a side, an angle or a vector",
    )
    add("--axisymmetric", action="store_true", help="a round device, with x = r ≥ 0 and y = z")

    add = _add_command(commands, "dos", "The density of states of a Schrödinger operator.")
    _add_density_options(add)

    _add_command(commands, "run", "The trace of your own operator.", problem_file=True)

    summary = "A mesh-refinement study of your own operator."
    add = _add_command(commands, "converge", summary, problem_file=True)
    add(
        "--levels",
        type=_whole_between("levels", 3, MAX_LEVELS),
        default=4,
        help="how many meshes (4)",
    )
    return parser


def _add_command(
    commands: Any, name: str, summary: str, problem_file: bool = False
) -> _AddArgument:
    """Add a command with the options that all have, and return the function that adds more."""
    parser = commands.add_parser(
        name, help=summary, description=summary, epilog=_EPILOG, allow_abbrev=False
    )
    add = parser.add_argument
    if problem_file:
        add("problem", metavar="problem.py", help=_PROBLEM)
        add("--mesh", help="a Gmsh .msh or .geo file")
    else:
        add("mesh", metavar="MESH", help="a Gmsh .msh or .geo file")
        add(
            "--degree",
            type=_whole_between("degree", 1, MAX_DEGREE),
            default=2,
            help="of the elements (2)",
        )
    add("--dim", type=_whole_between("dim", 1, 3), help="of the mesh's cells (the file's highest)")
    glue = "glue the boundaries that Gmsh's Periodic pairs"
    add("--periodic", action="store_const", const=True, help=glue)
    if name != "converge":  # A study has its own meshes.
        _add_mesh_options(parser)
    _add_shared_options(parser)
    return add


def _add_density_options(add: _AddArgument) -> None:
    add(
        "--energies",
        type=_option_type(values.series, "FIRST:LAST:COUNT or a list with commas"),
        required=True,
        help="FIRST:LAST:COUNT, or a list with commas",
    )
    add(
        "--sigma",
        type=_option_type(values.number, "a number"),
        required=True,
        help="the width of the smoothing kernel",
    )
    add("--order", type=_WHOLE, default=4, help="the kernel's order, from 1 to 10 (4)")
    add(
        "--potential",
        type=_option_type(Expression, ""),
        default="0",
        help=f"an expression of {GRAMMAR}",
    )
    add(
        "--boundary",
        type=values.choice,
        choices=("dirichlet", "neumann"),
        default="dirichlet",
        help="(dirichlet)",
    )


def _add_emitter_options(add: _AddArgument) -> None:
    """Add the options that `intensity` and `power` share."""
    add(
        "--omega",
        type=_option_type(values.frequencies, "a number, FIRST:LAST:COUNT or a list with commas"),
        required=True,
        help="the angular frequency, such as 2*pi, or for a spectrum FIRST:LAST:COUNT",
    )
    add(
        "--material",
        type=_option_type(values.material, "NAME=EPS, as in glass=2.25 or 3=12+0.1j"),
        action="append",
        default=[],
        metavar="NAME=EPS",
        help="the permittivity of a group, which may depend on omega (1); may be repeated",
    )
    vector = _option_type(values.numbers, "a list of numbers with commas")
    add("--source", help="a group of cells with currents; may be repeated", **_GROUPS)
    add("--sheet", help="in its place, a group of facets with currents", **_GROUPS)
    add("--dipole", type=vector, action="append", metavar="X,Y,...", help="or a point current")
    add(
        "--polarization",
        type=values.choice,
        choices=("out-of-plane", "in-plane", "full"),
        help="of E: the first two in 2D (out-of-plane), and full for Maxwell's equations in 3D",
    )
    add("--direction", type=vector, metavar="X,Y,...", help="of the currents (all directions)")
    add("--bloch", type=vector, metavar="KX,...", help="a wave vector; it implies --periodic")
    add(
        "--box",
        type=_option_type(values.box, "a rising LOW:HIGH for each coordinate, as in -1:1,-1:1"),
        metavar="LOW:HIGH,...",
        help="the PML is the mesh outside it (-1:1 in each coordinate that is not periodic)",
    )


def _add_mesh_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the PDE's value, in place of this mesh's").add_argument
    add("--mesh-error", action="store_true", help="include the mesh's error in the interval")
    add("--adapt", action="store_true", help="refine until that interval meets the tolerance")
    add("--max-unknowns", type=_WHOLE, metavar="N", help="of any space (with --adapt, a million)")


def _add_shared_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("accuracy").add_argument
    add("--rtol", type=_REAL, help="the relative tolerance")
    add("--atol", type=_REAL, help="the absolute tolerance")
    add("--products", type=_WHOLE, help="a fixed budget, or with a tolerance the cap")
    add("--confidence", type=_REAL, default=0.95, help="of the interval (0.95)")
    add("--method", type=values.choice, choices=("auto", *METHODS), default="auto", help="(auto)")
    add("--max-sketch", type=_WHOLE, metavar="COLUMNS", help="bounds the memory")
    add("--seed", type=_WHOLE, help="by default drawn, and printed")
    add = parser.add_argument_group("cluster runs").add_argument
    add(
        "--groups",
        type=_whole_between("groups", 1, 10**6),
        default=1,
        help="of ranks that share probes",
    )
    add("--checkpoint", metavar="FILE", help="save to it, and resume from it")
    add = parser.add_argument_group("output").add_argument
    add("--json", metavar="FILE", help="the whole result, which fem_trace.load reads")
    add("--csv", metavar="FILE", help="a table")
    add("--plot", metavar="FILE", help="a picture: .png, .pdf or .svg")
    add("--vtk", metavar="FILE.pvd", help="the mean map and a random response, for ParaView")
