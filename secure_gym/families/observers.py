"""The design of an observer: a Kalman gain, with its weights tuned for the least proved error. It is not trusted."""

import contextlib
import functools
import itertools
import math
from dataclasses import replace

import numpy as np
import scipy

from .. import clock
from .._support import Array
from ..algebra.angles import is_independent
from ..checker import Verdict, check
from ..errors import InputError
from ..model.plant import Plant
from ..proofs.claim import Claim, Unproved
from ..proofs.estimation import ErrorSums, check_observer, misreading, output_map
from ..proofs.observer import Observer
from ..proofs.prediction import Flow, Hull, Mismatch, free_angles
from ..proofs.remainder import curved_variables
from ..proofs.sensor import nominal_attack

_PAST_THE_LIMITS = 1e-6  # of the box's width, so that the plant's own limits imply its sides
_SHORT_OF_A_POLE = 0.01  # of the way to the operating point, where the model is undefined just past a limit
_WIDEST_ANGLE = 0.9 * np.pi  # an angle that may go further is left free
_LIKELY_ERROR = 0.01  # of each state's scale, at which the remainder is weighed before any gain is known
_LEAST_NOISE = 1e-5  # of each scale in a step, on states and outputs alike, which keeps the Riccati equation regular
_PLAIN_NOISE = 1e-3  # the same, for an observer that is not tuned
_SCANNED = (0.0, -1.5, 1.5, -3.0, 3.0, -6.0)  # logarithms of the factors on the sensors' weights, and on that noise
_MOVES = (1.6, 1.6, 0.8, 0.4)  # of the logarithm of one weight, in each round of tuning
_WORK = 4e5  # trials of a gain, times the cube of the number of states
_FEWEST_TRIALS, _MOST_TRIALS = 18, 250
_NARROWER = 0.6  # the factor on a range, about the operating point
_WORTH_NARROWING = 0.955  # which must bring the error below this share
_ROUNDS = 40  # of the iteration for the error, within which it must settle
_SETTLED = 1e-3
_WORTH_A_TERM = 0.9  # a second order, or a first gain, must bring the error below this share
_SPARE = 1 + 1e-6  # so that the checker agrees on another machine too


def design_observer(plant: Plant, bound: Array, box: Array | None = None) -> Observer:
    """An observer whose bounds the checker has proved under this attack, or `Unproved`.

    `box` has the lows and the highs of the states and then the secure inputs. The default is `widest_box`.
    """
    with np.errstate(all="ignore"):
        draft = _draft(plant, bound, widest_box(plant) if box is None else box)
        tuner = _Tuner(plant, bound, draft)
        if (refined := _with_second_order(plant, bound, draft)).second_order.any():
            other = _Tuner(plant, bound, refined)
            tuner = other if other.tuned(_FEWEST_TRIALS)[0] < _WORTH_A_TERM * tuner.tuned(_FEWEST_TRIALS)[0] else tuner
        found = tuner.tuned(int(np.clip(_WORK / plant.n**3, _FEWEST_TRIALS, _MOST_TRIALS)))[1]
        if found is None:
            raise Unproved("no gain was found under which the observer's error has a bound")
        found = _with_its_bounds(plant, bound, found)
    check_observer(plant, bound, found)
    return found


def with_observer(verdict: Verdict, plant: Plant, observer: Observer) -> Verdict:
    """The verdict for a plant with outputs, from that for the plant as this observer presents it."""
    if (found := verdict.certificate) is not None:
        return check(Claim(plant, found.candidate, found.attack_bound, found.continuous, observer), found.evidence)
    if verdict.status == "refuted" and (walls := observer.walls(plant)):
        return Verdict("undecided", f"the observer needs {', '.join(walls)}, and with that: {verdict.reason}")
    return verdict


def for_plant(claim: Claim, plant: Plant) -> Claim:
    """The claim about another plant, with a new observer if its own does not serve. It may raise `Unproved`."""
    if not plant.outputs or claim.observer is None:
        return replace(claim, plant=plant, observer=None)
    if plant.fingerprint == claim.plant.fingerprint:
        return replace(claim, plant=plant)
    with contextlib.suppress(InputError, Unproved):
        check_observer(plant, claim.bound, Observer.read(claim.observer.to_dict(), plant))
        return replace(claim, plant=plant)
    return replace(claim, plant=plant, observer=design_observer(plant, claim.bound))


@functools.lru_cache(maxsize=8)
def plain_observer(plant: Plant) -> Observer:
    """A Kalman filter for a plant that has no certificate. It claims nothing, and its alarm never fires."""
    with np.errstate(all="ignore"):
        draft = _draft(plant, np.zeros(len(plant.vulnerable)), widest_box(plant))
    flow = Flow(plant, draft.A)
    attack = np.nan_to_num(plant.jacobians()[1]) / (plant.dt if plant.discrete else 1.0) * plant.reach
    disturbance = plant.disturbance_box * (1.0 if plant.discrete else plant.dt)
    noise = np.c_[flow.integral.mid @ attack[:, plant.vulnerable], np.diag(disturbance + _PLAIN_NOISE * plant.scale)]
    transition = flow.transition.mid
    # A mode that the outputs do not show is left alone, which is what the gain for a damped copy does.
    for damping in (1.0, 1.01 * max(np.abs(np.linalg.eigvals(transition)).max(), 1.0)):
        with contextlib.suppress(np.linalg.LinAlgError, ValueError):
            return replace(draft, gain=_kalman_gain(plant, draft, transition / damping, noise, _sensor_noise(plant)))
    return draft


def widest_box(plant: Plant) -> Array:
    """The domain's box, along the states on which the rates depend; and the secure inputs' limits."""
    rates = plant.uncertain.field
    low, high = box = np.array(plant.box)
    box = box + _PAST_THE_LIMITS * (high - low) * np.array([[-1], [1]])
    for side in box:
        faces = np.where(np.eye(plant.n, dtype=bool), side, plant.equilibrium)
        undefined = ~np.isfinite(plant.dynamics(faces, plant.trim)).all(axis=1)
        side -= undefined * _SHORT_OF_A_POLE * (side - plant.equilibrium)
    for i in range(plant.n):
        is_unused = all(is_independent(f, i) if plant.discrete else not f.uses >> i & 1 for f in rates)
        if is_unused or (i in plant.periodic and np.abs(box[:, i]).max() > _WIDEST_ANGLE):
            box[:, i] = -np.inf, np.inf
    return np.c_[box, np.array([plant.low, plant.high])[:, plant.secure]]


def narrower_box(plant: Plant, bound: Array, box: Array, observer: Observer | None) -> Array | None:
    """With smaller ranges where that clearly lessens the error of this box's observer; None if it nowhere does."""
    n = plant.n
    centre = np.r_[plant.equilibrium, plant.trim[plant.secure]]
    smaller = centre + _NARROWER * (box - centre)
    room = np.abs(box - centre).min(axis=0)  # the longer side of an input's range is the first to go
    smaller[:, n:] = np.where(np.abs(box - centre) > room / _NARROWER, centre + [[-1], [1]] * room, smaller)[:, n:]
    smaller = np.where((room == 0) | (smaller[0] >= smaller[1]), centre + _NARROWER * (box - centre), smaller)
    curved = [i for i in curved_variables(plant.uncertain.field, n) if np.isfinite(box[:, i]).all()]
    groups = [[i] for i in curved] + [list(range(n, len(centre)))] * bool(curved and len(plant.secure))

    def with_groups(chosen: list[list[int]]) -> Array:
        return np.where(np.isin(np.arange(len(centre)), list(itertools.chain(*chosen))), smaller, box)

    def cost(own: Array) -> float:
        assert observer is not None
        clock.check()
        tried = replace(_draft(plant, bound, own), second_order=observer.second_order, gain=observer.gain)
        with contextlib.suppress(Unproved), np.errstate(all="ignore"):
            return float((_settled(ErrorSums(plant, Mismatch(plant, bound, tried), tried), n)[0] / plant.scale).sum())
        return math.inf

    if observer is not None:
        present = float((observer.error / plant.scale).sum())
        groups = [group for group in groups if cost(with_groups([group])) < _WORTH_NARROWING * present]
    return with_groups(groups) if groups else None


def _first_gain(plant: Plant) -> Array:
    """Kalman's update, for the states whose first estimates it improves."""
    C = output_map(plant).C
    start, noise = plant.start_error, _sensor_noise(plant)
    whitened = C * start / noise[:, None]
    gain = start[:, None] * whitened.T @ np.linalg.inv(whitened @ whitened.T + np.eye(len(C))) / noise
    after = np.abs(np.eye(plant.n) - gain @ C) @ start + np.abs(gain) @ plant.output_error
    return gain * (after < _WORTH_A_TERM * start)[:, None]


def _draft(plant: Plant, bound: Array, box: Array) -> Observer:
    """With no gain and no claims as yet. A is the middle of the slopes' range, which leaves the least remainder."""
    n, p = plant.n, len(plant.outputs)
    draft = Observer(
        attack=nominal_attack(plant, bound),
        within=box[:, :n],
        input_range=box[:, n:],
        A=np.zeros((n, n)),
        second_order=np.zeros(n, bool),
        gain=np.zeros((n, p)),
        first_gain=_first_gain(plant),
        error=np.full(n, np.inf),
        first_error=np.full(n, np.inf),
        threshold=np.full(p, np.inf),
    )
    middle = Hull(plant, bound, draft).slopes(draft.model(plant), range(n)).mean(axis=0)
    at_rest = np.nan_to_num(plant.jacobians()[0], nan=0.0, posinf=0.0, neginf=0.0)
    A = np.where(np.isfinite(middle), middle, (at_rest - np.eye(n)) / plant.dt if plant.discrete else at_rest)
    is_rounding = np.abs(A * plant.scale / plant.scale[:, None]) * plant.dt < 1e-14
    return replace(draft, A=np.where(is_rounding | free_angles(plant, draft.within), 0.0, A))


def _with_second_order(plant: Plant, bound: Array, draft: Observer) -> Observer:
    """In the rows where that misses less."""
    curved = np.array([rate.degree > 1 for rate in draft.model(plant)])
    if plant.discrete or not curved.any():
        return draft
    first, second = (
        Mismatch(plant, bound, replace(draft, second_order=rows)).travel() for rows in (0 * curved, curved)
    )
    return replace(draft, second_order=curved & (second < _WORTH_A_TERM * first))


def _sensor_noise(plant: Plant) -> Array:
    return misreading(plant) + _LEAST_NOISE * np.abs(output_map(plant).C) @ plant.scale


def _kalman_gain(plant: Plant, draft: Observer, transition: Array, noise: Array, sensor_noise: Array) -> Array:
    """For independent noises along the columns of `noise`. A constant state keeps its first estimate."""
    moving = ~draft.constants(plant)
    scale = plant.scale[moving]
    gain = np.zeros(draft.gain.shape)
    if moving.any():
        F = transition[np.ix_(moving, moving)] * scale / scale[:, None]
        C = output_map(plant).C[:, moving] * scale / sensor_noise[:, None]
        G = noise[moving] / scale[:, None]
        unit = np.abs(G).max()  # for the solver's sake
        P = scipy.linalg.solve_discrete_are(F.T, unit * C.T, G @ G.T / unit**2, np.eye(len(C))) * unit**2
        gain[moving] = scale[:, None] * np.linalg.solve(C @ P @ C.T + np.eye(len(C)), C @ P).T / sensor_noise
    return gain


def _settled(sums: ErrorSums, n: int) -> tuple[Array, bool]:
    """The least bound that sustains itself, and True; or how far the search for one got, and False."""
    error = np.zeros(n)
    for _ in range(_ROUNDS):
        later = sums.next_error(error)
        if (later * _SPARE <= error).all():
            return error, True
        error = np.maximum(error, later * (1 + _SETTLED))
    return error, False


def _with_its_bounds(plant: Plant, bound: Array, observer: Observer) -> Observer:
    sums = ErrorSums(plant, Mismatch(plant, bound, observer), observer)
    error, is_settled = _settled(sums, plant.n)
    if not is_settled:
        worst = plant.states[int(np.nan_to_num(error / plant.scale, nan=np.inf).argmax())]
        raise Unproved(f"through the nonlinear terms, the bound on the error of {worst} feeds on itself")
    bounds = sums.bounds(error)
    first_error = bounds.first_error * np.where(observer.first_gain.any(axis=1), _SPARE, 1.0)
    return replace(observer, error=error, first_error=first_error, threshold=bounds.threshold * _SPARE)


class _Tuner:
    """A pattern search over the logarithms of weights: on all sensors, on the least noise, and then on each source."""

    def __init__(self, plant: Plant, bound: Array, draft: Observer) -> None:
        self._plant = plant
        self._draft = draft
        self._mismatch = mismatch = Mismatch(plant, bound, draft)
        rates, jumps = mismatch.pushes(_LIKELY_ERROR * plant.scale)
        if not np.isfinite(np.r_[rates, jumps]).all():
            raise Unproved("the dynamics may be undefined in the box around the safe set, where the observer uses them")
        rates[: plant.n] += jumps / plant.dt + _LEAST_NOISE * plant.scale / plant.dt
        self._noise = mismatch.flow.integral.mid @ mismatch.columns * rates
        self._sensor_noise = _sensor_noise(plant)

    def _trial(self, logarithms: Array) -> tuple[float, Observer | None]:
        """The sum of the errors, in shares of the scales."""
        plant = self._plant
        sensors, states, *each = np.exp(logarithms)
        on_noise, on_sensors = np.split(each, [self._noise.shape[1]])
        on_noise[: plant.n] *= states
        transition = self._mismatch.flow.transition.mid
        with contextlib.suppress(np.linalg.LinAlgError, ValueError, Unproved):
            noises = self._noise * on_noise, self._sensor_noise * on_sensors * sensors
            observer = replace(self._draft, gain=_kalman_gain(plant, self._draft, transition, *noises))
            error, _ = _settled(ErrorSums(plant, self._mismatch, observer), plant.n)
            if math.isfinite(cost := float((error / plant.scale).sum())):
                return cost, observer
        return math.inf, None

    def tuned(self, trials: int) -> tuple[float, Observer | None]:
        count = 2 + self._noise.shape[1] + len(self._sensor_noise)
        moves = [(k, size) for k in (0, 1, 0) for size in _SCANNED]
        # The attack and the sensors come first, since a large plant may not get as far as its states.
        order = [0, 1, *range(count - 1, 1, -1)]
        moves += [(k, sign * size) for size in _MOVES for k in order for sign in (1, -1)]
        best = np.zeros(count)
        cost, found = self._trial(best)
        for k, size in moves[:trials]:
            if size and not (clock.should_finish() and found):
                tried = best + size * (np.arange(count) == k)
                own_cost, own = self._trial(tried)
                if own_cost < cost:
                    best, cost, found = tried, own_cost, own
        return cost, found
