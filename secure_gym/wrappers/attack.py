"""The adversarial-actuator wrapper."""

from typing import Any

import gymnasium as gym

from .._support import Array
from ..simulation.attacks import make_attack
from .stage import Stage


class ActuatorAttack(Stage, gym.utils.RecordConstructorArgs):
    """Overwrites the vulnerable inputs. `attack` and the `options` are those of `Attack`."""

    def __init__(self, env: gym.Env[Array, Array], attack: Any = "greedy", **options: Any) -> None:
        gym.utils.RecordConstructorArgs.__init__(self, attack=attack, _disable_deepcopy=True, **options)
        Stage.__init__(self, env, "attack")
        self._attack = self.attack = make_attack(attack, **options)
        self._connected(lambda: None)  # an attack that does not fit the plant fails now
