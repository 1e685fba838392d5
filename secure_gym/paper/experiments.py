"""The paper's numerical experiments. It gives no starting state, V or q; ours are below and in `qp`."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..attackers import Rollout, Scenario, rollout
from ..certificate import Certificate
from ..model.plant import Plant
from ..model.readers.loading import load_plant
from ..shields import CertifiedShield
from ..simulation import Attack
from ..synthesis import synthesize
from .algorithm import algorithm1
from .mesh import Mesh, boundary_mesh, remark2
from .online import qp, remark3
from .theorem import Condition, Theorem1Result, proposition1

# As the paper reports them.
BOUND = 7.5
ONSET = 0.436  # seconds
INPUT_LIMIT = 20
REPORTED_POINTS = 3062
REPORTED_SPACING = 0.0406
# Ours.
START = (0.1, 0.1, 0.1)
STEPS = 600
WAVE_PERIOD = 2.0  # seconds
MESH_SIZES = np.geomspace(200, 1.2e6, 10).astype(int).tolist()

ATTACKS = {
    "1: constant 20": Attack("high", ONSET, INPUT_LIMIT),
    "2: constant 15": Attack("high", ONSET, 15),
    "3: constant 7.5": Attack("high", ONSET, BOUND),
    "4: constant -7.5": Attack("low", ONSET, BOUND),
    "5: square 7.5": Attack("square", ONSET, BOUND, period=WAVE_PERIOD),
    "6: sine 7.5": Attack("sine", ONSET, BOUND, period=WAVE_PERIOD),
}


@dataclass(frozen=True)
class Experiments:
    """Everything that the paper's figures are drawn from."""

    certificate: Certificate
    mesh: Mesh
    refinement: dict[str, list[Theorem1Result]]  # by plant, on ever finer meshes
    runs: dict[str, dict[str, Rollout]]  # by defence, then attack
    summary: dict[str, Any]  # JSON


def stable_variant() -> Plant:
    """The paper's plant with A[0,0] = -0.61, for which the sphere does hold. It is a test plant of ours."""
    plant = load_plant("lti")
    dynamics = plant.to_dict()["dynamics"]
    return plant.replace(name="lti with A[0,0] = -0.61", dynamics=dynamics | {"x1": "-" + dynamics["x1"]})


def _attack_runs(plant: Plant, certificate: Certificate) -> dict[str, dict[str, Rollout]]:
    # No monitor in either, so that attacks 1 and 2 exceed the bound as they do in the paper.
    shield = CertifiedShield(certificate, monitor=INPUT_LIMIT)
    defences = {
        "sphere": Scenario(plant, None, None, qp(plant, BOUND), steps=STEPS),
        "certified": Scenario(plant, shield, certificate, qp(plant, BOUND, shield.region), steps=STEPS),
    }
    return {
        defence: {name: rollout(scenario, attack, 1, states=START) for name, attack in ATTACKS.items()}
        for defence, scenario in defences.items()
    }


def _refine(plant: Plant) -> list[Theorem1Result]:
    condition = Condition(plant, None)
    return [condition.check(condition.mesh(0.0, points), 0.0, np.array([[BOUND]]))[0] for points in MESH_SIZES]


def run_experiments(progress: bool | None = None) -> Experiments:
    """Run the paper's example, on its own sphere and on a certified ellipsoid.

    Args:
        progress: Whether to show a progress bar. By default only on a terminal.

    Returns:
        The runs and checks, with a summary that can be written as JSON.
    """
    plant = load_plant("lti")
    variant = stable_variant()
    certificate = synthesize(plant, BOUND, degree=2, progress=progress)
    runs = _attack_runs(plant, certificate)
    refinement = {"as printed": _refine(plant), "A[0,0] = -0.61": _refine(variant)}
    verdict = proposition1(plant, BOUND)
    mesh = boundary_mesh(plant, REPORTED_POINTS)
    summary = {
        "start": START,
        "sphere": {"status": verdict.status, "counterexample": np.asarray(verdict.counterexample).tolist()},
        "algorithm1": {p.name: str(algorithm1(p)) for p in (plant, variant)},
        "mesh": {"points": len(mesh.points), "spacing": mesh.spacing},
        f"points_for_spacing_{REPORTED_SPACING}": {str(n): remark2(n, REPORTED_SPACING) for n in range(2, 7)},
        "certified_volume_fraction": certificate.volume_fraction,
        "violation_time": {
            defence: {name: float(run.violation_times[0]) if run.violated[0] else None for name, run in group.items()}
            for defence, group in runs.items()
        },
        "remark3": [remark3(name) for name in ("lti", "admire", "platoon", "quadtank")],
    }
    return Experiments(certificate, mesh, refinement, runs, summary)
