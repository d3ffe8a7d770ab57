"""The base of all laws: broadcasting, compilation, bad values and the edges of the support.

A call such as `law.cdf(k)` passes through three steps:

1. `_sized_for` prepares the law on the host, where the points can still be looked at.
2. `_apply` checks and broadcasts the arguments, and runs a compiled job.
3. In that job, a method named `..._anywhere` handles NaN and the points off the support. It then
   calls a *hook*, such as `_log_tails`.

So a hook sees one *member* of the batch, whose parameters are scalars, and one point inside the
support. To add a law, subclass `DiscreteLaw` or `ContinuousLaw`, and:

- name its parameters in `_leaves`, and pass them to `_assign` in `__init__`;
- yield their conditions from `_domain`;
- override `_support`, unless it is from 0 to infinity;
- write `_log_tails`, and the hooks that the subclass's module lists.

Quantiles and draws then follow by inversion. docs/develop/extending.md has a whole example.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import Any, ClassVar, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hbjax._core.checks import (
    common_shape,
    float_type,
    namespace,
    narrow,
    numbers,
    require,
    sample_shape,
)
from hbjax._core.types import Numbers, Operand, Pair, Shape
from hbjax._numerics.elementary import epsilon, log, log_complement
from hbjax._numerics.random import exponential, key_of
from hbjax._parametric import Parametric, for_each_member, simulate, vmap_members
from hbjax._runtime import CACHE_BLOCK, Cost, on_host

AnyLaw = TypeVar("AnyLaw", bound="Law")
# These methods sum a series of about `_SERIES_TERMS` probabilities for each point.
_SERIES_METHODS = ("_pgf_in_disc", "_at_a_positive_rate", "_at_any_rate")
_SERIES_TERMS = 256
# A draw that runs a chain, or rejects proposals, takes a random number of steps.
STEPWISE = Cost(point=16, most_points=2**12, open_ended=True)


def _method(name: str, options: tuple[Hashable, ...], law: Law, *points: Array) -> Array:
    """The kernel of `Law._apply`: the named method of one member, at one of each point."""
    return getattr(law, name)(*points, *options)


def _draws(law: Law, seeds: Pair) -> Array:
    """The kernel of `Law.sample`."""
    return law._for_draws()._draw(seeds)


class Law(Parametric):
    """A probability distribution, or a batch of them.

    Parameters that are arrays make a batch, and the arguments of every method broadcast against it.
    A law is an immutable pytree, so it passes through `jit`, `vmap` and `grad`. Below, X is a
    variable that has the law.

    Example:
        >>> import hbjax as hb
        >>> laws = hb.FirstSuccess([1.0, 3.0], 1.0)  # a batch of two
        >>> isinstance(laws, hb.laws.Law), laws.batch_shape
        (True, (2,))
        >>> laws.cdf(1).round(2).tolist()  # w1 / (w1 + w2)
        [0.5, 0.75]
    """

    # How many points to evaluate at a time, for laws that need much memory for each.
    _block: ClassVar[int | None] = None

    @property
    def _table_work(self) -> int:
        """The rows of work in the table of one member, for laws that have one."""
        return 0

    def _cost(self, terms: int = 1) -> Cost:
        """The work of a method that adds up `terms` probabilities for each point."""
        if self._table_work:
            return Cost(member=self._table_work)
        block = max((self._block or CACHE_BLOCK) // terms, 1)
        return Cost(point=4 * CACHE_BLOCK // block, most_points=block)

    def _support(self) -> tuple[Operand, Operand]:
        """The least and the greatest value. An end that no parameter moves is a Python float."""
        return 0.0, np.inf

    def _log_tails(self, x: Array) -> Pair:
        """log P(X <= x) and log P(X > x), for x in the support and below its upper end.

        Each must keep its digits when it is tiny. `tails_from_smaller` gives one from the other.
        """
        raise NotImplementedError

    def _log_tails_at_infinity(self) -> Pair:
        """log P(X < inf) and log P(X = inf). A wait that may never end overrides this."""
        return jnp.zeros((), self._dtype), jnp.asarray(-np.inf, self._dtype)

    def _log_escape(self) -> Array:
        """log P(X = inf)."""
        return self._log_tails_at_infinity()[1]

    def _mean(self) -> Array:
        """E X, or infinity where it diverges."""
        raise NotImplementedError

    def _var(self) -> Array:
        """The variance, or infinity where it diverges."""
        raise NotImplementedError

    def _invert(self, log_level: Array, upper: Array) -> Array:
        """The least x with log sf(x) <= log_level if `upper`, else with log cdf(x) >= log_level."""
        raise NotImplementedError

    def _draw(self, seeds: Pair) -> Array:
        """A draw for each seed, by inversion unless a law has a quicker way.

        Unlike the other hooks, this one sees the whole batch, which broadcasts against the seeds.
        """
        exponentials = exponential(seeds, self._dtype)
        return vmap_members(self, type(self)._from_exponential, exponentials, block=self._block)

    def _draw_cost(self) -> Cost:
        """The work of one draw."""
        by_inversion = type(self)._draw is Law._draw
        return self._cost() if by_inversion else STEPWISE

    def _draw_each(self, draw: Callable[[Self, Array], Array], seeds: Pair) -> Array:
        """Draws from `draw(one member, a key of its own)`."""
        of_member = lambda member, *seed: draw(member, key_of(*seed))
        return vmap_members(self, of_member, *seeds, block=2**12)

    def _from_exponential(self, cumulative_hazard: Array) -> Array:
        """The least x at which -log P(X > x) reaches a standard exponential draw."""
        logsf = -cumulative_hazard
        upper = cumulative_hazard > np.log(2)  # invert the smaller tail, which has the digits
        return self._invert(jnp.where(upper, logsf, log_complement(logsf)), upper)

    def _sized_for(self, points: Numbers | None) -> Self:
        """This law, ready for `points`, or for any point if they are None.

        It runs on the host. A law with a table sizes it here, or raises if it would be too big.
        """
        return self

    def _ready_to_draw(self) -> Self:
        """This law, ready for `_draw`. It runs on the host, and raises if a draw would be slow."""
        return self._sized_for(None)

    def _for_draws(self) -> Self:
        """This law as its sampler sees it. Whole numbers do not move with the parameters."""
        return lax.stop_gradient(self)

    def _off_edge(self) -> Self:
        """This law, moved just inside the domain if w2 = 0. `across_edge` says why."""
        if "w2" not in self._leaves:
            return self
        w1 = self.__dict__["w1"]
        w2 = self.__dict__["w2"]
        nudge = edge_nudge(w2) * jnp.clip(lax.stop_gradient(w1), 0, 1)
        return self._replace(w2=w2 + jnp.where(w2 == 0, nudge, 0.0))

    def _apply(self, method: str, *options: Hashable, **points: Numbers) -> Any:
        """Run `method(*points, *options)` as one job, for each member at each of its points.

        The `options` are static. The names of the `points` serve only the error messages.
        """
        dtype = float_type(*jax.tree.leaves(self), *points.values())
        args = {name: numbers(name, x) for name, x in points.items()}
        args = {name: narrow(name, x, dtype, namespace(x)) for name, x in args.items()}
        common_shape(**{"the law": self.batch_shape}, **{name: x.shape for name, x in args.items()})
        terms = _SERIES_TERMS if method in _SERIES_METHODS else 1
        block = self._block and max(self._block // terms, 1)
        cost = self._cost(terms)
        return for_each_member(
            self, _method, (method, options), *args.values(), cost=cost, block=block
        )

    def _onto_support(self, x: Array) -> Array:
        """The point that has the same tails as x, among the kind of numbers that X takes."""
        return x

    def _tails_anywhere(self, x: Array) -> Pair:
        """`_log_tails` at any x, also outside the support or NaN."""
        low, high = self._support()
        x = self._onto_support(x)
        below = x < low
        above = x >= high
        logcdf, logsf = self._log_tails(jnp.where(below | above, self._inner_point(), x))
        log_finite, log_escape = self._log_tails_at_infinity()
        logcdf = jnp.where(below, -np.inf, jnp.where(above, log_finite, logcdf))
        logsf = jnp.where(below, 0.0, jnp.where(above, log_escape, logsf))
        return jnp.where(jnp.isnan(x), x, logcdf), jnp.where(jnp.isnan(x), x, logsf)

    def _inner_point(self) -> Operand:
        """A harmless point to evaluate in place of one outside the support."""
        return self._support()[0]

    def _logcdf_anywhere(self, x: Array) -> Array:
        return self._tails_anywhere(x)[0]

    def _logsf_anywhere(self, x: Array) -> Array:
        return self._tails_anywhere(x)[1]

    def _exp_of(self, x: Array, method: str) -> Array:
        """A probability or a density, from the named method that gives its logarithm."""
        return across_edge(lambda law, x: jnp.exp(getattr(law, method)(x)), self, x)

    def _quantile(self, q: Array, side: Array) -> Array:
        """`isf` where `side` is 1, and `ppf` where it is 0: one program serves both."""
        law, q = lax.stop_gradient((self, q))
        # Work in the smaller tail, where q has its digits.
        flipped = q > 0.5
        tail = jnp.where(flipped, 1 - q, q)
        upper = flipped != (side > 0)
        low, high = law._support()
        end = jnp.where(upper, high, low)
        inside = law._invert(law._quantile_level(tail, flipped, upper), upper)
        is_probability = (q >= 0) & (q <= 1)
        return jnp.where(is_probability, jnp.where(tail == 0, end, inside), np.nan)

    def _quantile_level(self, tail: Array, flipped: Array, upper: Array) -> Array:
        """The `log_level` for `_invert`. `flipped` says that `tail` was computed as 1 - q."""
        return log(tail)

    def _checked_quantile(self, q: Numbers, upper: bool) -> Array:
        level = on_host(numbers("q", q))
        require(~((level < 0) | (level > 1)), "q", level, "a probability, from 0 to 1")
        return self._quantiles(q, upper)

    def _quantiles(self, q: Numbers, upper: bool) -> Array:
        """`isf` if `upper`, and else `ppf`, without a check of q."""
        return self._sized_for(None)._apply("_quantile", q=q, side=float(upper))

    def logcdf(self, k: Numbers) -> Array:
        """The logarithm of P(X <= k), accurate also where that probability underflows.

        Args:
            k: Points, which broadcast against the batch. They need not be in the support.

        Returns:
            The log-probability at each point.

        Example:
            >>> import hbjax as hb
            >>> round(float(hb.FirstSuccess(1.0, 1.0).logcdf(1)), 4)  # log(1/2)
            -0.6931
        """
        return self._sized_for(k)._apply("_logcdf_anywhere", k=k)

    def logsf(self, k: Numbers) -> Array:
        """The logarithm of P(X > k), accurate also where that probability underflows.

        Args:
            k: Points, which broadcast against the batch. They need not be in the support.

        Returns:
            The log-probability at each point. It is the log-likelihood of a wait censored at k.

        Example:
            >>> import hbjax as hb
            >>> round(float(hb.FirstSuccess(1.0, 1.0).logsf(9)), 4)  # log(1/10)
            -2.3026
        """
        return self._sized_for(k)._apply("_logsf_anywhere", k=k)

    def cdf(self, k: Numbers) -> Array:
        """The cumulative distribution function, P(X <= k).

        Args:
            k: Points, which broadcast against the batch. They need not be in the support.

        Returns:
            The probability at each point.

        Example:
            >>> import hbjax as hb
            >>> hb.FirstSuccess(1.0, 1.0).cdf([0, 1, 3]).round(2).tolist()  # k / (k + 1)
            [0.0, 0.5, 0.75]
        """
        return self._sized_for(k)._apply("_exp_of", "_logcdf_anywhere", k=k)

    def sf(self, k: Numbers) -> Array:
        """The survival function, P(X > k).

        Unlike `1 - cdf(k)`, it keeps its digits far out in the tail.

        Args:
            k: Points, which broadcast against the batch. They need not be in the support.

        Returns:
            The probability at each point. `sf(inf)` is the chance that X is infinite.

        Example:
            >>> import hbjax as hb
            >>> hb.FirstSuccess(1.0, 1.0).sf([0, 1, 3]).round(2).tolist()  # 1 / (k + 1)
            [1.0, 0.5, 0.25]
        """
        return self._sized_for(k)._apply("_exp_of", "_logsf_anywhere", k=k)

    def ppf(self, q: Numbers) -> Array:
        """The quantile function: the least point of the support whose `cdf` is at least q.

        Args:
            q: Probabilities from 0 to 1, which broadcast against the batch.

        Returns:
            The quantiles, as floats. At 0 and 1 they are the ends of the support.

        Example:
            >>> import hbjax as hb
            >>> hb.FirstSuccess(1.0, 1.0).ppf([0.5, 0.9]).tolist()  # the cdf is k / (k + 1)
            [1.0, 9.0]
        """
        return self._checked_quantile(q, upper=False)

    def isf(self, q: Numbers) -> Array:
        """The inverse survival function: the least point of the support whose `sf` is at most q.

        Unlike `ppf(1 - q)`, it stays accurate for a tiny q.

        Args:
            q: Probabilities from 0 to 1, which broadcast against the batch.

        Returns:
            The quantiles, as floats. At 1 and 0 they are the ends of the support.

        Example:
            >>> import hbjax as hb
            >>> hb.FirstSuccess(1.0, 1.0).isf([0.1, 0.001]).tolist()  # the sf is 1 / (k + 1)
            [9.0, 999.0]
        """
        return self._checked_quantile(q, upper=True)

    def mean(self) -> Array:
        """The expected value, E X.

        Returns:
            The mean of each member of the batch. It is infinite where it diverges.

        Example:
            >>> import hbjax as hb
            >>> hb.FirstSuccess([3.0, 1.0], 1.0).mean().round(2).tolist()  # 1 + w2 / (w1 - 1)
            [1.5, inf]
        """
        return self._apply("_mean")

    def var(self) -> Array:
        """The variance, E (X - E X)**2.

        Returns:
            The variance of each member of the batch. It is infinite where it diverges.

        Example:
            >>> import hbjax as hb
            >>> hb.FirstSuccess([3.0, 2.0], 1.0).var().round(2).tolist()
            [2.25, inf]
        """
        return self._apply("_var")

    def support(self) -> Pair:
        """The least and the greatest value that a law of this family can take.

        Returns:
            The two ends, as floats with the batch's shape.

        Example:
            >>> import hbjax as hb
            >>> [float(end) for end in hb.FirstSuccess(1.0, 1.0).support()]
            [1.0, inf]
        """
        return self._apply("_support")

    def to_scipy(self) -> Any:
        """This law as a frozen SciPy distribution.

        Returns:
            A distribution with SciPy's methods, such as `median` and `interval`. Its `rvs` gives
            floats, as `sample` does.

        Example:
            >>> import hbjax as hb
            >>> float(hb.FirstSuccess(1.0, 1.0).to_scipy().median())
            1.0
        """
        from hbjax.laws._scipy import frozen  # scipy.stats is slow to import

        return frozen(self)

    def sample(self, key: Array, shape: Shape = ()) -> Array:
        """Draw independent values from the law.

        Args:
            key: A random key, as from `jax.random.key(0)`.
            shape: The shape of the draws from each member of the batch.

        Returns:
            Draws of the shape `shape + batch_shape`. They are floats, because a draw from a heavy
            tail can exceed every integer type.

        Example:
            >>> import hbjax as hb
            >>> draws = hb.FirstSuccess(1.0, 1.0).sample(jax.random.key(0), (1000,))
            >>> draws.shape, round(float((draws == 1).mean()), 1)  # P(X = 1) is 1/2
            ((1000,), 0.5)
        """
        full_shape = sample_shape(shape) + self.batch_shape
        law = self._ready_to_draw()
        return simulate(law, _draws, (), key, full_shape, law._draw_cost())


def edge_nudge(like: Array) -> float:
    """A step off an edge that a float resolves, and that changes a derivative by little."""
    return epsilon(like) ** (2 / 3)


def across_edge(fn: Callable[[AnyLaw, Array], Array], law: AnyLaw, x: Array) -> Array:
    """`fn(law, x)`, with its derivatives at w2 = 0 taken just inside the domain.

    A probability that vanishes at w2 = 0 has a slope there, which its logarithm cannot carry.
    """

    def inside(law: AnyLaw, x: Array) -> Array:
        return fn(law._off_edge(), x)

    def value_and_slope(primals: tuple, tangents: tuple) -> Pair:
        return smooth(*primals), jax.jvp(inside, primals, tangents)[1]

    smooth = jax.custom_jvp(fn)
    smooth.defjvp(value_and_slope)
    return smooth(law, x)
