"""The set of a tube's certificate: the states of the domain from which a plan is proved (Lemma 37).

Only `level` is trusted. Each state costs a proof, so the other members ask for few.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ...._support import Array
from ....model.draws import PLACE, uniform
from ....model.geometry import directions, even_points
from ....model.plant import Plant
from .model import Role
from .prover import Prover

_HALVINGS = 11  # of the way to the edge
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
        self.frame = plant.domain.frame
        self._has_set_point = np.isin(own.roles, (Role.AT_SET_POINT, Role.SPEED))[np.argsort(own.order)]

    def level(self, states: ArrayLike) -> Array:
        points = self._plant.wrap(states)
        rows = points.reshape(-1, self.n)
        with np.errstate(all="ignore"):
            levels = np.where(np.isfinite(rows).all(axis=1), self._plant.domain.level(rows), np.inf)
        inside = levels <= 0
        levels[inside] = np.maximum(levels[inside], self.prover.survey(rows[inside])[0])
        return levels.reshape(points.shape[:-1])[()]

    def _last_inside(self, inside: Array, outside: Array) -> Array:
        for _ in range(_HALVINGS if len(inside) else 0):
            middle = (inside + outside) / 2
            passes = (self.level(middle) <= 0)[:, None]
            inside = np.where(passes, middle, inside)
            outside = np.where(passes, outside, middle)
        return inside

    def edge(self, rays: Array) -> Array:
        return self._plant.wrap(
            self._last_inside(np.tile(self.centre, (len(rays), 1)), self._beyond(self.centre, rays @ self.frame.T))
        )

    def _beyond(self, anchors: Array, rays: Array) -> Array:
        """Where each ray from its anchor leaves the domain's box."""
        low, high = self._plant.box
        with np.errstate(all="ignore"):
            lengths = np.where(rays > 0, high - anchors, low - anchors) / rays
        length = np.where(rays != 0, lengths, np.inf).min(axis=1, keepdims=True)
        return anchors + np.nan_to_num(length, posinf=0.0) * rays

    def sample(self, rays: Array, depths: Array, reach: float) -> Array:
        """A state of the box, as it is if that will do. Otherwise its motion is scaled, where it stands if it can."""
        plant = self._plant
        low, high = plant.box
        states = low + (high - low) * uniform(rays / np.diag(self.frame), PLACE)
        on_edge = depths >= 1
        states = np.where(self._has_set_point & on_edge[:, None], self.centre + rays, states)
        moved = on_edge.copy()
        moved[~on_edge] = self.level(states[~on_edge]) > 0
        anchors = np.where(self._has_set_point, self.centre, states)
        motionless = (anchors == states).all(axis=1)
        anchors[moved] = np.where(
            ((self.level(anchors[moved]) <= 0) & ~motionless[moved])[:, None], anchors[moved], self.centre
        )
        edges = self._last_inside(anchors[moved], self._beyond(anchors[moved], (states - anchors)[moved]))
        states[moved] = anchors[moved] + depths[moved, None] * (edges - anchors[moved])
        states[moved & on_edge] = edges[on_edge[moved]]
        return plant.wrap(states if reach == 1 else anchors + reach * (states - anchors))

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
        whole = self._beyond(self.centre, rays @ self.frame.T)
        own = self._last_inside(np.tile(self.centre, (len(rays), 1)), whole)
        lengths = np.linalg.norm((own - self.centre) / np.diag(self.frame), axis=1)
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
