"""From a design to a claim and its evidence: the instants, the knots, and the faces that are worth keeping."""

from __future__ import annotations

from dataclasses import replace
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from .... import clock
from ...._support import Array
from ....model.polytope import Faces
from ....model.region import triangular
from ....proofs.balls import Ball, lengths
from ....proofs.claim import Claim, Unproved
from ....proofs.submission import Submission
from ..check.backup import MAX_OCTAVES, BackupLaw, ClosedLoop, LevelSets, Response, constraints
from ..check.evidence import PolytopeEvidence
from ..check.sampled import PUSH_BULGE, Outputs, Sampled
from .design import Design
from .pruning import pruned

_VOLUME_GIVEN_AWAY = 0.015  # by each of the approximations, shared among the states
_TOLERANCES = (1e-3, 5e-3)  # least and most fraction of a limit that one of them takes
_COARSEST = 0.04  # the same for a plant that rings, or is large
_FEW_TURNS = 0.5  # of a mode, while it decays by 1/e
_RINGING_TURNS = 2.0
_OUTPUT_NUMBERS = 1.5e5  # in the rows of all limits at all instants of a step
_MOST_PIECES = 96
_FEW_PIECES = 8
_ROUND_COST = 3  # of a round face's row against a flat one
_SUM_WORK = 3e8  # about a tenth of the multiplications that summing the adversary's effect may take
_BULGE_FROM_RATES = 0.04  # fraction of a limit above which it pays to limit the rates
_RATE_HEADROOM = 3.0  # a limit on a rate is at least this many times what the adversary can cause
_RATE_CAPS = 0.8 ** np.arange(30)
_FRACTION_OF_SLACK = 0.25  # of what the adversary leaves of a limit, that one approximation may take
_REQUIRED_NUMBERS = 1.2e7  # in the faces before they are pruned
_REQUIRED_FACES = 1.2e5
_RINGING_FACES = 1e4  # few of these can be pruned
_DECAYED = 1e-3
_FRAME_ROUNDS = 8
_LEAST_WEIGHT = 1e-8
_INSIDE = 1 - 1e-6
_NO_SET = "from rest, the attack and the disturbance may drive the law to a limit"


class Piece(NamedTuple):
    """dt/2^halvings of a step, from the fraction `start` on. Bending and push are in fractions of each limit."""

    start: Fraction
    halvings: int
    bending: Array  # (limits, states), per unit of each rate
    push: Array


class Ringing(NamedTuple):
    """The most `turns` that a closed-loop mode makes while it decays by 1/e, and the `steps` that this takes."""

    turns: float
    steps: float

    @staticmethod
    def of(flow: Array) -> Ringing:
        poles = np.linalg.eigvals(flow)
        poles = np.r_[poles[np.abs(poles) > _DECAYED], _DECAYED]
        steps = -1 / np.log(np.abs(poles))
        turns = np.abs(np.angle(poles)) * steps / (2 * np.pi)
        return Ringing(turns.max(), steps[turns.argmax()] if turns.max() > _RINGING_TURNS else 1.0)


def _pieces(sampled: Sampled, allowed: float, ringing: Ringing) -> list[Piece]:
    """Halve the piece of the step in which the state may bulge most, until that is small or there are too many."""
    hold = sampled.hold
    groups = [faces for faces in sampled.limits() if len(faces.radius)]
    blocks = [f.matrix / (f.radius - lengths(f.middle))[:, None, None] for f in groups]
    reaches = [hold.reach(source) for source in sampled.sources_without([])]

    def piece(start: Fraction, halvings: int) -> Piece:
        bending, push = [], []
        for block in blocks:
            rows = block + block @ hold.at(start)[0].mid
            bending.append(lengths(hold.chord_gap(Ball.of(rows), halvings), 1))
            sizes = [lengths(rows @ reach[halvings].factor, 2).max(axis=1) for reach in reaches]
            push.append(sum(sizes, np.zeros(len(block))))
        return Piece(start, halvings, np.concatenate(bending), np.concatenate(push))

    def bulge(piece: Piece) -> float:
        return float((piece.bending @ sampled.fastest + PUSH_BULGE * piece.push).max())

    numbers = sum(block.size for block in blocks)
    numbers *= _ROUND_COST if len(sampled.model.envelope.round.radius) else 1
    columns = sum(reach[0].factor.shape[1] for reach in reaches) + 1
    affordable = np.sqrt(_SUM_WORK / (numbers * columns * ringing.steps))  # each piece adds rows and columns
    pieces = [piece(Fraction(0), 0)]
    while len(pieces) + 1 <= min(_OUTPUT_NUMBERS / numbers, max(affordable, _FEW_PIECES), _MOST_PIECES):
        clock.check()
        worst = max(range(len(pieces)), key=lambda k: bulge(pieces[k]))
        start, halvings = pieces[worst][:2]
        if bulge(pieces[worst]) <= allowed or halvings + 2 >= len(hold.levels):
            break
        middle = start + Fraction(1, 2 ** (halvings + 1))
        pieces[worst : worst + 1] = piece(start, halvings + 1), piece(middle, halvings + 1)
    return pieces


def _gramian_root(flow: Array, root: Array) -> Array:
    """The triangular L with L Lᵀ = X = F X Fᵀ + root rootᵀ, summed by doubling. In its frame F contracts."""
    for _ in range(MAX_OCTAVES):
        if not np.isfinite(flow).all():
            break
        root = triangular(np.c_[root, flow @ root])
        if np.abs(flow).sum() < _DECAYED:
            return root
        flow = flow @ flow
    raise Unproved("the law does not stabilise the sampled plant")


def _widest_frame(flow: Array, rows: Array) -> Array:
    """About the largest invariant ellipsoid with |rows @ ξ| <= 1, by reweighting the rows' observability Gramian."""
    weights = np.ones(len(rows))
    for _ in range(_FRAME_ROUNDS):
        seen = _gramian_root(flow.T, rows.T * np.sqrt(weights))
        frame = _gramian_root(flow, np.linalg.inv(seen).T)
        used = ((rows @ frame) ** 2).sum(axis=1)
        weights = np.maximum(weights * used / (weights * used).max(), _LEAST_WEIGHT)
    return frame / np.sqrt(used.max())


def _rate_limit(sampled: Sampled, law: BackupLaw, pieces: list[Piece], slack: float) -> Array:
    """No limit, unless fast modes would bend the state too far: then the rates that bend it most are capped."""
    full = sampled.fastest / _INSIDE
    bending = np.concatenate([piece.bending for piece in pieces])
    allowed = min(_BULGE_FROM_RATES, _FRACTION_OF_SLACK * slack)
    if (bending @ full).max() <= allowed:
        return full
    rates = Outputs(Ball.of(sampled.A[:, None]), Ball.of(sampled.B[:, None]), np.zeros((len(full), 1)), full + 1)
    response = Response(ClosedLoop(sampled, law), rates)
    least = _RATE_HEADROOM * (response.total(response.knots([])[0]) + rates.radius - response.radius)
    for cap in allowed * _RATE_CAPS:
        limit = np.minimum(np.maximum(cap / bending.max(axis=0), least), full)
        if (bending @ limit).max() <= allowed:
            break
    return limit


def _times(splits: list[int]) -> Array:
    """Of each knot, in steps."""
    gaps = [np.full(2**split, 2.0 ** (max(octave - 1, 0) - split)) for octave, split in enumerate(splits)]
    return np.cumsum(np.concatenate([[0.0], *gaps]))


class Assembly:
    """`slack` estimates the least fraction of a limit that the adversary leaves. `Unproved` means there is no set."""

    def __init__(self, design: Design, slack: float) -> None:
        plant = design.setting.plant
        self.design = design
        self.tail_fraction = _FRACTION_OF_SLACK
        self.sampled = Sampled(plant, design.bound, design.model([0], np.zeros(plant.n)))
        gain = design.gain / design.gain_units
        levels = LevelSets(self.sampled)
        moving = levels.moving
        change = (self.sampled.change.mid + self.sampled.steer.mid @ gain)[moving]
        on_a_level = change @ levels.along(np.eye(len(change))).mid
        self.flow = np.eye(len(change)) + on_a_level
        frame = _gramian_root(self.flow, np.eye(len(change)))
        self.law = BackupLaw(gain, frame, -np.linalg.solve(on_a_level, change[:, ~moving]))
        self.ringing = Ringing.of(self.flow)
        fine = np.clip(_VOLUME_GIVEN_AWAY / plant.n, *_TOLERANCES)
        self.tolerance = float(min(fine * max(self.ringing.turns / _FEW_TURNS, 1.0), _COARSEST))
        if not plant.discrete:
            pieces = _pieces(self.sampled, min(self.tolerance, _FRACTION_OF_SLACK * slack), self.ringing)
            rate_limit = _rate_limit(self.sampled, self.law, pieces, slack)
            self.sampled = Sampled(plant, design.bound, design.model([p.halvings for p in pieces], rate_limit))
        self.groups = constraints(self.sampled)
        self._respond()
        self.totals = [response.total(response.knots([])[0]) for response in self.responses]
        if not all((slack > 0).all() for slack in self.slacks):
            raise Unproved(_NO_SET)

    def _respond(self) -> None:
        self.loop = ClosedLoop(self.sampled, self.law)
        self.responses = [Response(self.loop, outputs) for outputs in self.groups if len(outputs.radius)]

    @property
    def slacks(self) -> list[Array]:
        return [response.depth - total for response, total in zip(self.responses, self.totals)]

    @property
    def tail(self) -> float:
        """The widest that the limits allow. Conserved quantities need the slack for themselves."""
        fraction = self.tolerance if self.loop.conserves else self.tail_fraction
        widths = (slack / (response.size * self.loop.peak) for response, slack in zip(self.responses, self.slacks))
        return fraction * min(float(width.min()) for width in widths)

    def _splits(self, curvatures: list[list[Array]], fraction: float) -> list[int]:
        """Knots close enough that no output passes their chord by more than this fraction of its limit."""
        allowed = [
            np.minimum(fraction * r.depth, _FRACTION_OF_SLACK * slack) for r, slack in zip(self.responses, self.slacks)
        ]
        splits = []
        for octave, found in enumerate(curvatures):
            worst = max(float((curvature / most).max()) for curvature, most in zip(found, allowed))
            length = max(octave - 1, 0)
            splits.append(
                length - int(np.clip(np.floor(np.log2(8 / max(worst, np.finfo(float).eps ** 2)) / 2), 0, length))
            )
        return splits

    def _knots(self) -> tuple[list[int], bool]:
        """Follow the law until all that is left of the envelope fits in the tail, if that takes few enough faces."""
        loop = self.loop
        curvatures: list[list[Array]] = []
        while len(curvatures) < MAX_OCTAVES:
            if self.sampled.support.largest((loop.elapsed(len(curvatures)) @ loop.into)[None])[0] <= self.tail:
                break
            curvatures.append([response.curvature(len(curvatures)) for response in self.responses])
        faces = _RINGING_FACES if self.ringing.turns > _RINGING_TURNS else _REQUIRED_FACES
        numbers = sum(response.rows.mid.size for response in self.responses)
        most = min(_REQUIRED_NUMBERS / numbers, faces * self.sampled.plant.n / numbers)
        splits = self._splits(curvatures, self.tolerance / 2)
        while len(_times(splits)) > most and self.tolerance < _COARSEST:
            self.tolerance *= 2
            splits = self._splits(curvatures, self.tolerance / 2)
        while splits and len(_times(splits)) > most:
            splits.pop()
        return splits, len(splits) == len(curvatures)

    def _widen_the_tail(self) -> None:
        """The tail's ellipsoid will cut the set, so choose it for its volume."""
        n = len(self.flow)
        blocks = (response.rows.mid / slack[:, None, None] for response, slack in zip(self.responses, self.slacks))
        rows = np.concatenate([block.reshape(-1, n) for block in blocks]) @ np.linalg.inv(self.law.frame)
        self.law = replace(self.law, frame=_widest_frame(self.flow, rows))
        self.tail_fraction = _INSIDE
        self._respond()

    def submission(self) -> Submission:
        splits, complete = self._knots()
        if not complete:
            self._widen_the_tail()
        knots = [response.knots(splits) for response in self.responses]
        if self.loop.conserves or not complete:  # the sum must then be the very one that the checker finds
            self.totals = [response.total(found[-1]) for response, found in zip(self.responses, knots)]
        tail = self.tail
        faces = (r.faces(found, total, tail) for r, found, total in zip(self.responses, knots, self.totals))
        flat, round_ = (next(faces) if len(g.radius) else Faces.none(*g.state.mid.shape[1:]) for g in self.groups)
        round_ = Faces.joined([round_, self.loop.tail_face(len(splits), tail)])
        if not all((lengths(faces.middle) < faces.radius).all() for faces in (flat, round_)):
            raise Unproved(_NO_SET)
        shape, implications = pruned(self.sampled, flat, round_, _times(splits), self.tolerance)
        evidence = PolytopeEvidence(self.sampled.model, self.law, np.array(splits, np.int64), tail, implications)
        return Submission(Claim(self.sampled.plant, shape, self.design.bound), evidence)
