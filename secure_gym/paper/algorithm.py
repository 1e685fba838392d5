"""Algorithm 1: shrink the attack bound, then the set, then double the points, until Theorem 1 holds."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from .._support import Array, positive, whole
from ..errors import InputError, SynthesisError
from ..model.checks import describe
from ..model.plant import Plant
from ..shields import PaperShield
from .blackbox import BlackBox
from .mesh import MeshTooLarge, check_size, sublevel_set
from .theorem import Condition, Theorem1Result

_MAX_STEPS = 2000


@dataclass(frozen=True)
class Algorithm1Result:
    """`history` has every check in the order of the paper's loops. Without a find, bound and level are None."""

    history: list[Theorem1Result] = field(repr=False)
    condition: Condition = field(repr=False)

    @property
    def found(self) -> bool:
        return self.history[-1].holds

    @property
    def proved(self) -> bool:
        """Found, with no estimated constant. The claim is for continuous time."""
        return self.history[-1].proved

    @property
    def attack_bound(self) -> Array | None:
        return self.history[-1].attack_bound if self.found else None

    @property
    def level(self) -> float | None:
        return self.history[-1].level if self.found else None

    @property
    def points(self) -> int:
        return self.history[-1].points

    @property
    def closest(self) -> Theorem1Result:
        """The check that succeeded, or else the best one on the whole set."""
        return self.history[-1] if self.found else min(self.history, key=lambda check: (check.level, check.margin))

    @property
    def spacing(self) -> float:
        return self.closest.spacing

    def __str__(self) -> str:
        check = self.closest
        if self.found:
            return f"c = {check.level:g} and bound {check.attack_bound}: {check}"
        gap = check.l_H * check.spacing
        cause = "so more points cannot help" if check.margin > gap else "and more points may help"
        return (
            f"nothing found with up to {self.points} points. At c = 0 with no attack the condition fails by "
            f"{check.margin:.4g} at {describe(self.condition.plant.states, check.worst)}; "
            f"l_H d_a is {gap:.3g} of that, {cause}"
        )

    __repr__ = __str__

    def paper_shield(self) -> PaperShield:
        """The paper's monitor and barrier constraint for this bound and set."""
        if self.level is None:
            raise SynthesisError(f"Algorithm 1 has no result to shield with: {self}")
        if self.condition.black is not None:
            raise InputError("the paper's QP needs a control-affine plant in symbolic form, not a black box")
        region = sublevel_set(self.condition.region, self.level)
        return PaperShield(self.condition.plant, self.attack_bound, region=region)


def shrinking_bounds(plant: Plant, eps1: float | None) -> Array:
    """U_v, U_v ⊖ eps1, ... down to no attack at all, as rows. The default takes 200 steps."""
    full = plant.bound(None)
    step = full / 200 if eps1 is None else np.full(len(full), positive(eps1, "eps1"))
    count = int(np.ceil((full / step).max(initial=0) - 1e-9))
    if count > _MAX_STEPS:
        raise InputError(f"eps1: {count} steps are more than the limit of {_MAX_STEPS}")
    return np.r_[np.maximum(full - np.arange(count)[:, None] * step, 0), [0 * full]]


def schedule(
    condition: Condition, eps2: float | None, n_c0: int | None, n_max: int | None
) -> Iterator[tuple[int, float]]:
    """(N_p, c) in the paper's order. The doubling ends early if a mesh would not fit in memory."""
    c_max = float(condition.region.depths[0])
    step = c_max / 10 if eps2 is None else positive(eps2, "eps2")
    points = condition.default_points() if n_c0 is None else whole(n_c0, "n_c0")
    n_max = 4 * points if n_max is None else whole(n_max, "n_max", points + 1)
    if c_max / step > _MAX_STEPS:
        raise InputError(f"eps2: more steps than the limit of {_MAX_STEPS}")
    check_size(condition.plant.n, points)
    while points < n_max:
        yield from ((points, float(level)) for level in np.arange(0, c_max * (1 - 1e-9), step))
        points *= 2
        try:
            check_size(condition.plant.n, points)
        except MeshTooLarge:
            return


def until_success(checks: list[Theorem1Result]) -> list[Theorem1Result]:
    return checks[: next((i + 1 for i, check in enumerate(checks) if check.holds), None)]


def algorithm1(
    plant: Plant | BlackBox | str,
    eps1: float | None = None,
    eps2: float | None = None,
    n_c0: int | None = None,
    n_max: int | None = None,
    barrier: str | None = None,
) -> Algorithm1Result:
    """The paper's ε1 (step of the bound), ε2 (step of c), N_c0 and N_max (first and limiting point counts).

    It stops at the first success, so the bound depends on N_c0: a finer first mesh gives a larger one.
    """
    condition, history = Condition(plant, barrier), []
    bounds = shrinking_bounds(condition.plant, eps1)
    for points, level in schedule(condition, eps2, n_c0, n_max):
        history += until_success(condition.check(condition.mesh(level, points), level, bounds))
        if history[-1].holds:
            break
    return Algorithm1Result(history, condition)
