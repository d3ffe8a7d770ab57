"""A test of groups of samples, which permutes whole samples."""

from __future__ import annotations

from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._core.checks import float_type, is_traced, namespace, numbers, require, static_size
from hbjax._core.labels import one_for_each, some_of
from hbjax._core.types import Numbers, Values
from hbjax._numerics.elementary import contraction
from hbjax._numerics.margins import safe_divide
from hbjax._numerics.random import along_new_axis, seeds_for
from hbjax._results import Answer
from hbjax._runtime import Cost, for_each, hosted, on_host, rounded_width
from hbjax.data import factorize
from hbjax.hypothesis._base import simulated_pvalue
from hbjax.inference import Outcome


def _explained(samples: tuple[Array, Array, Array], shuffled: Array, *seed: Array) -> Array:
    """The sum of squares between the groups. The samples are sorted by stratum."""
    departures, groups, strata = samples
    lots, _ = along_new_axis(seed, len(groups))
    order = jnp.lexsort((jnp.where(shuffled, lots, 0), strata))
    sums = jax.ops.segment_sum(departures[order], groups, len(groups))
    sizes = jax.ops.segment_sum(jnp.ones_like(departures), groups, len(groups))
    return jnp.sum(safe_divide(sums**2, sizes))


def _departures(values: Values, strata: np.ndarray) -> Values:
    """From the mean of each one's stratum, scaled so that their squares add up to 1."""
    xp = namespace(values)
    inside = (strata[:, None] == np.arange(strata.max() + 1)).astype(values.dtype)
    means = contraction("...i,is->...s", values, inside / inside.sum(axis=0))
    departures = values - means[..., strata]
    # What is left of equal values is rounding.
    rounding = 16 * np.finfo(values.dtype).eps * xp.abs(values)
    departures = xp.where(xp.abs(departures) <= rounding, 0, departures)
    return safe_divide(departures, xp.sqrt(xp.sum(departures**2, axis=-1, keepdims=True)))


def _checked_values(values: Any) -> tuple[Values, list[Any] | None]:
    """With the samples' labels, if they have any."""
    labels = None
    if isinstance(values, Answer):
        if len(values.batch_shape) != 1:
            raise ValueError(f"the samples must be a batch of one axis, not {values.batch_shape}")
        labels = values.labels
        if not is_traced(values.estimate):
            known = np.isfinite(values.estimate).reshape(-1, *values.batch_shape).all(axis=0)
            if not known.all():
                raise ValueError(f"{some_of(values, ~known)} have no figure; leave them out")
        values = values.estimate
    elif hasattr(values, "iloc") and values.ndim == 1:
        labels = values.index.tolist()
    array = on_host(numbers("values", values))
    if array.ndim == 0:
        raise ValueError("values must have a last axis with one for each sample")
    require(namespace(array).isfinite(array), "values", array, "finite; leave that sample out")
    return array, labels


def group_test(
    values: Numbers | Answer,
    groups: Any,
    *,
    key: Array,
    strata: Any = None,
    replicates: int = 9999,
) -> Outcome:
    """Test whether groups of samples differ in a figure, such as a diversity.

    It permutes whole samples among the groups. So the samples of one group may differ from each
    other, as real ones do. The null hypothesis is that a sample's group does not matter. Groups
    that differ only in spread may reject it too, if their sizes are unequal.

    Args:
        values: A figure for each sample, on the last axis; or the result of `hb.diversity`. Take it
            at equal coverage, or the test may only find that one group was sampled more.
        groups: Each sample's group, in their order; or a dict or a pandas column by their labels.
        key: A random key.
        strata: Each sample's block, site or subject, given as `groups` is. Samples are then
            permuted only within their stratum, as a paired or blocked design needs.
        replicates: The number of permutations.

    Returns:
        An `Outcome` for each entry of the leading axes, such as each order. Its statistic is the
        share of the variance within strata that lies between the groups. With no strata, it orders
        the permutations as the F of a one-way analysis of variance does.

    Example:
        >>> shannon = [12.1, 14.0, 13.2, 12.8, 13.5, 9.1, 10.4, 8.7, 9.9, 11.0]
        >>> found = group_test(shannon, ["kept"] * 5 + ["logged"] * 5, key=jax.random.key(0))
        >>> round(float(found.statistic), 2), bool(found.pvalue < 0.02)
        (0.83, True)
    """
    replicates = static_size("replicates", replicates, 1)
    values, labels = _checked_values(values)
    *batch, count = values.shape

    def codes_of(name: str, given: Any) -> np.ndarray:
        return factorize(name, one_for_each(name, given, labels, count))[0]

    group = codes_of("groups", groups)
    stratum = np.zeros(count, int) if strata is None else codes_of("strata", strata)
    if len(set(zip(stratum, group, strict=True))) == len(set(stratum)):
        where = "" if strata is None else " in some stratum"
        raise ValueError(f"the test needs samples of two groups or more{where}")
    if group.max() + 1 == count:
        raise ValueError("each sample is its own group, and the test needs replicates")

    # Samples that fill up the row are a group and a stratum of their own, and depart by 0.
    order = np.argsort(stratum, kind="stable")
    spare = rounded_width(count, small=True) - count
    filled = lambda codes: np.pad(codes[order], (0, spare), constant_values=count).astype(np.int32)
    departures = _departures(values, stratum)[..., order].astype(float_type(values))
    departures = namespace(departures).pad(departures, [(0, 0)] * len(batch) + [(0, spare)])

    shape = 1 + replicates, *[1] * len(batch)
    shuffled = np.arange(1 + replicates).reshape(shape) > 0
    samples = departures, filled(group), filled(stratum)
    seeds = seeds_for(key, shape)
    shares = for_each(_explained, (), samples, shuffled, *seeds, cores=(1, 1, 1), cost=Cost(count))
    observed, permuted = hosted(_first_and_rest)(shares)
    return Outcome(observed, simulated_pvalue(observed, permuted))


def _first_and_rest(xp: ModuleType, shares: Array) -> tuple[Array, Array]:
    return shares[0], shares[1:]
