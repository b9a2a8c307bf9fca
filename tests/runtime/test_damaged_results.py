"""A damaged result is refused in words, and never loaded as something else."""

import json

import pytest

import fem_trace as ft
from tests.truth import ROOT

KINDS = ("Estimate", "DensityOfStates", "ConvergenceStudy")
OPTIONAL = ("order", "order_error", "extrapolated", "error")


def stored(kind):
    return json.loads((ROOT / f"tests/data/{kind}-1.json").read_text())


def places(data):
    """Every entry that has a type, as its container and its key."""
    for key, value in list(data.items() if isinstance(data, dict) else enumerate(data)):
        if key != "versions":
            yield data, key
            if isinstance(value, dict | list) and key != "settings":
                yield from places(value)


@pytest.mark.parametrize("kind", KINDS)
def test_an_entry_of_the_wrong_type(kind, tmp_path):
    data, path = stored(kind), tmp_path / "result.json"
    for container, key in places(data):
        good = container[key]
        for bad in (None, [None], 1 if isinstance(good, str) and good != "inf" else "text"):
            if not (bad is None and key in OPTIONAL and kind == "ConvergenceStudy"):
                container[key] = bad
                path.write_text(json.dumps(data))
                with pytest.raises(ft.TraceError, match="result.json"):
                    ft.load(path)
        container[key] = good


@pytest.mark.parametrize(
    ("kind", "change"),
    [
        ("Estimate", {"stderr": -1}),
        ("Estimate", {"confidence": 95}),
        ("Estimate", {"value": {"real": None, "imag": 0}}),
        ("Estimate", {"value": 10**400}),
        ("DensityOfStates", {"energies": [5]}),
        ("DensityOfStates", {"energies": [], "estimates": []}),
        ("ConvergenceStudy", {"differences": []}),
        ("ConvergenceStudy", {"status": "fine", "extrapolated": None}),
    ],
)
def test_entries_that_no_run_gives(kind, change, tmp_path):
    (tmp_path / "result.json").write_text(json.dumps(stored(kind) | change))
    with pytest.raises(ft.TraceError, match="result.json is damaged"):
        ft.load(tmp_path / "result.json")
