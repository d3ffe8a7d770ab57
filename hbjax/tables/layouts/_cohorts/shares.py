"""Whether survivors are counts or shares, and of how many."""

import numpy as np

from hbjax.tables import _vocabulary as known
from hbjax.tables._questions import Question, offer
from hbjax.tables._table import Table
from hbjax.tables.layouts._cohorts.curves import Curves

UNITS = {"counts": None, "percent": 100.0, "fraction": 1.0, "renewal": 1.0}
_QUESTION = "are the survivors counts or percentages?"
_ANSWERS = offer("if counts", unit="counts"), offer("if percentages", unit="percent")


def _signed(curves: Curves) -> np.ndarray:
    signs = curves.column.where(lambda cell: str(cell).endswith("%"))
    return signs[np.nan_to_num(curves.places).astype(int)] & ~np.isnan(curves.values)


def _is_fractional(values: np.ndarray) -> bool:
    return bool((values % 1 > 0).any())


def _named_as_shares(curves: Curves) -> bool:
    return (curves.column.parts or [curves.column])[-1].says(known.SHARE)


def _doubt_small_counts(table: Table, first: np.ndarray, second: np.ndarray) -> None:
    """Large cohorts that drop to under 100 may be sizes, followed by rounded percentages."""
    both = (first > 0) & (second > 0)
    if not both.any() or second[np.nanargmax(first)] >= np.nanmax(first) / 2:
        return
    if both.sum() > 2 and np.log(second[both]).std() < np.log((second / first)[both]).std() / 4:
        raise Question(f"after the first period, {_QUESTION}", *_ANSWERS)
    table.options.warn("The survivors were read as counts. If they are not, pass --unit percent.")


def _opens_with_sizes(table: Table, curves: Curves) -> bool:
    """Whether each curve is a count, followed by shares of it."""
    first, rest, signed = curves.values[:, 0], curves.values[:, 1:], _signed(curves)
    top, unit = np.nanmax(rest, initial=0), table.options.unit
    if signed.any():
        return not signed[:, 0].any()
    if unit == "counts" or _is_fractional(first) or not 0 < top <= 100:
        return False
    if (np.isin(first, (1, 100)) | np.isnan(first)).all():
        return False
    beyond = np.nanmax(first) > (1 if top <= 1 else 100)
    if unit or _is_fractional(rest) or _named_as_shares(curves):
        above = (rest[:, 0] > first) & (curves.periods[:, 0] == 0)
        return bool(beyond or (_is_fractional(rest) and above.any()))
    if np.nanmax(first) > 100:
        _doubt_small_counts(table, first, rest[:, 0])
    return False


def _full_value(table: Table, curves: Curves, sizes: np.ndarray | None) -> float | None:
    """What stands for everyone: 1 or 100 for shares, and None for counts."""
    values, signed = curves.values, _signed(curves)
    if signed.any():
        problem = "has no percent sign, as others have; counts and shares cannot be mixed"
        curves.check(table, ~signed & (values > 0), problem)
        return 1.0
    top, first = np.nanmax(values, initial=0), values[:, 0]
    if unit := table.options.use("unit"):
        return 100.0 if unit == "renewal" and top > 1 else UNITS[unit]
    everywhere = lambda found: bool((found | np.isnan(first)).all())
    if top > 100 or (sizes is not None and everywhere(first == sizes)):
        return None
    if _is_fractional(values) or _named_as_shares(curves):
        return 1.0 if top <= 1 else 100.0
    if sizes is None:
        return None
    if everywhere(first == 100) or (values > sizes[:, None]).any():
        return 100.0
    if sizes.max() > 100 and top > 0:
        raise Question(_QUESTION, *_ANSWERS)
    return None


def _is_notional(curves: Curves, size: float, from_start: bool) -> bool:
    """Whether counts are of a cohort of another size than --size, such as a round 1,000."""
    first = curves.values[:, 0]
    first = first[first > 0]
    round_numbers = (first >= 100) & (np.log10(first) % 1 == 0)
    return bool(from_start or round_numbers.all() or (first >= size).any())


def _of_the_start(table: Table, curves: Curves, shares: np.ndarray) -> np.ndarray:
    """Shares of the whole cohort. A renewal rate is a share of the period before."""
    if table.options.unit != "renewal":
        _ask_about_renewals(table, curves, shares)
        return shares
    curves.check(table, shares > 1, f"is above 100%, and so no {table.options.use('unit')} rate")
    return np.cumprod(shares, axis=1)


def _ask_about_renewals(table: Table, curves: Curves, shares: np.ndarray) -> None:
    steps = np.diff(shares[:, 1:])
    rises = np.pad(steps > 0, [(0, 0), (2, 0)])[:, : shares.shape[1]]
    often = rises.sum() >= max(2, np.sum(~np.isnan(steps)) / 3)
    if often and np.nanmedian(shares[:, 1:]) > 0.5 and not table.options.ignore_returns:
        rates = offer("if each is a share of the period before", unit="renewal")
        curves.check(table, rises, "is above the period before, but survivors cannot rise", rates)


def in_subjects(
    table: Table, curves: Curves, sizes: np.ndarray | None, from_start: bool
) -> tuple[Curves, np.ndarray | None]:
    """The curves as counts, and each cohort's size if more than its first value tells it.

    `from_start` is whether the labels say that the first value is of the whole cohort.
    """
    options, values = table.options, curves.values
    number = None if isinstance(options.size, str) else options.size
    if sizes is None and _opens_with_sizes(table, curves):
        first = np.arange(values.shape[1]) == 0
        shares = curves.without(first)
        everyone = _full_value(table, shares, None) or 100.0
        options.warn(
            "The first value of each data set was read as its size, and the rest as shares."
        )
        left = _of_the_start(table, curves, np.where(first, 1, values / everyone))
        return curves._replace(values=left * (number or values[:, :1])), None
    if (
        number
        and _full_value(table, curves, None) is None
        and _is_notional(curves, number, from_start)
    ):
        with np.errstate(invalid="ignore"):
            return curves._replace(values=values / values[:, :1] * number), None
    sizes = np.full(len(values), number) if number else sizes
    full = _full_value(table, curves, sizes)
    if not _signed(curves).any():
        options.settle("unit", next(unit for unit in UNITS if UNITS[unit] == full))
    if full is None:
        if sizes is None and np.nanmin(values[:, 0]) == np.nanmax(values[:, 0]) == 100:
            remedy = "If it is a percentage, give the real number with --size."
            options.note(f"100 was read as a count of subjects. {remedy}")
        return curves, sizes
    options.shares = sizes is None
    sizes = np.full(len(values), options.notional_size) if sizes is None else sizes
    return curves._replace(
        values=_of_the_start(table, curves, values / full) * sizes[:, None]
    ), sizes
