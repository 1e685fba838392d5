"""Findings and counts, as text."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence

from .case import Case
from .families import FAMILIES
from .features import FEATURES


def one_line(case: Case) -> str:
    outcome = case.setback.split("\n")[0] or f"{case.proved_as or 'no certificate'}, {case.promises} promises"
    plant = f"{len(case.table['states'])} states, {' '.join(case.features) or 'plain'}"
    return f"seed {case.seed}, {case.family} ({plant}), {case.cpu_seconds:.1f} s: {outcome}"


def finding(case: Case) -> str:
    """The faults of one plant, with what it takes to see them again."""
    # A search that the clock did not touch gives the same certificate with no limit, on a machine of any speed.
    limit = f"{case.settings.time_limit:g}" if case.hurried else "inf"
    without = "".join(f" --without {name}" for name in sorted(case.settings.without))
    lines = [f"FINDING at {one_line(case)}"]
    lines += [f"  {kind}\n    {evidence}" for kind, evidence in case.findings.items()]
    lines += [
        f"  plant: {case.table}",
        f"  attack bound: {case.bound}; uses: {' '.join(sorted(case.uses))}",
        f"  rerun: python -m soak --seed {case.seed} --count 1 --family {case.family} --time-limit {limit}{without}",
    ]
    return "\n".join(lines)


def summary(cases: Sequence[Case]) -> str:
    """How many plants were certified and judged, so that a soak that proves nothing cannot look clean."""
    faulty = [case for case in cases if case.findings]
    lines = _table("family", FAMILIES, cases, lambda case: [case.family])
    lines += _table("feature", FEATURES, cases, lambda case: case.features)
    lines += [
        _counts("proved as", (case.proved_as for case in cases if case.proved_as)),
        _counts("uses", (name for case in cases for name in sorted(case.uses))),
        _counts("not judged", (case.setback.split(":")[0] for case in cases if case.setback)),
        "",
    ]
    for kind in dict.fromkeys(kind for case in faulty for kind in case.findings):
        lines.append(f"{kind}: seeds {' '.join(str(case.seed) for case in faulty if kind in case.findings)}")
    lines.append(
        f"{len(cases)} plants, {_judged(cases)} certified and judged, "
        f"{sum(case.promises for case in cases):,} promises tested, {len(faulty)} plants with findings; "
        f"{sum(case.cpu_seconds for case in cases):.0f} CPU seconds"
    )
    return "\n".join(lines)


def _judged(cases: Iterable[Case]) -> int:
    return sum(case.promises > 0 for case in cases)


def _table(title: str, names: Iterable[str], cases: Sequence[Case], labels: Callable[[Case], list[str]]) -> list[str]:
    lines = [f"{title:<18} plants  certified  findings  CPU s each"]
    for name in names:
        group = [case for case in cases if name in labels(case)]
        faulty = sum(bool(case.findings) for case in group)
        seconds = sum(case.cpu_seconds for case in group) / max(len(group), 1)
        lines.append(f"{name:<18} {len(group):>6} {_judged(group):>10} {faulty:>9} {seconds:>11.2f}")
    return [*lines, ""]


def _counts(title: str, names: Iterable[str]) -> str:
    return f"{title}: {', '.join(f'{name} {count}' for name, count in Counter(names).most_common()) or 'none'}"
