"""cbfpy's safety filter as a shield for the paper's plant. It needs the peers extra.

secure-gym bench --shields examples.cbfpy_shield:CbfpyShield,certified --attackers greedy --episodes 10
"""

import jax.numpy as jnp
import numpy as np
from cbfpy import CBF, CBFConfig

from secure_gym import Certificate, load_plant

A, B = load_plant("lti").jacobians()


def drift(x: jnp.ndarray) -> jnp.ndarray:
    return A @ x + 0.01 * (x**3 + jnp.roll(x, -1) ** 2 * jnp.roll(x, -2))


class UnitBall(CBFConfig):
    """cbfpy chooses u1, and takes the attacked input u2 as a given."""

    def __init__(self) -> None:
        super().__init__(n=3, m=1, u_min=[-20.0], u_max=[20.0], init_args=(0.0,))

    def f(self, x: jnp.ndarray, u2: float) -> jnp.ndarray:
        return drift(x) + B[:, 1] * u2

    def g(self, x: jnp.ndarray, u2: float) -> jnp.ndarray:
        return jnp.asarray(B[:, :1])

    def h_1(self, x: jnp.ndarray, u2: float) -> jnp.ndarray:
        return jnp.array([1 - x @ x])

    def alpha(self, h: jnp.ndarray, u2: float) -> jnp.ndarray:
        return 10 * h


class CbfpyShield:
    def __init__(self, certificate: Certificate) -> None:
        self.attack_bound = certificate.attack_bound
        self.cbf = CBF.from_config(UnitBall())

    def filter(self, state: np.ndarray, command: np.ndarray) -> np.ndarray:
        u2 = np.clip(command[1:], -self.attack_bound, self.attack_bound)
        return np.r_[self.cbf.safety_filter(state, command[:1], u2[0]), u2]
