"""The examples in the README and the docs run, and their assertions hold."""

import re
import shlex
from pathlib import Path

import pytest

from secure_gym.cli import main
from secure_gym.cli.arguments import build_parser

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page(page, tmp_path, monkeypatch):
    """A block that opens with a file name is saved. The tutorial's commands are run, and the others parsed."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    text, scope = page.read_text(encoding="utf-8"), {}
    for language, block in re.findall(r"```(\w+)\n(.*?)```", text, re.DOTALL):
        if name := re.match(r"# (\w+\.(?:toml|py))\n", block):
            Path(name[1]).write_text(block, encoding="utf-8")
        elif language == "python":
            exec(compile(block, str(page), "exec"), scope)
        for line in re.findall(r"^secure-gym (.*)", block, re.MULTILINE) if language == "sh" else ():
            words = shlex.split(line, comments=True)
            assert main(words) == 0 if page.name == "tutorial.md" else build_parser().parse_args(words).run
    for link in re.findall(r"\]\(([^)#]+)", text):
        assert (page.parent / link).exists()
