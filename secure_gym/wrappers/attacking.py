"""What the two attacking wrappers share."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._support import Array
from ..errors import InputError
from ..model.readers.builders import select
from ..simulation import Attack, Simulator
from .foreign import ForeignAttack
from .stage import Stage


class AttackStage(Stage):
    """A stage that attacks. It keeps the wrapped environment's last observation, for a policy to act on."""

    _shown: Any = None

    def _install(self, attack: Attack, vulnerable: Sequence[int | str] | None) -> int:
        """Make this the stage's attack, and return the size of an attacking agent's action."""
        if isinstance(self._path, Simulator):
            plant = self._path.plant
            if vulnerable is not None and sorted(select(vulnerable, list(plant.inputs))) != plant.vulnerable.tolist():
                raise InputError(
                    f"vulnerable: those of {plant.name} are {plant.vulnerable.tolist()}, and a shield relies on "
                    "that; change them with gym.make(..., vulnerable=...)"
                )
            self._attack = attack
        else:
            self._attack = ForeignAttack(attack, vulnerable)
        return int(self._full_route().script.width)

    @property
    def _clock(self) -> int:
        """Steps since the reset."""
        return self._path.lanes.clock.item() if isinstance(self._path, Simulator) else self._path.clock

    def _set_agent_action(self, action: Array) -> None:
        if isinstance(self._path, Simulator):
            self._path.lanes.agent[0, : len(action)] = action
        else:
            self._path.agent_action = np.array([action], float)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        """Begin an episode, as the wrapped environment does."""
        self._shown, info = super().reset(seed=seed, options=options)
        return self._shown, info
