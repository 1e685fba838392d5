"""The command line's grammar."""

import argparse
import re
import sys
from collections.abc import Callable, Sequence
from typing import Any

from .._version import __version__
from ..attackers import ATTACKERS
from ..attackers.tightness import SWEEP_ATTACKERS
from ..attackers.training import DEFAULT_STEPS
from ..bench.cluster import WORKER_TIMEOUT
from ..bench.runner import DEFAULT_ATTACKERS, DEFAULT_SHIELDS
from ..envs.roles import CONTROLLERS
from ..export.templating import DEFAULT_PREFIX
from ..families.barriers.search.verification import BUDGET, PROVERS
from ..shields import SHIELDS
from ..simulation import ATTACKS
from ..simulation.sensors import SENSOR_ATTACKS
from ..simulation.signals import DISTURBANCES
from ..synthesis.registry import STRATEGIES
from . import attacking, benchmarking, compiling, exporting, proving, showcase, simulating, values
from .output import Result

Flags = dict[str, dict[str, Any]]  # for each flag, the keywords of `add_argument`

_OWN = "a saved policy (.zip) or module:name"
_OUT = "where files go"
_RESUMED_OUT = f"{_OUT}. Resuming loads the pickles in it, which can run any code: use only a folder that you trust"
_EXIT_STATUS = """exit status:
  0  done, or proved
  1  refuted, undecided, nothing found, or a run of the benchmark failed
  2  bad input, such as a certificate that does not hold for the plant"""

_PLANT: Flags = {
    "--vulnerable": {"type": values.names, "metavar": "NAMES", "help": "the attacked inputs, as in u1,u3"},
    "--dt": {"type": float, "metavar": "SECONDS", "help": "the sampling period of the zero-order hold"},
    "--disturbance": {
        "type": values.per_state,
        "metavar": "BOUND",
        "help": "one number for its Euclidean norm, or one for each state, or NAME=NUMBER,...",
    },
    "--measurement-error": {
        "type": values.per_state,
        "metavar": "BOUND",
        "help": "how wrong the reading may be: one number, one for each state, or NAME=NUMBER,...",
    },
    "--start-error": {
        "type": values.per_state,
        "metavar": "BOUND",
        "help": "for a plant with outputs, how wrong the first estimate may be, given likewise",
    },
    "--delay": {"type": int, "metavar": "STEPS", "help": "how late the reading is"},
}
_SIMULATED_PLANT: Flags = _PLANT | {
    "--disturbance": {
        "type": values.disturbance,
        "metavar": "BOUND",
        "help": _PLANT["--disturbance"]["help"] + "; a word is taken as --disturbance-mode",
    }
}
_MATRICES: Flags = {
    "--A": {"metavar": "NAME", "help": "the variable that holds A"},
    "--B": {"metavar": "NAME", "help": "the variable that holds B"},
    "--C": {"metavar": "NAME", "help": "the variable that holds C"},
    "--output-error": {
        "type": values.per_state,
        "metavar": "BOUND",
        "help": "measure only y = Cx, with up to this error: one number, or one for each row of C",
    },
    "--discrete": {"action": "store_true", "default": None, "help": "A and B are in discrete time"},
    "--input-limit": {"type": values.limits, "metavar": "LIMITS", "help": "one number, or one or LOW:HIGH for each"},
    "--state-limit": {"type": values.limits, "metavar": "LIMITS", "help": "the safe set as a box, given likewise"},
    "--radius": {"type": float, "help": "the safe set as a ball"},
}
_QUESTION: Flags = {
    "--continuous": {"action": "store_true", "help": "prove for continuous time, without the zero-order hold"},
    "--prover": {"choices": PROVERS, "help": "branch and bound, or matrix inequalities (default: auto)"},
}
_CLAIM: Flags = {
    "--attack-bound": {
        "type": values.one_or_more,
        "metavar": "BOUND",
        "help": "the largest distance from the trim: one number, or one for each vulnerable input",
    },
    "--barrier": {"metavar": "EXPRESSION", "help": "a function of the states that is <= 0 on your set"},
}
_SEARCH: Flags = {
    "--family": {"choices": list(STRATEGIES), "help": "the kind of set (default: the best that suits the plant)"},
    "--degree": {"type": int, "help": "2 for an ellipsoid; 4, 6, 8... for richer sets of barrier functions"},
    "--min-volume": {
        "type": float,
        "metavar": "FRACTION",
        "help": "the volume fraction to keep, from 0 to 1 (default: the plant's own, or half of that with no attack)",
    },
    "--time-limit": {
        "type": float,
        "metavar": "SECONDS",
        "help": "take the best set that is proved by then (default: one to five minutes, by the plant's size)",
    },
}
_EPISODES: Flags = {
    "--certificate": {"metavar": "FILE", "help": "a certificate, or largest (default: the plant's own)"},
    "--disturbance-mode": {"choices": DISTURBANCES, "help": "how the disturbance is simulated (default: worst)"},
    "--sensor-attack": {"metavar": "ATTACK", "help": f"{', '.join(SENSOR_ATTACKS)}, {_OWN} (default: random)"},
    "--sensor-bound": {
        "type": values.per_state,
        "metavar": "BOUND",
        "help": "the error to simulate, even beyond the guarantee (default: the measurement error)",
    },
    "--sensor-delay": {"type": int, "metavar": "STEPS", "help": "the delay to simulate (default: the plant's)"},
}
_SHIELD: Flags = {"--shield": {"default": "certified", "help": f"{', '.join(SHIELDS)} or module:Class"}}
_SEED: Flags = {"--seed": {"type": int, "default": 0, "help": "the random seed"}}
_TRAINING: Flags = {
    "--steps": {
        "type": int,
        "help": "decisions for which a learned attacker trains (default: "
        + ", ".join(f"{steps} for {algorithm}" for algorithm, steps in DEFAULT_STEPS.items())
        + "; up to three times that in a sweep)",
    },
    "--episodes": {"type": int, "default": 100, "help": "how many episodes score each attacker"},
}
_POWERS: Flags = {
    "--disturbs": {"action": "store_true", "help": "let search and learned attackers set the disturbance too"},
    "--spoofs": {"action": "store_true", "help": "let them set the error of the reading too"},
    "--fresh": {"action": "store_true", "help": "reuse nothing from --out"},
}


def _controller(default: str) -> Flags:
    return {"--controller": {"help": f"{', '.join(CONTROLLERS)}, {_OWN} (default: {default})"}}


def _attackers(default: str) -> Flags:
    text = f"from {', '.join(ATTACKERS)}, {_OWN} (default: {default})"
    return {"--attackers": {"type": values.names, "metavar": "NAMES", "help": text}}


_VERIFY: Flags = {"--budget": {"type": int, "help": f"boxes that branch and bound may examine (default: {BUDGET})"}}
_FRONTIER: Flags = {"--points": {"type": int, "default": 7, "help": "how many bounds to try"}}
_RANK: Flags = {
    "--min-volume": _SEARCH["--min-volume"]
    | {"help": "of the safe set that every input's set keeps (default: the plant's own, or half of the least found)"},
    "--family": _SEARCH["--family"],
    "--time-limit": _SEARCH["--time-limit"] | {"help": "for each search (default: one to five minutes)"},
}
_RANKED_PLANT: Flags = {flag: keywords for flag, keywords in _PLANT.items() if flag != "--vulnerable"}
_EXPORT: Flags = {"--prefix": {"default": DEFAULT_PREFIX, "help": "the start of each file and symbol name"}}
_COMPILE: Flags = {
    "--portable": {"action": "store_true", "help": "for every processor of this architecture; the code is slower"},
    "--workers": {"type": int, "help": "local processes (default: one for each core)"},
}
_SIMULATE: Flags = {
    "--attack": {"default": "greedy", "help": f"{', '.join(ATTACKS)}, {_OWN}"},
    "--attack-bound": _CLAIM["--attack-bound"] | {"help": "the attack's range (default: the actuator's)"},
    "--attack-start": {"type": float, "metavar": "SECONDS", "help": "when the attack begins (default: 0)"},
    "--state": {"type": values.numbers, "help": "the first state, as in -0.1,0.2 (default: drawn at random)"},
    "--steps": {"type": int, "default": 500, "help": "the length of each episode"},
    "--episodes": {"type": int, "default": 1, "help": "how many to run"},
    "--plane": {"type": values.names, "metavar": "X,Y", "help": "the two states in whose plane the paths are drawn"},
}
_ATTACK: Flags = {
    "--seeds": {"type": values.whole_numbers, "help": "several in place of --seed, to see the worst and the spread"},
    "--sweep": {"action": "store_true", "help": "loosen the monitor until an attacker breaks the certified shield"},
}
_BENCH_CERTIFICATE: Flags = {
    "--certificate": {
        "type": values.names,
        "metavar": "FILES",
        "help": "a certificate, one for each plant, or largest (default: each plant's own)",
    }
}
_BENCH: Flags = {
    "--plants": {"type": values.names, "help": "names or files, or all (default: the certificate's plant, or lti)"},
    "--shields": {
        "type": values.names,
        "default": ",".join(DEFAULT_SHIELDS),
        "help": f"from {', '.join(SHIELDS)} and module:Class, or all",
    },
    "--seeds": {"type": values.whole_numbers, "default": "0", "help": "each trains the learned attackers anew"},
    "--sweep": {"action": "store_true", "help": "also find the least bound that breaks each shield, and its price"},
    "--sweep-only": {"action": "store_const", "const": "only", "dest": "sweep", "help": "and leave out the other runs"},
    "--tune": {"action": "store_true", "help": "give baselines a setting that is safe with no attack, as --sweep does"},
    "--workers": {"type": int, "help": "local processes (default: one for each core)"},
    "--scheduler": {"metavar": "ADDRESS", "help": "run on this Dask cluster"},
    "--worker-timeout": {
        "type": float,
        "default": WORKER_TIMEOUT,
        "metavar": "SECONDS",
        "help": "to wait while the cluster has no worker",
    },
}


class _Help(argparse.RawDescriptionHelpFormatter):
    """Shows every default that is a value."""

    def _get_help_string(self, action: argparse.Action) -> str:
        is_value = not (action.default is None or action.default is False or action.default == argparse.SUPPRESS)
        return (action.help or "") + " (default: %(default)s)" * is_value


class _Parser(argparse.ArgumentParser):
    """Takes -0.1,0.2 or -x+1 after a flag as its value, where argparse would see another flag."""

    def parse_known_args(self, args: Sequence[str] | None = None, namespace: Any = None) -> Any:  # type: ignore[override]
        words: list[str] = []
        for word in sys.argv[1:] if args is None else args:
            after_flag = bool(words) and re.fullmatch(r"--[\w-]+", words[-1])
            if after_flag and re.match(r"-[^-]", word) and word != "-h":
                words[-1] += f"={word}"
            else:
                words.append(word)
        return super().parse_known_args(words, namespace)


def build_parser() -> argparse.ArgumentParser:
    """The parser of every command. The namespace's `run` carries the command out."""
    parser = _Parser(
        "secure-gym", description="Control systems under actuator attack.", epilog=_EXIT_STATUS, formatter_class=_Help
    )
    parser.add_argument("--version", action="version", version=f"secure-gym {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    def command(
        run: Callable[[argparse.Namespace], Result],
        example: str,
        flags: Flags,
        *,
        operand: str = "",
        plant_flags: Flags | None = None,
        writes: bool = True,
    ) -> None:
        name = run.__name__
        sub = commands.add_parser(
            name,
            usage=f"secure-gym {name} {operand}".strip() + " [options]",
            help=run.__doc__,
            description=run.__doc__,
            epilog=f"example:\n  secure-gym {name} {example}",
            formatter_class=_Help,
        )
        sub.set_defaults(run=run)
        if operand:
            sub.add_argument("plant", metavar=operand, help="a built-in name (see `secure-gym plants`) or a file")
        flags = flags | {"--json": {"action": "store_true", "help": "print the results as JSON"}}
        if writes:
            flags["--out"] = {"default": f"results/{name}", "help": _RESUMED_OUT if "--fresh" in flags else _OUT}
        for flag, keywords in flags.items():
            sub.add_argument(flag, **keywords)
        sections = {
            "the plant (default: as in its file; what is assumed is printed)": plant_flags,
            "only for a file of matrices": _MATRICES,
        }
        for title, section in sections.items() if plant_flags else ():
            group = sub.add_argument_group(title)
            for flag, keywords in (section or {}).items():
                group.add_argument(flag, **keywords)

    command(showcase.demo, "--episodes 50", _TRAINING | _SEED)
    command(proving.plants, "--json", {}, writes=False)
    command(
        proving.certify,
        "model.mat --vulnerable u2 --input-limit 5 --state-limit 1 --disturbance 0 --dt 0.01",
        _CLAIM | _SEARCH | _QUESTION,
        operand="PLANT",
        plant_flags=_PLANT,
    )
    command(
        proving.verify,
        'lti --barrier "x1^2 + x2^2 + x3^2 - 1" --attack-bound 7.5',
        _CLAIM | _QUESTION | _VERIFY,
        operand="PLANT|CERTIFICATE",
        plant_flags=_PLANT,
        writes=False,
    )
    command(proving.frontier, "lti --points 5", _FRONTIER | _SEARCH | _QUESTION, operand="PLANT", plant_flags=_PLANT)
    command(benchmarking.rank, "quadtank --min-volume 0.3", _RANK, operand="PLANT", plant_flags=_RANKED_PLANT)
    command(exporting.export, "results/certify/certificate.json --out firmware", _EXPORT, operand="CERTIFICATE")
    command(
        simulating.simulate,
        "lti --attack square --state -0.1,0.2,0",
        _SIMULATE | _SHIELD | _controller("clf-cbf") | _EPISODES | _SEED,
        operand="PLANT|TRACE",
        plant_flags=_SIMULATED_PLANT,
    )
    attack_flags = _attackers(f"ppo, or {','.join(SWEEP_ATTACKERS)} in a sweep") | _SHIELD
    attack_flags |= _controller("clf-cbf, or hostile in a sweep") | _EPISODES | _TRAINING | _POWERS | _SEED | _ATTACK
    command(
        attacking.attack,
        "spacecraft --shield paper --controller idle --attackers greedy,search,ppo",
        attack_flags,
        operand="PLANT",
        plant_flags=_SIMULATED_PLANT,
    )
    bench_flags = _attackers(",".join(DEFAULT_ATTACKERS)) | _controller("idle for safety, and lqr for cost")
    command(
        benchmarking.bench,
        "--plants lti,spacecraft --shields cbf,predictive,certified --attackers greedy,ppo --seeds 0,1,2",
        _BENCH | bench_flags | _EPISODES | _BENCH_CERTIFICATE | _TRAINING | _POWERS,
        plant_flags=_SIMULATED_PLANT,
    )
    command(showcase.paper, "--out figures", {})
    command(compiling.compile, "--portable", _COMPILE, writes=False)
    return parser
