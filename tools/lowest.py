"""Try the package at the lowest declared versions, in a new virtualenv outside the checkout: make lowest

The wheel is installed, compiled, run on some pages of the manual, and removed. Then a git URL installs the last commit.
"""

import os
import re
import shutil
import subprocess
import sys
import sysconfig
import tempfile
import tomllib
import venv
from pathlib import Path

ROOT = Path(__file__).parents[1]
EXTRAS = ("rl", "dask", "mujoco", "pettingzoo")
# The tutorial, and the pages that lean most on Gymnasium and the extras.
PAGES = ("tutorial.md", "policies.md", "other-environments.md")
_OF_THE_CHECKOUT = ("PYTHONPATH", "NUMBA_CACHE_DIR", "PYTHONDONTWRITEBYTECODE")
RUN_PAGES = """
import sys
from pathlib import Path

import secure_gym
from pages import run_page

assert Path(secure_gym.__file__).is_relative_to(sys.prefix), secure_gym.__file__
for page in map(Path, sys.argv[1:]):
    run_page(page, run_commands=page.name == "tutorial.md")
    print(page.name, "passed")
"""


def lowest_versions() -> list[str]:
    """A pin for each lower bound. PyTorch has none of ours, and stays at the tested version."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    declared = project["dependencies"] + [line for extra in EXTRAS for line in project["optional-dependencies"][extra]]
    tested = (ROOT / "constraints.txt").read_text(encoding="utf-8")
    pins = [line.replace(">=", "==") for line in declared if ">=" in line]
    return pins + re.findall(r"^torch==.*", tested, re.MULTILINE)


def run(*words: str | Path, folder: Path) -> None:
    environment = {key: value for key, value in os.environ.items() if key not in _OF_THE_CHECKOUT}
    environment |= {"SECURE_GYM_CACHE": str(folder / "cache"), "MPLBACKEND": "Agg"}
    subprocess.run(words, check=True, cwd=folder, env=environment)


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        run(sys.executable, "-m", "build", "--outdir", folder, ROOT, folder=folder)  # the wheel is made from the sdist
        (wheel,) = folder.glob("*.whl")
        venv.create(folder / "venv", with_pip=True)
        python = Path(sysconfig.get_path("scripts", "venv", {"base": folder / "venv"})) / "python"
        install = python, "-m", "pip", "install", "--quiet", "--no-compile"

        run(*install, f"secure-gym[{','.join(EXTRAS)}] @ {wheel.as_uri()}", *lowest_versions(), folder=folder)
        run(python, "-m", "secure_gym", "compile", folder=folder)
        shutil.copy(ROOT / "tools" / "pages.py", folder)
        run(python, "-c", RUN_PAGES, *(ROOT / "docs" / page for page in PAGES), folder=folder)

        run(python, "-m", "pip", "uninstall", "--quiet", "--yes", "secure-gym", folder=folder)
        if left := list((folder / "venv").rglob("secure_gym*")):
            sys.exit(f"uninstalling left {left}")

        # Older versions of pip refuse a URL without a host after a package's name.
        run(*install, "secure-gym @ " + ROOT.as_uri().replace("file://", "git+file://localhost"), folder=folder)
        run(python, "-m", "secure_gym", "simulate", "lti", "--steps", "10", folder=folder)


if __name__ == "__main__":
    main()
