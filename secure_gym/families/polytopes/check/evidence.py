"""A polytope from which a linear feedback keeps the plant safe for ever, under a zero-order hold (Lemma 23)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, cast

import numpy as np

from ...._frozen import FrozenData
from ...._support import Array
from ....errors import InputError
from ....model.plant import Plant
from ....model.polytope import Faces, Polytope
from ....model.sets import StateSet
from ....proofs.arrays import from_json
from ....proofs.balls import UP, is_frame, lengths
from ....proofs.claim import BetweenSteps, Box, Claim, Evidence, Proof, Shape, Table, Unproved
from ....proofs.conserved import conserved
from ....proofs.containment import within_pi
from ..accept import PolytopeFilter
from .backup import MAX_OCTAVES, BackupLaw, ClosedLoop, Response, constraints
from .sampled import LinearModel, Sampled
from .support import flat_excess, physical_box, round_excess, unkept_limit, with_rounding

if TYPE_CHECKING:
    from scipy.sparse import csr_array

MAX_PIECES = 1024
MAX_NUMBERS = 10**8  # in the faces that the law requires, which bounds the check's memory and time
_MAX_HALVINGS = 62
_LEVEL_ROUNDING = 1e-9  # of a level, which is about 1 in size
_BOX_RANGE = 1e30  # with every side of the box between this and its inverse, underflow in ξ is harmless (Lemma 22)


class PolytopeShape(Polytope, Shape):
    """See `Shape`. It is its own geometry."""

    def region(self, plant: Plant) -> Polytope:
        return self

    def level_change(self, region: StateSet, error: Array) -> float:
        """The gauge is convex and positively homogeneous (Lemma 29)."""
        steps = np.diag(error / self.scale)
        return float(np.maximum(self.gauge(steps), self.gauge(-steps)).sum() + _LEVEL_ROUNDING) if error.any() else 0.0

    def family(self, region: StateSet) -> str:
        return "polytope"

    def to_dict(self) -> dict[str, Any]:
        return {"centre": self.centre, "scale": self.scale, "polytope": _faces_to_dict(self)}


def _faces_to_dict(polytope: Polytope) -> dict[str, Any]:
    return {"box": polytope.box, "flat": polytope.flat._asdict(), "round": polytope.round._asdict()}


def _read_polytope(table: Table, centre: Array, scale: Array) -> PolytopeShape:
    n = len(centre)

    def faces(key: str, rows: int) -> Faces:
        radius = from_json(table[key]["radius"], f"{key}.radius", (-1,))
        matrix = from_json(table[key]["matrix"], f"{key}.matrix", (len(radius), rows, n))
        return Faces(matrix, from_json(table[key]["middle"], f"{key}.middle", (len(radius), rows)), radius)

    polytope = PolytopeShape(centre, scale, from_json(table["box"], "box", (2, n)), faces("flat", 1), faces("round", n))
    sides = polytope.box * [[-1], [1]]
    if not (_holds_the_origin(polytope.flat, polytope.round) and (sides > 0).all() and (scale > 0).all()):
        raise InputError("polytope: its centre is not inside it, or a face is too badly scaled to tell")
    if not 1 / _BOX_RANGE <= sides.min() <= sides.max() <= _BOX_RANGE:
        raise InputError(f"box: each side must be {1 / _BOX_RANGE:g} to {_BOX_RANGE:g} times `scale` from the centre")
    return polytope


def _holds_the_origin(*groups: Faces) -> bool:
    with np.errstate(over="ignore"):
        return all((lengths(faces.middle) < faces.radius).all() for faces in groups)


@dataclass(eq=False)
class Implications(FrozenData):
    """Why the set keeps each face that the law requires (Lemma 22).

    Each side of a flat face has `counts` multipliers, `weights`, on the set's flat `faces`: all upper sides come
    first. Each round face names the set's round face that is `nearest` to it, or -1.
    """

    counts: Array
    faces: Array
    weights: Array
    nearest: Array
    _dtypes: ClassVar = dict.fromkeys(("counts", "faces", "nearest"), np.int32)

    def multipliers(self, sides: int, faces: int) -> csr_array:
        from scipy.sparse import csr_array

        sizes_fit = len(self.counts) == sides and self.counts.sum() == len(self.faces) == len(self.weights)
        if not (sizes_fit and (self.counts >= 0).all() and ((self.faces >= 0) & (self.faces < faces)).all()):
            raise Unproved("the multipliers do not fit the faces")
        starts = np.r_[0, np.cumsum(self.counts)]
        return csr_array((self.weights.copy(), self.faces.copy(), starts), shape=(sides, faces))


@dataclass(eq=False)
class PolytopeEvidence(FrozenData, Evidence):
    """A `model` and a `law`. Octave j has 2^splits[j] knots, and after the last one |η| is at most `tail`."""

    model: LinearModel
    law: BackupLaw
    splits: Array
    tail: float
    implications: Implications

    prover: ClassVar[str] = "polytope"
    shape_type: ClassVar[type] = PolytopeShape
    between_steps: ClassVar[BetweenSteps] = "safe"
    first_version: ClassVar[int] = 2
    _dtypes: ClassVar = {"splits": np.int64}

    @classmethod
    def read(cls, table: Table, plant: Plant) -> tuple[PolytopeShape, PolytopeEvidence]:
        n = plant.n
        secure = len(plant.secure)
        moving = int(conserved(plant).moving.sum())
        stored = table["evidence"]
        centre = from_json(table["centre"], "centre", (n,))
        scale = from_json(table["scale"], "scale", (n,))

        def array(key: str, *shape: int, dtype: type = np.float64) -> Array:
            return from_json(stored[key], key, shape, dtype)

        model = LinearModel(
            envelope=_read_polytope(stored["envelope"], centre, scale),
            input_range=array("input_range", 2, secure),
            offset=array("offset", plant.m),
            A=array("A", n, n),
            B=array("B", n, plant.m),
            pieces=array("pieces", -1, dtype=np.int64),
            rate_limit=array("rate_limit", n),
        )
        law = BackupLaw(array("gain", secure, n), array("frame", moving, moving), array("coupling", moving, n - moving))
        counts, faces, nearest = (array(key, -1, dtype=np.int32) for key in ("counts", "faces", "nearest"))
        implications = Implications(counts, faces, array("weights", -1), nearest)
        evidence = cls(model, law, array("splits", -1, dtype=np.int64), float(array("tail")), implications)
        return _read_polytope(table["polytope"], centre, scale), evidence

    def to_dict(self) -> dict[str, Any]:
        parts = self.model.by_name() | self.law.by_name() | self.implications.by_name()
        return parts | {"envelope": _faces_to_dict(self.model.envelope), "splits": self.splits, "tail": self.tail}

    def check(self, claim: Claim, budget: int) -> Proof:
        """Lemma 23."""
        self._check_form(claim)
        with np.errstate(all="ignore"):  # an overflow gives inf or NaN, which fails a check
            if unkept_limit(claim.plant, self.model.envelope) is not None:
                raise Unproved("the envelope could not be shown to lie inside the safe set")
            flat, round_ = self._required(Sampled(claim.plant, claim.bound, self.model))
            if not _holds_the_origin(flat, round_):
                raise Unproved("from rest, the attack and the disturbance may drive the law to a limit")
            self._check_implied(with_rounding(cast(Polytope, claim.shape)), flat, round_)
        count = len(flat.radius) + len(round_.radius)
        return Proof(self, f"by a linear feedback on the exact discretisation, with {count} conditions")

    def _check_form(self, claim: Claim) -> None:
        """Refuse what the arithmetic does not expect. Reading has checked every array's shape and numbers."""
        plant = claim.plant
        model = self.model
        low, high = model.input_range
        octaves = np.arange(len(self.splits))
        demands = {
            "held inputs": not claim.continuous,
            "inputs within their limits": ((plant.low[plant.secure] <= low) & (high <= plant.high[plant.secure])).all(),
            "pieces of a step": 0 < len(model.pieces) <= MAX_PIECES
            and 0 <= model.pieces.min() <= model.pieces.max() <= _MAX_HALVINGS,
            "a triangular frame": len(self.law.frame) and is_frame(self.law.frame, len(self.law.frame)),
            "knots at whole steps": len(octaves) <= MAX_OCTAVES
            and ((self.splits >= 0) & (self.splits <= np.maximum(octaves - 1, 0))).all(),
        }
        for demand, met in demands.items():
            if not met:
                raise Unproved(f"a polytope's proof needs {demand}")

    def _required(self, sampled: Sampled) -> tuple[Faces, Faces]:
        """The flat and the round faces from within which the law is safe (Lemmas 20, 21)."""
        loop = ClosedLoop(sampled, self.law)
        found = []
        for outputs in constraints(sampled):
            count, rows, n = outputs.state.mid.shape
            if outputs.state.mid.size * (2.0**self.splits).sum() > MAX_NUMBERS:
                raise Unproved("there are too many knots")
            if not count:
                found.append(Faces.none(rows, n))
                continue
            response = Response(loop, outputs)
            knots = response.knots(self.splits.tolist())
            found.append(response.faces(knots, response.total(knots[-1]), self.tail))
        return found[0], Faces.joined([found[1], loop.tail_face(len(self.splits), self.tail)])

    def _check_implied(self, polytope: Polytope, flat: Faces, round_: Faces) -> None:
        """Lemma 22."""
        rows = flat.matrix[:, 0]
        multipliers = self.implications.multipliers(2 * len(rows), len(polytope.flat.radius))
        nearest = self.implications.nearest
        if len(nearest) != len(round_.radius) or not ((nearest >= -1) & (nearest < len(polytope.round.radius))).all():
            raise Unproved("the round faces that are named do not fit")
        excesses = (
            flat_excess(polytope, rows, (flat.radius + flat.middle[:, 0]) / UP, multipliers[: len(rows)]),
            flat_excess(polytope, -rows, (flat.radius - flat.middle[:, 0]) / UP, multipliers[len(rows) :]),
            round_excess(polytope, round_, nearest),
        )
        if not all((excess <= 0).all() for excess in excesses):
            raise Unproved("the set could not be shown to keep a face that the law requires")

    def hull(self, claim: Claim) -> Box:
        """Lemma 23."""
        return within_pi(claim.plant, physical_box(self.model.envelope))

    def filter(self, claim: Claim, limits: Array, bound: Array) -> PolytopeFilter:
        assert isinstance(claim.shape, PolytopeShape)
        backed = bool((bound <= claim.bound).all())
        sampled = Sampled(claim.plant, claim.bound if backed else bound, self.model)
        return PolytopeFilter(sampled, claim.shape, limits, self.law.gain, backed)
