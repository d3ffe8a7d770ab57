"""What customers are worth, and how many will stay: sums over the curve that `forecast` gives."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hbjax._core.checks import common_shape, static_size
from hbjax._core.types import Numbers, Operand, Values
from hbjax._numerics.elementary import epsilon
from hbjax._numerics.series import discounted_sum
from hbjax._parametric import Interval, non_negative
from hbjax._runtime.loops import scan
from hbjax.data import WaitingTimes
from hbjax.forecasting._ask import ask, before_batch, require_data, with_plain_fit
from hbjax.forecasting._basis import Basis
from hbjax.forecasting._limits import added, over, wilson
from hbjax.forecasting._result import Figures, Forecast, Question
from hbjax.forecasting._survival import Survival

_DISCOUNT = Interval(
    0.0,
    np.inf,
    "finite and > 0, such as 0.01 for 1% a period. Undiscounted, the value is often infinite: "
    "add up hb.forecast or hb.subscribers over the periods that count",
)


def _with_limits(
    survival: Survival,
    share_of: Callable[[Array, Array], Array],
    futures: Sequence[Array],
    z: Array,
    scarcity: Operand = 0.0,
) -> Array:
    """`share_of(the observed hazards, a future)` from 0 to 1, and its limits, stacked.

    `futures` are the estimate, the best and the worst. The hazards' errors enter by autodiff.
    """
    hazard, at_risk = survival.table.hazard, survival.table.at_risk
    share, slopes = jax.value_and_grad(share_of)(hazard, futures[0])
    best, worst = (share_of(hazard, future) for future in futures[1:])
    share = share.clip(0, 1)
    variance = jnp.sum(slopes**2 * over(hazard * (1 - hazard), at_risk))
    # If all left at once there is no variance to go by, but there is still a sample's size.
    least = jnp.where(share > epsilon(share) ** 0.5, 0.0, over(1.0, at_risk.max()))
    lower, upper = wilson(share, over(variance, share * (1 - share)) + scarcity + least, z)
    down = added(share - lower, share - worst, survival.correlation)
    up = added(upper - share, best - share, survival.correlation)
    return jnp.stack([share, share - down, share + up]).clip(0, 1)


def _periods_paid(survival: Survival, ages: Array, z: Array, discount: Array) -> Array:
    """Discounted periods for each customer, of a mix that has the shares `ages` in each row."""
    decay, gaps = jnp.log1p(discount), jnp.diff(survival.table.time)

    # A value is held as the share that it is of a customer's who never leaves.
    def tail(which: int) -> Array:
        log_share = lambda more: -survival.late.depths(more, z)[which]
        return -jnp.expm1(-decay) * discounted_sum(log_share, decay)

    def renewals(hazard: Array, tail: Array) -> Array:
        """The mix's value, without the present period, which is certain."""

        def earlier(value: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            gap, hazard = row
            value = -jnp.expm1(-decay * gap) + jnp.exp(-decay * gap) * (1 - hazard) * value
            return value, value

        values = jnp.append(scan(earlier, tail, (gaps, hazard[1:]), reverse=True)[1], tail)
        return jnp.sum(ages * values) * (1 + discount) - discount

    return 1 + _with_limits(survival, renewals, list(map(tail, range(3))), z) / discount


def _of_base(survival: Survival, figures: Array) -> Figures:
    time, _, _, active = survival.table
    unbroken = jnp.all((active == 0) | (time >= survival.known_from))
    estimate, lower, upper = figures * active.sum()
    return Figures.of(estimate, lower, upper, survival.basis(True, unbroken, Basis.UNKNOWN))


def _lifetime_value(data: WaitingTimes, z: Array, price: Array, discount: Array) -> Figures:
    survival = Survival.of(data)
    newcomers = jnp.zeros_like(survival.table.time).at[0].set(1)
    estimate, lower, upper = price * _periods_paid(survival, newcomers, z, discount)
    basis = survival.basis(True, survival.known_from == 0, Basis.PLAIN_FIT)
    return Figures.of(estimate, lower, upper, basis)


def _base_value(data: WaitingTimes, z: Array, price: Array, discount: Array) -> Figures:
    survival = Survival.of(data)
    ages = over(survival.table.censored, survival.table.censored.sum())
    return _of_base(survival, price * _periods_paid(survival, ages, z, discount))


def _subscribers(data: WaitingTimes, z: Array, ahead: Array) -> Figures:
    survival = Survival.of(data)
    time, _, _, active = survival.table
    rows, more = survival.table.row(time + ahead), (time + ahead - survival.late.last).clip(0)

    def staying(hazard: Array, late_depths: Array) -> Array:
        logs = jnp.cumsum(jnp.log1p(-jnp.minimum(hazard, 1 - epsilon(hazard))))
        return over(jnp.sum(active * jnp.exp(logs[rows] - logs - late_depths)), active.sum())

    futures = jax.vmap(survival.late.depths, (0, None))(more, z)
    return _of_base(survival, _with_limits(survival, staying, futures, z, over(1.0, active.sum())))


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
    plain = lambda model: jnp.multiply(
        *jnp.broadcast_arrays(cost, model.first_success().discounted_mean(rate))
    )
    figures = with_plain_fit(ask(_lifetime_value, data, level, cost, rate), data, level, plain)
    return Forecast._of(figures, data, None, level, Question("The value of a new customer"))


def base_value(
    data: WaitingTimes, price: Numbers, discount: Numbers, level: float = 0.95
) -> Forecast:
    """The present value of all who are still active, each from their own age on.

    They are the censored subjects, and the cohorts of `from_survivors` that have only period 0.
    The payment for the period that they are starting is included. The arguments are those of
    `lifetime_value`.
    """
    figures = ask(_base_value, data, level, *_terms("base_value", data, price, discount))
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
    ahead = np.arange(1, static_size("periods", periods, 1) + 1, dtype=data._dtype)
    estimate, lower, upper, status = ask(_subscribers, data, level, before_batch(ahead, data))
    figures = Figures(lax.cummin(estimate), lax.cummin(lower), lax.cummin(upper), status)
    question = Question("Today's subscribers who are still active", "periods ahead")
    return Forecast._of(figures, data, ahead, level, question)
