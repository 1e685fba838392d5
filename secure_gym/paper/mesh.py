"""Assumption 3: a triangulation of a set's boundary, and a spacing d_a that truly covers it."""

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._support import Array, positive, whole
from ..algebra import expr as e
from ..algebra.enclosure import Enclosure
from ..errors import InputError
from ..families.barriers.search.shapes import read_barrier
from ..families.barriers.search.verification import BUDGET
from ..model.checks import describe
from ..model.plant import Plant
from ..model.region import Region, unit
from ..proofs.boxes import cover
from ..proofs.containment import confined
from ..proofs.ellipsoids import roundness
from ..proofs.step_test import Row, StepTest
from .scope import compact_plant

MAX_BYTES = 2 * 2**30
# At its peak, building a mesh holds about this many arrays of each kind.
_SIMPLEX_COPIES = 5
_POINT_COPIES = 4
_MAX_CELLS = 10**9  # far beyond any memory, so the search for a subdivision may stop here
_SMALLEST_BOX = 1 / 8  # of the longest edge: the most by which the covering radius is overstated
_RELATIVE_ROUNDING = 1e-9  # of a length
_VERTEX_ROUNDING = 1e-14  # of each coordinate of a vertex


@dataclass(frozen=True)
class Mesh:
    """A triangulation of a set's boundary.

    Attributes:
        points: The vertices, (N, n), in the states' units.
        simplices: Rows of n positions in `points`.
        spacing: d_a. Every boundary point is within it of a vertex, and no edge of a simplex is longer.
    """

    points: Array
    simplices: Array
    spacing: float


class _Size(NamedTuple):
    points: int
    simplices: int


def _size(n: int, cells: int) -> _Size:
    """Of the mesh on a cube with 2*cells intervals along each edge."""
    return _Size(
        points=(2 * cells + 1) ** n - (2 * cells - 1) ** n,
        simplices=2 * n * (2 * cells) ** (n - 1) * math.factorial(n - 1),
    )


def _cells(n: int, points: int) -> int:
    """The coarsest subdivision with at least this many points."""
    if n == 1:
        return 1
    cells = max(int(math.exp((math.log(points) - math.log(2 * n)) / (n - 1)) / 2) - 1, 1)
    while _size(n, cells).points < points and cells < _MAX_CELLS:
        cells += 1
    return cells


def remark2(n: int, spacing: float) -> int:
    """Points that our mesh needs for this spacing on the unit sphere. It grows exponentially in n.

    Args:
        n: The number of states.
        spacing: d_a.

    Returns:
        The number of points.

    Raises:
        InputError: An argument is not positive.
    """
    step = positive(spacing, "spacing") / math.sqrt(max(whole(n, "n") - 1, 1))
    return _size(n, math.ceil(math.pi / 4 / step)).points


def check_size(n: int, points: int) -> None:
    """Raise an `InputError` unless a mesh of this many points fits in memory."""
    size = _size(n, _cells(n, whole(points, "points")))
    needed = np.dtype(float).itemsize * n * (_SIMPLEX_COPIES * size.simplices + _POINT_COPIES * size.points)
    if needed > MAX_BYTES:
        raise InputError(
            f"a mesh of {size.points:,} points and {size.simplices:,} simplices in {n} dimensions needs about "
            f"{needed / 2**30:.3g} GiB, more than the limit of {MAX_BYTES // 2**30}; "
            "use fewer points, or secure_gym.verify"
        )


@functools.lru_cache(maxsize=2)
def _sphere(n: int, cells: int) -> Mesh:
    """A cube's faces, cut into Kuhn simplices that point away from the axes, and spread evenly in angle.

    Its spacing is only the longest edge. A vertex is numbered by its grid coordinates, as digits in base 2*cells + 1.
    """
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
    congruent_part = simplices[: len(codes[0])]
    return Mesh(points, simplices, _longest_edge(points, congruent_part))


def _longest_edge(points: Array, simplices: Array) -> float:
    pairs = itertools.combinations(simplices.T, 2)
    return max((float(np.linalg.norm(points[a] - points[b], axis=1).max()) for a, b in pairs), default=0.0)


def proved_extent(region: Region) -> tuple[Array, Array]:
    """A box in y that holds the set, once it is proved that each ray from the centre leaves it only once."""
    box = region.extent
    y = e.variables(region.n)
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


def _halve(lo: Array, hi: Array, axis: int) -> tuple[Array, Array]:
    middle = (lo + hi)[:, axis] / 2
    lo, hi = np.r_[lo, lo], np.r_[hi, hi]
    lo[: len(middle), axis] = hi[len(middle) :, axis] = middle
    return lo, hi


def _covering_radius(region: Region, points: Array, goal: float) -> float:
    """An upper bound on the distance from the boundary to the points, refined only while it exceeds `goal`."""
    from scipy.spatial import KDTree

    tree = KDTree(points)
    enclosure = Enclosure(region.whiten(region.scaled), region.n)
    stretch = np.abs(region.frame)
    radius = goal
    lo, hi = (side[None] for side in proved_extent(region))
    while len(lo):
        least, most = enclosure(lo, hi)
        crossed = ~(least > 0).any(axis=1) & ~(most < 0).all(axis=1)
        lo, hi = lo[crossed], hi[crossed]
        half_diagonal = np.linalg.norm((hi - lo) / 2 @ stretch.T, axis=1)
        distance = tree.query(region.centre + (lo + hi) / 2 @ region.frame.T)[0] + half_diagonal
        radius = max(radius, distance[half_diagonal < goal * _SMALLEST_BOX].max(initial=0))
        lo, hi = lo[distance > radius], hi[distance > radius]
        if len(lo):
            longest_side = ((hi - lo)[0] * np.linalg.norm(stretch, axis=0)).argmax()
            lo, hi = _halve(lo, hi, longest_side)
    return float(radius)


def _on_ellipsoid(region: Region, sphere: Mesh) -> Mesh | None:
    """The sphere's mesh, mapped onto the region with a spacing in closed form. None if that is no ellipsoid."""
    if region.ellipsoid is None:
        return None
    centre, frame = region.ellipsoid
    misfit = roundness(Region(region.surfaces, centre, frame))
    if not np.isfinite(misfit):
        return None
    vertices = centre + sphere.points @ frame.T
    semiaxes = np.linalg.svd(frame, compute_uv=False)
    is_ball = semiaxes[0] - semiaxes[-1] < _RELATIVE_ROUNDING * semiaxes[0]
    edge = semiaxes[0] * sphere.spacing if is_ball else _longest_edge(vertices, sphere.simplices)
    # A point of the sphere is this far above the flat simplex below it, at most.
    sagitta = 1 - np.sqrt(max(1 - sphere.spacing**2 / 2, 0.0))
    return Mesh(vertices, sphere.simplices, edge + semiaxes[0] * (sagitta + misfit))


def _on_star(region: Region, sphere: Mesh) -> Mesh:
    """The sphere's mesh, moved along rays onto the boundary of a star-shaped region."""
    vertices = region.edge(sphere.points)
    edge = max(_longest_edge(vertices, sphere.simplices), _RELATIVE_ROUNDING * np.abs(region.frame).max())
    return Mesh(vertices, sphere.simplices, _covering_radius(region, vertices, edge))


def triangulate(region: Region, points: int) -> Mesh:
    """A mesh of at least this many points on the region's boundary."""
    check_size(region.n, points)
    sphere = _sphere(region.n, _cells(region.n, points))
    mesh = _on_ellipsoid(region, sphere) or _on_star(region, sphere)
    spacing = mesh.spacing * (1 + _RELATIVE_ROUNDING) + _VERTEX_ROUNDING * region.n * np.abs(mesh.points).max()
    return Mesh(mesh.points, mesh.simplices, float(spacing))


def sublevel_set(region: Region, level: float) -> Region:
    """S_c = {B <= -c}."""
    if not positive(level, "level", or_zero=True) < region.depths.min():
        raise InputError(f"level: must be below c_M = {region.depths.min():g}, where the set vanishes")
    return Region(tuple(surface + level for surface in region.surfaces), region.centre, region.frame)


def boundary_mesh(
    plant: Plant | str, points: int, barrier: str | Sequence[str] | None = None, level: float = 0.0
) -> Mesh:
    """Triangulate the boundary of {barrier <= -level}.

    Args:
        plant: A plant, or a name or path for `load_plant`. Only its states and safe set matter.
        points: The least number of vertices.
        barrier: An expression, or several that must all hold. By default the safe set's limits.
        level: The paper's c, in the units of the barrier.

    Returns:
        The mesh, with a spacing that is proved to cover the boundary.

    Raises:
        InputError: The plant has periodic states or ranges, the set is not proved star-shaped and bounded, or the mesh
            would need more than 2 GiB.
    """
    plant = compact_plant(plant)
    check_size(plant.n, points)
    return triangulate(sublevel_set(read_barrier(plant, barrier).region(plant), level), points)
