"""Telling the columns that are data sets from those that describe one: at risk, shares, sums."""

import itertools

import numpy as np

from hbjax.tables import _vocabulary as known
from hbjax.tables._column import Column
from hbjax.tables._table import Table

_AT_RISK = {"risk", "atrisk", "exposed", "entering"}
_STOCK = _AT_RISK | {"active", "survivors", "alive", "retained", "remaining", "start", "beginning"}
_FLOW = known.LEFT - {"inactive"} | {"events", "deaths", "cancellations", "pregnancies", "failures"}
_WITHDRAWN = {"withdrew", "withdrawn", "withdrawals", "censored", "censor", "follow"}
_DERIVED = {"hazard", "surv", "survival", "err", "se", "lower", "upper"}
_MONEY = {"revenue", "mrr", "arpu"}
_FILLERS = {"at", "n", "no", "num", "number", "of", "still", "users", "customers", "subscribers"}
_CUMULATIVE = {"cum", "cumulative", "cumul", "cumsum"}
# Sums are looked for among so many columns at most, and trusted from this many subjects.
_FEW_COLUMNS, _ENOUGH = 6, 10


def looks_like_shares(column: Column) -> bool:
    if any(str(cell).endswith("%") for cell in column.sample):
        return True
    top, fractional = np.nanmax(column.figures, initial=0), (column.figures % 1 > 0).any()
    return top <= 100 and (column.says(known.SHARE) or (fractional and (top <= 1 or top == 100)))


def is_cumulative(column: Column) -> bool:
    return column.says(_CUMULATIVE)


def _is_called(column: Column, words: set[str]) -> bool:
    """With no more words, which would make it a group: "high risk", "active drug"."""
    return column.says(words) and set(column.words) <= words | _FILLERS


def _is_stock_of(stock: Column, flows: tuple[Column, ...]) -> bool:
    """Whether a column falls by the sum of others, in the row before or in its own."""
    if len({len(column.figures) for column in (stock, *flows)}) > 1:
        return False
    falls, gone = -np.diff(stock.figures), sum(flow.figures for flow in flows) + 0 * stock.figures
    within = falls >= 0  # a rise starts the next group
    enough = within.sum() >= max(2, len(within) / 2) and falls[within].sum() >= _ENOUGH
    return enough and any((falls == part)[within].all() for part in (gone[:-1], gone[1:]))


def stock_among(columns: list[Column], others: list[Column]) -> tuple[Column | None, list[Column]]:
    """The column of those at risk, if there is one, and the columns of those who leave it."""
    every = [*columns, *others]
    for stock in columns if len(every) <= _FEW_COLUMNS else []:
        rest = [column for column in every if column is not stock]
        for flows in (*itertools.combinations(rest, 1), *itertools.combinations(rest, 2)):
            if _is_stock_of(stock, flows):
                return stock, list(flows)
    flows = tuple(c for c in every if c.says(_FLOW | _WITHDRAWN) and not c.says(_STOCK))
    named = [c for c in columns if _is_called(c, _STOCK if flows else _AT_RISK)]
    if len(named) != 1:
        return None, []
    return named[0], list(flows) or [column for column in every if column is not named[0]]


def _without_derived(columns: list[Column]) -> list[Column]:
    counted = lambda c: not looks_like_shares(c) and np.nanmax(c.figures, initial=0) not in (1, 100)
    if any(map(counted, columns)):
        columns = [column for column in columns if not looks_like_shares(column)]
    few = columns if len(columns) <= _FEW_COLUMNS else []
    summed = [x for x in few if x.figures[1:].sum() >= _ENOUGH]
    sums = lambda c: any(
        x is not c and np.array_equal(x.figures.cumsum(), c.figures) for x in summed
    )
    computed = lambda c: c.says(_MONEY) or (c.says(_DERIVED) and (c.figures % 1 > 0).any())
    return [c for c in columns if not (computed(c) or is_cumulative(c) or sums(c))] or columns


def _survivors(columns: list[Column]) -> list[Column]:
    stock, flows = stock_among(columns, [])
    if stock and (withdrawn := [flow for flow in flows if flow.says(_WITHDRAWN)]):
        raise ValueError(
            f"column {withdrawn[0].label!r} counts subjects who left without the event, so this is "
            "no curve of survivors; use the layout `counts`"
        )
    return [stock] if stock and flows else columns


def _events(table: Table, columns: list[Column]) -> list[Column]:
    lost = table.holding("withdrawn", "censored")
    if lost is None and len(columns) > 1:
        lost = table.sole("withdrawn", lambda c: c in columns and c.says(_WITHDRAWN))
    columns = [column for column in columns if column is not lost]
    stock, flows = stock_among(columns, [lost] if lost else [])
    if stock is None or len(columns) == 1:
        return columns
    table.assign(stock, "at risk")
    return [table.only("count", "count", [flow for flow in flows if flow is not lost])]


def data_columns(table: Table, columns: list[Column]) -> list[Column]:
    """Those among the columns of numbers that hold survivors, or events."""
    columns = _without_derived(columns)
    return _survivors(columns) if table.options.layout == "survivors" else _events(table, columns)


def note_the_stock(table: Table, events: Column) -> None:
    """Give its role to a column of those at risk, when the user has named the events."""
    lost = table.holding("withdrawn", "censored")
    numeric = [c for c in table.free if c.is_numeric]
    lost = lost or table.sole("withdrawn", lambda c: c in numeric and c.says(_WITHDRAWN))
    others = [c for c in numeric if c is not lost]
    stock, flows = stock_among(others, [events, *filter(None, [lost])])
    if stock and (events in flows or _is_called(stock, _AT_RISK)):
        table.assign(stock, "at risk")
