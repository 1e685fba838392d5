"""Plans for rows of states: each backup controller is tried until one's tube is proved (Lemma 37)."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ...._compile.jit import SameTypes
from ...._support import Array
from ....model.plant import Plant
from ....proofs.sensor import lift_rounding
from .backups import Controller
from .coordinates import Coordinates
from .design import Design
from .lattice import Lattice
from .model import ERROR, TURN, passive_moves
from .plans import LOST, Backup, Workspace, prove, workspace
from .sets import ROUNDING

Keep = Callable[[int, int, Array], None]  # takes the row, the controller and a proved plan, which the next overwrites
_ROWS_AT_ONCE = 256  # bounds the memory of a user's tables


def _plain(values: Array) -> Array:
    """A copy in the one layout that the compiled proof takes."""
    return np.array(values, np.float64, order="C")


class Prover:
    """States are scaled, as `coordinates` gives them.

    Attributes:
        error: The most by which a reading is wrong.
        start_radius: Of the box from which a plan is proved at a start of the `lattice`.
    """

    def __init__(
        self, plant: Plant, design: Design, controllers: Callable[[Coordinates], Sequence[Controller]]
    ) -> None:
        self.coordinates, self.problem = design.problem(plant)
        own = self.coordinates
        self.controllers = tuple(controllers(own))
        self._run = SameTypes()
        self._spare: list[Workspace] = []  # each thread takes one for itself, and puts it back
        self.turn = self.problem.model.states[TURN]
        self.error = self.problem.model.states[ERROR].copy()
        first_error = plant.first_error + 2 * lift_rounding(plant)  # the state is lifted, and so is its reading
        size = own.scaled(np.abs(plant.box).max(axis=0) + plant.measurement_error) + self.turn
        self.lattice = Lattice(own.scaled(first_error) * (own.scaled(plant.first_error) > 0), self.turn, size)
        self.start_radius = (self.lattice.radius + self.error) * (1 + ROUNDING * (self.lattice.radius > 0))

    def radius_under(self, attack: Array) -> Array:
        """Of the box about a reading from which to prove a plan, if the first step's adversary ranges over `attack`.

        Passive states move at every step as under the proved bound, so what more they may move is added at the start.
        """
        proved = self.problem.model.adversary
        if (attack == proved).all():
            return self.error
        moves = passive_moves(self.coordinates, attack)
        further = np.abs(moves - passive_moves(self.coordinates, proved)) + ROUNDING * np.abs(moves)
        return (self.error + further.max(axis=0)) * (1 + ROUNDING)

    def _prove(self, start: Array, radius: Array, first: Array, attack: Array, backup: Backup, work: Workspace) -> Any:
        return self._run(prove, self.problem, *map(_plain, (start, radius, first, attack)), backup, work)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_spare": []}

    def attempt(
        self, starts: Array, radius: Array, firsts: Array, attack: Array, keep: Keep, backups: int | None = None
    ) -> Array:
        """The level of each start, which is at most 0 only if a plan was proved from the box of this radius about it.

        See `plans.prove` for `firsts` and `attack`. Only the first `backups` controllers are tried, if that is given.
        """
        try:
            work = self._spare.pop()
        except IndexError:
            work = workspace(self.problem)
        levels = np.full(len(starts), LOST)
        waiting = list(range(len(starts)))
        for number, controller in enumerate(self.controllers[:backups]):
            failed = []
            for first in range(0, len(waiting), _ROWS_AT_ONCE):
                rows = waiting[first : first + _ROWS_AT_ONCE]
                gain, targets, inputs = controller.tables(self.problem, starts.take(rows, 0), firsts.take(rows, 0))
                for row, own_targets, own_inputs in zip(rows, targets, inputs):
                    backup = Backup(_plain(gain), _plain(own_targets), _plain(own_inputs), int(controller.steps))
                    level, steps = self._prove(starts[row], radius, firsts[row], attack, backup, work)
                    levels[row] = min(levels[row], level)
                    if level <= 0:
                        keep(row, number, work.plan[: steps + 1])
                    elif steps or math.isnan(firsts[row].sum()):  # no backup can mend a first step that was given
                        failed.append(row)
            waiting = failed
        self._spare.append(work)
        return levels

    def survey(self, states: Array) -> tuple[Array, Array, Array]:
        """For true states in the plant's units: their levels, the controller that serves each, and its steps."""
        count = len(states)
        chosen = np.full(count, -1)
        steps = np.zeros(count, np.int64)

        def keep(row: int, number: int, plan: Array) -> None:
            chosen[row] = number
            steps[row] = len(plan) - 1

        starts = self.lattice.start_of(self.coordinates.scaled(states))
        own = np.full((count, len(self.problem.rest.inputs)), np.nan)
        attack = self.problem.model.adversary
        levels = self.attempt(starts, self.start_radius, own, attack, keep)
        return levels, chosen, steps
