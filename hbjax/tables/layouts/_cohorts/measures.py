"""Telling the columns that are data sets from those that describe one: at risk, shares, sums.

A life table has several columns of numbers, but only one data set. It shows as a stock, the number
at risk, that falls by one or two flows:

    month  at risk  events  withdrawn
    1          100      20          5
    2           75      10          0
"""

import itertools

import numpy as np

from hbjax.tables import _vocabulary as vocabulary
from hbjax.tables._column import Column, has_fractions
from hbjax.tables._table import Table

# Words in the names of stocks.
_AT_RISK = {"risk", "atrisk", "exposed", "entering"}
_STOCK = _AT_RISK | {"active", "survivors", "alive", "retained", "remaining", "start", "beginning"}
# Words that add nothing to such a name, as in "number still active".
_FILLERS = {"at", "n", "no", "num", "number", "of", "still", "users", "customers", "subscribers"}
# Words in the names of flows.
_EVENTS = vocabulary.LEFT - {"inactive"}
_EVENTS |= {"events", "deaths", "cancellations", "pregnancies", "failures"}
_WITHDRAWN = {"withdrew", "withdrawn", "withdrawals", "censored", "censor", "follow"}
# Words in the names of columns that were computed from the counts.
_ESTIMATES = {"hazard", "surv", "survival", "err", "se", "lower", "upper"}
_MONEY = {"revenue", "mrr", "arpu"}
_CUMULATIVE = {"cum", "cumulative", "cumul", "cumsum"}
# Sums are looked for among at most this many columns, since the search grows quickly.
_MOST_COLUMNS = 6
# A sum of fewer subjects than this may match by chance.
_LEAST_SUBJECTS = 10


def _largest(column: Column) -> float:
    """The largest number in a column's sample, or 0."""
    return np.nanmax(column.sample_numbers, initial=0)


def looks_like_shares(column: Column) -> bool:
    """Whether a column has percent signs, or is at most 100 and named or shaped as shares are."""
    if any(str(cell).endswith("%") for cell in column.sample):
        return True
    largest = _largest(column)
    if largest > 100:
        return False
    has_scale_of_shares = largest <= 1 or largest == 100
    is_shaped_so = has_scale_of_shares and has_fractions(column.sample_numbers)
    return column.name_has(vocabulary.SHARE) or is_shaped_so


def is_cumulative(column: Column) -> bool:
    """Whether a column is named as running totals."""
    return column.name_has(_CUMULATIVE)


def _is_called_only(column: Column, words: set[str]) -> bool:
    """Whether a name has one of these words, and no other that would make it a group's name.

    "at risk" and "active users" are stocks, but "high risk" and "active drug" are groups.
    """
    return column.name_has(words) and set(column.words) <= words | _FILLERS


def _falls_by(stock: Column, flows: tuple[Column, ...]) -> bool:
    """Whether a column falls by the sum of others, always in the row before or in its own."""
    if any(len(flow.sample) != len(stock.sample) for flow in flows):
        return False
    falls = -np.diff(stock.sample_numbers)
    gone = np.sum([flow.sample_numbers for flow in flows], axis=0)
    in_one_group = falls >= 0  # a rise starts the next group
    has_enough_steps = in_one_group.sum() >= max(2, len(falls) / 2)
    if not (has_enough_steps and falls[in_one_group].sum() >= _LEAST_SUBJECTS):
        return False
    is_at_start = (falls == gone[:-1])[in_one_group].all()
    is_at_end = (falls == gone[1:])[in_one_group].all()
    return bool(is_at_start or is_at_end)


def _find_stock(
    candidates: list[Column], known_flows: list[Column]
) -> tuple[Column | None, list[Column]]:
    """Return the candidate that counts those at risk, and the columns of those who leave it.

    The numbers decide if they can, and otherwise the names. With no stock, it is None and [].
    """
    columns = [*candidates, *known_flows]
    if len(columns) <= _MOST_COLUMNS:
        for stock in candidates:
            others = [column for column in columns if column is not stock]
            for flows in (*itertools.combinations(others, 1), *itertools.combinations(others, 2)):
                if _falls_by(stock, flows):
                    return stock, list(flows)
    named_flows = [
        c for c in columns if c.name_has(_EVENTS | _WITHDRAWN) and not c.name_has(_STOCK)
    ]
    # "active" is a stock only beside a flow, but "at risk" always is.
    stock_words = _STOCK if named_flows else _AT_RISK
    named_stocks = [column for column in candidates if _is_called_only(column, stock_words)]
    if len(named_stocks) != 1:
        return None, []
    stock = named_stocks[0]
    return stock, named_flows or [column for column in columns if column is not stock]


def _without_derived(columns: list[Column]) -> list[Column]:
    """Drop shares that stand beside counts, and money, estimates and running totals."""
    if any(not looks_like_shares(c) and _largest(c) not in (1, 100) for c in columns):
        columns = [column for column in columns if not looks_like_shares(column)]
    summable = []
    if len(columns) <= _MOST_COLUMNS:
        summable = [c for c in columns if c.sample_numbers[1:].sum() >= _LEAST_SUBJECTS]

    def is_derived(column: Column) -> bool:
        is_estimate = column.name_has(_ESTIMATES) and has_fractions(column.sample_numbers)
        if is_estimate or column.name_has(_MONEY) or is_cumulative(column):
            return True
        totals = (other.sample_numbers.cumsum() for other in summable if other is not column)
        return any(np.array_equal(total, column.sample_numbers) for total in totals)

    return [column for column in columns if not is_derived(column)] or columns


def _survivor_columns(columns: list[Column]) -> list[Column]:
    """The stock of a life table, or else all the columns."""
    stock, flows = _find_stock(columns, [])
    if stock is None or not flows:
        return columns
    if withdrawn := [flow for flow in flows if flow.name_has(_WITHDRAWN)]:
        raise ValueError(
            f"column {withdrawn[0].label!r} counts subjects who left without the event, so this is "
            "no curve of survivors; use the layout `counts`"
        )
    return [stock]


def _find_withdrawn(table: Table, candidates: list[Column]) -> Column | None:
    """Assign the one candidate that is named as those who left without the event."""
    return table.assign_if_unique("withdrawn", lambda c: c in candidates and c.name_has(_WITHDRAWN))


def _event_columns(table: Table, columns: list[Column]) -> list[Column]:
    """The events of a life table, whose other columns get their roles; or else all the columns."""
    withdrawn = table.column_for("withdrawn", "censored")
    if withdrawn is None and len(columns) > 1:
        withdrawn = _find_withdrawn(table, columns)
    columns = [column for column in columns if column is not withdrawn]
    stock, flows = _find_stock(columns, [withdrawn] if withdrawn else [])
    if stock is None or len(columns) == 1:
        return columns
    table.assign(stock, "at risk")
    events = [flow for flow in flows if flow is not withdrawn]
    return [table.assign_or_ask("count", "count", events)]


def data_columns(table: Table, columns: list[Column]) -> list[Column]:
    """Pick, from the columns of numbers, the ones that hold the layout's survivors or events."""
    columns = _without_derived(columns)
    if table.options.layout == "survivors":
        return _survivor_columns(columns)
    return _event_columns(table, columns)


def assign_at_risk(table: Table, events: Column) -> None:
    """Assign any columns of the withdrawn and those at risk, when the user has named the events."""
    numeric = table.unassigned_numeric
    withdrawn = table.column_for("withdrawn", "censored") or _find_withdrawn(table, numeric)
    candidates = [column for column in numeric if column is not withdrawn]
    stock, flows = _find_stock(candidates, [events, withdrawn] if withdrawn else [events])
    if stock and (events in flows or _is_called_only(stock, _AT_RISK)):
        table.assign(stock, "at risk")
