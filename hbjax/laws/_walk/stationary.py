"""The stationary law of the walk with disasters."""

import math
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._core.types import Pair
from hbjax._numerics.derivatives import with_slopes_of
from hbjax._numerics.elementary import log_add, tails_from_smaller
from hbjax._numerics.quadrature import largest_index
from hbjax._parametric import Condition, is_valid
from hbjax._runtime import while_loop
from hbjax.laws._base import across_edge
from hbjax.laws._discrete import DiscreteLaw
from hbjax.laws._first_success import FirstSuccess
from hbjax.laws._long_sums import LongWait
from hbjax.laws._ruled import WithPower

# Steps of the envelope from which draws are proposed.
_BINS = 256


class Stationary(DiscreteLaw, WithPower):
    """The long-run law of the state: P(state = n) = P(L > n) / E L, for an excursion's length L.

    Below the power 1 its figures are sums over n. At the *critical* power 1 they have closed forms,
    since the law is `FirstSuccess(w1 - 1, w2)` less 1. With w2 = 0 the walk stays at 0.
    """

    _leaves = ("w1", "w2", "power")
    _block = 4
    offset = 0.0

    def _domain(self) -> Iterator[Condition]:
        yield from super()._domain()
        w1, w2, power = jnp.broadcast_arrays(self.w1, self.w2, self.power)
        yield Condition("power", (w2 == 0) | (power < 1) | ((power == 1) & (w1 > 1)), "recurrent")

    @property
    def _critical(self) -> Array:
        return self.power >= 1

    @property
    def _summable(self) -> Array:
        """Whether an excursion has a finite mean."""
        return (self.power < 1) | ((self.power == 1) & (self.w1 > 1))

    @property
    def _at_power_one(self) -> FirstSuccess:
        """The law of the state plus 1 at the critical power."""
        return FirstSuccess._make(w1=jnp.where(self.w1 > 1, self.w1 - 1, 1.0), w2=self.w2)

    def _excursion(self, start: Any = 0.0) -> LongWait:
        """The wait for the next fall from `start`, with a stand-in power where it has no mean."""
        one = jnp.ones_like(self.w1)
        power = jnp.where(self._summable, self.power, 0.5)
        rule = {"w1": self.w1, "w2": self.w2, "power": power, "offset": start * one}
        return LongWait._make(**rule, l=one, least=one, first=True)

    def _either(self, summed: Array, closed: Array) -> Array:
        """The `summed` value below the power 1, and the `closed` form at it.

        The closed form knows nothing of the derivative in the power, so the sum provides that.
        """
        critical = jnp.where(self._summable, with_slopes_of(summed, closed), closed)
        return jnp.where(self._critical, critical, summed)

    def _factorial_moment(self, order: int) -> Array:
        closed = self._at_power_one._failure_moment(order)

        def by_summation(law: Stationary, power: Array) -> Array:
            # For falling factorials, E (state)_r = E (L)_(r + 1) / ((r + 1) E L).
            wait = law._excursion()._replace(power=power)
            log_ratio = wait.log_factorial_moment(order + 1) - wait.log_factorial_moment(1)
            return jnp.exp(log_ratio) / (order + 1)

        converges = (self.power < 1) | ((self.power == 1) & (self.w1 > order + 1))
        summed = across_edge(by_summation, self, jnp.where(converges, self.power, 0.5))
        return jnp.where(converges, self._either(summed, closed), closed)

    def _logpmf(self, k: Array) -> Array:
        wait = self._excursion()
        summed = wait.log_no_success(k) - wait.log_visits(jnp.full_like(k, np.inf))
        return self._either(summed, self._at_power_one._logpmf(k + 1))

    def _log_tails(self, x: Array) -> Pair:
        # The tails are in proportion to an excursion's expected visits up to x, and above it.
        log_visits = jax.vmap(lambda start, count: self._excursion(start).log_visits(count))
        starts = jnp.stack([0 * x, x + 1])
        counts = jnp.stack([x + 1, x + np.inf])
        below, above = log_visits(starts, counts)
        above += self._excursion().log_no_success(x + 1)  # the chance of getting there
        total = log_add(below, above)
        summed = tails_from_smaller(below - total, above - total)
        logcdf, logsf = map(self._either, summed, self._at_power_one._log_tails(x + 1))
        return logcdf, logsf

    def _draw(self, seeds: Pair) -> Array:
        by_rejection = self._draw_each(Stationary._draw_by_rejection, seeds)
        w1, w2, power = jnp.broadcast_arrays(self.w1, self.w2, self.power)
        critical = self._replace(w1=w1, w2=w2)._at_power_one._draw(seeds) - 1
        is_critical = jnp.broadcast_to((power >= 1) & is_valid(self), by_rejection.shape)
        return jnp.where(is_critical, critical, by_rejection)

    def _draw_by_rejection(self, key: Array) -> Array:
        """One draw below the power 1, by rejection from a step function above P(L > n)."""
        wait = self._excursion()
        # The bins widen geometrically. P(L > n) only falls, so each is highest at its left edge.
        steps = jnp.arange(_BINS + 1, dtype=self.w1.dtype)
        log_end = jnp.minimum(wait.log_reach(1), math.log(largest_index(steps)))
        edges = jnp.floor(jnp.expm1(log_end * steps / _BINS)) + steps
        widths = jnp.diff(edges)
        log_heights = jax.vmap(wait.log_no_success)(edges)
        # One more bin has the mass that is too far out for a float.
        log_last_width = self._excursion(edges[-1]).log_visits(jnp.full_like(log_end, np.inf))
        log_areas = log_heights + jnp.append(jnp.log(widths), log_last_width)
        cumulative = jnp.cumsum(jax.nn.softmax(log_areas))

        def propose(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            next_key, own_key = jax.random.split(state[0])
            choice, position, test = jax.random.uniform(own_key, (3,), steps.dtype)
            chosen = jnp.sum(cumulative[:-1] <= choice * cumulative[-1])
            n = edges[chosen] + jnp.floor(position * widths[jnp.minimum(chosen, _BINS - 1)])
            rejected = jnp.log(test) > wait.log_no_success(n) - log_heights[chosen]
            finite = chosen < _BINS
            return next_key, jnp.where(finite, n, np.inf), rejected & finite

        was_rejected = lambda state: state[2]
        _, n, _ = while_loop(was_rejected, propose, (key, steps[0], ~self._critical))
        return n
