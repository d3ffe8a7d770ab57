"""How a model of waiting times answers."""

from types import ModuleType

import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._core.checks import dtype_of, is_traced, largest, round_up, static_size
from hbjax._core.types import Curve, Values
from hbjax._parametric import for_each_member
from hbjax._results import Figures, customers_of, sample_of
from hbjax._runtime import Cost, hosted, on_host, rounded_width
from hbjax.data import WaitingTimes, outline_of
from hbjax.forecasting._ask import Modelled
from hbjax.forecasting._waiting.customers import LONGEST_SUM, Customers, Terms, lifetimes
from hbjax.forecasting._waiting.steady import Steady
from hbjax.forecasting._wording import Question
from hbjax.laws import rule_of
from hbjax.models import Trials, trials_after

SHARE = Question("The share still waiting", "after period", True, verb="keeps", unit="points")
# Stands for the logarithm of a sure success's chance to fail.
_LEAST_LOG = -80.0
_LEAST_PERIODS = 32


class ModelledWaits(Modelled, Steady):
    """The answerer for a fit, a posterior, a regression's rows or a model alone."""

    question = SHARE

    def at(self, period: Values) -> Figures:
        """The share still waiting after these periods."""
        return self.ask(lambda model: model.first_success().sf(period))

    def of_today(self, ahead: Values) -> tuple[Figures, Array]:
        """The number of customers expected to stay so long, and the number now."""
        customers = self._customers()
        length = self._periods_for(customers, len(ahead))
        cost = Cost(point=customers.ages.shape[-1], member=length)

        def expected(model: Trials, own: Customers) -> Array:
            return for_each_member(model, _staying, (length,), *own, ahead, ranks=(1, 1), cost=cost)

        return self.ask(expected, customers), on_host(customers.counts).sum(axis=-1)

    def payments(self, of_base: bool, terms: Terms) -> Figures:
        """The discounted payments of the active customers, or of one new one."""
        discount, factors, endless = terms
        if not of_base and factors is None:
            return self.ask(lambda model: model.first_success().discounted_mean(discount))
        new = np.zeros((*self.batch_shape, 1), self.dtype)
        customers = self._customers() if of_base else Customers._make([new, new + 1])
        if factors is None:
            factors = np.zeros(0, self.dtype)
        length = self._periods_for(customers, len(factors))
        cost = Cost(point=length + customers.ages.shape[-1] * len(factors))

        def paid(model: Trials, own: Customers) -> Array:
            after_oldest: Values = np.zeros((), self.dtype)
            if endless:
                later = trials_after(model, on_host(own.ages).max(axis=-1), 0)
                after_oldest = later.first_success().discounted_mean(discount)
            points = *own, factors, discount, after_oldest
            return for_each_member(
                model, _paid, (length, endless), *points, ranks=(1, 1, 1), cost=cost
            )

        return self.ask(paid, customers)

    def _customers(self) -> Customers:
        """The active customers of each data set, with a last axis for their distinct ages."""
        found = customers_of(self.source)
        if found is None:
            raise TypeError(
                "this source has no customers to count: a model alone has none, and a regression's "
                "rows have no ages. Pass data, a fit, a posterior, or regression.at(rows, age=...)"
            )
        ages, counts = on_host(found)
        width = ages.shape[-1]
        if not is_traced(counts):
            most = int(np.sum(counts > 0, axis=-1).max(initial=1))
            width = rounded_width(most, small=True, least=16)

        def occupied(xp: ModuleType, ages: Array, counts: Array) -> Customers:
            """The ages that have customers come first, and `width` ages are kept."""
            spare = [(0, 0)] * (ages.ndim - 1) + [(0, max(width - ages.shape[-1], 0))]
            ages = xp.pad(xp.where(counts > 0, ages, 0), spare)
            counts = xp.pad(counts, spare)
            order = xp.argsort(counts == 0, axis=-1, stable=True)[..., :width]
            return Customers(*(xp.take_along_axis(x, order, axis=-1) for x in (ages, counts)))

        return hosted(occupied)(ages, counts)

    def _periods_for(self, customers: Customers, ahead: int) -> int:
        """The length of a table of hazards that goes so far past the oldest customer."""
        oldest = largest(customers.ages)
        if oldest is None:  # traced, so only the data's bound is known
            sample = sample_of(self.source)
            bound = outline_of(sample).most_trials if isinstance(sample, WaitingTimes) else np.inf
            oldest = min(bound, LONGEST_SUM)
        why = "a model's hazard is visited in each period"
        static_size("the oldest customer's age", oldest, 0, LONGEST_SUM, why)
        static_size("the number of periods", ahead, 0, LONGEST_SUM, why)
        return max(round_up(oldest + ahead + 1), _LEAST_PERIODS)


def _log_failures(model: Trials, length: int) -> Array:
    """Entry t is the log-probability of staying through period t; 0 for period 0."""
    logs = rule_of(model).log_chances(jnp.arange(length - 1, dtype=dtype_of(model)))[1]
    return jnp.pad(jnp.maximum(logs, _LEAST_LOG), (1, 0))


def _by_age(table: Array) -> Curve:
    """A table's entries as a function of the age; NaN past its end."""
    return lambda ages: table.at[ages.astype(np.int32)].get(mode="fill", fill_value=np.nan)


def _staying(length: int, model: Trials, ages: Array, counts: Array, ahead: Array) -> Array:
    log_share = _by_age(jnp.cumsum(_log_failures(model, length)))
    return Customers(ages, counts).staying(log_share, ahead)


def _paid(
    length: int,
    endless: bool,
    model: Trials,
    ages: Array,
    counts: Array,
    factors: Array,
    discount: Array,
    after_oldest: Array,
) -> Array:
    """The customers' discounted payments, from a table of `length` hazards.

    `after_oldest` are the discounted periods that are left to the oldest customer.
    """
    logs = _log_failures(model, length)
    decay = jnp.log1p(discount)
    total = Customers(ages, counts).paying(_by_age(jnp.cumsum(logs)), factors, decay)
    if not endless:
        return total
    periods = jnp.arange(length, dtype=logs.dtype)
    late_values = jnp.broadcast_to(after_oldest, periods.shape)
    left = lifetimes(periods, -jnp.expm1(logs), decay, periods >= ages.max(), late_values)
    return total + jnp.sum(counts * _by_age(left)(ages))
