"""States that never move, and weighted sums of states that never change (Lemmas 18 and 26)."""

import functools
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from .._support import Array
from ..algebra import expr as e
from ..algebra.expr import Expr
from ..algebra.parser import rational
from ..algebra.tape import Tape
from ..model.geometry import even_points
from ..model.plant import Plant
from .exact import expand

_POLYNOMIAL = (e.VAR, e.ADD, e.SUB, e.MUL, e.NEG, e.SQR)
_SAMPLES_PER_STATE = 8
_CANCELLED = 1e-11  # a blend of sampled rates, each of size 1, that is this small may be exactly zero
_MOST_OPERATIONS = 200_000  # in rational arithmetic; past this, the sums that are left count as changing

Weights = dict[int, Fraction]  # by state


class Conserved(NamedTuple):
    """Each of x[~moving] + weights @ x[moving] never changes. A weight is the double nearest to the exact one."""

    moving: Array
    weights: Array


def _changes(plant: Plant) -> list[Expr]:
    """The rates, or in discrete time what a step adds, for every value of the unknown parameters (Lemma 38)."""
    model = plant.uncertain
    if not model.transition:
        return list(model.field)
    return [
        e.ZERO if after is before else after - before for after, before in zip(model.transition, e.variables(plant.n))
    ]


def constant_states(plant: Plant) -> Array:
    """A mask of the states that nothing moves (Lemmas 18, 26c)."""
    return np.array([change is e.ZERO for change in _changes(plant)]) & (plant.disturbance_box == 0)


@functools.lru_cache(maxsize=8)
def conserved(plant: Plant) -> Conserved:
    """Each constant state, and each sum whose rates cancel exactly, takes the place of one state (Lemma 18)."""
    changes = _changes(plant)
    sums = {int(i): {int(i): Fraction(1)} for i in np.flatnonzero(constant_states(plant))}
    sums |= _cancelling({i: changes[i] for i in _suspects(plant, changes)})
    moving = ~np.isin(np.arange(plant.n), list(sums))
    weights = [[float(sums[i].get(j, 0)) for j in range(plant.n) if moving[j]] for i in sorted(sums)]
    return Conserved(moving, np.reshape(weights, (len(sums), moving.sum())))


def _suspects(plant: Plant, changes: list[Expr]) -> list[int]:
    """The undisturbed states whose sampled rates cancel in some blend. This only saves work: it proves nothing."""
    states = np.flatnonzero(~constant_states(plant) & (plant.disturbance_box == 0))
    if not len(states):
        return []
    low, high = np.c_[plant.box, [plant.low, plant.high], plant.uncertain.box]
    points = low + (high - low) * even_points(len(low), _SAMPLES_PER_STATE * len(low))
    with np.errstate(all="ignore"):
        rates = np.nan_to_num(Tape([changes[i] for i in states], len(low))(points), posinf=0.0, neginf=0.0)
    _, sizes, blends = np.linalg.svd(rates / (np.abs(rates).max(axis=0) + np.finfo(float).tiny), full_matrices=False)
    return states[(np.abs(blends[sizes < _CANCELLED]) > _CANCELLED).any(axis=0)].tolist()


def _as_polynomials(roots: list[Expr]) -> list[Expr]:
    """With a new variable for each part that is no rational polynomial, such as a square root or its constant."""
    first = max((root.uses.bit_length() for root in roots), default=0)
    parts = [n for n in e.walk(roots) if (n.op not in _POLYNOMIAL if n.uses else rational(n) is None)]
    return e.substitute(roots, dict(zip(parts, e.variables(len(parts), first))))


def _cancelling(changes: dict[int, Expr]) -> dict[int, Weights]:
    """For each state whose change is a blend of earlier ones, the weights that cancel, by elimination (Lemma 18)."""
    sums: dict[int, Weights] = {}
    pivots: list[tuple[tuple[int, ...], dict, Weights]] = []
    operations = 0
    for state, terms in zip(changes, map(expand, _as_polynomials(list(changes.values())))):
        if terms is None or operations > _MOST_OPERATIONS:
            continue
        weights = {state: Fraction(1)}
        for term, own_terms, own_weights in pivots:
            if term in terms:
                factor = terms[term] / own_terms[term]
                terms, weights = _less(terms, factor, own_terms), _less(weights, factor, own_weights)
                operations += len(own_terms) + len(own_weights)
        if terms:
            pivots.append((next(iter(terms)), terms, weights))
        else:
            sums[state] = weights
    return sums


def _less(left: dict, factor: Fraction, right: dict) -> dict:
    """left - factor*right, without the entries that cancel."""
    difference = left | {key: left.get(key, 0) - factor * value for key, value in right.items()}
    return {key: value for key, value in difference.items() if value}
