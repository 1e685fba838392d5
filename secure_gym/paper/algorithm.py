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
from .mesh import check_size, sublevel_set
from .theorem import Condition, Theorem1Result

_MAX_STEPS = 2000  # of the bound, or of c: every check is kept in the history
_BOUND_STEPS = 200  # by default, so that the bound is found to half a percent of the range
_LEVEL_STEPS = 10
_POINTS_GROWTH = 4  # by default N_max is this times N_c0, which allows one doubling
_STEP_ROUNDING = 1e-9  # a range that is a whole number of steps must not gain one by rounding


@dataclass(frozen=True)
class Algorithm1Result:
    """What Algorithm 1 tried and found. Printing it says why nothing was found.

    Attributes:
        history: Every check, in the order of the paper's loops.
        condition: The plant, the function B and the constants that were checked.
    """

    history: list[Theorem1Result] = field(repr=False)
    condition: Condition = field(repr=False)

    @property
    def found(self) -> bool:
        """The last check holds."""
        return self.history[-1].holds

    @property
    def proved(self) -> bool:
        """Found, with no estimated constant. The claim is for continuous time."""
        return self.history[-1].proved

    @property
    def attack_bound(self) -> Array | None:
        """The bound found for each vulnerable input, in its units, or None."""
        return self.history[-1].attack_bound if self.found else None

    @property
    def level(self) -> float | None:
        """The c of the set {B <= -c} that was found, or None."""
        return self.history[-1].level if self.found else None

    @property
    def points(self) -> int:
        """The size of the last mesh."""
        return self.history[-1].points

    @property
    def closest(self) -> Theorem1Result:
        """The check that succeeded, or else the best one on the whole set."""
        return self.history[-1] if self.found else min(self.history, key=lambda check: (check.level, check.margin))

    @property
    def spacing(self) -> float:
        """d_a in the `closest` check."""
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
        """The paper's monitor and barrier constraint for this bound and set.

        Raises:
            SynthesisError: Nothing was found.
            InputError: The plant is a black box.
        """
        if self.level is None:
            raise SynthesisError(f"Algorithm 1 has no result to shield with: {self}")
        if self.condition.black is not None:
            raise InputError("the paper's QP needs a control-affine plant in symbolic form, not a black box")
        region = sublevel_set(self.condition.region, self.level)
        return PaperShield(self.condition.plant, self.attack_bound, region=region)


def shrinking_bounds(plant: Plant, eps1: float | None) -> Array:
    """U_v, U_v ⊖ eps1, ... down to no attack at all, as rows."""
    full = plant.bound(None)
    step = full / _BOUND_STEPS if eps1 is None else np.full(len(full), positive(eps1, "eps1"))
    count = int(np.ceil((full / step).max(initial=0) - _STEP_ROUNDING))
    if count > _MAX_STEPS:
        raise InputError(f"eps1: {count} steps are more than the limit of {_MAX_STEPS}")
    return np.r_[np.maximum(full - np.arange(count)[:, None] * step, 0), [0 * full]]


def schedule(
    condition: Condition, eps2: float | None, n_c0: int | None, n_max: int | None
) -> Iterator[tuple[int, float]]:
    """(N_p, c) in the paper's order. The doubling ends early if a mesh would not fit in memory."""
    c_max = float(condition.region.depths[0])
    step = c_max / _LEVEL_STEPS if eps2 is None else positive(eps2, "eps2")
    points = condition.default_points() if n_c0 is None else whole(n_c0, "n_c0")
    n_max = _POINTS_GROWTH * points if n_max is None else whole(n_max, "n_max", points + 1)
    if c_max / step > _MAX_STEPS:
        raise InputError(f"eps2: more steps than the limit of {_MAX_STEPS}")
    check_size(condition.plant.n, points)
    while points < n_max:
        yield from ((points, float(level)) for level in np.arange(0, c_max * (1 - _STEP_ROUNDING), step))
        points *= 2
        try:
            check_size(condition.plant.n, points)
        except InputError:
            return


def until_success(checks: list[Theorem1Result]) -> list[Theorem1Result]:
    """The checks up to the first that holds."""
    for count, check in enumerate(checks, 1):
        if check.holds:
            return checks[:count]
    return checks


def algorithm1(
    plant: Plant | BlackBox | str,
    eps1: float | None = None,
    eps2: float | None = None,
    n_c0: int | None = None,
    n_max: int | None = None,
    barrier: str | None = None,
) -> Algorithm1Result:
    """Search for an attack bound and a set {B <= -c} for which Theorem 1 holds.

    It stops at the first success, so the bound depends on `n_c0`: a finer first mesh gives a larger one.

    Args:
        plant: A plant, a black box, or a name or path for `load_plant`.
        eps1: The step of the attack bound, in the inputs' units. By default 1/200 of each one's range.
        eps2: The step of c, in the units of B. By default c_M/10.
        n_c0: The number of mesh points to start with. By default as many as take a few seconds.
        n_max: The doubling stops before this many points. By default 4 * n_c0.
        barrier: The expression B. By default the safe set's single limit.

    Returns:
        The result, whether or not anything was found.

    Raises:
        InputError: As for `theorem1`, or a step is too small.
    """
    condition = Condition(plant, barrier)
    history = []
    bounds = shrinking_bounds(condition.plant, eps1)
    for points, level in schedule(condition, eps2, n_c0, n_max):
        history += until_success(condition.check(condition.mesh(level, points), level, bounds))
        if history[-1].holds:
            break
    return Algorithm1Result(history, condition)
