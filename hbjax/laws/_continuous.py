"""The base of the laws with a density.

Besides what `_base.py` lists, a new one writes `_logpdf`, `_moment` and `_var`. Its quantiles
assume that it is positive, unless it overrides `_invert`.
"""

from __future__ import annotations

import functools
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hbjax._core.checks import float_type, narrow, numbers
from hbjax._core.types import Numbers, Operand, Pair
from hbjax._numerics.elementary import epsilon
from hbjax._runtime import while_loop
from hbjax.laws._base import Law

# Newton's method needs far fewer steps. A search that uses them all gives NaN.
_MAX_STEPS = 100


class _QuantileSearch(NamedTuple):
    log_x: Array
    low: Array  # the quantile's logarithm lies between `low` and `high`
    high: Array
    moving: Array  # whether the last step was above the tolerance
    steps: Array | int


class ContinuousLaw(Law):
    """A probability distribution with a density.

    It adds the density and moments of real order to the methods of `Law`. Its quantiles can be
    differentiated.

    Example:
        >>> import hbjax as hb
        >>> law = hb.laws.Normal(0.0, 1.0)
        >>> isinstance(law, hb.laws.ContinuousLaw), round(float(law.cdf(0.0)), 4)
        (True, 0.5)
    """

    def _logpdf(self, x: Array) -> Array:
        """The logarithm of the density, for x strictly inside the support."""
        raise NotImplementedError

    def _moment(self, p: Array) -> Array:
        """E X**p, or infinity where it diverges."""
        raise NotImplementedError

    def _mean(self) -> Array:
        return self._moment(jnp.ones((), self._dtype))

    def _for_draws(self) -> Self:
        """This law unchanged, since a continuous draw has a derivative in the parameters."""
        return self

    def _quantiles(self, q: Numbers, upper: bool) -> Array:
        level = narrow("q", numbers("q", q), float_type(*jax.tree.leaves(self), q), jnp)
        return _quantiles(self, level, upper)

    def _inner_point(self) -> Operand:
        return lax.stop_gradient(self._mean())

    def _tails_anywhere(self, x: Array) -> Pair:
        # The lower end has no mass, so it counts as outside the support.
        return super()._tails_anywhere(jnp.where(x == self._support()[0], -np.inf, x))

    def _logpdf_anywhere(self, x: Array) -> Array:
        """`_logpdf` at any x, also outside the support or NaN."""
        low, high = self._support()
        inside = (x > low) & (x < high)
        value = self._logpdf(jnp.where(inside, x, self._inner_point()))
        return jnp.where(inside, value, jnp.where(jnp.isnan(x), x, -np.inf))

    def _invert(self, log_level: Array, upper: Array) -> Array:
        """Newton's method on a log tail against log x, within a bracket."""
        tolerance = epsilon(log_level) ** (2 / 3)

        def improve(search: _QuantileSearch) -> _QuantileSearch:
            log_x = search.log_x
            logcdf, logsf = self._log_tails(jnp.exp(log_x))
            log_tail = jnp.where(upper, logsf, logcdf)
            excess = jnp.where(upper, log_level - log_tail, log_tail - log_level)  # rises with x
            low = jnp.where(excess < 0, log_x, search.low)
            high = jnp.where(excess < 0, search.high, log_x)
            # The slope of the excess in log x is x pdf(x) / tail(x).
            step = -excess * jnp.exp(log_tail - log_x - self._logpdf(jnp.exp(log_x)))
            # An upper tail falls so fast in log x that a full step would overshoot by far.
            moved = log_x + jnp.where(upper & (step > 0), jnp.log1p(step), step)
            moved = jnp.where((moved >= low) & (moved <= high), moved, (low + high) / 2)
            moved = jnp.where(jnp.isnan(log_tail), np.nan, moved)
            moving = jnp.abs(moved - log_x) > tolerance
            return _QuantileSearch(moved, low, high, moving, search.steps + 1)

        info = jnp.finfo(log_level.dtype)
        ends = jnp.log(jnp.stack([info.tiny, jnp.minimum(self._support()[1], info.max / 2)]))
        low, high = ends.astype(log_level.dtype)
        start = _QuantileSearch(jnp.log(self._mean()), low, high, jnp.isfinite(log_level), 0)
        going = lambda search: search.moving & (search.steps < _MAX_STEPS)
        found = while_loop(going, improve, start)
        return jnp.where(found.moving, np.nan, jnp.exp(found.log_x))

    def logpdf(self, x: Numbers) -> Array:
        """The logarithm of the density, accurate also where the density underflows.

        Args:
            x: Points, which broadcast against the batch.

        Returns:
            The log-density at each point. It is `-inf` at the ends of the support and outside them.

        Example:
            >>> import hbjax as hb
            >>> round(float(hb.laws.Normal(0.0, 1.0).logpdf(0.0)), 4)  # -log(2 pi) / 2
            -0.9189
        """
        return self._apply("_logpdf_anywhere", x=x)

    def pdf(self, x: Numbers) -> Array:
        """The probability density function.

        Args:
            x: Points, which broadcast against the batch.

        Returns:
            The density at each point. It is 0 at the ends of the support and outside them.

        Example:
            >>> import hbjax as hb
            >>> round(float(hb.laws.Normal(0.0, 1.0).pdf(0.0)), 4)  # 1 / sqrt(2 pi)
            0.3989
        """
        return self._apply("_exp_of", "_logpdf_anywhere", x=x)

    def moment(self, p: Numbers) -> Array:
        """The raw moment of order p, `E X**p`.

        Args:
            p: Orders, which broadcast against the batch. For a positive X they may be any reals.

        Returns:
            The moment of each order. It is infinite where it diverges.

        Example:
            >>> import hbjax as hb
            >>> hb.laws.Normal(0.0, 1.0).moment([2, 3, 4]).tolist()
            [1.0, 0.0, 3.0]
        """
        return self._apply("_moment", p=p)


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def _quantiles(law: ContinuousLaw, q: Array, upper: bool) -> Array:
    """The quantiles, with the derivatives that the search for them does not have."""
    return Law._quantiles(law, q, upper)


@_quantiles.defjvp
def _quantiles_jvp(upper: bool, primals: Any, tangents: Any) -> Pair:
    """A quantile x moves so that cdf(x) stays q, which gives dx = (dq - d cdf) / pdf(x)."""
    law, q = primals
    law_dot, q_dot = tangents
    x = _quantiles(law, q, upper)
    q, q_dot = (jnp.broadcast_to(value, x.shape) for value in (q, q_dot))
    inside = (q > 0) & (q < 1)
    point = jnp.where(inside, x, jnp.broadcast_to(law.mean(), x.shape))
    tails = lambda law: law._apply("_tails_anywhere", x=point)
    (logcdf, logsf), (logcdf_dot, logsf_dot) = jax.jvp(tails, (law,), (law_dot,))
    logpdf = law.logpdf(point)
    # -d cdf = d sf. It is taken from the smaller tail, which has the digits.
    lower = logcdf < logsf
    tail_over_pdf = jnp.exp(jnp.where(lower, logcdf, logsf) - logpdf)
    from_law = jnp.where(lower, -logcdf_dot, logsf_dot) * tail_over_pdf
    from_level = (-q_dot if upper else q_dot) * jnp.exp(-logpdf)
    return x, jnp.where(inside, from_law + from_level, 0.0)
