"""The stationary law of the walk with disasters."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hbjax._parametric import Condition
from hbjax.laws._discrete import DiscreteLaw, tails_from_smaller
from hbjax.laws._first_success import FirstSuccess
from hbjax.laws._rules import PowerRule
from hbjax.laws._success_time import PowerSuccessTime
from hbjax.special._elementary import log_sum
from hbjax.special._quadrature import summation_rule

# Steps of the envelope from which draws are proposed.
_BINS = 256


class Stationary(DiscreteLaw, PowerRule):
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

    def _support(self) -> tuple[Any, Any]:
        return 0.0, np.inf

    @property
    def _critical(self) -> Array:
        return self.power >= 1

    @property
    def _waring(self) -> FirstSuccess:
        return FirstSuccess._make(w1=jnp.where(self.w1 > 1, self.w1 - 1, 1.0), w2=self.w2)

    def _excursion(self, start: Any = 0.0) -> PowerSuccessTime:
        """The time to the next disaster, with a stand-in power where the closed form is used."""
        one, power = jnp.ones_like(self.w1), jnp.where(self._critical, 0.5, self.power)
        return PowerSuccessTime._make(
            w1=self.w1, w2=self.w2, power=power, offset=start * one, l=one, least=one, most=1
        )

    def _log_reached(self, n: Array, start: Any = 0.0) -> Array:
        return self._excursion(start)._count(n)._log_none()

    def _log_visits(self, start: Any, count: Any) -> Array:
        """log E(visits to the `count` states from `start`, before a disaster), starting there."""
        nodes, weights = summation_rule(
            count + jnp.zeros_like(self.w1), self._excursion(start)._reach(0)
        )
        return log_sum(jax.vmap(lambda n: self._log_reached(n, start))(nodes), weights)

    def _factorial_moment(self, order: int) -> Array:
        law = self._excursion()
        light = law._factorial_moment(order + 1) / ((order + 1) * law._mean())
        return jnp.where(self._critical, self._waring._failure_moment(order), light)

    def _logpmf(self, k: Array) -> Array:
        light = self._log_reached(k) - self._log_visits(0.0, np.inf)
        return jnp.where(self._critical, self._waring._logpmf(k + 1), light)

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        below, above = jax.vmap(self._log_visits)(
            jnp.stack([0 * x, x + 1]), jnp.stack([x + 1, x + np.inf])
        )
        above += self._log_reached(x + 1)
        total = log_sum(jnp.stack([below, above]))
        light, critical = (
            tails_from_smaller(below - total, above - total),
            self._waring._log_tails(x + 1),
        )
        return jnp.where(self._critical, critical[0], light[0]), jnp.where(
            self._critical, critical[1], light[1]
        )

    def _draw(self, key: Array, shape: tuple[int, ...]) -> Array:
        light = self._draw_each(Stationary._draw_light, key, shape)
        w1, w2, power = jnp.broadcast_arrays(self.w1, self.w2, self.power)
        critical = self._replace(w1=w1, w2=w2)._waring._draw(key, shape) - 1
        return jnp.where(jnp.broadcast_to((power >= 1) & self._valid(), shape), critical, light)

    def _draw_light(self, key: Array) -> Array:
        """Rejection from a step function over P(L > n), which only falls."""
        steps = jnp.arange(_BINS + 1, dtype=self.w1.dtype)
        edges = jnp.floor(jnp.expm1(jnp.log1p(self._excursion()._reach(0)) * steps / _BINS)) + steps
        widths, heights = jnp.diff(edges), jax.vmap(self._log_reached)(edges[:-1])
        masses = jnp.cumsum(widths * jnp.exp(heights))

        def propose(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            key, draw = jax.random.split(state[0])
            which, where, test = jax.random.uniform(draw, (3,), steps.dtype)
            step = jnp.sum(masses[:-1] <= which * masses[-1])
            n = edges[step] + jnp.floor(where * widths[step])
            return key, n, jnp.log(test) > self._log_reached(n) - heights[step]

        return lax.while_loop(lambda state: state[2], propose, (key, steps[0], ~self._critical))[1]
