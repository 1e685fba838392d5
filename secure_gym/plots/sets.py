"""Pictures of a certified set."""

import itertools

from matplotlib.figure import Figure
from matplotlib.patches import Patch

from ..certificate import Certificate
from ..envs.rendering import CERTIFIED, SAFE, draw_slice, plain, plane
from ..model.region import directions
from .canvas import panels


def certificate_figure(certificate: Certificate) -> Figure:
    """The set within the safe set, in planes through the equilibrium."""
    plant, n = certificate.plant, certificate.plant.n
    pairs = list(itertools.combinations(range(n), 2)) if n <= 4 else [(i, (i + 1) % n) for i in range(0, n, 2)][:6]
    columns = min(max(len(pairs), 1), 3)
    figure, axes = panels(max(-(-len(pairs) // 3), 1), columns, 6.0 if columns == 1 else 3.8, 3.9)
    sets = ((plant.safe_set, SAFE, 0.08, "safe set"), (certificate.region, CERTIFIED, 0.25, "certified set"))
    for region, color, fill, _ in sets:
        for panel, pair in zip(axes.flat, pairs):
            grid = plane(plant, pair)
            draw_slice(panel, plant, pair, grid, region.level(grid), color, fill)
        if n == 1:
            axes[0, 0].axvspan(*region.edge(directions(1, 2))[:, 0], color=color, alpha=2 * fill)
            axes[0, 0].set(xlabel=plain(plant.label(plant.states[0])), yticks=[])
    for panel in axes.flat[max(len(pairs), 1) :]:
        panel.remove()
    handles = [Patch(facecolor=(color, fill), edgecolor=color, label=label) for _, color, fill, label in sets]
    figure.legend(handles=handles, loc="outside lower center", ncols=2, frameon=False)
    bound = ", ".join(f"{value:.4g}" for value in certificate.attack_bound) or "none"
    volume = f"{'about ' * certificate.volume_is_estimate}{100 * certificate.volume_fraction:.3g}%"
    figure.suptitle(plain(f"{plant.name}: attack bound {bound}, {volume} of the volume"))
    return figure
