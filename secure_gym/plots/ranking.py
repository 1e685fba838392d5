"""The attack that each input tolerates."""

from matplotlib.figure import Figure

from ..envs.rendering import CERTIFIED, plain
from ..synthesis.ranking import Ranking
from .canvas import panels


def ranking_figure(ranking: Ranking) -> Figure:
    """Draw each input's proved bound as a fraction of its range, with the least tolerant at the top.

    Args:
        ranking: The result of `rank`.

    Returns:
        The figure.
    """
    figure, ((axes,),) = panels(1, 1, 6.8, 1.5 + 0.4 * len(ranking))
    bars = axes.barh(range(len(ranking)), [100 * (entry.fraction or 0) for entry in ranking], 0.6, color=CERTIFIED)
    labels = [f"{fraction:.1%}, {proof.family}" if proof else status for _, status, fraction, proof, _ in ranking]
    axes.bar_label(bars, labels, padding=4, fontsize=9)
    axes.set_yticks(range(len(ranking)), [plain(entry.input) for entry in ranking])
    axes.invert_yaxis()
    axes.set(xlim=(0, 135), xticks=range(0, 101, 20), xlabel="proved attack bound [% of the input's range]")
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines["bottom"].set_bounds(0, 100)
    kept = "" if ranking.min_volume is None else f", keeping {100 * ranking.min_volume:.3g}% of the safe set"
    axes.set_title(plain(f"{ranking.plant.name}: one input attacked{kept}"), fontsize=11)
    return figure
