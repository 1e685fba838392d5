"""The command that runs and draws episodes."""

from argparse import Namespace
from dataclasses import replace

import numpy as np

from ..attackers import Rollout, load_trace, rollout
from ..attackers.players import instance_for, resolve_attacker
from ..attackers.traces import is_trace
from ..errors import InputError
from ..simulation import ATTACKS
from ..simulation.attacks import make_attack
from .attacking import scenario_terms, scores
from .output import FAILURE, SUCCESS, Result, folder, numbers, paragraphs
from .reading import PLANT_KEYS, chosen_scenario, refuse

_REPLAY_TOLERANCE = 1e-9  # in fractions of the states' scales: another platform's rounding
_SCENARIO_KEYS = ("certificate", "controller", "disturbance_mode", "sensor_attack", "sensor_bound", "sensor_delay")
_EPISODE_KEYS = ("attack_bound", "attack_start", "state", "plane")


def _replay(args: Namespace) -> Result:
    refuse(args, (*PLANT_KEYS, *_SCENARIO_KEYS, *_EPISODE_KEYS), "a trace is replayed just as it was recorded")
    trace = load_trace(args.plant)
    again = trace.replay()
    exact = np.array_equal(again.states, trace.states)
    error = float(np.abs(trace.plant.wrap(again.states - trace.states) / trace.plant.scale).max())
    match = "exactly" if exact else f"to within {error:.2g}"
    text = f"replayed {len(trace.inputs)} steps {match}: {'unsafe' if again.violated else 'safe'}"
    data = {"steps": len(trace.inputs), "exact": exact, "violated": again.violated}
    return Result(data, text, SUCCESS if error <= _REPLAY_TOLERANCE else FAILURE)


def _clamping(run: Rollout) -> Result:
    """What the monitor did to the vulnerable inputs."""
    plant = run.scenario.plant
    clamped = int(run.clamped.sum()) if run.scenario.guard else 0
    steps = int(run.live.sum())
    text = ""
    if clamped:
        asked, applied = (
            np.nan_to_num(np.abs(signal[run.live] - plant.trim)).max(axis=0)[plant.vulnerable]
            for signal in (run.commands, run.inputs)
        )
        names = ", ".join(plant.label(plant.inputs[j]) for j in plant.vulnerable)
        text = (
            f"The monitor clamped {names} on {clamped} of {steps} steps: up to {numbers(asked)} from the trim was "
            f"commanded, and up to {numbers(applied)} got through."
        )
    return Result({"clamped_steps": clamped, "steps": steps}, text)


def _starts_outside(run: Rollout) -> Result:
    certificate = run.scenario.certificate
    outside = int((certificate.barrier(run.states[0]) > 0).sum()) if certificate else 0
    text = "The first state is outside the certified set, so the guarantee does not apply." if outside else ""
    return Result({"starts_outside": outside}, text)


def simulate(args: Namespace) -> Result:
    """Run episodes under an attack and draw them, or replay a saved trace."""
    from .. import plots

    if args.plant.lower().endswith(".npz") and is_trace(args.plant):
        return _replay(args)
    attacker = resolve_attacker(args.attack)
    if isinstance(attacker, str) and attacker not in ATTACKS:
        raise InputError(f"--attack: {attacker} must first be prepared against the shield; use `secure-gym attack`")
    scenario = replace(chosen_scenario(args), steps=args.steps)
    out = folder(args.out)
    attack = make_attack(instance_for(scenario.plant, attacker), start=args.attack_start, bound=args.attack_bound)
    run = rollout(scenario, attack, args.episodes, args.seed, states=args.state)
    worst = run.worst()
    files = [worst.save(out / "trace.npz"), plots.save(plots.trace_figure(worst), out / "trace.png")]
    run.assert_sound()
    files.append(plots.save(plots.paths_figure(run, args.plane), out / "paths.png"))

    score = scores("attack", {args.attack: run})
    parts = [scenario_terms(scenario, args), _starts_outside(run), _clamping(run)]
    data = {key: value for part in parts for key, value in part.data.items()} | score.data["rows"][0]
    return Result(data, paragraphs(*(part.text for part in parts), score.text)).with_files(files)
