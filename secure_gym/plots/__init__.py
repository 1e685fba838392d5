"""Figures. They are plain Matplotlib `Figure` objects, and need no display."""

from .benchmark import benchmark_figure, withstood_figure
from .canvas import png, save
from .episodes import alarm_figure, demo_figure, trace_figure
from .ranking import ranking_figure
from .sets import certificate_figure, paths_figure, tubes_figure
from .tradeoffs import frontier_figure, sensor_figure, sweep_figure

__all__ = [
    "alarm_figure",
    "benchmark_figure",
    "certificate_figure",
    "demo_figure",
    "frontier_figure",
    "paths_figure",
    "png",
    "ranking_figure",
    "save",
    "sensor_figure",
    "sweep_figure",
    "trace_figure",
    "tubes_figure",
    "withstood_figure",
]
