"""Each question's figure, for one data set and one point, such as a horizon or a discount.

A kernel says whom to follow and what to make of their `Path`. `with_limits` does the rest.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._numerics.series import annuity
from hbjax._results import Figures
from hbjax.forecasting._calendar.ahead import ChurnModel, CohortRows, Path, expected_path
from hbjax.forecasting._calendar.cells import Clock
from hbjax.forecasting._calendar.kinds import Kinds
from hbjax.forecasting._calendar.limits import with_limits
from hbjax.forecasting._waiting.customers import Staying


class Inputs(NamedTuple):
    """All that a kernel gets of one data set. Its other arguments are points."""

    model: ChurnModel
    given_kinds: Kinds | None
    ends: Array  # of the steps
    by_period: Array | None  # the sign-ups, or the factors of the payments

    @property
    def kinds(self) -> Kinds:
        """The kinds as given, or else one for each age."""
        given = self.given_kinds
        return Kinds.of_counts(self.model.effects.counted) if given is None else given


def _base(kinds: Kinds, joining: Array) -> tuple[CohortRows, Array, Array]:
    """The customers active now, and so many `joining` in each coming period.

    With them come the `amounts` and the `squares` of their kinds.
    """
    size = len(kinds.amounts) - 1
    ages = np.arange(size - 1, -len(joining) - 1, -1)
    rows = np.where(ages < 0, size, ages)  # the last row of the kinds is for those who join
    counts = jnp.append(jnp.ones(size, joining.dtype), joining)[:, None]
    covariates = None if kinds.covariates is None else kinds.covariates[rows]
    customers = CohortRows(jnp.asarray(ages, joining.dtype), covariates)
    return customers, counts * kinds.amounts[rows], counts * kinds.squares[rows]


def _one(age: Array | None, covariates: Array | None, like: Array) -> CohortRows:
    """A single customer of this age; or without one, a customer who joins now."""
    ages = jnp.zeros(1, like.dtype) if age is None else age[None]
    return CohortRows(ages, None if covariates is None else covariates[None, None], age is None)


def _newcomer(kinds: Kinds, covariates: Array | None) -> tuple[CohortRows, Array]:
    """One who joins now, and their amount. Without covariates, they are like recent joiners."""
    if covariates is not None:
        return _one(None, covariates, kinds.amounts), jnp.ones((1, 1), kinds.amounts.dtype)
    mix = None if kinds.covariates is None else kinds.covariates[-1:]
    return _one(None, None, kinds.amounts)._replace(covariates=mix), kinds.amounts[-1:]


def share_after(clock: Clock, inputs: Inputs, covariates: Array | None, period: Array) -> Figures:
    """The share of those who join now that is left after their own `period`."""
    customers, amounts = _newcomer(inputs.kinds, covariates)
    ends = jnp.append(jnp.minimum(inputs.ends, (period - 1).clip(0)), period)

    def share(path: Path) -> Array:
        return jnp.where(period == 0, 1, jnp.sum(amounts * path.paying[..., -1]) / amounts.sum())

    of_one_fit = covariates is not None
    return with_limits(clock, inputs.model, customers, ends, share, of_one_fit)


def staying(clock: Clock, inputs: Inputs, _: None, ahead: Array) -> Staying:
    """The amount that is active so many dates ahead. Each step must be one period."""
    ends = inputs.ends
    joining = ends[:0] if inputs.by_period is None else inputs.by_period
    customers, amounts, squares = _base(inputs.kinds, joining)

    def has_joined(date: Array) -> Array:
        return (customers.ages + date >= 0)[:, None]

    def chances(path: Path, date: Array) -> Array:
        """The chance of each cohort and kind to be active on the date."""
        is_date = (ends == date).astype(ends.dtype)
        return has_joined(date) * jnp.exp(-path.cumulative_hazard @ is_date)

    def amount(path: Path) -> Array:
        return jnp.sum(amounts * chances(path, ahead))

    expected = with_limits(clock, inputs.model, customers, ends, amount)
    path = expected_path(clock, inputs.model, customers, ends)
    chance = chances(path, ahead)
    return Staying(
        expected=expected._replace(start=jnp.sum(amounts * chances(path, 0 * ahead))),
        variance=jnp.sum(squares * chance * (1 - chance)),
        most=jnp.sum(amounts * has_joined(ahead)),
    )


def _value(
    endless: bool, inputs: Inputs, discount: Array, customers: CohortRows, amounts: Array | float
) -> Callable[[Path], Array]:
    """The function from a path to the discounted payments along it. `Terms` says what is paid."""
    ends = inputs.ends
    decay = jnp.log1p(discount)
    # What is paid if nobody leaves: now, and then in each step.
    paid = jnp.zeros_like(ends)
    if endless:
        first_discounts = jnp.exp(-decay * (ends[:-1] + 1))
        paid = jnp.append(1, first_discounts * annuity(decay, jnp.diff(ends)))
    if inputs.by_period is not None:
        periods = jnp.arange(len(inputs.by_period), dtype=ends.dtype)
        discounted = inputs.by_period * jnp.exp(-decay * periods)
        paid = paid.at[jnp.searchsorted(ends, periods)].add(discounted)

    def value(path: Path) -> Array:
        paying_now = 1 if customers.joining else jnp.exp(-path.cumulative_hazard[..., 0])
        return jnp.sum(amounts * (paid[0] * paying_now + path.paying @ paid[1:]))

    return value


def payments(
    clock: Clock,
    of_base: bool,
    endless: bool,
    inputs: Inputs,
    covariates: Array | None,
    discount: Array,
) -> Figures:
    """The discounted payments of all active customers, or of one who joins now."""
    if of_base:
        customers, amounts, _ = _base(inputs.kinds, joining=inputs.ends[:0])
    else:
        customers, amounts = _newcomer(inputs.kinds, covariates)
    value = _value(endless, inputs, discount, customers, amounts)
    of_one_fit = covariates is not None
    return with_limits(clock, inputs.model, customers, inputs.ends, value, of_one_fit)


def _of_a_customer(figures: Figures) -> Figures:
    """Keep only the first shared cause. The others would take a number for each column."""
    return figures._replace(shared=None if figures.shared is None else figures.shared[:1])


def own_leaving(
    clock: Clock, inputs: Inputs, covariates: Array | None, age: Array, ahead: Array
) -> Figures:
    """The chance that one active customer has left, so many dates ahead."""
    customer = _one(age, covariates, inputs.ends)
    ends = jnp.minimum(inputs.ends, ahead)

    def minus_chance(path: Path) -> Array:
        """The chance to stay less 1. It falls as hazards rise, and keeps its digits if small."""
        return jnp.expm1(-path.cumulative_hazard[0, 0, -1])

    found = with_limits(
        clock, inputs.model, customer, ends, minus_chance, of_one_fit=True, least=-1
    )
    return _of_a_customer(found.negated())


def own_payments(
    clock: Clock,
    endless: bool,
    inputs: Inputs,
    covariates: Array | None,
    age: Array,
    discount: Array,
) -> Figures:
    """The discounted payments of one active customer."""
    customer = _one(age, covariates, inputs.ends)
    value = _value(endless, inputs, discount, customer, 1.0)
    found = with_limits(clock, inputs.model, customer, inputs.ends, value, of_one_fit=True)
    return _of_a_customer(found)
