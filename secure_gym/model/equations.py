"""From the text of a description to expressions. The variables are the states, the inputs and unknown parameters."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from .._support import brief
from ..algebra import expr as e
from ..algebra.angles import is_periodic, on_wrapped_angle
from ..algebra.expr import Expr
from ..algebra.parser import parse_condition
from ..algebra.tape import Tape
from ..errors import PlantError
from . import checks, spec
from .defaults.extent import linear_walls
from .geometry import is_convex
from .outputs import read_outputs
from .spec import Draft, Table


@dataclass(frozen=True)
class Equations:
    """A plant's limits and dynamics."""

    names: dict[str, Expr]  # states, parameters, and the definitions that involve no input
    limits: tuple[Expr, ...]  # all at most 0 on the safe set
    written: tuple[Expr, ...]  # the entries of [dynamics], with the parameters' nominal values
    uncertain: tuple[Expr, ...]  # the same, with a variable for each unknown parameter
    field: tuple[Expr, ...]  # x', or the mean rate over a step of a discrete-time plant
    columns: tuple[tuple[Expr, ...], ...]  # the derivative of `field` by each input
    not_affine: list[str]  # the inputs whose column depends on an input
    periodic: list[int]  # the states that are angles
    outputs: tuple[Expr, ...]  # what is measured; none if every state is
    assumed: dict[str, str]  # a sentence for each finite limit that was read as none


def read_equations(draft: Draft) -> Equations:
    """Parse a description, and check that its dynamics are periodic in the angles."""
    table = draft.table
    states = table["states"]
    n = len(states)
    u = e.variables(len(table["inputs"]), n)
    names, written = _read_dynamics(table, {})
    unknown = spec.unknown_parameters(table)
    variables = dict(zip(unknown, e.variables(len(unknown), n + len(u))))
    uncertain_names, uncertain = _read_dynamics(table, variables) if unknown else (names, written)
    outputs = read_outputs(table, uncertain_names)

    limits, assumed = _read_limits(table["safe"], names, n, draft.no_limit)
    field = mean_rates(written, table)
    columns = tuple(zip(*(e.gradient(row, u) for row in field)))
    not_affine = [name for name, column in zip(table["inputs"], columns) if any(gain.uses >> n for gain in column)]
    periodic = [states.index(name) for name in table.get("periodic", ())]
    for index in periodic:
        _check_periodic(mean_rates(uncertain, table), states, index)
        limits = _wrap_limits(limits, states, index)
    of_states = {name: value for name, value in names.items() if not value.uses >> n}
    return Equations(of_states, limits, written, uncertain, field, columns, not_affine, periodic, outputs, assumed)


def mean_rates(written: tuple[Expr, ...], table: Table) -> tuple[Expr, ...]:
    """x' from entries like those of [dynamics]. In discrete time it is the mean rate over a step."""
    if not table.get("discrete"):
        return written
    return tuple((after - before) / table["dt"] for after, before in zip(written, e.variables(len(written))))


def _read_dynamics(table: Table, unknown: Mapping[str, Expr]) -> tuple[dict[str, Expr], tuple[Expr, ...]]:
    """What each name stands for, and the entries of [dynamics], with these parameters replaced."""
    constants: dict[str, Expr] = {}
    for name, value in table["parameters"].items():
        constants[name] = unknown.get(name) or spec.constant(name, value, constants)
    variables = [*table["states"], *table["inputs"]]
    names = {"dt": e.lift(table["dt"])} if table.get("discrete") else {}
    names |= constants | dict(zip(variables, e.variables(len(variables))))
    for name, text in table.get("definitions", {}).items():
        names[name] = spec.expression(text, f"definitions.{name}", names)
    return names, tuple(spec.expression(text, f"dynamics.{state}", names) for state, text in table["dynamics"].items())


def _read_limits(
    texts: Sequence[str], names: Mapping[str, Expr], n: int, no_limit: float
) -> tuple[tuple[Expr, ...], dict[str, str]]:
    limits: list[Expr] = []
    assumed = {}
    for index, text in enumerate(texts):
        key = f"safe[{index}]"
        with spec.under(key):
            condition = parse_condition(text, names)
        parts = condition.limits(no_limit)
        if parts != condition.limits():
            assumed[f"safe.{index}"] = f"in {brief(text)}, a bound of size {no_limit:g} or more is no limit"
        for part in parts:
            checks.check_constants(part, key)
            if part.uses >> n:
                raise PlantError(f"{key}: {brief(text)} involves an input; limit inputs by their low and high")
            # max(0, x) <= 1 comes apart into 0 <= 1, which is harmless, and x <= 1.
            if not part.uses and not (part.number <= 0 and any(other.uses for other in parts)):
                raise PlantError(f"{key}: {brief(text)} has a comparison that involves no state")
        limits += [part for part in parts if part.uses]
    if not limits:
        raise PlantError(f"safe: limits no state; a bound of size {spec.NO_LIMIT:g} or more is no limit")
    return tuple(dict.fromkeys(limits)), assumed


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
