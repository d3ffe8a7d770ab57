"""The output of `hbjax forecast`, in sections: the curves, and one for each flag that adds to them.

For programs, all sections make one table, with a row for each data set and horizon. So a figure
that has no horizon is repeated in the `rows_each` rows of its data set.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from hbjax._core.text import Parts, amount, report_of
from hbjax._results import MOST_LISTED, by_data_set, frame_columns
from hbjax.cli import _records, _shrink
from hbjax.cli._output import (
    VALUE_TITLES,
    WORDS,
    Fields,
    fields_with_limits,
    groups_of,
    names_with_limits,
    with_groups,
    write,
)
from hbjax.cli._request import Request
from hbjax.forecasting import Forecast, backtest, wording_of
from hbjax.models import Model

_FIGURES = ("estimate", "lower", "upper")


class OutputSection(NamedTuple):
    """Fields with an entry for each data set and horizon, and how a person is shown them."""

    fields: Fields
    parts: Callable[[], Parts]


def row_keys(labels: list[Any] | None, horizons: np.ndarray) -> Fields:
    """The first two fields, which say of each row which data set and horizon it is for."""
    groups = groups_of(labels)
    return {
        "group": np.repeat(groups, len(horizons)),
        "horizon": np.tile([int(x) for x in horizons], len(groups)),
    }


def curves(
    found: Forecast, keys: Fields, layout: str, no_trend: np.ndarray | None = None
) -> OutputSection:
    """The forecast with its limits; and for records, the number expected with `no_trend`."""
    columns = frame_columns(found)
    fields = {name: columns[name] for name in (*_FIGURES, "status")}
    if no_trend is not None:
        fields["no_trend"] = by_data_set(found, no_trend)
    axis, what = WORDS[layout]

    def parts() -> Parts:
        titles = what, f"lower {100 * found.level:g}%", f"upper {100 * found.level:g}%"
        table = [[axis, *(f"{x:,}" for x in keys["horizon"])]]
        for title, name in zip(titles, _FIGURES, strict=True):
            table.append([title, *map(wording_of(found).shown, fields[name])])
        if no_trend is not None:
            table.append(["with no trend", *map(amount, fields["no_trend"])])
        table.append(["status", *fields["status"]])
        return [with_groups(keys["group"], table)]

    return OutputSection(fields, parts)


def all_series(
    records: _records.RecordsForecast, horizons: np.ndarray, count: int
) -> OutputSection:
    """The records of all `count` series together, which the rows of each series repeat."""
    whole = curves(records.forecast, row_keys(None, horizons), "records", records.no_trend)
    fields = {f"all_{name}": np.tile(column, count) for name, column in whole.fields.items()}
    return OutputSection(fields, lambda: [f"All {count:,} series together", *whole.parts()])


def values(answers: dict[str, Forecast], request: Request, rows_each: int) -> OutputSection:
    """For --price: the value of a new customer, and of all active ones."""
    fields: Fields = {}
    table = []
    for name, whose in VALUE_TITLES.items():
        columns = frame_columns(answers[name])
        names = *names_with_limits(name), f"{name}_status"
        for field, column in zip(names, columns.values(), strict=True):
            fields[field] = np.repeat(column, rows_each)
        for title, figure in zip((whose, "lower", "upper"), _FIGURES, strict=True):
            table.append([title, *map(amount, columns[figure])])
        table.append(["status", *columns["status"]])
    groups = groups_of(answers["forecast"].labels)
    heading = f"Value, at {request.pricing.in_words('period')}"
    return OutputSection(fields, lambda: [heading, with_groups(groups, table)])


def differences(
    answers: dict[str, Forecast], against: str, keys: Fields, period: str | None
) -> OutputSection:
    """For --against: each group minus the group `against`, whose own fields are empty."""
    forecast = answers["forecast"]
    labels = forecast.labels or []
    rows_each = len(keys["horizon"]) // len(labels)
    fields: Fields = {}
    sentences = []
    for name, answer in answers.items():
        if name == "base_value":  # it would mostly show the groups' sizes
            continue
        by_label = {x: answer.difference(x, against) for x in labels if x != against}
        figures = np.full((len(_FIGURES), len(labels), rows_each), np.nan)
        for place, label in enumerate(labels):
            if label != against:
                figures[:, place] = np.reshape(list(by_label[label]), (len(_FIGURES), -1))
        field = "difference" if answer is forecast else f"{name}_difference"
        fields |= fields_with_limits(field, figures.reshape(len(_FIGURES), -1))
        opening = "" if answer is forecast else f"For {VALUE_TITLES[name]}, "
        for difference in list(by_label.values())[:MOST_LISTED]:
            sentences.append(opening + wording_of(difference).sentence(-1, period))

    def parts() -> Parts:
        question = wording_of(forecast).question
        others = keys["group"] != against
        scale = 100 if question.percent else 1
        table = [[question.axis, *(f"{x:,}" for x in keys["horizon"][others])]]
        titles = f"{question.unit} more", "lower", "upper"
        for title, name in zip(titles, names_with_limits("difference"), strict=True):
            table.append([title, *map(amount, scale * fields[name][others])])
        return [with_groups(keys["group"][others], table), "\n".join(sentences)]

    return OutputSection(fields, parts)


def scores(
    data: Any, model: type[Model], request: Request, shares: bool, rows_each: int
) -> OutputSection:
    """For --backtest: the scores. `model` is the one whose posterior --shrink adds to them."""
    methods = {"shrunken": functools.partial(_shrink.quietly, model)}
    found = backtest(data, level=request.level, methods=methods if request.shrink else None)
    if shares:  # they have no limits to score
        unknown = dict.fromkeys(("coverage", "half_width"), found.fit.error * np.nan)
        blanked = {name: getattr(found, name)._replace(**unknown) for name in ("forecast", "fit")}
        found = found._replace(**blanked)
    fields = {f"backtest_{k}": np.repeat(x, rows_each) for k, x in frame_columns(found).items()}
    return OutputSection(fields, lambda: report_of(found))


def write_all(form: str, keys: Fields, sections: list[OutputSection]) -> None:
    fields = dict(keys)
    for section in sections:
        fields |= section.fields
    write(form, fields, lambda: [part for section in sections for part in section.parts()])
