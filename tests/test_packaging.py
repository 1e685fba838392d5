"""Installed copies work outside the checkout."""

import ast
import os
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from tools.lowest import EXTRAS

ROOT = Path(__file__).parents[1]
STEP = """
import gymnasium as gym, secure_gym
env = gym.make("SecureLTI-v0", attack="square", shield="certified")
env.reset(seed=0)
print(secure_gym.__file__, env.step(env.action_space.high)[-1]["state"].tolist())
"""


def run(*words, **options):
    return subprocess.run(words, check=True, stdout=subprocess.PIPE, text=True, **options).stdout


def install(source, target):
    run(sys.executable, "-m", "pip", "install", "--no-deps", "--no-build-isolation", "--target", target, source)
    return {key: value for key, value in os.environ.items() if key != "NUMBA_CACHE_DIR"} | {"PYTHONPATH": str(target)}


@pytest.fixture
def source(tmp_path):
    shutil.copytree(ROOT / "secure_gym", tmp_path / "source/secure_gym", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, tmp_path / "source")
    return tmp_path / "source"


def test_a_read_only_wheel_starts_cold_in_several_processes_at_once(source, tmp_path):
    run(sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, source)
    env = install(next(tmp_path.glob("*.whl")), tmp_path / "site") | {"SECURE_GYM_CACHE": str(tmp_path / "cache")}
    (tmp_path / "site/secure_gym.compiled").touch()  # permissions would not stop root
    options = {"env": env, "cwd": tmp_path}
    racers = [
        subprocess.Popen([sys.executable, "-c", STEP], stdout=subprocess.PIPE, text=True, **options) for _ in "ab"
    ]
    outputs = {racer.communicate()[0] for racer in racers} | {run(sys.executable, "-c", STEP, **options)}
    (output,) = outputs
    assert output.startswith(str(tmp_path / "site"))
    assert list((tmp_path / "cache").rglob("*.nbi"))


def imported_packages(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.partition(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.level == 0:
            yield node.module.partition(".")[0]


def test_every_import_is_declared():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    extras = [line for extra in EXTRAS for line in project["optional-dependencies"][extra]]
    declared = {re.match(r"[\w-]+", line)[0].replace("-", "_") for line in project["dependencies"] + extras}
    imported = {name for path in (ROOT / "secure_gym").rglob("*.py") for name in imported_packages(path)}
    assert "numpy" in imported
    assert imported - declared - sys.stdlib_module_names == set()


def test_a_git_url(source, tmp_path):
    identity = ("-c", "user.name=secure-gym", "-c", "user.email=", "-c", "commit.gpgsign=false")
    for words in (["init"], ["add", "."], [*identity, "commit", "-m", "Test"]):
        run("git", *words, cwd=source)
    env = install(f"git+{source.as_uri()}", tmp_path / "site")
    assert "SecurePlatoon-v0" in run(tmp_path / "site/bin/secure-gym", "plants", env=env, cwd=tmp_path)
    assert (tmp_path / "site/secure_gym/py.typed").exists()
