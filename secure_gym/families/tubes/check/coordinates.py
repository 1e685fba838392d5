"""The states as a tube takes them: what each does at rest, which are tracked, and in what order and units."""

from collections.abc import Sequence
from enum import IntEnum

import numpy as np

from ...._support import Array
from ....algebra import expr as e
from ....algebra.expr import Expr
from ....model.plant import Plant
from ....proofs.claim import Unproved

_MOST_RATIO = 2.0**16  # between a unit and its state's scale. What counts as negligible is measured in units


class Role(IntEnum):
    """What a state does once the plant has come to rest. The first three are held there by the feedback."""

    AT_SET_POINT = 0
    ANYWHERE = 1  # the dynamics do not use it, so the plant can rest at any value: a position
    SPEED = 2  # it dies out geometrically
    COASTS = 3  # it moves only in proportion to the speeds, if at all
    WANDERS = 4  # it may take any value


def passive_states(plant: Plant) -> Array:
    """A mask of the states that neither feel nor affect any other, such as an obstacle's. They need no matrices."""
    used = 0
    for rate in plant.uncertain.field:
        used |= rate.uses
    steered = sum(1 << int(i) for i in np.r_[: plant.n, plant.n + plant.secure])
    return np.array([not (used >> i & 1 or rate.uses & steered) for i, rate in enumerate(plant.uncertain.field)])


class Coordinates:
    """Each state over a power of two: first the `held`, then the rest of the `tracked` (Lemma 33)."""

    def __init__(self, plant: Plant, roles: Array, unit: Array) -> None:
        passive = passive_states(plant)
        held = roles < Role.COASTS
        is_near_scale = (plant.scale / _MOST_RATIO <= unit) & (unit <= plant.scale * _MOST_RATIO)
        if not (is_near_scale & (np.frexp(unit)[0] == 0.5)).all():
            raise Unproved("a tube needs units that are powers of two, and about as large as the states")
        if (held & passive).any() or passive.all():
            raise Unproved("a tube needs states that act on each other, and can keep no others at rest")
        self.plant = plant
        self.order = np.argsort(np.where(held, 0, 1 + passive), kind="stable")
        self.held = int(held.sum())
        self.tracked = int((~passive).sum())
        self.unit = unit[self.order]
        self.roles = roles[self.order]
        self.is_angle = np.isin(self.order, plant.periodic)
        self.rates = self.renumbered([plant.uncertain.field[i] for i in self.order])

    def scaled(self, states: Array) -> Array:
        return np.ascontiguousarray(states[..., self.order] / self.unit)

    def physical(self, states: Array) -> Array:
        return (states * self.unit)[..., np.argsort(self.order)]

    def renumbered(self, roots: Sequence[Expr]) -> list[Expr]:
        """The plant's expressions in the variables of a `Model`, which keep the plant's units."""
        plant = self.plant
        variables = e.variables(plant.n + plant.m)
        old = np.r_[self.order, plant.n + plant.secure, plant.n + plant.vulnerable]
        return e.substitute(roots, {variables[i]: new for i, new in zip(old, variables)})
