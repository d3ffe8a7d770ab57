"""What customers are worth: sums over the curve that `forecast` gives."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from hbjax._core.checks import common_shape
from hbjax._core.text import counted
from hbjax._core.types import Numbers
from hbjax._parametric import non_negative
from hbjax._runtime import hosted
from hbjax.forecasting._by_label import by_label
from hbjax.forecasting._result import Forecast
from hbjax.forecasting._sources import AnySource, Waits, waits_of
from hbjax.forecasting._terms import checked_terms
from hbjax.forecasting._wording import Question


def _value(
    source: Waits,
    of_base: bool,
    price: Any,
    discount: Numbers,
    horizon: int | None,
    schedule: Numbers | None,
) -> Forecast:
    """The value of all active customers if `of_base`, and else that of a new one."""
    if isinstance(price, str):
        source = source.priced(price)
        price = 1.0
    price = by_label("price", price, source.source.labels) or price
    price = source.argument("price", price, non_negative)
    terms = checked_terms(source, discount, horizon, schedule)
    common_shape(data=source.batch_shape, price=price.shape, discount=terms.discount.shape)
    priced = lambda xp, payments, price: payments.times(xp, price)
    figures = hosted(priced)(source.payments(of_base, terms), price)
    title = f"The value of {'the active customers' if of_base else 'a new customer'}"
    if horizon is not None:
        title += f" over {counted(horizon, 'payment')}"
    notes = source.notes_on_base if of_base else ()
    return source.answer(figures, None, Question(title, verb="is worth", notes=notes))


def lifetime_value(
    data: AnySource,
    price: Numbers | Mapping[Any, float] | str,
    discount: Numbers,
    level: float = 0.95,
    *,
    horizon: int | None = None,
    schedule: Numbers | None = None,
) -> Forecast:
    """The present value of a new customer, who pays at the start of each period until leaving.

    It is price (1 + S(1) / (1 + discount) + S(2) / (1 + discount)**2 + ...), where S is `forecast`.
    For `Cohorts`, that is the curve of a customer who joins now.

    Args:
        data: Any source of waiting times: `WaitingTimes`, `Cohorts` or an `Outlook`; a fit, a
            posterior or `regression.at(rows)`; or a model alone, whose limits are NaN.
        price: The margin for one period. It broadcasts against the batch, as `discount` does.
            It may be a dict by label. For `Cohorts` it may name a column of their frame; a new
            customer then pays what those of the last year did.
        discount: The rate for one period: 0.1 a year is 0.008 a month. It may be 0 with `horizon`.
        level: The coverage aimed at, for the mean value.
        horizon: Count only so many payments. Static under `jit`.
        schedule: Factors for the first payments. [0, 0.5] is a free period and one at half price.

    Returns:
        A `Forecast` of the shape to which the batch, `price` and `discount` broadcast.

    Example:
        >>> import hbjax as hb
        >>> data = hb.datasets.retention()
        >>> lifetime_value(data, 100, 0.1).estimate.round().tolist()
        [369.0, 599.0]
        >>> lifetime_value(data, 100, 0, horizon=3, schedule=[0]).estimate.round().tolist()
        [110.0, 161.0]
    """
    source = waits_of("lifetime_value", data, level)
    return _value(source, False, price, discount, horizon, schedule)


def base_value(
    data: AnySource,
    price: Numbers | Mapping[Any, float] | str,
    discount: Numbers,
    level: float = 0.95,
    *,
    horizon: int | None = None,
    schedule: Numbers | None = None,
) -> Forecast:
    """The present value of all who are still active, each from their own age on.

    Of `WaitingTimes`, they are the censored subjects, and the cohorts of `from_survivors` that have
    only period 0. The payment for the period that they are starting is included.

    Args:
        data: A source that has customers: `Cohorts` or an `Outlook`; `WaitingTimes`, or a fit or a
            posterior of them; or `regression.at(rows, age=...)`.
        price: The margin for one period. It broadcasts against the batch, as `discount` does.
            It may be a dict by label. For `Cohorts` it may name a column of their frame.
        discount: The rate for one period: 0.1 a year is 0.008 a month. It may be 0 with `horizon`.
        level: The coverage aimed at, for the mean value.
        horizon: Count only each customer's next so many payments. Static under `jit`.
        schedule: Factors for each customer's next payments, whatever their age.

    Returns:
        A `Forecast` of the shape to which the batch, `price` and `discount` broadcast.

    Example:
        >>> import hbjax as hb
        >>> float(base_value(hb.datasets.retention(), 100, 0, horizon=1).total().estimate)
        56700.0
    """
    source = waits_of("base_value", data, level)
    return _value(source, True, price, discount, horizon, schedule)
