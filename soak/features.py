"""What a plant may have. Each feature changes a draft in one way, and knows nothing of the others.

They are applied in the order in which they stand here. To add one, write a function under `@feature`.
"""

from collections.abc import Callable, Mapping
from contextlib import suppress
from math import inf, pi

import numpy as np

from .dice import Dice
from .draft import Draft, Output, Unsuited, backbone, those
from .expressions import Expr, Number, call

Feature = Callable[[Draft, Dice], None]
FEATURES: dict[str, tuple[Feature, float]] = {}


def feature(probability: float) -> Callable[[Feature], Feature]:
    def register(function: Feature) -> Feature:
        FEATURES[function.__name__] = function, probability
        return function

    return register


def draw(seed: int, n: int, probabilities: Mapping[str, float]) -> tuple[Draft, list[str]]:
    """A plant with n states, and the names of its features. `probabilities` replace the features' own."""
    draft = backbone(Dice(seed, "backbone"), n)
    names = []
    for name, (apply, probability) in FEATURES.items():
        dice = Dice(seed, name)
        if dice.chance(probabilities.get(name, probability)):
            with suppress(Unsuited):
                apply(draft, dice)
                names.append(name)
    return draft, names


# Units and coordinates


@feature(0.2)
def bad_scaling(draft: Draft, dice: Dice) -> None:
    for variable in [*draft.states, *draft.inputs]:
        variable.scale = 10.0 ** int(dice.integers(-4, 5))
    draft.time_unit = 10.0 ** int(dice.integers(-3, 3))


@feature(0.3)
def off_centre(draft: Draft, dice: Dice) -> None:
    for variable in [*draft.states, *draft.inputs]:
        variable.centre = variable.scale * dice.pick([0, dice.signed(0.2, 3), dice.signed(10, 100)], [2, 2, 1])
        variable.low = -dice.between(0.6, 1.4)
        variable.high = dice.between(0.6, 1.4)


@feature(0.3)
def angle(draft: Draft, dice: Dice) -> None:
    """Its limits are an arc that is far from ±π, ends at or near it, or crosses it."""
    state = dice.pick(draft.states)
    state.periodic = True
    state.scale = dice.between(0.4, 1.2)
    state.low, state.high = -1.0, 1.0
    clearance = dice.pick(
        [pi - state.scale, 0.0, dice.between(0, 0.05), -state.scale * dice.between(0.1, 1)], [1, 1, 1, 3]
    )
    state.centre = dice.pick([-1, 1]) * (pi - state.scale - clearance)
    state.arc = clearance < 0 or dice.chance(0.3)


@feature(0.3)
def free_angle(draft: Draft, dice: Dice) -> None:
    those(draft.states, lambda state: state.boxed)  # some limit must remain
    state = dice.pick(those(draft.states, lambda state: state.periodic))
    state.low, state.high, state.arc = -inf, inf, False


@feature(0.15)
def constant_state(draft: Draft, dice: Dice) -> None:
    state = dice.pick(draft.two_or_more_states()[:-1])
    state.constant = True
    state.rate = Number(0.0)
    draft.moving_state(dice).rate += dice.signed(0.1, 0.5) * state.z


# Dynamics


@np.errstate(divide="ignore", invalid="ignore")  # in a branch that is not taken
def _add_term(
    draft: Draft, dice: Dice, shape: Callable[[Expr], Expr], overwhelming: float = 0.2, alone: float = 0.0
) -> None:
    """Add a function of one state to some rate. It is zero at the centre.

    A false proof may show only where the plant cannot be held, so the term outweighs the actuators in part of the
    safe set with the probability `overwhelming`. With the probability `alone` it is the only way in which its state
    enters the dynamics, so that a term which is wrongly simplified takes the whole dependence with it.
    """
    source = dice.pick(draft.states).z
    term = shape(source - dice.pick([0.0, dice.signed(0.1, 0.8)], [1, 3]))
    at_centre = float(term({**draft.parameters, str(source): 0.0}))
    swing = np.abs(term({**draft.parameters, str(source): np.linspace(-1, 1, 20)}) - at_centre).max()
    size = dice.signed(0.1, 0.6)
    state = draft.moving_state(dice)
    size = dice.signed(1.5, 4) if dice.chance(overwhelming) else size
    if dice.chance(alone) and source == draft.states[0].z:
        for other in draft.states:
            other.rate = other.rate.substitute({str(source): Number(0.0)})
    state.rate += float(f"{size / (swing or 1):.3g}") * (term - at_centre)


@feature(0.3)
def coupling(draft: Draft, dice: Dice) -> None:
    first, second, *_ = dice.shuffled(draft.two_or_more_states())
    draft.moving_state(dice).rate += dice.signed(0.1, 0.4) * dice.pick([first.z, first.z * second.z])


@feature(0.3)
def smooth_term(draft: Draft, dice: Dice) -> None:
    shapes = [
        lambda z: z ** dice.pick([2, 3]),
        lambda z: call(dice.pick(["sin", "cos", "tanh", "atan"]), dice.between(1, 3) * z),
        lambda z: call(dice.pick(["exp", "sinh"]), z),
        lambda z: call("sqrt", z**2 + 0.5),
        lambda z: z / (z**2 + 1),
    ]
    _add_term(draft, dice, dice.pick(shapes))


@feature(0.2)
def kink(draft: Draft, dice: Dice) -> None:
    shapes = [
        lambda z: call("abs", z),
        lambda z: z * call("abs", z),
        lambda z: call(dice.pick(["min", "max"]), z, dice.signed(0.1, 0.5) * z),
        lambda z: call("clip", z, -dice.between(0.1, 0.5), dice.between(0.1, 0.5)),
        lambda z: call("hypot", z, 0.5 * z),
    ]
    _add_term(draft, dice, dice.pick(shapes))


@feature(0.15)
def jump(draft: Draft, dice: Dice) -> None:
    shapes = [lambda z: call("sign", z), lambda z: call("atan2", z, -dice.between(0.1, 1))]
    _add_term(draft, dice, dice.pick(shapes))


@feature(0.15)
def switch(draft: Draft, dice: Dice) -> None:
    """Some have a branch that is undefined where it is not taken."""
    edge = dice.between(0.1, 0.4)
    shapes = [
        lambda z: call("where", z <= 0, dice.signed(0.2, 1) * z, z + dice.signed(0, 1)),
        lambda z: call("where", call("abs", z) >= edge, call("/", edge, z), 0),
        lambda z: call("where", z >= edge, call("sqrt", z), z),
        lambda z: call("where", call("and", z >= -edge, z <= edge), 1, 0),
    ]
    _add_term(draft, dice, dice.pick(shapes))


@feature(0.25)
def zero_constant(draft: Draft, dice: Dice) -> None:
    """An operation with a zero on either side, which invites simplification."""
    zero = draft.parameter(0.0) if dice.chance(0.7) else Number(0.0)
    operation = dice.pick(["atan2", "hypot", "min", "max", "*", "-"], [3, 1, 1, 1, 1, 1])
    outer = dice.pick([None, "sign", "abs"], [6, 1, 1])

    def shape(z: Expr) -> Expr:
        term = call(operation, *dice.shuffled([z, zero]))
        return call(outer, term) if outer else term

    _add_term(draft, dice, shape, overwhelming=0.5, alone=0.6)


@feature(0.3)
def input_gain(draft: Draft, dice: Dice) -> None:
    """An input's effect depends on a state."""
    control = dice.pick(draft.inputs, [1 if control.vulnerable else 4 for control in draft.inputs])
    gain = dice.signed(0.2, 0.8) * dice.pick(draft.states).z + 1
    for state in draft.states:
        state.rate = state.rate.substitute({str(control.z): gain * control.z})


@feature(0.15)
def bent_input(draft: Draft, dice: Dice) -> None:
    """An input is not affine. It may be multiplied by another."""
    control, other, *_ = dice.shuffled(draft.inputs)
    z = control.z
    shapes = [
        z + dice.signed(0.1, 0.3) * z**2,
        call("tanh", z),
        call("clip", z, -0.5, 0.7),
        z * (dice.signed(0.2, 0.6) * other.z + 1),
        call("where", z >= 0, z, 0.5 * z),
    ]
    bent = dice.pick(shapes)
    for state in draft.states:
        state.rate = state.rate.substitute({str(z): bent})


@feature(0.2)
def unknown_parameter(draft: Draft, dice: Dice) -> None:
    """An input's gain, or a term that the nominal value hides altogether."""
    if dice.chance(0.5):
        z = dice.pick(draft.inputs).z
        gain = draft.unknown_parameter(dice.between(0.6, 0.95), 1.0, dice.between(1.0, 1.4))
        for state in draft.states:
            state.rate = state.rate.substitute({str(z): gain * z})
    else:
        size = draft.unknown_parameter(-dice.between(0, 0.3), 0.0, dice.between(0.05, 0.3))
        dice.pick(draft.states).rate += size * dice.pick([Number(1.0), dice.pick(draft.states).z])


@feature(0.06)
def unlimited_input(draft: Draft, dice: Dice) -> None:
    dice.pick(those(draft.inputs, lambda control: not control.vulnerable)).unlimited = True


@feature(0.2)
def drift(draft: Draft, dice: Dice) -> None:
    """The centre is no equilibrium, so the product must find the operating point and the trims."""
    draft.moving_state(dice).rate += dice.signed(0.05, 0.4)
    draft.gives_equilibrium = False


# Limits


@feature(0.15)
def one_sided(draft: Draft, dice: Dice) -> None:
    state = dice.pick(those(draft.states, lambda state: state.boxed))
    state.low, state.high = dice.pick([(state.low, inf), (-inf, state.high)])


@feature(0.1)
def unlimited_state(draft: Draft, dice: Dice) -> None:
    state = those(draft.states, lambda state: state.boxed, least=2)[-1]
    state.low, state.high = -inf, inf


@feature(0.6)
def given_range(draft: Draft, dice: Dice) -> None:
    for state in those(draft.states, lambda state: not (state.boxed or state.periodic)):
        state.range = max(state.low, -dice.between(1, 2)), min(state.high, dice.between(1, 2))


@feature(0.2)
def round_limit(draft: Draft, dice: Dice) -> None:
    states = those(draft.states, lambda state: state.boxed, least=2)
    if dice.chance(0.5):
        draft.limits.append(call("hypot", states[0].z, states[1].z) <= 1)
        states = states[:2]
    else:
        draft.limits.append(sum(state.z**2 for state in states) <= 1)
    for state in states:
        state.low, state.high = -inf, inf


@feature(0.15)
def slanted_limit(draft: Draft, dice: Dice) -> None:
    first, second, *_ = dice.shuffled(draft.two_or_more_states())
    side = first.z + dice.signed(0.3, 1) * second.z
    draft.limits.append(dice.pick([side, call("abs", side)]) <= dice.between(0.7, 1.3))


@feature(0.15)
def obstacle(draft: Draft, dice: Dice) -> None:
    """A hole in the safe set, beside the centre."""
    first, *others = dice.shuffled(draft.states)
    radius = dice.between(0.04, 0.15)
    along = first.z - dice.signed(0.2, 0.45)
    spellings = [call("abs", along) >= radius, (along - radius) * (along + radius) >= 0]
    if others:
        across = others[0].z - dice.signed(0, 0.4)
        spellings = [
            call("hypot", along, across) >= radius,
            along**2 + across**2 >= radius**2,
            call("max", call("abs", along), call("abs", across)) >= radius,
        ]
    draft.limits.append(dice.pick(spellings))


@feature(0.12)
def either_limit(draft: Draft, dice: Dice) -> None:
    """Beyond some value of one state, another, or the same, must keep to a band."""
    first, second = dice.pick(draft.states).z, dice.pick(draft.states).z
    band = call("and", second >= -dice.between(0.2, 0.6), second <= dice.between(0.2, 0.8))
    draft.limits.append(call("or", first <= dice.between(0.2, 0.6), band))


@feature(0.08)
def huge_limit(draft: Draft, dice: Dice) -> None:
    draft.limits.append(call("abs", dice.pick(draft.states).z) <= dice.pick([1e19, 1e20, 1e100]))


# Time, disturbance and sensor


@feature(0.3)
def discrete(draft: Draft, dice: Dice) -> None:
    draft.discrete = True
    draft.step = dice.pick([0.1, 0.3, 0.6, 1.0], [1, 2, 2, 2])


@feature(0.15)
def fast_state(draft: Draft, dice: Dice) -> None:
    """One state moves across much of its range in a single step."""
    if draft.step > 0.3:
        raise Unsuited
    state = draft.moving_state(dice)
    state.rate *= dice.between(0.3 / draft.step, 0.7 / draft.step)


@feature(0.4)
def disturbance(draft: Draft, dice: Dice) -> None:
    moving = those(draft.states, lambda state: not state.constant)
    for state in moving:
        state.disturbance = dice.between(0.005, 0.08)
    draft.round_disturbance = len(moving) == len(draft.states) and dice.chance(0.4)


@feature(0.35)
def one_sided_disturbance(draft: Draft, dice: Dice) -> None:
    """Its range ends at zero, or leaves zero out."""
    state = dice.pick(those(draft.states, lambda state: state.disturbance > 0))
    state.disturbance_middle = dice.pick([-1, 1, 3]) * state.disturbance
    draft.round_disturbance = False


@feature(0.35)
def measurement_error(draft: Draft, dice: Dice) -> None:
    for state in dice.shuffled(draft.states)[: dice.integers(len(draft.states)) + 1]:
        state.error = dice.pick([dice.between(0.001, 0.02), dice.between(0.02, 0.12)])


@feature(0.3)
def delay(draft: Draft, dice: Dice) -> None:
    draft.delay = dice.pick([1, 1, 2, 3]) if draft.step < 0.2 else 1


@feature(0.25)
def outputs(draft: Draft, dice: Dice) -> None:
    """A state mostly goes unmeasured if it is constant, or shows in the rate of the one before it."""
    plain = [i for i, state in enumerate(draft.states) if not state.periodic]
    is_known_at_first = dice.chance(0.6)
    for i, state in enumerate(draft.states):
        state.error = 0.0
        state.start_error = 0.0 if is_known_at_first else dice.pick([0.0, dice.between(0.002, 0.05)])
        if i and (state.constant or str(state.z) in str(draft.states[i - 1].rate)) and dice.chance(0.85):
            continue
        output = Output({i: dice.pick([1.0, -1.0])}, dice.pick([0.0, dice.between(0.0003, 0.004)], [1, 6]))
        if not state.periodic and dice.chance(0.3):
            output.weights = {dice.pick(plain): dice.signed(0.05, 0.3)} | output.weights
            output.offset = dice.signed(0.5, 20)
        draft.outputs.append(output)
