"""From the text of a description to expressions. Variables 0..n-1 are the states, and n..n+m-1 the inputs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from .._support import brief
from ..algebra import expr as e
from ..algebra.angles import is_periodic, on_wrapped_angle
from ..algebra.expr import Expr
from ..algebra.parser import parse_inequality
from ..algebra.tape import Tape
from ..errors import PlantError
from . import checks, spec
from .defaults.extent import linear_walls
from .geometry import is_convex
from .spec import Table


@dataclass(frozen=True)
class Equations:
    """A plant's limits and dynamics."""

    names: dict[str, Expr]  # states, parameters, and the definitions that involve no input
    limits: tuple[Expr, ...]  # all at most 0 on the safe set
    written: tuple[Expr, ...]  # the entries of [dynamics]
    field: tuple[Expr, ...]  # x', or the mean rate over a step of a discrete-time plant
    columns: tuple[tuple[Expr, ...], ...]  # the derivative of `field` by each input
    periodic: list[int]  # the states that are angles


def read_equations(table: Table) -> Equations:
    """Parse a description, and check that its dynamics are affine in the inputs and periodic in the angles."""
    states = table["states"]
    n = len(states)
    x = e.variables(n)
    u = dict(zip(table["inputs"], e.variables(len(table["inputs"]), n)))
    discrete = table.get("discrete", False)
    names = {"dt": e.lift(table["dt"])} if discrete else {}
    names |= spec.constants(table["parameters"]) | dict(zip(states, x)) | u
    for name, text in table.get("definitions", {}).items():
        names[name] = spec.expression(text, f"definitions.{name}", names)

    limits = _read_limits(table["safe"], names, n)
    written = tuple(spec.expression(text, f"dynamics.{state}", names) for state, text in table["dynamics"].items())
    field = tuple((after - before) / table["dt"] for after, before in zip(written, x)) if discrete else written
    gains = [_read_gains(row, state, u, n) for row, state in zip(field, states)]
    periodic = [states.index(name) for name in table.get("periodic", ())]
    for index in periodic:
        _check_periodic(field, states, index)
        limits = _wrap_limits(limits, states, index)
    of_states = {name: value for name, value in names.items() if not value.uses >> n}
    return Equations(of_states, limits, written, field, tuple(zip(*gains)), periodic)


def _read_limits(texts: Sequence[str], names: Mapping[str, Expr], n: int) -> tuple[Expr, ...]:
    limits: list[Expr] = []
    for index, text in enumerate(texts):
        key = f"safe[{index}]"
        with spec.under(key):
            parts = parse_inequality(text, names)
        for part in parts:
            checks.check_constants(part, key)
            if part.uses >> n:
                raise PlantError(f"{key}: {brief(text)} involves an input; limit inputs by their low and high")
            # max(0, x) <= 1 comes apart into 0 <= 1, which is harmless, and x <= 1.
            if not part.uses and not (part.number <= 0 and any(other.uses for other in parts)):
                raise PlantError(f"{key}: {brief(text)} has a comparison that involves no state")
        limits += [part for part in parts if part.uses]
    return tuple(dict.fromkeys(limits))


def _read_gains(row: Expr, state: str, inputs: Mapping[str, Expr], n: int) -> list[Expr]:
    gains = e.gradient(row, list(inputs.values()))
    for name, gain in zip(inputs, gains):
        if gain.uses >> n:
            if any(node.op == e.MAX and node.uses & inputs[name].uses for node in e.walk([row])):
                raise PlantError(
                    f"dynamics.{state}: not affine in the input {name}, which is under clip, min or max. Inputs "
                    f"saturate at their `low` and `high` already: put the limits there, and write plain {name}. To "
                    "saturate a sum of inputs, make it a state with a fast lag"
                )
            raise PlantError(
                f"dynamics.{state}: not affine in the input {name}; make {name} a state driven by a new "
                "input, or use secure_gym.paper.BlackBox"
            )
    return gains


def _check_periodic(field: Sequence[Expr], states: Sequence[str], index: int) -> None:
    angle = states[index]
    for state, row in zip(states, field):
        if not is_periodic(row, index):
            raise PlantError(
                f"dynamics.{state}: cannot be shown to repeat when {angle} turns by 2*pi; a periodic state may enter "
                f"only through sin, cos or tan of its whole multiples. Rewrite it, or take {angle} out of `periodic`"
            )


def _wrap_limits(limits: tuple[Expr, ...], states: Sequence[str], index: int) -> tuple[Expr, ...]:
    """Limits that stay right when this angle passes ±pi."""
    n = len(states)
    angle = states[index]
    low, high = (side[index] for side in linear_walls(limits, n))
    if -np.pi < low < np.pi < high < np.inf or -np.inf < low < -np.pi < high < np.pi:
        raise PlantError(
            f"safe: keeps {angle} between {low:.4g} and {high:.4g}, but a periodic state wraps at ±pi; write "
            f"cos({angle} - {(low + high) / 2:.6g}) >= cos({min((high - low) / 2, np.pi):.6g}), "
            "or take it out of `periodic`"
        )
    own = [limit for limit in limits if limit.uses == 1 << index and is_convex([limit], np.zeros(n))]
    at_the_cut = Tape(own, n)(np.outer([-np.pi, np.pi], np.eye(n)[index]))
    if (at_the_cut > 0).any(axis=1).all():  # the angle is unsafe before it can wrap
        return limits
    always_kept = [limit for limit, heights in zip(own, at_the_cut.T) if (heights <= 0).all()]
    needed = [limit for limit in limits if limit not in always_kept] or limits
    return tuple(on_wrapped_angle(limit, index) for limit in needed)
