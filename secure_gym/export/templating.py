"""The fixed C of an export, with its blanks filled in.

In a template, `$name` is a blank. Lines that are not always wanted stand between `$if name`, `$else` and `$end`.
"""

import re
from collections.abc import Mapping
from pathlib import Path
from string import Template

from .._support import brief
from ..errors import InputError
from .program import Program
from .syntax import folded

DEFAULT_PREFIX = "shield"

_FOLDER = Path(__file__).parent / "templates"
_LONGEST_PREFIX = 40
# A header of such a name would hide the C library's own, or one that those include, wherever its folder is searched.
_STANDARD_HEADERS = (
    "alloca assert complex ctype endian errno features fenv float inttypes iso646 limits locale math newlib setjmp "
    "signal stdarg stdbool stddef stdint stdio stdlib string strings tgmath time wchar wctype"
)


def check_prefix(prefix: str) -> str:
    is_name = isinstance(prefix, str) and re.fullmatch(r"[A-Za-z][A-Za-z0-9]*(_[A-Za-z0-9]+)*", prefix)
    if not is_name or len(prefix) > _LONGEST_PREFIX:
        raise InputError(
            f"prefix: expected a letter and then letters, digits and single underscores, in ASCII and at most "
            f"{_LONGEST_PREFIX} in all, such as pump_2; got {brief(prefix)}"
        )
    if prefix.lower() in _STANDARD_HEADERS.split():
        raise InputError(f"prefix: {prefix}.h would hide a header of the C library")
    return prefix


def new_program(prefix: str) -> Program:
    """One whose names cannot clash with those that the templates make from the prefix."""
    text = "".join(path.read_text(encoding="ascii") for path in sorted(_FOLDER.glob("*.[ch]")))
    endings = re.findall(r"\$\{prefix\}(_\w+)", text, flags=re.IGNORECASE)
    return Program(start + ending for start in (prefix, prefix.upper()) for ending in endings)


def filled(name: str, prefix: str, program: Program, blanks: Mapping[str, object]) -> str:
    """The template of this name. A call that is None does nothing, and its line is left out."""
    wanted = [True]
    lines = []
    for line in (_FOLDER / name).read_text(encoding="ascii").splitlines(keepends=True):
        if line.startswith("$if "):
            wanted.append(bool(blanks[line.split()[1]]))
        elif line == "$else\n":
            wanted[-1] = not wanted[-1]
        elif line == "$end\n":
            wanted.pop()
        elif all(wanted) and not ((call := re.fullmatch(r" *\$(\w+);\n", line)) and blanks[call[1]] is None):
            lines.append(line)
    template = Template("".join(lines))
    texts = {key: getattr(value, "text", value) for key, value in blanks.items()}
    texts |= {"prefix": prefix, "PREFIX": prefix.upper()}
    definitions = program.needed_by(template.substitute(texts, definitions=""))
    return folded(template.substitute(texts, definitions=definitions))
