"""The self-test and the example loop of an export. Both run the plant's nominal model, and no proof rests on either."""

import numpy as np

from .._support import Array
from ..algebra import expr as e
from ..algebra.tape import Tape
from ..certificate import Certificate
from ..model.plant import Plant
from ..proofs.estimation import output_map
from ..shields import CertifiedShield
from ..shields.base import STATUSES
from .formulas import formula
from .operations import INEXACT
from .syntax import INDENT, identifiers
from .templating import filled, new_program

_SUBSTEPS = 50
_EPISODES = 3
_STEPS = 20
_START_DEPTH = 0.9  # of the way to the set's edge
_INPUT_TOLERANCE = 1e-6  # fraction of an input's reach, by which another maths library may move a solver's answer
_LIBRARY_ULPS = 3.5  # the proofs assume 4, and a sample's value is itself rounded
_SIZES = (1e-9, 1e-3, 0.1, 0.4, 0.78, 0.999, 1.1, np.pi / 2, 2.5, np.pi, 2 * np.pi, 20.0, 300.0, 1e5)


class _Model:
    """A period is `substeps` times x += integral @ rates(x, u), which is exact for a linear plant."""

    def __init__(self, plant: Plant) -> None:
        from scipy.linalg import expm

        n = plant.n
        self.plant = plant
        self.substeps = 1 if plant.discrete else _SUBSTEPS
        A = np.nan_to_num(plant.jacobians()[0], nan=0.0, posinf=0.0, neginf=0.0) * (not plant.discrete)
        self.integral = expm(np.block([[A, np.eye(n)], [np.zeros((n, 2 * n))]]) * plant.dt / self.substeps)[:n, n:]
        nominal = dict(zip(plant.uncertain.variables, plant.uncertain.nominal.tolist()))
        self.rates = e.substitute(plant.uncertain.field, nominal)
        self.sensors = e.variables(n)
        if plant.outputs:
            outputs = output_map(plant)
            self.sensors = [e.dot(row, e.variables(n)) + offset for row, offset in zip(outputs.C, outputs.offset)]


def _record(shield: CertifiedShield, starts: Array) -> dict[str, Array]:
    """Episodes under commands that push one way. One command is infinite, and the last reading is NaN."""
    plant = shield.plant
    model = _Model(plant)
    rates, sensors = Tape(model.rates, plant.n + plant.m), Tape(model.sensors, plant.n)
    random = np.random.default_rng(0)
    pushes = np.where(random.random((_EPISODES, plant.m)) < 0.5, plant.low, plant.high) - plant.trim
    shield = shield.for_lanes(_EPISODES)
    shield.reset(estimate=starts if plant.outputs else None)
    history = [starts] * (plant.delay + 1)
    steps = []
    for step in range(_STEPS):
        readings = sensors(history[step])
        commands = plant.trim + pushes * random.uniform(0, 1.2, pushes.shape) * (step > 0)
        commands[0, 0] = np.inf if step == _STEPS // 2 else commands[0, 0]
        readings[0, 0] = np.nan if step == _STEPS - 1 else readings[0, 0]
        inputs, statuses = shield.filter(readings, commands)
        steps.append((readings, commands, inputs, [STATUSES.index(status) for status in statuses]))
        states = history[-1]
        for _ in range(model.substeps):
            states = states + rates(np.c_[states, inputs]) @ model.integral.T
        history.append(states)
    names = ("seen", "commanded", "applied", "reported")
    return {name: np.stack(column, axis=1) for name, column in zip(names, zip(*steps))}


def _library_samples(names: list[str]) -> Array:
    """Rows of a function's number, its arguments, its value and the allowed error. A root must be exactly rounded."""
    x = np.r_[_SIZES, np.negative(_SIZES)]
    y = np.resize([1.0, -0.3, 7.0], len(x))
    rows = []
    for number, name in enumerate(names):
        with np.errstate(all="ignore"):
            if name == "sqrt":
                values, ulps = np.sqrt(x), 0.0
            else:
                arguments = np.array([x, y][: INEXACT[name].nin], np.longdouble)
                values, ulps = INEXACT[name](*arguments).astype(float), _LIBRARY_ULPS
            table = np.c_[np.full(len(x), number), x, y, values, ulps * np.spacing(np.abs(values))]
        rows.append(table[np.isfinite(table).all(axis=1)])
    return np.concatenate(rows)


def self_test(shield: CertifiedShield, prefix: str, source: str) -> str:
    """`source` is that of the shield, which tells the functions of the maths library that it needs."""
    plant, region = shield.plant, shield.certificate.region
    program = new_program(prefix)
    edge = region.edge(np.random.default_rng(0).normal(size=(_EPISODES, plant.n)))
    starts = region.centre + _START_DEPTH * (edge - region.centre)
    names = ["sqrt", *sorted(INEXACT.keys() & set(identifiers(source)))]
    calls = [f"{name}({'x, y' if name == 'atan2' else 'x'})" for name in names]
    tables = _record(shield, starts) | {"samples": _library_samples(names), "tolerance": _INPUT_TOLERANCE * plant.reach}
    blanks = {
        "digest": shield.certificate.digest,
        "episodes": _EPISODES,
        "steps": _STEPS,
        "first": program.table("starts", starts).text + "[episode]" if plant.outputs else "NULL",
        "functions": "\n".join(f"{INDENT}case {k}:\n{2 * INDENT}return {text};" for k, text in enumerate(calls)),
    }
    blanks |= {name: program.table(name, table) for name, table in tables.items()}
    return filled("shield_self_test.c", prefix, program, blanks)


def example(certificate: Certificate, prefix: str) -> str:
    plant = certificate.plant
    program = new_program(prefix)
    model = _Model(plant)
    blanks = {
        "outputs": plant.outputs,
        "substeps": model.substeps,
        "model": formula(program, "rates_of", "The plant's rates; x has the states and then the inputs.", model.rates),
        "sensors": formula(program, "measure", "What the sensors show of the state x.", model.sensors),
        "integral": program.table("substep_integral", model.integral),
        "start": program.table("start", certificate.region.centre),
        "swings": program.table("swings", np.array([plant.high, plant.low])),
    }
    return filled("shield_example.c", prefix, program, blanks)
