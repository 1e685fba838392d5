"""The offline proof that each resting set keeps the plant near its resting point for ever (Lemmas 35 and 36)."""

from collections.abc import Iterator
from itertools import count

import numpy as np

from .... import clock
from ...._support import Array
from ....algebra.interval import EPS
from ....proofs.balls import Ball
from ....proofs.claim import Unproved
from .coordinates import Coordinates, Role
from .design import resting_ranges
from .linearisation import HIGH, LOW
from .model import ERROR, MOST_REACH, TURN, WIDEST, resting_model
from .plans import Problem, workspace
from .rest import lies_in
from .sets import Section, set_radius
from .step import advance, set_feedback
from .stopping import travel

LONGEST_RETURN = 20_000  # steps
_BETWEEN_TESTS = 4  # steps


def at_rest(coordinates: Coordinates, problem: Problem, within: Array) -> Problem:
    """The problem that `resting_tube` takes."""
    anywhere = sum(1 << int(i) for i in np.flatnonzero(coordinates.roles == Role.ANYWHERE))
    if any(rate.uses & anywhere for rate in coordinates.rates):
        raise Unproved("the dynamics use a state that is to rest anywhere")
    if problem.model.gain[:, coordinates.held :].any():
        raise Unproved("the feedback uses a state that it does not regulate")
    model = resting_model(problem.model, coordinates, resting_ranges(coordinates, within))
    return problem._replace(model=model, horizon=LONGEST_RETURN)


def resting_tube(resting: Problem, s: int) -> Iterator[tuple[Section, Array]]:
    """From all of set s under the resting feedback: the cross-section after each step, and the box that it swept."""
    model, rest = resting.model, resting.rest
    work = workspace(resting._replace(horizon=0))
    now, after = work.sections
    now.centre[:] = rest.point
    now.generators[:] = rest.generators[s].reshape(now.generators.shape)
    now.ellipsoid[:] = rest.ellipsoids[s]
    set_radius(now)
    set_feedback(model, now, 0, work.step)
    for step in count():
        clock.check()
        nominal = rest.inputs + model.gain @ (now.centre - rest.point)[: len(model.metric)]
        if not advance(model, now, after, step, nominal, True, model.adversary, work.step):
            raise Unproved("at rest, the tube outgrows the inputs' range or its own linearisation")
        now, after = after, now
        yield now, work.step.box[[LOW, HIGH], : len(rest.point)]


def _return(coordinates: Coordinates, resting: Problem, s: int) -> Array:
    """How far the held states go from the resting point, until the tube from set s is back in it."""
    rest, held = resting.rest, coordinates.held
    scratch = workspace(resting._replace(horizon=0)).rest
    reach = np.zeros(len(rest.point))
    for steps, (section, box) in zip(range(1, resting.horizon), resting_tube(resting, s)):
        reach[:held] = np.maximum(reach, np.abs(box / coordinates.unit - rest.point).max(axis=0))[:held]
        scratch.offset[:held] = (section.centre - rest.point)[:held]
        if steps % _BETWEEN_TESTS == 0 and lies_in(rest, s, section, steps, resting.model.states[TURN], scratch):
            return reach * (1 + 4 * EPS)
    raise Unproved("the feedback could not be shown to bring a resting set back into itself")


def proved_reach(coordinates: Coordinates, problem: Problem, resting: Problem, within: Array, s: int) -> Array:
    """How far each state can go from set s: from the resting point if it is held, and else from where it is."""
    rest, model = problem.rest, problem.model
    ellipsoid = rest.ellipsoids[s]
    if (ellipsoid != ellipsoid.T).any() or not Ball.of(-ellipsoid).top_eigenvalue() < 0:
        raise Unproved("a resting set's ellipsoid is not symmetric and positive definite")
    reach = _return(coordinates, resting, s)
    if not (reach + model.states[ERROR] <= np.minimum(model.states[WIDEST], MOST_REACH))[: rest.held].all():
        raise Unproved("a resting set is too wide")
    return reach + travel(coordinates, model, rest.point, rest.inputs, reach, resting_ranges(coordinates, within))
