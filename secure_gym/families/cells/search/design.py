"""What a search for cells reads off a plant: the cells' shape, the inputs and holds to try, and the substeps."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from ...._support import Array
from ....algebra import expr as e
from ....algebra.tape import Jacobian, Tape
from ....model.geometry import even_points
from ....model.plant import Plant
from ....proofs.conserved import constant_states
from ..check.evidence import SUBSTEPS
from ..check.flow import rates_of
from ..check.plans import LONGEST_HOLD
from .pruning import MOST_INPUTS

_SAMPLES = 2048
_TYPICAL = 0.75  # the quantile over states that stands for a speed or a gain
_MOST_ASPECT = 4.0  # an axis has at most this many times more, or fewer, cells than the mean
_HORIZON = 0.4  # the longest hold, as a fraction of the time that it takes to cross the domain
_HOLD_RATIO = 1.3  # between one hold and the next
_SUBSTEP_GAIN = 0.25  # the most that neighbouring trajectories may part in a substep, relative to their distance
_SUBSTEP_TRAVEL = 1 / 24  # the fraction of its range that a state on which the rates depend should move in a substep
_MOST_SUBSTEPS_FOR_TRAVEL = 4
_CLEARANCE_STEPS = 1.5  # of the secure inputs' motion, which leaves room for the attack's
_MOST_CLEARANCE = 0.01  # fraction of a range
_STRONG_INPUT = 0.1  # an input that moves a state by this fraction of its range in a step is given more levels
_LEVELS_EACH_WAY = {1: 2, 2: 1, 3: 1}  # from the trim, by the number of secure inputs


class GridDesign(NamedTuple):
    """The choices that do not depend on the effort or the bound."""

    inputs: Array
    holds: Array
    substeps: int
    aspect: Array  # cells along each axis, relative to their geometric mean
    crossing: float  # steps that it takes to cross the domain, in the geometric mean over the axes
    used: list[int]  # the states on which the rates depend
    nodes: int  # of the rates' graph
    skirted: list[e.Expr]  # limits from which the set keeps a `clearance`, so that the state can slide along them
    clearance: Array


def design_for(plant: Plant) -> GridDesign | None:
    """None if the plant is too stiff for tubes."""
    n = plant.n
    low, high = plant.box
    states = low + (high - low) * even_points(n, _SAMPLES)
    states = np.r_[states[plant.domain.level(states) <= 0], plant.equilibrium[None]]
    rates, used = rates_of(plant)
    rates = plant.uncertain.in_mid_range(rates)
    step = 1.0 if plant.discrete else plant.dt

    def at(inputs: Array) -> Array:
        """Every sampled state with every row of inputs."""
        return np.concatenate([np.tile(states, (len(inputs), 1, 1)), inputs[:, None].repeat(len(states), 1)], axis=-1)

    levels = _input_levels(plant, 1)
    defended = np.tile(plant.trim, (len(levels), 1))
    defended[:, plant.secure] = levels
    attacked = np.r_[defended, defended]
    attacked[:, plant.vulnerable] = np.array([plant.low, plant.high]).repeat(len(levels), 0)[:, plant.vulnerable]
    values = Tape(rates, n + plant.m)
    with np.errstate(all="ignore"):
        moves = np.nan_to_num(values(at(defended)) * step / (high - low))  # fractions of a range per step
        forced = np.nan_to_num(values(at(attacked)) * step / (high - low))
        gains = (
            np.nan_to_num(np.abs(Jacobian(rates, n + plant.m)(at(defended))[..., :n]).max(axis=0), posinf=0.0) * step
        )
    travel = np.quantile(np.abs(moves).max(axis=0), _TYPICAL, axis=0)
    travel = np.where(travel > 0, travel, np.quantile(np.abs(forced).max(axis=0), _TYPICAL, axis=0))
    gain = np.quantile(np.abs(np.linalg.eigvals(gains)).max(axis=1), _TYPICAL)

    parts = max(gain / _SUBSTEP_GAIN, min(travel[used].max(initial=0) / _SUBSTEP_TRAVEL, _MOST_SUBSTEPS_FOR_TRAVEL))
    substeps = 1 if plant.discrete else next((count for count in SUBSTEPS if count >= parts), None)
    if substeps is None:
        return None

    # Cells are shaped so that the state crosses one in about the same time along every axis.
    fastest = travel.max() or 1.0
    crossing = 1 / np.maximum(travel, fastest / _MOST_ASPECT**2)  # in steps
    crossing[constant_states(plant)] = crossing.min()  # no plan has to cross these
    mean_crossing = np.exp(np.log(crossing).mean())
    aspect = np.clip(crossing / mean_crossing, 1 / _MOST_ASPECT, _MOST_ASPECT)
    strong = np.median(moves.max(axis=0) - moves.min(axis=0), axis=0).max() > 2 * _STRONG_INPUT
    each_way = _LEVELS_EACH_WAY.get(len(plant.secure), 1) * (2 if strong and len(plant.secure) <= 2 else 1)
    return GridDesign(
        inputs=_input_levels(plant, each_way),
        holds=_holds(_HORIZON * mean_crossing),
        substeps=substeps,
        aspect=aspect / np.exp(np.log(aspect).mean()),
        crossing=mean_crossing,
        used=used,
        nodes=len(e.walk(rates)),
        skirted=[limit for limit in plant.safe_set.surfaces if _can_be_skirted(plant, limit)],
        clearance=np.minimum(_CLEARANCE_STEPS * travel, _MOST_CLEARANCE) * (high - low),
    )


def _can_be_skirted(plant: Plant, limit: e.Expr) -> bool:
    """Whether the inputs can move the state straight along a limit that is slanted to the grid.

    A step along it sweeps a box, and without a clearance that box has an unsafe corner.
    """
    states = [i for i in range(plant.n) if limit.uses >> i & 1]
    acting = [j for j in plant.secure if any(plant.columns[j][i] is not e.ZERO for i in states)]
    return len(states) > 1 and len(acting) > 1


def _input_levels(plant: Plant, each_way: int) -> Array:
    """Rows of secure inputs, evenly spaced from the trims to the limits. The gentlest come first."""
    count = len(plant.secure)
    if (2 * each_way + 1) ** count <= MOST_INPUTS:
        rows = list(itertools.product(np.linspace(-1, 1, 2 * each_way + 1), repeat=count))
        fractions = np.array(rows).reshape(len(rows), count)
    else:  # the trims, each input alone, and then corners
        corners = np.random.default_rng(0).choice([-1.0, 1.0], (4 * MOST_INPUTS, count))
        alone = np.r_[np.zeros((1, count)), np.eye(count), -np.eye(count)]
        fractions = np.array(list(dict.fromkeys(map(tuple, np.r_[alone, corners])))[:MOST_INPUTS])
    fractions = fractions[np.argsort(np.square(fractions).sum(axis=1), kind="stable")]
    low, high, trim = (values[plant.secure] for values in (plant.low, plant.high, plant.trim))
    trim = np.where((low < trim) & (trim < high), trim, (low + high) / 2)
    return np.clip(trim + fractions * np.where(fractions > 0, high - trim, trim - low), low, high)


def _holds(longest: float) -> Array:
    """Numbers of steps that grow geometrically."""
    holds = [1, 2, 3]
    while holds[-1] < min(longest, LONGEST_HOLD):
        holds.append(min(math.ceil(holds[-1] * _HOLD_RATIO), LONGEST_HOLD))
    return np.array(holds)
