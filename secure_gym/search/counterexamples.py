"""Looking for states that refute a claim. Each one is confirmed by `proofs.refutation`."""

from functools import partial

import numpy as np

from .._support import Array
from ..model.plant import Plant
from ..model.region import Region
from ..proofs import conditions, refutation
from ..proofs.conditions import Game
from .scan import Edge, Shortfall

Found = tuple[str, Array] | None


class Hunter:
    def __init__(self, plant: Plant, region: Region, bound: Array) -> None:
        self.plant, self.region, self.bound = plant, region, bound
        self.game = Game.at(plant, bound)
        self.edge = Edge(region.scaled, region.centre, region.frame, plant.n)
        self.none = np.zeros((0, plant.n))
        self.constants: Array | None = None

    def _inward(self, state: Array, by: float) -> Array:
        return state + by * (self.region.centre - state)

    def _unsafe(self, states: Array) -> Found:
        for state in states:
            if refutation.unsafe_member(self.region, self.plant.safe_set, state):
                return "this state is in the set and outside the safe set", state
        return None

    def _pushed_out(self, hints: Array) -> Found:
        edge, plant = self.edge, self.plant
        # A tiny step leaves only the surface on which each point lies.
        shortfall = Shortfall(conditions.continuous_test(self.game, self.region.scaled, 1e-4 * plant.dt), plant.n)
        rows = np.nan_to_num(shortfall.rows(edge.points(edge.rays[:200]), edge.extra))
        authority = np.abs(rows[:, :, 1:]).max(axis=(1, 2), initial=0).mean()
        rays = edge.worst(partial(shortfall, extra=edge.extra, blur=0.02 * authority), hints)
        for blur in (2e-3, 1e-4, 0.0):
            score = partial(shortfall, extra=edge.extra, blur=blur * authority)
            rays, scores = edge.climb(score, np.r_[hints, rays[:12]], 20, edge.spacing * max(20 * blur, 1e-4))
            rays = rays[np.argsort(-scores)]
        for state in edge.points(np.r_[rays[: min((scores > 0).sum(), 6)], hints]):
            for width in (1e-12, 1e-9):
                inner, outer = self._inward(state, width), self._inward(state, -width)
                if refutation.pushed_out(plant, self.region, self.bound, inner, outer):
                    return ("at this edge state the attack and disturbance win against every secure input", inner)
        return None

    def anywhere(self) -> Found:
        level = self.plant.safe_set.level
        states = self._inward(self.edge.points(self.edge.worst(level, self.none)[:3]), 1e-10)
        return self._unsafe(states[level(states) > 0]) or self._pushed_out(self.none)

    def _overshoots(self, states: Array) -> Found:
        for state in states:
            if self.constants is not None and refutation.overshoots(
                self.plant, self.region, self.bound, self.constants, state
            ):
                return "from this state every held input lets the attack leave the set within one step", state
        return None

    def within_a_step(self, constants: Array) -> Found:
        self.constants = constants
        test = conditions.held_test(self.game, self.region.scaled, constants)
        score = partial(Shortfall(test, self.plant.n), extra=self.edge.extra)
        states = self._inward(self.edge.points(self.edge.worst(score, self.none, 10, 10)[:2]), 1e-10)
        return self._overshoots(states[score(states) > 0])

    def near(self, state: Array) -> Found:
        """Search around a state at which the prover stalled."""
        hint = self.edge.rays_to(state[None])
        scale = max(np.abs(self.edge.unframe @ (state - self.region.centre)).max(), 1.0)
        steps = self.edge.random.normal(size=(4000, len(state))) * np.geomspace(1e-7, 0.3, 4000)[:, None]
        cloud = np.r_[[state], state + scale * steps @ self.region.frame.T]
        cloud = cloud[self.region.level(cloud) < 0]
        cloud = cloud[np.argsort(-self.plant.safe_set.level(cloud))[:1]]
        return self._unsafe(cloud) or self._pushed_out(hint) or self._overshoots(state[None])
