"""The base of the laws with a density."""

from __future__ import annotations

import functools
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hbjax._core.checks import float_type, narrow, numbers
from hbjax._core.types import Numbers, Operand, Pair
from hbjax._numerics.elementary import epsilon
from hbjax._runtime import while_loop
from hbjax.laws._base import Law

_MAX_STEPS = 100


class ContinuousLaw(Law):
    """A law with a density. Quantiles assume a positive variable, unless `_invert` is replaced."""

    def _logpdf(self, x: Array) -> Array:
        raise NotImplementedError

    def _moment(self, p: Array) -> Array:
        raise NotImplementedError

    def _mean(self) -> Array:
        return self._moment(jnp.ones((), self._dtype))

    def _for_draws(self) -> Self:
        return self

    def _quantiles(self, q: Numbers, upper: bool) -> Array:
        level = narrow("q", numbers("q", q), float_type(*jax.tree.leaves(self), q), jnp)
        return _quantiles(self, level, upper)

    def _inner_point(self) -> Operand:
        return lax.stop_gradient(self._mean())

    def _tails_anywhere(self, x: Array) -> Pair:
        return super()._tails_anywhere(jnp.where(x == self._support()[0], -np.inf, x))

    def _logpdf_anywhere(self, x: Array) -> Array:
        low, high = self._support()
        inside = (x > low) & (x < high)
        value = self._logpdf(jnp.where(inside, x, self._inner_point()))
        return jnp.where(inside, value, jnp.where(jnp.isnan(x), x, -np.inf))

    def _invert(self, log_level: Array, upper: Array) -> Array:
        """Newton's method on a log tail against log x, within a bracket."""
        tolerance = epsilon(log_level) ** (2 / 3)

        def improve(state: Any) -> Any:
            at, low, high, _, steps = state
            logcdf, logsf = self._log_tails(jnp.exp(at))
            tail = jnp.where(upper, logsf, logcdf)
            excess = jnp.where(upper, log_level - tail, tail - log_level)
            low = jnp.where(excess < 0, at, low)
            high = jnp.where(excess < 0, high, at)
            step = -excess * jnp.exp(tail - at - self._logpdf(jnp.exp(at)))
            # An upper tail falls so fast in log x that a full step would overshoot by far.
            moved = at + jnp.where(upper & (step > 0), jnp.log1p(step), step)
            moved = jnp.where((moved >= low) & (moved <= high), moved, (low + high) / 2)
            moved = jnp.where(jnp.isnan(tail), np.nan, moved)
            return moved, low, high, jnp.abs(moved - at) > tolerance, steps + 1

        info = jnp.finfo(log_level.dtype)
        ends = jnp.log(jnp.stack([info.tiny, jnp.minimum(self._support()[1], info.max / 2)]))
        start = (jnp.log(self._mean()), *ends.astype(log_level.dtype), jnp.isfinite(log_level), 0)
        found = while_loop(lambda state: state[3] & (state[4] < _MAX_STEPS), improve, start)
        return jnp.where(found[3], np.nan, jnp.exp(found[0]))

    def logpdf(self, x: Numbers) -> Array:
        """The logarithm of the density."""
        return self._apply("_logpdf_anywhere", x=x)

    def pdf(self, x: Numbers) -> Array:
        """The density; 0 off the interior of the support."""
        return self._apply("_exp_of", "_logpdf_anywhere", x=x)

    def moment(self, p: Numbers) -> Array:
        """E X**p; infinite where it diverges."""
        return self._apply("_moment", p=p)


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def _quantiles(law: ContinuousLaw, q: Array, upper: bool) -> Array:
    return Law._quantiles(law, q, upper)


@_quantiles.defjvp
def _quantiles_jvp(upper: bool, primals: Any, tangents: Any) -> Pair:
    """A quantile moves so that the tail beyond it stays q."""
    law, q = primals
    law_dot, q_dot = tangents
    x = _quantiles(law, q, upper)
    q, q_dot = (jnp.broadcast_to(value, x.shape) for value in (q, q_dot))
    inside = (q > 0) & (q < 1)
    point = jnp.where(inside, x, jnp.broadcast_to(law.mean(), x.shape))
    tails = lambda law: law._apply("_tails_anywhere", x=point)
    (logcdf, logsf), (cdf_dot, sf_dot) = jax.jvp(tails, (law,), (law_dot,))
    logpdf = law.logpdf(point)
    lower = logcdf < logsf
    shift = jnp.where(lower, -cdf_dot, sf_dot) * jnp.exp(jnp.where(lower, logcdf, logsf) - logpdf)
    return x, jnp.where(inside, shift + (-q_dot if upper else q_dot) * jnp.exp(-logpdf), 0.0)
