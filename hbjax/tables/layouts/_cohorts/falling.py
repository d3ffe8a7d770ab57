"""Curves that do not fall as survivors do: they rise, or their future is written as 0."""

import numpy as np

from hbjax.tables._options import listed
from hbjax.tables._questions import AmbiguousInput, offer
from hbjax.tables._table import Table
from hbjax.tables.layouts._cohorts.curves import SurvivorCurves
from hbjax.tables.layouts._cohorts.periods import cohort_dates

# Shares of an unknown number are judged as if they were of this many subjects.
_USUAL_SIZE = 1000
# Zeros are not believed if their chance is below these: for all the zeros of a staircase together,
# and for those of one cohort alone.
_LEAST_CHANCE_OF_STAIRCASE = 1e-6
_LEAST_CHANCE_OF_ONE = 1e-9
# A smaller rise, as a share of the cohort, is an error of rounding.
_ROUNDING = 1e-12
_RISES = "is above the period before, but survivors cannot rise."


def without_leading_zeros(table: Table, curves: SurvivorCurves) -> SurvivorCurves:
    """Drop the zeros that a table by calendar has before a cohort began."""
    has_begun = np.cumsum(curves.values > 0, axis=1) > 0
    ever_begins = has_begun[:, -1:]
    leading = (curves.values == 0) & ~has_begun & ever_begins
    if leading.any():
        table.options.warn("Zeros before a cohort's first survivors were read as not yet begun.")
    return curves.without(leading)


def _log_chances_of_ending(values: np.ndarray, last: np.ndarray) -> np.ndarray:
    """For each curve, the log chance that all its survivors in column `last` go in one period.

    To favour that, each goes at the table's highest hazard, or at one half if that is higher.
    """
    goes_on = values[:, 1:] > 0
    before = np.sum(values[:, :-1], axis=0, where=goes_on)
    after = np.sum(values[:, 1:], axis=0, where=goes_on)
    hazard = np.max(1 - after[before > 0] / before[before > 0], initial=0.5)
    survivors = np.nan_to_num(values[np.arange(len(values)), last])
    return survivors * np.log(hazard)


def is_monotone(values: np.ndarray) -> bool:
    """Whether the values never rise, or never fall."""
    steps = np.diff(values)
    return bool((steps <= 0).all() or (steps >= 0).all())


def _is_staircase(lengths: np.ndarray, labels: list[str] | None) -> bool:
    """Whether curves have three lengths or more, in order as they are listed or by their labels."""
    by_label = lengths[np.argsort(labels or [0])]
    return len(set(lengths)) > 2 and (is_monotone(lengths) or is_monotone(by_label))


def without_future_zeros(
    table: Table, curves: SurvivorCurves, labels: list[str] | None
) -> SurvivorCurves:
    """Drop closing zeros that stand for periods still to come, or ask about them.

        Jan  100  80  70
        Feb   90  75   0
        Mar   95   0   0

    So many would hardly all leave at once, and less so in a staircase.
    """
    options = table.options
    values = curves.values
    columns = np.arange(values.shape[1])
    last_positive = np.where(values > 0, columns, 0).max(axis=1)
    closing_zeros = (values == 0) & (columns > last_positive[:, None]) & (values[:, :1] > 0)
    ends_in_zero = closing_zeros.any(axis=1)
    if not ends_in_zero.any() or table.trusts_all_cells():
        return curves

    scale = _USUAL_SIZE / options.notional_size if options.shares else 1
    log_chances = _log_chances_of_ending(values * scale, last_positive) * ends_in_zero
    is_unlikely = log_chances.sum() < np.log(_LEAST_CHANCE_OF_STAIRCASE)
    if _is_staircase(last_positive, labels) and is_unlikely:
        remedy = "If the cohorts really ended, pass --missing none."
        options.warn(f"The staircase of zeros was read as periods still to come. {remedy}")
        return curves.without(closing_zeros)

    sudden = closing_zeros & (log_chances < np.log(_LEAST_CHANCE_OF_ONE))[:, None]
    if sudden.any():
        problem = "says that a whole cohort left at once"
        still_to_come = offer("if 0 is still to come", missing="0")
        # One last 0 in every curve may be the end of a contract, and only gets a warning.
        end_apart = len(set(last_positive)) > 1
        has_run_of_zeros = last_positive.max() > 0 and closing_zeros.sum(axis=1).max() > 1
        if end_apart or has_run_of_zeros:
            curves.refuse(table, sudden, problem, still_to_come, offer("if so", missing="none"))
        options.warn(f"At {curves.describe_first(table, sudden)} {problem}. Pass {still_to_come}.")
    return curves


def _highest_age_of_younger(ages: np.ndarray, start_dates: np.ndarray) -> np.ndarray:
    """For each cohort, the highest age that any younger one has reached; 0 for the youngest."""
    youngest_first = np.argsort(start_dates)[::-1]
    highest = np.zeros(len(ages))
    highest[youngest_first[1:]] = np.fmax.accumulate(ages[youngest_first])[:-1]
    return highest


def with_unlisted_zeros(
    table: Table, curves: SurvivorCurves, labels: list[str] | None
) -> SurvivorCurves:
    """In a long table, end with 0 the cohorts whose rows stop early, once the user confirms it.

    A query lists no row where nobody is left, so an old cohort may end before a younger one does.
    """
    if table.across or not table.column_for("group") or not labels:
        return curves
    dated = cohort_dates(labels, table.options)
    if dated is None:
        return curves
    rows = np.arange(len(labels))
    last = np.sum(~np.isnan(curves.values), axis=1) - 1
    ages = curves.periods[rows, last]
    age_of_younger = _highest_age_of_younger(ages, dated.days)
    has_few_left = _log_chances_of_ending(curves.values, last) > np.log(_LEAST_CHANCE_OF_ONE)
    could_end = (curves.values[rows, last] > 0) & has_few_left
    early = could_end & (ages <= age_of_younger) & (ages < np.nanmax(ages))
    clearly_early = early & (ages < age_of_younger)
    if not clearly_early.any() or table.is_declared_missing(""):
        return curves
    if not table.trusts_all_cells():
        raise AmbiguousInput(
            f"the cohort {labels[early.argmax()]!r} has fewer rows than it has had periods",
            offer("if nobody was left in the others", missing="none"),
            offer("if those are unknown", missing=""),
        )
    values = curves.values.copy()
    periods = curves.periods.copy()
    values[early, last[early] + 1] = 0
    periods[early, last[early] + 1] = ages[early] + 1
    positions = np.nan_to_num(curves.positions)  # the new values have no cells of their own
    return curves._replace(values=values, periods=periods, positions=positions)


def _refuse_events(table: Table, curves: SurvivorCurves, rises: np.ndarray) -> None:
    """Refuse a table in which most curves rise, and all of those in a way that returns cannot."""
    values = curves.values
    rising = rises.any(axis=1)
    # Nobody can come back who never was there, and survivors do fall now and then.
    above_the_start = (values > values[:, :1]).any(axis=1)
    only_climbs = (rises.sum(axis=1) > 1) & ~(np.diff(values[:, 1:]) < 0).any(axis=1)
    if (above_the_start | only_climbs)[rising].all() and 2 * rising.sum() > len(values):
        remedy = "If these are events by period, use the layout `counts`"
        curves.refuse(table, rises, f"{_RISES} {remedy}")


def _refuse_activity(table: Table, curves: SurvivorCurves, rises: np.ndarray) -> None:
    """Refuse a table that rises at a fifth of its later steps, and in most of its curves."""
    later_steps = ~np.isnan(curves.values[:, 2:])
    is_frequent = rises.sum() >= max(5, later_steps.sum() / 5)
    is_widespread = rises.any(axis=1).sum() > max(1, later_steps.any(axis=1).sum() / 2)
    if is_frequent and is_widespread:
        problem = (
            f"is above the period before, as {rises.sum() - 1:,} more cells are. This table counts "
            "activity, of people who come and go, and not survival. The models need the time until "
            "each leaves for good, such as a log of start and end dates in the layout `times`"
        )
        curves.refuse(table, rises, problem)


def without_rises(table: Table, curves: SurvivorCurves, labels: list[str] | None) -> SurvivorCurves:
    """Empty each curve that rises, or with --ignore-returns hold it at its lowest value so far."""
    options = table.options
    values = curves.values
    rises = np.diff(values, prepend=np.inf) > _ROUNDING * values[:, :1]
    rising = rises.any(axis=1)
    lowest_so_far = np.where(np.isnan(values), np.nan, np.fmin.accumulate(values, axis=1))
    if not rising.any():
        return curves._replace(values=lowest_so_far)
    if options.ignore_returns:
        options.use("ignore_returns")
        options.warn(
            f"Rises were held at the lowest value before them: {rises.sum():,}. Those who left "
            "while others came back are missed, so retention is somewhat too high."
        )
        return curves._replace(values=lowest_so_far)

    _refuse_events(table, curves, rises)
    _refuse_activity(table, curves, rises)
    returns = offer("if some came back, to count them as gone", ignore_returns=True)
    usable = ~rising & ~np.isnan(values[:, 1])
    if not usable.any():
        curves.refuse(table, rises, _RISES, returns)
    names = listed([label for label, rose in zip(labels or [], rising, strict=True) if rose])
    where = curves.describe_first(table, rises)
    options.warn(f"Left empty: {names}. At {where} {_RISES} Pass {returns}.")
    return curves._replace(values=np.where(rising[:, None], np.nan, lowest_so_far))
