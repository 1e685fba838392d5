"""Small jobs that between them call every compiled function, with every combination of types that it can be given.

Those types depend on the family and on a few features of a plant, such as having one secure input or several. They
never depend on its size or its equations.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..algebra import expr as e
from ..algebra.enclosure import Enclosure
from ..certificate import Certificate
from ..families.barriers.search.verification import verify
from ..model.plant import Plant
from ..shields import CertifiedShield, Shield
from ..shields.program import QuadraticProgram
from ..simulation.stepping.exact_hold import ExactHold
from ..simulation.stepping.radau import Radau
from ..synthesis import synthesize
from ..synthesis.unions import union

_BOUND = 0.5
_TIME_LIMIT = 3600  # seconds, so that a busy machine finishes too
_STATES = np.linspace(-1, 1, 21)[:, None]


def _leaky_tank(secure_inputs: int = 1) -> Plant:
    names = [f"u{j}" for j in range(secure_inputs)]
    limits = {"low": -1, "high": 1}
    inputs: dict[str, Any] = dict.fromkeys(names, limits) | {"attack": limits | {"vulnerable": True}}
    dynamics = {"x": f"-x + attack + {' + '.join(names)}"}
    return Plant({"states": ["x"], "inputs": inputs, "dynamics": dynamics, "safe": ["abs(x) <= 1"], "dt": 0.1})


def _certified(family: str, plant: Plant) -> Certificate:
    return synthesize(plant, _BOUND, family=family, time_limit=_TIME_LIMIT, progress=False)


def _shield(certificate: Certificate) -> None:
    certificate.barrier(_STATES)
    shield = CertifiedShield(certificate)
    for sign in (1, -1):
        shield.filter(_STATES, np.full((len(_STATES), certificate.plant.m), sign))


def tubes() -> None:
    _shield(_certified("tubes", _leaky_tank()))


def cells() -> None:
    _shield(_certified("cells", _leaky_tank()))


def polytopes() -> None:
    _shield(_certified("polytope", _leaky_tank()))


def barriers_and_unions() -> None:
    for secure_inputs in (1, 2):
        plant = _leaky_tank(secure_inputs)
        verdicts = (verify(plant, f"(x - {centre})^2 - 0.25", _BOUND, prover="boxes") for centre in (-0.2, 0.2))
        _shield(union(verdict.certificate for verdict in verdicts if verdict.certificate))


def baselines() -> None:
    Shield(_leaky_tank(), None).filter([0], [0, 0])
    for unknowns in (1, 2):
        limit = np.ones(unknowns)
        QuadraticProgram([0.0] * unknowns, [[1.0] * (1 + unknowns)], -limit, limit, 1)(_STATES)


def integrators() -> None:
    plant = _leaky_tank()
    for method in (ExactHold, Radau):
        method(plant)(np.zeros((1, plant.n)), np.zeros((1, plant.m + plant.n)))


def bearings() -> None:
    x, y = e.variables(2)
    Enclosure([e.apply(e.ATAN2, x, y)], 2)(np.ones(2), np.ones(2))


# The longest come first, so that the processes finish together.
EXERCISES: tuple[Callable[[], None], ...] = (
    tubes,
    cells,
    barriers_and_unions,
    polytopes,
    integrators,
    baselines,
    bearings,
)
