"""Attacks that are optimal against a linear defender, from the adjoint of the linearised plant.

With z+ = F z + G a and a in a box, a limit c·z <= 1 is nearest to being broken at step T by the start that maximises
c Fᵀ z and the bang-bang attack a_k = sign(c F^(T-1-k) G). A shield is not linear, so several laws stand in for it, and
the search tries their attacks on the real one.
"""

from typing import NamedTuple

import numpy as np

from .._support import Array
from ..algebra import expr as e
from ..algebra.tape import Tape
from ..model.plant import Plant
from ..solvers.regulator import regulator, scaled_model
from .plans import Plans, PlanSpace

_EFFORTS = (100.0, 1.0, 0.01)  # of the regulators that stand in for the shield, beside one that does nothing
_EDGE_SAMPLES = 2000
_FEWER_IF_COSTLY = 16  # divides the samples and the climbs, where each state that is tested takes a proof
_CURVED_TANGENTS = 64  # directions in which a limit is replaced by its tangent, beside the axes
_MAX_TANGENTS = 256
_HORIZONS = 24  # spaced geometrically
_CERTAIN = 1.5  # a predicted c·z beyond this is no more promising
_CLIMBS = 40
_CLIMB_SPREADS = (0.5, 0.02)  # the first and the last, in radii of the starting set
_DIGITS = 6  # to which two tangents must agree to be one


class _Hold(NamedTuple):
    """One step in scaled units: z+ = `transition` z + `integral` (B v + d)."""

    transition: Array
    integral: Array
    B: Array


def _hold(plant: Plant) -> _Hold:
    from scipy.linalg import expm

    A, B = scaled_model(plant)
    identity = np.eye(plant.n)
    if plant.discrete:
        return _Hold(identity + plant.dt * A, plant.dt * identity, B)
    exponential = expm(plant.dt * np.block([[A, identity], [0 * identity, 0 * identity]]))
    return _Hold(exponential[: plant.n, : plant.n], exponential[: plant.n, plant.n :], B)


def _tangents(plant: Plant, random: np.random.Generator) -> Array:
    """Rows c such that c·z <= 1 is a tangent of the safe set, in scaled units."""
    axes = np.eye(plant.n)
    points = plant.domain.edge(np.r_[axes, -axes, random.normal(size=(_CURVED_TANGENTS, plant.n))])
    variables = e.variables(plant.n)
    tape = Tape([part for limit in plant.safe_set.scaled for part in (limit, *e.gradient(limit, variables))], plant.n)
    limits = tape(points).reshape(len(points), -1, 1 + plant.n)
    nearest = limits[np.arange(len(points)), limits[:, :, 0].argmax(axis=1)]
    distances = (nearest[:, 1:] * (points - plant.equilibrium)).sum(axis=1) - nearest[:, 0]
    rows = (nearest[:, 1:] * plant.scale)[distances > 0] / distances[distances > 0, None]
    _, distinct = np.unique(rows.round(_DIGITS), axis=0, return_index=True)
    return rows[np.sort(distinct)][:_MAX_TANGENTS]


def _afforded(count: int, space: PlanSpace) -> int:
    return count // _FEWER_IF_COSTLY if space.region.is_costly else count


def _farthest_starts(space: PlanSpace, directions: Array, starts: Array, random: np.random.Generator) -> Array:
    """Climb along the edge from `starts`, each as far as it can get in its direction, in physical units."""
    region, reach = space.probe.starting_set
    rays = directions @ region.frame @ region.frame.T  # which is the answer for an ellipsoid
    rays /= np.linalg.norm(directions @ region.frame, axis=1, keepdims=True)
    candidates = region.sample(np.nan_to_num(rays, nan=1.0), np.ones(len(rays)), reach)
    for spread in np.geomspace(*_CLIMB_SPREADS, _afforded(_CLIMBS, space)):
        better = (region.level(candidates) <= 0) & (((candidates - starts) * directions).sum(axis=1) > 0)
        starts = np.where(better[:, None], candidates, starts)
        candidates = space.moved_starts(starts, np.full(len(starts), spread), random)
    return starts


class _Defender:
    """The linearised plant under the law v = gain z on its secure inputs."""

    def __init__(self, space: PlanSpace, hold: _Hold, gain: Array) -> None:
        plant = space.scenario.plant
        self.space = space
        self.plant = plant
        self.feedback = hold.integral @ hold.B[:, plant.secure] @ gain
        self.closed_loop = hold.transition + self.feedback
        observer = space.probe.route.observer  # an output's error counts as far as it moves the estimate at once
        self.misreading = self.feedback / plant.scale @ (np.eye(plant.n) if observer is None else observer.gain)
        self.attack_gain = hold.integral @ hold.B[:, plant.vulnerable]
        self.disturbance_gain = (np.eye(plant.n) if plant.discrete else hold.integral) / plant.scale

    def adjoints(self, tangents: Array) -> Array:
        """c Fᵏ for every step k, from 0 to the episode's length: (steps + 1, tangents, n)."""
        rows = [tangents]
        for _ in range(self.space.scenario.steps):
            rows.append(rows[-1] @ self.closed_loop)
        return np.nan_to_num(np.array(rows), posinf=0, neginf=0)

    def gains(self, adjoints: Array) -> Array:
        """The most that one step's attack, disturbance and sensor error add along each adjoint."""
        plant = self.plant
        low, high = (
            ((side - plant.trim) / plant.reach)[plant.vulnerable]
            for side in plant.input_box(self.space.probe.route.script.bound)
        )
        attack = adjoints @ self.attack_gain
        total = np.maximum(attack * low, attack * high).sum(axis=-1)
        if self.space.attack.disturbs:
            disturbance = adjoints @ self.disturbance_gain * plant.disturbance_box
            total += np.linalg.norm(disturbance, 2 if isinstance(plant.disturbance, float) else 1, axis=-1)
        if self.space.attack.spoofs:
            total += np.abs(adjoints @ self.misreading) @ self.space.probe.sensor.bounds
        return total

    def actions(self, adjoints: Array) -> Array:
        """Those that add that most."""
        parts = [np.sign(adjoints @ self.attack_gain)]
        if self.space.attack.disturbs:
            parts.append(self.space.disturbance_actions(adjoints @ self.disturbance_gain))
        if self.space.attack.spoofs:
            parts.append(np.sign(adjoints @ self.misreading))
        return np.concatenate(parts, axis=-1)

    def best_plans(self, tangents: Array, edge: Array, count: int, random: np.random.Generator) -> Plans:
        """For the pairs of a limit and a horizon that come nearest to a violation, from the states in `edge`."""
        plant = self.plant
        steps = self.space.scenario.steps
        adjoints = self.adjoints(tangents)
        gained = np.cumsum(self.gains(adjoints), axis=0)
        horizons = np.unique(np.geomspace(1, steps, _HORIZONS).round().astype(int))
        reached = adjoints[horizons] @ ((edge - plant.equilibrium) / plant.scale).T
        promise = np.minimum(reached.max(axis=-1) + gained[horizons - 1], _CERTAIN)
        best = np.argsort(-promise, axis=None, kind="stable")[:count]
        place, limit = np.unravel_index(best, promise.shape)
        horizon = horizons[place]
        directions = adjoints[horizon, limit] / plant.scale
        starts = _farthest_starts(self.space, directions, edge[reached[place, limit].argmax(axis=-1)], random)
        remaining = np.maximum(horizon[:, None] - 1 - np.arange(steps), 0)
        actions = np.nan_to_num(self.actions(adjoints[remaining, limit[:, None]]))
        return Plans(starts, actions, self.space.draw_parameters(len(starts), random))


def adjoint_plans(space: PlanSpace, count: int, random: np.random.Generator) -> list[Plans]:
    """Up to `count` plans in all; none for a plant that has no equilibrium to be linearised at."""
    plant = space.scenario.plant
    if not plant.at_rest:
        return []
    with np.errstate(all="ignore"):  # the adjoint of an unstable loop may overflow
        tangents = _tangents(plant, random)
        if not len(tangents):
            return []
        laws = [np.zeros((len(plant.secure), plant.n))]
        if len(plant.secure):
            laws += [regulator(plant, plant.secure, effort).gain * plant.scale for effort in _EFFORTS]
        hold = _hold(plant)
        edge = space.draw_starts(_afforded(_EDGE_SAMPLES, space), random)
        share = max(count // len(laws), 1)
        return [_Defender(space, hold, gain).best_plans(tangents, edge, share, random) for gain in laws]
