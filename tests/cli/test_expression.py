import numpy as np
import pytest
from firedrake import *

from fem_trace import TraceError
from fem_trace.cli.expression import Expression


@pytest.mark.parametrize(
    ("text", "value"),
    [
        *(
            ("2*pi", 2 * np.pi),
            (" -2**2 ", -4),
            ("1/2", 0.5),
            ("max(1, sqrt(9)) * (1 < 2 <= 2)", 3),
        ),
        *((text, 2 * np.pi) for text in ("2pi", "2π", "2 Pi", "2×π", "(4/2)pi", "2e0pi", "π(1+1)")),
        *(("1+2*3^2", 19), ("−2^2", -4), ("2^3^2", 512), ("2pi^2", 2 * np.pi**2), ("2⁻²", 0.25)),
        *(("1/(2pi)", 0.5 / np.pi), ("1/2 + 2sqrt(4)", 4.5), ("max(1/2, 2(3))", 6), ("0x1f", 31)),
    ],
)
def test_constants(text, value):
    assert Expression(text).value() == pytest.approx(value)


def test_coordinates():
    x = SpatialCoordinate(UnitSquareMesh(4, 4))
    potential = Expression("(x - 1)^2 + 4 * (0.25 < y <= 0.5) + max(x, y) + abs(-y)").value(x)
    assert assemble(potential * dx) == pytest.approx(1 / 3 + 1 + 2 / 3 + 1 / 2, abs=2e-2)
    with pytest.raises(TraceError, match="no coordinate z"):
        Expression("z").value(x)


@pytest.mark.parametrize(
    "text",
    [
        *(
            "",
            "2 3",
            "1/2pi",
            "2^2pi",
            "1/-2(3)",
            "2i",
            "sin 1",
            "r",
            "x.real",
            "x[0]",
            "open('a')",
            "sin(1, 2)",
            "'a'",
            "1j",
            "True",
        ),
        *("lambda: 1", "9**9**9**9", "1/0", "sqrt(-1)", "(-1)**0.5", "1e999", "a\0"),
        *("-" * 900 + "1", "(" * 400 + "1" + ")" * 400, "1+" * 600 + "1"),
    ],
)
def test_anything_else_is_refused(text):
    with pytest.raises(TraceError):
        Expression(text).value()
