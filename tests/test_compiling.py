"""Compiled code on disk never outlives its source, survives damage, and can do without Numba's private parts."""

import importlib
import json
import os
import re
import shutil
import subprocess
import sys
import tomllib
from collections import namedtuple
from pathlib import Path

import numba
import numpy as np
import pytest

from secure_gym import clock, files
from secure_gym._compile import internals, jit, sources, store
from secure_gym.cli import compiling
from secure_gym.shields.base import _clamp

ROOT = Path(__file__).parents[1]
DEFINITION = re.compile(r"^@(?:lean_)?kernel\ndef (\w+)", re.MULTILINE)
DEFINED = {path: DEFINITION.findall(path.read_text(encoding="utf-8")) for path in sorted(sources.PACKAGE.rglob("*.py"))}
DEFINED = {path: names for path, names in DEFINED.items() if names}


def module_of(path):
    return ".".join(path.relative_to(sources.PACKAGE.parent).with_suffix("").parts)


@pytest.mark.parametrize("path", DEFINED, ids=module_of)
def test_the_key_covers_the_home_of_everything_that_a_function_can_call(path):
    things = vars(importlib.import_module(module_of(path))).values()
    callees = [thing.py_func for thing in things if hasattr(thing, "py_func")]
    assert callees
    assert {Path(callee.__code__.co_filename) for callee in callees} <= set(sources.sources(path))


def test_a_constant_from_a_file_without_compiled_functions_changes_the_key(tmp_path):
    (tmp_path / "old/inner").mkdir(parents=True)
    texts = {
        "inner/loop.py": "from ..middle import (\n    GAIN,\n)",
        "middle.py": "from . import constants as c\nGAIN = c.GAIN",
        "constants.py": "GAIN = 1",
        "unrelated.py": "",
    }
    for name, text in texts.items():
        (tmp_path / "old" / name).write_text(text)

    def key_after_editing(name):
        copy = shutil.copytree(tmp_path / "old", tmp_path / Path(name).stem)
        (copy / name).write_text("GAIN = 2")
        return sources.fingerprint(copy / "inner/loop.py")

    assert key_after_editing("unrelated.py") == sources.fingerprint(tmp_path / "old/inner/loop.py")
    assert key_after_editing("constants.py") != sources.fingerprint(tmp_path / "old/inner/loop.py")


def test_a_file_that_changed_since_it_was_imported_is_not_cached(tmp_path, monkeypatch):
    for name, age in (("same.py", 0), ("edited.py", 1)):
        (tmp_path / name).touch()
        monkeypatch.setitem(sources._STAMPS, str(tmp_path / name), (tmp_path / name).stat().st_mtime_ns - age)
    assert sources.fingerprint(tmp_path / "same.py")
    assert sources.fingerprint(tmp_path / "edited.py") is None
    assert str(sources.PACKAGE / "algebra/tape.py") in sources._STAMPS


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """An empty store, and no warning given yet."""
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    internals._warn_once.cache_clear()
    return store.folders()[0]


def scaled(x):
    return 1234.5 * x


def is_loaded(argument=2.0):
    """Whether a new process would find `scaled` on disk. Either way it must give the right answer."""
    function = jit.kernel(scaled)
    assert function(argument) == 1234.5 * argument
    return bool(function.stats.cache_hits)


def with_another_gain(code):
    """Still a valid pickle of valid machine code."""
    assert np.float64(1234.5).tobytes() in code
    return code.replace(np.float64(1234.5).tobytes(), np.float64(1234.25).tobytes())


DAMAGE = {
    "empty": lambda content: b"",
    "truncated": lambda content: content[: len(content) // 2],
    "garbage": lambda content: np.random.default_rng(0).bytes(len(content)),
    "zeros": lambda content: bytes(len(content)),
    "other JSON": lambda content: json.dumps(files.header("compiled function", 1) | {"sha256": 1, "key": []}).encode(),
}


@pytest.mark.parametrize("suffix", [".nbi", ".nbc"])
@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_file_is_rebuilt(folder, suffix, damage, caplog):
    assert not is_loaded()
    (path,) = folder.glob(f"*{suffix}")
    path.write_bytes(DAMAGE[damage](path.read_bytes()))
    assert not is_loaded()
    assert is_loaded()
    assert not caplog.text


def test_altered_code_that_would_still_load_is_rebuilt(folder):
    assert not is_loaded()
    (key,), (path,) = store.keys_in(folder), folder.glob("*.nbc")
    altered = with_another_gain(path.read_bytes())
    path.write_bytes(altered)
    assert not is_loaded()
    assert store.load(key) != altered

    store.save(key, altered)  # the twin: with a checksum to match, it is taken
    assert store.load(key) == altered


def test_one_entry_cannot_stand_in_for_another(folder):
    assert not is_loaded(2.0) and not is_loaded(2)
    first, second = folder.glob("*.nbi")
    shutil.copy(first, second)
    assert sorted([is_loaded(2.0), is_loaded(2)]) == [False, True]


@pytest.mark.parametrize(("processor", "expected"), [("another", False), (internals.PORTABLE, True)])
def test_code_for_another_processor_is_taken_only_if_it_is_portable(folder, processor, expected):
    assert not is_loaded()
    (key,) = store.keys_in(folder)
    code = store.load(key)
    shutil.rmtree(folder)
    store.save(key | {"processor": processor, "features": ""}, code)
    assert is_loaded() == expected


def test_the_key_tells_apart_tuples_whose_fields_were_swapped():
    kinds = [numba.typeof(namedtuple("Limits", fields)(0.0, 1.0)) for fields in ("low high", "high low")]
    assert str(kinds[0]) == str(kinds[1])
    assert internals._spelled(kinds[0]) != internals._spelled(kinds[1])


def test_stored_paths_are_shorter_than_the_packages_own(folder):
    """Windows allows 260 characters. If the package could be installed, its code can be stored."""
    assert not is_loaded()
    longest = max(len(str(path)) for path in sources.PACKAGE.rglob("*.py"))
    assert max(len(str(store.INSTALLED / path.name)) for path in folder.iterdir()) < longest


def test_code_that_cannot_be_kept_still_runs_and_says_so(folder, caplog):
    folder.touch()  # permissions would not stop root
    assert not is_loaded() and not is_loaded()
    assert caplog.text.count(f"the next run will compile it again: cannot write to {folder}") == 1


def test_a_user_without_a_home_has_no_cache(monkeypatch):
    monkeypatch.delenv("SECURE_GYM_CACHE")
    monkeypatch.setattr(files.platformdirs, "user_cache_dir", lambda name: f"~/.cache/{name}")
    assert files.cache_dir().parent == Path(os.devnull)


def test_a_file_that_is_briefly_held_open_is_replaced(tmp_path, monkeypatch):
    """As on Windows."""
    attempts = [os.replace]

    def refuse(*_):
        raise PermissionError

    monkeypatch.setattr(os, "replace", lambda *paths: attempts.pop()(*paths))
    monkeypatch.setattr(files, "_PAUSES", (0, 0))
    attempts += [refuse] * 2
    assert files.write_atomic(tmp_path / "file", "new").read_text() == "new"
    attempts += [refuse] * 3
    with pytest.raises(PermissionError):
        files.write_atomic(tmp_path / "file", "newer")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["new"]


@pytest.mark.parametrize(("part", "message"), [("_rebuild", "cannot be loaded"), ("_reduce", "cannot be kept")])
def test_a_private_part_that_fails_costs_only_a_compilation(folder, monkeypatch, caplog, part, message):
    assert not is_loaded(2.0)
    monkeypatch.setattr(numba.core.compiler.CompileResult, part, None)
    assert not is_loaded(2.0 if part == "_rebuild" else 2)
    assert message in caplog.text


@pytest.mark.parametrize("name", [*internals._EXPECTED, *(f"core.cpu.CPUTargetOptions.{x}" for x in internals.OPTIONS)])
def test_a_missing_or_changed_part_is_noticed(name, monkeypatch):
    assert internals._fault() is None
    owner, _, part = name.rpartition(".")
    for stand_in in [None, lambda another_parameter: None][: 1 + (name in internals._EXPECTED)]:
        monkeypatch.setattr(internals._part(owner), part, stand_in)
        assert part in internals._fault()


def test_time_limits_work_without_numbas_events(monkeypatch):
    monkeypatch.delattr(numba.core.event, "install_listener")
    with clock.without_compiling(), clock.limit(-1), pytest.raises(clock.OutOfTime):
        clock.check()


def test_the_cap_is_the_tested_version(monkeypatch):
    first, last = internals.TESTED
    following = f"0.{int(last.split('.')[1]) + 1}"
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    assert f"numba>={first},<{following}" in project["dependencies"]
    assert f"\nnumba=={last}." in (ROOT / "constraints.txt").read_text(encoding="utf-8")
    monkeypatch.setattr(numba, "__version__", f"{following}.0rc1")
    assert "not been tested" in internals._fault()


# Each kind of decorator, on numbers that tell IEEE arithmetic from Python's and from fast-math.
SCRIPT = """
import math, sys
import numba
exec(sys.argv[1])
from secure_gym._compile.jit import SameTypes, helper, inlined, kernel, lean_kernel, shared
from secure_gym._compile.simd import larger

@helper
def quotient(x, y):
    return x / y

@inlined
def absorbed(x, y):
    return (x + y) - x

@shared
def unfused(x, y):
    return x * x - y

@lean_kernel
def is_nan(x):
    return x != x

@kernel
def probe(x):
    return quotient(x, 0), absorbed(1e20, x), unfused(x, 0.1 * 0.1), is_nan(x * math.inf - math.inf), larger(x, 0.0)

print(SameTypes()(probe, 0.1))
print("numba.np.arraymath" in sys.modules)
"""
IEEE = "(inf, 0.0, 0.0, True, 0.1)"


def run_script(folder, before="", **variables):
    (folder / "own.py").write_text(SCRIPT)
    env = os.environ | {"NUMBA_CACHE_DIR": str(folder / "code")} | variables
    return subprocess.run([sys.executable, folder / "own.py", before], env=env, capture_output=True, text=True)


def test_compiling_is_announced_once_on_a_terminal_and_a_warm_start_skips_the_compiler(tmp_path):
    cold, warm = (run_script(tmp_path, "sys.stderr.isatty = lambda: True") for _ in range(2))
    assert (cold.stdout, cold.stderr) == (f"{IEEE}\nTrue\n", f"{internals.NOTICE}\n")
    assert (warm.stdout, warm.stderr) == (f"{IEEE}\nFalse\n", "")


def test_compiling_is_not_announced_in_a_pipe(folder, capsys):
    internals._announce.cache_clear()
    assert not is_loaded()
    assert capsys.readouterr().err == ""


@pytest.mark.parametrize(
    "change",
    [
        "del numba.core.compiler.CompileResult._rebuild",
        "del numba.core.cpu._options_mixin._nrt, numba.core.cpu._options_mixin.forceinline",
    ],
    ids=["cache", "options"],
)
def test_without_the_private_parts_the_arithmetic_is_the_same_and_nothing_is_stored(tmp_path, change):
    done = run_script(tmp_path, change)
    assert done.stdout.startswith(IEEE), done.stderr
    assert done.stderr.count("only its public interface is used") == 1
    assert not list(tmp_path.rglob("*.nb?"))


def test_switching_the_compiler_off_is_refused_at_the_first_call(tmp_path):
    done = run_script(tmp_path, "import secure_gym; print('imported')", NUMBA_DISABLE_JIT="1")
    assert done.stdout == "imported\n"
    assert "SecureGymError: NUMBA_DISABLE_JIT is set" in done.stderr


def test_compile_knows_every_compiled_function():
    """It fails if one of those is not built, so none can be forgotten."""
    code = "from secure_gym.cli import compiling as c; print(*c._processors(c.Path('nowhere')))"
    known = subprocess.run([sys.executable, "-c", code], check=True, capture_output=True, text=True).stdout.split()
    assert set(known) == {f"{module_of(path)}.{name}" for path, names in DEFINED.items() for name in names}


def test_compile_names_what_its_jobs_left_out(cli, folder, monkeypatch):
    monkeypatch.setattr(compiling, "EXERCISES", [clamp_once])
    monkeypatch.setattr(compiling, "KERNELS", [_clamp.py_func])
    status, results, _ = cli("compile", "--portable")
    assert (status, results["processors"], results["folder"]) == (0, [internals.PORTABLE], str(folder))
    assert "NUMBA_CPU_NAME" not in os.environ

    monkeypatch.setattr(compiling, "KERNELS", jit.KERNELS)
    monkeypatch.setattr(compiling, "_fill", lambda *_: None)
    status, results, _ = cli("compile")
    assert status == 1
    assert "tape._evaluate" in results["error"] and "_clamp" not in results["error"]


def clamp_once():
    _clamp(np.zeros((8, 1)), np.zeros((0, 1)), np.zeros((0, 1)), np.zeros(0, np.uint8))


def test_compile_refuses_a_folder_that_it_cannot_write(cli, folder):
    folder.touch()
    status, results, _ = cli("compile")
    assert status == 2
    assert f"cannot write to {folder}" in results["error"]
