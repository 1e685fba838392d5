"""The benchmark: plants × shields × attackers × seeds."""

from .report import write_reports
from .runner import run_benchmark

__all__ = ["run_benchmark", "write_reports"]
