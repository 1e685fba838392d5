"""What a tube's certificate stores, and the `Problem` that its proofs read (Lemmas 33 to 35)."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np

from ...._frozen import Immutable, frozen
from ...._support import Array, whole
from ....errors import InputError
from ....model.plant import Plant
from ....proofs.arrays import from_json
from ....proofs.claim import Table, Unproved
from .coordinates import Coordinates, Role
from .limits import build_limits
from .model import adversary_box, build_model
from .plans import Problem
from .rest import RestingSets
from .sets import MOST_GENERATORS, MOST_TRACKED

LONGEST_HORIZON = 4000
MOST_RESTING_SETS = 8
_EVERY_ANGLE = 4.0  # radians either way, which is more than a turn


@dataclass(eq=False)
class Design(Immutable):
    """The first group is in the plant's order and units, and the second in `Coordinates`.

    Attributes:
        bound: The attack that its tubes allow for.
        within: A box that they stay in. It may be unbounded.
        roles: The `Role` of each state.
        unit: A power of two for each state.
        point: The states at rest.
        inputs: The secure inputs at rest.
        gain: Of the feedback that keeps the state near a tube's centre.
        generators: With `ellipsoids` and `reach`, the `RestingSets`.
        metric: It weighs the sums of ellipsoids along a tube.
        shared: The most terms whose remainders get generators of their own.
        directions: The most directions of a late reading's error that do.
        horizon: The most steps in a plan.
    """

    bound: Array
    within: Array
    roles: Array
    unit: Array
    point: Array
    inputs: Array

    gain: Array
    metric: Array
    generators: Array
    ellipsoids: Array
    reach: Array
    shared: int
    directions: int
    horizon: int

    def __post_init__(self) -> None:
        for name in (field.name for field in fields(self) if field.type == "Array"):
            setattr(self, name, frozen(getattr(self, name), np.int64 if name == "roles" else np.float64))
        self._seal()

    def to_dict(self) -> dict[str, Any]:
        table = {field.name: getattr(self, field.name) for field in fields(self)}
        bounded = np.isfinite(self.within)  # JSON has no infinity
        return table | {
            "within": np.where(bounded, self.within, 0.0),
            "bounded": bounded,
            "generators": self.generators.reshape(len(self.generators), -1),
        }

    @classmethod
    def read(cls, table: Table, plant: Plant) -> Self:
        n, m = plant.n, len(plant.secure)

        def array(key: str, *shape: int, dtype: type = np.float64) -> Array:
            return from_json(table[key], key, shape, dtype)

        roles = array("roles", n, dtype=np.int64)
        unit = array("unit", n)
        reach = array("reach", -1, n)
        shared = int(array("shared", dtype=np.uint8))
        directions = int(array("directions", dtype=np.uint8))
        horizon = whole(table["horizon"], "horizon")
        if not (
            np.isin(roles, list(Role)).all() and 0 < len(reach) <= MOST_RESTING_SETS and horizon <= LONGEST_HORIZON
        ):
            raise InputError(
                f"tubes: expected known roles, 1 to {MOST_RESTING_SETS} resting sets and up to {LONGEST_HORIZON} steps"
            )
        try:
            tracked = Coordinates(plant, roles, unit).tracked
        except Unproved as failure:
            raise InputError(str(failure)) from None
        generators = array("generators", len(reach), -1)
        if tracked > MOST_TRACKED or not 0 < generators.shape[1] <= tracked * MOST_GENERATORS:
            raise InputError(f"tubes: expected at most {MOST_TRACKED} coupled states and {MOST_GENERATORS} generators")
        return cls(
            bound=plant.bound(array("bound", len(plant.vulnerable))),
            within=np.where(array("bounded", 2, n, dtype=np.bool_), array("within", 2, n), [[-np.inf], [np.inf]]),
            roles=roles,
            unit=unit,
            point=array("point", n),
            inputs=array("inputs", m),
            gain=array("gain", m, tracked),
            metric=array("metric", tracked, tracked),
            generators=generators.reshape(len(reach), tracked, -1, block_width(plant, tracked, shared + directions)),
            ellipsoids=array("ellipsoids", len(reach), tracked, tracked),
            reach=reach,
            shared=shared,
            directions=directions,
            horizon=horizon,
        )

    def problem(self, plant: Plant) -> tuple[Coordinates, Problem]:
        coordinates = Coordinates(plant, self.roles, self.unit)
        limits = build_limits(coordinates, self.within)
        model = build_model(coordinates, self.bound, self.within, self.gain, self.metric, self.shared, self.directions)
        return coordinates, Problem(model, limits, self.resting_sets(coordinates), self.horizon)

    def resting_sets(self, coordinates: Coordinates) -> RestingSets:
        held = coordinates.held
        anywhere = coordinates.roles == Role.ANYWHERE
        fixed = np.flatnonzero(~anywhere[:held])
        metrics = np.zeros(self.ellipsoids.shape)
        leads = np.zeros(self.ellipsoids.shape)
        for ellipsoid, metric, lead in zip(self.ellipsoids, metrics, leads):
            metric[:held, :held] = np.linalg.pinv(ellipsoid[:held, :held])
            lead[:, fixed] = ellipsoid[:, fixed] @ np.linalg.pinv(ellipsoid[np.ix_(fixed, fixed)])
        # A state that wanders leaves the box at rest unbounded, and a limit with `or` may still hold on it (Lemma 41).
        any_value = np.where(coordinates.is_angle, _EVERY_ANGLE / coordinates.unit, np.inf)
        return RestingSets(
            held=held,
            point=coordinates.scaled(self.point),
            inputs=self.inputs.copy(),
            anywhere=anywhere,
            ranges=np.where(coordinates.is_angle, [[-np.inf], [np.inf]], resting_ranges(coordinates, self.within)),
            generators=self.generators.copy(),
            ellipsoids=self.ellipsoids.copy(),
            reach=np.where(coordinates.roles == Role.WANDERS, any_value, self.reach),
            metrics=metrics,
            leads=leads,
        )


def block_width(plant: Plant, tracked: int, further: int) -> int:
    """The generators of one step. The `further` ones are for shared terms and for a late reading."""
    return tracked + further + adversary_box(plant, plant.bound(0)).shape[1]


def resting_ranges(coordinates: Coordinates, within: Array) -> Array:
    """The values that the proof at rest allows each state that is not held: any angle, and else those `within`."""
    ranges = np.where(coordinates.is_angle, [[-_EVERY_ANGLE], [_EVERY_ANGLE]], within[:, coordinates.order])
    return np.ascontiguousarray(ranges)
