"""Search for an ellipsoid and a linear law, for the matrix-inequality prover.

The inequalities are convex once the contraction rate is fixed, and the box over which the nonlinear part is bounded.
This module searches over those two.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...._support import Array
from ....algebra import expr as e
from ....algebra.expr import Expr
from ....algebra.tape import Tape
from ....checker import Verdict, check
from ....model.plant import Plant
from ....model.region import Region, directions, fit_ellipsoid, log_ball, triangular
from ....proofs.claim import Claim
from ....proofs.remainder import curved_variables
from ....proofs.sensor import reading_error
from ....solvers.regulator import regulator, scaled_model
from ...strategy import widest_half_ranges
from ..check import matrix
from ..check.ellipsoid import EllipsoidEvidence
from ..check.rates import scaled_box
from .inequalities import Limit, Outcome, Score, Stage, Task, solve
from .shapes import ellipsoid

_MAX_ORDER = 66  # beyond this many states and secure inputs, the gain is not optimised
_CONTINUOUS_STEP = 1e-3  # times 1/|A|: a hold this short costs no volume
_STATIC_STEP = 0.01  # times dt, if A is zero

# Rates are fractions of the set's level that one step takes away.
_LEAST_FIRST_RATE = 1e-5
_MOST_FIRST_RATE = 0.3
_SLOWEST_RATE = 2e-6  # slower ones are lost in the allowance for rounding
_SLOWEST_FRACTION = 1 / 500  # of the first guess
_FAST_RATE = 0.6  # no faster one is looked for above this
_FASTEST_RATE = 0.7
_RATE_STRIDE = 2.5  # the largest factor between neighbours while the peak is not bracketed
_UNSTABLE_STRIDE = 4
_SECTION = 0.45  # where a bracket's longer side is cut, on a log scale
_MAX_RATES = 30

# Limits are drawn in by these fractions, to leave the prover room for rounding.
_INSIDE = 1 - 1e-5
_INSIDE_BOX = 1 - 1e-4
_ABOVE_FLOOR = 1e-6
_AROUND_GIVEN_SET = 1.001
_TANGENT_PLANES = 120  # for a curved limit
_FAR_AWAY = 10  # scales per state: a limit beyond this gets no tangent plane
_HOPELESS_ERROR = 1e6  # scales per step: stands in for an unbounded nonlinear part

_MAX_NARROWINGS = 14
_BOX_SHRINK = 0.75
_AUTHORITY_SHRINK = 0.7
_BOUND_SHRINK = 0.25
_BOX_SLACK = 1.02  # a box fitted to a solution leaves it this much room to grow
_BOUND_SLACK = 1.3
_MERIT_DIGITS = 2  # of a logarithm: a gain below 1% is noise

_SENSOR_SLACK = 1.2
_MAX_REPAIRS = 7
_FIRST_DEVIATION = 0.005  # times the rate
_DEVIATION_SLACK = 1.3
_DEVIATION_GROWTH = 1.5
_MAX_DEVIATION = 0.3
_LIMIT_SHRINK = 0.85
_TINY = 1e-300


class _Effort(NamedTuple):
    """How closely the best rate is found, as a factor, and the best set at each rate, in log det per state."""

    rate_ratio: float
    gap: float


_ROUGH = _Effort(1.6, 1e-2)
# By the most states, since a Newton step costs n⁶.
_EFFORTS = {12: _Effort(1.1, 1e-3), 30: _Effort(1.3, 3e-3), np.inf: _Effort(1.6, 3e-3)}


@dataclass(frozen=True)
class Proposal:
    """The set centre + frame @ ball, a law that keeps it, and the attack bound that it withstands."""

    frame: Array
    law: EllipsoidEvidence
    bound: Array


class _Domain(NamedTuple):
    """Where the nonlinear part is bounded. A smaller domain has a smaller one, and confines the set and the law."""

    bound: Array
    half_widths: Array  # of a box about the centre
    authority: float  # the fraction of the secure inputs' reach


class _Trial(NamedTuple):
    domain: _Domain
    outcome: Outcome


def step_length(plant: Plant, continuous: bool) -> float:
    """Safety under any hold implies the continuous condition, and with no secure input nothing is held."""
    if not continuous and len(plant.secure):
        return plant.dt
    speed = float(np.linalg.norm(scaled_model(plant)[0], 2))
    return min(plant.dt, _CONTINUOUS_STEP / speed) if speed else plant.dt * _STATIC_STEP


def best_rate(
    attempt: Callable[[float], Outcome], guess: float, ratio: float, first: bool = False, stride: float = _RATE_STRIDE
) -> Outcome:
    """Maximise a score with one peak over the rate, to within a factor of `ratio`.

    The first neighbours of a guess that is solved lie a factor `stride` away. With `first`, any solution will do.
    """
    rate = min(guess, _MOST_FIRST_RATE)
    slowest = max(rate * _SLOWEST_FRACTION, _SLOWEST_RATE)
    tried: dict[float, Outcome] = {}
    for _ in range(_MAX_RATES):
        tried[rate] = attempt(rate)
        best = max(tried.values(), key=lambda outcome: outcome.score)
        below = max((other for other in tried if other < best.rate), default=None)
        above = min((other for other in tried if other > best.rate), default=None)
        if first and best.solved:
            break
        if not best.solved:
            stride = _RATE_STRIDE
        elif len(tried) > 1 and best.rate == rate:  # the peak has moved, perhaps far
            stride = min(stride**2, _RATE_STRIDE)
        if best.score.stage == Stage.UNSTABLE:  # only a slower rate can help, so see if the slowest does
            if best.rate <= slowest:
                break
            rate = slowest if len(tried) > 1 else max(best.rate / _UNSTABLE_STRIDE, slowest)
        elif below is None and best.rate > slowest:
            rate = best.rate / stride
        elif above is None and best.rate < _FAST_RATE:
            rate = min(best.rate * stride, _FASTEST_RATE)
        else:
            far = max(below or best.rate, above or best.rate, key=lambda other: abs(np.log(other / best.rate)))
            if max(far / best.rate, best.rate / far) < ratio:
                break
            rate = best.rate * (far / best.rate) ** _SECTION
    return best


def _tangent_points(plant: Plant, surface: Expr) -> Array:
    """States on a curved limit, spread over the states that it reads."""
    used = [i for i in range(plant.n) if surface.uses >> i & 1]
    rays = np.zeros((2 if len(used) == 1 else _TANGENT_PLANES, plant.n))
    rays[:, used] = directions(len(used), len(rays))
    radii = Region((surface,), plant.equilibrium, np.diag(plant.scale)).radii(rays)
    near = radii < _FAR_AWAY * plant.n
    return plant.equilibrium + rays[near] * radii[near, None] * plant.scale


def _as_limits(plant: Plant, surface: Expr, frame: Array) -> list[Limit]:
    """One limit of the plant: exact for a plane or a centred ellipsoid, and by tangent planes otherwise."""
    n = plant.n
    centre = plant.equilibrium
    fit = fit_ellipsoid(surface, centre, np.diag(plant.scale)) if surface.uses.bit_count() == n else None
    if fit is not None:
        own_centre, own_frame = fit
        offset = np.linalg.solve(own_frame, centre - own_centre)
        distance = float(np.linalg.norm(offset))
        room = (1 - distance) * (np.eye(n) - np.outer(offset, offset) / max(distance, _TINY))
        return [Limit(np.linalg.solve(own_frame, frame), room * _INSIDE)]
    points = _tangent_points(plant, surface) if surface.degree > 1 else centre[None]
    limits = []
    for point, (value, *slope) in zip(points, Tape([surface, *e.gradient(surface, e.variables(n))], n)(points)):
        depth = np.dot(slope, point - centre) - value
        if depth > 0:
            limits.append(Limit(np.array([slope]) @ frame / depth, np.array([[_INSIDE]])))
    return limits


class EllipsoidSearch:
    """For one plant. A `given` claim fixes the ellipsoid, and `linear` ignores the nonlinear part.

    With a `floor` on the log volume, the attack bound is maximised in place of the volume.
    """

    def __init__(
        self,
        plant: Plant,
        continuous: bool,
        floor: float | None = None,
        given: Claim | None = None,
        linear: bool = False,
    ) -> None:
        self.plant = plant
        self.continuous = continuous
        self.given = given
        self.linear = linear
        self.h = step_length(plant, continuous)
        lqr = regulator(plant, plant.secure)
        self.limits: list[Limit] = []
        if given:
            self.centre = given.region.centre
            self.frame = given.region.frame
        else:  # the regulator's level set, scaled to fit the domain's box
            self.centre = plant.equilibrium
            frame = triangular(np.linalg.inv(np.linalg.cholesky(lqr.value)).T)
            self.frame = frame / (np.linalg.norm(frame, axis=1) / plant.scale).max()
            for surface in plant.domain.surfaces:
                self.limits += _as_limits(plant, surface, self.frame)
        unit_ball = log_ball(plant.n) + np.log(np.diag(self.frame)).sum()
        self.floor = None if floor is None else 2 * (floor - unit_ball) + _ABOVE_FLOOR  # as log det Q
        self.rate = max(self.h * lqr.decay, _LEAST_FIRST_RATE)
        self._stride = _RATE_STRIDE
        self._misled = np.zeros(len(plant.secure))  # how far a wrong reading may move each input of the law
        self.gain = lqr.gain @ self.frame if plant.n + len(plant.secure) > _MAX_ORDER else None
        self.curved = [] if linear else curved_variables(plant.field, plant.n + plant.m)
        self.effort = _ROUGH if linear else next(effort for most, effort in _EFFORTS.items() if plant.n <= most)

    def _task(self, domain: _Domain, limit_factor: float = 1.0) -> Task:
        plant = self.plant
        low, high = matrix.input_box(plant, domain.bound, domain.authority)
        error = np.zeros(plant.n)
        if not self.linear:
            corners = np.r_[self.centre - domain.half_widths, low], np.r_[self.centre + domain.half_widths, high]
            error = matrix.linearisation_error(plant, self.centre, *corners)
            error = np.minimum(error, _HOPELESS_ERROR * plant.scale / self.h)
        if self._misled.any():
            error = error + np.abs(plant.jacobians(self.centre)[1] * plant.reach)[:, plant.secure] @ self._misled
        limits = [Limit(R, S * limit_factor) for R, S in self.limits]
        for i in self.curved:
            if i < plant.n and not self.given:
                limits.append(Limit(self.frame[[i]] / domain.half_widths[i], np.array([[_INSIDE_BOX]])))
        widest = widest_half_ranges(plant, domain.bound, plant.box)
        for i in () if self.given else np.flatnonzero(widest < np.pi).tolist():
            limits.append(Limit(self.frame[[i]] / widest[i], np.ones((1, 1))))
        least, most = scaled_box(plant, low, high)
        return Task(
            step=matrix.EnclosedStep(plant, self.centre, self.frame, domain.bound, error, self.h),
            attacked=len(plant.vulnerable),
            authority=np.maximum(np.minimum(-least, most) - self._misled, 0) * _INSIDE,
            limits=limits,
            gain=self.gain,
            fixed=self.given is not None,
            floor=self.floor,
            gap=self.effort.gap,
        )

    def _optimise(self, task: Task) -> Outcome:
        """The best outcome over the rate. The next task is much like this one, so it starts close to that rate."""

        def attempt(rate: float) -> Outcome:
            deviation = task.deviation or (0.0 if self.linear else _FIRST_DEVIATION * rate)
            return solve(replace(task, deviation=deviation), rate)

        best = best_rate(attempt, self.rate, self.effort.rate_ratio, task.fixed, self._stride)
        if best.solved:
            self.rate = best.rate
            self._stride = self.effort.rate_ratio * _INSIDE
        return best

    def _try(self, domain: _Domain) -> _Trial:
        return _Trial(domain, self._optimise(self._task(domain)))

    def _merit(self, trial: _Trial) -> Score:
        """The score, comparable between domains with different bounds."""
        stage, value = trial.outcome.score
        if stage != Stage.SOLVED:
            return trial.outcome.score
        if self.floor is not None:
            value = float(np.log(max(min(value, 1.0) * trial.domain.bound.max(initial=0), _TINY)))
        return Score(stage, round(value, _MERIT_DIGITS))

    def _proposal(self, trial: _Trial) -> Proposal:
        domain, outcome = trial
        root = np.linalg.cholesky(outcome.shape)
        return Proposal(
            frame=self.frame if self.given else np.tril(self.frame @ root),
            law=EllipsoidEvidence(outcome.gain @ root, domain.authority, outcome.weights, self.h),
            bound=domain.bound if self.floor is None else domain.bound * min(outcome.strength, 1.0),
        )

    def _narrower(self, trial: _Trial) -> list[_Domain]:
        domain = trial.domain
        options = []
        if not self.given:
            options.append(domain._replace(half_widths=domain.half_widths * _BOX_SHRINK))
        if any(i - self.plant.n in self.plant.secure for i in self.curved):
            options.append(domain._replace(authority=domain.authority * _AUTHORITY_SHRINK))
        if trial.outcome.solved:
            found = self._proposal(trial)
            bound = np.minimum(domain.bound, _BOUND_SLACK * found.bound)
            half_widths = np.minimum(domain.half_widths, _BOX_SLACK * np.linalg.norm(found.frame, axis=1))
            options.append(_Domain(bound, half_widths, domain.authority))
        elif self.floor is not None:  # the nonlinear part allows for the whole bound
            options.append(domain._replace(bound=domain.bound * _BOUND_SHRINK))
        return options

    def _narrow(self, bound: Array) -> _Trial:
        """Start from the widest domain, and narrow it while that pays."""
        if self.given:
            half_widths = np.linalg.norm(self.frame, axis=1) * _AROUND_GIVEN_SET
        else:
            low, high = self.plant.box
            half_widths = np.minimum(high - self.centre, self.centre - low)
        best = self._try(_Domain(bound, half_widths, 1.0))
        for _ in range(_MAX_NARROWINGS if self.curved else 0):
            if self.given and best.outcome.solved:
                break
            leader = max([best, *map(self._try, self._narrower(best))], key=self._merit)
            if leader is best:
                break
            best = leader
        return best

    def _allow_for_the_sensor(self, proposal: Proposal) -> None:
        """What a sensor's error costs depends on the law, so it is known only once there is one."""
        widths = np.linalg.norm(proposal.frame, axis=1)
        error = reading_error(self.plant, proposal.bound, (self.centre - widths, self.centre + widths))
        misled = np.abs(proposal.law.gain @ np.linalg.inv(proposal.frame)) @ error
        self._misled = np.maximum(self._misled, _SENSOR_SLACK * misled)

    def proposals(self, bound: Array) -> Iterator[Proposal]:
        """For the largest set under this bound, or with a floor the largest fraction of the bound.

        Each further one is for a tighter task: the true deviation depends on the ellipsoid, and tangent planes only
        approximate a curved limit.
        """
        domain, outcome = self._narrow(bound)
        deviation = _FIRST_DEVIATION * outcome.rate
        limit_factor = 1.0
        no_error = np.zeros(self.plant.n)
        for repairs in range(_MAX_REPAIRS):
            if not outcome.solved:
                return
            proposal = self._proposal(_Trial(domain, outcome))
            yield proposal
            self._allow_for_the_sensor(proposal)
            step = matrix.EnclosedStep(self.plant, self.centre, proposal.frame, proposal.bound, no_error, self.h)
            if step.deviation <= deviation and repairs:
                limit_factor *= _LIMIT_SHRINK
            deviation = min(max(_DEVIATION_SLACK * step.deviation, _DEVIATION_GROWTH * deviation), _MAX_DEVIATION)
            task = replace(self._task(domain, limit_factor), deviation=deviation)
            outcome = solve(task, outcome.rate)
            outcome = outcome if outcome.solved else self._optimise(task)

    def prove(self, bound: Array) -> Verdict:
        """Put proposals to the checker until it accepts one."""
        verdict = Verdict(
            "undecided", "no linear feedback satisfies the matrix inequalities, which are only sufficient"
        )
        for proposal in self.proposals(bound):
            shape = self.given.shape if self.given else ellipsoid(self.plant, self.centre, proposal.frame)
            if verdict := check(Claim(self.plant, shape, proposal.bound, self.continuous), proposal.law):
                break
        return verdict
