"""Species sampling: each species found makes the next more likely."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from types import ModuleType
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hbjax._core.checks import (
    common_shape,
    floats,
    is_traced,
    largest,
    round_up,
    static_size,
)
from hbjax._core.types import Numbers, Operand, Pair, Params, Shape
from hbjax._numerics.elementary import epsilon
from hbjax._numerics.gamma import log_rising_ratio
from hbjax._numerics.roots import first_true
from hbjax._numerics.stirling import MAX_ROW
from hbjax._parametric import (
    Interval,
    argument,
    assemble,
    closed_unit,
    for_each_member,
    is_valid,
    non_negative,
    simulate,
    whole,
    with_labels_of,
)
from hbjax._runtime import Cost, elementwise, on_host, plus, rounded_width, widened
from hbjax.data import Abundances, abundances_of_draws
from hbjax.laws import (
    DiscreteLaw,
    FirstSuccess,
    Missed,
    MittagLeffler,
    SpeciesCount,
    SpeciesSuccessTime,
    WithDiscount,
    member_mean,
    rule_of,
)
from hbjax.models._base import WEIGHT_RANGES, Traits, Weighted, WeightSpace, result_shape
from hbjax.models._partitions import (
    expected_spectrum,
    log_in_order_of_appearance,
    log_in_random_order,
    log_of_spectrum,
    log_spectrum_moment,
    spectrum_correlation,
)
from hbjax.models._restaurant import (
    broken_stick,
    draw_sizes,
    misses_draws,
    restaurant_labels,
)
from hbjax.models._trials import Trials, checked_progress

_SIGNED = Interval(-1.0, np.inf, "finite and > -1")


def _formula(fn: Callable[..., Array], model: WithDiscount, *values: Array) -> Array:
    """`fn(model, *values)`, but NaN if any of the values is."""
    return jnp.where(jnp.isnan(sum(map(jnp.sum, values))), np.nan, fn(model, *values))


def _weights_after(xp: ModuleType, *values: Array) -> Pair:
    w1, w2, alpha, n, k, valid = values
    return xp.where(valid, w1, np.nan) + k * alpha, w2 + (n - k) + k * (1 - alpha)


def _first_weight(model: WithDiscount) -> Array:
    return rule_of(model).odds(0.0)[0]


def _draws_to_expect(model: WithDiscount, k: Array) -> Array:
    model, k = lax.stop_gradient((model, k))

    def surplus(n: Array) -> Array:
        return (
            member_mean(SpeciesCount._make(**vars(model), n=n, most=None)) * (1 + 8 * epsilon(k))
            - k
        )

    return first_true(surplus, 0 * k, k + np.inf)


def _stays_unique(model: WithDiscount, n: Array, m: Array) -> Array:
    """[w + n - 1 + alpha]_m / [w + n]_m, with [x]_m the rising factorial."""
    first_factor = model.w1 + model.w2 + model.alpha + (n - 1)
    return jnp.exp(log_rising_ratio(first_factor, 1 - model.alpha, m))


class _SpeciesSpace(WeightSpace):
    def lowest(self, xp: ModuleType, name: str, params: Params) -> Operand:
        return xp.where(params["w2"] == 0, -params["alpha"], 0) if name == "w1" else 0.0


class SpeciesSampling(Trials, Weighted, WithDiscount):
    """With k species found, draw m finds a new one with probability (w1 + k alpha) / (w + m - 1).

    With w2 = 0 this is the Pitman-Yor model of discount alpha and concentration w1, and with
    alpha = 0 too, Ewens'. With w2 > 0 some draws are missed: they belong to no species.

    Args:
        w1: The concentration, > 0; or > -alpha if w2 = 0.
        w2: The weight of a missed draw, >= 0.
        alpha: The discount, from 0 to 1.

    Example:
        >>> model = SpeciesSampling(46.241151, 0.0, 0.66850452)
        >>> round(float(model.after(959, 473).count(959).mean()), 2)  # new species in 959 more
        306.31
    """

    _leaves = ("w1", "w2", "alpha")
    _space = _SpeciesSpace(
        _leaves, WEIGHT_RANGES | {"w1": _SIGNED, "alpha": closed_unit}, harmonic_at={"alpha": 0.0}
    )
    _traits = Traits(has_memory=True)
    _success_time = SpeciesSuccessTime

    def __init__(self, w1: Numbers, w2: Numbers, alpha: Numbers) -> None:
        self._assign(w1=w1, w2=w2, alpha=alpha)

    def probability(self, m: Numbers, k: Numbers) -> Array:
        """The probability that draw m finds a new species.

        Args:
            m: The draw, counted from 1.
            k: The species found before it, fewer than m.

        Returns:
            (w1 + k alpha) / (w + m - 1).

        Example:
            >>> import hbjax as hb
            >>> model = hb.SpeciesSampling(1.0, 0.0, 0.5)
            >>> round(float(model.probability(4, 2)), 6)
            0.5
        """
        return self._probability(m, k)

    def after(self, n: Numbers, k: Numbers) -> SpeciesSampling:
        """The model of the further draws, once n draws have found k species.

        Args:
            n: The draws so far.
            k: The species that they found.

        Returns:
            The model with the weights (w1 + k alpha, w2 + n - k alpha), whose `count` is that of
            the new species.

        Example:
            >>> import hbjax as hb
            >>> model = hb.SpeciesSampling(1.0, 0.0, 0.5)
            >>> model.after(10, 4)
            SpeciesSampling(w1=3, w2=8, alpha=0.5)
        """
        k, n = checked_progress(k, n, ("k", "n"))
        values = floats(w1=self.w1, w2=self.w2, alpha=self.alpha, n=n, k=k)
        w1, w2 = elementwise(_weights_after, *values, is_valid(self))
        alpha = elementwise(lambda _, x, __: x, values[2], w1)
        return with_labels_of(self, assemble(type(self), w1=w1, w2=w2, alpha=alpha))

    _after = after

    def count(self, n: Numbers) -> SpeciesCount:
        """The law of S_n, the number of species in n draws.

        Args:
            n: The number of draws.

        Returns:
            A law on 0, 1, ..., n.

        Example:
            >>> import hbjax as hb
            >>> model = hb.SpeciesSampling(1.0, 0.0, 0.5)
            >>> round(float(model.count(2).mean()), 6)  # 1 + 3/4
            1.75
        """
        return self._law(SpeciesCount, n=argument("n", n, whole), most=_table_bound(n))

    def missed(self, n: Numbers) -> DiscreteLaw:
        """The law of the number of missed draws, which belong to no species.

        Args:
            n: The number of draws.

        Returns:
            The beta-binomial law with the parameters (n, w2, w1).

        Example:
            >>> import hbjax as hb
            >>> model = hb.SpeciesSampling(1.0, 1.0, 0.0)  # draw 1 is missed half the time
            >>> round(float(model.missed(10).mean()), 6)
            5.0
        """
        return self._law(Missed, n=argument("n", n, whole), most=_table_bound(n))

    def first_success(self) -> FirstSuccess:
        """The law of the draw that finds the first species.

        Returns:
            A `FirstSuccess`, on 1, 2, ...

        Example:
            >>> import hbjax as hb
            >>> model = hb.SpeciesSampling(1.0, 1.0, 0.0)  # draw 1 is missed half the time
            >>> round(float(model.first_success().pmf(1)), 6)
            0.5
        """
        return self._law(FirstSuccess, w1=for_each_member(self, _first_weight, ()))

    def limit(self) -> MittagLeffler:
        """The law to which S_n / n**alpha tends, for alpha > 0.

        Returns:
            A `laws.MittagLeffler`.

        Example:
            >>> import hbjax as hb
            >>> model = hb.SpeciesSampling(1.0, 0.0, 0.5)
            >>> round(float(model.limit().mean()), 4)  # 4 / sqrt(pi)
            2.2568
        """
        if not is_traced(self) and is_valid(self).all():
            return MittagLeffler(self.w1, self.w2, self.alpha)
        return self._law(MittagLeffler)

    def _given(self, n: Numbers, missed: Numbers | None) -> tuple[SpeciesSampling, Any]:
        """Given the missed draws, the others are a Pitman-Yor sample."""
        if missed is None:
            return self, argument("n", n, whole)
        missed, n = checked_progress(missed, n, ("missed", "n"))
        return self._replace(w2=0 * on_host(self.w2)), on_host(n) - on_host(missed)

    def _evaluate(self, fn: Callable[..., Array], ranks: Shape, **args: Numbers) -> Array:
        """`fn(one member, *args)` as a job. `ranks` are the axes that it takes of each argument."""
        values = self._points(**args)
        batch_shapes = {}
        width = 0
        for name, value, rank in zip(args, values, ranks, strict=True):
            if value.ndim < rank:
                raise ValueError(f"{name} must be an array, not one number")
            batch_shapes[name] = value.shape[: value.ndim - rank]
            width = max(width, math.prod(value.shape[value.ndim - rank :]))
        common_shape(model=self.batch_shape, **batch_shapes)
        cost = Cost(16 + width)
        return for_each_member(self, _formula, (fn,), *values, ranks=ranks, cost=cost, block=2**12)

    def joint_logpmf(self, n: Numbers, missed: Numbers, k: Numbers) -> Array:
        """The log-probability of so many missed draws and so many species together.

        Args:
            n: The number of draws. Static under `jit`.
            missed: How many of them are missed.
            k: The number of species among the others.

        Returns:
            The logarithm of P(missed draws = missed, S_n = k).

        Example:
            >>> import hbjax as hb
            >>> model = hb.SpeciesSampling(1.0, 1.0, 0.0)  # draw 1 is missed half the time
            >>> round(float(model.joint_logpmf(1, 0, 1)), 4)  # log 1/2
            -0.6931
        """
        model, found = self._given(n, missed)
        species = model._law(SpeciesCount, n=found, most=_table_bound(n))
        return plus(self.missed(n).logpmf(missed), species.logpmf(k))

    def _logpmf(self, fn: Callable, name: str, counts: Numbers, missed: Any, given: bool) -> Array:
        counts = argument(name, counts, whole)
        missed = argument("missed", missed, whole)
        model = self._replace(w2=0 * on_host(self.w2)) if given else self
        missed = 0 * missed if given else missed
        if np.ndim(counts) and not is_traced(counts):
            counts = widened(np.asarray(counts), rounded_width(np.shape(counts)[-1], small=False))
        return model._evaluate(fn, (1, 0), **{name: counts, "missed": missed})

    def logpmf_in_order(
        self, sizes: Numbers, missed: Numbers = 0, *, given_missed: bool = False
    ) -> Array:
        """The log-probability of these species' sizes, listed in order of appearance.

        Args:
            sizes: How often each species was seen, on the last axis; zeros are ignored.
            missed: The number of missed draws.
            given_missed: Whether to condition on that number.

        Returns:
            The log-probability, for each sample.

        Example:
            >>> import hbjax as hb
            >>> ewens = hb.SpeciesSampling(1.0, 0.0, 0.0)
            >>> round(float(ewens.logpmf_in_order([2, 1])), 4)  # aab or aba: log 1/3
            -1.0986
        """
        return self._logpmf(log_in_order_of_appearance, "sizes", sizes, missed, given_missed)

    def logpmf_random_order(
        self, sizes: Numbers, missed: Numbers = 0, *, given_missed: bool = False
    ) -> Array:
        """The log-probability of these species' sizes, listed in a uniformly random order.

        Args:
            sizes: How often each species was seen, on the last axis; zeros are ignored.
            missed: The number of missed draws.
            given_missed: Whether to condition on that number.

        Returns:
            The log-probability, for each sample.

        Example:
            >>> import hbjax as hb
            >>> ewens = hb.SpeciesSampling(1.0, 0.0, 0.0)
            >>> round(float(ewens.logpmf_random_order([2, 1])), 4)  # log 1/4
            -1.3863
        """
        return self._logpmf(log_in_random_order, "sizes", sizes, missed, given_missed)

    def logpmf_spectrum(
        self, spectrum: Numbers, missed: Numbers = 0, *, given_missed: bool = False
    ) -> Array:
        """The log-probability of so many species of each size: Ewens' or Pitman's formula.

        Args:
            spectrum: `spectrum[..., m - 1]` is the number of species seen m times.
            missed: The number of missed draws.
            given_missed: Whether to condition on that number.

        Returns:
            The log-probability, for each sample.

        Example:
            >>> import hbjax as hb
            >>> ewens = hb.SpeciesSampling(1.0, 0.0, 0.0)
            >>> round(float(ewens.logpmf_spectrum([1, 1])), 4)  # aab, aba or abb: log 1/2
            -0.6931
        """
        return self._logpmf(log_of_spectrum, "spectrum", spectrum, missed, given_missed)

    def expected_spectrum(self, n: Numbers, m: Numbers, *, missed: Numbers | None = None) -> Array:
        """The mean of A_n(m), the number of species that are seen m times in n draws.

        Args:
            n: The number of draws.
            m: The abundance, from 1 on.
            missed: How many of the draws were missed, to condition on that.

        Returns:
            The expected number of such species.

        Example:
            >>> import hbjax as hb
            >>> ewens = hb.SpeciesSampling(1.0, 0.0, 0.0)
            >>> round(float(ewens.expected_spectrum(10, 4)), 6)  # 1 / m
            0.25
        """
        model, n = self._given(n, missed)
        return model._evaluate(expected_spectrum, (0, 0), n=n, m=argument("m", m, whole, 1))

    def spectrum_moment(
        self, n: Numbers, orders: Mapping[int, int], *, missed: Numbers | None = None
    ) -> Array:
        """A joint factorial moment of the numbers A_n(m) of species that are seen m times.

        Args:
            n: The number of draws.
            orders: The order for each abundance m: `{1: 2, 3: 1}` gives E A_n(1) (A_n(1) - 1)
                A_n(3).
            missed: How many of the draws were missed, to condition on that.

        Returns:
            The moment.

        Example:
            >>> import hbjax as hb
            >>> ewens = hb.SpeciesSampling(1.0, 0.0, 0.0)
            >>> round(float(ewens.spectrum_moment(10, {1: 2, 3: 1})), 6)
            0.333333
        """
        model, n = self._given(n, missed)
        sizes = argument("a size", list(orders), whole, 1)
        powers = argument("an order", list(orders.values()), whole)
        logs = model._evaluate(log_spectrum_moment, (0, 1, 1), n=n, sizes=sizes, orders=powers)
        return elementwise(lambda xp, logs: xp.exp(logs), logs)

    def spectrum_correlation(
        self, n: Numbers, m1: Numbers, m2: Numbers, *, missed: Numbers | None = None
    ) -> Array:
        """The correlation of the numbers of species that are seen m1 and m2 times.

        Args:
            n: The number of draws.
            m1: One abundance.
            m2: Another.
            missed: How many of the draws were missed, to condition on that.

        Returns:
            The correlation; NaN if one of the two numbers is constant.

        Example:
            >>> import hbjax as hb
            >>> ewens = hb.SpeciesSampling(1.0, 0.0, 0.0)
            >>> round(float(ewens.spectrum_correlation(2, 1, 2)), 4)  # two singletons, or one pair
            -1.0
        """
        model, n = self._given(n, missed)
        sizes = {"m1": argument("m1", m1, whole, 1), "m2": argument("m2", m2, whole, 1)}
        return model._evaluate(spectrum_correlation, (0, 0, 0), n=n, **sizes)

    def draws_to_expect(self, k: Numbers) -> Array:
        """The least number of draws in which at least k species are expected.

        Args:
            k: The number of species.

        Returns:
            A whole number as a float; `inf` if no number of draws is enough.

        Example:
            >>> import hbjax as hb
            >>> ewens = hb.SpeciesSampling(1.0, 0.0, 0.0)
            >>> float(ewens.draws_to_expect(2))  # 1 + 1/2 + 1/3 + 1/4
            4.0
        """
        return self._evaluate(_draws_to_expect, (0,), k=argument("k", k, non_negative))

    def stays_unique(self, n: Numbers, m: Numbers) -> Array:
        """The probability that a species seen once in n draws is not seen in m more.

        Args:
            n: The draws so far.
            m: The further draws.

        Returns:
            The probability.

        Example:
            >>> import hbjax as hb
            >>> ewens = hb.SpeciesSampling(1.0, 0.0, 0.0)
            >>> round(float(ewens.stays_unique(10, 10)), 6)  # n / (n + m)
            0.5
        """
        n = argument("n", n, whole, 1)
        m = argument("m", m, whole)
        return self._evaluate(_stays_unique, (0, 0), n=n, m=m)

    def sample_labels(self, key: Array, n: int, shape: Shape = ()) -> Array:
        """Draw the species of each of n draws, by the Chinese restaurant process.

        Args:
            key: A random key, such as `jax.random.key(0)`.
            n: The number of draws. Static under `jit`.
            shape: Leading axes of independent samples.

        Returns:
            An array of shape `shape + batch + (n,)`. Species are numbered 1, 2, ... in order of
            appearance, and a missed draw is 0.

        Example:
            >>> import jax, hbjax as hb
            >>> ewens = hb.SpeciesSampling(1.0, 0.0, 0.0)
            >>> float(ewens.sample_labels(jax.random.key(0), 5)[0])
            1.0
        """
        n = static_size("n", n)
        return self._paths(restaurant_labels, key, n, result_shape(shape, self.batch_shape, 2 * n))

    def sample_abundances(
        self, key: Array, n: int, shape: Shape = (), *, record_missed: bool | None = None
    ) -> Abundances:
        """Draw samples, as data that are ready for `fit`.

        Args:
            key: A random key.
            n: The number of draws. Static under `jit`.
            shape: Leading axes of independent samples.
            record_missed: Whether the data say how many draws were missed, so that a fit estimates
                w2. By default they do, unless w2 is concrete and 0.

        Returns:
            `Abundances` of the batch shape `shape + batch`.

        Example:
            >>> import jax, hbjax as hb
            >>> ewens = hb.SpeciesSampling(1.0, 0.0, 0.0)
            >>> ewens.sample_abundances(jax.random.key(0), 50)
            Abundances(50 draws)
        """
        if record_missed is None:
            record_missed = misses_draws(self)
        n = static_size("n", n)
        sizes = draw_sizes(self, key, np.asarray(n), n, result_shape(shape, self.batch_shape, 0))
        return abundances_of_draws(sizes, record_missed, n)

    def sample_weights(self, key: Array, size: int, shape: Shape = ()) -> Array:
        """Draw the species' shares of the population, by stick-breaking.

        Args:
            key: A random key, such as `jax.random.key(0)`.
            size: The number of species. Static under `jit`.
            shape: Leading axes of independent populations.

        Returns:
            An array of shape `shape + batch + (size + 1,)`: the share of missed draws, and then
            that of each species in order of appearance. What they leave of 1 belongs to later
            species.

        Example:
            >>> import jax, hbjax as hb
            >>> ewens = hb.SpeciesSampling(1.0, 0.0, 0.0)
            >>> ewens.sample_weights(jax.random.key(0), 3).shape
            (4,)
        """
        size = static_size("size", size)
        full = result_shape(shape, self.batch_shape, size + 1)
        cost = Cost(4 * (size + 1))
        return simulate(self, broken_stick, (), key, full, cost, lengths=(size + 1,))


def _table_bound(n: Numbers) -> float | None:
    """A static bound on n, rounded so that nearby sizes share a compiled program."""
    top = largest(n)
    if top is None or top > MAX_ROW:
        return top
    return float(max(round_up(top), 32))
