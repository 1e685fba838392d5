"""Whether a stored result belongs to the very shield, controller and attacker at hand.

Only what is identified by construction counts: built-in names, numbers, plants, certificates and the weights of
policies. Nothing shows that a user's function or object is what it was in an earlier run, so it raises a doubt, and a
doubtful result is never reused.
"""

import dataclasses
import functools
import hashlib
import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..certificate import Certificate
from ..files import digest
from ..model.plant import Plant
from ..policies.policy import Policy
from ..simulation import Attack, Goal, SensorAttack


class Identity(NamedTuple):
    """Equal digests mean equal behaviour, unless there is a `doubt`, which names what is not identified."""

    digest: str
    doubt: str | None


@functools.cache
def package_digest() -> str:
    """A digest of secure-gym's own source, which in a checkout changes without a new version number."""
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()


def identify(*things: object) -> Identity:
    """The identity of these objects together. It is the same in every process, and none of them is called."""
    doubts: list[str] = []
    return Identity(digest(_content(things, doubts)), doubts[0] if doubts else None)


def _content(thing: Any, doubts: list[str]) -> object:
    """JSON data that determines the thing; or else its name, which is added to `doubts`."""
    kind = type(thing)  # a subclass may hold anything more
    if kind is np.ndarray or isinstance(thing, np.number | np.bool_):
        return _content(thing.tolist(), doubts)
    if thing is None or kind in (bool, int, float) or (kind is str and not os.path.isfile(thing)):
        return thing
    if kind in (list, tuple, dict):
        return [kind.__name__, *(_content(part, doubts) for part in (thing.items() if kind is dict else thing))]
    if kind in (Attack, SensorAttack, Goal):
        fields = {field.name: getattr(thing, field.name) for field in dataclasses.fields(thing)}
        return _content(fields | ({"kind": thing.policy} if getattr(thing, "policy", None) else {}), doubts)
    if kind is Plant:
        return [thing.to_dict(), thing.fingerprint]
    if kind is Certificate and thing.candidate.backup is None:
        return thing.digest
    if kind is Policy:
        return thing.digest or _content(thing.model, doubts)  # a function or a network, which is doubted
    name = os.fspath(thing) if isinstance(thing, str | os.PathLike) else getattr(thing, "__qualname__", kind.__name__)
    doubts.append(str(name))
    return [getattr(thing, "__module__", None), doubts[-1]]
