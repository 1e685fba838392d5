"""Programs written against a release keep working. Never regenerate the records: add a new release's beside them."""

import enum
import json

import numpy as np
import pytest
import released
from released import RELEASES, STORED

INTERFACES = {release: json.loads((STORED / f"interface-{release}.json").read_text()) for release in RELEASES}
EPISODES = [
    pytest.param(run, id=f"{release}-{run['id']}-{run['options'].get('attack')}")
    for release in RELEASES
    for run in json.loads((STORED / f"episodes-{release}.json").read_text())
]
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
# These defaults now mean "choose the best". Giving the old value still asks for what it did.
WIDENED_DEFAULTS = {
    ("synthesize", "degree"),
    ("synthesize", "family"),
    ("search_attack", "population"),
    ("search_attack", "rounds"),
}

every_release = pytest.mark.parametrize("release", RELEASES)


def broken_calls(name, before, now):
    """How a call that suited the arguments `before` can fail with the arguments `now`."""
    present = {argument: (kind, default) for argument, kind, default in now}
    kinds = {kind for _, kind, _ in now}
    faults = []
    for place, (argument, kind, default) in enumerate(before):
        if kind.startswith("VAR_"):
            if kind not in kinds:
                faults.append(f"{name} lost *{argument}")
        elif argument not in present:
            faults.append(f"{name} lost {argument}")
        elif kind in POSITIONAL and now[place : place + 1] != [[argument, kind, present[argument][1]]]:
            faults.append(f"{name} moved {argument}")
        elif default not in (None, present[argument][1]) and (name.split(":")[1], argument) not in WIDENED_DEFAULTS:
            faults.append(f"{name} changed the default of {argument}")
    known = {argument for argument, _, _ in before}
    required = [argument for argument, kind, default in now if default is None and not kind.startswith("VAR_")]
    return faults + [f"{name} requires {argument}" for argument in required if argument not in known]


def broken_names(names):
    faults = []
    for name, before in names.items():
        try:
            thing = released.resolve(name)
        except (ImportError, AttributeError):
            faults.append(f"{name} is gone")
            continue
        if before is not None and not isinstance(thing, enum.EnumType):  # whose arguments are Python's, and vary
            faults += broken_calls(name, before, released.arguments(thing) or [])
    return faults


def missing(before, now):
    """By label, the recorded names that are no longer there."""
    return {label: lost for label, names in before.items() if (lost := set(names) - set(now[label]))}


@every_release
def test_public_names_keep_their_arguments(release):
    assert not broken_names(INTERFACES[release]["names"])


def test_a_lost_name_is_noticed():
    assert len(broken_names({"secure_gym:lost": None, "secure_gym.lost:Plant": None, "secure_gym:Plant": None})) == 2
    assert missing({"plant": ["n", "m"]}, {"plant": ["n", "dt"]}) == {"plant": {"m"}}


def test_a_changed_signature_is_noticed():
    a, b = ["a", "POSITIONAL_OR_KEYWORD", None], ["b", "POSITIONAL_OR_KEYWORD", "1"]
    assert not broken_calls("m:f", [a], [a, b])
    for now in ([a], [b, a], [a, [*b[:2], "2"]], [a, b, ["c", "KEYWORD_ONLY", None]]):
        assert broken_calls("m:f", [a, b], now)


@every_release
def test_objects_keep_their_attributes(release):
    before, now = INTERFACES[release]["attributes"], released.attributes()
    if release == "0.1.0":
        before = dict(zip(released.environment_objects(), before, strict=True))
    assert not missing(before, now)


@pytest.mark.parametrize("release", RELEASES[1:])  # the keys of 0.1.0 are in its episodes
def test_info_keeps_its_keys(release):
    assert not missing(INTERFACES[release]["info"], released.info_keys())


@every_release
def test_commands_keep_their_flags(release):
    now = released.flags()
    for command, flags in INTERFACES[release]["flags"].items():
        for flag, choices in flags.items():
            assert not now[command][flag] or set(choices) <= set(now[command][flag])


@pytest.mark.parametrize("run", EPISODES)
def test_released_ids_keep_their_episodes(run):
    record = released.episode(run["id"], len(run["record"]["reward"]), **run["options"])
    for key, expected in run["record"].items():
        if key == "shield_status":
            assert record[key] == expected
        else:  # the last digits depend on the platform's mathematical library
            tolerance = 1e-6 if key == "observation" else 1e-8
            np.testing.assert_allclose(record[key], expected, rtol=0, atol=tolerance * np.abs(expected).max())
