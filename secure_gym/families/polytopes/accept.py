"""The online test of a polytope. Whatever the chooser proposes is tested like the command (Lemma 23).

An input passes if the state stays in the envelope during the step and ends in the set. Otherwise the backup law is
applied. So the input never depends on the memory, which only tells whether the guarantee still covers the state.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..._compile.jit import helper, inlined, kernel
from ..._support import Array
from ...algebra.interval import EPS
from ...model.polytope import Faces, Polytope
from ...monitor import FAILED, FALLBACK, HIGH, LOW, OUTSIDE, PASSED, REACH, TRIM, read_secure, write_secure
from ...proofs.balls import UP, lengths
from ...proofs.claim import Filter
from .check.sampled import Outputs, Sampled
from .check.support import outward

_SURPRISE = 1.5  # a step this many times further from its prediction than the model allows ends the guarantee
_INTEGRATION_ERROR = 1e-4  # of the envelope, which a simulator's own error may add to that

_CENTRE, _SCALE, _SURPRISING = range(3)  # rows of the table with a column per state
LOWEST, HIGHEST, _AT_REST = range(3)  # rows of the table with a column per secure input, in v
RADIUS, WEIGHT, _CLEAR = range(3)  # rows of the table with a column per face
_COVERED, _PREDICTION = 0, 1  # the memory: a flag, then the ξ that is expected next


class Test(NamedTuple):
    """|matrix.T @ (1, ξ, v)| <= radius for each face: first the `flat` ones, one column each, then n columns each."""

    matrix: Array
    faces: Array
    flat: int

    @staticmethod
    def of(groups: list[Faces], width: int, *more: Array) -> Test:
        """From the flat and the round faces in (ξ, v), and the rows of `faces` after the radius."""
        parts = [np.c_[-faces.middle.ravel(), faces.matrix.reshape(-1, width)] for faces in groups]
        table = np.array([np.concatenate([faces.radius for faces in groups]), *more])
        return Test(np.ascontiguousarray(np.concatenate(parts).T), table, len(groups[0].radius))


class Problem(NamedTuple):
    """An input must pass the `test`.

    Without memory, the reading must keep the faces that make it `possible` for a state of the set. With memory, it must
    still be `plausible` for a state of the envelope: small surprises can add up.
    """

    limits: Array
    secure: Array
    states: Array
    ranges: Array
    gain: Array
    backed: bool
    model: Array  # the next ξ is about model.T @ (1, ξ, v)
    test: Test
    possible: Test
    plausible: Test


class Near(NamedTuple):
    """The faces of a `Test` that some input could break at one state, in (1, v) alone, and their `values` at some v.

    `chosen` has the place of each among the test's `faces`.
    """

    matrix: Array
    faces: Array
    chosen: Array
    flat: int
    total: int
    values: Array


def _during_a_step(sampled: Sampled, limits: Faces, backed: bool) -> list[Outputs]:
    """Under the proved bound, the two ends of a step have their margins because they are covered (Lemma 23)."""
    start, *later = sampled.within_a_step(limits)
    return later if backed else [start, *later, sampled.after_a_step(limits._replace(radius=start.radius))]


def _widened(groups: list[Faces], error: Array) -> Test:
    """The test that every reading passes whose state keeps these faces."""
    wider = [faces._replace(radius=faces.radius * UP + lengths(np.abs(faces.matrix) @ error)) for faces in groups]
    return Test.of(wider, len(error))


class PolytopeFilter(Filter):
    """See `Filter`. The chooser has `step`, which calls ours with its solver.

    Unless `backed`, the law is not known to be safe, and a step that needs it is flagged.
    """

    def __init__(self, sampled: Sampled, polytope: Polytope, limits: Array, gain: Array, backed: bool) -> None:
        """Lemma 23."""
        plant = self.plant = sampled.plant
        self.polytope = polytope
        secure = plant.secure.copy()
        n = plant.n
        self.memory = _PREDICTION + n
        self._sampled = sampled
        self.limits = limits = limits.copy()
        limits[LOW, secure], limits[HIGH, secure] = sampled.model.input_range
        physical = np.r_[sampled.model.input_range, [sampled.model.offset[secure]]]
        ranges = (physical - limits[TRIM, secure]) / limits[REACH, secure]
        self.box = ranges[:_AT_REST]
        self._at_rest = ranges[_AT_REST]
        self._gain = gain.copy()

        flat_limits, round_limits = sampled.limits()
        flat_set = Faces.joined([polytope.sides._replace(radius=polytope.sides.radius * (1 - 8 * EPS)), polytope.flat])
        flat = [*_during_a_step(sampled, flat_limits, backed), *sampled.rates(), sampled.after_a_step(flat_set)]
        round_ = [*_during_a_step(sampled, round_limits, backed), sampled.after_a_step(polytope.round)]
        groups = [self._for_readings(Outputs.joined(outputs)) for outputs in (flat, round_)]
        effects = np.concatenate([lengths(faces.matrix[:, :, n:], (1, 2)) for faces in groups])
        swing = np.abs(self.box).max(axis=0)
        most = np.concatenate([lengths(np.abs(faces.matrix[:, :, n:]) @ swing) for faces in groups])
        radius = np.concatenate([faces.radius for faces in groups])
        clear = radius - (most + (UP - 1) * np.abs(radius)) * UP  # no input takes a face from there to its radius
        test = Test.of(groups, n + len(secure), 1 / effects, clear)

        error = sampled.sensor_error
        integration_error = _INTEGRATION_ERROR * sampled.support.extent
        possible = _widened([flat_set, polytope.round], error)
        plausible = _widened([flat_limits, round_limits], error + integration_error)
        model = np.c_[-sampled.steer.mid @ self._at_rest, np.eye(n) + sampled.change.mid, sampled.steer.mid]
        unknown = sampled.pushes.largest(np.eye(n)[:, None]) + np.abs(model[:, 1 : 1 + n]) @ error + error
        states = np.array([polytope.centre, polytope.scale, _SURPRISE * unknown + integration_error])
        model = np.ascontiguousarray(model.T)
        self.problem = Problem(limits, secure, states, ranges, self._gain, backed, model, test, possible, plausible)

    def _for_readings(self, outputs: Outputs) -> Faces:
        """Those that can fail, as faces in the reading and v that allow for its error and rounding (Lemma 23)."""
        sampled = self._sampled
        extent = sampled.support.extent + sampled.sensor_error
        swing = sampled.input_extent + np.abs(self._at_rest)
        steered = lengths(outputs.input.size @ sampled.input_extent)
        needed = ~(sampled.support.largest(outputs.state) + steered + lengths(outputs.middle) <= outputs.radius / UP)
        lost = np.abs(outputs.state.mid) @ sampled.sensor_error + outputs.state.radius @ extent
        lost += outputs.input.radius @ swing + outputs.input.size @ sampled.input_rounding
        size = outputs.state.size @ extent + 2 * outputs.input.size @ swing + np.abs(outputs.middle)
        lost = lengths(outward(lost, size, len(extent) + 2 * len(swing) + 4))
        matrix = np.concatenate([outputs.state.mid, outputs.input.mid], axis=2)
        radius = outputs.radius - (lost + (UP - 1) * np.abs(outputs.radius)) * UP
        return Faces(matrix, outputs.middle + outputs.input.mid @ self._at_rest, radius).only(needed)

    def rows(self, states: Array) -> Array:
        """A round face becomes one row, which is exact at the law and a little stricter away from it."""
        n = states.shape[1]
        m = len(self._at_rest)
        matrix, (radius, *_), flats = self.problem.test
        envelope = self._sampled.model.envelope
        points = (states - envelope.centre) / envelope.scale
        values = matrix[0] + points @ matrix[1 : 1 + n]
        effects = matrix[1 + n :].T
        flat = np.zeros((len(points), flats, 1 + 2 * m))
        flat[:, :, 0] = values[:, :flats]
        flat[:, :, 1 : 1 + m] = effects[:flats]
        reach = np.outer(radius[:flats], np.eye(1 + 2 * m)[0])

        count = len(radius) - flats
        effects = effects[flats:].reshape(count, n, m)
        law = self._at_rest + points @ self._gain.T
        ends = values[:, flats:].reshape(len(points), count, n) + np.einsum("kdm,pm->pkd", effects, law)
        square = np.broadcast_to(np.abs(effects.transpose(0, 2, 1) @ effects).sum(axis=2), (len(points), count, m))
        slope = 2 * np.einsum("kdm,pkd->pkm", effects, ends) - square * law[:, None]
        room = radius[flats:] * np.abs(radius[flats:])
        constant = (ends**2).sum(axis=2) - (slope * law[:, None]).sum(axis=2) - room
        round_ = np.concatenate([constant[..., None], slope - square * law[:, None], square], axis=2)
        return np.concatenate([flat - reach, -flat - reach, round_], axis=1)

    def apply(self, states: Array, inputs: Array, memory: Array, verdicts: Array, chooser: Any) -> None:
        chooser.step(self.problem, states, inputs, memory, verdicts)


@inlined
def add_products(matrix: Array, first: int, factors: Array, start: Array, values: Array, count: int) -> None:
    """values = start + factors @ matrix[first:] in `count` columns, in an order that suits vector instructions."""
    for k in range(count):
        values[k] = start[k]
    whole = len(factors) - len(factors) % 3
    for j in range(0, whole, 3):  # three rows to a pass, since the time goes into loads and stores
        a, b, c = factors[j], factors[j + 1], factors[j + 2]
        row = first + j
        for k in range(count):
            values[k] = ((values[k] + matrix[row, k] * a) + matrix[row + 1, k] * b) + matrix[row + 2, k] * c
    for rest in range(whole, len(factors)):
        factor = factors[rest]
        for k in range(count):
            values[k] += matrix[first + rest, k] * factor


@inlined
def norm(values: Array, first: int, count: int) -> float:
    total = 0.0
    for k in range(first, first + count):
        total += values[k] ** 2
    return np.sqrt(total)


@helper
def _keeps(values: Array, radius: Array, chosen: Array | None, flat: int, count: int, n: int) -> bool:
    """Whether the first `count` faces hold, of those that are `chosen` if any are. NaN fails (Lemma 23)."""
    kept = True
    for k in range(flat):
        kept &= abs(values[k]) <= radius[k if chosen is None else chosen[k]]
    for k in range(flat, count):
        kept &= norm(values, flat + (k - flat) * n, n) <= radius[k if chosen is None else chosen[k]]
    return kept


@helper
def _gather_near(matrix: Array, faces: Array, flat: int, n: int, chosen: Array, near: Array) -> tuple[int, int]:
    """Choose the faces that some input could break, from their values near[0] at v = 0. NaN is near (Lemma 23).

    `near` gets their values, moved to the front, and then their effects. Returns how many are flat, and their number.
    """
    base = near[0]
    count = 0
    for k in range(flat):
        if not abs(base[k]) <= faces[_CLEAR, k]:
            chosen[count] = k
            count += 1
    near_flat = count
    for k in range(flat, faces.shape[1]):
        if not norm(base, flat + (k - flat) * n, n) <= faces[_CLEAR, k]:
            chosen[count] = k
            count += 1
    column = 0
    for place in range(count):
        k = chosen[place]
        first, rows = (k, 1) if k < flat else (flat + (k - flat) * n, n)
        for source in range(first, first + rows):
            near[0, column] = base[source]
            for j in range(1, len(near)):
                near[j, column] = matrix[n + j, source]
            column += 1
    return near_flat, count


@kernel
def new_scratch(problem: Problem) -> Any:
    """Working memory, in the order in which `step` names it."""
    n = problem.states.shape[1]
    m = len(problem.secure)
    columns = max(problem.test.matrix.shape[1], problem.possible.matrix.shape[1], n)
    columns = max(columns, problem.plausible.matrix.shape[1])
    return np.empty(n), np.empty(m), np.empty(columns), np.empty(columns, np.uint32), np.empty((1 + m, columns))


@inlined
def step(
    problem: Problem, scratch: Any, choose: Any, aids: Any, states: Array, inputs: Array, memory: Array, verdicts: Array
) -> None:
    """`choose(aids, i, near, n, ranges, v)` moves v from command i to a proposal, or returns False (Lemma 23)."""
    limits, secure, table, ranges, gain, backed, model, test, possible, plausible = problem
    point, v, values, chosen, near = scratch
    n = states.shape[1]
    m = len(secure)
    for i in range(len(states)):
        covered = memory[i, _COVERED] != 0
        for j in range(n):
            point[j] = (states[i, j] - table[_CENTRE, j]) / table[_SCALE, j]
            covered &= abs(point[j] - memory[i, _PREDICTION + j]) <= table[_SURPRISING, j]
        if covered and backed:
            add_products(plausible.matrix, 1, point, plausible.matrix[0], values, plausible.matrix.shape[1])
            covered = _keeps(values, plausible.faces[RADIUS], None, plausible.flat, plausible.faces.shape[1], n)
        else:
            add_products(possible.matrix, 1, point, possible.matrix[0], values, possible.matrix.shape[1])
            covered = _keeps(values, possible.faces[RADIUS], None, possible.flat, possible.faces.shape[1], n)
        passed = True
        if m > 0 or not backed:
            add_products(test.matrix, 1, point, test.matrix[0], near[0], test.matrix.shape[1])
            flat, count = _gather_near(test.matrix, test.faces, test.flat, n, chosen, near)
            for attempt in range(2):  # the command, then the proposal
                read_secure(limits, secure, inputs, i, v)
                add_products(near, 1, v, near[0], values, flat + (count - flat) * n)
                passed = _keeps(values, test.faces[RADIUS], chosen, flat, count, n)
                if passed or attempt or m == 0:
                    break
                if not choose(aids, i, Near(near, test.faces, chosen, flat, count, values), n, ranges, v):
                    break
                write_secure(limits, secure, inputs, i, v)
        if not passed:
            for j in range(m):
                v[j] = ranges[_AT_REST, j]
                for k in range(n):
                    v[j] += gain[j, k] * point[k]
                v[j] = v[j] if np.isfinite(v[j]) else ranges[_AT_REST, j]
            write_secure(limits, secure, inputs, i, v)
            read_secure(limits, secure, inputs, i, v)
        verdicts[i] = OUTSIDE if not covered else PASSED if passed else FALLBACK if backed else FAILED
        memory[i, _COVERED] = verdicts[i] < OUTSIDE
        add_products(model, 1, point, model[0], values, n)
        add_products(model, 1 + n, v, values, memory[i, _PREDICTION:], n)
