"""How a plant can come to rest: the role of each state, and the point and inputs at which it does."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ...._support import Array
from ....algebra.expr import Expr
from ....algebra.tape import Jacobian, Tape
from ....model.geometry import even_points
from ....model.plant import Plant
from ..check.backups import middle_inputs
from ..check.coordinates import Role, passive_states

_NEWTON_STEPS = 8
_SECANT = 1e-4  # of a variable's scale
_PROBES = 32
_MOST_SPEEDS = 3  # that are tried together
_UNCONTROLLED = 1e-9  # relative: a smaller singular value shows a mode that the inputs do not reach


class Equilibrium(NamedTuple):
    """`brakes` marks the secure inputs that act on the speeds alone. `point` is the states and then all inputs."""

    roles: Array
    brakes: Array
    point: Array


class Slopes:
    """A Jacobian at one point. Where its formula fails, as that of a length does at 0, a secant stands in."""

    def __init__(self, roots: Sequence[Expr], scale: Array) -> None:
        self._exact = Jacobian(roots, len(scale))
        self._values = Tape(roots, len(scale))
        self._steps = _SECANT * np.where(scale > 0, scale, 1.0)

    def __call__(self, point: Array) -> Array:
        exact = self._exact(point)
        ahead, behind = self._values(point + np.multiply.outer([1, -1], np.diag(self._steps)))
        return np.where(np.isfinite(exact), exact, (ahead - behind).T / (2 * self._steps))


def equilibria(plant: Plant, bound: Array) -> Iterator[Equilibrium]:
    """Ways to rest that feedback can keep up: first with every state held, and then with more and more speeds at 0."""
    field = plant.uncertain.in_mid_range(plant.uncertain.field)
    rates = Tape(field, plant.n + plant.m)
    slopes = Slopes(field, np.r_[plant.scale, plant.reach])
    any_rates = Tape(plant.uncertain.field, plant.uncertain.count)
    low, high = np.c_[plant.box, plant.input_box(bound), plant.uncertain.box]
    probes = low + (high - low) * even_points(len(low), _PROBES)
    can_be_zero = [i for i in np.r_[: plant.n, plant.n + plant.secure] if low[i] <= 0 <= high[i]]
    seen = set()
    for count in range(_MOST_SPEEDS + 1):
        for zeroed in itertools.combinations(can_be_zero, count):
            found = _roles(plant, any_rates, probes, list(zeroed))
            if found is None or (key := found[0].tobytes() + found[1].tobytes()) in seen:
                continue
            seen.add(key)
            roles, brakes = found
            point = _solve(plant, rates, slopes, roles, brakes, np.r_[plant.equilibrium, middle_inputs(plant, bound)])
            if np.isfinite(point).all() and _can_be_held(plant, slopes(point), roles):
                yield Equilibrium(roles, brakes, point)


def _roles(plant: Plant, rates: Tape, probes: Array, zeroed: list[int]) -> tuple[Array, Array] | None:
    """If these states and inputs are brought to 0, with those that drive them. None if they cannot stay there."""
    n = plant.n
    uses = np.array([[bool(rate.uses >> i & 1) for i in range(n + plant.m)] for rate in plant.uncertain.field])
    zero = np.isin(np.arange(plant.uncertain.count), zeroed)
    zero[n + plant.secure] |= uses[zero[:n]][:, n + plant.secure].any(axis=0)
    with np.errstate(all="ignore"):
        still: Array = ~(np.any(rates(np.where(zero, 0.0, probes)), axis=0) | (plant.disturbance_box > 0))
    speeds = zero[:n]
    if (speeds & ~still).any() or (zeroed and not (still & ~speeds & ~passive_states(plant)).any()):
        return None
    steered = uses[:, n + plant.secure[~zero[n + plant.secure]]].any(axis=1) | uses.diagonal()
    for _ in range(n):
        steered |= uses[:, :n] @ steered
    roles = np.where(uses[:, :n].any(axis=0), Role.AT_SET_POINT, Role.ANYWHERE)
    roles[~steered] = Role.WANDERS
    roles[still] = Role.COASTS
    roles[speeds] = Role.SPEED
    return roles, zero[n + plant.secure]


def _solve(plant: Plant, rates: Tape, slopes: Slopes, roles: Array, brakes: Array, point: Array) -> Array:
    """The nearest point at which the held states rest."""
    n = plant.n
    point[np.r_[np.flatnonzero(roles == Role.SPEED), n + plant.secure[brakes]]] = 0.0
    free = np.r_[np.flatnonzero(roles == Role.AT_SET_POINT), n + plant.secure[~brakes]]
    rows = np.flatnonzero(roles < Role.SPEED)
    scale = np.r_[plant.scale, plant.reach]
    for _ in range(_NEWTON_STEPS if len(free) and len(rows) else 0):
        matrix = slopes(point)[np.ix_(rows, free)] * scale[free] / scale[rows, None]
        residual = rates(point)[rows] / scale[rows]
        if not np.isfinite(matrix.sum() + residual.sum()):
            return point * np.nan
        point[free] -= np.linalg.lstsq(matrix, residual, rcond=None)[0] * scale[free]
    return point


def _can_be_held(plant: Plant, slopes: Array, roles: Array) -> bool:
    """Hautus's test that the held states can be stabilised."""
    held = np.flatnonzero(roles < Role.COASTS)
    columns = np.r_[held, plant.n + plant.secure]
    scale = np.r_[plant.scale, plant.reach]
    both = plant.dt * slopes[np.ix_(held, columns)] * scale[columns] / scale[held, None]
    if not np.isfinite(both).all():
        return False
    size = np.abs(both).max(initial=0)
    for pole in np.linalg.eigvals(both[:, : len(held)]):
        decay = 1 - abs(1 + pole) if plant.discrete else -pole.real
        shifted = both - pole * np.eye(*both.shape)
        if decay <= _UNCONTROLLED * size and np.linalg.svd(shifted, compute_uv=False)[-1] <= _UNCONTROLLED * size:
            return False
    return True
