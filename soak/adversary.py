"""Controller, attacker, disturbance and sensor, all working against the shield within what the certificate allows."""

import numpy as np

from .dice import Dice
from .integrator import Piece
from .model import Array, Model

_PIECES = 3  # parts of a step, between which the attack and the disturbance may switch
_WITHIN = 1 - 1e-6  # of each bound, so that rounding never breaks an assumption


class Adversary:
    """Each episode pushes along a direction of its own, which some keep for ever and some change at every step."""

    def __init__(self, model: Model, dice: Dice, rows: int) -> None:
        self._model = model
        self._dice = dice
        self.direction = dice.normal(size=(rows, model.n))
        self._fickleness = dice.choice([0, 0.1, 0.6], rows, p=[0.5, 0.3, 0.2])
        self._switches = dice.random((rows, 1)) < 0.3
        self._misleads = dice.random((rows, 1)) < 0.6
        self._error_signs = dice.signs((rows, model.n))
        self._tie_breaks = dice.signs((rows, model.m))
        self._sides = self._tie_breaks
        self._effort = dice.choice([0.3, 1, 3], (rows, 1))
        self._unknown = {name: dice.choice(ends, rows) for name, ends in model.draft.unknown.items()}

    def aim(self, states: Array) -> None:
        """Choose for each input the end of its range that moves the state along the direction."""
        model, dice = self._model, self._dice
        turning = dice.random(len(states)) < self._fickleness
        self.direction[turning] = dice.normal(size=(turning.sum(), model.n))
        self._error_signs[turning] = dice.signs((turning.sum(), model.n))
        lowest = np.tile(model.input_low, (len(states), 1))
        base = model.dynamics(states, lowest, self._unknown)
        gains = np.empty(lowest.shape)
        for j, raised in enumerate(np.eye(model.m, dtype=bool)):
            effect = model.dynamics(states, np.where(raised, model.input_high, lowest), self._unknown) - base
            gains[:, j] = (effect / model.scale * self.direction).sum(axis=1)
        self._sides = np.where(np.abs(gains) > 0, np.sign(gains), self._tie_breaks)

    def commands(self) -> Array:
        """Some are gentle, and some beyond the actuators' limits."""
        low, high = self._model.input_low, self._model.input_high
        effort = self._effort * self._dice.uniform(0.5, 1.5, self._sides.shape)
        return (low + high) / 2 + (high - low) / 2 * effort * self._sides

    def errors(self) -> Array:
        """Of the readings. Most make the state look further from where it is being pushed."""
        return _WITHIN * self._model.reading_error * self._signs()[:, self._model.read_of]

    def start_errors(self) -> Array:
        """Of the first estimates."""
        return _WITHIN * self._model.start_error * self._signs()

    def _signs(self) -> Array:
        return np.where(self._misleads, -np.sign(self.direction), self._error_signs)

    def pieces(self, applied: Array, attack_low: Array, attack_high: Array) -> list[Piece]:
        """What really acts during a step. The attack need not be the one that the shield was shown."""
        model = self._model
        pieces = []
        for _ in range(_PIECES):
            turned = np.where(self._switches, self._dice.signs((len(applied), 1)), 1.0)
            attack = (attack_low + attack_high) / 2 + _WITHIN * (attack_high - attack_low) / 2 * turned * self._sides
            disturbance = model.disturbance(turned * self.direction, _WITHIN)
            pieces.append(Piece(np.where(model.vulnerable, attack, applied), disturbance, self._unknown))
        return pieces
