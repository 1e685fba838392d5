"""Runs each benchmark in a process of its own, so that none warms or crowds another."""

import argparse
import platform
import subprocess
import sys

from secure_gym._support import cores
from secure_gym.bench.archive import versions

NAMES = (
    "stepping",
    "scale",
    "filtering",
    "export",
    "learning",
    "startup",
    "proving",
    "linear",
    "sensors",
    "outputs",
    "kernel",
    "robots",
    "tubes",
    "crowds",
    "shapes",
    "attackers",
    "stealth",
    "shields",
    "workload",
)

parser = argparse.ArgumentParser("python -m benchmarks")
parser.add_argument("names", nargs="*", metavar="NAME", help=f"from {', '.join(NAMES)}; default all")
names = parser.parse_args().names or NAMES
if unknown := set(names) - set(NAMES):
    parser.error(f"unknown benchmark {unknown.pop()!r}; expected one of {', '.join(NAMES)}")
print(f"{platform.machine()}, {cores()} cores; {versions()}", flush=True)
failed = False
for name in names:
    print(f"\n## {name}", flush=True)
    failed |= subprocess.run([sys.executable, "-m", f"benchmarks.{name}"]).returncode != 0
sys.exit(failed)
