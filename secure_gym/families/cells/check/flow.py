"""Boxes that hold every trajectory from a box, for one held input and any attack and disturbance (Lemma 25)."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...._compile.jit import helper, inlined, kernel
from ...._support import Array
from ....algebra import expr as e
from ....algebra.angles import is_independent
from ....algebra.enclosure import HI, LO, MID, REST, SLOPES, Enclosure, enclose
from ....algebra.interval import EPS, TINY
from ....model.plant import Plant
from ....proofs.conserved import constant_states
from .lookup import LOWER, UPPER

_ROUNDING = 64 * EPS  # of a formula below, as a share of the sum of its terms' magnitudes
_GUESSES = 8  # at a box that holds a substep; a chain of four integrators takes five
_FIRST_EXCESS = 1 / 16  # by which a guess exceeds the motion; it doubles with each guess


class Flow(NamedTuple):
    """A plant under a bounded attack, as compiled code reads it. The first four fields are those of an `Enclosure`.

    Its roots are the n rates, and then the states in `used`. For a discrete-time plant a rate is the change over a
    step, which then has a `duration` of 1.
    """

    code: Array
    values: Array
    constants: int
    roots: Array
    used: Array  # the states on which the rates depend
    constant: Array  # a mask of the states that nothing moves
    secure: Array
    input_box: Array  # with the unknown parameters, which are like attacked inputs (Lemma 38)
    disturbance: Array
    discrete: bool
    substeps: int
    duration: float  # of a substep


def rates_of(plant: Plant) -> tuple[list[e.Expr], list[int]]:
    """The rates, and the states that they depend on. Along the others, tubes are mere copies (Lemma 26a)."""
    x = e.variables(plant.n)
    model = plant.uncertain
    rates = [after - before for after, before in zip(model.transition, x)] if model.transition else model.field
    used = [i for i in range(plant.n) if not all(is_independent(rate, i) for rate in rates)]
    return e.substitute(rates, {x[i]: 0.0 for i in range(plant.n) if i not in used}), used


def flow_of(plant: Plant, bound: Array, substeps: int) -> Flow:
    """`substeps` is a power of two, so that they add up to dt exactly, and 1 for a discrete-time plant (Lemma 25)."""
    rates, used = rates_of(plant)
    x = e.variables(plant.n)
    enclosure = Enclosure([*rates, *(x[i] for i in used)], plant.uncertain.count)
    return Flow(
        code=enclosure.code,
        values=enclosure.values,
        constants=enclosure.constants,
        roots=enclosure.roots,
        used=np.array(used, np.int64),
        constant=constant_states(plant),
        secure=np.array(plant.secure, np.int64),
        input_box=np.ascontiguousarray(np.c_[plant.input_box(bound), plant.uncertain.box]),
        disturbance=np.array(plant.uncertain.radius),
        discrete=plant.discrete,
        substeps=substeps,
        duration=1.0 if plant.discrete else plant.dt / substeps,
    )


class Workspace(NamedTuple):
    """Working memory of `advance`."""

    low: Array  # the box of states and inputs over which the rates are enclosed
    high: Array
    forms: Array  # their centred forms
    rates: Array  # their ranges, with the disturbance
    after: Array
    swept: Array  # a result: the box that holds the whole of the last step


@kernel
def new_workspace(flow: Flow) -> Workspace:
    n = len(flow.disturbance)
    low = np.zeros(n + flow.input_box.shape[1])
    high = np.zeros(len(low))
    for j in range(n, len(low)):
        low[j] = flow.input_box[LOWER, j - n]
        high[j] = flow.input_box[UPPER, j - n]
    forms = np.empty((len(flow.code), SLOPES + len(low)))
    first = flow.constants * 0  # a literal would have Numba compile a second copy
    enclose(flow.code, flow.values, first, flow.constants, low, high, forms)
    return Workspace(low, high, forms, np.empty((2, n)), np.empty((2, n)), np.empty((2, n)))


@inlined
def _enclose_rates(flow: Flow, work: Workspace) -> bool:
    """False if a rate may be undefined or infinite."""
    enclose(flow.code, flow.values, flow.constants, len(flow.code), work.low, work.high, work.forms)
    for i in range(len(flow.disturbance)):
        least = work.forms[flow.roots[i], LO]
        most = work.forms[flow.roots[i], HI]
        pad = flow.disturbance[i] + _ROUNDING * (abs(least) + abs(most) + flow.disturbance[i])
        if not np.isfinite(pad):
            return False
        work.rates[LOWER, i] = least - pad
        work.rates[UPPER, i] = most + pad
    return True


@inlined
def _moved(box: Array, i: int, down: float, up: float) -> tuple[float, float]:
    """Side i of the box plus [down, up], rounded outwards."""
    pad = _ROUNDING * (abs(box[LOWER, i]) + abs(box[UPPER, i]) + abs(down) + abs(up)) + TINY
    return box[LOWER, i] + down - pad, box[UPPER, i] + up + pad


@inlined
def _swept(box: Array, rates: Array, i: int, time: float) -> tuple[float, float]:
    """Side i of box + [0, time]*rates."""
    return _moved(box, i, time * min(rates[LOWER, i], 0.0), time * max(rates[UPPER, i], 0.0))


@inlined
def _enclose_substep(flow: Flow, work: Workspace, box: Array) -> bool:
    """Enclose the rates over a box that no trajectory from `box` leaves within a substep (Lemma 25a)."""
    for i in flow.used:
        work.low[i] = box[LOWER, i]
        work.high[i] = box[UPPER, i]
    excess = _FIRST_EXCESS
    for _ in range(_GUESSES):
        if not _enclose_rates(flow, work):
            return False
        if flow.discrete:
            return True
        holds = True
        for i in flow.used:
            lower, upper = _swept(box, work.rates, i, flow.duration)
            holds &= work.low[i] < lower and upper < work.high[i]
        if holds:
            return True
        for i in flow.used:
            lower, upper = _swept(box, work.rates, i, flow.duration * (1 + excess))
            pad = _ROUNDING * (abs(lower) + abs(upper)) + TINY
            work.low[i] = lower - pad
            work.high[i] = upper + pad
        excess *= 2
    return False


@inlined
def _centred_end(flow: Flow, work: Workspace, box: Array, i: int) -> tuple[float, float]:
    """State i at the end of a substep, from the centred form of its rate (Lemma 25b)."""
    n = len(flow.disturbance)
    forms = work.forms
    rates = work.rates
    row = flow.roots[i]
    time = flow.duration
    mean_time = 0.0 if flow.discrete else time / 2

    unknown = forms[row, REST] + flow.disturbance[i]
    for column in range(SLOPES + n, forms.shape[1]):
        unknown += abs(forms[row, column])
    centre = (box[LOWER, i] + box[UPPER, i]) / 2 + time * forms[row, MID]
    radius = time * unknown
    size = abs(box[LOWER, i]) + abs(box[UPPER, i]) + time * (abs(forms[row, MID]) + unknown * forms.shape[1])
    own_gain = 1.0
    for k in range(len(flow.used)):
        j = flow.used[k]
        if forms[row, SLOPES + j] == 0:
            continue
        variable = flow.roots[n + k]
        middle = forms[variable, MID]
        gain = time * (forms[row, SLOPES + j] / forms[variable, SLOPES + j])
        mean = (box[LOWER, j] + box[UPPER, j] + mean_time * (rates[LOWER, j] + rates[UPPER, j])) / 2
        centre += gain * (mean - middle)
        radius += abs(gain) * mean_time * (rates[UPPER, j] - rates[LOWER, j]) / 2
        if j == i:
            own_gain += gain
        else:
            radius += abs(gain) * (box[UPPER, j] - box[LOWER, j]) / 2
        motion = mean_time * (abs(rates[LOWER, j]) + abs(rates[UPPER, j]))
        size += abs(gain) * (abs(box[LOWER, j]) + abs(box[UPPER, j]) + abs(middle) + motion)
    radius += abs(own_gain) * (box[UPPER, i] - box[LOWER, i]) / 2 + _ROUNDING * size + TINY
    return centre - radius, centre + radius


@helper
def advance(flow: Flow, work: Workspace, held: Array, box: Array) -> bool:
    """Move the box on by one step with these secure inputs, and fill `work.swept`; or return False (Lemma 25)."""
    n = len(flow.disturbance)
    for j in range(len(held)):
        work.low[n + flow.secure[j]] = held[j]
        work.high[n + flow.secure[j]] = held[j]
    for i in range(n):
        work.swept[LOWER, i] = box[LOWER, i]
        work.swept[UPPER, i] = box[UPPER, i]
    time = flow.duration
    for _ in range(flow.substeps):
        if not _enclose_substep(flow, work, box):
            return False
        for i in range(n):
            if flow.constant[i]:  # Lemma 26c
                work.after[LOWER, i] = box[LOWER, i]
                work.after[UPPER, i] = box[UPPER, i]
                continue
            if not flow.discrete:
                lower, upper = _swept(box, work.rates, i, time)
                work.swept[LOWER, i] = min(work.swept[LOWER, i], lower)
                work.swept[UPPER, i] = max(work.swept[UPPER, i], upper)
            lower, upper = _moved(box, i, time * work.rates[LOWER, i], time * work.rates[UPPER, i])
            if not np.isfinite(upper - lower):
                return False
            least, most = _centred_end(flow, work, box, i)
            work.after[LOWER, i] = least if least > lower else lower  # written so that a NaN is passed over
            work.after[UPPER, i] = most if most < upper else upper
        for i in range(n):
            box[LOWER, i] = work.after[LOWER, i]
            box[UPPER, i] = work.after[UPPER, i]
    return True
