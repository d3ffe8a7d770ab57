"""The layout `cohorts`, from a triangle."""

from typing import NamedTuple

import numpy as np

from hbjax._core.text import counted
from hbjax.data import MOST_COHORTS, PERIODS, Cohorts
from hbjax.tables import _roles as roles
from hbjax.tables._options import listed
from hbjax.tables._table import Table
from hbjax.tables.layouts import _survivors
from hbjax.tables.layouts._cohorts.curves import SurvivorCurves
from hbjax.tables.layouts._cohorts.periods import cohort_dates, parse_label, period_numbers

_WITHOUT_CALENDAR = "The layout `survivors` takes such a table, without the calendar"


class _Triangle(NamedTuple):
    """One group's cohorts."""

    survivors: np.ndarray  # by cohort and age
    labels: list[str]  # of the cohorts
    starts: np.ndarray  # each cohort's period of the calendar, or its rank if it has no date
    period: str  # how far the cohorts are apart, such as "month"
    first_day: np.datetime64 | None  # of the oldest cohort's period; None if it has no date

    @property
    def ages(self) -> np.ndarray:
        """The last age at which each cohort has a value, or -1 if it has none."""
        return np.sum(~np.isnan(self.survivors), axis=1) - 1


def _period_of_header(table: Table) -> str:
    """The period that the header's dates, --period or the header's words give; or else a month."""
    names = [column.name for column in table.columns_for("periods")]
    if names and (dated := cohort_dates(names, table.options)):
        return dated.period
    units = (label.unit for label in map(parse_label, names) if label and label.unit)
    return table.options.use("period") or next(units, "month")


def _undated_triangle(
    table: Table, survivors: np.ndarray, labels: list[str], lengths: np.ndarray
) -> _Triangle:
    """Take cohorts that are only numbered or named as successive, from the longest curve on."""
    if lengths[0] == lengths[-1]:
        raise ValueError(
            f"{listed(labels, 3)} have no dates and no staircase, so they do not seem to be "
            f"successive cohorts. {_WITHOUT_CALENDAR}"
        )
    period = _period_of_header(table)
    starts = np.arange(len(labels))
    is_newest_first = lengths[0] < lengths[-1]
    if is_newest_first:
        starts = starts[::-1]
    table.options.warn(
        f"The cohorts have no dates, so they were taken to be a {period} apart, from "
        f"{labels[starts.argmin()]!r} on. --period picks another length."
    )
    return _Triangle(survivors, labels, starts, period, first_day=None)


def _require_whole_curves(table: Table, curves: SurvivorCurves, labels: list[str]) -> None:
    """Refuse curves that were emptied because they rise, and curves that skip a period."""
    emptied = np.isnan(curves.values[:, 0]) & ~np.isnan(curves.periods[:, 0])
    if emptied.any():
        names = listed([label for label, rose in zip(labels, emptied, strict=True) if rose])
        raise ValueError(
            f"the survivors of {names} rise, and the base would lack those cohorts. If some came "
            "back, --ignore-returns counts them as gone"
        )
    after_skip = curves.periods > np.arange(curves.periods.shape[1])
    problem = f"follows a period that the table lacks, and a base needs all. {_WITHOUT_CALENDAR}"
    curves.refuse(table, after_skip, problem)


def _read_triangle(table: Table) -> _Triangle:
    """Read the table of one group, and place its cohorts on the calendar."""
    curves, labels = _survivors.read_curves(table)
    if table.options.shares:
        raise ValueError("these are shares, and a base needs each cohort's size; pass --size")
    if labels is None:
        raise ValueError(f"one curve has no calendar. {_WITHOUT_CALENDAR}")
    _require_whole_curves(table, curves, labels)

    lengths = np.sum(~np.isnan(curves.values), axis=1)
    survivors = curves.values[:, : max(lengths.max(), 2)]
    dated = cohort_dates(labels, table.options)
    if dated is None:
        return _undated_triangle(table, survivors, labels, lengths)
    days, period = dated
    _, months = PERIODS[period]
    first_day = days.min().astype("datetime64[M]" if months else "datetime64[D]")
    return _Triangle(survivors, labels, period_numbers(days, period), period, first_day)


def _read_triangles(table: Table) -> tuple[list[_Triangle], list[str] | None]:
    """Return the triangle of each group, and the labels of the groups if there are any."""
    groups = table.column_for("plan")
    if groups is None:
        return [_read_triangle(table)], None
    codes, labels = table.labels(groups)
    tables = (table.subset(np.flatnonzero(codes == code)) for code in range(len(labels)))
    return list(map(_read_triangle, tables)), labels


def _require_one_calendar(triangles: list[_Triangle]) -> None:
    """Refuse cohorts that share a period, or that stop before the last date.

    A cohort may stop earlier only if the table's columns end first, or if nobody is left.
    """
    last_date = max((triangle.starts + triangle.ages).max() for triangle in triangles)
    highest_age = max(triangle.ages.max() for triangle in triangles)
    for triangle in triangles:
        ages = triangle.ages
        period = triangle.period
        periods_lacking = last_date - triangle.starts - ages
        may_stop = (ages < 0) | (ages == highest_age) | (triangle.survivors == 0).any(axis=1)
        stops_early = (periods_lacking > 0) & ~may_stop
        if stops_early.any():
            row = np.argmax(stops_early)
            raise ValueError(
                f"the cohort {triangle.labels[row]!r} ends {counted(periods_lacking[row], period)} "
                f"before the last date, if cohorts and ages are both in {period}s. They "
                f"must be, and all must run to one date. {_WITHOUT_CALENDAR}"
            )
        if len(set(triangle.starts)) < len(triangle.starts):
            raise ValueError(f"two cohorts fall in one {period}; pass a shorter --period")


def _stacked(triangles: list[_Triangle]) -> np.ndarray:
    """The survivors by group, cohort and age, with NaN for a period that has no cohort."""
    earliest = min(triangle.starts.min() for triangle in triangles)
    n_cohorts = max(triangle.starts.max() for triangle in triangles) - earliest + 1
    if n_cohorts > MOST_COHORTS:
        raise ValueError(
            f"the cohorts span {n_cohorts:,} periods, and the limit is {MOST_COHORTS:,}"
        )
    n_ages = max(triangle.survivors.shape[1] for triangle in triangles)
    survivors = np.full((len(triangles), n_cohorts, n_ages), np.nan)
    for of_group, triangle in zip(survivors, triangles, strict=True):
        of_group[triangle.starts - earliest, : triangle.survivors.shape[1]] = triangle.survivors
    return survivors


def detect(table: Table) -> None:
    """Assign the roles as for `survivors`, but --by may name groups that each have a triangle.

    The columns of such groups get the role "plan", since "group" is then that of the cohorts.
    """
    if table.columns[0].name and roles.is_identifier(table.columns[0]):
        raise ValueError(
            "this seems to have a row for each customer, but no start and end dates. Name them "
            "with --start and --end, or the customers of payments with --id; or without a "
            "calendar, use the layout `times`"
        )
    by = table.columns_in("by")
    if not by or by[0].is_date or any(column.name_has({"cohort"}) for column in by):
        _survivors.detect(table)
        return
    # Detect the roles in the rows of the largest group, and copy them to the whole table.
    codes, _ = table.labels(table.assign_given_groups("plan") or by[0])
    largest = table.subset(np.flatnonzero(codes == np.bincount(codes).argmax()))
    table.options.by = None
    _survivors.detect(largest)
    by_position = {column.position: column for column in table.columns}
    table.roles = {by_position[column.position]: role for column, role in largest.roles.items()}
    table.row_meaning = largest.row_meaning
    table.across = largest.across


def apply(table: Table) -> Cohorts:
    """Build the cohorts, with a data set for each group."""
    triangles, labels = _read_triangles(table)
    calendars = {(triangle.period, triangle.first_day is not None) for triangle in triangles}
    if len(calendars) > 1:
        raise ValueError("the groups' cohorts are not equally far apart; pass --period")
    period, is_dated = calendars.pop()
    _require_one_calendar(triangles)
    survivors = _stacked(triangles)
    if gaps := int(np.isnan(survivors[..., 0]).all(axis=0).sum()):
        table.options.warn(f"Nobody was taken to have joined in {gaps:,} periods that have no row.")
    table.options.note(f"The cohorts are a {period} apart.")
    start = np.array([triangle.first_day for triangle in triangles]).min() if is_dated else None
    base = Cohorts.from_survivors(survivors, period=period, start=start)
    return base[0] if labels is None else base.with_labels(labels)
