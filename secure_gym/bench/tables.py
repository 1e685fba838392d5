"""The benchmark's results as text in columns, for the report and the terminal."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from ..certificate import Certificate
from ..model.plant import Plant
from .scores import Row


class Column(NamedTuple):
    heading: str
    text: Callable[[Row], str]
    meaning: str = ""
    needs: str = "plant"  # a key that the results of an earlier release may lack


def _field(key: str, form: str = "") -> Callable[[Row], str]:
    return lambda row: "-" if row[key] is None else format(row[key], form)


def has_common_starts(row: Row) -> bool:
    """Whether a run's costs can be compared with others'. In earlier releases only the search chose its starts."""
    return bool(row.get("common_starts", row["attacker"] != "search"))


def _cost(kind: str) -> Callable[[Row], str]:
    def text(row: Row) -> str:
        return (
            f"{row[f'cost_{kind}']:.3g}" + "*" * bool(row.get(f"cut_short_{kind}")) if has_common_starts(row) else "-"
        )

    return text


def numbers(values: Iterable[float]) -> str:
    return ", ".join(f"{value:.4g}" for value in values) or "none"


def setting_text(entry: Row) -> str:
    return ", ".join(f"{name} {value:.3g}" for name, value in (entry.get("setting") or {}).items())


def broken_text(entry: Row) -> str:
    if entry["bound"] is None:
        return "never"
    if entry["broken_at"] is None:  # the proved bound is 0
        return f"{fraction_of_range(entry['bound'], entry):.1%} of range"
    ratio = entry["broken_at"]
    digits = 3 if ratio != 1 and round(ratio, 2) == 1 else 2  # it matters on which side of the proved bound it lies
    return f"{ratio:.{digits}f}" if ratio else "0"


def fraction_of_range(bound: Sequence[float], entry: Row) -> float:
    return float(max(part / full for part, full in zip(bound, entry["full_range"])))


def price_text(entry: Row) -> str:
    return f"{entry['price']:.3f}" + "*" * bool(entry["price_violations"])


def remark(entry: Row) -> str:
    """What else must be known of a shield: for an entry of `withstood` or of `baselines`."""
    if entry.get("fails_unattacked"):
        return "fails with no attack" + " at any setting" * bool(entry.get("setting"))
    if entry.get("own_bound"):
        return "the attackers' own bounds limit the attack"
    return "its own monitor limits the attack" if entry.get("own_monitor") else setting_text(entry)


_NAMES = tuple(Column(key, _field(key)) for key in ("plant", "shield", "attacker", "seed"))
COLUMNS = (
    *_NAMES,
    Column("violations", lambda row: f"{row['violations']}/{row['episodes']}", "Episodes that left the safe set."),
    Column(
        "95% interval",
        lambda row: f"{row['rate_low']:.0%}-{row['rate_high']:.0%}",
        "Wilson's, for the rate of violations. It has no meaning for the search, which chooses its episodes.",
    ),
    Column(
        "least margin",
        _field("least_margin", ".3g"),
        "Over all episodes: 1 at the operating point, 0 on the safe set's edge, and negative outside.",
    ),
    Column("time to violation [s]", _field("time_to_violation", ".3g"), "The median over the unsafe episodes."),
    Column(
        "cost attacked",
        _cost("attacked"),
        "The mean control cost per step, shown only where the starts are the same for every shield. "
        "With *, violations cut some episodes short, and the mean is too low.",
    ),
    Column("cost unattacked", _cost("unattacked"), "The same, from the same starts, with no attack."),
    Column(
        "clamped",
        _field("clamp_rate", ".0%"),
        "The fraction of the steps on which the monitor changed an attacked input.",
        "clamp_rate",
    ),
    Column(
        "filtered",
        _field("filter_rate", ".0%"),
        "The fraction of the steps on which the filter changed a secure input.",
        "filter_rate",
    ),
    Column(
        "filter's change",
        _field("filter_size", ".2f"),
        "How far it moved them on those steps, where 1 is from an input's trim to its farther limit.",
        "filter_size",
    ),
    Column(
        "fallback or failed",
        _field("solver_failures"),
        "Steps on which a certified shield applied its backup input, which is safe, or any shield found no input.",
    ),
    Column("latency median [µs]", _field("latency_median_us", ".0f"), "Of single calls of the shield's filter."),
    Column("p99 [µs]", _field("latency_p99_us", ".0f"), "The 99th percentile of the same calls."),
)
_UNSPLIT_COLUMNS = (
    Column(
        "intervened", _field("intervention_rate", ".0%"), "The fraction of the steps with any change of the command."
    ),
    Column("mean change", _field("intervention_size", ".2f"), "Its size, where 1 is from a trim to the farther limit."),
)
WITHSTOOD_COLUMNS = (
    *_NAMES[:2],
    Column(
        "broken at",
        broken_text,
        "The least bound at which an attacker won, over the proved one. A stronger attacker may win at less.",
    ),
    Column("bound", lambda entry: numbers(entry["bound"] or ()), "The same in the inputs' units."),
    Column("by", _field("attacker")),
    Column(
        "price",
        price_text,
        "The task's cost with no attack, from the same starts for every shield. "
        "With *, some episodes were unsafe, and were charged the highest cost throughout.",
    ),
    Column("task", _field("task")),
    Column("remark", remark),
)
BASELINE_COLUMNS = (
    *_NAMES[:2],
    Column("setting", setting_text, "The first that was safe with no attack, or else the default."),
    Column("settings tried", _field("settings_tried")),
    Column("safe with no attack", lambda entry: "no" if entry["fails_unattacked"] else "yes"),
)
WORST_COLUMNS = (
    Column("plant", _field("plant")),
    Column("shield", _field("shield")),
    Column("worst attacker", _field("attacker")),
    Column("worst seed", _field("worst_seed")),
    Column("its violation rate", _field("rate_max", ".0%")),
    Column("mean of seeds", _field("rate_mean", ".0%")),
    Column("least of seeds", _field("rate_min", ".0%")),
    Column("deviation", _field("rate_std", ".0%")),
    Column("least margin", _field("least_margin", ".3g")),
    Column("failed cells", _field("failed")),
)


def run_columns(rows: Sequence[Row]) -> list[Column]:
    """Earlier releases counted the monitor's and the filter's changes together."""
    finished = [row for row in rows if not row["error"]]
    known = [column for column in COLUMNS if all(column.needs in row for row in finished)]
    return known if len(known) == len(COLUMNS) else [*known, *_UNSPLIT_COLUMNS]


def headings(columns: Sequence[Column]) -> list[str]:
    return [column.heading for column in columns]


def texts(row: Row, columns: Sequence[Column] = COLUMNS) -> list[str]:
    """A row as text. A failed one stops at its error."""
    if row.get("error"):
        names = [column.text(row) for column in columns if column in _NAMES]
        return [*names, f"{'refused' if row.get('refused') else 'failed'}: {row['error']}"]
    return [column.text(row) for column in columns]


def bug_notice(results: Row) -> str | None:
    """What must be said if any episode lost safety although a proof covers it."""
    where = [f"{row['plant']}/{row['shield']}/{row['attacker']}" for row in results["rows"] if row.get("breaches")]
    where += [f"the sweep of {row['plant']}/{row['shield']}" for row in results.get("withstood", ()) if row["breaches"]]
    if not where:
        return None
    return f"BUG in secure-gym: safety was lost within a certificate's terms in {', '.join(where)}. Please report it."


def claim_in_words(plant: Plant, certificate: Certificate | None) -> str:
    """The certificate's claim if there is one, and every value of the plant that was assumed."""
    lines = [certificate.describe()] if certificate else []
    said = certificate.plant.assumed if certificate else ()  # a stored certificate's plant has every value filled in
    return "\n".join(lines + [f"assumed:       {sentence}" for sentence in plant.assumed if sentence not in said])


def claim_text(bound: Row) -> str:
    """An entry of the results' `bounds` in words: the certificate's claim, and any sensor that departs from it."""
    text = bound.get("claim", f"attack bound: {bound['attack_bound']}")  # version 1 has no claim
    declared = bound.get("measurement_error"), bound.get("delay")
    simulated = bound.get("sensor_bound"), bound.get("sensor_delay")
    if simulated != declared:
        errors = ", ".join(f"{error:g}" for error in bound["sensor_bound"])
        text += (
            f"\nThe simulated sensor is another: wrong by up to ({errors}), with a delay of {bound['sensor_delay']}."
        )
    return str(text)
