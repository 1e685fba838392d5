"""The start of a step, for a `Routine`: from the action to the command, the attack on it, and the disturbance."""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from .._compile.simd import Number, Row, Value, clip, larger, select, smaller
from .._support import Array
from ..algebra.tape import Tape
from ..algebra.unrolled import evaluate
from ..model.plant import Plant
from .randomness import ATTACK_SLOT, NOISE_SLOT, START_SLOT, uniform
from .walkers import WALKS, chase, stroll

ATTACKS = (
    "none",
    "high",
    "low",
    "square",
    "sine",
    "random",
    "greedy",
    "replay",
    "bias",
    "stealthy",
    "delay",
    "freeze",
)
NONE, HIGH, LOW, SQUARE, SINE, RANDOM, GREEDY, REPLAY, BIAS, STEALTHY, DELAY, FREEZE, AGENT = range(len(ATTACKS) + 1)
DISTURBANCES = ("none", "random", "worst", *WALKS)

_STEP_ROUNDING = 1e-9  # so that a time which is a whole number of steps counts as one after division by dt
_INSIDE_BALL = 1 - 1e-15  # so that rounding leaves a disturbance within its bound


class Channel(NamedTuple):
    """An attacked input, in physical units. The attack stays in [low, high]."""

    input: int
    trim: float
    low: float
    high: float
    offset: float


class Settings(NamedTuple):
    """An attack, with times in steps."""

    kind: int
    earliest: float
    latest: float
    period: float
    lag: int  # of a replay or a delay
    disturbs: bool
    channels: tuple[Channel, ...]


class Moment(NamedTuple):
    """Where an episode stands."""

    key: Value
    clock: Number
    age: Number  # steps since the attack began; negative before that

    @staticmethod
    def of(settings: Settings, key: Value, clock: Value) -> "Moment":
        onset: Number = settings.earliest
        if settings.latest > onset:
            onset += (settings.latest - onset) * uniform(key, 0, START_SLOT)
        return Moment(key, clock, clock - onset + _STEP_ROUNDING)


def nearest_surface(threat: Tape, inputs: Sequence[Number], slopes: int) -> list[Number]:
    """The slopes of the highest surface on a threat tape, which has a value and that many slopes for each."""
    outputs = evaluate(threat, inputs)
    nearest = outputs[: 1 + slopes]
    for first in range(1 + slopes, len(outputs), 1 + slopes):
        higher = outputs[first] > nearest[0]
        nearest = [select(higher, new, old) for new, old in zip(outputs[first:], nearest)]
    return nearest[1:]


def _within(value: Number, low: float, high: float) -> Number:
    """What is not finite stays so, for the shield to report."""
    return select(np.isfinite(value), clip(value, low, high), np.nan)


def _span(action: Number, low: float, high: float) -> Number:
    """[-1, 1] onto [low, high]."""
    return select(np.isfinite(action), clip(0.5 * (low + high) + 0.5 * (high - low) * action, low, high), np.nan)


def _recall(settings: Settings, now: Moment, history: Row, slot: int, command: Value) -> Number:
    """Note the controller's command, and return the earlier one that a replay, a delay or a freeze applies."""
    if settings.kind == FREEZE:
        history.put((0, slot), command, where=now.age < 1)
        return history[0, slot]
    lag = settings.lag
    history[np.fmod(now.clock, lag + 1), slot] = command
    back = lag if settings.kind == REPLAY else smaller(larger(now.age, 0.0), lag).truncated()
    return select(now.clock >= back, history[np.fmod(now.clock - back, lag + 1), slot], settings.channels[slot].trim)


def _scripted(settings: Settings, now: Moment, slot: int, command: Number, slope: Number) -> Number:
    """What a running attack writes to one input. `slope` is that input's effect on the nearest surface."""
    kind = settings.kind
    channel = settings.channels[slot]
    if kind in (HIGH, LOW):
        return channel.high if kind == HIGH else channel.low
    if kind == GREEDY:
        return select(slope < 0, channel.low, channel.high)
    if kind == SQUARE:
        phase = now.age / settings.period
        return select(phase - np.floor(phase) < 0.5, channel.high, channel.low)
    if kind == SINE:
        return _span(np.sin(2 * np.pi * (now.age / settings.period)), channel.low, channel.high)
    if kind == RANDOM:
        return channel.low + (channel.high - channel.low) * uniform(now.key, now.clock, ATTACK_SLOT + slot)
    if kind == BIAS:
        return command + channel.offset
    if kind == STEALTHY:
        return command + select(slope < 0, -channel.offset, channel.offset)
    return command


def _attacked(
    settings: Settings, now: Moment, commands: Sequence[Number], slopes: Sequence[Number], agent: Row, history: Row
) -> list[Number]:
    """The commands with the attack laid over them."""
    attacked = list(commands)
    for slot, channel in enumerate(settings.channels if settings.kind != NONE else ()):
        command = commands[channel.input]
        if settings.kind == AGENT:
            value = _span(agent[slot], channel.low, channel.high)
        elif settings.kind in (REPLAY, DELAY, FREEZE):
            value = _recall(settings, now, history, slot, command)
        else:
            value = _scripted(settings, now, slot, command, slopes[slot])
        attacked[channel.input] = select(now.age >= 0, _within(value, channel.low, channel.high), command)
    return attacked


def _disturbance(plant: Plant, point: Sequence[Number], stretch: bool = False) -> list[Number]:
    """Map a point of the cube into the disturbance's set, or with `stretch` any vector onto its surface."""
    bounds: Array = plant.uncertain.radius
    squares = sum(part * part for part in point)
    if isinstance(plant.disturbance, float):  # a ball
        largest = 1.0 if stretch else reduce(larger, map(abs, point), 0.0)
        factor = bounds[0] * _INSIDE_BALL * largest / np.sqrt(squares)
        parts = [part * factor for part in point]
    else:
        parts = [bound * (np.sign(part) if stretch else part) for bound, part in zip(bounds, point)]
    usable = (squares > 0) & (squares < np.inf)
    parts = [select(usable, part, 0.0) for part in parts]
    ranges = zip(plant.uncertain.middle, *plant.uncertain.disturbance_range)
    return [clip(middle + part, low, high) if middle else part for part, (middle, low, high) in zip(parts, ranges)]


def _largest_finite(numbers: Sequence[Number]) -> Number:
    return reduce(larger, (select(np.isfinite(number), abs(number), 0.0) for number in numbers), 0.0)


def issue(
    plant: Plant,
    settings: Settings,
    disturbance: str,
    threat: Tape | None,
    state: Row,
    action: Row,
    clock: Row,
    key: Row,
    agent: Row,
    history: Row,
    intended: Row,
    command: Row,
    noise: Row,
) -> Number:
    """Fill `intended` from the action, `command` with the attack laid over it, and `noise`.

    `threat` is from `threats.actuator_threat`, if the attack or the disturbance is aimed. Returns the largest finite
    magnitude among the agents' actions.
    """
    n = plant.n
    attacked = len(settings.channels)
    now = Moment.of(settings, key[()], clock[()])
    running = now.age >= 0

    actions = list(action)
    commands = [_span(*each) for each in zip(actions, plant.low, plant.high)]
    slopes = nearest_surface(threat, [*state, *commands], n + attacked) if threat else [0.0] * (n + attacked)
    intended.fill(commands)
    command.fill(_attacked(settings, now, commands, slopes[n:], agent, history))

    pushes = np.clip(0.0, *plant.uncertain.disturbance_range).tolist() if plant.uncertain.middle.any() else [0.0] * n
    if disturbance in ("random", *WALKS):
        point: dict[int, Number] = {j: 2 * uniform(now.key, now.clock, NOISE_SLOT + j) - 1 for j in range(n)}
        point |= stroll(plant, state, now.key, now.clock) if disturbance == "walk" else {}
        point |= chase(plant, state) if disturbance == "chase" else {}
        pushes = _disturbance(plant, list(point.values()))
    elif disturbance == "worst":
        pushes = _disturbance(plant, slopes[:n], stretch=True)
    if settings.disturbs:
        steered = _disturbance(plant, [clip(agent[attacked + j], -1.0, 1.0) for j in range(n)])
        pushes = [select(running, *pair) for pair in zip(steered, pushes)]
    noise.fill(pushes)

    if settings.kind == AGENT:
        actions += [select(running, agent[slot], 0.0) for slot in range(attacked)]
    return _largest_finite(actions)


def overwrite(settings: Settings, clock: Row, key: Row, slopes: Row, agent: Row, history: Row, command: Row) -> None:
    """Lay the attack over a `command` in physical units, for an environment that does its own simulation."""
    now = Moment.of(settings, key[()], clock[()])
    command.fill(_attacked(settings, now, list(command), list(slopes), agent, history))
