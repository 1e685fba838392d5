"""The shield wrapper."""

import os
from collections.abc import Callable
from typing import Any

import gymnasium as gym
from numpy.typing import ArrayLike

from .._support import Array
from ..certificate import Certificate
from ..envs import PlantEnv
from ..envs.setup import CertificateLike, needs_certificate
from ..envs.specs import read_certificate
from ..errors import InputError
from ..shields import Shield, make_shield
from ..shields.custom import own_copy
from ..synthesis.store import load_certificate
from .foreign import ForeignPath
from .foreign_shield import ForeignShield
from .stage import Stage


class SafetyShield(Stage, gym.utils.RecordConstructorArgs):
    """Clamps the vulnerable inputs and filters the secure ones.

    On an environment that is not ours, the certificate's plant is taken as its model. The wrapper checks each step
    against that model, and warns once if they differ by more than the disturbance and the sensor's error explain,
    since the proof is then void. It cannot choose where that environment starts.

    Args:
        env: One of our environments, or any with a Box action space.
        shield: As for `make_shield`.
        certificate: A certificate or its path. On our environments also "largest", and by default their own.
        state: For an environment that is not ours: a function of `env` that returns the plant's n states.
        input_map: For such an environment: how the plant's inputs make its action. A matrix gives
            action = input_map @ inputs, and "scaled" lets each entry's range span one input's limits. By default
            they are the same numbers; or, if the action has one entry per secure input, each vulnerable input is
            added to the secure one that enters the model just as it does.

    Raises:
        InputError: If the shield does not fit the environment, or that has a shield already.
    """

    def __init__(
        self,
        env: gym.Env[Any, Array],
        shield: object = "certified",
        certificate: CertificateLike | None = None,
        *,
        state: Callable[[gym.Env[Any, Any]], ArrayLike] | None = None,
        input_map: ArrayLike | str | None = None,
    ) -> None:
        foreign = {key: value for key, value in (("state", state), ("input_map", input_map)) if value is not None}
        gym.utils.RecordConstructorArgs.__init__(
            self, shield=shield, certificate=certificate, _disable_deepcopy=True, **foreign
        )
        Stage.__init__(self, env, "shield")
        shield = read_certificate(shield)
        proof = read_certificate(certificate)
        if isinstance(base := env.unwrapped, PlantEnv):
            if foreign:
                raise InputError(f"{', '.join(foreign)}: a secure-gym environment knows its own states and inputs")
            if proof is None:
                proof = base.certificate or (base.shipped if needs_certificate(shield) else None)
            guard = make_shield(shield, base.plant, proof)
            self._shield = self.shield = guard and own_copy(guard, 1)
            self.certificate = guard.certificate if guard else base.certificate
            return

        if isinstance(proof, str | os.PathLike):
            proof = load_certificate(proof)
        source = shield if isinstance(shield, Certificate | Shield) else proof
        if source is None or not callable(state):
            raise InputError(
                f"SafetyShield wraps a secure-gym environment, or any other if it is given a model: for {base}, give "
                "certificate=, and state= as a function from the environment to the plant's states"
            )
        assert isinstance(self._path, ForeignPath)
        guard = make_shield(shield, source.plant, proof)
        self.shield = guard and own_copy(guard, 1)
        self.certificate = guard.certificate if guard else proof
        # The state is read beneath the stages, so that the order of the wrappers does not matter.
        self._shield = ForeignShield(self.shield, source.plant, self._path.env, state, input_map)
        self._full_route()
