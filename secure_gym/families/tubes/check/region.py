"""The set of a tube's certificate: the states of the domain from which a plan is proved (Lemma 37).

Only `level` is trusted. Each state costs a proof, so the other members ask for few.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ...._support import Array
from ....model.draws import last_inside
from ....model.geometry import directions, even_points
from ....model.plant import Plant
from .coordinates import Role
from .prover import Prover

_SHUFFLES = (1.0, *(16.0**k + 1 for k in range(1, 8)))  # each, modulo 1, brings up other digits of a uniform number
_SAMPLES_AT_ONCE = 256
_MOST_SAMPLES = 2048
_WORK = 250_000  # steps of tubes, after which the volume takes no more samples
_FEWEST_HITS = 20  # below this, the volume is taken from the distance to the edge
_RAYS = 48
_BOX_DRAWS = 2**16


class Survey(NamedTuple):
    """Estimates from states that are spread over the domain."""

    log_volume: float
    typical_steps: int


def spread_states(plant: Plant, count: int) -> tuple[Array, Array]:
    """States of the domain, and weights under which they are uniform if it is seen whole from its centre."""
    low, high = plant.box
    for draws in (count, 8 * count, _BOX_DRAWS):
        states = low + (high - low) * even_points(plant.n, draws)
        states = states[plant.domain.level(states) <= 0]
        if len(states) >= count:
            return states[:count], np.ones(count)
    rays = directions(plant.n, count)
    lengths = plant.domain.radii(rays)
    depths = np.random.default_rng(0).random(count) ** (1 / plant.n)
    return plant.domain.centre + (rays * (lengths * depths)[:, None]) @ plant.domain.frame.T, lengths**plant.n


class TubeRegion:
    """See `StateSet`."""

    volume_is_exact = False
    is_costly = True

    def __init__(self, prover: Prover) -> None:
        self.prover = prover
        own = prover.coordinates
        self._plant = plant = own.plant
        self.n = plant.n
        self.centre = plant.wrap(own.physical(prover.problem.rest.point))
        self.frame = np.diag(plant.box[1] - plant.box[0]) / 2
        self._has_set_point = np.isin(own.roles, (Role.AT_SET_POINT, Role.SPEED))[np.argsort(own.order)]

    def level(self, states: ArrayLike) -> Array:
        points = self._plant.wrap(states)
        rows = points.reshape(-1, self.n)
        with np.errstate(all="ignore"):
            levels = np.where(np.isfinite(rows).all(axis=1), self._plant.domain.level(rows), np.inf)
        inside = levels <= 0
        levels[inside] = np.maximum(levels[inside], self.prover.survey(rows[inside])[0])
        return levels.reshape(points.shape[:-1])[()]

    def edge(self, rays: Array) -> Array:
        return self._plant.wrap(self._edge_along(np.tile(self.centre, (len(rays), 1)), rays @ self.frame))

    def _edge_along(self, anchors: Array, rays: Array) -> Array:
        return last_inside(self, anchors, self._beyond(anchors, rays))

    def _beyond(self, anchors: Array, rays: Array) -> Array:
        """Where each ray from its anchor leaves the domain's box."""
        low, high = self._plant.box
        with np.errstate(all="ignore"):
            lengths = np.where(rays > 0, high - anchors, low - anchors) / rays
        length = np.where(rays != 0, lengths, np.inf).min(axis=1, keepdims=True)
        return anchors + np.nan_to_num(length, posinf=0.0) * rays

    def _stopped(self, states: Array) -> Array:
        """At rest where they are, as far as the plant can rest anywhere."""
        return np.where(self._has_set_point, self.centre, states)

    def _first_members(self, rays: Array, stopped: Array) -> tuple[Array, Array]:
        """Of a few states of the box for each ray, the first that is in the set; or the centre, and False.

        The first to be tried is the ray's own end, wrapped round the box, so that near rays give near states.
        """
        low, high = self._plant.box
        places = (self.centre + rays - low) / (high - low)
        states = np.tile(self.centre, (len(rays), 1))
        found = np.zeros(len(rays), bool)
        for shuffle in _SHUFFLES:
            if not len(rows := np.flatnonzero(~found)):
                break
            tried = low + (high - low) * (places[rows] * shuffle % 1)
            tried = np.where(stopped[rows, None], self._stopped(tried), tried)
            found[rows] = self.level(tried) <= 0
            states[rows] = np.where(found[rows, None], tried, self.centre)
        return states, found

    def sample(self, rays: Array, depths: Array, reach: float) -> Array:
        """The interior is drawn uniformly, if it is large. The edge is reached from rest, by moving ever faster."""
        wrap = self._plant.wrap
        on_edge = depths >= 1
        states, found = self._first_members(rays, on_edge)
        rays = np.where((found & self._has_set_point.any())[:, None], rays * self._has_set_point, rays)
        moved = on_edge | ~found
        edges = self._edge_along(states[moved], rays[moved])
        states[moved] = edges - (1 - depths[moved, None]) * (edges - states[moved])
        return wrap(states - (1 - reach) * wrap(states - self._stopped(states)))

    @cached_property
    def survey(self) -> Survey:
        states, weights = spread_states(self._plant, _MOST_SAMPLES)
        steps = np.zeros(0, np.int64)
        while len(steps) < len(states) and steps.sum() < _WORK:
            steps = np.r_[steps, self.prover.survey(states[len(steps) : len(steps) + _SAMPLES_AT_ONCE])[2]]
        typical = int(np.median(steps[steps > 0])) if steps.any() else 1
        if np.count_nonzero(steps) >= _FEWEST_HITS:
            return Survey(
                self._plant.domain.log_volume + np.log(np.average(steps > 0, weights=weights[: len(steps)])), typical
            )
        return Survey(self._log_volume_by_rays(), typical)

    def _log_volume_by_rays(self) -> float:
        """The mean of the n-th power of the way to the edge, over that for the domain. It is rough, and low."""
        domain = self._plant.domain
        rays = directions(self.n, _RAYS)
        own = self._edge_along(np.tile(self.centre, (len(rays), 1)), rays @ domain.frame.T)
        lengths = np.linalg.norm(np.linalg.solve(domain.frame, (own - self.centre).T), axis=0)
        with np.errstate(divide="ignore"):
            return float(
                domain.log_volume
                + min(
                    np.log((lengths**self.n).sum() / (domain.radii(rays) ** self.n).sum()),
                    np.log(_FEWEST_HITS / _MOST_SAMPLES),
                )
            )

    @property
    def log_volume(self) -> float:
        return float(self.survey.log_volume)
