"""The ways to get a certificate. To add one, write a function under `@family`."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import secure_gym
from secure_gym import Certificate, Plant

from .dice import Dice
from .model import Model

_MOST_UNSEEN = 0.15  # how far an attack may move a normalised state before a reading shows it


@dataclass
class Request:
    """A plant to certify, and the seconds that each search may take."""

    model: Model
    plant: Plant
    dice: Dice
    time_limit: float

    def synthesize(self, **options: Any) -> Certificate:
        """At a bound that most plants can withstand."""
        draft = self.model.draft
        most = min(0.5, _MOST_UNSEEN / (draft.step * (1 + draft.delay)))
        bound = [
            control.scale * most * self.dice.between(0.2, 1) ** 2 for control in draft.inputs if control.vulnerable
        ]
        options.setdefault("attack_bound", bound)
        return secure_gym.synthesize(self.plant, time_limit=self.time_limit, progress=False, **options)


Certify = Callable[[Request], Certificate]


class Family(NamedTuple):
    """`weight` says how often it is drawn, and `sizes` how often with 1, 2 and 3 states. Both favour what is cheap.

    `probabilities` replace those of the features: higher for what the family needs, lower for what it seldom proves.
    """

    certify: Certify
    weight: float
    sizes: tuple[float, float, float]
    probabilities: Mapping[str, float]


FAMILIES: dict[str, Family] = {}

# Barrier functions take no discrete-time model, and need derivatives.
_SMOOTH = {"discrete": 0.0, "jump": 0.03, "kink": 0.1, "obstacle": 0.05, "constant_state": 0.05, "fast_state": 0.03}
_SMOOTH |= {
    "switch": 0.03,
    "either_limit": 0.03,
    "bent_input": 0.02,
    "unknown_parameter": 0.02,
}  # the last two are refused


def family(weight: float, sizes: tuple[float, float, float], **probabilities: float) -> Callable[[Certify], Certify]:
    def register(function: Certify) -> Certify:
        FAMILIES[function.__name__] = Family(function, weight, sizes, probabilities)
        return function

    return register


@family(28, (7, 3, 0.5), constant_state=0.3)
def polytope(request: Request) -> Certificate:
    return request.synthesize(family="polytope")


@family(16, (12, 2, 0.2), constant_state=0.1, free_angle=0.7, zero_constant=0.5, fast_state=0.05)
def cells(request: Request) -> Certificate:
    return request.synthesize(family="cells")


@family(14, (4, 4, 1))
def tubes(request: Request) -> Certificate:
    return request.synthesize(family="tubes")


@family(18, (15, 1, 0), obstacle=1.0, input_gain=0.7, discrete=0.6, constant_state=0.05)
def union(request: Request) -> Certificate:
    return request.synthesize(family="union")


@family(8, (8, 1, 0))
def joined(request: Request) -> Certificate:
    """`secure_gym.union` of certificates of any families, each with its own bound."""
    model = request.model
    kinds = [polytope, cells]
    if not (
        model.draft.discrete or request.plant.perfect_sensor is not request.plant or request.plant.beyond_control_affine
    ):
        kinds += [barrier, barrier, ellipsoid]
    members = [request.dice.pick(kinds)(request) for _ in range(request.dice.pick([1, 2, 2]))]
    return secure_gym.union(members)


@family(10, (5, 4, 0.5), **_SMOOTH)
def ellipsoid(request: Request) -> Certificate:
    return request.synthesize(family="ellipsoid", prover=request.dice.pick(["auto", "boxes", "matrix"]))


@family(12, (6, 3, 0.5), **_SMOOTH)
def barrier(request: Request) -> Certificate:
    """A set of the user's own: a ball, sheared so that a state slows down towards a limit of the one before it."""
    offsets = [state.offset for state in request.model.draft.states]
    sheared = [offsets[0], *(0.5 * before + offset for before, offset in pairwise(offsets))]
    radius = request.dice.between(0.3, 0.95 if len(offsets) == 1 else 0.7)
    return request.synthesize(barrier=str(sum(offset**2 for offset in sheared) - radius**2))


@family(3, (1, 2, 0), **_SMOOTH)
def cuts(request: Request) -> Certificate:
    return request.synthesize(family="cuts", degree=4)


@family(2, (1, 2, 0), **_SMOOTH)
def polynomial(request: Request) -> Certificate:
    return request.synthesize(family="polynomial", degree=4)


@family(4, (1, 4, 0), **_SMOOTH, round_limit=0.0)
def braking(request: Request) -> Certificate:
    return request.synthesize(family="braking")


@family(4, (6, 1, 0))
def default(request: Request) -> Certificate:
    """The product chooses the family, and at times the bound."""
    return request.synthesize(attack_bound=None) if request.dice.chance(0.3) else request.synthesize()
