"""The library's messages, in the words of the command line."""

from __future__ import annotations

import re
from argparse import Namespace

_KEYWORDS = "products|rtol|atol|confidence|method|max_sketch|seed|checkpoint|dim|equation"
_SUBJECTS = f"{_KEYWORDS}|omega|sigma|order|energies|box|bloch|through"
_START = r"(?<![^\s(])"  # Not inside a path, a quotation or an option.
_EVERYWHERE = {
    r"Pass periodic=True to glue them, .*": "Give --periodic to glue them.",
    r"\bperiodic=True\b": "--periodic",
    r"\bensemble=(?![\w(])": "--groups",
    r"build the mesh with comm=ensemble\.comm": "define a function mesh(comm), and use its comm",
    r"\b[Ll]ower refine=\d+": "Use fewer --levels",
    r"MeshHierarchy\(mesh, \d+\) has \d+\.": "Change --levels.",
}
# Without a problem file, there is no Python to change.
_BUILT_IN = {
    r"(pml=)?PML\(box=\.\.\.\)": "--box",
    r" If the form has a null space, pass nullspace=\.": "",
    r"mat_mumps_(\w+) in solver_parameters": r"-mat_mumps_\1",
    r"(choose another solver) there": r"\1",
    r"\bsolver_parameters\b": "the PETSc options",
    r", write it as B\.H @ B, or for a CallableOperator .*?positive=True": "",
    r"(?<=raise )the degree": "--degree",
    r"(?<=enlarge )the box": "--box",
    r"^(The )?permittivity must": "--material must",
    r"Use Nédélec elements, as in .*": "Give --polarization full.",
    r"^The potential must": "--potential must",
}


def reworded(message: str, arguments: Namespace) -> str:
    """Name the command's options where `message` names arguments of Python functions."""
    problem = vars(arguments).get("problem")
    if problem and re.search(rf"{re.escape(problem.rpartition('/')[2])}, line \d+: ", message):
        return message  # It is about the user's own Python.

    def option(match: re.Match[str]) -> str:
        if match["name"] not in arguments:
            return match[0]
        value = match.groupdict().get("value") or ""
        return f"--{match['name'].replace('_', '-')} {value.strip(chr(39))}".rstrip()

    for pattern, words in (_EVERYWHERE | ({} if problem else _BUILT_IN)).items():
        message = re.sub(pattern, words, message)
    message = re.sub(rf"^(?P<name>{_SUBJECTS})(?= must )", option, message)
    value = r"(?P<value>'[\w+]+'|[\d.e+-]*\d)?"
    return re.sub(rf"{_START}(?P<name>{_SUBJECTS})={value}(?![\w/]|\.\w)", option, message)
