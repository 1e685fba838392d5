"""A barrier method for semidefinite programs in one symmetric matrix V and a few scalars z.

General solvers factor a system as large as all the cones together. Here every cone is a sum of terms
T V Tᵀ, so Newton's system has only as many rows as V has entries, and is built from small products.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import scipy

from .._support import Array

_EXPANDED_ORDER = 12  # up to here, a matrix for each entry of V is cheaper than the many calls that terms need
_MAX_NEWTON_STEPS = 300
_CENTRED = 0.5  # the squared Newton decrement below which a point is near the central path
_WEIGHT_GROWTH = 8  # of the objective against the barrier, each time a point is centred
_RIDGE = 1e-13  # on the unit diagonal of Newton's matrix, against rounding
_TO_BOUNDARY = 0.95  # the fraction of the way to the nearest constraint that a step may go
_LONGEST_STEP = 8.0  # in Newton steps
_STEP_FRACTIONS = np.r_[np.linspace(1, 0.05, 39), np.geomspace(0.04, 1e-6, 20)]  # of the longest, all tried at once
_TINY = 1e-300

Term = tuple[float, Array]  # (c, T) stands for c T V Tᵀ


@dataclass
class Cone:
    """constant + sum(terms) + sum_i z_i scalars[i], to be positive definite."""

    constant: Array
    terms: Sequence[Term] = ()
    scalars: dict[int, Array] = field(default_factory=dict)


class Floor(NamedTuple):
    """log det of the cone must stay above the value."""

    cone: Cone
    value: float


class Program:
    """A point x is the upper triangle of V, then z. Constraints are the cones and rows @ x < limits."""

    def __init__(self, order: int, scalars: int) -> None:
        self.order = order
        self.i, self.j = np.triu_indices(order)
        self.entries = len(self.i)
        self.size = self.entries + scalars
        self.multiplicity = np.where(self.i == self.j, 1.0, 2.0)  # how often each entry occurs in V
        self.cones: list[Cone] = []
        self.rows = np.zeros((0, self.size))
        self.limits = np.zeros(0)

    def matrix(self, x: Array) -> Array:
        """V."""
        V = np.empty((self.order, self.order))
        V[self.i, self.j] = V[self.j, self.i] = x[: self.entries]
        return V

    def pairing(self, G: Array) -> Array:
        """The row that gives trace(G V), for symmetric G."""
        row = np.zeros(self.size)
        row[: self.entries] = G[self.i, self.j] * self.multiplicity
        return row

    def scalar(self, index: int) -> Array:
        """The row that gives z[index]."""
        return np.eye(1, self.size, self.entries + index)[0]

    def limit(self, row: Array, value: float) -> None:
        """Require row @ x < value."""
        self.rows = np.vstack([self.rows, row])
        self.limits = np.append(self.limits, value)

    def linear_part(self, cone: Cone, x: Array) -> Array:
        """The cone's matrix without its constant."""
        V = self.matrix(x)
        value = np.zeros_like(cone.constant)
        for coefficient, T in cone.terms:
            value += coefficient * T @ V @ T.T
        for index, D in cone.scalars.items():
            value += x[self.entries + index] * D
        return value

    def log_det(self, cone: Cone, x: Array) -> float:
        return float(np.linalg.slogdet(cone.constant + self.linear_part(cone, x))[1])

    def maximise(
        self,
        x: Array,
        free: Array,
        objective: Array | Cone,
        gap: float,
        *,
        done: Callable[[Array], bool] = lambda x: False,
        floor: Floor | None = None,
        weight: float = 1.0,
    ) -> Array:
        """Raise a row's value or a cone's log det to within `gap`, from a strictly feasible x.

        Only `free` entries move. `weight` is the objective's first weight against the barrier. Every iterate is
        feasible, so it is safe to stop once `done`.
        """
        barrier = _Barrier(self, free, objective, floor)
        degree = len(self.rows) + sum(len(cone.constant) for cone in self.cones)
        for _ in range(_MAX_NEWTON_STEPS):
            if done(x):
                break
            try:
                x, decrement = barrier.newton_step(x, weight)
            except np.linalg.LinAlgError:  # the limit of double precision
                break
            if decrement < _CENTRED:
                if degree / weight < gap:
                    break
                weight *= _WEIGHT_GROWTH
        return x


def _cholesky(matrix: Array) -> Array:
    """The lower factor, from LAPACK itself: on small matrices, NumPy's checks cost more than the work."""
    factor, failed = scipy.linalg.lapack.dpotrf(matrix, lower=True, overwrite_a=True)
    if failed or not np.isfinite(factor[-1, -1]):
        raise np.linalg.LinAlgError("not positive definite")
    return factor


class _Block:
    """A cone as constant + sum(terms) + sum_k x[variables[k]] * basis[k]."""

    def __init__(self, program: Program, cone: Cone) -> None:
        self.constant = cone.constant
        self.terms = list(cone.terms)
        variables = [program.entries + index for index in cone.scalars]
        basis = list(cone.scalars.values())
        if self.terms and program.order <= _EXPANDED_ORDER:
            outer = sum(c * T.T[program.i, :, None] * T.T[program.j, None, :] for c, T in self.terms)
            variables += range(program.entries)
            basis += list((outer + np.swapaxes(outer, 1, 2)) * (program.multiplicity / 2)[:, None, None])
            self.terms = []
        self.variables = np.array(variables, dtype=np.intp)
        self.pairs = np.ix_(self.variables, self.variables)
        self.basis = np.reshape(basis, (len(variables), self.constant.size))


class _Whitened:
    """A block, after the congruence that makes its matrix at x the identity."""

    def __init__(self, block: _Block, x: Array, V: Array) -> None:
        self.block = block
        self.order = order = len(block.constant)
        factor = _cholesky(block.constant + _combine(block.basis, block.terms, x[block.variables], V, order))
        self.diagonal = factor.diagonal()
        whitener, _ = scipy.linalg.lapack.dtrtri(factor, lower=True)
        self.terms = [(c, whitener @ T) for c, T in block.terms]
        half = (block.basis.reshape(-1, order) @ whitener.T).reshape(-1, order, order)
        self.basis = (half.swapaxes(1, 2).reshape(-1, order) @ whitener.T).reshape(block.basis.shape)

    def log_det(self) -> float:
        return 2 * float(np.log(self.diagonal).sum())

    def rates(self, step: Array, step_matrix: Array) -> Array:
        """The λ for which log det changes by sum log(1 + tλ) at x + t*step."""
        change = _combine(self.basis, self.terms, step[self.block.variables], step_matrix, self.order)
        eigenvalues, _, failed = scipy.linalg.lapack.dsyev(change, compute_v=False)
        if failed:
            raise np.linalg.LinAlgError("the eigenvalues did not converge")
        return eigenvalues


def _combine(basis: Array, terms: Sequence[Term], values: Array, V: Array, order: int) -> Array:
    total = (values @ basis).reshape(order, order)
    for coefficient, T in terms:
        total += coefficient * T @ V @ T.T
    return total


class _Barrier:
    """weight * objective + the logarithms of all the constraints' slacks. An objective's or floor's cone comes last."""

    def __init__(self, program: Program, free: Array, objective: Array | Cone, floor: Floor | None) -> None:
        self.program = program
        self.free = np.flatnonzero(free)
        self.floor = floor
        self.linear_objective = np.zeros(program.size) if isinstance(objective, Cone) else objective
        last = objective if isinstance(objective, Cone) else floor and floor.cone
        self.blocks = [_Block(program, cone) for cone in [*program.cones, *([last] if last else [])]]
        self.orders = np.array([len(block.constant) for block in self.blocks])

    def newton_step(self, x: Array, weight: float) -> tuple[Array, float]:
        """The next point, and the squared Newton decrement."""
        program = self.program
        V = program.matrix(x)
        blocks = [_Whitened(block, x, V) for block in self.blocks]
        weights = np.ones(len(blocks))
        headroom = np.inf
        if self.floor:  # it counts as much as a whole cone, or the path would crawl along it
            headroom = blocks[-1].log_det() - self.floor.value
            weights[-1] = self.orders[-1] / headroom
        elif len(blocks) > len(program.cones):
            weights[-1] = weight

        gradients, hessian = self._derivatives(blocks, weights)
        scaled_rows = program.rows / (program.limits - program.rows @ x)[:, None]
        gradient = weight * self.linear_objective + weights @ gradients - scaled_rows.sum(axis=0)
        rank_one = np.vstack([scaled_rows, gradients[-1] * self.orders[-1] ** 0.5 / headroom])
        hessian += rank_one.T @ rank_one
        step = self._solve(hessian, gradient)
        slope = weight * float(self.linear_objective @ step)
        length = self._line_search(blocks, weights, headroom, step, slope, -scaled_rows @ step)
        return x + length * step, float(gradient @ step) if length else 0.0

    def _derivatives(self, blocks: Sequence[_Whitened], weights: Array) -> tuple[Array, Array]:
        """The gradient of each log det, and the Hessian of -sum(weight * log det)."""
        program = self.program
        entries = program.entries
        gradients = np.zeros((len(blocks), program.size))
        hessian = np.zeros((program.size, program.size))
        products = []
        coefficients = []
        for gradient, whitened, weight in zip(gradients, blocks, weights):
            variables = whitened.block.variables
            gradient[variables] = whitened.basis[:, :: whitened.order + 1].sum(axis=1)
            hessian[whitened.block.pairs] += weight * (whitened.basis @ whitened.basis.T)
            for c, T in whitened.terms:
                gradient += c * program.pairing(T.T @ T)
                products += [T.T @ other for _, other in whitened.terms]
                coefficients += [weight * c * other for other, _ in whitened.terms]
                matrices = whitened.basis.reshape(-1, whitened.order, whitened.order)
                mixed = weight * c * (T.T @ matrices @ T)[:, program.i, program.j] * program.multiplicity
                hessian[variables, :entries] += mixed
                hessian[:entries, variables] += mixed.T
        if products:
            self._add_kronecker_products(hessian, np.array(products), np.array(coefficients))
        return gradients, hessian

    def _add_kronecker_products(self, hessian: Array, products: Array, coefficients: Array) -> None:
        """Add sum_U coefficient * (U_ac U_bd + U_ad U_bc) at the row of V_ab and the column of V_cd."""
        program = self.program
        weighted = products * coefficients[:, None, None]
        start = 0
        for a in range(program.order):
            rows = slice(start, start + program.order - a)
            sums = weighted[:, a].T @ products[:, a:].transpose(1, 0, 2)
            pairs = sums[:, program.i, program.j] + sums[:, program.j, program.i]
            hessian[rows, : program.entries] += pairs * (program.multiplicity[rows, None] * program.multiplicity / 2)
            start = rows.stop

    def _solve(self, hessian: Array, gradient: Array) -> Array:
        """Newton's step in the free entries. The Hessian is overwritten."""
        if len(self.free) < len(hessian):
            hessian = hessian[self.free[:, None], self.free]
        unit = np.abs(hessian.diagonal()) ** -0.5
        hessian *= unit
        hessian *= unit[:, None]
        hessian.flat[:: len(hessian) + 1] += _RIDGE
        solution, _ = scipy.linalg.lapack.dpotrs(_cholesky(hessian.T), unit * gradient[self.free], lower=True)
        step = np.zeros(len(gradient))
        step[self.free] = unit * solution
        return step

    def _line_search(
        self, blocks: Sequence[_Whitened], weights: Array, headroom: float, step: Array, slope: float, row_rates: Array
    ) -> float:
        """The best length along the step, or 0 if none gains. Every slack is a product of factors 1 + t*rate."""
        step_matrix = self.program.matrix(step)
        rates = np.concatenate([*(block.rates(step, step_matrix) for block in blocks), row_rates])
        lengths = _STEP_FRACTIONS * (_TO_BOUNDARY / max(-rates.min(), _TO_BOUNDARY / _LONGEST_STEP))
        logs = np.log1p(rates[:, None] * lengths)
        ends = np.cumsum(self.orders)
        gains = np.add.reduceat(logs[: ends[-1]], ends - self.orders)
        if self.floor:
            gains[-1] = headroom * np.log(np.maximum(1 + gains[-1] / headroom, _TINY))
        merits = slope * lengths + weights @ gains + logs[ends[-1] :].sum(axis=0)
        return float(lengths[merits.argmax()]) if merits.max() > 0 else 0.0
