"""What a proof must allow for besides the attack: unknown parameters and the disturbance (Lemmas 38 and 42)."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from .._frozen import Immutable, frozen
from .._support import Array, brief, choice, floats
from ..algebra import expr as e
from ..algebra.expr import Expr
from ..algebra.interval import EPS
from ..errors import InputError
from . import spec
from .equations import mean_rates


class Uncertainty(Immutable):
    """A plant's dynamics with a variable for each of its p unknown parameters, after the states and the inputs.

    For a plant with no such parameter and no one-sided disturbance, the expressions are the plant's own.

    Attributes:
        names: Of the unknown parameters.
        box: Their lowest and their highest values, of shape (2, p).
        nominal: Their nominal values.
        count: The number of variables, n + m + p.
        written: The entries of [dynamics].
        disturbance_range: The lowest and the highest disturbance on each state.
        middle: Of that range.
        field: x', with `middle` added. For a discrete-time plant, the mean rate over a step.
        transition: The next state of a discrete-time plant, with `middle` added; or None.
        radius: The most that the disturbance adds to each of these.
    """

    def __init__(self, table: spec.Table, written: tuple[Expr, ...]) -> None:
        unknown = spec.unknown_parameters(table)
        self.names = tuple(unknown)
        self.box = frozen([[entry[side] for entry in unknown.values()] for side in ("low", "high")], np.float64)
        self.nominal = frozen([entry["value"] for entry in unknown.values()], np.float64)
        self.count = len(table["states"]) + len(table["inputs"]) + len(unknown)
        self.written = written

        low, high = self.disturbance_range = frozen(spec.disturbance_range(table))
        self.middle = frozen((low + high) / 2)
        self.radius = frozen(np.maximum(high - self.middle, self.middle - low) * np.where(low == -high, 1, 1 + 2 * EPS))
        centred = tuple(row + shift for row, shift in zip(written, self.middle.tolist()))
        self.field = mean_rates(centred, table)
        self.transition = centred if table.get("discrete") else None
        self._seal()

    @property
    def variables(self) -> list[Expr]:
        """Those of the parameters."""
        return e.variables(len(self.names), self.count - len(self.names))

    def in_mid_range(self, roots: Sequence[Expr]) -> list[Expr]:
        """The expressions with each parameter in the middle of its range, which is what a search designs for."""
        middles = dict(zip(self.variables, self.box.mean(axis=0).tolist()))
        return e.substitute(roots, middles) if middles else list(roots)

    def extremes(self) -> Array:
        """A row for each parameter, with that one at its farther end and the others at their nominal values."""
        low, high = self.box
        farther = np.where(high - self.nominal > self.nominal - low, high, low)
        return np.where(np.eye(len(self.names), dtype=bool), farther, self.nominal)

    def by_name(self, values: Array) -> dict[str, Array]:
        """From values of shape (..., p)."""
        return dict(zip(self.names, np.moveaxis(values, -1, 0).copy()))

    def filled(self, given: Mapping[str, ArrayLike], defaults: Array) -> Array:
        """A copy of `defaults`, of shape (..., p), with these parameters put in.

        Raises:
            InputError: A name is not that of an unknown parameter, or a value does not fit or is out of its range.
        """
        if not isinstance(given, Mapping):
            raise InputError(f"parameters: expected a value by name, got {brief(given)}")
        if given and not self.names:
            raise InputError("parameters: this plant has no unknown ones; write one as { low = ..., high = ... }")
        values = np.array(defaults)
        for name, entry in given.items():
            j = self.names.index(choice(name, self.names, "parameter"))
            low, high = self.box[:, j]
            value = floats(entry, f"parameters.{name}")
            if value.shape not in ((), values.shape[:-1]):
                raise InputError(f"parameters.{name}: expected one number, or one for each row, got {brief(entry)}")
            if not ((low <= value) & (value <= high)).all():
                raise InputError(f"parameters.{name}: {brief(entry)} lies outside its range [{low:g}, {high:g}]")
            values[..., j] = value
        return values
