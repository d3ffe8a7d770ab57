"""What customers are worth, and how many will stay: sums over the curve that `forecast` gives."""

from collections.abc import Callable, Sequence
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hbjax._core.checks import common_shape, static_size
from hbjax._core.types import Numbers, Operand, Values
from hbjax._numerics.elementary import epsilon
from hbjax._numerics.series import discounted_sum
from hbjax._parametric import Interval, non_negative
from hbjax._runtime import LEAST_WIDTH, Cost, elementwise, hosted, scan
from hbjax.data import WaitingTimes
from hbjax.forecasting._ask import ask, before_batch, require_data, with_plain_fit
from hbjax.forecasting._basis import Basis
from hbjax.forecasting._limits import added, over, wilson
from hbjax.forecasting._result import Figures, Forecast, Question
from hbjax.forecasting._survival import Survival
from hbjax.models import HarmonicTrials

_DISCOUNT = Interval(
    0.0,
    np.inf,
    "finite and > 0, such as 0.01 for 1% a period. Undiscounted, the value is often infinite: "
    "add up hb.forecast or hb.subscribers over the periods that count",
)
# Rows of work in the sum over the future; and periods past which a table would seem to hang.
_SUMMED_PERIODS, _MOST_PERIODS = 2048, 10**6


def _with_limits(
    survival: Survival,
    share_of: Callable[[Array, Array], Array],
    futures: Array,
    scarcity: Operand = 0.0,
) -> Array:
    """`share_of(the observed hazards, a future)` from 0 to 1, and its limits, stacked.

    `futures` are the estimate, the best and the worst. The hazards' errors enter by autodiff.
    """
    hazard, at_risk = survival.table.hazard, survival.table.at_risk
    with_slopes = jax.vmap(jax.value_and_grad(share_of), (None, 0))
    (share, best, worst), (slopes, _, _) = with_slopes(hazard, futures)
    share = share.clip(0, 1)
    variance = jnp.sum(slopes**2 * over(hazard * (1 - hazard), at_risk))
    # If all left at once there is no variance to go by, but there is still a sample's size.
    least = jnp.where(share > epsilon(share) ** 0.5, 0.0, over(1.0, at_risk.max()))
    lower, upper = wilson(share, over(variance, share * (1 - share)) + scarcity + least, survival.z)
    down = added(share - lower, share - worst, survival.correlation)
    up = added(upper - share, best - share, survival.correlation)
    return jnp.stack([share, share - down, share + up]).clip(0, 1)


def _periods_paid(survival: Survival, ages: Array, discount: Array) -> Array:
    """Discounted periods for each customer, of a mix that has the shares `ages` in each row."""
    decay, gaps = jnp.log1p(discount), jnp.diff(survival.table.time)

    # A value is held as the share that it is of a customer's who never leaves.
    def tail(which: Array) -> Array:
        log_share = lambda more: -jnp.stack(survival.late.depths(more, survival.z))[which]
        return -jnp.expm1(-decay) * discounted_sum(log_share, decay)

    def renewals(hazard: Array, tail: Array) -> Array:
        """The mix's value, without the present period, which is certain."""

        def earlier(value: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            gap, hazard = row
            value = -jnp.expm1(-decay * gap) + jnp.exp(-decay * gap) * (1 - hazard) * value
            return value, value

        values = jnp.append(scan(earlier, tail, (gaps, hazard[1:]), reverse=True)[1], tail)
        return jnp.sum(ages * values) * (1 + discount) - discount

    return 1 + _with_limits(survival, renewals, jax.vmap(tail)(jnp.arange(3))) / discount


def _basis_of_base(survival: Survival) -> Array:
    time, _, _, active = survival.table
    unbroken = jnp.all((active == 0) | (time >= survival.known_from))
    return survival.basis(True, unbroken, Basis.UNKNOWN)


def _value(survival: Survival, of_base: Array, price: Array, discount: Array) -> Figures:
    """That of the active customers, or of one new one."""
    active = survival.table.censored
    customers = jnp.where(of_base, active, jnp.zeros_like(active).at[0].set(1))
    each = _periods_paid(survival, over(customers, customers.sum()), discount)
    estimate, lower, upper = price * each * customers.sum()
    of_newcomer = survival.basis(True, survival.known_from == 0, Basis.PLAIN_FIT)
    basis = jnp.where(of_base, _basis_of_base(survival), of_newcomer)
    return Figures.of(estimate, lower, upper, basis)


def _subscribers(survival: Survival, ahead: Array) -> Figures:
    time, _, _, active = survival.table
    rows, more = survival.table.row(time + ahead), (time + ahead - survival.late.last).clip(0)

    def staying(hazard: Array, late_depths: Array) -> Array:
        logs = jnp.cumsum(jnp.log1p(-jnp.minimum(hazard, 1 - epsilon(hazard))))
        return over(jnp.sum(active * jnp.exp(logs[rows] - logs - late_depths)), active.sum())

    futures = jnp.stack(jax.vmap(survival.late.depths, (0, None))(more, survival.z))
    shares = _with_limits(survival, staying, futures, over(1.0, active.sum()))
    estimate, lower, upper = shares * active.sum()
    return Figures.of(estimate, lower, upper, _basis_of_base(survival))


def _never_rising(xp: ModuleType, figures: Figures) -> Figures:
    lowest: Callable = np.minimum.accumulate if xp is np else lax.cummin
    estimate, lower, upper = map(lowest, figures[:3])
    return Figures(estimate, lower, upper, figures.status)


def _values(
    data: WaitingTimes, of_base: bool, price: Values, discount: Values, level: float
) -> Figures:
    cost = Cost(point=_SUMMED_PERIODS + data._risk_rows)
    return ask(_value, cost, data, level, np.asarray(of_base), price, discount)


def _terms(what: str, data: WaitingTimes, price: Numbers, discount: Numbers) -> Sequence[Values]:
    require_data(what, data, WaitingTimes)
    price = data._argument("price", price, non_negative)
    discount = data._argument("discount", discount, _DISCOUNT)
    common_shape(data=data.batch_shape, price=price.shape, discount=discount.shape)
    return price, discount


def lifetime_value(
    data: WaitingTimes, price: Numbers, discount: Numbers, level: float = 0.95
) -> Forecast:
    """The present value of a new customer, who pays at the start of each period until leaving.

    It is price (1 + S(1) / (1 + discount) + S(2) / (1 + discount)**2 + ...), where S is `forecast`.

    Args:
        data: The periods in which customers left.
        price: The margin for one period. It broadcasts against the batch, as `discount` does.
        discount: The rate for one period, above 0: 0.1 a year is 0.008 a month.
        level: The coverage aimed at, for the mean value.

    Example:
        >>> import hbjax as hb
        >>> lifetime_value(hb.datasets.retention(), 100, 0.1).estimate.round().tolist()
        [369.0, 599.0]
    """
    cost, rate = _terms("lifetime_value", data, price, discount)

    def plain(model: HarmonicTrials) -> Array:
        periods = model.first_success().discounted_mean(rate)
        return elementwise(lambda _, price, periods: price * periods, cost, periods)

    figures = with_plain_fit(_values(data, False, cost, rate, level), data, level, plain)
    return Forecast._of(figures, data, None, level, Question("The value of a new customer"))


def base_value(
    data: WaitingTimes, price: Numbers, discount: Numbers, level: float = 0.95
) -> Forecast:
    """The present value of all who are still active, each from their own age on.

    They are the censored subjects, and the cohorts of `from_survivors` that have only period 0.
    The payment for the period that they are starting is included. The arguments are those of
    `lifetime_value`.
    """
    cost, rate = _terms("base_value", data, price, discount)
    figures = _values(data, True, cost, rate, level)
    return Forecast._of(figures, data, None, level, Question("The value of the active customers"))


def subscribers(data: WaitingTimes, periods: int, level: float = 0.95) -> Forecast:
    """How many of those active now will still be, after each of the next `periods` periods.

    They are the customers of `base_value`; nobody new is added. The shape is `(periods,) + batch`,
    and the limits are for the number that will be seen.

    Example:
        >>> import hbjax as hb
        >>> subscribers(hb.datasets.retention()["high_end"], 2).estimate.round().tolist()
        [380.0, 367.0]
    """
    require_data("subscribers", data, WaitingTimes)
    count = static_size("periods", periods, 1, _MOST_PERIODS, "each gets a figure of its own")
    ahead = np.arange(1, count + 1, dtype=data._dtype)
    cost = Cost(point=4 * max(data._risk_rows, LEAST_WIDTH))
    figures = ask(_subscribers, cost, data, level, before_batch(ahead, data))
    figures = hosted(_never_rising)(figures)
    question = Question("Today's subscribers who are still active", "periods ahead")
    return Forecast._of(figures, data, ahead, level, question)
