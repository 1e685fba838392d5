"""Resting sets: the tube that the attack leaves at rest, widened in the directions from which plans arrive."""

from dataclasses import replace
from itertools import islice

import numpy as np

from ...._support import Array
from ....model.plant import Plant
from ....proofs.claim import Unproved
from ..check.design import Design
from ..check.resting import LONGEST_RETURN, at_rest, proved_reach, resting_tube

_SEED = 1e-14  # the square of the radius from which the tube at rest is grown
_SETTLED = 0.01  # growth in a time constant
_RETURN = 12.0  # time constants, beyond those that the tube at rest takes to settle
_SPARE_GENERATORS = 1.05
_SPARE_ELLIPSOID = 2.5  # on its matrix
_ROUNDNESS = 1e-6  # of an ellipsoid's trace, which every axis gets
_SPARE_REACH = 1 + 1e-6  # for another machine's rounding
_SIZES = 0.5 * 0.7 ** np.arange(22)  # that are tried, in the states' units
_SMALLER = 3  # places in `_SIZES` from one set to the next
_MOST_SETS = 4


def with_resting_sets(plant: Plant, design: Design, blocks: int, arrivals: Array, time_constant: float) -> Design:
    """For tubes that keep the generators of `blocks` steps. `arrivals` is an ellipsoid of size about 1."""
    design = replace(design, generators=np.zeros((1, len(design.metric), blocks, design.generators.shape[3])))
    tracked = len(design.metric)
    coordinates, problem = design.problem(plant)
    resting = at_rest(coordinates, problem, design.within)
    held = np.arange(tracked) < coordinates.held

    def with_set(generators: Array, ellipsoid: Array) -> Design:
        return replace(design, generators=generators[None], ellipsoids=ellipsoid[None])

    seed = with_set(0 * design.generators[0], _SEED * np.eye(tracked)).resting_sets(coordinates)
    stretch = blocks * int(time_constant // blocks + 1)  # whole rounds of the ring of generators
    radius = np.zeros(coordinates.held)
    for settling, (end, _) in enumerate(islice(resting_tube(resting._replace(rest=seed), 0), LONGEST_RETURN // 2), 1):
        if settling % stretch == 0:
            before, radius = radius, end.radius[: coordinates.held].copy()
            if (radius <= (1 + _SETTLED) * before).all():
                break
    else:
        raise Unproved("at rest, the tube does not stop growing")
    offset = (end.centre - seed.point)[:tracked]
    generators = end.generators.reshape(design.generators.shape[1:]) * held[:, None, None]
    least = end.ellipsoid + 2 * np.outer(offset, offset)
    found: list[tuple[Array, Array, Array]] = []
    failure = Unproved("there is no resting set")
    place = 0
    while place < len(_SIZES) and len(found) < _MOST_SETS:
        ellipsoid = (_SPARE_ELLIPSOID * least + _SIZES[place] ** 2 * arrivals) * np.outer(held, held)
        ellipsoid = (ellipsoid + ellipsoid.T) / 2 + (_ROUNDNESS * np.trace(ellipsoid) + _SEED) * np.eye(tracked)
        place += 1
        try:
            own = _SPARE_GENERATORS * generators
            rest = with_set(own, ellipsoid).resting_sets(coordinates)
            run = resting._replace(rest=rest, horizon=min(settling + int(_RETURN * stretch), LONGEST_RETURN))
            reach = proved_reach(coordinates, problem._replace(rest=rest), run, design.within, 0)
        except Unproved as reason:
            failure = reason
            continue
        found.append((own, ellipsoid, _SPARE_REACH * reach))
        if (_SIZES[place - 1] ** 2 * np.diag(arrivals) <= np.diag(least) / 4 + _SEED).all():
            break
        place += _SMALLER - 1
    if not found:
        raise failure
    generators, ellipsoids, reach = map(np.array, zip(*found))
    return replace(design, generators=generators, ellipsoids=ellipsoids, reach=reach)
