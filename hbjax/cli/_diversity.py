"""`hbjax diversity`: the table of Hill numbers, the test of groups, and the picture."""

import io
import sys
from typing import Any, NamedTuple

import jax
import numpy as np

from hbjax import plot
from hbjax._core.extras import optional
from hbjax._core.labels import first_few, some_of
from hbjax._core.text import Parts, Table, amount, number, printable
from hbjax._results import frame_columns
from hbjax.cli._input import options_of, read_with_notes
from hbjax.cli._output import (
    Fields,
    advise,
    advise_once,
    groups_of,
    progress_console,
    say,
    with_groups,
    write,
)
from hbjax.cli._picture import new_figure, save
from hbjax.data import lacks_singletons, unit_of
from hbjax.forecasting import Forecast, diversity, word_on_small_samples, wording_of
from hbjax.hypothesis import group_test
from hbjax.tables import Options, read_groups, read_with

_MOST_ORDERS_DRAWN = 3  # each takes a column of the picture
# The options of reading that hold for the columns of --group and --strata as for the data.
_SHARED_OPTIONS = ("sheet", "skip", "header", "delimiter", "encoding", "where", "by")


class _Answers(NamedTuple):
    """The Hill numbers of the samples as they are, at one coverage or size, and without limit."""

    observed: Forecast
    standardised: Forecast
    population: Forecast


class _Grouping(NamedTuple):
    """Each sample's entry in the columns of --group and --strata."""

    groups: list[str] | None = None
    strata: list[str] | None = None


def _read(
    file: str, columns: list[str | None], metadata: str | None, options: Options
) -> tuple[Any, _Grouping]:
    """The data and their grouping. `columns` are the values of --group and --strata."""
    named = [column for column in columns if column is not None]
    if columns[0] is None and (named or metadata):
        raise ValueError("--strata and --metadata need --group, the column of the treatments")
    # The file may be read several times, which standard input cannot be.
    piped = sys.stdin.buffer.read() if file == "-" else None
    source = lambda: file if piped is None else io.BytesIO(piped)
    of_groups = Options("abundances")
    if metadata is None:
        for name in _SHARED_OPTIONS:
            setattr(of_groups, name, getattr(options, name))
        ignored: Any = options.ignore
        options.ignore = (*ignored, *named)
    data = read_with_notes(lambda _, options: read_with(source(), options), file, options)
    if named and data.labels is None:
        raise ValueError("--group compares samples, and here is one; name the samples with --by")
    described = lambda column: read_groups(metadata or source(), of_groups, column, data.labels)
    return data, _Grouping(*map(described, named))


def _usual_coverage(data: Any) -> float:
    """The least coverage that a sample reaches at twice its size, after Chao and Jost (2012)."""
    reached = np.asarray(diversity(data, 0, size=np.maximum(2 * data.size, 1)).coverage)
    # A sample without singletons, or with one draw, must not set the coverage for the others.
    reached = np.where(lacks_singletons(data), 1, np.where(data.size > 1, reached, np.nan))
    if np.isnan(reached).all():
        raise ValueError(f"no sample has two {unit_of(data)} with a species")
    coverage = float(np.clip(np.floor(1000 * np.nanmin(reached)), 1, 999) / 1000)
    if data.batch_shape:
        least = data.labels[np.nanargmin(reached)]
        chosen = f"The coverage is what {least!r} reaches at twice its size, rounded down"
        say(f"{chosen}; --coverage sets another.")
    if word := word_on_small_samples(data, np.asarray(data.size), unit_of(data)):
        say(f"Warning: {word} They may have pulled the coverage down.")
    return coverage


def _pvalues(found: Forecast, grouping: _Grouping) -> np.ndarray:
    """The test of the groups at each order. Samples without a figure are left out, and named."""
    known = np.isfinite(found.estimate).all(axis=0)
    if not known.all():
        say(f"Warning: the test leaves out {some_of(found, ~known)}, which have no figure.")
    groups, strata = (None if x is None else np.array(x)[known] for x in grouping)
    values = np.asarray(found.estimate)[:, known]
    return np.asarray(group_test(values, groups, key=jax.random.key(0), strata=strata).pvalue)


def _fields(
    data: Any, answers: _Answers, grouping: _Grouping, pvalues: np.ndarray | None
) -> Fields:
    """A record for each sample and order."""
    columns = {name: frame_columns(found) for name, found in answers._asdict().items()}
    orders = len(answers.observed.estimate)
    fields = {"group": np.repeat(groups_of(data.labels), orders)}
    if grouping.groups is not None:
        fields["treatment"] = np.repeat(np.array(grouping.groups, object), orders)
    fields["order"] = columns["observed"]["order"]
    fields["size"] = columns["observed"]["size"]
    fields["coverage"] = columns["observed"]["coverage"]
    fields["singletons"] = np.repeat(np.ravel(data.spectrum(1)), orders)
    fields["standard_size"] = columns["standardised"]["size"]
    fields["standard_coverage"] = columns["standardised"]["coverage"]
    for name, each in columns.items():
        fields[name] = each["estimate"]
        fields |= {f"{name}_{part}": each[part] for part in ("lower", "upper", "status")}
    if pvalues is not None:
        fields["groups_pvalue"] = np.resize(pvalues, len(fields["order"]))
    return fields


def _heading(order: float) -> str:
    if order in plot.ORDER_NAMES:
        return f"{plot.ORDER_NAMES[order]} (q={order:g})"
    return f"q={order:g}"


def _section(data: Any, found: Forecast) -> Parts:
    """A row for each sample, and a column for each order."""
    orders = np.asarray(found.horizon)
    by_order = lambda values: np.reshape(values, (len(orders), -1))
    columns = []
    if not np.isinf(np.asarray(found.size)).all():
        columns.append([unit_of(data), *map(amount, by_order(found.size)[0])])
        columns.append(["coverage", *(number(x, 4) for x in by_order(found.coverage)[0])])
    for order, *figures in zip(orders, *map(by_order, found), strict=True):
        cells = ("{} ({} to {})".format(*map(amount, x)) for x in zip(*figures, strict=True))
        columns.append([_heading(order), *(x.removesuffix(" (- to -)") for x in cells)])
    columns.append(["basis", *(", ".join(dict.fromkeys(x)) for x in by_order(found.basis).T)])
    title = f"{wording_of(found).question.title}, with {100 * found.level:g}% limits"
    return [title, with_groups(groups_of(data.labels), columns)]


def _by_group(found: Forecast, groups: list[str], pvalues: np.ndarray) -> Table:
    """Each group's mean, with the standard deviation of its samples."""

    def cell(values: np.ndarray) -> str:
        values = values[np.isfinite(values)]
        spread = f" (sd {amount(values.std(ddof=1))})" if len(values) > 1 else ""
        return f"{amount(values.mean())}{spread}" if len(values) else "-"

    rows = [["", "samples", *map(_heading, np.asarray(found.horizon))]]
    for group in dict.fromkeys(groups):
        own = np.asarray(found.estimate)[:, np.array(groups) == group]
        rows.append([printable(group), f"{own.shape[1]:,}", *map(cell, own)])
    return [*rows, ["p", "", *(number(p, 2) for p in pvalues)]]


def _draw(path: str, data: Any, orders: list[float], level: float, groups: Any) -> None:
    """Save a picture with a column for each order: by size above, and by coverage below."""
    shown = orders[:_MOST_ORDERS_DRAWN]
    if len(orders) > _MOST_ORDERS_DRAWN:
        say(f"The picture shows the orders {first_few(shown)}.")
    figure = new_figure(4.2 * len(shown) + 2, 7.6)
    panels = figure.subplots(2, len(shown), squeeze=False)
    with progress_console().status("Drawing"):
        for row, by in zip(panels, ("size", "coverage"), strict=True):
            for ax, order in zip(row, shown, strict=True):
                plot.diversity(data, ax, q=order, by=by, groups=groups, level=level)
                if ax is not panels[0, -1]:  # one legend and one note serve all
                    ax.get_legend().remove()
                    ax.set_title("", loc="left")
    save(figure, path)


def run(
    file: str,
    orders: list[float],
    coverage: float | None,
    size: int | None,
    level: float,
    metadata: str | None,
    form: str,
    **flags: Any,
) -> None:
    if size is not None and coverage is not None:
        raise ValueError("samples are compared at one --size or at one --coverage, not both")
    if picture := flags.pop("plot"):
        optional("matplotlib", "plot")  # if it is missing, fail before any work
    columns = [flags.pop("group"), flags.pop("strata")]
    options = options_of(flags)
    data, grouping = _read(file, columns, metadata, options)
    with progress_console().status("Computing"):
        if size is None and coverage is None:
            coverage = _usual_coverage(data)
        answers = _Answers(
            diversity(data, orders, level=level),
            diversity(data, orders, size=size, coverage=coverage, level=level),
            diversity(data, orders, size=np.inf, level=level),
        )
    pvalues = None if grouping.groups is None else _pvalues(answers.standardised, grouping)

    def parts() -> Parts:
        found = [part for answer in answers for part in _section(data, answer)]
        if grouping.groups is not None and pvalues is not None:
            within = " within strata" if grouping.strata else ""
            question = wording_of(answers.standardised).question
            title = f"{question.title} by group; p is from permuting samples"
            found += [title + within, _by_group(answers.standardised, grouping.groups, pvalues)]
        return found

    write(form, _fields(data, answers, grouping, pvalues), parts)
    meanings = {k: x for found in answers for k, x in wording_of(found).explained().items()}
    for basis, message in meanings.items():
        advise(f"{basis}: {message}")
    advise_once(wording_of(answers.observed).question.notes, options.notes)
    if picture:
        _draw(picture, data, orders, level, grouping.groups)
