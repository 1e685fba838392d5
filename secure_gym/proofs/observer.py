"""An observer with its claimed bounds, and the plant as that observer presents it to a family (Lemma 45)."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from .._frozen import FrozenData
from .._support import Array
from ..algebra import expr as e
from ..algebra.enclosure import Enclosure
from ..algebra.expr import Expr
from ..algebra.interval import PI_ABOVE
from ..errors import InputError
from ..model.plant import Plant, from_json
from ..model.spec import NO_LIMIT
from . import arrays


@dataclass(eq=False)
class Observer(FrozenData):
    """A fixed-gain observer, in the plant's units. Nothing in it is trusted: `estimation.check_observer` proves it.

    Attributes:
        attack: What it takes the attacked inputs to be.
        within: The lowest and the highest state at which it evaluates the model. A side may be infinite.
        input_range: The lowest and the highest value of each secure input that the shield may apply.
        A: The part of the rates that it integrates exactly.
        second_order: For each rate, whether it also predicts how the rest changes within a step.
        gain: From the outputs' innovations to the correction of the estimate.
        first_gain: The same, for a reading of the first state.
        error: The claimed bound on |estimate - state|, at the time of each reading.
        first_error: The same, at the first step.
        threshold: The claimed bound on each innovation after the first. Beyond it, the alarm fires.
    """

    attack: Array
    within: Array
    input_range: Array
    A: Array
    second_order: Array
    gain: Array
    first_gain: Array
    error: Array
    first_error: Array
    threshold: Array
    _dtypes: ClassVar = {"second_order": np.bool_}

    @classmethod
    def read(cls, table: Mapping[str, Any], plant: Plant) -> Observer:
        """From its table in a certificate. Bad data raises KeyError, TypeError or ValueError."""
        n, p = plant.n, len(plant.outputs)
        shapes = {"attack": (len(plant.vulnerable),), "within": (2, n), "A": (n, n), "threshold": (p,)}
        shapes |= {"gain": (n, p), "first_gain": (n, p), "error": (n,), "first_error": (n,)}
        shapes["input_range"] = 2, len(plant.secure)
        found = {key: arrays.from_json(table[key], f"observer.{key}", shape) for key, shape in shapes.items()}
        found["second_order"] = arrays.from_json(table["second_order"], "observer.second_order", (n,), np.bool_)
        sides = found["within"]
        low, high = found["within"] = np.where(np.abs(sides) < NO_LIMIT, sides, np.copysign(np.inf, sides))
        if not ((low < plant.equilibrium) & (plant.equilibrium < high)).all():
            raise InputError("observer.within: the operating point must lie inside it")
        if not ((found["first_error"] >= 0) & (found["first_error"] <= found["error"])).all():
            raise InputError("observer.first_error: expected numbers from 0 to those of `error`")
        least, most = found["input_range"]
        ascending = np.array([plant.low[plant.secure], least, plant.trim[plant.secure], most, plant.high[plant.secure]])
        if (np.diff(ascending, axis=0) < 0).any():
            raise InputError("observer.input_range: it must contain the trims, and lie within the inputs' limits")
        return cls(**found)

    def to_dict(self) -> dict[str, Any]:
        return self.by_name() | {"within": np.clip(self.within, -NO_LIMIT, NO_LIMIT)}

    def assumed(self, plant: Plant) -> dict[Expr, float]:
        """The value that it takes for each variable that it cannot know: attacked inputs, then parameters."""
        inputs = e.variables(plant.m, plant.n)
        variables = [*(inputs[j] for j in plant.vulnerable), *plant.uncertain.variables]
        return dict(zip(variables, np.r_[self.attack, plant.uncertain.box.mean(axis=0)].tolist()))

    def model(self, plant: Plant) -> list[Expr]:
        """F, the rates under those values (Lemma 43)."""
        return e.substitute(plant.uncertain.field, self.assumed(plant))

    def bends(self, plant: Plant) -> list[Expr]:
        """h, the rate of change of F - Ax along F, in the rows of `second_order`; else zero (Lemma 43)."""
        model = self.model(plant)
        x = e.variables(plant.n)
        return [
            e.dot([slope - a for slope, a in zip(e.gradient(rate, x), row.tolist())], model) if wanted else e.ZERO
            for rate, row, wanted in zip(model, self.A, self.second_order)
        ]

    def rates(self, plant: Plant) -> list[Expr]:
        """P, the rates that it holds over a step, as functions of the states and the inputs (Lemma 43)."""
        return [rate + plant.dt / 2 * bend for rate, bend in zip(self.model(plant), self.bends(plant))]

    def constants(self, plant: Plant) -> Array:
        """Which states never move, and whose estimates never do after the first (Lemma 44)."""
        model = plant.uncertain
        still = e.variables(plant.n) if plant.discrete else [e.ZERO] * plant.n
        is_still = np.array([row is same for row, same in zip(model.transition or model.field, still)])
        return is_still & (model.radius == 0) & ~self.A.any(axis=1) & ~self.gain.any(axis=1)

    def walls(self, plant: Plant) -> list[str]:
        """The sides of `within` as limits, but for those beyond which every state is unsafe anyway (Lemma 45)."""
        surfaces = Enclosure(plant.safe_set.surfaces, plant.n)
        everywhere = np.full(plant.n, np.inf)
        everywhere[plant.periodic] = PI_ABOVE
        walls = []
        for side, i in np.argwhere(np.isfinite(self.within)):
            beyond = np.array([-everywhere, everywhere])
            beyond[1 - side, i] = self.within[side, i]
            if not (surfaces(*beyond)[0] > 0).any():
                walls.append(f"{plant.states[i]} {'<=' if side else '>='} {float(self.within[side, i])!r}")
        return walls

    def presented(self, plant: Plant) -> Plant:
        """The plant with the estimate as its reading, and with `within` and `input_range` as limits (Lemma 45)."""
        table = plant.to_dict(assumed=True)
        del table["outputs"]
        table.pop("start_error", None)
        table["units"] = {name: unit for name, unit in table["units"].items() if name in plant.states + plant.inputs}
        table["safe"] += self.walls(plant)
        for j, low, high in zip(plant.secure, *self.input_range.tolist()):
            table["inputs"][plant.inputs[j]] |= {"low": low, "high": high}
        table["measurement_error"] = self.error.tolist()
        table["first_error"] = self.first_error.tolist()
        return from_json(json.dumps(table))
