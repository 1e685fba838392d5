"""Our own backup controller: a saturated linear feedback, tuned by gradient descent so that many starts stay safe."""

import contextlib

import numpy as np

from .... import clock
from ...._support import Array
from ....algebra import expr as e
from ....algebra.tape import Tape
from ....proofs.claim import Unproved
from ..check.backups import RISE, nominal_step
from ..check.coordinates import Role
from .equilibrium import Equilibrium
from .feedback import RestingLoop

_BATCH = 96
_MOST_STEPS = 160  # of a simulated path. A longer one takes several of the plant's steps at once
_LEARNING_RATE = 0.06
_SMALLEST_MOVE = 0.15  # of the largest gain of an input, for each of its others
_LEAD_MOVE = 0.3
_EFFORTS = (-4.0, -2.0, 0.0, 2.0, 4.0)  # log weights on the inputs
_PULLS = (
    (-2.0, 0.5),
    (-2.0, 1.0),
)  # the log weight on the states that may rest anywhere, and the share of them that is kept
_NO_PULL = -10.0
_MOMENTUM, _SMOOTHING = 0.9, 0.99  # Adam's
_SOFTNESS = 0.2, 0.03  # first and last: the excess over a limit at which a start counts as mostly lost
_FAR_OUT = 3.0  # scales from the domain, beyond which a path is cut off
_FAR_FROM_REST = 10.0  # radii of the resting set


class BackupTuner:
    """Simulates the tube's centre alone, and keeps `widths` from the limits of the states and the inputs.

    The loss is a smoothed share of the starts that are lost, plus `haste` times the share of the path that is not yet
    near rest, as measured by `nearness`.
    """

    def __init__(
        self, loop: RestingLoop, equilibrium: Equilibrium, steps: int, fastest: float, resting_set: Array, widths: Array
    ) -> None:
        own = self.coordinates = loop.coordinates
        plant = own.plant
        self.loop = loop
        self.stride = 1 if plant.discrete else int(np.clip(steps / _MOST_STEPS, 1, max(0.4 / fastest, 1)))
        self.steps = min(steps // self.stride, 2 * _MOST_STEPS)
        self.scale = (plant.box[1] - plant.box[0]) / 2
        self.point = equilibrium.point[: plant.n]
        self.held = own.order[: own.held]
        self.free = np.flatnonzero(own.roles[: own.held] == Role.ANYWHERE)
        self.widths = widths
        fixed = np.ix_(*[np.flatnonzero(own.roles[: own.held] != Role.ANYWHERE)] * 2)
        ratio = own.unit[: own.held] / loop.scale
        self.nearness = np.zeros((own.held, own.held))
        self.nearness[fixed] = np.linalg.pinv((resting_set[: own.held, : own.held] * np.outer(ratio, ratio))[fixed])
        n, m = plant.n, len(plant.secure)
        inputs = equilibrium.point[n + plant.secure]
        self.input_range = (np.array([plant.low, plant.high])[:, plant.secure] - inputs) / loop.reach

        z = e.variables(n + m)
        given = dict(
            zip(z, (c + s * own for c, s, own in zip(np.r_[self.point, inputs], np.r_[self.scale, loop.reach], z)))
        )
        after = e.substitute(nominal_step(plant, equilibrium.point[n:], self.stride), given)
        after = [(state - c) * (1 / s) for state, c, s in zip(after, self.point, self.scale)]
        self._step = Tape(after, n + m)
        self._back = Tape(e.gradient(e.dot(after, e.variables(n, n + m)), z), 2 * n + m)
        excess = _excess(e.substitute(plant.safe_set.surfaces, given), z[:n], e.variables(n, n))
        self._excess = Tape([excess, *e.gradient(excess, z[:n])], 2 * n)

    def first_guess(self, starts: Array, pulls: bool, haste: float) -> tuple[Array, Array]:
        """The best of some regulators, as a gain and a lead in the units of `RestingLoop`."""
        held, m = self.loop.B.shape
        free = np.isin(np.arange(held), self.free)
        guesses = []
        for pull, lead in _PULLS if pulls else [(_NO_PULL, 1.0)]:
            for effort in _EFFORTS:
                with contextlib.suppress(np.linalg.LinAlgError, ValueError):
                    gain = self.loop.regulator(np.r_[np.where(free, pull, 0.0), np.full(m, effort)])
                    guesses.append((gain * (pulls | ~free), lead * np.eye(held)[free]))
        if not guesses:
            raise Unproved("no regulator was found for a backup controller")
        return min(guesses, key=lambda guess: self.loss(guess[0], guess[1], starts[:_BATCH], haste, _SOFTNESS[0])[0])

    def tuned(self, first: tuple[Array, Array], starts: Array, haste: float, rounds: int) -> tuple[Array, Array]:
        """By Adam's method. The inputs are mixed by their effect, since some mixes act far more strongly."""
        random = np.random.default_rng(0)
        mixes = np.linalg.svd(self.loop.B)[2]
        values = [mixes @ first[0], first[1].copy()]
        used = first[0].any(axis=0)
        means = [np.zeros(part.shape) for part in first]
        squares = [np.zeros(part.shape) for part in first]
        for done in range(rounds):
            if clock.should_finish():
                break
            progress = done / rounds
            softness = _SOFTNESS[0] * (_SOFTNESS[1] / _SOFTNESS[0]) ** progress
            batch = starts[random.integers(len(starts), size=_BATCH)]
            _, by_gain, by_lead = self.loss(mixes.T @ values[0], values[1], batch, haste, softness)
            gains = np.abs(values[0])
            sizes = (gains + _SMALLEST_MOVE * gains.max(axis=1, keepdims=True)) * used, _LEAD_MOVE
            for value, slope, mean, square, size in zip(values, (mixes @ by_gain, by_lead), means, squares, sizes):
                mean += (1 - _MOMENTUM) * (slope - mean)
                square += (1 - _SMOOTHING) * (slope**2 - square)
                usual = np.sqrt(square / (1 - _SMOOTHING ** (done + 1)))
                value -= _LEARNING_RATE * (1.05 - progress) * size * mean / (usual + 1e-12)
        return mixes.T @ values[0], values[1]

    @np.errstate(all="ignore")
    def loss(
        self, gain: Array, lead: Array, starts: Array, haste: float, softness: float = _SOFTNESS[1]
    ) -> tuple[float, Array, Array]:
        """With its slopes by the gain and by the lead."""
        starts = (starts - self.point) / self.scale
        widths = self.widths
        n, held = len(self.point), self.held
        count = len(starts)
        rise = 1 - np.exp(-(np.arange(self.steps + 1) * self.stride + 1) / RISE)
        room = np.minimum(rise[:, None] * widths[n:], 0.45 * np.diff(self.input_range, axis=0))
        lows, highs = self.input_range[0] + room, self.input_range[1] - room
        targets = np.zeros((count, len(held)))
        targets[:, self.free] = starts[:, held] @ lead.T
        path = np.zeros((self.steps + 1, count, 2 * n + len(gain)))  # the states, the inputs, and the slope by the next
        path[0, :, :n] = starts
        wide = np.zeros((n, len(gain)))
        wide[held] = gain.T
        offsets = targets @ gain.T
        for k in range(self.steps):
            row = path[k, :, :-n]
            row[:, n:] = np.minimum(np.maximum(row[:, :n] @ wide - offsets, lows[k]), highs[k])
            path[k + 1, :, :n] = np.fmax(np.fmin(self._step(row), 2 + _FAR_OUT), -2 - _FAR_OUT)

        margins = np.broadcast_to(rise[1:, None, None] * widths[:n], (self.steps, count, n))
        limits = np.nan_to_num(self._excess(np.concatenate([path[1:, :, :n], margins], axis=2)))
        worst = limits[..., 0].max(axis=0)
        lost = 0.5 + 0.5 * np.tanh(worst / softness / 2)
        weights = np.exp((limits[..., 0] - worst) / (softness / 4))
        weights *= lost * (1 - lost) / softness / weights.sum(axis=0)
        pushes = weights[..., None] * limits[..., 1:]

        outward = path[1:][..., held] @ self.nearness
        distance = np.sqrt(np.abs((outward * path[1:][..., held]).sum(axis=2))) + 1e-9
        lateness = haste * np.log1p(distance).mean(axis=0) / np.log1p(_FAR_FROM_REST)
        by_distance = haste * (1 - lost) / self.steps / np.log1p(_FAR_FROM_REST) / (1 + distance)
        pushes[..., held] += outward * (by_distance / distance)[..., None]
        inputs = path[:-1, :, n:-n]
        unsaturated = (lows[:-1, None] < inputs) & (inputs < highs[:-1, None])
        by_input = np.zeros(inputs.shape)
        by_state = np.zeros((count, n))
        for k in reversed(range(self.steps)):
            path[k, :, -n:] = by_state + pushes[k]
            both = self._back(path[k])
            by_input[k] = both[:, n:] * unsaturated[k]
            by_state = both[:, :n] + by_input[k] @ wide.T

        by_gain = np.nan_to_num(by_input.transpose(1, 2, 0) @ (path[:-1][..., held] - targets).transpose(1, 0, 2))
        by_target = np.nan_to_num(-by_input.sum(axis=0) @ gain)[:, self.free]
        sizes = np.linalg.norm(by_gain, axis=(1, 2))
        trusted = np.nan_to_num(np.minimum(np.quantile(sizes, 0.9) / (sizes + 1e-300), 1))  # a path may be chaotic
        loss = float(np.mean(lost + np.where(lost < 0.5, np.minimum(lateness, 1), haste)))
        return (
            loss,
            np.nan_to_num(by_gain * trusted[:, None, None]).sum(axis=0),
            np.nan_to_num(by_target.T * trusted) @ starts[:, held],
        )

    def in_tube_units(self, gain: Array, lead: Array) -> tuple[Array, Array]:
        own = self.coordinates
        ratio = own.unit[: own.held] / self.loop.scale
        whole = np.zeros((own.tracked, own.tracked))
        whole[self.free, : own.held] = lead * ratio / ratio[self.free, None]
        return self.loop.in_tube_units(gain), whole


def _excess(limits: list[e.Expr], states: list[e.Expr], widths: list[e.Expr]) -> e.Expr:
    """About how far a box of these half-widths reaches past the nearest limit."""
    distances: list[e.Term] = [-1.0]
    for limit in limits:
        slopes = e.gradient(limit, states)
        steepness = e.apply(e.SQRT, e.total(slope**2 for slope in slopes) + 1e-18)
        distances.append((limit + e.dot(map(abs, slopes), widths)) / steepness)
    return e.maximum(*distances)
