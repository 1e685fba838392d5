"""What a user asks of synthesis, checked."""

from __future__ import annotations

import contextlib
import logging
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from .. import clock
from .._support import choice, positive, whole
from ..errors import InputError
from ..families.barriers.search.verification import MAX_BOX_STATES, PROVERS
from ..model.plant import Plant

GRADED_FAMILIES = ("cuts", "polynomial")  # those that take a degree
FAMILIES = (*GRADED_FAMILIES, "ellipsoid", "polytope", "braking", "cells", "union")
MAX_DEGREE = 16
# Seconds by default, which leave room for loading and for the share's estimate within 1 and 5 minutes.
TIME_FOR_FEW_STATES = 50.0
TIME_FOR_MANY_STATES = 280.0
TIME_WITH_A_LONG_PROOF = 110.0  # for a proof under way that would more than double the set

log = logging.getLogger("secure_gym")


@dataclass(frozen=True)
class Request:
    """The checked arguments of `synthesize`, but for the bound."""

    plant: Plant
    barrier: str | Sequence[str] | None = None
    degree: int | None = None
    continuous: bool = False
    family: str | None = None
    prover: str = "auto"
    min_volume: float | None = None
    time_limit: float | None = None

    def __post_init__(self) -> None:
        choice(self.prover, PROVERS, "prover")
        graded = self.family is None or choice(self.family, FAMILIES, "family") in GRADED_FAMILIES
        degree = 2 if self.degree is None else whole(self.degree, "degree", 2)
        if degree > MAX_DEGREE or degree % 2:
            raise InputError(f"degree: expected an even number from 2 to {MAX_DEGREE}, got {degree}")
        if degree > 2 and (self.barrier is not None or self.prover == "matrix"):
            raise InputError("degree: above 2 it cannot be combined with a barrier or with the matrix prover")
        if not graded and (degree > 2 or self.barrier is not None):
            raise InputError(f"family: {self.family!r} cannot be combined with a barrier or a degree above 2")
        if not graded and self.family != "ellipsoid" and (self.degree is not None or self.prover != "auto"):
            raise InputError(f"family: {self.family!r} has no degree, and a prover of its own")
        if self.by_degree and self.plant.discrete:
            raise InputError(
                "a discrete-time model takes no barrier, degree or prover; its families are polytope and cells"
            )
        if self.continuous and (self.plant.discrete or self.plant.perfect_sensor is not self.plant):
            raise InputError("continuous: the question needs a continuous-time model with an exact, prompt sensor")
        if self.min_volume is not None and positive(self.min_volume, "min_volume") > 1:
            raise InputError(f"min_volume: expected a share in (0, 1], got {self.min_volume:g}")
        if self.time_limit is not None and self.time_limit != math.inf:
            positive(self.time_limit, "time_limit")

    @property
    def by_degree(self) -> bool:
        """Whether it asks for one shape of barrier functions, and not for the best of several families."""
        named = self.family in (*GRADED_FAMILIES, "ellipsoid")
        return named or self.barrier is not None or self.degree is not None or self.prover != "auto"

    @property
    def floor(self) -> float | None:
        """The log volume to keep, if the request or the plant sets one."""
        share = self.min_volume or self.plant.min_volume
        return None if share is None else self.plant.domain.log_volume + math.log(share)

    def given(self) -> dict[str, Any]:
        """The arguments that are not defaults."""
        default = Request(self.plant)
        return {key: value for key, value in vars(self).items() if value != getattr(default, key)}

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        """With the time limit set. The default one does not count compiling, which only a first run does."""
        seconds = self.time_limit
        with contextlib.ExitStack() as stack:
            if seconds is None:
                stack.enter_context(clock.without_compiling())
                default = TIME_FOR_FEW_STATES if self.plant.n <= MAX_BOX_STATES else TIME_FOR_MANY_STATES
                seconds = math.inf if self.by_degree else default
                stack.enter_context(clock.grace(TIME_WITH_A_LONG_PROOF))
            stack.enter_context(clock.limit(seconds))
            # NumPy and SciPy each bring a pool of BLAS threads, and the two get in each other's way.
            import scipy.linalg  # noqa: F401

            stack.enter_context(threadpool_limits(1))
            stack.enter_context(np.errstate(all="ignore"))  # a search may overflow; the checker refuses the result
            yield
