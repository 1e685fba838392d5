"""The gate for a plant with outputs: an observer in front of the gate of `gate`. It is trusted (Lemma 45)."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._support import Array
from ..monitor import HIGH, LOW
from ..proofs.claim import Claim, Evidence, Filter
from .gate import Gate, Memory
from .tracker import AGE, tracker


class OutputMemory(NamedTuple):
    """A row for each episode. It is never changed in place, so copies may share it.

    Attributes:
        inner: That of the gate behind the observer.
        tracks: The observer's.
        rolled_over: With a delay, the inputs that led from the last reading to the last step.
    """

    inner: Memory
    tracks: Array
    rolled_over: Array

    @property
    def own(self) -> Array:
        return self.inner.own


class OutputGate:
    """As `Gate`, but readings are outputs, and episodes begin with an estimate."""

    remembers = True

    def __init__(self, claim: Claim, evidence: Evidence, bound: Array, test: Filter, chooser: object) -> None:
        assert claim.observer is not None
        low, high = test.limits[[LOW, HIGH]][:, claim.plant.secure]
        assert (claim.observer.input_range[0] <= low).all() and (high <= claim.observer.input_range[1]).all()
        self._n = claim.plant.n
        self._tracker = tracker(claim.plant, claim.observer)
        self._gate = Gate(claim.presented, evidence, bound, test, chooser)
        self.chart = self._gate.chart

    def start(self, count: int) -> OutputMemory:
        """For episodes that await their first estimates."""
        inner = self._gate.start(count)
        return OutputMemory(inner, self._tracker.start(count), inner.past)

    def begun(self, memory: OutputMemory, rows: Array, estimates: Array) -> OutputMemory:
        """With new episodes in these rows."""
        return memory._replace(
            inner=memory.inner.reset(rows), tracks=self._tracker.begun(memory.tracks, rows, estimates)
        )

    def step(self, memory: OutputMemory, outputs: Array, commands: Array, inputs: Array, status: Array) -> OutputMemory:
        """Fill `inputs` and `status`, and return the memory for the next step (Lemma 45)."""
        before, tracks, _ = memory
        if len(tracks) != len(outputs):
            before, tracks = self._gate.start(len(outputs)), self._tracker.resized(tracks, len(outputs))
        tracks = self._tracker.read(tracks, outputs)
        after = self._gate.step(before, tracks[:, : self._n], commands, inputs, status)
        self._tracker.advance(tracks, before.past[:, 0] if self._gate.line else inputs, status)
        return tuple.__new__(OutputMemory, (after, tracks, before.past))

    def estimates(self, memory: OutputMemory) -> Array:
        """Of the states at the last step, or before the first step the first estimates."""
        late = memory.tracks[:, : self._n].copy()
        if self._gate.line is None:
            return late
        return self._gate.line.estimates(late, memory.rolled_over, np.maximum(memory.tracks[:, AGE] - 1, 0))[-1]
