"""The shield wrapper."""

from typing import Any

import gymnasium as gym

from .._support import Array
from ..shields import make_shield
from .stage import Stage


class SafetyShield(Stage, gym.utils.RecordConstructorArgs):
    """Clamps the vulnerable inputs and filters the secure ones. The arguments are those of `make_shield`."""

    def __init__(self, env: gym.Env[Array, Array], shield: Any = "certified", certificate: Any = None) -> None:
        gym.utils.RecordConstructorArgs.__init__(self, shield=shield, certificate=certificate, _disable_deepcopy=True)
        Stage.__init__(self, env, "shield")
        simulator = self._simulator
        guard = make_shield(shield, simulator.plant, simulator.certificate if certificate is None else certificate)
        self._shield = self.shield = guard and guard.for_lanes(1)
        self.certificate = guard.certificate if guard else simulator.certificate
