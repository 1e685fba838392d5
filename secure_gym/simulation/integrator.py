"""One step of a plant with held inputs, watching the safe set's limits all the way.

Each copy of the plant tries a list of methods in turn, from the fastest to the most careful, until one vouches for its
step. What a copy goes through depends on its own numbers alone. docs/simulator.md states the accuracy.
"""

import functools
import warnings
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from .._compile.simd import Routine
from .._support import Array, floats
from ..algebra import expr as e
from ..errors import InputError, IntegrationWarning
from ..model.plant import Plant
from ..model.region import directions
from .stepping import crossings, discrete, exact_hold, fixed_step, radau, runge_kutta
from .stepping.equations import VIOLATION

__all__ = ["VIOLATION", "Integrator", "integrator"]

EDGE_SAMPLES = 40
SPEED_QUANTILE = 0.9  # the checks catch the rare places where the plant is faster
SUBSTEP_LENGTH = 0.15  # times 1/|df/dx|: a substep then errs by under 1e-6 of the state
REFINEMENTS = (4, 16)  # factors on the number of substeps, for a step that is refused
TOLERANCE = 1e-6  # on the error of a Runge-Kutta step, as a fraction of each state's scale
# Beyond these, the careful method is the faster one.
MAX_SUBSTEPS = 1000
MAX_LINEAR_SUBSTEPS = 64
MAX_LINEAR_NODES = 2000  # in the field's graph, which a checked substep copies seven times

FAILED_LEVEL = 1.0  # a step that cannot be finished is not known to be safe
CAUSES = {
    crossings.ESCAPED: "the state overflows or needs ever shorter steps, as at a finite escape time or a pole",
    crossings.UNDEFINED: "the dynamics are undefined where the state is going",
    crossings.TOO_MANY_STEPS: "the state oscillates or switches too often within one step; shorten dt",
    crossings.UNRESOLVED_LIMIT: "a limit varies too fast along the path to tell whether it is crossed",
}

# Moves rows of states in place, given rows of inputs and disturbances side by side. Returns levels and outcomes.
CarefulMethod = Callable[[Array, Array], tuple[Array, Array]]


def _count_substeps(plant: Plant) -> int:
    """Enough for the fastest mode at most points of the domain's edge."""
    affine = all(row.degree <= 1 for row in plant.field)
    states = plant.equilibrium[None] if affine else plant.domain.edge(directions(plant.n, EDGE_SAMPLES))
    slopes = np.array([plant.jacobians(states, command)[0] for command in (plant.low, plant.high)])
    scaled = np.nan_to_num(slopes, posinf=0, neginf=0) * plant.scale / plant.scale[:, None]
    speed = np.quantile(np.linalg.norm(scaled, 2, (2, 3)), SPEED_QUANTILE)
    return max(int(np.ceil(plant.dt * speed / SUBSTEP_LENGTH)), 1)


class Integrator:
    """Steps rows of states. Get one from `integrator`, which shares it between environments."""

    def __init__(self, plant: Plant) -> None:
        self.plant = plant
        self._has_angles = len(plant.periodic) > 0
        self._is_linear = all(row.degree <= 1 for row in plant.uncertain.field)
        self._programs: list[Routine] = []
        self._finer_substeps: list[int] = []
        self._finer: dict[int, Routine] = {}  # by substeps, built when first needed
        self.substeps = 1 if plant.discrete else _count_substeps(plant)
        if plant.discrete:
            self._programs.append(fixed_step.program(discrete.transition_tape(plant), 1, TOLERANCE))
        else:
            self._plan_runge_kutta()

    def _plan_runge_kutta(self) -> None:
        most = MAX_LINEAR_SUBSTEPS if self._is_linear else MAX_SUBSTEPS
        if self.substeps > most or (self._is_linear and len(e.walk(self.plant.field)) > MAX_LINEAR_NODES):
            return
        substep = runge_kutta.Substep(self.plant, self.substeps)
        margin = runge_kutta.screening_margin(substep)
        tolerance = TOLERANCE
        if margin is not None:
            self._programs.append(fixed_step.program(substep.tape(), self.substeps, margin))
            tolerance = runge_kutta.SCREENING_TOLERANCE  # so that nearing a limit does not change the method
        self._programs.append(fixed_step.program(substep.checked_tape, self.substeps, tolerance))
        self._finer_substeps = [factor * self.substeps for factor in REFINEMENTS if factor * self.substeps <= most]

    def _finer_program(self, substeps: int) -> Routine:
        if substeps not in self._finer:
            tape = runge_kutta.Substep(self.plant, substeps).checked_tape
            self._finer[substeps] = fixed_step.program(tape, substeps, TOLERANCE)
        return self._finer[substeps]

    @functools.cached_property
    def _careful(self) -> CarefulMethod:
        if self.plant.discrete:
            return discrete.CarefulTransition(self.plant)
        if self._is_linear and exact_hold.halvings(self.plant) <= exact_hold.MAX_HALVINGS:
            return exact_hold.ExactHold(self.plant)
        return radau.Radau(self.plant)

    def advance(
        self, states: Array, inputs: Array, noise: Array, active: Array, levels: Array, parameters: Array | None = None
    ) -> None:
        """Move the active rows of `states` on by dt, in place. The other rows and their levels stay as they are.

        Args:
            states: (copies, n), C-contiguous float64, like the next two.
            inputs: (copies, m), in physical units and within the inputs' limits.
            noise: (copies, n), the disturbance, within its bound.
            active: (copies,) booleans.
            levels: (copies,). Receives the highest level of the safe set during the step, which is above `VIOLATION`
                if a limit was crossed.
            parameters: (copies, p), the values of the unknown parameters. By default the nominal ones.

        Warns:
            IntegrationWarning: A step could not be finished. That row keeps the last state that was reached, and its
                level is at least 1.
        """
        if self.plant.uncertain.names:  # they are held like inputs
            nominal = self.plant.uncertain.nominal
            inputs = np.hstack([inputs, np.tile(nominal, (len(inputs), 1)) if parameters is None else parameters])
            inputs = np.ascontiguousarray(inputs)
        waiting = active
        for program in self._programs:
            if not program(states, inputs, noise, waiting, levels):
                break
            waiting = waiting & np.isnan(levels)
        else:
            self._advance_refused(states, inputs, noise, waiting, levels)
        if self._has_angles and not np.abs(states.take(self.plant.periodic, axis=1)).max() < np.pi:
            states[active] = self.plant.wrap(states[active])

    def _advance_refused(self, states: Array, inputs: Array, noise: Array, waiting: Array, levels: Array) -> None:
        for substeps in self._finer_substeps:
            if not self._finer_program(substeps)(states, inputs, noise, waiting, levels):
                return
            waiting = waiting & np.isnan(levels)
        moved = states[waiting]
        held = np.concatenate([inputs[waiting], noise[waiting]], axis=1)
        if not (np.isfinite(moved).all() and np.isfinite(held).all()):
            raise InputError("a step needs a finite state, input and disturbance")
        reached, outcomes = self._careful(moved, held)
        states[waiting] = moved
        levels[waiting] = np.where(outcomes == crossings.COMPLETED, reached, np.maximum(reached, FAILED_LEVEL))
        for outcome in sorted(set(outcomes.tolist()) - {crossings.COMPLETED}):
            message = (
                f"a step of the plant {self.plant.name!r} could not be finished: {CAUSES[outcome]}. "
                "It counts as unsafe, and its state is the last one that was reached."
            )
            warnings.warn(message, IntegrationWarning, stacklevel=3)

    def __call__(
        self, states: ArrayLike, inputs: ArrayLike, noise: ArrayLike, parameters: ArrayLike | None = None
    ) -> tuple[Array, Array]:
        """The next states and the levels, for the arguments of `advance`, which are left unchanged.

        Raises:
            InputError: The shapes do not suit the plant, or a number is not finite.
        """
        moved = floats(states, "states")
        inputs = floats(inputs, "inputs")
        noise = floats(noise, "noise")
        n, m = self.plant.n, self.plant.m
        if moved.shape[1:] != (n,) or inputs.shape != (len(moved), m) or noise.shape != moved.shape:
            raise InputError(
                f"expected equally many rows of {n} states, {m} inputs and {n} disturbances, "
                f"got {moved.shape}, {inputs.shape} and {noise.shape}"
            )
        values = None if parameters is None else floats(parameters, "parameters")
        if values is not None and values.shape != (expected := (len(moved), len(self.plant.uncertain.names))):
            raise InputError(f"parameters: expected shape {expected}, got {values.shape}")
        levels = np.empty(len(moved))
        self.advance(moved, inputs, noise, np.ones(len(moved), bool), levels, values)
        return moved, levels


@functools.lru_cache(maxsize=16)
def integrator(plant: Plant) -> Integrator:
    """The plant's integrator. Equal plants share one, and threads may use it at once."""
    return Integrator(plant)
