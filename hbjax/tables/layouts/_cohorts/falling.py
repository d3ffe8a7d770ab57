"""Curves that do not fall as survivors do: they rise, or their future is written as 0."""

import numpy as np

from hbjax.tables._options import listed
from hbjax.tables._questions import Question, offer
from hbjax.tables._table import Table
from hbjax.tables.layouts._cohorts.curves import Curves
from hbjax.tables.layouts._cohorts.periods import cohort_dates

# Shares of an unknown number are judged as if of this many.
_USUAL_SIZE = 1000
# The chances below which cohorts did not all really end: in a staircase, and one by one.
_STAIRCASE, _ALONE = 1e-6, 1e-9


def without_leading_zeros(table: Table, curves: Curves) -> Curves:
    """In a table by calendar, those before a cohort began."""
    begun = np.cumsum(curves.values > 0, axis=1) > 0
    early = (curves.values == 0) & ~begun & begun[:, -1:]
    if early.any():
        table.options.warn("Zeros before a cohort's first survivors were read as not yet begun.")
    return curves.without(early)


def _log_chances_of_ending(values: np.ndarray, last: np.ndarray) -> np.ndarray:
    """That all who are left go in one period, at the table's highest hazard or at one half."""
    going_on = values[:, 1:] > 0
    before, after = (np.sum(x, axis=0, where=going_on) for x in (values[:, :-1], values[:, 1:]))
    hazard = np.max(1 - after[before > 0] / before[before > 0], initial=0.5)
    return np.nan_to_num(values[np.arange(len(values)), last]) * np.log(hazard)


def without_future(table: Table, curves: Curves, labels: list[str] | None) -> Curves:
    options, values = table.options, curves.values
    last = np.where(values > 0, np.arange(values.shape[1]), 0).max(axis=1)
    zeros = (values == 0) & (np.arange(values.shape[1]) > last[:, None]) & (values[:, :1] > 0)
    ended = zeros.any(axis=1)
    if not ended.any() or table.says_none("missing"):
        return curves
    scale = _USUAL_SIZE / options.notional_size if options.shares else 1
    chances = _log_chances_of_ending(values * scale, last) * ended
    steps = [np.diff(last), np.diff(last[np.argsort(labels or [0])])]
    staircase = len(set(last)) > 2 and any((x <= 0).all() or (x >= 0).all() for x in steps)
    if staircase and chances.sum() < np.log(_STAIRCASE):
        remedy = "If the cohorts really ended, pass --missing none."
        options.warn(f"The staircase of zeros was read as periods still to come. {remedy}")
        return curves.without(zeros)
    sudden = zeros & (chances < np.log(_ALONE))[:, None]
    if sudden.any():
        problem = "says that a whole cohort left at once"
        future, left = offer("if 0 is still to come", missing="0"), offer("if so", missing="none")
        if len(set(last)) > 1 or (last.max() > 0 and zeros.sum(axis=1).max() > 1):
            curves.check(table, sudden, problem, future, left)
        where = table.place(curves.column, curves.first_place(sudden))
        options.warn(f"At {where} {problem}. Pass {future}.")
    return curves


def with_absent_zeros(table: Table, curves: Curves, labels: list[str] | None) -> Curves:
    """A query lists no row where nobody is left, so an old cohort may end before a young one."""
    if table.across or not table.holding("group") or not labels:
        return curves
    if (dated := cohort_dates(labels, table.options)) is None:
        return curves
    values, periods, rows = curves.values.copy(), curves.periods.copy(), np.arange(len(labels))
    last = np.sum(~np.isnan(values), axis=1) - 1
    ages, youngest_first = periods[rows, last], np.argsort(dated[0])[::-1]
    of_younger = np.zeros(len(rows))
    of_younger[youngest_first[1:]] = np.fmax.accumulate(ages[youngest_first])[:-1]
    could_end = (values[rows, last] > 0) & (_log_chances_of_ending(values, last) > np.log(_ALONE))
    early = could_end & (ages <= of_younger) & (ages < np.nanmax(ages))
    if not (early & (ages < of_younger)).any() or table.is_declared_missing(""):
        return curves
    if not table.says_none("missing"):
        raise Question(
            f"the cohort {labels[early.argmax()]!r} has fewer rows than it has had periods",
            offer("if nobody was left in the others", missing="none"),
            offer("if those are unknown", missing=""),
        )
    values[early, last[early] + 1], periods[early, last[early] + 1] = 0, ages[early] + 1
    return curves._replace(values=values, periods=periods, places=np.nan_to_num(curves.places))


def _refuse_activity(table: Table, curves: Curves, rises: np.ndarray) -> None:
    steps = ~np.isnan(curves.values[:, 2:])
    often = rises.sum() >= max(5, steps.sum() / 5)
    if often and rises.any(axis=1).sum() > max(1, steps.any(axis=1).sum() / 2):
        problem = (
            f"is above the period before, as {rises.sum() - 1:,} more cells are. This table counts "
            "activity, of people who come and go, and not survival. The models need the time until "
            "each leaves for good, such as a log of start and end dates in the layout `times`"
        )
        curves.check(table, rises, problem)


def without_rises(table: Table, curves: Curves, labels: list[str] | None) -> Curves:
    """A data set that rises is left empty, unless --ignore-returns takes each return back."""
    values, options = curves.values, table.options
    rises = np.diff(values, prepend=np.inf) > 1e-12 * values[:, :1]
    rising = rises.any(axis=1)
    lowest = np.where(np.isnan(values), np.nan, np.fmin.accumulate(values, 1))
    if not rising.any() or options.ignore_returns:
        if rising.any() and options.use("ignore_returns"):
            options.warn(
                f"Rises were held at the lowest value before them: {rises.sum():,}. Those who left "
                "while others came back are missed, so retention is somewhat too high."
            )
        return curves._replace(values=lowest)
    problem = "is above the period before, but survivors cannot rise. "
    # Nobody can come back who never was there, and survivors do fall now and then.
    climbing = (rises.sum(axis=1) > 1) & ~(np.diff(values[:, 1:]) < 0).any(axis=1)
    above_the_start = (values > values[:, :1]).any(axis=1)
    if (above_the_start | climbing)[rising].all() and 2 * rising.sum() > len(rising):
        remedy = "If these are events by period, use the layout `counts`"
        curves.check(table, rises, problem + remedy)
    _refuse_activity(table, curves, rises)
    returns = offer("if some came back, to count them as gone", ignore_returns=True)
    if not (~rising & ~np.isnan(values[:, 1])).any():
        curves.check(table, rises, problem.strip(), returns)
    names = listed([label for label, rose in zip(labels or [], rising, strict=True) if rose])
    where = table.place(curves.column, curves.first_place(rises))
    options.warn(f"Left empty: {names}. At {where} {problem}Pass {returns}.")
    return curves._replace(values=np.where(rising[:, None], np.nan, lowest))
