"""What customers are worth, and how many will stay: sums over the curve that `forecast` gives."""

from collections.abc import Callable
from types import ModuleType

import numpy as np
from jax import Array, lax

from hbjax._core.checks import common_shape, namespace, static_size
from hbjax._core.text import counted
from hbjax._core.types import Numbers
from hbjax._numerics.margins import root_sum_of_squares, safe_divide, safe_sqrt
from hbjax._parametric import Interval, non_negative
from hbjax._results import Figures
from hbjax._runtime import hosted, rounded_width
from hbjax.forecasting._result import Forecast, Question
from hbjax.forecasting._sources import AnySource, Waits, waits_of
from hbjax.forecasting._waiting.customers import LONGEST_SUM, Terms

_DISCOUNT = Interval(
    0.0,
    np.inf,
    "finite and > 0, such as 0.01 for 1% a period. Undiscounted, the value is often infinite: "
    "pass horizon=, the number of payments that count",
)
# Past so many periods a table would seem to hang.
_MOST_PERIODS = 10**6


def _terms(
    source: Waits, discount: Numbers, horizon: int | None, schedule: Numbers | None
) -> Terms:
    discount = source.argument("discount", discount, _DISCOUNT if horizon is None else non_negative)
    if horizon is None and schedule is None:
        return Terms(discount, None, endless=True)
    first = source.argument("schedule", [] if schedule is None else schedule, non_negative)
    if first.ndim != 1:
        raise ValueError(
            f"schedule has shape {first.shape}, but must be a list with a factor for each of the "
            "first payments, such as [0, 0.5]"
        )
    why = "each payment is added up"
    length = static_size("the length of schedule", len(first), 0, LONGEST_SUM, why)
    if horizon is not None:
        length = static_size("horizon", horizon, 1, LONGEST_SUM, why)
    if len(first) > length:
        raise ValueError(f"schedule has {len(first):,} payments, but horizon counts {length:,}")
    xp = namespace(first)
    factors = xp.pad(first, (0, length - len(first)), constant_values=1)
    if horizon is None:
        factors -= 1  # the endless sum has each payment once already
    width = rounded_width(max(length, 2), small=True, least=16)
    return Terms(discount, xp.pad(factors, (0, width - length)), endless=horizon is None)


def _value(
    source: Waits,
    of_base: bool,
    price: Numbers,
    discount: Numbers,
    horizon: int | None,
    schedule: Numbers | None,
) -> Forecast:
    price = source.argument("price", price, non_negative)
    terms = _terms(source, discount, horizon, schedule)
    common_shape(data=source.batch_shape, price=price.shape, discount=terms.discount.shape)
    priced = lambda xp, payments, price: payments.times(xp, price)
    figures = hosted(priced)(source.payments(of_base, terms), price)
    title = f"The value of {'the active customers' if of_base else 'a new customer'}"
    if horizon is not None:
        title += f" over {counted(horizon, 'payment')}"
    return source.answer(figures, None, Question(title, verb="is worth"))


def lifetime_value(
    data: AnySource,
    price: Numbers,
    discount: Numbers,
    level: float = 0.95,
    *,
    horizon: int | None = None,
    schedule: Numbers | None = None,
) -> Forecast:
    """The present value of a new customer, who pays at the start of each period until leaving.

    It is price (1 + S(1) / (1 + discount) + S(2) / (1 + discount)**2 + ...), where S is `forecast`.

    Args:
        data: Any source of waiting times, as in `forecast`.
        price: The margin for one period. It broadcasts against the batch, as `discount` does.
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
    price: Numbers,
    discount: Numbers,
    level: float = 0.95,
    *,
    horizon: int | None = None,
    schedule: Numbers | None = None,
) -> Forecast:
    """The present value of all who are still active, each from their own age on.

    They are the censored subjects, and the cohorts of `from_survivors` that have only period 0.
    The payment for the period that they are starting is included.

    Args:
        data: A source that has customers: `WaitingTimes`, a fit or a posterior of them, or
            `regression.at(rows, age=...)`.
        price: As in `lifetime_value`.
        discount: Likewise.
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


def _as_seen(xp: ModuleType, expected: Figures, active: Array, z: Array) -> Figures:
    """From limits for the number expected to stay, to limits for the number that will."""
    estimate = expected.estimate
    active = xp.broadcast_to(active, estimate.shape)
    # Each stays or leaves by chance, with the variance n p (1 - p) at most.
    chance = z * safe_sqrt(estimate * (1 - safe_divide(estimate, active)))
    below, above = (root_sum_of_squares(margin, chance) for margin in expected.both_margins())
    never_rising: Callable = np.minimum.accumulate if xp is np else lax.cummin
    # The half corrects for continuity.
    return expected._replace(
        estimate=never_rising(estimate),
        lower=never_rising(xp.maximum(estimate - below - 0.5, 0)),
        upper=never_rising(xp.minimum(estimate + above + 0.5, xp.maximum(active, estimate))),
        margins=xp.stack([below, above], axis=-1),
    )


def subscribers(data: AnySource, periods: int, level: float = 0.95) -> Forecast:
    """How many of those active now will still be, after each of the next `periods` periods.

    Args:
        data: A source that has customers, as in `base_value`. Nobody new is added.
        periods: How far to go. Static under `jit`.
        level: The coverage aimed at. The limits are for the number that will be seen.

    Returns:
        A `Forecast` of shape `(periods,) + batch`.

    Example:
        >>> import hbjax as hb
        >>> subscribers(hb.datasets.retention()["high_end"], 2).estimate.round().tolist()
        [380.0, 367.0]
    """
    source = waits_of("subscribers", data, level)
    count = static_size("periods", periods, 1, _MOST_PERIODS, "each gets a figure of its own")
    ahead = np.arange(1, count + 1, dtype=source.dtype)
    expected, active = source.staying(source.before_batch(ahead))
    title = "Today's subscribers who are still active"
    question = Question(title, "periods ahead", verb="keeps", unit="subscribers")
    return source.answer(hosted(_as_seen)(expected, active, source.z), ahead, question)
