"""Whether a stored result belongs to the very shield, controller and attacker at hand.

A pickle does not tell: it names a function without its code, and differs between equal objects. So users' objects
are followed through their attributes, bytecode, closures and the globals that they use, helper modules included.
Where the behaviour may also depend on something that cannot be followed, such as a file, there is a doubt, and a
doubtful result is never reused.
"""

import builtins
import dis
import functools
import hashlib
import os
import re
import sys
import sysconfig
import types
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..certificate import Certificate
from ..files import digest
from ..model.plant import Plant
from ..policies.policy import Policy, is_sb3_model, load_policy

# Libraries that compute on their arguments, and whose code is fixed by their version.
_COMPUTING_LIBRARIES = frozenset(
    {
        *("__future__", "_abc", "_collections", "_functools", "_operator", "abc", "bisect", "builtins", "cmath"),
        *("collections", "copy", "copyreg", "dataclasses", "enum", "fractions", "functools", "heapq", "itertools"),
        *("logging", "math", "numbers", "operator", "random", "reprlib", "statistics", "time", "types", "typing"),
        *("warnings", "casadi", "control", "cvxpy", "daqp", "gymnasium", "jax", "numba", "numpy", "osqp"),
        *("qpsolvers", "scipy", "secure_gym", "stable_baselines3", "sympy", "torch"),
    }
)
_READING_NAME = re.compile(r"(^|_)(load|read|open)|file|genfromtxt|memmap|environ|import")
_READING_BUILT_INS = (eval, exec, globals, input)
_FILE_NAME = re.compile(r"\.(csv|h5|json|mat|npy|npz|onnx|pkl|pt|toml|txt|yaml|yml|zip)$")
_INSTALLED = tuple(sysconfig.get_path(name) + os.sep for name in ("stdlib", "purelib", "platlib"))
_SCALARS = (type(None), type(...), bool, int, float, complex, bytes)
_PICKLE_PROTOCOL = 4  # the last whose reductions hold no raw buffers


class Identity(NamedTuple):
    """Equal digests mean equal behaviour, unless there is a `doubt`, which says what could not be followed."""

    digest: str
    doubt: str | None


@functools.cache
def package_digest() -> str:
    """A digest of secure-gym's own source, which in a checkout changes without a new version number."""
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()


def identify(*things: object) -> Identity:
    """The identity of these objects together. It is the same in every process, and none of them is called."""
    walk = _Walk()
    return Identity(walk.visit(things), walk.doubt)


def _is_special(name: str) -> bool:
    return name.startswith("__") or name == "_abc_impl"


def _instructions(code: types.CodeType) -> Iterator[dis.Instruction]:
    """Those of the code, and of the functions and comprehensions inside it."""
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _instructions(constant)


def _without_caches(thing: object, state: object) -> object:
    """An object's state without its cached properties, which appear as it is used."""
    if not isinstance(state, dict):
        return state
    kind = type(thing)
    return {
        name: value
        for name, value in state.items()
        if not isinstance(getattr(kind, str(name), None), functools.cached_property)
    }


class _Walk:
    """Digests objects from their parts, and keeps the first doubt."""

    def __init__(self) -> None:
        self.doubt: str | None = None
        self._depth = 0
        self._digests: dict[int, str] = {}
        self._visited: list[object] = []  # keeps temporary objects alive, so that no id is given out twice

    def visit(self, thing: object) -> str:
        if type(thing) in _SCALARS:
            return repr(thing)
        if id(thing) not in self._digests:
            self._visited.append(thing)
            self._digests[id(thing)] = f"the object that is being visited at depth {self._depth}"
            self._depth += 1
            try:
                parts = self._parts(thing)
            except Exception:  # a user's __reduce__ or __getattr__ may raise anything
                parts = [self._distrust(f"holds a {type(thing).__name__}, which cannot be compared")]
            self._depth -= 1
            self._digests[id(thing)] = digest(parts)
        return self._digests[id(thing)]

    def _each(self, things: Iterable[object]) -> list[str]:
        return [self.visit(thing) for thing in things]

    def _members(self, members: dict[str, object]) -> list[str]:
        return [f"{name}={self.visit(members[name])}" for name in sorted(members)]

    def _distrust(self, reason: str) -> str:
        self.doubt = self.doubt or reason
        return reason

    def _parts(self, thing: object) -> list[str]:
        if isinstance(thing, Plant):
            return [digest(thing.to_dict()), thing.fingerprint]
        if isinstance(thing, Certificate):
            return [thing.digest]
        if isinstance(thing, Policy) or is_sb3_model(thing):
            return self._policy(thing)
        if type(thing) is str:
            if _FILE_NAME.search(thing) or os.path.isfile(thing):
                self._distrust(f"names the file {thing!r}")
            return [repr(thing)]
        if isinstance(thing, np.ndarray | np.generic) and not thing.dtype.hasobject:
            return [str(thing.dtype), str(thing.shape), hashlib.sha256(thing.tobytes()).hexdigest()]
        if type(thing) is list or type(thing) is tuple:
            return [type(thing).__name__, *self._each(thing)]
        if type(thing) is set or type(thing) is frozenset:
            return ["set", *sorted(self._each(thing))]
        if type(thing) is dict or type(thing) is types.MappingProxyType:
            return ["dict", *self._each(thing.items())]
        if isinstance(thing, types.ModuleType):
            return self._module(thing)
        if isinstance(thing, type):
            return self._class(thing)
        if isinstance(thing, types.FunctionType):
            return self._function(thing)
        if isinstance(thing, types.CodeType):
            arguments = thing.co_varnames, thing.co_argcount, thing.co_kwonlyargcount
            return self._each([thing.co_code, thing.co_exceptiontable, thing.co_consts, thing.co_names, arguments])
        return self._instance(thing)

    def _policy(self, model: Any) -> list[str]:
        with warnings.catch_warnings(action="ignore"):  # whoever runs it is warned
            policy = load_policy(model)
        if policy.training is None:
            return [self.visit(policy.model)]
        if content := policy.digest:
            return [content]
        self._distrust("has a policy with layers or wrappers of its own")
        return [self.visit(policy.model.state_dict())]

    def _library(self, module: str) -> str | None:
        """The name and version of the library that holds this module, or None for a user's module."""
        package = module.partition(".")[0]
        if package in _COMPUTING_LIBRARIES:
            return f"{module} {getattr(sys.modules.get(package), '__version__', '')}"
        path = getattr(sys.modules.get(module), "__file__", None) or ""
        if package in sys.stdlib_module_names or path.startswith(_INSTALLED):
            return self._distrust(f"uses {package}")
        return None

    def _check_name(self, name: str) -> str:
        if _READING_NAME.search(name):
            self._distrust(f"uses {name}, which may read a file")
        return name

    def _module(self, module: types.ModuleType) -> list[str]:
        if library := self._library(module.__name__):
            return [library]
        return self._members({name: value for name, value in vars(module).items() if not _is_special(name)})

    def _class(self, kind: type) -> list[str]:
        if library := self._library(kind.__module__):
            return [library, self._check_name(kind.__qualname__)]
        members = {
            name: value
            for name, value in vars(kind).items()
            if (callable(value) or not _is_special(name)) and not isinstance(value, types.MemberDescriptorType)
        }
        return [kind.__name__, *self._each(kind.__bases__), *self._members(members)]

    def _function(self, function: types.FunctionType) -> list[str]:
        closure = self._each(cell.cell_contents for cell in function.__closure__ or ())
        if library := self._library(function.__globals__.get("__name__", "")):
            return [library, self._check_name(function.__code__.co_qualname), *closure]
        used = {}
        for instruction in _instructions(function.__code__):
            name = instruction.argval
            if instruction.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
                used[name] = function.__globals__.get(name, vars(builtins).get(name))
            elif instruction.opname in ("LOAD_ATTR", "LOAD_METHOD", "IMPORT_FROM"):
                self._check_name(name)
            elif instruction.opname == "IMPORT_NAME" and name.partition(".")[0] not in _COMPUTING_LIBRARIES:
                self._distrust(f"imports {name or 'a module'} as it runs")
        own = [function.__code__, function.__defaults__, function.__kwdefaults__, vars(function)]
        return [*self._each(own), *closure, *self._members(used)]

    def _instance(self, thing: object) -> list[str]:
        if any(thing is built_in for built_in in _READING_BUILT_INS):
            return [self._distrust(f"uses {thing}")]
        if isinstance(thing, types.MethodType):
            return self._each([thing.__func__, thing.__self__])
        if isinstance(thing, staticmethod | classmethod):
            return [type(thing).__name__, self.visit(thing.__func__)]
        if isinstance(thing, property):
            return self._each([thing.fget, thing.fset])
        if isinstance(thing, functools.cached_property):
            return [self.visit(thing.func)]
        if "torch" in sys.modules and isinstance(thing, sys.modules["torch"].Tensor):
            return [self.visit(thing.detach().cpu().numpy())]  # its pickle holds an address
        if "__wrapped__" in getattr(thing, "__dict__", ()) and self._library(type(thing).__module__):
            return [type(thing).__name__, self.visit(vars(thing)["__wrapped__"])]  # a cached or compiled function
        reduction = thing.__reduce_ex__(_PICKLE_PROTOCOL) if not isinstance(thing, np.ufunc) else thing.__name__
        if isinstance(reduction, str):  # a global that is known by its name alone
            module = getattr(thing, "__module__", None) or type(thing).__module__
            return [self._library(module) or self._distrust(f"uses {reduction}"), self._check_name(reduction)]
        constructor, arguments, state, items, pairs = (*reduction, None, None, None)[:5]
        contents = [_without_caches(thing, state), list(items or ()), list(pairs or ())]
        return self._each([type(thing), constructor, arguments, *contents])
