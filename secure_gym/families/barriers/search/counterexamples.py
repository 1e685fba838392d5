"""Looking for states that refute a claim. Each one is confirmed by `proofs.refutation`."""

from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ...._support import Array
from ....algebra import expr as e
from ....algebra.tape import Tape
from ....model.plant import Plant
from ....model.region import Region
from ....proofs import containment
from ....proofs.claim import BUDGET
from ..check import conditions, coupled, refutation
from ..check.rates import WorstCaseRates
from .scan import Edge, Shortfall

_TINY_STEP = 1e-4  # fraction of dt: a test over this step sees only the surfaces on which a point lies
_SAMPLE = 200  # edge points that measure the secure inputs' effect
_QUICK_SAMPLE = 2000
_ROUNDING = 1e-14
_BLURS = (0.02, 2e-3, 1e-4, 0.0)  # fractions of that effect, which round the ridges of the test less and less
_CLIMBERS = 12
_ROUNDS = 20
_LEAST_REACH = 1e-4  # of a climber's first move
_CONFIRMED = 6  # the most states that are put to the rigorous check
_EDGE_WIDTHS = (1e-12, 1e-9)  # fractions of the distance to the centre, within which the edge is bracketed
_JUST_INSIDE = 1e-10
_CORNER_WIDTH = 1e-4  # surfaces closer to zero than this meet at a corner
_BLENDS = 500
_BLEND_SPREADS = (1.0, 0.1, 0.01, 1e-3)
_ESCAPES = (1e-8, 1e-6, 1e-4, 1e-3)  # fractions of the plant's scale over which an escape from a corner is followed
_CLOUD = np.geomspace(1e-7, 0.3, 4000)  # distances of the points that are tried around a suspect


class Refutation(NamedTuple):
    reason: str
    state: Array


def fails_on_samples(plant: Plant, region: Region, bound: Array) -> bool:
    """A quick look at the edge and its corners, which spares a search for a rigorous counterexample."""
    edge = Edge(region.scaled, region.centre, region.frame, plant.n)
    test = conditions.continuous_test(WorstCaseRates.at(plant, bound), region.scaled, _TINY_STEP * plant.dt)
    states = edge.samples()[1]
    return bool(Shortfall(test, plant.n)(states[:: max(len(states) // _QUICK_SAMPLE, 1)], edge.extra).max() > _ROUNDING)


class CounterexampleSearch:
    def __init__(self, plant: Plant, region: Region, bound: Array) -> None:
        self.plant = plant
        self.region = region
        self.bound = bound
        self.worst_case = WorstCaseRates.at(plant, bound)
        self.edge = Edge(region.scaled, region.centre, region.frame, plant.n)
        self.no_hints = np.zeros((0, plant.n))

    def anywhere(self) -> Refutation | None:
        """A state that is unsafe, or from which the attack wins at once."""
        level = self.plant.safe_set.level
        states = self._inward(self.edge.points(self.edge.worst(level, self.no_hints)[:_CONFIRMED]), _JUST_INSIDE)
        return self._unsafe(states[level(states) > 0]) or self._pushed_out(self.no_hints)

    def near(self, state: Array) -> Refutation | None:
        """The same, around a state at which the prover stalled."""
        scale = max(np.abs(self.edge.unframe @ (state - self.region.centre)).max(), 1.0)
        steps = self.edge.random.normal(size=(len(_CLOUD), len(state))) * _CLOUD[:, None]
        cloud = np.r_[[state], state + scale * steps @ self.region.frame.T]
        cloud = cloud[self.region.level(cloud) < 0]
        least_safe = cloud[np.argsort(-self.plant.safe_set.level(cloud))[:1]]
        return self._unsafe(least_safe) or self._pushed_out(self.edge.rays_to(state[None]))

    def within_a_step(self, suspects: Array) -> Refutation | None:
        """A state, among the suspects or on the edge, from which no held input keeps the set."""
        region = self.region
        if not containment.confined(region, *region.extent, BUDGET // 10).proved:
            return None
        table = conditions.remainders(self.worst_case, region, region.extent)
        if not np.isfinite(table).all():
            return None
        test = conditions.held_test(self.worst_case, region.scaled, table)
        score = partial(Shortfall(test, self.plant.n), extra=self.edge.extra)
        states = self._inward(self.edge.points(self.edge.worst(score, self.no_hints, 10, 10)[:2]), _JUST_INSIDE)
        for state in np.r_[states[score(states) > 0], suspects]:
            if refutation.overshoots(self.plant, region, self.bound, table, state):
                return Refutation(
                    "from this state every held input lets the attack leave the set within one step", state
                )
        return None

    def suits_the_coupled_bound(self, suspect: Array) -> bool:
        """Whether that test passes at a state where the plain one stalled, and at samples of the edge."""
        plant = self.plant
        region = self.region
        if not (len(plant.secure) and coupled.applies(plant) and region.level(suspect) < _CORNER_WIDTH):
            return False
        table = conditions.step_constants(plant, self.bound, region, region.extent)
        if not np.isfinite(table).all():
            return False
        shortfall = Shortfall(conditions.held_test(self.worst_case, region.scaled, table, coupled=True), plant.n)
        return bool(shortfall(np.r_[[suspect], self.edge.samples()[1]], self.edge.extra).max() < 0)

    def _inward(self, state: Array, by: float) -> Array:
        return state + by * (self.region.centre - state)

    def _unsafe(self, states: Array) -> Refutation | None:
        for state in states:
            if refutation.unsafe_member(self.region, self.plant, state):
                return Refutation("this state is in the set and outside the safe set", state)
        return None

    def _pushed_out(self, hints: Array) -> Refutation | None:
        edge = self.edge
        plant = self.plant
        shortfall = Shortfall(
            conditions.continuous_test(self.worst_case, self.region.scaled, _TINY_STEP * plant.dt), plant.n
        )
        rows = np.nan_to_num(shortfall.rows(edge.points(edge.rays[:_SAMPLE]), edge.extra))
        effect = np.abs(rows[:, :, 1:]).max(axis=(1, 2), initial=0).mean()
        rays = edge.worst(partial(shortfall, extra=edge.extra, blur=_BLURS[0] * effect), hints)
        for blur in _BLURS[1:]:
            score = partial(shortfall, extra=edge.extra, blur=blur * effect)
            reach = edge.spacing * max(_ROUNDS * blur, _LEAST_REACH)
            rays, scores = edge.climb(score, np.r_[hints, rays[:_CLIMBERS]], _ROUNDS, reach)
            rays = rays[np.argsort(-scores)]
        states = edge.points(np.r_[rays[: min((scores > 0).sum(), _CONFIRMED)], hints])
        for state in states:
            for width in _EDGE_WIDTHS:
                inner = self._inward(state, width)
                if refutation.pushed_out(plant, self.region, self.bound, inner, self._inward(state, -width)):
                    return Refutation(
                        "at this edge state the attack and disturbance win against every secure input", inner
                    )
        corners = edge.points(edge.corners(states, _CORNER_WIDTH)[1]) if len(states) else states
        return next(filter(None, map(self._cornered, np.r_[states, corners])), None)

    @cached_property
    def _least_rate(self) -> Tape:
        """Of a blend of the surfaces. The weights come first, so that many blends are tried at one state."""
        n = self.plant.n
        weights = e.variables(len(self.region.surfaces), n)
        return Tape([refutation.least_rate(self.worst_case, e.dot(weights, self.region.scaled))], n + len(weights))

    def _cornered(self, corner: Array) -> Refutation | None:
        """Try blends of the surfaces that meet here, for one that no secure input keeps from rising."""
        plant = self.plant
        state = self._inward(corner, _EDGE_WIDTHS[0])
        meeting = self.edge.values(state, self.edge.extra) > -_CORNER_WIDTH
        if meeting.sum() < 2:
            return None
        best = meeting / meeting.sum()
        for spread in _BLEND_SPREADS:
            moved = np.maximum(best + spread * self.edge.random.normal(size=(_BLENDS, len(best))), 0) * meeting
            blends = np.r_[[best], moved[moved.any(axis=1)]]
            blends /= blends.sum(axis=1, keepdims=True)
            rates = np.nan_to_num(self._least_rate(np.c_[np.tile(state, (len(blends), 1)), blends])[:, 0], nan=-np.inf)
            best = blends[rates.argmax()]
        if not rates.max() > 0:
            return None
        speed = np.abs(plant.enclose(state, state, *plant.input_box(self.bound))).max(axis=0) + plant.disturbance_box
        for escape in _ESCAPES:
            time = escape / (2 * (speed / plant.scale).max())
            if refutation.cornered(plant, self.region, self.bound, state, best, escape * plant.scale, time):
                return Refutation("at this corner no one secure input defends all the surfaces that meet", state)
        return None
