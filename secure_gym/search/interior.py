"""A barrier method for semidefinite programs in one symmetric matrix V and a few scalars z.

General solvers factor a system as large as all the cones together. Here every cone is a sum of terms
T V Tᵀ, so Newton's system has only as many rows as V has entries, and is built from small products.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from .._support import Array


@dataclass
class Cone:
    """constant + sum_t c_t T_t V T_tᵀ + sum_i z_i scalars[i], to be positive definite."""

    constant: Array
    terms: Sequence[tuple[float, Array]] = ()
    scalars: dict[int, Array] = field(default_factory=dict)


class Program:
    """A point x is the upper triangle of V, then z. Constraints are the cones and rows @ x < limits."""

    def __init__(self, order: int, scalars: int) -> None:
        self.order = order
        self.i, self.j = np.triu_indices(order)
        self.entries = len(self.i)
        self.size = self.entries + scalars
        self.factor = np.where(self.i == self.j, 1.0, 2.0)
        self.cones: list[Cone] = []
        self.rows, self.limits = np.zeros((0, self.size)), np.zeros(0)

    def matrix(self, x: Array) -> Array:
        V = np.empty((self.order, self.order))
        V[self.i, self.j] = V[self.j, self.i] = x[: self.entries]
        return V

    def pairing(self, G: Array) -> Array:
        """The row that gives trace(G V), for symmetric G."""
        return np.r_[G[self.i, self.j] * self.factor, np.zeros(self.size - self.entries)]

    def scalar(self, index: int) -> Array:
        return np.eye(1, self.size, self.entries + index)[0]

    def limit(self, row: Array, value: float) -> None:
        self.rows, self.limits = np.vstack([self.rows, row]), np.r_[self.limits, value]

    def linear_part(self, cone: Cone, x: Array) -> Array:
        V, value = self.matrix(x), np.zeros_like(cone.constant)
        for c, T in cone.terms:
            value += c * T @ V @ T.T
        for index, D in cone.scalars.items():
            value += x[self.entries + index] * D
        return value

    def log_det(self, cone: Cone, x: Array) -> float:
        return float(np.linalg.slogdet(cone.constant + self.linear_part(cone, x))[1])

    def _derivatives(self, cones: Sequence[Cone], weights: Array, x: Array) -> tuple[Array, Array, list[Array]]:
        """Gradients of each log det, the Hessian of -sum(weight * log det), and inverse Cholesky factors."""
        N, d = self.entries, self.order
        gradients, H = np.zeros((len(cones), self.size)), np.zeros((self.size, self.size))
        blocks, signs, whiteners = [], [], []
        for gradient, cone, weight in zip(gradients, cones, weights):
            R = np.linalg.inv(np.linalg.cholesky(cone.constant + self.linear_part(cone, x)))
            whiteners.append(R)
            terms = [(c, R @ T) for c, T in cone.terms]
            for c, T in terms:
                gradient += c * self.pairing(T.T @ T)
                blocks += [(T.T @ other).ravel() for _, other in terms]
                signs += [weight * c * sign for sign, _ in terms]
            if cone.scalars:
                where, D = N + np.array(list(cone.scalars)), R @ np.array(list(cone.scalars.values())) @ R.T
                gradient[where] += np.trace(D, axis1=1, axis2=2)
                H[np.ix_(where, where)] += weight * D.reshape(len(D), -1) @ D.reshape(len(D), -1).T
                for c, T in terms:
                    cross = weight * c * (T.T @ D @ T)[:, self.i, self.j] * self.factor
                    H[where, :N] += cross
                    H[:N, where] += cross.T
        U, start = np.array(blocks).reshape(-1, d, d), 0
        signed = U * np.array(signs)[:, None, None]
        for a in range(d):  # the rows (a, b >= a) of sum U_ac U_bd + U_ad U_bc
            products = signed[:, a].T @ U[:, a:].transpose(1, 0, 2)
            rows = slice(start, start + d - a)
            pairs = products[:, self.i, self.j] + products[:, self.j, self.i]
            H[rows, :N] += pairs * (self.factor[rows, None] * self.factor / 2)
            start += d - a
        return gradients, H, whiteners

    def maximise(
        self,
        x: Array,
        free: Array,
        objective: Array | Cone,
        gap: float,
        *,
        done: Callable[[Array], bool] = lambda x: False,
        floor: tuple[Cone, float] | None = None,
        sharpness: float = 1.0,
    ) -> Array:
        """Raise a row's value or a cone's log det, from a strictly feasible x, moving only `free` entries.

        `floor` keeps a cone's log det above a value. Every iterate is feasible, so stopping early is safe.
        """
        extra = objective if isinstance(objective, Cone) else floor[0] if floor else None
        cones = [*self.cones, *([extra] if extra else [])]
        complexity = len(self.rows) + sum(len(cone.constant) for cone in self.cones)
        for _ in range(300):
            if done(x):
                break
            room = self.log_det(floor[0], x) - floor[1] if floor else np.inf
            try:
                x, decrement = self._newton(x, free, objective, cones, sharpness, room)
            except np.linalg.LinAlgError:  # the limit of double precision
                break
            if decrement < 0.5:
                if complexity / sharpness < gap:
                    break
                sharpness *= 8
        return x

    def _newton(
        self, x: Array, free: Array, objective: Array | Cone, cones: list[Cone], sharpness: float, room: float
    ) -> tuple[Array, float]:
        weights, floored = np.ones(len(cones)), np.isfinite(room)
        pull = np.zeros(self.size) if isinstance(objective, Cone) else sharpness * objective
        # The floor counts as much as a whole cone, or the path would crawl along it.
        heft = len(cones[-1].constant)
        if len(cones) > len(self.cones):
            weights[-1] = heft / room if floored else sharpness
        gradients, H, whiteners = self._derivatives(cones, weights, x)
        scaled = self.rows / (self.limits - self.rows @ x)[:, None]
        uphill = pull + weights @ gradients - scaled.sum(axis=0)
        curved = np.vstack([scaled, gradients[-1] * heft**0.5 / room])
        H += curved.T @ curved
        H = H[np.ix_(free, free)] if not free.all() else H
        unit = np.abs(np.diag(H)) ** -0.5
        H *= unit
        H *= unit[:, None]
        H.flat[:: len(H) + 1] += 1e-13
        step = np.zeros(self.size)
        step[free] = unit * cho_solve(cho_factor(H.T, overwrite_a=True, check_finite=False), unit * uphill[free])

        # Along the step each log det is a sum of log(1 + t*eigenvalue), so the line search is cheap.
        rates = [np.linalg.eigvalsh(R @ self.linear_part(c, step) @ R.T) for c, R in zip(cones, whiteners)]
        walls = -scaled @ step
        longest = min(0.95 / max(-np.concatenate([*rates, walls]).min(), 1e-9), 8.0)
        t = longest * np.r_[np.linspace(1, 0.05, 39), np.geomspace(0.04, 1e-6, 20)]
        gains = np.array([np.log1p(t[:, None] * rate).sum(axis=1) for rate in rates])
        if floored:
            gains[-1] = room * np.log(np.maximum(1 + gains[-1] / room, 1e-300))
        merit = t * (pull @ step) + weights @ gains + np.log1p(t[:, None] * walls).sum(axis=1)
        if not merit.max() > 0:
            return x, 0.0
        return x + t[merit.argmax()] * step, float(uphill @ step)
