"""One step of a tube under the input u = nominal + gain @ (reading - centre), and the box that it sweeps (Lemma 33).

Time is counted in steps, and states are scaled. On a box that is guessed, and then shown to hold the step,

    x' = rate + A(x - centre) + B(u - nominal) + Gw + r,        |w| <= 1,  |r| <= unknown.
"""

from typing import NamedTuple

import numpy as np

from ...._compile.jit import helper, inlined, lean_kernel
from ...._support import Array
from ....algebra.interval import EPS
from .linearisation import (
    HIGH,
    LOW,
    MIDDLE,
    RADIUS,
    REMAINDER,
    SPREAD,
    VALUE,
    PieceScratch,
    linearise,
    piece_scratch,
    set_side,
)
from .model import DRIFT, ERROR, LEEWAY, NOISE, UNIT, WIDEST, Model
from .sets import (
    ROUNDING,
    FoldScratch,
    Section,
    absolute_inner,
    absolute_sum,
    finish_support,
    fold,
    fold_scratch,
    inner,
    multiply,
    set_radius,
    trace,
)

_SERIES_TOLERANCE = 3e-5  # relative, of the terms of exp(A) that are left out. They are bounded
_MOST_TERMS = 32
_CHORD = 0.13  # |t^(j+1) - t|/(j + 1) is below this on [0, 1], for every j >= 1
_UNEVEN = 0.26  # and the integral of |t^j - 1/(j + 1)| is below this

# The guess at a step's box. A poor one costs another attempt, and never the proof.
ATTEMPTS = 5
_SPARE_RADIUS = 0.04
_SPARE_TRAVEL = 0.1
_SPARE_CHANGE = 0.5

# The rows of `Scratch.vectors`, with a column per state.
_RATE, _UNKNOWN, _PUSH, _SPEED, _NEXT_PUSH, _NEXT_SPEED, _UNEVENNESS, BULGE, _TRAVEL, _GROWTH, _SPARE = range(11)
_CURVED, _SURPRISE = range(11, 13)
_A, _CLOSED, _HOLD, _FLOW, _PRODUCT = range(5)  # the layers of `Scratch.squares`


class Scratch(NamedTuple):
    """Working memory. After `advance`, `box` holds the step in the plant's units, and `vectors[BULGE]` is set."""

    box: Array
    nodes: Array
    slopes: Array
    pieces: PieceScratch
    vectors: Array
    squares: Array
    B: Array
    G: Array
    rounded: Array
    last_input: Array
    swings: Array
    surprises: Array
    steered_generators: Array
    steered_ellipsoid: Array
    oldest: FoldScratch


def step_scratch(model: Model, generators: int) -> Scratch:
    m, tracked = model.gain.shape
    n = model.states.shape[1]
    variables = n + m + model.adversary.shape[1]
    nodes = len(model.rates.code)
    columns = model.sources + model.shared + len(model.late.directions)
    return Scratch(
        box=np.zeros((4, variables)),
        nodes=np.zeros((nodes, 3)),
        slopes=np.zeros((nodes, variables + model.shared)),
        pieces=piece_scratch(model.rates.pieces),
        vectors=np.zeros((_SURPRISE + 1, n)),
        squares=np.zeros((_PRODUCT + 1, tracked, tracked)),
        B=np.zeros((tracked, m)),
        G=np.zeros((columns, tracked)),
        rounded=np.zeros(m),
        last_input=np.zeros(m),
        swings=np.zeros(len(model.mixes)),
        surprises=np.zeros((model.late.steps, tracked)),
        steered_generators=np.zeros((len(model.watched), generators)),
        steered_ellipsoid=np.zeros((len(model.watched), tracked)),
        oldest=fold_scratch(tracked, tracked + columns),
    )


@helper
def forget(scratch: Scratch) -> None:
    """Each guess builds on the step before. A tube must not depend on the one that was proved before it."""
    scratch.vectors[:] = 0.0
    scratch.squares[:] = 0.0
    scratch.B[:] = 0.0
    scratch.last_input[:] = 0.0


@lean_kernel
def set_feedback(model: Model, section: Section, steps: int, scratch: Scratch) -> None:
    """Set the `error` and the `feedback` of the cross-section after this many steps, once its radius is set."""
    late = model.late
    is_known = late.steps <= steps
    surprise = scratch.vectors[_SURPRISE]
    for i in range(len(section.error)):
        section.error[i] = model.states[ERROR, i]
        surprise[i] = 0.0
        for k in range(late.steps):
            surprise[i] = max(surprise[i], scratch.surprises[k, i])
    for i in range(len(section.error) if is_known else 0):
        section.error[i] = late.least[i] + inner(late.carried[i], surprise) * (1 + ROUNDING)
    if not len(model.gain):
        return
    multiply(model.watched, section.generators, scratch.steered_generators)
    multiply(model.watched, section.ellipsoid, scratch.steered_ellipsoid)
    for j, row in enumerate(model.watched):
        square = inner(scratch.steered_ellipsoid[j], row)
        own = finish_support(square, absolute_sum(scratch.steered_generators[j]), absolute_inner(row, section.radius))
        own += absolute_inner(row, section.error) + ROUNDING * absolute_inner(row, model.states[ERROR])
        for k in range(len(late.directions) if is_known else 0):
            own += abs(inner(row, late.directions[k]))
        section.feedback[j] = own * (1 + ROUNDING)


@inlined
def _set_inputs(model: Model, now: Section, nominal: Array, steered: bool, scratch: Scratch) -> bool:
    """The inputs' sides of the box, and how far rounding can move them. False if one may saturate."""
    n = len(now.centre)
    allowed = True
    for j in range(len(nominal)):
        scratch.rounded[j] = swing = 0.0
        if steered and now.feedback[j] != 0:
            size = absolute_inner(model.gain[j], now.radius) + absolute_inner(model.gain[j], model.states[ERROR])
            rounding = ROUNDING * (abs(nominal[j]) + size)
            scratch.rounded[j] = rounding
            swing = now.feedback[j] + 2 * rounding
        allowed &= model.input_range[0, j] <= nominal[j] - swing and nominal[j] + swing <= model.input_range[1, j]
        set_side(scratch.box, n + j, nominal[j] - swing, nominal[j] + swing)
    for i in range(n):
        allowed &= now.radius[i] + model.states[ERROR, i] <= model.states[WIDEST, i]
    return allowed


@inlined
def _set_swings(model: Model, now: Section, steered: bool, scratch: Scratch) -> None:
    """How far the feedback, its rounding and the adversary can move each mix of inputs."""
    n, m = len(now.centre), len(model.gain)
    for k, mix in enumerate(model.mixes):
        swing = now.feedback[m + k] if steered else 0.0
        for j in range(n, len(mix)):
            swing += abs(mix[j]) * (4 * scratch.rounded[j - n] if j < n + m else scratch.box[RADIUS, j])
        scratch.swings[k] = swing


@inlined
def _predict(nominal: Array, scratch: Scratch) -> None:
    """How far the centre will travel, by the last step's linear model."""
    travel, spare = scratch.vectors[_TRAVEL], scratch.vectors[_SPARE]
    tracked = len(scratch.B)
    for i in range(tracked):
        spare[i] = inner(scratch.squares[_A, i], travel)
        for j in range(len(nominal)):
            spare[i] += scratch.B[i, j] * (nominal[j] - scratch.last_input[j])
    for i in range(tracked):
        travel[i] += spare[i]
        spare[i] = _SPARE_CHANGE * abs(spare[i])
    for j in range(len(nominal)):
        scratch.last_input[j] = nominal[j]


@inlined
def _guess_box(model: Model, now: Section, scratch: Scratch, caution: float) -> None:
    vectors = scratch.vectors
    for i in range(len(scratch.B)):
        travel, growth = (0.0, 0.0) if model.discrete else (vectors[_TRAVEL, i], max(vectors[_GROWTH, i], 0.0))
        spare = _SPARE_RADIUS * now.radius[i] + _SPARE_TRAVEL * abs(travel) + _SPARE_CHANGE * growth
        spare += (0.0 if model.discrete else vectors[_SPARE, i]) + vectors[BULGE, i] + model.states[LEEWAY, i]
        reach = now.radius[i] + caution * spare + 16 * EPS * abs(now.centre[i])
        low = now.centre[i] - reach + min(travel - growth, 0.0)
        high = now.centre[i] + reach + max(travel + growth, 0.0)
        set_side(scratch.box, i, low * model.states[UNIT, i], high * model.states[UNIT, i])


@inlined
def _mislead(model: Model, now: Section, step: int, i: int, scratch: Scratch) -> float:
    """What the feedback on a reading's error does to rate i: set its last columns of G, and return the rest."""
    A, closed = scratch.squares[_A, i], scratch.squares[_CLOSED, i]
    first = model.sources + model.shared
    for j, direction in enumerate(model.late.directions):
        scratch.G[first + j, i] = inner(closed, direction) - inner(A, direction) if step >= model.late.steps else 0.0
    rest = ROUNDING * (absolute_inner(A, model.states[ERROR]) + absolute_inner(closed, model.states[ERROR]))
    for k in range(len(A)):
        rest += abs(closed[k] - A[k]) * now.error[k]
    return rest


@helper
def _read_model(model: Model, now: Section, step: int, nominal: Array, steered: bool, scratch: Scratch) -> float:
    """Fill in the affine model and its closed loop. Returns a bound on the terms that were rounded."""
    box, vectors, unit = scratch.box, scratch.vectors, model.states[UNIT]
    A, closed = scratch.squares[_A], scratch.squares[_CLOSED]
    n, m, tracked = len(unit), len(nominal), len(A)
    size = 0.0
    for i in range(tracked):
        node, slopes = scratch.nodes[model.rates.roots[i]], scratch.slopes[model.rates.roots[i]]
        factor = model.dt / unit[i]
        rate = node[VALUE]
        unknown = node[REMAINDER]
        for j in range(tracked):
            A[i, j] = closed[i, j] = factor * slopes[j] * unit[j]
            rate += slopes[j] * (now.centre[j] * unit[j] - box[MIDDLE, j])
        for j in range(m):
            scratch.B[i, j] = factor * slopes[n + j]
            rate += slopes[n + j] * (nominal[j] - box[MIDDLE, n + j])
            unknown += abs(slopes[n + j]) * scratch.rounded[j]
            if steered and slopes[n + j] != 0:
                for k in range(tracked):
                    closed[i, k] += scratch.B[i, j] * model.gain[j, k]
        for j in range(model.adversary.shape[1]):
            effect = slopes[n + m + j] * box[RADIUS, n + m + j]
            if j < model.sources:
                scratch.G[j, i] = factor * effect
            else:
                unknown += abs(effect)
        vectors[_CURVED, i] = factor * node[REMAINDER]
        for j in range(model.shared):
            scratch.G[model.sources + j, i] = factor * slopes[-1 - j]
            vectors[_CURVED, i] += factor * abs(slopes[-1 - j])
        misled = _mislead(model, now, step, i, scratch)
        vectors[_RATE, i] = factor * rate + model.states[DRIFT, i]
        vectors[_UNKNOWN, i] = factor * unknown + misled + model.states[NOISE, i]
        vectors[_PUSH, i] = vectors[_UNKNOWN, i]
        for j in range(len(scratch.G)):
            vectors[_PUSH, i] += abs(scratch.G[j, i])
        vectors[_SPEED, i] = abs(vectors[_RATE, i]) + absolute_inner(closed[i], now.radius)
        size += factor * (abs(node[VALUE]) + node[SPREAD]) + vectors[_PUSH, i] + vectors[_SPEED, i] + now.radius[i]
    return size


@helper
def _hold(scratch: Scratch, size: float) -> float:
    """Ψ, the integral of exp(At) over the step, and the terms in exp|A| - I. Returns a bound on what is left out."""
    A, hold, product = scratch.squares[_A], scratch.squares[_HOLD], scratch.squares[_PRODUCT]
    vectors = scratch.vectors
    tracked = len(A)
    norm = fastest = 0.0
    for i in range(tracked):
        norm = max(norm, absolute_sum(A[i]) * (1 + ROUNDING))
        fastest = max(fastest, vectors[_SPEED, i] + vectors[_PUSH, i])
    terms = 1
    tail = norm * np.exp(norm)  # of the series from this term on
    while terms < 2 or (tail > _SERIES_TOLERANCE and terms < _MOST_TERMS):
        terms += 1
        tail *= norm / terms
    for term in range(terms, 1, -1):
        if term < terms:
            multiply(A, hold, product)
        source = product if term < terms else A
        for i in range(tracked):
            for j in range(tracked):
                hold[i, j] = source[i, j] * (1 / term)
            hold[i, i] += 1.0

    for i in range(tracked):
        vectors[_UNEVENNESS, i] = vectors[BULGE, i] = 0.0
    for term in range(1, terms):
        for i in range(tracked):
            vectors[_NEXT_PUSH, i] = absolute_inner(A[i], vectors[_PUSH]) / term
            vectors[_NEXT_SPEED, i] = absolute_inner(A[i], vectors[_SPEED]) / term
        for i in range(tracked):
            vectors[_PUSH, i], vectors[_SPEED, i] = vectors[_NEXT_PUSH, i], vectors[_NEXT_SPEED, i]
            vectors[_UNEVENNESS, i] += _UNEVEN * vectors[_PUSH, i]
            vectors[BULGE, i] += _UNEVEN * vectors[_PUSH, i] + _CHORD * vectors[_SPEED, i]
    return tail * fastest + ROUNDING * np.exp(norm) * size


@helper
def _move(model: Model, now: Section, after: Section, step: int, scratch: Scratch, left_out: float) -> None:
    """The next cross-section: the old one under the closed loop, and a new block of generators (Lemma 32)."""
    hold, flow, product = scratch.squares[_HOLD], scratch.squares[_FLOW], scratch.squares[_PRODUCT]
    vectors = scratch.vectors
    tracked = len(hold)
    multiply(hold, scratch.squares[_CLOSED], flow)
    carried = 0.0
    for i in range(tracked):
        flow[i, i] += 1.0
        carried += inner(flow[i], flow[i])
    multiply(flow, now.generators, after.generators)
    multiply(flow, now.ellipsoid, product)
    multiply(product, flow.T, after.ellipsoid)

    width = tracked + len(scratch.G)
    first = step * width % now.generators.shape[1]
    for i in range(tracked):
        vectors[_TRAVEL, i] = inner(hold[i], vectors[_RATE])
        after.centre[i] = now.centre[i] + vectors[_TRAVEL, i]
        block = after.generators[i, first : first + width]
        for k in range(width):
            scratch.oldest.columns[i, k] = block[k]
            block[k] = 0.0
        block[i] = absolute_inner(hold[i], vectors[_UNKNOWN]) + vectors[_UNEVENNESS, i]
        block[i] += 2 * left_out + 4 * EPS * abs(after.centre[i])
        for j in range(len(scratch.G)):
            block[tracked + j] = inner(hold[i], scratch.G[j])
    fold(after.ellipsoid, model.metric, scratch.oldest, ROUNDING * carried * trace(now.ellipsoid))
    set_radius(after)


@inlined
def _sweep(model: Model, now: Section, after: Section, scratch: Scratch, left_out: float) -> bool:
    """Put the box that the step sweeps in place of the guess, and return whether the guess held it."""
    vectors, box, unit = scratch.vectors, scratch.box, model.states[UNIT]
    tracked = len(scratch.B)
    last = now if model.discrete else after
    held = True
    for i in range(len(unit)):
        if i >= tracked:
            after.centre[i] = now.centre[i] + model.states[DRIFT, i]
            after.radius[i] = (now.radius[i] + model.states[NOISE, i] + EPS * abs(after.centre[i])) * (1 + 4 * EPS)
        elif not model.discrete:
            vectors[BULGE, i] += left_out
        spare = vectors[BULGE, i] + 4 * EPS * (
            abs(now.centre[i]) + abs(last.centre[i]) + now.radius[i] + last.radius[i]
        )
        low = (min(now.centre[i] - now.radius[i], last.centre[i] - last.radius[i]) - spare) * unit[i]
        high = (max(now.centre[i] + now.radius[i], last.centre[i] + last.radius[i]) + spare) * unit[i]
        held &= np.isfinite(after.radius[i] + spare) and (i >= tracked or box[LOW, i] < low <= high < box[HIGH, i])
        set_side(box, i, low, high)
        vectors[_GROWTH, i] = after.radius[i] - now.radius[i]
        vectors[_SPARE, i] = 0.0
    return held


@inlined
def _note_surprise(model: Model, step: int, scratch: Scratch, rounding: float) -> None:
    """How far this step's rates can be from what the predictor of a late reading makes of its first state."""
    late, A = model.late, scratch.squares[_A]
    for i in range(len(A)):
        surprise = 2 * scratch.vectors[_CURVED, i] + rounding
        for j in range(0 if model.discrete else len(A)):
            apart = abs(A[i, j] - late.A[i, j]) + ROUNDING * abs(late.A[i, j])
            surprise += apart * 2 * scratch.box[RADIUS, j] / model.states[UNIT, j]
        for j in range(model.sources):
            surprise += abs(scratch.G[j, i] - late.G[j, i])
        scratch.surprises[step % late.steps, i] = surprise


@lean_kernel
def advance(
    model: Model,
    now: Section,
    after: Section,
    step: int,
    nominal: Array,
    steered: bool,
    adversary: Array,
    scratch: Scratch,
) -> bool:
    """Set `after` to hold every state that follows one of `now`. False if that fails, or an input may saturate.

    Unless `steered`, the input is the nominal one, with no feedback. `adversary` has the low and high of its variables.
    """
    if not _set_inputs(model, now, nominal, steered, scratch):
        return False
    for j in range(adversary.shape[1]):
        set_side(scratch.box, len(now.centre) + len(nominal) + j, adversary[0, j], adversary[1, j])
    _set_swings(model, now, steered, scratch)
    _predict(nominal, scratch)
    for attempt in range(ATTEMPTS):
        _guess_box(model, now, scratch, 1.0 + attempt**2 / 2)
        linearise(model.rates, scratch.box, scratch.nodes, scratch.slopes, scratch.pieces, scratch.swings)
        size = _read_model(model, now, step, nominal, steered, scratch)
        if not np.isfinite(size):
            return False
        if model.discrete:
            left_out = ROUNDING * size
            for i in range(len(scratch.B)):
                scratch.squares[_HOLD, i, i] = 1.0
        else:
            left_out = _hold(scratch, size)
        _move(model, now, after, step, scratch, left_out)
        if _sweep(model, now, after, scratch, left_out):
            if model.late.steps:
                _note_surprise(model, step, scratch, left_out)
            set_feedback(model, after, step + 1, scratch)
            return True
    return False
