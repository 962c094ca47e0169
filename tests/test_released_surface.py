"""A program that was written against any release keeps working."""

import json

import pytest

from mbym_jax.cli.arguments import build_parser
from mbym_jax.settings import KEYS

import surface
from samples import ROOT


@pytest.fixture(params=["released_surface", "released_surface_2"])
def released(request):
    """What `surface` gave for a release. These files are never regenerated."""
    return json.loads((ROOT / "tests" / "fixtures" / f"{request.param}.json").read_text())


def accepts(now, before):
    """Whether every call that suited the arguments `before` suits those of `now`, with the same meaning."""
    now = [own.partition("=")[0] if own.partition("=")[0] in before else own for own in now]  # it may gain a default
    positional = [own for own in before if not own.startswith("*")]
    added = [own for own in now if own not in before]
    return now[: len(positional)] == positional and set(before) <= set(now) and all("=" in own for own in added)


@pytest.mark.parametrize(
    "now", [["b=1", "a", "*c=2"], ["a", "b=2", "*c=2"], ["a", "b=1"], ["a", "b=1", "*c=2", "*d"], ["a", "*b=1", "*c=2"]]
)
def test_the_check_sees_each_kind_of_break(now):
    assert accepts(["a", "b=1", "e=0", "*d=3", "*c=2"], ["a", "b=1", "*c=2"])
    assert accepts(["a=0", "b=1", "*c=2"], ["a", "b=1", "*c=2"])
    assert not accepts(now, ["a", "b=1", "*c=2"])


def test_names_and_arguments(released):
    now = surface.names()
    assert [name for name, own in released["names"].items() if name not in now or not accepts(now[name], own)] == []


def test_flags(released):
    now = surface.flags()
    # One result may now be none or several. The test below shows that one is still taken, wherever it stands.
    assert now.pop("validate argument 2")[0] == "*"
    now["validate argument 2"] = released["flags"]["validate argument 2"]
    assert {name: now.get(name) for name in released["flags"]} == released["flags"]
    commands = {name.split()[0] for name in released["flags"]}
    required = [name for name, (_, required, _) in now.items() if required and name.split()[0] in commands]
    assert [name for name in required if name not in released["flags"]] == []


@pytest.mark.parametrize("words", ["a b --layout note", "a --layout note b", "--layout note a b"])
def test_validate_takes_its_two_arguments_on_either_side_of_a_flag(words):
    given = build_parser().parse_args(["validate", *words.split()])
    assert (given.fit.name, [path.name for path in given.inla], given.layout) == ("a", ["b"], "note")


def test_config_keys_keep_their_sections_and_defaults(released):
    now = surface.keys()
    assert {name: now.get(name, "absent") for name in released["keys"]} == released["keys"]
    assert [name for name, key in KEYS.items() if key.required] == ["table", "area", "formula"]
