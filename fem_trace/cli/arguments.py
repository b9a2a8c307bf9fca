"""The command line."""

from __future__ import annotations

import argparse
import re
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np

from fem_trace.cli.expression import GRAMMAR, Expression
from fem_trace.core.checks import whole_number
from fem_trace.core.errors import InputError
from fem_trace.core.storage import versions
from fem_trace.estimators.options import METHODS
from fem_trace.estimators.rational import MAX_ENERGIES

MAX_DEGREE, MAX_LEVELS = 20, 10

_EPILOG = """PETSc options, with one dash, go last: -log_view, or -ksp_type cg -pc_type gamg.
Exit status: 0 done, 2 a mistake in the input, 3 the tolerance was not met."""
_PROBLEM = """a Python file with build(mesh), which returns an operator, and unless --mesh is given
a variable `mesh` or a function mesh(comm)"""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message.rstrip('.')}. See '{self.prog} --help'.")


def _reading(read: Callable[[str], Any], wanted: str) -> Callable[[str], Any]:
    def convert(text: str) -> Any:
        try:
            return read(text)
        except InputError as error:
            raise argparse.ArgumentTypeError(str(error)) from error
        except ValueError as error:
            raise argparse.ArgumentTypeError(f"{text[:60]!r} is not {wanted}") from error

    return convert


def _number(text: str) -> float:
    return Expression(text).value()


def _tag(text: str) -> int | str:
    return int(text) if text.isascii() and text.isdigit() else text


def _material(text: str) -> tuple[int | str, complex]:
    name, _, value = text.rpartition("=")
    if not name:
        raise ValueError(text)
    return _tag(name.strip()), complex(re.sub("i$", "j", value.replace(" ", "")))


def _energies(text: str) -> Any:
    if ":" not in text:
        return np.array([_number(part) for part in text.split(",")])
    first, last, count = text.split(":")
    number = whole_number("The number of energies", int(count), 1, MAX_ENERGIES)
    return np.linspace(_number(first), _number(last), number)


def _box(text: str) -> list[tuple[float, float]]:
    sides = (side.split(":") for side in text.split(","))
    return [(_number(low), _number(high)) for low, high in sides]


def _whole(name: str, least: int, most: int) -> Callable[[str], Any]:
    return _reading(lambda text: whole_number(name, int(text), least, most), "a whole number")


def _parser() -> argparse.ArgumentParser:
    number = _reading(_number, "a number")
    parser = _Parser(prog="fem-trace", description="Traces of PDE operators.", epilog=_EPILOG)
    parser.add_argument("--version", action="version", version=versions()["fem_trace"])
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str, on_mesh: bool) -> Callable[..., Any]:
        sub = commands.add_parser(
            name, help=summary, description=summary, epilog=_EPILOG, allow_abbrev=False
        )
        if on_mesh:
            sub.add_argument("mesh", metavar="MESH", help="a Gmsh .msh or .geo file")
            degree = _whole("degree", 1, MAX_DEGREE)
            sub.add_argument("--degree", type=degree, default=2, help="of the elements (2)")
        else:
            sub.add_argument("problem", metavar="problem.py", help=_PROBLEM)
            sub.add_argument("--mesh", help="a Gmsh .msh or .geo file")
        _add_shared(sub)
        return sub.add_argument

    add = command("intensity", "The mean field intensity of incoherent currents.", True)
    add("--omega", type=number, required=True, help="the angular frequency, such as 2*pi")
    add(
        "--material",
        type=_reading(_material, "NAME=EPS, as in glass=2.25 or 3=12+0.1j"),
        action="append",
        default=[],
        metavar="NAME=EPS",
        help="the permittivity of a group, which is 1 elsewhere; may be repeated",
    )
    groups = {"type": _tag, "action": "append", "metavar": "NAME"}
    add("--source", required=True, help="a group with currents; may be repeated", **groups)
    add("--target", help="a group to average over (the source); may be repeated", **groups)
    add("--equation", choices=("wave", "screened"), default="wave", help="(wave)")
    add(
        "--box",
        type=_reading(_box, "LOW:HIGH for each coordinate, as in -1:1,-1:1"),
        metavar="LOW:HIGH,...",
        help="the PML is the mesh outside it (-1:1 in each coordinate)",
    )

    add = command("dos", "The density of states of a Schrödinger operator.", True)
    add(
        "--energies",
        type=_reading(_energies, "FIRST:LAST:COUNT or a list with commas"),
        required=True,
        help="FIRST:LAST:COUNT, or a list with commas",
    )
    add("--sigma", type=number, required=True, help="the width of the smoothing kernel")
    add("--order", type=int, default=4, help="its order, from 1 to 10 (4)")
    add("--potential", type=_reading(Expression, ""), default="0", help=f"of {GRAMMAR}")
    add("--boundary", choices=("dirichlet", "neumann"), default="dirichlet", help="(dirichlet)")

    command("run", "The trace of your own operator.", False)
    add = command("converge", "A mesh-refinement study of your own operator.", False)
    add("--levels", type=_whole("levels", 3, MAX_LEVELS), default=4, help="how many meshes (4)")
    return parser


def _add_shared(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("accuracy").add_argument
    add("--rtol", type=float, help="the relative tolerance")
    add("--atol", type=float, help="the absolute tolerance")
    add("--products", type=int, help="a fixed budget, or with a tolerance the cap")
    add("--confidence", type=float, default=0.95, help="of the interval (0.95)")
    add("--method", choices=("auto", *METHODS), default="auto", help="(auto)")
    add("--max-sketch", type=int, metavar="COLUMNS", help="bounds the memory")
    add("--seed", type=int, help="by default drawn, and printed")
    add = parser.add_argument_group("cluster runs").add_argument
    add("--groups", type=_whole("groups", 1, 10**6), default=1, help="of ranks that share probes")
    add("--checkpoint", metavar="FILE", help="save to it, and resume from it")
    add = parser.add_argument_group("output").add_argument
    add("--json", metavar="FILE", help="the whole result, which fem_trace.load reads")
    add("--csv", metavar="FILE", help="a table")
    add("--plot", metavar="FILE", help="a picture: .png, .pdf or .svg")
    add("--vtk", metavar="FILE.pvd", help="a random source and its response, for ParaView")


def parse(words: list[str]) -> tuple[argparse.Namespace, list[str]]:
    """Our own arguments, and the options that are PETSc's."""
    ours: list[str] = []
    petsc: list[str] = []
    rest = iter(words)
    previous = ""
    for word in rest:
        takes_value = (
            word.startswith("--") and "=" not in word and word not in ("--help", "--version")
        )
        if takes_value and (value := next(rest, None)) is not None:
            # Joined, so that a value may begin with a minus sign.
            ours += [word, value] if value.startswith("--") else [f"{word}={value}"]
        elif _is_petsc_option(word) or (_is_petsc_option(previous) and not re.match("-[-h]", word)):
            petsc.append(word)
        else:
            ours.append(word)
        previous = word
    return _parser().parse_args(ours), petsc


def _is_petsc_option(word: str) -> bool:
    return bool(re.match("-[A-Za-z].", word))
