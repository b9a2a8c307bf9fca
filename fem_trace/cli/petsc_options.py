"""The words of the command line that are PETSc's, and those that only look so."""

from __future__ import annotations

import difflib
import re
from argparse import Namespace

from fem_trace.core.errors import InputError

# PETSc's other options have an underscore.
_PLAIN = "help info version history malloc citations mpidump python saws display nox inf"


def is_option(word: str) -> bool:
    return bool(re.match("-[A-Za-z].", word))


def refuse_strays(arguments: Namespace, read: set[str] | None = None) -> None:
    """Refuse an option with one dash that PETSc would ignore, and that was meant for us.

    A problem file may have PETSc options of its own. `read` are those that it has asked for.
    """
    ours = vars(arguments).keys() - {"command", "problem", "petsc"}
    for word in filter(is_option, arguments.petsc):
        name = word[1:].partition("=")[0].lower().replace("-", "_")
        if name in _PLAIN.split() or word in (read or ()):
            continue
        meant = difflib.get_close_matches(name, ours, 1, 0.9 if "_" in name else 0.75)
        if meant and (read is None or name in ours):
            remedy = f"Write --{meant[0].replace('_', '-')}, with two"
        elif read is None and "_" not in name:
            remedy = f"See 'fem-trace {arguments.command} --help'"
        else:
            continue
        raise InputError(f"{word} has one dash, so it goes to PETSc, which ignores it. {remedy}.")
