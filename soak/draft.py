"""A plant under construction, in normalised units: each state and input is about ±1, and so is each rate."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np

from .dice import Dice
from .expressions import Expr, Number, Symbol, call

T = TypeVar("T")


class Unsuited(Exception):
    """A feature has nothing to act on in this plant, or a shield does not take this certificate."""


@dataclass
class Variable:
    """Its physical value is `centre + scale*z`."""

    name: str
    centre: float = 0.0
    scale: float = 1.0
    low: float = -1.0
    high: float = 1.0

    @property
    def z(self) -> Expr:
        """The normalised value, as features write it."""
        return Symbol(f"normalised {self.name}")

    @property
    def offset(self) -> Expr:
        """The normalised value, in terms of the physical one."""
        return (Symbol(self.name) - self.centre) / self.scale

    def physical(self, z: float) -> float:
        return self.centre + self.scale * z


@dataclass
class Input(Variable):
    vulnerable: bool = False
    unlimited: bool = False


@dataclass
class State(Variable):
    """An infinite `low` or `high` is no limit. An angle with `arc` has its limits written with a cosine."""

    rate: Expr = field(default=Number(0.0))
    periodic: bool = False
    arc: bool = False
    constant: bool = False
    range: tuple[float, float] | None = None
    error: float = 0.0
    start_error: float = 0.0
    disturbance: float = 0.0
    disturbance_middle: float = 0.0

    @property
    def boxed(self) -> bool:
        """Whether it is no angle, and has a limit on each side."""
        return not self.periodic and bool(np.isfinite(self.high - self.low))

    @property
    def meaning(self) -> Expr:
        """What `z` stands for. An angle may enter the dynamics only through a periodic function."""
        return call("sin", Symbol(self.name) - self.centre) / self.scale if self.periodic else self.offset

    def limits(self) -> list[Expr]:
        x = Symbol(self.name)
        if self.arc:
            return [call("cos", x - self.centre) >= call("cos", self.scale)]
        lower = [x >= self.physical(self.low)] if np.isfinite(self.low) else []
        upper = [x <= self.physical(self.high)] if np.isfinite(self.high) else []
        return lower + upper


@dataclass
class Output:
    """A weighted sum of normalised states, by position. An angle is read alone, in radians and with either sign."""

    weights: dict[int, float]
    error: float
    offset: float = 0.0


@dataclass
class Draft:
    """`step` is dt in normalised time, and `limits` are those beyond each state's own."""

    states: list[State]
    inputs: list[Input]
    step: float
    time_unit: float = 1.0
    discrete: bool = False
    delay: int = 0
    round_disturbance: bool = False
    gives_equilibrium: bool = True
    limits: list[Expr] = field(default_factory=list)
    outputs: list[Output] = field(default_factory=list)
    parameters: dict[str, float] = field(default_factory=dict)
    unknown: dict[str, tuple[float, float]] = field(default_factory=dict)  # the range of some of the parameters

    def parameter(self, value: float) -> Expr:
        """A new named constant."""
        name = f"p{len(self.parameters) + 1}"
        self.parameters[name] = value
        return Symbol(name)

    def unknown_parameter(self, low: float, nominal: float, high: float) -> Expr:
        symbol = self.parameter(nominal)
        self.unknown[str(symbol)] = low, high
        return symbol

    def two_or_more_states(self) -> list[State]:
        if len(self.states) < 2:
            raise Unsuited
        return self.states

    def moving_state(self, dice: Dice) -> State:
        return dice.pick(those(self.states, lambda state: not state.constant))


def those(items: Sequence[T], condition: Callable[[T], bool], least: int = 1) -> list[T]:
    """The items that meet the condition. A feature that finds too few is left out of the plant."""
    found = [item for item in items if condition(item)]
    if len(found) < least:
        raise Unsuited
    return found


def backbone(dice: Dice, n: int) -> Draft:
    """A linear plant that can be held: each state has an actuator, integrates the next state, or decays."""
    states = [State(f"x{i + 1}") for i in range(n)]
    inputs: list[Input] = []
    pushed = []
    for i, state in enumerate(states):
        role = "actuated" if i == n - 1 else dice.pick(["actuated", "integrates", "decays"])
        if role == "actuated":
            inputs.append(Input(f"u{len(inputs) + 1}"))
            own_rate = dice.pick([0.0, dice.between(0.1, 0.6), -dice.between(0.2, 1.4)], [1, 1, 2])
            state.rate = dice.signed(1, 2.5) * inputs[-1].z + (own_rate * state.z if own_rate else 0)
        elif role == "integrates":
            state.rate = dice.between(0.5, 1.2) * states[i + 1].z
        else:
            state.rate = dice.signed(0.2, 0.8) * states[i + 1].z - dice.between(0.7, 1.5) * state.z
        if role != "integrates":
            pushed.append(state)
    for k in range(dice.pick([1, 1, 1, 2])):
        inputs.append(Input(f"a{k + 1}", vulnerable=True))
        dice.pick(pushed).rate += dice.signed(0.1, 1) * inputs[-1].z
    return Draft(states, dice.shuffled(inputs), step=dice.pick([0.02, 0.05, 0.1, 0.2]))
