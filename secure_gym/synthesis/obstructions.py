"""Reasons why no shield can keep a linear plant safe. Each is a necessary condition that fails by a clear margin.

No verdict depends on units. A sum counts as zero only against the size of its own terms, never against a norm of the
plant, and whatever a computed mode misses of being exact is credited to the secure inputs.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy

from .._support import Array
from ..algebra.tape import Tape
from ..model.plant import Plant
from ..solvers.regulator import regulator, scaled_model

_ROUNDING = 1e-11  # of a sum, against the sum of its terms' sizes
_BLUR = 1e-6  # the same for a repeated eigenvalue, and for the solver of linear programs
_CLEAR = 1.001  # the factor by which a condition must fail
_BOX_ERROR = 1.05  # the safe set's box is found numerically
_NOTABLE = 0.3  # of a mode's largest entry, above which a state is named
_LARGEST_EXPONENT = 500.0


class Mode(NamedTuple):
    """z = weights·x, in scaled units, with z' = rate·z + inputs·v + weights·d + a rest of at most `error`."""

    rate: complex
    growth: float  # per second, and exactly 0 for an integrator or an undamped oscillation
    weights: Array
    inputs: Array
    error: float
    is_unreached: bool  # by the secure inputs and by other modes, but for rounding


class _Linear:
    def __init__(self, plant: Plant, bound: Array | None) -> None:
        self.plant = plant
        self.A, self.B = scaled_model(plant)
        self.is_attacked = plant.bound(bound) > 0
        self.range = (np.array(plant.input_box(0 if bound is None else bound)) - plant.trim) / plant.reach
        per_second = 1 / plant.scale / (plant.dt if plant.discrete else 1.0)
        self.drift = Tape(plant.drift, plant.n)(plant.equilibrium) / plant.scale + plant.uncertain.middle * per_second
        self.box = (np.array(plant.box) - plant.equilibrium) / plant.scale * _BOX_ERROR
        self.disturbance = plant.uncertain.radius * per_second

    def names(self, weights: Array) -> str:
        sizes = np.abs(weights)
        return ", ".join(name for name, size in zip(self.plant.states, sizes) if size > _NOTABLE * sizes.max())

    def growth(self, rate: complex) -> float:
        """Per second. A discrete plant's `rate` is its mean over a step."""
        if self.plant.discrete:
            return float(np.log(max(abs(1 + self.plant.dt * rate), np.finfo(float).tiny)) / self.plant.dt)
        return rate.real

    def modes(self) -> Iterator[Mode]:
        """Those that do not decay. Of a repeated one, first the blend that the secure inputs reach least."""
        plant = self.plant
        balanced, (units, _) = scipy.linalg.matrix_balance(self.A, permute=False, separate=True)
        secure = self.B[:, plant.secure] / units[:, None]
        secure = secure / (np.abs(secure).max(axis=0) + np.finfo(float).tiny)
        for rate, growth in self._rates(np.linalg.eigvals(balanced)):
            left, sizes, _ = np.linalg.svd(balanced - rate * np.eye(plant.n))
            basis = left[:, sizes <= _ROUNDING * np.abs(balanced).max()].conj().T
            for weights in np.linalg.svd(np.c_[basis @ secure, np.zeros(len(basis))])[0].conj().T[::-1] @ basis:
                weights = weights * (np.abs(weights) > _ROUNDING)
                if not growth or growth > _BLUR * (np.abs(weights) @ np.abs(balanced)).max():
                    yield self._mode(rate, growth, weights / units)

    def _rates(self, poles: Array) -> Iterator[tuple[complex, float]]:
        """Where to look for modes, with the growth: at unstable poles, at zero, and at nearly undamped poles."""
        poles = np.unique(poles[poles.imag >= 0])
        for pole in sorted(poles, key=self.growth, reverse=True):
            if self.growth(pole) > 0:
                yield pole if pole.imag else pole.real, self.growth(pole)
        yield 0.0, 0.0
        for pole in poles:
            factor = 1 + self.plant.dt * pole
            if pole and abs(self.growth(pole)) < _BLUR * abs(pole):
                yield (factor / abs(factor) - 1) / self.plant.dt if self.plant.discrete else 1j * pole.imag, 0.0

    def _mode(self, rate: complex, growth: float, weights: Array) -> Mode:
        matrix = np.c_[self.A, self.B]
        sums = weights @ matrix - rate * np.r_[weights, np.zeros(self.plant.m)]
        is_zero = np.abs(sums) <= _ROUNDING * np.abs(weights) @ np.abs(matrix)
        n = self.plant.n
        is_unreached = is_zero[:n].all() and is_zero[n + self.plant.secure].all()
        error = np.abs(sums[:n]) @ np.abs(self.box).max(axis=0)
        return Mode(rate, growth, weights, (sums * ~is_zero)[n:], error, is_unreached)

    def is_stabilised(self) -> bool:
        """Whether a regulator makes every mode decay, clear of rounding."""
        plant = self.plant
        closed = self.A + self.B[:, plant.secure] @ (regulator(plant, plant.secure).gain * plant.scale)
        poles = np.linalg.eigvals(closed)
        return bool(max(map(self.growth, poles)) < -_BLUR * np.abs(poles).max())

    def disturbance_on(self, weights: Array) -> float:
        sizes = np.abs(weights) * self.disturbance
        return float(np.linalg.norm(sizes) if isinstance(self.plant.disturbance, float) else sizes.sum())

    def unreached(self, mode: Mode) -> str | None:
        """No secure input acts on the mode, and it grows or is driven."""
        if not mode.is_unreached or self.is_stabilised():
            return None
        advice = "Make an input that drives it secure, or leave those states out"
        where = f"no secure input reaches (mostly in {self.names(mode.weights)})"
        if mode.growth:
            return f"there is an unstable mode, with growth rate {mode.growth:.3g}/s, that {where}. {advice}"
        kind = "an undamped oscillation" if mode.rate else "an integrator"
        if np.abs(mode.inputs[self.plant.vulnerable]) @ self.is_attacked > mode.error:
            return f"however small its bound, the attack drives {kind} that {where}. {advice}"
        if self.disturbance_on(mode.weights) > mode.error:
            return f"the disturbance drives {kind} that {where}. {advice}, or declare no disturbance on them"
        return None

    def outweighed(self, mode: Mode) -> str | None:
        """A real mode that the adversary pushes harder than the secure inputs can, or further than they can recover."""
        plant = self.plant
        if np.iscomplexobj(mode.weights) or mode.rate.real < 0:
            return None
        rate = mode.rate.real
        swings = np.abs(mode.inputs) * (self.range[1] - self.range[0]) / 2
        defence = swings[plant.secure].sum() + mode.error
        attack = swings[plant.vulnerable].sum()
        noise = self.disturbance_on(mode.weights)
        where = f"{'an unstable mode' if rate else 'an integrator'} (mostly in {self.names(mode.weights)})"
        if noise > _CLEAR * defence:
            return (
                f"the disturbance is too large: on {where} it has {noise / defence:.3g} times the secure inputs' effect"
            )
        if noise + attack > _CLEAR * defence:
            offset = max(defence - noise, 0.0) / attack
            return f"the attack bound is too large: on {where}, the secure inputs can offset only {offset:.3g} of it"
        if not rate:
            return None
        # Until a reading shows what the adversary did, no input can answer it.
        factor = np.exp(min(mode.growth * plant.dt * (1 + plant.delay), _LARGEST_EXPONENT))
        misread = np.abs(mode.weights) @ (plant.measurement_error / plant.scale)
        unseen = (noise + attack - mode.error) * (factor - 1) / rate + factor * misread
        room = min((defence - noise - attack) / rate, np.abs(mode.weights) @ (self.box[1] - self.box[0]) / 2)
        if unseen > _CLEAR * room > 0:
            causes = [f"dt = {plant.dt:g} is too long"] + [f"the delay of {plant.delay} is"] * (plant.delay > 0)
            causes += ["the measurement error is too large"] * bool(plant.measurement_error.any())
            return (
                f"{', or '.join(causes)}: before a reading shows it, {where} can be moved {unseen / room:.3g} times "
                "as far as the secure inputs can bring it back from"
            )
        return None

    def restless(self) -> str | None:
        """A plant that stays in a box under a constant attack has, on average, an equilibrium there."""
        plant = self.plant
        columns = np.c_[self.A, self.B[:, plant.secure]]
        sizes = np.abs(columns).sum(axis=1) + np.abs(self.B).sum(axis=1) + np.abs(self.drift) + np.finfo(float).tiny
        rows = np.c_[columns / sizes[:, None], np.eye(plant.n)]  # with a slack for the solver's tolerance
        bounds = np.c_[self.box, self.range[:, plant.secure] * _CLEAR, np.outer([-_BLUR, _BLUR], np.ones(plant.n))].T
        for side, word in enumerate(("lowest", "highest")):
            push = self.drift + self.B[:, plant.vulnerable] @ self.range[side, plant.vulnerable]
            result = scipy.optimize.linprog(np.zeros(len(bounds)), A_eq=rows, b_eq=-push / sizes, bounds=bounds)
            if result.status == 2 and self.range[:, plant.vulnerable].any():
                return f"the attack bound is too large: with the attack held at its {word}, no equilibrium is safe"
            if result.status == 2:
                return "no safe state is an equilibrium, with any inputs within their limits"
        return None


def obstruction(plant: Plant, bound: Array | None) -> str | None:
    """Why no set of states can be kept safe under this bound, if that can be shown. None is any bound above zero."""
    if any(f.degree > 1 for f in plant.field) or plant.domain is not plant.safe_set:
        return None  # the conditions are for a linear plant with a bounded safe set
    linear = _Linear(plant, bound)
    modes = list(linear.modes())
    if plant.has_working_range:  # the other conditions rest on the inputs' limits
        return next(filter(None, map(linear.unreached, modes)), None)
    for test in (linear.unreached, linear.outweighed):
        if reason := next(filter(None, map(test, modes)), None):
            return reason
    return linear.restless()
