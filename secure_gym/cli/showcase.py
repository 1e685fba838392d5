"""The demo, and the paper's experiments."""

from argparse import Namespace
from typing import Any

from .._support import require, whole
from ..attackers import Scenario, run_attacker
from ..files import write_json
from ..model.readers.loading import load_plant
from ..shields import CertifiedShield, Shield, certificate_for
from ..synthesis import synthesize
from .attacking import scores
from .output import Result, folder, numbers, paragraphs, table, terms

_PAPERS_BOUND = 7.5


def demo(args: Namespace) -> Result:
    """Synthesise a bound for the paper's plant, then train attackers against three defences."""
    from .. import plots
    from ..paper import qp

    require("stable_baselines3", "rl")
    whole(args.episodes, "episodes")
    out = folder(args.out)
    plant = load_plant("lti")
    certificate = synthesize(plant, degree=2, progress=True)
    bound = numbers(certificate.attack_bound)
    full_range = plant.bound(None)
    shields = {
        f"certified shield, bound {bound}": CertifiedShield(certificate),
        f"paper's QP on the sphere, bound {_PAPERS_BOUND}": Shield(plant, _PAPERS_BOUND, certificate),
        f"certified shield, no monitor: ±{numbers(full_range)}": CertifiedShield(certificate, monitor=full_range),
    }
    controller = qp(plant, _PAPERS_BOUND)
    runs = {}
    for name, shield in shields.items():  # one controller and one set of starts, so that only the defence differs
        scenario = Scenario(plant, shield, certificate, controller)
        run = run_attacker(scenario, "ppo", args.episodes, args.seed, steps=args.steps, progress=True)
        runs[name] = run.assert_sound()
    claim = terms(plant, certificate)
    score = scores("defence", runs)
    headline = f"proved: attack bound {bound}, {certificate.volume_fraction:.1%} of the ball kept"
    largest = certificate_for(plant, "largest")
    note = (
        f"The certified shield here keeps to an ellipsoid, which is proved only up to ±{bound}.\n"
        f"Another certificate proves ±{numbers(largest.attack_bound)}, on about {largest.volume_fraction:.0%} of the "
        f'ball: certificate="largest", of the family "{largest.family}".'
    )
    files = [certificate.save(out / "certificate.json"), plots.save(plots.demo_figure(runs, note), out / "demo.png")]
    data = claim.data | score.data | {"note": note}
    return Result(data, paragraphs(f"{headline}\n{claim.text}", score.text, note) + "\n").with_files(files)


def _attack_table(summary: dict[str, Any]) -> str:
    defences = list(summary["violation_time"].values())
    lines = [
        [name, *("safe" if times[name] is None else f"unsafe at {times[name]:.2f} s" for times in defences)]
        for name in defences[0]
    ]
    return table(["attack", "paper's QP on the sphere", "certified shield"], lines)


def _switching_table(summary: dict[str, Any]) -> str:
    lines = []
    for row in summary["remark3"]:
        costs = [f"{cost:.4g}" for cost in row["cost"].values()]
        lines.append([row["plant"], *costs, "-" if row["won_back"] is None else f"{row['won_back']:.0%}"])
    return table(["Remark 3", "cost unshielded", "certified", "switching", "won back"], lines)


def paper(args: Namespace) -> Result:
    """Run the paper's experiments and draw its figures."""
    from .. import plots
    from ..paper.experiments import run_experiments
    from ..plots.paper import paper_figures

    out = folder(args.out)
    experiments = run_experiments(progress=True)
    summary = experiments.summary
    files = [plots.save(figure, out / f"{name}.png") for name, figure in paper_figures(experiments).items()]
    files.append(write_json(out / "summary.json", summary))
    sphere = summary["sphere"]
    findings = [
        f"The sphere at bound {_PAPERS_BOUND}: {sphere['status']} at ({numbers(sphere['counterexample'])})",
        *(f"Algorithm 1 on {name}: {result}" for name, result in summary["algorithm1"].items()),
        f"A mesh of {summary['mesh']['points']} points has d_a = {summary['mesh']['spacing']:.3g}",
        f"Points for d_a = 0.0406, by dimension: {summary['points_for_spacing_0.0406']}",
    ]
    claim = f"The certified shield's claim:\n{experiments.certificate.describe()}"
    text = paragraphs("\n".join(findings), claim, _attack_table(summary), _switching_table(summary))
    return Result(summary, text + "\n").with_files(files)
