"""What a user asks of synthesis, checked."""

import contextlib
import math
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from .. import clock
from .._support import brief, choice, positive, whole
from ..certificate import Certificate
from ..errors import InputError
from ..families.strategy import Strategy
from ..model.plant import Plant
from .registry import STRATEGIES

# Seconds by default, which leave room for loading and for the volume's estimate within 1 and 5 minutes.
TIME_FOR_FEW_STATES = 50.0
TIME_FOR_MANY_STATES = 280.0
TIME_WITH_A_LONG_PROOF = 110.0  # for a proof under way that would more than double the set
_FEW_STATES = 4


class Request:
    """The arguments of `synthesize`, but for the bound. `options` are those that only some families take."""

    def __init__(
        self,
        plant: Plant,
        continuous: bool = False,
        family: str | None = None,
        min_volume: float | None = None,
        time_limit: float | None = None,
        **options: Any,
    ) -> None:
        self.plant = plant
        self.continuous = bool(continuous)
        self.family = None if family is None else choice(family, STRATEGIES, "family")
        self.min_volume = None if min_volume is None else positive(min_volume, "min_volume")
        self.time_limit = time_limit if time_limit in (None, math.inf) else positive(time_limit, "time_limit")
        if options.get("prover") == "auto":
            del options["prover"]
        if options.get("degree") is not None:
            options["degree"] = whole(options["degree"], "degree", 2)
        self.options = {name: value for name, value in options.items() if value is not None}
        self.chosen = self._choose() if family or self.options else None
        if continuous and (plant.discrete or plant.perfect_sensor is not plant):
            raise InputError("continuous: the question needs a continuous-time model with an exact, prompt sensor")
        if self.min_volume and self.min_volume > 1:
            raise InputError(f"min_volume: expected a fraction in (0, 1], got {min_volume:g}")

    def _choose(self) -> type[Strategy]:
        """The family that takes every option: the one that was named, or else one that stands in for it."""
        able = list(STRATEGIES.values())
        for name, value in self.options.items():
            choice(name, {option for kind in STRATEGIES.values() for option in kind.takes}, "option")
            allowed = [kind.takes[name] or [value] for kind in STRATEGIES.values() if name in kind.takes]
            if not any(value in values for values in allowed):
                known = ", ".join(dict.fromkeys(repr(each) for values in allowed for each in values))
                raise InputError(f"{name}: expected one of {known}, got {brief(value)}")
            able = [kind for kind in able if name in kind.takes and value in (kind.takes[name] or [value])]
        named = [kind for kind in able if self.family in (None, kind.name)]
        if found := named or [kind for kind in able if self.family in kind.stands_in_for]:
            return found[-1]
        given = " with ".join(f"{name}={brief(value)}" for name, value in self.options.items())
        raise InputError(f"family: {self.family!r} does not take {given}" if able else f"no family takes {given}")

    def warn_of_another_family(self, found: Certificate) -> None:
        """A search may end with a simpler set than was asked for: the safe set itself, or the one it grows from."""
        asked = self.family
        if not asked and self.chosen and self.chosen.name in STRATEGIES[found.family].stands_in_for:
            asked = self.chosen.name  # by an option, which then had no effect
        if asked and asked != found.family:
            warnings.warn(f"family: {asked!r} was asked for, but the set proved is {found.family!r}", stacklevel=3)

    @property
    def floor(self) -> float | None:
        """The log volume to keep, if the request or the plant sets one."""
        fraction = self.min_volume or self.plant.min_volume
        return None if fraction is None else self.plant.domain.log_volume + math.log(fraction)

    def given(self) -> dict[str, Any]:
        """The arguments that are not defaults."""
        names = "continuous", "family", "min_volume", "time_limit"
        return {name: getattr(self, name) for name in names if getattr(self, name)} | self.options

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        """With the time limit set. The default one does not count compiling, which only a first run does."""
        seconds = self.time_limit
        with contextlib.ExitStack() as stack:
            if seconds is None:
                stack.enter_context(clock.without_compiling())
                default = TIME_FOR_FEW_STATES if self.plant.n <= _FEW_STATES else TIME_FOR_MANY_STATES
                seconds = math.inf if self.chosen and not self.chosen.timed_when_alone else default
                stack.enter_context(clock.grace(TIME_WITH_A_LONG_PROOF))
            stack.enter_context(clock.limit(seconds))
            # NumPy and SciPy each bring a pool of BLAS threads, and the two get in each other's way.
            import scipy.linalg  # noqa: F401

            stack.enter_context(threadpool_limits(1))
            stack.enter_context(np.errstate(all="ignore"))  # a search may overflow; the checker refuses the result
            yield
