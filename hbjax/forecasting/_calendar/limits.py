"""The limits of any figure F that is made of the coming hazards.

1. Autodiff gives the derivative of F in the log-odds of each coming cell. Scaled to add up to 1,
   the derivatives are weights.
2. The weighted mean of the coming log-odds has a standard error s. It comes from the errors of the
   fit, and from the random walks, shocks and noise that are still to come.
3. F is computed again with all log-odds moved by t s either way, for Student's quantile t with 6
   degrees of freedom. Its tails are heavier than a normal's, which allows for rare large moves.
4. F is computed again with the late slope at each of its limits.
5. On each side, the margin is the root sum of squares of those two changes. On the lower side
   they are taken in the logarithm.

These are limits for what is expected. `_subscribers.py` adds the chance in who leaves.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from hbjax._core.types import Pair
from hbjax._numerics.elementary import epsilon
from hbjax._numerics.grid import suffix_sums
from hbjax._numerics.margins import root_sum_of_squares, safe_divide, safe_sqrt
from hbjax._results import Figures
from hbjax.forecasting._basis import graded
from hbjax.forecasting._calendar.ahead import ChurnModel, CohortRows, Errors, Path, path_with
from hbjax.forecasting._calendar.cells import Clock
from hbjax.forecasting._calendar.effects import IMPOSSIBLE, Effects
from hbjax.forecasting._waiting.late_hazard import LEVEL_DRIFT, USUAL_MOVEMENT

# A limit moves the log-odds by this much at most.
_LARGEST_SHIFT = 10.0


def with_limits(
    clock: Clock,
    model: ChurnModel,
    customers: CohortRows,
    ends: Array,
    figure: Callable[[Path], Array],
    of_one_fit: bool = False,
    least: float = 0,
) -> Figures:
    """The estimate and limits of a `figure` that falls toward `least` as hazards rise.

    Figures `of_one_fit`, such as those of single customers, share all their errors. Those of
    separate groups share only the calendar's.
    """
    effects = model.effects

    def figure_with(errors: Errors) -> Array:
        return figure(path_with(clock, model, customers, ends, errors))

    # Step 1. Each error's weight is the shift of all log-odds that would have the same effect.
    no_errors = Errors.none(model, customers, ends)
    estimate, derivatives = jax.value_and_grad(figure_with)(no_errors)
    weights = jax.tree.map(lambda x: safe_divide(x, derivatives.cells.sum()), derivatives)

    # Step 2. The variances from the calendar, from the base itself, and from its covariates.
    of_calendar, of_base = _future_variances(clock, effects, customers, ends, weights.cells[:, 1:])
    of_base += weights.curves.flat() @ effects.covariance @ weights.curves.flat()
    by_covariates = jnp.zeros(0, of_base.dtype) if weights.slopes is None else weights.slopes
    stderr = safe_sqrt(of_calendar + of_base + jnp.sum(by_covariates**2))
    shift = jnp.minimum(model.t * stderr, _LARGEST_SHIFT)

    # Steps 3 and 4.
    def scenario(shift: Array, late_slope: Array) -> Array:
        return figure_with(no_errors._replace(cells=no_errors.cells + shift, late_slope=late_slope))

    steeper, flatter = effects.late._replace(z=model.z).slope_margins
    zero = jnp.zeros_like(shift)
    more_churn = [(shift, zero), (zero, -flatter)]
    less_churn = [(-shift, zero), (zero, steeper)]
    no_churn = [(zero + IMPOSSIBLE, zero)]
    scenarios = jax.vmap(scenario)(*jnp.asarray(more_churn + less_churn + no_churn).T)
    worse, better, (if_all_stayed,) = jnp.split(scenarios, [2, 4])

    # Step 5. The losses combine in the logarithm, so that the lower limit stays above the least.
    shares_lost = safe_divide(estimate - worse, estimate - least).clip(0, 1 - epsilon(worse))
    log_margin = root_sum_of_squares(*jnp.log1p(-shares_lost))
    lower = estimate + (estimate - least) * jnp.expm1(-log_margin)
    upper = jnp.minimum(estimate + root_sum_of_squares(*(better - estimate)), if_all_stayed)

    # Each shared cause has the part of step 3's margin that it has of the standard error.
    shared_causes = safe_sqrt(of_calendar)[None]
    if of_one_fit:
        shared_causes = jnp.append(safe_sqrt(of_calendar + of_base), by_covariates)
    shared = safe_divide(shared_causes, stderr) * (better[0] - worse[0]) / 2
    return graded(Figures(estimate, lower, upper, shared=shared), effects.basis)


def _future_variances(
    clock: Clock, effects: Effects, customers: CohortRows, ends: Array, weights: Array
) -> Pair:
    """What the future adds to the variance of the weighted mean of the log-odds.

    `weights` are by cohort and step. The first result is the calendar's part, and the second the
    base's own.
    """
    deviations = effects.deviations
    periods = jnp.diff(ends)  # in each step
    ages = customers.ages[:, None] + ends[None, 1:]

    def of_walk(name: str, by_step: Array, lengths: Array) -> Array:
        """A walk's move shifts all later steps: sd**2 sum(years * (weight from then on)**2)."""
        from_then_on = by_step + suffix_sums(by_step)
        return deviations[name] ** 2 * (lengths @ from_then_on**2) / clock.periods_in_a_year

    def of_scatter(name: str, by_step: Array) -> Array:
        """Each period scatters by itself: sd**2 sum(weight**2 / periods in the step)."""
        return deviations[name] ** 2 * jnp.sum(by_step**2 @ (1 / periods.clip(1)))

    weight_past_oldest = jnp.sum(weights * (ages > effects.oldest))
    of_base = of_scatter("noise", weights)
    of_base += (LEVEL_DRIFT * weight_past_oldest) ** 2
    if not clock.has_calendar:
        # The curve of a new customer is on no particular dates, so no calendar moves it.
        usual = 0 if customers.joining else USUAL_MOVEMENT**2
        return usual + 0 * of_base, of_base

    is_coming_cohort = (customers.ages < 0).astype(ages.dtype)
    of_base += of_walk("cohort walk", weights.sum(axis=1), is_coming_cohort)
    of_calendar = of_walk("calendar walk", weights.sum(axis=0), periods)
    of_calendar += of_walk("young walk", jnp.sum(weights / ages.clip(1), axis=0), periods)
    of_calendar += of_scatter("shocks", weights.sum(axis=0))
    return of_calendar, of_base
