"""The faces that a state must keep for the law δ = Kξ to keep it safe for ever (Lemmas 18 to 21).

Under the law, ξ(k) is the free response F^k ξ plus what the adversary has added. The first is checked at knots, and
the second is summed. Time is cut into octaves: octave 0 is the first step, and octave j runs from 2^(j-1) to 2^j.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .... import clock
from ...._frozen import FrozenData
from ...._support import Array
from ....algebra.interval import EPS
from ....model.polytope import Faces
from ....proofs.balls import UP, Ball, inverse, lengths, spectral_norms
from ....proofs.claim import Unproved
from ....proofs.conserved import conserved
from ....proofs.hold import Power
from .sampled import Outputs, Pushes, Sampled

MAX_OCTAVES = 48
_CONTRACTION = 0.5  # the norm of a power of F from which on the rest is a geometric series
_SUM_TOLERANCE = 1e-4  # share of a limit that one octave of the adversary's sum may give away
_WORK_PER_OCTAVE = 4e9  # multiplications
_POINTS_PER_OCTAVE = (2**5, 2**13)
_LAST_OCTAVES = 7  # after the first contraction; they take the closed loop down to rounding


@dataclass(eq=False)
class BackupLaw(FrozenData):
    """δ = gain @ ξ. The closed loop contracts in η, where ξ_moving = frame @ η + coupling @ q for the conserved q."""

    gain: Array
    frame: Array
    coupling: Array


class LevelSets:
    """The conserved quantities are q = `sums` @ ξ. Given them, the `moving` states fix the others (Lemma 18)."""

    def __init__(self, sampled: Sampled) -> None:
        self.moving, weights = conserved(sampled.plant)
        scale = sampled.model.envelope.scale
        eye = np.eye(len(scale))
        self._weights = Ball.of(weights) * (scale[self.moving] / scale[~self.moving, None])
        self.sums = self._weights @ eye[self.moving] + eye[~self.moving]

    def along(self, moves: Array) -> Ball:
        """The moves of all states that keep q, from columns of moves of the moving ones (Lemma 18)."""
        both = Ball.beside([Ball.of(moves), self._weights @ -moves], 0)
        return both[np.argsort(np.argsort(~self.moving, kind="stable"))]


class ClosedLoop:
    """η⁺ = Fη + w, with η = `into` @ ξ and w in `pushes` or within `stray` of them. |F^k| <= `peak` for all k."""

    def __init__(self, sampled: Sampled, law: BackupLaw) -> None:
        """Lemma 18."""
        self.sampled = sampled
        self.law = law
        levels = LevelSets(sampled)
        self.moving = levels.moving
        self.conserves = not self.moving.all()
        eye = np.eye(len(self.moving))
        unframe = inverse(law.frame)
        self.into = unframe @ (-law.coupling @ levels.sums + eye[self.moving] if self.conserves else eye)
        self.rest = (levels.along(law.coupling) + eye[:, ~self.moving]) @ levels.sums  # where ξ settles
        self.out = levels.along(law.frame)
        change = (sampled.change + sampled.steer @ law.gain)[self.moving]
        self._powers = [Power.of(unframe @ (change @ self.out))]

        # The reading's error and the input's rounding mislead the law.
        self.misled = Ball.beside([Ball.of(law.gain) * sampled.sensor_error, Ball.of(np.diag(sampled.input_rounding))])
        pushed = (sampled.steer @ self.misled)[self.moving]
        noisy = bool(sampled.plant.measurement_error.any() or sampled.plant.delay)
        factors = [unframe @ factor[self.moving] for factor in sampled.pushes.factors()]
        factors += [unframe @ pushed[:, [j]] for j in range(pushed.mid.shape[1] if noisy else 0)]
        box = sampled.pushes.box[self.moving] + (change @ self.rest).size @ sampled.support.extent
        box += 0 if noisy else pushed.size.sum(axis=1)
        pushes = Pushes.of(factors, unframe.size @ box)
        self.pushes = pushes._replace(box=0 * pushes.box)
        self.stray = float(lengths(pushes.box))
        self.push_size = self.pushed_by(Ball.of(np.eye(len(law.frame))))

        self.peak = 1.0
        self.contracting = 0  # the first level whose power is a contraction
        while not self.power(self.contracting).norm <= _CONTRACTION:
            self.peak *= max(self.power(self.contracting).norm, 1.0) * UP
            self.contracting += 1
            if self.contracting > MAX_OCTAVES or not math.isfinite(self.peak):
                raise Unproved("the law could not be shown to stabilise the sampled plant")

    def power(self, level: int) -> Power:
        """F^(2^level) (Lemma 15)."""
        while len(self._powers) <= level:
            self._powers.append(self._powers[-1].squared())
        return self._powers[level]

    def elapsed(self, octave: int) -> Ball:
        """F^k for the k at which this octave begins (Lemma 15)."""
        return self.power(octave - 1).matrix if octave else Ball.of(np.eye(len(self.law.frame)))

    def slope(self, octave: int) -> Ball:
        """H, whose square is the second difference of F^k at the start of an octave after the second (Lemma 19)."""
        return self.elapsed(octave - 1) @ self.power(0).change

    def pushed_by(self, matrix: Ball) -> float:
        """A bound on |matrix @ w| (Lemma 19)."""
        images = np.split((matrix @ self.pushes.columns).size, self.pushes.starts[1:], axis=1)
        return float(sum(lengths(image, (0, 1)) for image in images) + lengths(matrix.size, (0, 1)) * self.stray) * UP

    def tail_face(self, octaves: int, radius: float) -> Faces:
        """|η| <= radius once this many octaves have passed (Lemma 21)."""
        n = len(self.moving)
        matrix = self.elapsed(octaves) @ self.into
        padded = np.zeros((1, n, n))
        padded[0, : len(matrix.mid)] = matrix.mid
        unknown = lengths(matrix.radius @ self.sampled.support.extent)
        return Faces(padded, np.zeros((1, n)), np.array([radius / UP - unknown]))


class Knot(NamedTuple):
    """At a time k: the outputs' `rows` of η and their `error` in norm, the adversary's sum so far, and `bulge`,
    by which the two together may pass their chord on the way from the knot before."""

    octave: int
    rows: Array
    error: Array
    pushed: Array
    bulge: Array


class Response:
    """How one stack of outputs develops under the law."""

    def __init__(self, loop: ClosedLoop, outputs: Outputs) -> None:
        """Lemma 18."""
        self.loop = loop
        support = loop.sampled.support
        closed = outputs.state + outputs.input @ loop.law.gain
        misled = lengths((outputs.input @ loop.misled).size.sum(axis=2))
        self.rows = closed.mid @ Ball.of(loop.out)
        self.settled = closed.mid @ Ball.of(loop.rest)
        self.middle = outputs.middle
        self.radius = (
            outputs.radius - (lengths(closed.radius @ support.extent) + misled + EPS * np.abs(outputs.radius)) * UP
        )
        self.depth = self.radius - lengths(self.middle)
        if not (self.depth > 0).all():
            raise Unproved("one step of attack, disturbance and sensor error can use up a limit")
        self.size = _norms(self.rows)
        self.reach = float(support.largest(loop.into[None])[0])  # of |η|
        work = self.rows.mid.size * (loop.pushes.columns.shape[1] + len(loop.law.frame))
        self.most_points = int(np.clip(_WORK_PER_OCTAVE / work, *_POINTS_PER_OCTAVE))

    def free_curvature(self, octave: int) -> Array:
        """Bounds on the second difference of the free response, from the start of this octave on (Lemma 20)."""
        loop = self.loop
        sampled = loop.sampled
        if octave < 2:  # these are one step long
            return np.zeros(len(self.radius))
        once = self.rows @ loop.slope(octave)
        bound = sampled.support.largest(once @ (loop.slope(octave) @ loop.into))
        if sampled.plant.discrete or loop.conserves:
            return bound
        by_rate = once @ (loop.elapsed(octave - 1) @ loop.into @ sampled.hold.levels[0].integral)
        return np.fmin(bound, lengths(by_rate.size @ sampled.model.rate_limit))

    def curvature(self, octave: int) -> Array:
        """About the second difference of the free response and the adversary's sum together, to choose knots by."""
        loop = self.loop
        rows = (self.rows.mid @ loop.elapsed(octave).mid) @ loop.power(0).change.mid
        return self.free_curvature(octave) + loop.pushes.total(rows @ loop.pushes.columns)

    def _push(self, rows: Array, error: Array) -> Array:
        """What one step's w adds to the outputs, when these rows carry it (Lemma 19)."""
        loop = self.loop
        size = lengths(rows, (1, 2))
        rounding = (rows.shape[2] + 2) * EPS * size
        known = loop.pushes.total(rows @ loop.pushes.columns)
        return (known + size * loop.stray + (error + rounding) * loop.push_size) * UP

    def _octave(self, octave: int, split: int, pushed: Array) -> list[Knot]:
        """The 2^split knots of an octave, the last at its end (Lemmas 19, 20)."""
        loop = self.loop
        length = max(octave - 1, 0)  # as a power of 2, like `gap` and `stride`
        gap = length - split
        start = self.rows @ loop.elapsed(octave)
        rows = start.mid
        error = lengths(start.radius, (1, 2))
        stride = gap
        slack = ceiling = np.zeros(len(error))
        if gap:
            half = loop.elapsed(octave - 1)
            curvature = loop.peak * _norms(self.rows @ loop.slope(octave)) * loop.pushed_by(loop.slope(octave)) * UP
            ceiling = loop.peak * _norms(self.rows @ half) * loop.pushed_by(half) * UP
            allowed = _SUM_TOLERANCE * self.depth / 2**length
            while stride and 2 ** (length - stride) < self.most_points:
                if (np.minimum(curvature * 4**stride / 8, ceiling) <= allowed).all():
                    break
                stride -= 1
            slack = curvature * 4**stride / 8 * (stride > 0)
        unresolved = slack > ceiling
        power = loop.power(stride)
        step_error = loop.peak * (power.error + (rows.shape[2] + 4) * EPS * (1 + lengths(power.change.mid, (0, 1))))
        free_bulge = self.free_curvature(octave) * 4**gap / 8 if gap else 0.0

        knots = []
        error = error * loop.peak
        push = np.where(unresolved, ceiling, self._push(rows, error) + slack)
        for _ in range(2**split):
            highest = push
            drop = np.zeros(len(push))
            for _ in range(2 ** (gap - stride)):
                clock.check()
                error = (error + lengths(rows, (1, 2)) * step_error) * UP
                rows = rows + (rows.reshape(-1, rows.shape[2]) @ power.change.mid).reshape(rows.shape)
                later = np.where(unresolved, ceiling, self._push(rows, error) + slack)
                pushed = (pushed + (2**stride + 1) / 2 * push + (2**stride - 1) / 2 * later) * UP
                push = later
                highest = np.maximum(highest, push)
                drop = np.maximum(drop, highest - push)
            knots.append(Knot(octave, rows, error, pushed, (free_bulge + drop * 2**gap / 4 * (gap > 0)) * UP))
        return knots

    def knots(self, splits: list[int]) -> list[Knot]:
        """From time 0, with 2^split knots in each octave (Lemma 20)."""
        zeros = np.zeros(len(self.radius))
        found = [Knot(-1, self.rows.mid, lengths(self.rows.radius, (1, 2)), zeros, zeros)]
        for octave, split in enumerate(splits):
            found += self._octave(octave, split, found[-1].pushed)
        return found

    def total(self, last: Knot) -> Array:
        """All that the adversary can ever add to the outputs (Lemmas 19, 21)."""
        loop = self.loop
        steps = loop.peak * 2**loop.contracting / (1 - _CONTRACTION)  # at least the sum of all |F^k|
        while True:
            octave = last.octave + 1
            rest = _norms(self.rows @ loop.elapsed(octave)) * steps * loop.push_size * UP
            if (rest <= _SUM_TOLERANCE * self.depth).all() or octave > loop.contracting + _LAST_OCTAVES:
                return (last.pushed + rest) * UP
            last = self._octave(octave, 0, last.pushed)[-1]

    def faces(self, knots: list[Knot], total: Array, tail: float) -> Faces:
        """One for each output at each knot, and then one each for all time after them (Lemmas 20, 21)."""
        loop = self.loop
        extent = loop.sampled.support.extent
        found = []
        for knot, following in zip(knots, [*knots[1:], knots[-1]]):
            matrix = knot.rows @ loop.into + self.settled
            lost = knot.pushed + np.maximum(knot.bulge, following.bulge) + knot.error * self.reach
            found.append(Faces(matrix.mid, self.middle, self._left(lost + lengths(matrix.radius @ extent))))
        lost = total + self.size * loop.peak * tail + lengths(self.settled.radius @ extent)
        return Faces.joined([*found, Faces(self.settled.mid, self.middle, self._left(lost))])

    def _left(self, lost: Array) -> Array:
        return self.radius / UP - lost * UP


def _norms(blocks: Ball) -> Array:
    return (spectral_norms(blocks.mid) + lengths(blocks.radius, (1, 2))) * UP


def constraints(sampled: Sampled) -> tuple[Outputs, Outputs]:
    """The flat and the round outputs that must hold at every sample (Lemma 23)."""
    flat, round_ = (sampled.within_a_step(faces) for faces in sampled.limits())
    return Outputs.joined([*flat, *sampled.rates(), sampled.inputs()]), Outputs.joined(round_)
