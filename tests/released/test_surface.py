"""A program written against a release keeps working: the public surface may only grow."""

import json
from pathlib import Path

import pytest

from tests.released.surface import surface

SNAPSHOTS = sorted(Path(__file__).parent.glob("*.json"))
BY_POSITION = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


@pytest.fixture(scope="module", params=SNAPSHOTS, ids=lambda path: path.stem)
def released(request):
    return json.loads(request.param.read_text(encoding="utf-8"))


@pytest.fixture(scope="module")
def current(released):
    return surface({key.split()[0] for key in released["flags"]})


def breaks(old, new):
    """The parameters whose change would stop a released call, or change its meaning."""
    now = {name: (place, kind, default) for place, (name, kind, default) in enumerate(new)}
    known = {name for name, _, _ in old}
    broken = [n for n, k, d in new if n not in known and d == "required" and "VAR" not in k]
    for place, (name, kind, default) in enumerate(old):
        new_place, new_kind, new_default = now.get(name, (None, None, None))
        moved = kind in BY_POSITION and place != new_place
        if new_kind != kind or moved or default not in ("required", new_default):
            broken.append(name)
    return broken


def test_names_stay(released, current):
    assert set(released["names"]) <= set(current["names"])


def test_signatures_only_grow(released, current):
    found = {n: breaks(old, current["callables"][n]) for n, old in released["callables"].items()}
    assert {name: broken for name, broken in found.items() if broken} == {}


def test_records_only_gain_fields_at_the_end(released, current):
    for name, fields in released["records"].items():
        assert current["records"][name][: len(fields)] == fields


def test_flags_only_grow(released, current):
    for key, old in released["flags"].items():
        command, flag = key.split()
        new = current["flags"][command][flag]
        assert (new["values"], new["default"]) == (old["values"], old["default"]), key
        assert new["required"] <= old["required"], key
        assert new["choices"] is None or set(old["choices"]) <= set(new["choices"]), key
    for command, flags in current["flags"].items():
        required = {f"{command} {flag}" for flag, facts in flags.items() if facts["required"]}
        assert required <= set(released["flags"])


@pytest.mark.parametrize(
    ("new", "broken"),
    [
        ("a b=1 *c=2 *d=3", []),
        ("a=0 b=1 e=4 *c=2", []),
        ("a b=1", ["c"]),
        ("a b=5 *c=2", ["b"]),
        ("a e=4 b=1 *c=2", ["b"]),
        ("a b=1 *c=2 *d", ["d"]),
    ],
)
def test_the_comparison_sees_a_break(new, broken):
    def parsed(text):
        kinds = ("POSITIONAL_OR_KEYWORD", "KEYWORD_ONLY")
        words = (word.partition("=") for word in text.split())
        return [[n.lstrip("*"), kinds["*" in n], default or "required"] for n, _, default in words]

    assert breaks(parsed("a b=1 *c=2"), parsed(new)) == broken
