"""The exact discretisation of x' = Ax + r over any part of a step, however stiff A is, by doubling a tiny step."""

from __future__ import annotations

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from .._support import Array
from ..algebra.interval import EPS
from .balls import UP, Ball, lengths, spectral_norms
from .claim import Unproved

_TINY_STEP = 2.0**-30  # |A|h of the first level, at which two terms of the exponential are exact to rounding
_MAX_LEVELS = 80
_SOURCES_KEPT = 200  # a search asks for the same ones again and again
_NEAR_IDENTITY = 1e-3  # below this distance, the triangle inequality is a good enough bound on a norm
_NEARLY_STRAIGHT = 0.2  # |Φ - I| of a piece below which its second derivative bounds its bending well
_NEGLIGIBLE_AXIS = 1e-10  # share of an ellipsoid's longest axis below which another is moved into its box


class Power(NamedTuple):
    """A matrix I + `change`, whose error is also at most `error` in norm. Its own norm is at most `norm`.

    Entrywise radii stay small for badly scaled matrices, and norms for rotations; each clips the other.
    """

    change: Ball
    error: float
    norm: float

    @staticmethod
    def of(change: Ball, error: float = math.inf) -> Power:
        """Lemma 15."""
        change = Ball(change.mid, np.minimum(change.radius, error))
        error = min(error, float(lengths(change.radius, (0, 1))))
        distance = float(lengths(change.mid, (0, 1)))
        if distance < _NEAR_IDENTITY:
            return Power(change, error, (1 + distance + error) * UP)
        return Power(change, error, (float(spectral_norms(np.eye(len(change.mid)) + change.mid)) + error) * UP)

    @property
    def matrix(self) -> Ball:
        return self.change + np.eye(len(self.change.mid))

    def squared(self) -> Power:
        """(I + E)² = I + 2E + E², which keeps the digits of slow modes (Lemma 15)."""
        mid = self.change.mid
        radius = self.change.radius
        computed = Ball.of(2 * mid) + Ball.of(mid) @ mid
        size = self.matrix.size
        carried = size @ radius + radius @ size
        error = 2 * self.norm * self.error + self.error**2 + float(lengths(computed.radius, (0, 1)))
        return Power.of(Ball(computed.mid, (computed.radius + carried) * UP), error * UP)


class Level(NamedTuple):
    """Over a time τ: Φ(τ) = exp(Aτ), its `integral` Ψ(τ), and entrywise bounds on sup|Φ| and on the integral of |Φ|."""

    time: float
    flow: Power
    integral: Ball
    envelope: Array
    gain: Array


class Reach(NamedTuple):
    """The set {factor @ z + b : |z| <= 1 in the Euclidean norm, |b| <= box}."""

    factor: Array
    box: Array

    @staticmethod
    def of(factor: Ball, box: Array, negligible: float = _NEGLIGIBLE_AXIS) -> Reach:
        """A set with few columns that holds the given one (Lemma 16)."""
        if not np.isfinite(factor.size).all():
            raise Unproved("the plant's response over one step overflows")
        if not factor.mid.shape[1]:
            return Reach(factor.mid, box)
        axes = np.linalg.svd(factor.mid)[2].T
        skew = float(lengths((axes.T @ Ball.of(axes) - np.eye(len(axes))).size, (0, 1)))
        turned = (factor @ axes) * (UP / max(1 - skew, EPS))
        widths = np.abs(turned.mid).max(axis=0)
        kept = widths > negligible * widths.max()
        rest = np.where(kept, turned.radius, turned.size)
        return Reach(turned.mid[:, kept], (box + lengths(rest)) * UP)


class ZeroOrderHold:
    """`levels[k]` covers the time dt / 2^k."""

    def __init__(self, A: Array, dt: float) -> None:
        """Lemma 15."""
        self.A = A
        speed = float(lengths(A, (0, 1))) * dt
        halvings = math.ceil(math.log2(max(speed, 1.0) / _TINY_STEP)) if math.isfinite(speed) else math.inf
        if halvings > _MAX_LEVELS:
            raise Unproved("the plant's fastest mode is beyond double precision at this dt")
        level = self._first_level(math.ldexp(dt, -int(halvings)))
        self.levels = [level]
        peak = 1 + 2 * _TINY_STEP  # of |Φ| in norm, so far
        for _ in range(int(halvings)):
            peak *= max(level.flow.norm, 1.0) * UP
            level = _doubled(level, peak)
            self.levels.insert(0, level)
        n = len(A)
        self._reached: dict[bytes, list[Reach]] = {}
        self._known = {Fraction(0): (Ball.of(np.zeros((n, n))), Ball.of(np.zeros((n, n))))}

    def _first_level(self, h: float) -> Level:
        eye = np.eye(len(self.A))
        Z = Ball.of(self.A) * h
        tail = _TINY_STEP**3  # bounds every entry of the terms that are left out
        change = Z + (Z @ Z) * 0.5
        mean = Z * 0.5 + eye
        mean = Ball(mean.mid, mean.radius + (Z.size @ Z.size + tail) * UP)
        envelope = (eye + Z.size + Z.size @ Z.size + tail) * UP
        return Level(h, Power.of(Ball(change.mid, change.radius + tail)), mean * h, envelope, envelope * h * UP)

    def at(self, share: Fraction) -> tuple[Ball, Ball]:
        """Φ(t) - I and Ψ(t) at t = share·dt, for a share whose denominator is a power of 2 (Lemma 15)."""
        if share not in self._known:
            last = self.levels[share.denominator.bit_length() - 1]
            change, integral = self.at(share - Fraction(1, share.denominator))
            integral = integral + last.integral + change @ last.integral
            self._known[share] = change + last.flow.change + change @ last.flow.change, integral
        return self._known[share]

    def reach(self, source: Array) -> list[Reach]:
        """Per level, what x' = Ax + source @ z reaches from rest while the mean of |z|² is at most 1 (Lemma 16)."""
        key = source.tobytes()
        if key not in self._reached:
            self._reached = dict(list(self._reached.items())[-_SOURCES_KEPT:]) | {key: self._reach(source)}
        return self._reached[key]

    def _reach(self, source: Array) -> list[Reach]:
        first = self.levels[-1]
        bent = (first.envelope - np.eye(len(source)) + EPS) @ lengths(source) * first.time * UP
        found = [Reach.of(Ball.of(source) * first.time, bent)]
        for level in self.levels[:0:-1]:
            factor, box = found[0]
            flow = level.flow
            # Each half of the doubled time may have a mean square of up to 2, at the other's expense.
            both = Ball.beside([Ball.of(factor), flow.matrix @ factor]) * (math.sqrt(2) * UP)
            moved = np.minimum(flow.matrix.size @ box, flow.norm * lengths(box))
            found.insert(0, Reach.of(both, math.sqrt(2) * np.hypot(box, moved) * UP))
        return found

    def chord_gap(self, rows: Ball, halvings: int) -> Array:
        """G with |rows @ (Ψ(t) - (t/τ)Ψ(τ)) r| <= G|r| entrywise, for 0 <= t <= τ = dt / 2^halvings (Lemma 17)."""
        gap = np.zeros(rows.mid.shape)
        level = self.levels[halvings]
        for shorter in self.levels[halvings + 1 :]:
            if np.abs(level.flow.change.mid).sum(axis=1).max() < _NEARLY_STRAIGHT:
                break
            level = shorter
            gap += 0.5 * (rows @ (level.flow.change @ level.integral)).size
        gap += (rows @ self.A).size * (level.time**2 / 8)
        return gap @ self.levels[halvings].envelope * UP


def _doubled(level: Level, peak: float) -> Level:
    """Lemma 15."""
    flow = level.flow
    late = np.minimum(flow.matrix.size @ level.envelope * UP, peak)
    late_gain = np.minimum(flow.matrix.size @ level.gain, late * level.time)
    integral = (flow.change + 2 * np.eye(len(late))) @ level.integral
    return Level(
        2 * level.time, flow.squared(), integral, np.maximum(level.envelope, late), (level.gain + late_gain) * UP
    )


Hold = ZeroOrderHold  # as shields that 0.2.0 pickled name it
