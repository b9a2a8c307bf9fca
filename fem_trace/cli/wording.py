"""Word the library's errors and warnings for the command line, with flags in place of keywords."""

from __future__ import annotations

from argparse import Namespace

from fem_trace.core.errors import Message, Option

# The options of the library whose flags have other names.
_FLAGS = {"ensemble": "groups", "permittivity": "material", "refine": "levels"}
# The flags that take no value.
_SWITCHES = ("periodic", "mesh_error", "adapt", "axisymmetric")
# What the command says in place of options that it has no flag for.
_PHRASES = {
    "mesh_comm": "define a function mesh(comm), and use its comm",
    "solver_parameters": "the PETSc options",
}


def reworded(message: Message, arguments: Namespace) -> str:
    """Return the text of a message, with a flag for each option that the running command has."""
    return "".join(
        _worded(part, arguments) if isinstance(part, Option) else part for part in message.parts
    )


def _worded(option: Option, arguments: Namespace) -> str:
    name = _FLAGS.get(option.name, option.name)
    if name in arguments:
        value = "" if name in _SWITCHES or option.name in _FLAGS else option.value
        return f"--{name.replace('_', '-')} {value}".rstrip()
    if "problem" in arguments and name != "mesh_comm":
        return option.text  # The user has a Python file, in which to follow the advice.
    return _PHRASES.get(name, option.text if name else "")
