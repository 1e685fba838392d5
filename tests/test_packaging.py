"""Installed copies work outside the checkout."""

import ast
import os
import re
import shutil
import subprocess
import sys
import sysconfig
import tomllib
import venv
from pathlib import Path

import pytest

from secure_gym._compile import store
from tools.lowest import EXTRAS

ROOT = Path(__file__).parents[1]
STEP = """
import gymnasium as gym, secure_gym
env = gym.make("SecureLTI-v0", attack="square", shield="certified")
env.reset(seed=0)
print(secure_gym.__file__, env.step(env.action_space.high)[-1]["state"].tolist())
print(secure_gym.shields.Shield(env.unwrapped.plant, None).filter([0, 0, 0], [0, 99]))
"""


def run(*words, **options):
    return subprocess.run(words, check=True, stdout=subprocess.PIPE, text=True, **options).stdout


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    folder = tmp_path_factory.mktemp("source")
    shutil.copytree(ROOT / "secure_gym", folder / "secure_gym", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, folder)
    return folder


def outside(folder, *paths):
    """The options of a process in this folder, which imports from these paths and has a cache folder of its own."""
    env = {key: value for key, value in os.environ.items() if key not in ("NUMBA_CACHE_DIR", "PYTHONDONTWRITEBYTECODE")}
    env |= {"SECURE_GYM_CACHE": str(folder / "cache"), "PYTHONPATH": os.pathsep.join(map(str, paths))}
    return {"cwd": folder, "env": env}


def forget_one_function(folder):
    """The shortest to compile, which stands for all."""
    for index in folder.glob("*.nbi"):
        if "shields.base._clamp" in index.read_text(encoding="utf-8"):
            index.unlink()


def test_a_wheel_from_its_first_run_to_its_removal(source, tmp_path):
    run(sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, source)
    venv.create(tmp_path / "venv")
    places = sysconfig.get_paths("venv", {"base": tmp_path / "venv"})
    python, site = shutil.which("python", path=places["scripts"]), Path(places["purelib"])
    pip = sys.executable, "-m", "pip", "--python", python
    run(*pip, "install", "--no-deps", "--no-compile", *tmp_path.glob("*.whl"), **outside(tmp_path))
    options = outside(tmp_path, site, sysconfig.get_path("purelib"))
    beside, cached = site / "secure_gym.compiled", tmp_path / "cache/compiled"

    # Two processes compile at once, and cannot write beside the package. Permissions would not stop root.
    forget_one_function(shutil.copytree(store.destination(), cached))
    beside.touch()
    racers = [subprocess.Popen([python, "-c", STEP], stdout=subprocess.PIPE, text=True, **options) for _ in "ab"]
    (output,) = {racer.communicate()[0] for racer in racers}
    assert output.startswith(str(site))

    # Code beside the package serves a user who has none, even one whose Numba is told to look elsewhere.
    beside.unlink()
    cached.rename(beside)
    stored = set(beside.iterdir())
    assert run(python, "-c", STEP, **options) == output
    read_only = "from secure_gym._compile import store; store._can_write = lambda folder: folder != store.INSTALLED"
    elsewhere = options | {"env": options["env"] | {"NUMBA_CACHE_DIR": str(cached)}}
    assert run(python, "-c", read_only + STEP, **elsewhere) == output
    assert set(beside.iterdir()) == stored and not cached.exists()

    (site / "secure_gym/__pycache__/kernels/of-0.2.0").mkdir(parents=True)
    (site / "secure_gym/__pycache__/kernels/of-0.2.0/step.nbi").touch()
    forget_one_function(beside)
    assert not set(beside.iterdir()) >= stored
    assert run(python, "-c", STEP, **options) == output
    assert set(beside.iterdir()) >= stored
    run(*pip, "uninstall", "--yes", "secure-gym", **outside(tmp_path))
    assert list(site.iterdir()) == []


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
    site = tmp_path / "site"
    flags = "--no-deps", "--no-build-isolation", "--no-compile", "--target", site
    run(sys.executable, "-m", "pip", "install", *flags, f"git+{source.as_uri()}")
    shutil.copytree(store.destination(), site / "secure_gym.compiled")  # which saves compiling again
    command = shutil.which("secure-gym", path=site / "bin")
    assert "SecurePlatoon-v0" in run(command, "plants", **outside(tmp_path, site))
    assert (site / "secure_gym/py.typed").exists()
