"""One step of a plant's linearisation, as a segment with a proved deviation (Lemma 9).

In the frame y where the set is the unit ball, y' = Ay + Bv + sum_i G_i w_i with |w_i| <= 1. Put Z = hA.
Exact integration gives y(t) = (1 - s)y + s*p at t = s*h, where p is within `deviation` of the segment between

    y + h(Ay + Bv) + h sum G_i w_i                        (Euler's step), and
    y + h Φ(Ay + Bv) + h sum (I + Z/2)G_i w_i + ZG_i w'_i/4,      Φ = (exp(Z) - I)/Z.
"""

import numpy as np
from numpy.typing import ArrayLike

from ...._support import Array
from ....model.plant import Plant
from ....proofs.balls import UP, Ball, inverse
from ....proofs.ellipsoids import MAX_RADIUS
from ....proofs.remainder import model_error

_TERMS = 14  # of the exponential's series; the rest is bounded by a geometric one
_MAX_RATIO = 0.9  # of that geometric series


def input_box(plant: Plant, bound: ArrayLike | None, authority: float) -> tuple[Array, Array]:
    """The monitor's box, with the secure inputs within the share `authority` of their reach (Lemma 9)."""
    low, high = plant.input_box(bound)
    if authority < 1:
        low[plant.secure] = np.maximum(low, plant.trim - authority * plant.reach)[plant.secure]
        high[plant.secure] = np.minimum(high, plant.trim + authority * plant.reach)[plant.secure]
    return low, high


def linearisation_error(plant: Plant, centre: Array, lo: Array, hi: Array) -> Array:
    """Per state, a bound on |F - its linear part at (centre, trim)| over a box of states and inputs (Lemma 9)."""
    return model_error(plant.field, np.hstack(plant.jacobians(centre)), np.r_[centre, plant.trim], lo, hi)


class EnclosedStep:
    """One step of length h in the frame x = centre + frame @ y, enclosed.

    `ends[k]` maps (y, v) to the k-th end. `generators[k]` has a matrix per vulnerable input, then one for a
    Euclidean disturbance, then one per state; the second end has all of these twice.
    """

    def __init__(
        self, plant: Plant, centre: Array, frame: Array, bound: ArrayLike | None, error: Array, h: float
    ) -> None:
        """Lemma 9."""
        n = plant.n
        A, B = plant.jacobians(centre)
        self.unframe = inverse(frame)
        into = self.unframe * h
        Z = into @ A @ frame
        velocity = Ball.beside([Z, (into @ B[:, plant.secure]) * plant.reach[plant.secure]])
        low, high = plant.input_box(bound)
        swing = np.maximum(high - plant.trim, plant.trim - low) * UP
        round_noise = isinstance(plant.disturbance, float)
        per_state = (error + (0 if round_noise else plant.disturbance)) * UP
        pushes = [(into @ B[:, [j]]) * swing[j] for j in plant.vulnerable]
        pushes += [into * (plant.disturbance if round_noise else 0.0)]
        pushes += [into[:, [i]] * per_state[i] for i in range(n)]

        # Terms of exp from Z² on. The k-th leaves the segment by at most max|s^k - s| of its size.
        width = velocity.mid.shape[1]
        noise = width + len(plant.vulnerable)
        term = (Z @ Ball.beside([velocity, *pushes])) * 0.5
        series = velocity + term[:, :width]
        self.deviation = 0.0
        size = 0.0
        for k in range(2, _TERMS):
            term = (Z @ term) * (1 / (k + 1))
            series = series + term[:, :width]
            columns = term.column_norms()
            own = term[:, :n].norm() * MAX_RADIUS + columns[n:width].sum()
            others = columns[width:noise].sum() + term[:, noise : noise + n].norm() + columns[noise + n :].sum()
            size = own + others
            self.deviation += (own * (0.25 if k == 2 else 1.0) + others) * UP
        ratio = Z.norm() / _TERMS
        self.deviation += 2 * size * ratio / (1 - ratio) * UP if ratio < _MAX_RATIO else np.inf

        start = np.eye(n, width)
        self.ends = (velocity + start, series + start)
        turned = [Z @ push for push in pushes]
        self.generators = (pushes, [g + t * 0.5 for g, t in zip(pushes, turned)] + [t * 0.25 for t in turned])
