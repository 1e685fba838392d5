"""The inputs that a tube's shield tries: the command, and a few on the way to the plan's. Nothing here is trusted."""

from collections.abc import Iterator

import numpy as np

from ..._support import Array
from ..choice import Chooser
from .accept import TubeFilter
from .check.backups import differences
from .check.shape import BLENDS


class TubeChooser(Chooser):
    """States are scaled, and inputs are the secure ones."""

    _test: TubeFilter

    def proposals(self, states: Array, commands: Array, planned: Array, has_plan: Array) -> Iterator[tuple[Array, int]]:
        """The command gets every backup's chance. The others get the quickest alone, which keeps a step short."""
        yield commands, len(self._test.prover.controllers)
        if not commands.shape[1]:
            return
        anchors = planned.copy()
        if not has_plan.all():
            anchors[~has_plan] = self.recovery(states[~has_plan])
        for share in BLENDS:
            yield anchors + share * (commands - anchors), 1

    def recovery(self, states: Array) -> Array:
        """The first input of the most careful backup controller."""
        prover = self._test.prover
        its_own = np.full((len(states), len(prover.problem.rest.inputs)), np.nan)
        gain, targets, inputs = prover.controllers[-1].tables(prover.problem, states, its_own)
        tracked = gain.shape[1]
        offsets = differences(states[:, :tracked], targets[:, 0], prover.turn[:tracked])
        return np.clip(inputs[:, 0] + (offsets[:, None] * gain).sum(axis=2), *prover.problem.model.input_range)
