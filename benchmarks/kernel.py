"""Our sets on the paper's plant against the viability kernel from hj_reachability: time, volume and containment."""

import sys
from collections.abc import Callable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from secure_gym import Certificate, Plant, load_plant, plots, synthesize
from secure_gym.envs.rendering import ATTACKED, CERTIFIED, GOAL, UNSAFE, draw_slice, plane
from secure_gym.model.region import directions
from secure_gym.plots.canvas import panels

from .measure import OUT, race, timed, versus
from .reachability import REACH, Kernel

BOUNDS, GRIDS, HORIZON = (7.5, 20), (41, 61), 1.5
RAYS = directions(3, 200_000)
UNSAFE_FILL = 0.35
OUTLINES = {
    f"viability kernel (estimate on {GRIDS[0]}³ points)": ATTACKED,
    "certified: cuts of degree 8": CERTIFIED,
    "certified: ellipsoid": GOAL,
}
Level = Callable[[np.ndarray], np.ndarray]


def radii(level: Level) -> np.ndarray:
    """The distance to a star-shaped set's edge along each ray. The mean cube is its fraction of the ball."""
    low, high = np.zeros(len(RAYS)), np.full(len(RAYS), REACH)
    for _ in range(20):
        middle = (low + high) / 2
        inside = level(middle[:, None] * RAYS) <= 0
        low, high = np.where(inside, middle, low), np.where(inside, high, middle)
    return low


def compare(bound: float, ours: Certificate, size: int) -> tuple[Level, bool]:
    kernel, cell = Kernel(bound, size).solve(HORIZON), 2 * REACH / (size - 1)
    inner, outer = radii(ours.barrier), radii(kernel)
    excess = max((inner - outer).max() / cell, 0)
    fraction = np.mean(outer**3)
    print(
        f"  kernel on {size}³: {fraction:.1%} of the ball; our set is {np.mean(inner**3) / fraction:.1%} "
        f"of that, and reaches at most {excess:.2f} grid cells beyond it",
        flush=True,
    )
    return kernel, excess < 1


def draw(row: list[Axes], plant: Plant, bound: float, levels: list[Level]) -> None:
    """Three slices of the sets in `OUTLINES`. They are not filled, since their colours would mix to grey."""
    for panel, pair in zip(row, ((0, 1), (0, 2), (1, 2))):
        grid = plane(plant, pair)
        draw_slice(panel, plant, pair, grid, -plant.safe_set.level(grid), UNSAFE, UNSAFE_FILL)
        for level, color in zip(levels, OUTLINES.values()):
            draw_slice(panel, plant, pair, grid, level(grid), color, 0)
        panel.set(title=f"bound {bound}", aspect=1)


def main() -> None:
    plant, peer = load_plant("lti"), Kernel(7.5, 41)
    ours, theirs = race(lambda: synthesize(plant, 7.5, degree=2), lambda: peer.solve(HORIZON), rounds=3)
    versus("synthesis and proof at 7.5", f"{ours:.1f} s", f"hj_reachability at {theirs:.1f} s", theirs / ours, 3)

    (figure, axes), contained = panels(2, 3, 3.7, 3.7), True
    for row, bound in zip(axes, BOUNDS):
        ellipsoid, (rich, seconds) = synthesize(plant, bound, degree=2), timed(synthesize, plant, bound, degree=8)
        print(
            f"bound {bound}: the ellipsoid keeps {ellipsoid.volume_fraction:.1%} of the ball, "
            f"and degree 8 keeps {rich.volume_fraction:.1%} after {seconds:.0f} s"
        )
        kernels, inside = zip(*(compare(bound, rich, size) for size in GRIDS))
        contained &= all(inside)
        draw(row, plant, bound, [kernels[0], rich.barrier, ellipsoid.barrier])
    handles = [Patch(facecolor=(UNSAFE, UNSAFE_FILL), edgecolor=UNSAFE, label="unsafe")]
    handles += [Line2D([], [], color=color, label=label) for label, color in OUTLINES.items()]
    figure.legend(handles=handles, loc="outside lower center", ncols=4, frameon=False)
    print("wrote", plots.save(figure, OUT / "kernel.png"))
    if not contained:
        sys.exit("a certified set reaches more than a grid cell beyond the kernel")


if __name__ == "__main__":
    main()
