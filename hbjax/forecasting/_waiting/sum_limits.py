"""The limits of a sum over the survival curve, such as a lifetime value or a count of subscribers.

The sum is taken as a share F of what it would be if nobody left. Its margins are built up in turn
from the observed hazards, the late hazard, any spans of periods, and the calendar.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from hbjax._core.types import Pair
from hbjax._numerics.margins import root_sum_of_squares, safe_divide, wilson_limits
from hbjax._results import Figures
from hbjax.data import RiskTable
from hbjax.forecasting._ask import shared_part
from hbjax.forecasting._waiting.late_hazard import Scenarios
from hbjax.forecasting._waiting.survival import Survival


def share_with_limits(
    survival: Survival, share_of: Callable[[Array, Array], Array], on_dates: Array | bool
) -> Figures:
    """F = `share_of(the observed hazards, the number of one of the Scenarios)`, from 0 to 1.

    If F is about what will happen `on_dates`, the limits allow for the calendar's movement.
    """
    late = survival.late
    observed = survival.table.up_to(late.last)
    hazards = jnp.stack([_with_odds_times(observed.hazard, x) for x in late.calendar_factors])
    numbers = jnp.arange(len(Scenarios._fields))
    shares, gradients = jax.vmap(jax.value_and_grad(share_of))(hazards, numbers)
    share_if = Scenarios(*shares)  # `share_if.upper` is F when the late hazard is high, so F is low
    share = share_if.estimate.clip(0, 1)
    gradient = gradients[0]  # of the estimate, in each observed hazard

    # The observed hazards.
    unseen = _most_unseen(late.z)
    at_risk = observed.at_risk
    one_subject = safe_divide(jnp.abs(gradient), jnp.maximum(at_risk, unseen) * (at_risk > 0))
    below, above = _delta_method_margins(observed, share, gradient, late.z)
    # A period in which nobody left, or nobody stayed, has no variance and is still not certain.
    # So the subjects that a sample can miss are put where one of them moves F most.
    more_leavers = unseen * one_subject.max()
    more_stayers = unseen * jnp.max(jnp.where(observed.hazard == 1, one_subject, 0))
    below = root_sum_of_squares(below, more_leavers)
    above = root_sum_of_squares(above, more_stayers)

    # The late hazard. More customers who reach T, and each staying longer after it, multiply. So
    # the margins above are combined in the logarithm.
    below = root_sum_of_squares(below, share - share_if.upper, survival.correlation)
    scale = share + one_subject.max()  # above 0, even if F is not
    observed_gain = jnp.log1p(safe_divide(above, scale))
    late_gain = jnp.log1p(safe_divide(share_if.lower - share, scale))
    above = scale * jnp.expm1(root_sum_of_squares(observed_gain, late_gain, survival.correlation))

    # Spans of periods, whose leavers may have left early or late in them.
    if survival.span_hazards is not None:
        changes = jnp.sum(gradient[None] * (survival.span_hazards - observed.hazard[None]), axis=1)
        below = root_sum_of_squares(below, jnp.abs(changes).max())
        above = root_sum_of_squares(above, jnp.abs(changes).max())

    # The calendar.
    calendar = jnp.stack([share - share_if.busier, share_if.calmer - share])
    calendar = jnp.where(on_dates, calendar, 0)
    below = root_sum_of_squares(below, calendar[0])
    above = root_sum_of_squares(above, calendar[1])

    model_margin = root_sum_of_squares(share - share_if.drifted, calendar.mean())
    return Figures(
        estimate=share,
        lower=jnp.maximum(share - below, 0),
        upper=jnp.minimum(share + above, 1),
        shared=shared_part(model_margin),
    )


def _delta_method_margins(table: RiskTable, share: Array, gradient: Array, z: Array) -> Pair:
    """Wilson's margins for the effective size F (1 - F) / V.

    The variance of F is V = sum(gradient**2 h (1 - h) / n), for the hazards h and n at risk.
    """
    hazard = table.hazard
    variance = jnp.sum(gradient**2 * safe_divide(hazard * (1 - hazard), table.at_risk))
    lower, upper = wilson_limits(share, safe_divide(variance, share * (1 - share)), z)
    return share - lower, upper - share


def _most_unseen(z: Array) -> Array:
    """Poisson's upper limit for a count of 0: -log P(Z > z), which is 3.7 for 95% limits."""
    return -jnp.log(lax.erfc(z / 2**0.5) / 2)


def _with_odds_times(hazard: Array, factor: Array) -> Array:
    """The chances whose odds are `factor` times those of the hazards."""
    return hazard * factor / (1 + hazard * (factor - 1))
