"""Checking the benchmark's arguments, and laying out its jobs."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any, Literal

from numpy.typing import ArrayLike

from .._support import choice, cores, positive, require, whole
from ..attackers import Scenario
from ..attackers.checkpoints import ALGORITHMS
from ..attackers.players import label_of, resolve_attacker, resolve_controller, resolve_sensor_attack
from ..attackers.training import training_steps_of
from ..certificate import Certificate
from ..errors import InputError
from ..files import PathLike, header
from ..model.plant import Plant
from ..model.readers.loading import load_plant
from ..shields import certificate_for
from ..shields.registry import check_name, is_tunable
from ..simulation import Simulator
from ..simulation.goals import GoalLike, make_goal
from ..simulation.sensors import SensorAttack
from ..simulation.signals import DISTURBANCES
from ..synthesis.store import read_claim
from .archive import versions
from .cell import Cell, Label
from .cluster import WORKER_TIMEOUT
from .dispatch import Dispatcher
from .scores import Row
from .summary import spread_over_seeds, worst_attackers
from .tables import claim_in_words
from .trial import Trial, refusal, with_setting
from .withstood import sweep_shields

KIND = "benchmark"
VERSION = 3  # from 3 on, baselines may run at the settings in `baselines`
DEFAULT_PLANTS = ("lti",)
DEFAULT_SHIELDS = ("none", "clamp", "cbf", "paper", "certified", "switching")
DEFAULT_ATTACKERS = ("none", "high", "square", "random", "greedy", "stealthy", "search", "ppo")
_SHIPPED_NAMES = ("largest", "v1")

Results = dict[str, Any]  # as results.json holds them
CertificateSource = Certificate | PathLike
Certificates = CertificateSource | Sequence[CertificateSource] | None


def _check_list(values: object, argument: str) -> None:
    if isinstance(values, str) or not hasattr(values, "__len__") or not len(values):
        raise InputError(f"{argument}: expected a list with at least one entry")


def _by_name(players: Sequence[object] | Mapping[str, object], argument: str) -> dict[str, object]:
    _check_list(players, argument)
    if isinstance(players, Mapping):
        return dict(players)
    named: dict[str, object] = {}
    for player in players:
        name = label_of(player)
        if named.setdefault(name, player) != player:
            raise InputError(f"{argument}: two are called {name!r}; pass a mapping from names to {argument}")
    return named


def _as_list(given: Certificates) -> Sequence[CertificateSource | None]:
    return given if isinstance(given, Sequence) and not isinstance(given, str) else [given]


def plants_of(given: Certificates) -> list[Plant]:
    """The plants of these certificates or files; none for names such as "largest", which suit any plant."""
    sources = [source for source in _as_list(given) if source is not None and source not in _SHIPPED_NAMES]
    return [source.plant if isinstance(source, Certificate) else read_claim(source)[0].plant for source in sources]


def _certificates(plants: Sequence[Plant], given: Certificates) -> list[Certificate]:
    sources = list(_as_list(given))
    if len(sources) == 1:
        sources *= len(plants)
    if len(sources) != len(plants):
        raise InputError(f"certificate: expected one, or one for each of the {len(plants)} plants")
    return [certificate_for(plant, source) for plant, source in zip(plants, sources)]


def _plant_labels(plants: Sequence[Plant]) -> list[str]:
    """The plants' names, numbered where they are shared."""
    names = [plant.name for plant in plants]
    return [f"{name} #{place + 1}" if names.count(name) > 1 else name for place, name in enumerate(names)]


def _check_episodes(plant: Plant, sensor: SensorAttack, spoofs: bool, goal: GoalLike | None) -> None:
    simulator = Simulator(plant, sensor_attack=sensor, goal=goal)
    if spoofs and not simulator.sensor.bounds.any():
        error = "error on its outputs" if plant.outputs else "measurement_error"
        raise InputError(f"spoofs: {plant.name} has no {error}; give one, or sensor_bound")


def _claim(label: str, plant: Plant, certificate: Certificate, sensor: SensorAttack) -> Row:
    return {
        "plant": label,
        "attack_bound": certificate.attack_bound.tolist(),
        "certificate": certificate.digest,
        "claim": claim_in_words(plant, certificate),
        "measurement_error": plant.sensor_error.tolist(),
        "delay": plant.delay,
        "sensor_bound": sensor.bounds(plant).tolist(),
        "sensor_delay": plant.delay if sensor.delay is None else sensor.delay,
    }


def _check_sweep(plants: Sequence[Plant], attackers: Mapping[str, object]) -> None:
    if all(attacker == "none" for attacker in attackers.values()):
        raise InputError('sweep: it needs an attacker other than "none"')
    for plant in plants:
        if not len(plant.vulnerable):
            raise InputError(f"sweep: {plant.name} has no vulnerable input")


def _unserved_row(label: Label, trial: Row) -> Row:
    """Of a baseline for which no setting could be tried."""
    reason = {"error": trial["error"], "refused": trial.get("refused", False)}
    return label._asdict() | {"violations": None, **reason, "traces": None}


def _baseline(trial: Row) -> Row:
    keys = "plant", "shield", "setting", "settings_tried", "fails_unattacked", "error"
    return {key: trial.get(key) for key in keys} | {"refused": trial.get("refused", False)}


def run_benchmark(
    plants: Sequence[Plant | PathLike] = DEFAULT_PLANTS,
    shields: Sequence[object] | Mapping[str, object] = DEFAULT_SHIELDS,
    attackers: Sequence[object] | Mapping[str, object] = DEFAULT_ATTACKERS,
    episodes: int = 100,
    seeds: Sequence[int] = (0,),
    *,
    sweep: bool | Literal["only"] = False,
    tune: bool | None = None,
    certificate: Certificates = None,
    controller: object = None,
    goal: GoalLike | None = None,
    disturbance: str = "worst",
    measurement_error: ArrayLike | Mapping[str, float] | None = None,
    delay: int | None = None,
    sensor_attack: object = None,
    sensor_bound: ArrayLike | Mapping[str, float] | None = None,
    sensor_delay: int | None = None,
    disturbs: bool = False,
    spoofs: bool = False,
    training_steps: int | None = None,
    out: PathLike | None = None,
    fresh: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    worker_timeout: float = WORKER_TIMEOUT,
    progress: bool | None = None,
) -> Results:
    """Score every shield against every attacker, on every plant and seed.

    Args:
        plants: Plants, built-in names or files. If they are left out and a certificate is given, its plant.
        shields: Whatever `make_shield` takes, in a list or in a mapping from the names to report.
        attackers: Whatever `run_attacker` takes, in a list or in a mapping from the names to report.
        episodes: Episodes in each cell.
        seeds: Each gives other episodes, and trains each learned attacker anew.
        sweep: Also find, for each shield, the least bound at which an attacker wins, and the shield's price.
            With "only", `rows` is left empty, which saves about half of the time.
        tune: Give "cbf", "paper" and "predictive" a setting at which they keep the plant safe with no attack, if one
            is found. By default only with `sweep`.
        certificate: A certificate, its file or "largest"; or a list with one for each plant. It gives the shields
            their bound and the episodes their starts. By default each plant's own.
        controller: A built-in name, a callable, a policy, a saved policy's file or "module:name". By default safety
            is scored with an idle controller, so that a good controller cannot cover for a weak shield, and cost
            with a regulator.
        goal: As for the environments. Policies are shown it, and reaching it is the task whose cost is the price.
        disturbance: "none", "random" or "worst".
        measurement_error: Declared in every plant, in its states' units, so that its certificate covers it.
        delay: Steps by which the reading is late, declared likewise.
        sensor_attack: How the reading is moved: "none", "random" (the default), "bias", "greedy", "ramp", "replay",
            or a policy.
        sensor_bound: The error that is simulated, if it is not the declared one. No guarantee covers a larger one.
        sensor_delay: The delay that is simulated, if it is not the declared one.
        disturbs: Let the search and the learned attackers set the disturbance too.
        spoofs: Let them set the error of the reading, in place of `sensor_attack`.
        training_steps: Decisions for which each learned attacker trains. By default that algorithm's usual number.
        out: A folder that keeps finished cells, trained attackers and the traces of violations. A later run reuses
            those that are made of built-in names, plants, certificates and trained policies alone.
        fresh: Reuse nothing from `out`.
        workers: Local processes; by default one for each core. With 1, cells run in this process.
        scheduler: The address of a Dask scheduler, to run there.
        worker_timeout: Seconds to wait while that cluster has no worker.
        progress: Whether to show a progress bar, by default on a terminal. False also silences the notice of reuse.

    Returns:
        `rows` with one entry for each cell, whose `error` is None unless it failed; `worst` and `spread`, as
        `worst_attackers` and `spread_over_seeds` give them; `reused`, the places in `rows` of the cells that were not
        run again; `baselines`, each one's tuned setting or its refusal; and `settings`, `bounds` and `versions`.
        With `sweep`, also `withstood`: for each `plant` and `shield`, its `price` and `broken_at`, the least bound at
        which an attacker won, over the proved one. That is None if none did within the actuators' range.

    Raises:
        InputError: For a bad argument, before any cell is run.
        SynthesisError: If a plant has no certificate and none is found.
    """
    _check_list(plants, "plants")
    _check_list(seeds, "seeds")
    named_shields = _by_name(shields, "shields")
    for shield in named_shields.values():
        if isinstance(shield, str):
            check_name(shield)
    named_attackers = {name: resolve_attacker(spec) for name, spec in _by_name(attackers, "attackers").items()}
    learned = {name: spec for name, spec in named_attackers.items() if isinstance(spec, str) and spec in ALGORITHMS}
    if learned and scheduler is None:
        require("stable_baselines3", "rl")
    training_steps = None if training_steps is None else whole(training_steps, "steps")
    decisions = {name: training_steps_of(algorithm, training_steps) for name, algorithm in learned.items()}
    safety_controller = "idle" if controller is None else resolve_controller(controller)
    cost_controller = "lqr" if controller is None else safety_controller
    choice(disturbance, DISTURBANCES, "disturbance")
    episodes = whole(episodes, "episodes")
    seeds = list(dict.fromkeys(whole(seed, "seeds", 0) for seed in seeds))
    if workers is not None and scheduler is not None:
        raise InputError("workers: these are local processes, so leave it out when giving a scheduler")
    workers = cores() if workers is None else whole(workers, "workers")
    positive(worker_timeout, "worker_timeout", or_zero=True)
    folder = None if out is None else Path(out).resolve()

    sensor = resolve_sensor_attack(sensor_attack, bound=sensor_bound, delay=sensor_delay)
    declared = {"measurement_error": measurement_error, "delay": delay}
    declared = {key: value for key, value in declared.items() if value is not None}
    if plants is DEFAULT_PLANTS:
        plants = plants_of(certificate) or plants
    loaded = [load_plant(plant, **declared) for plant in plants]
    goal = make_goal(goal)
    for model in loaded:
        _check_episodes(model, sensor, spoofs, goal)
    has_runs = not (isinstance(sweep, str) and choice(sweep, ["only"], "sweep"))
    sweep = bool(sweep)
    if sweep:
        _check_sweep(loaded, named_attackers)
    named_plants = dict(zip(_plant_labels(loaded), loaded))
    certificates = dict(zip(named_plants, _certificates(loaded, certificate)))
    scenarios = {
        (plant, shield): Scenario(
            named_plants[plant], spec, proof, safety_controller, disturbance, sensor_attack=sensor, goal=goal
        )
        for (plant, proof), (shield, spec) in itertools.product(certificates.items(), named_shields.items())
    }
    software = versions()
    dispatcher = Dispatcher(folder, software, fresh, workers, scheduler, worker_timeout, progress)

    own_controller = None if controller is None else safety_controller
    tune = bool(sweep if tune is None else tune)
    refusals = {pair: reason for pair, scenario in scenarios.items() if (reason := refusal(scenario))}
    trial_jobs = {
        pair: Trial(Label(*pair, "no attack", seeds[0], episodes), scenario, tuple(seeds), tune, sweep, own_controller)
        for pair, scenario in scenarios.items()
        if pair not in refusals and (sweep or (tune and is_tunable(scenario.shield)))
    }
    trials, _ = dispatcher.finish(trial_jobs, "trials with no attack")
    trials |= {(plant, shield): {"plant": plant, "shield": shield} | why for (plant, shield), why in refusals.items()}
    baselines = {pair: trial for pair, trial in trials.items() if is_tunable(scenarios[pair].shield)}
    scenarios |= {pair: with_setting(scenarios[pair], trial.get("setting", {})) for pair, trial in baselines.items()}

    plays = list(itertools.product(named_attackers, seeds)) if has_runs else []
    labels = [Label(*pair, *play, episodes) for pair in scenarios for play in plays]
    unserved = {pair: trial for pair, trial in baselines.items() if trial["error"]}
    cells = {
        label: Cell(
            label,
            scenarios[label[:2]],
            cost_controller,
            named_attackers[label.attacker],
            decisions.get(label.attacker),
            disturbs,
            spoofs,
            checkpoints=None if folder is None else str(folder / "attackers"),
            fresh=fresh,
        )
        for label in labels
        if label[:2] not in unserved
    }
    finished, reused = dispatcher.finish(cells, "runs")
    rows = [finished.get(label) or _unserved_row(label, unserved[label[:2]]) for label in labels]
    results: Results = {"rows": rows, "baselines": [_baseline(trial) for trial in baselines.values()]}
    if sweep:
        training = {"steps": training_steps, "disturbs": disturbs, "spoofs": spoofs}
        results["withstood"] = sweep_shields(scenarios, trials, named_attackers, seeds, training, dispatcher)
    settings = {
        "episodes": episodes,
        "sweep": sweep,
        "tune": tune,
        "goal": None if goal is None else asdict(goal),
        "seeds": seeds,
        "disturbance": disturbance,
        "attackers_disturb": disturbs,
        "attackers_spoof": spoofs,
        "sensor_attack": "random" if sensor.kind is None else label_of(sensor_attack),
        "controller": "idle" if controller is None else label_of(controller),
        "cost_controller": "lqr" if controller is None else label_of(controller),
        "training_steps": training_steps,
        "decisions_trained": decisions if has_runs else {},  # a sweep reports its own
    }
    return (
        header(KIND, VERSION)
        | results
        | {
            "worst": worst_attackers(rows),
            "spread": spread_over_seeds(rows),
            "reused": [place for place, label in enumerate(labels) if label in reused],
            "settings": settings,
            "bounds": [_claim(label, named_plants[label], proof, sensor) for label, proof in certificates.items()],
            "versions": software,
        }
    )
