"""Hostile but lawful ways to use a certificate and its shield. To add one, write a function under `@use`."""

import copy
import pickle
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

import secure_gym
from secure_gym import Certificate, SecureGymError

from .shields import OnePerRow
from .trial import Call, Trial

F = TypeVar("F", bound=Callable[..., Any])
Uses = dict[str, tuple[Callable[..., Any], float]]

ON_CERTIFICATES: Uses = {}  # return the certificate from which the shields are built
BETWEEN_STEPS: Uses = {}  # act on the trial
ON_CALLS: Uses = {}  # change the arguments of `filter`

_NOT_FINITE = [np.nan, np.inf, -np.inf]
_NOW_AND_THEN = 0.12  # of the steps


def use(stage: Uses, probability: float) -> Callable[[F], F]:
    def register(function: F) -> F:
        stage[function.__name__] = function, probability
        return function

    return register


@use(ON_CERTIFICATES, 0.2)
def saved_certificate(certificate: Certificate) -> Certificate:
    with tempfile.TemporaryDirectory() as folder:
        return secure_gym.load_certificate(certificate.save(Path(folder) / "certificate.json"))


@use(ON_CERTIFICATES, 0.2)
def copied_certificate(certificate: Certificate) -> Certificate:
    return pickle.loads(pickle.dumps(copy.deepcopy(copy.copy(certificate))))


@use(BETWEEN_STEPS, 0.4)
def reset_some(trial: Trial) -> None:
    if trial.dice.chance(_NOW_AND_THEN):
        mask = trial.dice.random(trial.rows) < 0.3
        trial.restart(trial.dice.pick([mask, np.flatnonzero(mask), slice(1, None, 3)]))


@use(BETWEEN_STEPS, 0.2)
def reset_all(trial: Trial) -> None:
    if trial.dice.chance(_NOW_AND_THEN):
        trial.restart()


@use(BETWEEN_STEPS, 0.3)
def copied_shield(trial: Trial) -> None:
    """The episodes go on with a copy. Unless that is shallow, resetting the original must not reach it."""
    if trial.dice.chance(_NOW_AND_THEN):
        original = trial.shield
        duplicate = trial.dice.pick([copy.copy, copy.deepcopy, lambda shield: pickle.loads(pickle.dumps(shield))])
        with trial.findings.no_error(f"copying the {trial.label} shield"):
            trial.shield = duplicate(original)
            if duplicate is not copy.copy:
                trial.reset(original)


@use(BETWEEN_STEPS, 0.4)
def refused_call(trial: Trial) -> None:
    """A call that raises must change nothing, and must raise one of the product's own errors."""
    if isinstance(trial.shield, OnePerRow) or not trial.dice.chance(_NOW_AND_THEN):
        return
    shield = trial.shield
    readings = trial.model.read(np.tile(trial.model.centre, (trial.rows, 1)))
    commands = np.tile(trial.model.input_high, (trial.rows, 1))
    calls = {
        "one row": lambda: shield.filter(readings[0], commands[0]),
        "fewer rows": lambda: shield.filter(readings[1:], commands[1:]),
        "unequal rows": lambda: shield.filter(readings, commands[1:]),
        "too few inputs": lambda: shield.filter(readings, commands[:, 1:]),
        "text for a reading": lambda: shield.filter("north", commands),
        "a short intended command": lambda: shield.filter(readings, commands, commands[1:]),
        "a reset of a row that does not exist": lambda: shield.reset(np.array([0, trial.rows])),
    }
    name = trial.dice.pick(list(calls))
    with trial.findings.no_error(f"giving the {trial.label} shield {name}"):
        try:
            calls[name]()
        except SecureGymError:
            return
    trial.restart()  # it was not refused, so the shield may have taken it for other episodes


@use(ON_CALLS, 0.6)
def bad_commands(trial: Trial, call: Call) -> None:
    """A third of the episodes never get one, a third at times, and a third mostly. No assumption is broken."""
    rates = np.resize([0, 0.2, 0.8], (trial.rows, 1))
    spoiled = trial.dice.random(call.commands.shape) < rates
    call.commands[spoiled] = trial.dice.choice([*_NOT_FINITE, np.nan, 1e300, -1e300], spoiled.sum())


@use(ON_CALLS, 0.5)
def wrapped_readings(trial: Trial, call: Call) -> None:
    call.readings = trial.model.wrap(call.readings, trial.model.reads_angle)


@use(ON_CALLS, 0.4)
def turned_readings(trial: Trial, call: Call) -> None:
    """Whole turns are added to the angles, which changes nothing that they mean."""
    call.readings += 2 * np.pi * trial.model.reads_angle * trial.dice.integers(-2, 3, call.readings.shape)


@use(ON_CALLS, 0.3)
def bad_readings(trial: Trial, call: Call) -> None:
    """In every other episode, a reading is at times not finite."""
    spoiled = trial.dice.random(call.readings.shape) < np.resize([0, 0.15], (trial.rows, 1))
    call.readings[spoiled] = trial.dice.choice(_NOT_FINITE, spoiled.sum())
    trial.intact &= ~spoiled.any(axis=1)
