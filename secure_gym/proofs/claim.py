"""What is claimed, and what a family of sets must provide to have a claim checked and enforced.

A family subclasses `Shape`, `Evidence` and `Filter`. A method that has a body here is a default.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Literal, NamedTuple, Protocol, Self

import numpy as np

from .._compile.simd import Number
from .._frozen import Immutable, frozen
from .._support import Array
from ..errors import InputError
from ..model.plant import Plant
from ..model.region import Region
from ..model.sets import StateSet
from .observer import Observer
from .step_test import StepTest

Table = Mapping[str, Any]  # as read from JSON
Box = tuple[Array, Array]  # the lowest and the highest value of each state
Shortcut = Callable[[list[Number], list[Number]], list[Number]]  # (state, inputs) -> [verdict, *inputs]
BetweenSteps = Literal["set", "safe"]
BUDGET = 10_000_000  # boxes of branch and bound: about two minutes


class Unproved(Exception):
    """A check failed. The message says which, `suspect` may say where, and `boxes` is the work that was spent."""

    def __init__(self, reason: str, suspect: Array | None = None, boxes: int = 0) -> None:
        super().__init__(reason)
        self.suspect = suspect
        self.boxes = boxes


class Shape(Protocol):
    """An immutable description of a set of states, as it is stored.

    Attributes:
        backup: The user's own backup controller, if the set is that of its plans. No file can hold it.
    """

    backup: Callable[[Array], Array] | None = None

    def region(self, plant: Plant) -> StateSet:
        """The set's geometry: membership, edge, sampling and volume."""

    def barrier(self, region: StateSet, states: Array) -> Array:
        """(..., n) -> (...): at most 0 just on the set, given the result of `region`. Angles are in the chart."""
        return region.level(states)

    def as_barriers(self, region: StateSet) -> Region | None:
        """The set as smooth surfaces, if it has that form. An attacker aims at them."""
        return None

    def level_change(self, region: StateSet, error: Array) -> float:
        """The most by which `region.level` can differ between two states within `error` of each other (Lemma 29).

        It is 0 if the set already allows for the sensor. If it is infinite, the set joins no union under such an error.
        """
        return np.inf if error.any() else 0.0

    def family(self, region: StateSet) -> str:
        """What a user would call this kind of set."""

    def with_backup(self, backup: Callable[[Array], Array] | None, is_its_own: bool = False) -> Shape:
        """The set with a user's controller put in. An `InputError` if it needs one and gets none, or the reverse."""
        if backup is not None:
            raise InputError("backup: this certificate was not made with one")
        return self

    def notes(self, region: StateSet) -> dict[str, str]:
        """Further lines for `Certificate.describe`, by label."""
        return {}

    def to_dict(self) -> dict[str, Any]:
        """The set's keys in a certificate file."""


@dataclass(eq=False)
class Claim(Immutable):
    """From every state of `shape`, a shield keeps `plant` safe while |u - trim| <= `bound` on the attacked inputs.

    Inputs are held for the plant's dt, unless the claim is only for `continuous` time. A plant with outputs has an
    `observer`, and a family is then given only the claim as it is `presented`.
    """

    plant: Plant
    shape: Shape
    bound: Array
    continuous: bool = False
    observer: Observer | None = None
    _how_to_change = "use `dataclasses.replace` to get a changed copy"

    def __post_init__(self) -> None:
        self.bound = frozen(self.plant.bound(self.bound))
        self.continuous = bool(self.continuous)
        if bool(self.plant.outputs) != (self.observer is not None):
            raise InputError("observer: a claim has one if its plant has outputs, and otherwise none")
        self._seal()

    @property
    def presented(self) -> Claim:
        """The claim for the plant with the observer's estimate as its reading (Lemma 45); with no outputs, itself."""
        return self if self.observer is None else self._presented

    @cached_property
    def _presented(self) -> Claim:
        assert self.observer is not None
        return Claim(self.observer.presented(self.plant), self.shape, self.bound, self.continuous)

    @cached_property
    def region(self) -> StateSet:
        return self.shape.region(self.plant) if self.observer is None else self.presented.region


class Filter(Protocol):
    """A family's online test and its fallback. It is trusted, never changes, and is called only through the gate.

    Attributes:
        limits: The table that it was given, with the secure inputs' range narrowed to the one that was proved.
        memory: How many numbers it keeps for each episode. The filters of one proof lay them out alike for every bound.
    """

    limits: Array
    memory: int = 0

    def apply(self, states: Array, inputs: Array, memory: Array, verdicts: Array, chooser: Any) -> None:
        """For each row, leave in `inputs` the command if it passes, else a proposal that passes, else the fallback.

        The arrays are contiguous. `verdicts` holds uint8, and the others float64.

        Args:
            states: Estimates of the present states. They are finite, with angles in the chart. In a covered episode
                they are within `sensor.reading_error` over the hull, plus `sensor.lift_rounding`, of the truth.
            inputs: The commands, within `limits`. Only the secure ones may be changed, and only within `limits`.
            memory: To update in place. It is zero when an episode begins, and is discarded if the call raises.
            verdicts: To fill with `PASSED` if the input passed the test, `FALLBACK` if it is safe by the proof,
                `FAILED` if it is neither, or `OUTSIDE` if the proof does not cover the state.
            chooser: What `families.choosers` gives for this filter. It is not trusted, and may be any Python code.
        """

    def forget(self, memory: Array, rows: Array) -> None:
        """The guarantee has lapsed in these rows, so nothing that was proved of their next steps holds."""
        memory[rows] = 0

    def tube(self, memory: Array) -> Box | None:
        """From one row of memory, a box for each step of the plan that it would fall back on, if it keeps one."""
        return None

    def shortcut(self, chooser: Any) -> Shortcut | None:
        """With no memory, `apply` for one row of symbols. The verdict `UNSETTLED` leaves the row to `apply`."""
        return None

    def rows(self, states: Array) -> Array:
        """The test at each state as `algebra.rows` lays it out, or an `InputError` if it has no such form."""
        raise InputError('the test of this kind of set is not a quadratic program: use solver="compiled"')


class Proof(NamedTuple):
    """A check that passed: the evidence as the checker established it, the method, and the boxes that it took."""

    evidence: Evidence
    method: str
    boxes: int = 0


class Evidence(Protocol):
    """A family of sets. An instance is immutable, and holds what a search offers in support of a claim."""

    prover: ClassVar[str]  # its name in files
    shape_type: ClassVar[type]
    between_steps: ClassVar[BetweenSteps]
    any_turn: ClassVar[bool] = False  # True if its filter serves every angle when that is wrapped to ±pi (Lemma 30)

    @property
    def first_version(self) -> int:
        """The oldest version of the certificate format that can hold it."""

    @classmethod
    def read(cls, table: Table, plant: Plant) -> tuple[Shape, Self]:
        """From a certificate's table. Bad data raises KeyError, TypeError or ValueError."""

    def to_dict(self) -> dict[str, Any]:
        """A fresh copy of the keys under "evidence" in a certificate file."""

    def check(self, claim: Claim, budget: int) -> Proof:
        """Prove the claim, trusting nothing in this evidence, or raise `Unproved`."""

    def hull(self, claim: Claim) -> Box:
        """Once the claim is proved, a box that the state never leaves, up to whole turns (Lemmas 14, 30).

        With a delay it is finite.
        """

    def entry_level(self, claim: Claim, error: Array) -> float:
        """The level at or below which a reading with this error surely is of a state in the set (Lemmas 29, 30).

        It is infinite if a verdict of the filter with no memory assumes nothing but the reading's error.
        """
        return -claim.shape.level_change(claim.region, error)

    def step_test(self, claim: Claim, bound: Array) -> StepTest:
        """The online test as expressions, or an `InputError` if it has no such form."""
        family = claim.shape.family(claim.region)
        raise InputError(f"the test of a {family} is not made of expressions; use CertifiedShield.rows")

    def filter(self, claim: Claim, limits: Array, bound: Array) -> Filter:
        """The online test for attacks within `bound`, behind a monitor with this table of `limits`.

        Up to the claim's own bound, a safe input always exists. Beyond it, an input that passes is still safe
        for that step, there may be none, and `Unproved` is raised if no test can be had.
        """
