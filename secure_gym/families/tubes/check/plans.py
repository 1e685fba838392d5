"""The proof of one plan: its tube keeps the limits until it enters a resting set (Lemmas 35 and 37).

Nothing is assumed of the backup controller. It only names the nominal inputs, and any would do.
"""

from typing import NamedTuple

import numpy as np

from ...._compile.jit import helper, inlined, lean_kernel
from ...._support import Array
from .limits import Limits, LimitScratch, limit_scratch, step_level, worse
from .model import TURN, Model
from .rest import NOT_INSIDE, RestingSets, RestScratch, difference, enter, rest_scratch
from .sets import Section, empty_section
from .step import BULGE, Scratch, advance, forget, step_scratch

LOST = 1.0  # the level of a tube that could not be enclosed, or did not end in time
_PAUSE = 4  # steps, after a test for the end that was costly and failed
_INPUT_ROOM = 1 + 1e-6  # times the feedback's swing, which the nominal input leaves it
_INPUT_ROUNDING = 1e-9


class Problem(NamedTuple):
    """All that the proof of a plan reads. A plan has at most `horizon` steps."""

    model: Model
    limits: Limits
    rest: RestingSets
    horizon: int


class Backup(NamedTuple):
    """At step k, the nominal input is inputs[k] + gain @ (centre - targets[k]), within its limits.

    The last of `inputs` and `targets` serve every later step, up to `steps` in all.
    """

    gain: Array
    targets: Array
    inputs: Array
    steps: int


class Workspace(NamedTuple):
    """Working memory. `plan` has a row for each step: the tube's centre, its radius, and the nominal input."""

    sections: tuple[Section, Section]
    step: Scratch
    limits: LimitScratch
    rest: RestScratch
    plan: Array


def workspace(problem: Problem) -> Workspace:
    model = problem.model
    m, tracked = model.gain.shape
    n = model.states.shape[1]
    generators = problem.rest.generators.shape[2] * problem.rest.generators.shape[3]
    sizes = n, len(model.watched), tracked, generators
    return Workspace(
        (empty_section(*sizes), empty_section(*sizes)),
        step_scratch(model, generators),
        limit_scratch(problem.limits, generators),
        rest_scratch(n, tracked, generators),
        np.zeros((problem.horizon + 1, 2 * n + m)),
    )


@inlined
def _copy(source: Array, target: Array) -> None:
    for i in range(len(source)):
        target[i] = source[i]


@inlined
def _record(row: Array, centre: Array, radius: Array) -> None:
    _copy(centre, row)
    _copy(radius, row[len(centre) :])


@inlined
def _from_box(section: Section, centre: Array, radius: Array, width: int) -> None:
    """The box is the block of generators of the step before the first."""
    _copy(centre, section.centre)
    _copy(radius, section.radius)
    section.feedback[:] = 0.0
    section.error[:] = 0.0
    section.ellipsoid[:] = 0.0
    section.generators[:] = 0.0
    for i in range(len(section.generators)):
        section.generators[i, section.generators.shape[1] - width + i] = radius[i]


@helper
def _steer(model: Model, section: Section, gain: Array, target: Array, offsets: Array, nominal: Array) -> None:
    for j in range(len(nominal)):
        nominal[j] = offsets[j]
    for i in range(gain.shape[1]):
        apart = difference(section.centre[i], target[i], model.states[TURN, i])
        for j in range(len(nominal)):
            nominal[j] += gain[j, i] * apart


@inlined
def _leave_room(model: Model, section: Section, nominal: Array) -> None:
    for j in range(len(nominal)):
        low, high = model.input_range[0, j], model.input_range[1, j]
        room = _INPUT_ROOM * section.feedback[j] + _INPUT_ROUNDING * (abs(nominal[j]) + min(abs(low), abs(high)))
        nominal[j] = min(max(nominal[j], low + room), high - room)


@lean_kernel
def prove(
    problem: Problem, start: Array, radius: Array, first: Array, attack: Array, backup: Backup, work: Workspace
) -> tuple[float, int]:
    """Prove a plan from a box of states. Returns a level, at most 0 only if it is safe for ever, and its steps.

    The first step has no feedback, and its adversary ranges over `attack`: see `Prover.radius_under`. Its input is
    `first`, or the backup's own where that is NaN. The row of `work.plan` after the last step is the resting point.
    """
    model, limits, rest, horizon = problem
    horizon = min(horizon, backup.steps)
    now, after = work.sections
    _from_box(now, start, radius, rest.generators.shape[3])
    forget(work.step)
    level = -np.inf
    next_test = 0
    for k in range(horizon):
        _record(work.plan[k], now.centre, now.radius)
        nominal = work.plan[k, 2 * len(start) :]
        row = min(k, len(backup.targets) - 1)
        _steer(model, now, backup.gain, backup.targets[row], backup.inputs[row], nominal)
        _leave_room(model, now, nominal)
        for j in range(len(first) if k == 0 else 0):
            nominal[j] = first[j] if first[j] == first[j] else nominal[j]
        if not advance(model, now, after, k, nominal, k > 0, model.adversary if k else attack, work.step):
            return LOST, k
        last = now if model.discrete else after
        level = worse(level, step_level(limits, now, last, work.step.box, work.step.vectors[BULGE], work.limits))
        if level > 0:
            return min(level, LOST), k
        now, after = after, now
        if k >= next_test:
            resting = enter(model, limits, rest, now, k + 1, work.rest, work.limits)
            if resting <= 0:
                _record(work.plan[k + 1], work.rest.resting_point, work.rest.reach)
                _copy(rest.inputs, work.plan[k + 1, 2 * len(start) :])
                return max(level, resting, -1.0), k + 1
            next_test = k + (_PAUSE if resting == NOT_INSIDE else 1)
    return LOST, horizon
