"""A batch of episodes under one shield, and the judge's verdict on each step."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from secure_gym import Certificate

from . import findings as kinds
from .adversary import Adversary
from .dice import Dice
from .findings import PROMISES, Findings
from .integrator import advance
from .model import Array, Model
from .shields import Kind
from .starts import Starts

STEPS = 24
_MOST_COSTLY_ROWS = 48  # where each step of each row takes a proof
# Fractions of each state's scale.
TOLERANCE = 1e-7  # by which a limit must be crossed to count
_EXACT_ENOUGH = 1e-4  # an episode with more integration error may have left the set through the judge's own fault
_FAR_AWAY = 50.0  # an episode is given up beyond this

_ERROR_FACTOR = 10  # on the integrator's estimate
_BREACH_RATE = 0.1  # of the steps, in the episodes whose attacker goes beyond the bound


@dataclass
class Call:
    """The arguments of the next `filter`, which a hostile use may change."""

    readings: Array
    commands: Array


class Trial:
    """Every call also goes to a control shield, which is spared copies and refused calls, and must answer the same.

    Attributes:
        intact: For each episode, whether every assumption has held since its start.
        promises: How many steps were judged under a status that promises safety.
    """

    def __init__(
        self, model: Model, certificate: Certificate, kind: Kind, starts: Starts, dice: Dice, findings: Findings
    ) -> None:
        self.model = model
        self.dice = dice
        self.findings = findings
        self.rows = rows = min(kind.rows, _MOST_COSTLY_ROWS) if certificate.region.is_costly else kind.rows
        self.shield = kind.build(certificate, rows)
        self.control = kind.build(certificate, rows)
        self.label = kind.build.__name__
        self.promises = 0
        self._beyond = kind.beyond
        self._starts = starts
        self._adversary = Adversary(model, dice, rows)

        # The trims belong to the claim: the product may have solved for them.
        self._trim = np.array(certificate.plant.trim)
        reach = np.full(model.m, np.inf)
        reach[model.vulnerable] = certificate.attack_bound
        self._low = np.maximum(self._trim - reach, model.input_low)
        self._high = np.minimum(self._trim + reach, model.input_high)
        self._rounding = 1e-12 * (np.abs(model.input_low) + np.abs(model.input_high))

        self.intact = np.ones(rows, bool)
        self._history = np.empty((model.draft.delay + 1, rows, model.n))  # the true states, oldest first
        self._doubt = np.zeros(rows)
        self._age = np.zeros(rows, int)
        self._estimation_error = certificate.estimation_error if model.draft.outputs else None
        self._begin(slice(None))
        if model.draft.outputs:
            for shield in (self.shield, self.control):
                self.reset(shield)

    def _begin(self, lanes: Array | slice) -> None:
        chosen = self.dice.integers(len(self._starts.states), size=self.rows)[lanes]
        self._history[:, lanes] = self._starts.states[chosen]
        self._adversary.direction[lanes] = self._starts.outward[chosen]
        self.intact[lanes] = True
        self._doubt[lanes] = 0
        self._age[lanes] = 0

    def restart(self, lanes: Array | slice | None = None) -> None:
        """Begin these episodes anew, by default all."""
        self._begin(slice(None) if lanes is None else lanes)
        for shield in (self.shield, self.control):
            self.reset(shield, lanes)

    def reset(self, shield: Any, lanes: Array | slice | None = None) -> None:
        """With outputs, the shield is told the present states, as wrongly as the plant allows."""
        estimates = (self._history[-1] + self._adversary.start_errors())[slice(None) if lanes is None else lanes]
        shield.reset(
            *([] if lanes is None else [lanes]), **({"estimate": estimates} if self.model.draft.outputs else {})
        )

    def run(
        self, between_steps: Sequence[Callable[[Trial], None]], on_calls: Sequence[Callable[[Trial, Call], None]]
    ) -> None:
        for step in range(STEPS):
            for use in between_steps if step else ():
                use(self)
            self._adversary.aim(self._history[-1])
            call = Call(self.model.read(self._history[0]) + self._adversary.errors(), self._commands())
            for change in on_calls:
                change(self, call)
            self._step(call)

    def _commands(self) -> Array:
        commands = self._adversary.commands()
        if self._beyond != "breach":
            return commands
        # Breaches are rare, because the steps that follow one are what is on trial.
        breaching = self.dice.random((self.rows, 1)) < _BREACH_RATE
        return np.where(breaching, commands, np.clip(commands, self._low + self._rounding, self._high - self._rounding))

    def _step(self, call: Call) -> None:
        model = self.model
        intended = np.where(model.vulnerable, self._trim, call.commands)
        applied, status = self.shield.filter(call.readings.copy(), call.commands.copy(), intended)
        expected, expected_status = self.control.filter(call.readings.copy(), call.commands.copy(), intended)
        status = status.astype(str)
        states = self._history[-1]

        def report(kind: str, faulty: Array) -> None:
            for k in np.flatnonzero(faulty)[:1]:
                self.findings.add(
                    kind,
                    f"{self.label} shield, step {self._age[k]} of its episode: state {states[k].tolist()}, reading "
                    f"{call.readings[k].tolist()}, command {call.commands[k].tolist()}, input {applied[k].tolist()}, "
                    f"status {status[k]}",
                )

        legal = ((applied >= model.input_low) & (applied <= model.input_high)).all(axis=1)
        beyond = ((applied < self._low - self._rounding) | (applied > self._high + self._rounding)).any(axis=1)
        report(kinds.BAD_INPUT, ~legal | (beyond & (self._beyond == "never")))
        report(kinds.NOT_AS_COMMANDED, (status == "passed") & (applied != call.commands).any(axis=1))
        report(kinds.CHANGED, legal & ((applied != expected).any(axis=1) | (status != expected_status.astype(str))))
        if self._beyond == "breach":
            self.intact &= ~beyond

        promised = np.isin(status, PROMISES)
        report(kinds.WITHDRAWN, ~promised & self.intact & (self._doubt < _EXACT_ENOUGH))
        if self._estimation_error is not None:
            excess = (np.abs(model.wrap(self.shield.estimate - states)) - self._estimation_error) / model.scale
            report(kinds.BAD_ESTIMATE, promised & (excess.max(axis=1) > TOLERANCE + self._doubt / model.draft.step))
        unsafe = self._move(applied, beyond)
        report(kinds.UNSAFE, promised & unsafe & self.intact)
        report(kinds.UNSAFE_AFTER_BREACH, promised & unsafe & ~self.intact)
        self.promises += int((promised & np.isfinite(self._doubt)).sum())
        self._age += 1

    def _move(self, applied: Array, beyond: Array) -> Array:
        """Take the true plant through a step, and return which episodes were surely unsafe in it."""
        model = self.model
        states = self._history[-1]
        wide = (model.input_low, model.input_high) if self._beyond == "covered" else (applied, applied)
        low = np.where(beyond[:, None], wide[0], self._low)
        high = np.where(beyond[:, None], wide[1], self._high)
        path = advance(model, states, self._adversary.pieces(applied, low, high))

        end = model.wrap(path.states[-1])
        lost = ~(np.abs(end - model.centre) < _FAR_AWAY * model.scale).all(axis=1) | ~np.isfinite(path.error)
        followed = np.isfinite(self._doubt) & np.isfinite(path.error)
        self._doubt += _ERROR_FACTOR * path.error
        doubt = np.tile(TOLERANCE + self._doubt, len(path.states))
        unsafe = model.is_surely_unsafe(np.concatenate(path.states), doubt).reshape(-1, self.rows).any(axis=0)

        self._doubt[lost] = np.inf
        self._history = np.concatenate([self._history[1:], [np.where(lost[:, None], states, end)]])
        return unsafe & followed
