"""The adversarial-actuator wrapper."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import gymnasium as gym

from .._support import Array
from ..envs.specs import copyable
from ..model.observations import action_space
from ..simulation.attacks import Attack, AttackLike, make_attack
from .attacking import AttackStage
from .seat import Seat


class ActuatorAttack(AttackStage, gym.utils.RecordConstructorArgs):
    """Overwrites the vulnerable inputs of any environment with a Box action space.

    On an environment that is not ours, `bound` is in its action units, about the middle of their range. Times are
    in seconds if it has a `dt`, and else in steps. `info["input"]` is the action that was applied. "greedy" and
    "stealthy" need a model, which a `SafetyShield` inside this wrapper supplies.

    Args:
        env: The environment.
        attack: An `Attack`, or its kind. A policy sees what it saw in training, and a function what `env` shows.
        vulnerable: For an environment that is not ours, the indices of the attacked entries of its action. It may be
            left out if there is only one. With a `SafetyShield`, the default is its plant's vulnerable inputs.
        **options: The other arguments of `Attack`.

    Raises:
        InputError: If the attack does not fit the environment, or that has an attack already.
    """

    def __init__(
        self,
        env: gym.Env[Any, Array],
        attack: AttackLike | None = "greedy",
        *,
        vulnerable: Sequence[int | str] | None = None,
        **options: Any,
    ) -> None:
        recorded = {"attack": attack} | ({} if vulnerable is None else {"vulnerable": vulnerable}) | options
        gym.utils.RecordConstructorArgs.__init__(self, _disable_deepcopy=True, **copyable(recorded))
        AttackStage.__init__(self, env, "attack")
        self.attack = make_attack(attack, **options) or Attack()
        self._seat = None
        if (policy := self.attack.policy) is None:
            self._install(self.attack, vulnerable)
        else:  # asked here, where the wrapped environment's observation is known
            bound = policy.attack_settings.get("bound") if self.attack.bound is None else self.attack.bound
            width = self._install(replace(self.attack, kind=None, bound=bound), vulnerable)
            self._seat = Seat(policy, env, "attack", action_space(width))

    def step(self, action: Array) -> Any:
        """Step the wrapped environment under attack.

        Args:
            action: The controller's action.

        Returns:
            What the wrapped environment returns.
        """
        if self._seat is not None and self._shown is not None and self._clock % self.attack.hold == 0:
            self._set_agent_action(self._seat.act(self._shown, self._clock == 0))
        result = super().step(action)
        self._shown = result[0]
        return result
