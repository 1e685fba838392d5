"""Assumption 3: a triangulation of a set's boundary, and a spacing d_a that truly covers it."""

import functools
import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._support import Array, positive, whole
from ..algebra import expr as e
from ..algebra.enclosure import Enclosure
from ..errors import InputError
from ..model.checks import describe
from ..model.loading import load_plant
from ..model.plant import Plant
from ..model.region import Region, unit
from ..proofs.boxes import cover
from ..proofs.conditions import Row, StepTest
from ..proofs.containment import confined
from ..proofs.ellipsoids import roundness
from ..search.shapes import read_barrier
from ..verification import BUDGET

MAX_BYTES = 2 * 2**30


class MeshTooLarge(InputError):
    """The mesh would not fit in memory."""


@dataclass(frozen=True)
class Mesh:
    """Every boundary point is within `spacing` of one of `points`, and no edge of a simplex is longer."""

    points: Array
    simplices: Array
    spacing: float


def _size(n: int, cells: int) -> tuple[int, int]:
    """Points and simplices on a cube with 2*cells intervals along each edge."""
    return (2 * cells + 1) ** n - (2 * cells - 1) ** n, 2 * n * (2 * cells) ** (n - 1) * math.factorial(n - 1)


def _cells(n: int, points: int) -> int:
    """The coarsest subdivision with at least this many points."""
    if n == 1:
        return 1
    cells = max(int(math.exp((math.log(points) - math.log(2 * n)) / (n - 1)) / 2) - 1, 1)
    while _size(n, cells)[0] < points and cells < 10**9:
        cells += 1
    return cells


def remark2(n: int, spacing: float) -> int:
    """Points that our mesh needs for this spacing on the unit sphere. It grows exponentially in n."""
    step = positive(spacing, "spacing") / math.sqrt(max(whole(n, "n") - 1, 1))
    return _size(n, math.ceil(math.pi / 4 / step))[0]


def check_size(n: int, points: int) -> None:
    count, simplices = _size(n, _cells(n, whole(points, "points")))
    needed = 8 * n * (5 * simplices + 4 * count)
    if needed > MAX_BYTES:
        raise MeshTooLarge(
            f"a mesh of {count:,} points and {simplices:,} simplices in {n} dimensions needs about "
            f"{needed / 2**30:.3g} GiB, more than the limit of {MAX_BYTES // 2**30}; "
            "use fewer points, or secure_gym.verify"
        )


@functools.lru_cache(maxsize=2)
def _sphere(n: int, cells: int) -> tuple[Array, Array, float]:
    """A cube's faces, cut into Kuhn simplices that point away from the axes, and spread evenly in angle."""
    radix = (2 * cells + 1) ** np.arange(n, dtype=np.int64)
    corners = np.indices((cells,) * (n - 1)).reshape(n - 1, cells ** (n - 1)).T
    orders = np.array(list(itertools.permutations(range(n - 1))), dtype=int).reshape(math.factorial(n - 1), n - 1)
    codes = []
    for axis, signs in itertools.product(range(n), itertools.product((-1, 1), repeat=n)):
        strides = np.delete(radix * signs, axis)
        walks = np.c_[np.zeros(len(orders), np.int64), np.cumsum(strides[orders], axis=1)]
        origin = cells * (radix.sum() + signs[axis] * radix[axis])
        codes.append((origin + (corners @ strides)[:, None, None] + walks).reshape(-1, n))
    numbers, simplices = np.unique(np.concatenate(codes), return_inverse=True)
    points = unit(np.tan(np.pi / 4 * (numbers[:, None] // radix % (2 * cells + 1) - cells) / cells))
    simplices = simplices.reshape(-1, n)
    simplices.flags.writeable = False
    return points, simplices, _longest_edge(points, simplices[: len(codes[0])])  # the other parts are congruent


def _longest_edge(points: Array, simplices: Array) -> float:
    pairs = itertools.combinations(simplices.T, 2)
    return max((float(np.linalg.norm(points[a] - points[b], axis=1).max()) for a, b in pairs), default=0.0)


def proved_extent(region: Region) -> tuple[Array, Array]:
    """A box in y that holds the set, once it is proved that each ray from the centre leaves it only once."""
    box, y = region.extent, e.variables(region.n)
    surfaces = region.whiten(region.scaled)
    result = confined(region, *box, BUDGET)
    if result.proved:
        outward = [Row(k, -e.lie(surface, y)) for k, surface in enumerate(surfaces)]
        result = cover(StepTest(surfaces, outward), *box, BUDGET, edge_only=True)
    if not result.proved:
        names = [f"x[{i}]" for i in range(region.n)]
        where = "" if result.stuck is None else f", near {describe(names, region.centre + region.frame @ result.stuck)}"
        raise InputError(
            f"barrier: the set is not star-shaped about {region.centre} and bounded, or cannot be shown so{where}"
        )
    return box


def _covering_radius(region: Region, points: Array, goal: float) -> float:
    """An upper bound on the distance from the boundary to the points, refined only while it exceeds `goal`."""
    from scipy.spatial import KDTree

    tree, enclosure = KDTree(points), Enclosure(region.whiten(region.scaled), region.n)
    lo, hi = (side[None] for side in proved_extent(region))
    stretch, radius = np.abs(region.frame), goal
    while len(lo):
        least, most = enclosure(lo, hi)
        crossed = ~(least > 0).any(axis=1) & ~(most < 0).all(axis=1)
        lo, hi = lo[crossed], hi[crossed]
        half = np.linalg.norm((hi - lo) / 2 @ stretch.T, axis=1)
        far = tree.query(region.centre + (lo + hi) / 2 @ region.frame.T)[0] + half
        small = half < goal / 8
        radius = max(radius, far[small].max(initial=0))
        lo, hi = lo[far > radius], hi[far > radius]
        if len(lo):
            axis = ((hi - lo)[0] * np.linalg.norm(stretch, axis=0)).argmax()
            middle, lo, hi = (lo + hi)[:, axis] / 2, np.r_[lo, lo], np.r_[hi, hi]
            lo[: len(middle), axis] = hi[len(middle) :, axis] = middle
    return float(radius)


def triangulate(region: Region, points: int) -> Mesh:
    check_size(region.n, points)
    sphere, simplices, chord = _sphere(region.n, _cells(region.n, points))
    round_region = region.ellipsoid and Region(region.surfaces, *region.ellipsoid)
    if round_region and np.isfinite(gap := roundness(round_region)):
        frame = round_region.frame
        vertices, sizes = round_region.centre + sphere @ frame.T, np.linalg.svd(frame, compute_uv=False)
        edge = sizes[0] * chord if sizes[0] - sizes[-1] < 1e-9 * sizes[0] else _longest_edge(vertices, simplices)
        # A point of the sphere is this far above the flat simplex below it, at most.
        bulge = 1 - np.sqrt(max(1 - chord**2 / 2, 0.0))
        spacing = edge + sizes[0] * (bulge + gap)
    else:
        vertices = region.edge(sphere)
        floor = 1e-9 * np.abs(region.frame).max()
        spacing = _covering_radius(region, vertices, max(_longest_edge(vertices, simplices), floor))
    return Mesh(vertices, simplices, float(spacing * (1 + 1e-9) + 1e-14 * region.n * np.abs(vertices).max()))


def sublevel_set(region: Region, level: float) -> Region:
    """S_c = {B <= -c}."""
    if not positive(level, "level", or_zero=True) < region.depths.min():
        raise InputError(f"level: must be below c_M = {region.depths.min():g}, where the set vanishes")
    return Region(tuple(surface + level for surface in region.surfaces), region.centre, region.frame)


def boundary_mesh(plant: Plant | str, points: int, barrier: Any = None, level: float = 0.0) -> Mesh:
    """A mesh with at least `points` points on the boundary of {barrier <= -level}; by default the safe set."""
    plant = load_plant(plant)
    check_size(plant.n, points)
    return triangulate(sublevel_set(read_barrier(plant, barrier).region(plant), level), points)
