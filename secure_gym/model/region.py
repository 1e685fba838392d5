"""Sets {x : every surface <= 0}. Their geometry is in floating point, and nothing here is a proof."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from .._frozen import FrozenData, frozen
from .._support import Array
from ..algebra import expr as e
from ..algebra.angles import wrap
from ..algebra.expr import Expr
from ..algebra.tape import Tape
from .geometry import (
    Ellipsoid,
    directions,
    even_points,
    fit_ellipsoid,
    independent_groups,
    is_convex,
    log_ball,
    ray_exits,
    triangular,
    unit,
)

__all__ = ["Region", "directions", "even_points", "fit_ellipsoid", "log_ball", "ray_exits", "triangular", "unit"]

INSIDE = 1 - 1e-12  # share of the way to an edge at which rounding cannot put a state outside
_EXTENT_RAYS = 4000
_EXTENT_MARGIN = 1.1  # for what lies between the rays
_LARGEST_EXTENT = 1e6
_BOX_SAMPLES = 2**19
_RAY_SAMPLES = 2**15
_BOX_SAMPLING_STATES = 5  # with more, too few points of a box land in a round set
_ENOUGH_HITS = 1000  # for a volume within about 3%


@dataclass(eq=False)
class Region(FrozenData):
    """The set on which every surface is at most 0.

    In x = centre + frame @ y the set is roughly the unit ball. Provers and samplers work in y, so the units of x do
    not matter. Only a plant's `safe_set` may be unbounded.

    Attributes:
        surfaces: Expressions of the states.
        centre: A point strictly inside.
        frame: Lower triangular, with a positive diagonal.
        bounds: The lowest and highest value of each state, if known. Without them, the parts of the set that
            cannot be seen from the centre may be missed by `extent` and `log_volume`.
        periodic: The states that `level` wraps to ±pi.
    """

    surfaces: tuple[Expr, ...]
    centre: Array
    frame: Array
    bounds: tuple[Array, Array] | None = None
    periodic: tuple[int, ...] = ()
    is_costly = False

    def __post_init__(self) -> None:
        self.surfaces = tuple(self.surfaces)
        if self.bounds is not None:
            self.bounds = frozen(self.bounds[0]), frozen(self.bounds[1])
        super().__post_init__()

    @property
    def n(self) -> int:
        """The number of states."""
        return len(self.centre)

    @cached_property
    def tape(self) -> Tape:
        """Evaluates the surfaces."""
        return Tape(self.surfaces, self.n)

    @cached_property
    def depths(self) -> Array:
        """How far below zero each surface is at the centre."""
        return frozen(-self.tape(self.centre))

    @cached_property
    def scaled(self) -> tuple[Expr, ...]:
        """The surfaces, each scaled to be -1 at the centre."""
        return tuple(float(1 / depth) * surface for surface, depth in zip(self.surfaces, self.depths))

    def level(self, states: ArrayLike) -> Array:
        """The largest scaled surface, (..., n) -> (...): -1 at the centre, 0 on the edge."""
        if self.periodic:
            states = wrap(np.asarray(states), np.array(self.periodic))
        highest = (self.tape(states) / self.depths).max(axis=-1)
        return np.fmin(highest, np.inf)  # an undefined state is outside

    def whiten(self, roots: Sequence[Expr]) -> list[Expr]:
        """The same functions, of y."""
        y = e.variables(self.n)
        return e.substitute(roots, {y[i]: e.dot(self.frame[i], y) + self.centre[i] for i in range(self.n)})

    def radii(self, rays: Array) -> Array:
        """Distance to the edge along directions in y."""
        return ray_exits(self.tape, self.centre, rays @ self.frame.T)

    def edge(self, rays: Array) -> Array:
        """States just inside the edge, along directions in y."""
        return self.centre + self.radii(rays)[:, None] * (rays @ self.frame.T)

    def sample(self, rays: Array, depths: Array, reach: float) -> Array:
        """See `StateSet`. A ray may cross a hole on its way to the edge."""
        to_edge = rays * (ray_exits(self.tape, self.centre, rays)[:, None] * min(reach, INSIDE))
        return self.centre + depths[:, None] * to_edge

    @cached_property
    def is_convex(self) -> bool:
        """Whether the form of the surfaces shows that the set is convex."""
        return is_convex(self.surfaces, self.centre)

    @cached_property
    def extent(self) -> tuple[Array, Array]:
        """A box in y that seems to hold the set."""
        if self.bounds is not None and not self.is_convex:
            low, high = self.bounds
            unframe = np.linalg.inv(self.frame)
            middle = unframe @ ((low + high) / 2 - self.centre)
            half = np.abs(unframe) @ (high - low) / 2
            points = np.array([middle - half, middle + half])
        else:
            rays = np.r_[directions(self.n, _EXTENT_RAYS), np.eye(self.n), -np.eye(self.n)]
            points = rays * np.minimum(self.radii(rays), _LARGEST_EXTENT)[:, None]
        return frozen(_EXTENT_MARGIN * points.min(axis=0)), frozen(_EXTENT_MARGIN * points.max(axis=0))

    @cached_property
    def ellipsoid(self) -> Ellipsoid | None:
        """The set as an ellipsoid, if it is one."""
        fit = fit_ellipsoid(self.surfaces[0], self.centre, self.frame) if len(self.surfaces) == 1 else None
        return None if fit is None else Ellipsoid(frozen(fit.centre), frozen(fit.frame))

    @property
    def is_box(self) -> bool:
        """Whether each surface keeps a single state in an interval."""
        return all(surface.uses.bit_count() == 1 for surface in self.surfaces) and self.is_convex

    @property
    def volume_is_exact(self) -> bool:
        """False if `log_volume` is an estimate."""
        return self.ellipsoid is not None or self.is_box

    @cached_property
    def log_volume(self) -> float:
        """Closed form for an ellipsoid or a box; otherwise a quasi-Monte Carlo estimate."""
        n = self.n
        if self.ellipsoid is not None:
            return log_ball(n) + float(np.log(np.diag(self.ellipsoid.frame)).sum())
        if self.is_box:
            widths = ray_exits(self.tape, self.centre, np.r_[np.eye(n), -np.eye(n)])
            return float(np.log(widths[:n] + widths[n:]).sum())
        if self.bounds is not None:
            return self._log_volume_within(*self.bounds)
        if n > _BOX_SAMPLING_STATES:
            return self._log_volume_by_rays()
        low, high = self.extent
        points = low + (high - low) * even_points(n, _BOX_SAMPLES)
        inside = (self.tape(self.centre + points @ self.frame.T) <= 0).all(axis=1)
        return float(np.log(np.diag(self.frame)).sum() + np.log(high - low).sum() + np.log(inside.mean()))

    def _log_volume_within(self, low: Array, high: Array) -> float:
        """Each group of states is sampled on its own, which is more accurate than all at once."""
        groups = independent_groups(self.surfaces)
        if len(groups) > 1:
            scale = np.maximum(high - self.centre, self.centre - low)
            return sum(
                Region(tuple(surfaces), self.centre[own], np.diag(scale[own]), (low[own], high[own])).log_volume
                for own, surfaces in groups
            )
        count = _BOX_SAMPLES if self.n <= _BOX_SAMPLING_STATES else _BOX_SAMPLES * _BOX_SAMPLING_STATES // self.n
        inside = (self.tape(low + (high - low) * even_points(self.n, count)) <= 0).all(axis=1)
        if inside.sum() < _ENOUGH_HITS and (self.is_convex or not inside.any()):
            return self._log_volume_by_rays()
        return float(np.log(high - low).sum() + np.log(inside.mean()))

    def _log_volume_by_rays(self) -> float:
        """The mean of radius**n over directions, which is right for a set that is seen whole from its centre."""
        powers = self.n * np.log(self.radii(directions(self.n, _RAY_SAMPLES)))
        log_mean = np.logaddexp.reduce(powers) - np.log(len(powers))
        return float(np.log(np.diag(self.frame)).sum() + log_ball(self.n) + log_mean)
