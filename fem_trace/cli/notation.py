"""Arithmetic as people write it, rewritten as Python parses it."""

import re

_SYMBOLS = str.maketrans({"π": " pi ", "−": "-", "×": "*", "·": "*", "^": "**"})
_RAISED = "⁰¹²³⁴⁵⁶⁷⁸⁹⁻"
_LOWERED = str.maketrans(_RAISED, "0123456789-")
_TOKEN = re.compile(
    r"(?P<number>0[xob][\da-f_]+|(\d[\d_]*\.?[\d_]*|\.\d[\d_]*)(e[-+]?\d[\d_]*)?)"
    r"|(?P<name>[^\W\d]\w*)|\*\*|[<>]=|\S"
)


class AmbiguousError(ValueError):
    """A product without a sign follows a quotient or a power, as in 1/2pi."""


def as_python(text: str, values: tuple[str, ...]) -> str:
    """Rewrite 2π, x^2 or x². `values` are the names that are factors, and not functions."""
    text = re.sub(f"[{_RAISED}]+", lambda power: f"^({power[0].translate(_LOWERED)})", text)
    words: list[str] = []
    operators = [""]  # The last binary one, at each depth of brackets.
    after_value = False
    for token in _TOKEN.finditer(text.lower().translate(_SYMBOLS)):
        word = token[0]
        if after_value and (token["name"] or word == "("):
            if operators[-1] in ("/", "**"):
                raise AmbiguousError
            words.append("*")
        if word == "(":
            operators.append("")
        elif word == ")":
            operators = operators[:-1] or [""]
        elif after_value and not token["name"]:
            operators[-1] = word
        words.append(word)
        after_value = bool(token["number"]) or word in (")", *values)
    return " ".join(words)
