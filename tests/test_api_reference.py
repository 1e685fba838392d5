"""Every public name is in the API reference, with a docstring that names each argument."""

import importlib
import inspect
import pkgutil
import re
from pathlib import Path

import pytest

API = Path(__file__).parents[1] / "docs" / "api"
PACKAGES = ["shields", "export", "envs", "wrappers", "simulation", "policies", "attackers", "bench", "plots", "paper"]
MODULES = [importlib.import_module(name) for name in ["secure_gym", *(f"secure_gym.{name}" for name in PACKAGES)]]


def is_callable(value):
    return (inspect.isfunction(value) or inspect.isclass(value)) and value.__module__.startswith("secure_gym")


PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in MODULES
    for name in module.__all__
    if is_callable(getattr(module, name))
}


def arguments(function):
    if not inspect.isfunction(function) or function.__module__ in ("enum", "typing"):  # a constructor not of ours
        return []
    names = [name for name in inspect.signature(function).parameters if name not in ("self", "cls")]
    return [name for name in names if not name.startswith("_")]


def unnamed(names, text):
    """Those with neither an entry of their own, as under Args, nor a mention in backticks."""
    return [name for name in names if not re.search(rf"^\s+\**{name}( \(.*\))?:|`\**{name}`", text, re.MULTILINE)]


def written(value):
    """Its docstring, unless that is the signature which dataclasses and named tuples put in place of none."""
    text = value.__doc__ or ""
    return "" if inspect.isclass(value) and text.startswith(f"{value.__name__}(") else text


def member_gaps(owner, name):
    """A method that overrides a documented one, ours or a library's, may leave its arguments to that one."""
    versions = [vars(base)[name] for base in owner.__mro__ if name in vars(base)]
    member = getattr(versions[0], "__func__", versions[0])
    if not (inspect.isfunction(member) or hasattr(member, "fget") or hasattr(member, "func")):
        return []
    text = "\n".join(written(getattr(version, "__func__", version)) for version in versions).strip()
    return [f"{name}({argument})" for argument in unnamed(arguments(member), text)] if text else [name]


def gaps(value):
    if not written(value):
        return ["the docstring"]
    if inspect.isfunction(value):
        return unnamed(arguments(value), written(value))
    fields = getattr(value, "_fields", None) or arguments(value.__init__)
    found = unnamed(fields, "\n".join(map(written, value.__mro__)))
    ours = [base for base in value.__mro__ if base.__module__ == value.__module__]
    for name in sorted({name for base in ours for name in vars(base) if not name.startswith("_")}):
        found += member_gaps(value, name)
    return found


@pytest.mark.parametrize("name", PUBLIC)
def test_a_docstring_names_every_argument(name):
    assert gaps(PUBLIC[name]) == []


def test_gaps_are_found():
    class Example:
        """Has a gain.

        Args:
            gain: Described.
        """

        def __init__(self, gain, offset):
            pass

        def apply(self, state, command):
            """Uses `state`, and the command."""

        def reset(self):
            pass

    assert gaps(Example) == ["offset", "apply(command)", "reset"]


def test_the_reference_lists_every_public_name_once():
    pages = "".join(page.read_text(encoding="utf-8") for page in API.glob("*.md"))
    listed = re.findall(r"^::: (\S+)", pages, re.MULTILINE)
    objects = [pkgutil.resolve_name(name) for name in listed]
    assert len(set(objects)) == len(objects)
    assert [name for name, value in PUBLIC.items() if value not in objects] == []
