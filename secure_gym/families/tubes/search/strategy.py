"""Tubes as a family of synthesis: a feedback, resting sets and backup controllers for one bound after another."""

from __future__ import annotations

import contextlib
import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from typing import Any, ClassVar, NamedTuple

import numpy as np

from .... import clock
from ...._support import Array
from ....certificate import Certificate
from ....checker import check
from ....model.plant import Plant
from ....proofs.claim import Claim, Unproved
from ...strategy import Strategy
from ..check.backups import LinearBackup
from ..check.coordinates import Coordinates, Role, passive_states
from ..check.delay import direction_count, late_reading
from ..check.design import LONGEST_HORIZON, Design, block_width
from ..check.evidence import TubeEvidence
from ..check.linearisation import shared_terms
from ..check.model import hull_of
from ..check.region import spread_states
from ..check.sets import MOST_GENERATORS, MOST_TRACKED
from ..check.shape import TubeShape
from .backup import BackupTuner
from .equilibrium import Equilibrium, equilibria
from .feedback import RestingLoop
from .resting import with_resting_sets


@dataclass(frozen=True)
class Settings:
    """The tuning of the search."""

    ways_to_rest: int = 3
    feedbacks: tuple[tuple[float, float], ...] = ((3.0, 1.0), (8.0, 0.4))  # the tube's inflation, and the inputs' price
    recent_steps: tuple[int, ...] = (8, 20, 36)  # whose errors stay exact. More cost more, and are tried if fewer fail
    state_margin: float = 1.6  # times the linear tube at rest, which a backup keeps from the limits
    input_margin: float = 1.3
    least_margin: float = 0.005  # of a state's scale
    simulated: tuple[float, int] = (5.0, 120)  # time constants of the feedback that a backup is tuned over; least steps
    # The backups in the order of the shield: their haste, and whether they pull to the middle or just stop.
    backups: tuple[tuple[float, bool], ...] = ((2.0, False), (0.15, True))
    crossings: float = 2.5  # times the steps that a state takes to reach its set point, which a backup is tuned over
    rounds: tuple[int, int] = (90, 20)  # of tuning: from scratch, and from an earlier backup
    rounds_per_gain: int = 12  # a small plant needs fewer
    samples: int = 256
    training_starts: int = 4096
    longest_trial: int = 4  # times the steps that a backup is tuned over
    worth_a_backup: float = 0.02  # share of the set that a further one must add
    slowest_plans: float = 0.99  # the quantile of steps that sets a backup's horizon
    spare_steps: float = 1.2
    hopeful: float = 1.35  # what the last backup may add, as a factor
    hoped_share: float = 0.1  # and as a share of the domain


SETTINGS = Settings()


class _Rest(NamedTuple):
    """A way to rest, with its feedback and its resting sets. `widths` are the linear tube's, in the units of `loop`."""

    equilibrium: Equilibrium
    loop: RestingLoop
    gain: Array
    widths: Array
    time_constant: float
    design: Design


class Tubes(Strategy):
    """Its shield costs far more than the others', so it must keep clearly more. The search is its own estimate."""

    name = "tubes"
    takes: ClassVar = {"backup": None}
    required_ratio = 1.5
    underestimate = 0.08
    resolution = 0.08
    estimates_quickly = False

    def unsuited(self) -> str | None:
        tracked = np.count_nonzero(~passive_states(self.plant))
        if not 0 < tracked <= MOST_TRACKED:
            return f"tubes take 1 to {MOST_TRACKED} states that act on each other, and the plant has {tracked}"
        return super().unsuited()

    @cached_property
    def _shapes(self) -> dict[float, TubeShape]:
        return {}

    @cached_property
    def _earlier(self) -> dict[object, Any]:
        """What was tuned for the last bound, from which the next search starts."""
        return {}

    @cached_property
    def _starts(self) -> tuple[Array, Array]:
        return spread_states(self.plant, SETTINGS.samples + SETTINGS.training_starts)

    def _estimate(self, fraction: float, to_beat: float) -> float:
        whole = self.plant.domain.log_volume
        try:
            rest = self._rest(self.bound(fraction))
            shape, share = self._with_backups(rest, math.exp(min(to_beat - whole, 0.0)))
        except Unproved as failure:
            self.failure = str(failure)
            return -math.inf
        self._shapes[fraction] = shape
        if share:
            return whole + math.log(share)
        self.failure = "no plan was proved from a sampled start"
        return shape.region(self.plant).log_volume if to_beat < whole - math.log(SETTINGS.samples) else -math.inf

    def _prove(self, fraction: float) -> Certificate | None:
        if fraction not in self._shapes:
            self._estimate(fraction, -math.inf)
        if fraction not in self._shapes:
            return None
        return self._accepted(check(Claim(self.plant, self._shapes[fraction], self.bound(fraction)), TubeEvidence()))

    def _rest(self, bound: Array) -> _Rest:
        """The first way to rest that has resting sets, with the feedback whose smallest set is the least."""
        failure = "no way to rest was found: a mode that no secure input holds neither decays nor stops"
        for equilibrium in islice(equilibria(self.plant, bound), SETTINGS.ways_to_rest):
            drafts: list[_Rest] = []
            found: list[_Rest] = []
            for feedback in SETTINGS.feedbacks[: None if len(self.plant.secure) else 1]:
                with contextlib.suppress(np.linalg.LinAlgError, ValueError):  # SciPy's, at a jump or an overflow
                    drafts.append(self._draft(equilibrium, bound, *feedback))
                if drafts and clock.should_finish():
                    break
            failure = "no feedback was found that holds the plant at rest"
            for recent in SETTINGS.recent_steps:
                for draft in (draft for draft in drafts if draft.time_constant < LONGEST_HORIZON):
                    if recent * draft.design.generators.shape[3] > MOST_GENERATORS:
                        continue
                    arrivals = draft.loop.arrivals(draft.gain, draft.time_constant)
                    try:
                        design = with_resting_sets(self.plant, draft.design, recent, arrivals, draft.time_constant)
                        found.append(draft._replace(design=design))
                    except Unproved as reason:
                        failure = str(reason)
                if found:
                    return min(found, key=_crowding)
        raise Unproved(failure)

    def _draft(self, equilibrium: Equilibrium, bound: Array, inflation: float, input_price: float) -> _Rest:
        """With a feedback, and as yet no resting sets."""
        plant = self.plant
        unit = 2.0 ** np.round(np.log2((plant.box[1] - plant.box[0]) / 2))
        coordinates = Coordinates(plant, equilibrium.roles, unit)
        within = _box_to_keep(plant, equilibrium.roles)
        directions = direction_count(coordinates)
        loop = RestingLoop(coordinates, equilibrium, bound, _misreadings(coordinates, bound, within), inflation)
        key = equilibrium.roles.tobytes(), inflation, input_price
        weights = self._earlier[key] = loop.tuned(input_price, self._earlier.get(key))
        gain = loop.regulator(weights)
        widths, slowest = loop.widths(gain)
        tracked = coordinates.tracked
        shared = min(len(shared_terms(plant.uncertain.field)), tracked)
        draft = Design(
            bound=bound,
            within=within,
            roles=equilibrium.roles,
            unit=unit,
            point=equilibrium.point[: plant.n],
            inputs=equilibrium.point[plant.n + plant.secure],
            gain=loop.in_tube_units(gain),
            metric=loop.metric(gain) if slowest < 1 else np.eye(tracked),
            generators=np.zeros((1, tracked, 1, block_width(plant, tracked, shared + directions))),
            ellipsoids=np.eye(tracked)[None],
            reach=np.zeros((1, plant.n)),
            shared=shared,
            directions=directions,
            horizon=LONGEST_HORIZON,
        )
        return _Rest(equilibrium, loop, gain, widths, 1 / (1 - slowest) if slowest < 1 else math.inf, draft)

    def _with_backups(self, rest: _Rest, to_beat: float) -> tuple[TubeShape, float]:
        """The set, and the share of the sampled starts that it holds."""
        plant, held = self.plant, rest.loop.coordinates.held
        room = SETTINGS.input_margin * rest.widths[held:]
        steps = max(int(SETTINGS.simulated[0] * rest.time_constant), SETTINGS.simulated[1])
        steps = max(steps, int(SETTINGS.crossings * self._crossing(rest.design.roles)))
        design = replace(rest.design, horizon=min(SETTINGS.longest_trial * steps, LONGEST_HORIZON))
        shape = TubeShape(design, (), np.minimum(room, 1) * rest.loop.reach)
        if "backup" in self.options:
            return self._trimmed(shape.with_backup(self.options["backup"]))
        if not (len(plant.secure) and held):
            still = LinearBackup(0 * design.gain, 0 * design.metric, design.horizon)
            return self._trimmed(replace(shape, linear=(still,)))

        margins = np.r_[np.zeros(plant.n), room]
        margins[rest.loop.coordinates.order[:held]] = SETTINGS.state_margin * rest.widths[:held] + SETTINGS.least_margin
        fastest = 1 - np.abs(np.linalg.eigvals(rest.loop.F + rest.loop.B @ rest.gain)).min()
        tuner = BackupTuner(rest.loop, rest.equilibrium, steps, fastest, design.ellipsoids[0], margins)
        return self._tuned(tuner, shape, to_beat)

    def _crossing(self, roles: Array) -> float:
        """About the steps that the slowest state with a set point takes to get there from its limit."""
        plant = self.plant
        states = self._starts[0][: SETTINGS.samples, None]
        moved = plant.dynamics(states, np.array([plant.low, plant.high]))
        speed = np.abs(np.nan_to_num(moved - states if plant.discrete else plant.dt * moved)).max(axis=(0, 1))
        steps = plant.scale / np.maximum(speed, plant.scale / LONGEST_HORIZON)
        return float(steps[roles == Role.AT_SET_POINT].max(initial=0))

    def _tuned(self, tuner: BackupTuner, shape: TubeShape, to_beat: float) -> tuple[TubeShape, float]:
        """Add one backup after another, each if it holds enough further starts."""
        starts = self._starts[0][SETTINGS.samples :]
        best, share = shape, 0.0
        for haste, pulls in SETTINGS.backups:
            is_hopeless = pulls and share > 0 and share * SETTINGS.hopeful + SETTINGS.hoped_share < to_beat
            if is_hopeless or share > 1 - SETTINGS.worth_a_backup:
                break
            key = shape.design.roles.tobytes(), haste, pulls
            rounds = min(SETTINGS.rounds[key in self._earlier], SETTINGS.rounds_per_gain * shape.design.gain.size)
            first = self._earlier.get(key) or tuner.first_guess(starts, pulls, haste)
            tuned = self._earlier[key] = tuner.tuned(first, starts, haste, rounds)
            kept = best.linear if share else ()
            for own in (tuned, first):  # the tuner knows nothing of the remainder, and may have made it worse
                backup = LinearBackup(*tuner.in_tube_units(*own), shape.design.horizon)
                found, more = self._trimmed(replace(shape, linear=(*kept, backup)))
                if more > share * (1 + SETTINGS.worth_a_backup) or not best.linear:
                    best, share = found, more
        return best, share

    def _trimmed(self, shape: TubeShape) -> tuple[TubeShape, float]:
        """With horizons that nearly all sampled plans keep to, and the share of the starts that have one."""
        clock.check()
        states, weights = (part[: SETTINGS.samples] for part in self._starts)
        region = shape.region(self.plant)
        _, chosen, steps = region.prover.survey(np.r_[states, [region.centre]])
        if chosen[-1] < 0:
            raise Unproved("no plan is proved even from the resting point, which may be too near a limit")
        horizons = []
        for number, controller in enumerate(region.prover.controllers):
            taken = steps[:-1][chosen[:-1] == number]
            needed = (
                np.quantile(taken, SETTINGS.slowest_plans) * SETTINGS.spare_steps + steps[-1]
                if len(taken) > 3
                else math.inf
            )
            horizons.append(int(min(needed, controller.steps)))
        linear = tuple(backup._replace(steps=own) for backup, own in zip(shape.linear, horizons))
        trimmed = replace(shape, design=replace(shape.design, horizon=max(horizons)), linear=linear)
        return trimmed, float(np.average(chosen[:-1] >= 0, weights=weights))


def _crowding(rest: _Rest) -> float:
    """How much room the smallest resting set takes from the states and the inputs."""
    loop = rest.loop
    held = loop.coordinates.held
    states = rest.design.reach[-1, :held] * loop.coordinates.unit[:held] / loop.scale
    return float(states.sum() + (rest.widths[held:] ** 2).sum())


def _misreadings(coordinates: Coordinates, bound: Array, within: Array) -> Array:
    """Rows whose sums make up about the error of a reading along a plan, in the held states and the plant's units."""
    plant, held = coordinates.plant, coordinates.held
    hull = hull_of(plant, within)
    late = late_reading(coordinates, bound, hull, direction_count(coordinates))
    return np.r_[late.directions, np.diag(late.least)][:, :held] * coordinates.unit[:held]


def _box_to_keep(plant: Plant, roles: Array) -> Array:
    """The domain's box, along the states for which the proof needs one: all with a delay, and else those that coast."""
    is_used = np.array([any(rate.uses >> i & 1 for rate in plant.uncertain.field) for i in range(plant.n)])
    is_angle = np.isin(np.arange(plant.n), plant.periodic)
    needed = ((roles == Role.COASTS) & is_used & ~is_angle) | bool(plant.delay)
    needed &= ~(is_angle & (np.abs(plant.box) >= np.pi * (1 - 1e-6)).any(axis=0))
    return np.where(needed, plant.box, [[-np.inf], [np.inf]])
