"""Whether survivors are counts or shares, and of how many."""

import numpy as np

from hbjax.tables import _vocabulary as vocabulary
from hbjax.tables._column import has_fractions
from hbjax.tables._questions import AmbiguousInput, offer
from hbjax.tables._table import Table
from hbjax.tables.layouts._cohorts.curves import SurvivorCurves

# The values of --unit, each with the number that stands for everyone. Counts have none.
EVERYONE_IN = {"counts": None, "percent": 100.0, "fraction": 1.0, "renewal": 1.0}
_QUESTION = "are the survivors counts or percentages?"
_ANSWERS = (offer("if counts", unit="counts"), offer("if percentages", unit="percent"))


def _have_percent_signs(curves: SurvivorCurves) -> np.ndarray:
    """A mask of the values whose cells end in "%". They have been divided by 100 already."""
    by_cell = curves.column.where(lambda cell: str(cell).endswith("%"))
    return by_cell[np.nan_to_num(curves.positions).astype(int)] & ~np.isnan(curves.values)


def _are_named_as_shares(curves: SurvivorCurves) -> bool:
    """Whether the last column of values has a word such as "rate" in its name."""
    last_column = (curves.column.parts or [curves.column])[-1]
    return last_column.name_has(vocabulary.SHARE)


def _question_small_counts(table: Table, first: np.ndarray, second: np.ndarray) -> None:
    """Warn or ask if large cohorts drop to 100 or less, as sizes before rounded percentages do.

        5000  42
         800  41
        2400  43

    Counts would be in proportion to the sizes. If the second values vary far less than their ratios
    to the first do, that is a question. Otherwise a drop by more than half gets a warning.
    """
    both = (first > 0) & (second > 0)
    if not both.any() or second[np.nanargmax(first)] >= np.nanmax(first) / 2:
        return
    if both.sum() > 2:
        spread_as_shares = np.log(second[both]).std()
        spread_as_counts = np.log((second / first)[both]).std()
        if spread_as_shares < spread_as_counts / 4:
            raise AmbiguousInput(f"after the first period, {_QUESTION}", *_ANSWERS)
    table.options.warn("The survivors were read as counts. If they are not, pass --unit percent.")


def _opens_with_sizes(table: Table, curves: SurvivorCurves) -> bool:
    """Whether each curve is a count followed by shares of it, as `1200, 80.5, 71.2` is."""
    percent_signs = _have_percent_signs(curves)
    if percent_signs.any():
        return not percent_signs[:, 0].any()
    unit = table.options.unit
    first = curves.values[:, 0]
    rest = curves.values[:, 1:]
    largest = np.nanmax(rest, initial=0)
    if unit == "counts" or has_fractions(first) or not 0 < largest <= 100:
        return False
    if (np.isin(first, (1, 100)) | np.isnan(first)).all():  # the first values are shares too
        return False
    rest_are_shares = unit or has_fractions(rest) or _are_named_as_shares(curves)
    if not rest_are_shares:
        if np.nanmax(first) > 100:
            _question_small_counts(table, first, rest[:, 0])
        return False
    everyone = 1 if largest <= 1 else 100
    too_large_for_share = np.nanmax(first) > everyone
    # A small cohort shows by a rise from period 0, as in `40, 82.5`.
    rises_from_start = (rest[:, 0] > first) & (curves.periods[:, 0] == 0)
    return bool(too_large_for_share or (has_fractions(rest) and rises_from_start.any()))


def _value_of_everyone(
    table: Table, curves: SurvivorCurves, sizes: np.ndarray | None
) -> float | None:
    """The number that stands for a whole cohort: 1 or 100 for shares, and None for counts."""
    values = curves.values
    percent_signs = _have_percent_signs(curves)
    if percent_signs.any():
        problem = "has no percent sign, as others have; counts and shares cannot be mixed"
        curves.refuse(table, ~percent_signs & (values > 0), problem)
        return 1.0
    largest = np.nanmax(values, initial=0)
    if unit := table.options.use("unit"):
        return 100.0 if unit == "renewal" and largest > 1 else EVERYONE_IN[unit]

    def all_start_at(expected: np.ndarray | float) -> bool:
        first = values[:, 0]
        return bool(((first == expected) | np.isnan(first)).all())

    if largest > 100 or (sizes is not None and all_start_at(sizes)):
        return None
    if has_fractions(values) or _are_named_as_shares(curves):
        return 1.0 if largest <= 1 else 100.0
    # Whole numbers up to 100 are left. They are counts, unless the sizes speak against it.
    if sizes is None:
        return None
    if all_start_at(100) or (values > sizes[:, None]).any():
        return 100.0
    if sizes.max() > 100 and largest > 0:
        raise AmbiguousInput(_QUESTION, *_ANSWERS)
    return None


def _are_of_another_size(curves: SurvivorCurves, size: float, from_start: bool) -> bool:
    """Whether counts are of a cohort of another size than --size, such as a round 1,000."""
    first = curves.values[:, 0]
    first = first[first > 0]
    are_powers_of_ten = (first >= 100) & (np.log10(first) % 1 == 0)
    return bool(from_start or are_powers_of_ten.all() or (first >= size).any())


def _ask_about_renewals(table: Table, curves: SurvivorCurves, shares: np.ndarray) -> None:
    """Ask whether high shares that often rise, as `70%, 80%, 85%` do, are rates of renewal."""
    later = shares[:, 1:]
    steps = np.diff(later)
    rises = np.zeros(shares.shape, bool)
    rises[:, 2:] = steps > 0
    rise_often = rises.sum() >= max(2, np.sum(~np.isnan(steps)) / 3)
    if rise_often and np.nanmedian(later) > 0.5 and not table.options.ignore_returns:
        rates = offer("if each is a share of the period before", unit="renewal")
        curves.refuse(table, rises, "is above the period before, but survivors cannot rise", rates)


def _shares_of_cohort(table: Table, curves: SurvivorCurves, shares: np.ndarray) -> np.ndarray:
    """Return shares of the whole cohort. Renewal rates, each of the period before, multiply up."""
    if table.options.unit != "renewal":
        _ask_about_renewals(table, curves, shares)
        return shares
    table.options.use("unit")
    curves.refuse(table, shares > 1, "is above 100%, and so no renewal rate")
    return np.cumprod(shares, axis=1)


def _from_sizes_and_shares(
    table: Table, curves: SurvivorCurves, given_size: float | None
) -> SurvivorCurves:
    """Turn curves that are each a size followed by shares into counts."""
    values = curves.values
    is_first = np.arange(values.shape[1]) == 0
    everyone = _value_of_everyone(table, curves.without(is_first), None) or 100.0
    table.options.warn(
        "The first value of each data set was read as its size, and the rest as shares."
    )
    shares = _shares_of_cohort(table, curves, np.where(is_first, 1, values / everyone))
    return curves._replace(values=shares * (given_size or values[:, :1]))


def as_counts(
    table: Table, curves: SurvivorCurves, sizes: np.ndarray | None, from_start: bool
) -> tuple[SurvivorCurves, np.ndarray | None]:
    """Turn curves of counts or shares into numbers of subjects.

    Args:
        table: The table, with the options --size and --unit.
        curves: The values as they were parsed.
        sizes: The cohorts' sizes, if the table gives them.
        from_start: Whether the labels say that each first value is of the whole cohort.

    Returns:
        The curves, and each cohort's size. The sizes are None if only the first values tell them.
    """
    options = table.options
    values = curves.values
    given_size = None if isinstance(options.size, str) else options.size
    if sizes is None and _opens_with_sizes(table, curves):
        return _from_sizes_and_shares(table, curves, given_size), None
    if given_size:
        are_counts = _value_of_everyone(table, curves, None) is None
        if are_counts and _are_of_another_size(curves, given_size, from_start):
            with np.errstate(invalid="ignore"):
                return curves._replace(values=values / values[:, :1] * given_size), None
        sizes = np.full(len(values), given_size)

    everyone = _value_of_everyone(table, curves, sizes)
    if not _have_percent_signs(curves).any():
        options.settle("unit", next(unit for unit in EVERYONE_IN if EVERYONE_IN[unit] == everyone))
    if everyone is None:
        if sizes is None and np.nanmin(values[:, 0]) == np.nanmax(values[:, 0]) == 100:
            remedy = "If it is a percentage, give the real number with --size."
            options.note(f"100 was read as a count of subjects. {remedy}")
        return curves, sizes

    options.shares = sizes is None
    if sizes is None:
        sizes = np.full(len(values), options.notional_size)
    shares = _shares_of_cohort(table, curves, values / everyone)
    return curves._replace(values=shares * sizes[:, None]), sizes
