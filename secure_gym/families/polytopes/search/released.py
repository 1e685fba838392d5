"""The search for polytopes as release 0.2.0 exported it, with deadlines in `time.monotonic()` seconds."""

import contextlib
import math
import time
from collections.abc import Callable, Iterator

from .... import clock
from ...._support import Array
from ....model.plant import Plant
from ....proofs.submission import Submission
from .strategy import Cuts, Polytopes
from .tuning import Rated


class Ladder:
    def __init__(
        self,
        plant: Plant,
        top: Array,
        *,
        anchor: Array | None = None,
        cuts: Cuts | None = None,
        deadline: float = math.inf,
        tick: Callable[[], object] = lambda: None,
    ) -> None:
        self.plant, self.top, self.deadline, self.tick = plant, top, deadline, tick
        self._search = Polytopes(plant, top)
        self._search.anchor, self._search.cuts = anchor, cuts

    @contextlib.contextmanager
    def _timed(self) -> Iterator[Polytopes]:
        with clock.soft_limit(self.deadline - time.monotonic()), clock.reporting(self.tick):
            yield self._search
        self.setback = self._search.failure

    @property
    def largest_share(self) -> float:
        with self._timed() as search:
            return search.largest_fraction

    def rated(self, share: float) -> list[Rated]:
        with self._timed() as search:
            return search.rated(share)

    def submissions(self, share: float, bound: Array) -> Iterator[Submission]:
        self.rated(share)
        return self._search.submissions(share, bound)


def propose(
    plant: Plant,
    bound: Array,
    *,
    anchor: Array | None = None,
    cuts: Cuts | None = None,
    deadline: float = math.inf,
    tuned: bool = True,
) -> Submission | None:
    with Ladder(plant, bound, anchor=anchor, cuts=cuts, deadline=deadline)._timed() as search:
        return search.propose(tuned)
