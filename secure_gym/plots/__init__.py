"""Figures. They are plain Matplotlib `Figure` objects, and need no display."""

from .canvas import png, save
from .results import benchmark_figure, demo_figure, frontier_figure, sweep_figure, trace_figure
from .sets import certificate_figure

__all__ = [
    "benchmark_figure",
    "certificate_figure",
    "demo_figure",
    "frontier_figure",
    "png",
    "save",
    "sweep_figure",
    "trace_figure",
]
