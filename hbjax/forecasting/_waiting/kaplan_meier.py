"""The share still waiting as observed: how far the data carry it, and its limits.

In period t, n subjects are at risk and d of them leave. The share S is the product of 1 - d / n,
and the variance of log S is Greenwood's sum g of d / (n (n - d)).
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hbjax._core.types import Pair
from hbjax._numerics.margins import root_sum_of_squares, safe_divide, wilson_limits
from hbjax.data import RiskTable
from hbjax.forecasting._waiting.late_hazard import FEW_EVENTS

# A period is well observed if any of these holds, or if it has enough events to show a spike.
_ENOUGH_AT_RISK = 50  # one subject then moves the share by 2% of itself at most
_ENOUGH_UNCENSORED = 4  # or by half the relative error that it would have with nobody censored
_NEARLY_ALL = 0.9  # of the survivors are still being followed


def _previous(values: Array, first: float) -> Array:
    """For each row, the value of the row before it."""
    return jnp.pad(values[:-1], (1, 0), constant_values=first)


def evidence_of(table: RiskTable) -> Array:
    """How near each period comes to being well observed, which it is at 1."""
    # Kaplan and Meier's estimate for the censoring: the share of the survivors still followed.
    lost = safe_divide(table.censored, table.at_risk - table.events).clip(0, 1)
    followed = _previous(jnp.cumprod(1 - lost), 1)
    ratios = [
        table.at_risk / _ENOUGH_AT_RISK,
        table.at_risk * followed / _ENOUGH_UNCENSORED,
        followed / _NEARLY_ALL,
        table.events / FEW_EVENTS,
    ]
    return jnp.where(table.at_risk > 0, jnp.stack(ratios).max(axis=0).clip(max=1), 0)


def last_break(table: RiskTable, last: Array) -> Array:
    """The last period before `last` that nobody was seen to outlast; 0 if there is none.

    Late entry can leave such a break, and the product cannot be carried across it.
    """
    nobody_at_risk = (table.at_risk == 0) & (table.time > _previous(table.time, 0))
    all_left = (table.at_risk > 0) & (table.events == table.at_risk)
    return jnp.max(jnp.where((nobody_at_risk | all_left) & (table.time < last), table.time, 0))


def product_limit(hazard: Array) -> Array:
    """Kaplan and Meier's share after each row."""
    return lax.cummin(jnp.cumprod(1 - hazard))  # the product's rounding may rise


def greenwood_sum(table: RiskTable) -> Array:
    """The variance of the logarithm of each share that is above 0."""
    return jnp.cumsum(safe_divide(table.hazard, table.at_risk - table.events))


def share_limits(table: RiskTable, share: Array, greenwood: Array, z: Array) -> Pair:
    """Wilson's limits for the effective size: as many subjects as give the share its variance.

    That size is (1 - S) / (S g). One extra event is supposed where the fewest subjects were left.
    Otherwise a stretch without events would seem certain, however few were seen in it.
    """
    survivors = table.at_risk - table.events
    fewest_left = lax.cummin(jnp.where(survivors > 0, survivors, np.inf))
    extra_hazard = 1 / jnp.maximum(fewest_left, 1)

    # After the extra event, S is S (1 - extra), and g is g + extra**2 / (1 - extra).
    share_times_greenwood = share * ((1 - extra_hazard) * greenwood + extra_hazard**2)
    inverse_size = safe_divide(share_times_greenwood, 1 - share + share * extra_hazard)

    # Once all have left, S is 0. The share that each of the last leavers stood for then serves.
    share_of_each = safe_divide(_previous(share, 1), table.at_risk)
    inverse_size_at_0 = jnp.sum(jnp.where(share == 0, share_of_each, 0))

    lower, upper = wilson_limits(share, jnp.where(share > 0, inverse_size, inverse_size_at_0), z)
    return lax.cummin(lower), lax.cummin(upper)


def widened_within_spans(share: Array, limits: Pair, span_hazards: Array) -> Pair:
    """Allow for not knowing when, within a span of periods, its leavers left.

    `span_hazards` has them leave early, and late. No limit passes those at the span's ends.
    """
    lower, upper = limits
    if_early, if_late = jax.vmap(product_limit)(span_hazards)
    lower = share - root_sum_of_squares(share - lower, share - if_early)
    upper = share + root_sum_of_squares(upper - share, if_late - share)
    return lax.cummax(lower.clip(0), reverse=True), lax.cummin(upper)
