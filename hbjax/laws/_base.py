"""The base of all laws: broadcasting, compilation, bad values and the edges of the support.

A law writes its private methods for scalar parameters and one point inside its support.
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
# These sum hundreds of probabilities for each point.
_SERIES = ("_pgf_in_disc", "_at_a_positive_rate", "_at_any_rate")
# A draw that runs a chain, or rejects proposals, takes a random number of steps.
STEPWISE = Cost(point=16, most_points=2**12, open_ended=True)


def _method(name: str, options: tuple[Hashable, ...], law: Law, *points: Array) -> Array:
    return getattr(law, name)(*points, *options)


def _draws(law: Law, seeds: Pair) -> Array:
    return law._for_draws()._draw(seeds)


class Law(Parametric):
    """A probability distribution, or a batch of them. Arguments broadcast against the batch."""

    # How many points to evaluate at a time, for laws that need much memory for each.
    _block: ClassVar[int | None] = None

    @property
    def _table_work(self) -> int:
        """The rows of work in the table of one member, for laws that have one."""
        return 0

    def _cost(self, terms: int = 1) -> Cost:
        """That of a method that adds up so many probabilities for each point."""
        if self._table_work:
            return Cost(member=self._table_work)
        block = max((self._block or CACHE_BLOCK) // terms, 1)
        return Cost(point=4 * CACHE_BLOCK // block, most_points=block)

    def _support(self) -> tuple[Operand, Operand]:
        return 0.0, np.inf

    def _log_tails(self, x: Array) -> Pair:
        """log P(X <= x) and log P(X > x), for x in the support and below its upper end."""
        raise NotImplementedError

    def _log_tails_at_infinity(self) -> Pair:
        """log P(X < inf) and log P(X = inf)."""
        return jnp.zeros((), self._dtype), jnp.asarray(-np.inf, self._dtype)

    def _log_escape(self) -> Array:
        return self._log_tails_at_infinity()[1]

    def _mean(self) -> Array:
        raise NotImplementedError

    def _var(self) -> Array:
        raise NotImplementedError

    def _invert(self, log_level: Array, upper: Array) -> Array:
        """The least x with log sf(x) <= log_level if `upper`, else with log cdf(x) >= log_level."""
        raise NotImplementedError

    def _draw(self, seeds: Pair) -> Array:
        """A draw for each seed; unlike the other private methods, this one sees the whole batch."""
        depth = exponential(seeds, self._dtype)
        return vmap_members(self, type(self)._from_exponential, depth, block=self._block)

    def _draw_cost(self) -> Cost:
        by_inversion = type(self)._draw is Law._draw
        return self._cost() if by_inversion else STEPWISE

    def _draw_each(self, draw: Callable[[Self, Array], Array], seeds: Pair) -> Array:
        """Draws from `draw(one member, a key of its own)`."""
        return vmap_members(
            self, lambda member, *seed: draw(member, key_of(*seed)), *seeds, block=2**12
        )

    def _from_exponential(self, depth: Array) -> Array:
        upper = depth > np.log(2)
        return self._invert(jnp.where(upper, -depth, log_complement(-depth)), upper)

    def _sized_for(self, points: Numbers | None) -> Self:
        """This law, ready for `points`. A law that works from a table sizes it here."""
        return self

    def _ready_to_draw(self) -> Self:
        return self._sized_for(None)

    def _for_draws(self) -> Self:
        """This law as its sampler sees it. Whole numbers do not move with the parameters."""
        return lax.stop_gradient(self)

    def _off_edge(self) -> Self:
        """This law, moved just inside the domain if w2 = 0."""
        if "w2" not in self._leaves:
            return self
        w1 = self.__dict__["w1"]
        w2 = self.__dict__["w2"]
        nudge = edge_nudge(w2) * jnp.clip(lax.stop_gradient(w1), 0, 1)
        return self._replace(w2=w2 + jnp.where(w2 == 0, nudge, 0.0))

    def _apply(self, method: str, *options: Hashable, **points: Numbers) -> Any:
        dtype = float_type(*jax.tree.leaves(self), *points.values())
        args = {name: numbers(name, x) for name, x in points.items()}
        args = {name: narrow(name, x, dtype, namespace(x)) for name, x in args.items()}
        common_shape(**{"the law": self.batch_shape}, **{name: x.shape for name, x in args.items()})
        terms = 256 if method in _SERIES else 1
        block = self._block and max(self._block // terms, 1)
        cost = self._cost(terms)
        return for_each_member(
            self, _method, (method, options), *args.values(), cost=cost, block=block
        )

    def _onto_support(self, x: Array) -> Array:
        return x

    def _tails_anywhere(self, x: Array) -> Pair:
        low, high = self._support()
        x = self._onto_support(x)
        below = x < low
        above = x >= high
        logcdf, logsf = self._log_tails(jnp.where(below | above, self._inner_point(), x))
        finite, escape = self._log_tails_at_infinity()
        logcdf = jnp.where(below, -np.inf, jnp.where(above, finite, logcdf))
        logsf = jnp.where(below, 0.0, jnp.where(above, escape, logsf))
        return jnp.where(jnp.isnan(x), x, logcdf), jnp.where(jnp.isnan(x), x, logsf)

    def _inner_point(self) -> Operand:
        """A harmless point to evaluate in place of one outside the support."""
        return self._support()[0]

    def _logcdf_anywhere(self, x: Array) -> Array:
        return self._tails_anywhere(x)[0]

    def _logsf_anywhere(self, x: Array) -> Array:
        return self._tails_anywhere(x)[1]

    def _exp_of(self, x: Array, method: str) -> Array:
        return across_edge(lambda law, x: jnp.exp(getattr(law, method)(x)), self, x)

    def _quantile(self, q: Array, side: Array) -> Array:
        """`isf` where `side` is 1, and `ppf` where it is 0: one program serves both."""
        law, q = lax.stop_gradient((self, q))
        # Work in the smaller tail, where q has its digits.
        flip = q > 0.5
        tail = jnp.where(flip, 1 - q, q)
        in_upper = flip != (side > 0)
        ends = jnp.where(in_upper, law._support()[1], law._support()[0])
        inside = law._invert(law._quantile_level(tail, flip, in_upper), in_upper)
        return jnp.where((q >= 0) & (q <= 1), jnp.where(tail == 0, ends, inside), np.nan)

    def _quantile_level(self, tail: Array, flipped: Array, upper: Array) -> Array:
        return log(tail)

    def _checked_quantile(self, q: Numbers, upper: bool) -> Array:
        level = on_host(numbers("q", q))
        require(~((level < 0) | (level > 1)), "q", level, "a probability, from 0 to 1")
        return self._quantiles(q, upper)

    def _quantiles(self, q: Numbers, upper: bool) -> Array:
        return self._sized_for(None)._apply("_quantile", q=q, side=float(upper))

    def logcdf(self, k: Numbers) -> Array:
        """log P(X <= k)."""
        return self._sized_for(k)._apply("_logcdf_anywhere", k=k)

    def logsf(self, k: Numbers) -> Array:
        """log P(X > k)."""
        return self._sized_for(k)._apply("_logsf_anywhere", k=k)

    def cdf(self, k: Numbers) -> Array:
        """P(X <= k)."""
        return self._sized_for(k)._apply("_exp_of", "_logcdf_anywhere", k=k)

    def sf(self, k: Numbers) -> Array:
        """P(X > k). Mass at infinity shows as `sf(inf) > 0`."""
        return self._sized_for(k)._apply("_exp_of", "_logsf_anywhere", k=k)

    def ppf(self, q: Numbers) -> Array:
        """The least point of the support whose `cdf` is at least q."""
        return self._checked_quantile(q, upper=False)

    def isf(self, q: Numbers) -> Array:
        """The least point of the support whose `sf` is at most q."""
        return self._checked_quantile(q, upper=True)

    def mean(self) -> Array:
        """E X; infinite where it diverges."""
        return self._apply("_mean")

    def var(self) -> Array:
        """The variance; infinite where it diverges."""
        return self._apply("_var")

    def support(self) -> Pair:
        """The least and the greatest value of the family, as floats."""
        return self._apply("_support")

    def to_scipy(self) -> Any:
        """This law as a frozen SciPy distribution, whose `rvs` gives floats as `sample` does."""
        from hbjax.laws._scipy import frozen  # scipy.stats is slow to import

        return frozen(self)

    def sample(self, key: Array, shape: Shape = ()) -> Array:
        """Draws of shape `shape + batch_shape`, as floats: heavy tails pass every integer type."""
        full = sample_shape(shape) + self.batch_shape
        law = self._ready_to_draw()
        return simulate(law, _draws, (), key, full, law._draw_cost())


def edge_nudge(like: Array) -> float:
    """A step off an edge that a float resolves, and that changes a derivative by little."""
    return epsilon(like) ** (2 / 3)


def across_edge(fn: Callable[[AnyLaw, Array], Array], law: AnyLaw, x: Array) -> Array:
    """`fn(law, x)`, with its derivatives at w2 = 0 taken just inside the domain.

    A probability that vanishes at w2 = 0 has a slope there, which its logarithm cannot carry.
    """

    def inside(law: AnyLaw, x: Array) -> Array:
        return fn(law._off_edge(), x)

    smooth = jax.custom_jvp(fn)
    smooth.defjvp(lambda args, tangents: (smooth(*args), jax.jvp(inside, args, tangents)[1]))
    return smooth(law, x)
