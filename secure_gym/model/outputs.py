"""What the sensors measure, where that is not the whole state."""

from collections.abc import Mapping, Sequence

import numpy as np

from .._frozen import Immutable, frozen
from .._support import Array, brief
from ..algebra import expr as e
from ..algebra.enclosure import Enclosure
from ..algebra.expr import Expr
from ..algebra.tape import Tape
from ..errors import PlantError
from . import spec


def read_outputs(table: spec.Table, names: Mapping[str, Expr]) -> tuple[Expr, ...]:
    """The value of each output. In `names`, the inputs and the unknown parameters are variables after the states."""
    values = []
    for name, entry in table.get("outputs", {}).items():
        key = f"outputs.{name}.value"
        value = spec.expression(entry["value"], key, names)
        text = brief(entry["value"])
        if value.uses >> len(table["states"]):
            raise PlantError(f"{key}: {text} involves an input or an unknown parameter; an output is of the states")
        if value.degree != 1:
            raise PlantError(f"{key}: {text} is not affine in the states, as x or 2*x - v + 1 is")
        values.append(value)
    return tuple(values)


class OutputMap(Immutable):
    """y = C x + offset.

    Attributes:
        C: A row for each output.
        offset: The outputs where every state is 0.
        rounding: How far each entry of [C, offset] may be from the real number that was written.
        radian: For an output that reads an angle, its change per radian; and else 0. It repeats with a turn.
    """

    def __init__(self, table: spec.Table, values: Sequence[Expr], periodic: Sequence[int]) -> None:
        n = len(table["states"])
        roots = [part for value in values for part in (*e.gradient(value, e.variables(n)), value)]
        origin = np.zeros(n)
        numbers = Tape(roots, n)(origin).reshape(-1, n + 1)
        low, high = (side.reshape(-1, n + 1) for side in Enclosure(roots, n)(origin, origin))
        self.C = frozen(numbers[:, :n])
        self.offset = frozen(numbers[:, n])
        self.rounding = frozen(2 * np.maximum(high - numbers, numbers - low))
        weights = np.abs(self.C[:, list(periodic)])
        self.radian = frozen(weights.max(axis=1, initial=0.0))
        for name, row, own, radian in zip(table["outputs"], self.C, weights, self.radian):
            if not row.any():
                raise PlantError(f"outputs.{name}.value: depends on no state")
            if not np.isin(own, (0.0, radian)).all():
                raise PlantError(f"outputs.{name}.value: weighs two periodic states differently, so it has no one turn")
        self._seal()

    def __call__(self, states: Array) -> Array:
        """(..., n) -> (..., outputs)."""
        return (states[..., None, :] * self.C).sum(axis=-1) + self.offset
