"""shield.h and shield.c: the gate, the observer and a family's filter, translated and put into their templates."""

from __future__ import annotations

import functools
import inspect
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._compile.jit import shared
from .._compile.simd import Row, select
from .._support import Array
from .._version import __version__
from ..algebra.angles import FARTHEST_ANGLE, lift
from ..algebra.expr import Expr
from ..algebra.unrolled import evaluate
from ..certificate import Certificate
from ..families.choosers import chooser_for
from ..families.ports import PORTS
from ..files import digest
from ..monitor import Status
from ..proofs.sensor import nominal_attack, predictor
from ..shields import CertifiedShield, gate, tracker
from .formulas import FEWEST_TABLED, formula
from .program import Body, Program
from .syntax import INDENT, Scalar, View, binary, comment, inert, scalar
from .templating import filled, new_program
from .translator import call

Blanks = dict[str, Any]


class _Target:
    """See `families.porting.Target`."""

    def __init__(self, program: Program) -> None:
        self.program = program
        self.members: list[str] = []

    def _member(self, view: View) -> View:
        self.members.append(f"{2 * INDENT}{view.declared(view.text)};")
        return replace(view, text=f"memory->scratch.{view.text}")

    def working(self, name: str, *shape: int | None) -> View:
        return self._member(View.of(name, *shape))

    def working_like(self, name: str, array: Array) -> View:
        return self._member(View.like(name, array))

    def formula(self, name: str, about: str, roots: Sequence[Expr]) -> Callable[[View, View], Scalar]:
        function = formula(self.program, name, about, roots)
        return lambda x, y: Scalar(f"{function}({x.text}, {y.text})", type(None))

    def call(self, function: Any, *arguments: Any, instead: dict[Any, Callable[..., Any]] | None = None) -> Any:
        for original, stand_in in (instead or {}).items():
            self.program.stand_ins[original] = lambda _, *given, stand_in=stand_in: stand_in(*given)
        return call(self.program, function, *arguments)


def header_and_source(shield: CertifiedShield, prefix: str) -> tuple[str, str]:
    certificate = shield.certificate
    plant = certificate.plant
    claim = certificate.claim.presented
    test = shield.online
    inner = gate.Gate(claim, certificate.evidence, claim.bound, test, chooser_for(test))
    program = new_program(prefix)
    target = _Target(program)
    port = PORTS[type(test)]

    state, lifted = (View.of(name, plant.n) for name in ("state", "lifted"))
    chosen, applied = (View.of(name, plant.m) for name in ("chosen", "applied"))
    command = View.of("command", plant.m, const=True)
    verdict, status = (View.of(name, kind=int) for name in ("&verdict", "&status"))
    batch = [View.of(view.text, None, len(view)) for view in (lifted, chosen)]
    batch += [View.of("memory->episode.own", None, test.memory), View.of("&verdict", 1, kind=int)]
    read, answer, judged = (replace(view, const=True) for view in (state, chosen, verdict))
    blanks: Blanks = {
        "claim": _claim(certificate),
        "digest": certificate.digest,
        "period": scalar(plant.dt),
        "states": plant.n,
        "readings": len(plant.measured),
        "inputs": plant.m,
        "delay": plant.delay,
        "discrete": plant.discrete,
        "imperfect": not inner.exact,
        "outputs": plant.outputs,
        "own": max(test.memory, 1),
        "statuses": _statuses(prefix),
        "way_in": call(program, gate.way_in, inner.contract, read, command, lifted, chosen, verdict),
        "filter": port.step(target, test, *batch),
        "way_out": call(program, gate.way_out, inner.contract, read, command, answer, judged, applied, status),
    }
    if not inner.exact:
        covered, doubt = View.of("&surely_covered", kind=bool, const=True), View.of("&memory->episode.doubt", kind=int)
        blanks |= {
            "lift_state": call(program, lift_angles, inner.contract.centres, state),
            "hull": program.table("hull", np.array(inner.hull)),
            "level": port.level(target, claim.region, read, View.of("level", 1)),
            "entry_level": program.constant("ENTRY_LEVEL", inner.entry_level),
            "judge": call(program, gate.judge, plant.delay, covered, doubt, status),
        }
    if plant.delay:
        blanks |= _delay(program, certificate) | {
            "well_inside": program.table("well_inside", np.array(inner.well_inside))
        }
    if plant.outputs:
        blanks |= _observer(program, certificate, status)
    blanks["scratch"] = "\n".join(target.members)
    blanks["stamp"] = f"0x{digest([certificate.digest, __version__, target.members])[:7]}"
    return filled("shield.h", prefix, program, blanks), filled("shield.c", prefix, program, blanks)


def _claim(certificate: Certificate) -> str:
    plant = certificate.plant

    def listed(names: Sequence[str]) -> str:
        return ", ".join(map(plant.label, names))

    claim = certificate.describe().split("\n")
    margin = len(re.findall(r"^[^:]*: +", claim[0])[0])
    layout = {"reading": listed(plant.measured), "inputs": listed(plant.inputs)}
    layout |= {"estimate": listed(plant.states)} if plant.outputs else {}
    return comment(
        [
            f"The certified shield of {plant.name}. Written by secure-gym {__version__}; an edit voids the guarantee.",
            *([plant.description] if plant.description else []),
            "",
            *claim,
            "",
            *(f"{label}:".ljust(margin) + text for label, text in layout.items()),
            "certificate:".ljust(margin) + certificate.digest,
        ],
        margin,
    )


def _statuses(prefix: str) -> str:
    meanings = dict(re.findall(r'(\w+) = "\w+"  # (.*)', inspect.getsource(Status)))
    lines = (f"{prefix.upper()}_{s.name} = {code}, /* {inert(meanings[s.name])} */" for code, s in enumerate(Status))
    return "\n".join(INDENT + line for line in lines)


def lift_angles(centres: dict[int, float], state: Row) -> None:
    """Take each angle in the turn around its centre. One that is too large to lift accurately becomes NaN."""
    for i, centre in centres.items():
        state[i] = select(abs(state[i]) > FARTHEST_ANGLE, np.nan, lift(state[i], centre))


def _delay(program: Program, certificate: Certificate) -> Blanks:
    """What `DelayLine` reads."""
    claim = certificate.claim.presented
    plant = claim.plant
    attack = np.full(plant.m, np.nan)  # which marks a secure input
    attack[plant.vulnerable] = nominal_attack(plant, claim.bound)
    about = f"The nominal model's {'next state' if plant.discrete else 'rates'}; x has the states and then the inputs."
    return {
        "model": formula(program, "nominal_model", about, plant.transition or plant.field),
        "integral": program.table("hold_integral", predictor(plant).integral.mid),
        "nominal_attack": program.table("nominal_attack", attack),
    }


@shared
def plus_row(start: float, weights: Array, values: Array) -> float:
    """The start, plus one row of a matrix times the values."""
    for j in range(len(weights)):
        if weights[j] != 0:
            start += weights[j] * values[j]
    return start


def _observer(program: Program, certificate: Certificate, status: View) -> Blanks:
    """The tracker's two halves of a step, with its larger matrices in tables."""
    plant, observer = certificate.plant, certificate.claim.observer
    assert observer is not None
    constants = tracker.tracker(plant, observer).constants
    matrices = {
        "output_matrix": constants.C,
        "first_gain": observer.first_gain,
        "observer_gain": observer.gain,
        "observer_matrix": observer.A,
        "observer_integral": constants.integral,
    }
    tables = {name: program.table(name, matrix) for name, matrix in matrices.items()}
    rows = {row.tobytes(): tables[name][i] for name, matrix in matrices.items() for i, row in enumerate(matrix)}
    about = "The rates that the observer holds over a step; x has the states and then the inputs (Lemma 43)."
    rates = formula(program, "observer_rates", about, observer.rates(plant))

    def plus(body: Body, start: Any, weights: Array, values: list[Any]) -> Any:
        if np.count_nonzero(weights) >= FEWEST_TABLED:
            return call(program, plus_row, start, rows[weights.tobytes()], body.array("factors", values))
        products = (binary("*", weight, value) for weight, value in zip(weights, values, strict=True) if weight)
        return functools.reduce(functools.partial(binary, "+"), products, start)

    def evaluated(body: Body, _: object, point: list[Any]) -> list[Any]:
        argument, result = body.array("point", point), View.of(body.name("held_rates"), plant.n)
        body.lines += [f"{result.declared(result.text)};", f"{rates}({argument.text}, {result.text});"]
        return [result[i] for i in range(plant.n)]

    program.stand_ins |= {tracker.plus: plus, evaluate: evaluated}
    size = 2 * plant.n + 2
    outputs = View.of("reading", len(plant.outputs), const=True)
    before, track = View.of("memory->episode.track", size, const=True), View.of("track", size)
    inputs = View.of("memory->episode.past[0]" if plant.delay else "applied", plant.m, const=True)
    return {
        "track": size,
        "wrap_state": call(program, lift_angles, dict.fromkeys(constants.angles, 0.0), View.of("state", plant.n)),
        "observe": call(program, tracker.read_row, constants, outputs, before, track),
        "advance": call(program, tracker.advance_row, constants, inputs, track, status),
    }
