"""A user's backup controller, as tubes call it."""

import pickle
from collections.abc import Callable

import numpy as np

from .._compile.simd import Routine
from .._support import Array, brief
from ..errors import InputError
from ..model.observations import action_space, observation_space, show
from ..model.plant import Plant
from ..policies.policy import Player, Policy, is_policy, load_policy

# A network's rounding depends on how many rows it is given, and a state must get the same plan alone or in a batch.
_ROWS = 32
_HAS_MEMORY = "backup: it must act on the present state alone, and this policy has memory"


class PolicyBackup:
    """A policy for the controller's environment, as a function from rows of states to rows of secure inputs."""

    def __init__(self, policy: Policy, plant: Plant) -> None:
        if policy.attack_settings:
            raise InputError("backup: this policy was trained as an attacker")
        self._width = plant.n + len(plant.periodic)
        if policy.has_memory:
            raise InputError(_HAS_MEMORY)
        if policy.training is not None:
            policy = pickle.loads(pickle.dumps(policy))  # a snapshot, since further training would change the set
        self._plant = plant
        self._show = Routine(show, plant)
        self._player = Player(policy, _ROWS, "backup", observation_space(self._width), action_space(plant.m))

    def __call__(self, states: Array) -> Array:
        plant = self._plant
        padded = np.resize(np.asarray(states, np.float64), (len(states) + -len(states) % _ROWS, plant.n))
        observations = np.empty((len(padded), self._width), np.float32)
        self._show(padded, observations)
        lanes = np.arange(_ROWS)
        batches = zip(observations.reshape(-1, _ROWS, self._width), padded.reshape(-1, _ROWS, plant.n))
        actions = [self._player(rows, lanes, lanes >= 0, true_states) for rows, true_states in batches]
        if self._player.has_memory:  # known only once `predict` has returned a state
            raise InputError(_HAS_MEMORY)
        shares = (np.clip(np.concatenate(actions)[: len(states)], -1, 1) + 1) / 2
        return (plant.low + shares * (plant.high - plant.low))[:, plant.secure]

    def __repr__(self) -> str:
        return repr(self._player.policy)


def as_backup(backup: object, plant: Plant) -> Callable[[Array], Array]:
    """A function from rows of states to rows of secure inputs."""
    if not len(plant.secure):
        raise InputError(f"backup: {plant.name} has no secure input for it to set")
    if not is_policy(backup):
        raise InputError(
            "backup: expected a function from rows of states to rows of secure inputs, a trained policy or its .zip "
            f"file, got {brief(backup)}"
        )
    policy = load_policy(backup)
    return PolicyBackup(policy, plant) if policy.function is None else policy.function  # type: ignore[return-value]
