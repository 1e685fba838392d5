"""Compiled kernels are kept on disk, and must never outlive the source that they were made from."""

import importlib
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from secure_gym._compile import jit

KERNEL_FILES = [path for path in sorted(jit.PACKAGE.rglob("*.py")) if "\n@kernel" in path.read_text(encoding="utf-8")]


@pytest.mark.parametrize("path", KERNEL_FILES, ids=lambda path: path.stem)
def test_the_key_covers_the_home_of_everything_that_a_kernel_can_call(path):
    name = ".".join(path.relative_to(jit.PACKAGE.parent).with_suffix("").parts)
    callees = [thing.py_func for thing in vars(importlib.import_module(name)).values() if hasattr(thing, "py_func")]
    assert callees
    assert {Path(callee.__code__.co_filename) for callee in callees} <= set(jit.sources(path))


def test_a_constant_from_a_file_without_kernels_changes_the_key(tmp_path):
    (tmp_path / "old/inner").mkdir(parents=True)
    files = {
        "inner/loop.py": "from ..middle import (\n    GAIN,\n)",
        "middle.py": "from . import constants as c\nGAIN = c.GAIN",
        "constants.py": "GAIN = 1",
        "unrelated.py": "",
    }
    for name, text in files.items():
        (tmp_path / "old" / name).write_text(text)

    def key_after_editing(name):
        copy = shutil.copytree(tmp_path / "old", tmp_path / Path(name).stem)
        (copy / name).write_text("GAIN = 2")
        return jit._cache(copy / "inner/loop.py")

    assert key_after_editing("unrelated.py") == jit._cache(tmp_path / "old/inner/loop.py")
    assert key_after_editing("constants.py") != jit._cache(tmp_path / "old/inner/loop.py")


SCRIPT = """
import sys
from secure_gym._compile.jit import kernel

@kernel
def twice(x):
    return 2 * x

sys.stderr.isatty = lambda: sys.argv[1] == "terminal"
print(twice(3), twice(0.5), "numba.np.arraymath" in sys.modules)
"""


@pytest.mark.parametrize("output", ["terminal", "pipe"])
def test_compiling_is_announced_once_on_a_terminal_and_a_warm_start_skips_the_compiler(tmp_path, output):
    (tmp_path / "own.py").write_text(SCRIPT)
    options = {"env": os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}, "capture_output": True, "text": True}
    cold, warm = (subprocess.run([sys.executable, tmp_path / "own.py", output], **options) for _ in range(2))
    assert (cold.stdout, cold.stderr.strip()) == ("6 1.0 True\n", jit.NOTICE if output == "terminal" else "")
    assert (warm.stdout, warm.stderr) == ("6 1.0 False\n", "")


def test_a_file_that_changed_since_it_was_imported_is_not_cached(tmp_path, monkeypatch):
    for name, age in (("same.py", 0), ("edited.py", 1)):
        (tmp_path / name).touch()
        monkeypatch.setitem(jit._STAMPS, str(tmp_path / name), (tmp_path / name).stat().st_mtime_ns - age)
    assert jit._cache(tmp_path / "same.py")
    assert jit._cache(tmp_path / "edited.py") is None
    assert str(jit.PACKAGE / "algebra/tape.py") in jit._STAMPS
