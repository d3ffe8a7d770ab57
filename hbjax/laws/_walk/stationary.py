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
from hbjax._numerics.quadrature import farthest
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
    """P(state = n) = P(L > n) / E L, with L the length of an excursion.

    At power = 1 this is `FirstSuccess(w1 - 1, w2)` less 1. With w2 = 0 it sits at 0.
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
        return (self.power < 1) | ((self.power == 1) & (self.w1 > 1))

    @property
    def _waring(self) -> FirstSuccess:
        return FirstSuccess._make(w1=jnp.where(self.w1 > 1, self.w1 - 1, 1.0), w2=self.w2)

    def _excursion(self, start: Any = 0.0) -> LongWait:
        """The time to the next disaster, with a stand-in power where it would have no mean."""
        one = jnp.ones_like(self.w1)
        power = jnp.where(self._summable, self.power, 0.5)
        rule = {"w1": self.w1, "w2": self.w2, "power": power, "offset": start * one}
        return LongWait._make(**rule, l=one, least=one, first=True)

    def _either(self, summed: Array, closed: Array) -> Array:
        """The closed form holds at power = 1, but knows nothing of the derivative in the power."""
        critical = jnp.where(self._summable, with_slopes_of(summed, closed), closed)
        return jnp.where(self._critical, critical, summed)

    def _factorial_moment(self, order: int) -> Array:
        closed = self._waring._failure_moment(order)

        def summed(law: Stationary, power: Array) -> Array:
            wait = law._excursion()._replace(power=power)
            logs = wait.log_factorial_moment(order + 1) - wait.log_factorial_moment(1)
            return jnp.exp(logs) / (order + 1)

        converges = (self.power < 1) | ((self.power == 1) & (self.w1 > order + 1))
        light = across_edge(summed, self, jnp.where(converges, self.power, 0.5))
        return jnp.where(converges, self._either(light, closed), closed)

    def _logpmf(self, k: Array) -> Array:
        wait = self._excursion()
        summed = wait.log_unbroken(k) - wait.log_visits(jnp.full_like(k, np.inf))
        return self._either(summed, self._waring._logpmf(k + 1))

    def _log_tails(self, x: Array) -> Pair:
        visits = jax.vmap(lambda start, count: self._excursion(start).log_visits(count))
        below, above = visits(jnp.stack([0 * x, x + 1]), jnp.stack([x + 1, x + np.inf]))
        above += self._excursion().log_unbroken(x + 1)
        total = log_add(below, above)
        summed = tails_from_smaller(below - total, above - total)
        logcdf, logsf = map(self._either, summed, self._waring._log_tails(x + 1))
        return logcdf, logsf

    def _draw(self, seeds: Pair) -> Array:
        light = self._draw_each(Stationary._draw_light, seeds)
        w1, w2, power = jnp.broadcast_arrays(self.w1, self.w2, self.power)
        critical = self._replace(w1=w1, w2=w2)._waring._draw(seeds) - 1
        is_critical = jnp.broadcast_to((power >= 1) & is_valid(self), light.shape)
        return jnp.where(is_critical, critical, light)

    def _draw_light(self, key: Array) -> Array:
        """Rejection from a step function over P(L > n), which only falls."""
        wait = self._excursion()
        steps = jnp.arange(_BINS + 1, dtype=self.w1.dtype)
        log_end = jnp.minimum(wait.log_reach(1), math.log(farthest(steps)))
        edges = jnp.floor(jnp.expm1(log_end * steps / _BINS)) + steps
        widths = jnp.diff(edges)
        heights = jax.vmap(wait.log_unbroken)(edges)
        # One more bin has the mass that is too far out for a float.
        beyond = self._excursion(edges[-1]).log_visits(jnp.full_like(log_end, np.inf))
        masses = jnp.cumsum(jax.nn.softmax(heights + jnp.append(jnp.log(widths), beyond)))

        def propose(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            key, draw = jax.random.split(state[0])
            which, where, test = jax.random.uniform(draw, (3,), steps.dtype)
            step = jnp.sum(masses[:-1] <= which * masses[-1])
            n = edges[step] + jnp.floor(where * widths[jnp.minimum(step, _BINS - 1)])
            rejected = jnp.log(test) > wait.log_unbroken(n) - heights[step]
            return key, jnp.where(step < _BINS, n, np.inf), rejected & (step < _BINS)

        return while_loop(lambda state: state[2], propose, (key, steps[0], ~self._critical))[1]
