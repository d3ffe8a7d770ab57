"""Method-of-moments estimators. Each says when its equation has no solution."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._core.checks import common_shape, floats, is_abstract, is_traced, namespace
from hbjax._core.pytree import Node
from hbjax._core.types import Arrays, Numbers, Params
from hbjax._numerics.elementary import epsilon, largest_float
from hbjax._numerics.gamma import difference, log_rising_ratio
from hbjax._numerics.roots import rising_root
from hbjax._parametric import (
    argument,
    is_valid,
    model_at,
    non_negative,
    positive,
    space_of,
    up_to_one,
)
from hbjax._runtime import Cost, as_arrays, for_each, for_each_dataset, on_host
from hbjax.data import Abundances, WaitForm, WaitingTimes, batch_of, exact_form, form_of, outline_of
from hbjax.models import HarmonicTrials, Model, SpeciesSampling, checked_progress

__all__ = [
    "MomentEstimate",
    "from_mean_and_variance",
    "from_singletons_and_doubletons",
    "from_waiting_times",
    "w1_from_count",
    "w2_from_count",
    "w_from_count",
]


class MomentEstimate(Node):
    """The solution of moment equations.

    Attributes:
        model: The model that solves them; its parameters are NaN where none does.
        condition: In words, when a solution exists.

    Example:
        >>> import hbjax as hb
        >>> bool(hb.moments.from_mean_and_variance(2.0, 1.0).exists)  # too little variance
        False
    """

    _leaves = ("model",)
    _static = ("condition",)
    model: Any
    condition: str

    @property
    def exists(self) -> Array:
        """Whether the equations have exactly one solution in the model's domain."""
        return as_arrays(self.model, is_valid(self.model))

    @property
    def params(self) -> Params:
        """The estimates by name."""
        return {name: getattr(self.model, name) for name in space_of(self.model).names}

    def __repr__(self) -> str:
        if is_abstract(self) or np.all(is_valid(self.model)):
            return f"MomentEstimate({self.model!r})"
        size = self.exists.size
        lacking = int(np.sum(~is_valid(self.model)))
        missing = f"for {lacking:,} of {size:,}" if self.exists.ndim else "exists"
        return f"MomentEstimate({self.model!r}; no solution {missing}: it needs {self.condition})"


def _solution(solve: Callable[..., Any], *values: Array) -> list[Array]:
    exists, *parameters = solve(*values)
    return [jnp.where(exists, value, np.nan) for value in parameters]


def _estimate(
    model: type[Model], solve: Callable, condition: str, **args: Numbers
) -> MomentEstimate:
    values = floats(**args)
    common_shape(**{name: value.shape for name, value in zip(args, values, strict=True)})
    found = for_each(_solution, (solve,), None, *values, cost=Cost(128))
    return MomentEstimate._make(model=model_at(model, found), condition=condition)


def _positive_root(fn: Callable[[Array], Array], like: Array) -> Array:
    far = jnp.full_like(like, np.log(largest_float(like)) / 2)
    return jnp.exp(rising_root(lambda t: fn(jnp.exp(t)), -far, far))


def _solve_w2(k: Array, n: Array, w1: Array) -> Arrays:
    most = w1 * difference(1, w1, n)
    on_edge = k >= most * (1 - 4 * epsilon(k))
    w2 = _positive_root(lambda w2: k - w1 * difference(1, w1 + w2, n), k)
    return (k > 0) & (k <= most * (1 + 4 * epsilon(k))), w1, jnp.where(on_edge, 0.0, w2)


def w2_from_count(k: Numbers, n: Numbers, w1: Numbers) -> MomentEstimate:
    """Estimate w2 from the number of successes, with w1 known, by solving E S_n = k.

    Args:
        k: The number of successes.
        n: The number of trials.
        w1: The known weight of success.

    Returns:
        A `MomentEstimate`, whose model is NaN where no solution exists.

    Example:
        >>> w2_from_count(1, 2, 1.2)  # 1.2 / 2 + 1.2 / 3 = 1
        MomentEstimate(HarmonicTrials(w1=1.2, w2=0.8))
    """
    k, n = checked_progress(k, n, ("k", "n"))
    condition = "1 <= k <= E S_n at w2 = 0"
    w1 = argument("w1", w1, positive)
    return _estimate(HarmonicTrials, _solve_w2, condition, k=k, n=n, w1=w1)


def _solve_w1(k: Array, n: Array, w2: Array) -> Arrays:
    w1 = _positive_root(lambda w1: w1 * difference(1, w1 + w2, n) - k, k)
    return (k > jnp.where(w2 == 0, 1.0, 0.0)) & (k < n), w1, w2


def w1_from_count(k: Numbers, n: Numbers, w2: Numbers) -> MomentEstimate:
    """Estimate w1 from the number of successes, with w2 known, by solving E S_n = k.

    This is also the maximum-likelihood estimate.

    Args:
        k: The number of successes.
        n: The number of trials.
        w2: The known weight of failure.

    Returns:
        A `MomentEstimate`, whose model is NaN where no solution exists.

    Example:
        >>> import hbjax as hb
        >>> hb.moments.w1_from_count(2, 3, 0.0)  # 1 + w1 / (w1 + 1) + w1 / (w1 + 2) = 2
        MomentEstimate(HarmonicTrials(w1=1.41421, w2=0))
    """
    k, n = checked_progress(k, n, ("k", "n"))
    condition = "1 <= k < n, and k >= 2 if w2 = 0"
    w2 = argument("w2", w2, non_negative)
    return _estimate(HarmonicTrials, _solve_w1, condition, k=k, n=n, w2=w2)


def _solve_w(k: Array, n: Array, ratio: Array) -> Arrays:
    w = _positive_root(lambda w: w * difference(1, w, n) - k / ratio, k)
    return (k > ratio) & (k < n * ratio), w * ratio, w * (1 - ratio)


def w_from_count(k: Numbers, n: Numbers, ratio: Numbers) -> MomentEstimate:
    """Estimate w = w1 + w2 from the number of successes, with w1 / w known, by solving E S_n = k.

    Args:
        k: The number of successes.
        n: The number of trials.
        ratio: The known probability w1 / w of the first trial.

    Returns:
        A `MomentEstimate`, whose model is NaN where no solution exists.

    Example:
        >>> import hbjax as hb
        >>> hb.moments.w_from_count(1, 2, 0.6)  # 0.6 + 1.2 / 3 = 1
        MomentEstimate(HarmonicTrials(w1=1.2, w2=0.8))
    """
    k, n = checked_progress(k, n, ("k", "n"))
    ratio = argument("ratio", ratio, up_to_one)
    return _estimate(HarmonicTrials, _solve_w, "1 < k / ratio < n", k=k, n=n, ratio=ratio)


def _solve_waiting(mean: Array, variance: Array) -> Arrays:
    surplus = variance - mean * (mean - 1)
    w1 = 2 * variance / surplus
    return (mean > 1) & (surplus > 0), w1, (mean - 1) * (w1 - 1)


def from_mean_and_variance(mean: Numbers, variance: Numbers) -> MomentEstimate:
    """Match the mean and the variance of the time to first success. The estimate has w1 > 2.

    Args:
        mean: The mean of the times, above 1.
        variance: Their variance, above mean (mean - 1).

    Returns:
        A `MomentEstimate`, whose model is NaN where no solution exists.

    Example:
        >>> from_mean_and_variance(2.0, 6.0)
        MomentEstimate(HarmonicTrials(w1=3, w2=2))
    """
    condition = "mean > 1, and more variance than the geometric law's mean (mean - 1)"
    return _estimate(HarmonicTrials, _solve_waiting, condition, mean=mean, variance=variance)


def _moments(times: WaitForm) -> tuple[Array, Array, Array]:
    exposure = exact_form(times).exposure()
    weights = exposure.successes / times.size
    index = exposure.index
    mean = jnp.sum(weights * index)
    # With nothing censored and nobody late, the times account for every subject and failure.
    unexplained = jnp.abs(exposure.failures_before(np.inf) / times.size - mean) / (1 + mean)
    surplus = jnp.abs(weights.sum() - 1) + unexplained
    return mean + 1, jnp.sum(weights * (index - mean) ** 2), surplus > 64 * epsilon(mean)


def from_waiting_times(data: WaitingTimes) -> MomentEstimate:
    """Match the mean and the variance of observed times to first success.

    The variance is taken with the divisor n. The estimate has w1 > 2.

    Args:
        data: Times, of which none is censored or entered late.

    Returns:
        A `MomentEstimate`, whose model is NaN where no solution exists.

    Example:
        >>> import hbjax as hb
        >>> data = hb.WaitingTimes.from_times([1] * 6 + [8])  # the mean is 2, and the variance 6
        >>> hb.moments.from_waiting_times(data)
        MomentEstimate(HarmonicTrials(w1=3, w2=2))
    """
    if not isinstance(data, WaitingTimes):
        raise TypeError(f"data must be WaitingTimes, not {type(data).__name__}")
    mean, variance, partial = on_host(for_each_dataset(_moments, (), lambda _: 1, batch_of(data)))
    if not is_traced(partial) and partial.any():
        raise ValueError("censored or late-entered times have no sample mean and variance; use fit")
    return from_mean_and_variance(namespace(mean).where(partial, np.nan, mean), variance)


def _solve_spectrum(n: Array, missed: Array, singletons: Array, doubletons: Array) -> Arrays:
    n = n - missed
    # E A(2) / E A(1) fixes w1 + alpha as a falling line in alpha.
    slope = (n - 1) * singletons / (2 * doubletons)

    def base(alpha: Array) -> Array:
        return jnp.maximum(slope * (1 - alpha) - (n - 2), 0)

    def shortfall(alpha: Array) -> Array:
        return singletons - n * jnp.exp(log_rising_ratio(base(alpha), 1 - alpha, n - 1))

    alpha = rising_root(shortfall, 0 * n, jnp.clip(1 - (n - 2) / slope, 0, 1))
    w1 = base(alpha) - alpha
    exists = (singletons > 0) & (doubletons > 0) & (shortfall(0 * n) <= 0)
    exists &= (w1 > 0) | (missed == 0)
    return exists, w1, jnp.where(missed > 0, w1 * missed / n, 0.0), alpha


def from_singletons_and_doubletons(data: Abundances) -> MomentEstimate:
    """Estimate species sampling from the numbers of species that were seen once and twice.

    w1 and alpha match those two numbers, given the missed draws. w2 / w is the share of missed
    draws, which is unbiased for it, but does not converge to it in one sample.

    Args:
        data: Samples that were not pooled.

    Returns:
        A `MomentEstimate`, whose model is NaN where no solution exists.

    Example:
        >>> import hbjax as hb
        >>> found = hb.moments.from_singletons_and_doubletons(hb.datasets.gene_discovery())
        >>> bool(found.exists)
        True
    """
    if not isinstance(data, Abundances) or outline_of(data).replicates != 1:
        raise TypeError("data must be Abundances that were not pooled")
    condition = (
        "singletons, doubletons up to what alpha = 0 allows, and w1 > 0 if a draw was missed"
    )
    counts = {"singletons": data.spectrum(1), "doubletons": data.spectrum(2)}
    draws = {"n": data.size, "missed": form_of(data).missed[..., 0]}
    return _estimate(SpeciesSampling, _solve_spectrum, condition, **draws, **counts)
