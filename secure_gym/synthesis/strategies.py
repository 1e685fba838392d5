"""How each family of sets is searched, behind one interface: a cheap estimate, and then a proof.

An attack is given as a share of `top`. A `floor` is a log volume to keep while that share is maximised.
"""

from __future__ import annotations

import contextlib
import math
import time
from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.spatial import QhullError

from .. import clock
from .._support import Array
from ..certificate import Certificate
from ..checker import Verdict, check
from ..families.barriers.search import shapes
from ..families.barriers.search.braking import BrakingSets
from ..families.barriers.search.counterexamples import fails_on_samples
from ..families.barriers.search.designer import Designer
from ..families.barriers.search.verification import BUDGET, MAX_BOX_STATES, decide
from ..families.cells.search import refinement as cells
from ..families.polytopes.search import Ladder
from ..families.unions.search import pieces as unions
from ..model.plant import Plant
from ..model.region import log_ball
from ..proofs.claim import Unproved
from ..proofs.submission import Submission
from ..solvers.regulator import scaled_model

Tick = Callable[[], None]

# What a search may raise on a plant at the edge of double precision. Another family may still serve.
BREAKDOWNS = (np.linalg.LinAlgError, QhullError, Unproved)

_BISECTION_TIME = 0.5  # share of the time left; the rest is for the proof
_SMALLER_SHARE = 0.7  # after a proof that failed
_LEAST_SHARE = 1e-7
_RETRIES = 4  # of a proof whose set came out under the floor
_CLIFF = math.log(2)  # a proof this far under the floor shows that the attack is at the edge of what is withstood
_ABOVE_THE_FLOOR = 0.01  # in log volume, for the error of an estimate
_SEARCH_TIME = 0.6  # share of the time left that a search may take; the rest is for the proof
_QUICK_CELLS = 0.05
_MOST_MATRIX_STATES = 20  # beyond this, matrix inequalities take most of a minute
_STIFF = 2.0  # |λ|·dt above which an expansion in time proves nothing
_BRAKING_PROOFS = 3
_MORE_CAUTION = 1.5
_LEFT_BY_OTHERS = 0.3  # in log volume
_LEFT_TO_CELLS = 1.0  # in log volume: with few states, a union is tried only if more than this is missing
_LEAST_UNION_SHARE = 0.01
_LEAST_BRAKING_SHARE = 0.02


class Strategy:
    """`setback` says why the last attempt gave nothing. `runner_up` is the largest set that missed a floor."""

    name = ""
    quick = True  # its estimate takes seconds at most
    proves_quickly = False  # so it goes first, and there is an answer if the time runs out
    patience = math.inf  # seconds that it may take once another family has a certificate
    resolution = 0.02  # relative, of the largest share
    handicap = 0.0  # log volume by which it must beat another family to be preferred
    optimism = 0.0  # log volume by which a proof may exceed the estimate

    def __init__(self, plant: Plant, top: Array, tick: Tick, continuous: bool = False) -> None:
        self.plant = plant
        self.top = top
        self.tick = tick
        self.continuous = continuous
        self.setback = ""
        self.runner_up: Certificate | None = None
        self.exact_bounds: dict[float, Array] = {}
        self._estimates: dict[float, float] = {}
        self._shortfalls: list[tuple[float, float]] = []  # shares at which it could not beat a log volume

    def bound(self, share: float) -> Array:
        return self.exact_bounds.get(share, share * self.top)

    def unsuited(self) -> str | None:
        """Why the family cannot serve this plant, if so."""
        return None

    def overstates(self) -> bool:
        """Whether its estimate may be far above what can be proved."""
        return False

    def may_surprise(self, to_beat: float) -> bool:
        """Whether a proof is worth trying although the estimate promises nothing."""
        return False

    def _estimate(self, share: float, to_beat: float) -> float:
        raise NotImplementedError

    def prove(self, share: float) -> Certificate | None:
        raise NotImplementedError

    def estimate(self, share: float, to_beat: float = -math.inf) -> float:
        """The log volume that a proof is expected to reach. It may be -inf for one that is below `to_beat`."""
        if share not in self._estimates:
            if any(share >= smaller and to_beat >= lower for smaller, lower in self._shortfalls):
                return -math.inf
            clock.check()
            found = self._estimate(share, to_beat)
            if found == -math.inf:
                self._shortfalls.append((share, to_beat))
                return found
            self._estimates[share] = found
        return self._estimates[share]

    def _highest_share(self) -> float:
        """Where the search for the largest share begins."""
        return 1.0

    def _largest_share(self, floor: float, low: float, high: float) -> float | None:
        """By bisection on the estimate, the largest share above `low` that keeps the floor, if any."""
        if self.estimate(high, floor) >= floor:
            return high
        low *= 1 + self.resolution
        if low >= high or self.estimate(low, floor) < floor:
            return None
        with contextlib.suppress(clock.OutOfTime), clock.limit(_BISECTION_TIME * clock.left()):
            while high - low > self.resolution * high and high > _LEAST_SHARE:
                share = (low + high) / 2 if low else high / 3
                low, high = (share, high) if self.estimate(share, floor) >= floor else (low, share)
        return low or None

    def widest(self, floor: float, to_beat: float) -> Certificate | None:
        """The certificate with the largest share above `to_beat` that keeps the floor."""
        asked = floor + _ABOVE_THE_FLOOR * (floor + _ABOVE_THE_FLOOR < self.plant.domain.log_volume)
        high = self._highest_share()
        for _ in range(_RETRIES):
            share = self._largest_share(asked, to_beat, high)
            if share is None:
                return None
            with clock.overtime() if self.quick and not to_beat else contextlib.nullcontext():
                found = self.prove(share)
            if found and found.region.log_volume >= floor:
                return found
            shortfall = floor - found.region.log_volume if found else math.inf
            if found and (self.runner_up is None or found.region.log_volume > self.runner_up.region.log_volume):
                self.runner_up = found
            if shortfall < _CLIFF:
                asked = self.estimate(share) + shortfall + _ABOVE_THE_FLOOR
            high = share * (1 - self.resolution if shortfall < _CLIFF else _SMALLER_SHARE)
        return None

    def _accepted(self, verdict: Verdict) -> Certificate | None:
        self.tick()
        self.setback = "" if verdict else verdict.reason
        return verdict.certificate


def _search_deadline() -> float:
    return time.monotonic() + _SEARCH_TIME * clock.left()


def _unsuited_to_barriers(plant: Plant) -> str | None:
    if plant.discrete:
        return "barrier functions need a continuous-time model"
    if plant.n > MAX_BOX_STATES:
        return f"branch and bound is too slow above {MAX_BOX_STATES} states"
    return None


def _is_stiff(plant: Plant) -> bool:
    fastest = np.abs(np.linalg.eigvals(np.nan_to_num(scaled_model(plant)[0]))).max()
    return bool(len(plant.secure) and fastest * plant.dt > _STIFF)


class WholeSafeSet(Strategy):
    """Nothing beats the safe set itself, and no search can land on it exactly."""

    name = "safe set"
    proves_quickly = True

    def unsuited(self) -> str | None:
        is_round = self.plant.domain.ellipsoid is not None and self.plant.n <= _MOST_MATRIX_STATES
        return None if is_round and not self.plant.discrete else _unsuited_to_barriers(self.plant)

    def _estimate(self, share: float, to_beat: float) -> float:
        return self.plant.domain.log_volume if self.prove(share) else -math.inf

    def prove(self, share: float) -> Certificate | None:
        if share not in self._proved:
            self._proved[share] = self._attempt(share)
        return self._proved[share]

    @cached_property
    def _proved(self) -> dict[float, Certificate | None]:
        return {}

    def _attempt(self, share: float) -> Certificate | None:
        candidate = shapes.read_barrier(self.plant, None)
        if fails_on_samples(self.plant, candidate.region(self.plant), self.bound(share)):
            self.setback = "there are states on its edge that no input defends"
            return None
        return self._accepted(decide(self.plant, candidate, self.bound(share), self.continuous, budget=BUDGET // 20))


class Polytopes(Strategy):
    name = "polytope"
    proves_quickly = True

    def unsuited(self) -> str | None:
        return "a polytope's proof is for held inputs" if self.continuous else None

    @cached_property
    def ladder(self) -> Ladder:
        return Ladder(self.plant, self.top, tick=self.tick)

    def _estimate(self, share: float, to_beat: float) -> float:
        self.ladder.deadline = _search_deadline()
        rated = self.ladder.rated(share)
        self.setback = self.ladder.setback
        return rated[0].log_volume if rated else -math.inf

    def _highest_share(self) -> float:
        """A large plant's proof is coarser than its estimate, so it needs slack, and the largest attack leaves none."""
        self.ladder.deadline = _search_deadline()
        is_tight = self.ladder.is_large and 0 < self.ladder.largest_share < 1
        return _SMALLER_SHARE * self.ladder.largest_share if is_tight else 1.0

    def prove(self, share: float) -> Certificate | None:
        self.ladder.deadline = _search_deadline()
        for submission in self.ladder.submissions(share, self.bound(share)):
            if found := self._accepted(check(*submission)):
                return found
            self.ladder.setback = self.setback
        self.setback = self.ladder.setback
        return None


class Cells(Strategy):
    """Its shield picks among few inputs where a QP would move smoothly, so it must be clearly larger."""

    name = "cells"
    handicap = 0.03
    optimism = 0.5  # a coarse grid loses much more than a fine one

    def unsuited(self) -> str | None:
        if self.plant.n > cells.MOST_STATES:
            return f"a grid of cells is too large above {cells.MOST_STATES} states"
        return "a proof for cells is for held inputs" if self.continuous else None

    def may_surprise(self, to_beat: float) -> bool:
        """A fine grid may find a set where a coarse one finds none, and nothing else goes round obstacles as well."""
        domain = self.plant.domain
        return to_beat == -math.inf or (not domain.is_convex and to_beat < domain.log_volume - _LEFT_BY_OTHERS)

    def _propose(self, share: float, effort: float) -> Submission | None:
        self.setback = "no cell has a way to stay"
        return cells.propose(self.plant, self.bound(share), effort=effort, deadline=_search_deadline(), tick=self.tick)

    def _estimate(self, share: float, to_beat: float) -> float:
        found = self._propose(share, _QUICK_CELLS)
        return found.claim.region.log_volume if found else -math.inf

    def prove(self, share: float) -> Certificate | None:
        found = self._propose(share, 1.0)
        return found and self._accepted(check(*found))


class Braking(Strategy):
    name = "braking"
    resolution = 0.15
    handicap = 0.05  # its proof takes long, also when its file is opened elsewhere

    def unsuited(self) -> str | None:
        return _unsuited_to_barriers(self.plant) or (
            "dt is too long for its fastest mode" if _is_stiff(self.plant) else None
        )

    @cached_property
    def sets(self) -> BrakingSets:
        return BrakingSets(self.plant)

    def _estimate(self, share: float, to_beat: float) -> float:
        whole = self.plant.domain.log_volume
        self.setback = "no set with braking distances passed a sampled test"
        found = next(self.sets.promising(self.bound(share), max(math.exp(to_beat - whole), _LEAST_BRAKING_SHARE)), None)
        return whole + math.log(found.share) if found else -math.inf

    def prove(self, share: float) -> Certificate | None:
        candidates = self.sets.promising(self.bound(share), _LEAST_BRAKING_SHARE)
        for _, faces in zip(range(_BRAKING_PROOFS), candidates):
            candidate = self.sets.candidate(faces)
            if found := self._accepted(
                decide(self.plant, candidate, self.bound(share), self.continuous, budget=BUDGET // 3)
            ):
                return found
            self.sets.caution *= _MORE_CAUTION
        return None


class Unions(Strategy):
    """Polytopes around several equilibria. Building them is its own estimate."""

    name = "union"
    quick = False

    def unsuited(self) -> str | None:
        if self.continuous or self.plant.domain.is_convex:
            return "it serves held inputs in a safe set that is not convex"
        return None

    @cached_property
    def _found(self) -> dict[float, Submission | None]:
        return {}

    def _estimate(self, share: float, to_beat: float) -> float:
        if to_beat > self.plant.domain.log_volume - _LEFT_TO_CELLS and self.plant.n <= cells.MOST_STATES:
            return -math.inf
        self.setback = "no convex piece has a polytope"
        found = self._found[share] = unions.propose(
            self.plant, self.bound(share), deadline=_search_deadline(), tick=self.tick
        )
        return found.claim.region.log_volume if found else -math.inf

    def prove(self, share: float) -> Certificate | None:
        found = self._found[share]
        return found and self._accepted(check(*found))

    def widest(self, floor: float, to_beat: float) -> Certificate | None:
        """Each estimate takes long, so halve the share until one keeps the floor."""
        share = 1.0
        while share > max(to_beat, _LEAST_UNION_SHARE):
            if self.estimate(share, floor) >= floor:
                return self.prove(share)
            share /= 2
        return None


class Ellipsoids(Strategy):
    """By matrix inequalities, and for few states also by branch and bound."""

    name = "ellipsoid"
    quick = False
    patience = 30.0

    def unsuited(self) -> str | None:
        if self.plant.discrete:
            return _unsuited_to_barriers(self.plant)
        if self.plant.n > _MOST_MATRIX_STATES and not self.continuous:
            return f"matrix inequalities are too slow above {_MOST_MATRIX_STATES} states"
        return "dt is too long for its fastest mode" if _is_stiff(self.plant) and not self.continuous else None

    @cached_property
    def designer(self) -> Designer:
        return Designer(self.plant, self.continuous, "auto", self.tick)

    def overstates(self) -> bool:
        return type(self) is Ellipsoids and any(f.degree > 1 for f in self.plant.field)  # it is of the linearisation

    def _ceiling(self) -> float:
        """The largest ellipsoid in a box leaves most of it out."""
        domain = self.plant.domain
        return domain.log_volume + (log_ball(domain.n) - domain.n * math.log(2)) * domain.is_box

    def _estimate(self, share: float, to_beat: float) -> float:
        curved = self.overstates() and self.plant.n > MAX_BOX_STATES and not self.plant.domain.ellipsoid
        if self._ceiling() <= to_beat or (curved and to_beat > -math.inf):  # a polytope has the same remainder
            return -math.inf
        self.setback = "the linearised plant has no invariant ellipsoid"
        return self.designer.linear_estimate(self.bound(share))

    def _outcome(self, found: Certificate | None) -> Certificate | None:
        self.setback = "" if found else self.designer.setback or "the search found none that could be proved"
        return found

    def prove(self, share: float) -> Certificate | None:
        return self._outcome(self.designer.ellipsoid(self.bound(share), None))

    def widest(self, floor: float, to_beat: float) -> Certificate | None:
        if self.estimate(to_beat * (1 + self.resolution), floor) < floor:
            return None
        return self._outcome(self.designer.ellipsoid(self.top, floor))


class Cuts(Ellipsoids):
    """The safe set less what two quadrics cut off. The search is its own estimate."""

    name = "cuts"
    patience = math.inf

    def unsuited(self) -> str | None:
        return _unsuited_to_barriers(self.plant) or super().unsuited()

    def _estimate(self, share: float, to_beat: float) -> float:
        self.setback = "the search for cuts found none"
        return self.designer.cuts_estimate(self.bound(share), to_beat)

    def prove(self, share: float) -> Certificate | None:
        return self._outcome(self.designer.cuts(self.bound(share), None))

    def widest(self, floor: float, to_beat: float) -> Certificate | None:
        if self.estimate(to_beat * (1 + self.resolution), floor) < floor:
            return None
        return self._outcome(self.designer.cuts(self.top, floor, to_beat))


# In the order in which they are tried: those that are quick and sure come first.
STRATEGIES: tuple[type[Strategy], ...] = (WholeSafeSet, Polytopes, Braking, Cells, Unions, Cuts, Ellipsoids)
