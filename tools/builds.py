"""Building exported C with the compiler in the `ziglang` wheel, and what the tests and benchmarks run it on."""

import importlib.util
import re
import struct
import subprocess
from collections.abc import Sequence
from pathlib import Path

import secure_gym
from secure_gym import Certificate
from secure_gym.plants import FOLDER

STRICT = ("-std=c99", "-pedantic", "-Wall", "-Wextra", "-Wshadow", "-Wvla", "-Wmissing-prototypes", "-Werror")
# With a double-precision unit. Zig has no C library for bare metal, so the headers are musl's.
CORTEX_M7 = ("-target", "thumb-linux-musleabihf", "-mcpu=cortex_m7+fp_armv8d16", "-Os", "-fno-pic", "-fno-math-errno")

_ALLOCATED = 2  # a flag of an ELF section
_WRITABLE = 1


class BuildError(Exception):
    """Holds what the command printed."""


def run(*words: object) -> str:
    done = subprocess.run(list(map(str, words)), stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    if done.returncode:
        raise BuildError(f"{words[0]} exited with {done.returncode}:\n{done.stdout}")
    return done.stdout


def zig(*words: object) -> str:
    return run(Path(importlib.util.find_spec("ziglang").origin).with_name("zig"), *words)


def compiled(source: Path, flags: Sequence[str] = ()) -> Path:
    """An object file, by default for this very processor."""
    zig("cc", *STRICT, "-O2", "-g0", *flags, "-c", source, "-o", source.with_suffix(".o"))
    return source.with_suffix(".o")


def shared_library(*sources: Path, flags: Sequence[str] = ()) -> Path:
    """It takes the C library from the process that loads it, which spares Zig the time to build its own."""
    library = sources[0].with_suffix(".so")
    zig("cc", "-shared", "-nostdlib", *(compiled(source, ["-fPIC", *flags]) for source in sources), "-o", library)
    return library


def footprint(folder: Path) -> tuple[int, int]:
    """Bytes of flash and of RAM for an export on a Cortex-M7, without the C library.

    RAM is one `shield_memory` and the frames of all the functions together, which bounds the stack.
    """
    source = folder / "footprint.c"
    source.write_text('#include "shield.c"\nshield_memory one_memory;\n')
    elf = compiled(source, [*CORTEX_M7, "-fstack-size-section"]).read_bytes()
    table, entry, count, names = struct.unpack_from("<32xI10x3H", elf)
    sections = [struct.unpack_from("<I4xI4x2I", elf, table + k * entry) for k in range(count)]
    flash = ram = 0
    for name, flags, start, size in sections:
        if elf.startswith(b".stack_sizes", sections[names][2] + name):  # per function: an address, then a LEB128 size
            for frame in re.findall(rb"(?s).{4}([\x80-\xff]*.)", elf[start : start + size]):
                ram += sum((byte & 0x7F) << 7 * place for place, byte in enumerate(frame))
        elif flags & _WRITABLE:
            ram += size
        elif flags & _ALLOCATED:
            flash += size
    return flash, ram


def shipped() -> dict[str, Certificate]:
    """The shipped certificates that can be exported, by the stems of their files."""
    paths = sorted(path for path in FOLDER.glob("*.json") if path.stem != "proved")
    certificates = {path.stem: secure_gym.load_certificate(path) for path in paths}
    return {stem: found for stem, found in certificates.items() if found.prover in ("boxes", "matrix", "polytope")}
