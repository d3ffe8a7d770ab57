"""The page of --report: one file, with no script and nothing to fetch."""

import base64
import html
import io
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np

from hbjax import __version__, plot
from hbjax._core.extras import optional
from hbjax._core.text import amount, counted, html_table, printable
from hbjax._results import MOST_LISTED
from hbjax.cli._base_forecast import BaseForecast
from hbjax.cli._picture import new_figure
from hbjax.data import ledger_of
from hbjax.forecasting import LADDER, horizon_of, losses_by_date
from hbjax.storage import replacing
from hbjax.tables import Options

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2430; background: #fff; margin: 0; }
main { max-width: 54rem; margin: 0 auto; padding: 1.5rem 1rem 3rem; overflow-wrap: anywhere; }
h1 { font-size: 1.7rem; margin: 0; }
h2 { font-size: 1.25rem; margin: 2.2rem 0 0.5rem; border-bottom: 1px solid #d5dae1; }
h3 { font-size: 1rem; margin: 1rem 0 0; }
.source, footer { color: #566070; font-size: 0.9rem; }
.answer { background: #eef4fb; border-left: 4px solid #1f77b4; padding: 0.1rem 1rem; }
.answer p:first-child { font-size: 1.25rem; font-weight: 600; }
.warning { background: #fdf4e3; border-left: 4px solid #d98e04; padding: 0.5rem 1rem; }
img { width: 100%; height: auto; }
.table { overflow-x: auto; margin: 0.8rem 0; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; font-size: 0.92rem; }
th, td { padding: 0.2rem 0.7rem; text-align: right; overflow-wrap: normal; }
td { white-space: nowrap; }
th { border-bottom: 1px solid #8b95a3; vertical-align: bottom; }
th:first-child, td:first-child { text-align: left; }
tbody tr:nth-child(even) { background: #f5f7fa; }
summary { cursor: pointer; }
footer { margin-top: 2.5rem; }
@media print { img, table { break-inside: avoid; } h2 { break-after: avoid; } }
"""
# The browser is told to run nothing and fetch nothing, whatever a label may hold.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
# A backtest whose limits held less often than this share of their level gets a warning.
_POOR_COVERAGE = 0.8


def _text(text: str) -> str:
    return html.escape(printable(text))


def _tag(name: str, text: str, kind: str = "") -> str:
    """An element that holds this text, escaped. `kind` is its CSS class."""
    return f"<{name}{f' class={kind}' if kind else ''}>{_text(text)}</{name}>"


def _list(items: Iterable[str]) -> str:
    return f"<ul>{''.join(_tag('li', item) for item in items)}</ul>"


def _table(rows: Any) -> str:
    return f"<div class=table>{html_table(rows)}</div>"


def _picture(description: str, height: float, draw: Callable[[Any], Any]) -> str:
    """An image of what `draw(ax)` draws. It is SVG with its words as text, so any script shows."""
    figure = new_figure(8.5, height)
    stream = io.BytesIO()
    # With a fixed salt and no date, the same input gives the same file.
    settings = {"svg.fonttype": "none", "svg.hashsalt": "hbjax"}
    with optional("matplotlib", "plot").rc_context(settings), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        draw(figure.subplots())
        figure.savefig(stream, format="svg", dpi=200, metadata={"Date": None})
    source = f"data:image/svg+xml;base64,{base64.b64encode(stream.getvalue()).decode()}"
    return f'<img alt="{_text(description)}" src="{source}">'


def _warnings(found: BaseForecast, options: Options) -> list[str]:
    """What a reader must know along with the answer."""
    said = found.caveats(usual=False)
    if found.backtest is not None:
        coverage = float(found.backtest.total().forecast.coverage)
        if coverage < _POOR_COVERAGE * found.request.level:
            said.append(f"At past dates such limits held only {coverage:.0%} of the time.")
    if options.warnings:
        said.append("Something was assumed in reading the file: see the last section.")
    return said


def _answer(found: BaseForecast, options: Options) -> list[str]:
    first, *others = found.answer()
    sentences = _tag("p", first) + _tag("p", " ".join([*others, *found.comparisons()]))
    cautions = _warnings(found, options)
    parts = [f"<div class=answer>{sentences}</div>"]
    if cautions:
        parts.append(_tag("p", " ".join(cautions), "warning"))
    return parts


def _dates(found: BaseForecast) -> list[str]:
    request = found.request
    how = {"new": found.new, "level": request.level}
    draw = lambda ax: plot.subscribers(found.outlook, request.horizon, ax, **how)
    parts = [
        _tag("h2", "The base over time"),
        _picture("Active customers on past dates, and the forecast with its limits", 4, draw),
        _table(found.table_by_date(None)),
    ]
    if not found.base.batch_shape:
        return parts
    parts += [_tag("h2", "By group"), *map(_table, found.tables_by_group())]
    for label in (found.base.labels or [])[:MOST_LISTED]:
        title = _tag("summary", f"Each date of {found.name_of(label)}")
        parts.append(f"<details>{title}{_table(found.table_by_date(label))}</details>")
    return parts


def _findings(found: BaseForecast) -> list[str]:
    parts = [_tag("h2", "What moves churn")]
    for name, sentences in found.findings():
        if name is not None:
            parts.append(_tag("h3", name))
        parts.append(_list(sentences))
    return parts


def _cohorts(found: BaseForecast) -> list[str]:
    base = found.base
    return [
        _tag("h2", "The cohorts"),
        _tag("p", f"Each row holds those who joined in one {base.period}."),
        _picture(
            "The share of each cohort that is still active", 4, lambda ax: plot.cohorts(base, ax)
        ),
        _tag("p", "Below, a red row is a poor cohort, and a red diagonal a bad date for all."),
        _picture("Churn against the usual", 4, lambda ax: plot.cohorts(base, ax, relative=True)),
    ]


def _backtest(found: BaseForecast) -> list[str]:
    title = _tag("h2", "How it would have done")
    if found.backtest is None:
        return [title, _tag("p", "The history is too short to try the forecast at past dates.")]
    tried = found.backtest.total()
    own = tried.forecast
    ladder = tried.scores[LADDER]
    if np.isnan(own.error):
        return [
            title,
            _tag("p", "The data are too few, or too incomplete, to score past forecasts."),
        ]
    ahead = counted(horizon_of(tried), found.base.period)
    verdict = (
        "The forecast was made again at past dates, with only what was known then, for up to "
        f"{ahead} ahead. It missed the number who left by {own.error:.1%} on average, and its "
        f"limits held {own.coverage:.0%} of the time. The chain ladder, which carries last year's "
        f"rates forward, missed by {ladder.error:.1%}. The table is for the whole {ahead}."
    )
    verdict = " ".join([verdict, *found.untested()])
    return [title, _tag("p", verdict), _table(losses_by_date(tried))]


def _reading(found: BaseForecast, options: Options) -> list[str]:
    warned = lambda note: f"Warning: {note}" if note in options.warnings else note
    base = found.base
    span = counted(ledger_of(base).cohorts, base.period)
    total = f"In all, {amount(np.sum(base.size))} customers joined in {span}."
    return [_tag("h2", "How the file was read"), _list([total, *map(warned, options.notes)])]


def write_report(path: Path, found: BaseForecast, file: str, options: Options) -> None:
    name = "standard input" if file == "-" else Path(file).name
    body = [
        _tag("h1", "Customer forecast"),
        _tag("p", f"From {name}", "source"),
        *_answer(found, options),
        *_dates(found),
        *_findings(found),
        *_cohorts(found),
        *_backtest(found),
        *_reading(found, options),
        _tag("footer", " ".join([*found.caveats(), f"Made by hbjax {__version__}."])),
    ]
    page = [
        '<!doctype html><html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        _tag("title", f"Customer forecast: {name}"),
        f"<style>{_STYLE}</style></head><body><main>",
        *body,
        "</main></body></html>\n",
    ]
    with replacing(path) as stream:
        stream.write("\n".join(page).encode())
