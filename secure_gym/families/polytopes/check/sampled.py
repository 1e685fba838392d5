"""The plant as a sampled linear system, with everything else that moves it enclosed (Lemmas 16 and 17).

With x = centre + scale·ξ and secure inputs u = offset + reach·δ,

    ξ⁺ = ξ + Ψ(Aξ + Bδ) + w,      w in `pushes`,

for as long as the state stays in the envelope and the inputs in their range.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from itertools import accumulate
from typing import ClassVar, NamedTuple

import numpy as np

from ...._frozen import FrozenData
from ...._support import Array
from ....algebra.interval import EPS
from ....model.plant import Plant
from ....model.polytope import Faces, Polytope
from ....proofs.balls import UP, Ball, lengths, spectral_norms
from ....proofs.claim import Unproved
from ....proofs.hold import Reach, ZeroOrderHold
from ....proofs.remainder import remainder
from ....proofs.sensor import lift_rounding, reading_error
from .support import Support, physical_box

PUSH_BULGE = 0.4  # above 2/√27, the share of a piece's push by which it may run ahead of its chord
_ROUNDING_ONLY = 1e-10  # a remainder below this share of a state's speed is not worth a direction of its own
_NEGLIGIBLE_AXIS = 1e-8
_LITTLE_TURN = 0.3  # |Φ - I| of a piece below which one ellipsoid holds its push to a fraction of a percent
_ROUGH_SQUARINGS = 7  # a spectral norm is then overestimated by at most 2%
_FEW_COLUMNS = 12  # up to here, a Frobenius norm is as good as a spectral one


@dataclass(eq=False)
class LinearModel(FrozenData):
    """x' (or x⁺ - centre) ≈ A(x - centre) + B(u - offset), in the `envelope` and with u within `input_range`.

    Any matrices are sound. A step is cut into `pieces`, each dt/2^k long for the k given. `rate_limit` bounds
    |Aξ + Bδ| at samples, and with it how far the state bends between the ends of a piece.
    """

    envelope: Polytope
    input_range: Array  # (2, secure inputs)
    offset: Array
    A: Array
    B: Array
    pieces: Array
    rate_limit: Array
    _dtypes: ClassVar = {"pieces": np.int64}


class Pushes(NamedTuple):
    """A sum of ellipsoids and a box. Ellipsoid k is made of the columns from `starts[k]` on."""

    columns: Array
    starts: Array
    box: Array

    @staticmethod
    def of(factors: Sequence[Ball], box: Array) -> Pushes:
        """Lemma 16."""
        factors = [factor for factor in factors if factor.mid.size]
        box = (box + sum(lengths(factor.radius) for factor in factors)) * UP
        factors = [factor for factor in factors if factor.mid.any()]
        widths = np.array([factor.mid.shape[1] for factor in factors], np.int64)
        columns = np.concatenate([np.zeros((len(box), 0)), *(factor.mid for factor in factors)], axis=1)
        return Pushes(columns, np.cumsum(widths) - widths, box)

    def factors(self) -> list[Ball]:
        return [Ball.of(factor) for factor in np.split(self.columns, self.starts[1:], axis=1)]

    def total(self, images: Array) -> Array:
        """The sum of the ellipsoids' norms, given a stack of blocks times `columns` (Lemma 16)."""
        if not len(self.starts):
            return np.zeros(len(images))
        norms = np.sqrt(np.add.reduceat(np.einsum("kdq,kdq->kq", images, images), self.starts, axis=1))
        if images.shape[1] > 1:
            ends = [*self.starts[1:], images.shape[2]]
            for k in np.flatnonzero(ends - self.starts > min(_FEW_COLUMNS, len(self.box) - 1)):
                norms[:, k] = spectral_norms(images[:, :, self.starts[k] : ends[k]], _ROUGH_SQUARINGS)
        return norms.sum(axis=1) * UP

    def largest(self, blocks: Array) -> Array:
        """Upper bounds on |block @ w| over the set, for a stack of blocks (Lemma 16)."""
        rounding = (len(self.box) + 2) * EPS * np.abs(self.columns).sum(axis=1)
        return (self.total(blocks @ self.columns) + lengths(np.abs(blocks) @ (self.box + rounding))) * UP


class Outputs(NamedTuple):
    """|state @ ξ + input @ δ - middle| <= radius, for a stack of blocks."""

    state: Ball
    input: Ball
    middle: Array
    radius: Array

    @staticmethod
    def joined(parts: Sequence[Outputs]) -> Outputs:
        state, inputs, middle, radius = zip(*parts)
        return Outputs(Ball.beside(state, 0), Ball.beside(inputs, 0), np.concatenate(middle), np.concatenate(radius))


@functools.lru_cache(maxsize=2)
def _hold(matrix: bytes, n: int, dt: float) -> ZeroOrderHold:
    return ZeroOrderHold(np.frombuffer(matrix).reshape(n, n), dt)


class Sampled:
    """The model in scaled units, under attacks within `bound`."""

    def __init__(self, plant: Plant, bound: Array, model: LinearModel) -> None:
        """Lemma 16."""
        self.plant = plant
        self.model = model
        envelope = model.envelope
        scale = envelope.scale
        secure = plant.secure
        self.support = Support(envelope)
        low, high = plant.input_box(bound)
        low[secure], high[secure] = model.input_range
        swing = np.maximum(high - model.offset, model.offset - low) / plant.reach * UP
        self.input_extent = swing[secure]
        self.input_rounding = 8 * EPS * (2 + (np.abs(model.offset) + np.abs(plant.trim)) / plant.reach)[secure]
        box = physical_box(envelope)
        rounding = 2 * (plant.n + 4) * EPS * self.support.extent
        self.sensor_error = ((reading_error(plant, bound, box) + lift_rounding(plant)) / scale + rounding) * UP

        A = Ball.of(model.A) * (scale / scale[:, None])
        B = Ball.of(model.B) * (plant.reach / scale[:, None])
        self.A = A.mid
        self.B = B.mid[:, secure]
        truth = plant.uncertain  # the linear model knows nothing of the parameters (Lemma 38)
        field = [f - c for f, c in zip(truth.transition, envelope.centre)] if truth.transition else truth.field
        origin = np.r_[envelope.centre, model.offset, truth.box.mean(axis=0)]
        slopes = np.c_[model.A, model.B, np.zeros((plant.n, len(truth.names)))]
        error = remainder(field, slopes, origin, *np.c_[box, (low, high), truth.box])
        if not np.isfinite(error).all():
            raise Unproved("the dynamics may be undefined within the envelope")
        self.remainder = (error / scale + A.radius @ self.support.extent + B.radius @ swing) * UP
        speed = A.size @ self.support.extent + B.size @ swing
        self.fastest = (self.support.largest(Ball.of(self.A[:, None])) + np.abs(self.B) @ self.input_extent) * UP
        self._attack = (B.mid * swing)[:, plant.vulnerable]
        self._notable = self.remainder > _ROUNDING_ONLY * speed + EPS
        sources = self.sources_without([])
        leftover = np.where(self._notable, 0, self.remainder) + 2 * EPS * speed
        if plant.discrete:
            self.change = Ball.of(self.A) - np.eye(plant.n)
            self.steer = Ball.of(self.B)
            self.pushes = Pushes.of([Ball.of(source) for source in sources], leftover)
        else:
            self._sample(sources, leftover)

    def sources_without(self, remainders: Sequence[int]) -> list[Array]:
        """Matrices that each map a unit ball onto an attacked input, the disturbance or a remainder (Lemma 16)."""
        plant = self.plant
        disturbance = plant.uncertain.radius / self.model.envelope.scale * UP
        sources = list(self._attack.T[:, :, None])
        per_state = self.remainder * self._notable
        per_state[list(remainders)] = 0
        if isinstance(plant.disturbance, float):
            sources.append(np.diag(disturbance))
        else:
            per_state = (per_state + disturbance) * UP
        return [source for source in (*sources, *np.diag(per_state)[:, :, None]) if source.any()]

    def _sample(self, sources: list[Array], leftover: Array) -> None:
        """Lemmas 15 and 16."""
        pieces = self.model.pieces.tolist()
        self.hold = _hold(self.A.tobytes(), self.plant.n, self.plant.dt)
        if max(pieces) >= len(self.hold.levels):
            raise Unproved("a piece of the step is too short")
        self.instants = [Fraction(0), *accumulate(Fraction(1, 2**halvings) for halvings in pieces)]
        if self.instants[-1] != 1:
            raise Unproved("the pieces do not add up to one step")
        whole = self.hold.levels[0]
        self.change = whole.flow.change
        self.steer = whole.integral @ self.B
        self._leftover_push = whole.gain @ leftover * UP
        reaches = [self.hold.reach(source) for source in sources]

        @functools.cache
        def from_rest(halvings: int) -> list[Reach]:
            return [Reach.of(Ball.of(r[halvings].factor), r[halvings].box, _NEGLIGIBLE_AXIS) for r in reaches]

        @functools.cache
        def pushes(start: Fraction, halvings: int) -> Pushes:
            flow = self.hold.at(start)[0] + np.eye(self.plant.n)
            box = sum(reach.box for reach in from_rest(halvings)) + self.hold.levels[halvings].gain @ leftover
            return Pushes.of([flow @ reach.factor for reach in from_rest(halvings)], flow.size @ box)

        self.piece_pushes = [pushes(*piece) for piece in zip(self.instants, pieces)]
        # Over a whole step, pieces that are too short for the response to turn are joined.
        turns = [np.abs(level.flow.change.mid).sum(axis=1).max() for level in self.hold.levels]
        finest = next(k for k, turn in enumerate(turns) if turn < _LITTLE_TURN)
        if any((start * 2**halvings).denominator != 1 for start, halvings in zip(self.instants, pieces)):
            raise Unproved("a piece of the step does not begin at a multiple of its length")
        joined = [pushes(t, min(k, finest)) for t, k in zip(self.instants, pieces) if (t * 2**finest).denominator == 1]
        factors = [factor for piece in joined for factor in piece.factors()]
        self.pushes = Pushes.of(factors, np.sum([piece.box for piece in joined], axis=0))

    def limits(self) -> tuple[Faces, Faces]:
        """The envelope's flat and round faces, less the sides of its box that its ellipsoid implies (Lemma 22)."""
        envelope = self.model.envelope
        eye = np.eye(envelope.n)
        low, high = envelope.box
        implied = (self.support.in_ellipsoid(eye) <= high) & (self.support.in_ellipsoid(-eye) <= -low)
        sides = envelope.sides.only(~implied)
        sides = sides._replace(radius=sides.radius * (1 - 8 * EPS))
        return Faces.joined([sides, envelope.flat]), envelope.round

    def after_a_step(self, faces: Faces) -> Outputs:
        """What makes the next state keep these faces (Lemma 16)."""
        radius = faces.radius / UP - self.pushes.largest(faces.matrix)
        return Outputs(faces.matrix @ self.change + faces.matrix, faces.matrix @ self.steer, faces.middle, radius)

    def bending(self, faces: Faces) -> Array:
        """Per piece, G such that a face's value leaves the piece's chord by at most |G @ rate| (Lemma 17)."""
        pieces = zip(self.instants, self.model.pieces.tolist())
        return np.array([self.hold.chord_gap(faces.matrix @ self.hold.at(t)[0] + faces.matrix, k) for t, k in pieces])

    def within_a_step(self, faces: Faces) -> list[Outputs]:
        """What makes the state keep these faces all through a step: an entry for each piece's start (Lemma 17)."""
        count, rows, _ = faces.matrix.shape
        if self.plant.discrete or not count:
            return [Outputs(Ball.of(faces.matrix), Ball.of(np.zeros((count, rows, self.B.shape[1]))), *faces[1:])]
        pushed = np.array([piece.largest(faces.matrix) for piece in self.piece_pushes])
        bulge = lengths(self.bending(faces) @ self.model.rate_limit) + PUSH_BULGE * pushed
        bulge += lengths(np.abs(faces.matrix) @ self._leftover_push)  # a fast mode can deliver all of it at once
        margins = (np.cumsum(pushed, axis=0) - pushed + np.maximum(bulge, np.roll(bulge, 1, axis=0))) * UP
        margins += EPS * pushed.sum(axis=0)
        found = []
        for instant, margin in zip(self.instants, margins):
            change, integral = self.hold.at(instant)
            state = faces.matrix @ change + faces.matrix
            found.append(Outputs(state, faces.matrix @ (integral @ self.B), faces.middle, faces.radius / UP - margin))
        return found

    def rates(self) -> list[Outputs]:
        """The bounds on Aξ + Bδ that `within_a_step` assumes, less those that hold in the envelope (Lemma 17)."""
        if self.plant.discrete:
            return []
        needed = ~(self.fastest <= self.model.rate_limit)
        state, inputs = (Ball.of(matrix[needed, None]) for matrix in (self.A, self.B))
        return [Outputs(state, inputs, np.zeros((needed.sum(), 1)), self.model.rate_limit[needed])]

    def inputs(self) -> Outputs:
        """The range of the secure inputs (Lemma 23)."""
        secure = self.plant.secure
        low, high = (self.model.input_range - self.model.offset[secure]) / self.plant.reach[secure]
        faces = Faces.between(np.eye(len(secure)), low, high)
        state = Ball.of(np.zeros((len(secure), 1, self.plant.n)))
        return Outputs(state, Ball.of(faces.matrix), faces.middle, faces.radius - self.input_rounding)
