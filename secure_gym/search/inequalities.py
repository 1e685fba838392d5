"""The matrix inequalities for an invariant ellipsoid, at one contraction rate.

The unknown is V = [[Q, Yᵀ], [Y, X]] > 0, for the set {xᵀQ⁻¹x <= 1} and the law YQ⁻¹x. Each end M of the step
(see `proofs.matrix`) needs Q - sum_i t_i G_i G_iᵀ - M V Mᵀ/(1 - rate) > 0 with sum_i w_i²/t_i < rate, where
w_i is the strength of the i-th attack or disturbance.
"""

from dataclasses import dataclass

import numpy as np

from .._support import Array
from ..proofs.matrix import Step
from .interior import Cone, Program

SLACK, NOISE, ATTACK = range(3)
UNSTABLE, OVERWHELMED, TOO_SMALL, SOLVED = range(4)


@dataclass(frozen=True)
class Task:
    """Everything but the rate, in the frame of `step`."""

    step: Step
    attacked: int  # the first generators belong to the attack
    authority: Array  # the largest |v_j|
    walls: list[tuple[Array, Array]]  # (R, S): R Q Rᵀ < S
    gain: Array | None = None  # given, to save time with very many inputs
    fixed: bool = False  # Q = I
    floor: float | None = None  # maximise the attack's strength with log det Q above this
    spill: float = 0.0
    gap: float = 1e-3


@dataclass(frozen=True)
class Outcome:
    """`score` is (how far the solve got, how well it did there), so that failures also guide the search."""

    score: tuple[int, float]
    rate: float
    shape: Array
    gain: Array
    weights: tuple[Array, Array]
    strength: float


def solve(task: Task, rate: float, *, first: bool = False) -> Outcome:
    """With `first`, stop at any feasible point."""
    n, usable = len(task.step.ends[0].mid), np.flatnonzero(task.authority > 0)
    lift = np.eye(n + len(task.authority))[:, np.r_[:n, n + usable]]
    if task.gain is not None:
        lift = np.vstack([np.eye(n), task.gain])
    state, inputs = lift[:n], lift[n:]
    keep = max((1 - max(task.spill, 1e-7)) ** 2 - rate, 1e-3)

    # Generators too small to deserve a multiplier are left to the spill.
    sizes = [np.array([np.linalg.norm(g.mid) for g in end]) for end in task.step.generators]
    kept = [np.flatnonzero(size > 1e-9 * rate) for size in sizes]
    slots = [3 + np.arange(len(kept[0])), 3 + len(kept[0]) + np.arange(len(kept[1]))]
    owners = [np.where(k % len(sizes[0]) < task.attacked, ATTACK, NOISE) for k in kept]
    program = Program(lift.shape[1], 3 + len(kept[0]) + len(kept[1]))
    N = program.entries
    program.cones.append(Cone(np.zeros((program.order,) * 2), [(1.0, np.eye(program.order))]))
    for end, generators, chosen, slot, owner in zip(task.step.ends, task.step.generators, kept, slots, owners):
        pushes = {int(s): -generators[k].mid @ generators[k].mid.T for s, k in zip(slot, chosen)}
        terms = [(1.0, state), (-1 / keep, end.mid @ lift)]
        program.cones.append(Cone(np.zeros((n, n)), terms, {SLACK: np.eye(n), **pushes}))
        basis = np.eye(len(chosen) + 1)
        budget = {int(s): np.diag(basis[k]) for k, s in enumerate(slot)}
        for kind in (NOISE, ATTACK):
            arm = np.outer(np.r_[owner == kind, 0], basis[-1])
            budget[kind] = arm + arm.T
        program.cones.append(Cone(rate * np.diag(basis[-1]), (), budget))
    for j in usable:
        program.limit(program.pairing(np.outer(inputs[j], inputs[j])), task.authority[j] ** 2)
    for R, S in task.walls:
        if len(R) == 1:
            program.limit(program.pairing(state.T @ R.T @ R @ state), S[0, 0])
        else:
            program.cones.append(Cone(S, [(-1.0, R @ state)]))

    x = _start(program, task, n)
    for slot, size, chosen in zip(slots, sizes, kept):
        x[N + slot] = rate * x[0] / size[chosen] ** 2 / max(len(slot), 1)
    ends = program.cones[1:4:2]
    x[N + SLACK] = max(-np.linalg.eigvalsh(program.linear_part(end, x))[0] for end in ends) + rate * x[0]
    free = np.r_[program.j >= n if task.fixed else np.ones(N, bool), np.ones(program.size - N, bool)]
    volume = Cone(np.zeros((n, n)), [(1.0, state)])

    def outcome(stage: int, value: float) -> Outcome:
        V, weights = lift @ program.matrix(x) @ lift.T, [np.zeros(len(size)) for size in sizes]
        for weight, chosen, slot, owner in zip(weights, kept, slots, owners):
            weight[chosen] = x[N + owner] ** 2 / x[N + slot]
        gain = np.linalg.solve(V[:n, :n], V[:n, n:]).T
        return Outcome((stage, value), rate, V[:n, :n], gain, (weights[0], weights[1]), x[N + ATTACK])

    # 1. Contract at this rate with no adversary.
    free[[N + NOISE, N + ATTACK]] = False
    scale = abs(x[N + SLACK]) + rate * x[0]
    program.limit(-program.scalar(SLACK), 10 * scale + 1)
    x = program.maximise(x, free, -program.scalar(SLACK) / scale, 1e-9, done=lambda x: x[N + SLACK] < 0, sharpness=n)
    if not x[N + SLACK] < 0:
        return outcome(UNSTABLE, -rate)
    x[N + SLACK], free[N + SLACK] = 0.0, False

    # 2. Bring the adversary up to strength. With a floor, the attack waits for the last stage.
    if task.floor is None:
        for budget_cone, owner in zip(program.cones[2:5:2], owners):
            budget_cone.scalars[NOISE] = budget_cone.scalars[NOISE] + budget_cone.scalars.pop(ATTACK)
            owner[:] = NOISE
    free[N + NOISE] = True
    program.limit(program.scalar(NOISE), 4.0)
    program.limit(-program.scalar(NOISE), 4.0)
    x = program.maximise(x, free, program.scalar(NOISE), 1e-3, done=lambda x: x[N + NOISE] > 1, sharpness=1.0)
    if not x[N + NOISE] > 1:
        return outcome(OVERWHELMED, x[N + NOISE])
    x[N + NOISE], free[N + NOISE] = 1.0, False
    if first or task.fixed:
        return outcome(SOLVED, 0.0)

    # 3. Grow the set, and 4. trade what is above the floor for a stronger attack.
    goal = np.inf if task.floor is None else task.floor + 0.2
    x = program.maximise(x, free, volume, task.gap * n, done=lambda x: program.log_det(volume, x) > goal)
    reached = program.log_det(volume, x)
    if task.floor is None or reached <= task.floor:
        return outcome(SOLVED if task.floor is None else TOO_SMALL, reached)
    free[N + ATTACK] = True
    program.limit(program.scalar(ATTACK), 1.02)
    program.limit(-program.scalar(ATTACK), 1.02)
    sharpness = 100.0 * n
    for _ in range(4):  # the gap is relative to a strength that is not known beforehand
        gap = task.gap * 3 * max(x[N + ATTACK], 0.1 * n / sharpness)
        x = program.maximise(
            x, free, program.scalar(ATTACK), max(gap, n / sharpness), floor=(volume, task.floor), sharpness=sharpness
        )
        if n / sharpness <= task.gap * 3 * x[N + ATTACK]:
            break
        sharpness *= 30
    return outcome(SOLVED, x[N + ATTACK])


def _start(program: Program, task: Task, n: int) -> Array:
    """A multiple of the identity that satisfies the limits."""
    x = program.pairing(np.eye(program.order))
    if task.fixed:
        x[: program.entries][program.j >= n] *= 0.5 * min(task.authority[task.authority > 0], default=1) ** 2
        return x
    loads = [*(program.rows @ x / program.limits), 1e-6]
    loads += [np.linalg.norm(np.linalg.solve(S, R @ R.T), 2) for R, S in task.walls]
    return x * 0.5 / max(loads)
