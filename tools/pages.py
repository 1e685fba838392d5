"""Run the code blocks of a Markdown page, and compare what they print with what the page shows.

| block | what happens |
| --- | --- |
| one that opens with `# NAME.toml`, `# NAME.py` or `/* NAME.c */` | it is saved under that name |
| `python` | it is run, in one scope for the whole page |
| `sh` | its `secure-gym` commands are parsed. On request they are run, as is `cc FILES && ./a.out` |
| `text`, directly after one of these | it is what that block prints. `...` stands for any lines, or for a line's end |

Numbers must agree to 10%. One that is shown as `~12` depends on training or on a clock, and only its sign must agree.
"""

import contextlib
import io
import math
import re
import shlex
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from secure_gym.cli import main
from secure_gym.cli.arguments import build_parser

ELLIPSIS = "..."
ROUGHLY = "~"
# Searches and estimates of volume move by a few percent between versions of NumPy and SciPy, and between processors.
TOLERANCE = 0.1

_BLOCK = re.compile(r"^```(\w+)\n(.*?)^```\n(?:\n```text\n(.*?)^```\n)?", re.DOTALL | re.MULTILINE)
_FILE_NAME = re.compile(r"(?:#|/\*) (\w+\.(?:toml|py|c))(?: \*/)?\n")
_C_PROGRAM = re.compile(r"^cc (.*) && \./a\.out$", re.MULTILINE)
_NUMBER = re.compile(r"((?<![\w.])~?-?\d+(?:\.\d+)?(?:e[-+]?\d+)?)")


@dataclass(frozen=True)
class Block:
    """A fenced block, and the output that the page shows for it."""

    language: str
    code: str
    shown: str | None

    @property
    def file_name(self) -> str | None:
        match = _FILE_NAME.match(self.code)
        return match[1] if match else None

    @property
    def commands(self) -> list[str]:
        """What follows `secure-gym` on each line of a shell block."""
        return re.findall(r"^secure-gym (.*)", self.code, re.MULTILINE) if self.language == "sh" else []

    @property
    def c_sources(self) -> list[str]:
        """The files of the C program that a shell block builds and runs."""
        match = _C_PROGRAM.search(self.code) if self.language == "sh" else None
        return [word for word in match[1].split() if word.endswith(".c")] if match else []


def parts(text: str) -> Iterator[str | Block]:
    """The prose and the blocks of a page, in order."""
    position = 0
    for match in _BLOCK.finditer(text):
        yield text[position : match.start()]
        yield Block(*match.groups())
        position = match.end()
    yield text[position:]


def _same_number(shown: str, printed: str) -> bool:
    if shown.startswith(ROUGHLY):
        return float(shown.removeprefix(ROUGHLY)) * float(printed) > 0
    return math.isclose(float(shown), float(printed), rel_tol=TOLERANCE)


def _same_line(shown: str, printed: str) -> bool:
    """The words are equal and the numbers are close. A zero must be a zero."""
    shown_words = shown.split()
    printed_words = printed.split()
    if shown_words[-1] == ELLIPSIS:
        shown_words.pop()
        del printed_words[len(shown_words) :]
    ours = _NUMBER.split(" ".join(shown_words))
    theirs = _NUMBER.split(" ".join(printed_words))
    if ours[::2] != theirs[::2]:
        return False
    return all(map(_same_number, ours[1::2], theirs[1::2]))


def _same_lines(shown: list[str], printed: list[str]) -> bool:
    if not shown:
        return not printed
    if shown[0] == ELLIPSIS:
        return any(_same_lines(shown[1:], printed[skipped:]) for skipped in range(len(printed) + 1))
    return bool(printed) and _same_line(shown[0], printed[0]) and _same_lines(shown[1:], printed[1:])


def agrees(shown: str, printed: str) -> bool:
    """Whether a page's output stands for what was printed. Rules under a table's header may have any length."""

    def lines(text: str) -> list[str]:
        return [re.sub(r"-{2,}", "--", line) for line in text.splitlines() if line.strip()]

    return _same_lines(lines(shown), lines(printed))


def _run_c(sources: list[str]) -> str:
    """What a C program prints. It is built as a library with the tests' own compiler, so no `cc` is needed."""
    from .builds import run, shared_library

    library = shared_library(*(Path(source).resolve() for source in sources))
    return run(sys.executable, "-c", "import ctypes, sys; sys.exit(ctypes.CDLL(sys.argv[1]).main())", library)


def _run_block(block: Block, page: Path, scope: dict[str, object], run_commands: bool) -> None:
    if block.file_name:
        Path(block.file_name).write_text(block.code, encoding="utf-8")
    elif block.language == "python":
        exec(compile(block.code, str(page), "exec"), scope)
    for command in block.commands:
        words = shlex.split(command, comments=True)
        if not run_commands:
            build_parser().parse_args(words)
        elif status := main(words):
            raise AssertionError(f"{page.name}: `secure-gym {command}` ended with status {status}")
    if run_commands and block.c_sources:
        print(_run_c(block.c_sources))


def run_page(page: Path, run_commands: bool = False) -> None:
    """Run the page in the current folder. Every output that differs from the page is listed in an AssertionError."""
    scope: dict[str, object] = {}
    differences = []
    for block in parts(page.read_text(encoding="utf-8")):
        if isinstance(block, str):
            continue
        with contextlib.redirect_stdout(io.StringIO()) as output:
            _run_block(block, page, scope, run_commands)
        ran = block.language == "python" or (run_commands and (block.commands or block.c_sources))
        if ran and block.shown is not None and not agrees(block.shown, output.getvalue()):
            differences.append(f"{block.code}\nThe page shows:\n{block.shown}\nIt printed:\n{output.getvalue()}")
    if differences:
        raise AssertionError(f"{page.name} is out of date.\n\n" + "\n".join(differences))
