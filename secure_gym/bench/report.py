"""The benchmark's results as JSON, CSV and one self-contained HTML page."""

from __future__ import annotations

import base64
import csv
import io
import json
from collections.abc import Sequence
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING

from ..files import PathLike, write_atomic, write_json
from .runner import Results
from .scores import Row
from .summary import worst_attackers
from .tables import (
    BASELINE_COLUMNS,
    WITHSTOOD_COLUMNS,
    WORST_COLUMNS,
    Column,
    bug_notice,
    claim_text,
    run_columns,
    texts,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FORMULA_STARTS = ("=", "+", "-", "@")
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; margin: 2rem auto; max-width: 80rem; padding: 0 1rem; color: #222; }
table { border-collapse: collapse; font-size: 13px; width: 100%; }
img { max-width: 100%; }
div { overflow-x: auto; }
pre { white-space: pre-wrap; overflow-wrap: anywhere; background: #f6f6f6; padding: .75rem; font-size: 13px; }
th, td { padding: .25rem .5rem; border-bottom: 1px solid #ddd; text-align: right; }
th:nth-child(-n+3), td:nth-child(-n+3), td[colspan] { text-align: left; }
dl { display: grid; grid-template-columns: auto 1fr; gap: .2rem 1rem; }
dt { font-weight: 600; }
dd { margin: 0; }
.violated { background: #fde9dc; }
.failed { background: #eee; }
.bug { background: #b00020; color: white; padding: 1rem; }
"""


def _inert(value: object) -> object:
    """A spreadsheet would run text that looks like a formula."""
    return f"'{value}" if isinstance(value, str) and value.lstrip().startswith(_FORMULA_STARTS) else value


def to_csv(rows: Sequence[Row]) -> str:
    text = io.StringIO()
    writer = csv.DictWriter(text, list(dict.fromkeys(key for row in rows for key in row)))
    writer.writeheader()
    writer.writerows({key: _inert(value) for key, value in row.items()} for row in rows)
    return text.getvalue()


def _table(rows: Sequence[Row], columns: Sequence[Column]) -> str:
    head = "".join(f'<th title="{escape(column.meaning)}">{column.heading}</th>' for column in columns)
    lines = [f"<tr>{head}</tr>"]
    for row in rows:
        *first, last = map(escape, texts(row, columns))
        is_unsafe = any(row.get(key) for key in ("violations", "rate_max", "fails_unattacked"))
        kind = "failed" if row.get("error") else "violated" if is_unsafe else "safe"
        span = f' colspan="{len(columns) - len(first)}"' if row.get("error") else ""
        lines.append(f'<tr class="{kind}">{"".join(f"<td>{text}</td>" for text in first)}<td{span}>{last}</td></tr>')
    return f"<div><table>{''.join(lines)}</table></div>"


def _image(figure: Figure, description: str) -> str:
    from ..plots import png

    return f'<img alt="{escape(description)}" src="data:image/png;base64,{base64.b64encode(png(figure)).decode()}">'


def _sweep_section(entries: Sequence[Row]) -> str:
    from ..plots import withstood_figure

    image = _image(withstood_figure(entries), "The bound that breaks each shield, against its price")
    return f"<h2>What each shield withstands, and its price</h2>{image}{_table(entries, WITHSTOOD_COLUMNS)}"


def _plant_section(plant: str, results: Results) -> str:
    from ..plots import benchmark_figure

    rows = [row for row in results["rows"] if row["plant"] == plant]
    baselines = [entry for entry in results.get("baselines", ()) if entry["plant"] == plant]
    claims = [claim_text(bound) for bound in results["bounds"] if bound["plant"] == plant]
    parts = [
        f"<h2>{escape(plant)}</h2>"
        "<p>The built-in shields take their attack bound, and all episodes their starts, from this certificate. "
        "Its guarantee holds for the certified and the switching shield alone.</p>"
        f"<pre>{escape(''.join(claims))}</pre>"
    ]
    if baselines:
        parts.append(f"<h3>The baselines' settings</h3>{_table(baselines, BASELINE_COLUMNS)}")
    if served := [row for row in rows if not row.get("refused")]:
        parts.append(_image(benchmark_figure(rows), f"Violations, cost and latency on {plant}"))
        parts.append(f"<h3>Each shield's worst attacker</h3>{_table(worst_attackers(rows), WORST_COLUMNS)}")
        parts.append(f"<h3>Every run</h3>{_table(served, run_columns(rows))}")
    return "".join(parts)


def to_html(results: Results) -> str:
    rows = results["rows"]
    parts = [
        '<!doctype html><html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">',
        f"<title>secure-gym benchmark</title><style>{_STYLE}</style><h1>secure-gym benchmark</h1>",
        "<p>Simulation can refute a shield, but zero violations prove nothing.</p>",
    ]
    columns = [*run_columns(rows), *(BASELINE_COLUMNS if results.get("baselines") else ())]
    if notice := bug_notice(results):
        parts.append(f'<p class="bug">{escape(notice)}</p>')
    if entries := results.get("withstood"):
        parts.append(_sweep_section(entries))
        columns = [*WITHSTOOD_COLUMNS, *columns]
    if reused := results.get("reused"):
        parts.append(f"<p>{len(reused)} of the {len(rows)} runs were kept from an earlier benchmark.</p>")
    parts += [
        _plant_section(plant, results) for plant in dict.fromkeys(row["plant"] for row in [*rows, *(entries or ())])
    ]
    meanings = "".join(f"<dt>{c.heading}</dt><dd>{escape(c.meaning)}</dd>" for c in columns if c.meaning)
    parts.append(f"<h2>The columns</h2><dl>{meanings}</dl><h2>Settings and versions</h2><dl>")
    for name, value in (results["settings"] | results["versions"]).items():
        text = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
        parts.append(f"<dt>{escape(name)}</dt><dd>{escape(text)}</dd>")
    return "".join(parts) + "</dl></html>"


def write_reports(results: Results, out: PathLike) -> list[Path]:
    """Write results.json, results.csv and a self-contained report.html; after a sweep, withstood.csv and .png too.

    Args:
        results: From `run_benchmark`, or the content of a results.json of this release or an earlier one.
        out: The folder. Each file is replaced in one step.

    Returns:
        The paths.
    """
    folder = Path(out)
    files = [
        write_json(folder / "results.json", results),
        write_atomic(folder / "results.csv", to_csv(results["rows"])),
        write_atomic(folder / "report.html", to_html(results)),
    ]
    if entries := results.get("withstood"):
        from ..plots import save, withstood_figure

        flat = [{key: value for key, value in entry.items() if key != "sweeps"} for entry in entries]
        files.append(write_atomic(folder / "withstood.csv", to_csv(flat)))
        files.append(save(withstood_figure(entries), folder / "withstood.png"))
    return files
