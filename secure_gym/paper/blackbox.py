"""Plants known only through a Python function F(x, u), affine in u or not."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from .._support import Array, floats, positive, whole
from ..errors import InputError
from ..model.plant import Plant


class BlackBox:
    """x' = F(x, u) + d. `states`, `inputs`, `safe` and further `keys` are as in a plant file.

    l_H bounds the Lipschitz constant of x -> L_F B(x, u) for every u, l_B that of B, and l_u that of
    u_v -> L_F B(x, u); l_u is needed unless `affine`. Whichever of l_H and l_u is left out is estimated from
    samples, and a result that uses an estimate is not a proof. With `vectorised`, F takes rows of x and u.
    `grid` is the number of values tried for each input of a plant that is not affine.
    """

    def __init__(
        self,
        F: Callable[[Array, Array], Any],
        states: Sequence[str],
        inputs: Mapping[str, Any],
        safe: Sequence[str],
        *,
        affine: bool = False,
        vectorised: bool = False,
        l_H: float | None = None,
        l_B: float | None = None,
        l_u: float | None = None,
        grid: int = 21,
        **keys: Any,
    ) -> None:
        if not callable(F):
            raise InputError("F: expected a function of (x, u)")
        table = {"name": "black box", "dt": 1.0, "states": states, "inputs": inputs, "safe": safe} | keys
        self.shell = Plant(table | {"dynamics": dict.fromkeys(states, 0)})  # everything but the dynamics
        self._F, self.affine, self.vectorised, self.grid = F, affine, vectorised, whole(grid, "grid", 2)
        given = {"l_H": l_H, "l_B": l_B, "l_u": l_u}
        self.l_H, self.l_B, self.l_u = (v if v is None else positive(v, k, or_zero=True) for k, v in given.items())

    def __call__(self, states: Array, inputs: Array) -> Array:
        inputs = np.broadcast_to(inputs, (len(states), self.shell.m))
        pairs = states.copy(), inputs.copy()
        rates = floats(self._F(*pairs) if self.vectorised else [self._F(x, u) for x, u in zip(*pairs)], "F")
        if rates.shape != states.shape:
            raise InputError(f"F: expected {self.shell.n} derivatives per state, got shape {rates.shape[1:]}")
        if not np.isfinite(rates).all():
            raise InputError(f"F: is not finite at x = {states[~np.isfinite(rates).all(axis=1)][0]}")
        return rates

    def input_grid(self, which: Array) -> tuple[Array, Array]:
        """Rows of values for these inputs, and the most that a value can be from the nearest row, per input."""
        low, high = self.shell.low[which], self.shell.high[which]
        rows = list(itertools.product(*np.linspace(low, high, self.grid).T))
        return np.array(rows).reshape(len(rows), len(which)), (high - low) / (self.grid - 1) / 2 * (1 + 1e-9)
