"""A quick, differentiable estimate of the set from which a law is safe. It looks at a few samples only.

With F = Φ + ΓK, a limit c keeps the states with c F^k ξ + W(k) <= b, where W(k) sums what the adversary adds.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...._support import Array
from ....model.polytope import Faces, Polytope
from ....proofs.balls import Ball
from ....proofs.hold import Reach
from ..check.backup import LevelSets
from ..check.sampled import Sampled
from .design import Design

_NEGLIGIBLE_AXIS = 0.02
_STIFF = 0.5  # |Φ - I| of a piece of the step above which it is halved
_LEFT_AT_THE_HORIZON = 1e-4  # of the slowest mode, at the start of a search
_LEFT_AT_MOST = 0.02  # and at any time in it
_MAX_OCTAVES = 36
_POINTS_PER_TURN = 10  # of an oscillation that has not died out
_SPLITS = (2, 7)  # an octave has from 2^2 to 2^7 points
_GRID_WORK = 6e7  # multiplications
_ALIVE = 0.01
_TINY = 1e-150


class Gradient(NamedTuple):
    """By the gain, by the size of each state's remainder, and by the distance to each flat limit, down and up."""

    gain: Array
    remainder: Array
    room: Array


class Trace(NamedTuple):
    """Under one law: the `powers` F^(2^l), the limits' `rows` at each time, and what the adversary does to them."""

    gain: Array
    sizes: Array
    powers: list[Array]
    rows: Array
    columns: Array
    images: Array
    norms: Array
    lost: Array  # (times, limits)


class Estimator:
    """For one design's model and envelope. Flat limits come first: the box, other faces, then the inputs."""

    def __init__(self, design: Design) -> None:
        plant = design.setting.plant
        self.design = design
        self.sampled = sampled = Sampled(plant, design.bound, design.model([0], np.zeros(plant.n)))
        levels = LevelSets(sampled)
        self.moving = levels.moving
        self.along = levels.along(np.eye(self.moving.sum())).mid  # the other states follow, whatever the model says
        self.flow = np.eye(plant.n) + self.along @ sampled.change.mid[self.moving]
        self.steer = self.along @ sampled.steer.mid[self.moving]
        envelope = sampled.model.envelope
        inputs = sampled.inputs()
        flat = Faces.joined([envelope.sides, envelope.flat])
        self.state_rows = flat.matrix[:, 0]
        self.round_rows = envelope.round.matrix.reshape(-1, plant.n)
        middle = np.r_[flat.middle[:, 0], inputs.middle[:, 0]]
        radius = np.r_[flat.radius, inputs.radius]
        self.room = np.array([radius - middle, radius + middle])
        self.round_room = envelope.round.radius - np.linalg.norm(envelope.round.middle, axis=1)
        self.flat = len(radius)
        self.input_rows = slice(len(flat.radius), self.flat)
        self.row_starts = np.r_[np.arange(self.flat), self.flat + plant.n * np.arange(len(self.round_room))]
        self.noise = sampled.sensor_error * bool(plant.measurement_error.any() or plant.delay)
        self._read_pushes()
        self.levels = np.zeros(0, np.int64)

    def _read_pushes(self) -> None:
        """Blocks of columns for one step of each source. The remainders come first, at unit size."""
        sampled = self.sampled
        plant = sampled.plant
        curved = self.design.setting.curved_rows
        eye = np.eye(plant.n)
        sources = [eye[:, [i]] for i in curved] + sampled.sources_without(curved)
        factors: list[Array] = []
        owners = []
        for owner, source in enumerate(sources):
            found = [source] if plant.discrete else self._step_response(source)
            factors += found
            owners += [owner] * len(found)
        widths = np.array([factor.shape[1] for factor in factors] + [1] * np.count_nonzero(self.noise), np.int64)
        self.columns = self.along @ np.concatenate([eye[:, :0], *factors], axis=1)[self.moving]
        self.starts = np.cumsum(widths) - widths
        self.block_of = np.repeat(np.arange(len(widths)), widths)
        self.owners = np.array(owners + [len(sources)] * np.count_nonzero(self.noise), np.int64)
        self.remainder = sampled.remainder[curved]
        # For a ball within a ball the Frobenius norm overstates the spectral one, which it starts √n times above.
        self.discount = np.ones((len(self.row_starts), len(widths)))
        self.discount[self.flat :, widths >= max(plant.n, 2)] = min(2 / np.sqrt(plant.n), 1.0)

    def _step_response(self, source: Array) -> list[Array]:
        levels = self.sampled.hold.levels
        reach = self.sampled.hold.reach(source)
        first = next(k for k, level in enumerate(levels) if np.linalg.norm(level.flow.change.mid, 1) < _STIFF)
        factors = [reach[first].factor, *(levels[k].flow.matrix.mid @ reach[k].factor for k in range(first, 0, -1))]
        return [Reach.of(Ball.of(f), np.zeros(len(f)), _NEGLIGIBLE_AXIS).factor for f in factors if f.any()]

    def poles(self, gain: Array) -> Array:
        return np.linalg.eigvals((self.flow + self.steer @ gain)[self.moving] @ self.along)

    def plan(self, gain: Array) -> bool:
        """Choose the times to look at, for laws near this one. False if it does not stabilise."""
        poles = self.poles(gain)
        decay = -np.log(np.maximum(np.abs(poles), _TINY))
        if not decay.min() * 2.0**_MAX_OCTAVES > -np.log(_LEFT_AT_THE_HORIZON):
            return False
        octaves = max(int(np.ceil(np.log2(-np.log(_LEFT_AT_THE_HORIZON) / decay.min()))), 3) + 1
        work = (
            (len(self.state_rows) + len(self.round_rows) + len(gain))
            * len(self.flow)
            * (len(self.flow) + len(self.block_of))
        )
        most = int(np.clip(np.log2(_GRID_WORK / (work * octaves)), *_SPLITS))
        levels = [0]
        for length in range(octaves):
            turning = np.abs(np.angle(poles))[decay * 2.0**length < -np.log(_ALIVE)].max(initial=0)
            wanted = np.log2(max(_POINTS_PER_TURN * turning * 2.0**length / (2 * np.pi), 1))
            split = min(int(np.clip(np.ceil(wanted), _SPLITS[0] + (most > _SPLITS[0]), most)), length)
            levels += [length - split] * 2**split
        self.levels = np.array(levels)
        self.horizon = 2.0**octaves
        return True

    def trace(self, gain: Array, remainder: Array) -> Trace | None:
        """None if the law is too slow for the times that were planned."""
        if not np.isfinite(gain).all() or not np.abs(self.poles(gain)).max() < _LEFT_AT_MOST ** (1 / self.horizon):
            return None
        powers = [self.flow + self.steer @ gain]
        for _ in range(self.levels.max()):
            powers.append(powers[-1] @ powers[-1])
        first = np.r_[self.state_rows, gain, self.round_rows]
        rows = np.empty((len(self.levels) + 1, *first.shape))
        rows[0] = first
        for t, level in enumerate(self.levels):
            np.matmul(rows[t], powers[level], out=rows[t + 1])
        columns = np.c_[self.columns, (self.steer @ gain * self.noise)[:, self.noise > 0]]
        sizes = np.r_[remainder, 1.0][np.minimum(self.owners, len(remainder))]
        images = rows @ columns
        squares = np.add.reduceat(images**2, self.starts, axis=2) if len(self.starts) else images
        norms = np.sqrt(
            (np.add.reduceat(squares, self.row_starts, axis=1) if len(self.round_room) else squares) + _TINY
        )
        pushes = (norms * self.discount) @ sizes
        steps = 2.0 ** self.levels[:, None]
        lost = np.zeros(pushes.shape)
        lost[1:] = np.cumsum((steps + 1) / 2 * pushes[:-1] + (steps - 1) / 2 * pushes[1:], axis=0)
        lost[:, self.input_rows] += np.abs(gain) @ self.noise
        return Trace(gain, sizes, powers, rows, columns, images, norms, lost)

    def backward(self, trace: Trace, by_rows: Array, by_lost: Array, by_room: Array) -> Gradient:
        """Carry a function's derivatives by `trace.rows` and `trace.lost` back to the law."""
        by_gain = by_lost[:, self.input_rows].sum(axis=0)[:, None] * np.sign(trace.gain) * self.noise
        later = np.cumsum(by_lost[:0:-1], axis=0)[::-1]
        steps = 2.0 ** self.levels[:, None]
        by_pushes = np.zeros(by_lost.shape)
        by_pushes[:-1] += (steps + 1) / 2 * later
        by_pushes[1:] += (steps - 1) / 2 * later
        by_norms = by_pushes[:, :, None] * self.discount
        by_sizes = (by_norms * trace.norms).sum(axis=(0, 1))
        group_of = np.searchsorted(self.row_starts, np.arange(trace.rows.shape[1]), side="right") - 1
        by_images = (by_norms * trace.sizes / trace.norms)[:, group_of][:, :, self.block_of] * trace.images
        by_rows = by_rows + by_images @ trace.columns.T
        if self.noise.any():
            noisy = self.noise > 0
            by_columns = np.einsum("tpn,tpq->nq", trace.rows, by_images[:, :, self.columns.shape[1] :])
            by_gain[:, noisy] += self.steer.T @ by_columns * self.noise[noisy]

        by_powers = [np.zeros(self.flow.shape) for _ in trace.powers]
        for t in range(len(self.levels) - 1, -1, -1):
            by_rows[t] += by_rows[t + 1] @ trace.powers[self.levels[t]].T
        n = len(self.flow)
        for level in np.unique(self.levels):
            times = np.flatnonzero(self.levels == level)
            by_powers[level] += trace.rows[times].reshape(-1, n).T @ by_rows[times + 1].reshape(-1, n)
        for level in range(len(by_powers) - 1, 0, -1):
            half = trace.powers[level - 1].T
            by_powers[level - 1] += by_powers[level] @ half + half @ by_powers[level]
        by_gain += self.steer.T @ by_powers[0] + by_rows[0, self.input_rows]
        count = len(self.remainder)
        return Gradient(by_gain, np.bincount(self.owners, by_sizes, count + 1)[:count], by_room)

    def _depths(self, room: Array) -> Array:
        return np.r_[room.min(axis=0), self.round_room]

    def load(self, trace: Trace, room: Array) -> float:
        """The largest fraction of a limit that the adversary can use up from rest. Below 1, there is a set."""
        return float((trace.lost[-1] / self._depths(room)).max())

    def soft_load(self, trace: Trace, room: Array, sharpness: float) -> tuple[float, Gradient]:
        """The logarithm of a smooth `load`."""
        loads = trace.lost[-1] / self._depths(room) + _TINY
        weights = (loads / loads.max()) ** sharpness
        value = np.log(loads.max()) + np.log(weights.sum()) / sharpness
        weights /= weights.sum()
        by_lost = np.zeros(trace.lost.shape)
        by_lost[-1] = weights / (loads * self._depths(room))
        nearer = np.where(room[0] == room[1], 0.5, room == room.min(axis=0))
        return float(value), self.backward(
            trace, np.zeros(trace.rows.shape), by_lost, -nearer * weights[: self.flat] / room
        )

    def polytope(self, trace: Trace, room: Array) -> Polytope:
        """The estimated set, in the envelope's units."""
        n = len(self.flow)
        down, up = (room[:, None] - trace.lost[:, : self.flat]).reshape(2, -1)
        flat = Faces.between(trace.rows[:, : self.flat].reshape(-1, n), -down, up)
        radius = (self.round_room - trace.lost[:, self.flat :]).ravel()
        round_ = Faces(trace.rows[:, self.flat :].reshape(-1, n, n), np.zeros((len(radius), n)), radius)
        envelope = self.sampled.model.envelope
        cutting = np.abs(flat.matrix[:, 0]) @ room[:, :n].max(axis=0) > np.minimum(down, up)
        return Polytope(envelope.centre, envelope.scale, room[:, :n] * [[-1], [1]], flat.only(cutting), round_)

    def log_volume(
        self, trace: Trace, room: Array, rays: Array, power: float, caution: float
    ) -> tuple[float, Gradient]:
        """n/power times the log of the mean of (distance to the edge)^power along rays, and a barrier on the load."""
        n = len(self.flow)
        times = len(trace.rows)
        left = room[:, None] - trace.lost[:, : self.flat]  # (2, times, flat)
        rows = trace.rows[:, : self.flat]
        live = np.flatnonzero(np.abs(rows) @ room[:, :n].max(axis=0) >= left.min(axis=0) * (1 - _ALIVE))
        rows = rows.reshape(-1, n)[live]
        sides = np.r_[-rows / left[0].ravel()[live, None], rows / left[1].ravel()[live, None]]
        binding = (rays.astype(np.float32) @ sides.astype(np.float32).T).argmax(axis=1)
        gauge = (rays * sides[binding]).sum(axis=1)
        round_left = (self.round_room - trace.lost[:, self.flat :]).ravel()
        on_round = np.zeros(len(rays), bool)
        if len(round_left):
            blocks = trace.rows[:, self.flat :].reshape(-1, n, n)
            images = (rays @ blocks.reshape(-1, n).T).reshape(len(rays), -1, n)
            round_gauges = np.sqrt(np.einsum("pkd,pkd->pk", images, images)) / round_left
            block = round_gauges.argmax(axis=1)
            on_round = round_gauges.max(axis=1) > gauge
            gauge = np.maximum(gauge, round_gauges.max(axis=1))
        weights = (gauge / gauge.min()) ** -power
        value = n * (np.log(weights.mean()) / power - np.log(gauge.min()))
        weights *= n / weights.sum()

        by_rows = np.zeros(trace.rows.shape)
        by_lost = np.zeros(trace.lost.shape)
        by_left = np.zeros(left.shape)
        side, index = np.divmod(binding[~on_round], len(live))
        time, limit = np.divmod(live[index], self.flat)
        fraction = weights[~on_round] / left[side, time, limit]
        np.add.at(by_left, (side, time, limit), fraction)
        np.add.at(by_rows, (time, limit), rays[~on_round] * (fraction * (1 - 2 * side) / gauge[~on_round])[:, None])
        for k in np.unique(block[on_round]) if on_round.any() else ():
            chosen = on_round & (block == k)
            time, limit = divmod(k, len(self.round_room))
            pulls = images[chosen, k] * (weights[chosen] / (gauge[chosen] * round_left[k]) ** 2)[:, None]
            by_rows[time, self.flat + limit * n : self.flat + (limit + 1) * n] -= pulls.T @ rays[chosen]
            by_lost[time, self.flat + limit] -= weights[chosen].sum() / round_left[k]

        last_round = round_left.reshape(times, -1)[-1]
        value += caution * (np.log(left[:, -1] / room).sum() / 2 + np.log(last_round / self.round_room).sum())
        by_left[:, -1] += caution / 2 / left[:, -1]
        by_lost[-1, self.flat :] -= caution / last_round
        by_lost[:, : self.flat] -= by_left.sum(axis=0)
        return float(value), self.backward(trace, by_rows, by_lost, by_left.sum(axis=1) - caution / 2 / room)
