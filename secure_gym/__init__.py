"""Control systems under actuator attack: environments, proved attack bounds and shields."""

import importlib
from typing import TYPE_CHECKING, Any

import gymnasium

from . import shields
from ._moved import keep_old_paths
from ._version import __version__
from .certificate import Certificate
from .errors import CertificateError, InputError, IntegrationWarning, PlantError, SecureGymError, SynthesisError
from .export import export_c
from .families.barriers.search.verification import Verdict, verify
from .model.plant import Plant
from .model.readers.loading import load_plant
from .plants import BUILT_IN, LONG_EPISODES, TASKS, V1_TASKS, WITH_V1
from .policies import load_policy
from .simulation import Attack, SensorAttack
from .synthesis import frontier, synthesize
from .synthesis.ranking import rank
from .synthesis.store import load_certificate
from .synthesis.unions import union

if TYPE_CHECKING:
    from .envs import parallel_env

__all__ = [
    "Attack",
    "Certificate",
    "CertificateError",
    "InputError",
    "IntegrationWarning",
    "Plant",
    "PlantError",
    "SecureGymError",
    "SensorAttack",
    "SynthesisError",
    "Verdict",
    "__version__",
    "export_c",
    "frontier",
    "load_certificate",
    "load_plant",
    "load_policy",
    "parallel_env",
    "rank",
    "shields",
    "synthesize",
    "union",
    "verify",
]

_EPISODE_STEPS = 500


def __getattr__(name: str) -> Any:
    if name == "parallel_env":
        return importlib.import_module(f"{__name__}.envs").parallel_env
    if name in ("attackers", "bench", "envs", "paper", "plots", "policies", "wrappers"):
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def _register() -> None:
    roles = {
        "": ("secure_gym.envs:PlantEnv", "secure_gym.envs:VectorPlantEnv"),
        "Attacker": ("secure_gym.wrappers.attacker_view:make_attacker_env", "secure_gym.envs:VectorAttackerEnv"),
    }
    versions: list[tuple[str, dict[str, Any]]]
    versions = [(f"{stem}{{}}-v0", {"plant": plant, **TASKS.get(plant, {})}) for plant, stem in BUILT_IN.items()]
    versions += [(f"{BUILT_IN[plant]}{{}}-v1", {"plant": plant, "shipped": "v1"}) for plant in WITH_V1]
    versions += [(f"{BUILT_IN[plant]}{{}}-v1", {"plant": plant, **task}) for plant, task in V1_TASKS.items()]
    versions.append(("SecurePlant{}-v0", {"plant": "lti"}))
    for pattern, options in versions:
        steps = LONG_EPISODES.get(options["plant"], _EPISODE_STEPS)
        for role, (single, vector) in roles.items():
            gymnasium.register(
                pattern.format(role), single, vector_entry_point=vector, max_episode_steps=steps, kwargs=options
            )


keep_old_paths()
_register()
