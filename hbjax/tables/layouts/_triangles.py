"""The layout `cohorts`, from a triangle."""

from typing import NamedTuple

import numpy as np

from hbjax._core.text import counted
from hbjax.data import MOST_COHORTS, PERIODS, Cohorts
from hbjax.tables import _roles as roles
from hbjax.tables._options import listed
from hbjax.tables._table import Table
from hbjax.tables.layouts import _survivors
from hbjax.tables.layouts._cohorts.periods import cohort_dates, in_units, parse_label

_WITHOUT_CALENDAR = "The layout `survivors` takes such a table, without the calendar"


class _Triangle(NamedTuple):
    """One group's cohorts."""

    survivors: np.ndarray  # by cohort and age
    labels: list[str]
    places: np.ndarray  # each cohort's period of the calendar, or of the table if it has no dates
    period: str
    first_day: np.datetime64 | None  # of the oldest cohort's period


def _undated(table: Table, labels: list[str], lengths: np.ndarray) -> tuple[np.ndarray, str]:
    """The places of cohorts that are only numbered or named, and their period."""
    if lengths[0] == lengths[-1]:
        raise ValueError(
            f"{listed(labels, 3)} have no dates and no staircase, so they do not seem to be "
            f"successive cohorts. {_WITHOUT_CALENDAR}"
        )
    headings = [column.name for column in table.all_holding("periods")]
    by_calendar = cohort_dates(headings, table.options) if headings else None
    named = (label.unit for label in map(parse_label, headings) if label and label.unit)
    period = by_calendar[1] if by_calendar else table.options.use("period") or next(named, "month")
    newest_first = lengths[0] < lengths[-1]
    table.options.warn(
        f"The cohorts have no dates, so they were taken to be a {period} apart, from "
        f"{labels[-1 if newest_first else 0]!r} on. --period picks another length."
    )
    return np.arange(len(labels))[:: -1 if newest_first else 1], period


def _triangle(table: Table) -> _Triangle:
    curves, labels = _survivors.read_curves(table)
    if table.options.shares:
        raise ValueError("these are shares, and a base needs each cohort's size; pass --size")
    if labels is None:
        raise ValueError(f"one curve has no calendar. {_WITHOUT_CALENDAR}")
    if (rose := np.isnan(curves.values[:, 0]) & ~np.isnan(curves.periods[:, 0])).any():
        names = listed([label for label, wrong in zip(labels, rose, strict=True) if wrong])
        raise ValueError(
            f"the survivors of {names} rise, and the base would lack those cohorts. If some came "
            "back, --ignore-returns counts them as gone"
        )
    skips = curves.periods > np.arange(curves.periods.shape[1])
    problem = f"follows a period that the table lacks, and a base needs all. {_WITHOUT_CALENDAR}"
    curves.check(table, skips, problem)

    lengths = np.sum(~np.isnan(curves.values), axis=1)
    survivors = curves.values[:, : max(lengths.max(), 2)]
    found = cohort_dates(labels, table.options)
    if found is None:
        return _Triangle(survivors, labels, *_undated(table, labels, lengths), None)
    days, period = found
    first_day = days.min().astype("datetime64[M]" if PERIODS[period][1] else "datetime64[D]")
    return _Triangle(survivors, labels, in_units(days, period), period, first_day)


def detect(table: Table) -> None:
    """Here --by names groups, each of which has its own cohorts. The largest shows the layout."""
    if table.columns[0].name and roles.is_identifier(table.columns[0]):
        raise ValueError(
            "this seems to have a row for each customer, but no start and end dates. Name them "
            "with --start and --end, or the customers of payments with --id; or without a "
            "calendar, use the layout `times`"
        )
    named = table.columns_in("by")
    if not named or named[0].is_date or any(column.says({"cohort"}) for column in named):
        return _survivors.detect(table)
    codes = table.labels(table.given_groups("plan") or named[0])[0]
    part = table.part(np.flatnonzero(codes == np.bincount(codes).argmax()))
    table.options.by = None
    _survivors.detect(part)
    by_position = {column.position: column for column in table.columns}
    table.roles = {by_position[column.position]: role for column, role in part.roles.items()}
    table.row, table.across = part.row, part.across


def _by_group(table: Table) -> tuple[list[_Triangle], list[str] | None]:
    if (plan := table.holding("plan")) is None:
        return [_triangle(table)], None
    codes, labels = table.labels(plan)
    parts = (table.part(np.flatnonzero(codes == code)) for code in range(len(labels)))
    return list(map(_triangle, parts)), labels


def _require_one_last_date(triangles: list[_Triangle]) -> None:
    """Each cohort must run to it, unless the table's columns end first or nobody is left."""
    ages = [np.sum(~np.isnan(x.survivors), axis=1) - 1 for x in triangles]
    last = max((x.places + age).max() for x, age in zip(triangles, ages, strict=True))
    oldest = max(age.max() for age in ages)
    for triangle, age in zip(triangles, ages, strict=True):
        early = last - triangle.places - age
        short = (early > 0) & (age >= 0) & (age < oldest) & ~(triangle.survivors == 0).any(axis=1)
        if short.any():
            row = np.argmax(short)
            raise ValueError(
                f"the cohort {triangle.labels[row]!r} ends {counted(early[row], triangle.period)} "
                f"before the last date, if cohorts and ages are both in {triangle.period}s. They "
                f"must be, and all must run to one date. {_WITHOUT_CALENDAR}"
            )
        if len(set(triangle.places)) < len(triangle.places):
            raise ValueError(f"two cohorts fall in one {triangle.period}; pass a shorter --period")


def apply(table: Table) -> Cohorts:
    triangles, labels = _by_group(table)
    periods = {(triangle.period, triangle.first_day is not None) for triangle in triangles}
    if len(periods) > 1:
        raise ValueError("the groups' cohorts are not equally far apart; pass --period")
    _require_one_last_date(triangles)
    first = min(triangle.places.min() for triangle in triangles)
    cohorts = max(triangle.places.max() for triangle in triangles) - first + 1
    if cohorts > MOST_COHORTS:
        raise ValueError(f"the cohorts span {cohorts:,} periods, and the limit is {MOST_COHORTS:,}")
    width = max(triangle.survivors.shape[1] for triangle in triangles)
    squares = np.full((len(triangles), cohorts, width), np.nan)
    for square, triangle in zip(squares, triangles, strict=True):
        square[triangle.places - first, : triangle.survivors.shape[1]] = triangle.survivors
    if gaps := int(np.isnan(squares[..., 0]).all(axis=0).sum()):
        table.options.warn(f"Nobody was taken to have joined in {gaps:,} periods that have no row.")

    period, dated = periods.pop()
    table.options.note(f"The cohorts are a {period} apart.")
    start = np.array([triangle.first_day for triangle in triangles]).min() if dated else None
    base = Cohorts.from_survivors(squares, period=period, start=start)
    return base[0] if labels is None else base.with_labels(labels)
