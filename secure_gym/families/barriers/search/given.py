"""What the strategies for barrier functions share, and the two whose set needs no search."""

import functools
import math
import warnings
from typing import Any, ClassVar, NoReturn

import numpy as np

from .... import clock
from ...._support import Array
from ....certificate import Certificate
from ....checker import Verdict, check
from ....errors import InputError, SynthesisError
from ....model.checks import describe
from ....model.plant import Plant
from ....proofs.claim import BUDGET, Claim, Evidence
from ....solvers.bisection import bisect
from ....solvers.regulator import scaled_model
from ...strategy import NEARLY_ALL, Strategy
from ..check.ellipsoid import EllipsoidEvidence
from ..check.shape import Candidate
from .counterexamples import fails_on_samples
from .shapes import read_barrier
from .verification import MAX_BOX_STATES, PROVERS, decide

MOST_MATRIX_STATES = 20  # beyond this, matrix inequalities take most of a minute
_STIFF = 2.0  # |λ|·dt above which an expansion in time proves nothing
_RESOLUTION = 2e-3  # of the largest bound for a given set


class BarrierStrategy(Strategy):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.prover = self.options.get("prover", "auto")
        self.by_boxes = self.prover == "boxes" or (self.prover == "auto" and self.plant.n <= MAX_BOX_STATES)
        if self.alone and self.takes and self.plant.discrete:
            raise InputError("a discrete-time model takes no barrier, degree or prover, nor a family that does")
        if self.alone and self.plant.beyond_control_affine:
            raise InputError(f"{self._other_model()}; the families 'cells', 'polytope' and 'tubes' take such a plant")

    def _other_model(self) -> str | None:
        found = self.plant.beyond_control_affine
        return found and f"barrier functions need one control-affine model, and the plant {found}"

    def unsuited(self) -> str | None:
        if self.plant.discrete:
            return "barrier functions need a continuous-time model"
        if reason := self._other_model():
            return reason
        return None if self.by_boxes else f"branch and bound is too slow above {MAX_BOX_STATES} states"

    def _too_stiff(self) -> str | None:
        fastest = np.abs(np.linalg.eigvals(np.nan_to_num(scaled_model(self.plant)[0]))).max()
        is_stiff = len(self.plant.secure) and fastest * self.plant.dt > _STIFF
        return "dt is too long for its fastest mode" if is_stiff else None

    @staticmethod
    def reprove(claim: Claim, evidence: Evidence, budget: int) -> Verdict:
        if isinstance(evidence, EllipsoidEvidence) and (verdict := check(claim, evidence)):
            return verdict
        assert isinstance(claim.shape, Candidate)
        return decide(claim.plant, claim.shape, claim.bound, claim.continuous, budget=budget)

    def decide(self, candidate: Candidate, bound: Array, budget: int = BUDGET, plant: Plant | None = None) -> Verdict:
        clock.check()
        verdict = decide(plant or self.plant, candidate, bound, self.continuous, self.prover, budget)
        state = objection(verdict)
        where = "" if state is None else f" ({describe(self.plant.states, state)})"
        self.failure = "" if verdict else f"the set is {verdict.status}: {verdict.reason}{where}"
        return verdict

    def largest_bound_for(self, candidate: Candidate, budget: int = BUDGET // 5) -> Certificate | None:
        """None if this set is not proved even with no attack."""
        attempt = functools.cache(lambda fraction: self.decide(candidate, self.bound(fraction), budget).certificate)
        if attempt(1.0) or not attempt(0.0):
            return attempt(1.0)
        fraction = bisect(attempt, 0.0, 1.0, _RESOLUTION)
        self.cut_short = clock.left() < 0
        return attempt(fraction)


def objection(verdict: Verdict) -> Array | None:
    return verdict.suspect if verdict.counterexample is None else verdict.counterexample


class GivenBarrier(BarrierStrategy):
    """The user's own set. A certificate calls it "barrier" unless it is an ellipsoid or a polynomial."""

    name = "barrier"
    takes: ClassVar = {"barrier": None, "prover": PROVERS, "degree": (2,)}
    stands_in_for = ("ellipsoid", "polynomial", "cuts")
    by_default = estimates_quickly = timed_when_alone = False
    set_is_given = True

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        if "barrier" not in self.options:
            raise InputError("family: 'barrier' is a set of your own, so it needs `barrier`")
        if "degree" in self.options:
            warnings.warn("degree has no effect on a barrier of your own", stacklevel=4)
        self.candidate = read_barrier(self.plant, self.options["barrier"])

    def unsuited(self) -> str | None:
        return None

    def _estimate(self, fraction: float, to_beat: float) -> float:
        """There is only one set, so it cannot beat itself."""
        return self.plant.domain.log_volume if to_beat == -math.inf else -math.inf

    def _prove(self, fraction: float) -> Certificate:
        return self.decide(self.candidate, self.bound(fraction)).certificate or self._refuse("at this bound")

    def largest_bound(self, floor: float, low: float, high: float = 1.0) -> Certificate:
        return self.largest_bound_for(self.candidate) or self._refuse("even with no attack")

    def _refuse(self, when: str) -> NoReturn:
        raise SynthesisError(f"{when} {self.failure}. Try another barrier, or leave it out to have one synthesised.")


class WholeSafeSet(BarrierStrategy):
    """Nothing beats the safe set itself, and no search can land on it exactly. Its proof is its estimate."""

    name = "safe set"
    proves_quickly = True

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._proved: dict[float, Certificate | None] = {}

    def unsuited(self) -> str | None:
        is_round = self.plant.domain.ellipsoid is not None and self.plant.n <= MOST_MATRIX_STATES
        return None if is_round and not (self.plant.discrete or self._other_model()) else super().unsuited()

    def _estimate(self, fraction: float, to_beat: float) -> float:
        candidate = read_barrier(self.plant, None)
        if fails_on_samples(self.plant, candidate.region(self.plant), self.bound(fraction)):
            self.failure = "there are states on its edge that no input defends"
            return -math.inf
        self._proved[fraction] = self.decide(candidate, self.bound(fraction), BUDGET // 20).certificate
        return self.plant.domain.log_volume if self._proved[fraction] else -math.inf

    def _prove(self, fraction: float) -> Certificate | None:
        return self._proved[fraction]

    def largest_bound(self, floor: float, low: float, high: float = 1.0) -> Certificate | None:
        """Other families keep a lower floor under a larger attack."""
        is_needed = self.alone or floor >= self.plant.domain.log_volume - NEARLY_ALL
        return super().largest_bound(floor, low) if is_needed else None
