"""Reasons why no shield can keep a linear plant safe. Each is a necessary condition that fails by a clear margin."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._support import Array
from ..algebra.tape import Tape
from ..model.plant import Plant
from ..solvers.regulator import scaled_model

_ROUNDING = 1e-9  # relative: what is smaller is taken for zero
_CLEAR = 1.001  # the factor by which a condition must fail
_BOX_ERROR = 1.05  # the safe set's box is found along rays
_NOTABLE = 0.3  # share of a mode's largest entry above which a state is named
_LARGEST_EXPONENT = 500.0


class Mode(NamedTuple):
    """z = weights·x, in scaled units, with z' = rate·z + inputs·v + weights·d."""

    rate: complex
    weights: Array
    inputs: Array


class _Linear:
    def __init__(self, plant: Plant, bound: Array) -> None:
        self.plant = plant
        self.A, self.B = scaled_model(plant)
        self.speed = float(np.linalg.norm(self.A, 2)) or 1 / plant.dt
        self.range = (np.array(plant.input_box(bound)) - plant.trim) / plant.reach
        self.drift = Tape(plant.drift, plant.n)(plant.equilibrium) / plant.scale
        self.box = (np.array(plant.box) - plant.equilibrium) / plant.scale * _BOX_ERROR
        self.disturbance = plant.disturbance_box / plant.scale / (plant.dt if plant.discrete else 1.0)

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
        secure = self.B[:, self.plant.secure]
        seen: list[complex] = []
        for rate in sorted(np.linalg.eigvals(self.A).astype(complex), key=lambda rate: -self.growth(rate)):
            if self.growth(rate) < -_ROUNDING * self.speed or rate.imag < 0 or np.isclose(seen, rate).any():
                continue
            seen.append(rate)
            rate = rate if rate.imag else rate.real
            left, sizes, _ = np.linalg.svd(self.A - rate * np.eye(self.plant.n))
            basis = left[:, sizes <= _ROUNDING * self.speed].conj().T
            for weights in np.linalg.svd(np.c_[basis @ secure, np.zeros(len(basis))])[0].conj().T[::-1] @ basis:
                inputs = weights @ self.B
                yield Mode(rate, weights, inputs * (np.abs(inputs) > _ROUNDING * np.linalg.norm(self.B, axis=0)))

    def disturbance_on(self, weights: Array) -> float:
        sizes = np.abs(weights) * self.disturbance
        return float(np.linalg.norm(sizes) if isinstance(self.plant.disturbance, float) else sizes.sum())

    def unreached(self, mode: Mode) -> str | None:
        """No secure input acts on the mode, and it grows or is driven."""
        plant = self.plant
        if mode.inputs[plant.secure].any():
            return None
        advice = "Make an input that drives it secure, or leave those states out"
        where = f"no secure input reaches (mostly in {self.names(mode.weights)})"
        if self.growth(mode.rate) > _ROUNDING * self.speed:
            return f"there is an unstable mode, with growth rate {self.growth(mode.rate):.3g}/s, that {where}. {advice}"
        kind = "an undamped oscillation" if np.imag(mode.rate) else "an integrator"
        if (mode.inputs * (self.range[1] - self.range[0]))[plant.vulnerable].any():
            return f"however small its bound, the attack drives {kind} that {where}. {advice}"
        if self.disturbance_on(mode.weights * (np.abs(mode.weights) > _ROUNDING)):
            return f"the disturbance drives {kind} that {where}. {advice}, or declare no disturbance on them"
        return None

    def outweighed(self, mode: Mode) -> str | None:
        """A real mode that the adversary pushes harder than the secure inputs can, or further than they can recover."""
        plant = self.plant
        if np.imag(mode.rate) or np.real(mode.rate) < -_ROUNDING * self.speed:
            return None
        rate = max(float(np.real(mode.rate)), 0.0)
        swings = np.abs(mode.inputs) * (self.range[1] - self.range[0]) / 2
        defence = swings[plant.secure].sum()
        attack = swings[plant.vulnerable].sum()
        noise = self.disturbance_on(mode.weights)
        kind = "an unstable mode" if rate > _ROUNDING * self.speed else "an integrator"
        where = f"{kind} (mostly in {self.names(mode.weights)})"
        if noise > _CLEAR * defence:
            return (
                f"the disturbance is too large: on {where} it has {noise / defence:.3g} times the secure inputs' effect"
            )
        if noise + attack > _CLEAR * defence:
            share = max(defence - noise, 0.0) / attack
            return f"the attack bound is too large: on {where}, {share:.3g} of it outweighs the secure inputs"
        if not rate > _ROUNDING * self.speed:
            return None
        # Until a reading shows what the adversary did, no input can answer it.
        steps = 1 + plant.delay
        factor = np.exp(min(self.growth(rate) * plant.dt * steps, _LARGEST_EXPONENT))
        unseen = (noise + attack) * (factor - 1) / rate + factor * np.abs(mode.weights) @ (
            plant.measurement_error / plant.scale
        )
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
        from scipy.optimize import linprog

        plant = self.plant
        columns = np.c_[self.A, self.B[:, plant.secure]]
        sizes = np.abs(columns).sum(axis=1) + np.abs(self.B).sum(axis=1) + np.finfo(float).tiny
        bounds = np.c_[self.box, self.range[:, plant.secure] * _CLEAR].T
        for side, word in enumerate(("lowest", "highest")):
            push = self.drift + self.B[:, plant.vulnerable] @ self.range[side, plant.vulnerable]
            result = linprog(np.zeros(len(bounds)), A_eq=columns / sizes[:, None], b_eq=-push / sizes, bounds=bounds)
            if result.status == 2 and self.range[:, plant.vulnerable].any():
                return f"the attack bound is too large: with the attack held at its {word}, no equilibrium is safe"
            if result.status == 2:
                return "no safe state is an equilibrium, with any inputs within their limits"
        return None


def obstruction(plant: Plant, bound: Array) -> str | None:
    """Why no set of states can be kept safe under this bound, if that can be shown."""
    if any(f.degree > 1 for f in plant.field) or plant.domain is not plant.safe_set:
        return None  # the conditions are for a linear plant with a bounded safe set
    linear = _Linear(plant, bound)
    modes = list(linear.modes())
    for test in (linear.unreached, linear.outweighed):
        if reason := next(filter(None, map(test, modes)), None):
            return reason
    return linear.restless()
