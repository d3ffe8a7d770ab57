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
from hbjax._numerics.gamma import rising_ratio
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
    return jnp.exp(rising_ratio(model.w1 + model.w2 + model.alpha + (n - 1), 1 - model.alpha, m))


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
        """The probability that draw m = 1, 2, ... finds a new species, after k < m were found."""
        return self._probability(m, k)

    def after(self, n: Numbers, k: Numbers) -> SpeciesSampling:
        """The model of the draws that follow n with k species: (w1 + k alpha, w2 + n - k alpha)."""
        k, n = checked_progress(k, n, ("k", "n"))
        values = floats(w1=self.w1, w2=self.w2, alpha=self.alpha, n=n, k=k)
        w1, w2 = elementwise(_weights_after, *values, is_valid(self))
        alpha = elementwise(lambda _, x, __: x, values[2], w1)
        return with_labels_of(self, assemble(type(self), w1=w1, w2=w2, alpha=alpha))

    _after = after

    def count(self, n: Numbers) -> SpeciesCount:
        """Law of the number of species in n draws."""
        return self._law(SpeciesCount, n=argument("n", n, whole), most=_table_bound(n))

    def missed(self, n: Numbers) -> DiscreteLaw:
        """Law of N_n(0), the number of missed draws among n: beta-binomial (n, w2, w1)."""
        return self._law(Missed, n=argument("n", n, whole), most=_table_bound(n))

    def first_success(self) -> FirstSuccess:
        """Law of the draw that finds the first species."""
        return self._law(FirstSuccess, w1=for_each_member(self, _first_weight, ()))

    def limit(self) -> MittagLeffler:
        """The Mittag-Leffler law to which S_n / n**alpha tends, for alpha > 0."""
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
        values = self._points(**args)
        for name, value, rank in zip(args, values, ranks, strict=True):
            if value.ndim < rank:
                raise ValueError(f"{name} must be an array, not one number")
        shapes = {k: v.shape[: v.ndim - r] for k, v, r in zip(args, values, ranks, strict=True)}
        common_shape(model=self.batch_shape, **shapes)
        width = max(math.prod(v.shape[v.ndim - r :]) for v, r in zip(values, ranks, strict=True))
        return for_each_member(
            self, _formula, (fn,), *values, ranks=ranks, cost=Cost(16 + width), block=2**12
        )

    def joint_logpmf(self, n: Numbers, missed: Numbers, k: Numbers) -> Array:
        """log P(N_n(0) = missed, S_n = k), for missed <= n. `n` is static under `jit`."""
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
            sizes: The sizes, on the last axis; zeros are ignored.
            missed: The number of missed draws.
            given_missed: Whether to condition on that number.
        """
        return self._logpmf(log_in_order_of_appearance, "sizes", sizes, missed, given_missed)

    def logpmf_random_order(
        self, sizes: Numbers, missed: Numbers = 0, *, given_missed: bool = False
    ) -> Array:
        """As `logpmf_in_order`, for species listed in a uniformly random order."""
        return self._logpmf(log_in_random_order, "sizes", sizes, missed, given_missed)

    def logpmf_spectrum(
        self, spectrum: Numbers, missed: Numbers = 0, *, given_missed: bool = False
    ) -> Array:
        """As `logpmf_in_order`, for `spectrum[..., m - 1]` species of size m."""
        return self._logpmf(log_of_spectrum, "spectrum", spectrum, missed, given_missed)

    def expected_spectrum(self, n: Numbers, m: Numbers, *, missed: Numbers | None = None) -> Array:
        """E A_n(m), the number of species seen m times in n draws; given `missed`, if it is."""
        model, n = self._given(n, missed)
        return model._evaluate(expected_spectrum, (0, 0), n=n, m=argument("m", m, whole, 1))

    def spectrum_moment(
        self, n: Numbers, orders: Mapping[int, int], *, missed: Numbers | None = None
    ) -> Array:
        """A joint factorial moment: `{1: 2, 3: 1}` gives E A_n(1) (A_n(1) - 1) A_n(3)."""
        model, n = self._given(n, missed)
        sizes = argument("a size", list(orders), whole, 1)
        powers = argument("an order", list(orders.values()), whole)
        logs = model._evaluate(log_spectrum_moment, (0, 1, 1), n=n, sizes=sizes, orders=powers)
        return elementwise(lambda xp, logs: xp.exp(logs), logs)

    def spectrum_correlation(
        self, n: Numbers, m1: Numbers, m2: Numbers, *, missed: Numbers | None = None
    ) -> Array:
        """The correlation of A_n(m1) and A_n(m2); NaN if one of them is constant."""
        model, n = self._given(n, missed)
        sizes = {"m1": argument("m1", m1, whole, 1), "m2": argument("m2", m2, whole, 1)}
        return model._evaluate(spectrum_correlation, (0, 0, 0), n=n, **sizes)

    def draws_to_expect(self, k: Numbers) -> Array:
        """The least number of draws in which at least k species are expected; `inf` if none is."""
        return self._evaluate(_draws_to_expect, (0,), k=argument("k", k, non_negative))

    def stays_unique(self, n: Numbers, m: Numbers) -> Array:
        """The probability that a species seen once in n draws is not seen in m more."""
        n = argument("n", n, whole, 1)
        m = argument("m", m, whole)
        return self._evaluate(_stays_unique, (0, 0), n=n, m=m)

    def sample_labels(self, key: Array, n: int, shape: Shape = ()) -> Array:
        """The species of each of n draws: 1, 2, ... in order of appearance, and 0 if missed."""
        n = static_size("n", n)
        return self._paths(restaurant_labels, key, n, result_shape(shape, self.batch_shape, 2 * n))

    def sample_abundances(
        self, key: Array, n: int, shape: Shape = (), *, record_missed: bool | None = None
    ) -> Abundances:
        """The abundances in n draws, as a batch of shape `shape + batch`.

        Args:
            key: A random key.
            n: The number of draws. Static under `jit`.
            shape: Leading axes of independent samples.
            record_missed: Whether the data say how many draws were missed, so that a fit estimates
                w2. By default they do, unless w2 is concrete and 0.
        """
        if record_missed is None:
            record_missed = misses_draws(self)
        n = static_size("n", n)
        sizes = draw_sizes(self, key, np.asarray(n), n, result_shape(shape, self.batch_shape, 0))
        return abundances_of_draws(sizes, record_missed, n)

    def sample_weights(self, key: Array, size: int, shape: Shape = ()) -> Array:
        """The share of missed draws, then the shares of `size` species in order of appearance.

        The last axis has `size + 1` entries. What they leave of 1 belongs to later species.
        """
        size = static_size("size", size)
        full = result_shape(shape, self.batch_shape, size + 1)
        cost = Cost(4 * (size + 1))
        return simulate(self, broken_stick, (), key, full, cost, lengths=(size + 1,))


def _table_bound(n: Numbers) -> float | None:
    """A static bound on n, rounded so that nearby sizes share a compiled program."""
    top = largest(n)
    return None if top is None else float(max(round_up(top), 32)) if top <= MAX_ROW else top
