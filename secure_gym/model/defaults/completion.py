"""Filling in what a description leaves open: trims, the operating point and ranges. Each choice is reported."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..._support import Array
from ...algebra import expr as e
from ...algebra.expr import Expr
from ...algebra.tape import Tape
from ...errors import PlantError
from .. import checks, spec
from ..equations import Equations
from ..region import Region
from ..spec import Draft, Table
from .extent import Box, bounding_box, interior_point, sides
from .operating_point import Guess, Search, is_near_rest, within_a_turn
from .ranges import Surroundings, proposed_box, round_range, working_range

_HALVINGS = 8  # of the chosen ranges, while the dynamics are undefined somewhere in them
_TRIAL_WIDTHS = (1.0, 1e3, 1e6, 1e9)  # within which the trim of an unlimited input is sought
_TRIAL_SIZES = (1.0, 1e3, 1e6)  # times its first guess, for a state that has no limit


@dataclass(frozen=True)
class Completed:
    """A description with every value filled in, and the bounded set that it describes."""

    table: Table
    assumed: dict[str, str]
    domain: Region
    box: Box


def complete(draft: Draft, equations: Equations) -> Completed:
    """Solve for the operating point, choose the missing ranges, and check the dynamics on the resulting domain."""
    with np.errstate(all="ignore"):  # the searches sample far out, where values overflow
        return _Completion(_with_working_ranges(draft, equations), equations).run()


def _with_limits(draft: Draft, low: Array, high: Array) -> Draft:
    entries = zip(draft.table["inputs"].items(), low.tolist(), high.tolist())
    inputs = {name: entry | {"low": least, "high": most} for (name, entry), least, most in entries}
    return replace(draft, table=draft.table | {"inputs": inputs})


def _with_working_ranges(draft: Draft, equations: Equations) -> Draft:
    """Actions, gains and proofs need a finite range for each input, so one is chosen where there is no limit."""
    given = _Completion(draft, equations)
    has_low, has_high = np.isfinite(given.low), np.isfinite(given.high)
    if has_low.all() and has_high.all():
        return draft
    n = given.n
    start = np.clip(given.written[n:], given.low, given.high)
    trials = []
    for width in _TRIAL_WIDTHS:
        reach = width * np.maximum(np.abs(start), 1)
        ends = np.where(has_low, given.low, start - reach), np.where(has_high, given.high, start + reach)
        trial = _Completion(_with_limits(draft, *ends), equations)
        trial.needs_version_3 = True
        point = trial.operating_point()
        trials.append((trial, point))
        if draft.stored or is_near_rest(equations.field, point, np.maximum(np.abs(point), 1)):
            break
    else:
        trial, point = trials[0]

    box = trial.box(trial.ranges, point[:n])
    plant = trial.surroundings(Box(np.r_[box.low, given.low], np.r_[box.high, given.high]), point)
    low, high = given.low.copy(), given.high.copy()
    assumed = dict(draft.assumed)
    for j in np.flatnonzero(~(has_low & has_high)).tolist():
        least, most = working_range(plant, n + j)
        low[j], high[j] = low[j] if has_low[j] else least, high[j] if has_high[j] else most
        name = list(draft.table["inputs"])[j]
        sentence = f"working range of {name} = [{low[j]:g}, {high[j]:g}] (it has no limit; give one to use more of it)"
        assumed |= {f"{side}.{name}": sentence for side, has in (("low", has_low), ("high", has_high)) if not has[j]}
    return replace(_with_limits(draft, low, high), assumed=assumed)


class _Completion:
    """The work on one description. A point is the states followed by the inputs."""

    def __init__(self, draft: Draft, equations: Equations) -> None:
        self.draft = draft
        self.table = draft.table
        self.equations = equations
        self.states: list[str] = self.table["states"]
        self.n = len(self.states)
        self.needs_version_3 = bool(
            equations.not_affine
            or equations.assumed
            or spec.has_working_range(draft.assumed)
            or spec.has_spelling_of_version_3(self.table)
        )
        self.ranges: dict[str, list[float]] = self.table.get("range", {})
        self._boxes: dict[tuple[tuple[Expr, ...], bytes], Box] = {}  # by surfaces and centre; they are costly

        inputs = self.table["inputs"].values()
        self.low = np.array([entry["low"] for entry in inputs])
        self.high = np.array([entry["high"] for entry in inputs])
        self.attacked = np.array([entry["vulnerable"] for entry in inputs], dtype=bool)
        values = [*map(self.table["equilibrium"].get, self.states), *(entry["trim"] for entry in inputs)]
        self.given = np.array([value is not None for value in values])
        # As version 1 reads it, with zero for what is missing.
        self.written = np.array([0.0 if value is None else value for value in values])

    def run(self) -> Completed:
        point = self.operating_point()
        centre = point[: self.n]
        chosen = self.choose_ranges(point)
        ranges = {state: span for state in self.states if (span := (self.ranges | chosen).get(state))}
        domain, box = self.domain(ranges, centre)
        self.check_defined(domain, box)

        trims = zip(self.table["inputs"].items(), point[self.n :].tolist())
        table = self.table | {
            "inputs": {name: entry | {"trim": trim} for (name, entry), trim in trims},
            "equilibrium": dict(zip(self.states, centre.tolist())),
        }
        if ranges:
            table["range"] = ranges
        assumed = self.draft.assumed | self.equations.assumed | self.report_point(point, box)
        table["version"] = spec.VERSION if self.needs_version_3 else spec.version(table)
        for state, (low, high) in chosen.items():
            assumed[f"range.{state}"] = f"range of {state} = [{low:g}, {high:g}] (not given; `safe` does not bound it)"
        return Completed({key: table[key] for key in spec.WRITTEN if key in table}, assumed, domain, box)

    def surfaces(self, ranges: dict[str, list[float]], *, angles: bool = True) -> tuple[Expr, ...]:
        """The limits, with the sides of these ranges and of the angles."""
        surfaces = list(self.equations.limits)
        for state, (low, high) in ranges.items():
            surfaces += sides(self.states.index(state), low, high)
        for index in self.equations.periodic if angles else ():
            surfaces += sides(index, -math.pi, math.pi)
        return tuple(dict.fromkeys(surfaces))

    def box(self, ranges: dict[str, list[float]], centre: Array) -> Box:
        key = self.surfaces(ranges), centre.tobytes()
        if key not in self._boxes:
            box = self._boxes[key] = bounding_box(key[0], centre)
            for index in np.flatnonzero(~(box.low < box.high)):
                raise PlantError(f"safe: found no room for {self.states[index]} to move from {centre[index]:g}")
        return self._boxes[key]

    def with_inputs(self, box: Box) -> Box:
        return Box(np.r_[box.low, self.low], np.r_[box.high, self.high])

    def domain(self, ranges: dict[str, list[float]], centre: Array) -> tuple[Region, Box]:
        box = self.box(ranges, centre)
        for index in np.flatnonzero(~box.bounded):
            raise PlantError(f"range.{self.states[index]}: missing, and no bound on this state was found")
        return Region(self.surfaces(ranges), centre, np.diag(box.reach(centre)), box), box

    def check_defined(self, domain: Region, box: Box) -> None:
        """For every state of the domain, and every value of the inputs and the unknown parameters."""
        for state, row in zip(self.states, self.equations.uncertain):
            if not any(node.uses >> self.n and (e.may_fail(node) or node.op == e.WHERE) for node in e.walk([row])):
                checks.check_defined(row, f"dynamics.{state}", domain, box, self.states)
                continue
            unknown = spec.unknown_parameters(self.table)
            ends = [[entry[side] for entry in unknown.values()] for side in ("low", "high")]
            whole = Box(*np.c_[self.with_inputs(box), ends])
            walls = [wall for i in range(self.n, len(whole.low)) for wall in sides(i, whole.low[i], whole.high[i])]
            centre = np.r_[domain.centre, np.mean(whole, axis=0)[self.n :]]
            # A range of one point has no inside, and the samples keep to it without walls.
            walls = [wall for wall, value in zip(walls, Tape(walls, len(centre))(centre)) if value < 0]
            region = Region((*domain.surfaces, *walls), centre, np.diag(whole.reach(centre)), whole)
            names = [*self.states, *self.table["inputs"], *unknown]
            advice = "narrow the range of an input or a parameter, or " + checks.TIGHTEN
            checks.check_defined(row, f"dynamics.{state}", region, whole, names, advice)

    def is_admissible(self, point: Array) -> bool:
        trims = point[self.n :]
        inside = (Tape(self.surfaces(self.ranges), self.n)(point[: self.n]) < 0).all()
        return bool(inside and (self.low <= trims).all() and (trims <= self.high).all())

    def is_near_rest(self, point: Array, box: Box) -> bool:
        return is_near_rest(self.equations.field, point, self.with_inputs(box).reach(point))

    def operating_point(self) -> Array:
        """An equilibrium if one is found, or else a point deep inside the limits."""
        fallback = None
        if self.is_admissible(self.written):
            if self.draft.stored:
                return self.written
            # A plant of version 1 keeps its fingerprint, unless its point is no equilibrium and another is.
            box = self.box(self.ranges, self.written[: self.n])
            if self.table["version"] == 1 and box.bounded.all():
                if self.is_near_rest(self.written, box):
                    return self.written
                fallback = self.written

        trims = np.where((self.low < 0) & (self.high > 0), 0.0, (self.low + self.high) / 2)
        start = np.where(self.given, self.written, np.r_[np.zeros(self.n), trims])
        start = within_a_turn(start, self.equations.periodic)
        anchor = interior_point(self.surfaces(self.ranges), start[: self.n])
        if anchor is None:
            where = " within [range]" if self.ranges else ""
            raise PlantError(
                f"safe: found no state{where} that is strictly inside all the limits; check that they do not "
                "contradict each other, or give such a state as [equilibrium]"
            )
        # Older versions try one size, and their plants keep the point that they had.
        is_open = self.needs_version_3 and not self.box(self.ranges, anchor).bounded.all()
        for factor in _TRIAL_SIZES if is_open else _TRIAL_SIZES[:1]:
            if (point := self.search(self.equations.field, start, anchor, factor)) is not None:
                break
        if point is None:
            point = self.search((), start, anchor) if fallback is None else fallback
        return np.r_[anchor, start[self.n :]] if point is None else point

    def search(self, field: Sequence[Expr], start: Array, anchor: Array, factor: float = 1.0) -> Array | None:
        box = self.box(self.ranges, anchor)
        limits = self.surfaces(self.ranges, angles=False)
        guess = Guess(start, self.given, np.r_[np.zeros(self.n, bool), self.attacked])
        point = None
        # An unbounded state has no scale but its own size, which is known better after a first solution.
        for _ in range(1 if (box.bounded | self.given[: self.n]).all() else 2):
            size = np.maximum(np.abs(anchor), 1) * (factor if point is None else 1.0)
            low = np.where(np.isfinite(box.low), box.low, anchor - size)
            high = np.where(np.isfinite(box.high), box.high, anchor + size)
            found = Search(
                field, limits, self.equations.periodic, self.with_inputs(Box(low, high)), guess, self.n
            ).run()
            if found is None:
                break
            point = found
            anchor = found[: self.n]
        return point

    def surroundings(self, box: Box, point: Array) -> Surroundings:
        dt = self.table["dt"]
        noise = np.abs(spec.disturbance_range(self.table)).max(axis=0) / (dt if self.table.get("discrete") else 1)
        return Surroundings(self.equations.field, self.surfaces(self.ranges), box, point, ~self.attacked, noise, dt)

    def choose_ranges(self, point: Array) -> dict[str, list[float]]:
        centre = point[: self.n]
        box = self.box(self.ranges, centre)
        if box.bounded.all():
            return {}
        proposed = proposed_box(self.surroundings(self.with_inputs(box), point))
        for _ in range(_HALVINGS):
            chosen = {
                self.states[i]: round_range(float(proposed.low[i]), float(centre[i]), float(proposed.high[i]))
                for i in np.flatnonzero(~box.bounded)
            }
            try:
                self.check_defined(*self.domain(self.ranges | chosen, centre))
                break
            except checks.UndefinedError as error:
                involved = [bool(error.uses >> i & 1) for i in range(self.n)]
                proposed = Box(*(np.where(involved, (side + centre) / 2, side) for side in proposed))
        return chosen

    def report_point(self, point: Array, box: Box) -> dict[str, str]:
        """Sentences on the values of the point that are not as the user gave them."""
        names = np.array([*self.states, *self.table["inputs"]])
        is_state = np.arange(len(point)) < self.n
        moved = self.given & (point != self.written)
        if self.given.all() and not moved.any():
            return {}
        rests = self.is_near_rest(point, box)
        assumed: dict[str, str] = {}
        for title, part, key in (("operating point", is_state, "equilibrium"), ("trim", ~is_state, "trim")):
            if (missing := part & ~self.given).any():
                values = checks.describe(names[missing].tolist(), point[missing])
                values = (
                    "the origin" if key == "equilibrium" and missing[part].all() and not point[part].any() else values
                )
                remark = "" if rests or key == "trim" else "; no equilibrium was found"
                assumed |= {f"{key}.{name}": f"{title}: {values} (not given{remark})" for name in names[missing]}
            if (corrected := part & moved).any():
                values = checks.describe(names[corrected].tolist(), point[corrected])
                before = checks.describe(names[corrected].tolist(), self.written[corrected])
                goal = "an equilibrium" if rests else "a point"
                assumed[key] = f"{title}: {values} (moved from {before} to {goal} strictly inside the domain)"
        return assumed
