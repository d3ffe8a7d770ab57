"""Each question's figure, for one data set and one point."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._numerics.series import annuity
from hbjax._results import Figures
from hbjax.forecasting._calendar.ahead import Customers, Model, Path, expected_path, with_limits
from hbjax.forecasting._calendar.cells import Clock
from hbjax.forecasting._calendar.kinds import Kinds
from hbjax.forecasting._waiting.customers import Staying


class Member(NamedTuple):
    """All that a kernel gets of one data set. Its other arguments are points."""

    model: Model
    given_kinds: Kinds | None
    ends: Array  # of the steps
    by_period: Array | None  # the sign-ups, or the factors of the payments

    @property
    def kinds(self) -> Kinds:
        given = self.given_kinds
        return Kinds.of_counts(self.model.effects.counted) if given is None else given


def _base(kinds: Kinds, joining: Array) -> tuple[Customers, Array, Array]:
    """Those active now, and so many who join in each coming period; their amounts and squares."""
    size = len(kinds.amounts) - 1
    ages = np.arange(size - 1, -len(joining) - 1, -1)
    rows = np.where(ages < 0, size, ages)
    counts = jnp.append(jnp.ones(size, joining.dtype), joining)[:, None]
    covariates = None if kinds.covariates is None else kinds.covariates[rows]
    customers = Customers(jnp.asarray(ages, joining.dtype), covariates)
    return customers, counts * kinds.amounts[rows], counts * kinds.squares[rows]


def _one(age: Array | None, covariates: Array | None, like: Array) -> Customers:
    """A single customer of this age; or without one, a customer who joins now."""
    ages = jnp.zeros(1, like.dtype) if age is None else age[None]
    return Customers(ages, None if covariates is None else covariates[None, None], age is None)


def _newcomer(kinds: Kinds, covariates: Array | None) -> tuple[Customers, Array]:
    """One who joins now: with these covariates, or else as those who joined lately."""
    if covariates is not None:
        return _one(None, covariates, kinds.amounts), jnp.ones((1, 1), kinds.amounts.dtype)
    mix = None if kinds.covariates is None else kinds.covariates[-1:]
    return _one(None, None, kinds.amounts)._replace(covariates=mix), kinds.amounts[-1:]


def share_after(clock: Clock, member: Member, covariates: Array | None, period: Array) -> Figures:
    """The share of those who join now that is left after their own `period`."""
    customers, amounts = _newcomer(member.kinds, covariates)
    ends = jnp.append(jnp.minimum(member.ends, (period - 1).clip(0)), period)

    def share(path: Path) -> Array:
        return jnp.where(period == 0, 1, jnp.sum(amounts * path.paying[..., -1]) / amounts.sum())

    return with_limits(clock, member.model, customers, ends, share, covariates is not None)


def staying(clock: Clock, member: Member, _: None, ahead: Array) -> Staying:
    """The amount that is active so many dates ahead. Each step must be one period."""
    ends = member.ends
    joining = ends[:0] if member.by_period is None else member.by_period
    customers, amounts, squares = _base(member.kinds, joining)

    def has_joined(date: Array) -> Array:
        return (customers.ages + date >= 0)[:, None]

    def chances(path: Path, date: Array) -> Array:
        return has_joined(date) * jnp.exp(-path.before @ (ends == date).astype(ends.dtype))

    amount = lambda path: jnp.sum(amounts * chances(path, ahead))
    expected = with_limits(clock, member.model, customers, ends, amount)
    path = expected_path(clock, member.model, customers, ends)
    chance = chances(path, ahead)
    return Staying(
        expected=expected._replace(start=jnp.sum(amounts * chances(path, 0 * ahead))),
        variance=jnp.sum(squares * chance * (1 - chance)),
        most=jnp.sum(amounts * has_joined(ahead)),
    )


def _value(
    endless: bool, member: Member, discount: Array, customers: Customers, amounts: Array | float
) -> Callable[[Path], Array]:
    """The discounted payments along a path, on the `Terms` that these stand for."""
    ends = member.ends
    decay = jnp.log1p(discount)
    # If nobody left: the payment now, and those of each step.
    paid = jnp.zeros_like(ends)
    if endless:
        paid = jnp.append(1, jnp.exp(-decay * (ends[:-1] + 1)) * annuity(decay, jnp.diff(ends)))
    if member.by_period is not None:
        periods = jnp.arange(len(member.by_period), dtype=ends.dtype)
        discounted = member.by_period * jnp.exp(-decay * periods)
        paid = paid.at[jnp.searchsorted(ends, periods)].add(discounted)

    def value(path: Path) -> Array:
        now = 1 if customers.joining else jnp.exp(-path.before[..., 0])
        return jnp.sum(amounts * (paid[0] * now + path.paying @ paid[1:]))

    return value


def payments(
    clock: Clock,
    of_base: bool,
    endless: bool,
    member: Member,
    covariates: Array | None,
    discount: Array,
) -> Figures:
    """Those of all active customers, or of one who joins now."""
    if of_base:
        customers, amounts, _ = _base(member.kinds, joining=member.ends[:0])
    else:
        customers, amounts = _newcomer(member.kinds, covariates)
    value = _value(endless, member, discount, customers, amounts)
    return with_limits(clock, member.model, customers, member.ends, value, covariates is not None)


def _of_a_customer(figures: Figures) -> Figures:
    """Only the first shared cause is kept: the others would take a number for each column."""
    return figures._replace(shared=None if figures.shared is None else figures.shared[:1])


def own_leaving(
    clock: Clock, member: Member, covariates: Array | None, age: Array, ahead: Array
) -> Figures:
    """The chance that one active customer has left, so many dates ahead."""
    customer = _one(age, covariates, member.ends)
    ends = jnp.minimum(member.ends, ahead)
    # Less 1, so that a small chance keeps its digits.
    chance_to_stay = lambda path: jnp.expm1(-path.before[0, 0, -1])
    found = with_limits(clock, member.model, customer, ends, chance_to_stay, True, least=-1)
    return _of_a_customer(found.negated())


def own_payments(
    clock: Clock,
    endless: bool,
    member: Member,
    covariates: Array | None,
    age: Array,
    discount: Array,
) -> Figures:
    """Those of one active customer."""
    customer = _one(age, covariates, member.ends)
    value = _value(endless, member, discount, customer, 1.0)
    return _of_a_customer(with_limits(clock, member.model, customer, member.ends, value, True))
