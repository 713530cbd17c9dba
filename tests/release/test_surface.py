"""A program written against a release keeps working. Never edit a recorded surface."""

import json
from pathlib import Path

import pytest

from tests.release import surface


@pytest.fixture(params=sorted(Path(__file__).parent.glob("surface-*.json")), ids=lambda path: path.stem)
def released(request):
    return json.loads(request.param.read_text())


def takes_the_same_calls(old, new):
    # A required parameter may become optional.
    new = [name if (name := parameter.partition("=")[0]) in old else parameter for parameter in new]
    positional = [parameter for parameter in old if not parameter.startswith("*")]
    added = [parameter for parameter in new if parameter not in old]
    optional = all("=" in parameter or parameter.startswith(("**", "...")) for parameter in added)
    return new[: len(positional)] == positional and set(old) <= set(new) and optional


@pytest.mark.parametrize(
    ("new", "expected"),
    [
        (["a", "b=1", "d=3", "*e=4", "*c=2"], True),
        (["a", "d=3", "b=1", "*c=2"], False),
        (["a", "b=2", "*c=2"], False),
        (["a=0", "b=1", "*c=2"], True),
        (["a", "b", "*c=2"], False),
        (["a", "b=1"], False),
        (["a", "b=1", "*c=2", "*d"], False),
    ],
)
def test_which_signatures_take_the_same_calls(new, expected):
    assert takes_the_same_calls(["a", "b=1", "*c=2"], new) == expected


def test_names_and_arguments_are_kept(released):
    present = surface.names()
    assert released["names"].keys() - present.keys() == set()
    called = {name: old for name, old in released["names"].items() if old is not None}
    assert [name for name, old in called.items() if not takes_the_same_calls(old, present[name])] == []


def test_flags_are_kept(released):
    present = surface.flags()
    assert {flag: present.get(flag) for flag in released["flags"]} == released["flags"]


def test_json_keys_are_kept(released):
    present = surface.json_keys()
    for command, keys in released["json"].items():
        assert set(keys) - set(present[command]) == set()
