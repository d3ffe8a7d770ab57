"""How many will be active on each coming date, and what they will pay."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from types import ModuleType
from typing import Any, TypeAlias

import numpy as np
from jax import Array, lax

from hbjax._core.checks import is_traced, namespace, static_size
from hbjax._core.labels import first_few
from hbjax._core.text import amount, printable
from hbjax._core.types import Numbers, Values
from hbjax._numerics.margins import root_sum_of_squares, safe_sqrt
from hbjax._parametric import non_negative
from hbjax._results import Figures
from hbjax._runtime import hosted
from hbjax.forecasting._by_label import by_label
from hbjax.forecasting._result import Forecast
from hbjax.forecasting._sources import AnySource, Waits, waits_of
from hbjax.forecasting._waiting.customers import MOST_DATES, Staying
from hbjax.forecasting._wording import Question

ByGroup: TypeAlias = Numbers | Mapping[Any, Numbers]
# Past so many periods a table would seem to hang.
_MOST_PERIODS = 10**6


def _columns(source: Waits, name: str, given: Any, periods: int, default: Any = None) -> Any:
    """What is given by label, as a column for each group; anything else as it is."""
    values = by_label(name, given, source.source.labels, default)
    if values is None:
        return given
    columns = []
    for label, value in zip(source.source.labels or [], values, strict=True):
        numbers = source.argument(f"{name}[{label!r}]", value, non_negative)
        if numbers.shape not in ((), (periods,)):
            wanted = f"a number, or one for each of the {periods:,} periods"
            raise ValueError(f"{name}[{label!r}] has shape {numbers.shape}, but must be {wanted}")
        columns.append(namespace(numbers).broadcast_to(numbers, (periods,)))
    return namespace(*columns).stack(columns, axis=1) if columns else default


def _sign_ups(source: Waits, new: ByGroup, periods: int) -> Values | None:
    """The checked sign-ups, of the shape (periods,) + batch; or None if nobody joins."""
    new = _columns(source, "new", new, periods, default=0)
    numbers = source.argument("new", new, non_negative)
    shape = (periods, *source.batch_shape)
    allowed = [(), (periods,), shape]
    for_groups = ""
    if source.batch_shape:
        allowed.append((1, *source.batch_shape))
        for_groups = f". For each group its own, give a dict by label or the shape {shape}"
    if numbers.shape not in allowed:
        raise ValueError(
            f"new has shape {numbers.shape}, but must be a number, or one for each of the "
            f"{periods:,} periods{for_groups}"
        )
    if not is_traced(numbers) and not np.any(numbers):
        return None
    static_size("periods", periods, 1, MOST_DATES, "each one's sign-ups are followed to every date")
    numbers = numbers.reshape(numbers.shape + (1,) * (len(shape) - numbers.ndim))
    return namespace(numbers).broadcast_to(numbers, shape)


def _who_joins(source: Waits, new: Values | None) -> str:
    """A note that says which sign-ups the forecast has."""
    if new is None:
        return "Nobody new is added."
    if is_traced(new):
        return "New customers are added."
    table = np.reshape(new, (len(new), -1))
    totals = table.sum(axis=1)
    said = f"{amount(totals[0])} new customers join in each {source.period}"
    if np.ptp(totals) > 0:
        said = f"{amount(totals.sum())} new customers join over these {source.period}s"
    if table.shape[1] > 1 and np.ptp(table) == 0:
        said += f": {amount(table[0, 0])} in each of the {table.shape[1]:,} groups"
    groups = zip(source.source.labels or [], table.sum(axis=0), strict=False)
    if len(source.batch_shape) == 1 and (closed := [x for x, joined in groups if joined == 0]):
        said += f", and none of them in {first_few(closed)}"
    return f"{said}."


def _as_seen(xp: ModuleType, staying: Staying, z: Array, half_step: Array) -> Figures:
    """From limits for what is expected, to limits for what will be seen.

    Each margin becomes sqrt(margin**2 + z**2 variance), for the variance of who leaves by chance.
    """
    expected = staying.expected
    chance = z * safe_sqrt(staying.variance)
    below, above = (root_sum_of_squares(margin, chance) for margin in expected.both_margins())
    most = xp.maximum(staying.most, expected.estimate)
    return expected._replace(
        lower=xp.maximum(expected.estimate - below - half_step, 0),
        upper=xp.minimum(expected.estimate + above + half_step, most),
        margins=xp.stack([below, above], axis=-1),
    )


def _never_rising(xp: ModuleType, figures: Figures) -> Figures:
    """With nobody joining, no figure may exceed that of the date before."""
    falling: Callable = np.minimum.accumulate if xp is np else lax.cummin
    estimate, lower, upper = map(falling, figures[:3])
    return figures._replace(estimate=estimate, lower=lower, upper=upper)


def _on_dates(source: Waits, periods: int, new: ByGroup, price: Any, words: Question) -> Forecast:
    """The active customers of each coming date, times a `price`.

    `price` is None if the source already counts each customer by their own price.
    """
    count = static_size("periods", periods, 1, _MOST_PERIODS, "each gets a figure of its own")
    ahead = np.arange(1, count + 1, dtype=source.dtype)
    joining = _sign_ups(source, new, count)
    staying = source.staying(source.before_batch(ahead), joining)
    # Half a customer corrects for continuity. Prices of their own have no such step.
    half_step = np.asarray(0 if price is None else 0.5, source.dtype)
    figures = hosted(_as_seen)(staying, source.z, half_step)
    if joining is None:
        figures = hosted(_never_rising)(figures)
    if price is not None:
        figures = hosted(lambda xp, figures, price: figures.times(xp, price))(figures, price)
    question = words._replace(
        axis=f"{source.period}s ahead",
        notes=(_who_joins(source, joining), *source.notes_on_base),
        dates=source.dates(count),
    )
    return source.answer(figures, ahead, question)


def subscribers(
    data: AnySource, periods: int, level: float = 0.95, *, new: ByGroup = 0
) -> Forecast:
    """How many will be active after each of the next `periods` periods.

    Args:
        data: A source that has customers: `Cohorts` or an `Outlook`; `WaitingTimes`, or a fit or a
            posterior of them; or `regression.at(rows, age=...)`.
        periods: How far to go. Static under `jit`.
        level: The coverage aimed at. The limits are for the number that will be seen, if the
            sign-ups come as given.
        new: The sign-ups of each data set: a number, or one for each period. For groups that
            differ, a dict of those by label, in which a group that is not named gets none; or an
            array of the result's shape.

    Returns:
        A `Forecast` of shape `(periods,) + batch`. Its `start` is the number active now, and its
        `dates` are the days, if the source has them.

    Example:
        >>> import hbjax as hb
        >>> data = hb.datasets.retention()["high_end"]
        >>> subscribers(data, 2).estimate.round().tolist()
        [380.0, 367.0]
        >>> subscribers(data, 2, new=100).estimate.round().tolist()
        [480.0, 554.0]
    """
    source = waits_of("subscribers", data, level)
    words = Question("Subscribers", verb="keeps", unit="subscribers")
    return _on_dates(source, periods, new, np.ones((), source.dtype), words)


def revenue(
    data: AnySource, periods: int, price: ByGroup | str, level: float = 0.95, *, new: ByGroup = 0
) -> Forecast:
    """The revenue of each coming period: what those who are active at its end pay for a period.

    If you bill in advance, those who pay and then leave within the same period are left out.

    Args:
        data: A source that has customers: `Cohorts` or an `Outlook`; `WaitingTimes`, or a fit or a
            posterior of them; or `regression.at(rows, age=...)`.
        periods: How far to go. Static under `jit`.
        price: For one period: a number, a dict by label, or an array that broadcasts against the
            result. For `Cohorts` it may name a column of their frame. New customers then pay what
            those of the last year did.
        level: The coverage aimed at. The limits are for the revenue that will be seen.
        new: The sign-ups of each data set: a number, one for each period, or a dict of those by
            label.

    Returns:
        A `Forecast` of shape `(periods,) + batch`. It is not discounted. Its `start` is what those
        active now pay. For all the periods together, sum its estimates and each of its limits,
        which errs on the wide side; `total()` sums over the batch instead.

    Example:
        >>> import hbjax as hb
        >>> revenue(hb.datasets.retention()["high_end"], 2, price=10).estimate.round(-1).tolist()
        [3800.0, 3670.0]
    """
    source = waits_of("revenue", data, level)
    words = Question(f"Revenue in each {source.period}", verb="brings")
    if isinstance(price, str):
        words = words._replace(title=f"{words.title}, at the prices in {printable(price)!r}")
        return _on_dates(source.priced(price), periods, new, None, words)
    shape = (static_size("periods", periods, 1, _MOST_PERIODS), *source.batch_shape)
    prices = source.argument("price", _columns(source, "price", price, shape[0]), non_negative)
    fits = all(n in (1, wanted) for n, wanted in zip(prices.shape[::-1], shape[::-1], strict=False))
    if prices.ndim > len(shape) or not fits:
        raise ValueError(f"price has shape {prices.shape}, but must broadcast to {shape}")
    return _on_dates(source, periods, new, prices, words)
