"""The matrix inequalities for an invariant ellipsoid, at one contraction rate.

The unknown is V = [[Q, Yᵀ], [Y, X]] > 0, for the set {xᵀQ⁻¹x <= 1} and the law YQ⁻¹x. Each end M of the step
(see `proofs.matrix`) needs Q - sum_i t_i G_i G_iᵀ - M V Mᵀ/(1 - rate) > 0 with sum_i w_i²/t_i < rate, where
w_i is the strength of the i-th attack or disturbance.
"""

from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from .... import clock
from ...._support import Array
from ....solvers.semidefinite import Cone, Floor, Program
from ..check.matrix import EnclosedStep

# The program's first scalars: by how much contraction fails, and two strengths. The multipliers t_i follow.
SLACK, NOISE, ATTACK, FIRST_MULTIPLIER = range(4)

_LEAST_DEVIATION = 1e-7  # leaves the prover room for rounding
_LEAST_CONTRACTION = 1e-3  # keeps the inequalities finite when rate and deviation use up the whole step
_NEGLIGIBLE_GENERATOR = 1e-9  # times the rate: a smaller one gets no multiplier, and counts as deviation
_SLACK_GAP = 1e-9  # contraction is given up on only near the limit of precision
_STRENGTH_GAP = 1e-3
_MAX_NOISE = 4.0  # any bound above 1 keeps the second stage bounded
_MAX_ATTACK = 1.02  # just above the full attack, so that the barrier does not hold the strength below 1
_ABOVE_FLOOR = 0.2  # in log det: enough room for the last stage to start
_FIRST_ATTACK_WEIGHT = 100.0  # per state
_ATTACK_WEIGHT_GROWTH = 30
_ATTACK_ROUNDS = 4
_LEAST_LOAD = 1e-6  # bounds the first ellipsoid if nothing else does


class Stage(IntEnum):
    """How far a solve got."""

    UNSTABLE = 0  # no law contracts at this rate
    OVERWHELMED = 1  # none withstands the whole adversary
    TOO_SMALL = 2  # the set stays below the floor
    SOLVED = 3


class Score(NamedTuple):
    """How far a solve got, and how well it did there, so that failures also guide the search."""

    stage: Stage
    value: float


class Limit(NamedTuple):
    """R Q Rᵀ < S."""

    R: Array
    S: Array


@dataclass(frozen=True)
class Task:
    """Everything but the rate, in the frame of `step`."""

    step: EnclosedStep
    attacked: int  # the first generators belong to the attack
    authority: Array  # the largest |v_j|
    limits: list[Limit]
    gain: Array | None = None  # given, to save time with very many inputs
    fixed: bool = False  # Q = I
    floor: float | None = None  # maximise the attack's strength with log det Q above this
    deviation: float = 0.0  # of the true step from the segment between its ends, against the set's radius
    gap: float = 1e-3  # per state, in log det


@dataclass(frozen=True)
class Outcome:
    """The last point of a solve. It is a solution only if `solved`."""

    score: Score
    rate: float
    shape: Array  # Q
    gain: Array
    weights: tuple[Array, Array]
    strength: float  # of the attack, where there is a floor

    @property
    def solved(self) -> bool:
        return self.score.stage == Stage.SOLVED


class _End(NamedTuple):
    """The inequalities of one end of the step, with an entry of the last three for each generator that is kept."""

    invariance: Cone
    budget: Cone  # sum_i w_i²/t_i < rate, as a Schur complement
    sizes: Array  # of all generators
    kept: Array
    multipliers: Array  # positions among the scalars
    strengths: Array  # NOISE or ATTACK


class _Solver:
    """One program, solved in stages that each start from the last one's strictly feasible point."""

    def __init__(self, task: Task, rate: float) -> None:
        self.task = task
        self.rate = rate
        self.n = n = len(task.step.ends[0].mid)
        usable = np.flatnonzero(task.authority > 0)
        # Takes the rows of V to states and inputs. Inputs that cannot move, or follow a given gain, have no rows.
        if task.gain is None:
            self.lift = np.eye(n + len(task.authority))[:, np.r_[:n, n + usable]]
        else:
            self.lift = np.vstack([np.eye(n), task.gain])
        self.ends: list[_End] = []
        for index in range(len(task.step.ends)):
            self.ends.append(self._end(index, FIRST_MULTIPLIER + sum(len(end.kept) for end in self.ends)))
        self.program = Program(self.lift.shape[1], FIRST_MULTIPLIER + sum(len(end.kept) for end in self.ends))
        self._constrain(usable)
        self.volume = Cone(np.zeros((n, n)), [(1.0, self.lift[:n])])
        self.x = self._start()
        self.free = np.ones(self.program.size, bool)
        if task.fixed:
            self.free[: self.program.entries] = self.program.j >= n

    def _end(self, index: int, first_multiplier: int) -> _End:
        task = self.task
        generators = [generator.mid for generator in task.step.generators[index]]
        sizes = np.array([np.linalg.norm(generator) for generator in generators])
        kept = np.flatnonzero(sizes > _NEGLIGIBLE_GENERATOR * self.rate)
        multipliers = first_multiplier + np.arange(len(kept))
        strengths = np.where(kept % len(task.step.generators[0]) < task.attacked, ATTACK, NOISE)

        contraction = max((1 - max(task.deviation, _LEAST_DEVIATION)) ** 2 - self.rate, _LEAST_CONTRACTION)
        terms = [(1.0, self.lift[: self.n]), (-1 / contraction, task.step.ends[index].mid @ self.lift)]
        spreads = {int(t): -generators[k] @ generators[k].T for t, k in zip(multipliers, kept)}
        invariance = Cone(np.zeros((self.n, self.n)), terms, {SLACK: np.eye(self.n), **spreads})

        unit = np.eye(len(kept) + 1)
        scalars = {int(t): np.diag(row) for t, row in zip(multipliers, unit)}
        for strength in (NOISE, ATTACK):
            border = np.outer(np.r_[strengths == strength, 0], unit[-1])
            scalars[strength] = border + border.T
        budget = Cone(self.rate * np.diag(unit[-1]), (), scalars)
        return _End(invariance, budget, sizes, kept, multipliers, strengths)

    def _constrain(self, usable: Array) -> None:
        program = self.program
        states, inputs = np.split(self.lift, [self.n])
        program.cones.append(Cone(np.zeros((program.order, program.order)), [(1.0, np.eye(program.order))]))
        for end in self.ends:
            program.cones += [end.invariance, end.budget]
        for j in usable:
            program.limit(program.pairing(np.outer(inputs[j], inputs[j])), self.task.authority[j] ** 2)
        for R, S in self.task.limits:
            if len(R) == 1:
                program.limit(program.pairing(states.T @ R.T @ R @ states), S[0, 0])
            else:
                program.cones.append(Cone(S, [(-1.0, R @ states)]))

    def _start(self) -> Array:
        """A multiple of the identity, halfway to the limits, with enough slack to be feasible."""
        task = self.task
        program = self.program
        x = program.pairing(np.eye(program.order))
        if task.fixed:
            x[: program.entries][program.j >= self.n] *= 0.5 * min(task.authority[task.authority > 0], default=1) ** 2
        else:
            loads = [np.linalg.norm(np.linalg.solve(S, R @ R.T), 2) for R, S in task.limits]
            x = x * 0.5 / max([*loads, *(program.rows @ x / program.limits), _LEAST_LOAD])
        decrease = self.rate * x[0]
        for end in self.ends:
            x[program.entries + end.multipliers] = decrease / end.sizes[end.kept] ** 2 / max(len(end.kept), 1)
        least = min(np.linalg.eigvalsh(program.linear_part(end.invariance, x))[0] for end in self.ends)
        x[program.entries + SLACK] = decrease - least
        return x

    def scalar(self, index: int) -> float:
        return float(self.x[self.program.entries + index])

    def _fix(self, index: int, value: float) -> None:
        self.x[self.program.entries + index] = value
        self.free[self.program.entries + index] = False

    def _release(self, index: int, size: float) -> None:
        """Let a scalar move within ±size."""
        self.free[self.program.entries + index] = True
        self.program.limit(self.program.scalar(index), size)
        self.program.limit(-self.program.scalar(index), size)

    def contract(self) -> bool:
        """Find a law that contracts at the rate, with no adversary."""
        program = self.program
        self._fix(NOISE, 0.0)
        self._fix(ATTACK, 0.0)
        slack = program.scalar(SLACK)
        scale = abs(self.scalar(SLACK)) + self.rate * self.x[0]
        program.limit(-slack, 10 * scale + 1)  # any bound well below zero keeps this stage bounded
        self.x = program.maximise(
            self.x, self.free, -slack / scale, _SLACK_GAP, done=lambda x: float(slack @ x) < 0, weight=self.n
        )
        if not self.scalar(SLACK) < 0:
            return False
        self._fix(SLACK, 0.0)
        return True

    def withstand(self) -> bool:
        """Bring the adversary up to strength. With a floor, the attack waits for the last stage."""
        if self.task.floor is None:
            for end in self.ends:
                end.budget.scalars[NOISE] = end.budget.scalars[NOISE] + end.budget.scalars.pop(ATTACK)
                end.strengths[:] = NOISE
        self._release(NOISE, _MAX_NOISE)
        noise = self.program.scalar(NOISE)
        self.x = self.program.maximise(self.x, self.free, noise, _STRENGTH_GAP, done=lambda x: float(noise @ x) > 1)
        if not self.scalar(NOISE) > 1:
            return False
        self._fix(NOISE, 1.0)
        return True

    def grow(self) -> float:
        """Raise log det Q, no further than a floor needs, and return it."""
        program = self.program
        floor = self.task.floor

        def is_enough(x: Array) -> bool:
            return floor is not None and program.log_det(self.volume, x) > floor + _ABOVE_FLOOR

        self.x = program.maximise(self.x, self.free, self.volume, self.task.gap * self.n, done=is_enough)
        return program.log_det(self.volume, self.x)

    def strengthen_attack(self, floor: float) -> None:
        """Trade the volume above the floor for a stronger attack."""
        self._release(ATTACK, _MAX_ATTACK)
        attack = self.program.scalar(ATTACK)
        relative_gap = 3 * self.task.gap
        weight = _FIRST_ATTACK_WEIGHT * self.n
        for _ in range(_ATTACK_ROUNDS):  # the gap is relative to a strength that is not known beforehand
            gap = max(relative_gap * self.scalar(ATTACK), self.n / weight)
            self.x = self.program.maximise(
                self.x, self.free, attack, gap, floor=Floor(self.volume, floor), weight=weight
            )
            if self.n / weight <= relative_gap * self.scalar(ATTACK):
                break
            weight *= _ATTACK_WEIGHT_GROWTH

    def outcome(self, stage: Stage, value: float) -> Outcome:
        n = self.n
        V = self.lift @ self.program.matrix(self.x) @ self.lift.T
        scalars = self.x[self.program.entries :]
        first, second = weights = [np.zeros(len(end.sizes)) for end in self.ends]
        for weight, end in zip(weights, self.ends):
            weight[end.kept] = scalars[end.strengths] ** 2 / scalars[end.multipliers]
        gain = np.linalg.solve(V[:n, :n], V[:n, n:]).T
        return Outcome(Score(stage, value), self.rate, V[:n, :n], gain, (first, second), self.scalar(ATTACK))


def solve(task: Task, rate: float) -> Outcome:
    """The largest set, or the strongest attack if the task has a floor. For a fixed set, any law."""
    clock.check()
    solver = _Solver(task, rate)
    if not solver.contract():
        return solver.outcome(Stage.UNSTABLE, -rate)
    if not solver.withstand():
        return solver.outcome(Stage.OVERWHELMED, solver.scalar(NOISE))
    if task.fixed:
        return solver.outcome(Stage.SOLVED, 0.0)
    log_det = solver.grow()
    if task.floor is None:
        return solver.outcome(Stage.SOLVED, log_det)
    if log_det <= task.floor:
        return solver.outcome(Stage.TOO_SMALL, log_det)
    solver.strengthen_attack(task.floor)
    return solver.outcome(Stage.SOLVED, solver.scalar(ATTACK))
