"""A tube's set as it is stored: the design of its tubes, and the backup controllers whose plans they follow."""

from __future__ import annotations

import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from ...._frozen import Immutable, frozen
from ...._support import Array
from ....errors import InputError
from ....model.plant import Plant
from ....model.sets import StateSet
from ....proofs.arrays import from_json
from ....proofs.claim import Shape, Table
from .backups import Controller, LinearBackup, UsersBackup
from .coordinates import Coordinates
from .design import Design
from .prover import Prover
from .region import TubeRegion

MOST_BACKUPS = 4
_MICROSECONDS = 4.0, 0.035  # for a step of a tube: in any case, and per square of the number of tracked states
BLENDS = (0.5, 0.2, 0.06)  # the shield tries the command, and then these shares of the way to it from the plan's input


@dataclass(eq=False)
class TubeShape(Immutable, Shape):
    """See `Shape`. With no `linear` controllers it is the set of a user's `backup`, whose inputs leave `room`.

    No table can hold a function, so `backup_id` is drawn anew for each, and keeps their digests apart.
    """

    design: Design
    linear: tuple[LinearBackup, ...]
    room: Array
    backup_id: str = ""
    backup: Callable[[Array], Array] | None = None

    def __post_init__(self) -> None:
        self.linear = tuple(LinearBackup(frozen(gain), frozen(lead), int(steps)) for gain, lead, steps in self.linear)
        self.room = frozen(self.room, np.float64)
        self._seal()

    def region(self, plant: Plant) -> TubeRegion:
        return TubeRegion(Prover(plant, self.design, self._controllers))

    def _controllers(self, coordinates: Coordinates) -> Sequence[Controller]:
        return self.linear or [UsersBackup(self.backup, coordinates, self.design.bound, self.room, self.design.horizon)]

    def with_backup(self, backup: Callable[[Array], Array] | None, is_its_own: bool = False) -> TubeShape:
        if self.linear:
            return cast(TubeShape, super().with_backup(backup))
        if backup is None:
            raise InputError("backup: this certificate needs your own backup controller, which a file cannot store")
        return replace(self, backup=backup, backup_id=self.backup_id if is_its_own else uuid.uuid4().hex)

    def level_change(self, region: StateSet, error: Array) -> float:
        return 0.0

    def family(self, region: StateSet) -> str:
        return "tubes"

    def notes(self, region: StateSet) -> dict[str, str]:
        typical = cast(TubeRegion, region).survey.typical_steps
        tracked = len(self.design.metric)
        microseconds = typical * (_MICROSECONDS[0] + _MICROSECONDS[1] * tracked**2)
        horizons = [backup.steps for backup in self.linear] or [self.design.horizon]
        most = sum(horizons) + len(BLENDS) * horizons[0]
        cost = (
            f"the shield proves a tube of typically {typical} steps, and computes at most {most} once it has a plan; "
            f"estimated at {microseconds / 1000:.1g} ms on a desktop core"
        )
        if not len(self.room):
            cost = (
                f"the shield proves one tube of typically {typical} steps when an episode begins, and none after that"
            )
        return {"step cost": cost} | ({} if self.linear else {"backup": "your own controller, which adds its own time"})

    def to_dict(self) -> dict[str, Any]:
        linear = [backup._asdict() for backup in self.linear]
        return {"tubes": self.design.to_dict() | {"backups": linear, "room": self.room, "backup_id": self.backup_id}}

    @classmethod
    def read(cls, table: Table, plant: Plant) -> TubeShape:
        stored = table["tubes"]
        design = Design.read(stored, plant)
        if len(stored["backups"]) > MOST_BACKUPS or not isinstance(stored["backup_id"], str):
            raise InputError(f"tubes: expected at most {MOST_BACKUPS} backup controllers, and text for backup_id")
        linear = [
            LinearBackup(
                from_json(own["gain"], "gain", design.gain.shape),
                from_json(own["lead"], "lead", design.metric.shape),
                int(from_json(own["steps"], "steps", (), np.uint16)),
            )
            for own in stored["backups"]
        ]
        return cls(design, tuple(linear), from_json(stored["room"], "room", design.inputs.shape), stored["backup_id"])
