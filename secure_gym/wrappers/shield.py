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
from .foreign_shield import ForeignOutputs, ForeignShield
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
        state: For an environment that is not ours: a function of `env` that returns the plant's n states. If
            the plant has a `delay`, they must be that many steps late.
        input_map: For such an environment: how the plant's inputs make its action. A matrix gives
            action = input_map @ inputs, and "scaled" lets each entry's range span one input's limits. By default
            they are the same numbers; or, if the action has one entry per secure input, each vulnerable input is
            added to the secure one that enters the model just as it does.
        outputs: For such an environment and a plant with outputs, in place of `state`: a function from the
            observation to the outputs. The observer's alarm then stands in for the check against the model.
        estimate: With `outputs`: the first state of every episode, to within the plant's `start_error`; or a function
            from the first observation to it.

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
        outputs: Callable[[Any], ArrayLike] | None = None,
        estimate: Callable[[Any], ArrayLike] | ArrayLike | None = None,
    ) -> None:
        given = {"state": state, "input_map": input_map, "outputs": outputs, "estimate": estimate}
        foreign = {key: value for key, value in given.items() if value is not None}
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
            self._connect_attacker()
            return

        if isinstance(proof, str | os.PathLike):
            proof = load_certificate(proof)
        source = shield if isinstance(shield, Certificate | Shield) else proof
        if source is None or not (callable(state) or callable(outputs)):
            raise InputError(
                f"SafetyShield wraps a secure-gym environment, or any other if it is given a model: for {base}, give "
                "certificate=, and state= as a function from the environment to the plant's states, or for a plant "
                "with outputs, outputs= as a function from the observation to those"
            )
        assert isinstance(self._path, ForeignPath)
        guard = make_shield(shield, source.plant, proof)
        self.shield = guard and own_copy(guard, 1)
        self.certificate = guard.certificate if guard else proof
        # The state is read beneath the stages, so that the order of the wrappers does not matter.
        terms = self.shield, source.plant, self._path.env
        if outputs is None and estimate is None:
            self._shield = ForeignShield(*terms, state, input_map)
        elif state is not None or not callable(outputs) or estimate is None or not source.plant.outputs:
            raise InputError("outputs, estimate: give both, in place of state, and only for a plant with outputs")
        else:
            self._shield = ForeignOutputs(*terms, outputs, estimate, input_map)
        self._full_route()
        self._connect_attacker()

    def _connect_attacker(self) -> None:
        """An attacker's view inside this wrapper has the monitor's range from now on."""
        if self.env.has_wrapper_attr("attack_settings"):
            self._record_attack()
